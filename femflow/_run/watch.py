"""Watching a moving mesh for a lock or a crawl. Only counted work enters, never the clock."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

from .._compiled import Arrays
from .._errors import warn
from .._moving import locking
from .._moving.room import MovingMesh
from .._stepping.control import Control
from . import omens
from .resolution import blurring_if_fixed

# Shares of the mass that a lock has misplaced. Noise on a coarse mesh reaches the first.
_DOUBT = 0.003  # from here, steps are held back
_HAND_OVER = 0.012
_HAND_OVER_SMOOTH = 0.005  # with no front to blur, at curves and corners: new meshes add to it
_WARN = 0.015

_OFTEN = 1.08  # the time grows by this factor between looks for a lock
_MEMORY = 0.85  # of the harm, from one look to the next: a new mesh hides a lock for a while
_ALLOWANCE = 50.0  # the work that a sound step's progress may cost; flooding an L takes 15 to 25
_DEBT = 120.0  # work beyond that, at which the mesh is crawling
_WORN = 4  # remeshings, after which steps that stay short are no longer put down to the start
_ENDLESS = 1e7  # such steps still to go
_HOLDS = 0.08  # the blurring up to which a fixed mesh holds a density well
_LOSES = 0.4  # and from which no crawl is worth the loss


class Step(NamedTuple):
    """One that has just been taken, towards ``stop`` in a run to ``t_end``."""

    t: float
    dt: float
    remeshed: bool
    stop: float
    t_end: float


@dataclass
class Watch:
    """``harm`` is as at the time ``looked``. ``debt`` is work that no progress has paid for."""

    harm: float = 0.0
    looked: float = 0.0
    warned: bool = False
    debt: float = 0.0
    credit: float = _DEBT  # the debt at which the fixed mesh is next considered
    remeshings: int = 0
    adrift: bool = False  # whether the mass has yet to meet a wall

    @classmethod
    def unpack(cls, data: Arrays) -> "Watch":
        return cls(**{f.name: data[f.name].item() for f in fields(cls) if f.name in data})

    @property
    def in_doubt(self) -> bool:
        return self.harm > _DOUBT

    def misplacing(self, room: MovingMesh, step: Step, explosive: bool) -> str | None:
        """What holds the mesh back, if anything does and a fixed mesh would do better."""
        if cause := self._landing(room, explosive):
            return cause
        bent = room.stepper.contact.curved or room.walls.juts
        smooth = bent and (room.stepper.material.exponent or 2) <= 1
        if cause := self._lock(room, step.t, _HAND_OVER_SMOOTH if smooth else _HAND_OVER):
            blurring = _blurring(room)
            if self.harm > 0.3 * blurring or not (room.equation.drifts or blurring > _LOSES):
                return cause
        return None

    def warn_if_locked(self, room: MovingMesh, t: float) -> None:
        if not self.warned and (cause := self._lock(room, t, _WARN)):
            self.warned = True
            warn(
                f"At t = {t:.4g} {cause}, so the mass spreads too slowly, and "
                f'{self.harm:.0%} or more of it is misplaced. Use motion="fixed".'
            )

    def _landing(self, room: MovingMesh, explosive: bool) -> str | None:
        if not (self.adrift and len(room.stepper.contact.nodes)):
            return None
        self.adrift = False
        if room.walls.grid.dim == 3:
            return "in 3D a moving front cannot follow a wall"
        cause = room.stepper.material.exponent and omens.of_walls(
            room.walls, room.equation, explosive
        )
        return cause if cause and not (room.equation.drifts and _blurring(room) > _HOLDS) else None

    def _lock(self, room: MovingMesh, t: float, limit: float) -> str | None:
        own_drag = room.rules.regularizer not in ("auto", None)  # that holds it back by design
        if own_drag or t < _OFTEN * self.looked:
            return None
        self.harm, self.looked = _MEMORY * self.harm, t
        if not locking.can_lock(room.stepper, room.equation):
            return None
        harm, where = locking.harm(room.stepper, room.equation, t)
        self.harm = max(self.harm, harm)
        return f"the moving mesh locked near {room.setting.place(where)}" if harm > limit else None

    def crawling(self, room: MovingMesh, step: Step, control: Control) -> str | None:
        """A sound step changes the solution by a root of ``tol``, or adds a tenth to the time."""
        t, dt = step.t, step.dt
        if control.fixed:
            progress = dt / control.fixed
        else:
            sound = control.tol ** (1 / (room.stepper.scheme.order + 1))
            progress = max(room.stepper.pace() * dt / sound, 10 * dt / t)
        progress = max(progress, 0.2) if t == step.stop else progress
        self.debt = max(0.0, self.debt + room.work - _ALLOWANCE * min(progress, 2.0))
        self.remeshings += step.remeshed
        cause = f"the moving mesh crawled, with steps of {dt:.2g}"
        left = (step.t_end - t) / _ENDLESS if step.t_end < math.inf else 0.0
        slow = not control.fixed and control.dt < min(0.05 * t, left)
        if slow and self.remeshings >= _WORN:
            return cause
        if self.debt <= self.credit:
            return None
        blurring, self.credit = _blurring(room), self.debt + _DEBT / 2
        return cause if blurring < _LOSES and self.debt > _DEBT * blurring / _HOLDS else None


def _blurring(room: MovingMesh) -> float:
    return blurring_if_fixed(room.snapshot(), room.walls.grid)
