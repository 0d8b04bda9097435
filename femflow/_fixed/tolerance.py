"""The fixed mesh's default tolerance, which follows its own estimate of the error in space."""

from typing import Any

import numpy as np

from .._compiled import Array
from .._stepping.state import RunState
from .._stepping.tolerance import FINEST, Outlook, Tolerance
from . import modes
from .space_error import SpaceError
from .state import DensityState

_LOOSEST = 1e-3  # the loosest tolerance on however coarse a mesh, before ``_DAMPED`` and ``_EARLY``
_JUMPS = 0.08  # the roughness from which a density is no longer smooth on the scale of the cells
_IN_TIME = 0.25  # the error in time over an estimated one in space; they often have the same sign
_SO_FAR = 0.5  # times dt / t, the share of the error in space so far that a step may add
_DAMPED = 6.0  # the factor by which diffusion alone allows a looser tolerance
_EARLY = 10.0  # the most by which it is looser again, early on
_INTERPOLATED = 6, 4, 2.5  # by dimension: the roughness over the error of linear interpolation
_FORGOTTEN = 1.6  # the sum of the steps' errors over what is left of them, at a higher degree
_LEAST_SHARE = 2.5  # times √E, the least share of the error in space E that a step may add there
_MOST_SHARE = 0.08  # the largest such share


def at_degree_1(
    state: RunState[Any, DensityState], outlook: Outlook, estimate: SpaceError
) -> Tolerance:
    """Give a tolerance with which the error in time stays somewhat under the error in space.

    A step may add a share of the error that the mesh itself adds in it. Or, if that is more, it may
    add the share dt / t of the error in space so far. Those shares sum to only log(t / t₀), even if
    no error ever dies away.

    Under diffusion alone a step's error soon dies away, and one that is made in the first quarter
    of the way to a saved time has longer to do so. A limited flux carries its errors along with its
    front, as a drift does.
    """
    y = state.y
    operator = state.y.operator
    roughness = np.array([operator.network.roughness(rho) for rho in y.rho])
    least = max(outlook.defaults.fixed, outlook.least, _of_roughness(float(roughness.min())))
    least = max(outlook.smallness * least, FINEST)
    lateness = min(1.0, max(4 * outlook.progress, 1 / _EARLY))
    if all(s.equation.only_diffuses and not s.has_limited_flux for s in operator.species):
        return Tolerance(min(10 * _LOOSEST, _DAMPED * least / lateness))
    if not state.past:
        return Tolerance(least)
    masses = y.counted_masses(y.rho)
    errors = roughness / _INTERPOLATED[operator.space.cell_dim - 1]
    share = outlook.smallness * state.past[0].dt / state.t
    if estimate.is_carried:
        added = estimate.per_step(
            state.space_error, y.rho, y.densities(state.past[0].change), masses
        )
        errors = errors + np.abs(state.space_error.nodal) @ operator.space.weights / masses
        allowed = np.minimum(np.maximum(_IN_TIME * added, _SO_FAR * share * errors), _LOOSEST)
    else:
        allowed = np.minimum(_SO_FAR * _DAMPED * share * errors, _LOOSEST) / lateness
    allowed = np.maximum(allowed, least)
    return Tolerance(float(allowed.min()), allowed / allowed.min())


def _of_roughness(roughness: float) -> float:
    """Give the tolerance for a mesh that errs by roughness / 14, or by more at jumps."""
    return _LOOSEST * min(1.0, roughness**1.5 * (1 + (roughness / _JUMPS) ** 2))


def at_higher_degree(state: RunState[Any, DensityState], outlook: Outlook) -> Tolerance:
    """Give a tolerance that lets each step add its share, by length, of the error in space E.

    Short steps belong to a fast start, whose errors die away. They may add about E^(3/2), with
    which a scheme of second order still has a global error of about E.
    """
    errors = _unresolved_shares(state.y)
    share = _FORGOTTEN * state.past[0].dt / outlook.horizon if state.past else 0.0
    shares = np.clip(share, _LEAST_SHARE * np.sqrt(errors), _MOST_SHARE)
    allowed = np.clip(errors * shares, FINEST, _LOOSEST)
    tol = max(float(allowed.min()), outlook.smallness * outlook.least)
    return Tolerance(tol, allowed / allowed.min())


def _unresolved_shares(y: DensityState) -> Array:
    """Give the share of each species that the elements miss. It is 1 for one with no mass yet."""
    space = y.operator.space
    missed = np.array([modes.missed(space, rho).sum() for rho in y.rho])
    masses = y.rho @ space.weights
    return np.divide(missed, masses, np.ones(len(masses)), where=masses > 0)
