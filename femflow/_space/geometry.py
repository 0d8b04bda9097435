"""A domain with the kinds of its boundary."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._geometry.domain import Domain
from .._geometry.walls import FREE, Walls
from .bending import bent
from .space import Space


@dataclass(frozen=True)
class Geometry:
    """The domain, with coordinates measured from ``origin``, and each boundary facet's kind.

    The fixed mesh's elements have this ``degree``, and ``shifts`` bends its cells as in ``Space``.
    """

    domain: Domain
    origin: Array
    kinds: Array
    degree: int = 1
    shifts: Array | None = None

    @cached_property
    def space(self) -> Space:
        """The finite elements on the domain's own mesh."""
        return Space(self.domain.grid, self.origin, degree=self.degree, shifts=self.shifts)

    def of_degree(self, degree: int, corner_angle: float | None) -> "Geometry":
        """With elements of this degree, whose cells follow the smooth walls."""
        straight = replace(self, degree=degree)
        if degree == 1 or (shifts := bent(straight.space, self.walls(corner_angle))) is None:
            return straight
        other = replace(straight, shifts=shifts)
        vars(other)["space"] = straight.space.shifted(shifts)  # which is numbered already
        return other

    @cached_property
    def is_walled(self) -> bool:
        """Whether no part of the boundary is free."""
        return not (self.kinds == FREE).any()

    def __reduce__(self) -> tuple[Any, ...]:  # without what has been worked out from it
        return Geometry, (self.domain, self.origin, self.kinds, self.degree, self.shifts)

    @cached_property
    def container(self) -> Array:
        """The corners of the walls' facets, for pictures."""
        grid = self.domain.grid
        return grid.points[grid.boundary[self.kinds != FREE]]

    def walls(self, corner_angle: float | None) -> Walls:
        """The smooth walls that moving nodes slide on."""
        grid = self.domain.grid
        slack = 8 * float(np.spacing(np.abs(self.origin).max() + np.abs(grid.points).max()))
        return Walls(grid, self.kinds, corner_angle, slack)

    def place(self, point: Array) -> str:
        """A point in the user's coordinates, for a message."""
        return _checks.place(point + self.origin)
