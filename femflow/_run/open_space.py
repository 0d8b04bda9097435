"""A fixed mesh in open space, which is replaced before the mass can feel its edge.

A mesh that takes the mass over is a box of even cells, less those that are far from the support. A
mesh that only checks a moving one is a *roomy* box. It is coarser and wider, so that mass can go
where the moving mesh has no nodes.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from .. import shapes
from .._compiled import Array
from .._density.snapshot import Snapshot
from .._geometry import simplex
from .._geometry.domain import Domain, from_skfem
from .._geometry.grid import Grid
from .._geometry.walls import FREE, WALL
from .._space.geometry import Geometry

_OUTSIDE = 1e-5  # the share of the mass, in the faintest cells, that is no part of the support
_FELT = 1e-4  # a mesh is too small once the nodes on its edge have this share of the mass
_MARGIN = 2.5  # the margin round the support, in cells; more means fewer new meshes, but coarser
_FINER = 0.5  # the least ratio of new to old cell size, as a fixed mesh needs more cells at a front
_SPARSE = 30  # before its far cells are dropped, a box has at most this times the limit of nodes
_ROOM = {1: 2.0, 2: 0.4, 3: 0.3}  # a roomy box's margin over the support's width, by dimension
_CHECKING_NODES = {1: 400, 2: 900, 3: 1500}  # a roomy box's fewest nodes, by dimension


def box_round(snapshots: list[Snapshot], limit: int) -> Geometry:
    """Give a box that holds all the ``snapshots`` with room to spare.

    It has at most ``limit`` nodes, if that is possible.
    """
    support = np.vstack([_support(snapshot) for snapshot in snapshots])
    d, width = support.shape[1], np.ptp(support, axis=0)
    first = snapshots[0]
    mass = first.density * first.volumes
    old_size = float(simplex.edge_length(first.volumes, d) @ mass / mass.sum())
    size = max(_FINER * old_size, (width.prod() / limit) ** (1 / d) / _SPARSE ** (1 / d))
    while len(grid := _cells_near(support, size)) > limit and size < width.max():
        size *= 1.01 * (len(grid) / limit) ** (1.2 / d)
    return geometry_of(grid, first.geometry)


def geometry_of(grid: Grid, run: Geometry) -> Geometry:
    """Give the geometry of a box's ``grid``, with the origin and the symmetry of the ``run``.

    Its boundary is free, except that in 1D each end keeps the kind that it has in the run. An end
    on the axis of a symmetry is a wall.
    """
    counts = len(grid), len(grid.cells)
    kinds = np.full(len(grid.boundary), FREE)
    domain = Domain(grid, {}, np.arange(counts[0]), np.arange(counts[1]), counts)
    if grid.cell_dim == 1:
        kinds[np.argsort(grid.points[grid.boundary[:, 0], 0])] = _kinds_of_ends(run)
        if run.symmetry:
            kinds[grid.points[grid.boundary[:, 0], 0] <= -run.origin[0]] = WALL
    return replace(run, domain=domain, kinds=kinds, users_domain=run.users_domain or run.domain)


def _kinds_of_ends(geometry: Geometry) -> Array:
    """Give the kinds of an interval's left end and of its right one."""
    grid = geometry.domain.grid
    return geometry.kinds[np.argsort(grid.points[grid.boundary[:, 0], 0])[[0, -1]]]


def has_roomy_box(geometry: Geometry) -> bool:
    """Say whether a box can stand for the space: all its boundary is free, or it is an interval."""
    grid = geometry.domain.grid
    return bool((geometry.kinds == FREE).all()) or (grid.cell_dim == 1 and len(grid.boundary) == 2)


