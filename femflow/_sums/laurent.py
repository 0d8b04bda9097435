"""Fast sums of the logarithm in the plane, by series in a complex variable (Greengard–Rokhlin).

Let u and v be the places of two points in their boxes, and w the offset between the boxes, all in
units of a box's side. Then

    log(w + u − v) = Σ (u^l / l!) ((−v)^k / k!) h_(k+l),    h_n = the nth derivative of log at w.

This needs a quarter of the terms that a general kernel does. The sum is cut off alike in k and l,
so the far field's force is the exact gradient of its energy.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.special import factorial

from .._compiled import Array, kernel
from . import tree
from .direct import sum_blocks
from .table import Lookup
from .tree import CHILD, END, FIRST, OCTANT, PARENT, PLACE

_TERMS = 12  # in each series
_CROWDED = 1000  # neighbouring boxes are split if they have more pairs of points than this
_FAR_PAIR = np.full(tree.DEPTH + 1, 35.0)  # the cost of a far pair of boxes, in pairs of points


@cache
def _tables() -> tuple[Array, Array]:
    """Give the matrices that translate a box's moments.

    The first set takes them to the parent's moments, and is indexed by octant. The second takes
    them to a far box's series, is indexed by offset, and acts on real and imaginary parts.
    """
    k, n = np.arange(_TERMS), np.arange(1, 2 * _TERMS)
    gap = np.maximum(k[:, None] - k, 0)
    shifts = [complex(*signs) / 4 for signs in product((-1, 1), repeat=2)]
    to_parent = np.array([np.tril(shift**gap / factorial(gap) / 2**k) for shift in shifts])
    w = np.array([complex(*offset) or 1 for offset in product(range(-3, 4), repeat=2)])[:, None]
    h = np.hstack([np.log(np.abs(w)), -factorial(n - 1) / (-w) ** n])
    across = h[:, k[:, None] + k] * (-1.0) ** k[:, None]
    real = np.kron(across.real, np.eye(2)) + np.kron(across.imag, [[0, 1], [-1, 0]])
    return to_parent, real


@kernel
def _collect(
    z: Array, mass: Array, boxes: Array, centre: Array, side: Array, shift: Array, moments: Array
) -> None:
    """Sum each leaf's moments Σ m vᵏ / k!, and shift them up to its ancestors.

    This is the upward pass.
    """
    for b in range(len(boxes) - 1, 0, -1):
        for p in range(boxes[b, FIRST], 0 if boxes[b, CHILD] else boxes[b, END]):
            term, v = mass[p] + 0j, (z[p] - centre[b]) * (1 / side[b])
            for k in range(_TERMS):
                moments[b, k] += term
                term *= v * (1 / (k + 1))
        for k in range(_TERMS):
            total = 0j
            for j in range(k + 1):
                total += shift[boxes[b, OCTANT], k, j] * moments[b, j]
            moments[boxes[b, PARENT], k] += total


@kernel
def _add_rows(field: Array, target: Array, rows: Array) -> None:
    """Add each ``rows[k]`` to ``field[target[k]]``, where a target may occur more than once."""
    for k in range(len(target)):
        for j in range(rows.shape[1]):
            field[target[k], j] += rows[k, j]


def _translate(boxes: Array, side: Array, far: Array, moments: Array) -> Array:
    """Give the series of the field in each box, from the moments of the boxes far from it."""
    code = boxes[:, PLACE:] @ (7, 1)
    field = np.zeros_like(moments)
    target, source = far.ravel(), far[:, ::-1].ravel()
    for offset, pairs in tree.classes(code[target] - code[source] + 24):
        rows = moments.take(source[pairs], axis=0).view(float) @ _tables()[1][offset]
        _add_rows(field.view(float), target[pairs], rows)
    field[:, 0] += np.log(side) * np.bincount(target, moments[:, 0].real[source], len(side))
    return field


@kernel
def _spread(
    z: Array, boxes: Array, centre: Array, side: Array, shift: Array, field: Array, out: Array
) -> None:
    """Shift each box's series down to its children, and evaluate it in the leaves.

    This is the downward pass.
    """
    for b in range(1, len(boxes)):
        for j in range(_TERMS):
            total = 0j
            for k in range(j, _TERMS):
                total += shift[boxes[b, OCTANT], k, j] * field[boxes[b, PARENT], k]
            field[b, j] += total
        for p in range(boxes[b, FIRST], 0 if boxes[b, CHILD] else boxes[b, END]):
            u, value, slope = (z[p] - centre[b]) * (1 / side[b]), field[b, _TERMS - 1], 0j
            for k in range(_TERMS - 1, 0, -1):
                step = u * (1 / k)
                value, slope = field[b, k - 1] + step * value, field[b, k] + step * slope
            out[0, p] += value.real
            out[1, p] += slope.real / side[b]
            out[2, p] -= slope.imag / side[b]


def laurent_sum(points: Array, mass: Array, lookup: Lookup) -> Array:
    """Give the potential and its gradient, (3, n), for a ``lookup`` of the form ``LOG``."""
    order, boxes, centre, side, far, near = tree.build(points, _CROWDED, _FAR_PAIR)
    sorted_points, weights = points.take(order, axis=1), mass[order]
    shift = _tables()[0]
    bare = lookup._replace(at_zero=lookup.at_zero - lookup.constant, constant=0.0, square=0.0)
    out = sum_blocks(near, sorted_points, weights, bare)
    z = sorted_points[0] + 1j * sorted_points[1]
    centre = centre.view(complex).ravel()
    moments = np.zeros((len(boxes), _TERMS), complex)
    _collect(z, lookup.weight * weights, boxes, centre, side, shift, moments)
    _spread(z, boxes, centre, side, shift, _translate(boxes, side, far, moments), out)
    total = mass.sum()
    sums = np.empty_like(out)
    sums[:, order] = out
    sums[0] += lookup.constant * total
    if lookup.square:
        offset = points - points @ mass[:, None] / (total or 1.0)
        square = (offset**2).sum(axis=0)
        sums += lookup.square * np.vstack([total * square + mass @ square, 2 * total * offset])
    return sums
