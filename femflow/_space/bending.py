"""Bending the cells on curved walls, so that the walls' error keeps the order of the elements.

The nodes on a wall's edges move onto the smooth wall. Within a cell, the shift along the edge from
vertex a to b goes on as λₐ λ_b q(λ_b − λₐ), with a polynomial q of degree k − 2. Its j-th
derivatives are O(hʲ), which an isoparametric element needs (Lenoir, SIAM J. Numer. Anal. 23, 1986).
"""

from functools import cache

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._geometry.walls import Walls
from .lumped import MassLumpedElement
from .space import Space

_SQUASHED = 0.3  # a bent cell's volume element must be at least this share of the straight one's


@cache
def _extension(element: MassLumpedElement) -> tuple[Array, Array]:
    """Give the element's nodes on edges, and the matrix from their shifts to all the nodes'."""
    nodes = element.nodes
    powers = range(element.degree - 1)
    pairs = [nodes[:, pair].T for pair in simplex.edge_pairs(nodes.shape[1] - 1)]
    modes = np.array([a * b * (b - a) ** power for a, b in pairs for power in powers]).T
    on_edges = np.flatnonzero(np.count_nonzero(nodes, axis=1) == 2)
    return on_edges, modes @ np.linalg.inv(modes[on_edges])


def _onto_walls(straight: Space, walls: Walls) -> Array:
    """Give each unknown's shift onto the smooth wall. It is zero unless it is on a wall's edge."""
    mesh, element = straight.mesh, straight.element
    cells, opposite = np.divmod(mesh.boundary_sides[walls.source], mesh.cell_dim + 1)
    on_edges = np.count_nonzero(element.nodes, axis=1) == 2
    local = np.array([on_facet[on_edges[on_facet]] for on_facet in element.on_facets])[opposite]
    nodes = straight.cell_unknowns[cells[:, None], local]
    sites = walls.site_of[:, 0].repeat(nodes.shape[1])
    return walls.placed(straight.points, nodes.ravel(), sites) - straight.points


def bent(straight: Space, walls: Walls) -> Array | None:
    """Give each unknown's shift from its place in the ``straight`` cells, or None if none moves.

    The shifts are (unknowns, d). A cell that is too thin for the wall's bulge stays straight.
    """
    if straight.degree == 1 or straight.cell_dim == 1 or not walls.surface.reach.any():
        return None
    shifts = _onto_walls(straight, walls)
    on_edges, extension = _extension(straight.element)
    shifts[np.abs(shifts).max(axis=1) <= 4 * walls.slack] = 0
    cells = np.flatnonzero(straight.shifted(shifts).is_bent)
    unknowns = straight.cell_unknowns[cells]
    element = straight.element
    probes = np.vstack([element.nodes, simplex.quadrature(straight.cell_dim)[0]])
    while True:
        shifts[unknowns] = extension @ shifts[unknowns[:, on_edges]]
        edges = element.gradients(probes) @ (straight.points + shifts)[unknowns][:, None]
        volumes = simplex.frames(edges)[0].min(axis=1)
        squashed = ~(volumes >= _SQUASHED * straight.mesh.volumes[cells])
        if not squashed.any():
            return shifts if shifts.any() else None
        shifts[unknowns[squashed]] = 0
