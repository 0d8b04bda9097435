"""The time schemes for M ẏ = F(y). Each turns the past of a run into one equation,

    σ M (y − a) = F(y)  +  F(the step's start), for those that have ``old_force``,

with a shift σ of the order of 1 / dt, and an anchor a. Where F = −∇E, that is the minimum of
½ σ ‖y − a‖²_M + E(y): for implicit Euler, the step of Jordan, Kinderlehrer and Otto.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .._compiled import Array

_HARMONIC = 0.0, *accumulate(1 / j for j in range(1, 7))  # 1 + 1/2 + … + 1/k, by k


class Increment(NamedTuple):
    """A step that has been taken, and its change of y. Lists of them have the latest first."""

    dt: float
    change: Array


@dataclass(frozen=True)
class Scheme:
    """Implicit Euler, with σ = 1 / dt and a = yₙ.

    It is of first order and L-stable, and it lowers the energy for any step.
    """

    order: int = 1
    implicit: bool = True  # whether F(y) is in the equation
    old_force: bool = False  # whether F at the step's start is in the equation
    adapts: bool = False  # whether a cheaper step may replace it: stabilised, or of higher order
    extrapolates: bool = True  # whether Newton's method starts from an extrapolation, or from yₙ

    def for_step(self, dt: float, past: Sequence[Increment]) -> "Scheme":
        """Give the scheme to use for a step of length ``dt``.

        It is this one, or implicit Euler if the step is so much longer than the last that the past
        would mislead.
        """
        return EULER if self.order >= 2 and past and dt > 5 * past[0].dt else self

    def predict(self, dt: float, past: Sequence[Increment]) -> Array | float:
        """Give the change of y that a step is expected to make."""
        return extrapolate(dt, past[: max(self.order, 2)]) if self.extrapolates else 0.0

    def shift_and_offset(self, dt: float, past: Sequence[Increment]) -> tuple[float, Array | float]:
        """Give the shift σ, and the offset a − yₙ of the anchor from the step's start."""
        return 1 / dt, 0.0

    def error_share(self, dt: float, past: Sequence[Increment]) -> float:
        """Give the local error, as a share of the distance from the extrapolation of ``past``."""
        return dt / (2 * dt + past[0].dt)


class BDF2(Scheme):
    """The backward difference formula of second order, which is L-stable. With r = dt / dtₙ,

        σ = (1 + 2r) / ((1 + r) dt),    a = yₙ + r² / (1 + 2r) (yₙ − yₙ₋₁).

    Its first step is implicit Euler's.
    """

    def shift_and_offset(self, dt: float, past: Sequence[Increment]) -> tuple[float, Array | float]:
        if not past:
            return 1 / dt, 0.0
        ratio = dt / past[0].dt
        return (1 + 2 * ratio) / ((1 + ratio) * dt), ratio**2 / (1 + 2 * ratio) * past[0].change

    def error_share(self, dt: float, past: Sequence[Increment]) -> float:
        if len(past) < 2:
            return super().error_share(dt, past)
        return dt * (dt + past[0].dt) / (2 * dt + past[0].dt) / (dt + past[0].dt + past[1].dt)


class BDF(Scheme):
    """The backward difference formula of order k, with a fixed leading coefficient.

    With the polynomial P through the last k + 1 values of y, and everything at the step's end,

        ẏ = Ṗ + σ (y − P),    σ = (1 + 1/2 + … + 1/k) / dt.

    So σ does not depend on the earlier steps' lengths (Jackson and Sacks-Davis, ACM TOMS 6, 1980).
    """

    def shift_and_offset(self, dt: float, past: Sequence[Increment]) -> tuple[float, Array | float]:
        shift = _HARMONIC[self.order] / dt
        values, slopes = _lagrange_weights(dt, past[: self.order])
        return shift, _combined(values - slopes / shift, past)

    def error_share(self, dt: float, past: Sequence[Increment]) -> float:
        return dt / (dt + sum([increment.dt for increment in past])) / _HARMONIC[self.order]


class CrankNicolson(Scheme):
    """The trapezoidal rule, with σ = 2 / dt and a = yₙ.

    It is of second order and A-stable, but does not damp the stiffest modes.
    """

    def shift_and_offset(self, dt: float, past: Sequence[Increment]) -> tuple[float, Array | float]:
        return 2 / dt, 0.0

    def error_share(self, dt: float, past: Sequence[Increment]) -> float:
        if len(past) < 2:
            return super().error_share(dt, past)
        return dt**2 / (2 * (dt + past[0].dt) * (dt + past[0].dt + past[1].dt))


class Explicit(Scheme):
    """The paper's linear scheme, of first order.

    On the moving mesh only the regularizer is implicit, and it is stable for dt ≲ h². On the fixed
    mesh it is the linearly implicit Euler method.
    """


class Stabilised(Scheme):
    """A step of ``chebyshev``, whose error constant is about a tenth."""

    def error_share(self, dt: float, past: Sequence[Increment]) -> float:
        if len(past) < 2:
            return super().error_share(dt, past)
        return 0.6 * dt**2 / ((dt + past[0].dt) * (dt + past[0].dt + past[1].dt))


EULER, STABILISED = Scheme(), Stabilised(order=2, implicit=False)
PSEUDO_TRANSIENT = Scheme(extrapolates=False)  # a long step towards a steady state
TRAPEZOIDAL = CrankNicolson(order=2, old_force=True)
SCHEMES = {
    "auto": BDF2(order=2, adapts=True),
    "bdf2": BDF2(order=2),
    "euler": EULER,
    "crank-nicolson": TRAPEZOIDAL,
    "explicit": Explicit(implicit=False, old_force=True),
}


def _lagrange_weights(dt: float, past: Sequence[Increment]) -> tuple[Array, Array]:
    """Give the weights of the past changes in y − yₙ, and in ẏ, a time ``dt`` after yₙ.

    Both are taken on the polynomial through the past values of y.
    """
    return _weights_of(dt, tuple([increment.dt for increment in past]))


@lru_cache(32)
def _weights_of(dt: float, lengths: tuple[float, ...]) -> tuple[Array, Array]:
    times = [0.0, *(-total for total in accumulate(lengths))]
    values, slopes = [], []
    for time in times[1:]:
        value, slope = 1.0, 0.0
        for other_time in times:
            if other_time != time:
                slope = (slope * (dt - other_time) + value) / (time - other_time)
                value *= (dt - other_time) / (time - other_time)
        values.append(value)
        slopes.append(slope)
    # The value of y that is i steps back is yₙ less the last i changes.
    return -_sums_from_the_end(values), -_sums_from_the_end(slopes)


def _sums_from_the_end(numbers: list[float]) -> Array:
    """Give the sum of each number and all that follow it. ``np.cumsum`` is slow on so few."""
    return np.array([*accumulate(reversed(numbers))][::-1])


def _combined(weights: Array, past: Sequence[Increment]) -> Array:
    total = weights[0] * past[0].change
    for weight, increment in zip(weights[1:].tolist(), past[1:]):
        total += weight * increment.change
    return total


def extrapolate(dt: float, past: Sequence[Increment]) -> Array | float:
    """Give the change over the next ``dt``, along the polynomial through the past values of y."""
    return _combined(_lagrange_weights(dt, past)[0], past) if past else 0.0


def velocity(past: Sequence[Increment]) -> Array:
    """Give ẏ at the end of the latest step, on the polynomial through the past values of y."""
    return _combined(_lagrange_weights(0.0, past)[1], past)
