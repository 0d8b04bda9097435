"""Finding the cell that holds a point, and its place there, where cells may be bent."""

from functools import cached_property

import numpy as np

from .._compiled import Array
from .._geometry import nearest, search, simplex
from .space import Space

_ITERATIONS = 6  # of Newton's method, from the straight cell's coordinates
_WALL = 0.02  # a point on the true wall may lie outside a bent cell by this share of its bulge


class SpaceLocator:
    """A search for the cell of a space that holds a point.

    A point is inside if it is in a bent cell or in a straight cell of the mesh. So at a concave
    wall, the functions are extended over the sliver of the mesh that lies beyond the wall. On a
    surface or a network, every point is taken to the nearest place on the mesh.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self._slack = 2 * float(np.spacing(np.abs(space.origin).max()))

    @cached_property
    def _straight(self) -> search.Locator:
        return search.Locator(self.space.mesh.points, self.space.mesh.cells, self._slack)

    @cached_property
    def _bent(self) -> tuple[Array, Array, search.BoxTree]:
        """The bent cells, how far each bulges, and boxes round them."""
        space, mesh = self.space, self.space.mesh
        assert space.shifts is not None
        cells = np.flatnonzero(space.is_bent)
        bulge = np.linalg.norm(space.in_cells(space.shifts, cells), axis=2).max(axis=1)
        low, high = search.bounds(mesh.points[mesh.cells[cells]])
        return cells, bulge, search.BoxTree(low - 2 * bulge[:, None], high + 2 * bulge[:, None])

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Give each point's cell, or −1, and its barycentric coordinates there."""
        if (mesh := self.space.mesh).cell_dim < mesh.point_dim:
            holder, offset = nearest.among(mesh.points[mesh.cells], points)
            return holder, nearest.barycentric(mesh, holder, points + offset)
        holder, local = self._straight(points)
        if self.space.shifts is None:
            return holder, local
        inside = np.flatnonzero((holder >= 0) & self.space.is_bent[holder])
        local[inside] = self._inverse(holder[inside], points[inside])[0]
        outside = np.flatnonzero(holder < 0)
        cells, bulge, tree = self._bent
        point, near = tree.meeting(points[outside], points[outside])
        in_bent, beyond = self._inverse(cells[near], points[outside[point]])
        is_held = beyond <= _WALL * bulge[near] + self._slack
        holder[outside[point[is_held]]] = cells[near[is_held]]
        local[outside[point[is_held]]] = in_bent[is_held]
        return holder, local

    def hold(self, points: Array, probes: Array, include_outside: bool) -> tuple[Array, Array]:
        """Give each probe's cell, or −1, and the barycentric coordinates of its point in that cell.

        The coordinates are clipped to the cell. If ``include_outside`` is true, a point whose probe
        is off the mesh goes to the nearest place on the boundary.
        """
        mesh = self.space.mesh
        cell = self(probes)[0]
        if include_outside and (off := cell < 0).any():
            closest = nearest.on_sides(mesh, mesh.boundary_sides, points[off])
            points = points.copy()
            cell[off], points[off] = closest.side // (mesh.cell_dim + 1), closest.point
        local = nearest.barycentric(mesh, cell, points)
        if (bent := self.space.is_bent[cell]).any():
            local[bent] = self._inverse(cell[bent], points[bent])[0]
        local = np.maximum(local, 0)
        return cell, local / local.sum(axis=1, keepdims=True)

    def _inverse(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """Give each point's barycentric coordinates in its bent cell, by Newton's method.

        The second result is about how far the point lies outside that cell.
        """
        element = self.space.element
        nodes = self.space.in_cells(self.space.points, cells)
        local = np.full((len(cells), self.space.cell_dim + 1), 1 / (self.space.cell_dim + 1))
        for _ in range(_ITERATIONS):
            gradients = simplex.frames(element.gradients(local) @ nodes)[1]
            gap = points - np.einsum("pa,pai->pi", element.values(local), nodes)
            local = np.nan_to_num(local + np.einsum("pai,pi->pa", gradients, gap)).clip(-1, 2)
        beyond = (-local / np.linalg.norm(gradients, axis=2)).max(axis=1, initial=0)
        return local, beyond + np.linalg.norm(gap, axis=1)
