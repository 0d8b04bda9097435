"""Well-spaced points in a plane region, grown inwards from its boundary.

Each accepted point proposes six more, one size away in a hexagon. A proposal is accepted if it
is inside and clear of all others. Sizes come from a background triangulation.
"""

import math

import numpy as np

from .._compiled import Array, helper, kernel, subroutine
from .grid import Grid

_CLEARANCE = 0.73  # the least gap, in sizes; it gives about the density of a perfect lattice


@helper
def _bucket(level: int, i: int, j: int, mask: int) -> int:
    """Give the hash of square (i, j) in the grid whose spacing is 2 ** ``level``."""
    return (i * 73856093 + j * 19349663 + level * 83492791) & mask


@helper
def _remember(table: Array, chain: Array, k: int, x: float, y: float, size: float) -> None:
    """File point k in three hashed square grids, whose spacings are near its ``size``.

    ``table`` has the latest entry in each bucket, and ``chain`` has the entry before each entry.
    """
    for up in range(3):
        level = math.floor(math.log2(size)) + up
        side = 2.0**level
        b = _bucket(level, math.floor(x / side), math.floor(y / side), len(table) - 1)
        chain[3 * k + up], table[b] = table[b], 3 * k + up


@helper
def _is_clear(table: Array, chain: Array, accepted: Array, x: float, y: float, size: float) -> bool:
    """Say whether a point of this ``size`` keeps its distance from all the ``accepted`` points."""
    level = math.floor(math.log2(size)) + 1
    side, reach = 2.0**level, _CLEARANCE * size
    for i in range(math.floor((x - reach) / side), math.floor((x + reach) / side) + 1):
        for j in range(math.floor((y - reach) / side), math.floor((y + reach) / side) + 1):
            entry = table[_bucket(level, i, j, len(table) - 1)]
            while entry >= 0:
                k = entry // 3
                gap = _CLEARANCE * (size + accepted[k, 2]) / 2
                if (accepted[k, 0] - x) ** 2 + (accepted[k, 1] - y) ** 2 < gap**2:
                    return False
                entry = chain[entry]
    return True


@subroutine
def _size_at(
    points: Array, cells: Array, twin: Array, sizes: Array, cell: int, x: float, y: float
) -> tuple[int, float]:
    """Walk from ``cell`` to (x, y), and give the cell that holds it and the size there.

    The cell is -1 if the walk does not get there, as when the point is outside.
    """
    for _ in range(200):
        step, blocked, total, size = -1, False, 0.0, 0.0
        for k in range(3):
            a, b = cells[cell, (k + 1) % 3], cells[cell, (k + 2) % 3]
            area = (points[a, 0] - x) * (points[b, 1] - y) - (points[a, 1] - y) * (points[b, 0] - x)
            total += area
            size += area * sizes[cells[cell, k]]
            if area < -1e-12 * sizes[a] ** 2:
                blocked = True
                if twin[3 * cell + k] >= 0:
                    step = twin[3 * cell + k] // 3
        if not blocked:
            return cell, size / total
        if step < 0:
            break
        cell = step
    return -1, 0.0


@kernel
def _grow(
    points: Array,
    cells: Array,
    twin: Array,
    sizes: Array,
    accepted: Array,
    home: Array,
    first: int,
    count: int,
    table: Array,
    chain: Array,
) -> int:
    """Add points to the ``count`` seeds in ``accepted``, and give the new count.

    A row of ``accepted`` is (x, y, size, heading), and ``home`` has its cell in the background
    mesh. The rows from ``first`` on make proposals: one from a seed, and six from any other point.
    """
    for k in range(count):
        _remember(table, chain, k, accepted[k, 0], accepted[k, 1], accepted[k, 2])
    seeds, k = count, first
    while k < count and count + 6 <= len(accepted):
        for turn in range(1 if k < seeds else 6):
            heading = accepted[k, 3] + turn * math.pi / 3
            reach = accepted[k, 2] * (math.sqrt(3) / 2 if k < seeds else 1.0)
            x = accepted[k, 0] + reach * math.cos(heading)
            y = accepted[k, 1] + reach * math.sin(heading)
            cell, size = _size_at(points, cells, twin, sizes, home[k], x, y)
            if cell < 0:
                continue
            stretch = max(0.7, (1 + size / accepted[k, 2]) / 2)
            x = accepted[k, 0] + stretch * (x - accepted[k, 0])
            y = accepted[k, 1] + stretch * (y - accepted[k, 1])
            if _is_clear(table, chain, accepted, x, y, size):
                accepted[count, 0], accepted[count, 1] = x, y
                accepted[count, 2], accepted[count, 3] = size, heading
                home[count] = cell
                _remember(table, chain, count, x, y, size)
                count += 1
        k += 1
    return count


def pack(background: Grid, sizes: Array, expected: int) -> tuple[Array, Array]:
    """Give interior points, (n, 2), and the size at each, from ``sizes`` at the background's nodes.

    The background's boundary is also the new mesh's. ``expected`` is about the number of new cells.
    """
    edges = background.boundary
    unit = sizes.min()
    points, sizes = (background.points - background.points[0]) / unit, sizes / unit
    along = points[edges[:, 1]] - points[edges[:, 0]]
    count = 2 * len(edges)
    accepted = np.empty((count + 2 * expected + 64, 4))
    accepted[:count, :2] = np.vstack([points[edges[:, 0]], points[edges].mean(axis=1)])
    accepted[:count, 2] = np.concatenate([sizes[edges[:, 0]], sizes[edges].mean(axis=1)])
    accepted[len(edges) : count, 3] = np.arctan2(along[:, 0], -along[:, 1])
    home = np.empty(len(accepted), np.int64)
    home[len(edges) : count] = background.boundary_sides // 3
    table = np.full(2 << len(accepted).bit_length(), -1, np.int32)
    chain = np.empty(3 * len(accepted), np.int32)
    total = _grow(
        points,
        background.cells,
        background.twin,
        sizes,
        accepted,
        home,
        len(edges),
        count,
        table,
        chain,
    )
    return background.points[0] + unit * accepted[count:total, :2], unit * accepted[count:total, 2]
