"""Ruling on each step: whether the user may see it, and whether its mesh may go on."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._density.start import Start
from .._errors import warn
from .._fixed.method import FixedState
from .._moving.method import MovingMesh, MovingState
from .._stepping.attempt import rough_error
from .._stepping.integrator import Stuck
from .._stepping.method import AnyState
from .._stepping.schemes import SCHEMES
from .._stepping.transfer import Transfer
from . import blowup, indicators, open_space, policy
from .check import Check, CheckMemory, CheckSetup, Verdict
from .meshes import Meshes
from .resolution import LARGE
from .stepper import Stepper, next_save
from .watch import Watch

# The most nodes in all the pending steps together. It bounds memory and the callback's delay.
_HELD = 400_000


class Ruling(NamedTuple):
    """What is to become of a mesh and of its pending steps. ``state`` is the mesh's latest.

    If ``cause`` is None, the mesh goes on, and its pending steps may be shown if they have
    ``passed``. Otherwise another mesh takes over: from the last pending step if they have passed,
    and else from before them. The cause is an empty string if the user need not be told.
    """

    state: AnyState
    passed: bool
    cause: str | None = None


class Supervision(NamedTuple):
    """What is remembered of a moving mesh, as its state's ``supervision``."""

    watch: Watch
    check: CheckMemory = CheckMemory()
    pending: int = 0  # the steps since the last one that has passed
    peaks: blowup.Peaks = ()  # the peaks as they were at that step


class Supervisor(ABC):
    """The judge of the steps that a ``stepper`` takes on one kind of the run's ``meshes``.

    It keeps nothing of the run: what it has to remember is in the states that it gives.
    """

    def __init__(self, meshes: Meshes, stepper: Stepper) -> None:
        self.meshes, self.stepper = meshes, stepper

    def begun(self, state: AnyState, starts: Sequence[Start], stops: Sequence[float]) -> AnyState:
        """Give a run's first ``state`` with its supervision. ``starts`` has the initial data."""
        return state

    def restored(self, state: AnyState) -> AnyState:
        """Give a stored ``state`` with the parts of its supervision rebuilt that are not stored."""
        return state

    @abstractmethod
    def rule_on_step(self, before: AnyState, after: AnyState, stops: Sequence[float]) -> Ruling:
        """Rule on the step between two states, in a run that is saved at ``stops``."""

    def rule_on_failure(self, last: AnyState, failure: Exception, stops: Sequence[float]) -> Ruling:
        """Rule on the pending steps of a mesh that cannot go on from its ``last`` state."""
        return Ruling(last, True, str(failure))

    def has_successor(self, state: AnyState) -> bool:
        """Say whether another mesh may take over from a ``state``, if this one cannot go on."""
        return False

    @abstractmethod
    def successor(self, shown: AnyState, latest: AnyState, overruled: bool) -> Transfer:
        """Give the transfer to the mesh that takes over from the last state ``shown``.

        The present mesh has gone on to the ``latest`` state. ``overruled`` says whether the steps
        between the two have failed to pass.
        """


def supervisor_of(state: AnyState, meshes: Meshes, stepper: Stepper) -> Supervisor:
    """Give the supervisor for the kind of mesh that a ``state`` is on."""
    kind = MovingSupervisor if isinstance(state.method, MovingMesh) else FixedSupervisor
    return kind(meshes, stepper)


class FixedSupervisor(Supervisor):
    """The supervisor of a fixed mesh. A step passes unless the mass has reached a box's edge."""

    def rule_on_step(self, before: FixedState, after: FixedState, stops: Sequence[float]) -> Ruling:
        if open_space.is_felt(after.method.geometry, after.y.rho):
            return Ruling(after, False, "")
        if next_save(stops, before.t) == np.inf:
            after = self.stepper.looked_for_rest(after)
        return Ruling(after, True)

    def successor(self, shown: AnyState, latest: AnyState, overruled: bool) -> Transfer:
        return self.meshes.to_fixed([shown, latest])


