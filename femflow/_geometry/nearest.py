"""The nearest place on a mesh's boundary, or on a surface, for points that lie off the mesh."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .._compiled import Array
from . import simplex
from .grid import Grid

_CANDIDATES = 12  # the facets that are tried for each point, by the distance of their centres
_CHUNK = 20_000  # points at a time, which bounds memory


class Nearest(NamedTuple):
    """For each point: a ``side`` of the mesh, the ``point`` on it, and the ``gap`` in cells."""

    side: Array
    point: Array
    gap: Array


def on_sides(grid: Grid, sides: Array, points: Array) -> Nearest:
    """The nearest place on any of these ``sides``."""
    which, offset = among(grid.points[grid.nodes_of_sides(sides)], points)
    side = sides[which]
    sizes = simplex.edge_length(grid.volumes[side // (grid.cell_dim + 1)], grid.cell_dim)
    return Nearest(side, points + offset, np.linalg.norm(offset, axis=1) / sizes)


def among(corners: Array, points: Array) -> tuple[Array, Array]:
    """The nearest of the simplices with these ``corners`` to each point, and the way to it."""
    tree, ranks = cKDTree(corners.mean(axis=1)), list(range(1, min(_CANDIDATES, len(corners)) + 1))
    which, offset = np.empty(len(points), int), np.empty_like(points)
    for start in range(0, len(points), _CHUNK):
        some = np.s_[start : start + _CHUNK]
        tried = tree.query(points[some], ranks)[1]
        offsets = _nearest_to_origin(corners[tried] - points[some, None, None])
        row = np.arange(len(tried)), (offsets**2).sum(axis=2).argmin(axis=1)
        which[some], offset[some] = tried[row], offsets[row]
    return which, offset


def _nearest_to_origin(corners: Array) -> Array:
    """In simplices (..., k, d): the foot of the perpendicular on whichever face holds its own."""
    best, count = corners[..., 0, :], corners.shape[-2]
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
    """Each point's coordinates in its cell. Some are negative if it lies outside."""
    corners = grid.cells[cells]
    gradients = simplex.volumes_and_gradients(grid.points, corners)[1]
    local = np.einsum("pai,pi->pa", gradients, points - grid.points[corners[:, 0]])
    local[:, 0] += 1
    return local
