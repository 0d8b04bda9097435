"""An interaction on the fixed mesh: W∗ρ is a sum over the nodes, as point masses."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._compiled import Array
from ..._sums.periodic import NearestImages
from ..._terms.interaction import Interaction
from .. import self_term
from ..differences import Arguments, Differences, Slopes
from .base import FarPotential, Setting


class InteractionTerm(FarPotential):
    """The potential W∗ρ. Nodes that share a place, on the two banks of a slit, are one mass."""

    piece: Interaction

    def __init__(self, piece: Interaction, setting: Setting) -> None:
        super().__init__(piece, setting)
        space = self.space.without_storage
        joins = setting.geometry.joins
        self.weights = space.weights
        self.convolved = piece.species or "rho"
        self.variables = frozenset([self.convolved])
        self.lags = piece.treatment in ("explicit", "implicit-target")
        low = space.points.min(axis=0)
        unit = float(np.ptp(space.points, axis=0).max()) / 2
        points = (space.points - low) / unit - 1
        _, first, place = np.unique(
            points.round(10), return_index=True, return_inverse=True, axis=0
        )
        self.points, self.place = np.ascontiguousarray(points[first].T), place.ravel()
        piece.check_integrable(space.cell_dim)
        self.sum = piece.summation(space.point_dim, unit)
        self.cost = self.sum.cost(len(first))
        measure = np.bincount(self.place, self.weights)
        self.at_zero, rise = self._singular_parts(first, measure)
        if piece.species is None:
            self.stiffness = np.maximum(rise, 0)[self.place] * self.weights
        self._images = None
        if joins:
            periods = np.abs(joins.periods).max(axis=0)
            periods *= periods > 1e-7 * periods.max()
            at_zero = self.at_zero + piece.kernel.near_origin.regular
            volume = float(measure.sum())
            self._images = NearestImages(
                piece.kernel, space.points[first], periods, at_zero, volume
            )
            self.cost = self._images.cost

    def _singular_parts(self, first: Array, measure: Array) -> tuple[Array, Array]:
        """Give what the kernel's singular parts are taken to be at r = 0, at each point mass.

        The second result is how far that is above their value one spacing away. Each point mass
        stands for the volume ``measure``, and ``first`` has one of its nodes.
        """
        space = self.space.without_storage
        spacing = measure ** (1 / space.cell_dim)
        at_zero, rise = np.zeros_like(spacing), np.zeros_like(spacing)
        for a, c in self.piece.kernel.near_origin.singular.items():
            if space.degree == 1 or space.joined:
                part = self_term.on_lattice(spacing, a, space.cell_dim)
            else:
                part = (self_term.by_integrals(space, a) * self.weights)[first] / measure
            at_zero += c * part
            rise += c * (part - self_term.power_kernel(spacing, a))
        return at_zero, rise

    def _summed(self, masses: Array) -> tuple[Array, float]:
        """Give Σⱼ W(xᵢ − xⱼ) mⱼ for the nodes' ``masses`` m, and the sum's relative jitter."""
        masses = np.bincount(self.place, masses)
        if self._images is not None:
            return self._images(masses)[self.place], 0.0
        sums, jitter = self.sum(self.points, masses)
        return (sums[0] + self.at_zero * masses)[self.place], jitter

    def values_and_jitter(self, at: Arguments) -> tuple[Array, float]:
        return self._summed(self.weights * at.value_of(self.convolved))

    def values(self, at: Arguments) -> Array:
        return self.values_and_jitter(at)[0]

    def slopes(self, differences: Differences) -> Slopes:
        """Give the convolution itself. It is K w with a symmetric K, so its transpose is w K."""
        convolution = LinearOperator(
            (len(self.weights),) * 2,
            matvec=lambda rho: self._summed(self.weights * rho.ravel())[0],
            rmatvec=lambda load: self.weights * self._summed(load.ravel())[0],
            dtype=float,
        )
        return {self.convolved: convolution}

    def check(self, at: Arguments) -> None:
        self.piece.check(self.space.points, self.space.mesh.volumes)
