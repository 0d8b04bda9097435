"""The time integrator of either mesh: each step is solved, checked, and retried until it passes.

A step passes if its local error is within the tolerance and, in a closed flow, it does not raise
the energy. Near rest the energy's fall is lost in its own uncertainty. Such a step is *stationary*:
the time moves on, and y stays as it was.

Apart from a ``Transfer``, only the functions here change a state's clock, past or control.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from .._functions import Undefined
from . import order
from .attempt import NOT_FINITE, Attempt, Attempts
from .control import HIGHEST_ORDER, LOWEST_ORDER, Control, Controller
from .discretisation import StepFailed, Y
from .schemes import PSEUDO_TRANSIENT, STABILISED, Increment
from .state import RunState
from .tape import StepCue
from .work import Meter, Work

State = TypeVar("State", bound=RunState[Any, Any])
Veto = Callable[[Any, float], str | None]  # gives any objection to a trial y and its planned dt

_TOO_LARGE = "its error was too large"
_MOST_ATTEMPTS = 30  # at one step, which shorten it by a factor of 10²⁰ or more
# At a corner of the data, a past step this many times as long as the next hides that one's error.
_REMOTE = 8.0
_RELAXING_TOL = 1e-4  # the tolerance of the steps in ``relaxed``, which the clock does not count
_MOST_RELAXING_STEPS = 100
_REPEATED = (
    4.0  # the factor by which a repeated step may exceed the error or the length it may have
)


class Stuck(Exception):
    """No step can be taken. The message is the cause.

    ``work`` is all that the run had done by then, where that is known.
    """

    work: Work | None = None


class Unstable(Stuck):
    """The user's own step is too long for the scheme, so another mesh would not help."""


def step(state: State, stop: float, controller: Controller, veto: Veto | None = None) -> State:
    """Give the state after one step, which does not pass the time ``stop``, or raise ``Stuck``.

    ``veto`` sees each attempt that is otherwise good, and may give a cause to shorten it. A state
    with a tape repeats the step that is next on it, or else gives the tape up and chooses its own.
    """
    meter = Meter(state.work)
    if state.tape is not None:
        controller = replace(controller, in_full=True)
        if isinstance(cue := state.tape.next, StepCue):
            repeated = _OneStep(planned(state, controller), controller, meter).repeat(cue, stop)
            if repeated is not None:
                return repeated
        state = state.changed(tape=state.tape.abandoned())
    try:
        return _OneStep(planned(state, controller), controller, meter).take(stop, veto)
    except Stuck as stuck:
        stuck.work = meter.reading()
        raise


def planned(state: State, controller: Controller) -> State:
    """Give the state with a length planned for its next step.

    A length that is already planned is kept, unless the ``controller`` is just starting on
    pseudo-transient steps.
    """
    control, discretisation = state.control, state.method.discretisation
    if control.next_dt is not None and control.pseudo_transient == controller.pseudo_transient:
        return state
    if controller.pseudo_transient:
        dt = max(
            state.t, controller.span * (controller.linear_span if discretisation.is_linear else 1)
        )
    elif control.next_dt is not None:
        dt = control.next_dt
    elif controller.fixed_dt:
        dt = controller.fixed_dt
    else:
        exact = discretisation.has_exact_stages and state.memory.exact_stages
        dt = controller.first_step(state.rate_of_change(), exact and discretisation.scheme.adapts)
    control = control._replace(next_dt=dt, pseudo_transient=controller.pseudo_transient)
    return state.changed(control=control)


def at_time(state: State, t: float) -> State:
    """Move the clock to ``t`` and take that time's data, with no step.

    That is right if ``t`` is a rounding error away, or if the density is at rest.
    """
    meter = Meter(state.work)
    y = state.method.discretisation.at_time(state.y, t, meter)
    return state.changed(t=t, y=y, work=meter.reading())


def without_past(state: State) -> State:
    """Forget the past steps, which say nothing of the next one once the data have turned."""
    control = state.control._replace(order=LOWEST_ORDER, held=0, stationary=False, is_leaping=False)
    return state.changed(past=(), control=control)


def restarted(state: State, t: float) -> State:
    """Start afresh at the time ``t``, which is just after a jump in the data."""
    state = at_time(state, t)
    slow_forces = state.method.discretisation.first_memory(state.y).slow_forces
    control = Control(pseudo_steps=state.control.pseudo_steps)
    memory = state.memory._replace(slow_forces=slow_forces)
    return state.changed(past=(), control=control, memory=memory)


