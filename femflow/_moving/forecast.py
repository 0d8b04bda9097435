"""Forecasting the forces that change slowly, from their values at the ends of the last steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._stepping.schemes import Increment
from .energy import DiscreteEnergy
from .state import MapState

_CALM = 0.35  # the longest step, as a share of the time in which a slow force answers a move


class Forecast(NamedTuple):
    """A straight line in time with the same mean over a step as the forecast force.

    ``force`` is its value at the start of the step, and ``rise`` its change over the step.
    """

    force: Array | float
    rise: Array | float


def _is_stiff(response: Array, move: Array, dt: float, mass: Array) -> bool:
    """Say whether a force responds to a move too quickly to be extrapolated over ``dt``.

    The measure is dt times the Rayleigh quotient −δf·δx / (δx·M δx), where δf is the ``response``
    to the ``move`` δx, and M is the lumped ``mass``.
    """
    return bool(-dt * np.vdot(response, move) > _CALM * np.vdot(mass[:, None] * move, move))


class SlowForces:
    """All the forces but those of the ``fast`` energy, which is the pressure's and the springs'.

    ``past`` has the slow forces at the ends of the last three steps, the latest first. It is empty
    if the equation has none, or if no step has a use for them.
    """

    def __init__(self, fast: DiscreteEnergy, past: tuple[Array, ...]) -> None:
        self.fast, self.past = fast, past

    def at(self, state: MapState) -> Array:
        """Give the slow forces on the nodes of a ``state``, (N, d)."""
        return self.fast.load(state.at).gradient - state.load.gradient

    def with_latest(self, state: MapState) -> tuple[Array, ...]:
        """Give ``past`` as it is after a step that has ended at this ``state``."""
        return self.at(state), *self.past[:2]

    def are_calm(self, steps: Sequence[Increment], dt: float, mass: Array) -> bool:
        """Say whether the forces responded to the last step slowly enough for a step of ``dt``."""
        if len(self.past) < 2 or not steps:
            return True
        return not _is_stiff(self.past[0] - self.past[1], steps[0].change, dt, mass)

    def extrapolated(self, steps: Sequence[Increment], dt: float) -> Array:
        """Give the forces after ``dt``, along the line through their last two values."""
        if len(self.past) < 2 or not steps:
            return self.past[0]
        return self.past[0] + dt / steps[0].dt * (self.past[0] - self.past[1])

    def forecast(self, steps: Sequence[Increment], dt: float, mass: Array) -> Forecast | None:
        """Forecast the forces over the next ``dt``, from the parabola through their last values.

        Give None if fewer than three values are known, or if the forces are too stiff. If there are
        no slow forces, the forecast is zero.
        """
        forces = self.past
        if not forces:
            return Forecast(0.0, 0.0)
        if len(forces) < 3 or len(steps) < 2 or not self.are_calm(steps, dt, mass):
            return None
        last, before = steps
        first_difference = (forces[0] - forces[1]) / last.dt
        second_difference = (first_difference - (forces[1] - forces[2]) / before.dt) / (
            last.dt + before.dt
        )
        # The second differences hold whatever is growing from step to step.
        swerve = (last.change / last.dt - before.change / before.dt) / (last.dt + before.dt)
        if _is_stiff(second_difference, swerve, dt, mass):
            return None
        return Forecast(
            forces[0] - dt * dt / 6 * second_difference,
            dt * first_difference + dt * (dt + last.dt) * second_difference,
        )
