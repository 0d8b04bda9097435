"""The species' shares of a density that one flow map carries, and the lines where they jump."""

from functools import cached_property

import numpy as np

from .._compiled import Array
from .._geometry import nearest, simplex
from .._geometry.grid import Grid, connect
from .._geometry.search import Locator
from .recovery import sloped

JUMP = 0.1  # the least jump in a share that counts as a line; a smaller one may spread over a cell


class Composition:
    """Each species' share of the mass in the cells of a ``grid``. ``means`` is (species, C)."""

    def __init__(self, grid: Grid, means: Array) -> None:
        self.grid, self.means = grid, means

    @cached_property
    def corners(self) -> Array:
        """The shares at each cell's vertices, (species, C, d + 1). They are linear in the cell.

        The slopes are limited, so a jump stays a jump and a pure cell stays pure.
        """
        to_corners = np.linalg.pinv(simplex.quadrature(self.grid.cell_dim)[0])
        means = self.means[:, :, None]
        rise = np.array([sloped(self.grid, shares) @ to_corners.T for shares in self.means]) - means
        room = np.where(rise > 0, 1 - means, means).clip(0)
        keep = np.divide(room, np.abs(rise), np.ones_like(rise), where=np.abs(rise) > room)
        corners = (means + keep.min(axis=2, keepdims=True) * rise).clip(0)
        return corners / corners.sum(axis=0)

    def within(self, cells: Array, local: Array) -> Array:
        """Give the shares (species, n) at one barycentric point of each of these ``cells``."""
        return np.einsum("kpa,pa->kp", self.corners[:, cells], local).clip(0)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.grid.points, self.grid.cells)

    def at(self, points: Array) -> Array:
        """Give the shares at ``points`` (n, d), or beyond the mesh those at its nearest point."""
        grid = self.grid
        cell, local = self._locator(points)
        if (is_off := cell < 0).any():
            closest = nearest.on_sides(grid, grid.boundary_sides, points[is_off])
            cell[is_off] = closest.side // (grid.cell_dim + 1)
            local[is_off] = nearest.barycentric(grid, cell[is_off], closest.point).clip(0)
        return self.within(cell, local)

    @cached_property
    def lines(self) -> Array:
        """A mask of the cells' sides across which a share jumps."""
        twin, d = self.grid.twin, self.grid.cell_dim
        middles = (self.corners.sum(axis=2, keepdims=True) - self.corners) / d
        middles = middles.reshape(len(middles), -1)
        return (twin >= 0) & (np.abs(middles - middles[:, twin]).max(axis=0) > JUMP)

    def regions_at_nodes(self) -> Array:
        """Number the corners (C, d + 1) alike where they meet with no line between them."""
        cells, twin = self.grid.cells, self.grid.twin
        n = cells.shape[1]
        sides = np.flatnonzero((twin >= 0) & ~self.lines)
        cell, neighbour = sides // n, twin[sides] // n
        pair, corner, other = np.nonzero(cells[cell][:, :, None] == cells[neighbour][:, None])
        return connect(cells.size, n * cell[pair] + corner, n * neighbour[pair] + other).reshape(
            -1, n
        )
