"""Steps of the density on a fixed mesh."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._stepping import schemes
from .._stepping.schemes import Scheme
from .._stepping.stepper import Level, StepFailed, Stepper
from .flow import Flow, Point
from .newton import Factor, Newton

_MENDED = 1e-3  # the share of the mass that a step may move to fill negative values
_ROUNDED = 1e-8  # and that it may lose to rounding, in a badly conditioned solve


class Trial(NamedTuple):
    point: Point
    level: Level


class DensityStepper(Stepper[Trial]):
    """The unknown is the density at the nodes. ``masses`` is what each piece of the mesh holds."""

    def __init__(self, flow: Flow, scheme: Scheme, rho: Array) -> None:
        super().__init__(scheme)
        self.flow, self.network, self.newton = flow, flow.network, Newton(flow)
        self.masses = self.network.masses(rho)
        self.now = self._trial(rho)

    def _trial(self, rho: Array) -> Trial:
        point = self.flow.at(rho)
        return Trial(point, self.flow.level(point))

    def unknown(self, trial: Trial) -> Array:
        return trial.point.rho

    def level(self, trial: Trial) -> Level:
        return trial.level

    def pace(self) -> float:
        return float(np.abs(self.now.point.gain).sum() / self.masses.sum())

    def _forces(self) -> Array:
        return self.now.point.gain

    def _solve(self, scheme: Scheme, dt: float, goal: tuple[float, float]) -> Trial:
        """Obtuse edges can raise the energy. If Euler's step does, it is taken without them."""
        conductance = self.now.point.conductance
        trial = self._solve_with(conductance, scheme, dt, goal)
        level = self.now.level
        rises = trial.level.energy > level.energy + 10 * level.rounding + level.noise
        if rises and scheme.order == 1 and conductance.min() < 0:
            return self._solve_with(np.maximum(conductance, 0), scheme, dt, goal)
        return trial

    def _solve_with(
        self, conductance: Array, scheme: Scheme, dt: float, goal: tuple[float, float]
    ) -> Trial:
        flow, network, start = self.flow, self.network, self.now.point
        rate, lead = scheme.rate_and_lead(dt, self.past)
        if scheme.implicit:
            if scheme.old_force:
                lead = lead + start.gain / (rate * network.weight)
            guess = np.maximum(start.rho + schemes.extrapolate(dt, self.past), 0)
            lagged = flow.lagged(guess if scheme.order == 2 else start.rho)
            evaluate = partial(flow.at, lagged=lagged, conductance=conductance)
            anchor, moved = network.mended(start.rho + lead)
            if moved > _MENDED:  # the step is too long for the past to say anything
                rate, anchor = 1 / dt, start.rho
            rho = self.newton.solve(evaluate, rate, anchor, start.rho, guess, goal)
        else:
            start = (
                start if conductance is start.conductance else flow.at(start.rho, None, conductance)
            )
            rho = self.newton.linearised(start, rate)
        rho = self._mended(rho)
        if not np.abs(network.masses(rho) - self.masses).sum() <= _ROUNDED * self.masses.sum():
            raise StepFailed("rounding lost mass")
        return self._trial(network.scaled(rho, self.masses))

    def _mended(self, rho: Array) -> Array:
        if not np.isfinite(rho.sum()):
            raise StepFailed("the density was not finite")
        rho, moved = self.network.mended(rho)
        if moved > _MENDED:
            raise StepFailed("the density fell below zero")
        return rho

    def _error(self, scheme: Scheme, dt: float, trial: Trial) -> float:
        factor, before, after = self.newton.factor, self.now.point, trial.point
        assert factor is not None
        weight = self.network.weight
        if self.past:
            past = self.past[: scheme.order]
            missed = after.rho - before.rho - schemes.extrapolate(dt, past)
            load = weight * missed * scheme.error_share(dt, past)
        else:
            load = (after.gain - before.gain) * (dt / 2)
        error = float(weight @ np.abs(factor.solve(factor.rate * load)) / self.masses.sum())
        if not np.isfinite(error):
            raise StepFailed("the energy or its gradient was not finite")
        return error

    def pack(self) -> dict[str, Any]:
        """With the matrix whose factor is being reused."""
        data, factor = super().pack() | {"masses": self.masses}, self.newton.factor
        if factor is not None:
            data |= {"matrix": factor.values, "rate": factor.rate, "wasted": factor.wasted}
        return data

    def unpack(self, data: Arrays) -> None:
        super().unpack(data)
        self.masses = data["masses"]
        if "matrix" in data and (solve := self.newton.solver.factor(data["matrix"])):
            rate, wasted = float(data["rate"]), int(data["wasted"])
            self.newton.factor = Factor(solve, data["matrix"], rate, wasted)
