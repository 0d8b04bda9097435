"""The Eulerian discretisation, w ρ̇ = g(ρ), as the integrator sees it.

Its unknown y is each species' density at the nodes, and then two totals: the mass that sources
have produced, and the mass that has come in. The scheme integrates those from their own rates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import repeat
from typing import Any

import numpy as np

from .._compiled import Array, Arrays, kernel
from .._stepping.discretisation import Discretisation, EnergyValue, Step, StepFailed
from .._stepping.schemes import EULER, PSEUDO_TRANSIENT, Scheme
from .._stepping.work import Work
from .correction import Fields, Solved, StepEquation
from .invariants import balanced, conserving
from .newton import Newton
from .species import Coefficients, SpeciesOperator
from .stabilised import StabilisedDiffusion
from .system import SystemOperator, SystemRates

_FILLED = 1e-3  # the share of the mass that an implicit step may move to fill negative values
_ROUNDED = 1e-8  # and that it may lose to rounding, in a badly conditioned solve
_REOPENING_STEPS = 5  # of a continuation, after which obtuse edges only close, and so must settle
_FAINT = 1e-3  # of the most mass so far; once less is left, errors are shares of this much
_SEED = 1e-20  # the same for a species that can grow back from a trace


@kernel
def _relative_changes(change: Array, rho: Array, weights: Array, least: Array) -> Array:
    """Each species' ‖change‖₁ over its mass, or over the ``least`` mass that counts."""
    shares = np.empty(len(rho))
    for k in range(len(rho)):
        total = mass = 0.0
        for i in range(len(weights)):
            total += weights[i] * abs(change[k, i])
            mass += weights[i] * rho[k, i]
        shares[k] = total / max(mass, least[k])
    return shares


@dataclass(frozen=True)
class DensityState:
    """The densities with their energy, and the two ``totals`` since t = 0.

    ``stated`` are the rates before any safeguard, which ``guard`` adds if they are wanted. The last
    step was one of a ``scheme``, or else a stabilised one with its ``pressure_integral``.
    """

    stated: SystemRates
    energy: EnergyValue
    totals: Array
    guard: Callable[[SystemRates], SystemRates]
    scheme: Scheme | None = None
    pressure_integral: Array | None = None

    @property
    def rho(self) -> Array:
        return self.stated.rho

    @cached_property
    def rates(self) -> SystemRates:
        """Those of an instant, at which an empty node gives only what it gets."""
        return self.guard(self.stated)

    @cached_property
    def unknown(self) -> Array:
        return np.concatenate((self.rho.ravel(), self.totals))


