"""The axis as a wall, for an interval of radii whose inner end is free and may reach it."""

import numpy as np

from .._geometry.walls import WALL, Walls
from .._space.geometry import Geometry
from .contact import Contact

_SIZE = 1e-4  # the size of a cell at the axis, over the whole volume, which sets its tolerances


class WallsWithAxis(Walls):
    """The walls of a ``flat`` domain in the volume coordinate, and one more at the ``axis``.

    They are the walls of the same mesh with its ``inner`` node moved to the axis. The domain does
    not fill the space between them, so they never count as closed.
    """

    def __init__(self, flat: Geometry, axis: float) -> None:
        self.users = flat.walls(None)
        grid = flat.domain.grid
        self.inner = int(grid.points.argmin())
        points = grid.points.copy()
        points[self.inner] = axis
        kinds = np.where(grid.boundary[:, 0] == self.inner, WALL, flat.kinds)
        slack = self.users.slack + 8 * float(np.spacing(abs(axis)))
        super().__init__(grid.moved(points), kinds, None, slack)
        self.closed = False
        self.sizes[self.facets[:, 0] == self.inner] = _SIZE * np.ptp(points)

    def first_contact(self) -> Contact:
        """Give the contact of the domain's own mesh, whose inner node is free."""
        site = np.flatnonzero(self.node != self.inner)
        return Contact.of(self, self.users.grid, self.node[site], site)
