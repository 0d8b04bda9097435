"""Grading a moving mesh towards a peak that blows up, or towards a hole that closes.

Near such a *focus* the density has one length, the focus's width w, and that length goes to zero.
Further out it has whatever shape the collapse has left behind, which changes over the distance from
the focus. So the size that is wanted at the distance s from a focus is

    h = θ (w + s).

The number of cells then grows only as log(1 / w). The slope θ is set by the most nodes that a mesh
may have, so a finer mesh has a finer focus too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._compiled import Array
from ..._density.radial import VolumeCoordinate
from ..._geometry import simplex
from ..._geometry.grid import Grid
from ..._geometry.walls import Walls

_SLOPE = {1: 16.0, 2: 9.0, 3: 7.0}  # θ times the d-th root of the most nodes, by dimension
_STEEPEST = {1: 0.08, 2: 0.3, 3: 0.35}  # the largest θ, which a mesh of few nodes aims at
# The least volume of a hole that is followed, over the rounding with which the walls place a node.
# The cell at its edge is then still tens of times that rounding.
_LEAST_HOLE = 500.0
# That volume over the volume within the origin, if the origin is off the axis. The rounding of the
# nodes then changes a cell by 1e-8 or less, which is under the tolerance of a step.
_OFF_AXIS = 1e-6
FAINTEST_EDGE = 1e-26  # the least density at a hole's edge, over the peak; far less counts as empty


class Focus(NamedTuple):
    """A ``place`` (d,) round which the density changes over the distance ``width``."""

    place: Array
    width: float


class Grading:
    """The grading of meshes of ``dim`` dimensions, which have at most ``limit`` nodes.

    Each peak that has risen above the density ``level`` is a focus. If the level is None, none is.
    Foci are measured in the user's lengths, and points ``x`` in the coordinates in which the nodes
    move. Here the two are the same.
    """

    def __init__(self, dim: int, limit: int, level: float | None) -> None:
        self.slope = min(_SLOPE[dim] / limit ** (1 / dim), _STEEPEST[dim])
        self.level = level

    def places(self, x: Array) -> Array:
        """Give the points ``x`` in the user's lengths."""
        return x

    def hole(self, x: Array) -> Focus | None:
        """Give the edge of a hole that the nodes ``x`` leave round the axis, if it is a focus."""
        return None

    def foci(self, grid: Grid, x: Array, cell_mass: Array) -> list[Focus]:
        """Give the foci of a density on the ``grid``, whose nodes are at ``x``.

        A peak's width is its distance from the nearest node with half its density. A peak with a
        higher node within that distance is only a ripple. A hole, if there is one, comes first.
        """
        foci = [hole] if (hole := self.hole(x)) else []
        if self.level is None:
            return foci
        density = grid.gather(cell_mass) / grid.gather(simplex.volumes(x, grid.cells))
        start, star = grid.stars
        highest_near = np.maximum.reduceat(density[grid.cells].max(axis=1)[star], start[:-1])
        places = self.places(x)
        for top in np.flatnonzero((density > self.level) & (density == highest_near)):
            distance = np.linalg.norm(places - places[top], axis=1)
            width = distance[density <= density[top] / 2].min(initial=np.inf)
            if width < np.inf and density[distance < width].max() == density[top]:
                foci.append(Focus(places[top], float(width)))
        return foci

    def lengths(self, foci: Sequence[Focus], places: Array) -> Array:
        """Give the size h that the ``foci`` want at these ``places``, in the user's lengths."""
        reaches = [width + np.linalg.norm(places - place, axis=1) for place, width in foci]
        return self.slope * np.min(reaches, axis=0)

    def sizes(self, foci: Sequence[Focus], x: Array) -> Array:
        """Give the size that the ``foci`` want at the points ``x``, in the coordinates of those."""
        return self.lengths(foci, x)

    def finest(self, grid: Grid, cell_mass: Array) -> Array | None:
        """Give the sizes that a density's foci want at the ``grid``'s nodes, if it has any foci."""
        foci = self.foci(grid, grid.points, cell_mass)
        return self.sizes(foci, grid.points) if foci else None


class RadialGrading(Grading):
    """The grading of an interval of radii, whose nodes move in the volume ``coordinate``.

    If one of the ``walls`` is the axis, a hole round it is a focus too, whose width is its radius.
    That begins once the hole wants smaller cells than the user's. It ends where rounding would hide
    the hole, or the density at its edge. At the distance s behind a front, that density goes as
    s^(1 / (m − 1)), where m is the ``exponent`` of the diffusion. For m ≤ 1 there is no front.
    """

    def __init__(
        self,
        coordinate: VolumeCoordinate,
        walls: Walls,
        limit: int,
        level: float | None,
        exponent: float,
    ) -> None:
        super().__init__(1, limit, level)
        self.coordinate = coordinate
        r = np.sort(coordinate.geometry.domain.grid.points[:, 0])
        self._users_sizes = (r[1:] + r[:-1]) / 2, np.diff(r)
        self._least_hole = np.inf  # in volume
        if exponent > 1 and walls.exist:
            volumes = walls.surface.position[walls.site_of[:, 0], 0] - coordinate.axis
            if volumes.min() <= walls.slack:
                rounding = walls.slack + 1e-11 * walls.sizes[volumes.argmin()]
                radius = (r[-1] + coordinate.origin) * FAINTEST_EDGE ** (exponent - 1) / self.slope
                faint = float(coordinate.volume(radius - coordinate.origin)[0]) - coordinate.axis
                self._least_hole = max(_LEAST_HOLE * rounding, faint, _OFF_AXIS * -coordinate.axis)

    def places(self, x: Array) -> Array:
        return self.coordinate.radius(x)

    def hole(self, x: Array) -> Focus | None:
        if x.min() - self.coordinate.axis <= self._least_hole:
            return None
        edge = self.places(x.min(axis=0))
        radius = float(edge[0] + self.coordinate.origin[0])
        is_small = self.slope * radius < np.interp(edge[0], *self._users_sizes)
        return Focus(edge, radius) if is_small else None

    def sizes(self, foci: Sequence[Focus], x: Array) -> Array:
        r = self.places(x)
        return self.coordinate.shell(r, self.lengths(foci, r)[:, None])[:, 0]
