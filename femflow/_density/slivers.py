"""The slivers that a moving mesh leaves uncovered at a curved wall.

Its nodes slide along the wall, so its facets cut across other stretches of the wall than the
domain's own do. A point of the domain that lies between the two has the density next to it.
"""

import numpy as np

from .._compiled import Array
from .._geometry import nearest, search, simplex
from .._geometry.grid import Grid
from .._geometry.walls import FREE
from .._space.geometry import Geometry
from .._space.location import SpaceLocator

_ON_WALL = 0.1  # in the domain's cells: the most that a smooth wall lies off one of its facets
_DEEPEST = 0.25  # in the moving mesh's cells, which may be the larger


def locate(moved: Grid, geometry: Geometry, points: Array) -> tuple[Array, Array]:
    """Give the cell beside each point that is in a sliver, or −1, and the nearest place in it."""
    domain, d = geometry.domain.grid, moved.cell_dim
    cell, local = np.full(len(points), -1), np.zeros((len(points), d + 1))
    if not len(walls := domain.boundary_sides[geometry.kinds != FREE]):
        return cell, local
    gaps = nearest.on_sides(domain, walls, moved.points[moved.boundary.ravel()]).gap
    on_wall = (gaps <= (_ON_WALL if d > 1 else 1e-9)).reshape(-1, d).all(axis=1)
    if not on_wall.any():
        return cell, local
    sides = moved.boundary_sides[on_wall]
    low, high = search.bounds(moved.points[moved.boundary[on_wall]])
    depth = _DEEPEST * simplex.edge_length(moved.volumes[sides // (d + 1)], d)[:, None]
    near = np.unique(search.BoxTree(low - depth, high + depth).meeting(points, points)[0])
    if len(near):
        near = near[SpaceLocator(geometry.space)(points[near])[0] >= 0]
    if len(near):
        found = nearest.on_sides(moved, sides, points[near])
        normals = moved.boundary_normals(moved.points)
        offset = points[near] - found.point
        height = (offset * normals[np.searchsorted(moved.boundary_sides, found.side)]).sum(axis=1)
        behind = height >= 0.7 * np.linalg.norm(offset, axis=1)  # and not ahead of a front
        inside = (found.gap <= _DEEPEST) & (behind | (found.gap < 1e-9))
        cell[near[inside]] = holder = found.side[inside] // (d + 1)
        local[near[inside]] = nearest.barycentric(moved, holder, found.point[inside]).clip(0)
    return cell, local
