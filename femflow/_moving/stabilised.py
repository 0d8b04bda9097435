"""Stabilised explicit steps of the flow map.

The stages take a power law's pressure and the walls' springs, with a lumped mass. All else is a
force that is foretold from the last steps: potentials, interactions and fields, which are then
evaluated once a step, and the difference between the lumped mass and the true metric.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, helper, in_threads, kernel, power
from .._stepping import chebyshev
from .._stepping.chebyshev import GAMMA, KAPPA, MU, NU, TIME
from .contact import Contact, Frames
from .flowmap import Deformation, FlowMap
from .metric import Metric
from .pressure import PowerLaw

_SHARED = 20_000  # cells that are worth a thread
_WORTH = {2: 150, 3: 300}  # the stages that an implicit step costs, on 10,000 nodes
_OVERHEAD = 40_000  # and the nodes' stages that it costs on any mesh
_MARGIN = 1.15  # on the highest rate, which changes within a step


class Held(NamedTuple):
    """The nodes on walls, with each wall's normal and curvature, and the springs between them."""

    nodes: Array
    normals: Array
    curvature: Array
    ends: Array
    stiffness: Array
    reference: Array


@helper
def _length(slope: Array, c: int, a: int, d: int) -> float:
    square = 0.0
    for i in range(d):
        square += slope[c, a, i] ** 2
    return np.sqrt(square)


@kernel
def _radius(cells: Array, slope: Array, stiffness: Array, inverse_mass: Array, axes: Axes) -> float:
    """A bound on the Hessian Σ k (G·u)² over the mass, which keeps each direction apart."""
    d = len(axes)
    tensor = np.zeros((len(inverse_mass), d, d))
    for c in range(len(cells)):
        total = 0.0
        for a in range(d + 1):
            total += _length(slope, c, a, d)
        for a in range(d + 1):
            node, share = cells[c, a], stiffness[c] * total / _length(slope, c, a, d)
            for i in range(d):
                part = share * slope[c, a, i]
                for j in range(i + 1):
                    tensor[node, i, j] += part * slope[c, a, j]
    most = 0.0
    for n in range(len(tensor)):
        trace = square = 0.0
        for i in range(d):
            trace += tensor[n, i, i] * inverse_mass[n]
            for j in range(i + 1):
                square += (1 + (j < i)) * (tensor[n, i, j] * inverse_mass[n]) ** 2
        most = max(most, trace / d + np.sqrt(max(square - trace**2 / d, 0) * (d - 1) / d))
    return most


@helper
def _add(force: Array, node: int, x: float, y: float, z: float, d: int) -> None:
    force[node, 0] += x
    force[node, 1] += y
    if d > 2:
        force[node, 2] += z


@kernel
def _press(
    low: int, high: int, cells: Array, law: Array, m: float, x: Array, forces: Array, axes: Axes
) -> None:
    """Each lane of cells has its own forces. ``law`` has their d! volume and p / d!, at J = 1."""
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


@kernel
def _hold(held: Held, time: float, work: Array, forces: Array, normals: Array, axes: Axes) -> None:
    """Add the springs, and the reaction of the walls, whose normals turn as nodes slide."""
    d, x, force = len(axes), work[0], forces[0]
    for k in range(len(held.stiffness)):
        a, b = held.ends[k, 0], held.ends[k, 1]
        for i in range(d):
            force[a, i] -= held.stiffness[k] * (x[b, i] - held.reference[b, i])
    for h in range(len(held.nodes)):
        n = held.nodes[h]
        for i in range(d):
            total = work[5, n, i] + time * work[6, n, i]
            for lane in range(len(forces)):
                total += forces[lane, n, i]
            normals[d, i] = total
        for k in range(d):
            for i in range(d):
                normals[k, i] = held.normals[h, k, i]
                for j in range(d):
                    normals[k, i] += held.curvature[h, k, i, j] * (x[n, j] - work[1, n, j])
            for earlier in range(k):
                along = 0.0
                for i in range(d):
                    along += normals[k, i] * normals[earlier, i]
                for i in range(d):
                    normals[k, i] -= along * normals[earlier, i]
            square = push = 0.0
            for i in range(d):
                square, push = square + normals[k, i] ** 2, push + normals[k, i] * normals[d, i]
            scale = 1 / np.sqrt(square) if square > 1e-12 else 0.0
            for i in range(d):
                normals[k, i] *= scale
                force[n, i] -= push * scale * normals[k, i]


