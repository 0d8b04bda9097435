"""The energy and the metric on one reference mesh, as sources and a mobility change them."""

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._raster.overlap import overlap
from .._terms.equation import Equation
from .energy import DiscreteEnergy
from .flowmap import FlowMap
from .metric import Metric
from .state import Functionals, Variation


class FunctionalFamily:
    """The functionals of every ``Variation``, made from the ``flow`` and ``energy`` of a new mesh.

    ``drag`` is the regularizer's weight ε in each cell. Functionals depend on the variation alone,
    and not on the steps that have led to it, so a resumed run has exactly the same ones.
    """

    def __init__(
        self, equation: Equation, flow: FlowMap, energy: DiscreteEnergy, drag: Array | float
    ) -> None:
        self.mobility, self.flow, self.energy = equation.mobility, flow, energy
        self.varies = bool(equation.sources or (self.mobility and not self.mobility.uniform))
        self._cell_metric = flow.cell_matrices  # each cell's matrix at a mobility of 1
        if np.any(drag):
            self._cell_metric = self._cell_metric + flow.laplacian_matrices(drag)

    def at(self, variation: Variation) -> Functionals:
        """Give the functionals of a ``variation``."""
        flow, energy, cell_metric = self.flow, self.energy, self._cell_metric
        if (growth := variation.growth) is not None:
            flow = flow.grown(growth, variation.shares)
            cell_metric = cell_metric * growth[:, None, None]
            energy = energy.regrown(flow)
        metric = Metric(flow.pattern, cell_metric, self._mobility(flow, variation), flow.drag)
        return Functionals(flow, energy, metric, variation if self.varies else None)

    def updated(self, old: Functionals, factors: Array | None, x: Array, t: float) -> Functionals:
        """Give the ``old`` functionals with each cell's mass multiplied by its factor, if any.

        With several species, each has a row of ``factors``, which gives its new mass over the
        cell's old one. The mobility is taken anew, with the nodes at ``x`` at the time ``t``.
        """
        if old.variation is None:
            return old
        growth, shares = old.variation.growth, old.variation.shares
        if factors is not None:
            if factors.ndim == 2:
                factors, shares = factors.sum(axis=0), factors / factors.sum(axis=0)
            growth = factors if growth is None else growth * factors
        return self.at(Variation(growth, x, t, shares))

    def _mobility(self, flow: FlowMap, variation: Variation) -> Array | None:
        """Give the mobility at the centres of the cells, if there is one.

        The metric integrates 1 / M, so a raster gives the harmonic mean of each cell's pixels.
        """
        if self.mobility is None:
            return None
        if raster := self.mobility.function.raster:
            corners = raster.pixels.corners(variation.x, flow.cells, flow.rho0.origin)
            return overlap(raster.pixels, corners).harmonic
        centres = (variation.x[flow.cells].mean(axis=1) + flow.rho0.origin).T.copy()
        rho = flow.rho0.cell_mass / abs(simplex.volumes(variation.x, flow.cells))
        return self.mobility.at(centres, variation.t, rho)
