"""A fixed mesh in open space, which is replaced before the mass can feel its edge.

One that takes the mass over is a box of even cells, less those that are far from the support. One
that only checks a moving mesh is coarser and roomier, so that mass can go where that has no nodes.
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
from .._geometry.walls import FREE
from .._space.geometry import Geometry

_OUTSIDE = 1e-5  # the share of the mass, in the faintest cells, that is no part of the support
_FELT = 1e-4  # the share at the nodes on the edge, from which the mesh is too small
_MARGIN = 2.5  # cells round the support; more would need fewer new meshes, but coarser ones
_FINER = 0.5  # the least size over the old one, as a fixed mesh needs more cells at a front
_SPARSE = 30  # the most nodes in the whole box, over the limit
_ROOM = {1: 2.0, 2: 0.4, 3: 0.3}  # a roomy box's margin over the support's width, by dimension
_CHECKING_NODES = {1: 400, 2: 900, 3: 1500}  # and its fewest nodes


def box_round(snapshots: list[Snapshot], limit: int) -> Geometry:
    """One that holds them all with room to spare, on at most ``limit`` nodes if that can be."""
    support, first = np.vstack([_support(snapshot) for snapshot in snapshots]), snapshots[0]
    mass, (d, width) = first.density * first.volumes, (support.shape[1], np.ptp(support, axis=0))
    own = float(simplex.edge_length(first.volumes, d) @ mass / mass.sum())
    size = max(_FINER * own, (width.prod() / limit) ** (1 / d) / _SPARSE ** (1 / d))
    while len(grid := _cells_near(support, size)) > limit and size < width.max():
        size *= 1.01 * (len(grid) / limit) ** (1.2 / d)
    return geometry_of(grid, first.geometry)


def geometry_of(grid: Grid, run: Geometry) -> Geometry:
    """Give a box the origin and symmetry of the ``run``. In 1D it keeps a wall at either end."""
    counts, kinds = (len(grid), len(grid.cells)), np.full(len(grid.boundary), FREE)
    domain = Domain(grid, {}, np.arange(counts[0]), np.arange(counts[1]), counts)
    if grid.cell_dim == 1:
        kinds[np.argsort(grid.points[grid.boundary[:, 0], 0])] = _kinds_of_ends(run)
    return replace(run, domain=domain, kinds=kinds)


def _kinds_of_ends(geometry: Geometry) -> Array:
    """Give the kinds of an interval's left end and of its right one."""
    grid = geometry.domain.grid
    return geometry.kinds[np.argsort(grid.points[grid.boundary[:, 0], 0])[[0, -1]]]


def has_roomy_box(geometry: Geometry) -> bool:
    """Say whether a box can stand for the space: it has no walls, or only one end of a line."""
    grid = geometry.domain.grid
    return bool((geometry.kinds == FREE).all()) or (grid.cell_dim == 1 and len(grid.boundary) == 2)


def roomy_box(snapshot: Snapshot, at_start: bool) -> Geometry:
    """Give a box with a wide margin round the support, and ``at_start`` round the user's mesh."""
    run, (low, high) = snapshot.geometry, _extent(snapshot)
    own, d = run.domain.grid.points, len(low)
    low, high = low - _ROOM[d] * (high - low), high + _ROOM[d] * (high - low)
    if at_start:
        low, high = np.minimum(low, own.min(axis=0)), np.maximum(high, own.max(axis=0))
    nodes = max(_CHECKING_NODES[d], len(snapshot.x) // 2)
    if d == 1:
        ends = np.where(_kinds_of_ends(run) == FREE, [low[0], high[0]], [own.min(), own.max()])
        return geometry_of(from_skfem(shapes.interval(ends[0], ends[1], nodes)).grid, run)
    make, size = (
        shapes.rectangle if d == 2 else shapes.box,
        ((high - low).prod() / nodes) ** (1 / d),
    )
    return geometry_of(from_skfem(make(low, high, size=min(size, *(high - low) / 4))).grid, run)


def _extent(snapshot: Snapshot) -> tuple[Array, Array]:
    """Give the corners of the least box round the support."""
    points = snapshot.x[snapshot.grid.cells[_holding(snapshot)]].reshape(-1, snapshot.x.shape[1])
    return points.min(axis=0), points.max(axis=0)


def _room_left(box: Geometry, snapshot: Snapshot) -> float:
    """Give the least gap between the support and an open side of a box, over the box's width."""
    points, (low, high) = box.domain.grid.points, _extent(snapshot)
    gaps = np.array([low - points.min(axis=0), points.max(axis=0) - high]) / np.ptp(points, axis=0)
    return float((gaps[_kinds_of_ends(box) == FREE] if len(low) == 1 else gaps).min())


def is_crowded(box: Geometry, snapshot: Snapshot) -> bool:
    """Say whether a support has used up most of the margin of its roomy box."""
    room = _ROOM[snapshot.x.shape[1]]
    return _room_left(box, snapshot) < room / (1 + 2 * room) / 3


def is_outgrown(box: Geometry, snapshot: Snapshot) -> bool:
    return _room_left(box, snapshot) < 0


def _holding(snapshot: Snapshot) -> Array:
    """Give the cells that hold all but a trace of the mass."""
    density, order = snapshot.density, np.argsort(snapshot.density)
    mass = (density * snapshot.volumes)[order].cumsum()
    return order[mass > _OUTSIDE * mass[-1]]


def _support(snapshot: Snapshot) -> Array:
    """The corners, the centres and the edges' middles of its cells."""
    corners = snapshot.x[snapshot.grid.cells[_holding(snapshot)]]
    middles = corners[:, simplex.edge_pairs(corners.shape[2])].mean(axis=2)
    points = np.concatenate([corners, middles, corners.mean(axis=1, keepdims=True)], axis=1)
    return np.unique(points.reshape(-1, corners.shape[2]), axis=0)


def _cells_near(support: Array, size: float) -> Grid:
    make, margin = shapes.rectangle if support.shape[1] == 2 else shapes.box, _MARGIN * size
    box = from_skfem(make(support.min(axis=0) - margin, support.max(axis=0) + margin, size=size))
    gaps = cKDTree(support).query(box.grid.points, distance_upper_bound=margin)[0]
    return box.grid.part(np.isfinite(gaps)[box.grid.cells].all(axis=1))[0]


def is_felt(geometry: Geometry, rho: Array) -> bool:
    """Whether a fixed mesh is in open space, and these densities have reached its edge."""
    if geometry.is_walled:
        return False
    mass = geometry.space.weights * rho.sum(axis=0)
    rim = np.unique(geometry.domain.grid.boundary[geometry.kinds == FREE])
    return bool(mass[rim].sum() > _FELT * mass.sum())
