"""Giving the cells along a new front the room that their mass had before the remeshing.

A new outline cuts slivers off the old one and takes in others, so the cells along it gain or lose
density. A stiff pressure would magnify that into a shock. So under one, those cells keep the old
density, and the front moves by the slivers' volume instead.
"""

from dataclasses import replace

import numpy as np

from ..._compiled import Array
from ..._density.profile import Profile
from ..._density.reference import ReferenceDensity
from ..._density.remap import remap
from ..._geometry.grid import Grid
from ..contact import Contact

_MOST = 1.3  # the largest ratio of volumes that is made up; more is a gap that has been filled
_ROUNDS = 3  # each of which squares the relative error in the volume


def with_room(old: Grid, rho0: ReferenceDensity, contact: Contact) -> ReferenceDensity:
    """Give ``rho0``, which has been remapped from the ``old`` mesh, with its front so adjusted.

    Each species' mass stays the same, and nodes on walls stay where they are.
    """
    grid = rho0.grid
    moves = np.zeros(len(grid), bool)
    moves[np.setdiff1d(contact.front_nodes, contact.nodes)] = True
    corners = moves[grid.cells].sum(axis=1)
    rim = corners > 0
    if not rim.any():
        return rho0
    uniform = Profile.linear(np.ones(old.cells.shape))
    node, site = contact.pairs()
    curved = node[contact.walls.surface.reach[site] > 0] if contact.curved else None
    received = remap(old, uniform, old.volumes, grid, 1.0, curved)[0].means()
    wanted = grid.volumes * np.where(rim, np.clip(received, 1 / _MOST, _MOST), 1)
    density, moved = rho0.cell_mass / wanted, grid
    outward, area = _normals(grid)
    lacking = grid.gather((wanted - grid.volumes) / np.maximum(corners, 1))
    distance = np.divide(lacking, area, np.zeros(len(grid)), where=moves)
    for _ in range(_ROUNDS):
        moved = grid.moved(grid.points + distance[:, None] * outward)
        missing = (rho0.mass - density @ moved.volumes) / density[rim].mean()
        distance += moves * missing / area[moves].sum()
    if not (moved.volumes > grid.volumes / _MOST**2).all():
        return rho0
    factors = grid.volumes / wanted * rho0.mass / (density @ moved.volumes)
    profile = replace(rho0.profile, scale=rho0.profile.scale * factors)
    roomy = replace(rho0, grid=moved, profile=profile)
    if rho0.shares is None:
        return roomy
    gains = rho0.shares @ rho0.cell_mass / (rho0.shares @ roomy.cell_mass).clip(1e-300)
    amounts = gains[:, None] * rho0.shares
    return roomy.grown(amounts.sum(axis=0), amounts / amounts.sum(axis=0))


def _normals(grid: Grid) -> tuple[Array, Array]:
    """Give each node's outward unit normal, and the volume that a unit move along it adds."""
    total = np.zeros_like(grid.points)
    np.add.at(total, grid.boundary, grid.normal_shares(grid.points, grid.boundary_sides)[:, None])
    area = np.linalg.norm(total, axis=1)
    return total / np.maximum(area, 1e-300)[:, None], area
