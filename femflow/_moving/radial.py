"""The moving mesh of an interval of radii. In the volume coordinate y, with dy = A dr,

    ∂ρ/∂t = ∂/∂y (ρ A² M ∂μ/∂y) − ∂/∂y (ρ A b) + s.

That is the equation of a plain interval, with the mobility A² M and the drift A b. A field's
diffusivity gains A² too, and its flux through the boundary gains A.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.profile import Profile
from .._density.radial import RadialSnapshot, VolumeCoordinate, shares_along
from .._density.reference import ReferenceDensity
from .._density.sampling import Density, sample
from .._density.snapshot import Snapshot, together
from .._density.tracers import Seeds, Tracers
from .._functions import ALONE, Function
from .._geometry import simplex
from .._space.geometry import Geometry
from .._stepping.work import Work
from .._terms.equation import Equation
from .._terms.field import FieldEquation
from .._terms.mobility import Mobility
from .method import MovingMesh, MovingOptions
from .remesh.monitor import Finding


class _OfVolume(Function):
    """A function of r, times A to a ``power``, as a function of y."""

    def __init__(self, own: Function, coordinate: VolumeCoordinate, power: int = 0) -> None:
        vars(self).update(vars(own))
        self._own, self._coordinate, self._power = own, coordinate, power
        self.uses = own.uses | {"x"} if power else own.uses

    @property
    def constant(self) -> bool:
        return self._own.constant and not self._power

    def result(self, x: Array, t: float, rho: Array | None = None, others: Arrays = ALONE) -> Array:
        r = self._coordinate.radius(x)
        values = self._own.result(r + self._coordinate.origin, t, rho, others)
        return values * self._coordinate.area(r[0]) ** self._power if self._power else values

    def require(self, good: Array, values: Array, x: Array, t: float, rule: str) -> None:
        if not good.all():
            r = self._coordinate.radius(x) + self._coordinate.origin
            super().require(good, values, r, t, rule)


def _term(term: Any, coordinate: VolumeCoordinate, power: int = 0, **changes: Any) -> Any:
    other = copy(term)
    vars(other).update(changes, function=_OfVolume(term.function, coordinate, power))
    return other


def _mobility(given: Mobility | None, coordinate: VolumeCoordinate) -> Mobility:
    own = given or Mobility.stored(np.ones(1))
    function = own.function if own.table is None else Function(own.function.name, own.table.item())
    return Mobility(_OfVolume(function, coordinate, 2), None, own.plain)


def _field(own: FieldEquation, coordinate: VolumeCoordinate) -> FieldEquation:
    other = copy(own)
    other.diffusivity = _mobility(own.diffusivity, coordinate)
    other.decay, other.source = (_OfVolume(f, coordinate) for f in (own.decay, own.source))
    other.conditions = [
        c._replace(function=_OfVolume(c.function, coordinate, int(c.flux))) for c in own.conditions
    ]
    return other


def in_volume(equation: Equation, coordinate: VolumeCoordinate) -> Equation:
    """The same equation, in y. A potential's gradient is found by differences there."""
    return replace(
        equation,
        potentials=[_term(own, coordinate, gradient=None) for own in equation.potentials],
        drift_terms=[_term(own, coordinate, 1) for own in equation.drift_terms],
        sources=[_term(own, coordinate) for own in equation.sources],
        mobility=_mobility(equation.mobility, coordinate),
        field_equations=[_field(own, coordinate) for own in equation.field_equations],
    )


class RadialMesh(MovingMesh):
    """It works in y. What goes in and what comes out are in r."""

    def __init__(
        self, geometry: Geometry, equation: Equation, options: MovingOptions, work: Work
    ) -> None:
        self.coordinate = own = VolumeCoordinate(geometry)
        super().__init__(own.flat, own.flat.walls(None), in_volume(equation, own), options, work)

    def begin(self, rho0: ReferenceDensity, density: Density | None) -> None:
        grid, radius = self.geometry.domain.grid, self.coordinate.radius
        function = None if density is None else lambda y: density(radius(y))
        if function:
            samples = sample(grid, function)
        else:
            r = radius(simplex.quadrature(1)[0] @ grid.points[grid.cells])
            cells = np.arange(len(r)).repeat(r.shape[1])
            local = shares_along(rho0.grid.points[grid.cells[cells]], r.reshape(-1, 1))
            samples = rho0.profile.at(cells, local).reshape(len(r), -1)
        profile = Profile.fit(samples, 1, rho0.profile.power)
        super().begin(replace(rho0, grid=grid, profile=profile, origin=np.zeros(1)), function)

    def carry(self, tracers: Sequence[Tracers | None]) -> None:
        if (own := tracers[0]) is not None:
            super().carry([self._flat_tracers(own.seeds)])

    def _flat_tracers(self, seeds: Seeds) -> Tracers:
        self._seeds, y = seeds, self.coordinate.volume(seeds.points)
        return Tracers(replace(seeds, points=y, origin=np.zeros(1)), y)

    def _describe(self, finding: Finding) -> str:
        where = self.coordinate.geometry.place(self.coordinate.radius(finding.where))
        return f"{finding.fault} near {where}"

    def snapshot(self) -> Snapshot:
        flat, coordinate = super().snapshot(), self.coordinate
        own = RadialSnapshot(flat.rho0, flat.x, flat.velocity, coordinate.geometry)
        if flat.tracers:
            own.tracers = Tracers(self._seeds, coordinate.radius(flat.tracers.x))
        return together([own], flat.names, flat.fields)

    def unpack(self, t: float, snapshot: Snapshot, data: Arrays, history: Arrays) -> None:
        assert isinstance(snapshot, RadialSnapshot)
        flat = copy(snapshot.flat)
        flat.tracers = self._flat_tracers(snapshot.tracers.seeds) if snapshot.tracers else None
        super().unpack(t, flat, data, history)
