"""Steps of the density on a fixed mesh."""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array, Arrays, kernel
from .._stepping import schemes
from .._stepping.schemes import STABILISED, Scheme
from .._stepping.stepper import Level, StepFailed, Stepper
from .flow import Frozen
from .invariants import conserving
from .mixture import Blend, Mixture
from .newton import Newton
from .stabilised import Stabilised

_MENDED = 1e-3  # the share of the mass that a step may move to fill negative values
_ROUNDED = 1e-8  # and that it may lose to rounding, in a badly conditioned solve
_HASTE = 100.0  # a sink may empty a node in this share of a step; more makes Newton's work harder
_FAINT = 1e-3  # of the most mass so far; once less is left, errors are shares of this much
_SEED = 1e-20  # the same for a species that can grow back from a trace


@kernel
def _share(change: Array, rho: Array, weight: Array, faint: Array, most: Array) -> float:
    """The largest of the species' changes in L¹, each over its mass."""
    largest = 0.0
    for k in range(len(rho)):
        total = mass = 0.0
        for i in range(len(weight)):
            total += weight[i] * abs(change[k, i])
            mass += weight[i] * rho[k, i]
        largest = np.maximum(largest, total / max(mass, faint[k] * most[k]))
    return largest


class Trial(NamedTuple):
    point: Blend
    level: Level
    produced: float  # since t = 0


class Ledger(NamedTuple):
    """``first`` is the mass at t = 0. ``most`` is each one's highest, or the least that counts."""

    first: float
    produced: float
    most: Array


