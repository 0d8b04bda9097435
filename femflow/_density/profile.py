"""A non-negative density with a shape inside each cell."""

from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np

from .._compiled import Array
from .._geometry import simplex


def quadratic_basis(local: Array) -> Array:
    """The P2 Lagrange basis, vertices first, at barycentric points (n, d + 1)."""
    a, b = simplex.edge_pairs(local.shape[1] - 1).T
    return np.hstack([local * (2 * local - 1), 4 * local[:, a] * local[:, b]])


@cache
def sampling(dim: int) -> tuple[Array, Array]:
    """The matrices from P2 coefficients to quadrature values, and back by L² projection."""
    points, weights = simplex.quadrature(dim)
    basis = quadratic_basis(points)
    weighted = basis.T * weights
    return basis.T.copy(), np.linalg.solve(weighted @ basis, weighted).T.copy()


def pressure_power(exponent: float | None) -> float:
    """The power of the pressure ρ^(m − 1), which is smooth up to a front, that gives ρ."""
    return 1.0 if exponent is None or exponent <= 2 else 1 / (exponent - 1)


def _cut_at_front(values: Array, shape: Array, dim: int) -> None:
    """Where a front crosses a cell, use the plane through the wet samples, which goes negative."""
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
    """In each cell, ``scale`` × (a quadratic with coefficients ``shape``)₊ ** ``power``."""

    scale: Array
    shape: Array
    power: float

    @classmethod
    def fit(cls, samples: Array, dim: int, power: float, mean: Array | None = None) -> "Profile":
        """Fit values at the quadrature points, (C, Q), keeping each cell's mean."""
        forward, backward = sampling(dim)
        weights = simplex.quadrature(dim)[1]
        own = samples @ weights
        values = np.divide(samples, own[:, None], np.ones_like(samples), where=own[:, None] > 0)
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
        return cls((own if mean is None else mean) / unit, shape, power)

    @classmethod
    def linear(cls, corners: Array) -> "Profile":
        """From the values at each cell's vertices, (C, d + 1)."""
        scale = corners.mean(axis=1)
        shape = np.divide(corners, scale[:, None], np.ones_like(corners), where=scale[:, None] > 0)
        a, b = simplex.edge_pairs(corners.shape[1] - 1).T
        return cls(scale, np.hstack([shape, (shape[:, a] + shape[:, b]) / 2]), 1.0)

    @property
    def dim(self) -> int:
        return {3: 1, 6: 2, 10: 3}[self.shape.shape[1]]

    def samples(self, cells: slice | Array = np.s_[:]) -> Array:
        """The values at the quadrature points, (C, Q)."""
        values = np.maximum(self.shape[cells] @ sampling(self.dim)[0], 0)
        return self.scale[cells, None] * values**self.power

    def corners(self) -> Array:
        """The values at each cell's vertices, (C, d + 1)."""
        return self.scale[:, None] * np.maximum(self.shape[:, : self.dim + 1], 0) ** self.power

    @cached_property
    def _means(self) -> Array:
        return self.samples() @ simplex.quadrature(self.dim)[1]

    def means(self) -> Array:
        return self._means.copy()

    def at(self, cells: Array, local: Array) -> Array:
        """The values at barycentric points of these cells."""
        values = np.einsum("pk,pk->p", self.shape[cells], quadratic_basis(local))
        return self.scale[cells] * np.maximum(values, 0) ** self.power

    def at_each(self, local: Array) -> Array:
        """The values at the same barycentric points of every cell, (C, points)."""
        values = self.shape @ quadratic_basis(local).T
        return self.scale[:, None] * np.maximum(values, 0) ** self.power

    def flattened(self) -> "Profile":
        """One value a cell, with the same means."""
        return Profile(self.means(), np.ones_like(self.shape), 1.0)
