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
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array
from .._density.snapshot import NodalSnapshot, Snapshot
from .._density.start import Start
from .._errors import InputError, silenced
from .._fixed import start as fixed_start
from .._fixed.method import FixedSetup, FixedState
from .._fixed.transfer import Projection, Substitute
from .._geometry.grid import Grid
from .._moving.method import MovingState
from .._space.geometry import Geometry
from .._stepping.integrator import Stuck
from .._stepping.schemes import SCHEMES
from .._stepping.tolerance import Defaults
from .._stepping.work import Price, Work
from .._terms.mixture import mixture
from .._terms.system import System
from . import open_space
from .disagreement import Disagreement
from .policy import ACCURATE
from .stepper import Stepper

_FIRST_TOL = 1e-4  # the floor under the tolerance of the check's steps, while the check is cheap
_LOOSEST_TOL = 1e-3  # the highest that the floor is raised to, when the check has cost too much
_START = Price(3000, 4.0)  # the cost of setting up a fixed mesh, from its number of cells
_COMPARISON = Price(600, 1.0)  # the cost of a comparison, from the moving mesh's number of cells


class Verdict(NamedTuple):
    """The relative ``distance`` in L¹ between the two meshes, and the ``place`` of most of it.

    ``estimate`` is the fixed mesh's estimated error in space. ``allowance`` is the part of the
    distance that the steps in time may have caused.
    """

    distance: float
    estimate: float
    allowance: float
    place: Array

    def excess(self, safety: float) -> float:
        """Give a lower bound on the moving mesh's error.

        The fixed mesh's error is taken to be ``safety`` times its estimate.
        """
        return self.distance - safety * self.estimate - self.allowance


class CheckMemory(NamedTuple):
    """What the check remembers between steps.

    ``fixed`` is the state of the check's run on the fixed mesh, or None while the check rests.
    """

    fixed: FixedState | None = None
    box: tuple[Array, Array] | None = None  # the points and cells of its mesh, in open space
    steps: int = 0  # the moving mesh's steps since the last comparison
    compared_at: float = 0.0  # the time of that comparison
    waking_cost: float = 0.0  # the moving mesh's cost at which a resting check starts again
    waking_time: float = 0.0  # the time from which it starts anyway, if the moving mesh idles
    moved: float = 0.0  # the sum of the moving mesh's relative changes since the last comparison
    leaps: bool = False  # whether the moving mesh's last step was a fair share of the time so far
    idles: bool = False  # whether that mesh leaps, or would hardly change in as long again
    earlier_error: float = 0.0  # the error that the moving mesh was shown to have in earlier boxes
    step_error: float = 0.0  # the sum of the local errors of steps that the user has set
    time_error: float = 0.0  # what is left of the local errors of the fixed mesh's steps
    cost: float = 0.0  # the moving mesh's cost at the last comparison
    spent: float = 0.0  # the check's cost so far
    fixed_cost: float = 0.0  # what its steps would have cost at the fixed mesh's default tolerance


class CheckSetup:
    """The parts of the check that stay the same throughout a run.

    The check's ``stepper`` is the run's, but always with steps that meet a default tolerance.
    """

    def __init__(self, geometry: Geometry, system: System, stepper: Stepper) -> None:
        self.geometry, self.system = geometry, system
        self.fixed = FixedSetup(system, SCHEMES["auto"])
        defaults = stepper.defaults or Defaults(_FIRST_TOL, _FIRST_TOL)
        self.stepper = replace(stepper, fixed_dt=None, defaults=defaults)
        self._disagreement: Disagreement | None = None

    def disagreement(self, geometry: Geometry) -> Disagreement:
        """Give the measure of distances from the fixed mesh of this ``geometry``."""
        if self._disagreement is None or self._disagreement.geometry is not geometry:
            self._disagreement = Disagreement(geometry)
        return self._disagreement


