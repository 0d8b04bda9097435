"""femflow's own view of a simplex mesh: plain arrays, and the connectivity that follows."""

from functools import cached_property

import numpy as np

from .._compiled import Array, Axes, index, kernel
from . import simplex
from .sides import Sides

# The facet opposite each vertex of a positive cell, ordered so that its normal points outwards.
_OPPOSITE = {
    1: [[1], [0]],
    2: [[1, 2], [2, 0], [0, 1]],
    3: [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]],
}


@kernel
def _sort_by_counting(keys: Array, start: Array, order: Array) -> None:
    """Fill in the results of ``group``. ``start`` comes as zeros, and has one spare entry."""
    for position in range(len(keys)):
        start[index(keys[position] + 2)] += 1
    for k in range(len(start) - 2):
        start[k + 2] += start[k + 1]
    for position in range(len(keys)):
        next_free = index(keys[position] + 1)
        order[index(start[next_free])] = position
        start[next_free] += 1


def group(keys: Array, count: int) -> tuple[Array, Array]:
    """Group positions by their ``keys``, which are below ``count``, with a counting sort.

    The result is ``(start, order)``, where ``order[start[k]:start[k + 1]]`` are the positions at
    which ``keys`` is k.
    """
    start, order = np.zeros(count + 2, np.int64), np.empty(len(keys), np.int32)
    _sort_by_counting(np.ascontiguousarray(keys, np.int32), start, order)
    return start[:-1], order


@kernel
def _gather(cells: Array, values: Array, total: Array) -> None:
    """Add each cell's value to ``total`` at each of its nodes."""
    for c in range(len(cells)):
        for a in range(cells.shape[1]):
            total[index(cells[c, a])] += values[c]


class Grid:
    """A mesh of nodes at ``points``, (N, ``point_dim``), and ``cells``, (C, d + 1).

    The cells are positively oriented. d is ``cell_dim``, which on a surface or a curve is less than
    ``point_dim``. A *side* is a facet as one cell sees it: side ``c * (d + 1) + k`` is opposite
    vertex k of cell c.
    """

    def __init__(self, points: Array, cells: Array) -> None:
        self.points = np.require(points, float, ["C", "W"])
        self.cells = np.require(cells, np.int32, ["C", "W"])
        self.cell_dim: int = self.cells.shape[1] - 1
        self.point_dim: int = self.points.shape[1]
        self.axes: Axes = (0,) * self.cell_dim

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def volumes(self) -> Array:
        return simplex.volumes(self.points, self.cells)

    @cached_property
    def sides(self) -> Sides:
        return Sides(self.cells, len(self))

    @property
    def twin(self) -> Array:
        """The number of each side as the neighbouring cell sees it, or -1 on the boundary."""
        return self.sides.twin

    @property
    def folded_cell(self) -> int | None:
        """A cell that lies on the same side of a facet as its neighbour does, or None."""
        return None if self.sides.clash < 0 else self.sides.clash // (self.cell_dim + 1)

    def nodes_of_sides(self, sides: Array) -> Array:
        """Give the nodes of these sides, (sides, d), ordered so that the normals point outwards."""
        cell, vertex = np.divmod(sides, self.cell_dim + 1)
        return self.cells[cell[:, None], np.array(_OPPOSITE[self.cell_dim])[vertex]]

    @cached_property
    def boundary_sides(self) -> Array:
        return np.flatnonzero(self.twin < 0)

    @cached_property
    def boundary(self) -> Array:
        """The boundary facets' nodes, (B, d). In 2D the mesh lies to the left of each."""
        return self.nodes_of_sides(self.boundary_sides)

    def boundary_normals(self, x: Array) -> Array:
        """Give the boundary facets' outward unit normals, (B, d), with the nodes at ``x``."""
        outward = self.normal_shares(x, self.boundary_sides)
        return outward / np.linalg.norm(outward, axis=1, keepdims=True)

    def normal_shares(self, x: Array, sides: Array) -> Array:
        """Give each side's outward unit normal times its measure over d, with the nodes at ``x``.

        That is the share of the side's vector area that belongs to each of its d corners.
        """
        cell, vertex = np.divmod(sides, self.cell_dim + 1)
        volume, gradients = simplex.volumes_and_gradients(x, self.cells[cell])
        return -gradients[np.arange(len(cell)), vertex] * volume[:, None]

    @cached_property
    def stars(self) -> tuple[Array, Array]:
        """The cells round each node, as ``(start, cell)``.

        Those round node n are ``cell[start[n]:start[n + 1]]``.
        """
        start, order = group(self.cells.ravel(), len(self))
        return start, order // np.int32(self.cell_dim + 1)

    @cached_property
    def components(self) -> Array:
        """The number of the connected piece of the mesh that each node lies in."""
        return connect_rows(len(self), self.cells)

    def gather(self, cell_values: Array) -> Array:
        """Give, at each node, the sum of the values on the cells round it."""
        total = np.zeros(len(self))
        _gather(self.cells, np.require(cell_values, float, ["C", "W"]), total)
        return total

    def cell_means(self, nodal_values: Array) -> Array:
        """Give, in each cell, the mean of the values at its nodes."""
        total = np.zeros(len(self.cells))
        for corners in self.cells.T:
            total += nodal_values.take(corners)
        return total / (self.cell_dim + 1)

    def node_sizes(self, volumes: Array) -> Array:
        """Give a typical edge length at each node, from the mean of the ``volumes`` round it."""
        mean = self.gather(volumes) / np.diff(self.stars[0])
        return simplex.edge_length(mean, self.cell_dim)

    def moved(self, points: Array) -> "Grid":
        """Give the same cells with their nodes at ``points``, sharing any known connectivity."""
        grid = Grid(points, self.cells)
        grid.__dict__ = {**self.__dict__, **grid.__dict__}
        grid.__dict__.pop("volumes", None)
        return grid

    def part(self, keep: Array | slice) -> tuple["Grid", Array]:
        """Give the mesh of the cells in ``keep``, and the nodes of this mesh that it uses."""
        cells = self.cells[keep]
        used = np.zeros(len(self), bool)
        used[cells] = True
        return Grid(self.points[used], (np.cumsum(used) - 1)[cells]), np.flatnonzero(used)


@kernel
def _join(rows: Array, label: Array) -> None:
    """Merge the labels of each row's items by union–find, and then renumber the labels from 0."""
    for k in range(len(rows)):
        root = rows[k, 0]
        for a in range(rows.shape[1]):
            item = rows[k, a]
            while label[index(item)] != item:
                label[index(item)] = label[index(label[index(item)])]
                item = label[index(item)]
            if a == 0:
                root = item
            elif item < root:
                label[root], root = item, item
            elif item > root:
                label[item] = root
    count = 0
    for item in range(len(label)):  # each points to an earlier one, which is numbered by now
        if label[item] == item:
            label[item], count = count, count + 1
        else:
            label[item] = label[label[item]]


def connect_rows(count: int, rows: Array) -> Array:
    """Label ``count`` items so that those in each of the ``rows`` share a label."""
    label = np.arange(count, dtype=np.int32)
    _join(np.ascontiguousarray(rows, np.int32), label)
    return label


def connect(count: int, first: Array, second: Array) -> Array:
    """Label ``count`` items so that each ``first[k]`` and ``second[k]`` share a label."""
    return connect_rows(count, np.column_stack([first, second]))
