"""Finding the cell that holds a point, and its place there, where cells may be bent."""

from functools import cached_property

import numpy as np

from .._compiled import Array
from .._geometry import nearest, search, simplex
from .space import Space

_ITERATIONS = 6  # of Newton's method, from the straight cell's coordinates
_WALL = 0.02  # of a cell's bulge, by which a point on the true wall may lie outside the bent cell


class SpaceLocator:
    """A point is inside if it is in a bent cell or in the mesh's own, straight one.

    So on a concave wall the functions are extended over the sliver that the mesh has beyond it.
    On a surface or a network, every point has the nearest place.
    """

    def __init__(self, space: Space) -> None:
        self.space, self._slack = space, 2 * float(np.spacing(np.abs(space.origin).max()))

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
        """Each point's cell, or −1, and its barycentric coordinates there."""
        if (mesh := self.space.mesh).cell_dim < mesh.point_dim:
            holder, offset = nearest.among(mesh.points[mesh.cells], points)
            return holder, nearest.barycentric(mesh, holder, points + offset)
        holder, local = self._straight(points)
        if self.space.shifts is None:
            return holder, local
        inside = np.flatnonzero((holder >= 0) & self.space.is_bent[holder])
        local[inside] = self._inverse(holder[inside], points[inside])[0]
        outside, (cells, bulge, tree) = np.flatnonzero(holder < 0), self._bent
        point, near = tree.meeting(points[outside], points[outside])
        found, beyond = self._inverse(cells[near], points[outside[point]])
        good = beyond <= _WALL * bulge[near] + self._slack
        holder[outside[point[good]]], local[outside[point[good]]] = cells[near[good]], found[good]
        return holder, local

    def hold(self, points: Array, probes: Array, all_of_them: bool) -> tuple[Array, Array]:
        """The cells of the ``probes``, and the nearest places in those to the ``points``.

        For ``all_of_them``, those that are off the mesh get the nearest cell.
        """
        mesh, cell = self.space.mesh, self(probes)[0]
        if all_of_them and (off := cell < 0).any():
            found, points = nearest.on_sides(mesh, mesh.boundary_sides, points[off]), points.copy()
            cell[off], points[off] = found.side // (mesh.cell_dim + 1), found.point
        local = nearest.barycentric(mesh, cell, points)
        if (bent := self.space.is_bent[cell]).any():
            local[bent] = self._inverse(cell[bent], points[bent])[0]
        local = np.maximum(local, 0)
        return cell, local / local.sum(axis=1, keepdims=True)

    def _inverse(self, cells: Array, points: Array) -> tuple[Array, Array]:
        """The coordinates of each point in its cell, and about how far it lies outside that."""
        element, nodes = self.space.element, self.space.in_cells(self.space.points, cells)
        local = np.full((len(cells), self.space.cell_dim + 1), 1 / (self.space.cell_dim + 1))
        for _ in range(_ITERATIONS):
            gradients = simplex.frames(element.gradients(local) @ nodes)[1]
            gap = points - np.einsum("pa,pai->pi", element.values(local), nodes)
            local = np.nan_to_num(local + np.einsum("pai,pi->pa", gradients, gap)).clip(-1, 2)
        beyond = (-local / np.linalg.norm(gradients, axis=2)).max(axis=1, initial=0)
        return local, beyond + np.linalg.norm(gap, axis=1)
