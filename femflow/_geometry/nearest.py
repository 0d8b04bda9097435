"""The nearest place on a mesh's boundary, or on a surface, for points that lie off the mesh."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .._compiled import Array
from . import simplex
from .grid import Grid

_CANDIDATES = 12  # each point tries this many simplices: those with the nearest centres
_CHUNK = 20_000  # points at a time, which bounds memory


class Nearest(NamedTuple):
    """The nearest place on some sides of a mesh, for each of a set of points.

    ``point`` is that place and ``side`` is the side that it lies on. ``gap`` is the distance to it,
    over the size of that side's cell.
    """

    side: Array
    point: Array
    gap: Array


def on_sides(grid: Grid, sides: Array, points: Array) -> Nearest:
    """Give the nearest place to each point on any of these ``sides``."""
    which, offset = among(grid.points[grid.nodes_of_sides(sides)], points)
    side = sides[which]
    sizes = simplex.edge_length(grid.volumes[side // (grid.cell_dim + 1)], grid.cell_dim)
    return Nearest(side, points + offset, np.linalg.norm(offset, axis=1) / sizes)


def among(corners: Array, points: Array) -> tuple[Array, Array]:
    """Give the index of the nearest simplex to each point, and the shortest vector to that simplex.

    The simplices have these ``corners``, (simplices, k, d).
    """
    tree = cKDTree(corners.mean(axis=1))
    ranks = list(range(1, min(_CANDIDATES, len(corners)) + 1))
    which, offset = np.empty(len(points), int), np.empty_like(points)
    for start in range(0, len(points), _CHUNK):
        chunk = np.s_[start : start + _CHUNK]
        tried = tree.query(points[chunk], ranks)[1]
        offsets = nearest_to_origin(corners[tried] - points[chunk, None, None])
        row = np.arange(len(tried)), (offsets**2).sum(axis=2).argmin(axis=1)
        which[chunk], offset[chunk] = tried[row], offsets[row]
    return which, offset


def nearest_to_origin(corners: Array) -> Array:
    """Give the point that is nearest to the origin in each simplex with ``corners`` (..., k, d).

    A perpendicular is dropped onto every face of every dimension. The nearest foot that lies within
    its face is the answer.
    """
    best = corners[..., 0, :]
    count = corners.shape[-2]
    for first, *others in (f for k in range(count) for f in combinations(range(count), k + 1)):
        foot = corners[..., first, :]
        inside = np.ones(foot.shape[:-1], bool)
        if others:
            edges = corners[..., others, :] - foot[..., None, :]
            along = np.linalg.solve(edges @ edges.swapaxes(-1, -2), -edges @ foot[..., None])
            foot = foot + (along * edges).sum(axis=-2)
            inside = (along.min(axis=(-2, -1)) >= 0) & (along.sum(axis=(-2, -1)) <= 1)
        nearer = inside & ((foot**2).sum(axis=-1) < (best**2).sum(axis=-1))
        best = np.where(nearer[..., None], foot, best)
    return best


def barycentric(grid: Grid, cells: Array, points: Array) -> Array:
    """Give each point's barycentric coordinates in its cell. Outside it, some are negative."""
    corners = grid.cells[cells]
    gradients = simplex.volumes_and_gradients(grid.points, corners)[1]
    local = np.einsum("pai,pi->pa", gradients, points - grid.points[corners[:, 0]])
    local[:, 0] += 1
    return local
