"""A multigrid cycle for matrices with one or more unknowns at each node.

A coarse level's matrix is Pᵀ A P, where P gives each node the value of its aggregate. That is only
a sum of entries, so a new matrix costs about as much as one cycle. The smoother is Gauss and
Seidel's, and solves for all the unknowns of a node together. So it copes with fast reactions, stiff
fields and surface tension alike. Such a P is too crude for a V-cycle, so each coarse problem gets
two steps of a Krylov method (Notay and Vassilevski, Numer. Linear Algebra Appl. 15, 2008).

Vectors are (unknowns, nodes).
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled import Array, Axes, helper, in_threads, index, kernel, ordered_kernel
from .aggregation import Graph
from .krylov import Search

# A node is *loose* if its neighbours' values pass more than this share of a smooth error on to it.
# Below that, two sweeps leave a third of the error or less, which is as good as a whole cycle.
_LOOSE = 0.75
_DOMINANT = 0.5  # the least diagonal entry that a sweep divides by, over the rest of its column
_FEW = 200  # loose nodes, which cannot make a cluster too wide for the sweeps


class Singular(Exception):
    """A node's own block, or the coarsest matrix, has no inverse."""


class Blocks(NamedTuple):
    """A matrix on a graph with these ``start``s and ``column``s.

    Row p of ``values``, times ``scales[p]``, couples the equation ``pairs[p, 0]`` to the unknown
    ``pairs[p, 1]`` at the neighbouring nodes. ``at_node`` has each node's block of couplings to
    itself, (nodes, unknowns, unknowns). A reaction is only there, and so costs little.

    A cycle mostly waits for memory, so the ``values`` are in single precision. What rounding takes
    from a column is added to ``at_node``. The columns' sums, which keep the mass, are then still
    exact.
    """

    start: Array
    column: Array
    pairs: Array
    scales: Array
    values: Array
    at_node: Array


@helper
def _pair(pairs: Array, p: int, width: int) -> tuple[int, int]:
    """Give row p of ``pairs``. The compiler then knows that of a scalar matrix."""
    return index(pairs[p, 0] if width > 1 else 0), index(pairs[p, 1] if width > 1 else 0)


@kernel
def _shortfalls(matrix: Blocks, damping: Array) -> None:
    """Write to ``damping`` what each diagonal lacks of ``_DOMINANT`` × the rest of its column.

    A diffusion lacks nothing. An upwinded flux on an obtuse edge can leave a diagonal near zero,
    and so can a concave energy. A sweep would then multiply the error there many times over.
    """
    start, column, pairs, scales, values, at_node = matrix
    for p in range(len(pairs)):
        a = pairs[p, 0]
        if a == pairs[p, 1]:
            for k in range(len(column)):
                damping[a, column[k]] += abs(values[p, k])
            for i in range(len(at_node)):
                damping[a, i] = max(_DOMINANT * scales[p] * damping[a, i] - at_node[i, a, a], 0.0)


@kernel
def _invert(at_node: Array, damping: Array, inverse: Array) -> None:
    """Invert each node's damped block by Gauss and Jordan. Without pivoting, no units matter."""
    width = at_node.shape[1]
    for i in range(len(at_node)):
        for a in range(width):
            for b in range(width):
                inverse[i, a, b] = at_node[i, a, b]
            inverse[i, a, a] += damping[a, i]
        for a in range(width):
            pivot, inverse[i, a, a] = inverse[i, a, a], 1.0
            for b in range(width):
                inverse[i, a, b] /= pivot
            for row in range(width):
                if row != a:
                    multiple, inverse[i, row, a] = inverse[i, row, a], 0.0
                    for b in range(width):
                        inverse[i, row, b] -= multiple * inverse[i, a, b]


@ordered_kernel
def _smooth(
    first: int,
    last: int,
    step: int,
    matrix: Blocks,
    smoother: tuple[Array, Array],
    b: Array,
    x: Array,
    axes: Axes,
) -> None:
    """Solve for the nodes from ``first`` up to ``last`` in turn, with their neighbours held."""
    start, column, pairs, scales, values, _ = matrix
    inverse, damping = smoother
    width = len(axes)
    load = np.empty(width)
    for node in range(first, last, step):
        i = index(node)
        for a in range(width):
            load[a] = b[a, i] + damping[a, i] * x[a, i]
        for p in range(len(pairs) if width > 1 else 1):
            row, unknown = _pair(pairs, p, width)
            total = 0.0
            for k in range(start[i], start[i + index(1)]):
                total += values[p, k] * x[unknown, column[k]]
            load[row] -= scales[p] * total
        for a in range(width):
            total = 0.0
            for c in range(width):
                total += inverse[i, a, c] * load[c]
            x[a, i] = total


