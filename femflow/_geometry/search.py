"""Searching in space: boxes that meet, the cell that holds a point, and overlap."""

import numpy as np
from scipy.spatial import cKDTree

from .._compiled import Array, kernel
from . import simplex

_LEAF = 4  # the most boxes in a leaf of the tree
_CHUNK = 200_000  # points at a time, which bounds memory


@kernel
def _build(low: Array, high: Array, span: Array, box: Array) -> None:
    """Fill a binary tree whose node k has children 2k and 2k + 1, each with half its items.

    Item j is the box from ``low[j]`` to ``high[j]``. ``span[k]`` gets the range of the items in
    node k, and ``box[k]`` the lower and upper corners of the box round them.
    """
    span[1, 1] = len(low)
    for k in range(1, len(span) // 2):
        middle = (span[k, 0] + span[k, 1]) // 2
        span[2 * k, 0], span[2 * k, 1] = span[k, 0], middle
        span[2 * k + 1, 0], span[2 * k + 1, 1] = middle, span[k, 1]
    for k in range(len(span) - 1, 0, -1):
        for i in range(low.shape[1]):
            if 2 * k < len(span):
                lowest = min(box[2 * k, 0, i], box[2 * k + 1, 0, i])
                highest = max(box[2 * k, 1, i], box[2 * k + 1, 1, i])
            else:
                lowest, highest = np.inf, -np.inf
                for item in range(span[k, 0], span[k, 1]):
                    lowest, highest = min(lowest, low[item, i]), max(highest, high[item, i])
            box[k, 0, i], box[k, 1, i] = lowest, highest


@kernel
def _query(
    low: Array, high: Array, span: Array, box: Array, start: Array, end: Array, pairs: Array
) -> int:
    """Count the pairs (query, item) whose boxes meet, and list as many as fit in ``pairs``.

    Query q is the box from ``start[q]`` to ``end[q]``.
    """
    count, last = 0, low.shape[1] - 1
    mid = min(1, last)
    for q in range(len(start)):
        a, b, c = start[q, 0], start[q, mid], start[q, last]
        e, f, g = end[q, 0], end[q, mid], end[q, last]
        k = 1
        while k > 0:
            if (
                (box[k, 0, 0] <= e)
                & (box[k, 1, 0] >= a)
                & (box[k, 0, mid] <= f)
                & (box[k, 1, mid] >= b)
                & (box[k, 0, last] <= g)
                & (box[k, 1, last] >= c)
            ):
                if 2 * k < len(span):
                    k *= 2
                    continue
                for j in range(span[k, 0], span[k, 1]):
                    if (
                        (low[j, 0] <= e)
                        & (high[j, 0] >= a)
                        & (low[j, mid] <= f)
                        & (high[j, mid] >= b)
                        & (low[j, last] <= g)
                        & (high[j, last] >= c)
                    ):
                        if count < pairs.shape[1]:
                            pairs[0, count], pairs[1, count] = q, j
                        count += 1
            while k & 1:
                k >>= 1
            k += k > 0
    return count


def bounds(corners: Array) -> tuple[Array, Array]:
    """Give the lower and upper corners of the box round each row of ``corners``, (n, k, d)."""
    low, high = corners[:, 0].copy(), corners[:, 0].copy()
    for k in range(1, corners.shape[1]):
        np.minimum(low, corners[:, k], out=low)
        np.maximum(high, corners[:, k], out=high)
    return low, high


class BoxTree:
    """A hierarchy of boxes, split at medians, so that any grading of their sizes is fast.

    The boxes are split across the axes from ``first_axis`` on.
    """

    def __init__(self, low: Array, high: Array, first_axis: int = 0) -> None:
        self._order = cKDTree((low + high)[:, first_axis:], _LEAF, compact_nodes=False).indices
        self._low, self._high = low[self._order], high[self._order]
        size = 2 << max(0, (len(low) - 1) // _LEAF).bit_length()
        self._span = np.zeros((size, 2), np.int64)
        self._box = np.empty((size, 2, low.shape[1]))
        _build(self._low, self._high, self._span, self._box)

    def meeting(self, low: Array, high: Array, expect: int = 8) -> tuple[Array, Array]:
        """Give the indices (query, item) of all query boxes and items that meet, sorted by query.

        ``expect`` is a guess at the number of items for each query, which sets the first
        allocation.
        """
        low, high = np.array(low, float, order="C"), np.array(high, float, order="C")
        capacity = expect * len(low) + 64
        while True:
            pairs = np.empty((2, capacity), np.int32)
            count = _query(self._low, self._high, self._span, self._box, low, high, pairs)
            if count <= capacity:
                return pairs[0, :count], self._order[pairs[1, :count]]
            capacity = count


class Locator:
    """A search for the cell that holds a point. A point within ``slack`` of a cell is in it."""

    def __init__(self, x: Array, cells: Array, slack: float = 0.0) -> None:
        volume, self._gradients = simplex.volumes_and_gradients(x, cells)
        self._first = x[cells[:, 0]]
        margin = slack + 1e-10 * simplex.edge_length(volume, x.shape[1])[:, None]
        self._tolerance = margin * np.linalg.norm(self._gradients, axis=2)
        low, high = bounds(x[cells])
        self._tree = BoxTree(low - margin, high + margin)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Give each point's cell, or -1, and its barycentric coordinates there."""
        holder = np.full(len(points), -1)
        weights = np.zeros((len(points), points.shape[1] + 1))
        for start in range(0, len(points), _CHUNK):
            chunk = points[start : start + _CHUNK]
            point, cell = self._tree.meeting(chunk, chunk)
            local = np.einsum("pai,pi->pa", self._gradients[cell], chunk[point] - self._first[cell])
            local[:, 0] += 1
            inside = (local >= -self._tolerance[cell]).all(axis=1)
            holder[start + point[inside]] = cell[inside]
            weights[start + point[inside]] = local[inside]
        return holder, weights

    def pairs(self, corners: Array) -> tuple[Array, Array, Array]:
        """Pair the simplices with these ``corners`` (n, d + 1, d) with the cells they may meet.

        The result has each pair's simplex, its cell, and the barycentric coordinates in that cell
        of each of the simplex's corners, (pairs, d + 1, d + 1).
        """
        row, cell = self._tree.meeting(*bounds(corners), expect=16)
        offsets = corners[row] - self._first[cell, None]
        local = offsets @ self._gradients[cell].transpose(0, 2, 1)
        local[:, :, 0] += 1
        return row, cell, local


@kernel
def _count_crossings(
    corners: Array, normals: Array, probes: Array, probe: Array, facet: Array, turns: Array
) -> None:
    """Add to each probe's winding number the facets that a ray along x passes through."""
    d = probes.shape[1]
    for k in range(len(probe)):
        p, f = probe[k], facet[k]
        hit = True
        if d == 2:
            hit = (corners[f, 0, 1] > probes[p, 1]) != (corners[f, 1, 1] > probes[p, 1])
        elif d == 3:
            left = 0
            for a in range(3):
                b = (a + 1) % 3
                ay, az = corners[f, a, 1] - probes[p, 1], corners[f, a, 2] - probes[p, 2]
                by, bz = corners[f, b, 1] - probes[p, 1], corners[f, b, 2] - probes[p, 2]
                left += ay * bz > az * by
            hit = left == 0 or left == 3
        ahead = 0.0
        for i in range(d):
            ahead += normals[f, i] * (corners[f, 0, i] - probes[p, i])
        if hit and ahead * normals[f, 0] > 0:
            turns[p] += 1 if ahead > 0 else -1


def coverings(corners: Array, normals: Array, probes: Array) -> Array:
    """Count how often a mesh covers each probe, from its boundary facets' corners and normals."""
    facing = normals[:, 0] != 0  # a ray along x crosses no other facet
    corners, normals = corners[facing], normals[facing]
    far = probes.copy()
    far[:, 0] = np.inf
    tree = BoxTree(*bounds(corners), first_axis=min(1, probes.shape[1] - 1))
    probe, facet = tree.meeting(probes, far)
    turns = np.zeros(len(probes), np.int64)
    _count_crossings(corners, normals, probes, probe, facet, turns)
    return turns


def probes_outside(corners: Array, normals: Array, sizes: Array) -> Array:
    """Give points just outside these facets, one near each corner and off any line of symmetry."""
    d = normals.shape[1]
    weights = np.array([1.0, 0.0314159, 0.0271828])[(np.arange(d) - np.arange(d)[:, None]) % d]
    weights /= weights.sum(axis=1, keepdims=True)
    return (weights @ corners + 1e-4 * (sizes[:, None] * normals)[:, None]).reshape(-1, d)
