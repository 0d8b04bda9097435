"""A raster as a smooth function, which a potential must be to give a force.

The value at a point is that of the plane which best fits the pixels round it, weighted by a cubic
B-spline. So a plane is kept exactly, right up to the edge of the data. With the least radius, of
two pixels, this is the cubic B-spline that has the pixels' values as its coefficients.
"""

import numpy as np

from .._compiled import Array, helper, in_threads, kernel
from .pixels import Pixels
from .raster import Raster

_LEAST = 2.0  # the least radius, in pixels


def smoothed(pixels: Pixels, x: Array, radius: Array | float = 0.0) -> Array:
    """Give the smooth values at ``x`` (d, n), from the pixels within each point's ``radius``."""
    d, n = x.shape
    u, radii = np.full((n, 3), 0.5), np.full((n, 3), _LEAST)
    u[:, :d] = np.nan_to_num(pixels.lattice(x).T).clip(-1e9, 1e9)
    radii[:, :d] = np.maximum(np.reshape(radius, (-1, 1)) / np.abs(pixels.step), _LEAST)
    values = pixels.values.reshape((1,) * (3 - d) + pixels.values.shape)
    values.flags.writeable = False
    middles = u.clip(0, values.shape[::-1])  # beyond the extent, the plane at its edge goes on
    sums = np.zeros((n, 5, 4))
    in_threads(_gather, n, 2000, values, middles, radii, sums)
    gram, loads = sums[:, : d + 1, : d + 1], sums[:, 4, : d + 1, None]
    has_data = gram[:, 0, 0] > 0
    gram += np.where(has_data, 1e-12 * gram[:, 0, 0], 1)[:, None, None] * np.diag([0] + [1] * d)
    gram[~has_data, 0, 0] = 1
    plane = np.linalg.solve(gram, loads)[:, :, 0]
    fitted = plane[:, 0] + (plane[:, 1:] * ((u - middles) / radii)[:, :d]).sum(axis=1)
    return fitted if has_data.all() else np.where(has_data, fitted, pixels.anywhere(x))


def coarsened(raster: Raster, size: float) -> Raster:
    """Give the raster averaged onto pixels a quarter to a half of this ``size``, if its are finer.

    A mesh with cells of that size then feels all the pixels, and not the few at its particles.
    """
    pixels = raster.pixels
    factors = 2 ** np.floor(np.log2(np.maximum(size / 2 / np.abs(pixels.step), 1)))
    counts = np.maximum(np.ceil(pixels.counts / factors), np.minimum(pixels.counts, 4)).astype(int)
    if (counts == pixels.counts).all():
        return raster
    if (key := f"coarsened to {counts}") not in pixels.memory:
        step = pixels.step * pixels.counts / counts
        places = np.indices(counts[::-1])[::-1].reshape(pixels.dim, -1)
        x = pixels.first[:, None] + step[:, None] * (places + 0.5)
        values = smoothed(pixels, x, float(np.abs(step).max())).reshape(counts[::-1])
        pixels.memory[key] = Raster(values, raster.extent, raster.origin)
    return pixels.memory[key]


@helper
def _spline(s: float) -> float:
    """Give the cubic B-spline that vanishes beyond s = ±1, up to a factor."""
    return max(1 - abs(s), 0.0) ** 3 - 4 * max(0.5 - abs(s), 0.0) ** 3


@helper
def _within(middle: float, radius: float, count: int) -> range:
    """Give the pixels along one axis whose centres are within a ``radius`` of the ``middle``."""
    return range(max(int(middle - radius + 0.5), 0), min(int(middle + radius + 0.5), count))


@kernel
def _gather(
    start: int, stop: int, values: Array, middles: Array, radii: Array, sums: Array
) -> None:
    """Add up each point's normal equations for the plane: four rows of a matrix, and its load."""
    for p in range(start, stop):
        for k in _within(middles[p, 2], radii[p, 2], values.shape[0]):
            z = (k + 0.5 - middles[p, 2]) / radii[p, 2]
            for j in _within(middles[p, 1], radii[p, 1], values.shape[1]):
                y = (j + 0.5 - middles[p, 1]) / radii[p, 1]
                ones = xs = squares = fs = fxs = 0.0
                for i in _within(middles[p, 0], radii[p, 0], values.shape[2]):
                    x, value = (i + 0.5 - middles[p, 0]) / radii[p, 0], values[k, j, i]
                    if abs(value) < np.inf:
                        w = _spline(x)
                        ones, xs, squares = ones + w, xs + w * x, squares + w * x * x
                        fs, fxs = fs + w * value, fxs + w * value * x
                weight, factors = _spline(y) * _spline(z), (1.0, 1.0, y, z)
                for b in range(4):
                    for a in range(4):
                        row = squares if a == b == 1 else xs if a == 1 or b == 1 else ones
                        sums[p, a, b] += weight * factors[a] * factors[b] * row
                    sums[p, 4, b] += weight * factors[b] * (fxs if b == 1 else fs)
