"""An interval of radii whose inner end is free, and may reach the axis."""

import numpy as np

from .._compiled import Array
from .._density.radial import VolumeCoordinate
from .._geometry.grid import Grid
from .._geometry.walls import WALL, Walls
from .._space.geometry import Geometry
from .contact import Contact
from .remesh.sizing import Sizing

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


class RingSizing(Sizing):
    """The sizes for a support whose user's mesh is a ring, in the volume ``coordinate``.

    The user's cells are stretched over the support in the radius. Stretched in the volume, they
    would leave one wide cell round the axis.
    """

    def __init__(self, coordinate: VolumeCoordinate, walls: WallsWithAxis, limit: int) -> None:
        super().__init__(walls.users, limit)
        self.coordinate = coordinate
        r = np.sort(coordinate.geometry.domain.grid.points[:, 0])
        shares = (r - r[0]) / (r[-1] - r[0])
        self._middles, self._widths = (shares[1:] + shares[:-1]) / 2, np.diff(shares)

    def users_sizes(self, points: Array, grid: Grid, x: Array, volume: Array) -> Array:
        r, (inner, outer) = (self.coordinate.radius(y) for y in (points, np.sort(x, 0)[[0, -1]]))
        widths = np.interp((r - inner) / (outer - inner), self._middles, self._widths)
        return self.coordinate.shell(r, (outer - inner) * widths)[:, 0]
