"""Watching a moving mesh for a lock or a crawl. Only counted work enters, never the clock."""

from dataclasses import dataclass, fields

from .._compiled import Arrays
from .._moving import locking
from .._moving.room import MovingMesh
from .._stepping.control import Control

# Shares of the mass that a lock has misplaced. Noise on a coarse mesh reaches the first.
DOUBT = 0.003  # from here, steps are held back
HAND_OVER = 0.005
HAND_OVER_FRONT = 0.012  # where there are fronts, which a fixed mesh blurs
WARN = 0.015

_OFTEN = 1.08  # the time grows by this factor between looks for a lock
_MEMORY = 0.85  # of the harm, from one look to the next: a new mesh hides a lock for a while
_ALLOWANCE = 50.0  # the work that a sound step's progress may cost; flooding an L takes 15 to 25
_DEBT = 120.0  # work beyond that, at which the mesh is crawling
_WORN = 4  # remeshings, after which steps that stay short are no longer put down to the start
_ENDLESS = 1e7  # such steps still to go


@dataclass
class Watch:
    """``harm`` is as at the time ``looked``. ``debt`` is work that no progress has paid for."""

    harm: float = 0.0
    looked: float = 0.0
    warned: bool = False
    debt: float = 0.0
    remeshings: int = 0

    @classmethod
    def unpack(cls, data: Arrays) -> "Watch":
        return cls(**{f.name: data[f.name].item() for f in fields(cls) if f.name in data})

    def lock(self, room: MovingMesh, t: float, limit: float) -> str | None:
        """After a step: the mesh's lock, if its harm is past ``limit``."""
        own_drag = room.rules.regularizer not in ("auto", None)  # that holds it back by design
        if self.warned or own_drag or t < _OFTEN * self.looked:
            return None
        self.harm, self.looked = _MEMORY * self.harm, t
        if not locking.can_lock(room.stepper):
            return None
        harm, where = locking.harm(room.stepper, room.equation, t)
        self.harm = max(self.harm, harm)
        if not harm > limit:
            return None
        return f"the moving mesh locked near {room.setting.place(where)}"

    def crawl(
        self,
        room: MovingMesh,
        t: float,
        dt: float,
        remeshed: bool,
        control: Control,
        stops: tuple[float, float],
    ) -> str | None:
        """After a step: the mesh's crawl, if it is in one. ``stops`` are the next and the last.

        A sound step changes the solution by a root of the tolerance, or adds a tenth to the time.
        """
        if control.fixed:
            progress = dt / control.fixed
        else:
            sound = control.tol ** (1 / (room.stepper.scheme.order + 1))
            progress = max(room.stepper.pace() * dt / sound, 10 * dt / t)
        progress = max(progress, 0.2) if t == stops[0] else progress
        self.debt = max(0.0, self.debt + room.work - _ALLOWANCE * min(progress, 2.0))
        self.remeshings += remeshed
        slow = not control.fixed and control.dt < min(0.05 * t, (stops[1] - t) / _ENDLESS)
        if self.debt > _DEBT or (slow and self.remeshings >= _WORN):
            return f"the moving mesh crawled, with steps of {dt:.2g}"
        return None
