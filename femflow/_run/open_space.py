"""A fixed mesh in open space, which is replaced before the mass can feel its edge.

It is a box of even cells, less those that are far from the support.
"""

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


def box_round(snapshots: list[Snapshot], limit: int) -> Geometry:
    """One that holds them all with room to spare, on at most ``limit`` nodes if that can be."""
    support, first = np.vstack([_support(snapshot) for snapshot in snapshots]), snapshots[0]
    mass, (d, width) = first.density * first.volumes, (support.shape[1], np.ptp(support, axis=0))
    own = float(simplex.edge_length(first.volumes, d) @ mass / mass.sum())
    size = max(_FINER * own, (width.prod() / limit) ** (1 / d) / _SPARSE ** (1 / d))
    while len(grid := _cells_near(support, size)) > limit and size < width.max():
        size *= 1.01 * (len(grid) / limit) ** (1.2 / d)
    counts = len(grid), len(grid.cells)
    domain = Domain(grid, {}, np.arange(counts[0]), np.arange(counts[1]), counts)
    return Geometry(domain, first.origin, np.full(len(grid.boundary), FREE))


def _support(snapshot: Snapshot) -> Array:
    """The corners, the centres and the edges' middles of its cells."""
    density, order = snapshot.density, np.argsort(snapshot.density)
    mass = (density * snapshot.volumes)[order].cumsum()
    corners = snapshot.x[snapshot.grid.cells[order[mass > _OUTSIDE * mass[-1]]]]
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
    mass, rim = geometry.space.weights * rho.sum(axis=0), np.unique(geometry.domain.grid.boundary)
    return bool(mass[rim].sum() > _FELT * mass.sum())
