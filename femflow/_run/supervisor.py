"""Watching a moving mesh: its check, the policy's rules, and the warning if it must move."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Arrays
from .._density.snapshot import Snapshot
from .._errors import warn
from .._moving.method import MovingMesh
from .._space.geometry import Geometry
from .._stepping.integrator import Stuck
from .._stepping.schemes import SCHEMES
from .._terms.system import System
from . import blowup, indicators, policy, tolerance
from .check import Check, Verdict
from .history import History
from .options import Options
from .resolution import LARGE
from .stepper import Stepper, next_save


class Ruling(NamedTuple):
    """What is to become of a moving mesh and of its pending steps.

    With a ``cause``, the fixed mesh takes over: from the last of those steps if they have
    ``passed``, and else from before them. With none, steps that have passed may be shown.
    """

    passed: bool
    cause: str = ""


class Supervisor:
    """Rules on each step of the moving mesh that a ``stepper`` has.

    The ``check`` is None where no fixed mesh can run beside it.
    """

    def __init__(
        self,
        stepper: Stepper[MovingMesh],
        geometry: Geometry,
        system: System,
        options: Options,
        history: History,
    ) -> None:
        self.stepper, self.geometry, self.system = stepper, geometry, system
        self.options, self.history, self.watch = options, history, policy.Watch()
        self.is_tied = options.motion_within(geometry.kinds) != "auto"
        self.check: Check | None = None
        if Check.serves(geometry, system):
            defaults = stepper.course.defaults or tolerance.Defaults(*2 * Check.tolerances[:1])
            course = replace(stepper.course, defaults=defaults)
            self.check = Check(geometry, system, course, options.tol)

    @property
    def has_successor(self) -> bool:
        """Whether a fixed mesh may take over, if this one cannot go on."""
        return not self.is_tied or self._may_take_a_box

    @property
    def _may_take_a_box(self) -> bool:
        """Whether one may in open space. Only a pressure keeps a density wide enough for it."""
        if self.history.is_running_away or self.geometry.space.cell_dim == 1:
            return False
        return bool(self.system.first.laws) and self.options.allows_box(self.geometry.kinds)

    @property
    def _may_overrule(self) -> bool:
        """Whether the fixed mesh takes over if it is the better. It cannot follow a blow-up."""
        return not (self.is_tied or self.history.is_running_away)

    @property
    def _has_users_steps(self) -> bool:
        """Whether the error in time is the user's own choice, and may be the larger one."""
        options = self.options
        is_default = options.dt is None and options.fixed_tol is not None
        is_accurate = is_default and SCHEMES[options.scheme].order > 1
        return not (is_accurate or self.stepper.control.continuation)

    def rule_on_step(self, stops: Sequence[float], is_steady: bool) -> Ruling:
        """Rule on the step that has just been taken, in a run that is saved at ``stops``.

        The long steps of a continuation follow no true path, so only their end is checked.
        """
        stepper, check, moving = self.stepper, self.check, self.stepper.method
        ends, verdict, compared = stepper.t >= stops[-1] or is_steady, None, False
        if check is not None:
            check.see_step(moving, self._has_users_steps)
            is_due = check.is_due(stepper.t, moving.work.cost) or self.history.is_full
            is_due = (is_due or stepper.rest.frozen) and not stepper.control.continuation
            if compared := ends or is_due:
                verdict = self._compare(check, stepper.t, moving.snapshot(), stops, is_steady)
        if not self._may_overrule:
            films = not ends and self._may_take_a_box and self.watch.films(moving)
            return Ruling(True, films or "")
        if compared and (cause := self.watch.error(verdict, self.geometry)):
            return Ruling(False, cause)
        if not ends and (cause := self._cause_to_leave(stops[-1], verdict)):
            return self.rule_on_failure(Stuck(cause), stops)
        return Ruling(check is None or (compared and (ends or not self.watch.in_doubt)))

    def rule_on_failure(self, failure: Exception, stops: Sequence[float]) -> Ruling:
        """Rule on the pending steps of a mesh that cannot go on, or is not to."""
        check, pending = self.check, self.history.pending
        cause, is_stuck = str(failure).partition(". ")[0], isinstance(failure, Stuck)
        if check is None or not (pending and self._may_overrule):
            return Ruling(True, cause)
        if self.stepper.control.continuation:
            return Ruling(not is_stuck, cause)
        if pending[-1].t > check.memory.compared_at:
            verdict = self._compare(check, pending[-1].t, pending[-1].snapshot, stops, False)
            if error := self.watch.error(verdict, self.geometry):
                return Ruling(False, error)
        return Ruling(not (is_stuck and self.watch.in_doubt), cause)

    def _cause_to_leave(self, t_end: float, verdict: Verdict | None) -> str | None:
        """Give the policy's cause to go on with the fixed mesh, though this one is not wrong."""
        watch, rest, moving = self.watch, self.stepper.rest, self.stepper.method
        case = policy.Case(self.system, self.geometry, moving.state.rho0, t_end)
        if cause := watch.landing(case, moving) or watch.stalled_field(moving):
            return cause
        if self.stepper.control.continuation:
            return watch.slow_to_settle(moving)
        if verdict is None or self.check is None or rest.frozen or self._may_collapse(case):
            return None
        cause = watch.cost(moving, t_end, self.check.memory.fixed_cost)
        if cause and self.system.closed and rest.only_slides:
            rest.frozen = True  # the density has settled, so there is nothing left to pay for
            return None
        return cause

    def _may_collapse(self, case: policy.Case) -> bool:
        """Say whether the peak is still rising, or has yet to show that it will not.

        The fixed mesh would misjudge a blow-up, so no cost is too high until that is ruled out.
        """
        if not self.history.can_blow_up:
            return False
        is_young = self.stepper.travelled < 1 and indicators.can_collapse(case.rho0, case.equation)
        return is_young or blowup.is_climbing(self.history.peaks, least=1.01)

    def _compare(
        self, check: Check, t: float, snapshot: Snapshot, stops: Sequence[float], is_steady: bool
    ) -> Verdict | None:
        """Give the check's verdict. A mesh that must move is warned of, if a state was saved."""
        was_saved = is_steady or next_save(stops, check.memory.compared_at) <= t
        verdict = check.compare(t, snapshot, self.stepper.method.work.cost, stops, is_steady)
        is_wrong = verdict is not None and verdict.excess(self.watch.safety) > LARGE
        if verdict and is_wrong and was_saved and self.is_tied:
            self._warn(verdict, np.inf if is_steady else t)
        return verdict

    def _warn(self, verdict: Verdict, t: float) -> None:
        """Warn once in a run. A peak that runs away is past what the fixed mesh can judge."""
        if self.watch.warned or self.history.is_running_away:
            return
        self.watch.warned, when = True, f"at t = {t:.4g}" if t < np.inf else "in its steady state"
        fix = 'Leave motion, remesh, assembly and regularizer at their defaults, with no "pinned"'
        if not self.geometry.is_walled:
            fix = 'Mesh all the space that the mass can reach, and give it walls, with no "free"'
        warn(
            f"The moving mesh is wrong: {when} it is {min(verdict.distance, 1):.0%} from a fixed "
            f"mesh that was run beside it, most of all near {self.geometry.place(verdict.place)}. "
            "Its nodes are held back by a wall, a barrier or a regularizer, or it lacks a faint "
            f"tail. {fix} boundary."
        )

    def pack(self) -> dict[str, Any]:
        """Give all that its later rulings depend on."""
        return self.watch.pack() | (self.check.pack() if self.check else {})

    def unpack(self, restart: Arrays) -> None:
        self.watch = policy.Watch.unpack(restart)
        if self.check is not None:
            self.check.unpack(restart)
