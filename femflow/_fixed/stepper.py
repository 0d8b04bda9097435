"""Steps of the density on a fixed mesh."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._stepping import schemes
from .._stepping.schemes import Scheme
from .._stepping.stepper import Level, StepFailed, Stepper
from .flow import Flow, Frozen, Point
from .newton import Factor, Newton

_MENDED = 1e-3  # the share of the mass that a step may move to fill negative values
_ROUNDED = 1e-8  # and that it may lose to rounding, in a badly conditioned solve
_HASTE = 100.0  # a sink may empty a node in this share of a step; more makes Newton's work harder
_FAINT = 1e-3  # of the most mass so far; once less is left, errors are shares of this much


class Trial(NamedTuple):
    point: Point
    level: Level
    produced: float  # since t = 0


class Ledger(NamedTuple):
    """``first`` is the mass at t = 0, and ``most`` the highest since, or the least that counts."""

    first: float
    produced: float
    most: float


class DensityStepper(Stepper[Trial]):
    """The unknown is the density at the nodes, and after it the mass that sources have produced.

    ``masses`` is what each piece of the mesh holds, where that is kept.
    """

    def __init__(
        self, flow: Flow, scheme: Scheme, t: float, rho: Array, ledger: Ledger, haste: float
    ) -> None:
        super().__init__(scheme, t, flow.equation.closed)
        self.flow, self.network, self.newton = flow, flow.network, Newton(flow)
        self.masses, self.first, self.most = self.network.masses(rho), ledger.first, ledger.most
        self.now = self._trial(rho, flow.freeze(t, rho, haste), ledger.produced)

    def _trial(self, rho: Array, frozen: Frozen, produced: float) -> Trial:
        point = self.flow.at(rho, frozen)
        return Trial(point, self.flow.level(point), produced)

    def unknown(self, trial: Trial) -> Array:
        return np.append(trial.point.rho, trial.produced)

    def level(self, trial: Trial) -> Level:
        return trial.level

    def _mass(self, rho: Array) -> float:
        """That which errors are shares of."""
        return max(float(self.network.weight @ rho), _FAINT * self.most)

    def pace(self) -> float:
        point, pinned = self.now.point, self.flow.pinned
        if self.past:  # stiff nodes make the gain itself a poor measure
            gain = self.network.weight * self.past[0].change[:-1] / self.past[0].dt
            return float(np.abs(gain).sum() / self._mass(point.rho))
        if (point.rho[pinned] != point.frozen.pins).any():
            point = self.flow.at(self._pinned(point.rho, point.frozen), point.frozen)
        return float(np.abs(np.delete(point.gain, pinned)).sum() / self._mass(point.rho))

    def _forces(self) -> Array:
        return self.now.point.gain

    def _pinned(self, rho: Array, frozen: Frozen) -> Array:
        rho = rho.copy()
        rho[self.flow.pinned] = frozen.pins
        return rho

    def _solve(self, scheme: Scheme, dt: float, end: float, goal: tuple[float, float]) -> Trial:
        """Obtuse edges can raise the energy. If Euler's step does, it is taken without them."""
        start, level = self.now.point.rho, self.now.level
        guess = np.maximum(self.unknown(self.now) + schemes.extrapolate(dt, self.past), 0)[:-1]
        frozen = self.flow.freeze(end, guess, _HASTE / dt)
        guess = self._pinned(guess, frozen)
        lagged = self.flow.lagged(guess if scheme.order == 2 else start)
        trial = self._solve_with(frozen._replace(lagged=lagged), scheme, dt, guess, goal)
        rises = trial.level.energy > level.energy + 10 * level.rounding + level.noise
        if self.closed and rises and scheme.order == 1 and frozen.conductance.min() < 0:
            acute = frozen._replace(lagged=lagged, conductance=np.maximum(frozen.conductance, 0))
            return self._solve_with(acute, scheme, dt, guess, goal)
        return trial

    def _solve_with(
        self, frozen: Frozen, scheme: Scheme, dt: float, guess: Array, goal: tuple[float, float]
    ) -> Trial:
        flow, network, start = self.flow, self.network, self.now.point
        rate, anchor, produced = self._anchor(scheme, dt)
        mass = self._mass(np.maximum(start.rho, guess))
        if scheme.implicit:
            evaluate = partial(flow.at, frozen=frozen)
            rho = self.newton.solve(evaluate, rate, anchor, start.rho, guess, goal, mass)
        else:
            rho = self.newton.linearised(
                flow.at(self._pinned(start.rho, frozen), frozen), rate, anchor
            )
        if not np.isfinite(rho.sum()):
            raise StepFailed("the density was not finite")
        rho = self._pinned(rho, frozen)
        rho, moved = network.mended(rho if flow.equation.keeps_mass else self._emptied(rho))
        if moved > _MENDED * mass:
            raise StepFailed("the density fell below zero")
        if flow.equation.keeps_mass:
            if not np.abs(network.masses(rho) - self.masses).sum() <= _ROUNDED * mass:
                raise StepFailed("rounding lost mass")
            rho = network.scaled(rho, self.masses)
        trial = self._trial(self._pinned(rho, frozen), frozen._replace(lagged=None), 0.0)
        if not flow.equation.sources:
            return trial
        return trial._replace(produced=produced + float(np.sum(trial.point.produced)) / rate)

    def _anchor(self, scheme: Scheme, dt: float) -> tuple[float, Array, float]:
        """The scheme's rate, and its anchors for the density and for the mass produced."""
        start, weight = self.now.point, self.network.weight
        rate, lead = scheme.rate_and_lead(dt, self.past)
        anchor = self.unknown(self.now) + lead
        if scheme.old_force and scheme.implicit:
            anchor += np.append(start.gain / weight, np.sum(start.produced)) / rate
        rho, produced = anchor[:-1], float(anchor[-1])
        rho[self.flow.pinned] = start.rho[self.flow.pinned]
        if not self.flow.equation.keeps_mass:
            sunk = np.asarray(start.produced) < 0
            rho, produced = (
                self._emptied(rho),
                produced - float(weight @ (sunk * np.minimum(rho, 0))),
            )
        rho, moved = self.network.mended(rho)
        if moved > _MENDED * self._mass(start.rho):  # too long a step for the past to say anything
            return 1 / dt, start.rho, self.now.produced
        return rate, rho, produced

    def _emptied(self, rho: Array) -> Array:
        """With zero where a sink would take more than is there."""
        point, openings = self.now.point, self.flow.openings
        sunk = np.asarray(point.produced) < 0
        if openings is not None and point.entering is not None:
            sunk = sunk | (openings.gathered(point.entering) < 0)
        return np.where(sunk, np.maximum(rho, 0), rho)

    def _accept(self, trial: Trial, dt: float) -> None:
        super()._accept(trial, dt)
        self.most = max(self.most, float(self.network.weight @ self.now.point.rho))

    def totals(self) -> tuple[float, float]:
        """What has come in is the rest of the change in mass: the boundaries' own reaction."""
        if self.flow.equation.keeps_mass:
            return 0.0, 0.0
        change = float((self.network.weight * self.now.point.rho).sum()) - self.first
        return (
            (self.now.produced, change - self.now.produced) if self.flow.openings else (change, 0.0)
        )

    def inflow(self) -> Array | None:
        rising = (
            schemes.velocity(self.past)[self.flow.pinned]
            if self.past and len(self.flow.pinned)
            else 0.0
        )
        return self.flow.inflow(self.now.point, rising)

    def _error(self, scheme: Scheme, dt: float, trial: Trial) -> float:
        factor, before, after = self.newton.factor, self.now.point, trial.point
        assert factor is not None
        weight = self.network.weight
        if self.past:
            past = self.past[: scheme.order]
            missed = self.unknown(trial) - self.unknown(self.now) - schemes.extrapolate(dt, past)
            load = weight * missed[:-1] * scheme.error_share(dt, past)
        else:
            load = (after.gain - before.gain) * (dt / 2)
        load[self.flow.pinned] = 0
        error = float(weight @ np.abs(factor.solve(factor.rate * load)) / self._mass(after.rho))
        if not np.isfinite(error):
            raise StepFailed("the energy or its gradient was not finite")
        return error

    def pack(self) -> dict[str, Any]:
        """With the matrix whose factor is being reused."""
        ledger, factor = Ledger(self.first, self.now.produced, self.most), self.newton.factor
        data = super().pack() | {"masses": self.masses, "ledger": ledger}
        data |= {"haste": self.now.point.frozen.haste}
        if factor is not None:
            data |= {"matrix": factor.values, "rate": factor.rate, "wasted": factor.wasted}
        return data

    def unpack(self, data: Arrays) -> None:
        super().unpack(data)
        self.masses = data["masses"]
        if "matrix" in data and (solve := self.newton.solver.factor(data["matrix"])):
            rate, wasted = float(data["rate"]), int(data["wasted"])
            self.newton.factor = Factor(solve, data["matrix"], rate, wasted)
