"""The runs on a ladder of degrees and meshes: what each says of the error, and where to refine."""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._errors import HELD
from .._geometry.search import Locator
from .._results.solution import Solution
from .._results.state import State, snapshot_of
from .._stepping.schemes import SCHEMES
from .._terms.scales import places
from . import comparison
from .driver import Driver
from .problem import Problem

_COVERED = 0.95  # the share of the indicator that lies in the cells that are refined at degree 1
# At degree 1 at least this share of the cells is refined, so that all the runs together cost only
# a few times the last one.
_LEAST_REFINED = 0.3
_LEAST_RATIO = 1.6  # the least ratio of two successive runs' errors that is assumed
_GUESSED_RATIO = 2.5  # the ratio that is assumed until one has been measured
_SECOND_ORDER_RATIO = 4.0  # the ratio at second order, which is the most at degree 1
_JUMP_RATIO = 2**0.5  # the ratio at the order ½, with which a smeared jump converges
_GAIN_FROM_DEGREE_1 = 8  # the most that the error is believed to fall from a run of degree 1
_GAIN_FROM_HIGHER_DEGREE = 32  # the most that it is believed to fall from a run of a higher degree
_AIM_MARGIN = 1.8  # the fall in the error that a refinement aims at, over the fall that is needed
_LEAST_AIM = 3.0  # the least fall in the error that a refinement aims at
_GROWN = 1.25  # at degree 1, a run says nothing new unless its nodes have grown by this factor
_LOOKS = 1.25  # the factor by which the count of steps grows between looks at the indicator


class Run(NamedTuple):
    """One run, with an ``indicator`` of each cell's error, on the way and at the end.

    At a higher degree the indicator's sum is about proportional to the error. At degree 1 it only
    ranks the cells. ``free`` says whether the run is in open space, and ``tol`` is the tolerance
    that it had. ``has_jumps`` says whether a limited flux lets the density jump.
    """

    problem: Problem
    solution: Solution
    warnings: list[str]
    indicator: Array
    free: bool
    tol: float
    has_jumps: bool = False

    @classmethod
    def of(cls, problem: Problem, progress: bool | None) -> "Run":
        """Solve the ``problem``, and hold its warnings back in the result."""
        grid = problem.domain.grid
        is_higher_degree = problem.options.degree > 1
        warnings = list[str]()
        token = HELD.set(warnings)
        on_the_way = np.zeros(len(grid.cells))
        steps = 0
        next_look = 1.0  # the count of steps at which the indicator is next taken
        start = looked_at = problem.options.start  # the time at which it was last taken

        def indicator(state: State) -> Array:
            if is_higher_degree:
                return comparison.unresolved(state)
            return comparison.departures(state, grid, problem.origin)

        def look(state: State) -> None:
            """Add to the indicator now and then, weighted by time, or at degree 1 by steps."""
            nonlocal steps, next_look, looked_at
            steps += 1
            if steps >= next_look and not free:
                weight = next_look * (_LOOKS - 1)
                next_look = max(next_look * _LOOKS, steps + 3)
                on_the_way[:] += (state.t - looked_at if is_higher_degree else weight) * indicator(
                    state
                )
                looked_at = state.t

        try:
            simulation = problem.simulation()
            free = not simulation.geometry.is_walled
            solution = Driver(simulation, problem.schedule, None, warnings).complete(look, progress)
        finally:
            HELD.reset(token)
        at_the_end = on_the_way if free else indicator(solution.final)
        if is_higher_degree:
            total = on_the_way / (looked_at - start or 1.0) + at_the_end
        else:
            total = on_the_way / (on_the_way.sum() or 1.0) + at_the_end / (at_the_end.sum() or 1.0)
        x = places(simulation.geometry)
        has_jumps = any(equation.has_limited_flux(x) for equation in simulation.system)
        return cls(problem, solution, warnings, total, free, simulation.options.tol, has_jumps)

    @property
    def degree(self) -> int:
        return self.problem.options.degree

    @property
    def blows_up(self) -> bool:
        return self.solution.status == "blow-up"

    def marked(self, needed: float) -> tuple[Array, float]:
        """Give a mask of the cells to refine, and the share of the indicator in the other cells.

        At a higher degree they are just enough for the error to fall by the factor ``needed``. All
        the cells are refined in open space, where there is no indicator, and in a periodic domain,
        whose sides must go on matching.
        """
        grid, shares = self.problem.domain.grid, self.indicator
        covered = _COVERED
        if not shares.sum() > 0 or snapshot_of(self.solution.final).space.joined:
            return np.ones(len(shares), bool), 0.0
        if self.degree > 1:
            error_left = 1 / max(_AIM_MARGIN * needed, _LEAST_AIM)
            covered = min((1 - error_left) / (1 - 0.5 ** (self.degree + 1)), 1 - (1 - _COVERED) / 5)
        order = np.argsort(-shares, kind="stable")
        count = np.searchsorted(np.cumsum(shares[order]), covered * shares.sum()) + 1
        marked = np.zeros(len(shares), bool)
        fewest = int(_LEAST_REFINED * len(shares)) if self.degree == 1 else 0
        marked[order[: max(int(count), fewest)]] = True
        marked = grid.gather(marked)[grid.cells].all(axis=1)  # lone cells between them go too
        if marked.mean() > 0.8:  # an even mesh is worth more than the few cells saved
            marked[:] = True
        return marked, float(shares[~marked].sum() / shares.sum())


