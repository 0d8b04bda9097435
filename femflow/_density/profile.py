"""A non-negative density with a shape inside each cell."""

from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np

from .._compiled import Array, blocks
from .._geometry import simplex


def quadratic_basis(local: Array) -> Array:
    """Give the P2 Lagrange basis, vertices first, at the barycentric points (n, d + 1)."""
    a, b = simplex.edge_pairs(local.shape[1] - 1).T
    return np.hstack([local * (2 * local - 1), 4 * local[:, a] * local[:, b]])


@cache
def sampling(dim: int) -> tuple[Array, Array]:
    """Give the matrix from P2 coefficients to quadrature values, and the L² projection back."""
    points, weights = simplex.quadrature(dim)
    basis = quadratic_basis(points)
    weighted = basis.T * weights
    return basis.T.copy(), np.linalg.solve(weighted @ basis, weighted).T.copy()


def pressure_power(exponent: float | None) -> float:
    """Give the power that turns a profile's quadratic into ρ, for the ``exponent`` m.

    For m > 2 it is 1 / (m − 1), so the quadratic is the pressure ρ^(m − 1), which is smooth up to a
    front. Otherwise it is 1.
    """
    return 1.0 if exponent is None or exponent <= 2 else 1 / (exponent - 1)


def _cut_at_front(values: Array, shape: Array, dim: int) -> None:
    """Replace ``shape`` by the plane through the wet samples, in the cells that a front crosses.

    The plane goes negative beyond the front. It is used only where it fits the ``values`` well.
    """
    if values.min() > 0:
        return
    wet = np.count_nonzero(values, axis=1)
    cut = np.flatnonzero((wet > dim) & (wet < values.shape[1]))
    if not len(cut):
        return
    points, values = simplex.quadrature(dim)[0], values[cut]
    gram = np.tensordot(values > 0, points[:, :, None] * points[:, None], 1)
    planes = np.linalg.solve(gram + 1e-12 * np.eye(dim + 1), (values @ points)[..., None])[..., 0]
    good = np.abs(np.maximum(planes @ points.T, 0) - values).max(axis=1) < 0.1 * values.max(axis=1)
    planes = planes[good]
    shape[cut[good]] = np.hstack([planes, planes[:, simplex.edge_pairs(dim)].mean(axis=2)])


def _fitted(samples: Array, dim: int, power: float) -> tuple[Array, Array, Array]:
    """Fit each cell's quadratic q to its ``samples`` over their mean.

    The results are the samples' means, the means of max(q, 0) ** ``power``, and q's coefficients.
    """
    forward, backward = sampling(dim)
    weights = simplex.quadrature(dim)[1]
    sampled_mean = samples @ weights
    is_wet = sampled_mean > 0
    values = samples / np.where(is_wet, sampled_mean, 1.0)[:, None]
    values[~is_wet] = 1.0
    values **= 1 / power
    shape = values @ backward
    # Where the fit undershoots, flatten it until it does not.
    average, lowest = values @ weights, (forward.T @ shape.T).min(axis=0)
    floor = reduce(np.minimum, values.T) / 2
    low = np.flatnonzero(lowest < floor)
    keep = (average - floor)[low] / (average - lowest)[low]
    shape[low] = average[low, None] + keep[:, None] * (shape[low] - average[low, None])
    _cut_at_front(values, shape, dim)
    return sampled_mean, _unit_samples(shape, dim, power) @ weights, shape


def _unit_samples(shape: Array, dim: int, power: float) -> Array:
    """Give max(q, 0) ** ``power`` at the quadrature points, from q's coefficients ``shape``."""
    values = shape @ sampling(dim)[0]
    np.maximum(values, 0, out=values)
    return values if power == 1 else values**power


