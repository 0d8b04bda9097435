"""Runge–Kutta–Chebyshev steps, which need no matrix (Sommeijer, Shampine and Verwer, 1998).

They are of second order, and s stages are stable for decay rates up to 0.65 s² / dt. With F the
rate at y + D_(j−1), and F₀ that at y, the change at stage j is

    D_j = μ D_(j−1) + ν D_(j−2) + dt (κ F + γ F₀).

For a linear F = A y, other weights in the same recurrence sum Chebyshev's series of exp(dt A)
(Tal-Ezer, SIAM J. Numer. Anal. 26, 1989). That step is as exact as is asked, however long it is.
"""

import math
from functools import cache

import numpy as np
from scipy.special import ive

from .._compiled import Array, helper

TIME = 4  # the column of a stage's row that has the time of F, as a share of the step

_DAMPING = 2 / 13  # the authors' value, which keeps the stability polynomial under 0.95 in size
_NEARLY = 0.95  # the share of the radius for which a repeated number of stages must be stable
_MOST_STAGES = 600  # rounding grows as the square of the number of stages
_MOST_TERMS = 2000  # in the exponential's series, whose rounding grows more slowly


@helper
def stage_change(
    weights: tuple[float, float, float, float],
    last: float,
    before: float,
    rate: float,
    first: float,
) -> float:
    """Give D_j for one unknown, from D_(j−1), D_(j−2), F and F₀, in that order."""
    mu, nu, kappa, gamma = weights
    return mu * last + nu * before + kappa * rate + gamma * first


@helper
def stage_weights(row: Array, dt: float) -> tuple[float, float, float, float]:
    """Give μ, ν, κ dt and γ dt, from a row of ``coefficients``."""
    return row[0], row[1], dt * row[2], dt * row[3]


def implicit_worth(cell_dim: int, nodes: int) -> float:
    """Give how many stages cost as much as an implicit step, as measured on both meshes."""
    return (15, 150, 350)[cell_dim - 1] * (nodes / 1e4) ** 0.2 + 50_000 / nodes


def stages(dt: float, radius: float, worth: float, repeated: int = 0) -> int | None:
    """Give the number of stages with which a step is stable for decay rates up to ``radius``.

    Give None if that is too many, or more than the stages that an implicit step is ``worth``. A
    ``repeated`` number is kept if it is nearly enough, as the radius is only an upper bound.
    """
    if repeated >= math.sqrt(1 + 1.54 * _NEARLY * dt * radius):
        return repeated
    count = 1 + math.sqrt(1 + 1.54 * dt * radius)
    return int(count) if count <= min(worth, _MOST_STAGES) else None


@cache
def coefficients(count: int) -> Array:
    """Give a row (μ, ν, κ, γ, time) for each stage, from Chebyshev's polynomials Tⱼ at w₀."""
    w0 = 1 + _DAMPING / count**2
    j = np.arange(count + 1)
    angle, root = math.acosh(w0), math.sqrt(w0 * w0 - 1)
    value, slope = np.cosh(j * angle), j * np.sinh(j * angle) / root
    curvature = (j * j * value - w0 * slope) / root**2
    w1 = slope[-1] / curvature[-1]
    b = curvature[np.maximum(j, 2)] / slope[np.maximum(j, 2)] ** 2
    rows = np.zeros((count, 5))
    mu, nu, kappa, gamma, time = rows.T
    kappa[0] = b[1] * w1
    mu[1:], nu[1:] = 2 * w0 * b[2:] / b[1:-1], -b[2:] / b[:-2]
    kappa[1:] = 2 * w1 * b[2:] / b[1:-1]
    gamma[1:] = -(1 - b * value)[1:-1] * kappa[1:]
    time[:] = (w1 * b * slope)[:-1]
    return rows


def exponential(reach: float, error: float, worth: float) -> Array | None:
    """Give the rows of stages that sum exp(dt A), for decay rates up to ``reach`` / dt.

    Each mode's factor is right to within ``error``. Give None if that takes too many terms, or more
    than the stages that an implicit step is ``worth``.

    With x = 1 + 2 dt A / reach, exp(dt A) = 1 + Σ aₖ (Tₖ(x) − 1), where aₖ = 2 e^(−z) Iₖ(z) and
    z = reach / 2. So a shorter sum is still stable and keeps the mass. Divided by dt A, the series
    is Σ cⱼ Tⱼ(x), which Clenshaw's recurrence applies to dt F₀.
    """
    terms = 8 + math.sqrt(reach * math.log(4 / error))
    if terms > min(worth, _MOST_TERMS):
        return None
    a = 2 * ive(np.arange(int(1.5 * terms), 0, -1), reach / 2)  # from the last term to the first
    a = a[min(np.searchsorted(2 * a.cumsum(), error), len(a) - 2) :]
    rows = np.zeros((len(a), 5))
    mu, nu, kappa, gamma, _ = rows.T
    mu[:], nu[:], kappa[:] = 2, -1, 4 / reach
    gamma[:] = kappa * (a.cumsum().cumsum() - 1)
    rows[-1] *= 0.5, 1, 0.5, 0.5, 0
    return rows
