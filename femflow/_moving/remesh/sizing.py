"""How large the cells of a new mesh should be."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..._compiled import Array
from ..._geometry import simplex
from ..._geometry.grid import Grid
from ..._geometry.triangulate import GRADATION, Size, grade
from ..._geometry.walls import Walls

_FRONT = 0.75  # the size at a front, over the size behind it
_CORNER = 0.3  # the size at a re-entrant right angle, over the size round it
_HEAVIEST = 5.0  # the most mass that a cell may hold, over the mean


def default_node_limit(grid: Grid) -> int:
    """Give the most nodes that a new mesh may have by default, from the user's ``grid``."""
    return max(int(1.15 * len(grid)), (400, 2000, 12_000)[grid.cell_dim - 1])


def _centroid(x: Array, cells: Array, volume: Array) -> Array:
    return volume @ x[cells].mean(axis=1) / volume.sum()


class Sizing:
    """The user's sizes, made finer where the solution needs it, within ``limit`` nodes."""

    def __init__(self, walls: Walls, limit: int) -> None:
        self.grid, self.closed, self.limit = walls.grid, walls.closed, limit
        self.corners = self.sharpness = np.empty(0)
        if walls.exist and self.grid.cell_dim == 2:
            site = np.flatnonzero(walls.partner >= 0)
            normal = walls.surface.normal
            self.corners = walls.surface.position[site]
            cosine = (normal[site] * normal[walls.partner[site]]).sum(axis=1)
            self.sharpness = 1 - np.clip(cosine, 0, 1)

    @cached_property
    def _lookup(self) -> tuple[cKDTree, Array]:
        return cKDTree(self.grid.points), self.grid.node_sizes(self.grid.volumes)

    def users_sizes(self, points: Array, grid: Grid, x: Array, volume: Array) -> Array:
        """Give the sizes of the user's mesh at ``points``.

        In the open they move and grow with the support. That is ``grid``, with its nodes at ``x``
        and with this ``volume`` in each cell.
        """
        tree, sizes = self._lookup
        if self.closed:
            return sizes[tree.query(points)[1]]
        user_grid = self.grid
        growth = (volume.sum() / user_grid.volumes.sum()) ** (1 / grid.cell_dim)
        points = (points - _centroid(x, grid.cells, volume)) / growth
        return (
            growth
            * sizes[
                tree.query(
                    points + _centroid(user_grid.points, user_grid.cells, user_grid.volumes)
                )[1]
            ]
        )

    def wanted(
        self, grid: Grid, x: Array, cell_mass: Array, front: Array, graded: Array | None
    ) -> tuple[Array, bool]:
        """Give the sizes wanted at the nodes ``x`` of ``grid``, which is a mesh of the support.

        Also say whether the user's own mesh would serve. ``front`` lists the nodes on the front.
        ``graded`` has the sizes that a peak or a hole wants, if one is being followed.
        """
        d, volume = grid.cell_dim, simplex.volumes(x, grid.cells)

        def cells_for(sizes: Array) -> float:
            unit = simplex.edge_length(volume, d)
            return float(((unit / sizes[grid.cells].mean(axis=1)) ** d).sum())

        user_sizes = self.users_sizes(x, grid, x, volume)
        # A small support gets a fair share of the cells, and so does each piece of it.
        count = cells_for(user_sizes)
        enough = max(count, len(self.grid.cells) / 3, 40 if d == 1 else 300)
        sizes = user_sizes * (count / enough) ** (1 / d)
        piece = np.bincount(grid.components[grid.cells[:, 0]], volume)
        smallest = simplex.edge_length(np.maximum(piece, 1e-4 * piece.sum()) / (15 * d * d), d)
        sizes = np.minimum(sizes, smallest[grid.components])
        density = np.maximum(grid.gather(cell_mass) / grid.gather(volume), 1e-30 * cell_mass.max())
        heaviest = _HEAVIEST * cell_mass.sum() / enough
        sizes = np.minimum(sizes, simplex.edge_length(heaviest / density, d))
        if len(self.corners):  # all the flow round such a corner passes through a few cells
            distance, nearest = cKDTree(self.corners).query(x)
            typical = volume @ sizes[grid.cells].mean(axis=1) / volume.sum()
            finest = np.maximum(sizes, typical) * (1 - (1 - _CORNER) * self.sharpness[nearest])
            sizes = np.minimum(sizes, finest + 0.6 * GRADATION * distance)
        sizes = sizes if graded is None else np.minimum(sizes, graded)
        user_mesh_serves = bool((sizes > 0.7 * user_sizes).all()) and len(self.grid) <= self.limit
        sizes[front] *= _FRONT
        grade(x, grid.cells, sizes, GRADATION)
        nodes = cells_for(sizes) / d + (d - 1) * 2 * np.sqrt(cells_for(sizes))
        return sizes * max(1.0, nodes / (0.97 * self.limit)) ** (1 / d), user_mesh_serves


def size_field(x: Array, sizes: Array) -> Size:
    """Give a function for the size at any point, from the ``sizes`` at the points ``x``.

    It takes the nearest of them, or in 1D interpolates.
    """
    if x.shape[1] == 1:
        order = np.argsort(x[:, 0])
        return lambda points: np.interp(points[:, 0], x[order, 0], sizes[order])
    tree = cKDTree(x, balanced_tree=False, compact_nodes=False)
    return lambda points: sizes[tree.query(points)[1]]
