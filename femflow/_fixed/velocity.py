"""The velocity of the mass on a fixed mesh, for output."""

import numpy as np

from .._compiled import Array
from .._terms.drift import velocity
from . import fluxes
from .flow import Flow, Point
from .fluxes import RHO


def velocity_of_mass(flow: Flow, point: Point) -> Array:
    """At each node: the best fit to its speeds along the edges there."""
    network, grid = flow.network, flow.network.grid
    flux, conduction = np.empty(len(network.ends)), flow.conduction
    plain = point.frozen._replace(conductance=np.ones_like(flux), carry=np.empty(0))
    fluxes.along_edges(*flow.edges(point.nodes, plain), flux)
    first, second = network.ends.T
    along = grid.points[second] - grid.points[first]
    direction = along / np.einsum("ei,ei->e", along, along)[:, None]
    mean = point.nodes[network.ends, RHO].mean(axis=1)

    def gathered(values: Array) -> Array:
        return np.bincount(network.ends.ravel(), np.repeat(values, 2), len(grid))

    load = np.column_stack([gathered(-flux * column) for column in direction.T])
    matrix = np.array([[gathered(mean * a * b) for a in along.T] for b in direction.T]).T
    trace = np.maximum(np.trace(matrix, axis1=1, axis2=2), 1e-200 * flow.scale)
    matrix = matrix / trace[:, None, None] + 1e-9 * np.eye(grid.dim)
    speed = np.linalg.solve(matrix, (load / trace[:, None])[:, :, None])
    if conduction.mobility and not conduction.nodal:
        matrices = conduction.in_cells(point.frozen.t, point.rho, point.others)
        means = np.array([grid.gather(entry) for entry in matrices.reshape(len(matrices), -1).T])
        speed = (means / np.diff(grid.stars[0])).T.reshape(matrix.shape) @ speed
    if conduction.velocities:
        return speed[:, :, 0] + velocity(
            conduction.velocities, conduction.x.T, point.frozen.t, point.rho, point.others
        )
    return speed[:, :, 0]
