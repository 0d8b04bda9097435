"""The mass within a named subdomain of the user's mesh.

A subdomain is a part of space, and stays where it is. On the user's own fixed mesh it is a set of
cells. The cells of a moving mesh, or of a box in open space, are cut by its edge. Each of those
gives the subdomain the share of its mass that lies in their intersection.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .._geometry import search, simplex
from .._geometry.clipping import intersections, may_meet
from .._geometry.domain import Domain
from .._geometry.grid import connect_rows
from .._space.geometry import Geometry
from .radial import VolumeCoordinate
from .snapshot import MovedSnapshot, NodalSnapshot, Snapshot
from .species import SpeciesSnapshot


def cells_named(domain: Domain, name: Any) -> Array:
    """Give a mask of the ``domain``'s cells that are in the subdomain with this ``name``.

    Raise InputError if there is no such subdomain.
    """
    if not domain.regions:
        raise InputError(
            f"Unknown subdomain {name!r}: the mesh has none. Name them with Physical groups in "
            "Gmsh, or with mesh.with_subdomains."
        )
    is_member = np.zeros(domain.counts[1], bool)
    is_member[domain.regions[_checks.choice("subdomain", str(name), domain.regions)]] = True
    return is_member[domain.cells]


def mass_within(snapshot: Snapshot, name: str) -> float:
    """Give the mass of a ``snapshot`` that lies in the subdomain with this ``name``."""
    subdomain = _subdomain(snapshot, name)
    if isinstance(snapshot, NodalSnapshot) and snapshot.geometry.users_domain is None:
        return float(subdomain.weights @ snapshot.values)
    part = subdomain.part_of(snapshot, degree=2)
    masses = snapshot.density * snapshot.volumes
    return float(masses[part.is_whole].sum() + masses[part.cells] @ part.shares.sum(axis=1))


def particles_within(snapshot: Snapshot, name: str) -> tuple[Array, Array]:
    """Give points (n, d) and masses (n,) that stand for the density in the named subdomain."""
    subdomain = _subdomain(snapshot, name)
    places, masses = snapshot.particles()
    d = places.shape[2]
    if isinstance(snapshot, NodalSnapshot) and snapshot.geometry.users_domain is None:
        return places[subdomain.is_member].reshape(-1, d), masses[subdomain.is_member].ravel()
    part = subdomain.part_of(snapshot, simplex.EXACTNESS[d])
    cell_masses = snapshot.density * snapshot.volumes
    masses = masses * (cell_masses / masses.sum(axis=1).clip(1e-300))[:, None]
    cut_places = part.local @ snapshot.flat.x[snapshot.grid.cells[part.cells]]
    if subdomain.coordinate:
        cut_places = subdomain.coordinate.radius(cut_places)
    cut_masses = cell_masses[part.cells, None] * part.shares
    return (
        np.vstack([places[part.is_whole].reshape(-1, d), cut_places.reshape(-1, d)]),
        np.concatenate([masses[part.is_whole].ravel(), cut_masses.ravel()]),
    )


def _subdomain(snapshot: Snapshot, name: str) -> "_Subdomain":
    """Give the named subdomain, which the snapshot's geometry keeps from one step to the next."""
    geometry = snapshot.geometry
    in_volume = geometry.symmetry is not None and not isinstance(snapshot, NodalSnapshot)
    key = str(name), in_volume
    if key not in geometry.subdomains:
        geometry.subdomains[key] = _Subdomain(geometry, name, in_volume)
    return geometry.subdomains[key]


class _Part(NamedTuple):
    """The part of a mesh that lies in a subdomain.

    ``is_whole`` is a mask of the cells that are wholly inside. The rest is made of pieces, and
    piece p lies in ``cells[p]``. Its quadrature points have the barycentric coordinates ``local``
    (pieces, points, d + 1) there, and the ``shares`` (pieces, points) of that cell's mass.
    """

    is_whole: Array
    cells: Array
    local: Array
    shares: Array


