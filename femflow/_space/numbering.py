"""Numbering the points that lie at the same barycentric places in every cell of a mesh."""

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .pattern import SparsityPattern


def edge_numbers(corners: Array) -> Array:
    """The number of the edge between each two of each cell's ``corners``, (cells, a, b)."""
    pattern = SparsityPattern(corners, int(corners.max()) + 1, 1)
    numbers = np.cumsum(pattern.row < pattern.column, dtype=np.int32) - 1
    return numbers[np.minimum(pattern.slot, pattern.slot.transpose(0, 2, 1))]


def number_points(twin: Array, corners: Array, local: Array) -> Array:
    """For each cell, the numbers of its points ``local``. Cells that share a point agree on it.

    The vertices keep the numbers in ``corners``, and ``twin`` pairs the sides. Then
    come the points on edges, on faces, and
    inside. The places must be symmetric, with at most one inside a tetrahedron's face.
    """
    d, touched = local.shape[1] - 1, local > 0
    sizes = touched.sum(axis=1)
    numbers = np.empty((len(corners), len(local)), np.int32)
    numbers[:, sizes == 1] = corners[:, local[sizes == 1].argmax(axis=1)]
    first = int(corners.max()) + 1
    if d > 1 and (sizes == 2).any():
        edges = edge_numbers(corners)
        for a, b in simplex.edge_pairs(d):
            own = np.flatnonzero((sizes == 2) & touched[:, a] & touched[:, b])
            along = np.argsort(np.argsort(local[own, b]))  # counted from the lower vertex
            along = np.where(corners[:, [a]] < corners[:, [b]], along, len(own) - 1 - along)
            numbers[:, own] = first + len(own) * edges[:, [a], b] + along
        first += len(own) * (int(edges.max()) + 1)
    if d == 3 and (sizes == 3).any():
        opposite = touched[sizes == 3].argmin(axis=1)
        owns = twin < np.arange(len(twin))
        faces = np.cumsum(owns) - 1
        numbers[:, sizes == 3] = (
            first + np.where(owns, faces, faces[twin]).reshape(-1, 4)[:, opposite]
        )
        first += int(owns.sum())
    inside = sizes == d + 1
    numbers[:, inside] = first + np.arange(len(corners) * inside.sum()).reshape(len(corners), -1)
    return numbers
