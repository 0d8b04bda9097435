"""The snapshots of the species that ride one flow map."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from .._compiled import Array, Arrays
from .._geometry import simplex
from .._geometry.domain import Groups
from .._geometry.grid import Grid
from .._space.geometry import Geometry
from .._space.space import Space
from . import front
from .composition import Composition
from .profile import Profile
from .snapshot import MovedSnapshot, Snapshot
from .tracers import Tracers

_TRACE = 1e-3  # a cell in which a species has a smaller share is not within that species' front


def with_species(
    total: MovedSnapshot, names: Sequence[str], fields: Arrays, tracers: Sequence[Tracers | None]
) -> MovedSnapshot:
    """Give the ``total`` density with its ``fields``, as the sum of the species with these names.

    ``tracers`` has an entry for each species. A lone species may have no name.
    """
    if total.rho0.shares is None:
        return total.labelled(names, fields, tracers[0])
    composition = Composition(total.grid.moved(total.x), total.rho0.shares)
    parts = [
        SpeciesSnapshot(total, composition, k).labelled([name], fields, tracers[k])
        for k, name in enumerate(names)
    ]
    return total.made_of(parts)


class SpeciesSnapshot(Snapshot):
    """The species with this ``index`` in a ``total`` density of this ``composition``."""

    def __init__(self, total: MovedSnapshot, composition: Composition, index: int) -> None:
        super().__init__(total.x, total.velocity, total.geometry)
        self.total, self._composition, self._index = total, composition, index
        self._shares = composition.means[index]

    @property
    def grid(self) -> Grid:
        return self.total.grid

    @property
    def groups(self) -> Groups:
        return self.total.groups

    @property
    def space(self) -> Space:
        return self.total.space

    @property
    def volumes(self) -> Array:
        return self.total.volumes

    @property
    def density(self) -> Array:
        return self.total.density * self._shares

    @property
    def jacobian(self) -> Array:
        return self.total.jacobian

    @property
    def fills_domain(self) -> bool:
        return self.total.fills_domain

    @property
    def corner_shares(self) -> Array:
        """The species' share of the total at each cell's vertices, (C, d + 1)."""
        return self._composition.corners[self._index]

    @cached_property
    def profile(self) -> Profile:
        """The total's profile, times one share in each cell."""
        return replace(self.total.profile, scale=self.total.profile.scale * self._shares)

    @property
    def flat(self) -> Any:
        return SpeciesSnapshot(self.total.flat, self._composition, self._index)

    def density_in(self, cells: Array, local: Array) -> Array:
        shares = self._composition.within(cells, local)[self._index]
        return self.total.density_in(cells, local) * shares

    def particles(self) -> tuple[Array, Array]:
        places, masses = self.total.particles()
        rule = simplex.quadrature(self.grid.cell_dim)[0]
        sloped = masses * (self.corner_shares @ rule.T)
        factors = self._shares * masses.sum(axis=1) / sloped.sum(axis=1).clip(1e-300)
        return places, sloped * factors[:, None]

    def front(self) -> Array:
        is_wet = (self._shares > _TRACE) & (self.total.rho0.cell_mass > 0)
        if not is_wet.any():
            return self.x[:0]
        return front.off_walls(self.grid.moved(self.x).part(is_wet)[0], self.geometry.walls(None))

    def domain_cells(self) -> Array:
        return self.total.domain_cells()

    def remapped(self, geometry: Geometry) -> Profile:
        return self.total.remapped(geometry, self._shares)

    def locate(self, points: Array) -> tuple[Array, Array]:
        return self.total.locate(points)

    def __reduce__(self) -> tuple[Any, ...]:
        composition = Composition(self._composition.grid, self._composition.means)
        return SpeciesSnapshot, (self.total, composition, self._index), self._labels()
