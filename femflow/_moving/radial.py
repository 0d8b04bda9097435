"""The moving mesh of an interval of radii. In the volume coordinate y, with dy = A dr,

    ∂ρ/∂t = ∂/∂y (ρ A² M ∂μ/∂y) − ∂/∂y (ρ A b) + s.

That is the equation of a plain interval, with the mobility A² M and the drift A b. A field's
diffusivity gains A² too, and its flux through the boundary gains A.
"""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.profile import Profile
from .._density.radial import RadialSnapshot, VolumeCoordinate, shares_along
from .._density.reference import ReferenceDensity
from .._density.sampling import Density, sample
from .._density.snapshot import MovedSnapshot
from .._density.start import Start
from .._density.tracers import Seeds, Tracers
from .._functions import ALONE, Function
from .._geometry import simplex
from .._space.geometry import Geometry
from .._terms.drift import Drift
from .._terms.equation import Equation
from .._terms.field import FieldEquation
from .._terms.mobility import Mobility
from .._terms.potential import Potential
from .._terms.source import Source
from .._terms.tension import SurfaceTension
from .._terms.term import Piece
from .axis import RingSizing, WallsWithAxis
from .contact import Contact
from .drop.tension import RadialTension
from .remesh.grading import RadialGrading
from .setup import MovingOptions, MovingSetup


class _OfVolume(Function):
    """A function of r, times A to a ``power``, as a function of y."""

    def __init__(self, of_radius: Function, coordinate: VolumeCoordinate, power: int = 0) -> None:
        vars(self).update(vars(of_radius))
        self.raster = None  # its pixels are not even in y, so it is sampled as any function is
        self._of_radius, self._coordinate, self._power = of_radius, coordinate, power
        self.uses = of_radius.uses | {"x"} if power else of_radius.uses

    @property
    def constant(self) -> bool:
        return self._of_radius.constant and not self._power

    def result(self, x: Array, t: float, rho: Array | None = None, others: Arrays = ALONE) -> Array:
        r = self._coordinate.radius(x)
        values = self._of_radius.result(r + self._coordinate.origin, t, rho, others)
        return values * self._coordinate.area(r[0]) ** self._power if self._power else values

    def require(self, good: Array, values: Array, x: Array, t: float, rule: str) -> None:
        if not good.all():
            r = self._coordinate.radius(x) + self._coordinate.origin
            super().require(good, values, r, t, rule)


def _term(term: Any, coordinate: VolumeCoordinate, power: int = 0, **changes: Any) -> Any:
    """Give a copy of a ``term`` in y, with its function multiplied by A to a ``power``.

    ``changes`` has any other attributes to replace.
    """
    converted = copy(term)
    vars(converted).update(changes, function=_OfVolume(term.function, coordinate, power))
    return converted


def _mobility(stated: Mobility | None, coordinate: VolumeCoordinate) -> Mobility:
    """Give the mobility A² M as a function of y. M is 1 if the user has stated none."""
    mobility = stated or Mobility.of_table(np.ones(1))
    function = (
        mobility.function
        if mobility.table is None
        else Function(mobility.function.name, mobility.table.item())
    )
    return Mobility(_OfVolume(function, coordinate, 2), None, mobility.plain)


def _field(field: FieldEquation, coordinate: VolumeCoordinate) -> FieldEquation:
    """Give a field's equation in y."""
    converted = copy(field)
    converted.diffusivity = _mobility(field.diffusivity, coordinate)
    converted.decay, converted.source = (
        _OfVolume(f, coordinate) for f in (field.decay, field.source)
    )
    converted.conditions = [
        c._replace(function=_OfVolume(c.function, coordinate, int(c.flux)))
        for c in field.conditions
    ]
    return converted


def _piece(piece: Piece, coordinate: VolumeCoordinate) -> Piece:
    """Give a piece in y. A potential's gradient is found by differences there."""
    if isinstance(piece, Potential):
        return _term(piece, coordinate, gradient=None)
    if isinstance(piece, SurfaceTension):
        return RadialTension(piece, coordinate)
    if isinstance(piece, Drift):
        return _term(piece, coordinate, 1)
    return _term(piece, coordinate) if isinstance(piece, Source) else piece


def in_volume(equation: Equation, coordinate: VolumeCoordinate) -> Equation:
    """Give the same equation in the volume coordinate y."""
    return replace(
        equation,
        pieces=tuple(_piece(piece, coordinate) for piece in equation.pieces),
        mobility=_mobility(equation.mobility, coordinate),
        field_equations=[_field(field, coordinate) for field in equation.field_equations],
        members=tuple(in_volume(member, coordinate) for member in equation.members),
    )


class RadialSetup(MovingSetup):
    """The set-up of a mesh that moves in y. Its inputs and its outputs are in r."""

    def __init__(
        self, geometry: Geometry, equation: Equation, options: MovingOptions, seeds: Seeds | None
    ) -> None:
        self.coordinate = coordinate = VolumeCoordinate(geometry)
        self._users_seeds = seeds
        flat = coordinate.flat
        if seeds is not None:
            seeds = replace(seeds, points=coordinate.volume(seeds.points), origin=np.zeros(1))
        walls = WallsWithAxis(flat, coordinate.axis) if geometry.has_free_hole else flat.walls(None)
        super().__init__(flat, walls, in_volume(equation, coordinate), options, seeds)
        if isinstance(walls, WallsWithAxis):
            self.remesher.sizing = RingSizing(coordinate, walls, options.max_nodes)

    def first_contact(self) -> Contact:
        if isinstance(self.walls, WallsWithAxis):
            return self.walls.first_contact()
        return super().first_contact()

    def _grading(self) -> RadialGrading:
        equation, options = self.equation, self.options
        exponent = equation.exponent_at_low_density(equation.scales.density) or 2.0
        exponent = exponent if options.follows_holes else 1.0  # which leaves no front to follow
        level = options.peak_level(equation)
        return RadialGrading(self.coordinate, self.walls, options.max_nodes, level, exponent)

    def initial(self, start: Start) -> tuple[ReferenceDensity, Density | None]:
        grid, radius = self.geometry.domain.grid, self.coordinate.radius
        rho0, of_radius = start.rho0, start.function
        function = None if of_radius is None else lambda y: of_radius(radius(y))
        if function:
            samples = sample(grid, function)
        else:
            r = radius(simplex.quadrature(1)[0] @ grid.points[grid.cells])
            cells = np.arange(len(r)).repeat(r.shape[1])
            local = shares_along(rho0.grid.points[grid.cells[cells]], r.reshape(-1, 1))
            samples = rho0.profile.at(cells, local).reshape(len(r), -1)
        profile = Profile.fit(samples, 1, rho0.profile.power)
        return replace(rho0, grid=grid, profile=profile, origin=np.zeros(1)), function

    def shown(self, snapshot: MovedSnapshot) -> MovedSnapshot:
        coordinate = self.coordinate
        tracers = None
        if snapshot.tracers is not None and self._users_seeds is not None:
            tracers = Tracers(self._users_seeds, coordinate.radius(snapshot.tracers.x))
        radial = RadialSnapshot(snapshot.rho0, snapshot.x, snapshot.velocity, coordinate.geometry)
        return radial.labelled(snapshot.names, snapshot.fields, tracers)

    def place(self, point: Array) -> str:
        return self.coordinate.geometry.place(self.coordinate.radius(point))
