"""Telling when the density has come to rest, or never will.

Rest is judged on the density, and not on the nodes. Those of a moving mesh go on sliding along
its level lines long after it has settled, as that lowers the error of the discrete energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._moving.room import MovingMesh
from .._moving.stepper import MapStepper
from .._stepping.stepper import Stuck

_STILL = 1e-6  # the relative change, at the present pace, over as long again
_SLOWEST = 1e-10  # and over a time of diffusion: a slower process hides behind a faster one's end
_ROUNDING = 1e-14  # a relative change that says nothing of the pace
_SLIDING = 100.0  # the nodes' change over the density's; in a true flow it is 1 to 10
_SETTLED = 1e-3  # the most that sliding nodes change the density, or the energy over its whole fall
_STEPS = 5000  # that are chosen by femflow, after which it is not going to settle
_FIXED_STEPS = 1_000_000
_SPAN = 1e24  # and likewise the time, over the first step's


@dataclass
class Rest:
    """Watches the density's change over windows of time, each of which starts at ``since``.

    On a fixed mesh a window is a step. On a moving one it doubles the time, and the density is seen
    through its long Fourier ``modes``, which a new mesh or sliding nodes hardly change.
    """

    since: float = 0.0
    pace: float = np.inf  # of the change in the last window
    still: bool = False  # whether the density has stopped changing
    sliding: int = 0  # the windows in a row in which the nodes have only slid
    held: bool = False  # whether a mesh that only slides has been stopped
    energy: float = np.inf
    moved: float = 0.0  # the sum of the nodes' changes in this window
    radius: float = 1.0  # of the support, which the modes' lengths follow
    modes: Array = field(default_factory=lambda: np.empty(0))

    @property
    def only_slides(self) -> bool:
        return self.sliding >= 2

    def see_change(
        self, change: float, t: float, span: float, travelled: float, free: bool
    ) -> None:
        """End a window at ``t``. ``free`` steps can lengthen until slow processes show.

        A run that has hardly ``travelled`` may only be starting to. A pace that does not fall is
        such a start too, or a slow process.
        """
        pace = change / (t - self.since)
        small = pace * max(t, span) <= _STILL * min(1.0, max(10 * travelled, 1e-4))
        ending = pace < 0.75 * self.pace and pace * span <= _SLOWEST if free else pace < self.pace
        self.still = small and (ending or change <= _ROUNDING)
        self.since, self.pace = t, pace

    def see_nodes(
        self, room: MovingMesh, dt: float, span: float, travelled: float, free: bool
    ) -> None:
        """After a step of the moving mesh."""
        stepper, first_mass = room.stepper, room.first_mass
        t, energy = stepper.t, stepper.load.energy
        self.moved += stepper.pace() * dt
        if t < 2 * self.since:
            return
        flat = abs(energy - self.energy) <= _SETTLED * abs(room.first_energy - energy) or t > span
        if flat and len(self.modes):
            apart = np.abs(_modes(stepper, self.radius) - self.modes).max()
            change = float(apart / max(stepper.material.mass, 1e-3 * first_mass))
            slid = change <= min(self.moved / _SLIDING, _SETTLED)
            self.sliding = self.sliding + 1 if slid else 0
            self.see_change(change, t, span, travelled, free)
        else:
            self.sliding, self.still, self.pace = 0, False, np.inf
        self.since, self.energy, self.moved, self.radius = t, energy, 0.0, stepper.radius
        self.modes = _modes(stepper, self.radius) if flat else np.empty(0)

    def pack(self) -> dict[str, Any]:
        return {f"rest_{name}": value for name, value in vars(self).items()}

    @classmethod
    def unpack(cls, data: Arrays, t: float) -> "Rest":
        """Formats 1 and 2 have none of it."""
        own = {name[5:]: value for name, value in data.items() if name.startswith("rest_")}
        given: dict[str, Any] = {n: v if v.ndim else v.item() for n, v in own.items()}
        given.setdefault("since", t)
        return cls(**given)


def _modes(stepper: MapStepper, radius: float) -> Array:
    """∫ ρ exp(i k·x), for k = 0 and for |k| = 1 and 3 over the ``radius``, in a few directions."""
    flow, d = stepper.flow, stepper.flow.grid.dim
    directions = np.random.default_rng(0).normal(size=(2 * d - 1, d))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) * radius
    phases = np.vstack([directions, 3 * directions]) @ flow.particles(stepper.at.x)
    return np.append(np.exp(1j * phases) @ flow.particle_mass, flow.material.mass)


def check_patience(times: Sequence[float], masses: Sequence[float], fixed: bool) -> None:
    if len(times) < 2:
        return
    growing = masses[-1] > 1e12 * max(masses[0], masses[min(100, len(masses) - 1)]) > 0
    if len(times) > (_FIXED_STEPS if fixed else _STEPS) or times[-1] > _SPAN * times[1] or growing:
        raise Stuck(
            f"it has not settled to a steady state in {len(times) - 1:,} steps, and its mass has "
            f"gone from {masses[0]:.3g} to {masses[-1]:.3g}. It may grow, spread or oscillate for "
            "ever. Give a finite t_end"
        )
