"""Telling when the density has come to rest, or never will.

Rest is judged on the density, and not on the nodes. Those of a moving mesh go on sliding along
its level lines long after it has settled, as that lowers the error of the discrete energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._fixed.method import FixedMesh
from .._moving.method import MovingMesh
from .._moving.state import MapState
from .._stepping.integrator import Stuck

_STILL = 1e-6  # the relative change, at the present rate, over as long again
_SLOWEST = 1e-10  # and over a time of diffusion: a slower process hides behind a faster one's end
_ROUNDING = 1e-14  # a relative change that says nothing of the rate
_SLIDING = 100.0  # the nodes' change over the density's; in a true flow it is 1 to 10
_SETTLED = 1e-3  # the most that sliding nodes change the density, or the energy over its whole fall
_STEPS = 5000  # that are chosen by femflow, after which it is not going to settle
_FIXED_STEPS = 1_000_000
_SPAN = 1e24  # and likewise the time, over the first step's


class Progress(NamedTuple):
    """What a change is judged against."""

    span: float  # the time of diffusion across the domain
    travelled: float  # the sum of the solution's relative changes so far
    free: bool  # whether the steps can lengthen, until slow processes show


@dataclass
class SteadyStateTest:
    """Watches the density's change over windows of time, each of which starts at ``since``.

    On a fixed mesh a window is a step. On a moving one it doubles the time, and the density is seen
    through its long Fourier ``modes``, which a new mesh or sliding nodes hardly change.
    """

    since: float = 0.0
    rate: float = np.inf  # of the change in the last window
    scarce: float = np.inf  # the largest change of a value that is far from rest, over the mean
    still: bool = False  # whether the density has stopped changing
    sliding: int = 0  # the windows in a row in which the nodes have only slid
    frozen: bool = False  # whether a mesh that only slides has been stopped
    energy: float = np.inf
    moved: float = 0.0  # the sum of the nodes' changes in this window
    radius: float = 1.0  # of the support, which the modes' lengths follow
    modes: Array = field(default_factory=lambda: np.empty(0))

    @property
    def only_slides(self) -> bool:
        """Whether the nodes have moved for two windows without changing the density."""
        return self.sliding >= 2

    def see_fixed_step(self, fixed: FixedMesh, progress: Progress) -> None:
        """After a step of the fixed mesh.

        A species may carry its whole flux where it is too scarce to count in the mass. So long
        steps through an open domain go on while such values still change, by less and less.
        """
        integrator = fixed.integrator
        self.since = integrator.t - integrator.past[0].dt
        self._end_window(integrator.last_change(), integrator.t, progress)
        if integrator.continuations and any(own.open_boundaries for own in fixed.system):
            change = np.abs(fixed.discretisation.densities(integrator.past[0].change))
            shares = change / np.maximum(fixed.discretisation.most, 1e-300)[:, None]
            scarce = fixed.weights.sum() * shares[change > _SETTLED * fixed.rho].max(initial=0)
            self.still &= not _ROUNDING / 100 < scarce < self.scarce / 2
            self.scarce = float(scarce)

    def _end_window(self, change: float, t: float, progress: Progress) -> None:
        """A run that has hardly travelled may only be starting to.

        A rate that does not fall is such a start too, or a slow process.
        """
        span, travelled, free = progress
        rate = change / (t - self.since)
        small = rate * max(t, span) <= _STILL * min(1.0, max(10 * travelled, 1e-4))
        ending = rate < 0.75 * self.rate and rate * span <= _SLOWEST if free else rate < self.rate
        self.still = small and (ending or change <= _ROUNDING)
        self.since, self.rate = t, rate

    def see_moving_step(self, moving: MovingMesh, progress: Progress) -> None:
        """After a step of the moving mesh. The modes are taken only once the energy is flat."""
        state, t = moving.state, moving.integrator.t
        energy, fall = state.load.energy, abs(moving.first_energy - state.load.energy)
        self.moved += moving.integrator.last_change()
        if t < 2 * self.since:
            return
        flat = abs(energy - self.energy) <= _SETTLED * fall or t > progress.span
        if flat and len(self.modes):
            apart = np.abs(_modes(state, self.radius) - self.modes).max()
            change = float(apart / max(state.rho0.mass, 1e-3 * moving.first_mass))
            slid = change <= min(self.moved / _SLIDING, _SETTLED)
            self.sliding = self.sliding + 1 if slid else 0
            self._end_window(change, t, progress)
        else:
            self.sliding, self.still, self.rate = 0, False, np.inf
        self.since, self.energy, self.moved = t, energy, 0.0
        self.radius = moving.discretisation.radius
        self.modes = _modes(state, self.radius) if flat else np.empty(0)

    def pack(self) -> dict[str, Any]:
        return {f"rest_{name}": value for name, value in vars(self).items()}

    @classmethod
    def unpack(cls, data: Arrays, t: float) -> "SteadyStateTest":
        """Formats 1 and 2 have none of it."""
        own = {name[5:]: value for name, value in data.items() if name.startswith("rest_")}
        given: dict[str, Any] = {n: v if v.ndim else v.item() for n, v in own.items()}
        given.setdefault("since", t)
        return cls(**given)


def _modes(state: MapState, radius: float) -> Array:
    """∫ ρ exp(i k·x), for k = 0 and for |k| = 1 and 3 over the ``radius``, in a few directions."""
    flow, d = state.flow, state.flow.grid.cell_dim
    directions = np.random.default_rng(0).normal(size=(2 * d - 1, d))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) * radius
    phases = np.vstack([directions, 3 * directions]) @ flow.particles(state.at.x)
    return np.append(np.exp(1j * phases) @ flow.particle_mass, flow.rho0.mass)


def check_patience(times: Sequence[float], masses: Sequence[float], fixed: bool) -> None:
    """Raise ``Stuck`` once a run with no end shows that it will not settle."""
    if len(times) < 2:
        return
    growing = masses[-1] > 1e12 * max(masses[0], masses[min(100, len(masses) - 1)]) > 0
    if len(times) > (_FIXED_STEPS if fixed else _STEPS) or times[-1] > _SPAN * times[1] or growing:
        raise Stuck(
            f"it has not settled to a steady state in {len(times) - 1:,} steps, and its mass has "
            f"gone from {masses[0]:.3g} to {masses[-1]:.3g}. It may grow, spread or oscillate for "
            "ever. Give a finite t_end"
        )
