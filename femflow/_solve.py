"""``solve``, ``load`` and ``resume``."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import _checks
from ._adjoint.gradient import Gradient
from ._blas import serial_blas
from ._checks import as_path
from ._compiled import Array
from ._errors import InputError, recording, warn
from ._geometry.domain import Domain, Mesh, from_skfem
from ._moving.regularizer import Regularizer
from ._moving.remesh.sizing import default_node_limit
from ._probe import probes_of
from ._results import upgrade
from ._results.index import find, output_path, understood
from ._results.solution import Solution
from ._results.state import State, snapshot_of
from ._results.store import Store
from ._results.writer import Writer
from ._run import boundaries, nodal, plan, restart, spaces, stages, statement
from ._run.accuracy import meet
from ._run.driver import Callback, Driver
from ._run.options import Options, Schedule
from ._run.problem import Problem
from ._run.seeds import check_inside, seeds_of
from ._run.simulation import Simulation
from ._run.statement import Energies
from ._run.study import STUDY, Goal, check_written
from ._space.geometry import Geometry
from ._terms.boundary import Condition

Boundary = str | Condition | Mapping[str, Any]
Density = Callable[[Array], Any] | float | Sequence[float] | Array | State
PathLike = str | os.PathLike[str]


def solve(
    mesh: Mesh,
    energy: Energies,
    density: Density | Mapping[str, Density],
    t_end: float,
    *,
    boundary: Boundary = "wall",
    scheme: str = "auto",
    dt: float | None = None,
    tol: float | None = None,
    regularizer: Regularizer = "auto",
    remesh: bool = True,
    save_at: int | Sequence[float] | Array | None = None,
    output: PathLike | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    max_nodes: int | None = None,
    corner_angle: float | None = None,
    motion: str = "auto",
    mobility: Any = None,
    accuracy: float | None = None,
    degree: int | None = None,
    tracers: Any = None,
    assembly: str = "compiled",
    symmetry: str | None = None,
    storage: Any = None,
    blow_up_at: float | None = None,
    probes: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve S ∂ρ/∂t = div(ρ M ∇ δE/δρ) − div(ρ b) + s from t = 0, or a state's time, to ``t_end``.

    Args:
        mesh: A scikit-fem mesh of intervals, triangles or tetrahedra.
        energy: The terms, such as ``Diffusion(m=2) + Potential(V) + Source(s)``. For several
            species, a dict of these by their names.
        density: A function of points (d, n), a ``Raster``, a number, or a value by node or cell.
            Or a ``State`` to go on from, on any mesh that covers its mass: the run keeps that
            mass, and starts at ``state.t``. For several species, give a dict by their names, or
            a state that has them all.
        t_end: The time to reach. With ``math.inf`` it runs to the steady state.
        boundary: One kind of boundary, or a dict of kinds by the names in ``mesh.boundaries``,
            where any that is left out is a wall. No mass crosses a ``"wall"``, or a ``"pinned"``
            one, whose nodes cannot slide. A ``"free"`` boundary is the edge of the support, in open
            space. The other kinds are ``Value(g)``, ``Flux(q)``, ``"outflow"``, ``"periodic"`` and
            ``Periodic(other)``. Within the dict, a dict by species gives each its own kind.
        scheme: ``"bdf2"``, ``"euler"``, ``"crank-nicolson"``, ``"explicit"``, or ``"auto"``:
            BDF, or a stabilised explicit step wherever that is the cheaper.
        dt: A fixed step, or None for steps that meet ``tol``. An implicit step that fails is still
            split.
        tol: The relative error allowed in a step, from 1e-12 to under 1. By default it follows the
            size of what changes, and the mesh's own error. It does not shorten a fixed ``dt``.
        regularizer: ``"auto"``, None, a ``Laplacian``, or a drag of your own: a scikit-fem
            ``BilinearForm`` on vector P1 elements, in which ``w.rho0`` is the reference density.
        remesh: False keeps one connectivity throughout.
        save_at: Times, which are hit exactly, or a number of evenly spaced frames. The start
            and the end are always saved. By default ``output`` also gets up to 20 between.
        output: A ``.pvd`` file, written as the run goes.
        callback: Called with the ``State`` of each step, on a moving mesh once that step has
            been checked. A true result stops the run.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
        max_nodes: The most nodes that a new mesh may have, which must be 20 or more. By default
            it is 15% more than ``mesh`` has, and at least 400 in 1D, 2,000 in 2D and 12,000 in 3D.
            With ``accuracy`` it limits the refinement instead, and its default is far higher.
        corner_angle: A wall has a corner where it turns by more than this many degrees, from 0 to
            89, and is smooth elsewhere. By default 35, and a polygon's milder vertices count too.
        motion: ``"lagrangian"`` (the mesh moves with the mass), ``"fixed"`` (mass flows along the
            edges of ``mesh``), or ``"auto"``: moving while that is right and cheap, then fixed.
        mobility: M: a number, a (d, d) matrix, a value for each cell, a dict of numbers or
            matrices by the names in ``mesh.subdomains``, a ``Raster``, or a function of ``x``,
            ``t``, ``rho`` and ``grad_rho``, which is ∇ρ, (d, n). It may also be a dict of these by
            species.
        accuracy: The relative L¹ error to reach at ``t_end``, by refining the mesh and the steps.
            The estimate is the solution's ``error``.
        degree: The degree of the fixed mesh's elements: 1, 2, or except in 3D, 3. Above 1 the mesh
            is fixed, and smooth solutions need far fewer cells. By default it is 1, but with
            ``accuracy`` it suits the solution.
        tracers: Points (d, n) or a scikit-fem mesh, for the mass to carry. Each state has them as
            its ``tracers``. With several species, a dict of these.
        assembly: ``"forms"`` has scikit-fem assemble the flow-map equation from its weak forms, at
            every iteration. ``"compiled"`` is the short cut to the same answer.
        symmetry: ``"axial"`` or ``"spherical"``. Then ``x[0]`` is the radius, and masses, fluxes
            and energies are the whole body's.
        storage: S, such as a porosity: a number, a value for each cell, a dict by subdomain, a
            ``Raster``, or a function of ``x``. The mass is ∫ S ρ.
        blow_up_at: A density. A run that can blow up goes on until its peak passes that, and the
            moving mesh is graded towards the peak all the way. By default such a run ends once its
            time of blow-up is known, after a rise of a few thousandfold.
        probes: A dict with a point or a ``Probe`` for each name of your choice. Each is measured
            after every step, and the solution has their records as its ``probes``.

    Returns:
        The ``Solution``, with its saved states and its history.

    Raises:
        InputError: An argument cannot be used. This comes before anything is written, unless one of
            your functions fails only later in the run.
        SolverError: The run cannot go on. Its ``solution`` is the run so far, and so is that of
            any other exception that ends it, Ctrl-C included.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> final = ff.solve(line, ff.Diffusion(), lambda x: 2 + np.cos(np.pi * x[0]), 0.1).final
    >>> round(float(final.density_at(0.0)), 2)  # 2 + exp(−π²t)
    2.37
    """
    equations = statement.equations_of(energy)
    _checks.function("callback", callback, optional=True)
    start = stages.start_of(density)
    t_end = _end(t_end, start)
    path = None if output is None else output_path(output)
    schedule = Schedule.of(save_at, t_end, path is not None, start)
    domain, origin = centred(from_skfem(mesh))
    options = Options(
        scheme,
        dt,
        0.1 if tol is None else tol,
        regularizer,
        remesh,
        default_node_limit(domain.grid) if max_nodes is None else max_nodes,
        corner_angle,
        motion,
        1 if degree is None else degree,
        assembly,
        blow_up_at,
        probes=probes_of(probes),
        start=start,
    )
    options.check_degree(domain.grid.cell_dim)
    options.check_span(t_end)
    densities = statement.densities_of(stages.by_species(density, equations), equations)
    spaces.check_symmetry(symmetry, domain, origin)
    densities = stages.with_states_checked(densities, domain, origin, symmetry)
    seeds = seeds_of(tracers, equations, origin)
    for species_seeds in filter(None, seeds):
        check_inside(
            species_seeds, Geometry(domain, origin, boundaries.interpret(domain, boundary)[0])
        )
    problem = Problem(
        nodal.placed(equations, domain, origin),
        _copied(densities),
        boundary,
        _copied(mobility),
        options,
        tol is not None,
        schedule,
        domain,
        origin,
        seeds,
        symmetry,
        storage,
    )
    goal = None
    if accuracy is not None:
        goal = Goal(_checks.number("accuracy", accuracy, above=0), degree is not None, max_nodes)
    solution, solved = _solved(problem, goal, path, callback, progress)
    solution._gradient = Gradient(solved, problem)
    return solution


