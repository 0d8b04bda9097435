"""The flux of mass J = ρ v at the nodes of the fixed mesh, recovered from the edges' fluxes.

The mean of M ∇u over the cells round node i is Σⱼ Gᵢⱼ (uⱼ − uᵢ). With an edge's m (μⱼ − μᵢ) in
place of that difference, J vanishes in a state of rest just as the scheme's own fluxes do.
"""

from functools import cached_property

import numpy as np

from .._compiled import Array
from .._geometry.domain import Facets
from .._space.facets import FacetSpace
from . import fluxes, forms
from .species import SpeciesOperator, SpeciesRates

_STEEP = np.exp(-2)  # the ratio of the densities on two sides of a node, as ``fluxes`` has it
_CORNER = 0.1  # tan² of half the turn, of 35°, from which a wall stops the flow in two directions


class MassFlux:
    """That of one ``species``, whose domain has these ``facets``. It does not cross a wall."""

    def __init__(self, species: SpeciesOperator, facets: Facets) -> None:
        self.species, self.network, self.facets = species, species.network, facets
        self.space = species.space.without_storage
        self._weights: Array | None = None

    def _gradient_weights(self, rates: SpeciesRates) -> Array:
        """(Gᵢⱼ, Gⱼᵢ) for each component and edge."""
        space, own = self.space, self.species.mobility
        if self._weights is None or own.changes:
            nodes, count = space.element.nodes, len(space.measure)
            gradients = space.basis_gradients(nodes) * space.cell_weights[:, :, None, None]
            if own.mobility and not own.nodal:  # from just inside each cell, as it may jump
                local = nodes + 1e-6 * (1 / nodes.shape[1] - nodes) if space.degree > 1 else None
                matrices = own.in_cells(rates.arguments, local=local)
                gradients = gradients @ matrices.reshape(count, -1, *matrices.shape[1:])
            parts = [space.pattern.assemble(gradients[..., i]) for i in range(space.point_dim)]
            self._weights = (
                np.array(parts)[:, self.network.entries] / space.weights[self.network.ends]
            )
        return self._weights

    def _recovered(self, rates: SpeciesRates, differences: Array) -> Array:
        """−Σⱼ Gᵢⱼ (uⱼ − uᵢ), from those ``differences`` along the edges.

        At degree 1, a sweep towards the true mass matrix takes out most of the mean's own blur,
        except within two cells of where the density is steep.
        """
        signed, ends = differences[:, None] * [-1, 1], self.network.ends.ravel()
        parts = (own * signed for own in self._gradient_weights(rates))
        means = np.column_stack([np.bincount(ends, own.ravel(), len(self.space)) for own in parts])
        if self.space.degree > 1 or self.space.factor is not None:
            return means
        blur = self.space.pattern.multiply(self._mass, means) / self.space.weights[:, None] - means
        highest = self.network.highest
        steep = -highest(-rates.rho) <= _STEEP * highest(rates.rho)
        return means - blur * (1 - highest(highest(1.0 * steep)))[:, None]

    @cached_property
    def _mass(self) -> Array:
        return self.space.pattern.assemble(self.space.value_matrices(forms.mass, np.ones((1, 1))))

    def at(self, rates: SpeciesRates) -> Array:
        """J, (nodes, d)."""
        species, along = self.species, np.empty(len(self.network.ends))
        unit = rates.coefficients._replace(
            conductance=np.ones_like(along), drift=np.empty((len(along), 0))
        )
        fluxes.along_edges(*species.flux_arguments(rates.nodes, unit), along)
        flux = self._recovered(rates, along)
        if species.drift.pieces:
            flux += rates.rho[:, None] * species.drift.at_nodes(rates.arguments)
        return self._along_walls(flux)

    def of_pressure(self, rates: SpeciesRates, pressure: Array) -> Array:
        """−M ∇``pressure``, with the mobility of these ``rates``."""
        first, second = self.network.ends.T
        return self._along_walls(self._recovered(rates, pressure[second] - pressure[first]))

    def _along_walls(self, flux: Array) -> Array:
        nodes, free = self._projectors
        flux[nodes] = np.einsum("nij,nj->ni", free, flux[nodes])
        return flux

    @cached_property
    def _projectors(self) -> tuple[Array, Array]:
        """The nodes on walls, and the projector at each onto the directions that are free.

        A convex corner stops the flow across each of its walls. A re-entrant one lets it round.
        """
        space, walls = self.space, self.space.twin[self.facets.sides] < 0
        for boundary in self.species.equation.open_boundaries:
            walls[boundary.facets] = False
        on_facets, d = FacetSpace(space, self.facets), space.point_dim
        unknowns = on_facets.unknowns[walls]
        nodes, row = np.unique(unknowns, return_inverse=True)
        normals = on_facets.normals[walls].reshape(-1, d)
        away = on_facets.places[walls].mean(axis=1, keepdims=True) - on_facets.places[walls]
        spread, (mean, side) = np.zeros((len(nodes), d, d)), np.zeros((2, len(nodes), d))
        np.add.at(spread, row.ravel(), normals[:, :, None] * normals[:, None])
        np.add.at(mean, row.ravel(), normals)
        np.add.at(side, row.ravel(), away.reshape(-1, d))
        sizes, directions = np.linalg.eigh(spread)
        stopped = directions * (sizes > _CORNER * sizes[:, -1:])[:, None]
        length = np.linalg.norm(mean, axis=1, keepdims=True)
        reentrant = (mean * side).sum(axis=1) > 0.1 * length[:, 0] * np.linalg.norm(side, axis=1)
        reentrant &= length[:, 0] > 0.1
        stopped[reentrant] = 0
        stopped[reentrant, :, 0] = mean[reentrant] / length[reentrant]
        return nodes, np.eye(d) - stopped @ stopped.transpose(0, 2, 1)
