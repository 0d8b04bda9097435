"""Raising the degree, and refining mesh and steps, until the error is under ``accuracy``."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import SolverError, silenced, warn
from .._geometry.grid import Grid
from .._geometry.refine import Refinement
from .._geometry.walls import WALL
from .._moving.remesh.sizing import default_node_limit
from .._results.solution import Solution
from .._space.geometry import Geometry
from .._space.lumped import HIGHEST_DEGREE
from .._space.space import Space
from .._terms.equation import Scales
from .._terms.timing import Lookahead, first_landings
from . import comparison, policy, survey
from .initial import Unmoved, as_function, start_of
from .ladder import Gap, Run, estimate
from .problem import Problem
from .resolution import LARGE

NODE_LIMITS = {1: 20_000, 2: 300_000, 3: 150_000}  # by dimension, unless max_nodes is given

_SMALL = 5000  # cells, under which a run at degree 1 costs much the same as one at degree 2
_MARGIN = 3.0  # under accuracy, of an estimate from two runs, whose order is a guess
_PROBES = 400_000  # of each function of place, in the search for what the mesh misses
_SEARCHES = 30  # the most refinements in that search, each of which halves the cells at a feature
_FEW = 300  # nodes, which any run can afford to spend on the jumps in its data


def meet(
    problem: Problem,
    accuracy: float,
    has_users_degree: bool,
    max_nodes: int | None,
    progress: bool | None,
) -> Run:
    """The last run, whose solution has the estimate. Its warnings have not been given.

    If it blows up, that is the relative error of the time. A degree that femflow has chosen
    gives way to degree 1, if the density turns out not to suit it.
    """
    grid = problem.domain.grid
    limit = max_nodes or max(NODE_LIMITS[grid.cell_dim], (2**grid.cell_dim + 1) * len(grid))
    geometry = Geometry(problem.domain, problem.origin, np.full(len(grid.boundary), WALL))
    walls = None if geometry.is_embedded else geometry.walls(problem.options.corner_angle)
    rough = walls is None or walls.is_rough
    densities = [
        _kept(geometry, density, e) for density, e in zip(problem.densities, problem.equations)
    ]
    first = Refinement(problem.domain, None if rough else walls)
    mesh, hidden, has_jumps = _seeing(problem, first, accuracy, limit)
    ladder = _Ladder(replace(problem, densities=densities), accuracy, hidden, limit, rough)
    # Only a finer mesh, and no higher degree, tells how much a misplaced jump matters.
    degrees = [problem.options.degree] if has_users_degree or has_jumps else ladder.degrees(mesh)
    if not has_users_degree and degrees != [1]:
        with suppress(SolverError):
            if not (run := ladder.climb(mesh, degrees, progress, past_blow_up=False)).blows_up:
                return run
        degrees = [1]
    return ladder.climb(mesh, degrees, progress, past_blow_up=True)


@dataclass(frozen=True)
class _Ladder:
    """Runs of a ``problem`` on up to ``limit`` nodes. All miss a ``hidden`` share of its data.

    ``rough`` walls stay the polygon that they are.
    """

    problem: Problem
    accuracy: float
    hidden: float
    limit: int
    rough: bool

    def degrees(self, mesh: Refinement) -> list[int]:
        """Those to try in turn on the first mesh. The last serves on the finer ones too."""
        grid, problem = mesh.domain.grid, self._on(self.problem, mesh, 1)
        with silenced():  # the runs will give any warning again
            geometry, system, starts, scales = problem.stated()
        tied = problem.options.tie_to_moving_mesh(geometry.kinds) or not geometry.is_walled
        if (
            tied
            or geometry.symmetry
            or geometry.is_embedded
            or not policy.is_smooth(system.scaled(scales), [own.rho0 for own in starts])
        ):
            return [1]
        degrees = [k for k in range(2, HIGHEST_DEGREE[grid.cell_dim] + 1) if self._fits(grid, k)]
        return degrees if len(degrees) > 1 and len(grid.cells) < _SMALL else [1, *degrees]

    def _fits(self, grid: Grid, degree: int) -> bool:
        return len(Space(grid, self.problem.origin, degree=degree)) <= self.limit

    def climb(
        self, mesh: Refinement, degrees: list[int], progress: bool | None, past_blow_up: bool
    ) -> Run:
        """Until the estimate is under the accuracy, or the limit is reached."""
        (degree, *higher), problem = degrees, self.problem
        if higher:
            problem = replace(problem, known="a higher degree is to follow")
        run = Run.of(self._on(problem, mesh, degree), progress)
        before, last, error = Gap(), Gap(), np.inf
        while past_blow_up or not run.blows_up:
            goal, left = self.accuracy / (1 if before.apart < np.inf else _MARGIN), 0.0
            run.solution.error = error = float(max(error, self.hidden))
            if error <= goal:
                break
            if higher:
                degree = higher.pop(0)
            else:
                marked, left = run.marked(error / self.accuracy)
                if not self._fits((mesh := mesh.refined(marked)).domain.grid, degree):
                    self._warn_if_out_of_reach(error)
                    break
            coarse, before, problem = run, last, _with_shorter_steps(problem, run)
            run = Run.of(self._on(problem, mesh, degree), progress)
            last = Gap.between(run, coarse)
            error = estimate(before, last, left)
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
        """The problem on a refined mesh."""
        most = max(20, min(default_node_limit(mesh.domain.grid), self.limit))
        options = replace(problem.options, max_nodes=most, degree=degree)
        if self.rough and degree > 1:
            options = replace(options, corner_angle=0)
        return replace(problem, domain=mesh.domain, options=options)


def _warn_if_gone(solution: Solution) -> None:
    """Of a density that has all but decayed by a given time, no relative error is known."""
    masses = solution.history["mass"]
    if solution.status == "finished" and 0 < masses[-1] < comparison.GONE * masses.max():
        warn(
            f"The mass has fallen to {masses[-1] / masses.max():.1g} of its highest, and the error "
            f"is a share of {comparison.GONE:g} of that, so what is left may be far out. To follow "
            "a decay further, solve in stages, each from the last one's density_at."
        )


def _with_shorter_steps(problem: Problem, run: Run) -> Problem:
    """For the run after this one. At a higher degree, the default tolerance follows by itself.

    An order can only be measured on one method, and a finer moving mesh would be the slower.
    """
    options, dt = problem.options, run.problem.options.dt
    tol = max(run.tol / 8, 1e-12) if problem.has_users_tol or run.degree == 1 else options.tol
    mostly_fixed = options.motion == "auto" and run.solution.history["moving"].mean() < 0.5
    known = "a coarser run needed one" if mostly_fixed else ""
    return replace(problem, options=replace(options, tol=tol, dt=dt and dt / 2), known=known)


def _kept(geometry: Geometry, density: Any, equation: Any) -> Any:
    """Values at the first mesh's nodes or cells become the density that they mean there."""
    if callable(density) or _checks.real_array("density", density).ndim == 0:
        return density
    return Unmoved(start_of(geometry, density, equation).rho0, geometry)


