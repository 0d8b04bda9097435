"""Tracers on the moving mesh, which is the flow map itself: each keeps its place in its cell.

One that no cell holds waits. When a front reaches it, it joins the front, as no mass can pass it.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from .._compiled import Array
from .._density.tracers import INWARD, Seeds, Tracers
from .._geometry import nearest, search
from .._geometry.grid import Grid
from .._geometry.walls import Walls
from .._stepping.state import TracerPlaces
from .state import MapState

# How far outside a new mesh, in cells, a tracer is still carried by the nearest one: if it was
# carried before, and if it lies in the sliver between a facet and the curved wall.
_CARRIED, _SLIVER = 1.0, 0.3


def _points(places: TracerPlaces, cells: Array, x: Array, inward: float = 0.0) -> Array:
    """Give the tracers' points with the nodes at ``x``, drawn ``inward`` by a share of a cell."""
    local = places.local + inward * (1 / cells.shape[1] - places.local)
    carried = np.einsum("pa,pai->pi", local, x[cells[places.cell]])
    return np.where(places.cell[:, None] >= 0, carried, places.rest)


class MovingTracers:
    """Carries the tracers that started at the ``seeds``, on any moving mesh between ``walls``."""

    def __init__(self, seeds: Seeds, walls: Walls) -> None:
        self.seeds, self.walls = seeds, walls
        self._domain = cache(partial(search.Locator, walls.grid.points, walls.grid.cells))

    def attached(
        self, state: MapState, old: MapState | None = None, places: TracerPlaces | None = None
    ) -> TracerPlaces:
        """Put them on a new mesh: from their ``places`` on the ``old`` one, or from the seeds."""
        points, probes = self.seeds.points, self.seeds.probes
        carried = np.zeros(len(points), bool)
        if old is not None and places is not None:
            points, probes = (_points(places, old.flow.cells, old.at.x, s) for s in (0.0, INWARD))
            carried = places.cell >= 0
        grid = state.flow.grid.moved(state.at.x)
        cell = search.Locator(grid.points, grid.cells, self.walls.slack)(probes)[0]
        near = np.flatnonzero((cell < 0) & (carried | _is_near(grid, points)))
        if len(near):
            found = nearest.on_sides(grid, grid.boundary_sides, points[near])
            on_wall = ~state.contact.front[np.searchsorted(grid.boundary_sides, found.side)]
            reach = np.where(carried[near], _CARRIED, _SLIVER * on_wall)
            cell[near] = np.where(found.gap <= reach + 1e-6, found.side // (grid.cell_dim + 1), -1)
        return TracerPlaces(cell, nearest.barycentric(grid, cell, points), points)

    def followed(
        self, state: MapState, old_front: Array, places: TracerPlaces | None
    ) -> TracerPlaces:
        """Pick up those that the front has passed, in the step that has led to this ``state``.

        ``old_front`` marks the boundary's facets that were on the front before it. One of them may
        have passed a tracer on its way to a wall, where it is a front no longer.
        """
        assert places is not None
        cell, local, rest, front = places.cell, places.local, places.rest, state.contact.front
        passing = front | old_front
        waiting, grid = np.flatnonzero(cell < 0), state.flow.grid.moved(state.at.x)
        if not passing.any() or not len(waiting := waiting[_is_near(grid, rest[waiting])]):
            return places
        normals = grid.boundary_normals(grid.points)
        covered = search.coverings(grid.points[grid.boundary], normals, rest[waiting]) > 0
        if self.walls.exist:  # one that is right on a wall may seem to be just outside it
            covered |= self._passed_on_walls(grid, front, rest[waiting])
        if len(reached := waiting[covered]):
            found = nearest.on_sides(grid, grid.boundary_sides[passing], rest[reached])
            cell, local = cell.copy(), local.copy()
            cell[reached] = found.side // (grid.cell_dim + 1)
            local[reached] = nearest.barycentric(grid, cell[reached], found.point)
        return TracerPlaces(cell, local, rest)

    def _passed_on_walls(self, grid: Grid, front: Array, points: Array) -> Array:
        """Whether each lies against one of the mesh's facets on a wall."""
        sides, passed = grid.boundary_sides[~front], np.zeros(len(points), bool)
        if not len(sides):
            return passed
        low, high = search.bounds(grid.points[grid.boundary[~front]])
        margin = _SLIVER / 3 * (high - low).max(axis=1, keepdims=True)
        point, facet = search.BoxTree(low - margin, high + margin).meeting(points, points)
        cell, opposite = np.divmod(sides[facet], grid.cell_dim + 1)
        local = nearest.barycentric(grid, cell, points[point])
        height, local[np.arange(len(cell)), opposite] = local[np.arange(len(cell)), opposite], 0
        passed[point[(height < 1e-6) & (local.min(axis=1, initial=0) >= 0)]] = True
        return passed

    def now(self, state: MapState, places: TracerPlaces | None) -> Tracers:
        """Give the tracers at these ``places`` on the mesh of a ``state``, for output."""
        assert places is not None
        return Tracers(self.seeds, self._reported(places, state.flow.cells, state.at.x))

    def _reported(self, places: TracerPlaces, cells: Array, x: Array) -> Callable[[], Array]:
        """Nodes slide on smooth walls, which may lie a little outside the domain's own facets."""

        def points() -> Array:
            points, own = _points(places, cells, x), self.walls.grid
            if self.walls.closed:
                out = np.flatnonzero((self._domain()(points)[0] < 0) & (places.cell >= 0))
                points[out] = nearest.on_sides(own, own.boundary_sides, points[out]).point
            return points

        return points


def _is_near(grid: Grid, points: Array) -> Array:
    """Whether each is in a box round the mesh."""
    rim = grid.points[grid.boundary[:, 0]]
    low, high = rim.min(axis=0), rim.max(axis=0)
    return (np.abs(points - (low + high) / 2) <= 0.55 * (high - low)).all(axis=1)