@ordered_kernel
def _multiply(low: int, high: int, matrix: Blocks, x: Array, y: Array, axes: Axes) -> None:
    """Set y = A x at the nodes from ``low`` to ``high``."""
    start, column, pairs, scales, values, at_node = matrix
    width = len(axes)
    for i in range(index(low), index(high)):
        for a in range(width):
            total = 0.0
            for c in range(width):
                total += at_node[i, a, c] * x[c, i]
            y[a, i] = total
    for p in range(len(pairs)):
        row, unknown = _pair(pairs, p, width)
        for i in range(index(low), index(high)):
            total = 0.0
            for k in range(start[i], start[i + index(1)]):
                total += values[p, k] * x[unknown, column[k]]
            y[row, i] += scales[p] * total


@kernel
def _count_loose(matrix: Blocks, inverse: Array) -> int:
    """Count the loose nodes. If any unknown acts on another at its neighbours, all are loose."""
    start, _, pairs, scales, values, _ = matrix
    count = 0
    for p in range(len(pairs)):
        a = pairs[p, 0]
        if a != pairs[p, 1]:
            return len(inverse)
        for i in range(len(inverse)):
            total = 0.0
            for k in range(start[i], start[i + 1]):
                total += values[p, k]
            count += abs(scales[p] * total * inverse[i, a, a]) > _LOOSE
    return count


@kernel
def _weigh(at_node: Array, sizes: Array, weights: Array) -> None:
    for i in range(len(at_node)):
        for a in range(len(sizes)):
            size = 0.0
            for b in range(len(sizes)):
                size += abs(at_node[i, a, b]) * sizes[b]
            weights[a, i] = 1 / (size * size) if size > 1e-150 else 0.0


@kernel
def _restrict(aggregate: Array, free: Array, b: Array, image: Array, coarse: Array) -> None:
    """Add the residual b − ``image`` of the ``free`` unknowns to their aggregates."""
    for a in range(len(b)):
        for i in range(len(aggregate)):
            coarse[a, index(aggregate[i])] += free[a, i] * (b[a, i] - image[a, i])


@kernel
def _prolong(aggregate: Array, free: Array, coarse: Array, x: Array) -> None:
    """Add each aggregate's value to its ``free`` unknowns."""
    for a in range(len(x)):
        for i in range(len(aggregate)):
            x[a, i] += free[a, i] * coarse[a, index(aggregate[i])]


@kernel
def _coarsen(matrix: Blocks, free: Array, aggregate: Array, target: Array, coarse: Blocks) -> None:
    """Add Pᵀ A P to ``coarse``, where P leaves out the unknowns that are not ``free``."""
    start, column, pairs, scales, values, at_node = matrix
    between = len(coarse.column)
    for i in range(len(at_node)):
        for a in range(at_node.shape[1]):
            for b in range(at_node.shape[1]):
                coarse.at_node[aggregate[i], a, b] += free[a, i] * free[b, i] * at_node[i, a, b]
    for p in range(len(pairs)):
        a, b = pairs[p, 0], pairs[p, 1]
        sums = np.zeros(between + len(coarse.at_node))
        for i in range(len(at_node)):
            for k in range(start[i], start[i + 1]):
                sums[index(target[k])] += free[a, i] * free[b, column[k]] * values[p, k]
        for k in range(between):
            coarse.values[p, k] = sums[k]
            sums[between + coarse.column[k]] += sums[k] - coarse.values[p, k]
        for i in range(len(coarse.at_node)):
            coarse.at_node[i, a, b] += scales[p] * sums[between + i]