@dataclass(frozen=True)
class Profile:
    """A density that in each cell is ``scale`` × max(q, 0) ** ``power``, for a quadratic q.

    ``scale`` is (C,), and ``shape`` (C, n) has each cell's P2 coefficients of q.
    """

    scale: Array
    shape: Array
    power: float

    @classmethod
    def fit(cls, samples: Array, dim: int, power: float, mean: Array | None = None) -> "Profile":
        """Fit a profile to ``samples`` at the quadrature points, (C, Q).

        Each cell keeps the mean of its samples, or takes ``mean`` if that is given.
        """
        scale, shape = np.empty(len(samples)), np.empty((len(samples), len(sampling(dim)[0])))
        for cells in blocks(len(samples)):
            sampled_mean, unit_mean, shape[cells] = _fitted(samples[cells], dim, power)
            scale[cells] = (sampled_mean if mean is None else mean[cells]) / unit_mean
        return cls(scale, shape, power)

    @classmethod
    def flat(cls, means: Array, dim: int) -> "Profile":
        """Give the profile with one value in each cell. Its ``shape`` takes no memory."""
        return cls(means, np.broadcast_to(1.0, (len(means), len(sampling(dim)[0]))), 1.0)

    @classmethod
    def linear(cls, corners: Array) -> "Profile":
        """Give the profile that is linear in each cell, with the values ``corners`` (C, d + 1)."""
        scale = corners.mean(axis=1)
        shape = np.divide(corners, scale[:, None], np.ones_like(corners), where=scale[:, None] > 0)
        a, b = simplex.edge_pairs(corners.shape[1] - 1).T
        return cls(scale, np.hstack([shape, (shape[:, a] + shape[:, b]) / 2]), 1.0)

    @property
    def dim(self) -> int:
        return {3: 1, 6: 2, 10: 3}[self.shape.shape[1]]

    @property
    def is_flat(self) -> bool:
        """Whether q is 1 in every cell, so that the density there is its ``scale``."""
        rows = self.shape if self.shape.strides[0] else self.shape[:1]  # ``flat`` repeats one row
        return all((rows[cells] == 1).all() for cells in blocks(len(rows)))

    def samples(self, cells: slice | Array = np.s_[:]) -> Array:
        """Give the values at the quadrature points of these cells, (C, Q)."""
        return self.scale[cells, None] * _unit_samples(self.shape[cells], self.dim, self.power)

    def moments(self) -> Array:
        """Give each cell's mean of the density times each of its hat functions, (C, d + 1)."""
        points, weights = simplex.quadrature(self.dim)
        return self._sums(weights[:, None] * points)

    def _sums(self, weights: Array) -> Array:
        """Give the sums of each cell's ``samples`` with each column of ``weights``."""
        sums = np.empty((len(self.scale), weights.shape[1]))
        for cells in blocks(len(sums)):
            unit_sums = _unit_samples(self.shape[cells], self.dim, self.power) @ weights
            sums[cells] = self.scale[cells, None] * unit_sums
        return sums

    def corners(self) -> Array:
        """Give the values at each cell's vertices, (C, d + 1)."""
        return self.scale[:, None] * np.maximum(self.shape[:, : self.dim + 1], 0) ** self.power

    @cached_property
    def _means(self) -> Array:
        if self.is_flat:
            return self.scale
        return self._sums(simplex.quadrature(self.dim)[1][:, None])[:, 0]

    def means(self) -> Array:
        """Give each cell's mean density, in a new array."""
        return self._means.copy()

    def at(self, cells: Array, local: Array) -> Array:
        """Give the value at each barycentric point ``local[p]`` of the cell ``cells[p]``."""
        values = np.einsum("pk,pk->p", self.shape[cells], quadratic_basis(local))
        return self.scale[cells] * np.maximum(values, 0) ** self.power

    def at_each(self, local: Array) -> Array:
        """Give the values at the same barycentric points of every cell, (C, points)."""
        values = self.shape @ quadratic_basis(local).T
        return self.scale[:, None] * np.maximum(values, 0) ** self.power

    def flattened(self) -> "Profile":
        """Give the profile with one value a cell, and the same means."""
        return Profile.flat(self.means(), self.dim)
