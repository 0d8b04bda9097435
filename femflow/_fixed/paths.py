"""Carrying points from cell to cell through one step, by Moser's flow (Trans. AMS 120, 1965):

    dx/ds = Q(x) / ((1 − s) ρ_old(x) + s ρ_new(x)),    0 ≤ s ≤ 1,    Q = ∫ ρ v dt.

As div Q = ρ_old − ρ_new, it takes the old density to the new one however long the step, and it is
of second order in dt. Each point takes its own midpoint steps, in barycentric coordinates.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, helper, kernel

_TURN, _SLIGHT = 0.05, 3e-3  # the most that a midpoint changes a move: relatively, and in a cell
_WETTING = 1e-2  # of the higher density at a place, the least that counts as the mass arrives there
_OVERSHOOT = 0.01  # of a cell, by which a move may pass into the next where cells are bent
_CROSSINGS = 24  # of facets in one move, which only a point in a corner uses up
_PATIENCE = 1000  # moves within one cell's width, after which a point has come to rest


class Cells(NamedTuple):
    """The mesh and its elements. ``exits`` marks the sides by which mass is leaving.

    ``frames`` has ∇λ in each cell: once, or if any cell is bent, at each of its nodes. The basis is
    the monomials of these ``powers``, times the ``coefficients``.
    """

    points: Array
    corners: Array
    twin: Array
    gradients: Array
    exits: Array
    frames: Array
    unknowns: Array
    powers: Array
    coefficients: Array


class Flow(NamedTuple):
    """Q and the two densities at the nodes. Under the ``floor`` there is no mass to follow."""

    transported: Array
    old: Array
    new: Array
    floor: float


@helper
def _rate(cells: Cells, flow: Flow, c: int, s: float, work: Array, row: int, d: int) -> float:
    """dλ/ds at ``work[0]``, into ``work[row]``. Gives its size. ``work[3]`` takes the basis."""
    count = len(cells.powers)
    for a in range(count):
        work[3, a] = work[0, a] if count == d + 1 else 0.0
    for m in range(count if count > d + 1 else 0):
        monomial = 1.0
        for k in range(d + 1):
            for _ in range(cells.powers[m, k]):
                monomial *= work[0, k]
        for a in range(count):
            work[3, a] += monomial * cells.coefficients[m, a]
    old = new = size = 0.0
    for k in range(d + 1):
        work[row, k] = 0.0
    for a in range(count):
        node, frame = cells.unknowns[c, a], min(a, cells.frames.shape[1] - 1)
        old, new = old + work[3, a] * flow.old[node], new + work[3, a] * flow.new[node]
        for i in range(cells.points.shape[1]):
            for k in range(d + 1):
                work[row, k] += (
                    work[3, a] * cells.frames[c, frame, k, i] * flow.transported[node, i]
                )
    high = max(old, new)
    inverse = 1 / max(old + s * (new - old), _WETTING * high) if high > flow.floor else 0.0
    for k in range(d + 1):
        work[row, k] *= inverse
        size = max(size, abs(work[row, k]))
    return size


@helper
def _walk(cells: Cells, c: int, local: Array, p: int, x: Array, d: int) -> tuple[int, bool]:
    """The cell of c's point ``local[p]``, which slides on walls, and whether it has met an exit."""
    leaving = False
    for _ in range(_CROSSINGS):
        inner = outer = -1
        for k in range(d + 1):
            if local[p, k] < -1e-12:
                if cells.twin[c * (d + 1) + k] < 0:
                    outer = k if outer < 0 or local[p, k] < local[p, outer] else outer
                elif inner < 0 or local[p, k] < local[p, inner]:
                    inner = k
        if inner < 0 and outer < 0:
            break
        if inner < 0:
            leaving = leaving or cells.exits[c * (d + 1) + outer]
            steepness, depth = 0.0, local[p, outer]
            for i in range(cells.points.shape[1]):
                steepness += cells.gradients[c, outer, i] ** 2
            for k in range(d + 1):
                for i in range(cells.points.shape[1]):
                    across = cells.gradients[c, k, i] * cells.gradients[c, outer, i]
                    local[p, k] -= depth * across / steepness
            continue
        other = cells.twin[c * (d + 1) + inner] // (d + 1)
        near, far = (inner + 1) % (d + 1), 0  # a corner that they share, across a seam too
        while cells.unknowns[other, far] != cells.unknowns[c, near]:
            far += 1
        for i in range(cells.points.shape[1]):
            x[i], first = 0.0, cells.points[cells.corners[c, near], i]
            for k in range(d + 1):
                x[i] += local[p, k] * (cells.points[cells.corners[c, k], i] - first)
        c = other
        for k in range(d + 1):
            local[p, k] = 1.0 * (k == far)
            for i in range(cells.points.shape[1]):
                local[p, k] += cells.gradients[c, k, i] * x[i]
    total = 0.0
    for k in range(d + 1):
        local[p, k] = max(local[p, k], 0.0)
        total += local[p, k]
    for k in range(d + 1):
        local[p, k] /= total
    return c, leaving


@helper
def _share_a_corner(cells: Cells, c: int, other: int, d: int) -> bool:
    shared = False
    for a in range(d + 1):
        for b in range(d + 1):
            shared |= cells.unknowns[c, a] == cells.unknowns[other, b]
    return shared


@kernel
def carry(
    low: int,
    high: int,
    cells: Cells,
    flow: Flow,
    reach: float,
    cell: Array,
    local: Array,
    axes: Axes,
) -> None:
    """Move these points through the step, by at most ``reach`` of a cell at a time."""
    d = len(axes)
    work, x = np.empty((4, len(cells.powers))), np.empty(3)
    for p in range(low, high):
        c, s, ds, leaving = int(cell[p]), 0.0, 1.0, False
        home, moves = c, 0
        while s < 1 and moves < _PATIENCE and not leaving and c >= 0:
            for k in range(d + 1):
                work[0, k] = local[p, k]
            first = _rate(cells, flow, c, s, work, 1, d)
            if first == 0:  # no mass moves here, at any s
                break
            ds = min(2 * ds, 1 - s, reach / first)
            for k in range(d + 1 if cells.frames.shape[1] > 1 else 0):  # dλ/ds jumps at a bent cell
                if work[1, k] < 0 and cells.twin[c * (d + 1) + k] >= 0:
                    ds = min(ds, (local[p, k] + _OVERSHOOT) / -work[1, k])
            for _ in range(40):
                for k in range(d + 1):
                    work[0, k] = local[p, k] + ds / 2 * work[1, k]
                second, change = _rate(cells, flow, c, s + ds / 2, work, 2, d), 0.0
                for k in range(d + 1):
                    change = max(change, abs(work[2, k] - work[1, k]))
                if ds * change <= _TURN * ds * second + _SLIGHT:
                    break
                ds /= 2
            for k in range(d + 1):
                local[p, k] += ds * work[2, k]
            s, moves = s + ds + 1e-15, moves + 1
            c, leaving = _walk(cells, c, local, p, x, d)
            if c != home and not _share_a_corner(cells, c, home, d):
                home, moves = c, 0
        cell[p] = c
