"""A run in progress: it steps the method that ``policy`` has chosen, and changes it if told to."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.snapshot import NodalSnapshot, Snapshot
from .._density.start import Start
from .._density.tracers import Seeds, Tracers
from .._errors import InputError
from .._fixed.method import FixedMesh
from .._geometry.walls import Walls
from .._moving.method import MovingMesh, MovingOptions
from .._moving.radial import RadialMesh
from .._moving.remesh.remesher import RemeshFailed
from .._results.store import Record
from .._space.geometry import Geometry
from .._stepping.control import StepControl
from .._stepping.integrator import Stuck, Unstable
from .._stepping.schemes import SCHEMES
from .._stepping.work import Work
from .._terms.system import System
from .._terms.timing import Lookahead
from .._terms.uniqueness import has_one_steady_state
from . import open_space, policy, steady, tolerance
from .history import Checkpoint, History
from .options import Options
from .stepper import Course, Stepper, next_save
from .supervisor import Ruling, Supervisor

_STALLED = 2000  # steps in which a run must gain a ten-thousandth of its time


class Simulation:
    """``begin`` or ``resume`` gives it a state; ``advance`` then moves its history on by one step.

    The ``stepper`` has the method, and while that is a moving mesh, a ``supervisor`` watches it.
    """

    stepper: Stepper[Any]
    supervisor: Supervisor | None

    def __init__(self, geometry: Geometry, options: Options, system: System) -> None:
        self.geometry, self.options, self.system = geometry, options, system.scaled(options.scales)
        self.motion, self.work = options.motion_within(geometry.kinds), Work()
        can_blow_up = any(e.can_blow_up(geometry.body_dim, e.scales.density) for e in self.system)
        self.history = History(system.names, can_blow_up)
        span, fixed_tol = options.scales[0].time, options.fixed_tol
        self._course = Course(
            Lookahead(self.system, geometry, span, bool(options.dt)),
            span,
            None if fixed_tol is None else tolerance.Defaults(options.tol, fixed_tol),
            self._may_leap,
        )
        self._handover, self._is_new = "", False
        self._one_steady_state: bool | None = None
        self._failure: Exception | None = None  # that waits until the good steps are shown

    @property
    def method(self) -> MovingMesh | FixedMesh:
        return self.stepper.method

    def _use(self, method: MovingMesh | FixedMesh) -> None:
        """Step this method from now on."""
        options, self.supervisor = self.options, None
        self.stepper = Stepper(method, self._course, StepControl(options.dt, options.tol))
        if method.moving:
            run = self.geometry, self.system, options, self.history
            self.supervisor = Supervisor(self.stepper, *run)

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
        return None

    def begin(
        self,
        starts: Sequence[Start],
        seeds: Sequence[Seeds | None],
        stops: Sequence[float],
        known: str,
    ) -> None:
        """At t = 0. ``known`` is a cause to start on the fixed mesh, from an earlier run."""
        case = policy.Case(self.system, self.geometry, starts[0].rho0, stops[-1])
        self._course.lookahead.from_time(0.0, stops)  # which refuses a series that is too short
        cause = self._cause_to_start_fixed(case) or known
        if self.motion != "fixed" and not cause:
            cause = self._begin_moving(starts[0])
        if self.motion == "fixed" or cause:
            self._use(fixed := self._fixed())
            fixed.begin(starts)
            self._handover = f"a fixed mesh from the start, because {cause}" if cause else ""
        self._carry([None if own is None else Tracers(own, own.points) for own in seeds])
        self.method.check()
        if not self.method.is_finite():
            raise InputError("The energy overflows at the start. Rescale the units.")
        self.stepper.start(stops)
        if self.supervisor and self.supervisor.check:
            self.supervisor.check.begin(starts, self.method.snapshot(), stops)
        growing = any(equation.has_density_dependent_source for equation in self.system)
        self.history.ready.append(self._checkpoint(False, self.history.can_blow_up or growing))
        self.history.show_next()

    def _carry(self, tracers: Sequence[Tracers | None]) -> None:
        self.method.carry(tracers)
        self.stepper.traced = any(tracers)

    def _begin_moving(self, start: Start) -> str:
        """Gives the cause, if the density cannot be meshed and the fixed mesh may take it."""
        self._use(moving := self._moving())
        try:
            moving.begin(start.rho0, start.function)
        except RemeshFailed as failure:
            if self.motion == "auto":
                return f"the density cannot be meshed: {failure}"
            raise InputError(f"The density cannot be meshed: {failure}. Raise max_nodes.") from None
        assert self.supervisor is not None
        self.supervisor.watch.clear_of_walls = not len(moving.state.contact.nodes)
        return ""

    def resume(
        self, t: float, energy: float, snapshot: Snapshot, restart: Arrays, record: Record
    ) -> None:
        """Go on from a stored state, whose energy was ``energy``."""
        fixed = isinstance(snapshot, NodalSnapshot)
        self._use(self._fixed(snapshot.geometry) if fixed else self._moving())
        self.method.unpack(t, snapshot, restart, record.history)
        self.stepper.traced = any(part.tracers for part in snapshot.parts)
        self.method.check()
        own = self.method.integrator.energy
        if not abs(own.energy - energy) <= 1e6 * own.rounding + 10 * own.noise:
            raise InputError(
                f"The energy that is given is {own.energy:.10g} at the stored state, but the "
                f"run had {energy:.10g}. Give the energy that the run was started with; to change "
                "it, start a new run from the state's mesh and density."
            )
        self.stepper.unpack(restart)
        self._handover = record.handover
        self.history.unpack(record.history, restart)
        if self.supervisor:
            self.supervisor.unpack(restart)
        checkpoint, work = self._checkpoint(False, False), self.work
        work.attempts, work.evaluations, work.factorizations = record.counts
        work.cost = float(restart.get("cost", 0.0))
        self.history.now = checkpoint._replace(snapshot=snapshot, counts=record.counts)

    def _may_leap(self, t: float) -> bool:
        """Say whether the run has begun, and has only one steady state with the data of ``t``."""
        masses = self.history.columns["mass"]
        if masses and self._one_steady_state is None:
            empty = masses[0] == 0
            self._one_steady_state = has_one_steady_state(self.system, self.geometry, t, empty)
        return bool(self._one_steady_state)

    def advance(self, stops: Sequence[float]) -> None:
        """Steps land on each of ``stops``. After ``Stuck``, the history ends at a good state."""
        columns = self.history.columns
        if stops[-1] == np.inf:
            steady.check_patience(columns["t"], columns["mass"], bool(self.options.dt))
        with np.errstate(all="ignore"):
            while not self.history.ready:
                if self._failure is None:
                    self._step(stops)
                else:
                    self._recover(self._failure, stops)
        self.history.show_next()

    def _step(self, stops: Sequence[float]) -> None:
        """Take a step and add it to the history, or else leave the mesh that could not take it."""
        stepper, method, supervisor = self.stepper, self.method, self.supervisor
        settles = next_save(stops, stepper.t) == np.inf
        try:
            self._check_progress()
            remeshed = stepper.step(stops)
        except Exception as failure:
            if supervisor is None:
                raise
            return self._leave(supervisor.rule_on_failure(failure, stops), failure, stops)
        if isinstance(method, FixedMesh) and open_space.is_felt(method.geometry, method.rho):
            return self._hand_over("", stops, ahead=[method.snapshot()])
        may_freeze = supervisor and not supervisor.is_tied and self.system.closed
        if (settles or may_freeze) and not stepper.rest.frozen:
            stepper.look_for_rest()
        ruling = Ruling(passed=True)
        if supervisor is not None:
            ruling = supervisor.rule_on_step(stops, settles and stepper.is_steady)
        if ruling.cause:
            return self._leave(ruling, Stuck(ruling.cause), stops)
        remeshed, self._is_new = remeshed or self._is_new, False
        self.history.pending.append(self._checkpoint(remeshed, bool(self.history.peaks)))
        if ruling.passed or self.history.is_full:
            self.history.release()

    def _leave(self, ruling: Ruling, failure: Exception, stops: Sequence[float]) -> None:
        """Stop stepping the moving mesh. Steps that have passed are shown before its ``failure``.

        A callback may yet stop the run at one of them.
        """
        if not ruling.passed:
            return self._hand_over(ruling.cause, stops, from_check=True)
        self.history.release()
        self._failure = failure

    def _recover(self, failure: Exception, stops: Sequence[float]) -> None:
        """Hand the mass over from a moving mesh that cannot go on, or else raise its failure."""
        is_curable = isinstance(failure, Stuck) and not isinstance(failure, Unstable)
        if not (is_curable and self.supervisor and self.supervisor.has_successor):
            raise failure
        self._hand_over(str(failure).partition(". ")[0], stops)

    def _hand_over(
        self,
        cause: str,
        stops: Sequence[float],
        from_check: bool = False,
        ahead: Sequence[Snapshot] = (),
    ) -> None:
        """Drop the pending steps, and go on with the fixed mesh from the last one that was shown.

        ``from_check`` takes the check's own density, which has the tails that a moving mesh lacks.
        In open space the mesh is a box, with room for the snapshots ``ahead`` too.
        """
        now, masses, box = self.history.now, self.history.columns["mass"], None
        self.history.pending.clear()
        if not self.geometry.is_walled:
            box = open_space.box_round([now.snapshot, *ahead], self.options.max_nodes)
        check = self.supervisor.check if self.supervisor and from_check else None
        answer = check.fixed_answer(now.restart, now.t) if check else None
        snapshot, totals = now.snapshot, np.array(now.totals[:2])
        if answer is not None:
            snapshot, totals = _balanced(answer[0], now.row.mass, totals, self.system.keeps_mass)
        travelled, self._failure = self.stepper.travelled, None
        self._use(fixed := self._fixed(box))
        fixed.take_over(now.t, snapshot, now.row.energy, totals, max(masses[0], masses[-1]))
        if answer is not None:
            fixed.space_error.nodal = answer[1]
        self._carry([now.snapshot.tracers])
        if cause:
            self._handover = f"a fixed mesh from t={now.t:.6g}, because {cause}"
        self._is_new, self.stepper.travelled, self.stepper.rest.since = True, travelled, now.t
        self.stepper.start(stops)

    def _check_progress(self) -> None:
        """Raise ``Stuck`` if the steps have become too short for the run ever to end."""
        times, t = self.history.columns["t"], self.history.now.t
        if self.options.dt or len(times) <= _STALLED:
            return
        same_mesh = self.history.columns["moving"][-_STALLED] == self.method.moving
        if same_mesh and times[-_STALLED] > (1 - 1e-4) * t:
            raise Stuck(f"the last {_STALLED} steps gained only {t - times[-_STALLED]:.3g} in time")

    def _checkpoint(self, remeshed: bool, with_peak: bool) -> Checkpoint:
        """The present state, with all that a run needs to go on from it."""
        method = self.method
        restart = self.stepper.pack() | {"cost": self.work.cost}
        restart |= self.supervisor.pack() if self.supervisor else {}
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
            steady=self.stepper.is_steady,
            handover=self._handover,
            counts=(self.work.attempts, self.work.evaluations, self.work.factorizations),
        )


def _balanced(
    fixed: NodalSnapshot, mass: float, totals: Array, keeps_mass: bool
) -> tuple[NodalSnapshot, Array]:
    """Give the check's density, and its totals, to follow a moving mesh of this ``mass``.

    Sources have produced a little more or less on the fixed mesh. Any other gap is rounding.
    """
    own = float(fixed.space.weights @ fixed.values)
    if not keeps_mass:
        return fixed, totals + (own - mass, 0)
    return NodalSnapshot(fixed.geometry, fixed.values * (mass / own), np.empty(0), None), totals
