"""One attempt at a step: the choice of its kind, its solution, and the estimate of its error."""

from dataclasses import replace
from typing import Any, Generic, NamedTuple

import numpy as np

from . import order, schemes
from .control import HIGHEST_ORDER, LOWEST_ORDER, Controller
from .discretisation import Discretisation, SolveTolerance, Step, StepFailed, StepSolver, Y
from .schemes import BDF, EULER, PSEUDO_TRANSIENT, STABILISED, TRAPEZOIDAL, Scheme
from .state import RunState
from .tape import StepCue

NOT_FINITE = "the energy or its gradient was not finite"

_STABILISED_ATTEMPTS = 2  # at one step; later attempts are implicit, to damp the stiff modes
# The long steps of a linear problem are solved in full. They would magnify the rounding of a large
# last correction, and it would show in the balance of the mass.
_LINEAR_TOLERANCE = SolveTolerance(1e-8, 1e-2, 1e-3)


class Attempt(NamedTuple, Generic[Y]):
    """The end ``y`` of a step of this ``scheme``, and the estimate of its local ``error``.

    The error goes as dt^(``order`` + 1). For a step of ``BDF``, ``error_at`` gives the error that
    it would have had at another order. The next step ``may_leap`` if this one is implicit and of
    first order, and the order is free.
    """

    y: Y
    scheme: Scheme
    error: float
    order: int
    error_at: order.ErrorAt | None = None
    may_leap: bool = False


def raises_energy(state: RunState[Any, Y], y: Y) -> bool:
    """Say whether a step of a closed flow to ``y`` raises the energy by more than rounding."""
    discretisation = state.method.discretisation
    before = state.energy
    highest_energy = before.energy + before.rounding if discretisation.closed else np.inf
    return not discretisation.energy(y).energy <= highest_energy


def rough_error(state: RunState[Any, Any]) -> float:
    """Give a generous estimate of the last step's local error, where no control has made one.

    Euler's error e is half the step's departure from the line through the two values before it, and
    at most a third of the step's change c. At second order the estimate is e × min(1, 2e / c).
    """
    discretisation = state.method.discretisation
    dt, change = state.past[0]
    size = state.last_change()
    if len(state.past) < 2:
        return size / 3
    departure = discretisation.norm(state.y, change - schemes.extrapolate(dt, state.past[1:2]))
    error = min(departure / 2, size / 3)
    if discretisation.scheme.order == 1:
        return error
    return error * min(1.0, 2 * error / (size or 1.0))


