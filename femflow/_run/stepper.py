"""Stepping a state through the run's time: where its steps land, and under what tolerance."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .._functions import Undefined
from .._stepping import integrator
from .._stepping.control import Controller
from .._stepping.integrator import Stuck
from .._stepping.method import AnyState
from .._stepping.rest import Progress
from .._stepping.tolerance import Defaults, Outlook, Tolerance
from .._terms.timing import Lookahead, Timetable

_FULL = 0.1  # a relative change in the solution that is no longer a small disturbance
_SETTLING = 3e-5  # the tolerance on the way to one of several steady states
# On that way the tolerance is at most this share of a step's change, so a growing mode is seen.
_OF_THE_CHANGE = 0.05


@dataclass(frozen=True)
class Stepper:
    """The stepping of a run on either mesh. Steps have the length ``fixed_dt``, or meet ``tol``.

    ``span`` is the run's scale of time. ``defaults`` are the tolerances that suit the mesh, or None
    if the user has given one. ``may_leap(t)`` says whether every path ends in the same steady
    state, with the data as they are at the time t. In the methods, ``stops`` are the times at which
    the run is saved.
    """

    lookahead: Lookahead
    span: float
    fixed_dt: float | None
    tol: float
    defaults: Defaults | None
    may_leap: Callable[[float], bool]

    def started(self, state: AnyState, stops: Sequence[float], least_tol: float = 0.0) -> AnyState:
        """Give the ``state`` with the length of its first step planned, if it has none yet."""
        timetable = self.lookahead.from_time(state.t, stops)
        saved = next_save(stops, state.t)
        return integrator.planned(state, self._controller(state, timetable, saved, least_tol)[0])

    def step(self, state: AnyState, stops: Sequence[float]) -> AnyState:
        """Give the state after one step, which goes no further than the next of the ``stops``."""
        return self.loosened_step(state, stops, next_save(stops, state.t), 0.0)[0]

    def loosened_step(
        self, state: AnyState, stops: Sequence[float], until: float, least_tol: float
    ) -> tuple[AnyState, float]:
        """Take a step towards ``until``, with its default tolerance raised to ``least_tol``.

        The results are the new state, and the factor by which the tolerance was loosened, which is
        1 if it was that loose already. A step that ends on a jump of the data takes their old
        values. The next step takes the new values, and forgets the past steps.
        """
        timetable = self.lookahead.from_time(state.t, stops)
        saved = next_save(stops, state.t)
        if state.rest.data_settled != (is_settled := timetable.end == np.inf):
            state = state.changed(rest=state.rest._replace(data_settled=is_settled))
        if state.rest.frozen and saved < np.inf:
            return integrator.idled(state, saved), 1.0
        jump = timetable.jump_at(state.t)
        if jump and (state.t < jump.after or state.past):
            with _stuck_if_undefined():
                state = integrator.restarted(state, max(state.t, jump.after))
                state = integrator.planned(
                    state, self._controller(state, timetable, saved, least_tol)[0]
                )
        aim = until if saved == np.inf else max(saved, until)
        controller, loosening = self._controller(state, timetable, aim, least_tol)
        stop = timetable.next_stop(state.t, min(until, timetable.end))
        jump = timetable.jump_at(stop)
        step_end = min(stop, jump.before) if jump and jump.before > state.t else stop
        state = state.method.advance(state, step_end, controller)
        if state.t == step_end < stop:
            with _stuck_if_undefined():
                state = integrator.at_time(state, stop)
        if state.travelled < 1:
            state = state.changed(travelled=state.travelled + state.last_change())
        return state, loosening

    def looked_for_rest(self, state: AnyState) -> AnyState:
        """Give the ``state`` once the test for a steady state has seen its last step."""
        progress = Progress(self.span, state.travelled, not self.fixed_dt)
        return state.changed(rest=state.method.look_for_rest(state, progress))

    def _controller(
        self, state: AnyState, timetable: Timetable, saved: float, least_tol: float
    ) -> tuple[Controller, float]:
        """Give the controller of a step towards the time ``saved``, and its tolerance's loosening.

        That time is infinite for the steady state. Once only the steady state is left to find, and
        the path to it does not matter, the steps are pseudo-transient. With tracers the path always
        matters.
        """
        t = state.t
        settling = saved == np.inf and timetable.end == np.inf
        if self.fixed_dt:
            kinked = timetable.cuts(t, self.fixed_dt)
            return Controller(self.fixed_dt, self.tol, kinked=kinked, settling=settling), 1.0
        tol = default_tol = self.tol
        slack, smallness = Tolerance(tol).slack, 1.0
        if self.defaults is not None:
            outlook = self._outlook(state, self.defaults, saved)
            default_tol, slack = state.method.default_tolerance(state, outlook)
            tol, smallness = max(default_tol, least_tol), outlook.smallness
            if settling and state.past:
                tol = min(tol, max(_OF_THE_CHANGE * state.last_change(), 1e-7))
        can_leave_path = state.method.discretisation.scheme.implicit and not any(state.tracers)
        controller = Controller(
            None,
            tol,
            slack,
            self.span,
            timetable.longest,
            pseudo_transient=bool(settling and can_leave_path and self.may_leap(t)),
            at_corner=timetable.lands_at(t) and not timetable.jump_at(t),
            settling=settling,
            smallness=smallness,
        )
        return controller, max(tol / default_tol, 1.0)

    def _outlook(self, state: AnyState, defaults: Defaults, saved: float) -> Outlook:
        """Give what lies ahead, up to the time ``saved``, or if that is infinite, over the span.

        A run whose solution will have changed only a little by then follows a small disturbance,
        and needs errors that are small beside that.
        """
        travelled = state.travelled
        is_endless = saved == np.inf
        if travelled < _FULL:
            travelled += state.rate_of_change() * (self.span if is_endless else saved - state.t)
        smallness = min(1.0, max(travelled / _FULL, 1e-4))
        if is_endless:
            return Outlook(defaults, self.span, 1.0, smallness, _SETTLING)
        return Outlook(defaults, saved, state.t / saved, smallness, 0.0)


@contextmanager
def _stuck_if_undefined() -> Iterator[None]:
    """Raise ``Stuck`` if the data jump to a value that cannot be used. No shorter step helps."""
    try:
        yield
    except Undefined as failure:
        raise Stuck(str(failure).rstrip(".")) from None


def next_save(stops: Sequence[float], t: float) -> float:
    """Give the first of the ``stops`` after ``t``."""
    return stops[bisect_right(stops, t)]
