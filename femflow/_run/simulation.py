"""A run in progress: it steps the method that ``policy`` has chosen, and changes it if told to."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._compiled import Arrays
from .._density.snapshot import NodalSnapshot, Snapshot
from .._density.start import Start
from .._density.tracers import Seeds, Tracers
from .._errors import InputError, warn
from .._fixed.method import FixedMesh
from .._geometry.walls import Walls
from .._moving import locking
from .._moving.method import MovingMesh, MovingOptions
from .._moving.radial import RadialMesh
from .._moving.remesh.remesher import RemeshFailed
from .._results.store import Record
from .._space.geometry import Geometry
from .._stepping.control import StepControl
from .._stepping.integrator import Stuck, Unstable
from .._stepping.schemes import SCHEMES
from .._stepping.work import Work
from .._terms import timing
from .._terms.system import System
from .._terms.uniqueness import has_one_steady_state
from . import blowup, open_space, policy, steady, tolerance
from .history import Checkpoint, History
from .options import Options

_STALLED = 2000  # steps in which a run must gain a ten-thousandth of its time


class Simulation:
    """``begin`` or ``resume`` gives it a state; ``advance`` then moves its history on by one step.

    ``travelled`` is the sum of the steps' relative changes to the solution.
    """

    method: MovingMesh | FixedMesh

    def __init__(self, geometry: Geometry, options: Options, system: System) -> None:
        self.geometry, self.options, self.system = geometry, options, system.scaled(options.scales)
        self.motion, self.history = options.motion_within(geometry.kinds), History(system.names)
        self.control, self.work, self.travelled = StepControl(options.dt, options.tol), Work(), 0.0
        self.watch, self.rest = policy.Watch(), steady.SteadyStateTest()
        self._span, self._timetable = options.scales[0].time, timing.FREE_RUNNING
        self._handover, self._is_new = "", False

    @cached_property
    def _walls(self) -> Walls:
        return self.geometry.walls(self.options.corner_angle)

    def _moving(self) -> MovingMesh:
        options, replaceable = self.options, self.motion == "auto"
        own = MovingOptions(
            SCHEMES[options.scheme],
            options.regularizer,
            options.remesh,
            options.max_nodes,
            replaceable,
            options.assembly == "forms",
        )
        if self.geometry.symmetry:
            return RadialMesh(self.geometry, self.system.first, own, self.work)
        return MovingMesh(self.geometry, self._walls, self.system.first, own, self.work)

    def _fixed(self, box: Geometry | None = None) -> FixedMesh:
        return FixedMesh(box or self.geometry, self.system, SCHEMES[self.options.scheme], self.work)

    @cached_property
    def _can_blow_up(self) -> bool:
        dim = self.geometry.body_dim
        return any(equation.can_blow_up(dim, equation.scales.density) for equation in self.system)

    def _cause_to_start_fixed(self, case: policy.Case) -> str | None:
        """The policy's, if the user has left that open. A motion that cannot serve is refused."""
        fields = case.equation.field_equations
        if fields and not self.geometry.is_walled:
            raise InputError(
                f'The field {fields[0].name!r} needs a domain, but a boundary is "free". '
                "Mesh the container and give it walls; in open space, use ff.Interaction."
            )
        if self.options.assembly == "forms" and (fields or case.equation.interactions):
            term = f"the field {fields[0].name!r}" if fields else "an Interaction"
            raise InputError(
                f'assembly is "forms", but {term} has no weak form here: its force at a node '
                'depends on all the others. Use assembly="compiled".'
            )
        cause = policy.needs_fixed(case)
        if self.motion == "auto":
            return cause or policy.at_start(case, self._walls)
        if self.motion == "lagrangian" and cause:
            raise InputError(
                f"The problem needs a fixed mesh, because {cause}. Leave motion, remesh, assembly "
                'and regularizer at their defaults, and use no "free" or "pinned" boundary.'
            )
        if self.motion == "lagrangian" and (doubt := policy.tail_pulls_the_front(case)):
            warn(
                f"The result may be wrong, because {doubt}, and a moving mesh lacks that tail. "
                'Mesh the whole domain, and use motion="auto".'
            )
        return None

    def begin(
        self,
        starts: Sequence[Start],
        seeds: Sequence[Seeds | None],
        stops: Sequence[float],
        known: str,
    ) -> None:
        """At t = 0. ``known`` is a cause to start on the fixed mesh, from an earlier run."""
        self.plan(stops, 0.0)
        case = policy.Case(self.system, self.geometry, starts[0].rho0, stops[-1])
        cause = self._cause_to_start_fixed(case) or known
        if self.motion != "fixed" and not cause:
            cause = self._begin_moving(starts[0])
        if self.motion == "fixed" or cause:
            self.method = fixed = self._fixed()
            fixed.begin(starts)
            self._handover = f"a fixed mesh from the start, because {cause}" if cause else ""
        self._carry([None if own is None else Tracers(own, own.points) for own in seeds])
        self.method.check()
        if not self.method.is_finite():
            raise InputError("The energy overflows at the start. Rescale the units.")
        self._choose_first_step(stops[0])
        growing = any(equation.has_density_dependent_source for equation in self.system)
        self.history.add(self._checkpoint(False, self._can_blow_up or growing), doubted=False)
        self.history.show_next()

    def _carry(self, tracers: Sequence[Tracers | None]) -> None:
        self.method.carry(tracers)
        self._is_traced = any(tracers)

    def _begin_moving(self, start: Start) -> str:
        """Gives the cause, if the density cannot be meshed and the fixed mesh may take it."""
        self.method = moving = self._moving()
        try:
            moving.begin(start.rho0, start.function)
        except RemeshFailed as failure:
            if self.motion == "auto":
                return f"the density cannot be meshed: {failure}"
            raise InputError(f"The density cannot be meshed: {failure}. Raise max_nodes.") from None
        self.watch.clear_of_walls = not len(moving.state.contact.nodes)
        return ""

    def resume(
        self, t: float, energy: float, snapshot: Snapshot, restart: Arrays, record: Record
    ) -> None:
        """Go on from a stored state, whose energy was ``energy``."""
        fixed = isinstance(snapshot, NodalSnapshot)
        self.method = self._fixed(snapshot.geometry) if fixed else self._moving()
        self.method.unpack(t, snapshot, restart, record.history)
        self._is_traced = any(part.tracers for part in snapshot.parts)
        self.method.check()
        own = self.method.integrator.energy
        if not abs(own.energy - energy) <= 1e6 * own.rounding + 10 * own.noise:
            raise InputError(
                f"The energy that is given is {own.energy:.10g} at the stored state, but the "
                f"run had {energy:.10g}. Give the energy that the run was started with; to change "
                "it, start a new run from the state's mesh and density."
            )
        self.control.dt = float(restart["next_dt"])
        self.control.continuation = bool(restart.get("continuation", False))
        self.travelled, self._handover = float(restart.get("travelled", 1)), record.handover
        self.watch, self.rest = (
            policy.Watch.unpack(restart),
            steady.SteadyStateTest.unpack(restart, t),
        )
        self.history.unpack(record.history, restart)
        checkpoint, work = self._checkpoint(False, False), self.work
        work.attempts, work.evaluations, work.factorizations = record.counts
        work.cost = float(restart.get("cost", 0.0))
        self.history.now = checkpoint._replace(snapshot=snapshot, counts=record.counts)

    def plan(self, stops: Sequence[float], t: float) -> None:
        """Look ahead from ``t`` through the functions of time, in a run that is saved at ``stops``.

        A run with no end looks four times as far each time, until the functions have settled.
        """
        system, geometry, start, end = self.system, self.geometry, 0.0, stops[-1]
        self._timetable = timing.FREE_RUNNING
        if not any(equation.timed for equation in system):
            return
        if end == np.inf:
            end = max([self._span, *stops[:-1]])
            while end <= t:
                start, end = end, 4 * end
            if timing.have_settled(system, geometry, start, self._span):
                return
        self._timetable = timing.timetable(system, geometry, start, end, bool(self.options.dt))

    @cached_property
    def _has_one_steady_state(self) -> bool:
        empty = self.history.columns["mass"][0] == 0
        return has_one_steady_state(self.system, self.geometry, self.method.integrator.t, empty)

    def _set_control(self, next_save: float) -> None:
        """For a step towards the next saved time, which is infinite for the steady state."""
        control = self.control
        control.longest = self._timetable.longest
        if control.fixed_dt:
            control.kinked = self._timetable.cuts(self.method.integrator.t, control.fixed_dt)
            return
        settling = next_save == np.inf and self._timetable.end == np.inf
        self._set_continuation(settling)
        self._set_tolerance(next_save, settling)

    def _set_continuation(self, settling: bool) -> None:
        """Once only the steady state is left and the way does not matter, take long steps to it.

        To tracers the way always matters.
        """
        control, integrator = self.control, self.method.integrator
        has_begun = bool(self.history.columns["t"])
        free = integrator.scheme.implicit and not self._is_traced
        wanted = settling and free and has_begun and self._has_one_steady_state
        if wanted and not control.continuation:
            control.dt = max(integrator.t, self._span)
        control.continuation = wanted

    def _set_tolerance(self, next_save: float, settling: bool) -> None:
        """Unless the user has given one, which leaves ``options.fixed_tol`` None."""
        options, integrator = self.options, self.method.integrator
        if options.fixed_tol is None:
            return
        defaults = tolerance.Defaults(options.tol, options.fixed_tol)
        tol = tolerance.for_step(self.method, defaults, next_save, self._span, self.travelled)
        if settling and integrator.past:
            tol = tolerance.while_settling(tol, integrator.last_change())
        self.control.tol = tol

    def _choose_first_step(self, next_save: float) -> None:
        """For a method that has no past steps."""
        control = self.control
        self._set_control(next_save)
        if control.fixed_dt:
            control.dt = control.fixed_dt
        elif not control.continuation:
            integrator = self.method.integrator
            first = control.first_step(integrator.rate_of_change(), integrator.is_exact)
            control.dt = min(first, self._span, control.longest / 10)

    def advance(self, stops: Sequence[float]) -> None:
        """Steps land on each of ``stops``. After ``Stuck``, the history ends at a good state."""
        columns = self.history.columns
        if stops[-1] == np.inf:
            steady.check_patience(columns["t"], columns["mass"], bool(self.options.dt))
        with np.errstate(all="ignore"):
            while not self.history.ready:
                self._step(stops)
        self.history.show_next()

    def _step(self, stops: Sequence[float]) -> None:
        """Take a step and add it to the history, or else hand the mass over."""
        method, t = self.method, self.method.integrator.t
        if t >= self._timetable.end:
            self.plan(stops, t)
        next_save = stops[bisect_right(stops, t)]
        if isinstance(method, MovingMesh) and self.rest.frozen and next_save < np.inf:
            method.hold(next_save)
            return self.history.add(self._checkpoint(False, bool(self.history.peaks)), False)
        try:
            self._check_progress()
            self._set_control(next_save)
            stop = self._timetable.next_stop(t, min(next_save, self._timetable.end))
            remeshed = method.advance(stop, self.control)
        except Stuck as stuck:
            replaceable = self.motion == "auto" or self._may_take_a_box()
            if not (replaceable and method.moving) or isinstance(stuck, Unstable):
                raise
            return self._hand_over(str(stuck).partition(". ")[0], next_save)
        if isinstance(method, FixedMesh) and open_space.is_felt(method.geometry, method.rho):
            return self._hand_over("", next_save, method.snapshot())
        self._measure_step(next_save)
        if isinstance(method, MovingMesh) and (
            cause := self._cause_to_hand_over(method, stops[-1])
        ):
            return self._hand_over(cause, next_save)
        remeshed, self._is_new = remeshed or self._is_new, False
        checkpoint = self._checkpoint(remeshed, bool(self.history.peaks))
        ends = checkpoint.t >= stops[-1] or (next_save == np.inf and checkpoint.steady)
        self.history.add(checkpoint, self._is_watched() and self.watch.in_doubt and not ends)

    def _measure_step(self, next_save: float) -> None:
        """Add the step's change to ``travelled``, and show it to the test for rest."""
        method, may_hand_over = self.method, self.motion == "auto" and self.method.moving
        if self.travelled < 1 or may_hand_over:
            self.travelled += method.integrator.last_change()
        progress = steady.Progress(self._span, self.travelled, not self.control.fixed_dt)
        if isinstance(method, MovingMesh):
            if next_save == np.inf or (may_hand_over and self.system.closed):
                self.rest.see_moving_step(method, progress)
        elif next_save == np.inf:
            self.rest.see_fixed_step(method, progress)

    def may_be_blowing_up(self) -> bool:
        return self._can_blow_up and blowup.is_climbing(self.history.peaks)

    def _is_running_away(self) -> bool:
        """Whether the peak seems to be blowing up. Only a moving mesh can follow that."""
        return blowup.is_under_way(self.history.peaks) and self._can_blow_up

    def _may_take_a_box(self) -> bool:
        """In open space. Only a pressure keeps a density wide enough for a fixed mesh."""
        if self._is_running_away() or self.geometry.space.cell_dim == 1:
            return False
        return bool(self.system.first.laws) and self.options.allows_box(self.geometry.kinds)

    def _is_watched(self) -> bool:
        return self.motion == "auto" and self.method.moving and not self._is_running_away()

    def _cause_to_hand_over(self, moving: MovingMesh, t_end: float) -> str | None:
        """By the policy's rules. A mesh that must go on moving gets a warning of a lock instead."""
        watch = self.watch
        if not self._is_watched():
            if self.motion != "auto" and not self._is_running_away():
                self._warn_if_locked(moving)
            return watch.films(moving) if self._may_take_a_box() else None
        case = policy.Case(self.system, self.geometry, moving.state.rho0, t_end)
        if cause := watch.landing(case, moving) or watch.lock(moving):
            return cause
        if self.may_be_blowing_up():
            return None
        cause = watch.cost(case, moving, self.travelled)
        if cause and self.system.closed and self.rest.only_slides:
            self.rest.frozen = True  # the density has settled, so there is nothing left to pay for
            return None
        return cause

    def _warn_if_locked(self, moving: MovingMesh) -> None:
        """Once in a run."""
        watch = self.watch
        if (
            not watch.warned
            and (cause := watch.estimate_lock(moving))
            and watch.misplaced > watch.lock_warning
        ):
            watch.warned = True
            warn(
                f"At t = {moving.integrator.t:.4g} {cause}, so the mass spreads too slowly, and "
                f'{watch.misplaced:.0%} or more of it is misplaced. Use motion="fixed".'
            )

    def _is_steady(self) -> bool:
        """Whether the run is steady. Nodes that only slide count once a lock is ruled out.

        A mesh that has locked only slides too, and it takes a time of diffusion to tell that.
        """
        method, rest = self.method, self.rest
        if self._timetable.end < np.inf:
            return False
        if isinstance(method, MovingMesh) and rest.only_slides and not rest.frozen:
            late = method.integrator.t > self._span
            return late or not locking.can_lock(method.state, method.equation)
        return rest.still or rest.frozen

    def _hand_over(self, cause: str, next_save: float, *ahead: Snapshot) -> None:
        """Drop the steps in doubt, and give the mass to the fixed mesh as it was before them.

        In open space that is a box, with room for any snapshots ``ahead`` too.
        """
        now, box = self.history.now, None
        self.history.pending.clear()
        if not self.geometry.is_walled:
            box = open_space.box_round([now.snapshot, *ahead], self.options.max_nodes)
        self.method = fixed = self._fixed(box)
        fixed.take_over(now.t, now.snapshot, self.history.columns)
        self._carry([now.snapshot.tracers])
        if cause:
            self._handover = f"a fixed mesh from t={now.t:.6g}, because {cause}"
        self._is_new = True
        self.rest, self.control.continuation = steady.SteadyStateTest(now.t), False
        self._choose_first_step(next_save)

    def _check_progress(self) -> None:
        """Raise ``Stuck`` if the steps have become too short for the run ever to end."""
        times, t = self.history.columns["t"], self.history.now.t
        if self.control.fixed_dt or len(times) <= _STALLED:
            return
        same_mesh = self.history.columns["moving"][-_STALLED] == self.method.moving
        if same_mesh and times[-_STALLED] > (1 - 1e-4) * t:
            raise Stuck(f"the last {_STALLED} steps gained only {t - times[-_STALLED]:.3g} in time")

    def _checkpoint(self, remeshed: bool, with_peak: bool) -> Checkpoint:
        """The present state, with all that a run needs to go on from it."""
        method, control = self.method, self.control
        restart = method.pack() | self.watch.pack() | self.rest.pack()
        restart |= {"next_dt": control.dt, "continuation": control.continuation}
        restart |= {"travelled": self.travelled, "cost": self.work.cost}
        fed = max(scales.fed for scales in self.options.scales)
        return Checkpoint(
            t=method.integrator.t,
            row=method.history_row(),
            totals=(*method.totals(), *(method.masses() if self.system.names else [])),
            remeshed=remeshed,
            snapshot=method.snapshot(),
            restart=restart,
            peak=max(method.peak(), fed, 1e-300) if with_peak else None,
            collapsed=method.collapsed(),
            steady=self._is_steady(),
            handover=self._handover,
            counts=(self.work.attempts, self.work.evaluations, self.work.factorizations),
        )
