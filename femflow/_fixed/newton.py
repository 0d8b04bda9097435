"""Newton's method for one step on a fixed mesh: rate × weight × (ρ − anchor) = gain(ρ).

A factor is kept for as long as it serves, from step to step. Anderson's mixing makes up for its
age, and for the dense part that an interaction adds. In a closed flow every corrected iterate has
the anchor's mass, and so has any mixture of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._compiled import Array
from .._stepping.linear import Solve, Unsymmetric
from .._stepping.stepper import StepFailed
from .flow import Flow, Point

_ITERATIONS = 40
_MEMORY = 6  # iterates that are mixed
_STEP = 1e-6  # of a difference, over the densities round the node
_SLOW = 0.5  # the contraction beyond which a new factor is cheaper than more iterations
_LOCAL = 1e-3  # the largest last correction at any one node, however small, over the peak
_FLOOR = 1e-14  # a correction this small is round-off


@dataclass
class Factor:
    """A factored matrix. It is kept with its ``values``, so that a stored run can rebuild it."""

    solve: Solve
    values: Array
    rate: float
    wasted: int = 0  # the iterations that a fresh one would have saved


class Newton:
    def __init__(self, flow: Flow) -> None:
        self.flow, self.network = flow, flow.network
        self.solver = Unsymmetric(flow.network.grid, flow.network.pattern)
        self.factor: Factor | None = None

    def refactor(self, point: Point, rate: float, wanted: Array) -> Factor:
        """``wanted`` is the rise that each node would take if it alone made up its residual.

        A dry node has no slope, so its secant runs to that rise, or to its neighbours' level.
        """
        self.factor = None
        rho, highest = point.rho, self.network.highest(point.rho)
        step = _STEP * np.maximum(highest, 1e-100 * self.flow.scale)
        if not self.flow.pressures.linear:
            step = np.maximum(step, np.minimum(wanted, highest - rho))
        values = self.flow.matrix(point, rate, step)
        if (solve := self.solver.factor(values)) is None:
            raise StepFailed("the step's matrix was singular")
        self.factor = Factor(solve, values, rate)
        return self.factor

    def _usable(self, rate: float) -> Factor | None:
        factor = self.factor
        if factor is None or self.solver.iterative or self.network.grid.dim == 1:
            return None
        return factor if factor.wasted < 12 and 0.6 < rate / factor.rate < 1.7 else None

    def _residual(self, point: Point, rate: float, anchor: Array) -> Array:
        inertia, pinned = rate * self.network.weight, self.flow.pinned
        residual = point.gain - inertia * (point.rho - anchor)
        residual[pinned] = inertia[pinned] * (point.frozen.pins - point.rho[pinned])
        return residual

    def linearised(self, point: Point, rate: float, anchor: Array) -> Array:
        """The result of one linear solve about ``point``."""
        residual = self._residual(point, rate, anchor)
        factor = self.refactor(point, rate, residual / (rate * self.network.weight))
        return point.rho + factor.solve(residual)

    def solve(
        self,
        evaluate: Callable[[Array], Point],
        rate: float,
        anchor: Array,
        start: Array,
        guess: Array,
        goal: tuple[float, float],
        mass: float,
    ) -> Array:
        """Iterate until the error is under ``goal``: absolute, and relative to the step.

        Errors are shares of ``mass``.
        """
        weight = self.network.weight
        share, least = weight / mass, mass / weight.sum()
        exponent = self.flow.pressures.exponent(max(float(start.max()), least))
        point = self._towards(evaluate, start, guess, exponent, least)
        factor = old = self._usable(rate)
        tried: list[tuple[Array, Array]] = []
        previous, since, drift = np.inf, 0, np.inf if old else 0.0
        for _ in range(_ITERATIONS):
            rho = point.rho
            residual = self._residual(point, rate, anchor)
            if factor is not None:
                move = factor.solve(residual * (factor.rate / rate))
                size = float(share @ np.abs(move))
                slow = size > _SLOW * previous and size > _FLOOR
            if factor is None or not np.isfinite(size) or (slow and drift > 0.01):
                factor = self.refactor(point, rate, residual / (rate * weight))
                move, tried, since, drift = factor.solve(residual), [], 0, 0.0
                size = float(share @ np.abs(move))
            tried = [*tried[1 - _MEMORY :], (rho + move, move * np.sqrt(share))]
            mixed = _mixture(tried)
            allowed = min(goal[0], goal[1] * float(share @ np.abs(mixed - start)))
            contraction = min(size / previous, 0.9) if since else 0.5
            local = float(np.abs(move).max() / max(rho.max(), least))
            small = size * max(contraction / (1 - contraction), 0.1) <= allowed
            # Noise in the forces can stop the iteration short of its goal, and harmlessly.
            stalled = since >= 3 and contraction > 0.8 and size <= goal[0] / 10
            if size < _FLOOR or (local < _LOCAL and (small or stalled) and previous < np.inf):
                factor.wasted += max(0, since - 1) if factor is old else 0
                return mixed
            point = self._towards(evaluate, rho, mixed, exponent, least)
            previous, since, drift = size, since + 1, drift + exponent * local
        raise StepFailed("Newton's method did not converge")

    def _towards(
        self,
        evaluate: Callable[[Array], Point],
        rho: Array,
        target: Array,
        exponent: float,
        least: float,
    ) -> Point:
        """``target``, or as much of the way there as a stiff pressure or a barrier allows."""
        pressures, peak, pinned = self.flow.pressures, max(rho.max(), least), self.flow.pinned
        anywhere = pressures.spreads or not pressures.exist or self.flow.equation.sources
        reach = peak if anywhere else self.network.highest(rho) + 1e-2 * peak
        target, pins = np.clip(target, 0, reach * (1 + 2 / exponent)), target[pinned]
        target[pinned] = np.maximum(pins, 0)
        for _ in range(12):
            point = evaluate(target)
            if np.isfinite(point.gain.sum()):
                return point
            target = np.where(np.isfinite(point.nodes).all(axis=1), target, (rho + target) / 2)
        raise StepFailed("the energy or its gradient was not finite")


def _mixture(tried: list[tuple[Array, Array]]) -> Array:
    """Of pairs (iterate, correction), the mixture of iterates that has the least correction."""
    latest, move = tried[-1]
    if len(tried) == 1:
        return latest
    changes = np.array([move - other for _, other in tried[:-1]])
    gram = changes @ changes.T
    if not np.isfinite(gram).all():
        raise StepFailed("Newton's method diverged")
    size = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    gram = gram / size / size[:, None] + 1e-8 * np.eye(len(size))
    shares = np.linalg.solve(gram, changes @ move / size) / size
    return latest - shares @ np.array([latest - other for other, _ in tried[:-1]])
