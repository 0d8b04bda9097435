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
    """Counting sort: ``order[start[k]:start[k + 1]]`` are the positions where ``keys`` is k."""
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
    cells: Array, nodes: int, first: Array, rest: Array, side: Array, axes: Axes
) -> None:
    """For each cell's facets: the lowest node, the others as one number, and the cell's side."""
    d = len(axes)
    for c in range(len(cells)):
        for k in range(d + 1):
            sign = 1 - 2 * (k & 1)
            a = cells[c, 0 + (k <= 0)]
            b = cells[c, 1 + (k <= 1)] if d > 1 else nodes
            e = cells[c, 2 + (k <= 2)] if d > 2 else nodes
            if a > b:
                a, b, sign = b, a, -sign
            if b > e:
                b, e, sign = e, b, -sign
            if a > b:
                a, b, sign = b, a, -sign
            at = c * (d + 1) + k
            first[at], rest[at], side[at] = a, b * (nodes + 1) + e, sign


@kernel
def _pair_facets(
    start: Array, order: Array, rest: Array, side: Array, number: Array, twin: Array
) -> tuple[int, int]:
    """Number facets in lexicographic order and pair them. Gives the count and any clash."""
    count, clash = 0, -1
    for node in range(len(start) - 1):
        low, high = start[node], start[node + 1]
        for i in range(low + 1, high):
            moved, j = order[i], i
            while j > low and rest[order[j - 1]] > rest[moved]:
                order[j] = order[j - 1]
                j -= 1
            order[j] = moved
        for i in range(low, high):
            here = order[i]
            twin[here] = -1
            if i > low and rest[order[i - 1]] == rest[here]:
                other = order[i - 1]
                if twin[other] >= 0 or side[other] == side[here]:
                    clash = here
                twin[here], twin[other] = other, here
            else:
                count += 1
            number[here] = count - 1
    return count, clash


@kernel
def _gather(cells: Array, values: Array, total: Array) -> None:
    for c in range(len(cells)):
        for a in range(cells.shape[1]):
            total[cells[c, a]] += values[c]


class Grid:
    """Nodes ``points`` (N, ``point_dim``) and positively oriented ``cells`` (C, d + 1).

    d is ``cell_dim``, which on a surface or a curve is less than ``point_dim``.
    A *side* is a facet as one cell sees it: side ``c * (d + 1) + k`` is opposite vertex k of c.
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
        first, rest = np.empty(size, np.int32), np.empty(size, np.int64)
        side = np.empty(size, np.int8)
        _facet_keys(self.cells, len(self), first, rest, side, self.axes)
        start, order = group(first, len(self))
        twin = np.empty(size, np.int32)
        count, clash = _pair_facets(start, order, rest, side, first, twin)
        return first, twin, count, clash

    @property
    def facet_of_side(self) -> Array:
        """Each side's facet, numbered as scikit-fem numbers them."""
        return self._sides[0]

    @property
    def twin(self) -> Array:
        """Each side as the neighbouring cell sees it, or -1 on the boundary."""
        return self._sides[1]

    @property
    def facet_count(self) -> int:
        return self._sides[2]

    @property
    def folded_cell(self) -> int | None:
        """A cell that shares a facet with another on the same side of it, if there is one."""
        return None if self._sides[3] < 0 else self._sides[3] // (self.cell_dim + 1)

    def nodes_of_sides(self, sides: Array) -> Array:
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
        """The boundary facets' outward unit normals, with the nodes at ``x``."""
        outward = self.normal_shares(x, self.boundary_sides)
        return outward / np.linalg.norm(outward, axis=1, keepdims=True)

    def normal_shares(self, x: Array, sides: Array) -> Array:
        """Each side's outward normal, times a corner's share of its measure."""
        cell, vertex = np.divmod(sides, self.cell_dim + 1)
        volume, gradients = simplex.volumes_and_gradients(x, self.cells[cell])
        return -gradients[np.arange(len(cell)), vertex] * volume[:, None]

    @cached_property
    def stars(self) -> tuple[Array, Array]:
        """``(start, cell)``: the cells round node n are ``cell[start[n]:start[n + 1]]``."""
        start, order = group(self.cells.ravel(), len(self))
        return start, order // np.int32(self.cell_dim + 1)

    @cached_property
    def components(self) -> Array:
        """A label for each node, shared by nodes that cells connect."""
        return connect(
            len(self), np.repeat(self.cells[:, 0], self.cell_dim), self.cells[:, 1:].ravel()
        )

    def gather(self, cell_values: Array) -> Array:
        """At each node, the sum of the values on the cells round it."""
        total = np.zeros(len(self))
        _gather(self.cells, np.array(cell_values, float), total)
        return total

    def node_sizes(self, volumes: Array) -> Array:
        """The edge length round each node, for cells with these volumes."""
        mean = self.gather(volumes) / np.diff(self.stars[0])
        return simplex.edge_length(mean, self.cell_dim)

    def moved(self, points: Array) -> "Grid":
        """The same cells with their nodes at ``points``. Connectivity already found is shared."""
        other = Grid(points, self.cells)
        other.__dict__ = {**self.__dict__, **other.__dict__}
        other.__dict__.pop("volumes", None)
        return other

    def part(self, keep: Array | slice) -> tuple["Grid", Array]:
        """The mesh of the cells in ``keep``, and the nodes of this mesh that it uses."""
        cells, used = self.cells[keep], np.zeros(len(self), bool)
        used[cells] = True
        return Grid(self.points[used], (np.cumsum(used) - 1)[cells]), np.flatnonzero(used)


@kernel
def _join(first: Array, second: Array, label: Array) -> None:
    """Union–find over the pairs, after which the labels count from 0."""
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
