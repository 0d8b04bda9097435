"""The mass at one time, on a mesh that has moved or on one that stays still."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._geometry import simplex
from .._space.geometry import Geometry
from .._space.space import Space
from .profile import Profile
from .recovery import recover
from .reference import ReferenceDensity

Velocity = Array | Callable[[], Array]  # or a way to work it out, should it be wanted


class Inflow:
    """The ``rates`` at which mass enters through each of a domain's facets.

    ``rounding`` has their rounding errors where those matter, or works them out when asked.
    """

    def __init__(self, rates: Array, rounding: Array | Callable[[], Array]) -> None:
        self.rates, self._rounding = rates, rounding

    @property
    def rounding(self) -> Array:
        if callable(self._rounding):
            self._rounding = self._rounding()
        return self._rounding

    @classmethod
    def total(cls, parts: Sequence["Inflow"]) -> "Inflow":
        rates = np.sum([part.rates for part in parts], axis=0)
        return cls(rates, lambda: np.sum([part.rounding for part in parts], axis=0))

    def __reduce__(self) -> tuple[Any, ...]:
        return Inflow, (self.rates, self.rounding)


class Snapshot:
    """A ``rho0`` with its nodes at ``x``. ``container`` has the walls' facets, as corners.

    It is the sum of any species that have ``names``. ``fields`` are at the nodes.
    """

    rho0: ReferenceDensity
    names: tuple[str, ...] = ()
    fields: Arrays = {}
    _parts: Sequence["Snapshot"] = ()

    def __init__(
        self, rho0: ReferenceDensity, x: Array, velocity: Velocity, container: Array
    ) -> None:
        self.rho0, self.x, self._velocity, self.container = rho0, x, velocity, container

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
        return {"names": self.names, "fields": self.fields, "_parts": self._parts}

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

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.rho0, self.x, self.velocity, self.container), self._labels()


class NodalSnapshot(Snapshot):
    """A P1 density on the domain's own mesh."""

    def __init__(
        self, geometry: Geometry, values: Array, velocity: Velocity, inflow: Inflow | None
    ) -> None:
        self.inflow, self.space = inflow, geometry.space
        self.geometry, self.values, self._velocity = geometry, values, velocity
        self.x, self.container = geometry.domain.grid.points, geometry.container

    @cached_property
    def profile(self) -> Profile:
        return Profile.linear(self.geometry.space.in_cells(self.values))

    @cached_property
    def rho0(self) -> ReferenceDensity:  # type: ignore[override]
        domain = self.geometry.domain
        return ReferenceDensity(
            domain.grid, self.profile, self.geometry.origin, domain.groups, None
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            NodalSnapshot,
            (self.geometry, self.values, self.velocity, self.inflow),
            self._labels(),
        )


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
