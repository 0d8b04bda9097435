"""Newton's method for one step on the fixed mesh: σ w (ρ − a) = g(ρ).

The first iterate is the past's extrapolation. So one solve is exact for a linear problem, and for a
mild reaction or field it is the semi-implicit step with that term extrapolated. Its residual tells
whether that is enough, and the rates there serve the next step.

Otherwise it iterates. It is semismooth: a node that ``safeguard`` finds dry has what it withholds
as its unknown. A stiff field is an unknown too, as solving for it anew would magnify each damping
of the densities. A factor is kept for as long as it serves, from step to step. Anderson's mixing
(J. ACM 12, 1965) makes up for its age, and for the dense part that an interaction adds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._compiled import Array
from .._stepping.discretisation import SolveTolerance, StepFailed
from .._stepping.factors import Factor
from .._stepping.iterative import ROUGH
from . import safeguard
from .correction import Correction, Corrector, Fields, Solved, StepEquation, is_exact
from .system import SystemRates

_ROUNDING = 1e-14  # a relative correction this small is round-off


@dataclass
class _Iteration:
    """The iterations with one ``factor``: their ``count``, and the last few ``corrections``.

    ``distance`` is how far the pressure has changed, relatively, since the matrix was made. It is
    infinite if the factor is from an earlier solve.
    """

    factor: Factor
    distance: float = 0.0
    count: int = 0
    corrections: list[Correction] = field(default_factory=list)


class Newton:
    """The iteration within one step. ``at_once`` says that the last solve took one correction."""

    most_iterations = 40  # after this many, a shorter step is the cheaper way on
    memory = 6  # the iterates that are mixed; more make the least squares ill-conditioned
    slow = 0.5  # the contraction beyond which a new factor is cheaper than more iterations
    outdated = 0.01  # the distance under which a new factor would be much the same
    local = 1e-3  # the largest last correction at any one node, however small, over the peak
    near = 0.1  # the largest correction over the peak for which the linearisation is trusted
    diverged = 1e3  # a correction over the first, from which there is no way back

    def __init__(self, corrector: Corrector, at_once: bool) -> None:
        self.corrector = corrector
        self.at_once = at_once
        self.operator, self.space = corrector.operator, corrector.space
        self._has_sinks = any(species.may_sink for species in self.operator.species)
        # With a mobility of the gradient, the least change of a flat density alters the matrix.
        self._is_touchy = any(species.mobility.gradient for species in self.operator.species)

    def _guarded(self, equation: StepEquation, rates: SystemRates) -> SystemRates:
        """Give the rates that are left, once the nodes that would go negative have withheld."""
        if rates.rho.min() > 0:
            return rates
        return self.operator.guarded(rates, equation.shift * self.space.weights * equation.anchor)

    def _emptied(
        self, equation: StepEquation, rates: SystemRates, solved: Solved, unknown: Array
    ) -> Solved:
        """Give ``solved`` with exactly zero at the dry nodes, whose ``unknown`` is not positive."""
        if not rates.is_guarded:
            return solved
        parts = map(
            safeguard.emptied, self.operator.species, rates.species, solved.rho, unknown <= 0
        )
        rho, masses = (np.array(part) for part in zip(*parts))
        return solved._replace(rho=rho, totals=solved.totals + equation.shift * masses.sum(axis=0))

    def linearised(self, equation: StepEquation, about: Array) -> Solved:
        """Give the result of one linear solve, with g linearised ``about`` these densities."""
        rates = self._guarded(equation, equation.evaluate(about, {}))
        latest = self.corrector.correction(
            equation, rates, self.corrector.refactor(equation, rates)
        )
        return self._emptied(equation, rates, latest.solved, latest.unknown)

    def solve(
        self, equation: StepEquation, guess: Array, fields: Fields, tolerance: SolveTolerance
    ) -> Solved:
        """Solve the ``equation`` to within the ``tolerance``, or raise ``StepFailed``.

        The iteration starts from the densities ``guess``, which have the Dirichlet values.
        ``fields`` has a first guess of some fields, and the others are solved for.
        """
        iteration = self._inherited(equation.shift)
        exponents = self._exponents(equation)
        stays_wet = iteration and not (self._has_sinks or iteration.factor.matrix["dry"].any())
        if self.at_once and stays_wet:
            # Galerkin's own step. What its edges overdraw is filled, if that is within tolerance.
            rates = equation.evaluate(guess, fields)
            guard = False
        else:
            rates = self._moved(equation, equation.start, guess, fields, exponents)
            guard = True
        if guard:
            rates = self._guarded(equation, rates)
        iteration, first = self._corrected(equation, rates, iteration, np.inf)
        goal = self._goal(equation, first.unknown, tolerance)
        self.at_once = False
        settled = None
        if first.size.local < self.near:
            settled = equation.settle(self._emptied(equation, rates, first.solved, first.unknown))
        if settled is None:
            rates = self._moved(equation, rates.rho, first.unknown, first.fields, exponents)
        else:
            rates = equation.evaluate(settled.rho, {})
            checked = self._guarded(equation, rates) if guard else rates
            if self._is_solved(equation, checked, iteration.factor, goal):
                self.at_once = True
                return settled._replace(rates=rates)
            if not np.isfinite(rates.rhs.sum()):
                rates = self._moved(equation, guess, settled.rho, {}, exponents)
        iteration.corrections = [first] if guard else []
        return self._iterate(equation, rates, iteration, first, tolerance, exponents)

    def _inherited(self, shift: float) -> _Iteration | None:
        """Start an iteration with the last step's factor, or give None if that will not serve."""
        factor = self.corrector.inherited(shift)
        return None if factor is None else _Iteration(factor, np.inf)

    def _exponents(self, equation: StepEquation) -> list[float]:
        """Give each species' exponent m, for which its pressure goes as ρ^m near its peak.

        A species with a surface tension has m = 1, as its pressure may pass through 0.
        """
        peaks = np.maximum(equation.start.max(axis=1), equation.masses / self.corrector.volume)
        pairs = zip(self.operator.species, peaks.tolist())
        return [
            1.0 if species.equation.gamma else species.pressures.exponent(peak)
            for species, peak in pairs
        ]

    def _goal(self, equation: StepEquation, unknown: Array, tolerance: SolveTolerance) -> float:
        """Give the error that may be left, if the step ends near this ``unknown``."""
        change = self.corrector.size(equation, np.maximum(unknown, 0) - equation.start, unknown)
        return min(tolerance.absolute, tolerance.relative * change.total)

    def _is_solved(
        self, equation: StepEquation, rates: SystemRates, factor: Factor, goal: float
    ) -> bool:
        """Say whether the residual at these ``rates`` is within the ``goal``.

        The residual over σ w bounds the next correction, as the rest of the matrix only damps it.
        An iterative solve leaves a rough residual, for which that bound is far too high. One more
        cycle of its ``factor`` then tells.
        """
        residual = rates.rhs / (equation.shift * self.space.weights) - (rates.rho - equation.anchor)
        residual.flat[self.operator.dirichlet] = 0
        size = self.corrector.size(equation, residual, rates.rho)
        if goal < size.total < np.inf and self.corrector.is_iterative(factor):
            size = self.corrector.correction(equation._replace(accuracy=ROUGH), rates, factor).size
        return size.total <= max(goal, _ROUNDING) and size.local < self.local

    def _corrected(
        self, equation: StepEquation, rates: SystemRates, iteration: _Iteration | None, last: float
    ) -> tuple[_Iteration, Correction]:
        """Give the next correction, and the iteration that made it, which may have a new factor.

        ``last`` is the size of the correction before. The old factor serves unless the iteration is
        slow and a new matrix would be different. Where noise or an interaction's dense part slows
        the iteration, a new factor would only reset the mixing.
        """
        corrector = self.corrector
        if iteration is not None and not corrector.is_too_slow(iteration.factor):
            latest = corrector.correction(equation, rates, iteration.factor)
            fast = latest.size.total <= max(self.slow * last, _ROUNDING)
            alike = iteration.distance <= self.outdated
            alike &= not self._is_touchy or latest.size.total < last
            if np.isfinite(latest.size.total) and (
                fast or (alike and corrector.fits_dry_nodes(iteration.factor, rates))
            ):
                return iteration, latest
            del latest, iteration.factor  # its memory is wanted for the next
        iteration = _Iteration(corrector.refactor(equation, rates))
        return iteration, corrector.correction(equation, rates, iteration.factor)

    def _iterate(
        self,
        equation: StepEquation,
        rates: SystemRates,
        iteration: _Iteration,
        first: Correction,
        tolerance: SolveTolerance,
        exponents: list[float],
    ) -> Solved:
        """Iterate to convergence, from the ``rates`` that the ``first`` correction has led to."""
        norm_weights = np.sqrt(self.space.weights / equation.masses[:, None])
        latest = first
        for _ in range(self.most_iterations):
            iteration.count += 1
            iteration.distance += max(exponents) * latest.size.local
            rates = self._guarded(equation, rates)
            previous = latest.size.total
            iteration, latest = self._corrected(equation, rates, iteration, previous)
            if latest.size.total > self.diverged * max(first.size.total, 1.0):
                break
            kept = iteration.corrections = [*iteration.corrections[1 - self.memory :], latest]
            shares = _anderson_shares([(past.move * norm_weights).ravel() for past in kept])
            mixed = _mixed([past.unknown for past in kept], shares)
            goal = self._goal(equation, mixed, tolerance)
            if self._has_converged(iteration, previous, goal, tolerance.absolute):
                self._count_waste(iteration, equation.shift)
                rho = _mixed([past.solved.rho for past in kept], shares)
                totals = _mixed([past.solved.totals for past in kept], shares)
                productions = [
                    past.solved.produced for past in kept if past.solved.produced is not None
                ]
                solved = Solved(
                    rho, totals, produced=_mixed(productions, shares) if productions else None
                )
                return self._emptied(equation, rates, solved, mixed)
            fields = {k: _mixed([past.fields[k] for past in kept], shares) for k in latest.fields}
            rates = self._moved(equation, rates.rho, mixed, fields, exponents)
        raise StepFailed("Newton's method did not converge")

    def _has_converged(
        self, iteration: _Iteration, previous: float, goal: float, absolute: float
    ) -> bool:
        """Say whether the error that is left after the latest correction is within the ``goal``.

        That error is about θ / (1 − θ) of the correction, where the contraction θ is its size over
        the ``previous`` one's. Noise in g can stall the iteration short of a relative goal. That is
        harmless, and passes, if the correction is well within the ``absolute`` tolerance.
        """
        size, local = iteration.corrections[-1].size
        in_fields = iteration.corrections[-1].in_fields
        if size < _ROUNDING:
            return True
        if max(local, in_fields) >= self.local:
            return False
        contraction = min(size / max(previous, 1e-300), 0.9) if iteration.count else 0.5
        stalled = iteration.count >= 3 and contraction > 0.8 and size <= absolute / 10
        return stalled or size * max(contraction / (1 - contraction), 0.1) <= goal

    def _count_waste(self, iteration: _Iteration, shift: float) -> None:
        """Add to the factor's count of the iterations that a new one would have saved.

        A new factor would have needed two solves, or perhaps one if the old has another shift. A
        factor that is cheap to renew always counts one, so that the next step renews it.
        """
        factor = iteration.factor
        if self.corrector.is_cheap(factor):
            factor.wasted += 1
        elif iteration.distance == np.inf:  # it is from an earlier step
            factor.wasted += iteration.count - is_exact(factor, shift)

    def _moved(
        self,
        equation: StepEquation,
        rho: Array,
        wanted: Array,
        fields: Fields,
        exponents: list[float],
    ) -> SystemRates:
        """Go from ``rho`` towards the ``wanted`` densities as far as is safe, and give the rates.

        Under p ~ ρ^m a density may rise by the factor 1 + 2/m above those that could feed it, which
        raises the pressure by under e². Nodes past a barrier in U go half the way back.
        """
        target = np.maximum(wanted, 0)
        means = equation.masses / self.corrector.volume
        if fields:
            target = self._boltzmann(rho, wanted, target)
        for species, density, aim, m, mean in zip(
            self.operator.species, rho, target, exponents, means
        ):
            pressures = species.pressures
            peak = max(density.max(), mean)
            boundary_values = aim[species.dirichlet]
            fed_from_anywhere = pressures.spreads or not pressures.exist or species.supplies
            reach = (
                peak if fed_from_anywhere else self.operator.network.highest(density) + 1e-2 * peak
            )
            np.minimum(aim, reach * (1 + 2 / m), out=aim)
            aim[species.dirichlet] = boundary_values
        for _ in range(12):
            rates = equation.evaluate(target, fields)
            if np.isfinite(rates.rhs.sum()):
                return rates
            is_finite = [np.isfinite(part.nodes).all(axis=1) for part in rates.species]
            target = np.where(is_finite, target, (rho + target) / 2)
        raise StepFailed("the energy or its gradient was not finite")

    def _boltzmann(self, rho: Array, wanted: Array, target: Array) -> Array:
        """Soften the large falls from ``rho`` in the ``target``, in place, and give it back.

        Under linear diffusion a field depletes a species exponentially, and never empties it. So a
        large fall δ = wanted − ρ is taken as the factor exp(δ / ρ).
        """
        linear = np.array([[species.pressures.nu > 0] for species in self.operator.species])
        falls_far = linear & (wanted < (1 - self.near) * rho) & (rho > 0)
        falls_far.flat[self.operator.dirichlet] = False
        target[falls_far] = rho[falls_far] * np.exp(wanted[falls_far] / rho[falls_far] - 1)
        return target


def _anderson_shares(moves: list[Array]) -> Array:
    """Give the shares of the iterates before the last, in the mixture with the least correction.

    ``moves`` has each iterate's correction, weighted so that its Euclidean norm is the one to
    lower.
    """
    if len(moves) == 1:
        return np.empty(0)
    changes = np.array([moves[-1] - earlier for earlier in moves[:-1]])
    gram = changes @ changes.T
    if not np.isfinite(gram).all():
        raise StepFailed("Newton's method diverged")
    size = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    gram = gram / size / size[:, None] + 1e-8 * np.eye(len(size))
    return np.linalg.solve(gram, changes @ moves[-1] / size) / size


def _mixed(iterates: Sequence[Array], shares: Array) -> Array:
    """Give the last of the ``iterates``, moved by these ``shares`` towards each of the others."""
    latest = mixed = iterates[-1]
    for share, earlier in zip(shares, iterates):
        mixed = mixed + share * (earlier - latest)
    return mixed