class _Subdomain:
    """The subdomain with this ``name`` in a ``geometry``, with all that depends on it alone.

    If it is ``in_volume``, its mesh is in the volume coordinate, in which a mesh of radii moves.
    """

    def __init__(self, geometry: Geometry, name: str, in_volume: bool) -> None:
        domain = geometry.users_domain or geometry.domain
        self.is_member = cells_named(domain, name)
        self.coordinate = VolumeCoordinate(geometry) if in_volume else None
        self._grid = self.coordinate.flat.domain.grid if self.coordinate else domain.grid
        self._geometry = geometry
        self._is_walled = geometry.is_walled and geometry.users_domain is None

    @cached_property
    def weights(self) -> Array:
        """The weights wᵢ for which Σ wᵢ ρᵢ is the mass within, on the user's own fixed mesh."""
        space = self._geometry.space
        return space.assemble_vector(space.cell_weights * self.is_member[:, None])

    @cached_property
    def _edge(self) -> search.BoxTree | None:
        """The boxes of the facets through which mass can leave the subdomain, if there are any."""
        grid, n = self._grid, self._grid.cell_dim + 1
        is_beyond = np.where(grid.twin < 0, not self._is_walled, ~self.is_member[grid.twin // n])
        sides = np.flatnonzero(self.is_member.repeat(n) & is_beyond)
        corners = grid.points[grid.nodes_of_sides(sides)]
        return search.BoxTree(*search.bounds(corners)) if len(sides) else None

    @cached_property
    def _locator(self) -> search.Locator:
        return search.Locator(self._grid.points, self._grid.cells)

    @cached_property
    def _centres(self) -> cKDTree:
        return cKDTree(self._grid.points[self._grid.cells].mean(axis=1))

    def _holds(self, points: Array) -> Array:
        """Say which ``points`` are inside. One just beyond a curved wall has the nearest cell."""
        cell = self._locator(points)[0]
        if self._is_walled and (is_off := cell < 0).any():
            cell[is_off] = self._centres.query(points[is_off])[1]
        return (cell >= 0) & self.is_member[cell]

    def part_of(self, snapshot: Snapshot, degree: int) -> _Part:
        """Give the part of the ``snapshot``'s mesh that lies in the subdomain.

        The rule on its pieces is exact to this ``degree``.
        """
        x, cells = snapshot.flat.x, snapshot.grid.cells
        corners = x.take(cells, axis=0)
        is_near = np.zeros(len(cells), bool)
        if self._edge:
            is_near[self._edge.meeting(*search.bounds(corners), expect=2)[0]] = True
        near = np.flatnonzero(is_near)
        row, other, planes = self._locator.pairs(corners[near])
        meets = may_meet(planes)
        row, is_inside, planes = row[meets], self.is_member[other[meets]], planes[meets]
        reaches_in, reaches_out = (
            np.bincount(row[side], minlength=len(near)) > 0 for side in (is_inside, ~is_inside)
        )
        is_cut = reaches_in & (reaches_out | (not self._is_walled))

        # The cells that are clear of the edge form a few patches, each wholly inside or outside.
        clear = np.flatnonzero(~is_near)
        patch = connect_rows(len(x), cells[clear])[cells[clear, 0]]
        _, firsts, patch = np.unique(patch, return_index=True, return_inverse=True)
        is_whole = np.zeros(len(cells), bool)
        is_whole[clear] = self._holds(corners[clear[firsts]].mean(axis=1))[patch]
        is_whole[near] = reaches_in & ~is_cut
        if self._is_walled and len(in_slivers := near[~(reaches_in | reaches_out)]):
            is_whole[in_slivers] = self._holds(corners[in_slivers].mean(axis=1))

        pairs = np.flatnonzero(is_cut[row])
        pieces = intersections(planes[pairs])
        row, is_inside = row[pairs[pieces.pair]], is_inside[pairs[pieces.pair]]
        rule, weights = simplex.gauss_rule(cells.shape[1] - 1, degree)
        local = rule @ pieces.corners
        amounts = _shape(snapshot, near[row], local) * weights * pieces.share[:, None]

        # Between walls, the sliver of a cell that is off the user's mesh goes with the rest of that
        # cell. In open space, what is off that mesh is in no subdomain.
        total = np.bincount(row, amounts.sum(axis=1), len(near))
        if not self._is_walled:
            off = np.flatnonzero(is_cut & (np.bincount(row, pieces.share, len(near)) < 1 - 1e-9))
            whole = _shape(snapshot, near[off], np.tile(rule, (len(off), 1, 1))) @ weights
            total[off] = np.maximum(total[off], whole)
        row = row[is_inside]
        return _Part(is_whole, near[row], local[is_inside], amounts[is_inside] / total[row, None])


def _shape(snapshot: Snapshot, cells: Array, local: Array) -> Array:
    """Give a positive multiple of the mass per volume at the points ``local`` of these ``cells``.

    ``local`` is (cells, points, d + 1), and each cell has a multiple of its own. A moving cell's
    mass keeps the shape that it has in ρ₀, as it does in ``Snapshot.particles``.
    """
    holders, points = cells.repeat(local.shape[1]), local.reshape(-1, local.shape[2])
    if isinstance(snapshot, SpeciesSnapshot):
        shares = np.einsum("cpa,ca->cp", local, snapshot.corner_shares[cells])
        return _shape(snapshot.total, cells, local) * shares.clip(1e-100)
    if isinstance(snapshot, MovedSnapshot):
        profile = snapshot.profile if snapshot.rho0.on_nodes else snapshot.rho0.profile
        values = profile.at(holders, points)
    else:
        assert isinstance(snapshot, NodalSnapshot)
        space = snapshot.space
        values = space.evaluate(snapshot.values, holders, points)
        if space.factor is not None:
            values *= space.factor(space.places_in(holders, points)[:, 0] + space.origin[0])
    return values.clip(1e-200).reshape(local.shape[:2])
