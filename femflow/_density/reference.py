"""The mass on its reference mesh: all that stays the same while the mesh moves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._geometry.domain import Groups
from .._geometry.grid import Grid
from .profile import Profile, sampling


@dataclass(frozen=True, eq=False)
class ReferenceDensity:
    """The reference mesh and ρ₀ on it. Coordinates are measured from ``origin``.

    ``exponent`` is the m of the diffusion at low density, or None where there is no diffusion.
    ``flat`` says that ρ₀ has been cut down to one value a cell. If several species ride the
    mesh, ρ₀ is their sum, and ``shares`` (species, C) has each one's share of each cell's mass.
    If the mass is ``on_nodes``, as a drop's is, ρ₀ is continuous and linear in each cell, and stays
    so as the mesh moves.
    """

    grid: Grid
    profile: Profile
    origin: Array
    groups: Groups
    exponent: float | None
    flat: bool = False
    shares: Array | None = None
    on_nodes: bool = False

    @property
    def keeps_fronts(self) -> bool:
        """Whether a support's edge stays sharp, as diffusion is degenerate or absent."""
        return self.exponent is None or self.exponent > 1

    @cached_property
    def cell_mass(self) -> Array:
        return self.profile.means() * self.grid.volumes

    @cached_property
    def mass(self) -> float:
        return float(self.cell_mass.sum())

    @cached_property
    def node_mass(self) -> Array:
        """The mass of each node, if it is ``on_nodes``: ρ₀ there, times the node's volume."""
        masses = self.profile.corners() * self.grid.volumes[:, None] / (self.grid.cell_dim + 1)
        return np.bincount(self.grid.cells.ravel(), masses.ravel())

    def nodal_density(self, x: Array) -> Array:
        """Give each node's mass over its volume, with the nodes at ``x``."""
        volumes = simplex.volumes(x, self.grid.cells)
        return self.node_mass * (self.grid.cell_dim + 1) / self.grid.gather(volumes)

    @property
    def amounts(self) -> Array:
        """The ``shares``, or for a lone species a 1 for each cell."""
        return np.ones(len(self.grid.cells)) if self.shares is None else self.shares

    def grown(self, factors: Array, shares: Array | None = None) -> "ReferenceDensity":
        """Give a copy with each cell's mass multiplied by its factor, and with these ``shares``."""
        profile = replace(self.profile, scale=self.profile.scale * factors)
        grown = replace(self, profile=profile, shares=shares)
        grown.__dict__.update(particles=self.particles)
        return grown

    def centre(self, x: Array) -> Array:
        """Give the centre of mass, with the nodes at ``x``."""
        weights = self.cell_mass[:, None] * self.particles.mean(axis=1)
        return np.einsum("ca,cai->i", weights, x[self.grid.cells]) / self.mass

    @cached_property
    def particles(self) -> Array:
        """The barycentric coordinates, (C, d + 1, d + 1), of d + 1 equal masses in each cell.

        They have the mean and covariance of the cell's mass, so they integrate ρ₀ times any
        quadratic exactly. The symmetric square root keeps them independent of node numbering.
        """
        n = self.grid.cell_dim + 1
        points, weights = simplex.quadrature(n - 1)
        shape = np.maximum(self.profile.shape @ sampling(n - 1)[0], 0)
        share = shape**self.profile.power * weights
        share /= share.sum(axis=1, keepdims=True)
        mean = share @ points
        plane = np.linalg.svd(np.ones((1, n)))[2][1:]  # an orthonormal basis of sum-free vectors
        flat_points, flat_mean = points @ plane.T, mean @ plane.T
        products = (flat_points[:, :, None] * flat_points[:, None, :]).reshape(len(points), -1)
        covariance = (share @ products).reshape(-1, n - 1, n - 1)
        covariance -= flat_mean[:, :, None] * flat_mean[:, None, :]
        root = _square_root(covariance).reshape(len(mean), -1)
        spread = np.sqrt(n) * (root @ np.kron(plane, plane)).reshape(-1, n, n)
        return mean[:, None, :] + spread


def _square_root(matrices: Array) -> Array:
    """Give the symmetric square roots of positive semidefinite matrices, (C, d, d)."""
    if matrices.shape[1] == 2:
        a, b, c = matrices[:, 0, 0], matrices[:, 0, 1], matrices[:, 1, 1]
        root = np.sqrt(np.maximum(a * c - b * b, 0))[:, None, None]
        trace = np.maximum((a + c)[:, None, None] + 2 * root, 1e-30)
        return (matrices + root * np.eye(2)) / np.sqrt(trace)
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.transpose(0, 2, 1)
