"""Foretelling the forces that change slowly, from their values at the ends of the last steps."""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._stepping.schemes import Move

_CALM = 0.35  # the most that a step may be, over the time in which such a force answers a move


class Forecast(NamedTuple):
    """The force at the start of a step, and its ``rise`` over it, for the right mean."""

    force: Array
    rise: Array


def forecast(forces: list[Array], past: list[Move], dt: float, mass: Array) -> Forecast | None:
    """``forces`` have the latest first. None if they are too few, or too stiff for this step."""
    if len(forces) < 3 or len(past) < 2:
        return None
    (last, before), (first, second) = past, (forces[0] - forces[1], forces[1] - forces[2])
    slope = first / last.dt
    bend = (slope - second / before.dt) / (last.dt + before.dt)
    # The second differences hold whatever is growing from step to step.
    swerve = (last.change / last.dt - before.change / before.dt) / (last.dt + before.dt)
    for answer, move in ((first, last.change), (bend, swerve)):
        if -dt * np.vdot(answer, move) > _CALM * np.vdot(mass[:, None] * move, move):
            return None
    rise = dt * slope + dt * (dt + last.dt) * bend
    return Forecast(forces[0] - dt * dt / 6 * bend, rise)
