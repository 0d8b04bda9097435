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

_DAMPING = 2 / 13  # theirs, which keeps the stability polynomial under 0.95 in size
_MOST_STAGES, _MOST_TERMS = 600, 2000  # rounding grows as their square, and the series' more slowly


@helper
def stage_change(
    weights: tuple[float, float, float, float],
    last: float,
    before: float,
    rate: float,
    first: float,
) -> float:
    """D_j, from D_(j−1), D_(j−2), F and F₀, for one unknown."""
    mu, nu, kappa, gamma = weights
    return mu * last + nu * before + kappa * rate + gamma * first


@helper
def stage_weights(row: Array, dt: float) -> tuple[float, float, float, float]:
    """μ, ν, κ dt and γ dt, from a row of ``coefficients``."""
    return row[0], row[1], dt * row[2], dt * row[3]


def implicit_worth(cell_dim: int, nodes: int) -> float:
    """The stages that cost as much as an implicit step, as measured on both meshes."""
    return (15, 150, 350)[cell_dim - 1] * (nodes / 1e4) ** 0.2 + 50_000 / nodes


def stages(dt: float, radius: float, worth: float) -> int | None:
    """For decay rates up to ``radius``. None if that is more than an implicit step is ``worth``."""
    count = 1 + math.sqrt(1 + 1.54 * dt * radius)
    return int(count) if count <= min(worth, _MOST_STAGES) else None


@cache
def coefficients(count: int) -> Array:
    """A row (μ, ν, κ, γ, time) for each stage, from Chebyshev's polynomials Tⱼ at w₀."""
    w0, j = 1 + _DAMPING / count**2, np.arange(count + 1)
    angle, root = math.acosh(w0), math.sqrt(w0 * w0 - 1)
    value, first = np.cosh(j * angle), j * np.sinh(j * angle) / root
    second = (j * j * value - w0 * first) / root**2
    w1, b = first[-1] / second[-1], second[np.maximum(j, 2)] / first[np.maximum(j, 2)] ** 2
    rows = np.zeros((count, 5))
    mu, nu, kappa, gamma, time = rows.T
    kappa[0] = b[1] * w1
    mu[1:], nu[1:] = 2 * w0 * b[2:] / b[1:-1], -b[2:] / b[:-2]
    kappa[1:] = 2 * w1 * b[2:] / b[1:-1]
    gamma[1:] = -(1 - b * value)[1:-1] * kappa[1:]
    time[:] = (w1 * b * first)[:-1]
    return rows


def exponential(reach: float, error: float, worth: float) -> Array | None:
    """The rows for decay rates up to ``reach`` / dt, with this ``error`` in each mode's factor.

    With x = 1 + 2 dt A / reach, exp(dt A) = 1 + Σ aₖ (Tₖ(x) − 1), where aₖ = 2 e^(−z) Iₖ(z) and
    z = reach / 2. So a shorter sum is still stable and keeps the mass. Divided by dt A it is
    Σ cⱼ Tⱼ(x), which Clenshaw's recurrence applies to dt F₀.
    """
    most = 8 + math.sqrt(reach * math.log(4 / error))
    if most > min(worth, _MOST_TERMS):
        return None
    a = 2 * ive(np.arange(int(1.5 * most), 0, -1), reach / 2)  # from the last term to the first
    a = a[min(np.searchsorted(2 * a.cumsum(), error), len(a) - 2) :]
    rows = np.zeros((len(a), 5))
    mu, nu, kappa, gamma, _ = rows.T
    mu[:], nu[:], kappa[:] = 2, -1, 4 / reach
    gamma[:] = kappa * (a.cumsum().cumsum() - 1)
    rows[-1] *= 0.5, 1, 0.5, 0.5, 0
    return rows
