"""The sparsity pattern that every matrix on one space shares."""

import numpy as np

from .._compiled import Array, Axes, in_threads, index, kernel
from .._geometry.grid import group

_SHARED = 20_000  # rows that are worth a thread


@kernel
def _lengths(low: int, high: int, cells: Array, first: Array, star: Array, start: Array) -> None:
    """The number of entries in each row, from the unknowns' stars."""
    seen = np.full(len(first) - 1, -1, np.int32)
    for node in range(low, high):
        for k in range(first[node], first[node + 1]):
            for b in range(cells.shape[1]):
                other = index(cells[star[k], b])
                start[node + 1] += seen[other] != node
                seen[other] = node


@kernel
def _rows(
    low: int,
    high: int,
    cells: Array,
    first: Array,
    star: Array,
    start: Array,
    out: tuple[Array, ...],
) -> None:
    """Each row's sorted columns, its diagonal, and each cell's slots."""
    row, column, diagonal, slot = out
    place, corners = np.full(len(first) - 1, -1, np.int32), cells.shape[1]
    for node in range(low, high):
        begin = count = start[node]
        for k in range(first[node], first[node + 1]):
            for b in range(corners):
                other = cells[star[k], b]
                if place[other] < begin:
                    place[other], j = count, count
                    while j > begin and column[j - 1] > other:
                        column[j] = column[j - 1]
                        j -= 1
                    column[j] = other
                    count += 1
        for j in range(begin, count):
            place[column[j]], row[j] = j, node
        diagonal[node] = place[node]
        for k in range(first[node], first[node + 1]):
            for a in range(corners):
                if cells[star[k], a] == node:
                    for b in range(corners):
                        slot[star[k], a, b] = place[cells[star[k], b]]


@kernel
def _assemble(low: int, high: int, slot: Array, local: Array, data: Array) -> None:
    """The entries from ``low`` to ``high``, each summed in the order of the cells."""
    data[low:high] = 0
    for k in range(len(slot)):
        if low <= slot[k] < high:
            data[index(slot[k])] += local[k]


@kernel
def _multiply(start: Array, column: Array, data: Array, x: Array, y: Array, axes: Axes) -> None:
    """y = A x, for each component."""
    d = len(axes)
    for node in range(len(x)):
        first = second = third = 0.0
        for k in range(index(start[node]), index(start[node + 1])):
            other = index(column[k])
            first += data[k] * x[other, 0]
            second += data[k] * x[other, 1] if d > 1 else 0.0
            third += data[k] * x[other, 2] if d > 2 else 0.0
        y[node, d - 1], y[node, min(1, d - 1)], y[node, 0] = third, second, first


class SparsityPattern:
    """Compressed rows over the unknowns. A matrix is its data: a number or a d × d block an entry.

    ``cells`` has each cell's unknowns, of ``count`` in all, and d is ``point_dim``.
    ``slot[c, a, b]`` is the entry that couples the unknowns a and b of cell c.
    """

    def __init__(self, cells: Array, count: int, point_dim: int) -> None:
        n = cells.shape[1]
        self.axes: Axes = (0,) * point_dim
        self.start = np.zeros(count + 1, np.int32)
        self.slot = np.empty((len(cells), n, n), np.int32)
        first, order = group(cells.ravel(), count)
        stars = cells, first, order // np.int32(n), self.start
        in_threads(_lengths, count, _SHARED, *stars)
        self.size = int(np.cumsum(self.start, out=self.start)[-1])
        self.row, self.column = np.empty((2, self.size), np.int32)
        self.diagonal = np.empty(count, np.int64)
        in_threads(_rows, count, _SHARED, *stars, (self.row, self.column, self.diagonal, self.slot))

    def assemble(self, cell_matrices: Array) -> Array:
        """The sum of the cells' matrices."""
        data, local = np.empty(self.size), np.ascontiguousarray(cell_matrices, float).ravel()
        in_threads(_assemble, self.size, 10 * _SHARED, self.slot.ravel(), local, data)
        return data

    def multiply(self, data: Array, x: Array) -> Array:
        """Apply a scalar matrix to each component of ``x`` (N, d)."""
        y = np.empty_like(x)
        _multiply(self.start, self.column, data, x, y, self.axes)
        return y

    def apply(self, data: Array, values: Array) -> Array:
        """Apply a scalar matrix to one function."""
        y = np.empty((len(values), 1))
        _multiply(self.start, self.column, data, np.ascontiguousarray(values)[:, None], y, (0,))
        return y[:, 0]

    def blocks(self, data: Array) -> Array:
        """The block matrix that acts on each component as the scalar matrix does."""
        d = len(self.axes)
        blocks = np.zeros((self.size, d, d))
        blocks.reshape(self.size, -1)[:, :: d + 1] = data[:, None]
        return blocks
