"""Watching a moving mesh for a lock or a crawl. Only counted work enters, never the clock."""

from dataclasses import dataclass, fields
from typing import NamedTuple

from .._compiled import Arrays
from .._moving import locking
from .._moving.room import MovingMesh
from .._stepping.control import Control

_SLOWED = 0.9  # the sign's ratio below which the mesh lags; a healthy coarse mesh goes down to it
_HARM = 0.006  # the share of the mass that a lock may misplace, before the run turns from it
_REMESHING = 5.0  # the cost of a new mesh, in steps
_ALLOWANCE = 4.0  # steps that may be spent on the progress of one healthy step
_DEBT = 250.0  # steps spent beyond that, at which the run is crawling


class Trouble(NamedTuple):
    cause: str
    locked: bool


@dataclass
class Watch:
    harm: float = 0.0  # the share of the mass that should have moved, and has not
    debt: float = 0.0
    locked: bool = False

    @classmethod
    def unpack(cls, data: Arrays) -> "Watch":
        return cls(**{f.name: data[f.name].item() for f in fields(cls) if f.name in data})

    def inspect(
        self, room: MovingMesh, start: float, end: float, remeshed: bool, control: Control
    ) -> tuple[bool, Trouble | None]:
        """After a step: whether it is in doubt, and any trouble. A lock is told of once."""
        stepper, dt = room.stepper, end - start
        if not room.walls.exist:
            return False, None
        change = stepper.pace() * dt
        doubted = False
        if not self.locked and locking.can_lock(stepper):
            sign = locking.read_sign(stepper, room.equation)
            missed = change * max(_SLOWED / max(sign.ratio, 1e-12) - 1, 0)
            self.harm = min(self.harm + missed, sign.uneven) if missed else self.harm
            doubted = missed > 0
            if TRACE is not None:
                TRACE.append((end, sign.ratio, sign.uneven, self.harm, change))
            if self.harm > _HARM:
                self.locked, where = True, room.setting.place(sign.where)
                return False, Trouble(f"the moving mesh locked near {where}", True)
        if control.fixed:
            progress = dt / control.fixed
        else:
            progress = max(change / control.tol ** (1 / (stepper.scheme.order + 1)), 10 * dt / end)
        cost = stepper.attempts + _REMESHING * remeshed
        self.debt = max(0.0, self.debt + cost - _ALLOWANCE * min(progress, 2.0))
        if WORK is not None:
            WORK.append((end, cost, progress, self.debt))
        if self.debt > _DEBT:
            return False, Trouble("the moving mesh crawled", False)
        return doubted, None


TRACE = WORK = None
