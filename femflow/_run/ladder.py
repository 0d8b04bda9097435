"""The runs on a ladder of degrees and meshes: what each says of the error, and where to refine."""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._errors import HELD
from .._geometry.search import Locator
from .._results.solution import Solution
from .._results.state import State, snapshot_of
from .._stepping.schemes import SCHEMES
from . import comparison
from .driver import Driver
from .problem import Problem

_COVERED = 0.95  # the most of the indicator that lies in the cells that are refined
_LEAST = 0.3  # the share of the cells that are at degree 1, so that all runs cost a few of the last
_RATIOS = 1.6, 2.5, 4.0  # of successive errors: the least, a first guess, and second order's
_GAINS = 8, 32  # the most that the error is believed to fall from degree 1, and from a higher one
_AIMED = 1.8, 3.0  # the fall in error that is aimed at, over the one needed; and the least fall
_GROWN = 1.25  # a run with fewer nodes than this, over the last, says nothing new at degree 1
_LOOKS = 1.25  # the factor in the count of steps between looks at the indicator


class Run(NamedTuple):
    """One run, with an ``indicator`` of each cell's error, on the way and at the end.

    At a higher degree its sum is about proportional to the error. At degree 1 it only ranks cells.
    """

    problem: Problem
    solution: Solution
    warnings: list[str]
    indicator: Array
    free: bool
    tol: float

    @classmethod
    def of(cls, problem: Problem, progress: bool | None) -> "Run":
        """Run it, with its warnings held back."""
        grid, warnings, higher = problem.domain.grid, list[str](), problem.options.degree > 1
        token, seen, steps = HELD.set(warnings), np.zeros(len(grid.cells)), [0, 1.0, 0.0]

        def indicator(state: State) -> Array:
            if higher:
                return comparison.unresolved(state)
            return comparison.departures(state, grid, problem.origin)

        def look(state: State) -> None:
            steps[0] += 1
            if steps[0] >= steps[1] and not free:
                weight, steps[1] = steps[1] * (_LOOKS - 1), max(steps[1] * _LOOKS, steps[0] + 3)
                seen[:] += (state.t - steps[2] if higher else weight) * indicator(state)
                steps[2] = state.t

        try:
            simulation = problem.simulation()
            free = not simulation.geometry.is_walled
            solution = Driver(simulation, problem.schedule, None, warnings).complete(look, progress)
        finally:
            HELD.reset(token)
        last = seen if free else indicator(solution.final)
        if higher:
            total = seen / (steps[2] or 1.0) + last
        else:
            total = seen / (seen.sum() or 1.0) + last / (last.sum() or 1.0)
        return cls(problem, solution, warnings, total, free, simulation.options.tol)

    @property
    def degree(self) -> int:
        return self.problem.options.degree

    @property
    def blows_up(self) -> bool:
        return self.solution.status == "blow-up"

    def marked(self, needed: float) -> tuple[Array, float]:
        """The cells to refine, and the share of the indicator in the rest. In the open it is all.

        At a higher degree they are just enough for the error to fall by the factor ``needed``.
        """
        grid, shares, covered = self.problem.domain.grid, self.indicator, _COVERED
        if (
            not shares.sum() > 0 or snapshot_of(self.solution.final).space.joined
        ):  # sides must match
            return np.ones(len(shares), bool), 0.0
        if self.degree > 1:
            left = 1 / max(_AIMED[0] * needed, _AIMED[1])
            covered = min((1 - left) / (1 - 0.5 ** (self.degree + 1)), 1 - (1 - _COVERED) / 5)
        order = np.argsort(-shares, kind="stable")
        count = np.searchsorted(np.cumsum(shares[order]), covered * shares.sum()) + 1
        marked = np.zeros(len(shares), bool)
        marked[order[: max(int(count), int(_LEAST * len(shares)) * (self.degree == 1))]] = True
        marked = grid.gather(marked)[grid.cells].all(axis=1)  # lone cells between them go too
        marked |= marked.mean() > 0.8  # an even mesh is worth more than the few cells saved
        return marked, float(shares[~marked].sum() / shares.sum())


class Gap(NamedTuple):
    """The relative L¹ distance between two runs, or that between their times of blow-up.

    If the finer has a higher degree, its indicator has ``fallen`` by so much to what is ``left``,
    and its error is at least the ``least`` share of the distance. ``remeshed`` is whether a run
    of degree 1 was.
    """

    apart: float = np.inf
    fallen: float | None = None
    left: float = 0.0
    least: float = 0.0
    remeshed: bool = False

    @classmethod
    def between(cls, run: Run, coarse: Run) -> "Gap":
        """It is infinite if it would say nothing. A user's own steps gain as the scheme does."""
        nodes = [own.solution.history["nodes"].max() for own in (run, coarse)]
        if run.blows_up and coarse.blows_up:
            return cls(abs(coarse.solution.final.t / run.solution.final.t - 1))
        if run.blows_up or coarse.blows_up or (run.degree == 1 and nodes[0] < _GROWN * nodes[1]):
            return cls()
        grid, options = coarse.problem.domain.grid, run.problem.options
        container = (
            None if run.free or grid.cell_dim < grid.point_dim else Locator(grid.points, grid.cells)
        )
        apart = comparison.distance(run.solution, coarse.solution, container)
        if run.degree == 1:
            return cls(apart, remeshed=bool(run.solution.history["remeshed"].any()))
        left, own_steps = float(run.indicator.sum()), options.dt or run.problem.has_users_tol
        fallen = apart if coarse.degree == 1 else float(coarse.indicator.sum()) - left
        most = 2 ** SCHEMES[options.scheme].order if own_steps else _GAINS[coarse.degree > 1]
        return cls(apart, fallen, left, 1 / (most - 1))

    @property
    def amplification(self) -> float:
        """The fall in the error, over that in the indicator."""
        return self.apart / max(self.fallen or 0.0, 1e-3 * self.left, 1e-100)


def estimate(before: Gap, last: Gap, left: float) -> float:
    """The last run's error at degree 1: e / (r − 1), from its distance e.

    r is the ratio of the last two distances, and a share of the error was ``left`` in cells that
    were not refined. Runs are remeshed at times of their own, so their errors fall unevenly, and
    an r above the first guess is then put down to chance.
    """
    if last.fallen is not None:
        return _from_indicator(before, last)
    least, guess, most = _RATIOS
    if last.remeshed:
        most = guess
    apart, measured = last.apart, np.inf not in (before.apart, last.apart)
    fall = before.apart / (apart or 1e-300)
    if before.apart < np.inf:  # two runs that agree better than this do so by chance
        apart = max(apart, before.apart / most**2)
    ratio = np.clip(fall if measured else guess, least, most)
    return float(apart * (1 + ratio * left / (1 - left)) / (ratio - 1))


def _from_indicator(before: Gap, last: Gap) -> float:
    """At a higher degree: what is left of the indicator, times its measured amplification.

    That is about 1 under diffusion, and more where the flow magnifies errors. At a corner, whose
    error spreads unseen, it grows from run to run, and is taken to grow as much again.
    """
    factor = last.amplification
    growth = np.sqrt(factor) if before.fallen is None else factor / max(before.amplification, 1)
    error = max(factor, np.sqrt(factor)) * max(growth, 1) * last.left
    return float(np.clip(error, last.least * last.apart, last.apart / (_RATIOS[0] - 1)))
