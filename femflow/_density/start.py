"""A run's initial density, in the forms that each mesh starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._compiled import Array
from .._geometry.search import Locator
from .._space.space import Space
from .profile import Profile
from .reference import ReferenceDensity
from .sampling import Density, sample


def anywhere(rho0: ReferenceDensity, function: Density | None) -> Density:
    """Give the user's ``function``, or failing that ``rho0`` as one, which is 0 beyond its mesh."""
    if function is not None:
        return function
    locate = Locator(rho0.grid.points, rho0.grid.cells)

    def density(points: Array) -> Array:
        cell, local = locate(points)
        return np.where(cell >= 0, rho0.profile.at(cell, local), 0.0)

    return density


@dataclass(frozen=True)
class Start:
    """The density on the domain's mesh, and the user's ``function`` or ``nodal`` values, if any.

    If it is the sum of several ``species``, it has their starts too. If it comes from an earlier
    run, the first state must have exactly that run's ``mass``. ``unknowns`` are then that run's
    values, if it was on the same fixed mesh with the same degree.
    """

    rho0: ReferenceDensity
    function: Density | None
    nodal: Array | None
    species: tuple["Start", ...] = ()
    mass: float | None = None
    unknowns: Array | None = None

    @classmethod
    def sum_of(cls, starts: Sequence["Start"]) -> "Start":
        """Give the start of several species together. A lone one stands for itself."""
        if len(starts) == 1:
            return starts[0]
        heaviest = max(starts, key=lambda start: start.rho0.mass)
        rho0, grid = heaviest.rho0, heaviest.rho0.grid
        samples = sum(
            start.rho0.profile.samples() if start.function is None else sample(grid, start.function)
            for start in starts
        )
        profile = Profile.fit(np.asarray(samples), grid.cell_dim, rho0.profile.power)
        total = None
        if any(start.function for start in starts):
            parts = [
                anywhere(start.rho0, start.function) for start in starts if start.rho0.mass > 0
            ]

            def total(points: Array) -> Array:
                return np.sum([part(points) for part in parts], axis=0)

        return cls(replace(rho0, profile=profile), total, None, tuple(starts))

    def scale_for(self, mass: float) -> float:
        """Give the factor that takes a first density with this ``mass`` to the mass that is due."""
        return self.mass / mass if self.mass is not None and mass > 0 else 1.0

    def at_nodes(self, space: Space) -> Array | None:
        """Give the density at a space's unknowns, or None if the user gave it by cells."""
        if self.unknowns is not None:
            return self.unknowns
        if self.function is not None:
            values = self.function(space.points)
            return values * self.scale_for(float(space.weights @ values)) if self.mass else values
        if self.nodal is None or len(space) == len(self.nodal) and not space.joined:
            return self.nodal
        values = np.empty(len(space))
        values[space.cell_unknowns] = self.in_cells(space, space.element.nodes)
        return values

    def in_cells(self, space: Space, local: Array) -> Array:
        """Give the density (cells, points) at the barycentric points ``local`` of every cell."""
        if self.function is not None:
            points = space.places(local).reshape(-1, space.point_dim)
            return self.function(points).reshape(-1, len(local))
        if self.nodal is not None:
            return self.nodal[space.mesh.cells] @ local.T
        return self.rho0.profile.at_each(local)
