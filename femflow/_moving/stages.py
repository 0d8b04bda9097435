"""The compiled stages of a stabilised step of the flow map.

A stage adds up the pressure's forces, the springs' forces and the walls' reaction, and then takes
one step of ``chebyshev``'s recurrence. The cells are cut into *lanes*. Each lane has a separate
array of forces, so that threads need not share one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, helper, in_threads, kernel, power
from .._stepping.chebyshev import TIME, stage_change, stage_weights

_SHARED = 20_000  # cells that are worth a thread

# The rows of the buffers. They hold x, its value at the start, the first stage's rate, the last two
# changes of x, and the forecast: the slow force at the start, and its change over the step.
X, START, FIRST, CHANGES, SLOW, SLOW_CHANGE = 0, 1, 2, 3, 5, 6


class Cells(NamedTuple):
    """Each cell's ``nodes``, and the constants of its pressure p, which goes as ρ^m.

    A cell's row of ``table`` is (d! |K|, p / d!), both at J = 1.
    """

    nodes: Array
    table: Array
    m: float


class WallNodes(NamedTuple):
    """The ``nodes`` on walls, with their walls' ``normals`` and ``curvature``, and the springs.

    The springs' matrix has the entries ``stiffness``, at the rows and columns in ``ends``. It acts
    on x − ``reference``.
    """

    nodes: Array
    normals: Array
    curvature: Array
    ends: Array
    stiffness: Array
    reference: Array


@helper
def _length(gradients: Array, c: int, a: int, d: int) -> float:
    """Give |G_a|, the length of the gradient of hat function a on the cell c."""
    square = 0.0
    for i in range(d):
        square += gradients[c, a, i] ** 2
    return np.sqrt(square)


@kernel
def spectral_radius(
    cells: Array, gradients: Array, stiffness: Array, inverse_mass: Array, axes: Axes
) -> float:
    """Bound the decay rates, which are the eigenvalues of Σ k (G·u)² against the lumped mass.

    The Cauchy–Schwarz inequality bounds each cell's part of that Hessian by a d × d matrix at each
    of its nodes. The largest eigenvalue of their sum at a node is bounded by the mean and the
    spread of its eigenvalues.
    """
    d = len(axes)
    tensor = np.zeros((len(inverse_mass), d, d))
    for c in range(len(cells)):
        total = 0.0
        for a in range(d + 1):
            total += _length(gradients, c, a, d)
        for a in range(d + 1):
            node, share = cells[c, a], stiffness[c] * total / _length(gradients, c, a, d)
            for i in range(d):
                part = share * gradients[c, a, i]
                for j in range(i + 1):
                    tensor[node, i, j] += part * gradients[c, a, j]
    radius = 0.0
    for n in range(len(tensor)):
        trace = square = 0.0
        for i in range(d):
            trace += tensor[n, i, i] * inverse_mass[n]
            for j in range(i + 1):
                square += (1 + (j < i)) * (tensor[n, i, j] * inverse_mass[n]) ** 2
        radius = max(radius, trace / d + np.sqrt(max(square - trace**2 / d, 0) * (d - 1) / d))
    return radius


@helper
def _add(force: Array, node: int, x: float, y: float, z: float, d: int) -> None:
    force[node, 0] += x
    force[node, 1] += y
    if d > 2:
        force[node, 2] += z


@kernel
def _add_pressure(
    low: int, high: int, cells: Array, law: Array, m: float, x: Array, forces: Array, axes: Axes
) -> None:
    """Add p cof F ∇φ = p ∂|K|/∂x at the cells' corners, in the lanes from ``low`` to ``high``.

    ``law`` is the ``table`` of ``Cells``.
    """
    d = len(axes)
    for lane in range(low, high):
        force = forces[lane]
        for c in range(len(cells) * lane // len(forces), len(cells) * (lane + 1) // len(forces)):
            o, a, b, e = cells[c, 0], cells[c, 1], cells[c, 2], cells[c, d]
            ax, bx, ex = x[a, 0] - x[o, 0], x[b, 0] - x[o, 0], x[e, 0] - x[o, 0]
            ay, by, ey = x[a, 1] - x[o, 1], x[b, 1] - x[o, 1], x[e, 1] - x[o, 1]
            if d == 2:
                p = law[c, 1] * power(law[c, 0] / (ax * by - ay * bx), m)
                _add(force, a, p * by, -p * bx, 0.0, d)
                _add(force, b, -p * ay, p * ax, 0.0, d)
                _add(force, o, p * (ay - by), p * (bx - ax), 0.0, d)
                continue
            az, bz, ez = x[a, 2] - x[o, 2], x[b, 2] - x[o, 2], x[e, 2] - x[o, 2]
            ux, uy, uz = by * ez - bz * ey, bz * ex - bx * ez, bx * ey - by * ex
            vx, vy, vz = ey * az - ez * ay, ez * ax - ex * az, ex * ay - ey * ax
            wx, wy, wz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
            p = law[c, 1] * power(law[c, 0] / (ax * ux + ay * uy + az * uz), m)
            _add(force, a, p * ux, p * uy, p * uz, d)
            _add(force, b, p * vx, p * vy, p * vz, d)
            _add(force, e, p * wx, p * wy, p * wz, d)
            _add(force, o, -p * (ux + vx + wx), -p * (uy + vy + wy), -p * (uz + vz + wz), d)


@helper
def _take_out_normals(
    walls: WallNodes, h: int, buffers: Array, total: Array, normals: Array, force: Array, d: int
) -> None:
    """Subtract from ``force`` the parts of ``total`` along the normals of the h-th wall node.

    A wall's normal turns as the node slides, to n + curvature × the move. The node's normals are
    then made orthonormal, by Gram and Schmidt's method, in the scratch array ``normals``.
    """
    n = walls.nodes[h]
    for k in range(d):
        for i in range(d):
            normals[k, i] = walls.normals[h, k, i]
            for j in range(d):
                normals[k, i] += walls.curvature[h, k, i, j] * (
                    buffers[X, n, j] - buffers[START, n, j]
                )
        for earlier in range(k):
            along = 0.0
            for i in range(d):
                along += normals[k, i] * normals[earlier, i]
            for i in range(d):
                normals[k, i] -= along * normals[earlier, i]
        square = push = 0.0
        for i in range(d):
            square, push = square + normals[k, i] ** 2, push + normals[k, i] * total[i]
        scale = 1 / np.sqrt(square) if square > 1e-12 else 0.0
        for i in range(d):
            normals[k, i] *= scale
            force[n, i] -= push * scale * normals[k, i]


@kernel
def _add_walls(
    walls: WallNodes, time: float, buffers: Array, forces: Array, scratch: Array, axes: Axes
) -> None:
    """Add the springs' forces, and the reaction of the walls."""
    d, x, force = len(axes), buffers[X], forces[0]
    total = scratch[d]
    for k in range(len(walls.stiffness)):
        a, b = walls.ends[k, 0], walls.ends[k, 1]
        for i in range(d):
            force[a, i] -= walls.stiffness[k] * (x[b, i] - walls.reference[b, i])
    for h in range(len(walls.nodes)):
        n = walls.nodes[h]
        for i in range(d):
            total[i] = buffers[SLOW, n, i] + time * buffers[SLOW_CHANGE, n, i]
            for lane in range(len(forces)):
                total[i] += forces[lane, n, i]
        _take_out_normals(walls, h, buffers, total, scratch, force, d)


