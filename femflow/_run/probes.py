"""Measuring a run's probes after each of its steps."""

from collections.abc import Mapping

import numpy as np

from .. import _checks
from .._compiled import Array
from .._density.local import density_near_points
from .._density.snapshot import MovedSnapshot, NodalSnapshot, Snapshot
from .._density.subdomains import mass_within
from .._errors import InputError
from .._geometry import nearest
from .._probe import Probe
from .._space.geometry import Geometry
from .._space.location import SpaceLocator
from .._space.space import Space
from .._terms.system import System

_RINGS = 3  # of cells round a point, within which a front changes the density there
_FOOT = 0.2  # the least pressure in those rings, over the highest, if they have no front
_SLIVER = (
    0.08  # the depth of a sliver over its cell's size, where a smooth wall turns by 35 degrees
)


class Gauges:
    """The ``probes`` of a run of this ``system`` in a ``geometry``, ready to be measured.

    Raise ``InputError`` if any of them cannot be.
    """

    def __init__(self, probes: Mapping[str, Probe], geometry: Geometry, system: System) -> None:
        self.probes, self.domain = probes, geometry.domain
        self._fields = [equation.name for equation in system.field_equations]
        for name, probe in probes.items():
            try:
                self._check_name(probe, system)
            except InputError as error:
                raise InputError(f"For the probe {name!r}: {error}") from None
        self._at_points = [name for name, probe in probes.items() if not isinstance(probe.at, str)]
        self._points = _points_of({name: probes[name] for name in self._at_points}, geometry)
        self._sites: _Sites | None = None

    def _check_name(self, probe: Probe, system: System) -> None:
        """Raise ``InputError`` if the probe names what the run lacks, or is ambiguous."""
        regions, groups = self.domain.regions, self.domain.groups
        if probe.of is not None:
            _checks.choice("species or field", probe.of, [*system.names, *self._fields])
        if not isinstance(probe.at, str):
            return
        _checks.choice("subdomain or boundary", probe.at, [*regions, *groups])
        if probe.at in regions and probe.at in groups:
            raise InputError(f"{probe.at!r} names a subdomain and a boundary. Rename one of them.")
        if probe.at in groups and probe.of in self._fields:
            raise InputError(
                f"{probe.of!r} is a field, and only a species has a flux through {probe.at!r}. "
                "Give a point or a subdomain."
            )

    def __call__(self, snapshot: Snapshot, is_saved: bool) -> list[float]:
        """Give each probe's value in this ``snapshot``.

        Unless it ``is_saved``, the density is reconstructed only as far as the probes need.
        """
        at_points = self._at_each_point(snapshot, is_saved) if self._at_points else {}
        return [
            at_points[name] if name in at_points else self._total(probe, snapshot)
            for name, probe in self.probes.items()
        ]

    def _at_each_point(self, snapshot: Snapshot, is_saved: bool) -> dict[str, float]:
        """Give the values of the probes that are at points, by their names."""
        values: dict[str | None, list[float]] = {}
        for of in {self.probes[name].of for name in self._at_points}:
            if of in self._fields:
                sites = self._sites_in(snapshot)
                found = np.where(sites.cells >= 0, sites.evaluated(snapshot.fields[of]), np.nan)
            else:
                found = self._density(_species(snapshot, of), is_saved)
            values[of] = found.tolist()
        return {name: values[self.probes[name].of][k] for k, name in enumerate(self._at_points)}

    def _sites_in(self, snapshot: Snapshot) -> "_Sites":
        """Give the points' places in the snapshot's mesh. On a fixed mesh they are found once."""
        if self._sites is None or self._sites.space is not snapshot.space:
            self._sites = _Sites(snapshot, self._points)
        return self._sites

    def _density(self, snapshot: Snapshot, is_saved: bool) -> Array:
        """Give the density at the points."""
        if type(snapshot) is MovedSnapshot and snapshot.grid.cell_dim > 1 and not is_saved:
            found = density_near_points(snapshot, self._points)
            if found is not None:
                return found
        sites = self._sites_in(snapshot)
        values = None if is_saved else snapshot.nodal_density
        if values is not None and not any(map(sites.has_front, snapshot.parts)):
            found = np.maximum(sites.evaluated(values), 0)
        else:
            found = snapshot.density_in(sites.cells, sites.local)
        return found * (sites.cells >= 0)

    def _total(self, probe: Probe, snapshot: Snapshot) -> float:
        """Give the value of a probe that is in a subdomain or on a boundary."""
        if probe.of in self._fields:
            space = snapshot.space.without_storage
            within = snapshot.domain_cells()
            is_in = np.isin(self.domain.cells[within], self.domain.regions[probe.at]) & (
                within >= 0
            )
            return float((space.cell_means(snapshot.fields[probe.of]) * space.measure)[is_in].sum())
        species = _species(snapshot, probe.of)
        if probe.at in self.domain.regions:
            return mass_within(species, probe.at)
        if species.inflow is None:
            return 0.0
        return float(species.inflow.rates[snapshot.geometry.domain.facets.members[probe.at]].sum())


