"""A fast multipole method for any radial kernel, by Chebyshev interpolation in boxes.

The far field's force is the exact gradient of its energy, and the cost is linear in the number
of points however they cluster.
"""

from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._compiled import Array, Axes, helper, index, kernel
from . import tree
from .direct import sum_blocks
from .table import Lookup, Table
from .tree import CHILD, END, FIRST, LEVEL, OCTANT, PARENT, PLACE

_ORDERS = {1: (10, 16, 24), 2: (8, 10, 13), 3: (9, 10, 11)}  # nodes along a box, by dimension
_CROWDED = {1: 600, 2: 2500, 3: 60_000}  # neighbouring boxes with more pairs of points are split
_CHUNK = 1 << 17  # numbers gathered for one matrix product


@helper
def _polynomials(
    points: Array, p: int, centre: Array, b: int, scale: float, t: Array, d: int
) -> None:
    """Evaluate Chebyshev's polynomials at point p's place in box b.

    ``t[0, i, k]`` gets T_k along axis i, and ``t[1, i, k]`` gets its derivative.
    """
    for i in range(d):
        x = (points[i, p] - centre[b, i]) * scale
        t[0, i, 0], t[0, i, 1], t[1, i, 0], t[1, i, 1] = 1.0, x, 0.0, scale
        for k in range(2, t.shape[2]):
            t[0, i, k] = 2 * x * t[0, i, k - 1] - t[0, i, k - 2]
            t[1, i, k] = 2 * (scale * t[0, i, k - 1] + x * t[1, i, k - 1]) - t[1, i, k - 2]


@kernel
def _collect(
    points: Array,
    mass: Array,
    boxes: Array,
    centre: Array,
    side: Array,
    n: int,
    moments: Array,
    axes: Axes,
) -> None:
    """Sum each leaf's ``moments`` Σ m Tᵢ Tⱼ Tₖ, where T are Chebyshev's polynomials on its box."""
    d = len(axes)
    t = np.ones((2, 3, n))
    for b in range(len(boxes)):
        for p in range(boxes[b, FIRST], 0 if boxes[b, CHILD] else boxes[b, END]):
            _polynomials(points, p, centre, b, 2 / side[b], t, d)
            at = index(0)
            for i in range(n if d > 2 else 1):
                for j in range(n if d > 1 else 1):
                    weight = mass[p] * (t[0, 0, i] if d > 2 else 1.0)
                    weight *= t[0, d - 2, j] if d > 1 else 1.0
                    for k in range(index(n)):
                        moments[b, at + k] += weight * t[0, d - 1, k]
                    at += index(n)


@kernel
def _spread(
    points: Array,
    boxes: Array,
    centre: Array,
    side: Array,
    n: int,
    field: Array,
    out: Array,
    axes: Axes,
) -> None:
    """Evaluate each leaf's Chebyshev series, and its gradient, at its points."""
    d = len(axes)
    t = np.ones((2, 3, n))
    for b in range(len(boxes)):
        for p in range(boxes[b, FIRST], 0 if boxes[b, CHILD] else boxes[b, END]):
            _polynomials(points, p, centre, b, 2 / side[b], t, d)
            at = index(0)
            for i in range(n if d > 2 else 1):
                plain = across = along = 0.0
                for j in range(n if d > 1 else 1):
                    value = slope = 0.0
                    for k in range(index(n)):
                        value += field[b, at + k] * t[0, d - 1, k]
                        slope += field[b, at + k] * t[1, d - 1, k]
                    at += index(n)
                    weight = t[0, d - 2, j] if d > 1 else 1.0
                    plain, along = plain + weight * value, along + weight * slope
                    across += t[1, d - 2, j] * value
                weight = t[0, 0, i] if d > 2 else 1.0
                out[0, p] += weight * plain
                out[d, p] += weight * along
                if d > 1:
                    out[d - 1, p] += weight * across
                if d > 2:
                    out[1, p] += t[1, 0, i] * plain