def idled(state: State, until: float) -> State:
    """Move the clock to ``until`` by one step of no change, in a closed flow that is at rest."""
    no_change = 0 * state.method.discretisation.unknown(state.y)
    return at_time(state, until).changed(past=(Increment(until - state.t, no_change),))


def relaxed(state: State, is_done: Callable[[State], bool], span: float, veto: Veto) -> State:
    """Let a new mesh settle until it ``is_done``, by steps that the clock does not count.

    Together they last no longer than ``span``. They are timed from 0, as they may be far shorter
    than the rounding of the true time.
    """
    if is_done(state):
        return state
    controller = Controller(None, _RELAXING_TOL)
    settling = state.changed(t=0.0, tape=None)
    try:
        for _ in range(_MOST_RELAXING_STEPS):
            if is_done(settling) or settling.t >= span:
                break
            settling = step(settling, span, controller, veto)
    except Stuck as stuck:
        settling = settling.changed(work=stuck.work or settling.work)
    return at_time(settling, state.t).changed(past=(), control=state.control, tape=state.tape)


class _OneStep(Generic[State, Y]):
    """One step from ``state``, whose control and past change as its attempts fail."""

    def __init__(self, state: State, controller: Controller, meter: Meter) -> None:
        self.state, self.controller, self.meter = state, controller, meter
        self.discretisation = state.method.discretisation
        self.solver = self.discretisation.solver(state.y, state.memory, meter)

    def take(self, stop: float, veto: Veto | None) -> State:
        """Try shorter and shorter steps until one passes."""
        controller, t = self.controller, self.state.t
        cause = _TOO_LARGE
        wanted_dt = self.state.control.next_dt or np.inf
        attempts = Attempts(self.state, controller, self.solver)
        for failures in range(_MOST_ATTEMPTS):
            last_dt = self.state.past[0].dt if self.state.past else np.inf
            is_leaping = attempts.varies_order and self.state.control.is_leaping
            relied_on = np.inf if is_leaping else last_dt
            end = controller.step_end(t, wanted_dt, stop, relied_on, even=attempts.varies_order)
            dt = end - t
            if dt <= 1e-14 * t:  # it is lost in the rounding of the time
                break
            self._prepare(dt, last_dt, failures)
            attempts = Attempts(self.state, controller, self.solver)
            try:
                trial = attempts.solve(end, failures)
                if not controller.passes(trial.error):
                    cause = _TOO_LARGE
                    wanted_dt = controller.after_rejection(dt, trial.error, trial.order)
                elif veto is not None and (objection := veto(trial.y, wanted_dt)):
                    cause = objection
                    wanted_dt = controller.after_failure(dt, failures)
                else:
                    stationary = self._is_stationary(trial.y, attempts)
                    new = self._accepted(trial, end, wanted_dt, stationary, retried=failures > 0)
                    return self._recorded(new, trial, stop)
            except (StepFailed, Undefined) as failure:
                cause = str(failure).rstrip(".")
                self._refuse_unstable(failure)
                wanted_dt = controller.after_failure(dt, failures)
        raise Stuck(f"every step down to dt = {dt:.3g} failed, because {cause}")

    def repeat(self, cue: StepCue, stop: float) -> State | None:
        """Take the step that another run has taken here, or give None if it does not suit this run.

        It does not if it fails, or if it is far too long for the data or for the tolerance.
        """
        state, controller = self.state, self.controller
        end = cue.end(state.t, stop)
        dt = end - state.t
        is_pseudo = cue.known_scheme is PSEUDO_TRANSIENT
        if (
            cue.unknowns != self.discretisation.unknown(state.y).size
            or len(state.past) < cue.past_used
            or is_pseudo != controller.pseudo_transient
            or not cue.dt / _REPEATED < dt < _REPEATED * cue.dt
            or (dt > _REPEATED * controller.longest and not is_pseudo)
        ):
            return None
        self.meter.attempts += 1
        self.state = state.changed(past=state.past[: cue.past_used])
        attempts = Attempts(self.state, controller, self.solver)
        try:
            trial = attempts.repeat(cue, end)
            stationary = self._is_stationary(trial.y, attempts)
        except (StepFailed, Undefined):
            return None
        if not (
            is_pseudo or stationary or trial.error <= _REPEATED * max(controller.tol, cue.error)
        ):
            return None
        new = self._accepted(trial, end, dt, stationary, retried=False)
        past = (new.past[0], *self.state.past)[: cue.past_kept]
        return self._recorded(new.changed(past=past, control=cue.control), trial, stop)

    def _recorded(self, new: State, trial: Attempt[Y], stop: float) -> State:
        """Give the ``new`` state with this step's choices on its tape, if it has one."""
        if new.tape is None:
            return new
        dt, is_exact = new.past[0].dt, self.solver.has_exact_stages
        cue = StepCue(
            unknowns=new.past[0].change.size,
            dt=dt,
            share=dt / (stop - self.state.t),
            scheme=trial.scheme,
            stages=self.solver.stages if trial.scheme is STABILISED and not is_exact else 0,
            is_exact=is_exact,
            error=trial.error,
            past_used=len(self.state.past),
            past_kept=len(new.past),
            control=new.control,
        )
        return new.changed(tape=new.tape.after(cue))

    def _prepare(self, dt: float, last_dt: float, failures: int) -> None:
        """Count an attempt of length ``dt``, and rely less on the past if that has misled."""
        self.meter.attempts += 1
        if self.controller.at_corner and dt < last_dt / _REMOTE:
            self.state = without_past(self.state)
        if failures:
            self.state = self.state.changed(
                control=order.after_failure(self.state.control, failures)
            )

    def _refuse_unstable(self, failure: Exception) -> None:
        """Raise ``Unstable`` if an explicit step of the user's fixed length has failed.

        Splitting the step, as after any other failure, would hide the instability.
        """
        fixed_dt, discretisation = self.controller.fixed_dt, self.discretisation
        if discretisation.scheme.implicit or not (fixed_dt and discretisation.has_step_limit):
            return
        verb = "may be" if isinstance(failure, Undefined) else "is"
        raise Unstable(
            f"the explicit scheme {verb} unstable with dt = {fixed_dt:g}: "
            f"{str(failure).rstrip('.')}. Use a smaller dt, dt=None, or an implicit scheme"
        ) from None

    def _is_stationary(self, y: Y, attempts: Attempts[Y]) -> bool:
        """Say whether ``y`` raises the energy, but by no more than the energy's uncertainty.

        Raise ``StepFailed`` if the rise is larger, or if the energy is not finite.
        """
        before, energy = self.state.energy, self.discretisation.energy(y).energy
        if not np.isfinite(energy):
            raise StepFailed(NOT_FINITE)
        if not attempts.raises_energy(y):
            return False
        if not energy <= before.energy + before.uncertainty:
            raise StepFailed("the energy rose")
        return True

    def _accepted(
        self, trial: Attempt[Y], end: float, planned_dt: float, stationary: bool, retried: bool
    ) -> State:
        """Give the state at the time ``end``, with the plan for the step after it."""
        state, discretisation, controller = self.state, self.discretisation, self.controller
        y, memory = self.solver.accept(state.y if stationary else trial.y)
        dt = end - state.t
        change = discretisation.unknown(y) - discretisation.unknown(state.y)
        older_kept = (
            min(state.control.order + 1, HIGHEST_ORDER) if discretisation.keeps_factors else 1
        )
        past = Increment(dt, change), *state.past[: 0 if state.control.is_leaping else older_kept]
        control = state.control._replace(
            last_error=0.0 if controller.pseudo_transient else trial.error,
            stationary=stationary,
            pseudo_steps=state.control.pseudo_steps + controller.pseudo_transient,
        )
        was_cut_short = retried or dt <= planned_dt / controller.most_growth
        if trial.error_at is not None and not (stationary or was_cut_short):
            control = order.after_success(control, dt, trial.error_at, len(past) - 1, controller)
        else:
            if trial.error_at is None or stationary:
                control = control._replace(order=LOWEST_ORDER, held=0)
            next_dt = controller.after_success(planned_dt, dt, trial.error, trial.order, retried)
            control = control._replace(next_dt=next_dt)
        may_leap = trial.may_leap and not (stationary or was_cut_short)
        leap = controller.leap(trial.error) if may_leap else None
        control = control._replace(
            next_dt=leap * dt if leap else control.next_dt, is_leaping=bool(leap)
        )
        work = self.meter.reading()
        return state.changed(
            t=end, y=y, past=past, control=control, memory=memory, work=work, _memo={}
        )
