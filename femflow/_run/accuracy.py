"""Refining the mesh and the steps until the estimated error is under the user's ``accuracy``."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array
from .._errors import HELD, warn
from .._geometry.refine import Refinement
from .._geometry.search import Locator
from .._geometry.walls import FREE, WALL
from .._moving.remesh.sizing import default_node_limit
from .._results.solution import Solution
from .._results.state import State
from .._space.geometry import Geometry
from . import comparison
from .driver import Driver
from .initial import Inherited, Start, as_function
from .problem import Problem

NODE_LIMITS = {1: 20_000, 2: 300_000, 3: 150_000}  # by dimension, unless max_nodes is given

_COVERED = 0.95  # the share of the unevenness that lies in the cells that are refined
_LEAST = 0.3  # the share of the cells that are, so that all runs together cost a few of the last
_RATIOS = 1.6, 2.5, 4.0  # of successive errors: the least, a first guess, and second order's
_GROWN = 1.25  # a run with fewer nodes than this, over the last, says nothing new
_LOOKS = 1.25  # the factor in the count of steps between looks at the unevenness


class Run(NamedTuple):
    """One run on the ladder of meshes, with each cell's share of the density's ``unevenness``."""

    problem: Problem
    solution: Solution
    warnings: list[str]
    unevenness: Array
    free: bool
    tol: float


def meet(problem: Problem, accuracy: float, max_nodes: int | None, progress: bool | None) -> Run:
    """The last run, whose solution has the estimate. Its warnings have not been given."""
    grid = problem.domain.grid
    limit = max_nodes or max(NODE_LIMITS[grid.cell_dim], (2**grid.cell_dim + 1) * len(grid))
    geometry = Geometry(problem.domain, problem.origin, np.full(len(grid.boundary), WALL))
    walls = geometry.walls(problem.options.corner_angle)
    mesh = Refinement(problem.domain, None if walls.is_rough else walls)
    densities = [
        _kept(geometry, density, e) for density, e in zip(problem.densities, problem.equations)
    ]
    mesh, hidden = _seeing(problem, mesh, accuracy, limit)
    run = _run(_on(problem, mesh, densities, limit), progress)
    apart = before = error = np.inf
    while run.solution.status != "blow-up":
        if max(error, hidden) <= (accuracy if before < np.inf else accuracy / 3):
            break  # with two runs the order is a guess, which needs the margin
        marked, left = _marked(run)
        if len((finer := mesh.refined(marked)).domain.grid) > limit:
            if max(error, hidden) <= accuracy:
                break
            reached = f"is {max(error, hidden):.2g}" if error < np.inf else "cannot be made"
            warn(
                f"accuracy = {accuracy:g} is out of reach within {limit:,} nodes: the estimate of "
                f"the error {reached}. Raise max_nodes, or ask for less."
            )
            break
        dt = run.problem.options.dt
        options = replace(problem.options, tol=max(run.tol / 8, 1e-12), dt=dt and dt / 2)
        coarse, mesh, before = run, finer, apart
        problem = replace(problem, options=options, known=_cause_to_stay_fixed(run))
        run = _run(_on(problem, mesh, densities, limit), progress)
        apart = _apart(run, coarse)
        error = _estimate(before, apart, left)
    if run.solution.status == "blow-up":
        warn(
            f"The run blows up at t = {run.solution.final.t:.6g}, so it has no error at t_end, and "
            "accuracy is not met. End it before then, or leave accuracy out."
        )
    else:
        run.solution.error = float(max(error, hidden))
    return run


def _cause_to_stay_fixed(run: Run) -> str:
    """An order can only be measured on one method, and a finer moving mesh would be the slower."""
    mostly = run.problem.options.motion == "auto" and run.solution.history["moving"].mean() < 0.5
    return "a coarser run needed one" if mostly else ""


def _estimate(before: float, apart: float, left: float) -> float:
    """From the last two distances between runs, and the share of the error that was ``left``."""
    least, guess, most = _RATIOS
    measured = np.inf not in (before, apart)
    ratio = np.clip(before / (apart or 1e-300), least, most) if measured else guess
    if before < np.inf and apart < before / most**2:  # two runs that agree so well do so by chance
        apart = before / most**2
    return float(apart * (1 + ratio * left / (1 - left)) / (ratio - 1))


def _apart(run: Run, coarse: Run) -> float:
    """The relative L¹ distance between two runs, or infinity if that would say nothing."""
    nodes = [own.solution.history["nodes"].max() for own in (run, coarse)]
    if nodes[0] < _GROWN * nodes[1] or run.solution.status == "blow-up":
        return np.inf
    grid = coarse.problem.domain.grid
    container = None if run.free else Locator(grid.points, grid.cells)
    return comparison.distance(run.solution, coarse.solution, container)


def _kept(geometry: Geometry, density: Any, equation: Any) -> Any:
    """Values at the first mesh's nodes or cells become the density that they mean there."""
    if callable(density) or np.ndim(density) == 0:
        return density
    return Inherited(Start.of(geometry, density, equation).rho0, np.empty(0, int))


