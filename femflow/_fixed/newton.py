"""Newton's method for one step on a fixed mesh: rate × weight × (ρ − anchor) = gain(ρ).

It is semismooth: a node that ``safeguard`` finds dry has what it withholds as its unknown. A
factor is kept for as long as it serves, from step to step. Anderson's mixing makes up for its age,
and for the dense part that an interaction adds.

The total rates of production and of inflow are evaluated at each iterate, and take the same linear
correction as the density. What an edge takes from one node it gives to another, in the residual
and in the matrix alike. So every corrected iterate balances its mass to rounding, however far it
is from convergence, and so does any mixture of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._stepping.linear import Solve, Unsymmetric
from .._stepping.stepper import StepFailed
from . import safeguard
from .mixture import Blend, Jacobian, Mixture

_ITERATIONS = 40
_MEMORY = 6  # iterates that are mixed
_STEP = 1e-6  # of a difference, over the densities round the node
_SLOW = 0.5  # the contraction beyond which a new factor is cheaper than more iterations
_LOCAL = 1e-3  # the largest last correction at any one node, however small, over the peak
_FLOOR = 1e-14  # a correction this small is round-off


@dataclass
class Factor:
    """A factored matrix. It is kept with its ``jacobian``, so that a stored run can rebuild it.

    ``solve`` takes a load for each species, and gives their moves and then the stiff fields'.
    """

    solve: Solve
    jacobian: Jacobian
    rate: float
    wasted: int = 0  # the iterations that a fresh one would have saved


class Solved(NamedTuple):
    """The densities at the end of a step, and the total rates of production and of inflow there."""

    rho: Array
    totals: Array


class Correction(NamedTuple):
    """A ``move`` of the unknowns, the ``unknown`` that it leads to, and what that stands for."""

    move: Array
    unknown: Array
    solved: Solved


class Newton:
    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self.network = mixture, mixture.network
        self.solvers: dict[tuple[int, int], Unsymmetric] = {}  # by their width and first species
        self.factor: Factor | None = None

    def _solver(self, width: int, first: int = 0) -> Unsymmetric:
        if (width, first) not in self.solvers:
            self.solvers[width, first] = Unsymmetric(self.network.grid, self.network.pattern, width)
        return self.solvers[width, first]

    def use(self, jacobian: Jacobian, rate: float, wasted: int = 0) -> Factor:
        """Factor a matrix. The fields' own equations have no residual."""
        self.factor, values = None, jacobian.values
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
            return solves[0](np.pad(load, ((0, len(values) - len(load)), (0, 0))))

        self.factor = Factor(solve, jacobian, rate, wasted)
        return self.factor

    def refactor(self, point: Blend, rate: float, anchor: Array) -> Factor:
        """An empty node has no slope, so its secant runs to its neighbours' level.

        It stops short of that at the rise that would make up the node's own residual.
        """
        self.factor, mixture = None, self.mixture
        highest = np.array([self.network.highest(own) for own in point.rho])
        # A smaller step would be lost in the rounding of what the other terms add.
        alone = len(highest) == 1 and mixture.system.keeps_mass and not mixture.fields
        step = _STEP * np.maximum(highest, (1e-100 if alone else 1e-5) * mixture.scales)
        rise = point.gain / (rate * self.network.weight) - (point.rho - anchor)
        rise = np.minimum(rise, highest - point.rho)
        steep = [[not flow.pressures.linear] for flow in mixture.flows]
        return self.use(mixture.jacobian(point, rate, np.maximum(step, rise * steep)), rate)

    def _usable(self, rate: float) -> Factor | None:
        factor, cheap = self.factor, self.network.grid.dim == 1
        if factor is None or cheap:
            return None
        if factor.jacobian.values.ndim == 2 and self._solver(1).iterative:
            return None
        return factor if factor.wasted < 12 and 0.6 < rate / factor.rate < 1.7 else None

    def _guarded(self, point: Blend, rate: float, anchor: Array) -> Blend:
        """With the rates that are left, once the nodes that would go negative have withheld."""
        if point.rho.min() > 0:
            return point
        stock = rate * self.network.weight * anchor
        return self.mixture.withheld(point, self.mixture.shortfall(point, stock))

    def _correction(self, factor: Factor, point: Blend, rate: float, anchor: Array) -> Correction:
        """An older factor stands for the matrix that is ``rate`` over its own times as large."""
        inertia, jacobian, scaling = rate * self.network.weight, factor.jacobian, factor.rate / rate
        rho = unknown = point.rho
        if any(own.withholding for own in point.points):
            debts = [
                own.withholding.debt if own.withholding else 0 * inertia for own in point.points
            ]
            diagonal = np.abs(jacobian.diagonal(self.network.pattern.diagonal))
            unknown = rho - point.shortfall * scaling / diagonal
            unknown.flat[self.mixture.pinned] = rho.flat[self.mixture.pinned]
            rho = rho - np.array(debts) / inertia
        residual, totals = point.gain - inertia * (rho - anchor), point.totals
        totals[1] -= residual.flat[self.mixture.pinned].sum()  # the boundary makes that up
        residual.flat[self.mixture.pinned] = 0
        moves = factor.solve(residual * scaling)
        move = moves[: len(rho)]
        move.flat[self.mixture.pinned] = 0
        if not self.mixture.system.keeps_mass:
            totals += np.einsum("ktn,kn->t", jacobian.totals, moves) / scaling
        return Correction(move, unknown + move, Solved(rho + move * ~jacobian.dry, totals))

    def linearised(self, point: Blend, rate: float, anchor: Array) -> Solved:
        """The result of one linear solve about ``point``."""
        point = self._guarded(point, rate, anchor)
        correction = self._correction(self.refactor(point, rate, anchor), point, rate, anchor)
        return self._emptied(point, correction.solved, correction.unknown, rate)

    def _emptied(self, point: Blend, solved: Solved, unknown: Array, rate: float) -> Solved:
        if not any(own.withholding for own in point.points):
            return solved
        parts = map(safeguard.emptied, self.mixture.flows, point.points, solved.rho, unknown <= 0)
        rho, masses = (np.array(part) for part in zip(*parts))
        return Solved(rho, solved.totals + rate * masses.sum(axis=0))

    def solve(
        self,
        evaluate: Callable[[Array], Blend],
        rate: float,
        anchor: Array,
        start: Array,
        guess: Array,
        goal: tuple[float, float],
        masses: Array,
    ) -> Solved:
        """Iterate until the error is under ``goal``: absolute, and relative to the step.

        Errors are shares of each species' entry in ``masses``. ``guess`` has the pinned values.
        """
        weight, flows = self.network.weight, self.mixture.flows
        share, least = weight / masses[:, None], masses / weight.sum()
        peaks, root = np.maximum(start.max(axis=1), least).tolist(), np.sqrt(share)
        exponents = [flow.pressures.exponent(peak) for flow, peak in zip(flows, peaks)]
        point = self._towards(evaluate, start, guess, exponents, least)
        factor = old = self._usable(rate)
        tried: list[Correction] = []
        previous, since, drift = np.inf, 0, np.inf if old else 0.0
        for _ in range(_ITERATIONS):
            rho, point = point.rho, self._guarded(point, rate, anchor)
            if factor is not None:
                latest = self._correction(factor, point, rate, anchor)
                size = float(np.vdot(share, np.abs(latest.move)))
                slow = size > _SLOW * previous and size > _FLOOR
                changed = slow and (factor.jacobian.dry != (point.shortfall > 0)).any()
            if factor is None or not np.isfinite(size) or (slow and (drift > 0.01 or changed)):
                factor = None  # its memory is wanted for the next
                factor = self.refactor(point, rate, anchor)
                latest, tried, since, drift = (
                    self._correction(factor, point, rate, anchor),
                    [],
                    0,
                    0.0,
                )
                size = float(np.vdot(share, np.abs(latest.move)))
            tried = [*tried[1 - _MEMORY :], latest]
            weights = _anderson_weights([(own.move * root).ravel() for own in tried])
            mixed = _mixed([own.unknown for own in tried], weights)
            change = float(np.vdot(share, np.abs(np.maximum(mixed, 0) - start)))
            contraction = min(size / previous, 0.9) if since else 0.5
            local = np.abs(latest.move).max(axis=1) / np.maximum(rho.max(axis=1), least)
            left = size * max(contraction / (1 - contraction), 0.1)
            small = left <= min(goal[0], goal[1] * change)
            # Noise in the forces can stop the iteration short of its goal, and harmlessly.
            stalled = since >= 3 and contraction > 0.8 and size <= goal[0] / 10
            if size < _FLOOR or (local.max() < _LOCAL and (small or stalled) and previous < np.inf):
                factor.wasted += max(0, since - 1) if factor is old else 0
                parts = zip(*(own.solved for own in tried))
                solved = Solved(*(_mixed(part, weights) for part in parts))
                return self._emptied(point, solved, mixed, rate)
            point = self._towards(evaluate, rho, mixed, exponents, least)
            previous, since, drift = size, since + 1, drift + max(exponents) * float(local.max())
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


def _anderson_weights(moves: list[Array]) -> Array:
    """Of the iterates before the last, in the mixture of all that has the least correction."""
    if len(moves) == 1:
        return np.empty(0)
    changes = np.array([moves[-1] - other for other in moves[:-1]])
    gram = changes @ changes.T
    if not np.isfinite(gram).all():
        raise StepFailed("Newton's method diverged")
    size = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    gram = gram / size / size[:, None] + 1e-8 * np.eye(len(size))
    return np.linalg.solve(gram, changes @ moves[-1] / size) / size


def _mixed(iterates: Sequence[Array], weights: Array) -> Array:
    latest = mixed = iterates[-1]
    for weight, other in zip(weights, iterates):
        mixed = mixed + weight * (other - latest)
    return mixed
