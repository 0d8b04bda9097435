"""The test for a steady state on the fixed mesh, where each step is a window."""

from typing import Any

import numpy as np

from .._stepping.rest import ROUNDING, SETTLED, Progress, Rest
from .._stepping.state import RunState
from .state import DensityState


def look_for_rest(state: RunState[Any, DensityState], progress: Progress) -> Rest:
    """Judge the step that has led to this ``state``.

    A species may carry its whole flux where it is too scarce to count in the mass. So long steps
    through an open domain go on while such values still change, by less and less.
    """
    y = state.y
    last = state.past[0]
    rest = state.rest._replace(since=state.t - last.dt)
    rest = rest.after_window(state.last_change(), state.t, progress)
    is_open = any(equation.open_boundaries for equation in y.operator.system)
    if not (state.control.pseudo_steps and is_open):
        return rest
    change = np.abs(y.densities(last.change))
    shares = change / np.maximum(y.masses.highest, 1e-300)[:, None]
    volume = y.operator.space.weights.sum()
    scarce = float(volume * shares[change > SETTLED * y.rho].max(initial=0))
    is_still_falling = ROUNDING / 100 < scarce < rest.scarce / 2
    return rest._replace(still=rest.still and not is_still_falling, scarce=scarce)