def _on(problem: Problem, mesh: Refinement, densities: list[Any], limit: int) -> Problem:
    """The problem on a refined mesh."""
    own = [d._replace(ancestor=mesh.ancestor) if isinstance(d, Inherited) else d for d in densities]
    options = replace(
        problem.options, max_nodes=max(20, min(default_node_limit(mesh.domain.grid), limit))
    )
    return replace(problem, domain=mesh.domain, densities=own, options=options)


def _seeing(
    problem: Problem, mesh: Refinement, accuracy: float, limit: int
) -> tuple[Refinement, float]:
    """A mesh that sees the initial data, and the share of the mass that it misses all the same."""
    functions = [as_function(d, problem.origin) for d in problem.densities if callable(d)]
    for _ in range(20):
        grid = mesh.domain.grid
        missed = sum((comparison.unseen(f, grid) for f in functions), np.zeros(len(grid.cells)))
        if missed.sum() <= max(accuracy, 1e-2):
            return mesh, 0.0
        near = grid.gather(missed > 0.01 * missed.max())[grid.cells].any(axis=1)
        if len((finer := mesh.refined(near)).domain.grid) > limit:
            break
        mesh = finer
    return mesh, float(missed.sum())


def _run(problem: Problem, progress: bool | None) -> Run:
    """Run it with its warnings held back, and note where the density is uneven on the way."""
    grid, warnings = problem.domain.grid, list[str]()
    token, seen, steps = HELD.set(warnings), np.zeros(len(grid.cells)), [0, 1.0]

    def look(state: State) -> None:
        steps[0] += 1
        if steps[0] >= steps[1] and not free:
            weight, steps[1] = steps[1] * (_LOOKS - 1), max(steps[1] * _LOOKS, steps[0] + 3)
            seen[:] += weight * comparison.unevenness(state, grid, problem.origin)

    try:
        simulation = problem.simulation()
        free = bool((simulation.geometry.kinds == FREE).any())
        solution = Driver(simulation, problem.schedule, None).complete(look, progress)
    finally:
        HELD.reset(token)
    last = seen if free else comparison.unevenness(solution.final, grid, problem.origin)
    shares = seen / (seen.sum() or 1.0) + last / (last.sum() or 1.0)
    return Run(problem, solution, warnings, shares, free, simulation.options.tol)


def _marked(run: Run) -> tuple[Array, float]:
    """The cells to refine, and the share of the unevenness in the rest. In the open it is all."""
    grid, shares = run.problem.domain.grid, run.unevenness
    if not shares.sum() > 0:
        return np.ones(len(shares), bool), 0.0
    order = np.argsort(-shares, kind="stable")
    count = np.searchsorted(np.cumsum(shares[order]), _COVERED * shares.sum()) + 1
    marked = np.zeros(len(shares), bool)
    marked[order[: max(int(count), int(_LEAST * len(shares)))]] = True
    marked = grid.gather(marked)[grid.cells].all(axis=1)  # lone cells between them go too
    marked |= marked.mean() > 0.8  # an even mesh is worth more than the few cells that are saved
    return marked, float(shares[~marked].sum() / shares.sum())
