"""Derivatives of users' functions of a positive quantity, in any units."""

from collections.abc import Callable

import numpy as np

from ._compiled import Array

# Each shortening divides the step by 8, so this many take it from 1e-4 to near the rounding of x.
_SHORTENINGS = 11
# The relative noise of a function such as log(1 − x) / x at a small x. It is no sign of a barrier.
_NOISE = 1e-6


def log_slope(function: Callable[[Array], Array], x: Array, step: float) -> Array:
    """Give x f′(x), by differences of fourth order in log x."""
    steps, (a, b, c, d) = stencil(function, x, step)
    return (8 * (c - b) - (d - a)) / (12 * steps)


def stencil(function: Callable[[Array], Array], x: Array, step: float) -> tuple[Array, Array]:
    """Give a step h in log x for each point, and f at −2h, −h, h and 2h from it, as four rows.

    h is ``step``, except near a barrier, where f is singular or ends. There it is shortened until
    the third difference is small beside the second, as it is for any function that h resolves.
    """
    flat = x.ravel()
    offsets = np.array([[-2.0], [-1], [1], [2]])
    steps = np.full(x.size, step)
    values = np.empty((4, x.size))
    pending = np.arange(x.size)
    for shortenings in range(_SHORTENINGS):
        with np.errstate(all="ignore"):
            points = flat[pending] * np.exp(offsets * steps[pending])
            a, b, c, d = values[:, pending] = function(points.ravel()).reshape(points.shape)
            second, third = np.abs(a - b - c + d) / 3, np.abs(d - a - 2 * (c - b)) / 2
            rounding = (4e-15 if shortenings else _NOISE) * (
                np.abs(b) + np.abs(c - b) / steps[pending]
            )
            resolved = third <= 0.03 * second + 1e-6 * np.abs(c - b) + rounding
        pending = pending[~resolved & (np.isfinite(a) | np.isfinite(d))]
        if not len(pending):
            break
        steps[pending] /= 8
    else:
        steps[pending] *= 8  # the last values are those of the step before
    return steps.reshape(x.shape), values.reshape(4, *x.shape)


def gradient(function: Callable[[Array], Array], points: Array, step: Array) -> Array:
    """Give the gradient (d, n) at ``points`` (d, n), by central differences along each axis."""
    rows = []
    for axis in range(len(points)):
        ahead, behind = points.copy(), points.copy()
        ahead[axis] += step
        behind[axis] -= step
        rows.append((function(ahead) - function(behind)) / (ahead[axis] - behind[axis]))
    return np.array(rows)
