"""Solving one step on the fixed mesh, and making its solution admissible."""

import math
from functools import partial

import numpy as np

from .._compiled import Array
from .._stepping.discretisation import SolverMemory, Step, StepFailed, StepSolver
from .._stepping.factors import StepFactors
from .._stepping.field_solver import Nearby
from .._stepping.iterative import FULL, ROUGH
from .._stepping.schemes import EULER, PSEUDO_TRANSIENT, Scheme
from .._stepping.work import Meter
from .correction import Corrector, Fields, Solved, StepEquation
from .differences import Arguments
from .factorizer import MatrixFactorizer
from .invariants import balanced, conserving
from .newton import Newton
from .species import Coefficients
from .stabilised import StabilisedDiffusion
from .state import DensityState
from .system import SystemOperator, SystemRates

_FILLED = 1e-3  # the share of the mass that an implicit step may move to fill negative values
_ROUNDED = 1e-8  # the share that it may lose to rounding, in a badly conditioned solve
# The errors of an iterated field over those of the step's other solves. The first solve has the
# change of a whole step to find, and the later ones only that of a correction.
_FIRST_FIELD, _LATER_FIELD = 0.2, 5.0
_REOPENING_STEPS = 5  # after this many pseudo-transient steps, obtuse edges only close, and settle


