"""The time schemes. Each turns the past of a run into one minimisation problem.

With M the mass matrix plus any regularizer on the velocity, a step minimises

    ½ rate (x − anchor)ᵀ M (x − anchor)  +  E(x)  +  (the old force)·x, for some schemes.
"""

from dataclasses import dataclass
from typing import NamedTuple

from .._compiled import Array


class Move(NamedTuple):
    """A step that has been taken. Lists of them have the latest first."""

    dt: float
    change: Array


@dataclass(frozen=True)
class Scheme:
    """Implicit Euler: first order, L-stable, and it lowers the energy for any step."""

    order: int = 1
    implicit: bool = True  # whether E(x) is in the problem
    old_force: bool = False
    optional: bool = False  # whether a cheaper stabilised step may take its place
    extrapolates: bool = True  # whether the past steps foretell the next, as a start for Newton

    def guess(self, dt: float, past: list[Move]) -> Array | float:
        """The change that a step is expected to make."""
        return extrapolate(dt, past) if self.extrapolates else 0.0

    def rate_and_lead(self, dt: float, past: list[Move]) -> tuple[float, Array | float]:
        """The rate, and the anchor less the present positions."""
        return 1 / dt, 0.0

    def error_share(self, dt: float, past: list[Move]) -> float:
        """The local error, as a share of the distance from the extrapolation of ``past``."""
        return dt / (2 * dt + past[0].dt)


class BDF2(Scheme):
    """Variable-step BDF2: second order and L-stable. Its first step is implicit Euler's."""

    def rate_and_lead(self, dt: float, past: list[Move]) -> tuple[float, Array | float]:
        if not past:
            return 1 / dt, 0.0
        ratio = dt / past[0].dt
        return (1 + 2 * ratio) / ((1 + ratio) * dt), ratio**2 / (1 + 2 * ratio) * past[0].change

    def error_share(self, dt: float, past: list[Move]) -> float:
        if len(past) < 2:
            return super().error_share(dt, past)
        return dt * (dt + past[0].dt) / (2 * dt + past[0].dt) / (dt + past[0].dt + past[1].dt)


class CrankNicolson(Scheme):
    """Crank–Nicolson: second order and A-stable, but it does not damp the stiffest modes."""

    def rate_and_lead(self, dt: float, past: list[Move]) -> tuple[float, Array | float]:
        return 2 / dt, 0.0

    def error_share(self, dt: float, past: list[Move]) -> float:
        if len(past) < 2:
            return super().error_share(dt, past)
        return dt**2 / (2 * (dt + past[0].dt) * (dt + past[0].dt + past[1].dt))


class Explicit(Scheme):
    """The linear scheme: first order, with only the regularizer implicit. Stable for dt ≲ h²."""


class Stabilised(Scheme):
    """A step of ``chebyshev``, which only the scheme ``"auto"`` takes."""

    def error_share(self, dt: float, past: list[Move]) -> float:
        if len(past) < 2:
            return super().error_share(dt, past)
        return 0.6 * dt**2 / ((dt + past[0].dt) * (dt + past[0].dt + past[1].dt))


EULER, STABILISED = Scheme(), Stabilised(order=2, implicit=False)
LEAP = Scheme(extrapolates=False)  # towards a steady state
TRAPEZOIDAL = CrankNicolson(order=2, old_force=True)
SCHEMES = {
    "auto": BDF2(order=2, optional=True),
    "bdf2": BDF2(order=2),
    "euler": EULER,
    "crank-nicolson": TRAPEZOIDAL,
    "explicit": Explicit(implicit=False, old_force=True),
}


def extrapolate(dt: float, past: list[Move]) -> Array | float:
    """The change over the next ``dt``, along the polynomial through the past positions."""
    if not past:
        return 0.0
    last = past[0]
    if len(past) == 1:
        return dt / last.dt * last.change
    bend = dt * (dt + last.dt) / (last.dt + past[1].dt)
    return (dt + bend) / last.dt * last.change - bend / past[1].dt * past[1].change


def velocity(past: list[Move]) -> Array:
    """The velocity at the end of the latest move, to second order when there are two."""
    last = past[0]
    if len(past) == 1:
        return last.change / last.dt
    bend = last.dt / (last.dt + past[1].dt)
    return (1 + bend) / last.dt * last.change - bend / past[1].dt * past[1].change
