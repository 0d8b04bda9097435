"""Stepping one method through the run's time: its landings, its tolerance, and its rest."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from .._compiled import Arrays
from .._fixed.method import FixedMesh
from .._functions import Undefined
from .._moving.method import MovingMesh
from .._stepping.control import StepControl
from .._stepping.integrator import Stuck
from .._terms.timing import FREE_RUNNING, Lookahead, Timetable
from . import tolerance
from .steady import Progress, SteadyStateTest

Mesh = TypeVar("Mesh", bound=MovingMesh | FixedMesh)


@dataclass(frozen=True)
class Course:
    """What all the steppers of one run share.

    ``span`` is the run's scale of time. ``defaults`` are the tolerances that suit the mesh, unless
    the user has given one. ``may_leap`` says whether every way ends in the same steady state, with
    the data as they are at a given time.
    """

    lookahead: Lookahead
    span: float
    defaults: tolerance.Defaults | None
    may_leap: Callable[[float], bool]


@dataclass
class Stepper(Generic[Mesh]):
    """Takes the steps of a ``method``, whose lengths the ``control`` chooses.

    ``travelled`` is the sum of the steps' relative changes to the solution. The tolerance is never
    under ``least_tol``, and ``wanted_tol`` is what it would otherwise have been. If ``traced``,
    tracers follow the steps.
    """

    method: Mesh
    course: Course
    control: StepControl
    traced: bool = False
    travelled: float = 0.0
    least_tol: float = 0.0
    wanted_tol: float = 0.0
    rest: SteadyStateTest = field(default_factory=SteadyStateTest)
    timetable: Timetable = FREE_RUNNING

    @property
    def t(self) -> float:
        return self.method.integrator.t

    @property
    def is_steady(self) -> bool:
        """Whether the data have settled, and the density has stopped changing."""
        rest = self.rest
        return self.timetable.end == np.inf and (rest.still or rest.frozen or rest.only_slides)

    def plan(self, stops: Sequence[float]) -> None:
        """Look ahead through the functions of time, in a run that is saved at ``stops``."""
        self.timetable = self.course.lookahead.from_time(self.t, stops)

    def start(self, stops: Sequence[float]) -> None:
        """Choose the first step of a method that has no past."""
        self.plan(stops)
        self._choose_first_step(next_save(stops, self.t))

    def step(self, stops: Sequence[float], until: float | None = None) -> bool:
        """Take one step of a run that is saved at ``stops``, and say if the mesh was replaced.

        It goes no further than the time ``until``, which by default is the next of the stops.
        A step that ends on a jump of the data takes their old values. The next one takes the new
        values, and has no use for the past.
        """
        method = self.method
        self.plan(stops)
        saved = next_save(stops, self.t)
        until = saved if until is None else until
        if isinstance(method, MovingMesh) and self.rest.frozen and saved < np.inf:
            method.hold(saved)
            return False
        jump = self.timetable.jump_at(self.t)
        if jump and (self.t < jump.after or method.integrator.past):
            with _stuck_if_undefined():
                method.restart(max(self.t, jump.after))
                self._choose_first_step(saved)
        self._set_control(until if saved == np.inf else max(saved, until))
        stop = self.timetable.next_stop(self.t, min(until, self.timetable.end))
        jump = self.timetable.jump_at(stop)
        last = min(stop, jump.before) if jump and jump.before > self.t else stop
        remeshed = method.advance(last, self.control)
        if self.t == last < stop:
            with _stuck_if_undefined():
                method.set_time(stop)
        if self.travelled < 1:
            self.travelled += method.integrator.last_change()
        return remeshed

    def look_for_rest(self) -> None:
        """Show the last step to the test for a steady state."""
        progress = Progress(self.course.span, self.travelled, not self.control.fixed_dt)
        if isinstance(self.method, MovingMesh):
            self.rest.see_moving_step(self.method, progress)
        elif isinstance(self.method, FixedMesh):
            self.rest.see_fixed_step(self.method, progress)

    def _choose_first_step(self, saved: float) -> None:
        control, integrator = self.control, self.method.integrator
        control.continuation = False
        self._set_control(saved)
        if control.fixed_dt:
            control.dt = control.fixed_dt
        elif not control.continuation:
            first = control.first_step(integrator.rate_of_change(), integrator.is_exact)
            control.dt = min(first, self.course.span, control.longest / 10)

    def _set_control(self, saved: float) -> None:
        """Prepare a step towards the next ``saved`` time. For the steady state it is infinite."""
        control = self.control
        control.longest = self.timetable.longest
        control.settling = settling = saved == np.inf and self.timetable.end == np.inf
        if control.fixed_dt:
            control.kinked = self.timetable.cuts(self.t, control.fixed_dt)
            return
        control.at_corner = self.timetable.lands_at(self.t) and not self.timetable.jump_at(self.t)
        self._set_continuation(settling)
        self._set_tolerance(saved, settling)

    def _set_continuation(self, settling: bool) -> None:
        """Once only the steady state is left and the way does not matter, take long steps to it.

        To tracers the way always matters.
        """
        control, free = self.control, self.method.integrator.scheme.implicit and not self.traced
        wanted = settling and free and self.course.may_leap(self.t)
        if wanted and not control.continuation:
            control.dt = max(self.t, self.course.span)
        control.continuation = wanted

    def _set_tolerance(self, saved: float, settling: bool) -> None:
        """Follow the mesh's own error, unless the user has given a tolerance."""
        course, integrator = self.course, self.method.integrator
        if course.defaults is None:
            return
        tol = tolerance.for_step(self.method, course.defaults, saved, course.span, self.travelled)
        self.wanted_tol, tol = tol, max(tol, self.least_tol)
        if settling and integrator.past:
            tol = tolerance.while_settling(tol, integrator.last_change())
        self.control.tol = tol

    def pack(self) -> dict[str, Any]:
        """Give all that the next step depends on, beside the method's snapshot."""
        control = {"next_dt": self.control.dt, "continuation": self.control.continuation}
        return self.method.pack() | self.rest.pack() | control | {"travelled": self.travelled}

    def unpack(self, data: Arrays) -> None:
        """Restore what ``pack`` gave, but for the method's own part."""
        self.control.dt = float(data["next_dt"])
        self.control.continuation = bool(data.get("continuation", False))
        self.travelled = float(data.get("travelled", 1))
        self.rest = SteadyStateTest.unpack(data, self.t)


@contextmanager
def _stuck_if_undefined() -> Iterator[None]:
    """End a run whose data jump to a value that cannot be used, as no shorter step would help."""
    try:
        yield
    except Undefined as failure:
        raise Stuck(str(failure).rstrip(".")) from None


def next_save(stops: Sequence[float], t: float) -> float:
    """Give the first of the ``stops`` after ``t``."""
    return stops[bisect_right(stops, t)]