class _Sites:
    """The ``cells`` of a snapshot's ``space`` that hold some points, or −1 where none does."""

    def __init__(self, snapshot: Snapshot, points: Array) -> None:
        self.space: Space = snapshot.space
        self.cells, self.local = snapshot.locate_near(points)
        self._unknowns = self.space.cell_unknowns[self.cells]
        self._basis = self.space.element.values(self.local)
        self._rings: list[Array] | None = None

    def evaluated(self, values: Array) -> Array:
        """Give at each point the function that has these ``values`` at the unknowns."""
        return np.einsum("pa,pa->p", values[self._unknowns], self._basis)

    def has_front(self, species: Snapshot) -> bool:
        """Say whether a species on a fixed mesh may have a front near any of the points."""
        assert isinstance(species, NodalSnapshot)
        if self.space.degree > 1 or (species.exponent or 1) <= 1:
            return False
        if self._rings is None:
            self._rings = [_near(self.space, unknowns) for unknowns in self._unknowns]
        least = _FOOT ** (1 / ((species.exponent or 1) - 1))
        around = (species.values[ring] for ring in self._rings)
        return any(values.min() < least * values.max() for values in around)


def _near(space: Space, unknowns: Array) -> Array:
    """Give the unknowns within ``_RINGS`` rings of these."""
    start, column = space.pattern.start, space.pattern.column
    for _ in range(_RINGS):
        unknowns = np.unique(np.concatenate([column[start[i] : start[i + 1]] for i in unknowns]))
    return unknowns


def _species(snapshot: Snapshot, name: str | None) -> Snapshot:
    """Give the snapshot of the species of this ``name``, or with no name, of them all."""
    return snapshot if name is None else snapshot.parts[snapshot.names.index(name)]


def _points_of(probes: Mapping[str, Probe], geometry: Geometry) -> Array:
    """Give the points (n, d) of these ``probes``, measured from the geometry's origin."""
    dim = len(geometry.origin)
    for name, probe in probes.items():
        if len(probe.at) != dim:
            raise InputError(
                f"The probe {name!r} is at {probe.at}, but the mesh's points have {dim} "
                "coordinates. Give as many."
            )
    return np.reshape([probe.at for probe in probes.values()], (-1, dim)) - geometry.origin


def check_inside(probes: Mapping[str, Probe], geometry: Geometry) -> None:
    """Raise ``InputError`` if a probe's point is outside a domain that has walls all round.

    A facet cuts a sliver off a curved wall, and a point in that sliver counts as inside.
    """
    at_points = {name: probe for name, probe in probes.items() if not isinstance(probe.at, str)}
    points, grid = _points_of(at_points, geometry), geometry.domain.grid
    if not (at_points and geometry.is_walled):
        return
    if grid.cell_dim < grid.point_dim:
        cells, offsets = nearest.among(grid.points[grid.cells], points)
        is_outside = np.ones(len(points), bool)
    else:
        is_outside = SpaceLocator(geometry.space)(points)[0] < 0
        if not is_outside.any():
            return
        closest = nearest.on_sides(grid, grid.boundary_sides, points)
        cells, offsets = closest.side // (grid.cell_dim + 1), closest.point - points
    sizes = np.ptp(grid.points[grid.cells[cells]], axis=1).max(axis=1)
    distances = np.linalg.norm(offsets, axis=1)
    is_outside &= distances > (_SLIVER if grid.point_dim > 1 else 1e-9) * sizes
    for (name, probe), distance in zip(at_points.items(), distances * is_outside):
        if distance:
            low, high = map(geometry.place, (grid.points.min(axis=0), grid.points.max(axis=0)))
            raise InputError(
                f"The probe {name!r} is at {probe.at}, which is {distance:.3g} outside the domain. "
                f"Give a point in the mesh, which lies between {low} and {high}."
            )