def _seeing(
    problem: Problem, mesh: Refinement, accuracy: float, limit: int
) -> tuple[Refinement, float, bool]:
    """Give a mesh that sees the data, the share that it still misses, and if it misplaces jumps.

    The cells that hold a jump are refined too, while that adds few nodes, or while the jumps
    leave much in doubt and there is room for the runs to come.
    """
    functions = [as_function(d, problem.origin) for d in problem.densities if callable(d)]
    with silenced():  # the runs will give any warning again
        geometry, system, _, scales = problem.stated()
        system = system.scaled(scales)
        data = [*survey.data_of(system, problem.storage)]
    lookahead = Lookahead(system, geometry, scales[0].time, False)
    landings = first_landings(lookahead, problem.schedule.times) if data else np.empty(0)
    most = 0  # nodes, up to which jumps are followed
    for _ in range(_SEARCHES):
        grid = mesh.domain.grid
        missed, in_doubt = np.zeros((2, len(grid.cells)))
        missed += sum(comparison.unseen(function, grid) for function in functions)
        missed *= missed.sum() > max(accuracy, 1e-2)
        for finding in _findings(replace(problem, domain=mesh.domain), scales, landings, data):
            missed, in_doubt = missed + finding.hidden, in_doubt + finding.in_doubt
        if is_seen := missed.sum() <= accuracy / _MARGIN:
            most = most or min(2 * len(grid) + _FEW, limit)
            if in_doubt.sum() <= accuracy / _MARGIN:
                break
        wanting = in_doubt if is_seen else missed
        near = grid.gather(wanting > 0.01 * wanting.max())[grid.cells].any(axis=1)
        near |= geometry.joins is not None
        allowed = max(most, limit // 8) if in_doubt.sum() > LARGE + accuracy else most
        if len((finer := mesh.refined(near)).domain.grid) > (allowed if is_seen else limit):
            break
        mesh = finer
    return mesh, 0.0 if is_seen else float(missed.sum()), bool(in_doubt.sum() > accuracy)


def _findings(
    problem: Problem, scales: tuple[Scales, ...], landings: Array, data: list[survey.Datum]
) -> list[survey.Finding]:
    """Survey a problem's functions on its mesh, if it has any ``data``."""
    if not data:
        return []
    with silenced():
        geometry, system = problem.on_mesh()
        system = system.scaled(scales)
        data = [*survey.data_of(system, problem.storage)]
    return [*survey.Survey(system, geometry, landings).findings(data, _PROBES)]
