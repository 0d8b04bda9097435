"""Forecasting the forces that change slowly, from their values at the ends of the last steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._stepping.schemes import Increment
from .energy import DiscreteEnergy
from .state import MapState

_CALM = 0.35  # the most that a step may be, over the time in which such a force answers a move


class Forecast(NamedTuple):
    """A ``force`` at the start of a step and its ``rise`` over it: a line with the right mean."""

    force: Array | float
    rise: Array | float


def _is_stiff(answer: Array, move: Array, dt: float, mass: Array) -> bool:
    """Whether dt times the Rayleigh quotient −δf·δx / (δx·M δx) is too large to extrapolate."""
    return bool(-dt * np.vdot(answer, move) > _CALM * np.vdot(mass[:, None] * move, move))


class SlowForces:
    """All but those of the ``fast`` energy, which is that of the pressure and the springs.

    ``past`` has them at the ends of the last three steps, the latest first. It is empty if there
    are none, or if no step has a use for them.
    """

    def __init__(self, fast: DiscreteEnergy, past: tuple[Array, ...]) -> None:
        self.fast, self.past = fast, past

    def at(self, state: MapState) -> Array:
        return self.fast.load(state.at).gradient - state.load.gradient

    def with_latest(self, state: MapState) -> tuple[Array, ...]:
        """Give ``past`` as it is after a step that has ended at this ``state``."""
        return self.at(state), *self.past[:2]

    def are_calm(self, steps: Sequence[Increment], dt: float, mass: Array) -> bool:
        """Whether they have answered the last of the ``steps`` slowly, beside ``dt``."""
        if len(self.past) < 2 or not steps:
            return True
        return not _is_stiff(self.past[0] - self.past[1], steps[0].change, dt, mass)

    def extrapolated(self, steps: Sequence[Increment], dt: float) -> Array:
        """After ``dt``, along the line through the last two."""
        if len(self.past) < 2 or not steps:
            return self.past[0]
        return self.past[0] + dt / steps[0].dt * (self.past[0] - self.past[1])

    def forecast(self, steps: Sequence[Increment], dt: float, mass: Array) -> Forecast | None:
        """From the parabola through the last three. None if they are too few, or too stiff."""
        forces = self.past
        if not forces:
            return Forecast(0.0, 0.0)
        if len(forces) < 3 or len(steps) < 2 or not self.are_calm(steps, dt, mass):
            return None
        last, before = steps
        first = (forces[0] - forces[1]) / last.dt
        second = (first - (forces[1] - forces[2]) / before.dt) / (last.dt + before.dt)
        # The second differences hold whatever is growing from step to step.
        swerve = (last.change / last.dt - before.change / before.dt) / (last.dt + before.dt)
        if _is_stiff(second, swerve, dt, mass):
            return None
        return Forecast(forces[0] - dt * dt / 6 * second, dt * first + dt * (dt + last.dt) * second)
