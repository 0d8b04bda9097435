"""Points at which to search a function, spread evenly over many simplices."""

import numpy as np

from .._compiled import Array


def dealt(corners: int, count: int, simplices: Array) -> Array:
    """Give about ``count`` barycentric points in each simplex, (simplices, points, ``corners``).

    ``simplices`` has their numbers. Each simplex takes a different run of one Kronecker sequence,
    so the cells of a regular mesh do not all miss the same thin layer. The mean of its points is
    its centre.
    """
    run = max(2, count // corners)
    numbers = simplices[:, None] * run + np.arange(run) + 0.5
    spread = numbers[:, :, None] * np.sqrt([2.0, 3.0, 5.0][: corners - 1]) % 1
    local = np.diff(np.sort(spread, axis=2), prepend=0, append=1)
    return np.concatenate([np.roll(local, k, axis=2) for k in range(corners)], axis=1)
