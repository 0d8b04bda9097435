"""A run in progress: which mesh carries the mass, and the record of its steps.

The mesh runs ahead of the record. While there is a doubt that it is locking, its steps are held
back, so the run can return to the last good one without the user having seen the others.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Arrays
from .._density.material import Material
from .._density.snapshot import Nodal, Snapshot
from .._errors import InputError, warn
from .._fixed.room import FixedMesh
from .._geometry.setting import Setting
from .._geometry.walls import FREE, Walls
from .._moving import locking
from .._moving.remesh.remesher import RemeshFailed
from .._moving.room import MovingMesh, Rules
from .._results.store import Record
from .._stepping.control import Control, adapted, damped
from .._stepping.room import Reading, Room
from .._stepping.schemes import SCHEMES
from .._stepping.stepper import Stuck, Unstable
from .._terms import timing
from .._terms.system import System
from .._terms.uniqueness import has_one_steady_state
from . import blowup, omens, steady
from .initial import Start
from .needs import needs_fixed, prefers_fixed, pulls_a_front
from .options import Options
from .watch import Step, Watch

COLUMNS = ("t", *Reading._fields, "remeshed", "moving", "produced", "inflow")

_HELD = 400_000  # nodes in all the steps held back, which bounds memory and the callback's delay
# Where only the steady state is left to save, but the way decides which it is: the default
# tolerance, and the most that it is of a step's own change, so that a growing mode is followed.
_ON_THE_WAY, _OF_THE_CHANGE = 3e-5, 0.05
_REMESHED = 30.0  # how much looser it is, once transfers between meshes add their own errors
_STALLED = 2000  # steps in which a run must gain a ten-thousandth of its time


class Moment(NamedTuple):
    """The end of a step. ``restart`` has all else that the next step depends on."""

    t: float
    reading: Reading
    totals: tuple[float, ...]  # produced, come in, and each species' mass
    remeshed: bool
    snapshot: Snapshot
    restart: dict[str, Any]
    peak: float | None
    collapsed: bool
    steady: bool
    handover: str  # when and why the mesh became fixed


class Simulation:
    """``begin`` or ``resume`` gives it a state; ``advance`` then moves ``now`` on by one step."""

    room: Room
    now: Moment

    def __init__(self, setting: Setting, options: Options, system: System) -> None:
        self.setting, self.options, self.system = setting, options, system.scaled(options.scales)
        self.motion, self.watch = options.motion_within(setting.kinds), Watch()
        self._span = options.scales[0].time
        self.control, self.rest = Control(options.dt, options.tol), steady.Rest()
        self._timetable = timing.FREE_RUNNING
        columns = [*COLUMNS, *(f"mass[{name}]" for name in system.names)]
        self.history: dict[str, list[Any]] = {name: [] for name in columns}
        self.peaks: blowup.Peaks = []  # kept where blow-up is possible
        self._handover = ""
        self._t = 0.0  # that the room has reached
        self._held: deque[Moment] = deque()
        self._ready: deque[Moment] = deque()

    @cached_property
    def _walls(self) -> Walls:
        return self.setting.walls(self.options.corner_angle)

    def _moving(self) -> MovingMesh:
        options = self.options
        scheme = SCHEMES[options.scheme]
        rules = Rules(
            scheme, options.regularizer, options.remesh, options.max_nodes, self.motion == "auto"
        )
        return MovingMesh(self.setting, self._walls, self.system.first, rules)

    def _fixed(self) -> FixedMesh:
        return FixedMesh(self.setting, self.system, SCHEMES[self.options.scheme])

    @cached_property
    def _explosive(self) -> bool:
        dim = self.setting.domain.grid.dim
        return any(equation.can_blow_up(dim, equation.scales.density) for equation in self.system)

    def _choose(self, material: Material, t_end: float) -> str | None:
        """The cause to start on the fixed mesh, if the user has left that open and there is one."""
        equation, setting = self.system.first, self.setting
        if equation.media and (setting.kinds == FREE).any():
            raise InputError(
                f'The field {equation.media[0].name!r} needs a domain, but a boundary is "free". '
                "Mesh the container and give it walls; in open space, use ff.Interaction."
            )
        cause = needs_fixed(self.system, setting, material)
        if cause and self.motion == "lagrangian":
            raise InputError(
                f"The problem needs a fixed mesh, because {cause}. Leave motion, remesh and "
                'regularizer at their defaults, and use no "free" or "pinned" boundary.'
            )
        if self.motion == "lagrangian" and pulls_a_front(equation, material, t_end):
            warn(
                "The result may be wrong, because growth in a faint tail pulls the front, and a "
                'moving mesh lacks that tail. Mesh the whole domain, and use motion="auto".'
            )
        if self.motion != "auto":
            return None
        cause = cause or prefers_fixed(equation, setting, material, t_end)
        return cause or omens.at_start(self._walls, material, equation, self._explosive)

    def begin(self, starts: Sequence[Start], stops: Sequence[float], known: str) -> None:
        self.plan(stops)
        cause = self._choose(starts[0].material, stops[-1]) or known
        if self.motion != "fixed" and not cause:
            try:
                self.room = moving = self._moving()
                moving.begin(starts[0].material, starts[0].function)
                self.watch.adrift = not len(moving.stepper.contact.nodes)
            except RemeshFailed as failure:
                cause = f"the density cannot be meshed: {failure}"
                if self.motion != "auto":
                    raise InputError(f"T{cause[1:]}. Raise max_nodes.") from None
        if self.motion == "fixed" or cause:
            self.room = fixed = self._fixed()
            fixed.begin([own.material for own in starts], [own.at_nodes() for own in starts])
            self._handover = f"a fixed mesh from the start, because {cause}" if cause else ""
        self.room.check()
        if not self.room.stepper.is_finite():
            raise InputError("The energy overflows at the start. Rescale the units.")
        self._first_step(stops[0])
        growing = any(equation.feeds_itself for equation in self.system)
        self._release(self._moment(False, self._explosive or growing))

    def plan(self, stops: Sequence[float]) -> None:
        """Look ahead through the functions of time, for a run that is saved at ``stops``.

        A run with no end looks four times as far each time, until the functions have settled.
        """
        system, setting, start, end = self.system, self.setting, 0.0, stops[-1]
        self._timetable = timing.FREE_RUNNING
        if not any(equation.timed for equation in system):
            return
        if end == np.inf:
            end = max([self._span, *stops[:-1]])
            while end <= self._t:
                start, end = end, 4 * end
            if timing.have_settled(system, setting, start, self._span):
                return
        self._timetable = timing.timetable(system, setting, start, end, bool(self.options.dt))

    @cached_property
    def _has_one_steady_state(self) -> bool:
        empty = bool(self.history["mass"]) and self.history["mass"][0] == 0
        return has_one_steady_state(self.system, self.setting, self._t, empty)

    def _adapt(self, stop: float) -> None:
        """Set the control for a step towards ``stop``: its tolerance, unless the user has."""
        options, room, control = self.options, self.room, self.control
        control.longest = self._timetable.longest
        control.kinked = control.fixed is not None and self._timetable.cuts(self._t, control.fixed)
        settling = stop == np.inf and self._timetable.end == np.inf
        may_leap = settling and not control.fixed and room.stepper.scheme.implicit
        leaps = may_leap and bool(self.history["t"]) and self._has_one_steady_state
        if leaps and not control.leaps:
            control.dt = max(self._t, self._span)
        control.leaps = leaps
        if not options.fixed_tol or control.fixed:
            return
        reach = control.travelled
        if reach < 1:
            reach += room.stepper.pace() * (stop - self._t if stop < np.inf else self._span)
        tol = options.tol if room.moving else options.fixed_tol
        if isinstance(room, MovingMesh) and room.remeshed_at < np.inf:
            tol = max(tol, min(_REMESHED * tol, 1e-5))
        control.tol = adapted(
            tol if stop < np.inf else max(tol, _ON_THE_WAY), room.roughness(), reach
        )
        control.tol = room.match_space_error(control.tol)
        if not (room.moving or any(e.drifts or not e.closed for e in self.system)):
            control.tol = damped(control.tol, self._t / stop if stop < np.inf else 1.0)
        if settling and room.stepper.past:
            change = room.stepper.pace() * room.stepper.past[0].dt
            control.tol = min(control.tol, max(_OF_THE_CHANGE * change, 1e-7))

    def _first_step(self, stop: float) -> None:
        self._adapt(stop)
        if not self.control.leaps:
            dt = np.inf if self.options.dt else self.room.stepper.first_step(self.control.tol)
            self.control.dt = self.options.dt or min(dt, self._span, self.control.longest / 10)

    def resume(
        self, t: float, energy: float, snapshot: Snapshot, restart: Arrays, record: Record
    ) -> None:
        """Go on from a stored state, whose energy was ``energy``."""
        history, self._handover = record
        if isinstance(snapshot, Nodal):
            self.room = fixed = self._fixed()
            fixed.unpack(t, snapshot, restart, history)
        else:
            self.room = moving = self._moving()
            moving.unpack(t, snapshot, restart, history)
        self.room.check()
        level = self.room.level
        if not abs(level.energy - energy) <= 1e6 * level.rounding + 10 * level.noise:
            raise InputError(
                f"The energy that is given is {level.energy:.10g} at the stored state, but the "
                f"run had {energy:.10g}. Give the energy that the run was started with; to change "
                "it, start a new run from the state's mesh and density."
            )
        self._t, self.rest = t, steady.Rest.unpack(restart, t)
        self.control.leaps = bool(restart.get("leaps", False))
        self.control.dt = float(restart["next_dt"])
        self.control.travelled = float(restart.get("travelled", 1))
        peaks = restart["peaks"]  # in format 1, one for each step
        peaks = peaks if peaks.ndim == 2 else np.column_stack([history["t"][: len(peaks)], peaks])
        self.watch, self.peaks = Watch.unpack(restart), [(t, peak) for t, peak in peaks.tolist()]
        self.history = {name: history[name].tolist() for name in self.history}
        self.now = self._moment(False, False)._replace(snapshot=snapshot)

    def restart(self) -> dict[str, Any]:
        return self.now.restart | {"peaks": self.peaks}

    def advance(self, stops: Sequence[float]) -> None:
        """Steps land on each of ``stops``. After ``Stuck``, ``now`` is the last good state."""
        if stops[-1] == np.inf:
            steady.check_patience(self.history["t"], self.history["mass"], bool(self.options.dt))
        with np.errstate(all="ignore"):
            while not self._ready:
                self._step(stops)
        self._release(self._ready.popleft())

    def blown_up(self) -> bool:
        if self.now.collapsed:
            return True
        return bool(self.peaks) and blowup.has_blown_up(self.peaks)

    def _step(self, stops: Sequence[float]) -> None:
        room, before = self.room, self._t
        if before >= self._timetable.end:
            self.plan(stops)
        saved = stops[bisect_right(stops, before)]
        if isinstance(room, MovingMesh) and self.rest.held and saved < np.inf:
            room.hold(saved)
            self._t = saved
            return self._ready.append(self._moment(False, bool(self.peaks)))
        stop = self._timetable.next_stop(before, min(saved, self._timetable.end))
        try:
            self._check_progress()
            self._adapt(saved)
            self._t, remeshed = room.advance(stop, self.control)
        except Stuck as stuck:
            if self.motion != "auto" or not room.moving or isinstance(stuck, Unstable):
                raise
            return self._hand_over(str(stuck).partition(". ")[0], saved)
        if self.control.travelled < 1:
            self.control.travelled += room.stepper.pace() * (self._t - before)
        self._look_for_rest(self._t - before, saved)
        if self.motion == "auto" and room.moving and room.stepper.rested and self.system.media:
            return self._hand_over("the field's energy can fall no further on this mesh", saved)
        explosive, doubted = bool(self.peaks) and self._explosive, False
        if isinstance(room, MovingMesh) and not (explosive and blowup.is_under_way(self.peaks)):
            step = Step(self._t, self._t - before, remeshed, stop, stops[-1])
            if self.motion != "auto":
                self.watch.warn_if_locked(room, step.t)
            elif cause := self.watch.misplacing(room, step, explosive):
                return self._hand_over(cause, saved)
            elif cause := self.watch.crawling(room, step, self.control):
                if not (self.system.closed and self.rest.only_slides):
                    return self._hand_over(cause, saved)
                self.rest.held = True
            else:
                ends = step.t >= step.t_end or (saved == np.inf and self._is_steady())
                doubted = self.watch.in_doubt and not ends
        self._held.append(self._moment(remeshed, bool(self.peaks)))
        most = _HELD // self._held[-1].reading.nodes if doubted else 0
        while len(self._held) > most:
            self._ready.append(self._held.popleft())

    def _look_for_rest(self, dt: float, saved: float) -> None:
        room, control = self.room, self.control
        scales = self._span, control.travelled, not control.fixed
        if isinstance(room, MovingMesh):
            if saved == np.inf or (self.motion == "auto" and self.system.closed):
                self.rest.see_nodes(room, dt, *scales)
        elif saved == np.inf:
            self.rest.since = self._t - dt
            self.rest.see_change(room.stepper.pace() * dt, self._t, *scales)

    def _is_steady(self) -> bool:
        """A mesh that has locked only slides too. It takes a time of diffusion to tell that."""
        room, rest = self.room, self.rest
        if self._timetable.end < np.inf:
            return False
        if isinstance(room, MovingMesh) and rest.only_slides and not rest.held:
            return self._t > self._span or not locking.can_lock(room.stepper, room.equation)
        return rest.still or rest.held

    def _hand_over(self, cause: str, stop: float) -> None:
        """Drop the steps in doubt, and give the mass to the fixed mesh as it was before them."""
        now = self.now
        self._held.clear()
        self.room = fixed = self._fixed()
        fixed.take_over(now.t, now.snapshot, self.history)
        self._t, self._handover = now.t, f"a fixed mesh from t={now.t:.6g}, because {cause}"
        self.rest, self.control.leaps = steady.Rest(now.t), False
        self._first_step(stop)

    def _check_progress(self) -> None:
        times, t = self.history["t"], self.now.t
        if self.options.dt is not None or len(times) <= _STALLED:
            return
        same_room = self.history["moving"][-_STALLED] == self.room.moving
        if same_room and times[-_STALLED] > (1 - 1e-4) * t:
            raise Stuck(f"the last {_STALLED} steps gained only {t - times[-_STALLED]:.3g} in time")

    def _moment(self, remeshed: bool, explosive: bool) -> Moment:
        room, control = self.room, self.control
        own = {"next_dt": control.dt, "leaps": control.leaps, "travelled": control.travelled}
        restart = room.pack() | vars(self.watch) | self.rest.pack() | own
        fed = max(scales.fed for scales in self.options.scales)
        peak = max(room.peak(), fed, 1e-300) if explosive else None
        return Moment(
            self._t,
            room.reading(),
            (*room.totals(), *(room.masses() if self.system.names else [])),
            remeshed,
            room.snapshot(),
            restart,
            peak,
            room.collapsed(),
            self._is_steady(),
            self._handover,
        )

    def _release(self, moment: Moment) -> None:
        moving = not isinstance(moment.snapshot, Nodal)
        changed = self.history["moving"][-1:] == [not moving]
        row = (moment.t, *moment.reading, moment.remeshed or changed, moving, *moment.totals)
        for column, value in zip(self.history.values(), row):
            column.append(value)
        if moment.peak is not None:
            self.peaks = blowup.extended(self.peaks, moment.t, moment.peak)
        self.now = moment

    def tidy(self) -> None:
        """After an interruption: drop any part of a row that ``now`` has not reached."""
        rows = bisect_right(self.history["t"], self.now.t)
        for column in self.history.values():
            del column[rows:]