def _copied(given: Any) -> Any:
    """Copy the arrays in an argument, as the user may change them before asking for a gradient."""
    if isinstance(given, Mapping):
        return {name: _copied(entry) for name, entry in given.items()}
    if isinstance(given, list):
        return [*map(_copied, given)]
    return given.copy() if isinstance(given, np.ndarray) else given


def _solved(
    problem: Problem,
    goal: Goal | None,
    path: Path | None,
    callback: Callback | None,
    progress: bool | None,
) -> tuple[Solution, Problem]:
    """Give the solution, and the problem as it was solved, which a ``goal`` may have refined."""
    if (study := STUDY.get()) is not None:
        with serial_blas():
            return study.solve(problem, goal, path, callback)
    if goal is None:
        return _complete(problem, path, callback, progress), problem
    with recording() as noted, serial_blas():
        last_run = meet(problem, *goal, progress)
    if path is None and callback is None:
        for message in last_run.warnings:
            warn(message)
        last_run.solution.warnings = list(dict.fromkeys([*noted, *last_run.warnings]))
        return last_run.solution, last_run.problem
    # The last run is repeated, for the output and the callback to see it.
    solution = _complete(last_run.problem, path, callback, progress, noted)
    solution.error = (
        last_run.solution.error if solution.status == last_run.solution.status else None
    )
    return solution, last_run.problem


