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

_ON_WALL = 0.1  # the most that a smooth wall lies off one of the domain's facets, in its cells
_DEEPEST = 0.25  # the depth of a sliver at most, in the moving mesh's cells, which may be larger


def locate(moved: Grid, geometry: Geometry, points: Array) -> tuple[Array, Array]:
    """Give the cell of ``moved`` beside each point that is in a sliver, and −1 for other points.

    Also give the barycentric coordinates of the nearest place in that cell, (n, d + 1).
    """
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
        closest = nearest.on_sides(moved, sides, points[near])
        normals = moved.boundary_normals(moved.points)
        offset = points[near] - closest.point
        height = (offset * normals[np.searchsorted(moved.boundary_sides, closest.side)]).sum(axis=1)
        behind = height >= 0.7 * np.linalg.norm(offset, axis=1)  # and not ahead of a front
        inside = (closest.gap <= _DEEPEST) & (behind | (closest.gap < 1e-9))
        cell[near[inside]] = holder = closest.side[inside] // (d + 1)
        local[near[inside]] = nearest.barycentric(moved, holder, closest.point[inside]).clip(0)
    return cell, local
