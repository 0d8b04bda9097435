"""The check of the moving mesh: the fixed mesh, which is run beside it.

The moving mesh has no estimate of its own error. It can lock behind a corner, its nodes must cross
a barrier one at a time, and it lacks the faint tail that pulls a wave. The fixed mesh has none of
those faults, and it has an estimate e of its error. So with the distance d between the two,

    the moving mesh's error  ≥  d − (the fixed mesh's error),

and where d is several times e, the moving mesh is the wrong one. Where e is large, as for a narrow
peak, the check can tell only a larger error. It rests once it can tell none, and later starts
again from the moving mesh's density. In open space it runs in a box round the support.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._density.snapshot import NodalSnapshot, Snapshot
from .._density.start import Start
from .._errors import InputError, silenced
from .._fixed.method import FixedMesh
from .._moving.method import MovingMesh
from .._space.geometry import Geometry
from .._stepping.control import StepControl
from .._stepping.integrator import Stuck
from .._stepping.schemes import SCHEMES
from .._stepping.work import Price, Work
from .._terms.system import System
from . import open_space
from .disagreement import Disagreement
from .stepper import Course, Stepper

_PREFIX = "check_"  # of its arrays among a run's stored ones
_START, _COMPARISON = Price(3000, 4.0), Price(600, 1.0)  # by the cells


class Verdict(NamedTuple):
    """The relative ``distance`` in L¹ between the two meshes, and the ``place`` of most of it.

    ``estimate`` is that of the fixed mesh's own error, and ``allowance`` is the part of the
    distance that the steps in time may have caused.
    """

    distance: float
    estimate: float
    allowance: float
    place: Array

    def excess(self, safety: float) -> float:
        """Give the moving mesh's least error, if the fixed one's is ``safety`` × the estimate."""
        return self.distance - safety * self.estimate - self.allowance


@dataclass
class Memory:
    """What the check remembers beside its fixed mesh. All of it is stored with a run."""

    steps: int = 0  # that the moving mesh has taken since the last comparison
    compared_at: float = 0.0  # the time of that comparison
    waking_cost: float = 0.0  # the moving mesh's cost at which a resting check starts again
    waking_time: float = 0.0  # the time from which it does so anyway, if the steps are long
    moved: float = 0.0  # the sum of the moving mesh's relative changes since the last comparison
    leaps: bool = False  # whether its last step was a fair share of all the time so far
    idles: bool = False  # whether it leaps, or would hardly change if it ran for as long again
    earlier_error: float = 0.0  # that the moving mesh was shown to have in earlier boxes
    step_error: float = 0.0  # the sum of the local errors of steps that the user has set
    time_error: float = 0.0  # what is left of the local errors of the fixed mesh's steps
    cost: float = 0.0  # the moving mesh's, at the last comparison
    spent: float = 0.0  # the check's own cost
    fixed_cost: float = 0.0  # what its steps would have cost at the fixed mesh's default tolerance


@dataclass
class Check:
    """The fixed mesh beside a moving one that solves the ``system`` on the ``geometry``.

    ``tol`` is the run's own. ``stepper`` has the fixed mesh, or is None while the check rests.
    """

    geometry: Geometry
    system: System
    course: Course
    tol: float
    memory: Memory = field(default_factory=Memory)
    stepper: Stepper[FixedMesh] | None = None

    intervals: ClassVar = 8, 64  # the fewest and the most steps of the moving mesh between looks
    tolerances: ClassVar = 1e-4, 1e-3  # the least tolerance at first, and the most that it becomes
    share: ClassVar = 0.15  # of the moving mesh's cost; beyond it, the check's steps are loosened
    most_share: ClassVar = 0.2  # and beyond this it rests
    grant: ClassVar = 4e4  # the cost that it may have besides, which is too little to wait for
    leap: ClassVar = 0.2  # a step over the time gone, as a mesh at rest or in a lock takes them
    idle: ClassVar = 0.01  # the relative change that counts as hardly any
    fair_try: ClassVar = 3  # the steps that the fixed mesh gets, and may have left, at any cost
    blind: ClassVar = 0.5  # the error at which no distance could tell against the moving mesh
    long_rest: ClassVar = 8.0  # the growth of the time before a check that failed is tried again
    most_steps: ClassVar = 2000  # towards one comparison, after which the fixed mesh is given up

    def __post_init__(self) -> None:
        self._packed: dict[str, Any] = {}

    @staticmethod
    def serves(geometry: Geometry, system: System) -> bool:
        """Say whether a run can be checked, and needs to be.

        In open space nothing holds a node back, if only the pressure moves the mass.
        """
        if geometry.is_walled:
            return True
        equation = system.first
        hindered = equation.transports or equation.sources or equation.mobility
        return bool(hindered) and open_space.has_roomy_box(geometry)

    def begin(self, starts: Sequence[Start], first: Snapshot, stops: Sequence[float]) -> None:
        """Start at t = 0, from the user's own data. ``first`` is the moving mesh's."""
        if not self.geometry.is_walled:
            return self._start_from(0.0, first, stops)
        with self._guarded(0.0):
            fixed = self._fixed(self.geometry)
            fixed.begin(starts)
            self._use(fixed).start(stops)
        self._pack_fixed_mesh()

    def see_step(self, moving: MovingMesh, users_steps: bool) -> None:
        """Count a step of the moving mesh. The error of the user's own steps is no fault of it."""
        memory, integrator = self.memory, moving.integrator
        memory.steps, memory.moved = memory.steps + 1, memory.moved + integrator.last_change()
        memory.leaps = bool(integrator.past[0].dt > self.leap * integrator.t)
        memory.idles = memory.leaps or integrator.rate_of_change() * integrator.t < self.idle
        if users_steps:
            left = self._fading(integrator.t - integrator.past[0].dt, integrator.t)
            memory.step_error = left * memory.step_error + integrator.rough_error()

    def _fading(self, before: float, t: float) -> float:
        """Give the share of an error that a step leaves. In a closed flow it falls as 1 / t."""
        return before / t if self.system.closed else 1.0

    def is_due(self, t: float, cost: float) -> bool:
        """Say whether to look now, when the moving mesh has reached ``t`` at this ``cost``."""
        memory, (fewest, most) = self.memory, self.intervals
        if self.stepper is None:
            return memory.steps >= fewest or self._wakes(t, cost)
        affordable = memory.spent <= self.share * cost
        settles = memory.leaps and memory.compared_at > 0  # the first steps of any run leap
        return memory.steps >= (fewest if affordable or settles else most)

    def _wakes(self, t: float, cost: float) -> bool:
        """Say whether a rest is over. A mesh that has locked costs little, as it idles."""
        memory = self.memory
        return cost >= memory.waking_cost or (memory.idles and t >= memory.waking_time)

    def compare(
        self, t: float, snapshot: Snapshot, cost: float, stops: Sequence[float], steady: bool
    ) -> Verdict | None:
        """Bring the fixed mesh up to the moving one's ``snapshot`` at ``t``, and compare the two.

        ``cost`` is the moving mesh's so far. If that is ``steady``, the fixed mesh goes on to its
        own steady state. Gives None if the check can tell nothing.
        """
        memory, verdict = self.memory, None
        memory.steps, memory.compared_at = 0, t
        if self.stepper is None and steady:
            self._start_from(t, snapshot, stops)
        if self.stepper is not None:
            with self._guarded(cost):
                if self._advance(self.stepper, np.inf if steady else t, stops, cost):
                    verdict = self._verdict(self.stepper, snapshot)
                else:
                    self._rest(cost, waking_time=0.0)
        if verdict is None:  # nothing says that the fixed mesh would have been the cheaper
            memory.fixed_cost += cost - memory.cost
        memory.moved, memory.cost = 0.0, cost
        if verdict is not None and verdict.estimate + verdict.allowance > self.blind:
            self._rest(cost)
            verdict = None
        elif t < stops[-1] and not steady and self._needs_new_start(t, snapshot, cost):
            memory.earlier_error = max(verdict.excess(2.0), 0.0) if verdict else 0.0
            self._start_from(t, snapshot, stops, cost)
        self._pack_fixed_mesh()
        return verdict

    def _needs_new_start(self, t: float, snapshot: Snapshot, cost: float) -> bool:
        """Say whether the check has rested long enough, or either density has outgrown its box."""
        if self.stepper is None:
            return self._wakes(t, cost)
        fixed = self.stepper.method
        return not self.geometry.is_walled and (
            open_space.is_felt(fixed.geometry, fixed.rho)
            or open_space.is_crowded(fixed.geometry, snapshot)
        )

    def _fixed(self, geometry: Geometry) -> FixedMesh:
        self.memory.spent += _START.of(len(geometry.domain.grid.cells))
        return FixedMesh(geometry, self.system, SCHEMES["auto"], Work())

    def _use(self, fixed: FixedMesh) -> Stepper[FixedMesh]:
        self.stepper = Stepper(fixed, self.course, StepControl(None, self.tol))
        self._disagreement = Disagreement(fixed)
        self.stepper.least_tol = self.tolerances[0]
        self.stepper.rest.since = fixed.integrator.t
        return self.stepper

    def _start_from(
        self, t: float, snapshot: Snapshot, stops: Sequence[float], cost: float = 0.0
    ) -> None:
        """Start from the moving mesh's own density, in a new box if it is in open space."""
        self.memory.time_error = self.memory.step_error = 0.0
        with self._guarded(cost):
            walled, mass = self.geometry.is_walled, float(snapshot.density @ snapshot.volumes)
            fixed = self._fixed(self.geometry if walled else open_space.roomy_box(snapshot, t == 0))
            fixed.take_over(t, snapshot, np.inf, np.zeros(2), mass)
            self._use(fixed).start(stops)
        self._pack_fixed_mesh()

    @contextmanager
    def _guarded(self, cost: float) -> Iterator[None]:
        """Keep the fixed mesh's warnings and failures from the user, whose run is the moving one.

        A function need not be defined where the moving mesh has no mass.
        """
        try:
            with silenced():
                yield
        except (Stuck, InputError):
            self._rest(cost)

    def _rest(self, cost: float, waking_time: float | None = None) -> None:
        """Stop until the moving mesh's ``cost`` has doubled, and the check is within its share."""
        self.stepper, memory = None, self.memory
        memory.waking_cost = max(2 * cost, memory.spent / self.share)
        memory.waking_time = (
            self.long_rest * memory.compared_at if waking_time is None else waking_time
        )

    def _advance(
        self, stepper: Stepper[FixedMesh], until: float, stops: Sequence[float], cost: float
    ) -> bool:
        """Step to the time ``until``, or if that is infinite, to the steady state. Say if it did.

        The tolerance is loosened while the check has had more than its share of the ``cost``. If
        that is not enough, it gives up following a moving mesh that is far ahead, but never one
        that idles, and so may have locked.
        """
        memory, steps, followed = self.memory, 0, 0.0
        while stepper.t < until and not (until == np.inf and steps and stepper.is_steady):
            t, steps = stepper.t, steps + 1
            self._step(stepper, until, stops, cost)
            if steps > self.most_steps or stepper.method.collapsed():
                raise Stuck("the fixed mesh cannot follow")
            change = stepper.method.integrator.last_change()
            followed += change
            left = min(memory.moved - followed, change * (until - stepper.t) / (stepper.t - t))
            costly = memory.spent > self.most_share * cost + self.grant
            if costly and not memory.idles and min(steps, left / (change or 1)) >= self.fair_try:
                return False
        return True

    def _step(
        self, stepper: Stepper[FixedMesh], until: float, stops: Sequence[float], cost: float
    ) -> None:
        """Take one step of the fixed mesh, and count its cost and its error.

        A step's length goes as the cube root of its tolerance, which gives the default one's cost.
        """
        memory, integrator, work = self.memory, stepper.method.integrator, stepper.method.work
        overspent = memory.spent / (self.share * cost + self.grant / 4)
        stepper.least_tol = float(np.clip(self.tolerances[0] * overspent**6, *self.tolerances))
        t, before = stepper.t, work.cost
        stepper.step(stops, until)
        if until == np.inf:
            stepper.look_for_rest()
        loosening = max(stepper.control.tol / (stepper.wanted_tol or self.tol), 1.0)
        memory.spent += work.cost - before
        memory.fixed_cost += (work.cost - before) * loosening ** (1 / 3)
        memory.time_error = self._fading(t, stepper.t) * memory.time_error + integrator.last_error

    def _verdict(self, stepper: Stepper[FixedMesh], snapshot: Snapshot) -> Verdict | None:
        fixed, memory = stepper.method, self.memory
        memory.spent += _COMPARISON.of(len(snapshot.volumes))
        if not self.geometry.is_walled and open_space.is_outgrown(fixed.geometry, snapshot):
            return None
        distance, place = self._disagreement.distance(snapshot)
        return Verdict(
            distance + memory.earlier_error,
            self._disagreement.estimate(),
            0.0 if stepper.control.continuation else memory.step_error + memory.time_error,
            place,
        )

    def _pack_fixed_mesh(self) -> None:
        """Keep the fixed mesh's arrays, which stay as they are until the next comparison."""
        self._packed = {}
        if (stepper := self.stepper) is not None:
            fixed = stepper.method
            self._packed = stepper.pack() | {"t": stepper.t, "rho": fixed.rho}
            self._packed["totals"] = fixed.totals()
            if not self.geometry.is_walled:
                self._packed |= open_space.pack(fixed.geometry)

    def pack(self) -> dict[str, Any]:
        """Give all that its next comparison depends on."""
        return {_PREFIX + name: own for name, own in (vars(self.memory) | self._packed).items()}

    def unpack(self, restart: Arrays) -> None:
        """Restore what ``pack`` gave. With nothing stored, it starts at its next comparison."""
        data = _own_part(restart)
        self.memory = Memory(**{f.name: data[f.name].item() for f in fields(Memory) if data})
        if "rho" not in data:
            return
        geometry, spent = self.geometry, self.memory.spent
        with self._guarded(0.0):
            fixed = self._fixed(
                geometry if geometry.is_walled else open_space.unpack(data, geometry)
            )
            fixed.restore(float(data["t"]), data["rho"], data["totals"], data)
            self._use(fixed).unpack(data)
        self.memory.spent = spent
        self._pack_fixed_mesh()

    def fixed_answer(self, restart: Arrays, t: float) -> tuple[NodalSnapshot, Array] | None:
        """Give the fixed mesh's density at a stored step, and its estimated error at the nodes.

        It is None unless the two meshes were compared at that step's time ``t``.
        """
        data = _own_part(restart)
        if data.get("t") != t or not self.geometry.is_walled:
            return None
        return NodalSnapshot(self.geometry, data["rho"][0], np.empty(0), None), data["error_nodal"]


def _own_part(restart: Arrays) -> Arrays:
    return {n.removeprefix(_PREFIX): own for n, own in restart.items() if n.startswith(_PREFIX)}
