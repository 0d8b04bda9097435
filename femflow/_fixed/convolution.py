"""An interaction on a fixed mesh: a sum over the nodes, as point masses."""

import numpy as np

from .._compiled import Array, Arrays
from .._space.geometry import Geometry
from .._sums.periodic import NearestImages
from .._terms.interaction import Interaction
from . import self_term


class Convolution:
    """Gives W∗ρ at the nodes. Those that share a place, on the two banks of a slit, are one mass.

    ``stiffness`` is about how much a node's own density raises W∗ρ there above its neighbours'.
    """

    def __init__(self, geometry: Geometry, term: Interaction) -> None:
        space = geometry.space.without_storage
        self.weight, self.term = space.weights, term
        self.lags = term.treatment in ("explicit", "implicit-target")
        low, unit = space.points.min(axis=0), float(np.ptp(space.points, axis=0).max()) / 2
        points = (space.points - low) / unit - 1
        _, first, place = np.unique(points.round(10), True, True, axis=0)
        self.points, self.place = np.ascontiguousarray(points[first].T), place.ravel()
        term.check_integrable(space.cell_dim)
        self.sum = term.summation(space.point_dim, unit)
        self.cost = self.sum.cost(len(first))
        measure = np.bincount(self.place, self.weight)
        spacing = measure ** (1 / space.cell_dim)
        self.own, rise = np.zeros_like(spacing), np.zeros_like(spacing)
        for a, c in term.kernel.near_origin.singular.items():
            if space.degree == 1 or space.joined:
                own = self_term.on_lattice(spacing, a, space.cell_dim)
            else:
                own = (self_term.by_integrals(space, a) * self.weight)[first] / measure
            self.own += c * own
            rise += c * (own - self_term.power_kernel(spacing, a))
        self.stiffness = np.maximum(rise, 0)[self.place] * self.weight * (term.species is None)
        self._images = None
        if geometry.joins:
            periods = np.abs(geometry.joins.periods).max(axis=0)
            periods *= periods > 1e-7 * periods.max()
            points, volume = space.points[first], float(measure.sum())
            at_zero = self.own + term.kernel.near_origin.regular
            self._images = NearestImages(term.kernel, points, periods, at_zero, volume)
            self.cost = self._images.cost

    def __call__(self, rho: Array, others: Arrays) -> tuple[Array, float]:
        """W∗ρ, or that of the term's other species, and the relative jitter of the sum."""
        rho = others[self.term.species] if self.term.species else rho
        mass = np.bincount(self.place, self.weight * rho)
        if self._images is not None:
            return self._images(mass)[self.place], 0.0
        sums, jitter = self.sum(self.points, mass)
        return (sums[0] + self.own * mass)[self.place], jitter
