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

_STEEP = np.exp(-2)  # the lowest density round a node over the highest, from which it is steep
_CORNER = 0.1  # tan² of half the turn, of 35°, from which a wall stops the flow in two directions


class MassFlux:
    """The mass flux of one ``species``, whose domain has these ``facets``. It crosses no wall."""

    def __init__(self, species: SpeciesOperator, facets: Facets) -> None:
        self.species = species
        self.network = species.network
        self.facets = facets
        self.space = species.space.without_storage
        self._weights: Array | None = None

    def _gradient_weights(self, rates: SpeciesRates) -> Array:
        """Give (Gᵢⱼ, Gⱼᵢ) for each component and each edge, (d, edges, 2)."""
        space = self.space
        mobility_term = self.species.mobility
        if self._weights is None or mobility_term.changes:
            nodes = space.element.nodes
            count = len(space.measure)
            gradients = space.basis_gradients(nodes) * space.cell_weights[:, :, None, None]
            if (
                mobility_term.mobility and not mobility_term.nodal
            ):  # from just inside each cell, as it may jump
                local = nodes + 1e-6 * (1 / nodes.shape[1] - nodes) if space.degree > 1 else None
                matrices = mobility_term.in_cells(rates.arguments, local=local)
                gradients = gradients @ matrices.reshape(count, -1, *matrices.shape[1:])
            parts = [space.pattern.assemble(gradients[..., i]) for i in range(space.point_dim)]
            self._weights = (
                np.array(parts)[:, self.network.entries] / space.weights[self.network.ends]
            )
        return self._weights

    def _recovered(self, rates: SpeciesRates, differences: Array) -> Array:
        """Give −Σⱼ Gᵢⱼ (uⱼ − uᵢ) at each node, from the ``differences`` uⱼ − uᵢ along the edges.

        At degree 1, a sweep towards the true mass matrix takes out most of the mean's own blur,
        except within two cells of where the density is steep.
        """
        signed = differences[:, None] * [-1, 1]
        ends = self.network.ends.ravel()
        parts = (weights * signed for weights in self._gradient_weights(rates))
        means = np.column_stack(
            [np.bincount(ends, part.ravel(), len(self.space)) for part in parts]
        )
        if self.space.degree > 1 or self.space.factor is not None:
            return means
        blur = self.space.pattern.multiply(self._mass, means) / self.space.weights[:, None] - means
        highest = self.network.highest
        steep = -highest(-rates.rho) <= _STEEP * highest(rates.rho)
        return means - blur * (1 - highest(highest(1.0 * steep)))[:, None]

    @cached_property
    def _mass(self) -> Array:
        """The entries of the true mass matrix."""
        return self.space.pattern.assemble(self.space.value_matrices(forms.mass, np.ones((1, 1))))

    def at(self, rates: SpeciesRates) -> Array:
        """Give the flux J at these ``rates``, (nodes, d)."""
        species = self.species
        along = np.empty(len(self.network.ends))
        unit_coefficients = rates.coefficients._replace(
            conductance=np.ones_like(along), drift=np.empty((len(along), 0))
        )
        fluxes.along_edges(*species.flux_arguments(rates.nodes, unit_coefficients), along)
        flux = self._recovered(rates, along)
        if species.drift.pieces:
            flux += rates.rho[:, None] * species.drift.at_nodes(rates.arguments)
        return self._along_walls(flux)

    def of_pressure(self, rates: SpeciesRates, pressure: Array) -> Array:
        """Give −M ∇``pressure``, (nodes, d), with the mobility M of these ``rates``."""
        first, second = self.network.ends.T
        return self._along_walls(self._recovered(rates, pressure[second] - pressure[first]))

    def _along_walls(self, flux: Array) -> Array:
        """Take the components that cross a wall out of a ``flux``, in place, and give it back."""
        nodes, free = self._projectors
        flux[nodes] = np.einsum("nij,nj->ni", free, flux[nodes])
        return flux

    @cached_property
    def _projectors(self) -> tuple[Array, Array]:
        """The nodes on walls, and the projector at each onto the directions that are free.

        A convex corner stops the flow across each of its walls. A re-entrant one lets it round.
        """
        space = self.space
        walls = self.space.twin[self.facets.sides] < 0
        for boundary in self.species.equation.open_boundaries:
            walls[boundary.facets] = False
        on_facets = FacetSpace(space, self.facets)
        d = space.point_dim
        unknowns = on_facets.unknowns[walls]
        nodes, row = np.unique(unknowns, return_inverse=True)
        normals = on_facets.normals[walls].reshape(-1, d)
        away = on_facets.places[walls].mean(axis=1, keepdims=True) - on_facets.places[walls]
        spread = np.zeros((len(nodes), d, d))
        mean, side = np.zeros((2, len(nodes), d))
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