class DensityStepper(Stepper[Trial]):
    """The unknown is each species' density at the nodes, and then the mass that sources have made.

    ``masses`` is what each piece of the mesh holds of each species, where that is kept.
    """

    def __init__(
        self, mixture: Mixture, scheme: Scheme, t: float, rho: Array, ledger: Ledger, haste: float
    ) -> None:
        super().__init__(scheme, t, mixture.system.closed)
        self.mixture, self.network, self.newton = mixture, mixture.network, Newton(mixture)
        self.masses = np.array([self.network.masses(own) for own in rho])
        self.first, self.most = ledger.first, ledger.most
        self._faint = np.array(
            [
                _SEED if e.scales.growth and e.scales.density > e.scales.fed else _FAINT
                for e in mixture.system
            ]
        )
        self.now = self._trial(rho, mixture.freeze(t, rho, haste), ledger.produced)

    def _trial(self, rho: Array, frozen: list[Frozen], produced: float) -> Trial:
        point = self.mixture.at(rho, frozen)
        return Trial(point, self.mixture.level(point), produced)

    def unknown(self, trial: Trial) -> Array:
        return np.concatenate((trial.point.rho.ravel(), (trial.produced,)))

    def _densities(self, unknown: Array) -> Array:
        return unknown[:-1].reshape(self.now.point.rho.shape)

    def level(self, trial: Trial) -> Level:
        return trial.level

    def _masses(self, rho: Array) -> Array:
        """Those that errors are shares of."""
        return np.maximum(rho @ self.network.weight, self._faint * self.most)

    def _size(self, change: Array, rho: Array) -> float:
        return _share(change, rho, self.network.weight, self._faint, self.most)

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
        guess = self._densities(self.unknown(self.now) + schemes.extrapolate(dt, self.past)).clip(0)
        frozen = self.mixture.freeze(end, guess, _HASTE / dt)
        guess = self._pinned(guess, frozen)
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
        return Stabilised(self.mixture, conductance) if Stabilised.serves(self.mixture) else None

    def _stabilised(self, dt: float, end: float) -> Trial | None:
        start = self.now.point
        if self._explicit is None or (rho := self._explicit.step(start.rho[0], dt)) is None:
            return None
        try:
            rho = self._admissible(rho[None], self._masses(start.rho))
        except StepFailed:
            return None
        return self._trial(rho, [start.frozen[0]._replace(t=end)], 0.0)

    def _solve_with(
        self,
        frozen: list[Frozen],
        scheme: Scheme,
        dt: float,
        guess: Array,
        goal: tuple[float, float],
    ) -> Trial:
        mixture, start = self.mixture, self.now.point
        rate, wanted, anchor, produced = self._anchor(scheme, dt)
        masses = self._masses(np.maximum(start.rho, guess))
        if scheme.implicit:
            evaluate = partial(mixture.at, frozen=frozen)
            rho = self.newton.solve(evaluate, rate, anchor, start.rho, guess, goal, masses)
        else:
            point = mixture.at(self._pinned(start.rho, frozen), frozen)
            rho = self.newton.linearised(point, rate, anchor)
        rho = self._admissible(self._pinned(rho, frozen), masses)
        rho = self._pinned(conserving(mixture, start, rho, wanted, frozen[0].t), frozen)
        trial = self._trial(rho, [own._replace(lagged=None) for own in frozen], 0.0)
        return trial._replace(produced=produced + trial.point.produced / rate)

    def _admissible(self, rho: Array, masses: Array) -> Array:
        """With no negative value, and with each mass that is kept."""
        if not math.isfinite(rho.sum()):
            raise StepFailed("the density was not finite")
        network, (rho, moved) = self.network, self._mended(rho)
        if any(moved > _MENDED * masses):
            raise StepFailed("the density fell below zero")
        for k, equation in enumerate(self.mixture.system):
            if equation.keeps_mass:
                rho[k], lost = network.scaled(rho[k], self.masses[k])
                if not lost <= _ROUNDED * masses[k]:
                    raise StepFailed("rounding lost mass")
        return rho

    def _mended(self, rho: Array) -> tuple[Array, Array]:
        """With zero where a sink would take more than is there, and other debts filled."""
        rho, moved = rho.copy(), np.zeros(len(rho))
        for k, (flow, point) in enumerate(zip(self.mixture.flows, self.now.point.points)):
            if flow.equation.keeps_mass:
                rho[k], moved[k] = self.network.mended(rho[k])
            elif rho[k].min() < 0:
                sunk = np.asarray(point.produced) < 0
                if flow.openings is not None and point.entering is not None:
                    sunk = sunk | (flow.openings.gathered(point.entering) < 0)
                rho[k], moved[k] = self.network.mended(np.where(sunk, rho[k].clip(0), rho[k]))
        return rho, moved

    def _anchor(self, scheme: Scheme, dt: float) -> tuple[float, Array, Array, float]:
        """The scheme's rate, its anchor, the same with no negative value, and the mass produced."""
        start, weight, pinned = self.now.point, self.network.weight, self.mixture.pinned
        rate, lead = scheme.rate_and_lead(dt, self.past)
        anchor = self.unknown(self.now) + lead
        if scheme.old_force and scheme.implicit:
            anchor += np.append(start.gain / weight, start.produced) / rate
        anchor[pinned] = start.rho.flat[pinned]
        wanted, produced = self._densities(anchor), float(anchor[-1])
        if wanted.min() >= 0:
            return rate, wanted, wanted, produced
        rho, moved = self._mended(wanted)
        if (moved > _MENDED * self._masses(start.rho)).any():  # the past says nothing so far ahead
            return 1 / dt, start.rho, start.rho, self.now.produced
        for own, point in zip(wanted, start.points):
            produced -= float(weight @ ((np.asarray(point.produced) < 0) * np.minimum(own, 0)))
        return rate, wanted, rho, produced

    def _accept(self, trial: Trial, dt: float) -> None:
        super()._accept(trial, dt)
        self.most = np.maximum(self.most, self.now.point.rho @ self.network.weight)

    def totals(self) -> tuple[float, float]:
        """What has come in is the rest of the change in mass: the boundaries' own reaction."""
        if self.mixture.system.keeps_mass:
            return 0.0, 0.0
        change = float((self.network.weight * self.now.point.rho).sum()) - self.first
        if any(flow.openings for flow in self.mixture.flows):
            return self.now.produced, change - self.now.produced
        return change, 0.0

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
            missed = factor.solve(factor.rate * self.network.weight * missed)
        error = self._size(np.ascontiguousarray(missed), after.rho)
        if not math.isfinite(error):
            raise StepFailed("the energy or its gradient was not finite")
        return error

    def pack(self) -> dict[str, Any]:
        """With the matrix whose factor is being reused."""
        data, factor = super().pack(), self.newton.factor
        data |= Ledger(self.first, self.now.produced, self.most)._asdict()
        data |= {"masses": self.masses, "haste": self.now.point.frozen[0].haste}
        if factor is not None:
            data |= {"matrix": factor.values, "rate": factor.rate, "wasted": factor.wasted}
        return data

    def unpack(self, data: Arrays) -> None:
        super().unpack(data)
        self.masses = data["masses"]
        if "matrix" in data:
            self.newton.use(data["matrix"], float(data["rate"]), int(data["wasted"]))
