"""The edge of the support."""

import numpy as np

from .._compiled import Array
from .._geometry import nearest, simplex
from .._geometry.grid import Grid
from .._geometry.search import Locator
from .._geometry.walls import Walls

_ON_WALL = 0.05  # of a cell, within which a node is on a wall
_DRY = 1e-9  # of the peak density
_SOLID = 0.3  # of the highest value next to it, from which a node is behind the smeared front
_SMEARED = 6  # the most rings of cells between such nodes and dry ones
_FARTHEST = 2.5  # cells, to which a slope is followed; a gentler one belongs to a jump


def off_walls(wet: Grid, walls: Walls) -> Array:
    """Give the boundary nodes (n, d) of a mesh of the support, without those on the ``walls``."""
    nodes = np.unique(wet.boundary)
    if walls.exist:
        within = _ON_WALL * wet.node_sizes(wet.volumes)[nodes]
        nodes = np.delete(nodes, walls.touching(wet.points[nodes], within)[0])
    return wet.points[nodes]


def _highest(grid: Grid, values: Array) -> Array:
    """At each node, over it and its neighbours."""
    start, cells = grid.stars
    return np.maximum.reduceat(values[grid.cells].max(axis=1)[cells], start[:-1])


def from_pressure(grid: Grid, rho: Array, exponent: float | None) -> Array:
    """Behind a front, u = ρ^(m − 1) is linear. It is followed to zero from the last solid nodes.

    Linear diffusion has no front. Where u jumps, the edge is taken where it has fallen by half.
    """
    none, dry = np.empty((0, grid.point_dim)), rho <= _DRY * rho.max()
    if dry.all() or not dry.any() or (exponent or 2) <= 1:
        return none
    u = (rho / rho.max()) ** ((exponent or 2) - 1)
    solid = ~dry & (u >= _SOLID * _highest(grid, u))
    for _ in range(_SMEARED):  # faint ripples ahead of the front are no support
        dry |= _highest(grid, dry) & (~solid | (rho < 1e-3 * rho.max()) & (u < 1e-3))
    inner = (~dry)[grid.cells].all(axis=1)
    last = np.flatnonzero(~dry & _highest(grid, dry) & (grid.gather(inner) > 0))
    if not len(last):
        return none
    gradients = simplex.volumes_and_gradients(grid.points, grid.cells)[1]
    slopes = np.einsum("ca,cai->ic", u[grid.cells], gradients) * grid.volumes
    inside, across = (
        np.column_stack([grid.gather(own * some) for own in slopes])[last]
        / grid.gather(grid.volumes * some)[last, None]
        for some in (inner, ~inner)
    )
    size, steepness = grid.node_sizes(grid.volumes)[last], np.linalg.norm(inside, axis=1)
    jumps = (u[last] > _FARTHEST * size * steepness) | ((inside * across).sum(axis=1) <= 0)
    slope = np.where(jumps[:, None], 2 * across, inside)
    length = np.maximum(np.linalg.norm(slope, axis=1), 1e-300)
    distance = np.minimum(u[last] / length, _FARTHEST * size)
    edge = grid.points[last] - slope * (distance / length)[:, None]
    if grid.cell_dim < grid.point_dim:
        return edge + nearest.among(grid.points[grid.cells], edge)[1]
    return edge[Locator(grid.points, grid.cells)(edge)[0] >= 0]
