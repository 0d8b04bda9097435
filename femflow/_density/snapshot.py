"""The mass at one time, on a mesh that has moved or on one that stays still."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._geometry import simplex
from .._geometry.domain import Domain, Groups
from .._geometry.grid import Grid
from .._geometry.walls import WALL
from .._space.geometry import Geometry
from .._space.space import Space
from .._space.subdivision import Subdivision
from .profile import Profile
from .recovery import recover
from .reference import ReferenceDensity
from .tracers import Tracers

Lazy = Array | Callable[[], Array]  # or a way to work it out, should it be wanted


class Inflow:
    """The ``rates`` at which mass enters through each of a domain's facets.

    ``rounding`` has their rounding errors where those matter. Either may be worked out when asked.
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
        return cls(
            lambda: np.sum([part.rates for part in parts], axis=0),
            lambda: np.sum([part.rounding for part in parts], axis=0),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Inflow, (self.rates, self.rounding)


class Snapshot:
    """A ``rho0`` with its nodes at ``x``. ``geometry`` is the domain's.

    It is the sum of any species that have ``names``. ``fields`` are at the nodes. One species alone
    may have ``tracers``.
    """

    rho0: ReferenceDensity
    names: tuple[str, ...] = ()
    fields: Arrays = {}
    tracers: Tracers | None = None
    _parts: Sequence["Snapshot"] = ()

    def __init__(
        self, rho0: ReferenceDensity, x: Array, velocity: Lazy, geometry: Geometry
    ) -> None:
        self.rho0, self.x, self._velocity, self.geometry = rho0, x, velocity, geometry

    @property
    def container(self) -> Array:
        """The walls' facets, as corners."""
        return self.geometry.container

    @property
    def velocity(self) -> Array:
        if callable(self._velocity):
            self._velocity = self._velocity()
        return self._velocity

    @property
    def parts(self) -> Sequence["Snapshot"]:
        """Each species alone."""
        return self._parts or (self,)

    def _labels(self) -> dict[str, Any]:
        names = "names", "fields", "tracers", "exponent", "_parts"
        return {name: value for name, value in vars(self).items() if name in names}

    @property
    def grid(self) -> Grid:
        """The reference mesh."""
        return self.rho0.grid

    @property
    def origin(self) -> Array:
        return self.rho0.origin

    @property
    def groups(self) -> Groups:
        return self.rho0.groups

    @cached_property
    def space(self) -> Space:
        """The one that the ``fields`` are in."""
        return Space(self.rho0.grid.moved(self.x), self.rho0.origin)

    @cached_property
    def volumes(self) -> Array:
        return simplex.volumes(self.x, self.rho0.grid.cells)

    @property
    def density(self) -> Array:
        """Each cell's mass over its volume."""
        return self.rho0.cell_mass / self.volumes

    @cached_property
    def profile(self) -> Profile:
        """The best estimate of the density within the cells."""
        return recover(self.rho0, self.x)

    def density_in(self, cells: Array, local: Array) -> Array:
        """That estimate at one barycentric point for each of these cells."""
        return self.profile.at(cells, local)

    def particles(self) -> tuple[Array, Array]:
        """Points and masses for integrals against the density, (cells, points, ...)."""
        local, shares = simplex.quadrature(self.grid.cell_dim)
        mass = self.rho0.profile.samples() * shares * self.grid.volumes[:, None]
        return local @ self.x[self.grid.cells], mass

    def shown(self) -> "Snapshot":
        """The same on straight cells that have all its detail, for frames and pictures."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.rho0, self.x, self.velocity, self.geometry), self._labels()


class NodalSnapshot(Snapshot):
    """A density in the space of the domain's own mesh. Its velocity is in that space too.

    Its pressure goes as ρ to the ``exponent``, where it has one and that is known.
    """

    exponent: float | None = None

    def __init__(
        self, geometry: Geometry, values: Array, velocity: Lazy, inflow: Inflow | None
    ) -> None:
        self.inflow, self.space = inflow, geometry.space
        self.geometry, self.values, self._velocity = geometry, values, velocity
        self.x = geometry.domain.grid.points

    @property
    def grid(self) -> Grid:
        return self.geometry.domain.grid

    @property
    def origin(self) -> Array:
        return self.geometry.origin

    @property
    def groups(self) -> Groups:
        return self.geometry.domain.groups

    @cached_property
    def volumes(self) -> Array:
        return self.space.measure

    @property
    def density(self) -> Array:
        return self.space.cell_means(self.values)

    @cached_property
    def profile(self) -> Profile:
        """At degree 1, where the mass can be compared with a moving mesh's."""
        assert self.space.degree == 1
        return Profile.linear(self.space.in_cells(self.values))

    @cached_property
    def rho0(self) -> ReferenceDensity:  # type: ignore[override]
        return ReferenceDensity(self.grid, self.profile, self.origin, self.groups, None)

    def density_in(self, cells: Array, local: Array) -> Array:
        """A polynomial may dip below zero between nodes at a front, and is cut off there."""
        return np.maximum(self.space.evaluate(self.values, cells, local), 0)

    def particles(self) -> tuple[Array, Array]:
        """At a higher degree they are the nodes, whose rule has that order and the exact mass."""
        space = self.space
        if space.degree == 1:
            local, shares = simplex.quadrature(space.cell_dim)
            masses = space.rule_weights(local, shares) * space.sampled(self.values, local)
            return space.places(local), masses
        return space.places(space.element.nodes), space.cell_weights * space.in_cells(self.values)

    def shown(self) -> Snapshot:
        if self.space.degree == 1 and not self.space.joined:
            return self
        pieces = Subdivision(self.space)
        mesh, counts = pieces.mesh, (len(pieces.mesh), len(pieces.mesh.cells))
        domain = Domain(mesh, {}, np.arange(counts[0]), np.arange(counts[1]), counts)
        geometry = Geometry(domain, self.origin, np.full(len(mesh.boundary), WALL))
        parts = [SubdividedSnapshot(geometry, pieces, part) for part in self.parts]
        fields = {name: pieces.at_nodes(values) for name, values in self.fields.items()}
        whole = SubdividedSnapshot(geometry, pieces, self) if len(parts) > 1 else parts[0]
        for own, source in zip([*parts, whole], [*self.parts, self]):
            own.names, own.fields = source.names, fields
        whole._parts = parts if len(parts) > 1 else ()
        return whole

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            NodalSnapshot,
            (self.geometry, self.values, self.velocity, self.inflow),
            self._labels(),
        )


