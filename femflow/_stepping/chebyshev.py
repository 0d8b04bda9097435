"""Runge–Kutta–Chebyshev steps, which need no matrix (Sommeijer, Shampine and Verwer, 1998).

They are of second order, and s stages are stable for decay rates up to 0.65 s² / dt. With F the
rate at y + D_(j−1), and F₀ that at y, the change at stage j is

    D_j = μ D_(j−1) + ν D_(j−2) + dt (κ F + γ F₀).
"""

import math
from functools import cache

import numpy as np

from .._compiled import Array

MU, NU, KAPPA, GAMMA, TIME = range(5)  # the last is that of F, as a share of the step

_DAMPING = 2 / 13
_MOST = 600  # stages; rounding grows as their square


def stages(dt: float, radius: float, worth: float) -> int | None:
    """For rates up to ``radius``. None if that is more than an implicit step is ``worth``."""
    count = 1 + math.sqrt(1 + 1.54 * dt * radius)
    return int(count) if count <= min(worth, _MOST) else None


@cache
def coefficients(count: int) -> Array:
    """A row for each stage."""
    w0, j = 1 + _DAMPING / count**2, np.arange(count + 1)
    angle, root = math.acosh(w0), math.sqrt(w0 * w0 - 1)
    value, slope = np.cosh(j * angle), j * np.sinh(j * angle) / root  # of Chebyshev's polynomials
    bend = (j * j * value - w0 * slope) / root**2
    w1, b = slope[-1] / bend[-1], bend[np.maximum(j, 2)] / slope[np.maximum(j, 2)] ** 2
    rows = np.zeros((count, 5))
    rows[0, KAPPA] = b[1] * w1
    rows[1:, MU], rows[1:, NU] = 2 * w0 * b[2:] / b[1:-1], -b[2:] / b[:-2]
    rows[1:, KAPPA] = 2 * w1 * b[2:] / b[1:-1]
    rows[1:, GAMMA] = -(1 - b * value)[1:-1] * rows[1:, KAPPA]
    rows[:, TIME] = (w1 * b * slope)[:-1]
    return rows
