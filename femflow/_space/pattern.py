"""The sparsity pattern that every matrix on one space shares."""

import numpy as np

from .._compiled import Array, Axes, in_threads, index, kernel
from .._geometry.grid import group

_THREAD_ROWS = 20_000  # the fewest rows that are worth a thread


@kernel
def _lengths(low: int, high: int, cells: Array, first: Array, star: Array, start: Array) -> None:
    """Count the entries of each row from ``low`` to ``high``, into ``start[row + 1]``.

    The cells round unknown n are ``star[first[n]:first[n + 1]]``.
    """
    seen = np.full(len(first) - 1, -1, np.int32)
    for node in range(low, high):
        for k in range(first[node], first[node + 1]):
            for b in range(cells.shape[1]):
                neighbour = index(cells[star[k], b])
                start[node + 1] += seen[neighbour] != node
                seen[neighbour] = node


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
    """Fill in the sorted columns, diagonals and cells' slots of the rows ``low`` to ``high``."""
    row, column, diagonal, slot = out
    place, corners = np.full(len(first) - 1, -1, np.int32), cells.shape[1]
    for node in range(low, high):
        begin = count = start[node]
        for k in range(first[node], first[node + 1]):
            for b in range(corners):
                neighbour = cells[star[k], b]
                if place[neighbour] < begin:
                    place[neighbour], j = count, count
                    while j > begin and column[j - 1] > neighbour:
                        column[j] = column[j - 1]
                        j -= 1
                    column[j] = neighbour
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
    """Sum the entries ``low`` to ``high`` of ``data``, each in the order of the cells."""
    data[low:high] = 0
    for k in range(len(slot)):
        if low <= slot[k] < high:
            data[index(slot[k])] += local[k]


@kernel
def _multiply(start: Array, column: Array, data: Array, x: Array, y: Array, axes: Axes) -> None:
    """Set y = A x for each component of x, where the matrix A has these ``data``."""
    d = len(axes)
    for node in range(len(x)):
        first = second = third = 0.0
        for k in range(index(start[node]), index(start[node + 1])):
            neighbour = index(column[k])
            first += data[k] * x[neighbour, 0]
            second += data[k] * x[neighbour, 1] if d > 1 else 0.0
            third += data[k] * x[neighbour, 2] if d > 2 else 0.0
        y[node, d - 1], y[node, min(1, d - 1)], y[node, 0] = third, second, first


class SparsityPattern:
    """The pattern of a sparse matrix over the unknowns, in compressed rows.

    A matrix is stored as its *data*: a number or a d × d block for each entry, where d is
    ``point_dim``. ``cells`` has each cell's unknowns, of ``count`` in all. ``slot[c, a, b]`` is the
    entry that couples the unknowns a and b of cell c.
    """

    def __init__(self, cells: Array, count: int, point_dim: int) -> None:
        n = cells.shape[1]
        self.axes: Axes = (0,) * point_dim
        self.start = np.zeros(count + 1, np.int32)
        self.slot = np.empty((len(cells), n, n), np.int32)
        first, order = group(cells.ravel(), count)
        stars = cells, first, order // np.int32(n), self.start
        in_threads(_lengths, count, _THREAD_ROWS, *stars)
        self.size = int(np.cumsum(self.start, out=self.start)[-1])
        self.row, self.column = np.empty((2, self.size), np.int32)
        self.diagonal = np.empty(count, np.int64)
        in_threads(
            _rows, count, _THREAD_ROWS, *stars, (self.row, self.column, self.diagonal, self.slot)
        )

    def assemble(self, cell_matrices: Array) -> Array:
        """Give the data of the sum of the cells' matrices, which are (cells, n, n)."""
        data = np.empty(self.size)
        local = np.ascontiguousarray(cell_matrices, float).ravel()
        in_threads(_assemble, self.size, 10 * _THREAD_ROWS, self.slot.ravel(), local, data)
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
        """Give the block matrix, (entries, d, d), that applies the scalar one to each component."""
        d = len(self.axes)
        blocks = np.zeros((self.size, d, d))
        blocks.reshape(self.size, -1)[:, :: d + 1] = data[:, None]
        return blocks