@kernel
def _advance(
    low: int, high: int, j: int, row: Array, dt: float, ease: Array, work: Array, forces: Array
) -> None:
    """``work`` has x, its start, the first rate, two changes, the foretold force and its rise."""
    x, start, first = work[0, low:high], work[1, low:high], work[2, low:high]
    last, change = work[3 + j % 2, low:high], work[4 - j % 2, low:high]
    slow, rise = work[5, low:high], work[6, low:high]
    force, ease = forces[0, low:high], ease[low:high]
    mu, nu, kappa, gamma, time = row[MU], row[NU], dt * row[KAPPA], dt * row[GAMMA], row[TIME]
    for lane in range(1, len(forces)):
        other = forces[lane, low:high]
        for i in range(len(x)):
            force[i] += other[i]
            other[i] = 0.0
    for i in range(len(x) if j == 0 else 0):
        first[i] = (force[i] + slow[i]) * ease[i]
    for i in range(len(x)):
        rate = (force[i] + slow[i] + time * rise[i]) * ease[i]
        change[i] = mu * last[i] + nu * change[i] + kappa * rate + gamma * first[i]
    for i in range(len(x)):
        x[i], force[i] = start[i] + change[i], 0.0


@kernel
def _stages(
    table: Array,
    dt: float,
    cells: Array,
    law: Array,
    m: float,
    held: Held,
    ease: Array,
    work: Array,
    forces: Array,
    axes: Axes,
) -> None:
    flat, lanes = work.reshape(7, -1), forces.reshape(1, -1)
    normals = np.empty((len(axes) + 1, len(axes)))
    for j in range(len(table)):
        _press(0, 1, cells, law, m, work[0], forces, axes)
        _hold(held, table[j, TIME], work, forces, normals, axes)
        _advance(0, len(ease), j, table[j], dt, ease, flat, lanes)


class Stabilised:
    """``ease`` is what a node's coordinate moves for a unit of force."""

    def __init__(
        self,
        flow: FlowMap,
        law: PowerLaw | None,
        spring: Array | None,
        metric: Metric,
        mobility: float,
    ) -> None:
        grid, pattern, factorial = flow.grid, flow.pattern, (1, 2, 6)[flow.grid.dim - 1]
        self.flow, self.law, self.mass = flow, law, flow.node_mass / mobility
        self.ease, self.cells = np.repeat(1 / self.mass, grid.dim), grid.cells.view(np.uint32)
        self._excess = -metric.data
        self._excess[pattern.diagonal] += self.mass
        pressure = law.pressure / grid.volumes if law else 0 * grid.volumes
        self.table = np.column_stack([factorial * grid.volumes, pressure / factorial])
        entries = np.flatnonzero([] if spring is None else spring)
        self.ends = np.column_stack([pattern.row[entries], pattern.column[entries]])
        self.springs = np.empty(0) if spring is None else spring[entries]
        self.worth = _WORTH[grid.dim] * (len(grid) / 1e4) ** 0.2 + _OVERHEAD / len(grid)
        count = len(grid.cells)
        # The lanes follow the mesh and not the machine, so that sums keep their order.
        self.lanes = 1 if count < 2 * _SHARED else 2 if count < 50 * _SHARED else 4

    def unlumped(self, velocity: Array) -> Array:
        """The force with which the lumped mass moves as the true metric would."""
        return self.flow.pattern.multiply(self._excess, velocity)

    def stages(self, at: Deformation, dt: float) -> int | None:
        radius, flow = 0.0, self.flow
        if self.law:
            stiffness = self.law.m * self.law.energy_and_pressure(at.jacobian)[1]
            radius = _radius(self.cells, at.slope, stiffness, 1 / self.mass, flow.axes)
        return chebyshev.stages(dt, _MARGIN * radius, self.worth)

    def step(
        self,
        x: Array,
        contact: Contact,
        frames: Frames,
        dt: float,
        count: int,
        force: Array,
        rise: Array | float,
    ) -> Array:
        """The foretold ``force`` is that at the start, and changes by ``rise`` over the step."""
        axes, d, table = self.flow.axes, x.shape[1], chebyshev.coefficients(count)
        curvature = np.zeros((len(contact.nodes), d, d, d))
        if contact.curved:
            on = (frames.sites >= 0)[..., None, None]
            curvature = contact.walls.surface.curvature[frames.sites] * on
        held = Held(
            contact.nodes, frames.normals, curvature, self.ends, self.springs, self.flow.grid.points
        )
        work, forces = np.zeros((7, *x.shape)), np.zeros((self.lanes, *x.shape))
        work[0], work[1], work[5], work[6] = x, x, force, rise
        ease = self.ease.copy()
        ease.reshape(x.shape)[contact.nodes[contact.fixed]] = 0
        law = self.cells, self.table, self.law.m if self.law else 1.0
        if self.lanes == 1:
            _stages(table, dt, *law, held, ease, work, forces, axes)
            return work[0].copy()
        flat, normals = (work.reshape(7, -1), forces.reshape(self.lanes, -1)), np.empty((d + 1, d))
        for j, row in enumerate(table):
            in_threads(_press, self.lanes, 1, *law, work[0], forces, axes)
            _hold(held, row[TIME], work, forces, normals, axes)
            in_threads(_advance, x.size, _SHARED, j, row, dt, ease, *flat)
        return work[0].copy()