@kernel
def _advance(
    low: int,
    high: int,
    j: int,
    row: Array,
    dt: float,
    inverse_mass: Array,
    buffers: Array,
    forces: Array,
) -> None:
    """Take stage j for the coordinates from ``low`` to ``high``, and clear their ``forces``."""
    x, start, first = buffers[X, low:high], buffers[START, low:high], buffers[FIRST, low:high]
    last, change = buffers[CHANGES + j % 2, low:high], buffers[CHANGES + 1 - j % 2, low:high]
    slow, slow_change = buffers[SLOW, low:high], buffers[SLOW_CHANGE, low:high]
    force, inverse_mass = forces[0, low:high], inverse_mass[low:high]
    weights, time = stage_weights(row, dt), row[TIME]
    for lane in range(1, len(forces)):
        lane_force = forces[lane, low:high]
        for i in range(len(x)):
            force[i] += lane_force[i]
            lane_force[i] = 0.0
    for i in range(len(x) if j == 0 else 0):
        first[i] = (force[i] + slow[i]) * inverse_mass[i]
    for i in range(len(x)):
        rate = (force[i] + slow[i] + time * slow_change[i]) * inverse_mass[i]
        change[i] = stage_change(weights, last[i], change[i], rate, first[i])
    for i in range(len(x)):
        x[i], force[i] = start[i] + change[i], 0.0


@kernel
def _all_stages(
    table: Array,
    dt: float,
    cells: Cells,
    walls: WallNodes,
    inverse_mass: Array,
    buffers: Array,
    forces: Array,
    axes: Axes,
) -> None:
    """Take all the stages in ``table`` on one thread, in one compiled loop."""
    flat, lanes = buffers.reshape(len(buffers), -1), forces.reshape(1, -1)
    scratch = np.empty((len(axes) + 1, len(axes)))
    for j in range(len(table)):
        _add_pressure(0, 1, cells.nodes, cells.table, cells.m, buffers[X], forces, axes)
        _add_walls(walls, table[j, TIME], buffers, forces, scratch, axes)
        _advance(0, len(inverse_mass), j, table[j], dt, inverse_mass, flat, lanes)


def run(
    table: Array,
    dt: float,
    x: Array,
    cells: Cells,
    walls: WallNodes,
    inverse_mass: Array,
    slow: Array | float,
    slow_change: Array | float,
    assembled: Callable[[Array], Array] | None,
) -> Array:
    """Give the nodes' positions after the stages in ``table``, starting from ``x``.

    The force ``slow`` + ``slow_change`` × t / dt is added at the time t into the step. If
    ``assembled`` is given, it replaces the compiled pressure: it maps positions to their force. The
    number of lanes depends on the mesh and not on the machine, so that sums keep their order.
    """
    count, d = len(cells.nodes), x.shape[1]
    lanes = 1 if count < 2 * _SHARED else 2 if count < 50 * _SHARED else 4
    axes = (0,) * d
    buffers, forces = np.zeros((SLOW_CHANGE + 1, *x.shape)), np.zeros((lanes, *x.shape))
    buffers[X], buffers[START], buffers[SLOW], buffers[SLOW_CHANGE] = x, x, slow, slow_change
    if lanes == 1 and assembled is None:
        _all_stages(table, dt, cells, walls, inverse_mass, buffers, forces, axes)
        return buffers[X].copy()
    flat = buffers.reshape(SLOW_CHANGE + 1, -1), forces.reshape(lanes, -1)
    scratch = np.empty((d + 1, d))
    for j, row in enumerate(table):
        if assembled is None:
            in_threads(_add_pressure, lanes, 1, *cells, buffers[X], forces, axes)
        else:
            forces[0] += assembled(buffers[X])
        _add_walls(walls, row[TIME], buffers, forces, scratch, axes)
        in_threads(_advance, x.size, _SHARED, j, row, dt, inverse_mass, *flat)
    return buffers[X].copy()
