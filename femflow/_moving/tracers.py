"""Tracers on the moving mesh, which is the flow map itself: each keeps its place in its cell.

A tracer that no cell holds waits where it is. When a front reaches it, it joins the front, as no
mass can pass it.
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

# A tracer that lies just outside a new mesh is carried by the nearest cell. These are the largest
# such distances, in cells.
_CARRIED = 1.0  # for a tracer that the old mesh carried
_SLIVER = 0.3  # for one in the sliver between a facet and the curved wall


def _points(places: TracerPlaces, cells: Array, x: Array, inward: float = 0.0) -> Array:
    """Give the tracers' points with the nodes at ``x``, drawn ``inward`` by a share of a cell."""
    local = places.local + inward * (1 / cells.shape[1] - places.local)
    carried = np.einsum("pa,pai->pi", local, x[cells[places.cell]])
    return np.where(places.cell[:, None] >= 0, carried, places.waiting)


class MovingTracers:
    """The carrier of the tracers that started at the ``seeds``, on any mesh between ``walls``."""

    def __init__(self, seeds: Seeds, walls: Walls) -> None:
        self.seeds, self.walls = seeds, walls
        self._domain = cache(partial(search.Locator, walls.grid.points, walls.grid.cells))

    def attached(
        self, state: MapState, old: MapState | None = None, places: TracerPlaces | None = None
    ) -> TracerPlaces:
        """Give the tracers' places on the new mesh of a ``state``.

        They come from their ``places`` on the ``old`` mesh if those are given, and otherwise from
        the seeds.
        """
        points, probes = self.seeds.points, self.seeds.probes
        carried = np.zeros(len(points), bool)
        if old is not None and places is not None:
            points, probes = (_points(places, old.flow.cells, old.at.x, s) for s in (0.0, INWARD))
            carried = places.cell >= 0
        grid = state.flow.grid.moved(state.at.x)
        slack = min(self.walls.slack, 1e-3 * grid.volumes.min() ** (1 / grid.cell_dim))
        cell = search.Locator(grid.points, grid.cells, slack)(probes)[0]
        near = np.flatnonzero((cell < 0) & (carried | _is_near(grid, points)))
        if len(near):
            closest = nearest.on_sides(grid, grid.boundary_sides, points[near])
            on_wall = ~state.contact.front[np.searchsorted(grid.boundary_sides, closest.side)]
            reach = np.where(carried[near], _CARRIED, _SLIVER * on_wall)
            cell[near] = np.where(
                closest.gap <= reach + 1e-6, closest.side // (grid.cell_dim + 1), -1
            )
        return TracerPlaces(cell, nearest.barycentric(grid, cell, points), points)

    def followed(
        self, state: MapState, old_front: Array, places: TracerPlaces | None
    ) -> TracerPlaces:
        """Pick up the tracers that the front has passed in the step to this ``state``.

        ``old_front`` marks the boundary's facets that were on the front before the step. One of
        them may have passed a tracer on its way to a wall, where it is a front no longer.
        """
        assert places is not None
        cell, local, waiting_points = places.cell, places.local, places.waiting
        front = state.contact.front
        passing = front | old_front
        waiting = np.flatnonzero(cell < 0)
        grid = state.flow.grid.moved(state.at.x)
        if not passing.any() or not len(
            waiting := waiting[_is_near(grid, waiting_points[waiting])]
        ):
            return places
        normals = grid.boundary_normals(grid.points)
        covered = search.coverings(grid.points[grid.boundary], normals, waiting_points[waiting]) > 0
        if self.walls.exist:  # one that is right on a wall may seem to be just outside it
            covered |= self._passed_on_walls(grid, front, waiting_points[waiting])
        if len(reached := waiting[covered]):
            closest = nearest.on_sides(grid, grid.boundary_sides[passing], waiting_points[reached])
            cell, local = cell.copy(), local.copy()
            cell[reached] = closest.side // (grid.cell_dim + 1)
            local[reached] = nearest.barycentric(grid, cell[reached], closest.point)
        return TracerPlaces(cell, local, waiting_points)

    def _passed_on_walls(self, grid: Grid, front: Array, points: Array) -> Array:
        """Say which of the ``points`` lie against one of the mesh's facets on a wall."""
        sides = grid.boundary_sides[~front]
        passed = np.zeros(len(points), bool)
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
        """Give a function that computes the tracers' points for output.

        Nodes slide on smooth walls, which may lie a little outside the domain's facets. So in a
        closed domain, a carried tracer that is outside is moved to the nearest facet.
        """

        def points() -> Array:
            points = _points(places, cells, x)
            domain = self.walls.grid
            if self.walls.closed:
                outside = np.flatnonzero((self._domain()(points)[0] < 0) & (places.cell >= 0))
                points[outside] = nearest.on_sides(
                    domain, domain.boundary_sides, points[outside]
                ).point
            return points

        return points


def _is_near(grid: Grid, points: Array) -> Array:
    """Say which of the ``points`` are in the mesh's bounding box, widened by a tenth."""
    rim = grid.points[grid.boundary[:, 0]]
    low, high = rim.min(axis=0), rim.max(axis=0)
    return (np.abs(points - (low + high) / 2) <= 0.55 * (high - low)).all(axis=1)
