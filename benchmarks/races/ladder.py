"""How a race is run. Each solver refines its mesh until it is within the error, at each degree.

Meshing, compilation and sampling are not timed, but set-up and assembly are. NGSolve takes steps of
one length, whose number is tuned beforehand and untimed. femflow chooses its own as it goes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from benchmarks.races import ngsolve_tools
from benchmarks.timing import timed

BUDGET = 8.0  # seconds; a ladder ends after a run this long


def scattered(low, high, keep=None, count=20_000):
    points = qmc.scale(qmc.Halton(len(low), seed=0).random(count), low, high).T
    return np.ascontiguousarray(points if keep is None else points[:, keep(points)])


def distance(values, truth):
    return np.abs(values - truth).sum() / np.abs(truth).sum()


def climb(run, size, error, order, budget):
    """The seconds to the error, between the last two rungs, or infinity if it is out of reach."""
    run(size)  # which compiles
    rungs = [run(size)]
    while rungs[-1][0] > error:
        if rungs[-1][1] > budget or len(rungs) > 9:
            return math.inf
        size /= np.clip(1.04 * (min(rungs[-1][0], 1) / error) ** (1 / order), 1.15, 1.6)
        rungs.append(run(size))
    return math.exp(np.interp(math.log(error), *np.log(rungs[:-3:-1]).T))


@dataclass
class Race:
    """`ours(mesh, **options)` gives a solution, and `theirs(mesh, order, steps)` a function.

    Each has its own meshes, from a size. `read` takes femflow's values at the `points`. Without an
    `exact` solution, the truth is NGSolve's at order 5, on the size and with the steps of `finest`.
    `steps` is a first guess of the rival's, 0 in a steady problem, or a function of the size.
    """

    error: float
    points: np.ndarray
    size: float
    our_mesh: Callable
    ours: Callable
    their_mesh: Callable
    theirs: Callable
    steps: int | Callable
    finest: tuple = ()
    exact: Callable | None = None
    read: Callable = lambda final, points: final.density_at(points)
    ways: tuple = ({"degree": 3}, {"degree": 2})

    def _their_values(self, size, order, steps):
        mesh = self.their_mesh(size, order)
        found, seconds = timed(lambda: self.theirs(mesh, order, steps))
        return ngsolve_tools.sampled(found, self.points), seconds

    @cached_property
    def truth(self):
        if self.exact:
            return self.exact(self.points)
        return self._their_values(self.finest[0], 5, self.finest[1])[0]

    def run(self, size, **options):
        """femflow's error and seconds."""
        mesh = self.our_mesh(size)
        solution, seconds = timed(lambda: self.ours(mesh, progress=False, **options))
        return distance(self.read(solution.final, self.points), self.truth), seconds

    def our_time(self):
        best = math.inf
        for options in self.ways:
            degree = options.get("degree", 1)
            size, budget = self.size * degree / 3, min(best, BUDGET)
            run = lambda size, options=options: self.run(size, **options)  # noqa: E731
            best = min(best, climb(run, size, self.error, degree + 1, budget))
        return best

    def _tuned_steps(self):
        """Those of second order whose own error is half of the race's."""
        if callable(self.steps) or not self.steps:
            return self.steps
        few, many = (self._their_values(self.size, 3, n * self.steps)[0] for n in (1, 2))
        return max(2, math.ceil(self.steps * (distance(few, many) * 8 / 3 / self.error) ** 0.5))

    def their_time(self):
        best, steps = math.inf, self._tuned_steps()
        for order in (3, 2, 1):

            def run(size, order=order):
                count = steps(size / order) if callable(steps) else steps
                values, seconds = self._their_values(size, order, count)
                return np.nan_to_num(distance(values, self.truth), nan=1), seconds

            best = min(best, climb(run, self.size, self.error, order + 1, min(best, 5 * BUDGET)))
        return best