class SubdividedSnapshot(NodalSnapshot):
    """A ``source`` of higher degree on the ``pieces`` of its cells, whose masses add up to its."""

    def __init__(self, geometry: Geometry, pieces: Subdivision, source: Any) -> None:
        values = np.maximum(pieces.at_nodes(source.values), 0)
        super().__init__(geometry, values, lambda: pieces.at_nodes(source.velocity), None)
        self._pieces, self._source = pieces, source

    @property
    def density(self) -> Array:
        return self._pieces.in_pieces(self._source.values)


def together(parts: Sequence[Any], names: Sequence[str], fields: Arrays) -> Snapshot:
    """New snapshots of each species as one. Only ``NodalSnapshot`` ones can be several."""
    for k, part in enumerate(parts):
        part.names, part.fields = tuple(names[k : k + 1]), fields
    if len(parts) == 1:
        return parts[0]
    total = np.sum([part.values for part in parts], axis=0)

    def velocity() -> Array:
        momentum = sum(part.values[:, None] * part.velocity for part in parts)
        return momentum / np.maximum(total, 1e-300)[:, None]

    inflows = [part.inflow for part in parts if part.inflow is not None]
    whole = NodalSnapshot(
        parts[0].geometry, total, velocity, Inflow.total(inflows) if inflows else None
    )
    whole.names, whole.fields, whole._parts = tuple(names), fields, parts
    return whole