class Check:
    """The check's work after one step of the moving mesh.

    It starts from a ``memory``, and leaves the next one in its attribute of that name. In the
    methods, ``moving`` is the moving mesh's state, ``cost`` is what that mesh has cost so far, and
    ``stops`` are the times at which the run is saved.
    """

    fewest_steps = 8  # the moving mesh's steps between two comparisons, while the check is cheap
    most_steps = 64  # the steps between two comparisons, when the check is over its share
    share = 0.15  # the check's share of the moving mesh's cost, past which its steps are loosened
    most_share = 0.2  # the share past which the check rests
    grant = 4e4  # the cost that the check may have besides, which is too little to notice
    leap = 0.2  # a step leaps if it is this share of the time gone, as at rest or in a lock
    idle = 0.01  # the relative change that counts as hardly any
    fair_try = 3  # the fixed mesh goes on at any cost if it has taken, or has left, fewer steps
    blind = 0.5  # the fixed mesh's error at which no distance could tell against the moving one
    long_rest = 8.0  # the factor by which the time grows before a failed check is tried again
    most_fixed_steps = 2000  # the fixed mesh is given up after so many steps towards a comparison

    def __init__(self, setup: CheckSetup, memory: CheckMemory) -> None:
        self.setup, self.geometry = setup, setup.geometry
        self.memory = memory

    def _note(self, **changes: Any) -> None:
        self.memory = self.memory._replace(**changes)

    @staticmethod
    def serves(geometry: Geometry, system: System) -> bool:
        """Say whether a run can be checked, and needs to be.

        In open space nothing holds a node back, if only the pressure moves the mass. A field that
        is solved on the support cannot be solved in a box. The fixed mesh has no contact line, and
        so cannot check drops.
        """
        if system.first.gamma:
            return False
        if geometry.is_walled:
            return True
        equation = mixture(system)
        is_hindered = not equation.only_diffuses or equation.mobility is not None
        return is_hindered and not equation.field_equations and open_space.has_roomy_box(geometry)

    def begin(self, moving: MovingState, starts: Sequence[Start], stops: Sequence[float]) -> None:
        """Start the check at t = 0. Between walls, the fixed mesh starts from the user's data."""
        if not self.geometry.is_walled:
            return self._start_from(moving, stops, 0.0)
        with self._guarded(0.0):
            self._count_start(self.geometry)
            self._use(fixed_start.begin(self.setup.fixed, self.geometry, starts), stops)

    def restore(self) -> None:
        """Rebuild the fixed mesh of a memory that has been read from a restart file."""
        stored: Any = self.memory.fixed
        geometry, box = self.geometry, self.memory.box
        if box is not None:
            geometry = open_space.geometry_of(Grid(*box), geometry)
        if stored is not None:
            with self._guarded(0.0):
                self._note(fixed=fixed_start.restore(self.setup.fixed, geometry, stored))

    def see_step(self, moving: MovingState, users_error: float | None) -> None:
        """Count a step of the moving mesh.

        ``users_error`` is the step's error in time, if that comes from the user's choice of steps.
        It is no fault of the mesh, so the verdict allows for it.
        """
        memory, t, dt = self.memory, moving.t, moving.past[0].dt
        leaps = bool(dt > self.leap * t)
        step_error = memory.step_error
        if users_error is not None:
            step_error = self._fading(t - dt, t) * step_error + users_error
        self._note(
            steps=memory.steps + 1,
            moved=memory.moved + moving.last_change(),
            leaps=leaps,
            idles=leaps or moving.rate_of_change() * t < self.idle,
            step_error=step_error,
        )

    def _fading(self, before: float, t: float) -> float:
        """Give the share of an earlier error that is left after a step from ``before`` to ``t``.

        In a closed flow an error falls as 1 / t. In any other, all of it is taken to stay.
        """
        return before / t if self.setup.system.closed else 1.0

    def is_due(self, moving: MovingState) -> bool:
        """Say whether to compare the two meshes now."""
        memory = self.memory
        if memory.fixed is None:
            return memory.steps >= self.fewest_steps or self._wakes(moving)
        is_affordable = memory.spent <= self.share * moving.work.cost
        settles = memory.leaps and memory.compared_at > 0  # the first steps of any run leap
        return memory.steps >= (self.fewest_steps if is_affordable or settles else self.most_steps)

    def _wakes(self, moving: MovingState) -> bool:
        """Say whether a resting check should start again.

        It does once the moving mesh has cost enough. A mesh that has locked costs little, as it
        idles, so an idle one wakes the check by the time instead.
        """
        memory = self.memory
        has_idled = memory.idles and moving.t >= memory.waking_time
        return moving.work.cost >= memory.waking_cost or has_idled

    def compare(self, moving: MovingState, stops: Sequence[float], steady: bool) -> Verdict | None:
        """Bring the fixed mesh up to the moving one's time, and compare the two.

        If the moving mesh is ``steady``, the fixed one goes on to its own steady state. The result
        is None if the check can tell nothing.
        """
        t, cost, snapshot = moving.t, moving.work.cost, moving.method.snapshot(moving)
        verdict = None
        self._note(steps=0, compared_at=t)
        if self.memory.fixed is None and steady:
            self._start_from(moving, stops, 0.0)
        if (fixed := self.memory.fixed) is not None:
            with self._guarded(cost):
                if caught_up := self._advanced(fixed, np.inf if steady else t, stops, cost):
                    self._note(fixed=caught_up)
                    verdict = self._verdict(caught_up, snapshot)
                else:
                    self._rest(cost, waking_time=0.0)
        if verdict is None:  # nothing says that the fixed mesh would have been the cheaper
            self._note(fixed_cost=self.memory.fixed_cost + (cost - self.memory.cost))
        self._note(moved=0.0, cost=cost)
        if verdict is not None and verdict.estimate + verdict.allowance > self.blind:
            self._rest(cost)
            return None
        if t < stops[-1] and not steady and self._needs_new_start(moving, snapshot):
            self._note(earlier_error=max(verdict.excess(2.0), 0.0) if verdict else 0.0)
            self._start_from(moving, stops, cost)
        return verdict

    def _needs_new_start(self, moving: MovingState, snapshot: Snapshot) -> bool:
        """Say whether the check has rested long enough, or either density has outgrown its box."""
        if (fixed := self.memory.fixed) is None:
            return self._wakes(moving)
        if self.geometry.is_walled:
            return False
        box = fixed.method.geometry
        return open_space.is_felt(box, fixed.y.rho) or open_space.is_crowded(box, snapshot)

    def _count_start(self, geometry: Geometry) -> None:
        self._note(spent=self.memory.spent + _START.of(len(geometry.domain.grid.cells)))

    def _use(self, fixed: FixedState, stops: Sequence[float]) -> None:
        """Go on from this state of the ``fixed`` mesh, and remember its box if it has one."""
        grid = fixed.method.geometry.domain.grid
        box = None if self.geometry.is_walled else (grid.points, grid.cells)
        self._note(fixed=self.setup.stepper.started(fixed, stops, _FIRST_TOL), box=box)

    def _start_from(self, moving: MovingState, stops: Sequence[float], cost: float) -> None:
        """Start the check from the moving mesh's density, in a new box if it is in open space."""
        self._note(time_error=0.0, step_error=0.0)
        with self._guarded(cost):
            geometry = self.geometry
            if not geometry.is_walled:
                geometry = open_space.roomy_box(moving.method.snapshot(moving), moving.t == 0)
            self._count_start(geometry)
            fresh = replace(
                moving, work=Work(), first_mass=0.0, travelled=0.0, peaks=(), supervision=None
            )
            self._use(
                Projection(self.setup.fixed, geometry, bounds_energy=False).apply(fresh), stops
            )

    @contextmanager
    def _guarded(self, cost: float) -> Iterator[None]:
        """Keep the fixed mesh's warnings and failures from the user, whose run is the moving one.

        After a failure the check rests. An ``InputError`` is such a failure too, as the user's
        functions need not be defined where the moving mesh has no mass.
        """
        try:
            with silenced():
                yield
        except (Stuck, InputError):
            self._rest(cost)

    def _rest(self, cost: float, waking_time: float | None = None) -> None:
        """Rest until the moving mesh's ``cost`` has doubled, and the check is within its share.

        If the moving mesh idles, the rest ends at the ``waking_time`` instead.
        """
        memory = self.memory
        if waking_time is None:
            waking_time = self.long_rest * memory.compared_at
        waking_cost = max(2 * cost, memory.spent / self.share)
        self._note(fixed=None, box=None, waking_cost=waking_cost, waking_time=waking_time)

    def _advanced(
        self, fixed: FixedState, until: float, stops: Sequence[float], cost: float
    ) -> FixedState | None:
        """Step the ``fixed`` mesh to the time ``until``, or if that is infinite, to steady state.

        The tolerance is loosened while the check has had more than its share of the ``cost``. If
        that is not enough, the check gives up following a moving mesh that is far ahead, and the
        result is None. It never gives up for cost on a mesh that idles, which may have locked.
        """
        steps, change_so_far = 0, 0.0
        while fixed.t < until and not (until == np.inf and steps and fixed.rest.is_steady):
            t, steps = fixed.t, steps + 1
            fixed = self._stepped(fixed, until, stops, cost)
            if steps > self.most_fixed_steps or fixed.method.has_collapsed(fixed):
                raise Stuck("the fixed mesh cannot follow")
            memory, change = self.memory, fixed.last_change()
            change_so_far += change
            change_left = min(
                memory.moved - change_so_far, change * (until - fixed.t) / (fixed.t - t)
            )
            is_costly = memory.spent > self.most_share * cost + self.grant
            if (
                is_costly
                and not memory.idles
                and min(steps, change_left / (change or 1)) >= self.fair_try
            ):
                return None
        return fixed

    def _stepped(
        self, fixed: FixedState, until: float, stops: Sequence[float], cost: float
    ) -> FixedState:
        """Take one step of the ``fixed`` mesh, and count its cost and its error.

        A step's length goes as the cube root of its tolerance. That tells what a loosened step
        would have cost at the default tolerance.
        """
        memory, stepper = self.memory, self.setup.stepper
        overspent = memory.spent / (self.share * cost + self.grant / 4)
        least_tol = float(np.clip(_FIRST_TOL * overspent**6, _FIRST_TOL, _LOOSEST_TOL))
        new, loosening = stepper.loosened_step(fixed, stops, until, least_tol)
        if until == np.inf:
            new = stepper.looked_for_rest(new)
        step_cost = new.work.cost - fixed.work.cost
        self._note(
            spent=memory.spent + step_cost,
            fixed_cost=memory.fixed_cost + step_cost * loosening ** (1 / 3),
            time_error=self._fading(fixed.t, new.t) * memory.time_error + new.control.last_error,
        )
        return new

    def _verdict(self, fixed: FixedState, snapshot: Snapshot) -> Verdict | None:
        """Compare the ``fixed`` mesh with the moving one's ``snapshot``.

        The result is None if the moving mesh's support has outgrown the fixed mesh's box.
        """
        self._note(spent=self.memory.spent + _COMPARISON.of(len(snapshot.volumes)))
        memory, geometry = self.memory, fixed.method.geometry
        if not self.geometry.is_walled and open_space.is_outgrown(geometry, snapshot):
            return None
        disagreement = self.setup.disagreement(geometry)
        distance, place = disagreement.distance(fixed, snapshot)
        allowance = 0.0 if fixed.control.pseudo_transient else memory.step_error + memory.time_error
        distance += memory.earlier_error
        # No estimate condemns a mesh that is this close, so it is not worth the fit of a front.
        harmless = np.inf if distance <= ACCURATE else 0.0
        return Verdict(distance, disagreement.estimate(fixed, harmless), allowance, place)

    def substitute_for(self, moving: MovingState) -> Substitute | None:
        """Give the fixed mesh's density, if the meshes were compared at this state, between walls.

        If the equation keeps its mass, any gap between the two masses is rounding, and the density
        is scaled to close it. Otherwise the gap is added to the mass that sources have produced.
        """
        fixed = self.memory.fixed
        if fixed is None or fixed.t != moving.t or not self.geometry.is_walled:
            return None
        row, rho = moving.method.history_row(moving), fixed.y.rho
        totals = np.array([row.produced, row.inflow])
        masses = np.array([self.geometry.space.weights @ species for species in rho])
        if self.setup.system.keeps_mass:
            rho = rho * (moving.method.masses(moving) / masses.clip(1e-300))[:, None]
        else:
            totals[0] += masses.sum() - row.mass
        parts = [NodalSnapshot(self.geometry, species, np.empty(0)) for species in rho]
        return Substitute(parts, totals, fixed.space_error.nodal)
