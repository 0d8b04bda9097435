"""The record of a new mesh, from which a run with slightly other data makes the same one."""

from typing import NamedTuple

from ..._compiled import Array
from ..._density.remap import Interpolation
from ..._geometry.grid import Grid
from ..._geometry.walls import Walls
from ..contact import Contact


class Pattern(NamedTuple):
    """A mesh's ``points`` and ``cells``, and the pairs (node, site) that the walls ``hold``.

    ``on_lines`` marks the nodes that lie on the lines between species, if there are several.
    """

    points: Array
    cells: Array
    holds: tuple[Array, Array]
    on_lines: Array | None = None

    def within(self, walls: Walls) -> tuple[Grid, Contact]:
        """Give the mesh and its contact, with the held nodes on these ``walls``."""
        points = self.points.copy()
        if len(self.holds[0]):
            Contact.of(walls, Grid(self.points, self.cells), *self.holds).settle(points)
        grid = Grid(points, self.cells)
        return grid, Contact.of(walls, grid, *self.holds)


class MeshCue(NamedTuple):
    """A remeshing: the nodes' ``old`` places, the new mesh, and the interpolation between them.

    ``smooth`` says whether the density was smoothed. The first mesh of a support has no old nodes.
    """

    pattern: Pattern
    old: Array | None = None
    interpolation: Interpolation | None = None
    smooth: bool = False

    def suits(self, x: Array) -> bool:
        """Say whether this is the remeshing of a mesh with as many nodes as ``x`` has."""
        return self.old is not None and self.old.shape == x.shape

    def following(self, x: Array) -> Pattern:
        """Give the new mesh, displaced as the old nodes at ``x`` are from their recorded places."""
        assert self.interpolation is not None
        points = self.pattern.points + self.interpolation.carry(x - self.old)
        return self.pattern._replace(points=points)
