"""The default tolerance, which keeps the error in time somewhat under the error in space.

A scheme of second order with the local error tol has a global error of about tol^(2/3). At degree 1
the mesh's is O(h²), so tol goes as h³. At a higher degree, tol follows an estimate of that error.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._fixed.method import FixedMesh
from .._geometry.grid import Grid
from .._moving.method import MovingMesh

_FINEST = 1e-10  # a tolerance that noise in the forces still allows
_LOOSEST = 1e-3  # on however coarse a mesh
_FULL = 0.1  # a change in the solution that is no longer a small disturbance
_JUMPS = 0.08  # the roughness from which a density is no longer smooth on the scale of the cells
_IN_TIME = 0.25  # the error in time over an estimated one in space; they often have the same sign
_DAMPED, _EARLY = 6.0, 10.0  # how much looser diffusion allows it to be, and at most again early on
_REMESHED = 30.0, 1e-5  # how much looser it is once transfers add their own errors, and up to what
_FORGOTTEN = 1.6  # the sum of the steps' errors over what is left of them, at a higher degree
_SHARES = (
    2.5,
    0.08,
)  # of the error in space E that one step may add there: at least this √E; at most
_SETTLING = 3e-5  # on the way to one of several steady states
_OF_THE_CHANGE = 0.05  # and the most that it is of a step's change, so that a growing mode is seen


class Defaults(NamedTuple):
    """The tolerances that a mesh's size alone suggests: if it moves, and if it is fixed."""

    moving: float
    fixed: float


def of_mesh(grid: Grid, cell_mass: Array, front: bool, closed: bool) -> Defaults:
    """A mesh with a ``front`` has the larger error.

    Without one, the density at a place changes less smoothly than a node's path does, and the fixed
    mesh's steps are the cheaper. Unless the flow is ``closed``, errors do not die away but add up.
    On a fixed mesh, small cells count only as far as they hold the volume or the mass.
    """

    def tolerance(cells: float, eased: bool) -> float:
        tol = min(1e-4, (8 if front else 1.5) / cells ** (3 / grid.cell_dim))
        return max(tol if eased else tol / 8, _FINEST)

    counted = max(a.sum() ** 2 / (a @ a) for a in (grid.volumes, cell_mass) if a @ a > 0)
    return Defaults(tolerance(len(grid.cells), closed), tolerance(float(counted), closed and front))


def for_step(
    method: MovingMesh | FixedMesh, defaults: Defaults, stop: float, span: float, travelled: float
) -> float:
    """For the next step towards the saved time ``stop``, or if that is infinite, over ``span``.

    A run whose solution will have ``travelled`` only a little follows a small disturbance, and
    needs errors that are small beside that.
    """
    integrator, endless = method.integrator, stop == np.inf
    if travelled < _FULL:
        travelled += integrator.rate_of_change() * (span if endless else stop - integrator.t)
    smallness, least = min(1.0, max(travelled / _FULL, 1e-4)), _SETTLING if endless else 0.0
    if isinstance(method, FixedMesh) and method.geometry.degree > 1:
        return max(_at_higher_degree(method, span if endless else stop), smallness * least)
    if isinstance(method, FixedMesh):
        tol = smallness * max(defaults.fixed, least, _of_roughness(method.roughness()))
        return _on_fixed_mesh(method, max(tol, _FINEST), 1.0 if endless else integrator.t / stop)
    if method.remeshed_at < np.inf:
        least = max(least, min(_REMESHED[0] * defaults.moving, _REMESHED[1]))
    return max(smallness * max(defaults.moving, least), _FINEST)


def _at_higher_degree(method: FixedMesh, span: float) -> float:
    """Each step of a run over ``span`` may add its share of the estimated error in space, E.

    Short steps belong to a fast start, whose errors die away. They may add about E^(3/2), with
    which a scheme of second order still has a global error of about E.
    """
    past, errors = method.integrator.past, method.unresolved_shares()
    least, most = _SHARES
    share = np.clip(_FORGOTTEN * past[0].dt / span if past else 0.0, least * np.sqrt(errors), most)
    allowed = np.clip(errors * share, _FINEST, _LOOSEST)
    method.discretisation.slack = allowed / allowed.min()
    return float(allowed.min())


def while_settling(tol: float, last_change: float) -> float:
    """Where only the steady state is left to save, but the way decides which it is."""
    return min(tol, max(_OF_THE_CHANGE * last_change, 1e-7))


def _of_roughness(roughness: float) -> float:
    """A fixed mesh errs by about a fourteenth of the density's roughness, and by more at jumps."""
    return _LOOSEST * min(1.0, roughness**1.5 * (1 + (roughness / _JUMPS) ** 2))


def _on_fixed_mesh(method: FixedMesh, tol: float, progress: float) -> float:
    """Loosened for each species to a share of the error that the mesh itself adds in a step.

    Under diffusion alone a step's error soon dies away, and one that is made in the first quarter
    of the ``progress`` to a saved time has longer to do so.
    """
    allowed = np.maximum(tol, np.minimum(_IN_TIME * method.space_error_per_step(), _LOOSEST))
    tol = float(allowed.min())
    method.discretisation.slack = allowed / tol
    if any(equation.transports or not equation.closed for equation in method.system):
        return tol
    return min(10 * _LOOSEST, _DAMPED * tol / min(1.0, max(4 * progress, 1 / _EARLY)))
