"""A non-negative density with a shape inside each cell."""

from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np

from .._compiled import Array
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
        forward, backward = sampling(dim)
        weights = simplex.quadrature(dim)[1]
        sampled_mean = samples @ weights
        values = np.divide(
            samples, sampled_mean[:, None], np.ones_like(samples), where=sampled_mean[:, None] > 0
        )
        values **= 1 / power
        shape = values @ backward
        # Where the fit undershoots, flatten it until it does not.
        average, lowest = values @ weights, (forward.T @ shape.T).min(axis=0)
        floor = reduce(np.minimum, values.T) / 2
        low = np.flatnonzero(lowest < floor)
        keep = (average - floor)[low] / (average - lowest)[low]
        shape[low] = average[low, None] + keep[:, None] * (shape[low] - average[low, None])
        _cut_at_front(values, shape, dim)
        unit = np.maximum(shape @ forward, 0) ** power @ weights
        return cls((sampled_mean if mean is None else mean) / unit, shape, power)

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

    def samples(self, cells: slice | Array = np.s_[:]) -> Array:
        """Give the values at the quadrature points of these cells, (C, Q)."""
        values = np.maximum(self.shape[cells] @ sampling(self.dim)[0], 0)
        return self.scale[cells, None] * values**self.power

    def corners(self) -> Array:
        """Give the values at each cell's vertices, (C, d + 1)."""
        return self.scale[:, None] * np.maximum(self.shape[:, : self.dim + 1], 0) ** self.power

    @cached_property
    def _means(self) -> Array:
        return self.samples() @ simplex.quadrature(self.dim)[1]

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
        return Profile(self.means(), np.ones_like(self.shape), 1.0)
