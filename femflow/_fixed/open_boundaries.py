"""Open boundaries on a fixed mesh. Each facet's condition is taken at its nodes."""

from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._functions import mapped
from .._geometry.domain import Facets
from .._space.facets import FacetSpace
from .._terms.boundary import Flux, OpenBoundary, Outflow, Value
from .._terms.drift import velocity
from .edge_coefficients import EdgeCoefficients
from .narrow import Simplices, local_means


class OpenBoundaries:
    """Arrays of shape (facets, nodes) have an entry for each node of each of the domain's facets.

    ``nodes`` has the numbers of those. ``dirichlet`` are the nodes whose density is given.
    """

    def __init__(
        self,
        open_boundaries: list[OpenBoundary],
        facets: Facets,
        edge_coefficients: EdgeCoefficients,
    ) -> None:
        self.edge_coefficients, self.space = edge_coefficients, edge_coefficients.space
        self.facets = on_facets = FacetSpace(self.space, facets)
        self.x, self.nodes, self.area = self.space.x, on_facets.unknowns, on_facets.area
        self.values, self.fluxes, outflows = (
            [part for part in open_boundaries if isinstance(part.condition, kind)]
            for kind in (Value, Flux, Outflow)
        )
        self._out = np.concatenate([np.empty(0, int), *(part.facets for part in outflows)])
        self._gradients = on_facets.basis_gradients(self._out)
        self._drift_out: Array | None = None
        self._means = [
            local_means(part.function, Simplices.of_facets(on_facets, part.facets))
            for part in self.fluxes
        ]
        held = np.zeros_like(self.area)
        for part in self.values:
            held[part.facets] = self.area[part.facets]
        self.dirichlet = np.flatnonzero(self.gathered(held))
        self._held = held / np.maximum(self.gathered(held), 1e-300)[self.nodes]
        self._given = [
            (self.x[:, self.nodes[part.facets].ravel()], self._held[part.facets].ravel())
            for part in self.values
        ]

    def gathered(self, entries: Array) -> Array:
        """At each node, the sum of its entries for the facets that it is on."""
        return self.facets.gathered(entries)

    def dirichlet_values(self, t: float) -> Array:
        """The density at the Dirichlet nodes. Where two conditions meet, it is their mean."""
        entries = np.zeros_like(self.area)
        for part, (x, shares) in zip(self.values, self._given):
            values = part.function(x, t)
            good = values >= -1e-12 * np.abs(values).max()
            part.function.require(good, values, x, t, "It is a density, and cannot be negative")
            entries[part.facets] = (shares * np.maximum(values, 0)).reshape(-1, entries.shape[1])
        return self.gathered(entries)[self.dirichlet]

    def rates(self, t: float, rho: Array, others: Arrays, potential: Array | None) -> Array:
        """What enters at each node of each facet, but for the Dirichlet nodes' reaction.

        A flux lets in ∮ q φ. An outflow lets out ∮ ρ (v·n)₊ φ, where v = b − M ∇``potential``, and
        ``potential`` is V + W∗ρ, if there is any.
        """
        amounts = np.zeros_like(self.area)
        for part, q in zip(self.fluxes, self._means):
            nodes = self.nodes[part.facets]
            if q is None:
                q = part.function(*self._at(nodes, t, rho, others)).reshape(nodes.shape)
            amounts[part.facets] = q * self.area[part.facets]
        if len(self._out):
            outward = self._drift_outward(t, rho, others)
            if potential is not None:
                outward = outward + self._pull_outward(t, rho, others, potential)
            amounts[self._out] = -rho[self.nodes[self._out]] * np.maximum(outward, 0)
        return self.facets.load(amounts)

    def _drift_outward(self, t: float, rho: Array, others: Arrays) -> Array:
        """b·n, times each node's area on the outflow."""
        terms, outward = self.edge_coefficients.drift_terms, self.facets.outward[self._out]
        if self._drift_out is None or self.edge_coefficients.drift_changes:
            x, *rest = self._at(self.nodes[self._out], t, rho, others)
            drift = velocity(terms, x.T, *rest).reshape(outward.shape) if terms else 0.0
            self._drift_out = (drift * outward).sum(axis=2)
        return self._drift_out

    def _pull_outward(self, t: float, rho: Array, others: Arrays, potential: Array) -> Array:
        """The same for −M ∇``potential``."""
        facets, edge_coefficients, nodes = (
            self.facets,
            self.edge_coefficients,
            self.nodes[self._out],
        )
        cells, mobility = facets.cells[self._out], edge_coefficients.mobility
        fall = -np.einsum("fa,fnai->fni", self.space.in_cells(potential, cells), self._gradients)
        if mobility is None or mobility.table is not None or self.space.degree == 1:
            matrices = edge_coefficients.in_cells(t, rho, others, cells).repeat(nodes.shape[1], 0)
        else:
            matrices = mobility.at(*self._at(nodes, t, rho, others))
        fall = fall.reshape(len(matrices), -1, 1)
        speed = matrices @ fall if matrices.ndim == 3 else matrices[:, None, None] * fall
        return (speed.reshape(*nodes.shape, -1) * facets.outward[self._out]).sum(axis=2)

    def _at(self, nodes: Array, t: float, rho: Array, others: Arrays) -> tuple[Any, ...]:
        """The arguments of a function there."""
        some = nodes.ravel()
        return self.x[:, some], t, rho[some], mapped(others, lambda values: values[some])

    def shared_out(self, needed: Array) -> Array:
        """The rate that is ``needed`` at each Dirichlet node, shared between its facets."""
        return self._held * needed[self.nodes]
