"""Runge–Kutta–Chebyshev steps, which need no matrix (Sommeijer, Shampine and Verwer, 1998).

They are of second order, and s stages are stable for decay rates up to 0.65 s² / dt. With F the
rate at y + D_(j−1), and F₀ that at y, the change at stage j is

    D_j = μ D_(j−1) + ν D_(j−2) + dt (κ F + γ F₀).
"""

import math
from functools import cache

import numpy as np

from .._compiled import Array, helper

TIME = 4  # the column of a stage's row that has the time of F, as a share of the step

_DAMPING = 2 / 13  # theirs, which keeps the stability polynomial under 0.95 in size
_MOST_STAGES = 600  # rounding grows as their square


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