class Attempts(Generic[Y]):
    """The attempts at one step from ``state``, under a ``controller`` and by a ``solver``."""

    def __init__(
        self, state: RunState[Any, Y], controller: Controller, solver: StepSolver[Y]
    ) -> None:
        self.state, self.controller, self.solver = state, controller, solver
        self.discretisation: Discretisation[Y] = state.method.discretisation
        self.scheme = self.discretisation.scheme

    @property
    def varies_order(self) -> bool:
        """Whether the steps are BDF's, with an order that the module ``order`` chooses."""
        is_adaptive = not (self.controller.fixed_dt or self.controller.pseudo_transient)
        return is_adaptive and self.scheme.adapts and self.discretisation.keeps_factors

    def raises_energy(self, y: Y) -> bool:
        return raises_energy(self.state, y)

    def solve(self, end: float, failures: int) -> Attempt[Y]:
        """Solve the step to the time ``end``, by the cheapest kind of step that is allowed.

        ``failures`` counts the attempts that have failed so far. After a few, only implicit steps
        are tried. A step with no past is allowed more, as its first length is only a guess.
        """
        if self.controller.pseudo_transient:
            return self._pseudo_transient(end)
        may_stabilise = failures < _STABILISED_ATTEMPTS * (1 if self.state.past else 3)
        if may_stabilise and self.scheme.adapts and not self.controller.fixed_dt:
            trial = self._stabilised(end)
            if trial is not None:
                return trial
        return self._implicit(end)

    def repeat(self, cue: StepCue, end: float) -> Attempt[Y]:
        """Solve the step to the time ``end``, in the way that another run has solved it."""
        scheme = cue.known_scheme
        self.solver.has_exact_stages = cue.is_exact
        if scheme is PSEUDO_TRANSIENT:
            return self._pseudo_transient(end)
        if scheme is STABILISED:
            return self._stabilised(end, cue) or self._implicit(end)
        return self._solved(scheme, end)

    def _step(self, scheme: Scheme, end: float) -> Step[Y]:
        state, tolerance = self.state, self.controller.solve_tolerance()
        return Step(
            scheme, state.y, state.past, state.t, end, tolerance, state.control.pseudo_steps
        )

    def _stabilised(self, end: float, cue: StepCue | None = None) -> Attempt[Y] | None:
        """Take a stabilised step, with the stages of the ``cue`` if there is one.

        Give None if the solver offers none, or if the step is accurate but raises the energy.
        """
        controller = self.controller
        leeway = controller.leeway if self.solver.has_exact_stages else 1.0
        step = replace(self._step(STABILISED, end), stands_for=leeway ** (1 / HIGHEST_ORDER))
        if cue is not None:
            step = replace(step, is_repeated=True, stages=cue.stages)
        if (y := self.solver.stabilised_step(step)) is None:
            return None
        trial = self._estimated(step, y)
        if self.solver.has_exact_stages:  # the estimate only guides the next step's length
            trial = trial._replace(error=min(trial.error / leeway, controller.tol))
        return None if controller.passes(trial.error) and self.raises_energy(y) else trial

    def _implicit(self, end: float) -> Attempt[Y]:
        """Take an implicit step with the run's scheme.

        If a step of second or higher order is accurate but raises the energy, take Euler's instead.
        """
        stationary = self.state.control.stationary
        scheme = self._implicit_scheme(end)
        trial = self._solved(scheme, end)
        is_accurate = self.controller.passes(trial.error) or stationary
        if scheme.order >= 2 and is_accurate and self.raises_energy(trial.y):
            trial = self._solved(EULER, end)
        if stationary and self.raises_energy(trial.y):
            return trial._replace(error=0.0)  # a second stationary step in a row makes no error
        return trial

    def _implicit_scheme(self, end: float) -> Scheme:
        """Give the run's scheme, or the one that must stand in for it on this step."""
        controller, past, scheme = self.controller, self.state.past, self.scheme
        if self.varies_order and len(past) >= LOWEST_ORDER:
            scheme = BDF(self.state.control.order)
        scheme = scheme.for_step(end - self.state.t, past)
        if (controller.kinked or (controller.at_corner and not past)) and self.scheme.order == 2:
            scheme = TRAPEZOIDAL  # which is exact for data that are linear in time
        if controller.settling and scheme is TRAPEZOIDAL and self._rings():
            scheme = EULER
        return scheme

    def _rings(self) -> bool:
        """Say whether the last step undid the one before it.

        The stiff modes of the trapezoidal rule do so. They never die away, and would hide a state
        of rest.
        """
        past, y, norm = self.state.past, self.state.y, self.discretisation.norm
        if len(past) < 2:
            return False
        last, before = past[0].change, past[1].change
        return norm(y, last + before) < norm(y, last - before) / 2

    def _solved(self, scheme: Scheme, end: float) -> Attempt[Y]:
        step = self._step(scheme, end)
        return self._estimated(step, self.solver.implicit_step(step))

    def _pseudo_transient(self, end: float) -> Attempt[Y]:
        """Take a step towards the steady state, and give its damping factor in place of an error.

        The factor is 1 / (1 + λ dt) for a mode that decays at the rate λ, so it says whether a
        longer step would go any further.
        """
        discretisation = self.discretisation
        step = self._step(PSEUDO_TRANSIENT, end)
        if discretisation.is_linear:
            step = replace(step, tolerance=_LINEAR_TOLERANCE)
        y = self.solver.implicit_step(step)
        change = discretisation.unknown(y) - discretisation.unknown(self.state.y)
        damped_size = discretisation.norm(y, self.solver.damped(y, change))
        return Attempt(
            y, PSEUDO_TRANSIENT, damped_size / (discretisation.norm(y, change) or 1.0), 1
        )

    def _estimated(self, step: Step[Y], y: Y) -> Attempt[Y]:
        """Make Milne's estimate of the local error: a share of the distance from an extrapolation.

        An implicit step's estimate is filtered by its own matrix, which removes the stiff modes
        that the next step damps (Hosea and Shampine, Appl. Numer. Math. 20, 1996).
        """
        discretisation, controller = self.discretisation, self.controller
        scheme, dt, slack = step.scheme, step.dt, controller.slack
        if controller.fixed_dt:
            return Attempt(y, scheme, 0.0, scheme.order)
        past = step.past[: scheme.order]
        change = discretisation.unknown(y) - discretisation.unknown(step.start)
        if past:
            error = scheme.error_share(dt, past) * (change - schemes.extrapolate(dt, past))
        else:
            error = (change - dt * self.state.velocity()) / 2
        size = unfiltered = discretisation.error_norm(y, error, slack)
        is_easy_bdf = isinstance(scheme, BDF) and self.solver.solved_at_once
        is_trusted = is_easy_bdf and not order.is_doubtful(self.state.control, size, controller)
        if scheme is not STABILISED and not is_trusted:
            size = discretisation.error_norm(y, self.solver.damped(y, error), slack)
        if not np.isfinite(size):
            raise StepFailed(NOT_FINITE)

        def error_at(other_order: int) -> float:
            """Give the error at ``other_order``, as if the filter removed the same share."""
            if other_order == scheme.order:
                return size
            steps = step.past[:other_order]
            error = BDF(other_order).error_share(dt, steps) * (
                change - schemes.extrapolate(dt, steps)
            )
            return discretisation.error_norm(y, error, slack) * size / (unfiltered or 1.0)

        if isinstance(scheme, BDF):
            return Attempt(y, scheme, size, len(past), error_at)
        may_leap = self.varies_order and scheme.implicit and len(past) <= 1
        return Attempt(y, scheme, size, max(1, len(past)), may_leap=may_leap)
