"""Steady flow through a box of pixels, by finite volumes that share nothing with femflow."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spsolve


def conductivity(values, split=1):
    """The uniform mobility that would pass as much from left to right as these square pixels do.

    Each pixel is `split` into so many volumes along each axis. The other sides are closed.
    """
    for axis in range(values.ndim):
        values = values.repeat(split, axis)
    numbers, flat = np.arange(values.size).reshape(values.shape), values.ravel()
    first, second = (
        np.concatenate([np.delete(numbers, end, axis).ravel() for axis in range(values.ndim)])
        for end in (-1, 0)
    )
    faces = 2 / (1 / flat[first] + 1 / flat[second])
    between = scipy.sparse.coo_array((faces, (first, second)), shape=(values.size,) * 2)
    between = between + between.T
    left, right = (2 * flat * np.isin(numbers, numbers[..., end]).ravel() for end in (0, -1))
    matrix = scipy.sparse.diags_array(between.sum(axis=1) + left + right) - between
    flux = right @ spsolve(matrix.tocsc(), left)
    return flux * values.shape[-1] ** 2 / values.size
