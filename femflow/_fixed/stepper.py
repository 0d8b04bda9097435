"""Steps of the density on a fixed mesh."""

import math
from functools import cached_property, partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array, Arrays, kernel
from .._stepping import schemes
from .._stepping.schemes import EULER, LEAP, SCHEMES, STABILISED, Scheme
from .._stepping.stepper import Level, StepFailed, Stepper
from .flow import Flow, Frozen
from .invariants import conserving
from .mixture import Blend, Jacobian, Mixture
from .newton import Factor, Newton
from .space_error import SpaceError
from .stabilised import Stabilised

_FILLED = 1e-3  # the share of the mass that an implicit step may move to fill negative values
_ROUNDED = 1e-8  # and that it may lose to rounding, in a badly conditioned solve
_REOPENING_LEAPS = 5  # after which obtuse edges may only close, so that they must settle
_FAINT = 1e-3  # of the most mass so far; once less is left, errors are shares of this much
_SEED = 1e-20  # the same for a species that can grow back from a trace


@kernel
def _shares(change: Array, rho: Array, weight: Array, least: Array) -> Array:
    """Each species' change in L¹ over its mass, or over the ``least`` mass that counts."""
    shares = np.empty(len(rho))
    for k in range(len(rho)):
        total = mass = 0.0
        for i in range(len(weight)):
            total += weight[i] * abs(change[k, i])
            mass += weight[i] * rho[k, i]
        shares[k] = total / max(mass, least[k])
    return shares


class Trial(NamedTuple):
    point: Blend
    level: Level
    totals: Array  # the mass that has been produced since t = 0, and that has come in