def _complete(
    problem: Problem,
    path: Path | None,
    callback: Callback | None,
    progress: bool | None,
    noted: Sequence[str] = (),
) -> Solution:
    """Run a problem from its start. The ``noted`` warnings have been given already."""
    with recording() as warnings, serial_blas():
        warnings += noted
        simulation, schedule = problem.simulation(), problem.schedule
        if path is None:
            return Driver(simulation, schedule, None, warnings).complete(callback, progress)
        with Writer(path) as writer:
            writer.create(simulation.geometry, simulation.options.to_json(), problem.seeds)
            driver = Driver(simulation, schedule, writer, warnings)
            driver.plan(plan.arrays_of(simulation.system, simulation.geometry, schedule))
            return driver.complete(callback, progress)


def _end(t_end: Any, start: float = 0.0) -> float:
    """Give the user's ``t_end`` as a number after the run's ``start``. It may be infinite."""
    if isinstance(t_end, float) and t_end == math.inf:
        return math.inf
    if not start:
        return _checks.number("t_end", t_end, above=0)
    return stages.end_after(_checks.number("t_end", t_end), start)


def load(path: PathLike) -> Solution:
    """Read the run stored at a ``.pvd``, whole, into memory. Damaged frames get a warning.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> _ = ff.solve(line, ff.Diffusion(), 1, 2.0, output="run.pvd")
    >>> ff.load("run.pvd").final.t
    2.0
    """
    path = as_path("path", path)
    check_written(path)
    with understood(path):
        folder, header, listed = find(path)
        store = Store.open(path, folder, header)
        record = store.survey(listed)
        solution = Solution(store.status(), list(store), store.times, *record)
        solution.warnings = store.warnings
        return solution


def resume(
    path: PathLike,
    energy: Energies,
    t_end: float,
    *,
    save_at: int | Sequence[float] | Array | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
    boundary: Boundary | None = None,
    mobility: Any = None,
    regularizer: Any = None,
) -> Solution:
    """Carry on the run stored at a ``.pvd`` from its last frame, with the same options.

    Functions are not stored, so ``energy`` must be given again, as the run had it. So must
    ``boundary``, ``mobility`` and ``regularizer``, but only if they held a function. Rasters and
    values by node are stored, and a ``Source`` or a ``Potential`` of them may be left out. New
    frames go to the same files. ``save_at`` replaces the run's saved times, as if it had been given
    for the whole run to ``t_end``.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> _ = ff.solve(line, ff.Diffusion(), 1, 2.0, output="run.pvd")
    >>> ff.resume("run.pvd", ff.Diffusion(), 3.0).final.t
    3.0
    """
    equations = statement.equations_of(energy)
    _checks.function("callback", callback, optional=True)
    path, t_end = as_path("path", path), _end(t_end)
    check_written(path)
    with recording() as warnings, serial_blas(), Writer(path) as writer:
        with understood(path):
            record, arrays = writer.reopen()
            store, last = writer.store, writer.store[-1]
            first_peak = float(record.history["max_density"][0])
            options = Options.from_json(upgrade.options(store.options, first_peak), regularizer)
            stored_plan = upgrade.plan_in(arrays) or store.read("plan")
            schedule = Schedule(**json.loads(str(stored_plan["schedule"])))
            start, clock = options.start, options.clock
            if t_end < last.t:
                raise InputError(
                    f"t_end is {clock.text(t_end - start)}, but {path} has reached t = "
                    f"{clock.text(last.t - start)}. "
                    "Give a later time, or read the run with ff.load."
                )
            options.check_span(t_end)
            system = plan.system_of(
                equations, last.species, store.geometry, stored_plan, boundary, mobility, start
            )
            seeds = [*map(store.seeds.get, range(len(system)))]
            snapshot = snapshot_of(last)
            simulation = Simulation(store.geometry, options, system, seeds)
            tree = upgrade.state(arrays, snapshot, record, system, last.t)
            simulation.resume(restart.state_of(tree, arrays), snapshot, last.energy, record.history)
        if save_at is not None:
            schedule = Schedule.of(save_at, t_end, True, start)
        schedule = schedule.continued(last.t, t_end)
        plan.check(simulation.system, store.geometry, stored_plan, start, last.t)
        driver = Driver(simulation, schedule, writer, warnings)
        status = str(arrays["status"])
        if status == "blow-up" or (status == "steady" and t_end == math.inf):
            return driver.end(status)
        if t_end == last.t:
            return driver.end("finished")
        simulation.landings(schedule.stops)  # which refuses a series that is too short
        driver.plan(plan.arrays_of(simulation.system, store.geometry, schedule))
        return driver.complete(callback, progress)


def centred(domain: Domain) -> tuple[Domain, Array]:
    """Give the domain in coordinates measured from a new origin, and that origin.

    Along an axis on which the domain lies far out, the origin is at its centre, so that no digits
    are lost. Along the others it is 0.
    """
    points = domain.grid.points
    low, high = np.array([(x.min(), x.max()) for x in points.T]).T
    centre = (low + high) / 2
    origin = np.where(np.abs(centre) > 4 * (high - low).max(), centre, 0.0)
    return replace(domain, grid=domain.grid.moved(points - origin)), origin