@kernel
def _gather(moments: Array, box: Array, turn: Array, place: Array, sign: Array, out: Array) -> None:
    """Set ``out[k]`` to the kept moments of ``box[k]``, turned as offset ``turn[k]`` needs."""
    for k in range(len(box)):
        source, places, signs = moments[box[k]], place[turn[k]], sign[turn[k]]
        for j in range(out.shape[1]):
            out[k, j] = signs[j] * source[places[j]]


@kernel
def _scatter(field: Array, box: Array, turn: Array, place: Array, sign: Array, rows: Array) -> None:
    """Add ``rows[k]`` to the series of ``box[k]``, undoing the turn that ``_gather`` makes."""
    for k in range(len(box)):
        target, places, signs = field[box[k]], place[turn[k]], sign[turn[k]]
        for j in range(rows.shape[1]):
            target[places[j]] += signs[j] * rows[k, j]


class Basis(NamedTuple):
    """Products of Chebyshev polynomials on a box, and how they change under its symmetries."""

    nodes: Array
    fit: Array  # from values at the nodes to coefficients, along one axis
    to_parent: list[Array]  # for each octant, from a child's moments to its parent's
    kept: Array  # the products that carry the far field
    offsets: Array  # between far boxes, one for each class that the symmetries leave
    kind: Array  # the class of each of the 7^d offsets
    place: Array  # for each offset, where each kept coefficient goes when turned to its class
    sign: Array  # the sign that the coefficient takes there


@cache
def _basis(d: int, n: int) -> Basis:
    """Give the tables for n Chebyshev nodes along each of d axes."""
    nodes = chebyshev.chebpts1(n)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, n - 1))
    halves = [fit @ chebyshev.chebvander((nodes + s) / 2, n - 1) for s in (-1, 1)]
    to_parent = [reduce(np.kron, parts) for parts in product(halves, repeat=d)]
    degrees = np.indices((n,) * d).reshape(d, -1).T
    kept = np.flatnonzero(degrees.sum(axis=1) <= n)  # the other terms are below the error
    all_offsets = np.array(list(product(range(-3, 4), repeat=d)))
    axes = np.argsort(np.abs(all_offsets), axis=1, kind="stable")
    offsets, kind = np.unique(np.sort(np.abs(all_offsets), axis=1), axis=0, return_inverse=True)
    place = (n ** (d - 1 - axes)) @ degrees[kept].T
    flipped = np.take_along_axis(all_offsets, axes, 1) < 0
    sign = 1.0 - 2 * (flipped.astype(int) @ degrees[kept].T % 2)
    return Basis(nodes, fit, to_parent, kept, offsets, kind.ravel(), place.astype(np.uint32), sign)


