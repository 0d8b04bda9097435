"""The translations and rotations that leave an equation and its domain unchanged.

A pattern on a ring, a disc or a sphere can be moved into another steady state. Its derivative along
that motion is a mode of rate zero, so Newton's matrix is singular, or would be but for the mesh's
error. Such a pattern is held in its place, and the mode is not counted as unstable.

A rigid motion has the velocity ξ(x) = A (x, 1), with x measured from the mesh's centre in units of
its size. Each demand for invariance is linear in the matrix A.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from .._compiled import Array
from .._fixed import forms
from .._fixed.network import Network
from .._functions import Function
from .._space.geometry import Geometry
from .._terms.scales import places
from .._terms.system import System

_BROKEN = 1e-3  # a motion that misses a demand by this share of its own size is no symmetry
_STEP = 1e-5  # the step of a difference in place, over the mesh's size
_UNIFORM = 1e-6  # a density that varies by less than this share has no pattern to move


def roughness(network: Network, values: Array) -> float:
    """Give about (κh)² / 2d, where ``values`` (species, nodes) vary with the wavenumber κ.

    That is the order of the relative error which cells of the size h make in such a function.
    """
    first, second = network.ends.T
    conductance = network.conductance
    diagonal = np.bincount(network.ends.ravel(), np.abs(conductance).repeat(2))
    bends = slopes = 0.0
    for row in values:
        rise = row[second] - row[first]
        bends += float((network.net(conductance * rise) ** 2 / diagonal).sum())
        slopes += float(conductance @ rise**2)
    return bends / slopes if slopes > 0 else 0.0


def mode_error(network: Network, shape: Array) -> float:
    """Give about the relative error that the mesh makes in a mode of this ``shape``.

    That is (species, nodes), in units of each species' size. Its uniform part has no error.
    """
    parts = np.vstack([shape.real, shape.imag])
    shares = network.weight / network.weight.sum()
    varying = ((parts - (parts @ shares)[:, None]) ** 2 @ shares).sum() / (parts**2 @ shares).sum()
    return float(varying * (roughness(network, parts) / 3) ** network.space.degree)


class Symmetries:
    """The rigid motions of a ``geometry`` that leave all these ``systems`` unchanged."""

    def __init__(self, geometry: Geometry, network: Network, systems: Sequence[System]) -> None:
        self.geometry, self.network = geometry, network
        points = geometry.domain.grid.points
        self._centre = points.mean(axis=0)
        self._size = float(np.linalg.norm(points - self._centre, axis=1).max())
        motions = self._tangent(_rigid_motions(geometry))
        for system in systems:
            motions = self._preserving(system, motions)
        self._derivatives = [self._derivative_along(motion) for motion in motions]
        speeds = self._velocities(motions, network.space.points)
        self._squared_speeds = (speeds**2).sum(axis=(0, 2))

    def patterns(self, rho: Array) -> Array:
        """Give the changes ξ·∇ρ that the symmetries make, as orthonormal rows over all unknowns.

        ``rho`` is (species, nodes), in units of each species' size, and the rows are orthonormal in
        the mean over the domain. A change is left out if the mesh's error can explain it, as that
        of a round pattern under a rotation.
        """
        if not self._derivatives or np.ptp(rho, axis=1).max() < _UNIFORM:
            return np.empty((0, rho.size))
        network = self.network
        shares = network.weight / network.weight.sum()
        roots = np.tile(np.sqrt(shares), len(rho))
        changes = np.array([(matrix @ rho.T).T.ravel() for matrix in self._derivatives])
        _, lengths, directions = np.linalg.svd(changes * roots, full_matrices=False)
        first, second = network.ends.T
        slopes = network.conductance * ((rho[:, second] - rho[:, first]) ** 2).sum(axis=0)
        largest = np.sqrt(abs(slopes @ self._squared_speeds[first]) / network.weight.sum())
        noise = min(0.2 * np.sqrt(roughness(network, rho)), 0.1) * largest
        return directions[lengths > noise] / roots

    def _velocities(self, motions: Array, points: Array) -> Array:
        """Give each motion's ξ at the ``points`` (n, d), as (motions, n, d)."""
        scaled = np.column_stack([(points - self._centre) / self._size, np.ones(len(points))])
        return scaled @ motions.transpose(0, 2, 1)

    def _derivative_along(self, motion: Array) -> sp.csr_array:
        """Give the matrix that takes a function's values to those of ξ·∇ of it."""
        space = self.network.space.without_storage
        points = space.places(space.drift_points)
        speed = self._velocities(motion[None], points.reshape(-1, space.point_dim))
        pattern = space.pattern
        entries = pattern.assemble(space.drift_matrices(forms.drift, speed.reshape(points.shape)))
        galerkin = sp.csr_array((entries, pattern.column, pattern.start))
        return sp.csr_array(sp.diags_array(1 / space.weights) @ galerkin.T)

    def _tangent(self, motions: Array) -> Array:
        """Keep the ``motions`` that are tangent to the walls, and to a mesh that is a surface.

        A simplex whose corners lie on a sphere is parallel to that sphere at its circumcentre.
        """
        geometry, grid = self.geometry, self.geometry.domain.grid
        surfaces = [grid.points[grid.cells]] if geometry.is_embedded else []
        for corners in [geometry.container, *surfaces]:
            if not (len(corners) and len(motions)):
                continue
            edges = corners[:, 1:] - corners[:, :1]
            dual = np.linalg.pinv(edges)
            centres = corners[:, 0] + np.einsum("cik,ck->ci", dual, (edges**2).sum(axis=2) / 2)
            speeds = self._velocities(motions, centres)
            motions = _meeting(motions, speeds - np.einsum("cij,mcj->mci", dual @ edges, speeds))
        return motions

    def _preserving(self, system: System, motions: Array) -> Array:
        """Keep the ``motions`` that leave a ``system``'s functions and conditions unchanged."""
        geometry, fields = self.geometry, system.field_equations
        mobilities = [*(e.mobility for e in system), *(field.diffusivity for field in fields)]
        tables = [part.table for part in mobilities if part and part.table is not None]
        for table in tables + ([] if geometry.storage is None else [geometry.storage.ravel()]):
            if np.ptp(table, axis=0).any():
                return motions[:0]
            motions = _meeting(motions, _turned(table[0][..., None], motions) / abs(table).max())
        facets = geometry.domain.facets
        parts = [opening.facets for equation in system for opening in equation.open_boundaries]
        parts += [np.flatnonzero(side.sides) for field in fields for side in field.conditions]
        is_wall = facets.outer & (geometry.space.twin[facets.sides] < 0)
        for part in parts:  # the rim at which a condition gives way to another must stay put
            others = np.setdiff1d(np.flatnonzero(is_wall), part)
            rim = np.intersect1d(facets.nodes[part], facets.nodes[others])
            motions = _meeting(motions, self._velocities(motions, facets.grid.points[rim]))
        for owner in [*system, *fields]:
            for function in owner.functions:
                if len(motions) and ("x" in function.uses or function.constant):
                    motions = _meeting(motions, self._changes(function, system, motions))
                elif function in _drift_functions(system):
                    motions = _meeting(motions, motions[:, :, :-1])
        return motions

    def _changes(self, function: Function, system: System, motions: Array) -> Array:
        """Give the Lie derivative of a user's function along each motion, over its variation."""
        x = places(self.geometry)
        levels = {e.name: e.scales.density / 2 for e in system}
        others = {name: np.full(x.shape[1], levels.get(name, 1.0)) for name in function.variables}
        rho = np.full(x.shape[1], min(levels.values()))

        def value(points: Array) -> Array:
            result = function.result(points, 0.0, rho, others)
            return result[..., None] if function.constant else result

        if function.uses - {"x", "rho", *levels, *(f.name for f in system.field_equations)}:
            return np.eye(len(motions))  # it takes a gradient, and is not examined
        speeds = self._velocities(motions, x.T - self.geometry.origin).transpose(0, 2, 1)
        values, step = value(x), _STEP * self._size
        slopes = np.array([value(x + step * xi) - value(x - step * xi) for xi in speeds])
        changes = slopes / (2 * _STEP) - _turned(values, motions)
        variation = max(np.abs(changes).max(), np.ptp(values), 1e-6 * np.abs(values).max())
        if not np.isfinite(changes).all():
            return np.eye(len(motions))
        return changes / (variation or 1.0)


