"""The mass at one time, on a mesh that has moved or on one that stays still.

``Snapshot`` is all that output and transfers need. ``MovedSnapshot`` and ``NodalSnapshot`` are its
two kinds, one for each mesh.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._compiled import Array, Arrays
from .._geometry import nearest, simplex
from .._geometry.domain import Domain, Groups
from .._geometry.grid import Grid
from .._geometry.search import Locator
from .._geometry.walls import WALL
from .._space.geometry import Geometry
from .._space.location import SpaceLocator
from .._space.space import Space
from .._space.subdivision import Subdivision
from . import front, slivers
from .profile import Profile
from .recovery import recover
from .reference import ReferenceDensity
from .remap import hand_over
from .sharp.density import SharpDensity, sharpened
from .tracers import Tracers

Lazy = Array | Callable[[], Array]  # an array, or a way to work it out should it be wanted


class Inflow:
    """The ``rates`` at which mass enters through each of a domain's facets.

    ``rounding`` has their rounding errors where those matter. Either may be given as a function,
    which is called when the array is first wanted.
    """

    def __init__(self, rates: Lazy, rounding: Lazy) -> None:
        self._rates, self._rounding = rates, rounding

    @property
    def rates(self) -> Array:
        if callable(self._rates):
            self._rates = self._rates()
        return self._rates

    @property
    def rounding(self) -> Array:
        if callable(self._rounding):
            self._rounding = self._rounding()
        return self._rounding

    @classmethod
    def total(cls, parts: Sequence["Inflow"]) -> "Inflow":
        """Give the sum of several species' inflows."""
        return cls(
            lambda: np.sum([part.rates for part in parts], axis=0),
            lambda: np.sum([part.rounding for part in parts], axis=0),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Inflow, (self.rates, self.rounding)


class Snapshot(ABC):
    """A density on a mesh whose nodes are at ``x``, within the domain of a ``geometry``.

    If the run's species have ``names``, the density is their sum. ``fields`` are at the unknowns of
    ``space``. The snapshot of a single species may have ``tracers``.
    """

    x: Array
    geometry: Geometry
    names: tuple[str, ...] = ()
    fields: Arrays = {}
    tracers: Tracers | None = None
    inflow: Inflow | None = None  # through the domain's facets, if any boundary is open
    _species: Sequence["Snapshot"] = ()

    def __init__(self, x: Array, velocity: Lazy, geometry: Geometry) -> None:
        self.x, self._velocity, self.geometry = x, velocity, geometry

    def labelled(self, names: Sequence[str], fields: Arrays, tracers: Tracers | None) -> Self:
        """Give the same density with the species' ``names``, the ``fields`` and the ``tracers``."""
        labelled = object.__new__(type(self))  # as ``copy`` would work out all that is lazy
        vars(labelled).update(vars(self), names=tuple(names), fields=fields, tracers=tracers)
        return labelled

    def made_of(self, species: Sequence["Snapshot"]) -> Self:
        """Give this density as the sum of these ``species``, with their names and their fields."""
        whole = self.labelled([part.names[0] for part in species], species[0].fields, None)
        vars(whole)["_species"] = species
        return whole

    def _labels(self) -> dict[str, Any]:
        """Give what a pickle needs beside the constructor's arguments."""
        labels = "names", "fields", "tracers", "_species"
        return {label: value for label, value in vars(self).items() if label in labels}

    @property
    def parts(self) -> Sequence["Snapshot"]:
        """The snapshot of each species alone."""
        return self._species or (self,)

    @property
    def velocity(self) -> Array:
        """The velocity of the mass, at the unknowns of ``space``."""
        if callable(self._velocity):
            self._velocity = self._velocity()
        return self._velocity

    @property
    def container(self) -> Array:
        """The corners of the walls' facets."""
        return self.geometry.container

    @property
    def origin(self) -> Array:
        """The point that coordinates are measured from."""
        return self.geometry.origin

    @property
    @abstractmethod
    def grid(self) -> Grid:
        """The mesh, with its nodes where they started."""

    @property
    @abstractmethod
    def groups(self) -> Groups:
        """The mesh's named facets."""

    @property
    @abstractmethod
    def space(self) -> Space:
        """The finite elements on the mesh as it is now."""

    @property
    @abstractmethod
    def volumes(self) -> Array:
        """The measure of each cell."""

    @property
    @abstractmethod
    def density(self) -> Array:
        """Each cell's mass divided by its measure."""

    @property
    @abstractmethod
    def jacobian(self) -> Array:
        """Each cell's measure divided by the measure that it started with."""

    @property
    @abstractmethod
    def profile(self) -> Profile:
        """The best estimate of the density within the cells, at degree 1."""

    @property
    def flat(self) -> Self:
        """This snapshot in the coordinates in which a moving mesh's nodes move."""
        return self

    @property
    def nodal_density(self) -> Array | None:
        """The density at the unknowns of ``space``, if it is a function of that space."""
        return None

    @property
    def sharp(self) -> SharpDensity | None:
        """One species' front within the cells, if it has one there and not at the mesh's edge."""
        return None

    @property
    def unsharpened(self) -> "Snapshot":
        """This snapshot without the work of placing any front within the cells."""
        return self

    @abstractmethod
    def density_in(self, cells: Array, local: Array) -> Array:
        """Give the best estimate of the density at one barycentric point of each of these cells."""

    @abstractmethod
    def particles(self) -> tuple[Array, Array]:
        """Give points (cells, points, d) and masses (cells, points) that stand for the density."""

    @abstractmethod
    def front(self) -> Array:
        """Give points (n, d) on the edge of one species' support, without those on walls."""

    @abstractmethod
    def domain_cells(self) -> Array:
        """Give the cell of the domain's mesh that each cell's centre lies in, or −1."""

    @abstractmethod
    def remapped(self, geometry: Geometry) -> Profile:
        """Give the density within the cells of a flat ``geometry``, with the mass that each has."""

    def shown(self) -> "Snapshot":
        """Give the same density on straight cells that have all its detail, for output."""
        return self

    @cached_property
    def _locator(self) -> SpaceLocator:
        return SpaceLocator(self.space)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Give the cell of each of the ``points`` (n, d), or −1, and its coordinates there."""
        return self._locator(points)

    def locate_near(self, points: Array) -> tuple[Array, Array]:
        """Locate the ``points`` (n, d) of another mesh of the same domain.

        If this mesh fills the domain, a point that is off it lies in a sliver that its facets cut
        off a curved wall, and is given the nearest point of the mesh.
        """
        cell, local = self.locate(points)
        mesh = self.space.mesh
        is_off = cell < 0
        if self.fills_domain and is_off.any():
            closest = nearest.on_sides(mesh, mesh.boundary_sides, points[is_off])
            cell[is_off] = closest.side // (mesh.cell_dim + 1)
            local[is_off] = nearest.barycentric(mesh, cell[is_off], closest.point).clip(0)
        return cell, local

    def density_near(self, points: Array) -> Array:
        """Give the density at the ``points`` (n, d) of another mesh. It is 0 off the support."""
        cell, local = self.locate_near(points)
        return np.where(cell >= 0, self.density_in(cell, local), 0.0)

    @property
    @abstractmethod
    def fills_domain(self) -> bool:
        """Whether the mesh is that of a whole domain between walls, and not of a support."""


class MovedSnapshot(Snapshot):
    """The snapshot of a reference density ``rho0`` whose mesh has moved to ``x``."""

    def __init__(
        self, rho0: ReferenceDensity, x: Array, velocity: Lazy, geometry: Geometry
    ) -> None:
        super().__init__(x, velocity, geometry)
        self.rho0 = rho0

    @property
    def grid(self) -> Grid:
        return self.rho0.grid

    @property
    def groups(self) -> Groups:
        return self.rho0.groups

    @cached_property
    def space(self) -> Space:
        return Space(self.grid.moved(self.x), self.origin)

    @cached_property
    def volumes(self) -> Array:
        return simplex.volumes(self.x, self.grid.cells)

    @property
    def density(self) -> Array:
        return self.profile.means() if self.rho0.on_nodes else self.rho0.cell_mass / self.volumes

    @property
    def jacobian(self) -> Array:
        return self.volumes / self.rho0.grid.volumes

    @property
    def fills_domain(self) -> bool:
        return self.geometry.is_walled and self.grid is self.geometry.domain.grid

    @cached_property
    def profile(self) -> Profile:
        return recover(self.rho0, self.x)

    def density_in(self, cells: Array, local: Array) -> Array:
        return self.profile.at(cells, local)

    def particles(self) -> tuple[Array, Array]:
        local, shares = simplex.quadrature(self.grid.cell_dim)
        mass = self.rho0.profile.samples() * shares * self.grid.volumes[:, None]
        return local @ self.x[self.grid.cells], mass

    def front(self) -> Array:
        wet = self.grid.moved(self.x).part(self.rho0.cell_mass > 0)[0]
        return front.off_walls(wet, self.geometry.walls(None))

    def domain_cells(self) -> Array:
        domain = self.geometry.domain.grid
        return Locator(domain.points, domain.cells)(self.x[self.grid.cells].mean(axis=1))[0]

    def remapped(self, geometry: Geometry, shares: Array | float = 1.0) -> Profile:
        """Give the density in a ``geometry``'s cells, or these ``shares`` of it."""
        profile = replace(self.profile, scale=self.profile.scale * shares)
        masses = self.rho0.cell_mass * shares
        return hand_over(self.grid.moved(self.x), profile, masses, geometry.domain.grid)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Locate the ``points``. One in a sliver at a curved wall has the cell beside it."""
        cell, local = super().locate(points)
        if (is_off := cell < 0).any():
            in_slivers = slivers.locate(self.space.mesh, self.geometry, points[is_off])
            cell[is_off], local[is_off] = in_slivers
        return cell, local

    def __reduce__(self) -> tuple[Any, ...]:
        return MovedSnapshot, (self.rho0, self.x, self.velocity, self.geometry), self._labels()


class NodalSnapshot(Snapshot):
    """A density with these ``values`` at the unknowns of the ``geometry``'s own space.

    ``exponent`` is the m for which the pressure goes as ρ^m. It is None if there is no pressure, or
    if m is not known.
    """

    def __init__(
        self,
        geometry: Geometry,
        values: Array,
        velocity: Lazy,
        inflow: Inflow | None = None,
        exponent: float | None = None,
    ) -> None:
        super().__init__(geometry.domain.grid.points, velocity, geometry)
        self.values, self.inflow, self.exponent = values, inflow, exponent

    @classmethod
    def sum_of(cls, species: Sequence["NodalSnapshot"]) -> "NodalSnapshot":
        """Give the snapshot of several ``species`` together. A lone one stands for itself."""
        first = species[0]
        if len(species) == 1:
            return first
        total = np.sum([part.values for part in species], axis=0)

        def velocity() -> Array:
            momentum = sum(part.values[:, None] * part.velocity for part in species)
            return momentum / np.maximum(total, 1e-300)[:, None]

        inflows = [part.inflow for part in species if part.inflow is not None]
        whole = cls(first.geometry, total, velocity, Inflow.total(inflows) if inflows else None)
        return whole.made_of(species)

    @property
    def grid(self) -> Grid:
        return self.geometry.domain.grid

    @property
    def groups(self) -> Groups:
        return self.geometry.domain.groups

    @property
    def space(self) -> Space:
        return self.geometry.space

    @property
    def volumes(self) -> Array:
        return self.space.measure

    @property
    def density(self) -> Array:
        return self.space.cell_means(self.values)

    @property
    def jacobian(self) -> Array:
        return np.ones(len(self.volumes))

    @cached_property
    def profile(self) -> Profile:
        assert self.space.degree == 1
        return Profile.linear(self.space.in_cells(self.values))

    @property
    def nodal_density(self) -> Array:
        return self.values

    @property
    def fills_domain(self) -> bool:
        return self.geometry.is_walled

    @cached_property
    def sharp(self) -> SharpDensity | None:
        if self.space.degree > 1 or self.exponent is None or self.exponent <= 1:
            return None
        return sharpened(self.space, self.values, self.exponent, self._open_nodes)

    def _open_nodes(self) -> Array:
        """Give the unknowns on the facets that mass is crossing."""
        if self.inflow is None:
            return np.empty(0, int)
        return self.space.unknown_of_node[self.geometry.domain.facets.nodes[self.inflow.rates != 0]]

    @property
    def unsharpened(self) -> "NodalSnapshot":
        return NodalSnapshot(self.geometry, self.values, self._velocity)

    def density_in(self, cells: Array, local: Array) -> Array:
        """Give the density there. A polynomial may dip below zero at a front, and is cut off."""
        if len(self.parts) > 1 and any(part.sharp for part in self.parts):
            return np.sum([part.density_in(cells, local) for part in self.parts], axis=0)
        plain = np.maximum(self.space.evaluate(self.values, cells, local), 0)
        if self.sharp is None:
            return plain
        return self.sharp.at(self.space.cell_unknowns[cells], local, plain)

    def particles(self) -> tuple[Array, Array]:
        """Give Gauss points, or at a higher degree the nodes, whose rule has the exact mass."""
        space = self.space
        if space.degree == 1:
            local, shares = simplex.quadrature(space.cell_dim)
            masses = space.rule_weights(local, shares) * space.sampled(self.values, local)
            return space.places(local), masses
        return space.places(space.element.nodes), space.cell_weights * space.in_cells(self.values)

    def front(self) -> Array:
        if self.space.degree == 1 and self.exponent is not None:
            return self.sharp.front(self.space) if self.sharp else self.x[:0]
        shown = self.shown()
        return front.from_pressure(shown.grid, shown.values, self.exponent)

    def domain_cells(self) -> Array:
        return np.arange(len(self.grid.cells))

    def remapped(self, geometry: Geometry) -> Profile:
        shown = self.shown()
        if geometry is shown.geometry:
            return shown.profile
        masses = shown.profile.means() * shown.grid.volumes
        return hand_over(shown.grid, shown.profile, masses, geometry.domain.grid)

    def shown(self) -> "NodalSnapshot":
        if self.space.degree == 1 and not self.space.joined:
            return self
        pieces = Subdivision(self.space)
        mesh, counts = pieces.mesh, (len(pieces.mesh), len(pieces.mesh.cells))
        domain = Domain(mesh, {}, np.arange(counts[0]), np.arange(counts[1]), counts)
        geometry = Geometry(domain, self.origin, np.full(len(mesh.boundary), WALL))
        fields = {name: pieces.at_nodes(values) for name, values in self.fields.items()}

        def subdivided(source: Any) -> "SubdividedSnapshot":
            return SubdividedSnapshot(geometry, pieces, source).labelled(source.names, fields, None)

        if len(self.parts) == 1:
            return subdivided(self)
        return subdivided(self).made_of([subdivided(part) for part in self.parts])

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.geometry, self.values, self.velocity, self.inflow, self.exponent
        return NodalSnapshot, arguments, self._labels()


class SubdividedSnapshot(NodalSnapshot):
    """A ``source`` snapshot of higher degree, shown on the straight ``pieces`` of its cells.

    The masses of the pieces add up to the source's mass.
    """

    def __init__(self, geometry: Geometry, pieces: Subdivision, source: NodalSnapshot) -> None:
        values = np.maximum(pieces.at_nodes(source.values), 0)
        super().__init__(geometry, values, lambda: pieces.at_nodes(source.velocity))
        self._pieces, self._source = pieces, source

    @cached_property
    def sharp(self) -> SharpDensity | None:
        return self._source.sharp and self._source.sharp.renumbered(self._pieces.at_nodes)

    @property
    def density(self) -> Array:
        return self._pieces.in_pieces(self._source.values)
