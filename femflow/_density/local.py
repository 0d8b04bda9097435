"""The density of a moving mesh at a few points, from the cells round them alone."""

from dataclasses import replace

import numpy as np

from .._compiled import Array
from .._geometry.search import Locator
from .recovery import recover
from .snapshot import MovedSnapshot

_RINGS = 3  # round a point's nearest node: one to reach its cell's corners, and two for their fits


def density_near_points(snapshot: MovedSnapshot, points: Array) -> Array | None:
    """Give the density at ``points`` (n, d), for far less work than the whole recovery takes.

    It lacks only the small correction that ``recover`` makes over the whole mesh. The result is
    None if a point is just off the mesh, where it may lie in a sliver at a curved wall.
    """
    rho0, x = snapshot.rho0, snapshot.x
    grid = rho0.grid
    squares = sum((x[:, k] - points[:, k, None]) ** 2 for k in range(x.shape[1]))
    nearest = np.argmin(squares, axis=1)
    start, star = grid.stars
    nodes = nearest
    for _ in range(_RINGS):
        counts = start[nodes + 1] - start[nodes]
        places = np.repeat(start[nodes] - counts.cumsum() + counts, counts) + np.arange(
            counts.sum()
        )
        cells = np.unique(star[places])
        nodes = np.unique(grid.cells[cells])
    patch = grid.part(cells)[0]
    holders, local = Locator(x[nodes], patch.cells)(points)
    if (is_off := holders < 0).any():
        width = np.ptp(x[nodes][patch.cells], axis=1).max()
        if (np.linalg.norm(x[nearest] - points, axis=1)[is_off] < width).any():
            return None
    profile = replace(
        rho0.profile, scale=rho0.profile.scale[cells], shape=rho0.profile.shape[cells]
    )
    if is_off.all() or not profile.scale.any():
        return np.zeros(len(points))
    on_patch = replace(rho0, grid=patch, profile=profile, groups={}, shares=None)
    return recover(on_patch, x[nodes], polish=False).at(holders, local) * ~is_off
