"""A run in progress: its latest state, its history, and the way from one state to the next."""

from collections.abc import Sequence

import numpy as np

from .._compiled import Array, Arrays
from .._density.snapshot import Snapshot
from .._density.start import Start
from .._density.tracers import Seeds
from .._errors import InputError
from .._space.geometry import Geometry
from .._stepping.integrator import Stuck, Unstable
from .._stepping.method import AnyState
from .._stepping.tape import Tape
from .._stepping.tolerance import Defaults
from .._terms.system import System
from .._terms.timing import Lookahead
from .._terms.uniqueness import has_one_steady_state
from . import blowup, patience, resolution
from .history import Checkpoint, History
from .meshes import Meshes
from .options import Options
from .probes import Gauges
from .stepper import Stepper, next_save
from .supervisor import Ruling, Supervisor, supervisor_of


class Simulation:
    """A run in progress, on either kind of mesh.

    ``begin`` or ``resume`` gives it a state, and ``advance`` then moves its history on by one step.
    ``meshes`` chooses and makes the meshes, the ``stepper`` steps them, and a ``supervisor`` rules
    on each step. ``seeds`` has each species' tracers, if it has any.
    """

    state: AnyState  # the latest state, which may be ahead of the history
    history: History
    supervisor: Supervisor

    def __init__(
        self, geometry: Geometry, options: Options, system: System, seeds: Sequence[Seeds | None]
    ) -> None:
        self.geometry, self.options = geometry, options
        self.system = system.scaled(options.scales)
        self.meshes = Meshes(geometry, options, self.system, seeds)
        self.gauges = Gauges(options.probes, geometry, self.system)
        span = options.scales[0].time
        lookahead = Lookahead(self.system, geometry, span, bool(options.dt))
        defaults = None if options.fixed_tol is None else Defaults(options.tol, options.fixed_tol)
        self.stepper = Stepper(lookahead, span, options.dt, options.tol, defaults, self._may_leap)
        self._one_steady_state: bool | None = None
        self._failure: Exception | None = (
            None  # a failure that waits until the good steps are shown
        )

    def begin(
        self, starts: Sequence[Start], stops: Sequence[float], known: str, tape: Tape | None = None
    ) -> None:
        """Start at t = 0. ``known`` is a cause to use the fixed mesh, from an earlier run."""
        self.stepper.lookahead.from_time(0.0, stops)  # which refuses a series that is too short
        state = self.meshes.begin(starts, stops[-1], known, tape)
        state.method.check(state)
        if not state.method.is_finite(state):
            raise InputError("The energy overflows at the start. Rescale the units.")
        row = state.method.history_row(state)
        state = state.changed(
            first_energy=row.energy, first_mass=row.mass, doubts=resolution.Doubts()
        )
        if self.meshes.can_blow_up or self.meshes.may_explode:
            state = self._with_peak(state)
        self._use(self.stepper.started(state, stops))
        self.state = self.supervisor.begun(self.state, starts, stops)
        self.history = History(
            self.system.names, self.gauges, self._checkpoint(), None, self.options.clock
        )

    def resume(self, stored: AnyState, snapshot: Snapshot, energy: float, columns: Arrays) -> None:
        """Go on from a ``stored`` state, which had this ``snapshot``, ``energy`` and history."""
        state = self.meshes.restore(stored, snapshot)
        state.method.check(state)
        now = state.energy
        if not abs(now.energy - energy) <= 1e6 * now.rounding + 10 * now.noise:
            raise InputError(
                f"The energy that is given is {now.energy:.10g} at the stored state, but the "
                f"run had {energy:.10g}. Give the energy that the run was started with; to change "
                "it, start a new run with density=state."
            )
        self._use(state)
        self.state = self.supervisor.restored(state)
        first = self._checkpoint()
        first.snapshot = snapshot
        self.history = History(self.system.names, self.gauges, first, columns, self.options.clock)

    def _use(self, state: AnyState) -> None:
        """Go on from a ``state`` that may be on another kind of mesh."""
        self.state = state
        self.supervisor = supervisor_of(state, self.meshes, self.stepper)

    def _checkpoint(self) -> Checkpoint:
        return Checkpoint(self.state, bool(self.system.names))

    def _with_peak(self, state: AnyState) -> AnyState:
        """Give the ``state`` with its peak added to those that blow-up is judged by.

        The peak counts as at least the density that is fed in, so that filling up is not growth.
        """
        fed = max(scales.fed for scales in self.options.scales)
        peak = max(state.method.peak(state), fed, 1e-300)
        return state.changed(peaks=blowup.extended(state.peaks, state.t, peak))

    def _may_leap(self, t: float) -> bool:
        """Say whether the run has begun, and has only one steady state with the data of ``t``.

        That is worked out once, for the first ``t`` that is asked about after the start.
        """
        if self._one_steady_state is None and hasattr(self, "history"):
            was_empty = self.state.first_mass == 0
            self._one_steady_state = has_one_steady_state(self.system, self.geometry, t, was_empty)
        return bool(self._one_steady_state)

    def landings(self, stops: Sequence[float]) -> Array:
        """Give the times that the data make steps land on, in the present stretch of the run."""
        return self.stepper.lookahead.from_time(self.history.now.age, stops).landings

    def advance(self, stops: Sequence[float]) -> None:
        """Add one more step to the history. Steps land on each of the ``stops``.

        If this raises ``Stuck``, the history ends at a good state.
        """
        history = self.history
        if stops[-1] == np.inf:
            patience.check_settling(history.ages, history.columns["mass"], bool(self.options.dt))
        with np.errstate(all="ignore"):
            while not self.history.ready:
                if self._failure is None:
                    self._step(stops)
                else:
                    self._recover(self._failure, stops)
            self.history.show_next(next_save(stops, self.history.now.age))

    def _step(self, stops: Sequence[float]) -> None:
        """Take a step and add it to the history, or else leave the mesh that could not take it."""
        before = self.state
        try:
            self._check_progress()
            after = self.stepper.step(before, stops)
        except Exception as failure:
            if isinstance(failure, Stuck) and failure.work is not None:
                before = before.changed(work=failure.work)
            ruling = self.supervisor.rule_on_failure(before, failure, stops)
            return self._leave(ruling, failure, stops)
        after = self._with_peak(after) if after.peaks else after
        ruling = self.supervisor.rule_on_step(before, after, stops)
        if ruling.cause is not None:
            return self._leave(ruling, Stuck(ruling.cause), stops)
        self.state = self._with_doubts(ruling.state, next_save(stops, before.t))
        self.history.pending.append(self._checkpoint())
        if ruling.passed:
            self.history.release()

    def _with_doubts(self, state: AnyState, saved: float) -> AnyState:
        """Note what a new ``state`` shows of the mesh's limits, on the way to a ``saved`` time."""
        if state.t == saved or (saved == np.inf and state.rest.is_steady):
            state = resolution.with_errors_noted(state, self.geometry.origin)
        if self.meshes.can_blow_up and blowup.is_climbing(state.peaks):
            state = resolution.with_peak_noted(state)
        return state

    def _check_progress(self) -> None:
        """Raise ``Stuck`` if the steps have become too short for the run ever to end.

        Nothing is judged if the user has set ``dt``, if a handover has not yet been shown, or if
        the last ``STALLED`` steps began on one kind of mesh and ended on the other. A peak or a
        hole that is being followed makes progress as long as it calls for finer meshes, or the peak
        doubles.
        """
        columns, handover = self.history.columns, self.state.handover
        if self.options.dt or handover != self.history.now.state.handover:
            return
        first = -min(patience.STALLED, len(columns["t"]))
        peaks = columns["max_density"]
        has_doubled = self.meshes.follows_peaks and peaks[-1] > 2 * peaks[first]
        if has_doubled or self.state.regraded_at > self.history.ages[first]:
            return
        if columns["moving"][first] == columns["moving"][-1]:
            patience.check_progress(self.history.ages)

    def _leave(self, ruling: Ruling, failure: Exception, stops: Sequence[float]) -> None:
        """Stop stepping this mesh.

        If the pending steps have not passed, the mass is handed over at once. If they have, they
        are shown before the ``failure`` is dealt with, as a callback may yet stop the run at one of
        them.
        """
        self.state = ruling.state
        if not ruling.passed:
            return self._hand_over(ruling.cause or "", stops, overruled=True)
        self.history.release()
        self._failure = failure

    def _recover(self, failure: Exception, stops: Sequence[float]) -> None:
        """Hand the mass over from a mesh that cannot go on, or else raise its ``failure``."""
        is_curable = isinstance(failure, Stuck) and not isinstance(failure, Unstable)
        if not (is_curable and self.supervisor.has_successor(self.history.now.state)):
            raise failure
        self._hand_over(str(failure).partition(". ")[0], stops, overruled=False)

    def _hand_over(self, cause: str, stops: Sequence[float], overruled: bool) -> None:
        """Drop the pending steps, and go on with a new mesh from the last step that was shown.

        If the dropped steps were ``overruled``, the supervisor may have a better density to go on
        from. The ``cause`` is for the user, and is empty if one box only replaces another.
        """
        latest, shown = self.state, self.history.now.state
        self.history.pending.clear()
        self._failure = None
        transfer = self.supervisor.successor(shown, latest, overruled)
        state = transfer.apply(shown.changed(work=latest.work, travelled=latest.travelled))
        handover = latest.handover
        if cause:
            handover = f"a fixed mesh from t={self.options.clock.text(shown.t)}, because {cause}"
        self._use(self.stepper.started(state.changed(handover=handover, supervision=None), stops))
