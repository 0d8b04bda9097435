"""Choosing the length of each step."""

import math
from dataclasses import dataclass

from .._compiled import Array
from .._geometry.grid import Grid

_FULL = 0.1  # a change in the solution that is no longer a small disturbance
_FINEST = 1e-10  # a tolerance that noise in the forces still allows
LOOSEST = 1e-3  # of the default tolerances, on however coarse a mesh
_JUMPS = 0.08  # the roughness from which a density is no longer smooth on the scale of the cells
_LEAP = 10.0  # the factor between successive steps towards a steady state
_SPENT = 1e-2  # the remainder of a leap at which a longer one would only magnify rounding
_DAMPED, _EARLY = 6.0, 10.0  # how much looser diffusion allows it to be, and at most again early on


def default_tolerances(
    grid: Grid, cell_mass: Array, front: bool, closed: bool
) -> tuple[float, float]:
    """Local errors that keep the error in time under the mesh's: if it moves, and if it is fixed.

    A mesh with a ``front`` has the larger error. Without one, the density at a place changes
    less smoothly than a node's path does, and the fixed mesh's steps are the cheaper. Unless
    the flow is ``closed``, errors do not die away but add up. On a fixed mesh, small cells count
    only as far as they hold the volume or the mass.
    """

    def tolerance(cells: float, eased: bool) -> float:
        tol = min(1e-4, (8 if front else 1.5) / cells ** (3 / grid.dim))
        return max(tol if eased else tol / 8, _FINEST)

    counted = max(a.sum() ** 2 / (a @ a) for a in (grid.volumes, cell_mass) if a @ a > 0)
    return tolerance(len(grid.cells), closed), tolerance(float(counted), closed and front)


def adapted(tol: float, roughness: float, reach: float) -> float:
    """A default ``tol``, for a step of a run whose solution changes by about ``reach`` in all.

    A fixed mesh errs by about a fourteenth of the density's ``roughness``, and by more at jumps.
    Time, whose error goes as tol^(2/3), may add a third of that. A run that follows a small
    disturbance needs errors that are small beside it.
    """
    tol = max(tol, min(LOOSEST, 1e-3 * roughness**1.5 * (1 + (roughness / _JUMPS) ** 2)))
    return max(tol * min(1.0, max(reach / _FULL, 1e-4)), _FINEST)


def damped(tol: float, progress: float) -> float:
    """``tol`` for diffusion alone on a fixed mesh, where a step's error soon dies away.

    One made in the first quarter of the ``progress`` to a saved time has longer to do so.
    """
    return min(1e-2, _DAMPED * tol / min(1.0, max(4 * progress, 1 / _EARLY)))


@dataclass
class Control:
    """Steps of ``fixed`` length, or steps whose local error is ``tol``. ``dt`` is the next one.

    If it ``leaps``, only the steady state matters. The steps are implicit Euler's, with no control
    of their error, and lengthen for as long as Newton's method converges: pseudo-transient
    continuation. It is ``kinked`` while the data have a corner within a step of fixed length.
    """

    fixed: float | None
    tol: float
    longest: float = math.inf  # of the steps that it chooses
    dt: float = math.inf
    travelled: float = 0.0  # the sum of the steps' changes to the solution
    leaps: bool = False
    kinked: bool = False

    def next_time(self, t: float, stop: float, last: float) -> float:
        """Where the next step ends: at ``stop``, exactly, or before it, leaving no sliver."""
        dt = self.dt
        if self.fixed is not None:
            mark = (math.floor(t / self.fixed + 1e-7) + 1) * self.fixed
            stop = stop if stop <= mark + 1e-7 * self.fixed else mark
            if dt >= self.fixed:
                return stop
        elif not self.leaps:
            dt = min(dt, 4 * last, self.longest)
        if stop - t <= 1.05 * dt:
            return stop
        return t + min(dt, (stop - t) / 2)

    def accept(self, dt: float, error: float, order: int, retried: bool) -> None:
        if self.fixed is not None:
            self.dt *= 1 if retried else 2
            self.dt = min(self.dt, self.fixed)
            return
        if self.leaps:
            self.dt = dt * (1 if error < _SPENT else 2 if retried else _LEAP)
            return
        factor = 0.85 * (self.tol / max(error, 1e-300)) ** (1 / (order + 1))
        growth = min(factor, 1.0 if retried else 2.0)
        # A step that was cut short to land on a time says little about the next.
        self.dt = max(dt * growth, min(self.dt, dt * factor)) if not retried else dt * growth

    def reject(self, dt: float, error: float | None, order: int) -> None:
        """Shorten the step after too large an ``error``, or after a failure if that is None."""
        if error is None:
            self.dt = dt / (2 if self.fixed is not None else _LEAP if self.leaps else 3)
        else:
            self.dt = dt * min(0.7, max(0.1, 0.8 * (self.tol / error) ** (1 / (order + 1))))
