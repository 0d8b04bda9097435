"""Well-spaced points in a plane region, grown inwards from its boundary.

Each accepted point proposes six more, one size away in a hexagon. A proposal is accepted if it
is inside and clear of all others. Sizes come from a background triangulation.
"""

import math

import numpy as np

from .._compiled import Array, helper, kernel
from .grid import Grid

_CLEARANCE = 0.73  # in sizes; it gives about the density of a perfect lattice


@helper
def _bucket(level: int, i: int, j: int, mask: int) -> int:
    return (i * 73856093 + j * 19349663 + level * 83492791) & mask


@helper
def _remember(table: Array, chain: Array, k: int, x: float, y: float, size: float) -> None:
    """File point k in hashed square grids of three spacings round its own size."""
    for up in range(3):
        level = math.floor(math.log2(size)) + up
        side = 2.0**level
        b = _bucket(level, math.floor(x / side), math.floor(y / side), len(table) - 1)
        chain[3 * k + up], table[b] = table[b], 3 * k + up


@helper
def _is_clear(table: Array, chain: Array, found: Array, x: float, y: float, size: float) -> bool:
    """Whether a point of this ``size`` keeps its distance from all that have been ``found``."""
    level = math.floor(math.log2(size)) + 1
    side, reach = 2.0**level, _CLEARANCE * size
    for i in range(math.floor((x - reach) / side), math.floor((x + reach) / side) + 1):
        for j in range(math.floor((y - reach) / side), math.floor((y + reach) / side) + 1):
            entry = table[_bucket(level, i, j, len(table) - 1)]
            while entry >= 0:
                k = entry // 3
                gap = _CLEARANCE * (size + found[k, 2]) / 2
                if (found[k, 0] - x) ** 2 + (found[k, 1] - y) ** 2 < gap**2:
                    return False
                entry = chain[entry]
    return True


@kernel
def _size_at(
    p: Array, cells: Array, twin: Array, sizes: Array, cell: int, x: float, y: float
) -> tuple[int, float]:
    """Walk from ``cell`` to the point. Gives its cell and size, or -1 if it is outside."""
    for _ in range(200):
        step, blocked, total, size = -1, False, 0.0, 0.0
        for k in range(3):
            a, b = cells[cell, (k + 1) % 3], cells[cell, (k + 2) % 3]
            area = (p[a, 0] - x) * (p[b, 1] - y) - (p[a, 1] - y) * (p[b, 0] - x)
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
    p: Array,
    cells: Array,
    twin: Array,
    sizes: Array,
    found: Array,
    home: Array,
    first: int,
    count: int,
    table: Array,
    chain: Array,
) -> int:
    """Rows of ``found`` are (x, y, size, heading); those from ``first`` on make proposals."""
    for k in range(count):
        _remember(table, chain, k, found[k, 0], found[k, 1], found[k, 2])
    seeds, k = count, first
    while k < count and count + 6 <= len(found):
        for turn in range(1 if k < seeds else 6):
            heading = found[k, 3] + turn * math.pi / 3
            reach = found[k, 2] * (math.sqrt(3) / 2 if k < seeds else 1.0)
            x = found[k, 0] + reach * math.cos(heading)
            y = found[k, 1] + reach * math.sin(heading)
            cell, size = _size_at(p, cells, twin, sizes, home[k], x, y)
            if cell < 0:
                continue
            stretch = max(0.7, (1 + size / found[k, 2]) / 2)
            x = found[k, 0] + stretch * (x - found[k, 0])
            y = found[k, 1] + stretch * (y - found[k, 1])
            if _is_clear(table, chain, found, x, y, size):
                found[count, 0], found[count, 1] = x, y
                found[count, 2], found[count, 3] = size, heading
                home[count] = cell
                _remember(table, chain, count, x, y, size)
                count += 1
        k += 1
    return count


def pack(background: Grid, sizes: Array, expected: int) -> tuple[Array, Array]:
    """Interior points, and the size at each. The background's boundary is the new mesh's."""
    edges = background.boundary
    unit = sizes.min()
    p, sizes = (background.points - background.points[0]) / unit, sizes / unit
    along = p[edges[:, 1]] - p[edges[:, 0]]
    count = 2 * len(edges)
    found = np.empty((count + 2 * expected + 64, 4))
    found[:count, :2] = np.vstack([p[edges[:, 0]], p[edges].mean(axis=1)])
    found[:count, 2] = np.concatenate([sizes[edges[:, 0]], sizes[edges].mean(axis=1)])
    found[len(edges) : count, 3] = np.arctan2(along[:, 0], -along[:, 1])
    home = np.empty(len(found), np.int64)
    home[len(edges) : count] = background.boundary_sides // 3
    table = np.full(2 << len(found).bit_length(), -1, np.int32)
    chain = np.empty(3 * len(found), np.int32)
    total = _grow(
        p, background.cells, background.twin, sizes, found, home, len(edges), count, table, chain
    )
    return background.points[0] + unit * found[count:total, :2], unit * found[count:total, 2]