class MovingSupervisor(Supervisor):
    """The supervisor of a moving mesh, which runs its check and applies its ``Watch``'s rules.

    A mesh ``is_tied`` if the user's options or boundary make it move. If the check finds such a
    mesh wrong, the user is warned, as no fixed mesh may overrule it.
    """

    def __init__(self, meshes: Meshes, stepper: Stepper) -> None:
        super().__init__(meshes, stepper)
        self.geometry, self.system, self.options = meshes.geometry, meshes.system, meshes.options
        self.is_tied = meshes.motion != "auto"
        self.check: CheckSetup | None = None  # it stays None if the run is not checked
        if Check.serves(self.geometry, self.system):
            self.check = CheckSetup(self.geometry, self.system, stepper)

    def begun(
        self, state: MovingState, starts: Sequence[Start], stops: Sequence[float]
    ) -> AnyState:
        watch = Watch(clear_of_walls=not len(state.y.contact.nodes))
        memory = CheckMemory()
        if self.check is not None:
            check = Check(self.check, memory)
            check.begin(state, starts, stops)
            memory = check.memory
        return state.changed(supervision=Supervision(watch, memory, peaks=state.peaks))

    def restored(self, state: MovingState) -> AnyState:
        if self.check is None:
            return state
        check = Check(self.check, state.supervision.check)
        check.restore()
        return _noting(state, check=check.memory)

    def has_successor(self, state: AnyState) -> bool:
        if self.meshes.follows_peaks and blowup.has_blown_up(state.peaks):
            return False  # a fixed mesh would only lose the peak
        return not self.is_tied or self._may_take_a_box(state.peaks)

    def successor(self, shown: AnyState, latest: AnyState, overruled: bool) -> Transfer:
        """Give the transfer to the fixed mesh.

        After steps that were ``overruled`` it takes the check's density if it can, as that has the
        tails that a moving mesh lacks.
        """
        substitute = None
        if overruled and self.check is not None:
            substitute = Check(self.check, shown.supervision.check).substitute_for(shown)
        return self.meshes.to_fixed([shown], substitute)

    def _is_running_away(self, peaks: blowup.Peaks) -> bool:
        """Say whether the peak seems to be blowing up. Only a moving mesh can follow that."""
        return (self.meshes.can_blow_up or self.meshes.follows_peaks) and blowup.is_under_way(peaks)

    def _may_take_a_box(self, peaks: blowup.Peaks) -> bool:
        """Say whether a box may take over in open space.

        A box needs a pressure to keep the mass wide, and it has no contact line for drops.
        """
        if self.system.first.gamma:
            return False
        if self._is_running_away(peaks) or self.geometry.space.cell_dim == 1:
            return False
        if self.system.field_equations:  # which are solved on the support, and a box has none
            return False
        return bool(self.system.first.all_laws) and self.options.allows_box(self.geometry.kinds)

    def _may_overrule(self, state: MovingState) -> bool:
        """Say whether the fixed mesh may take over if it is better. It cannot follow a blow-up."""
        return not (self.is_tied or self._is_running_away(state.supervision.peaks))

    def _users_error(self, state: MovingState) -> float | None:
        """Give the last step's error in time, if the user's ``dt``, ``tol`` or scheme has set it.

        That error may be larger than the mesh's. The result is None for default steps of second
        order or more, and for pseudo-transient ones.
        """
        options = self.options
        is_default = options.dt is None and options.fixed_tol is not None
        if (is_default and SCHEMES[options.scheme].order > 1) or state.control.pseudo_transient:
            return None
        return rough_error(state)

    def rule_on_step(
        self, before: MovingState, after: MovingState, stops: Sequence[float]
    ) -> Ruling:
        """Rule on a step, after comparing the two meshes if that is due.

        Pseudo-transient steps follow no true path, so only the last of them is checked.
        """
        state = after
        is_settling = next_save(stops, before.t) == np.inf
        may_freeze = not self.is_tied and self.system.closed
        if (is_settling or may_freeze) and not state.rest.frozen:
            state = self.stepper.looked_for_rest(state)
        is_steady = is_settling and state.rest.is_steady
        ends = state.t >= stops[-1] or is_steady
        is_full = (state.supervision.pending + 1) * len(state.y.at.x) >= _HELD
        verdict, compared = None, False
        if self.check is not None:
            check = Check(self.check, state.supervision.check)
            check.see_step(state, self._users_error(state))
            is_due = check.is_due(state) or is_full or state.rest.frozen
            state = _noting(state, check=check.memory)
            if compared := ends or (is_due and not state.control.pseudo_transient):
                state, verdict = self._compared(self.check, state, stops, is_steady)
        if not self._may_overrule(state):
            may_leave = not ends and self._may_take_a_box(state.supervision.peaks)
            return Ruling(_passed(state), True, Watch.films(state) if may_leave else None)
        if compared:
            state = _noting(state, watch=state.supervision.watch.after(verdict))
            if cause := Watch.error(verdict, self.geometry):
                return Ruling(state, False, cause)
        if not ends:
            state, cause = self._cause_to_leave(state, stops[-1], verdict)
            if cause:
                last = before.changed(work=state.work, supervision=state.supervision)
                return self.rule_on_failure(last, Stuck(cause), stops)
        is_clear = compared and (ends or not state.supervision.watch.in_doubt)
        if self.check is None or is_clear or is_full:
            return Ruling(_passed(state), True)
        return Ruling(_noting(state, pending=state.supervision.pending + 1), False)

    def rule_on_failure(
        self, last: MovingState, failure: Exception, stops: Sequence[float]
    ) -> Ruling:
        """Rule on the pending steps, after a last comparison if they have not all had one."""
        cause = str(failure).partition(". ")[0]
        is_stuck = isinstance(failure, Stuck)
        if self.check is None or not (last.supervision.pending and self._may_overrule(last)):
            return Ruling(last, True, cause)
        if last.control.pseudo_transient:
            return Ruling(last, not is_stuck, cause)
        watch = last.supervision.watch
        if last.t > last.supervision.check.compared_at:
            last, verdict = self._compared(self.check, last, stops, is_steady=False)
            watch = watch.after(verdict)
            if error := Watch.error(verdict, self.geometry):
                return Ruling(last, False, error)
        return Ruling(last, not (is_stuck and watch.in_doubt), cause)

    def _cause_to_leave(
        self, state: MovingState, t_end: float, verdict: Verdict | None
    ) -> tuple[MovingState, str | None]:
        """Give any cause to go on with the fixed mesh, though the moving one is not wrong.

        The first result is the ``state``, with what the rules have noted of it.
        """
        case = policy.Case(self.system, self.geometry, state.y.rho0, t_end)
        watch, cause = state.supervision.watch.landing(case, state)
        cause = cause or Watch.stalled_field(state)
        if not cause and state.control.pseudo_transient:
            watch, cause = watch.slow_to_settle(state)
        elif not (cause or verdict is None or state.rest.frozen or self._may_collapse(state, case)):
            watch, cause = watch.cost(state, t_end, state.supervision.check.fixed_cost)
            if cause and self.system.closed and state.rest.only_slides:
                # The density has settled, so there is nothing left to pay for.
                state, cause = state.changed(rest=state.rest._replace(frozen=True)), None
        return state if watch is state.supervision.watch else _noting(state, watch=watch), cause

    def _may_collapse(self, state: MovingState, case: policy.Case) -> bool:
        """Say whether the peak is still rising, or has yet to show that it will not.

        The fixed mesh would misjudge a blow-up, so no cost is too high until that is ruled out. Nor
        could it follow a hole that closes, so the same holds if the mesh has lately been regraded.
        """
        if state.t < 2 * state.regraded_at:
            return True
        if not (self.meshes.can_blow_up or self.meshes.follows_peaks):
            return False
        is_young = state.travelled < 1 and indicators.can_collapse(case.rho0, case.equation)
        return is_young or blowup.is_climbing(state.supervision.peaks, least=1.01)

    def _compared(
        self, setup: CheckSetup, state: MovingState, stops: Sequence[float], is_steady: bool
    ) -> tuple[MovingState, Verdict | None]:
        """Compare the two meshes. Give the ``state`` with the check's new memory, and the verdict.

        If a tied mesh is wrong, and a state has been saved since the last comparison, the user is
        warned, once in a run. There is no warning of a peak that runs away, as that is past what
        the fixed mesh can judge.
        """
        watch, memory, _, peaks = state.supervision
        was_saved = is_steady or next_save(stops, memory.compared_at) <= state.t
        check = Check(setup, memory)
        verdict = check.compare(state, stops, is_steady)
        is_wrong = verdict is not None and verdict.excess(watch.safety) > LARGE
        may_warn = self.is_tied and not (watch.warned or self._is_running_away(peaks))
        if verdict and is_wrong and was_saved and may_warn:
            watch = replace(watch, warned=True)
            when = f"at t = {self.options.clock.text(state.t, 4)}"
            self._warn(verdict, "in its steady state" if is_steady else when)
        return _noting(state, watch=watch, check=check.memory), verdict

    def _warn(self, verdict: Verdict, when: str) -> None:
        fix = 'Leave motion, remesh, assembly and regularizer at their defaults, with no "pinned"'
        if not self.geometry.is_walled:
            fix = 'Mesh all the space that the mass can reach, and give it walls, with no "free"'
        warn(
            f"The moving mesh is wrong: {when} it is {min(verdict.distance, 1):.0%} from a fixed "
            f"mesh that was run beside it, most of all near {self.geometry.place(verdict.place)}. "
            "Its nodes are held back by a wall, a barrier or a regularizer, or it lacks a faint "
            f"tail. {fix} boundary."
        )


def _noting(state: MovingState, **changes: object) -> MovingState:
    """Give a ``state`` with these ``changes`` to its supervision."""
    return state.changed(supervision=state.supervision._replace(**changes))


def _passed(state: MovingState) -> MovingState:
    """Give the ``state`` marked as passed, with no step pending before it."""
    return _noting(state, pending=0, peaks=state.peaks)