class EulerianDiscretisation(Discretisation[DensityState]):
    """For a run that starts from ``rho``. ``most`` is each species' highest mass so far.

    ``masses`` is what each piece of the mesh holds of each species, where that is kept. A species'
    local error may be ``slack`` times the tolerance.
    """

    has_step_limit, keeps_factors = False, True
    traced = False  # whether tracers follow its steps

    def __init__(
        self, operator: SystemOperator, scheme: Scheme, rho: Array, most: Array, work: Work
    ) -> None:
        self.operator, self.network, self.weights = (
            operator,
            operator.network,
            operator.space.weights,
        )
        self.closed, self.work, self.newton = operator.system.closed, work, Newton(operator, work)
        self.factors, self.slack = self.newton.factors, np.ones(len(rho))
        self.masses, self.most = np.array([self.network.masses(own) for own in rho]), most
        scales = [equation.scales for equation in operator.system]
        self._faint = np.array(
            [_SEED if s.growth and s.density > s.fed else _FAINT for s in scales]
        )
        self.only_diffuses = StabilisedDiffusion.serves(operator)
        self.has_exact_stages = self.only_diffuses and operator.species[0].pressures.linear
        self._guards_rates = scheme.old_force or not self.only_diffuses

    @property
    def solved_at_once(self) -> bool:  # type: ignore[override]
        return self.newton.at_once

    def _evaluate(
        self, coefficients: list[Coefficients], rho: Array, fields: Fields | None = None
    ) -> SystemRates:
        self.work.evaluated(self.operator.cost)
        return self.operator.evaluate(rho, coefficients, fields or {})

    def rates(self, rho: Array, coefficients: list[Coefficients]) -> SystemRates:
        """As ``DensityState`` has them."""
        return self._guarded(self._evaluate(coefficients, rho))

    def _guarded(self, rates: SystemRates) -> SystemRates:
        if not self._guards_rates or rates.rho.min() > 0:
            return rates
        return self.operator.guarded(rates, np.zeros(len(rates.rho)))

    def state(self, rho: Array, coefficients: list[Coefficients], totals: Array) -> DensityState:
        return self._state(self._evaluate(coefficients, rho), totals)

    def _state(self, rates: SystemRates, totals: Array, *way: Any) -> DensityState:
        return DensityState(rates, self.operator.energy(rates), totals, self._guarded, *way)

    def unknown(self, state: DensityState) -> Array:
        return state.unknown

    def densities(self, unknown: Array) -> Array:
        """Their part of y, or of a change in it, as (species, nodes)."""
        return unknown[:-2].reshape(len(self.most), -1)

    def energy(self, state: DensityState) -> EnergyValue:
        return state.energy

    def velocity(self, state: DensityState) -> Array:
        """g / w, once the boundaries have their values, to which they jump at the start."""
        rates, operator = state.rates, self.operator
        rho = operator.with_dirichlet(state.rho, rates.coefficients)
        if (rho != state.rho).any():
            rates = self._evaluate(rates.coefficients, rho)
        rising = rates.rhs / self.weights
        rising.flat[operator.dirichlet] = 0
        return np.append(rising, rates.totals)

    def counted_masses(self, rho: Array) -> Array:
        """Those that errors are shares of."""
        return np.maximum(rho @ self.weights, self._faint * self.most)

    def _relative(self, state: DensityState, change: Array) -> Array:
        least = self._faint * self.most
        return _relative_changes(self.densities(change), state.rho, self.weights, least)

    def norm(self, state: DensityState, change: Array) -> float:
        """The largest of the species' relative changes in L¹."""
        return float(self._relative(state, change).max())

    def error_norm(self, state: DensityState, error: Array) -> float:
        """The Dirichlet nodes have none."""
        if len(self.operator.dirichlet):
            error = error.copy()
            error[self.operator.dirichlet] = 0
        return float((self._relative(state, error) / self.slack).max())

    def damped(self, state: DensityState, change: Array) -> Array:
        """The Dirichlet nodes have no error, and the totals' is left as it is."""
        factor = self.factors.current
        assert factor is not None
        load = factor.shift * self.weights * self.densities(change)
        load.flat[self.operator.dirichlet] = 0
        return np.append(factor.solve(load)[: len(load)], change[-2:])

    def accept(self, state: DensityState) -> None:
        self.most = np.maximum(self.most, state.rho @ self.weights)

    @cached_property
    def _stages(self) -> StabilisedDiffusion:
        return StabilisedDiffusion(self.operator, self.work, self.traced)

    def stabilised_step(self, step: Step[DensityState]) -> DensityState | None:
        """Only for one species that only diffuses."""
        if not self.only_diffuses:
            return None
        start, error = step.start, step.tolerance.absolute if self.has_exact_stages else None
        if (new := self._stages.step(start.rho[0], step.dt, error, step.stands_for)) is None:
            self.has_exact_stages = False  # later steps are longer, and so cost more still
            return None
        try:
            rho = self._admissible(new.rho[None], self.counted_masses(start.rho))
        except StepFailed:
            return None
        rates = self._evaluate([start.stated.coefficients[0]._replace(t=step.end)], rho)
        return self._state(rates, start.totals, None, new.pressure_integral)

    def implicit_step(self, step: Step[DensityState]) -> DensityState:
        """Obtuse edges can raise the energy. If Euler's step does, it is taken without them."""
        start = step.start
        guess = self.densities(self.unknown(start) + step.predicted_change())
        guess = np.where(start.rho > 0, guess.clip(0), 0.0)
        coefficients = self.operator.coefficients(step.end, guess)
        guess = self.operator.with_dirichlet(guess, coefficients)
        coefficients = self._for_step(step, coefficients, guess)
        state = self._solve(step, step.scheme, coefficients, guess)
        rises = state.energy.energy > start.energy.energy + start.energy.uncertainty
        obtuse = rises and any(own.conductance.min() < 0 for own in coefficients)
        if self.closed and obtuse and step.scheme.order == 1:
            acute = [own._replace(conductance=own.conductance.clip(0)) for own in coefficients]
            return self._solve(step, step.scheme, acute, guess)
        return state

    def _for_step(
        self, step: Step[DensityState], coefficients: list[Coefficients], guess: Array
    ) -> list[Coefficients]:
        """With the upwinding of the step's start, and the lagged part of each interaction."""
        species, reopening = self.operator.species, 0.5
        if step.scheme is PSEUDO_TRANSIENT:
            reopening = float(step.continuations < _REOPENING_STEPS)
        starts, lagged = (
            step.start.stated.species,
            guess if step.scheme.order >= 2 else step.start.rho,
        )
        by_name = dict(zip(self.operator.names, lagged))
        upwinded = map(SpeciesOperator.upwinded, species, coefficients, starts, repeat(reopening))
        return [
            own._replace(lagged=operator.lagged_convolution(rho, by_name))
            for own, operator, rho in zip(upwinded, species, lagged)
        ]

    def _solve(
        self,
        step: Step[DensityState],
        scheme: Scheme,
        coefficients: list[Coefficients],
        guess: Array,
    ) -> DensityState:
        """A second-order anchor may be negative. If that overdraws nodes, Euler's is used."""
        operator, start = self.operator, step.start
        shift, offset = scheme.shift_and_offset(step.dt, step.past)
        anchors = self.unknown(start) + offset
        if scheme.old_force and scheme.implicit:
            anchors += np.append(start.rates.rhs / self.weights, start.rates.totals) / shift
        anchor, masses = self.densities(anchors), self.counted_masses(np.maximum(start.rho, guess))
        coefficients = [
            own._replace(inertia=(shift, row) if species.edge_coefficients.upwinds else None)
            for species, own, row in zip(operator.species, coefficients, anchor)
        ]

        def settle(solved: Solved) -> Solved | None:
            if self._is_overdrawn(solved.rho, masses):
                return None
            rho = self._admissible(solved.rho, masses)
            if len(rho) == 1:
                return Solved(rho, solved.totals)
            rho = balanced(operator, rho, anchor, solved.totals.sum() / shift)
            made = None if solved.produced is None else solved.produced / shift / self.weights
            reacted = conserving(operator, start.rates, rho, anchor, made, step.end)
            produced = shift * ((reacted - rho) @ self.weights).sum()
            return Solved(reacted, solved.totals + (produced, 0))

        evaluate = partial(self._evaluate, coefficients)
        equation = StepEquation(evaluate, shift, anchor, start.rho, masses, settle)
        if scheme.implicit:
            solved = self.newton.solve(equation, guess, self._first_fields(step), step.tolerance)
        else:
            about = operator.with_dirichlet(start.rho, coefficients)
            solved = self.newton.linearised(equation, about)
        if (settled := solved if solved.rates else settle(solved)) is None:
            if scheme.order == 1:
                raise StepFailed("the density fell below zero")
            return self._solve(step, EULER, coefficients, guess)
        rates, totals = settled.rates, anchors[-2:] + settled.totals / shift
        if rates is None or any(own.lagged is not None for own in coefficients):
            rates = self._evaluate([own._replace(lagged=None) for own in coefficients], settled.rho)
        return self._state(rates, totals, scheme)

    def _first_fields(self, step: Step[DensityState]) -> Fields:
        """A long first step starts with no fields, so that its first solve is Debye and Hückel's.

        Those of the initial densities are not yet screened, and may be a thousand times too strong.
        """
        operator = self.operator
        if step.scheme is not PSEUDO_TRANSIENT or step.past:
            return {}
        own = enumerate(operator.fields)
        return {k: np.zeros(len(self.weights)) for k, field in own if not operator.is_named(field)}

    def _is_overdrawn(self, rho: Array, masses: Array) -> bool:
        """Whether the negative values are more than the nodes round them should fill."""
        if rho.min() >= 0:
            return False
        debts, held = (np.maximum(sign * rho, 0) @ self.weights for sign in (-1, 1))
        return bool((debts > np.minimum(_FILLED * masses, held + 1e-14 * masses)).any())

    def _admissible(self, rho: Array, masses: Array) -> Array:
        """With negative values filled from the nearest nodes, and no kept mass lost to rounding.

        Stabilised stages leave such values, and so do a step's extrapolation and its last iterate.
        Values past the one at which the mobility vanishes are shared out likewise.
        """
        if not math.isfinite(rho.sum()):
            raise StepFailed("the density was not finite")
        network, rho = self.network, rho.copy()
        for k, species in enumerate(self.operator.species):
            rho[k] = network.filled(rho[k], species.dirichlet)
            if species.equation.keeps_mass and rho[k].max() > species.fullest:
                rho[k] = species.fullest - network.filled(
                    species.fullest - rho[k], species.dirichlet
                )
            if species.equation.keeps_mass:
                rho[k], lost = network.scaled(rho[k], self.masses[k])
                if not lost <= _ROUNDED * masses[k]:
                    raise StepFailed("rounding lost mass")
                np.minimum(rho[k], species.fullest, out=rho[k])
        return rho

    def pack(self, state: DensityState) -> dict[str, Any]:
        data = super().pack(state) | {"masses": self.masses, "most": self.most}
        data |= {"at_once": self.newton.at_once, "exact_stages": self.has_exact_stages}
        for k, own in enumerate(state.stated.coefficients):
            data |= {} if own.openness is None else {f"openness{k}": own.openness}
            data |= dict(zip((f"shift{k}", f"anchor{k}"), own.inertia or ()))
        return data

    def unpack(self, state: DensityState, data: Arrays) -> DensityState:
        self.masses, self.newton.at_once = data["masses"], bool(data.get("at_once", False))
        self.has_exact_stages &= bool(data.get("exact_stages", True))
        coefficients = [
            own.opened(data[f"openness{k}"]) if f"openness{k}" in data else own
            for k, own in enumerate(state.rates.coefficients)
        ]
        for k, own in enumerate(coefficients):
            if f"anchor{k}" in data:
                coefficients[k] = own._replace(
                    inertia=(float(data[f"shift{k}"]), data[f"anchor{k}"])
                )
        return super().unpack(self.state(state.rho, coefficients, state.totals), data)
