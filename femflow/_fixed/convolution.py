"""An interaction on a fixed mesh: a sum over the nodes, as point masses."""

from functools import cache

import numpy as np
from scipy.special import digamma, gamma

from .._compiled import Array
from .._space.space import Space
from .._terms.interaction import Interaction

_REACH = 6.0  # of the cut-off in the lattice sums, in spacings; their error falls as its 4th power


@cache
def lattice_constant(a: float, dim: int) -> float:
    """The value at r = 0 with which a unit lattice's sum of r^a / a, or log r, is its integral."""
    axis = np.arange(-2.5 * _REACH, 2.5 * _REACH + 1)
    r = np.sqrt(sum(x**2 for x in np.meshgrid(*[axis] * dim))).ravel()
    r = r[r > 0]
    summed = (r**a / a if a else np.log(r)) @ np.exp(-((r / _REACH) ** 4))
    moment = (2, 2 * np.pi, 4 * np.pi)[dim - 1] * _REACH ** (a + dim) * gamma((a + dim) / 4) / 4
    return float(moment * (1 / a if a else np.log(_REACH) + digamma(dim / 4) / 4) - summed)


class Convolution:
    """Gives W∗ρ at the nodes. Those that share a place, on the two banks of a slit, are one mass.

    ``stiffness`` is about how much a node's own density raises W∗ρ there above its neighbours'.
    """

    def __init__(self, space: Space, term: Interaction) -> None:
        self.weight, self.term = space.weights, term
        self.lags = term.treatment in ("explicit", "implicit-target")
        low, unit = space.points.min(axis=0), float(np.ptp(space.points, axis=0).max()) / 2
        points = (space.points - low) / unit - 1
        _, first, place = np.unique(points.round(10), True, True, axis=0)
        self.points, self.place = np.ascontiguousarray(points[first].T), place.ravel()
        self.sum = term.summation(space.point_dim, unit)
        self.cost = self.sum.cost(len(first))
        spacing = np.bincount(self.place, self.weight) ** (1 / space.cell_dim)
        self.own, rise = np.zeros_like(spacing), np.zeros_like(spacing)
        for a, c in term.kernel.near_origin.singular.items():
            constant = lattice_constant(a, space.cell_dim)
            self.own += c * (constant * spacing**a if a else constant + np.log(spacing))
            rise += c * spacing**a * (constant - (1 / a if a else 0))
        self.stiffness = np.maximum(rise, 0)[self.place] * self.weight

    def __call__(self, rho: Array) -> tuple[Array, float]:
        """W∗ρ, and the relative jitter of the sum."""
        mass = np.bincount(self.place, self.weight * rho)
        sums, jitter = self.sum(self.points, mass)
        return (sums[0] + self.own * mass)[self.place], jitter
