"""Raising the degree, and refining mesh and steps, until the error is under ``accuracy``."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import SolverError, silenced, warn
from .._geometry.domain import Domain
from .._geometry.grid import Grid
from .._geometry.refine import Refinement
from .._geometry.walls import WALL
from .._moving.remesh.sizing import default_node_limit
from .._raster import Raster
from .._results.solution import Solution
from .._space.geometry import Geometry
from .._space.lumped import HIGHEST_DEGREE
from .._space.space import Space
from .._terms.equation import Scales
from .._terms.timing import Lookahead, first_landings
from . import comparison, drops, policy, survey
from .earlier import Earlier
from .initial import Unmoved, as_function, start_of
from .ladder import Gap, Run, estimate
from .problem import Problem
from .resolution import LARGE

NODE_LIMITS = {1: 20_000, 2: 300_000, 3: 150_000}  # by dimension, unless max_nodes is given

_SMALL = 5000  # on fewer cells than this, a run at degree 1 costs much the same as one at degree 2
# An estimate from only two runs must be this factor under the accuracy, as its order is a guess.
# So must the share of the data that the first mesh misses.
_MARGIN = 3.0
_PROBES = 400_000  # the points at which each function is probed for what the mesh misses
_SEARCHES = 30  # the most refinements in that search, each of which halves the cells at a feature
_FEW = 300  # the nodes that any run can afford to spend on the jumps in its data


def meet(
    problem: Problem,
    accuracy: float,
    has_users_degree: bool,
    max_nodes: int | None,
    progress: bool | None,
) -> Run:
    """Solve the problem ever more finely, until its estimated error is under ``accuracy``.

    The result is the last run, whose warnings have not yet been given. Its solution's ``error`` is
    the estimate, which in a run that blows up is the relative error of the time of blow-up. A
    degree that femflow has chosen gives way to degree 1, if the run then fails or blows up.
    """
    grid = problem.domain.grid
    limit = max_nodes or max(NODE_LIMITS[grid.cell_dim], (2**grid.cell_dim + 1) * len(grid))
    refinable, users_mesh = _refinable(problem)
    mesh, hidden, has_jumps = _seeing(problem, users_mesh, accuracy, limit)
    ladder = _Ladder(refinable, accuracy, hidden, limit, users_mesh.walls is None)
    # Only a finer mesh, and no higher degree, tells how much a misplaced jump matters.
    degrees = [problem.options.degree] if has_users_degree or has_jumps else ladder.degrees(mesh)
    if not has_users_degree and degrees != [1]:
        with suppress(SolverError):
            if not (run := ladder.climb(mesh, degrees, progress, past_blow_up=False)).blows_up:
                return run
        degrees = [1]
    return ladder.climb(mesh, degrees, progress, past_blow_up=True)


def _refinable(problem: Problem) -> tuple[Problem, Refinement]:
    """Give the ``problem`` in a form that holds on finer meshes, and the first of those meshes.

    New nodes go onto the smooth walls, unless those are rough.
    """
    kinds = np.full(len(problem.domain.grid.boundary), WALL)
    geometry = Geometry(problem.domain, problem.origin, kinds)
    walls = None if geometry.is_embedded else geometry.walls(problem.options.corner_angle)
    densities = [
        _kept(geometry, density, equation)
        for density, equation in zip(problem.densities, problem.equations)
    ]
    mesh = Refinement(problem.domain, None if walls is None or walls.is_rough else walls)
    return replace(problem, densities=densities), mesh


def on_finer_mesh(problem: Problem, domain: Domain) -> Problem:
    """Give the ``problem`` on a ``domain`` that has been refined from its own."""
    return replace(_refinable(problem)[0], domain=domain)


def halved(problem: Problem) -> Problem:
    """Give the ``problem`` with each edge of its mesh halved, and with steps half as long."""
    problem, mesh = _refinable(problem)
    grid, options = problem.domain.grid, problem.options
    options = replace(
        options,
        max_nodes=2**grid.cell_dim * options.max_nodes,
        dt=options.dt and options.dt / 2,
        tol=max(options.tol / 8, 1e-12),
    )
    domain = mesh.refined(np.ones(len(grid.cells), bool)).domain
    return replace(problem, domain=domain, options=options)


@dataclass(frozen=True)
class _Ladder:
    """A sequence of ever finer runs of a ``problem``, on up to ``limit`` nodes.

    ``hidden`` is the share of the data that all the runs miss, so no estimate is less than that. If
    the walls are ``rough``, they stay the polygon that they are, and are not taken for a curve.
    """

    problem: Problem
    accuracy: float
    hidden: float
    limit: int
    rough: bool

    def degrees(self, mesh: Refinement) -> list[int]:
        """Give the degrees to try in turn on the first mesh. Finer meshes keep the last of them."""
        grid, problem = mesh.domain.grid, self._on(self.problem, mesh, 1)
        with silenced():  # the runs will give any warning again
            geometry, system, starts, scales = problem.stated()
        tied = problem.options.tie_to_moving_mesh(geometry.kinds) or not geometry.is_walled
        if (
            tied
            or drops.contact_angle(system)
            or geometry.symmetry
            or geometry.is_embedded
            or not policy.is_smooth(system.scaled(scales), [start.rho0 for start in starts])
        ):
            return [1]
        degrees = [k for k in range(2, HIGHEST_DEGREE[grid.cell_dim] + 1) if self._fits(grid, k)]
        return degrees if len(degrees) > 1 and len(grid.cells) < _SMALL else [1, *degrees]

    def _fits(self, grid: Grid, degree: int) -> bool:
        """Say whether elements of this ``degree`` on the ``grid`` keep within the node limit."""
        return len(Space(grid, self.problem.origin, degree=degree)) <= self.limit

    def climb(
        self, mesh: Refinement, degrees: list[int], progress: bool | None, past_blow_up: bool
    ) -> Run:
        """Give the first run whose estimate is under the accuracy, or the last within the limit.

        The ``degrees`` are tried in turn on the first ``mesh``, and then the mesh is refined.
        Unless ``past_blow_up`` is true, a run that blows up ends the climb too.
        """
        (degree, *higher_degrees), problem = degrees, self.problem
        if higher_degrees:
            problem = replace(problem, known="a higher degree is to follow")
        run = Run.of(self._on(problem, mesh, degree), progress)
        previous_gap, last_gap = Gap(), Gap()
        error = np.inf
        while past_blow_up or not run.blows_up:
            goal = self.accuracy / (1 if previous_gap.apart < np.inf else _MARGIN)
            unrefined_share = 0.0
            run.solution.error = error = float(max(error, self.hidden))
            if error <= goal:
                break
            if higher_degrees:
                degree = higher_degrees.pop(0)
            else:
                marked, unrefined_share = run.marked(error / self.accuracy)
                if not self._fits((mesh := mesh.refined(marked)).domain.grid, degree):
                    self._warn_if_out_of_reach(error)
                    break
            coarse, previous_gap = run, last_gap
            problem = _with_shorter_steps(problem, run)
            run = Run.of(self._on(problem, mesh, degree), progress)
            last_gap = Gap.between(run, coarse)
            error = estimate(previous_gap, last_gap, unrefined_share)
        _warn_if_gone(run.solution)
        return run

    def _warn_if_out_of_reach(self, error: float) -> None:
        if error > self.accuracy:
            reached = f"is {error:.2g}" if error < np.inf else "cannot be made"
            warn(
                f"accuracy = {self.accuracy:g} is out of reach within {self.limit:,} nodes: the "
                f"estimate of the error {reached}. Raise max_nodes, or ask for less."
            )

    def _on(self, problem: Problem, mesh: Refinement, degree: int) -> Problem:
        """Give the ``problem`` on a refined ``mesh``, with elements of this ``degree``."""
        max_nodes = default_node_limit(mesh.domain.grid)
        if problem.options.blow_up_at:  # the cells at a peak follow max_nodes, and not the mesh
            first = self.problem.domain.grid
            max_nodes = default_node_limit(first) * len(mesh.domain.grid) // len(first)
        max_nodes = max(20, min(max_nodes, self.limit))
        options = replace(problem.options, max_nodes=max_nodes, degree=degree)
        if self.rough and degree > 1:
            options = replace(options, corner_angle=0)
        return replace(problem, domain=mesh.domain, options=options)


def _warn_if_gone(solution: Solution) -> None:
    """Warn if the density has all but decayed by the end, as no relative error is then known."""
    masses = solution.history["mass"]
    if solution.status == "finished" and 0 < masses[-1] < comparison.GONE * masses.max():
        warn(
            f"The mass has fallen to {masses[-1] / masses.max():.1g} of its highest, and the error "
            f"is a share of {comparison.GONE:g} of that, so what is left may be far out. To follow "
            "a decay further, solve in stages, each from the last one's final state."
        )


def _with_shorter_steps(problem: Problem, run: Run) -> Problem:
    """Give the problem for the run after this one, with a shorter ``dt`` or a tighter ``tol``.

    At a higher degree the default tolerance follows the mesh by itself, and is left alone. If this
    run was mostly on the fixed mesh, the next starts there: an order can only be measured on one
    method, and a finer moving mesh would be the slower.
    """
    options, dt = problem.options, run.problem.options.dt
    tol = max(run.tol / 8, 1e-12) if problem.has_users_tol or run.degree == 1 else options.tol
    mostly_fixed = options.motion == "auto" and run.solution.history["moving"].mean() < 0.5
    known = "a coarser run needed one" if mostly_fixed else ""
    return replace(problem, options=replace(options, tol=tol, dt=dt and dt / 2), known=known)


def _kept(geometry: Geometry, density: Any, equation: Any) -> Any:
    """Give an initial ``density`` in a form that holds on finer meshes too.

    A function, a number or an earlier state does so already. Values at the first mesh's nodes or
    cells become the density that they mean on that mesh.
    """
    if isinstance(density, Earlier):
        return density
    if callable(density) or _checks.real_array("density", density).ndim == 0:
        return density
    return Unmoved(start_of(geometry, density, equation).rho0, geometry)


def _seeing(
    problem: Problem, mesh: Refinement, accuracy: float, limit: int
) -> tuple[Refinement, float, bool]:
    """Refine the ``mesh`` until it sees the narrow features of the user's functions.

    The results are the new mesh, the share of the data that it still misses, and whether it
    misplaces jumps by more than ``accuracy``, or averages a raster. The cells that hold a jump are
    refined too, while that adds few nodes, or while the jumps leave much in doubt and there is room
    for the runs to come.
    """
    functions = [
        as_function(density, problem.origin)
        for density in problem.densities
        if callable(density) and not isinstance(density, Raster)
    ]
    with silenced():  # the runs will give any warning again
        geometry, system, _, scales = problem.stated()
        system = system.scaled(scales)
        data = [*survey.data_of(system, problem.storage)]
    lookahead = Lookahead(system, geometry, scales[0].time, False)
    landings = first_landings(lookahead, problem.schedule.stops) if data else np.empty(0)
    jump_budget = 0  # the number of nodes up to which jumps are followed
    for _ in range(_SEARCHES):
        grid = mesh.domain.grid
        missed, in_doubt = np.zeros((2, len(grid.cells)))
        missed += sum(comparison.unseen(function, grid) for function in functions)
        if missed.sum() <= max(accuracy, 1e-2):
            missed[:] = 0
        for finding in _findings(replace(problem, domain=mesh.domain), scales, landings, data):
            missed, in_doubt = missed + finding.hidden, in_doubt + finding.in_doubt
        if is_seen := missed.sum() <= accuracy / _MARGIN:
            jump_budget = jump_budget or min(2 * len(grid) + _FEW, limit)
            if in_doubt.sum() <= accuracy / _MARGIN:
                break
        faults = in_doubt if is_seen else missed
        marked = grid.gather(faults > 0.01 * faults.max())[grid.cells].any(axis=1)
        if geometry.joins is not None:  # periodic sides must go on matching
            marked[:] = True
        allowed = max(jump_budget, limit // 8) if in_doubt.sum() > LARGE + accuracy else jump_budget
        if len((finer := mesh.refined(marked)).domain.grid) > (allowed if is_seen else limit):
            break
        mesh = finer
    given = [*problem.densities, problem.storage, *(datum.function.given for datum in data)]
    has_jumps = in_doubt.sum() > accuracy or any(isinstance(each, Raster) for each in given)
    return mesh, 0.0 if is_seen else float(missed.sum()), bool(has_jumps)


def _findings(
    problem: Problem, scales: tuple[Scales, ...], landings: Array, data: list[survey.Datum]
) -> list[survey.Finding]:
    """Survey the problem's functions on its present mesh.

    ``data`` lists those functions as the first mesh had them, and says only whether there are any.
    """
    if not data:
        return []
    with silenced():
        geometry, system = problem.on_mesh()
        system = system.scaled(scales)
        data = [*survey.data_of(system, problem.storage)]
    return [*survey.Survey(system, geometry, landings).findings(data, _PROBES)]
