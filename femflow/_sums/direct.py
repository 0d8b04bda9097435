"""Direct sums between ranges of points. Each pair is visited once, and acts both ways."""

import numpy as np

from .._compiled import Array, Axes, in_threads, kernel
from .table import Lookup, evaluate

_BATCH = 512  # sources gathered at once, which stay in the fastest cache
_TILE = 48  # points in the first range of each block of ``direct_sum``


@kernel
def _interact(
    first: int,
    end: int,
    points: Array,
    mass: Array,
    batch: Array,
    count: int,
    lookup: Lookup,
    out: Array,
    axes: Axes,
) -> None:
    """Add the interactions of the points ``first`` to ``end`` with a batch of ``count`` sources.

    The points' sums go into ``out``, and the sources' into rows 4 to 7 of ``batch``. The loops are
    plain, so that the compiler vectorises them.
    """
    d = len(axes)
    xs, ys, zs, weight = batch[0], batch[1], batch[2], batch[3]
    total, gx, gy, gz = batch[4], batch[5], batch[6], batch[7]
    square, value, slope = batch[8], batch[9], batch[10]
    for i in range(first, end):
        x, y, z, point_mass = points[0, i], points[min(1, d - 1), i], points[d - 1, i], mass[i]
        for j in range(count):
            s = (x - xs[j]) ** 2
            s += (y - ys[j]) ** 2 if d > 1 else 0.0
            square[j] = s + ((z - zs[j]) ** 2 if d > 2 else 0.0)
        evaluate(lookup, square, value, slope, count)
        potential = fx = fy = fz = 0.0
        for j in range(count):
            potential += weight[j] * value[j]
            total[j] += point_mass * value[j]
            pull = slope[j] * (x - xs[j])
            fx += weight[j] * pull
            gx[j] -= point_mass * pull
        if d > 1:
            for j in range(count):
                pull = slope[j] * (y - ys[j])
                fy += weight[j] * pull
                gy[j] -= point_mass * pull
            out[2, i] += fy
        if d > 2:
            for j in range(count):
                pull = slope[j] * (z - zs[j])
                fz += weight[j] * pull
                gz[j] -= point_mass * pull
            out[3, i] += fz
        out[0, i] += potential
        out[1, i] += fx


@kernel
def _sum_blocks(
    low: int,
    high: int,
    cuts: Array,
    blocks: Array,
    points: Array,
    mass: Array,
    lookup: Lookup,
    out: Array,
    axes: Axes,
) -> None:
    """Sum over the pairs in the lanes ``low`` to ``high``, in batches that the compiler vectorises.

    Lane k has the blocks from ``cuts[k]`` to ``cuts[k + 1]``, and adds its sums to ``out[k]``.
    """
    d = len(axes)
    batch, source = np.zeros((11, _BATCH + 8)), np.empty(_BATCH, np.int64)
    for lane in range(low, high):
        count, padded = 0, 0
        for k in range(cuts[lane], cuts[lane + 1]):
            first, end = blocks[k, 0], blocks[k, 1]
            last = k + 1 == cuts[lane + 1] or blocks[k + 1, 0] != first or blocks[k + 1, 1] != end
            for j in range(blocks[k, 2], blocks[k, 3]):
                for i in range(d):
                    batch[i, count] = points[i, j]
                # Within one range every pair comes up twice, so it acts one way only.
                batch[3, count], source[count] = mass[j], -1 if blocks[k, 2] == first else j
                count += 1
                if count < _BATCH and not (last and j + 1 == blocks[k, 3]):
                    continue
                padded = (count + 7) // 8 * 8  # whole vectors, filled up with massless copies
                for n in range(count, padded):
                    batch[3, n] = 0.0
                    for i in range(d):
                        batch[i, n] = batch[i, 0]
                _interact(first, end, points, mass, batch, padded, lookup, out[lane], axes)
                for i in range(d + 1):
                    for n in range(padded):
                        if n < count and source[n] >= 0:
                            out[lane, i, source[n]] += batch[4 + i, n]
                        batch[4 + i, n] = 0.0
                count = 0


def sum_blocks(blocks: Array, points: Array, mass: Array, lookup: Lookup) -> Array:
    """Give the potential and its gradient, (1 + d, n), from the pairs in ``blocks``.

    ``points`` is (d, n). A block is two ranges of points, (first, end, first, end), which are
    either the same or disjoint. Blocks with the same first range should follow one another.
    """
    work = np.cumsum((blocks[:, 1] - blocks[:, 0]) * (blocks[:, 3] - blocks[:, 2]))
    lanes = 1 << min(3, int(work[-1] // 1_000_000).bit_length())  # the same on every machine
    cuts = np.searchsorted(work, work[-1] * np.arange(lanes + 1) // lanes, "right")
    out = np.zeros((lanes, len(points) + 1, len(mass)))
    axes = (0,) * len(points)
    in_threads(_sum_blocks, lanes, 1, cuts, blocks, points, mass, lookup, out, axes)
    return out.sum(axis=0)


def direct_sum(points: Array, mass: Array, lookup: Lookup) -> Array:
    """Give the potential and its gradient, (1 + d, n), from all pairs of ``points``, (d, n).

    Each pair is taken once, in tiles that stay in the cache.
    """
    first = np.arange(0, len(mass), _TILE)
    end = np.minimum(first + _TILE, len(mass))
    blocks = np.column_stack(
        [first, end, first, end, first, end, end, np.full_like(end, len(mass))]
    )
    return sum_blocks(blocks.reshape(-1, 4)[:-1], points, mass, lookup)
