"""The flow map x(X): a vector P1 function on the reference mesh."""

from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array
from .._density.reference import ReferenceDensity
from .._geometry import simplex
from .._space.space import Space
from . import assembly, forms
from .drop.pattern import WidePattern


class Deformation(NamedTuple):
    """The mesh with its nodes at ``x``, at the time ``t``.

    Each cell has its ``volume``, its ``jacobian`` and the ``gradients`` of its hat functions.
    """

    x: Array
    volume: Array
    jacobian: Array
    gradients: Array
    t: float


class FlowMap:
    """The flow maps of one ρ₀, with the matrices that do not change as it moves."""

    drag: Array | None = None  # the blocks of a regularizer that is the user's own form
    emphasis: Array | None = None  # a factor on each cell's mass in ``change``, near a focus

    def __init__(self, rho0: ReferenceDensity) -> None:
        self.rho0 = rho0
        self.grid = grid = rho0.grid
        self.cells, self.axes = grid.cells, grid.axes
        self.space = Space(grid, rho0.origin)
        if rho0.on_nodes:
            self.space.pattern = WidePattern(grid)
        self.pattern = self.space.pattern
        self.cell_matrices = self.mass_matrices()
        self.node_mass = self.space.assemble_vector(self.cell_matrices.sum(axis=2))

    def mass_matrices(self) -> Array:
        """Give each cell's matrix of the form ∫ ρ₀ u φ."""
        return self.space.value_matrices(forms.mass, self.rho0.profile.samples())

    def laplacian_matrices(self, eps: Array | float) -> Array:
        """Give each cell's matrix of the form ∫ ε ∇u·∇φ."""
        return self.space.gradient_matrices(forms.laplacian, eps)

    def blocks(self, elemental: Any) -> Array:
        """Assemble scikit-fem's ``elemental`` matrices of a form on vector P1 elements.

        The result has a d × d block for each entry of the pattern.
        """
        d = self.grid.cell_dim
        local = elemental.tolocal().reshape(-1, d + 1, d, d + 1, d)  # trial, then test functions
        parts = [
            self.pattern.assemble(component)
            for row in local.transpose(4, 2, 0, 3, 1)
            for component in row
        ]
        return np.column_stack(parts).reshape(-1, d, d)

    def grown(self, factors: Array, shares: Array | None = None) -> "FlowMap":
        """Give a copy with each cell's mass multiplied by its factor, and with these ``shares``."""
        flow = copy(self)
        flow.__dict__.pop("particle_mass", None)
        flow.rho0 = self.rho0.grown(factors, shares)
        flow.cell_matrices = self.cell_matrices * factors[:, None, None]
        flow.node_mass = self.space.assemble_vector(flow.cell_matrices.sum(axis=2))
        return flow

    def deform(self, x: Array, t: float = 0.0) -> Deformation:
        """Give the cells' geometry, with the nodes at ``x``."""
        volume, gradients = simplex.volumes_and_gradients(x, self.cells)
        return Deformation(x, volume, volume / self.grid.volumes, gradients, t)

    def radius(self, x: Array) -> float:
        """Give the root mean square distance of the mass from its centre."""
        return assembly.radius(self.node_mass, x, self.axes)

    def change(self, at: Deformation, move: Array, radius: float) -> tuple[float, float]:
        """Give how much a small move changes the solution, and the largest |δJ/J| of any cell.

        The first is the relative change in density, averaged over the mass, plus the root mean
        square move divided by ``radius``. Neither result depends on the units.
        """
        cell_mass = self.rho0.cell_mass
        weights = cell_mass if self.emphasis is None else self.emphasis * cell_mass
        weighted, largest, square = assembly.measure_change(
            self.cells, at.gradients, weights, self.node_mass, move, self.axes
        )
        mass = self.rho0.mass
        return weighted / mass + (square / mass) ** 0.5 / radius, largest

    @cached_property
    def particle_mass(self) -> Array:
        """The mass of each particle. A cell's d + 1 particles share its mass equally."""
        n = self.grid.cell_dim + 1
        return np.repeat(self.rho0.cell_mass / n, n)

    def particles(self, x: Array) -> Array:
        """Give the positions of ρ₀'s particles, (d, particles), with the nodes at ``x``."""
        points = np.empty((self.grid.cell_dim, self.cells.size))
        assembly.place_particles(self.cells, self.rho0.particles, x, points, self.axes)
        return points

    def add_particle_force(self, force: Array, gradient: Array) -> None:
        """Share each particle's force between its cell's nodes."""
        assembly.add_particle_force(self.cells, self.rho0.particles, force, gradient, self.axes)

    def add_particle_hessian(self, hessian: Array, blocks: Array) -> None:
        """Share each particle's Hessian between its cell's pairs of nodes."""
        local = self.rho0.particles
        assembly.add_particle_hessian(self.pattern.slot, local, hessian, blocks, self.axes)