class DensityStepper(Stepper[Trial]):
    """The unknown is each species' density at the nodes, and then the two ``totals``.

    The scheme integrates those from their own rates, as it does the density. ``most`` is each
    species' highest mass, or the least that counts. ``masses`` is what each piece of the mesh holds
    of each species, where that is kept. A species' local error may be ``slack`` times ``tol``.
    """

    def __init__(
        self, mixture: Mixture, scheme: Scheme, t: float, rho: Array, totals: Array, most: Array
    ) -> None:
        super().__init__(scheme, t, mixture.system.closed)
        self.mixture, self.network, self.newton = mixture, mixture.network, Newton(mixture)
        self.masses, self.most = np.array([self.network.masses(own) for own in rho]), most
        self._faint = np.array(
            [
                _SEED if e.scales.growth and e.scales.density > e.scales.fed else _FAINT
                for e in mixture.system
            ]
        )
        self._only_diffuses = Stabilised.serves(mixture)
        self.now = self._trial(rho, mixture.freeze(t, rho), totals)
        self.space_error, self.slack = SpaceError(mixture, np.zeros_like(rho)), np.ones(len(rho))

    def _rates(self, rho: Array, frozen: list[Frozen]) -> Blend:
        """Those of an instant, at which an empty node gives only what it gets."""
        mixture = self.mixture
        point = mixture.at(rho, frozen)
        if rho.min() > 0 or (self._only_diffuses and not self.scheme.old_force):
            return point
        return mixture.withheld(point, mixture.shortfall(point, np.zeros(len(rho))))

    def _trial(self, rho: Array, frozen: list[Frozen], totals: Array) -> Trial:
        point = self._rates(rho, frozen)
        return Trial(point, self.mixture.level(point), totals)

    def unknown(self, trial: Trial) -> Array:
        return np.concatenate((trial.point.rho.ravel(), trial.totals))

    def _densities(self, unknown: Array) -> Array:
        return unknown[:-2].reshape(self.now.point.rho.shape)

    def level(self, trial: Trial) -> Level:
        return trial.level

    def counted_masses(self, rho: Array) -> Array:
        """Those that errors are shares of."""
        return np.maximum(rho @ self.network.weight, self._faint * self.most)

    def _sizes(self, change: Array, rho: Array) -> Array:
        return _shares(change, rho, self.network.weight, self._faint * self.most)

    def _size(self, change: Array, rho: Array) -> float:
        return float(self._sizes(change, rho).max())

    def _pace(self) -> float:
        point, mixture = self.now.point, self.mixture
        if self.past:  # stiff nodes make the gain itself a poor measure
            return self._size(self._densities(self.past[0].change), point.rho) / self.past[0].dt
        if (point.rho.flat[mixture.pinned] != mixture.pins(point.frozen)).any():
            point = mixture.at(self._pinned(point.rho, point.frozen), point.frozen)
        rates = point.gain / self.network.weight
        rates.flat[mixture.pinned] = 0
        return self._size(rates, point.rho)

    def _forces(self) -> Array:
        return self.now.point.gain

    def _pinned(self, rho: Array, frozen: list[Frozen]) -> Array:
        rho = rho.copy()
        rho.flat[self.mixture.pinned] = self.mixture.pins(frozen)
        return rho

    def _solve(self, scheme: Scheme, dt: float, end: float, goal: tuple[float, float]) -> Trial:
        """Obtuse edges can raise the energy. If Euler's step does, it is taken without them."""
        start, level, flows = self.now.point.rho, self.now.level, self.mixture.flows
        guess = self._densities(self.unknown(self.now) + scheme.guess(dt, self.past))
        guess = np.where(start > 0, guess.clip(0), 0.0)
        frozen = self.mixture.freeze(end, guess)
        guess = self._pinned(guess, frozen)
        reopening = float(self.leapt < _REOPENING_LEAPS) if scheme is LEAP else 0.5
        frozen = [*map(Flow.upwinded, flows, frozen, self.now.point.points, repeat(reopening))]
        frozen = [
            own._replace(lagged=flow.lagged(rho))
            for own, flow, rho in zip(frozen, flows, guess if scheme.order == 2 else start)
        ]
        trial = self._solve_with(frozen, scheme, dt, guess, goal)
        rises = trial.level.energy > level.energy + 10 * level.rounding + level.noise
        if self.closed and rises and scheme.order == 1:
            acute = [own._replace(conductance=np.maximum(own.conductance, 0)) for own in frozen]
            if any(own.conductance.min() < 0 for own in frozen):
                return self._solve_with(acute, scheme, dt, guess, goal)
        return trial

    @cached_property
    def _explicit(self) -> Stabilised | None:
        conductance = self.now.point.frozen[0].conductance
        return Stabilised(self.mixture, conductance) if self._only_diffuses else None

    def _stabilised(self, dt: float, end: float) -> Trial | None:
        start = self.now.point
        if self._explicit is None or (rho := self._explicit.step(start.rho[0], dt)) is None:
            return None
        try:
            rho = self._admissible(rho[None], self.counted_masses(start.rho))
        except StepFailed:
            return None
        return self._trial(rho, [start.frozen[0]._replace(t=end)], self.now.totals)

    def _solve_with(
        self,
        frozen: list[Frozen],
        scheme: Scheme,
        dt: float,
        guess: Array,
        goal: tuple[float, float],
    ) -> Trial:
        mixture, start = self.mixture, self.now.point
        rate, anchors = self._anchor(scheme, dt)
        anchor, masses = self._densities(anchors), self.counted_masses(np.maximum(start.rho, guess))
        if scheme.implicit:
            evaluate = partial(mixture.at, frozen=frozen)
            solved = self.newton.solve(evaluate, rate, anchor, start.rho, guess, goal, masses)
        else:
            point = mixture.at(self._pinned(start.rho, frozen), frozen)
            solved = self.newton.linearised(point, rate, anchor)
        if self._is_overdrawn(solved.rho, masses):
            if scheme.order == 1:
                raise StepFailed("the density fell below zero")
            return self._solve_with(frozen, EULER, dt, guess, goal)  # whose anchor is not negative
        totals, rho = anchors[-2:] + solved.totals / rate, self._admissible(solved.rho, masses)
        reacted = conserving(mixture, start, rho, anchor, frozen[0].t)
        totals[0] += ((reacted - rho) @ self.network.weight).sum()
        return self._trial(reacted, [own._replace(lagged=None) for own in frozen], totals)

    def _is_overdrawn(self, rho: Array, masses: Array) -> bool:
        """Whether the negative values are more than the nodes round them should fill."""
        if rho.min() >= 0:
            return False
        debts, held = (np.maximum(sign * rho, 0) @ self.network.weight for sign in (-1, 1))
        return bool((debts > np.minimum(_FILLED * masses, held + 1e-14 * masses)).any())

    def _admissible(self, rho: Array, masses: Array) -> Array:
        """With negative values filled from the nearest nodes, and no kept mass lost to rounding.

        Stabilised stages leave such values, and so do a step's extrapolation and its last iterate.
        """
        if not math.isfinite(rho.sum()):
            raise StepFailed("the density was not finite")
        network, rho = self.network, rho.copy()
        for k, flow in enumerate(self.mixture.flows):
            rho[k] = network.filled(rho[k], flow.pinned)
            if flow.equation.keeps_mass:
                rho[k], lost = network.scaled(rho[k], self.masses[k])
                if not lost <= _ROUNDED * masses[k]:
                    raise StepFailed("rounding lost mass")
        return rho

    def _anchor(self, scheme: Scheme, dt: float) -> tuple[float, Array]:
        """A step solves rate × (unknown − anchor) = the unknown's own rate. Gives both."""
        start = self.now.point
        rate, lead = scheme.rate_and_lead(dt, self.past)
        anchor = self.unknown(self.now) + lead
        if scheme.old_force and scheme.implicit:
            anchor += np.append(start.gain / self.network.weight, start.totals) / rate
        return rate, anchor

    def _accept(self, trial: Trial, dt: float) -> None:
        super()._accept(trial, dt)
        if not self._only_diffuses and self.newton.factor is not None:
            self._carry_space_error(dt, self.newton.factor)
        self.most = np.maximum(self.most, self.now.point.rho @ self.network.weight)

    def _carry_space_error(self, dt: float, factor: Factor) -> None:
        """By BDF2, but for a step far longer than the last, after which that is unstable."""
        point, past = self.now.point, self.past
        scheme = SCHEMES["bdf2"] if len(past) > 1 and dt <= 5 * past[1].dt else LEAP
        rising = self._densities(schemes.velocity(past[: scheme.order]))

        def gains(rho: Array) -> Array:
            return self._rates(rho, point.frozen).gain

        self.space_error.advance(scheme, dt, point, rising, gains, factor)

    def inflow(self) -> list[Array | None]:
        """Each species' rate through each boundary facet."""
        point, rising = self.now.point, 0 * self.now.point.rho
        if self.past and len(self.mixture.pinned):
            rising = self._densities(schemes.velocity(self.past))
        return [
            flow.inflow(own, rates[flow.pinned])
            for flow, own, rates in zip(self.mixture.flows, point.points, rising)
        ]

    def _error(self, scheme: Scheme, dt: float, trial: Trial) -> float:
        factor, before, after = self.newton.factor, self.now.point, trial.point
        if self.past:
            past = self.past[: scheme.order]
            foretold = self._densities(np.asarray(schemes.extrapolate(dt, past)))
            missed = (after.rho - before.rho - foretold) * scheme.error_share(dt, past)
        else:
            missed = (after.gain - before.gain) * (dt / 2) / self.network.weight
        missed.flat[self.mixture.pinned] = 0
        if scheme is not STABILISED and factor is not None:
            missed = factor.solve(factor.rate * self.network.weight * missed)[: len(missed)]
        error = float((self._sizes(np.ascontiguousarray(missed), after.rho) / self.slack).max())
        if not math.isfinite(error):
            raise StepFailed("the energy or its gradient was not finite")
        return error

    def _remainder(self, trial: Trial) -> float:
        factor, rho = self.newton.factor, trial.point.rho
        assert factor is not None
        change = rho - self.now.point.rho
        change.flat[self.mixture.pinned] = 0
        left = factor.solve(factor.rate * self.network.weight * change)[: len(rho)]
        return self._size(np.ascontiguousarray(left), rho) / (self._size(change, rho) or 1.0)

    def pack(self) -> dict[str, Any]:
        """With the matrix whose factor is being reused."""
        data, factor = super().pack(), self.newton.factor
        data |= {"masses": self.masses, "most": self.most} | self.space_error.pack()
        for k, frozen in enumerate(self.now.point.frozen):
            data |= {} if frozen.openness is None else {f"openness{k}": frozen.openness}
        if factor is not None:
            data |= {f"jacobian_{name}": part for name, part in factor.jacobian._asdict().items()}
            data |= {"rate": factor.rate, "wasted": factor.wasted}
        return data

    def unpack(self, data: Arrays) -> None:
        super().unpack(data)
        self.masses = data["masses"]
        frozen = [
            own.opened(data[f"openness{k}"]) if f"openness{k}" in data else own
            for k, own in enumerate(self.now.point.frozen)
        ]
        self.now = self._trial(self.now.point.rho, frozen, self.now.totals)
        if "haste" in data:
            self.past = [
                move._replace(change=self._from_format_2(move.change)) for move in self.past
            ]
        else:
            self.space_error.unpack(data)
        if "jacobian_values" in data:
            jacobian = Jacobian(*(data[f"jacobian_{name}"] for name in Jacobian._fields))
            self.newton.use(jacobian, float(data["rate"]), int(data["wasted"]))

    def _from_format_2(self, change: Array) -> Array:
        """A past step that has only the mass produced. The rest of its change in mass came in."""
        densities = change[:-1].reshape(self.now.point.rho.shape)
        gained = 0.0 if self.mixture.system.keeps_mass else (densities @ self.network.weight).sum()
        produced = change[-1] if any(flow.openings for flow in self.mixture.flows) else gained
        return np.append(densities, [produced, gained - produced])
