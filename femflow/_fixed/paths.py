"""Carrying points from cell to cell through one step, by Moser's flow (Trans. AMS 120, 1965):

    dx/ds = Q(x) / ((1 − s) ρ_old(x) + s ρ_new(x)),    0 ≤ s ≤ 1,    Q = ∫ ρ v dt.

As div Q = ρ_old − ρ_new, it takes the old density to the new one however long the step, and it is
of second order in dt. Each point takes its own midpoint steps, in barycentric coordinates.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, helper, kernel

# A move is halved until its midpoint changes it by no more than the sum of these two.
_TURN = 0.05  # a share of the move
_SLIGHT = 3e-3  # a share of a cell
# As mass arrives at a dry place, the density counts as at least this share of its higher value.
_WETTING = 1e-2
_OVERSHOOT = 0.01  # where cells are bent, a move may pass this share of a cell into the next
_CROSSINGS = 24  # the most facets that one move crosses; only a point in a corner uses them up
_PATIENCE = 1000  # after so many moves within one cell's width, a point has come to rest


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
    """The mass ``transported`` in a step, Q, and the ``old`` and ``new`` densities, at the nodes.

    Where both densities are under the ``floor``, there is no mass to follow.
    """

    transported: Array
    old: Array
    new: Array
    floor: float


@helper
def _rate(cells: Cells, flow: Flow, c: int, s: float, work: Array, row: int, d: int) -> float:
    """Write dλ/ds to ``work[row]``, for the point ``work[0]`` of cell c. Give its maximum norm.

    ``work[3]`` is overwritten with the basis functions' values there.
    """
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
    """Walk from cell c to the cell that holds the point ``local[p]``, which is updated to match.

    A point that has crossed a wall is projected back onto it, and so slides along it. Give the
    cell, and whether the point has met an exit. ``x`` is scratch space.
    """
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
        neighbour = cells.twin[c * (d + 1) + inner] // (d + 1)
        near, far = (inner + 1) % (d + 1), 0  # a corner that they share, across a seam too
        while cells.unknowns[neighbour, far] != cells.unknowns[c, near]:
            far += 1
        for i in range(cells.points.shape[1]):
            x[i], first = 0.0, cells.points[cells.corners[c, near], i]
            for k in range(d + 1):
                x[i] += local[p, k] * (cells.points[cells.corners[c, k], i] - first)
        c = neighbour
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
    """Move the points from ``low`` to ``high`` through the step, in ``cell`` and ``local``.

    Each single move is at most ``reach`` of a cell long.
    """
    d = len(axes)
    work, x = np.empty((4, len(cells.powers))), np.empty(3)
    for p in range(low, high):
        c, s, ds, leaving = int(cell[p]), 0.0, 1.0, False
        home, moves = c, 0
        while s < 1 and moves < _PATIENCE and not leaving and c >= 0:
            for k in range(d + 1):
                work[0, k] = local[p, k]
            speed = _rate(cells, flow, c, s, work, 1, d)
            if speed == 0:  # no mass moves here, at any s
                break
            ds = min(2 * ds, 1 - s, reach / speed)
            for k in range(d + 1 if cells.frames.shape[1] > 1 else 0):  # dλ/ds jumps at a bent cell
                if work[1, k] < 0 and cells.twin[c * (d + 1) + k] >= 0:
                    ds = min(ds, (local[p, k] + _OVERSHOOT) / -work[1, k])
            for _ in range(40):
                for k in range(d + 1):
                    work[0, k] = local[p, k] + ds / 2 * work[1, k]
                midpoint_speed, change = _rate(cells, flow, c, s + ds / 2, work, 2, d), 0.0
                for k in range(d + 1):
                    change = max(change, abs(work[2, k] - work[1, k]))
                if ds * change <= _TURN * ds * midpoint_speed + _SLIGHT:
                    break
                ds /= 2
            for k in range(d + 1):
                local[p, k] += ds * work[2, k]
            s, moves = s + ds + 1e-15, moves + 1
            c, leaving = _walk(cells, c, local, p, x, d)
            if c != home and not _share_a_corner(cells, c, home, d):
                home, moves = c, 0
        cell[p] = c
