"""Open boundaries on a fixed mesh. Each facet's condition is lumped at its corners."""

from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._functions import mapped
from .._geometry.domain import Facets
from .._terms.boundary import Flux, OpenBoundary, Outflow, Value
from .._terms.drift import velocity
from .edge_coefficients import EdgeCoefficients
from .narrow import corner_means


class OpenBoundaries:
    """Arrays of shape (facets, d) have an entry for each corner of each of the domain's ``facets``.

    ``nodes`` has the node at each such corner. ``dirichlet`` are the nodes whose density is given.
    """

    def __init__(
        self,
        open_boundaries: list[OpenBoundary],
        facets: Facets,
        edge_coefficients: EdgeCoefficients,
        t: float,
        rho: Array,
        others: Arrays,
    ) -> None:
        self.edge_coefficients, self.space = edge_coefficients, edge_coefficients.space
        space = self.space
        self.x, self.nodes = space.x, space.unknown_of_node[facets.nodes]
        self.values, self.fluxes, outflows = (
            [part for part in open_boundaries if isinstance(part.condition, kind)]
            for kind in (Value, Flux, Outflow)
        )
        self.area = space.facet_weights(facets)
        self._out = np.concatenate([np.empty(0, int), *(part.facets for part in outflows)])
        self._cell = facets.sides[self._out] // (space.cell_dim + 1)
        outward = space.mesh.normal_shares(space.mesh.points, facets.sides[self._out])
        self._outward = (
            outward * self.area[self._out, :1] / np.linalg.norm(outward, axis=1)[:, None]
        )
        self._gradients = space.basis_gradients(self._cell)
        self._means = [
            corner_means(
                o.function, self.x, self.nodes[o.facets], self.area[o.facets, 0], t, rho, others
            )
            for o in self.fluxes
        ]
        held = np.zeros_like(self.area)
        for part in self.values:
            held[part.facets] = self.area[part.facets]
        self.dirichlet = np.flatnonzero(self.gathered(held))
        self._held = held / np.maximum(self.gathered(held), 1e-300)[self.nodes]

    def gathered(self, corners: Array) -> Array:
        """At each node, the sum over the corners that are there."""
        return np.bincount(self.nodes.ravel(), corners.ravel(), len(self.space))

    def dirichlet_values(self, t: float) -> Array:
        """The density at the Dirichlet nodes. Where two conditions meet, it is their mean."""
        corners = np.zeros_like(self.area)
        for part in self.values:
            x = self.x[:, self.nodes[part.facets].ravel()]
            values = part.function(x, t)
            good = values >= -1e-12 * np.abs(values).max()
            part.function.require(good, values, x, t, "It is a density, and cannot be negative")
            corners[part.facets] = np.maximum(values, 0).reshape(-1, self.space.cell_dim)
        return self.gathered(corners * self._held)[self.dirichlet]

    def rates(self, t: float, rho: Array, others: Arrays, potential: Array) -> Array:
        """What enters at each corner, but for the Dirichlet nodes' reaction.

        A flux lets in q times the corner's share of the facet. An outflow lets out ρ (v·n)₊ times
        that, where v = b − M ∇``potential``, and ``potential`` is V + W∗ρ.
        """
        corners = np.zeros_like(self.area)
        for part, q in zip(self.fluxes, self._means):
            nodes = self.nodes[part.facets]
            if q is None:
                q = part.function(*self._at(nodes, t, rho, others)).reshape(nodes.shape)
            corners[part.facets] = q * self.area[part.facets]
        if len(self._out):
            nodes, edge_coefficients = self.nodes[self._out], self.edge_coefficients
            fall = -np.einsum(
                "fa,fai->fi", self.space.in_cells(potential, self._cell), self._gradients
            )
            mobility = edge_coefficients.in_cells(t, rho, others, self._cell)
            speed = np.einsum("fij,fj->fi", mobility, fall)[:, None]
            if edge_coefficients.drift_terms:
                x, *rest = self._at(nodes, t, rho, others)
                drift = velocity(edge_coefficients.drift_terms, x.T, *rest)
                speed = speed + drift.reshape(*nodes.shape, -1)
            outward = (speed * self._outward[:, None]).sum(axis=2)
            corners[self._out] = -rho[nodes] * np.maximum(outward, 0)
        return corners

    def _at(self, nodes: Array, t: float, rho: Array, others: Arrays) -> tuple[Any, ...]:
        """The arguments of a function there."""
        some = nodes.ravel()
        return self.x[:, some], t, rho[some], mapped(others, lambda values: values[some])

    def shared_out(self, needed: Array) -> Array:
        """The rate that is ``needed`` at each Dirichlet node, shared between its facets."""
        return self._held * needed[self.nodes]