class Level:
    """A ``matrix`` on one ``graph`` of a hierarchy, with all the coarser ones.

    An unknown that is not ``free`` has its value given by its own equation, as at a Dirichlet node.
    The coarser levels leave it out. ``is_symmetric`` says that the matrix is also definite.
    The level ``is_smoothable`` if the sweeps need no coarser one, as in a short step.
    """

    def __init__(self, graph: Graph, matrix: Blocks, free: Array, is_symmetric: bool) -> None:
        self.graph, self.matrix, self.free, self.is_symmetric = graph, matrix, free, is_symmetric
        self.axes: Axes = (0,) * len(free)
        self.inverse, self.damping = np.empty_like(matrix.at_node), np.zeros(free.shape)
        _shortfalls(matrix, self.damping)
        _invert(matrix.at_node, self.damping, self.inverse)
        if not np.isfinite(self.inverse.sum()):
            raise Singular
        self.is_smoothable = _count_loose(matrix, self.inverse) <= min(_FEW, len(graph) // 100)

    @cached_property
    def coarser(self) -> "Level":
        """The next level. An aggregate with no free unknown gets a row of the identity."""
        graph, pairs, width = self.graph.coarser, self.matrix.pairs, len(self.axes)
        assert graph is not None
        values, at_node = (
            np.empty((len(pairs), len(graph.column)), np.float32),
            np.zeros((len(graph), width, width)),
        )
        matrix = Blocks(graph.start, graph.column, pairs, self.matrix.scales, values, at_node)
        _coarsen(self.matrix, self.free, self.graph.aggregate, self.graph.target, matrix)
        diagonal = np.einsum("naa->an", at_node)
        free = np.ascontiguousarray(diagonal != 0)
        diagonal[~free] = 1
        return Level(graph, matrix, free, self.is_symmetric)

    @cached_property
    def _exact(self) -> Callable[[Array], Array]:
        """The solve by a factor of the matrix, for the coarsest level."""
        from scipy.sparse.linalg import splu

        start, column, pairs, scales, values, at_node = self.matrix
        count, width = at_node.shape[:2]
        blocks = np.zeros((len(column), width, width))
        blocks[:, pairs[:, 0], pairs[:, 1]] = scales * values.T
        shape = count * width, count * width
        matrix = sp.bsr_array((blocks, column.view(np.int32), start.view(np.int32)), shape)
        matrix = matrix + sp.bsr_array((at_node, np.arange(count), np.arange(count + 1)), shape)
        try:
            factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise Singular from None
        return lambda b: np.ascontiguousarray(factor.solve(b.T.ravel()).reshape(count, width).T)

    def row_weights(self, sizes: Array) -> Array:
        """Give 1 / s² for each equation, where s is the size of its terms at its own node.

        The unknowns are taken to have these ``sizes``.
        """
        weights = np.empty(self.free.shape)
        _weigh(self.matrix.at_node, sizes, weights)
        return weights

    def times(self, x: Array) -> Array:
        """Give A x."""
        y = np.empty_like(x)
        least = len(self.graph) // len(self.graph.lanes)
        in_threads(_multiply, len(self.graph), least, self.matrix, x, y, self.axes)
        return y

    def _sweep(self, b: Array, x: Array, forwards: bool) -> None:
        """Take one sweep of Gauss and Seidel. No lane reads another, so threads change nothing."""
        arguments = self.matrix, (self.inverse, self.damping), b, x, self.axes

        def over(low: int, high: int) -> None:
            first, last, step = (low, high, 1) if forwards else (high - 1, low - 1, -1)
            _smooth(first, last, step, *arguments)

        def over_lanes(first: int, last: int) -> None:
            for lane in self.graph.lanes[first:last]:
                over(*lane)

        if not forwards:
            over(*self.graph.seam)
        in_threads(over_lanes, len(self.graph.lanes), 1)
        if forwards:
            over(*self.graph.seam)

    def cycle(self, b: Array) -> Array:
        """Give a rough solution of A x = b."""
        graph = self.graph
        if graph.coarser is None and not self.is_smoothable:
            return self._exact(b)
        x = np.zeros(b.shape)
        self._sweep(b, x, forwards=True)
        if graph.coarser is not None and not self.is_smoothable:
            coarse = np.zeros((len(b), len(graph.coarser)))
            _restrict(graph.aggregate, self.free, b, self.times(x), coarse)
            _prolong(graph.aggregate, self.free, self.coarser.two_steps(coarse), x)
        self._sweep(b, x, forwards=False)
        return x

    def two_steps(self, b: Array) -> Array:
        """Give the best combination of two cycles for A x = b, or one if this level is the last."""
        if self.graph.coarser is None or self.is_smoothable:
            return self.cycle(b)
        search = Search(self, b)
        search.step()
        search.step()
        return search.x
