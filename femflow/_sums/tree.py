"""An adaptive tree of boxes, with the pairs of boxes that are near and those that are far.

A box is split only while it has a neighbour with which it has too many pairs of points. So the
tree goes as deep as the clustering does, and no box meets a crowd directly.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, helper, kernel
from .._geometry.grid import group

DEPTH = 42  # the deepest level of boxes

# The columns of a box. FIRST to END is its range of the sorted points, and CHILD to LAST is its
# range of children. The d columns from PLACE on are its place on the lattice of its level.
FIRST, END, CHILD, LAST, PARENT, LEVEL, OCTANT, PLACE = range(8)
_NEAR, _FAR, _SPLIT = range(3)


class Tree(NamedTuple):
    """A tree of ``boxes``, which are in order of level. A leaf has 0 for its ``CHILD``.

    ``order`` sorts the points by box, and ``centre`` and ``side`` have an entry for each box.
    """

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
    """Sort box b's points by child, and give the new count of boxes.

    The children that have any points are added after the first ``count`` boxes.
    """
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
    crowded: int,
    far_cost: Array,
    boxes: Array,
    pairs: Array,
    counts: Array,
    axes: Axes,
) -> int:
    """Split the boxes, and sort their pairs by kind into ``pairs``, as ``build`` describes.

    Give the count of boxes, or 0 if the arrays have too little room.
    """
    d = len(axes)
    middle, cuts, count, done = np.empty(d), np.empty(2**d + 1, np.int64), 1, 0
    while done < counts[_SPLIT]:
        first, second, done = pairs[_SPLIT, done, 0], pairs[_SPLIT, done, 1], done + 1
        fullest = max(counts[_NEAR], counts[_FAR], counts[_SPLIT])
        if count + 2 * 2**d > len(boxes) or fullest + 4**d > pairs.shape[1]:
            return 0
        level = boxes[first, LEVEL] + 1
        for b in (first, second):
            if not boxes[b, CHILD]:
                for i in range(d):
                    middle[i] = corner[i] + side / (1 << level) * (2 * boxes[b, PLACE + i] + 1)
                count = _divide(points, order, boxes, b, count, middle, cuts)
        for a in range(boxes[first, CHILD], boxes[first, LAST]):
            for b in range(a if first == second else boxes[second, CHILD], boxes[second, LAST]):
                work = np.int64(boxes[a, END] - boxes[a, FIRST]) * (boxes[b, END] - boxes[b, FIRST])
                apart = False
                for i in range(d):
                    apart |= abs(boxes[a, PLACE + i] - boxes[b, PLACE + i]) > 1
                if apart:
                    kind = _FAR if work > far_cost[level] else _NEAR
                else:
                    kind = _SPLIT if work > crowded and level < DEPTH else _NEAR
                pairs[kind, counts[kind], 0], pairs[kind, counts[kind], 1] = a, b
                counts[kind] += 1
    return count


def root(points: Array) -> tuple[Array, float]:
    """Give the lower corner and the side of a box round the ``points``, (d, n).

    The box lies on a fixed lattice, so that a small move of the points keeps most of the tree.
    """
    low = points.min(axis=1)
    side = 2.0 ** np.ceil(np.log2(max((points.max(axis=1) - low).max(), 1e-12)))
    shift = np.sqrt([0.02, 0.03, 0.05][: len(points)])
    return np.floor((low - shift) / side) * side + shift, 2 * side


def build(points: Array, crowded: int, far_cost: Array) -> Tree:
    """Build the tree over the ``points``, (d, n).

    Neighbouring boxes with more than ``crowded`` pairs of points are split. Boxes that are apart
    make a far pair if they have more than ``far_cost[level]`` pairs of points, and are otherwise
    summed directly.
    """
    d, size = points.shape
    corner, side = root(points)
    count = 0
    capacity = 100 + int(8 * size / crowded**0.5)
    while not count:
        capacity *= 2
        boxes = np.empty((capacity, PLACE + d), int)
        pairs = np.empty((3, capacity * 3**d, 2), np.int32)
        order = np.arange(size)
        # At first the root box has all the points, and its pair with itself is to be split.
        boxes[0] = 0
        boxes[0, END] = size
        pairs[_SPLIT, 0] = 0
        counts = np.array([0, 0, 1])
        count = _grow(
            points, order, corner, side, crowded, far_cost, boxes, pairs, counts, (0,) * d
        )
    boxes = boxes[:count]
    near = pairs[_NEAR, : counts[_NEAR]]
    near = near.take(group(near[:, 0].copy(), count)[1], axis=0)
    sides = side * 0.5 ** boxes[:, LEVEL]
    blocks = boxes[:, :2].take(near, axis=0).reshape(-1, 4)
    centre = corner + sides[:, None] * (boxes[:, PLACE:] + 0.5)
    return Tree(order, boxes, centre, sides, pairs[_FAR, : counts[_FAR]], blocks)


def classes(keys: Array) -> list[tuple[int, Array]]:
    """Give each key that occurs, in rising order, with the positions at which it does."""
    start, order = group(keys.astype(np.int32), int(keys.max(initial=0)) + 1)
    return [(k, order[start[k] : start[k + 1]]) for k in np.flatnonzero(np.diff(start)).tolist()]
