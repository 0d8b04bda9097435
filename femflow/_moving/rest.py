"""The test for a steady state on the moving mesh, whose nodes may slide on for ever."""

from typing import Any

import numpy as np

from .._compiled import Array
from .._stepping.rest import SETTLED, Progress, Rest
from .._stepping.state import RunState
from .state import MapState

# The nodes only slide if their change is this many times the density's. In a true flow the ratio
# is 1 to 10.
_SLIDING = 100.0


def look_for_rest(state: RunState[Any, MapState], progress: Progress) -> Rest:
    """Add the last step to the window, and judge the window once the time has doubled.

    The density's Fourier modes are computed only once the energy is flat, or a time of diffusion
    has passed.
    """
    y, t = state.y, state.t
    rest = state.rest._replace(moved=state.rest.moved + state.last_change())
    if t < 2 * rest.since:
        return rest
    energy = y.load.energy
    fall = abs(state.first_energy - y.load.energy)
    is_flat = abs(energy - rest.energy) <= SETTLED * fall or t > progress.span
    if is_flat and len(rest.modes):
        mode_change = np.abs(_modes(y, rest.radius) - rest.modes).max()
        change = float(mode_change / max(y.rho0.mass, 1e-3 * state.first_mass))
        has_slid = change <= min(rest.moved / _SLIDING, SETTLED)
        rest = rest.after_window(change, t, progress)
        rest = rest._replace(sliding=rest.sliding + 1 if has_slid else 0)
    else:
        rest = rest._replace(sliding=0, still=False, rate=np.inf)
    modes = _modes(y, y.radius) if is_flat else np.empty(0)
    return rest._replace(since=t, energy=energy, moved=0.0, radius=y.radius, modes=modes)


def _modes(y: MapState, radius: float) -> Array:
    """Give ∫ ρ exp(i k·x) for |k| = 1 / radius and 3 / radius in a few directions, and k = 0.

    With several species, each has its own.
    """
    flow, d = y.flow, y.flow.grid.cell_dim
    directions = np.random.default_rng(0).normal(size=(2 * d - 1, d))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) * radius
    phases = np.vstack([directions, 3 * directions]) @ flow.particles(y.at.x)
    if (shares := flow.rho0.shares) is None:
        return np.append(np.exp(1j * phases) @ flow.particle_mass, flow.rho0.mass)
    masses = shares.repeat(d + 1, axis=1) * flow.particle_mass
    return np.append(np.exp(1j * phases) @ masses.T, masses.sum(axis=1))
