"""The density of an earlier run, as the ``Start`` of a run on any mesh that covers it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._compiled import Array
from .._density.profile import Profile, pressure_power
from .._density.reference import ReferenceDensity
from .._density.sampling import Density, sample
from .._density.snapshot import NodalSnapshot, Snapshot
from .._density.start import Start
from .._geometry import nearest, search, simplex
from .._geometry.grid import Grid
from .._space.geometry import Geometry
from .._space.space import Space
from .._terms.equation import Equation
from .coverage import sliver_depth


class Earlier:
    """One species of an earlier run, as it is in a ``snapshot``.

    What is carried over is its mass, S ρ. So where the storage factor S changes, ρ changes too.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.mass = float(snapshot.density @ snapshot.volumes)

    def is_on(self, grid: Grid, origin: Array) -> bool:
        """Say whether the snapshot's cells are those of a ``grid`` that has this ``origin``."""
        old = self.snapshot
        if old.x.shape != grid.points.shape or not np.array_equal(old.grid.cells, grid.cells):
            return False
        rounding = 4 * np.spacing(np.abs(grid.points).max() + np.abs(origin).max())
        return bool(np.abs(old.x + (old.origin - origin) - grid.points).max() <= rounding)

    def start_on(self, geometry: Geometry, equation: Equation) -> Start:
        """Give the start of a run of this ``equation`` on a ``geometry``.

        Its ρ₀ has the mass that lies in each cell. Its function has all the earlier detail, and
        from that a moving mesh finds the front.
        """
        grid, space, shift = geometry.domain.grid, geometry.space, self._shift(geometry)
        is_same_mesh = self.is_on(grid, geometry.origin)
        samples, means = self._in_cells(geometry, is_same_mesh)
        factors = self._storage_ratios(geometry)
        samples, means = samples * factors[:, None], means * factors
        exponent = equation.exponent_at_low_density(float(samples.max()) or 100.0)
        profile = Profile.fit(samples, grid.cell_dim, pressure_power(exponent), means)
        rho0 = ReferenceDensity(grid, profile, geometry.origin, geometry.domain.groups, exponent)
        factor = float(factors[means.argmax()])
        function: Density | None = None
        if np.allclose(factors[means > 0], factor, rtol=1e-6, atol=0):

            def function(points: Array) -> Array:
                return factor * self._density_at(points + shift)

        unknowns = self._unknowns(space) if is_same_mesh else None
        return Start(rho0, function, None, mass=self.mass, unknowns=unknowns)

    def peak_on(self, geometry: Geometry) -> float:
        """Give the highest mean density of an earlier cell, under a ``geometry``'s storage."""
        return float(self.snapshot.density.max() * self._storage_ratios(geometry).max())

    def _shift(self, geometry: Geometry) -> Array:
        """Give the vector that takes a ``geometry``'s coordinates to the snapshot's."""
        return geometry.origin - self.snapshot.origin

    def _in_cells(self, geometry: Geometry, is_same_mesh: bool) -> tuple[Array, Array]:
        """Give the density at the quadrature points of a geometry's cells, and its means there.

        On another flat mesh, the two meshes' cells are intersected exactly.
        """
        old, grid = self.snapshot, geometry.domain.grid
        grid = grid.moved(grid.points + self._shift(geometry))
        rule, weights = simplex.quadrature(grid.cell_dim)
        if is_same_mesh:
            cells = np.arange(len(grid.cells))
            samples = old.density_in(cells.repeat(len(rule)), np.tile(rule, (len(cells), 1)))
            samples = samples.reshape(len(cells), -1)
            has_moved = old.nodal_density is None and not geometry.symmetry
            return samples, old.density if has_moved else samples @ weights
        if geometry.is_embedded:
            samples = sample(grid, self._density_at)
            return samples, samples @ weights
        domain = replace(geometry.domain, grid=grid)
        profile = old.remapped(
            Geometry(domain, old.origin, geometry.kinds, symmetry=geometry.symmetry)
        )
        return profile.samples(), profile.means()

    def _storage_ratios(self, geometry: Geometry) -> Array:
        """Give the earlier storage factor over the new one, in each of a ``geometry``'s cells."""
        old, grid = self.snapshot, geometry.domain.grid
        earlier = np.ones(len(grid.cells))
        if old.geometry.storage is not None:
            storage = _mean_storage(old.space)
            weights = simplex.quadrature(grid.cell_dim)[1]

            def stored(points: Array) -> Array:
                return storage[old.locate_near(points + self._shift(geometry))[0]]

            earlier = sample(grid, stored) @ weights
        return earlier / _mean_storage(geometry.space)

    def _unknowns(self, space: Space) -> Array | None:
        """Give the values at the unknowns of a ``space`` on the same mesh, if it has their nodes.

        They are the earlier values, unless the storage or the periodic sides have changed. Each
        node then keeps its mass.
        """
        old = self.snapshot
        if not isinstance(old, NodalSnapshot) or old.space.degree != space.degree:
            return None
        if not np.array_equal(old.space.is_bent, space.is_bent):
            return None
        is_numbered_alike = np.array_equal(old.space.cell_unknowns, space.cell_unknowns)
        if is_numbered_alike and np.allclose(old.space.weights, space.weights, rtol=1e-13, atol=0):
            return old.values
        masses = old.space.cell_weights * old.space.in_cells(old.values)
        return space.assemble_vector(masses) / space.weights

    @cached_property
    def _depth(self) -> float:
        """How far beyond the earlier domain a point may be, and still be in the same body."""
        geometry = self.snapshot.geometry
        return sliver_depth(geometry) if geometry.is_walled else 0.0

    @cached_property
    def _near_walls(self) -> search.BoxTree:
        """Boxes that hold all the slivers beside the earlier domain's walls."""
        grid = self.snapshot.geometry.domain.grid
        low, high = search.bounds(grid.points[grid.boundary])
        return search.BoxTree(low - self._depth, high + self._depth)

    def _density_at(self, points: Array) -> Array:
        """Give the density at ``points`` (n, d). It is 0 beyond the earlier mass.

        A point in a sliver that the earlier mesh cut off a curved wall has the density at the wall.
        """
        old = self.snapshot
        cell, local = old.locate(points)
        if old.geometry.is_embedded:
            gaps = np.linalg.norm(old.space.places_in(cell, local) - points, axis=1)
            cell[gaps > self._depth] = -1
        elif len(off := np.flatnonzero(cell < 0)) and self._depth > 0:
            off = off[np.unique(self._near_walls.meeting(points[off], points[off])[0])]
            grid = old.geometry.domain.grid
            offsets = nearest.among(grid.points[grid.boundary], points[off])[1]
            is_near = np.linalg.norm(offsets, axis=1) <= self._depth
            cell[off[is_near]], local[off[is_near]] = old.locate((points[off] + offsets)[is_near])
        density, is_held = np.zeros(len(points)), cell >= 0
        density[is_held] = old.density_in(cell[is_held], local[is_held])
        return density


def _mean_storage(space: Space) -> Array:
    """Give the mean of the storage factor over each cell."""
    return space.measure / space.without_storage.measure
