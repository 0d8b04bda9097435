"""Compiled cell kernels that add forces and Hessians into a fixed sparsity pattern.

``gradients[c, a]`` is the gradient G_a of hat function a on the deformed cell c.
"""

import numpy as np

from .._compiled import Array, Axes, index, kernel


@kernel
def add_pressure_force(
    cells: Array, gradients: Array, energy: Array, q: Array, out: Array, axes: Axes
) -> float:
    """Add −q G_a to ``out`` at each corner a, where q is the pressure's integral over the cell.

    Give Σ (|energy| + |q|) over the cells, which sets the scale of the energy's rounding.
    """
    d, size = len(axes), 0.0
    for c in range(len(cells)):
        cell_q = q[c]
        size += abs(energy[c]) + abs(cell_q)
        for a in range(d + 1):
            node = index(cells[c, a])
            for i in range(d):
                out[node, i] -= cell_q * gradients[c, a, i]
    return size


@kernel
def add_pressure_hessian(
    slot: Array, gradients: Array, q: Array, stiffness: Array, out: Array, axes: Axes
) -> None:
    """Add the block (k − q) G_ai G_bj + q G_aj G_bi to ``out``, for each pair of corners a and b.

    Here k = ∫ρp′ is the cell's ``stiffness``. With q = 0 the matrix is positive semidefinite.
    """
    d = len(axes)
    for c in range(len(slot)):
        straight, swapped = stiffness[c] - q[c], q[c]
        for a in range(d + 1):
            for b in range(d + 1):
                entry = index(slot[c, a, b])
                for i in range(d):
                    for j in range(d):
                        out[entry, i, j] += (
                            straight * gradients[c, a, i] * gradients[c, b, j]
                            + swapped * gradients[c, a, j] * gradients[c, b, i]
                        )


@kernel
def place_particles(cells: Array, local: Array, x: Array, out: Array, axes: Axes) -> None:
    """Write the particles' positions to ``out`` (d, particles).

    ``local`` (C, d + 1, d + 1) has their barycentric coordinates in their cells.
    """
    d = len(axes)
    for c in range(len(cells)):
        for p in range(d + 1):
            for i in range(d):
                total = 0.0
                for a in range(d + 1):
                    total += local[c, p, a] * x[index(cells[c, a]), i]
                out[i, c * (d + 1) + p] = total


@kernel
def add_particle_force(cells: Array, local: Array, force: Array, out: Array, axes: Axes) -> None:
    """Share each particle's ``force`` (d, particles) between its cell's nodes."""
    d = len(axes)
    for c in range(len(cells)):
        for a in range(d + 1):
            for i in range(d):
                total = 0.0
                for p in range(d + 1):
                    total += local[c, p, a] * force[i, c * (d + 1) + p]
                out[index(cells[c, a]), i] += total


@kernel
def add_particle_hessian(slot: Array, local: Array, hessian: Array, out: Array, axes: Axes) -> None:
    """Share each particle's ``hessian`` (d, d, particles) between its cell's pairs of nodes."""
    d = len(axes)
    for c in range(len(slot)):
        for a in range(d + 1):
            for b in range(d + 1):
                for p in range(d + 1):
                    share = local[c, p, a] * local[c, p, b]
                    for i in range(d):
                        for j in range(d):
                            out[slot[c, a, b], i, j] += share * hessian[i, j, c * (d + 1) + p]


@kernel
def measure_change(
    cells: Array, gradients: Array, cell_mass: Array, node_mass: Array, move: Array, axes: Axes
) -> tuple[float, float, float]:
    """Give Σ m |δJ/J|, max |δJ/J| and Σ m |move|², for a small ``move`` of the nodes.

    The first sum is over the cells and the second over the nodes, each with its mass m.
    """
    d = len(axes)
    weighted = largest = square = 0.0
    for c in range(len(cells)):
        change = 0.0
        for a in range(d + 1):
            for i in range(d):
                change += gradients[c, a, i] * move[index(cells[c, a]), i]
        weighted += cell_mass[c] * np.abs(change)
        largest = max(largest, np.abs(change))
    for n in range(len(move)):
        for i in range(d):
            square += node_mass[n] * move[n, i] ** 2
    return weighted, largest, square


@kernel
def extremes(cell_mass: Array, volume: Array, jacobian: Array) -> tuple[float, float, float]:
    """Give the mass Σ ρ |K| of the cells, their least Jacobian and their highest density."""
    mass, least, peak = 0.0, np.inf, 0.0
    for c in range(len(volume)):
        density = cell_mass[c] / volume[c]
        mass, least, peak = mass + density * volume[c], min(least, jacobian[c]), max(peak, density)
    return mass, least, peak


@kernel
def radius(mass: Array, x: Array, axes: Axes) -> float:
    """Give the root mean square distance of the nodes' ``mass`` from its centre."""
    total = square = 0.0
    for n in range(len(x)):
        total += mass[n]
    for i in range(len(axes)):
        centre = 0.0
        for n in range(len(x)):
            centre += mass[n] * x[n, i] / total
        for n in range(len(x)):
            square += mass[n] * (x[n, i] - centre) ** 2
    return np.sqrt(square / total)
