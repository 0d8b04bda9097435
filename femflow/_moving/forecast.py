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


def _stiff(answer: Array, move: Array, dt: float, mass: Array) -> bool:
    return bool(-dt * np.vdot(answer, move) > _CALM * np.vdot(mass[:, None] * move, move))


def is_calm(forces: list[Array], past: list[Move], dt: float, mass: Array) -> bool:
    """Whether they have answered the last move slowly, beside ``dt``. The latest is the first."""
    if len(forces) < 2 or not past:
        return True
    return not _stiff(forces[0] - forces[1], past[0].change, dt, mass)


def forecast(forces: list[Array], past: list[Move], dt: float, mass: Array) -> Forecast | None:
    """None if the ``forces`` are too few, or too stiff for this step."""
    if len(forces) < 3 or len(past) < 2 or not is_calm(forces, past, dt, mass):
        return None
    last, before = past
    slope = (forces[0] - forces[1]) / last.dt
    bend = (slope - (forces[1] - forces[2]) / before.dt) / (last.dt + before.dt)
    # The second differences hold whatever is growing from step to step.
    swerve = (last.change / last.dt - before.change / before.dt) / (last.dt + before.dt)
    if _stiff(bend, swerve, dt, mass):
        return None
    return Forecast(forces[0] - dt * dt / 6 * bend, dt * slope + dt * (dt + last.dt) * bend)
