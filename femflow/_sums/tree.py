"""An adaptive tree of boxes, with the pairs of boxes that are near and those that are far.

A box is split only while it has a neighbour with which it has too many pairs of points. So the
tree goes as deep as the clustering does, and no box meets a crowd directly.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from .._compiled import Array, kernel

_DEPTH = 42


class Level(NamedTuple):
    """The boxes of one size. Box k holds the sorted points in the range ``span[k]``."""

    side: float
    span: Array
    place: Array  # (n, d): its place on the lattice of this level
    parent: Array
    octant: Array
    split: Array  # whether it has children
    far: Array  # (pairs, 2): boxes that do not touch, though their parents do


class Tree(NamedTuple):
    order: Array
    corner: Array
    levels: list[Level]
    near: Array  # blocks for a direct sum


@kernel
def _divide(points: Array, order: Array, span: Array, middle: Array, cuts: Array) -> None:
    """Sort each box's points by child. Child c gets those from ``cuts[b, c]`` to the next cut."""
    for b in range(len(span)):
        cuts[b, 0], cuts[b, -1] = span[b, 0], span[b, 1]
        width = cuts.shape[1] - 1
        for axis in range(len(points)):
            for c in range(0, cuts.shape[1] - 1, width):
                low = cuts[b, c]
                for k in range(cuts[b, c], cuts[b, c + width]):
                    point = order[k]
                    order[k], order[low] = order[low], point
                    low += points[axis, point] < middle[b, axis]
                cuts[b, c + width // 2] = low
            width //= 2


@kernel
def _pair_children(
    pairs: Array,
    first: Array,
    span: Array,
    index: Array,
    most: int,
    least: float,
    split: Array,
    out: Array,
    counts: Array,
) -> None:
    """Sort the pairs of children into ``out[0]`` (direct), ``[1]`` (far) and ``[2]`` (split)."""
    for k in range(len(pairs)):
        one, other = pairs[k, 0], pairs[k, 1]
        for a in range(first[one], first[one + 1]):
            for b in range(a if one == other else first[other], first[other + 1]):
                work, apart = (span[a, 1] - span[a, 0]) * (span[b, 1] - span[b, 0]), False
                for i in range(index.shape[1]):
                    apart |= abs(index[a, i] - index[b, i]) > 1
                kind = (1 if work > least else 0) if apart else (2 if work > most else 0)
                out[kind, counts[kind], 0], out[kind, counts[kind], 1] = a, b
                counts[kind] += 1
                if kind == 2:
                    split[a] = split[b] = True


def root(points: Array) -> tuple[Array, float]:
    """A corner and a side on a fixed lattice, so that a small move keeps most of the tree."""
    side = 2.0 ** np.ceil(np.log2(max(np.ptp(points, axis=1).max(), 1e-12)))
    shift = np.sqrt([0.02, 0.03, 0.05][: len(points)])
    return np.floor((points.min(axis=1) - shift) / side) * side + shift, 2 * side


def build(points: Array, most: int, least: dict[float, float]) -> Tree:
    """Neighbours with over ``most`` pairs of points are split.

    Boxes that are apart are a far pair if they have over ``least[side]`` pairs of points.
    """
    d, count = points.shape
    corner, side = root(points)
    order, octants = np.arange(count), np.array(list(product((0, 1), repeat=d)))
    zero, pairs, near = np.zeros(1, int), np.zeros((1, 2), int), []
    levels = [
        Level(side, np.array([[0, count]]), np.zeros((1, d), int), zero, zero, zero == 0, pairs[:0])
    ]
    while len(pairs):
        above, side = levels[-1], side / 2
        boxes = np.flatnonzero(above.split)
        cuts = np.empty((len(boxes), 2**d + 1), int)
        _divide(
            points, order, above.span[boxes], corner + side * (2 * above.place[boxes] + 1), cuts
        )
        row, octant = np.nonzero(np.diff(cuts))
        parent, span = boxes[row], np.column_stack([cuts[row, octant], cuts[row, octant + 1]])
        index = 2 * above.place[parent] + octants[octant]
        first = np.searchsorted(parent, np.arange(len(above.span) + 1))
        split, counts = np.zeros(len(span), bool), np.zeros(3, int)
        out = np.empty((3, len(pairs) * 4**d, 2), int)
        limit = most if len(levels) < _DEPTH else count**2
        _pair_children(pairs, first, span, index, limit, least[side], split, out, counts)
        direct, far, pairs = (out[k, : counts[k]].copy() for k in range(3))
        near.append(span[direct[np.argsort(direct[:, 0], kind="stable")]].reshape(-1, 4))
        levels.append(Level(side, span, index, parent, octant, split, far))
    return Tree(order, corner, levels, np.vstack(near))
