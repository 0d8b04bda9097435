"""Derivatives of users' functions of a positive quantity, in any units."""

from collections.abc import Callable

import numpy as np

from ._compiled import Array


def log_slope(function: Callable[[Array], Array], x: Array, step: float) -> Array:
    """x f′(x), by differences of fourth order in log x."""
    a, b, c, d = (function(x * np.exp(k * step)) for k in (-2, -1, 1, 2))
    return (8 * (c - b) - (d - a)) / (12 * step)


def gradient(function: Callable[[Array], Array], points: Array, step: Array) -> Array:
    """Central differences along each axis, at points (d, n)."""
    rows = []
    for axis in range(len(points)):
        ahead, behind = points.copy(), points.copy()
        ahead[axis] += step
        behind[axis] -= step
        rows.append((function(ahead) - function(behind)) / (ahead[axis] - behind[axis]))
    return np.array(rows)
