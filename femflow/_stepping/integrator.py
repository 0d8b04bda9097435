"""The time integrator of either mesh: each step is solved, checked, and retried until it passes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._functions import Undefined
from . import schemes
from .control import StepControl
from .discretisation import Discretisation, EnergyValue, SolveTolerance, State, Step, StepFailed
from .order import HIGHEST, LOWEST, OrderControl
from .schemes import BDF, EULER, PSEUDO_TRANSIENT, STABILISED, TRAPEZOIDAL, Increment, Scheme
from .work import Work

_TOO_LARGE, _NOT_FINITE = "its error was too large", "the energy or its gradient was not finite"


class Stuck(Exception):
    """No step can be taken. The message is the cause."""


class Unstable(Stuck):
    """The user's own step is too long for the scheme, so another mesh would not help."""


class _Attempt(NamedTuple, Generic[State]):
    """A step that has been solved, and its estimated local error.

    If it is one of ``BDF``, ``error_at`` gives what that would have been at another order.
    """

    state: State
    error: float
    order: int
    error_at: Callable[[int], float] | None = None


@dataclass
class Integrator(Generic[State]):
    """Moves ``state`` on from the time ``t``. ``past`` has the last few steps, the latest first.

    A step passes if its local error is within the tolerance and, in a closed flow, it does not
    raise the energy. Near rest the energy's fall is lost in its own uncertainty. Such a step
    is ``stationary``: the time moves on, and the state stays as it was.
    """

    discretisation: Discretisation[State]
    scheme: Scheme
    t: float
    state: State
    work: Work
    past: list[Increment] = field(default_factory=list)
    stationary: bool = False
    continuations: int = 0  # the steps of pseudo-transient continuation so far
    orders: OrderControl = field(default_factory=OrderControl)
    last_error: float = 0.0  # the estimate of the last step's local error

    most_attempts: int = 30  # at one step, which shorten it by a factor of 10²⁰ or more
    stabilised_attempts: int = 2  # of those; after them, whatever is stiff has to be damped
    remoteness: float = 8.0  # a past step over the next, from which it hides a corner's error
    _latest: tuple[list[Increment], Array] | None = None
    _rate: tuple[list[Increment], float] | None = None

    @property
    def energy(self) -> EnergyValue:
        return self.discretisation.energy(self.state)

    @property
    def is_exact(self) -> bool:
        """Whether its stabilised steps are, so that their length is not a matter of accuracy."""
        return self.scheme.adapts and self.discretisation.has_exact_stages

    def rate_of_change(self) -> float:
        """Over the last step, in the discretisation's norm. Before any, it is the present one."""
        if self._rate is None or self._rate[0] is not self.past:
            velocity = self._velocity(self.past[:1])
            self._rate = self.past, self.discretisation.rate_of_change(self.state, velocity)
        return self._rate[1]

    def last_change(self) -> float:
        """The size of the last step's change, in that norm."""
        return self.rate_of_change() * self.past[0].dt

    def velocity(self) -> Array:
        """ẏ now, to the order of the steps once there are enough of them."""
        if self._latest is None or self._latest[0] is not self.past or not self.past:
            self._latest = self.past, self._velocity(self.past[: self.orders.order])
        return self._latest[1]

    def _velocity(self, past: list[Increment]) -> Array:
        return schemes.velocity(past) if past else self.discretisation.velocity(self.state)

    def rough_error(self) -> float:
        """Give a generous estimate of the last step's local error, where no control has made one.

        Euler's error is half the step's departure from the line through the two values before it.
        At second order that is smaller again by its own share of the step's change.
        """
        (dt, change), size = self.past[0], self.last_change()
        if len(self.past) < 2:
            return size / 3
        error = self.discretisation.norm(
            self.state, change - schemes.extrapolate(dt, self.past[1:2])
        )
        error = min(error / 2, size / 3)
        return error if self.scheme.order == 1 else error * min(1.0, 2 * error / (size or 1.0))

    def forget(self) -> None:
        """Drop the past steps, which say nothing of the next one after the data have turned."""
        self.past, self.orders, self.stationary = [], OrderControl(), False

    def raises_energy(self, trial: State) -> bool:
        """Whether a step of a closed flow to ``trial`` would, by more than rounding."""
        now = self.energy
        most = now.energy + now.rounding if self.discretisation.closed else np.inf
        return not self.discretisation.energy(trial).energy <= most

    def step(
        self, stop: float, control: StepControl, veto: Callable[[State], str | None] | None = None
    ) -> None:
        """Take one step, not past ``stop``, or raise ``Stuck``.

        ``veto`` sees each step that is otherwise good, and may give a cause to shorten it.
        """
        cause = _TOO_LARGE
        for attempt in range(self.most_attempts):
            last = self.past[0].dt if self.past else np.inf
            end = control.next_time(self.t, stop, last, even=self._varies_order(control))
            dt = end - self.t
            if dt <= 1e-14 * self.t:  # it is lost in the rounding of the time
                break
            if control.at_corner and dt < last / self.remoteness:
                self.forget()
            self.work.attempts += 1
            if attempt:
                self.orders.retreat(attempt - 1)
            try:
                trial = self._attempt(end, control, attempt)
                if not control.passes(trial.error):
                    cause = _TOO_LARGE
                    control.reject(dt, trial.error, trial.order)
                    continue
                if veto is not None and (objection := veto(trial.state)):
                    cause = objection
                    control.fail(dt, attempt)
                    continue
                self._accept(trial.state, end)
            except (StepFailed, Undefined) as failure:
                cause = str(failure).rstrip(".")
                self._refuse_unstable(failure, control)
                control.fail(dt, attempt)
                continue
            return self._plan_next(dt, trial, control, retried=attempt > 0)
        raise Stuck(f"every step down to dt = {dt:.3g} failed, because {cause}")

    def _varies_order(self, control: StepControl) -> bool:
        adaptive = not (control.fixed_dt or control.continuation)
        return adaptive and self.scheme.adapts and self.discretisation.keeps_factors

    def _plan_next(
        self, dt: float, trial: _Attempt[State], control: StepControl, retried: bool
    ) -> None:
        """A step that was cut short to land on a time says little about the next."""
        self.continuations += control.continuation
        self.last_error = 0.0 if control.continuation else trial.error
        if trial.error_at is None or self.stationary:
            self.orders = OrderControl()
        elif not retried and dt > control.dt / control.most_growth:
            return self.orders.accept(dt, trial.error_at, len(self.past) - 1, control)
        control.accept(dt, trial.error, trial.order, retried)

    def _refuse_unstable(self, failure: Exception, control: StepControl) -> None:
        """Splitting the user's step would hide that it is past the explicit scheme's limit."""
        if self.scheme.implicit or not (control.fixed_dt and self.discretisation.has_step_limit):
            return
        cause, doubt = (
            str(failure).rstrip("."),
            "may be" if isinstance(failure, Undefined) else "is",
        )
        raise Unstable(
            f"the explicit scheme {doubt} unstable with dt = {control.fixed_dt:g}: {cause}. "
            "Use a smaller dt, dt=None, or an implicit scheme"
        ) from None

    def _attempt(self, end: float, control: StepControl, attempt: int) -> _Attempt[State]:
        """Solve the step to ``end``, by the cheapest kind that may serve."""
        if control.continuation:
            return self._continuation_step(end, control)
        # With no past, the first length is a guess, which may take more attempts to correct.
        early = attempt < self.stabilised_attempts * (1 if self.past else 3)
        if early and self.scheme.adapts and not control.fixed_dt:
            trial = self._stabilised(end, control)
            if trial is not None:
                return trial
        return self._implicit(end, control)

    def _step_problem(self, scheme: Scheme, end: float, tolerance: SolveTolerance) -> Step[State]:
        return Step(scheme, self.state, self.past, self.t, end, tolerance, self.continuations)

    def _stabilised(self, end: float, control: StepControl) -> _Attempt[State] | None:
        """None if there is no such step, or if only an implicit one would lower the energy."""
        leeway = control.leeway if self.is_exact else 1.0
        step = self._step_problem(STABILISED, end, control.solve_tolerance())
        step = replace(step, stands_for=leeway ** (1 / HIGHEST))
        if (state := self.discretisation.stabilised_step(step)) is None:
            return None
        trial = self._estimated(step, state, control)
        if self.is_exact:  # the estimate only guides the next step's length
            trial = trial._replace(error=min(trial.error / leeway, control.tol))
        return None if control.passes(trial.error) and self.raises_energy(state) else trial

    def _implicit(self, end: float, control: StepControl) -> _Attempt[State]:
        """By the run's scheme. An accurate step that raises the energy is retried by Euler's.

        That can raise it only within its uncertainty, which ``_accept`` judges.
        """
        scheme = self.scheme
        if self._varies_order(control) and len(self.past) >= LOWEST:
            scheme = BDF(self.orders.order)
        scheme = scheme.for_step(end - self.t, self.past)
        if (control.kinked or (control.at_corner and not self.past)) and self.scheme.order == 2:
            scheme = TRAPEZOIDAL  # which is exact for data that are linear in time
        if control.settling and scheme is TRAPEZOIDAL and self._rings():
            scheme = EULER
        trial = self._solved(scheme, end, control)
        accurate = control.passes(trial.error) or self.stationary
        if scheme.order >= 2 and accurate and self.raises_energy(trial.state):
            trial = self._solved(EULER, end, control)
        if self.stationary and self.raises_energy(trial.state):
            return trial._replace(error=0.0)  # a second stationary step in a row makes no error
        return trial

    def _rings(self) -> bool:
        """Say whether the last step undid the one before, as the trapezoidal rule's stiff modes do.

        They never die away, and would hide a state of rest.
        """
        if len(self.past) < 2:
            return False
        last, before, norm = self.past[0].change, self.past[1].change, self.discretisation.norm
        return norm(self.state, last + before) < norm(self.state, last - before) / 2

    def _solved(self, scheme: Scheme, end: float, control: StepControl) -> _Attempt[State]:
        step = self._step_problem(scheme, end, control.solve_tolerance())
        return self._estimated(step, self.discretisation.implicit_step(step), control)

    def _continuation_step(self, end: float, control: StepControl) -> _Attempt[State]:
        """A step towards the steady state. In place of an error it has its damping factor.

        That is 1 / (1 + λ dt) for a mode that decays at the rate λ, so it says whether a longer
        step would go any further.
        """
        discretisation = self.discretisation
        state = discretisation.implicit_step(
            self._step_problem(PSEUDO_TRANSIENT, end, control.solve_tolerance())
        )
        change = discretisation.unknown(state) - discretisation.unknown(self.state)
        left = discretisation.norm(state, discretisation.damped(state, change))
        return _Attempt(state, left / (discretisation.norm(state, change) or 1.0), 1)

    def _estimated(self, step: Step[State], state: State, control: StepControl) -> _Attempt[State]:
        """Milne's estimate of the local error: a share of the distance from an extrapolation.

        An implicit step's estimate is filtered by its own matrix, which removes the stiff modes
        that the next step damps (Hosea and Shampine, Appl. Numer. Math. 20, 1996).
        """
        discretisation, scheme, dt = self.discretisation, step.scheme, step.dt
        past = self.past[: scheme.order]
        if control.fixed_dt:
            return _Attempt(state, 0.0, scheme.order)
        change = discretisation.unknown(state) - discretisation.unknown(self.state)
        if past:
            error = scheme.error_share(dt, past) * (change - schemes.extrapolate(dt, past))
        else:
            error = (change - dt * discretisation.velocity(self.state)) / 2
        size = raw = discretisation.error_norm(state, error)
        plain = isinstance(scheme, BDF) and discretisation.solved_at_once
        if scheme is not STABILISED and (not plain or self.orders.is_doubtful(raw, control)):
            size = discretisation.error_norm(state, discretisation.damped(state, error))
        if not np.isfinite(size):
            raise StepFailed(_NOT_FINITE)

        def error_at(order: int) -> float:
            """The filter is taken to remove the same share at each order."""
            if order == scheme.order:
                return size
            own = step.past[:order]
            error = BDF(order).error_share(dt, own) * (change - schemes.extrapolate(dt, own))
            return discretisation.error_norm(state, error) * size / (raw or 1.0)

        return _Attempt(
            state, size, max(1, len(past)), error_at if isinstance(scheme, BDF) else None
        )

    def _accept(self, state: State, end: float) -> None:
        """Move on. A rise of the energy within its uncertainty makes the step stationary."""
        discretisation, stationary = self.discretisation, self.raises_energy(state)
        if not np.isfinite(discretisation.energy(state).energy):
            raise StepFailed(_NOT_FINITE)
        if stationary:
            if (
                not discretisation.energy(state).energy
                <= self.energy.energy + self.energy.uncertainty
            ):
                raise StepFailed("the energy rose")
            state = self.state
        change = discretisation.unknown(state) - discretisation.unknown(self.state)
        older = min(self.orders.order + 1, HIGHEST) if discretisation.keeps_factors else 1
        self.past = [Increment(end - self.t, change), *self.past[:older]]
        self.t, self.state, self.stationary = end, state, stationary
        discretisation.accept(state)

    def pack(self) -> dict[str, Any]:
        """All that the next step depends on, beside y. Later steps leave it alone."""
        return self.discretisation.pack(self.state) | {
            "rested": self.stationary,
            "continuations": self.continuations,
            "order": (self.orders.order, self.orders.held),
            "past_dt": [increment.dt for increment in self.past],
            "past_change": [increment.change for increment in self.past],
        }

    def unpack(self, data: Arrays) -> None:
        self.state = self.discretisation.unpack(self.state, data)
        self.stationary = bool(data.get("rested", False))
        self.continuations = int(data.get("continuations", 0))
        self.orders = OrderControl(*map(int, data.get("order", ())))
        self.past = [*map(Increment, data["past_dt"].tolist(), data["past_change"])]
