"""Sums over pairs in a periodic box, where each pair counts by its nearest image.

That kernel is not radial, so the other fast sums do not serve. A few points get its matrix. For
many, it is split as in Hockney and Eastwood's particle–particle particle–mesh method. A smooth
part is spread on an even grid and convolved by FFTs. The rest vanishes beyond a few of the grid's
spacings, and is summed directly, so a graded mesh keeps its detail however coarse the grid is.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy import fft
from scipy.spatial import cKDTree

from .._compiled import Array

Radial = Callable[[Array], Array]  # W, at distances that may be 0

_DENSE = 2500  # the dense matrix is kept for up to this many points
_FINER = 2.0  # the grid is this much finer than the points, so that it adds the lesser error
_NEAR = 5.0  # pairs within this many of the grid's spacings are summed directly
_PAIRS = 10  # this many near pairs cost as much as one point of the grid


class NearestImages:
    """The sums Σⱼ mⱼ W(|pᵢ − pⱼ|) at fixed ``points``, (n, d). Call it with the masses m.

    ``periods`` is 0 along an open axis. ``at_zero`` has the W with which each point acts on itself,
    and ``volume`` is the volume that the points stand for together.
    """

    def __init__(
        self, kernel: Radial, points: Array, periods: Array, at_zero: Array, volume: float
    ):
        self.periods = periods
        count, d = points.shape
        self._matrix = None
        self.cost = count * min(1e-3 * count, 0.3 * 2**d)
        if count <= _DENSE:
            squares = (self._nearest(x - x[:, None], k) ** 2 for k, x in enumerate(points.T))
            self._matrix = kernel(np.sqrt(reduce(np.add, squares)) + np.eye(count))
            np.fill_diagonal(self._matrix, at_zero)
            return
        extent = np.ptp(points, axis=0)
        points = points - points.min(axis=0)
        box = np.where(periods > 0, periods, 2 * np.linalg.norm(extent + periods))
        tree = cKDTree(points % box, boxsize=box)
        spacing = _balanced_spacing(tree, volume, periods)
        smooth = _smoothed(kernel, _NEAR * spacing)
        self._near = self._near_part(kernel, smooth, tree, _NEAR * spacing, at_zero)
        lengths = np.where(periods > 0, periods, 2 * extent + 8 * spacing)
        self._shape = [fft.next_fast_len(int(n) + 1, real=True) for n in lengths / spacing]
        steps = lengths / self._shape
        offsets = [
            np.minimum(np.arange(n), n - np.arange(n)) * h for n, h in zip(self._shape, steps)
        ]
        r = np.sqrt(sum(x**2 for x in np.meshgrid(*offsets, indexing="ij", sparse=True)))
        waves = [*map(fft.fftfreq, self._shape[:-1]), fft.rfftfreq(self._shape[-1])]
        blur = reduce(np.multiply, map(np.sinc, np.meshgrid(*waves, indexing="ij", sparse=True)))
        # Undo the blur of the splines, which act once in spreading and once in gathering.
        self._spectrum = fft.rfftn(smooth(r)).real / blur**6
        self._spread = self._spreading(points / steps)
        self.cost += 2e-3 * self._near.nnz

    def _near_part(
        self, kernel: Radial, smooth: Radial, tree: cKDTree, reach: float, at_zero: Array
    ) -> sp.csr_array:
        """Give the matrix of W less its ``smooth`` part, for the pairs within the ``reach``."""
        first, second = tree.query_pairs(reach, output_type="ndarray").T
        squares = (self._nearest(x[first] - x[second], k) ** 2 for k, x in enumerate(tree.data.T))
        r = np.sqrt(reduce(np.add, squares))
        upper = sp.csr_array((kernel(r) - smooth(r), (first, second)), (tree.n, tree.n))
        return sp.csr_array(upper + upper.T + sp.diags_array(at_zero - smooth(np.zeros(1))))

    def _nearest(self, gaps: Array, axis: int) -> Array:
        """Reduce differences of coordinates along this axis to those of the nearest images."""
        period = self.periods[axis]
        return gaps - period * np.round(gaps / period) if period else gaps

    def _spreading(self, places: Array) -> sp.csr_array:
        """Give the matrix, (points, grid), that spreads masses on the grid by quadratic B-splines.

        ``places`` has the points in units of the grid's spacings.
        """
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
        return self._spread @ fft.irfftn(spectrum, self._shape).ravel() + self._near @ mass


def _balanced_spacing(tree: cKDTree, volume: float, periods: Array) -> float:
    """Give a spacing for the grid that is below the points' mean, and makes near pairs cheap."""
    spacing = min((volume / tree.n) ** (1 / tree.m) / _FINER, *periods[periods > 0] / (2 * _NEAR))
    while tree.count_neighbors(tree, _NEAR * spacing) > _PAIRS * volume / spacing**tree.m:
        spacing /= 1.4
    return spacing


def _smoothed(kernel: Radial, reach: float) -> Radial:
    """Give W beyond the ``reach``, and within it the parabola in r² that osculates W there."""
    before, at, after = kernel(reach * np.sqrt([0.99, 1.0, 1.01]))
    slope, bend = (after - before) / 0.02, (after - 2 * at + before) / 1e-4

    def smooth(r: Array) -> Array:
        short = np.minimum(r / reach, 1) ** 2 - 1
        return kernel(np.maximum(r, reach)) + short * (slope + short * bend / 2)

    return smooth
