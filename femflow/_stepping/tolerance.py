"""The default tolerance, which keeps the error in time somewhat under the error in space.

A scheme of second order with the local error tol has a global error of about tol^(2/3). At degree 1
the error in space is O(h²), so tol goes as h³. Each mesh adjusts that by what it knows of its
error.
"""

from typing import NamedTuple

from .._compiled import Array
from .._geometry.grid import Grid

FINEST = 1e-10  # the tightest tolerance that noise in the forces allows


class Defaults(NamedTuple):
    """The tolerances that a mesh's size alone suggests, for a moving and for a fixed mesh."""

    moving: float
    fixed: float

    @classmethod
    def of(cls, grid: Grid, cell_mass: Array, has_front: bool, closed: bool) -> "Defaults":
        """Give the default tolerances of a ``grid`` whose cells hold ``cell_mass``.

        A density that ``has_front`` has a larger error in space, and so gets a looser tolerance.
        Without a front, the fixed mesh gets a tighter one than the moving mesh: the density at a
        place changes less smoothly than a node's path does, and the fixed mesh's steps are cheaper.
        Both are tighter unless the flow is ``closed``, as errors then add up. On a fixed mesh,
        small cells count only as far as they hold the volume or the mass.
        """

        def tolerance(cells: float, eased: bool) -> float:
            tol = min(1e-4, (8 if has_front else 1.5) / cells ** (3 / grid.cell_dim))
            return max(tol if eased else tol / 8, FINEST)

        effective_cells = max(
            a.sum() ** 2 / (a @ a) for a in (grid.volumes, cell_mass) if a @ a > 0
        )
        moving = tolerance(len(grid.cells), closed)
        return cls(moving, tolerance(float(effective_cells), closed and has_front))


class Outlook(NamedTuple):
    """What lies ahead of a step, as far as its tolerance depends on that."""

    defaults: Defaults
    horizon: float  # the next saved time, or on the way to a steady state, the run's scale of time
    progress: float  # the share of the horizon that has passed, or 1 on the way to a steady state
    smallness: float  # 1, or less in a run that follows only a small disturbance
    least: float  # a tolerance that is tight enough for whatever is left to save


class Tolerance(NamedTuple):
    """The local error ``tol`` that a step may make. A species may make its ``slack`` times that."""

    tol: float
    slack: Array | float = 1.0
