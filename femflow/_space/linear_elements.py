"""The stiffness and mass matrices of plain P1 elements.

This is a compiled short cut, which the tests hold to scikit-fem. It goes row by row, and works out
each cell's shape again at each of its corners. On a large mesh that is several times faster than
adding up the cells' matrices, as it writes to memory in order and stores nothing for each cell.
"""

import numpy as np

from .._compiled import Array, Axes, in_threads, index, kernel
from .._geometry.grid import Grid
from .pattern import THREAD_ROWS, SparsityPattern, Stars


@kernel
def _add_rows(
    stars: Stars, x: Array, start: Array, column: Array, place: Array, out: Array, axes: Axes
) -> None:
    """Add to the data of the two matrices in ``out``, in the rows of these ``stars``.

    The edges from the row's node to a cell's other corners are u, v and w. In 3D, v × w is the
    gradient of the hat function at the end of u, times the edges' determinant. The gradient at the
    row's node is minus the sum of the others. A cell of a lower dimension is given unit edges along
    the missing axes, which are left out of that sum. ``place`` has room for a number at each node.
    """
    low, first, corners, cells = stars
    d = len(axes)
    n, factorial = index(d + 1), 6.0 if d == 3 else float(d)
    for row in range(len(first) - 1):
        node = index(low + row)
        for entry in range(start[low + row], start[low + row + 1]):
            place[index(column[entry])] = entry
        ox = x[node, 0]
        oy, oz = x[node, 1] if d > 1 else 0.0, x[node, 2] if d > 2 else 0.0
        for k in range(index(first[row]), index(first[row + 1])):
            a = index(cells[k, index(corners[k] + 1) % n])
            b = index(cells[k, index(corners[k] + 2) % n])
            c = index(cells[k, index(corners[k] + 3) % n])
            ux, uy, uz = x[a, 0] - ox, 0.0, 0.0
            vx, vy, vz = 0.0, 1.0, 0.0
            wx, wy, wz = 0.0, 0.0, 1.0
            if d > 1:
                uy, vx, vy = x[a, 1] - oy, x[b, 0] - ox, x[b, 1] - oy
            if d > 2:
                uz, vz = x[a, 2] - oz, x[b, 2] - oz
                wx, wy, wz = x[c, 0] - ox, x[c, 1] - oy, x[c, 2] - oz
            ax, ay, az = vy * wz - vz * wy, vz * wx - vx * wz, vx * wy - vy * wx
            bx, by, bz = wy * uz - wz * uy, wz * ux - wx * uz, wx * uy - wy * ux
            cx, cy, cz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
            nx, ny, nz = (
                ax + bx + cx,
                ay + by + cy if d > 1 else 0.0,
                az + bz + cz if d > 2 else 0.0,
            )
            determinant = abs(ux * ax + uy * ay + uz * az)
            scale = 1 / (factorial * determinant)
            mass = determinant / (factorial * (d + 1) * (d + 2))
            out[0, index(place[node])] += scale * (nx * nx + ny * ny + nz * nz)
            out[0, index(place[a])] -= scale * (nx * ax + ny * ay + nz * az)
            out[1, index(place[a])] += mass
            if d > 1:
                out[0, index(place[b])] -= scale * (nx * bx + ny * by + nz * bz)
                out[1, index(place[b])] += mass
            if d > 2:
                out[0, index(place[c])] -= scale * (nx * cx + ny * cy + nz * cz)
                out[1, index(place[c])] += mass


def stiffness_and_mass(grid: Grid, pattern: SparsityPattern) -> Array:
    """Give the data of the stiffness matrix, and of the mass matrix off its diagonal."""
    data = np.zeros((2, pattern.size))

    def add_rows(low: int, high: int) -> None:
        place = np.empty(len(grid), np.int32)
        for stars in pattern.stars(low, high):
            _add_rows(stars, grid.points, pattern.start, pattern.column, place, data, grid.axes)

    in_threads(add_rows, len(grid), THREAD_ROWS)
    return data
