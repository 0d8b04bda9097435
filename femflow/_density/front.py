"""The edge of the support: on a moving mesh, and on a fixed one that has no sharp density."""

import numpy as np

from .._compiled import Array
from .._geometry import nearest, simplex
from .._geometry.grid import Grid
from .._geometry.search import Locator
from .._geometry.walls import Walls

_ON_WALL = 0.05  # the distance, in cells, within which a node is on a wall
_DRY = 1e-9  # the share of the peak density under which a node is dry
# A node is solid (behind the smeared front) if it has this share of its neighbours' highest value.
_SOLID = 0.3
_SMEARED = 6  # the most rings of cells between solid nodes and dry ones
_FARTHEST = 2.5  # the most cells over which a slope is followed; a gentler one belongs to a jump


def off_walls(wet: Grid, walls: Walls) -> Array:
    """Give the boundary nodes (n, d) of a mesh of the support, without those on the ``walls``."""
    nodes = np.unique(wet.boundary)
    if walls.exist:
        within = _ON_WALL * wet.node_sizes(wet.volumes)[nodes]
        nodes = np.delete(nodes, walls.touching(wet.points[nodes], within)[0])
    return wet.points[nodes]


def _highest(grid: Grid, values: Array) -> Array:
    """Give the highest of the ``values`` at each node and its neighbours."""
    start, cells = grid.stars
    return np.maximum.reduceat(values[grid.cells].max(axis=1)[cells], start[:-1])


def from_pressure(grid: Grid, rho: Array, exponent: float | None) -> Array:
    """Give points (n, d) on the front of a density with the nodal values ``rho``.

    Behind a front, u = ρ^(m − 1) is linear, where m is the ``exponent``, or 2 if that is None. So u
    is extrapolated to zero from the last solid nodes. Where u jumps, the edge is taken where it has
    fallen by half. Linear diffusion has no front.
    """
    no_points = np.empty((0, grid.point_dim))
    dry = rho <= _DRY * rho.max()
    if dry.all() or not dry.any() or (exponent or 2) <= 1:
        return no_points
    u = (rho / rho.max()) ** ((exponent or 2) - 1)
    solid = ~dry & (u >= _SOLID * _highest(grid, u))
    for _ in range(_SMEARED):  # faint ripples ahead of the front are no support
        dry |= _highest(grid, dry) & (~solid | (rho < 1e-3 * rho.max()) & (u < 1e-3))
    inner = (~dry)[grid.cells].all(axis=1)
    last = np.flatnonzero(~dry & _highest(grid, dry) & (grid.gather(inner) > 0))
    if not len(last):
        return no_points
    gradients = simplex.volumes_and_gradients(grid.points, grid.cells)[1]
    slopes = np.einsum("ca,cai->ic", u[grid.cells], gradients) * grid.volumes
    inside, across = (
        np.column_stack([grid.gather(component * chosen) for component in slopes])[last]
        / grid.gather(grid.volumes * chosen)[last, None]
        for chosen in (inner, ~inner)
    )
    size = grid.node_sizes(grid.volumes)[last]
    steepness = np.linalg.norm(inside, axis=1)
    jumps = (u[last] > _FARTHEST * size * steepness) | ((inside * across).sum(axis=1) <= 0)
    slope = np.where(jumps[:, None], 2 * across, inside)
    length = np.maximum(np.linalg.norm(slope, axis=1), 1e-300)
    distance = np.minimum(u[last] / length, _FARTHEST * size)
    edge = grid.points[last] - slope * (distance / length)[:, None]
    if grid.cell_dim < grid.point_dim:
        return edge + nearest.among(grid.points[grid.cells], edge)[1]
    return edge[Locator(grid.points, grid.cells)(edge)[0] >= 0]
