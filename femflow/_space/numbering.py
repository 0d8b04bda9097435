"""Numbering the points that lie at the same barycentric places in every cell of a mesh."""

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .pattern import SparsityPattern


def edge_numbers(corners: Array) -> Array:
    """Give the number of the edge between each two of each cell's ``corners``, (cells, a, b)."""
    pattern = SparsityPattern(corners, int(corners.max()) + 1, 1)
    numbers = np.cumsum(pattern.row < pattern.column, dtype=np.int32) - 1
    return numbers[np.minimum(pattern.slot, pattern.slot.transpose(0, 2, 1))]


def number_points(twin: Array, corners: Array, local: Array) -> Array:
    """Number the barycentric points ``local`` in every cell, and give the numbers, (cells, points).

    Cells that share a point agree on its number. The vertices keep their numbers in ``corners``.
    Then come the points on edges, on faces, and inside. ``twin`` pairs the sides, as in ``Grid``.
    The points must be placed symmetrically, with at most one inside a tetrahedron's face.
    """
    d = local.shape[1] - 1
    touched = local > 0
    sizes = touched.sum(axis=1)
    numbers = np.empty((len(corners), len(local)), np.int32)
    numbers[:, sizes == 1] = corners[:, local[sizes == 1].argmax(axis=1)]
    first = int(corners.max()) + 1
    if d > 1 and (sizes == 2).any():
        edges = edge_numbers(corners)
        for a, b in simplex.edge_pairs(d):
            on_edge = np.flatnonzero((sizes == 2) & touched[:, a] & touched[:, b])
            along = np.argsort(np.argsort(local[on_edge, b]))  # counted from the lower vertex
            along = np.where(corners[:, [a]] < corners[:, [b]], along, len(on_edge) - 1 - along)
            numbers[:, on_edge] = first + len(on_edge) * edges[:, [a], b] + along
        first += len(on_edge) * (int(edges.max()) + 1)
    if d == 3 and (sizes == 3).any():
        opposite = touched[sizes == 3].argmin(axis=1)
        is_owner = twin < np.arange(len(twin))  # one side of each face
        faces = np.cumsum(is_owner) - 1
        numbers[:, sizes == 3] = (
            first + np.where(is_owner, faces, faces[twin]).reshape(-1, 4)[:, opposite]
        )
        first += int(is_owner.sum())
    inside = sizes == d + 1
    numbers[:, inside] = first + np.arange(len(corners) * inside.sum()).reshape(len(corners), -1)
    return numbers
