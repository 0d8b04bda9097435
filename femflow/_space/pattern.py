"""The sparsity pattern that every matrix on one space shares."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, blocks, in_lanes, in_threads, index, kernel
from .._geometry.grid import group

THREAD_ROWS = 20_000  # the fewest rows that are worth a thread
_BLOCK_ROWS = 1024


class Stars(NamedTuple):
    """The cells round each unknown in a block of rows, which begins with the row ``low``.

    Those of the row ``low + i`` are ``first[i]:first[i + 1]`` in the other two arrays. ``corners``
    says which corner the row's unknown is, as its place among those of all the cells. ``cells`` has
    each of those cells' unknowns.
    """

    low: int
    first: Array
    corners: Array
    cells: Array


@kernel
def _list_columns(stars: Stars, seen: Array, met: Array, column: Array, length: Array) -> int:
    """List the rows' sorted columns in ``column``, set their ``length``, and give the total.

    ``seen`` has the last row that met each unknown, and ``met`` has room for one row.
    """
    low, first, _, cells = stars
    begin = 0
    for row in range(len(first) - 1):
        count = 0
        for k in range(index(first[row]), index(first[row + 1])):
            for b in range(cells.shape[1]):
                neighbour = index(cells[k, b])
                met[index(count)] = neighbour
                count += seen[neighbour] != low + row
                seen[neighbour] = low + row
        for i in range(count):  # for so few, counting the lower ones is faster than sorting
            rank = 0
            for j in range(count):
                rank += met[j] < met[i]
            column[begin + rank] = met[i]
        length[low + row] = count
        begin += count
    return begin


@kernel
def _find_slots(stars: Stars, start: Array, column: Array, place: Array, slot: Array) -> None:
    """Fill in ``slot`` for each corner of the ``stars``. ``place`` has room for every unknown."""
    low, first, corners, cells = stars
    for row in range(len(first) - 1):
        for entry in range(start[low + row], start[low + row + 1]):
            place[index(column[entry])] = entry
        for k in range(index(first[row]), index(first[row + 1])):
            for b in range(cells.shape[1]):
                slot[index(corners[k]), b] = place[index(cells[k, b])]


@kernel
def _assemble(low: int, high: int, slot: Array, local: Array, data: Array) -> None:
    """Add to the entries ``low`` to ``high`` of ``data``, each in the order of the cells."""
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
    ``point_dim``. ``cells`` has each cell's unknowns, of ``count`` in all.
    """

    def __init__(self, cells: Array, count: int, point_dim: int) -> None:
        self.axes: Axes = (0,) * point_dim
        self._cells = cells
        self._first, self._corners = group(cells.ravel(), count)
        lengths = np.empty(count, np.int32)

        def columns_of(rows: slice) -> Array:
            seen, met = np.full((2, count + 1), -1, np.int32)
            parts = [np.empty(0, np.int32)]
            for stars in self.stars(rows.start, rows.stop):
                column = np.empty(stars.cells.size, np.int32)
                parts.append(column[: _list_columns(stars, seen, met, column, lengths)].copy())
            return np.concatenate(parts)

        self.column = np.concatenate(in_lanes(columns_of, count, THREAD_ROWS))
        self.size = len(self.column)
        self.row = np.arange(count, dtype=np.int32).repeat(lengths)
        self.start = np.zeros(count + 1, np.int32)
        np.cumsum(lengths, out=self.start[1:])
        self.diagonal = np.flatnonzero(self.row == self.column)

    def stars(self, low: int, high: int) -> Iterator[Stars]:
        """Yield the stars of the rows from ``low`` to ``high``, a block at a time.

        A mesh generator's cells are in no order. Fetching many of them at once, before any is used,
        halves the time that is spent waiting for memory.
        """
        for block in blocks(high - low, _BLOCK_ROWS):
            first = self._first[low : high + 1][block.start : block.stop + 1]
            corners = self._corners[first[0] : first[-1]]
            cells = self._cells.take(corners // self._cells.shape[1], axis=0)
            yield Stars(low + block.start, first - first[0], corners, cells)

    @cached_property
    def slot(self) -> Array:
        """At ``[c, a, b]``, the entry that couples the unknowns a and b of cell c."""
        n, count = self._cells.shape[1], len(self.diagonal)
        slot = np.empty((self._cells.size, n), np.int32)

        def fill_rows(low: int, high: int) -> None:
            place = np.empty(count, np.int32)
            for stars in self.stars(low, high):
                _find_slots(stars, self.start, self.column, place, slot)

        in_threads(fill_rows, count, THREAD_ROWS)
        return slot.reshape(-1, n, n)

    def assemble(self, cell_matrices: Array) -> Array:
        """Give the data of the sum of the cells' matrices, which are (cells, n, n)."""
        data = np.zeros(self.size)
        local = np.ascontiguousarray(cell_matrices, float).ravel()
        in_threads(_assemble, self.size, 10 * THREAD_ROWS, self.slot.ravel(), local, data)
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
