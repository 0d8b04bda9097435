"""Carving a region out of a mesh, so that the new mesh's boundary nodes lie on the region's edge.

A node that is near the edge is snapped onto it, and the mesh's edges that still cross it are then
split. Snapping first is what keeps the split cells from being slivers. This is isosurface stuffing
(Labelle and Shewchuk, 2007) on any mesh, with a check of the cells in place of its special lattice.
"""

from collections.abc import Callable

import numpy as np

from .._compiled import Array
from . import simplex
from .grid import Grid
from .splitting import edge_ends, edge_keys, split_edges

Inside = Callable[[Array], Array]  # from points (n, d) to a mask of those in the region

_SNAPPED = 0.4  # a node is snapped by at most this share of one of its edges
_SQUASHED = 0.4  # the least share of its quality that a cell keeps when its nodes are snapped
_SHORTEST = 0.1  # the least share of an edge that a split leaves on either side
_ALONG = 0.2  # a move is along the mesh's boundary if the sine of its angle to that is under this
_BISECTIONS = 24
_SMOOTHINGS = 4


def carved(grid: Grid, inside: Inside) -> tuple[Grid, Array] | None:
    """Give a mesh of the part of ``grid`` that is ``inside``, or None if no cell is left.

    Also give a mask of the new nodes that lie on the boundary of ``grid``.
    """
    side = np.where(inside(grid.points), 1, -1)  # it becomes 0 at the nodes on the region's edge
    cells = grid.cells[(side[grid.cells] > 0).any(axis=1)]
    keys = np.unique(edge_keys(cells))
    keys = keys[side[edge_ends(keys)].sum(axis=1) == 0]
    ends = edge_ends(keys)
    share = _crossings(grid.points[ends], side[ends[:, 0]] > 0, inside)
    on_boundary = np.isin(keys, edge_keys(grid.boundary))
    x, snapped = _snapped(grid, cells, side, ends, share, on_boundary)
    side[snapped] = 0
    split = ~snapped[ends].any(axis=1)
    share = np.clip(share[split], _SHORTEST, 1 - _SHORTEST)[:, None]
    x = np.vstack([x, (1 - share) * x[ends[split, 0]] + share * x[ends[split, 1]]])
    side = np.append(side, np.zeros(len(share), int))
    cells = split_edges(cells, keys[split], len(grid))
    keep = side[cells].max(axis=1) > 0
    if not keep.any():
        return None
    part, nodes = Grid(x, cells).part(keep)
    outer = np.append(np.isin(np.arange(len(grid)), grid.boundary), on_boundary[split])
    return _smoothed(part, side[nodes] == 0), outer[nodes]


def _quality(x: Array, cells: Array) -> Array:
    """Give each cell's shape quality, which is 0 if the cell is flat or inverted."""
    volume, gradients = simplex.volumes_and_gradients(x, cells)
    with np.errstate(all="ignore"):
        return np.where(volume > 0, simplex.quality(volume, gradients), 0.0)


def _crossings(edges: Array, starts_inside: Array, inside: Inside) -> Array:
    """Give the share of each of the ``edges`` (n, 2, d) that comes before the region's edge."""
    share = np.full(len(edges), 0.5)
    for halvings in range(2, 2 + _BISECTIONS * bool(len(edges))):
        points = edges[:, 0] + share[:, None] * (edges[:, 1] - edges[:, 0])
        share += np.where(inside(points) == starts_inside, 1, -1) * 0.5**halvings
    return share


def _snapped(
    grid: Grid, cells: Array, side: Array, ends: Array, share: Array, on_boundary: Array
) -> tuple[Array, Array]:
    """Move each node to the nearest crossing of its edges, if that is near and spoils no cell.

    The edges join their ``ends``, and are crossed at this ``share``. A node on the mesh's boundary
    moves only along that. Give the nodes' positions, and a mask of those that have been snapped.
    """
    node, other, share = ends.ravel(), ends[:, ::-1].ravel(), np.c_[share, 1 - share].ravel()
    along = grid.points[other] - grid.points[node]
    length = np.linalg.norm(along, axis=1)
    normals = grid.boundary_normals(grid.points)
    facing = np.zeros((len(grid), grid.cell_dim, grid.cell_dim))  # the mean of n nᵀ at each node
    np.add.at(facing, grid.boundary, (normals[:, :, None] * normals[:, None])[:, None])
    facets = np.bincount(grid.boundary.ravel(), minlength=len(grid))[node]
    across = np.einsum("ei,eij,ej->e", along, facing[node], along) / np.maximum(facets, 1)
    stays = (facets == 0) | (on_boundary.repeat(2) & (across < (_ALONG * length) ** 2))
    options = np.flatnonzero(stays & (share < _SNAPPED))
    options = options[np.argsort((share * length)[options], kind="stable")]
    nearest = options[np.unique(node[options], return_index=True)[1]]
    move, distance = np.zeros_like(grid.points), np.zeros(len(grid))
    move[node[nearest]] = share[nearest, None] * along[nearest]
    distance[node[nearest]] = (share * length)[nearest]
    cells = cells[(distance[cells] > 0).any(axis=1)]
    least = _SQUASHED * _quality(grid.points, cells)
    while True:
        snapped = distance > 0
        x = grid.points + snapped[:, None] * move
        is_kept = ((side > 0) & ~snapped)[cells].any(axis=1)
        spoilt = cells[is_kept & (_quality(x, cells) < least)]
        if not len(spoilt):
            return x, snapped
        distance[spoilt[np.arange(len(spoilt)), distance[spoilt].argmax(axis=1)]] = 0


def _smoothed(grid: Grid, on_edge: Array) -> Grid:
    """Move the inner nodes beside the region's edge towards the middle of their cells.

    A node moves only if that improves the worst of the cells round it.
    """
    start, star = grid.stars
    may_move = grid.gather(on_edge[grid.cells].any(axis=1)) > 0
    may_move[grid.boundary] = False
    x = grid.points
    for _ in range(_SMOOTHINGS):
        volume, quality = simplex.volumes(x, grid.cells), _quality(x, grid.cells)
        moments = x[grid.cells].mean(axis=1).T * volume
        middle = (
            np.column_stack([grid.gather(row) for row in moments]) / grid.gather(volume)[:, None]
        )
        worst = np.minimum.reduceat(quality[star], start[:-1])
        moves = may_move.copy()
        while True:
            trial = np.where(moves[:, None], middle, x)
            is_worse = np.minimum.reduceat(_quality(trial, grid.cells)[star], start[:-1]) < worst
            if not (moves & is_worse).any():
                break
            moves &= ~is_worse
        x = trial
    return grid.moved(x)
