"""The velocity of the mass on a fixed mesh, for output."""

import numpy as np

from .._compiled import Array
from . import fluxes
from .fluxes import RHO
from .mass_flux import MassFlux
from .species import SpeciesOperator, SpeciesRates

_STEEP = 0.05  # the least ratio of two densities in one cell that its polynomial can follow


def velocity_of_mass(flux: MassFlux, rates: SpeciesRates) -> Array:
    """Give the velocity J / (S ρ), (nodes, d), where S is any storage factor."""
    storage = flux.species.space.weights / flux.space.weights
    return _over_density(flux, rates) / storage[:, None]


def _over_density(flux: MassFlux, rates: SpeciesRates) -> Array:
    """Give J / ρ. At a higher degree, ρ beside a front is raised to a share of its neighbours'.

    So it is under a mobility of the gradient, which has no mean round a node where ρ is flat.
    """
    if flux.space.degree == 1 and not flux.species.mobility.gradient:
        return _fitted(flux.species, rates)
    least = _STEEP * flux.network.highest(rates.rho) + 1e-200 * flux.species.scale
    return flux.at(rates) / np.maximum(rates.rho, least)[:, None]


def _fitted(species: SpeciesOperator, rates: SpeciesRates) -> Array:
    """Give J / ρ at degree 1, as a least-squares fit to the mass's speeds along the edges.

    The fit holds right up to a front.
    """
    network, space = species.network, species.space
    flux = np.empty(len(network.ends))
    unit_coefficients = rates.coefficients._replace(
        conductance=np.ones_like(flux), drift=np.empty((len(flux), 0))
    )
    fluxes.along_edges(*species.flux_arguments(rates.nodes, unit_coefficients), flux)
    along = space.edge_vectors(network.entries[:, 0])
    direction = along / np.einsum("ei,ei->e", along, along)[:, None]
    mean = rates.nodes[network.ends, RHO].mean(axis=1)

    def gathered(values: Array) -> Array:
        return np.bincount(network.ends.ravel(), np.repeat(values, 2), len(space))

    load = np.column_stack([gathered(-flux * column) for column in direction.T])
    matrix = np.array([[gathered(mean * a * b) for a in along.T] for b in direction.T]).T
    trace = np.maximum(np.trace(matrix, axis1=1, axis2=2), 1e-200 * species.scale)
    matrix = matrix / trace[:, None, None] + 1e-9 * np.eye(space.point_dim)
    speed = np.linalg.solve(matrix, (load / trace[:, None])[:, :, None])
    if species.equation.mobility and not species.mobility.nodal:
        matrices = species.mobility.in_cells(rates.arguments)
        means = np.array([space.average(entry) for entry in matrices.reshape(len(matrices), -1).T])
        speed = means.T.reshape(matrix.shape) @ speed
    if species.drift.pieces:
        return speed[:, :, 0] + species.drift.at_nodes(rates.arguments)
    return speed[:, :, 0]
