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
from .mixture import Blend, Mixture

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
    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self.network = mixture, mixture.network
        self.solvers: dict[tuple[int, int], Unsymmetric] = {}  # by their width and first species
        self.factor: Factor | None = None

    def _solver(self, width: int, first: int = 0) -> Unsymmetric:
        if (width, first) not in self.solvers:
            self.solvers[width, first] = Unsymmetric(self.network.grid, self.network.pattern, width)
        return self.solvers[width, first]

    def use(self, values: Array, rate: float, wasted: int = 0) -> Factor:
        """Factor a matrix from ``Mixture.matrix``. The fields' own equations have no residual."""
        self.factor, count = None, len(self.mixture.flows)
        if values.ndim == 2:
            parts = [self._solver(1, k).factor(own) for k, own in enumerate(values)]
        else:
            parts = [self._solver(len(values)).factor(values)]
        solves = [part for part in parts if part is not None]
        if len(solves) < len(parts):
            raise StepFailed("the step's matrix was singular")

        def solve(load: Array) -> Array:
            if values.ndim == 2:
                return np.array([own(row) for own, row in zip(solves, load)])
            return solves[0](np.pad(load, ((0, len(values) - count), (0, 0))))[:count]

        self.factor = Factor(solve, values, rate, wasted)
        return self.factor

    def refactor(self, point: Blend, rate: float, residual: Array) -> Factor:
        """A dry node has no slope, so its secant runs to its neighbours' level.

        It stops short of that at the rise that would make up the node's own residual.
        """
        self.factor, mixture = None, self.mixture
        highest = np.array([self.network.highest(own) for own in point.rho])
        # A smaller step would be lost in the rounding of what the other terms add.
        alone = len(highest) == 1 and mixture.system.keeps_mass and not mixture.fields
        step = _STEP * np.maximum(highest, (1e-100 if alone else 1e-5) * mixture.scales)
        rise = np.minimum(residual / (rate * self.network.weight), highest - point.rho)
        steep = [[not flow.pressures.linear] for flow in mixture.flows]
        return self.use(mixture.matrix(point, rate, np.maximum(step, rise * steep)), rate)

    def _usable(self, rate: float) -> Factor | None:
        factor, cheap = self.factor, self.network.grid.dim == 1
        if factor is None or cheap or (factor.values.ndim == 2 and self._solver(1).iterative):
            return None
        return factor if factor.wasted < 12 and 0.6 < rate / factor.rate < 1.7 else None

    def _residual(self, point: Blend, rate: float, anchor: Array) -> Array:
        inertia, pinned = rate * self.network.weight, self.mixture.pinned
        residual = point.gain - inertia * (point.rho - anchor)
        if len(pinned):
            missing = self.mixture.pins(point.frozen) - point.rho.flat[pinned]
            residual.flat[pinned] = inertia[pinned % len(inertia)] * missing
        return residual

    def linearised(self, point: Blend, rate: float, anchor: Array) -> Array:
        """The result of one linear solve about ``point``."""
        residual = self._residual(point, rate, anchor)
        return point.rho + self.refactor(point, rate, residual).solve(residual)

    def solve(
        self,
        evaluate: Callable[[Array], Blend],
        rate: float,
        anchor: Array,
        start: Array,
        guess: Array,
        goal: tuple[float, float],
        masses: Array,
    ) -> Array:
        """Iterate until the error is under ``goal``: absolute, and relative to the step.

        Errors are shares of each species' entry in ``masses``.
        """
        weight, flows = self.network.weight, self.mixture.flows
        share, least = weight / masses[:, None], masses / weight.sum()
        peaks, root = np.maximum(start.max(axis=1), least).tolist(), np.sqrt(share)
        exponents = [flow.pressures.exponent(peak) for flow, peak in zip(flows, peaks)]
        point = self._towards(evaluate, start, guess, exponents, least)
        factor = old = self._usable(rate)
        tried: list[tuple[Array, Array]] = []
        previous, since, drift = np.inf, 0, np.inf if old else 0.0
        for _ in range(_ITERATIONS):
            rho = point.rho
            residual = self._residual(point, rate, anchor)
            if factor is not None:
                move = factor.solve(residual * (factor.rate / rate))
                size = float(np.vdot(share, np.abs(move)))
                slow = size > _SLOW * previous and size > _FLOOR
            if factor is None or not np.isfinite(size) or (slow and drift > 0.01):
                factor = None  # its memory is wanted for the next
                factor = self.refactor(point, rate, residual)
                move, tried, since, drift = factor.solve(residual), [], 0, 0.0
                size = float(np.vdot(share, np.abs(move)))
            tried = [*tried[1 - _MEMORY :], ((rho + move).ravel(), (move * root).ravel())]
            mixed = _mixed(tried).reshape(rho.shape)
            allowed = min(goal[0], goal[1] * float(np.vdot(share, np.abs(mixed - start))))
            contraction = min(size / previous, 0.9) if since else 0.5
            local = float((np.abs(move).max(axis=1) / np.maximum(rho.max(axis=1), least)).max())
            small = size * max(contraction / (1 - contraction), 0.1) <= allowed
            # Noise in the forces can stop the iteration short of its goal, and harmlessly.
            stalled = since >= 3 and contraction > 0.8 and size <= goal[0] / 10
            if size < _FLOOR or (local < _LOCAL and (small or stalled) and previous < np.inf):
                factor.wasted += max(0, since - 1) if factor is old else 0
                return mixed
            point = self._towards(evaluate, rho, mixed, exponents, least)
            previous, since, drift = size, since + 1, drift + max(exponents) * local
        raise StepFailed("Newton's method did not converge")

    def _towards(
        self,
        evaluate: Callable[[Array], Blend],
        rho: Array,
        wanted: Array,
        exponents: list[float],
        least: Array,
    ) -> Blend:
        """As much of the way to what is ``wanted`` as a stiff pressure or a barrier allows."""
        target = np.maximum(wanted, 0)
        for flow, own, aim, exponent, low in zip(self.mixture.flows, rho, target, exponents, least):
            pressures, peak, pins = flow.pressures, max(own.max(), low), aim[flow.pinned]
            anywhere = pressures.spreads or not pressures.exist or flow.equation.sources
            reach = peak if anywhere else self.network.highest(own) + 1e-2 * peak
            np.minimum(aim, reach * (1 + 2 / exponent), out=aim)
            aim[flow.pinned] = pins
        for _ in range(12):
            point = evaluate(target)
            if np.isfinite(point.gain.sum()):
                return point
            good = [np.isfinite(own.nodes).all(axis=1) for own in point.points]
            target = np.where(good, target, (rho + target) / 2)
        raise StepFailed("the energy or its gradient was not finite")


def _mixed(tried: list[tuple[Array, Array]]) -> Array:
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
