"""Open boundaries on a fixed mesh. Each facet's condition is lumped at its corners."""

from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._functions import mapped
from .._geometry import simplex
from .._geometry.domain import Facets
from .._terms.boundary import Flux, Opening, Outflow, Value
from .._terms.drift import velocity
from .conduction import Conduction
from .narrow import corner_means


class Openings:
    """Arrays of shape (facets, d) have an entry for each corner of each of the domain's ``facets``.

    ``nodes`` has the node at each such corner. ``pinned`` are the nodes whose density is given.
    """

    def __init__(
        self,
        openings: list[Opening],
        facets: Facets,
        conduction: Conduction,
        t: float,
        rho: Array,
        others: Arrays,
    ) -> None:
        self.conduction, self.x, self.nodes = conduction, conduction.x, facets.nodes
        self.grid = grid = conduction.network.grid
        self.values, self.fluxes, outflows = (
            [opening for opening in openings if isinstance(opening.condition, kind)]
            for kind in (Value, Flux, Outflow)
        )
        self.area = np.repeat(facets.corner_areas(grid.points)[:, None], grid.dim, axis=1)
        self._out = np.concatenate([np.empty(0, int), *(part.facets for part in outflows)])
        self._cell = facets.sides[self._out] // (grid.dim + 1)
        self._outward = grid.normal_shares(grid.points, facets.sides[self._out])
        self._slope = simplex.volumes_and_slopes(grid.points, grid.cells[self._cell])[1]
        self._means = [
            corner_means(
                o.function, self.x, self.nodes[o.facets], self.area[o.facets, 0], t, rho, others
            )
            for o in self.fluxes
        ]
        held = np.zeros_like(self.area)
        for opening in self.values:
            held[opening.facets] = self.area[opening.facets]
        self.pinned = np.flatnonzero(self.gathered(held))
        self._held = held / np.maximum(self.gathered(held), 1e-300)[self.nodes]

    def gathered(self, corners: Array) -> Array:
        """At each node, the sum over the corners that are there."""
        return np.bincount(self.nodes.ravel(), corners.ravel(), len(self.grid))

    def pins(self, t: float) -> Array:
        """The density at the pinned nodes. Where two conditions meet, it is their mean."""
        corners = np.zeros_like(self.area)
        for opening in self.values:
            x = self.x[:, self.nodes[opening.facets].ravel()]
            values = opening.function(x, t)
            good = values >= -1e-12 * np.abs(values).max()
            opening.function.require(good, values, x, t, "It is a density, and cannot be negative")
            corners[opening.facets] = np.maximum(values, 0).reshape(-1, self.grid.dim)
        return self.gathered(corners * self._held)[self.pinned]

    def rates(self, t: float, rho: Array, others: Arrays, field: Array) -> Array:
        """What enters at each corner, without the pinned nodes' reaction. ``field`` is V + W∗ρ."""
        grid, corners = self.grid, np.zeros_like(self.area)
        for opening, q in zip(self.fluxes, self._means):
            nodes = self.nodes[opening.facets]
            if q is None:
                q = opening.function(*self._at(nodes, t, rho, others)).reshape(nodes.shape)
            corners[opening.facets] = q * self.area[opening.facets]
        if len(self._out):
            nodes, conduction = self.nodes[self._out], self.conduction
            fall = -np.einsum("fa,fai->fi", field[grid.cells[self._cell]], self._slope)
            mobility = conduction.in_cells(t, rho, others, self._cell)
            speed = np.einsum("fij,fj->fi", mobility, fall)[:, None]
            if conduction.velocities:
                x, *rest = self._at(nodes, t, rho, others)
                drift = velocity(conduction.velocities, x.T, *rest)
                speed = speed + drift.reshape(*nodes.shape, -1)
            outward = (speed * self._outward[:, None]).sum(axis=2)
            corners[self._out] = -rho[nodes] * np.maximum(outward, 0)
        return corners

    def _at(self, nodes: Array, t: float, rho: Array, others: Arrays) -> tuple[Any, ...]:
        """The arguments of a function there."""
        some = nodes.ravel()
        return self.x[:, some], t, rho[some], mapped(others, lambda values: values[some])

    def reaction(self, needed: Array) -> Array:
        """By corners, what the pinned nodes take in to make up the rate that is ``needed``."""
        return self._held * needed[self.nodes]