def roomy_box(snapshot: Snapshot, at_start: bool) -> Geometry:
    """Give a box with a wide margin round the support, and ``at_start`` round the user's mesh."""
    run = snapshot.geometry
    users_points = run.domain.grid.points
    low, high = _extent(snapshot)
    d = len(low)
    low, high = low - _ROOM[d] * (high - low), high + _ROOM[d] * (high - low)
    if at_start:
        low, high = (
            np.minimum(low, users_points.min(axis=0)),
            np.maximum(high, users_points.max(axis=0)),
        )
    nodes = max(_CHECKING_NODES[d], len(snapshot.x) // 2)
    if d == 1:
        ends = np.where(
            _kinds_of_ends(run) == FREE, [low[0], high[0]], [users_points.min(), users_points.max()]
        )
        if run.symmetry:
            ends[0] = max(ends[0], -run.origin[0])
        return geometry_of(from_skfem(shapes.interval(ends[0], ends[1], nodes)).grid, run)
    make = shapes.rectangle if d == 2 else shapes.box
    size = ((high - low).prod() / nodes) ** (1 / d)
    return geometry_of(from_skfem(make(low, high, size=min(size, *(high - low) / 4))).grid, run)


def _extent(snapshot: Snapshot) -> tuple[Array, Array]:
    """Give the corners of the least box round the support."""
    points = snapshot.x[snapshot.grid.cells[_holding(snapshot)]].reshape(-1, snapshot.x.shape[1])
    return points.min(axis=0), points.max(axis=0)


def _room_left(box: Geometry, snapshot: Snapshot) -> float:
    """Give the least gap between the support and an open side of a box, over the box's width."""
    points = box.domain.grid.points
    low, high = _extent(snapshot)
    gaps = np.array([low - points.min(axis=0), points.max(axis=0) - high]) / np.ptp(points, axis=0)
    return float((gaps[_kinds_of_ends(box) == FREE] if len(low) == 1 else gaps).min())


def is_crowded(box: Geometry, snapshot: Snapshot) -> bool:
    """Say whether a support has used up most of the margin of its roomy box."""
    room = _ROOM[snapshot.x.shape[1]]
    return _room_left(box, snapshot) < room / (1 + 2 * room) / 3


def is_outgrown(box: Geometry, snapshot: Snapshot) -> bool:
    """Say whether a support reaches beyond an open side of its roomy box."""
    return _room_left(box, snapshot) < 0


def _holding(snapshot: Snapshot) -> Array:
    """Give the cells that hold all but a trace of the mass."""
    density, order = snapshot.density, np.argsort(snapshot.density)
    mass = (density * snapshot.volumes)[order].cumsum()
    return order[mass > _OUTSIDE * mass[-1]]


def _support(snapshot: Snapshot) -> Array:
    """Give points (n, d) that cover the support: its cells' corners, centres and edges' middles."""
    corners = snapshot.x[snapshot.grid.cells[_holding(snapshot)]]
    middles = corners[:, simplex.edge_pairs(corners.shape[2])].mean(axis=2)
    points = np.concatenate([corners, middles, corners.mean(axis=1, keepdims=True)], axis=1)
    return np.unique(points.reshape(-1, corners.shape[2]), axis=0)


def _cells_near(support: Array, size: float) -> Grid:
    """Give the cells of an even mesh of this ``size`` that are near the points of a ``support``."""
    make = shapes.rectangle if support.shape[1] == 2 else shapes.box
    margin = _MARGIN * size
    box = from_skfem(make(support.min(axis=0) - margin, support.max(axis=0) + margin, size=size))
    gaps = cKDTree(support).query(box.grid.points, distance_upper_bound=margin)[0]
    return box.grid.part(np.isfinite(gaps)[box.grid.cells].all(axis=1))[0]


def is_felt(geometry: Geometry, rho: Array) -> bool:
    """Say whether a fixed mesh is in open space, and the mass has reached its edge.

    ``rho`` has the nodal densities, (species, nodes).
    """
    if geometry.is_walled:
        return False
    mass = geometry.space.weights * rho.sum(axis=0)
    rim = np.unique(geometry.domain.grid.boundary[geometry.kinds == FREE])
    return bool(mass[rim].sum() > _FELT * mass.sum())