class EulerianSolver(StepSolver[DensityState]):
    """Solves one step of an ``operator``: by Newton's method, or by its ``stabilised`` stages."""

    def __init__(
        self,
        operator: SystemOperator,
        stabilised: StabilisedDiffusion | None,
        factorizer: MatrixFactorizer,
        memory: SolverMemory,
        meter: Meter,
    ) -> None:
        self.operator = operator
        self.stabilised = stabilised
        self.meter = meter
        self._near: dict[int, Nearby] = {}  # where the next solves of iterated fields start
        self._accuracy = FULL  # of the present attempt's linear solves
        self.weights = operator.space.weights
        self.factors = StepFactors(factorizer, memory.matrix, meter)
        self.newton = Newton(
            Corrector(operator, factorizer, self.factors, memory.factored_steps), memory.at_once
        )
        is_linear = stabilised is not None and operator.species[0].pressures.linear
        self.has_exact_stages = is_linear and memory.exact_stages

    @property
    def solved_at_once(self) -> bool:  # type: ignore[override]
        return self.newton.at_once

    def accept(self, y: DensityState) -> tuple[DensityState, SolverMemory]:
        memory = SolverMemory(self.factors.kept(), self.newton.at_once, self.has_exact_stages)
        return y, memory._replace(factored_steps=max(self.newton.corrector.factored_steps - 1, 0))

    def _evaluate(
        self, coefficients: list[Coefficients], rho: Array, fields: Fields | None = None
    ) -> SystemRates:
        """Give the rates at ``rho``. An iterated field starts from the last that was solved for."""
        self.meter.evaluated(self.operator.cost)
        rates = self.operator.evaluate(rho, coefficients, fields or {}, self._near)
        if self._near and np.isfinite(rates.rhs.sum()):
            self._near = self.operator.nearby(rates, _LATER_FIELD * self._accuracy)
        return rates

    def damped(self, y: DensityState, change: Array) -> Array:
        """Damp a ``change``. It becomes 0 at the Dirichlet nodes, and the totals keep theirs."""
        factor = self.factors.current
        assert factor is not None
        load = factor.shift * self.weights * y.densities(change)
        load.flat[self.operator.dirichlet] = 0
        return np.append(factor.solve(load, ROUGH)[: len(load)], change[-2:])

    def stabilised_step(self, step: Step[DensityState]) -> DensityState | None:
        if self.stabilised is None:
            return None
        start = step.start
        error = step.tolerance.absolute if self.has_exact_stages else None
        steps = math.inf if step.is_repeated else step.stands_for
        new = self.stabilised.step(start.rho[0], step.dt, error, steps, self.meter, step.stages)
        if new is None:
            self.has_exact_stages = False  # later steps are longer, and so cost more still
            return None
        self.stages = new.stages
        try:
            rho = self._admissible(start, new.rho[None], start.counted_masses(start.rho))
        except StepFailed:
            return None
        rates = self._evaluate([start.stated.coefficients[0]._replace(t=step.end)], rho)
        return start.following(rates, start.totals, rho, None, new.pressure_integral)

    def implicit_step(self, step: Step[DensityState]) -> DensityState:
        """Solve the step's equation, or raise ``StepFailed``.

        Edges of negative conductance can make a first-order step of a closed flow raise the energy.
        The step is then solved again without them.
        """
        start, operator = step.start, self.operator
        self._accuracy = step.tolerance.linear if step.scheme.implicit else FULL
        self._near = operator.nearby(start.stated, _FIRST_FIELD * self._accuracy)
        predicted = start.densities(start.unknown + step.predicted_change())
        predicted = np.where(start.rho > 0, predicted.clip(0), 0.0)
        coefficients = operator.coefficients(step.end, predicted)
        guess = operator.with_dirichlet(predicted, coefficients)
        coefficients = self._for_step(step, coefficients, guess)
        state = self._solve(step, step.scheme, coefficients, guess, predicted)
        rises = state.energy.energy > start.energy.energy + start.energy.uncertainty
        is_obtuse = rises and any(part.conductance.min() < 0 for part in coefficients)
        if is_obtuse and operator.system.closed and step.scheme.order == 1:
            acute = [part.acute() for part in coefficients]
            return self._solve(step, step.scheme, acute, guess, predicted)
        return state

    def _for_step(
        self, step: Step[DensityState], coefficients: list[Coefficients], guess: Array
    ) -> list[Coefficients]:
        """Give the ``coefficients`` with their upwinding, and with the potentials that lag.

        The upwinding is that of the step's start. The lagging potentials are taken there too, or at
        the ``guess`` in a step of second order or more.
        """
        reopening = 0.5
        if step.scheme is PSEUDO_TRANSIENT:
            reopening = float(step.pseudo_steps < _REOPENING_STEPS)
        older = guess if step.scheme.order >= 2 else step.start.rho
        by_name = dict(zip(self.operator.names, older))
        starts = step.start.stated.species
        return [
            species.upwinded(part, start, reopening)._replace(
                lagged=species.lagged_potential(Arguments(step.end, rho, by_name))
            )
            for species, part, start, rho in zip(self.operator.species, coefficients, starts, older)
        ]

    def _solve(
        self,
        step: Step[DensityState],
        scheme: Scheme,
        coefficients: list[Coefficients],
        guess: Array,
        predicted: Array,
    ) -> DensityState:
        """Solve a step of ``scheme`` from a ``guess``, with coefficients taken at ``predicted``.

        A second-order anchor may be negative. If that overdraws nodes, the step is Euler's.
        """
        operator, start = self.operator, step.start
        shift, offset = scheme.shift_and_offset(step.dt, step.past)
        anchors = start.unknown + offset
        if scheme.old_force and scheme.implicit:
            anchors += np.append(start.rates.rhs / self.weights, start.rates.totals) / shift
        anchor = start.densities(anchors)
        masses = start.counted_masses(np.maximum(start.rho, guess))
        coefficients = [
            part._replace(inertia=(shift, row) if species.drift.upwinds else None)
            for species, part, row in zip(operator.species, coefficients, anchor)
        ]
        evaluate = partial(self._evaluate, coefficients)
        settle = partial(self._settled, step, shift, anchor, masses)
        equation = StepEquation(evaluate, shift, anchor, start.rho, masses, settle, self._accuracy)
        if scheme.implicit:
            solved = self.newton.solve(equation, guess, self._first_fields(step), step.tolerance)
        else:
            about = operator.with_dirichlet(start.rho, coefficients)
            solved = self.newton.linearised(equation, about)
        settled = solved if solved.rates else settle(solved)
        if settled is None:
            if scheme.order == 1:
                raise StepFailed("the density fell below zero")
            return self._solve(step, EULER, coefficients, guess, predicted)
        rates = settled.rates
        totals = anchors[-2:] + settled.totals / shift
        if rates is None or any(part.lagged is not None for part in coefficients):
            present = [part._replace(lagged=None) for part in coefficients]
            rates = self._evaluate(present, settled.rho)
        return start.following(rates, totals, predicted, scheme)

    def _settled(
        self, step: Step[DensityState], shift: float, anchor: Array, masses: Array, solved: Solved
    ) -> Solved | None:
        """Make a solution admissible, and restore the sums of masses that reactions conserve.

        Give None if its negative values are too large to fill.
        """
        if self._is_overdrawn(solved.rho, masses):
            return None
        rho = self._admissible(step.start, solved.rho, masses)
        if len(rho) == 1:
            return Solved(rho, solved.totals)
        rho = balanced(self.operator, rho, anchor, solved.totals.sum() / shift)
        made = None if solved.produced is None else solved.produced / shift / self.weights
        reacted = conserving(self.operator, step.start.rates, rho, anchor, made, step.end)
        produced = shift * ((reacted - rho) @ self.weights).sum()
        return Solved(reacted, solved.totals + (produced, 0))

    def _first_fields(self, step: Step[DensityState]) -> Fields:
        """Give a first guess of some fields. It is usually empty, and all are then solved for.

        A pseudo-transient step with no past starts from zero in each field that no user's function
        names, so that its first solve is Debye and Hückel's. The fields of the initial densities
        are not yet screened, and may be a thousand times too strong.
        """
        operator = self.operator
        if step.scheme is not PSEUDO_TRANSIENT or step.past:
            return {}
        unnamed = [k for k, field in enumerate(operator.fields) if not operator.is_named(field)]
        return {k: np.zeros(len(self.weights)) for k in unnamed}

    def _is_overdrawn(self, rho: Array, masses: Array) -> bool:
        """Say whether the negative values are more than the nodes round them should fill."""
        if rho.min() >= 0:
            return False
        debts, held = (np.maximum(sign * rho, 0) @ self.weights for sign in (-1, 1))
        return bool((debts > np.minimum(_FILLED * masses, held + 1e-14 * masses)).any())

    def _admissible(self, start: DensityState, rho: Array, masses: Array) -> Array:
        """Fill negative values from the nearest nodes, and restore any kept mass lost to rounding.

        Stabilised stages leave such values, and so do a step's extrapolation and its last iterate.
        Values past the one at which the mobility vanishes are shared out likewise.
        """
        if not math.isfinite(rho.sum()):
            raise StepFailed("the density was not finite")
        network = self.operator.network
        rho = rho.copy()
        for k, species in enumerate(self.operator.species):
            rho[k] = network.filled(rho[k], species.dirichlet)
            if not species.equation.keeps_mass:
                continue
            if rho[k].max() > species.fullest:
                room = network.filled(species.fullest - rho[k], species.dirichlet)
                rho[k] = species.fullest - room
            rho[k], lost = network.scaled(rho[k], start.masses.kept[k])
            if not lost <= _ROUNDED * masses[k]:
                raise StepFailed("rounding lost mass")
            np.minimum(rho[k], species.fullest, out=rho[k])
        return rho
