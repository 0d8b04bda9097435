"""An adaptive tree of boxes, with the pairs of boxes that are near and those that are far.

A box is split only while it has a neighbour with which it has too many pairs of points. So the
tree goes as deep as the clustering does, and no box meets a crowd directly.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, helper, kernel
from .._geometry.grid import group

DEPTH = 42

# A box's columns: its range of the sorted points and of children, and its place on its lattice.
FIRST, END, CHILD, LAST, PARENT, LEVEL, OCTANT, PLACE = range(8)
_NEAR, _FAR, _SPLIT = range(3)


class Tree(NamedTuple):
    """The ``boxes`` are in order of level. A leaf has 0 for its ``CHILD``."""

    order: Array
    boxes: Array
    centre: Array
    side: Array
    far: Array  # (pairs, 2): boxes that do not touch, though their parents do
    near: Array  # blocks for a direct sum


@helper
def _divide(
    points: Array, order: Array, boxes: Array, b: int, count: int, middle: Array, cuts: Array
) -> int:
    """Sort box b's points by child, and put the children that have any after ``count`` boxes."""
    d, width = len(points), len(cuts) - 1
    cuts[0], cuts[width], boxes[b, CHILD] = boxes[b, FIRST], boxes[b, END], count
    for axis in range(d):
        for c in range(0, len(cuts) - 1, width):
            low = cuts[c]
            for k in range(cuts[c], cuts[c + width]):
                point = order[k]
                order[k], order[low] = order[low], point
                low += points[axis, point] < middle[axis]
            cuts[c + width // 2] = low
        width //= 2
    for c in range(len(cuts) - 1):
        if cuts[c] < cuts[c + 1]:
            boxes[count, FIRST], boxes[count, END], boxes[count, CHILD] = cuts[c], cuts[c + 1], 0
            boxes[count, PARENT], boxes[count, OCTANT] = b, c
            boxes[count, LEVEL] = boxes[b, LEVEL] + 1
            for i in range(d):
                boxes[count, PLACE + i] = 2 * boxes[b, PLACE + i] + (c >> (d - 1 - i) & 1)
            count += 1
    boxes[b, LAST] = count
    return count


@kernel
def _grow(
    points: Array,
    order: Array,
    corner: Array,
    side: float,
    most: int,
    least: Array,
    boxes: Array,
    pairs: Array,
    counts: Array,
    axes: Axes,
) -> int:
    """Sort the pairs of boxes by kind. Gives the count of boxes, or 0 for too little room."""
    d = len(axes)
    middle, cuts, count, done = np.empty(d), np.empty(2**d + 1, np.int64), 1, 0
    while done < counts[_SPLIT]:
        one, other, done = pairs[_SPLIT, done, 0], pairs[_SPLIT, done, 1], done + 1
        fullest = max(counts[_NEAR], counts[_FAR], counts[_SPLIT])
        if count + 2 * 2**d > len(boxes) or fullest + 4**d > pairs.shape[1]:
            return 0
        level = boxes[one, LEVEL] + 1
        for b in (one, other):
            if not boxes[b, CHILD]:
                for i in range(d):
                    middle[i] = corner[i] + side / (1 << level) * (2 * boxes[b, PLACE + i] + 1)
                count = _divide(points, order, boxes, b, count, middle, cuts)
        for a in range(boxes[one, CHILD], boxes[one, LAST]):
            for b in range(a if one == other else boxes[other, CHILD], boxes[other, LAST]):
                work = np.int64(boxes[a, END] - boxes[a, FIRST]) * (boxes[b, END] - boxes[b, FIRST])
                apart = False
                for i in range(d):
                    apart |= abs(boxes[a, PLACE + i] - boxes[b, PLACE + i]) > 1
                if apart:
                    kind = _FAR if work > least[level] else _NEAR
                else:
                    kind = _SPLIT if work > most and level < DEPTH else _NEAR
                pairs[kind, counts[kind], 0], pairs[kind, counts[kind], 1] = a, b
                counts[kind] += 1
    return count


def root(points: Array) -> tuple[Array, float]:
    """A corner and a side on a fixed lattice, so that a small move keeps most of the tree."""
    low = points.min(axis=1)
    side = 2.0 ** np.ceil(np.log2(max((points.max(axis=1) - low).max(), 1e-12)))
    shift = np.sqrt([0.02, 0.03, 0.05][: len(points)])
    return np.floor((low - shift) / side) * side + shift, 2 * side


def build(points: Array, most: int, least: Array) -> Tree:
    """Neighbours with over ``most`` pairs of points are split.

    Boxes that are apart are a far pair if they have over ``least[level]`` pairs of points.
    """
    (d, size), (corner, side), count = points.shape, root(points), 0
    capacity = 100 + int(8 * size / most**0.5)
    while not count:
        capacity *= 2
        boxes, pairs = (
            np.empty((capacity, PLACE + d), int),
            np.empty((3, capacity * 3**d, 2), np.int32),
        )
        order, counts = np.arange(size), np.array([0, 0, 1])
        boxes[0], boxes[0, END], pairs[_SPLIT, 0] = 0, size, 0
        count = _grow(points, order, corner, side, most, least, boxes, pairs, counts, (0,) * d)
    boxes, near = boxes[:count], pairs[_NEAR, : counts[_NEAR]]
    near = near.take(group(near[:, 0].copy(), count)[1], axis=0)
    sides, blocks = side * 0.5 ** boxes[:, LEVEL], boxes[:, :2].take(near, axis=0).reshape(-1, 4)
    centre = corner + sides[:, None] * (boxes[:, PLACE:] + 0.5)
    return Tree(order, boxes, centre, sides, pairs[_FAR, : counts[_FAR]], blocks)


def classes(keys: Array) -> list[tuple[int, Array]]:
    """Each key that occurs, in order, with its positions."""
    start, order = group(keys.astype(np.int32), int(keys.max(initial=0)) + 1)
    return [(k, order[start[k] : start[k + 1]]) for k in np.flatnonzero(np.diff(start)).tolist()]
