"""Newton's method for one step on the fixed mesh: σ w (ρ − a) = g(ρ).

It is semismooth: a node that ``safeguard`` finds dry has what it withholds as its unknown. A
factor is kept for as long as it serves, from step to step. Anderson's mixing (J. ACM 12, 1965)
makes up for its age, and for the dense part that an interaction adds.

The total rates of production and of inflow are evaluated at each iterate, and take the same linear
correction as the density. What an edge takes from one node it gives to another, in the residual
and in the matrix alike. So every corrected iterate balances its mass to rounding, however far it
is from convergence, and so does any mixture of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._stepping.discretisation import SolveTolerance, StepFailed
from .._stepping.factors import Factor, FactorCache
from .._stepping.linear import Solve, Unsymmetric, factorization_cost
from .._stepping.work import Work
from . import safeguard
from .jacobian import Jacobian, jacobian
from .system import SystemOperator, SystemRates

_STEP = 1e-6  # of a difference, over the densities round the node
_ROUNDING = 1e-14  # a relative correction this small is round-off


class StepEquation(NamedTuple):
    """σ w (ρ − a) = g(ρ), from the densities ``start``. Errors are shares of the ``masses``."""

    evaluate: Callable[[Array], SystemRates]
    shift: float
    anchor: Array
    start: Array
    masses: Array


class Solved(NamedTuple):
    """The densities at the end of a step, and the total rates of production and of inflow there."""

    rho: Array
    totals: Array


class Correction(NamedTuple):
    """A ``move`` of the unknowns, its ``size``, and the ``unknown`` that it leads to.

    ``solved`` is what that stands for, with no density at the dry nodes.
    """

    move: Array
    size: float
    unknown: Array
    solved: Solved
    in_fields: float  # the largest relative change of a stiff field, which magnifies the densities'


@dataclass
class _Iteration:
    """The iterations with one ``factor``: their ``count``, and the last few ``corrections``.

    ``distance`` is how far the pressure has changed, relatively, since the matrix was made.
    """

    factor: Factor
    distance: float = 0.0
    count: int = 0
    corrections: list[Correction] = field(default_factory=list)


@dataclass
class Newton:
    """The iteration's settings, and the ``factors`` that it keeps."""

    operator: SystemOperator
    work: Work
    most_iterations: int = 40  # after which a shorter step is the cheaper way on
    memory: int = 6  # the iterates that are mixed; more make the least squares ill-conditioned
    slow: float = 0.5  # the contraction beyond which a new factor is cheaper than more iterations
    outdated: float = 0.01  # the distance under which a new factor would be much the same
    local: float = 1e-3  # the largest last correction at any one node, however small, over the peak

    def __post_init__(self) -> None:
        self.space, self.factors = self.operator.space, FactorCache(self._factorize)
        self._solvers: dict[tuple[int, int], Unsymmetric] = {}  # by their width and first species

    def _factor_block(self, values: Array, width: int, first: int) -> Solve | None:
        if (width, first) not in self._solvers:
            self._solvers[width, first] = Unsymmetric(self.space, width)
        self.work.factorized(factorization_cost(self.space, width))
        return self._solvers[width, first].factor(values)

    def _factorize(self, matrix: dict[str, Array]) -> Solve | None:
        """A solve from each species' load to their moves, and then the stiff fields'."""
        values = matrix["values"]
        if values.ndim == 2:
            parts = [self._factor_block(own, 1, k) for k, own in enumerate(values)]
            if len(solves := [part for part in parts if part is not None]) < len(parts):
                return None
            return lambda load: np.array([solve(row) for solve, row in zip(solves, load)])
        if (coupled := self._factor_block(values, len(values), 0)) is None:
            return None
        return lambda load: coupled(np.pad(load, ((0, len(values) - len(load)), (0, 0))))

    def _refactor(self, equation: StepEquation, rates: SystemRates) -> Factor:
        """Under degenerate diffusion p′(0) = 0, so an empty node's secant runs to its neighbours'.

        It stops short of that at the rise that would make up the node's own residual.
        """
        self.factors.current, operator, shift = None, self.operator, equation.shift
        highest = np.array([operator.network.highest(own) for own in rates.rho])
        # A smaller step would be lost in the rounding of what the other terms add.
        alone = len(highest) == 1 and operator.system.keeps_mass and not operator.fields
        step = _STEP * np.maximum(highest, (1e-100 if alone else 1e-5) * operator.scales)
        rise = rates.rhs / (shift * self.space.weights) - (rates.rho - equation.anchor)
        rise = np.minimum(rise, highest - rates.rho)
        degenerate = [[not own.pressures.linear] for own in operator.species]
        matrix = jacobian(operator, rates, shift, np.maximum(step, rise * degenerate))
        if (factor := self.factors.renew(matrix._asdict(), shift)) is None:
            raise StepFailed("the step's matrix was singular")
        return factor

    def _inherited(self, shift: float) -> Factor | None:
        """The last step's factor, unless a new one costs next to nothing."""
        factor = self.factors.reusable(shift)
        if factor is None or self.space.cell_dim == 1:
            return None
        iterative = factor.matrix["values"].ndim == 2 and self._solvers[1, 0].iterative
        return None if iterative else factor

    def _guarded(self, equation: StepEquation, rates: SystemRates) -> SystemRates:
        """The rates that are left, once the nodes that would go negative have withheld."""
        if rates.rho.min() > 0:
            return rates
        return self.operator.guarded(rates, equation.shift * self.space.weights * equation.anchor)

    def _correction(self, equation: StepEquation, rates: SystemRates, factor: Factor) -> Correction:
        """A factor of another shift stands for its matrix, scaled by the ratio of the shifts."""
        inertia, scaling = equation.shift * self.space.weights, factor.shift / equation.shift
        matrix, dirichlet = Jacobian(**factor.matrix), self.operator.dirichlet
        rho = unknown = rates.rho
        if rates.is_guarded:
            debts = [
                own.withholding.debt if own.withholding else 0 * inertia for own in rates.species
            ]
            diagonal = np.abs(matrix.diagonal(self.space.pattern.diagonal))
            unknown = rho - rates.shortfall * scaling / diagonal
            unknown.flat[dirichlet] = rho.flat[dirichlet]
            rho = rho - np.array(debts) / inertia
        residual, totals = rates.rhs - inertia * (rho - equation.anchor), rates.totals
        totals[1] -= residual.flat[dirichlet].sum()  # the boundary makes that up
        residual.flat[dirichlet] = 0
        moves = factor.solve(residual * scaling)
        move = moves[: len(rho)]
        move.flat[dirichlet] = 0
        if not self.operator.system.keeps_mass:
            totals += np.einsum("ktn,kn->t", matrix.totals, moves) / scaling
        size = self._size(equation, move)
        in_fields = (np.abs(moves[len(rho) :]).max(axis=1) / matrix.field_sizes).max(initial=0)
        solved = Solved(rho + move * ~matrix.dry, totals)
        return Correction(move, size, unknown + move, solved, float(in_fields))

    def _size(self, equation: StepEquation, change: Array) -> float:
        """Σ ‖change‖₁ / mass, over the species."""
        return float((np.abs(change) @ self.space.weights / equation.masses).sum())

    def linearised(self, equation: StepEquation, about: Array) -> Solved:
        """The result of one linear solve, about these densities."""
        rates = self._guarded(equation, equation.evaluate(about))
        correction = self._correction(equation, rates, self._refactor(equation, rates))
        return self._emptied(equation, rates, correction.solved, correction.unknown)

    def _emptied(
        self, equation: StepEquation, rates: SystemRates, solved: Solved, unknown: Array
    ) -> Solved:
        """With exactly zero at the dry nodes, whose ``unknown`` is negative."""
        if not rates.is_guarded:
            return solved
        parts = map(
            safeguard.emptied, self.operator.species, rates.species, solved.rho, unknown <= 0
        )
        rho, masses = (np.array(part) for part in zip(*parts))
        return Solved(rho, solved.totals + equation.shift * masses.sum(axis=0))

    def solve(self, equation: StepEquation, guess: Array, tolerance: SolveTolerance) -> Solved:
        """Iterate from ``guess``, which has the Dirichlet values."""
        weights = self.space.weights
        means, root = equation.masses / weights.sum(), np.sqrt(weights / equation.masses[:, None])
        peaks = np.maximum(equation.start.max(axis=1), means).tolist()
        exponents = [own.pressures.exponent(p) for own, p in zip(self.operator.species, peaks)]
        rates = self._damped_move(equation, equation.start, guess, exponents)
        inherited = self._inherited(equation.shift)
        iteration, previous = inherited and _Iteration(inherited, np.inf), np.inf
        for _ in range(self.most_iterations):
            rates = self._guarded(equation, rates)
            latest = iteration and self._correction(equation, rates, iteration.factor)
            if not (
                iteration and latest and self._still_serves(iteration, latest, rates, previous)
            ):
                iteration = None  # its memory is wanted for the next
                iteration = _Iteration(self._refactor(equation, rates))
                latest = self._correction(equation, rates, iteration.factor)
            corrections = iteration.corrections = [
                *iteration.corrections[1 - self.memory :],
                latest,
            ]
            shares = _anderson_shares([(own.move * root).ravel() for own in corrections])
            mixed = _mixed([own.unknown for own in corrections], shares)
            local = (
                np.abs(latest.move).max(axis=1) / np.maximum(rates.rho.max(axis=1), means)
            ).max()
            change = self._size(equation, np.maximum(mixed, 0) - equation.start)
            goal = min(tolerance.absolute, tolerance.relative * change)
            if self._has_converged(iteration, previous, local, goal, tolerance.absolute):
                if iteration.factor is inherited:
                    iteration.factor.wasted += max(0, iteration.count - 1)
                parts = zip(*(own.solved for own in corrections))
                solved = Solved(*(_mixed(part, shares) for part in parts))
                return self._emptied(equation, rates, solved, mixed)
            rates, previous = self._damped_move(equation, rates.rho, mixed, exponents), latest.size
            iteration.count += 1
            iteration.distance += max(exponents) * float(local)
        raise StepFailed("Newton's method did not converge")

    def _still_serves(
        self, iteration: _Iteration, latest: Correction, rates: SystemRates, previous: float
    ) -> bool:
        """A factor does, unless the iteration is slow and a new matrix would be different.

        Where noise or an interaction's dense part slows it, a new one would only reset the mixing.
        """
        if not np.isfinite(latest.size):
            return False
        if latest.size <= max(self.slow * previous, _ROUNDING):
            return True
        same_nodes_dry = (iteration.factor.matrix["dry"] == (rates.shortfall > 0)).all()
        return bool(iteration.distance <= self.outdated and same_nodes_dry)

    def _has_converged(
        self, iteration: _Iteration, previous: float, local: float, goal: float, absolute: float
    ) -> bool:
        """With the contraction θ, the error that is left is about θ / (1 − θ) of the correction.

        Noise in g can stop the iteration short of a relative goal, and harmlessly.
        """
        size, in_fields = iteration.corrections[-1].size, iteration.corrections[-1].in_fields
        if size < _ROUNDING:
            return True
        if max(local, in_fields) >= self.local or previous == np.inf:
            return False
        contraction = min(size / previous, 0.9) if iteration.count else 0.5
        stalled = iteration.count >= 3 and contraction > 0.8 and size <= absolute / 10
        return stalled or size * max(contraction / (1 - contraction), 0.1) <= goal

    def _damped_move(
        self, equation: StepEquation, rho: Array, wanted: Array, exponents: list[float]
    ) -> SystemRates:
        """The rates at as much of the way to what is ``wanted`` as the pressure allows.

        Under p ~ ρ^m a density may rise by the factor 1 + 2/m above those that could feed it,
        which raises the pressure by under e². Nodes past a barrier in U go half the way back.
        """
        target, means = np.maximum(wanted, 0), equation.masses / self.space.weights.sum()
        for species, own, aim, m, mean in zip(self.operator.species, rho, target, exponents, means):
            pressures, peak, given = species.pressures, max(own.max(), mean), aim[species.dirichlet]
            anywhere = pressures.spreads or not pressures.exist or species.equation.sources
            reach = peak if anywhere else self.operator.network.highest(own) + 1e-2 * peak
            np.minimum(aim, reach * (1 + 2 / m), out=aim)
            aim[species.dirichlet] = given
        for _ in range(12):
            rates = equation.evaluate(target)
            if np.isfinite(rates.rhs.sum()):
                return rates
            good = [np.isfinite(own.nodes).all(axis=1) for own in rates.species]
            target = np.where(good, target, (rho + target) / 2)
        raise StepFailed("the energy or its gradient was not finite")


def _anderson_shares(moves: list[Array]) -> Array:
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


def _mixed(iterates: Sequence[Array], shares: Array) -> Array:
    """The last of the ``iterates``, moved by these shares towards each of the others."""
    latest = mixed = iterates[-1]
    for share, other in zip(shares, iterates):
        mixed = mixed + share * (other - latest)
    return mixed