def _drift_functions(system: System) -> Iterator[Function]:
    return (drift.function for equation in system for drift in equation.drifts)


def _rigid_motions(geometry: Geometry) -> Array:
    """Give the matrices A of the translations, and of the rotations unless sides are joined."""
    d = geometry.domain.grid.point_dim
    axes = np.eye(d + 1)
    motions = [np.outer(axis, axes[d])[:d] for axis in axes[:d]]
    if not (geometry.symmetry or (geometry.joins and not geometry.joins.turns)):
        motions += [(np.outer(a, b) - np.outer(b, a))[:d] for a, b in combinations(axes[:d], 2)]
    return np.array(motions)


def _turned(values: Array, motions: Array) -> Array:
    """Give the rate at which each motion turns numbers (n,), vectors (d, n) or matrices."""
    spins = motions[:, :, :-1]
    if values.ndim < 2 or len(values) != spins.shape[1]:
        return np.zeros((len(motions), *values.shape))
    turned = np.einsum("mij,j...->mi...", spins, values)
    return turned + np.einsum("mkj,ijn->mikn", spins, values) if values.ndim == 3 else turned


def _meeting(motions: Array, misses: Array) -> Array:
    """Give a basis of the combinations of the ``motions`` whose ``misses`` vanish."""
    if not misses.size:
        return motions
    flat = misses.reshape(len(motions), -1)
    squares, combinations_ = np.linalg.eigh(flat @ flat.T / flat.shape[1])
    return np.einsum("mk,mij->kij", combinations_[:, squares < _BROKEN**2], motions)
