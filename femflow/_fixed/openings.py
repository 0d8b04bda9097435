"""Open boundaries on a fixed mesh. Each facet's condition is lumped at its corners."""

from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._functions import mapped
from .._geometry import simplex
from .._terms.boundary import Flux, Opening, Outflow, Value
from .._terms.drift import velocity
from .conduction import Conduction
from .narrow import corner_means


class Openings:
    """Arrays of shape (facets, d) have an entry for each corner of each boundary facet.

    ``pinned`` are the nodes whose density is given.
    """

    def __init__(
        self, openings: list[Opening], conduction: Conduction, t: float, rho: Array, others: Arrays
    ) -> None:
        self.conduction, self.x = conduction, conduction.x
        self.grid = grid = conduction.network.grid
        self.values, self.fluxes, outflows = (
            [opening for opening in openings if isinstance(opening.condition, kind)]
            for kind in (Value, Flux, Outflow)
        )
        outward = grid.boundary_shares(grid.points)
        self.area = np.repeat(np.linalg.norm(outward, axis=1)[:, None], grid.dim, axis=1)
        self._out = out = np.concatenate([np.empty(0, int), *(part.facets for part in outflows)])
        self._cell, self._outward = grid.boundary_sides[out] // (grid.dim + 1), outward[out]
        self._slope = simplex.volumes_and_slopes(grid.points, grid.cells[self._cell])[1]
        self._means = [
            corner_means(
                o.function, self.x, grid.boundary[o.facets], self.area[o.facets, 0], t, rho, others
            )
            for o in self.fluxes
        ]
        held = np.zeros_like(self.area)
        for opening in self.values:
            held[opening.facets] = self.area[opening.facets]
        self.pinned = np.flatnonzero(self.gathered(held))
        self._held = held / np.maximum(self.gathered(held), 1e-300)[grid.boundary]
        facets = np.bincount(grid.boundary.ravel())[grid.boundary]
        self._volume = conduction.network.weight[grid.boundary] / facets

    def gathered(self, corners: Array) -> Array:
        return np.bincount(self.grid.boundary.ravel(), corners.ravel(), len(self.grid))

    def pins(self, t: float) -> Array:
        """The density at the pinned nodes. Where two conditions meet, it is their mean."""
        corners = np.zeros_like(self.area)
        for opening in self.values:
            x = self.x[:, self.grid.boundary[opening.facets].ravel()]
            values = opening.function(x, t)
            good = values >= -1e-12 * np.abs(values).max()
            opening.function.require(good, values, x, t, "It is a density, and cannot be negative")
            corners[opening.facets] = np.maximum(values, 0).reshape(-1, self.grid.dim)
        return self.gathered(corners * self._held)[self.pinned]

    def rates(self, t: float, rho: Array, others: Arrays, field: Array, haste: float) -> Array:
        """What enters at each corner, without the pinned nodes' reaction.

        ``field`` is V + W∗ρ. No node loses its mass faster than at the rate ``haste``.
        """
        grid, corners = self.grid, np.zeros_like(self.area)
        for opening, q in zip(self.fluxes, self._means):
            nodes = grid.boundary[opening.facets]
            if q is None:
                q = opening.function(*self._at(nodes, t, rho, others)).reshape(nodes.shape)
            most = haste * rho[nodes] * self._volume[opening.facets]
            corners[opening.facets] = np.maximum(q * self.area[opening.facets], -most)
        if len(self._out):
            nodes, conduction = grid.boundary[self._out], self.conduction
            fall = -np.einsum("fa,fai->fi", field[grid.cells[self._cell]], self._slope)
            speed = np.einsum("fij,fj->fi", conduction.in_cells(t, rho, others, self._cell), fall)[
                :, None
            ]
            if conduction.velocities:
                x, *rest = self._at(nodes, t, rho, others)
                drift = velocity(conduction.velocities, x.T, *rest)
                speed = speed + drift.reshape(*nodes.shape, -1)
            corners[self._out] = -rho[nodes] * np.maximum(
                (speed * self._outward[:, None]).sum(axis=2), 0
            )
        return corners

    def _at(self, nodes: Array, t: float, rho: Array, others: Arrays) -> tuple[Any, ...]:
        """The arguments of a function there."""
        some = nodes.ravel()
        return self.x[:, some], t, rho[some], mapped(others, lambda values: values[some])

    def reaction(self, needed: Array) -> Array:
        """By corners, what the pinned nodes take in to make up the rate that is ``needed``."""
        return self._held * needed[self.grid.boundary]
