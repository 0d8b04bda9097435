"""A domain as a run sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _checks
from .._compiled import Array
from .domain import Domain
from .walls import FREE, Walls


@dataclass(frozen=True)
class Setting:
    """The domain, with coordinates measured from ``origin``, and each boundary facet's kind."""

    domain: Domain
    origin: Array
    kinds: Array

    @cached_property
    def container(self) -> Array:
        """The corners of the walls' facets, for pictures."""
        grid = self.domain.grid
        return grid.points[grid.boundary[self.kinds != FREE]]

    def walls(self, corner_angle: float | None) -> Walls:
        grid = self.domain.grid
        slack = 8 * float(np.spacing(np.abs(self.origin).max() + np.abs(grid.points).max()))
        return Walls(grid, self.kinds, corner_angle, slack)

    def place(self, point: Array) -> str:
        """A point in the user's coordinates, for a message."""
        return _checks.place(point + self.origin)
