"""A new mesh with the old connectivity, for a jam at a re-entrant corner.

Flow round such a corner jams a few cells long before the rest are worn. Moving the nodes back to
where they started, while the front keeps its place, mends that without a new triangulation.
"""

import numpy as np
from scipy.spatial import cKDTree

from ..._compiled import Array
from ..._geometry import simplex
from ..._geometry.grid import Grid
from ..contact import Contact
from .sizing import Sizing


def rezone(
    reference: Grid, old: Grid, mass: Array, contact: Contact, sizing: Sizing, jam: Array
) -> tuple[Grid, Contact] | None:
    """The mesh, or None if ``jam`` is elsewhere or the mesh would be worse than a new one."""
    x, front = old.points, contact.front_nodes
    if not len(sizing.corners):
        return None
    corners, sizes = cKDTree(sizing.corners), sizing.wanted(old, x, mass, front)[0]
    nearest = np.linalg.norm(x - jam, axis=1).argmin()
    if corners.query(jam)[0] > 4 * sizes[nearest]:
        return None
    points = reference.points.copy()
    if len(front):
        to_corner, to_front = corners.query(x)[0], cKDTree(x[front]).query(x)[0]
        share = 1 - to_front / np.maximum(to_corner + to_front, 1e-300)
        points += share[:, None] * (x - points)
    points[contact.nodes[contact.fixed]] = x[contact.nodes[contact.fixed]]
    sites = contact.settle(points).sites
    volume, slope = simplex.volumes_and_slopes(points, old.cells)
    if volume.min() <= 0 or abs(volume.sum() - old.volumes.sum()) > 0.05 * volume.min():
        return None
    size = simplex.edge_length(volume, old.dim) / sizes[old.cells].mean(axis=1)
    coarse = max(np.quantile(size, 0.98), size[(old.cells == nearest).any(axis=1)].mean())
    if simplex.quality(volume, slope).min() < 0.5 or coarse > 1.3:
        return None
    grid = reference.moved(points)
    return grid, Contact(contact.walls, grid, contact.nodes, sites, contact.fixed)
