"""Sums over pairs in a periodic box, where each pair counts by its nearest image.

That kernel is not radial, so the other fast sums do not serve. A few points get its matrix. Many
are spread on an even grid, which is convolved by FFTs (Hockney and Eastwood's particle mesh).
"""

from collections.abc import Callable
from functools import reduce
from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy import fft

from .._compiled import Array

Radial = Callable[[Array], Array]  # W, at distances that may be 0

_DENSE = 2500  # points, up to which the matrix is kept
_FINER = 2.0  # the points' mean spacing over the grid's, at which the grid adds the lesser error


class NearestImages:
    """Σⱼ mⱼ W(|pᵢ − pⱼ|), for fixed ``points`` (n, d). ``periods`` is 0 along an open axis.

    ``own`` is each point's W for itself, and they stand for the ``volume``.
    """

    def __init__(self, kernel: Radial, points: Array, periods: Array, own: Array, volume: float):
        self.periods, (count, d) = periods, points.shape
        self._matrix, self.cost = None, count * min(1e-3 * count, 0.3 * 2**d)
        if count <= _DENSE:
            squares = (self._nearest(x - x[:, None], k) ** 2 for k, x in enumerate(points.T))
            self._matrix = kernel(np.sqrt(reduce(np.add, squares)) + np.eye(count))
            np.fill_diagonal(self._matrix, own)
            return
        spacing = (volume / count) ** (1 / d) / _FINER
        lengths = np.where(periods > 0, periods, 2 * np.ptp(points, axis=0) + 8 * spacing)
        self._shape = [fft.next_fast_len(int(n) + 1, real=True) for n in lengths / spacing]
        steps = lengths / self._shape
        offsets = [
            np.minimum(np.arange(n), n - np.arange(n)) * h for n, h in zip(self._shape, steps)
        ]
        r = np.sqrt(sum(x**2 for x in np.meshgrid(*offsets, indexing="ij", sparse=True)))
        r.flat[0] = spacing
        values = kernel(r)
        values.flat[0] = np.median(own)
        self._spectrum = fft.rfftn(values).real
        self._spread = self._spreading((points - points.min(axis=0)) / steps)

    def _nearest(self, gaps: Array, axis: int) -> Array:
        period = self.periods[axis]
        return gaps - period * np.round(gaps / period) if period else gaps

    def _spreading(self, places: Array) -> sp.csr_array:
        """By quadratic B-splines, (points, grid)."""
        nearest = np.round(places).astype(int)
        gap = places - nearest
        shares = {-1: (0.5 - gap) ** 2 / 2, 0: 0.75 - gap**2, 1: (0.5 + gap) ** 2 / 2}
        moves = list(product((-1, 0, 1), repeat=places.shape[1]))
        values = [np.prod([shares[m][:, k] for k, m in enumerate(move)], axis=0) for move in moves]
        columns = [np.ravel_multi_index((nearest + move).T, self._shape, "wrap") for move in moves]
        rows = np.tile(np.arange(len(places)), len(moves))
        shape = len(places), int(np.prod(self._shape))
        return sp.csr_array((np.concatenate(values), (rows, np.concatenate(columns))), shape)

    def __call__(self, mass: Array) -> Array:
        if self._matrix is not None:
            return self._matrix @ mass
        spectrum = fft.rfftn((mass @ self._spread).reshape(self._shape)) * self._spectrum
        return self._spread @ fft.irfftn(spectrum, self._shape).ravel()
