"""Placing nodes along the boundary of a plane region."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from .._compiled import Array
from .triangulate import GRADATION, Size, limit_cells, ring_edges


def divide(path: Array, size: Size, least: int = 1) -> Array:
    """Give nodes along the polyline ``path``, spaced by ``size``.

    There are ``least`` nodes or more. The path's first point is one of them, and its last is not.
    """
    length = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))])

    def at(distance: Array) -> Array:
        return np.column_stack([np.interp(distance, length, row) for row in path.T])

    cuts = np.union1d(length, np.linspace(0, length[-1], 5))
    for _ in range(300):  # the volumes of the cells round a collapse span some thirty decades
        middle = (cuts[1:] + cuts[:-1]) / 2
        share = np.diff(cuts) / size(at(middle))
        limit_cells(10 * share.sum())
        if share.max() <= 1:
            break
        cuts = np.union1d(cuts, middle[share > 1])
    count = max(least, int(np.ceil(share.sum() - 0.35)))
    wanted = np.arange(count) * share.sum() / count
    return at(np.interp(wanted, np.concatenate([[0], np.cumsum(share)]), cuts))


def _gaps(points: Array, edges: Array) -> Array:
    """Give the distance from each edge's middle to the nearest node across a narrow gap.

    The nodes of the edge and of its two neighbours do not count. The distance is infinite if no
    other node is among the six nearest.
    """
    middle = points[edges].mean(axis=1)
    distance, near = cKDTree(points).query(middle, min(6, len(points)))
    before = np.empty(len(points), int)
    before[edges[:, 1]] = edges[:, 0]
    adjacent = np.column_stack([edges, before[edges[:, 0]], edges[edges[:, 1], 1]])
    return np.where((near[:, :, None] == adjacent[:, None]).any(axis=2), np.inf, distance).min(
        axis=1
    )


def even_out(rings: Sequence[Array], *, gaps: bool) -> list[Array]:
    """Give the ``rings`` with the edges halved that are much longer than the edges nearby.

    If ``gaps`` is true, edges that are much longer than a narrow gap beside them are halved too.
    """
    rings = list(rings)
    for round_ in range(30):
        points, edges = np.vstack(rings), ring_edges(rings)
        middle = points[edges].mean(axis=1)
        length = np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
        distance, near = cKDTree(middle).query(middle, min(8, len(middle)))
        long = length > 1.7 * (length[near] + GRADATION * distance).min(axis=1)
        if gaps and round_ < 4:  # in a wedge, the halving would go on for ever
            long |= length > 1.5 * _gaps(points, edges)
        if not long.any():
            break
        start = 0
        for k, ring in enumerate(rings):
            split = np.flatnonzero(long[start : start + len(ring)])
            rings[k] = np.insert(ring, split + 1, middle[start + split], axis=0)
            start += len(ring)
    return rings