class Gap(NamedTuple):
    """The difference between two successive runs.

    ``apart`` is their relative L¹ distance, or the relative difference of their times of blow-up.
    If the finer run has a degree above 1, the indicator's sum has ``fallen`` by so much to what is
    ``left``, and the run's error is at least the share ``least`` of the distance. If it has degree
    1, ``remeshed`` says whether it was remeshed, and ``has_jumps`` is as in ``Run``.
    """

    apart: float = np.inf
    fallen: float | None = None
    left: float = 0.0
    least: float = 0.0
    remeshed: bool = False
    has_jumps: bool = False

    @classmethod
    def between(cls, run: Run, coarse: Run) -> "Gap":
        """Give the gap between a ``run`` and the ``coarse`` one before it.

        The gap is infinite if it would say nothing of the error. If the user has set ``dt`` or
        ``tol``, the error is believed to fall by no more than the scheme's order allows.
        """
        nodes = run.solution.history["nodes"].max()
        coarse_nodes = coarse.solution.history["nodes"].max()
        if run.blows_up and coarse.blows_up:
            start = run.problem.options.start
            return cls(abs((coarse.solution.final.t - start) / (run.solution.final.t - start) - 1))
        if run.blows_up or coarse.blows_up or (run.degree == 1 and nodes < _GROWN * coarse_nodes):
            return cls()
        grid, options = coarse.problem.domain.grid, run.problem.options
        container = (
            None if run.free or grid.cell_dim < grid.point_dim else Locator(grid.points, grid.cells)
        )
        apart = comparison.distance(run.solution, coarse.solution, container)
        if run.degree == 1:
            remeshed = bool(run.solution.history["remeshed"].any())
            return cls(apart, remeshed=remeshed, has_jumps=run.has_jumps)
        left = float(run.indicator.sum())
        has_users_steps = options.dt or run.problem.has_users_tol
        fallen = apart if coarse.degree == 1 else float(coarse.indicator.sum()) - left
        if has_users_steps:
            highest_gain = 2 ** SCHEMES[options.scheme].order
        else:
            highest_gain = _GAIN_FROM_HIGHER_DEGREE if coarse.degree > 1 else _GAIN_FROM_DEGREE_1
        return cls(apart, fallen, left, 1 / (highest_gain - 1))

    @property
    def amplification(self) -> float:
        """The ratio of the fall in the error to the fall in the indicator."""
        return self.apart / max(self.fallen or 0.0, 1e-3 * self.left, 1e-100)


def estimate(before: Gap, last: Gap, left: float) -> float:
    """Estimate the last run's error, from the ``last`` gap and the gap ``before`` it.

    At degree 1 it is e / (r − 1), where e is the last distance and r is the ratio of the last two.
    That is raised for the share of the error that was ``left`` in cells that were not refined. Runs
    are remeshed at different times, so their errors fall unevenly. After a remeshing, an r above
    the first guess is therefore put down to chance. So is any r above √2 at the jump of a limited
    flux, which the cells smear.
    """
    if last.fallen is not None:
        return _from_indicator(before, last)
    highest_ratio = _GUESSED_RATIO if last.remeshed else _SECOND_ORDER_RATIO
    least_ratio = _LEAST_RATIO
    if last.has_jumps:
        least_ratio = highest_ratio = _JUMP_RATIO
    apart = last.apart
    measured = np.inf not in (before.apart, last.apart)
    fall = before.apart / (apart or 1e-300)
    if before.apart < np.inf:  # two runs that agree better than this do so by chance
        apart = max(apart, before.apart / highest_ratio**2)
    ratio = np.clip(fall if measured else _GUESSED_RATIO, least_ratio, highest_ratio)
    return float(apart * (1 + ratio * left / (1 - left)) / (ratio - 1))


def _from_indicator(before: Gap, last: Gap) -> float:
    """Estimate the error at a higher degree: the indicator that is left, times its amplification.

    The amplification is about 1 under diffusion, and more where the flow magnifies errors. At a
    corner, whose error spreads unseen, it grows from run to run, and is taken to grow as much
    again.
    """
    factor = last.amplification
    growth = np.sqrt(factor) if before.fallen is None else factor / max(before.amplification, 1)
    error = max(factor, np.sqrt(factor)) * max(growth, 1) * last.left
    return float(np.clip(error, last.least * last.apart, last.apart / (_LEAST_RATIO - 1)))
