"""femflow's own view of a simplex mesh: plain arrays, and the connectivity that follows."""

from functools import cached_property

import numpy as np

from .._compiled import Array, Axes, kernel
from . import simplex

# The facet opposite each vertex of a positive cell, ordered so that its normal points outwards.
_OPPOSITE = {
    1: [[1], [0]],
    2: [[1, 2], [2, 0], [0, 1]],
    3: [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]],
}


@kernel
def group(keys: Array, count: int) -> tuple[Array, Array]:
    """Group positions by their ``keys``, which are below ``count``, with a counting sort.

    The result is ``(start, order)``, where ``order[start[k]:start[k + 1]]`` are the positions at
    which ``keys`` is k.
    """
    start = np.zeros(count + 2, np.int64)
    for key in keys:
        start[key + 2] += 1
    for k in range(count):
        start[k + 2] += start[k + 1]
    order = np.empty(len(keys), np.int32)
    for position in range(len(keys)):
        order[start[keys[position] + 1]] = position
        start[keys[position] + 1] += 1
    return start[:-1], order


@kernel
def _facet_keys(
    cells: Array, node_count: int, lowest: Array, higher: Array, orientation: Array, axes: Axes
) -> None:
    """Fill in, for each side, the keys that identify its facet, and its orientation.

    ``lowest`` gets the facet's lowest node, and ``higher`` its other nodes packed into one number.
    ``orientation`` gets ±1, which differs between two cells on opposite sides of the facet.
    """
    d = len(axes)
    for c in range(len(cells)):
        for k in range(d + 1):
            sign = 1 - 2 * (k & 1)
            a = cells[c, 0 + (k <= 0)]
            b = cells[c, 1 + (k <= 1)] if d > 1 else node_count
            e = cells[c, 2 + (k <= 2)] if d > 2 else node_count
            if a > b:
                a, b, sign = b, a, -sign
            if b > e:
                b, e, sign = e, b, -sign
            if a > b:
                a, b, sign = b, a, -sign
            at = c * (d + 1) + k
            lowest[at], higher[at], orientation[at] = a, b * (node_count + 1) + e, sign


@kernel
def _pair_facets(
    start: Array, order: Array, higher: Array, orientation: Array, number: Array, twin: Array
) -> tuple[int, int]:
    """Fill in each side's ``twin`` and its facet's ``number``, in lexicographic order of the nodes.

    Give the count of facets, and a side that clashes, or -1. A side clashes if its cell lies on top
    of its neighbour, or if it is the third to share a facet.
    """
    count, clash = 0, -1
    for node in range(len(start) - 1):
        low, high = start[node], start[node + 1]
        for i in range(low + 1, high):
            moved, j = order[i], i
            while j > low and higher[order[j - 1]] > higher[moved]:
                order[j] = order[j - 1]
                j -= 1
            order[j] = moved
        for i in range(low, high):
            here = order[i]
            twin[here] = -1
            if i > low and higher[order[i - 1]] == higher[here]:
                previous = order[i - 1]
                if twin[previous] >= 0 or orientation[previous] == orientation[here]:
                    clash = here
                twin[here], twin[previous] = previous, here
            else:
                count += 1
            number[here] = count - 1
    return count, clash


@kernel
def _gather(cells: Array, values: Array, total: Array) -> None:
    """Add each cell's value to ``total`` at each of its nodes."""
    for c in range(len(cells)):
        for a in range(cells.shape[1]):
            total[cells[c, a]] += values[c]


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
    def _sides(self) -> tuple[Array, Array, int, int]:
        """Each side's facet and twin, the count of facets, and a side that is folded, or −1."""
        size = self.cells.size
        lowest, higher = np.empty(size, np.int32), np.empty(size, np.int64)
        orientation = np.empty(size, np.int8)
        _facet_keys(self.cells, len(self), lowest, higher, orientation, self.axes)
        start, order = group(lowest, len(self))
        twin = np.empty(size, np.int32)
        number = lowest  # its memory is reused for the facets' numbers
        count, clash = _pair_facets(start, order, higher, orientation, number, twin)
        return number, twin, count, clash

    @property
    def facet_of_side(self) -> Array:
        """Each side's facet, numbered as scikit-fem numbers them."""
        return self._sides[0]

    @property
    def twin(self) -> Array:
        """The number of each side as the neighbouring cell sees it, or -1 on the boundary."""
        return self._sides[1]

    @property
    def facet_count(self) -> int:
        return self._sides[2]

    @property
    def folded_cell(self) -> int | None:
        """A cell that lies on the same side of a facet as its neighbour does, or None."""
        return None if self._sides[3] < 0 else self._sides[3] // (self.cell_dim + 1)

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
        return connect(
            len(self), np.repeat(self.cells[:, 0], self.cell_dim), self.cells[:, 1:].ravel()
        )

    def gather(self, cell_values: Array) -> Array:
        """Give, at each node, the sum of the values on the cells round it."""
        total = np.zeros(len(self))
        _gather(self.cells, np.array(cell_values, float), total)
        return total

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
def _join(first: Array, second: Array, label: Array) -> None:
    """Merge the labels of each pair by union–find, and then renumber the labels from 0."""
    for k in range(len(first)):
        a, b = first[k], second[k]
        while label[a] != a:
            label[a] = label[label[a]]
            a = label[a]
        while label[b] != b:
            label[b] = label[label[b]]
            b = label[b]
        label[max(a, b)] = min(a, b)
    count = 0
    for item in range(len(label)):  # each points to an earlier one, which is numbered by now
        if label[item] == item:
            label[item], count = count, count + 1
        else:
            label[item] = label[label[item]]


def connect(count: int, first: Array, second: Array) -> Array:
    """Label ``count`` items so that each ``first[k]`` and ``second[k]`` share a label."""
    label = np.arange(count, dtype=np.int32)
    _join(first.astype(np.int32), second.astype(np.int32), label)
    return label