class Multipole:
    """Fast sums of one kernel. It keeps the matrices between far boxes, for each size of box."""

    def __init__(self, table: Table, dim: int) -> None:
        self.table, self.dim = table, dim
        self._matrices: dict[tuple[float, int, int], Array] = {}
        self._plans: dict[float, tuple[int, Array]] = {}

    def __call__(self, points: Array, mass: Array, lookup: Lookup) -> Array:
        """Give the potential and its gradient, (1 + d, n), at ``points``, (d, n)."""
        d = self.dim
        side = tree.root(points)[1]
        if side not in self._plans:
            self._plans[side] = self._plan(side)
        n, far_cost = self._plans[side]
        basis = _basis(d, n)
        order, boxes, centre, sides, far, near = tree.build(points, _CROWDED[d], far_cost)
        points, mass = points.take(order, axis=1), mass[order]
        axes = (0,) * d
        out = sum_blocks(near, points, mass, lookup)
        if len(far):
            kinds = boxes[:, LEVEL] * 2**d + boxes[:, OCTANT]
            top = boxes[far[0, 0], LEVEL]  # the coarsest level with a far pair
            siblings = [
                (children, boxes[children, PARENT], basis.to_parent[kind % 2**d])
                for kind, children in tree.classes(kinds)
                if kind // 2**d > top
            ]
            moments = np.zeros((len(boxes), n**d))
            _collect(points, mass, boxes, centre, sides, n, moments, axes)
            for children, parents, matrix in reversed(siblings):
                moments[parents] += moments[children] @ matrix
            field = self._translate(boxes, side, far, moments, n)
            for children, parents, matrix in siblings:
                field[children] += field[parents] @ matrix.T
            _spread(points, boxes, centre, sides, n, field, out, axes)
        result = np.empty_like(out)
        result[:, order] = out
        return result

    def _translate(self, boxes: Array, root: float, far: Array, moments: Array, n: int) -> Array:
        """Give the series of the field in each box, from the moments of the boxes far from it."""
        basis = _basis(self.dim, n)
        field = np.zeros_like(moments)
        first, second = far.T
        code = boxes[:, PLACE:] @ 7 ** np.arange(self.dim)[::-1]
        target, source = np.append(first, second), np.append(second, first)
        turn = code[target] - code[source] + 7**self.dim // 2
        classes = len(basis.offsets)
        step = _CHUNK // len(basis.kept)
        for kind, pairs in tree.classes(boxes[target, LEVEL] * classes + basis.kind[turn]):
            matrix = self._matrix(root * 0.5 ** (kind // classes), n, kind % classes)
            for start in range(0, len(pairs), step):
                chunk = pairs[start : start + step]
                rows = np.empty((len(chunk), len(basis.kept)))
                _gather(moments, source[chunk], turn[chunk], basis.place, basis.sign, rows)
                _scatter(field, target[chunk], turn[chunk], basis.place, basis.sign, rows @ matrix)
        return field

    def _matrix(self, side: float, n: int, kind: int) -> Array:
        """Give the matrix from a box's moments to a far box's series, for this ``kind`` of offset.

        Its entries are the kernel's Chebyshev coefficients.
        """
        if (side, n, kind) not in self._matrices:
            basis = _basis(self.dim, n)
            nodes = np.array(list(product(basis.nodes / 2, repeat=self.dim)))
            distance = np.linalg.norm(nodes + basis.offsets[kind] - nodes[:, None], axis=2)
            fit = reduce(np.kron, [basis.fit] * self.dim)[basis.kept]
            self._matrices[side, n, kind] = fit @ self.table.value(side * distance) @ fit.T
        return self._matrices[side, n, kind]

    def _plan(self, root: float) -> tuple[int, Array]:
        """Give the order for a root box of this side, and the cost of a far pair at each level.

        The order is the lowest that fits the kernel as well as the first of ``_ORDERS`` fits 1 / r.
        Sizes of box that no order fits, as where the kernel has a kink, get an infinite cost, and
        so are summed directly.
        """
        d = self.dim
        sides = root * 0.5 ** np.arange(1, 45)
        r = root * 2.0 ** np.arange(-46, 0, 0.25)
        force = np.nanmax(np.abs(self.table.slope(r)) * r**d) / np.maximum(sides, root / 64) ** d
        steepest = np.abs(self.table.slope(sides[:, None] * np.linspace(1, 2, 5))).max(axis=1)
        inverse = Table(np.reciprocal, lambda r: -1 / r**2, 0.0, 1.0)
        allowed = (
            1.5 * _misfit(inverse, np.ones(1), _ORDERS[d][0]) * np.maximum(steepest, 0.1 * force)
        )
        for n in _ORDERS[d]:
            fits = _misfit(self.table, sides, n) <= allowed
            if fits[1:].all():
                break
        cost = len(_basis(d, n).kept) ** 2 / 25 + 20  # of one far pair, in direct pairs
        return n, np.append(np.inf, np.where(fits, cost, np.inf))


def _misfit(table: Table, sides: Array, n: int) -> Array:
    """Give, for each size of box, the largest error in W′ over the distances between far boxes.

    W is interpolated at n Chebyshev nodes.
    """
    basis = _basis(1, n)
    probes = np.linspace(-1, 1, 25)
    middle = np.arange(1.5, 6.6, 0.5)[:, None]
    values = table.value(sides[:, None, None] * (middle + basis.nodes / 2))
    exact = table.slope(sides[:, None, None] * (middle + probes / 2))
    slopes = chebyshev.chebvander(probes, n - 2) @ chebyshev.chebder(basis.fit)
    with np.errstate(all="ignore"):
        error = np.abs(2 * values @ slopes.T / sides[:, None, None] - exact)
        return (error - 1e-12 * np.abs(values[..., :1]) / sides[:, None, None]).max(axis=(1, 2))
