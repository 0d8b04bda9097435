"""The step loop of either mesh: each step is solved, checked, and retried until it is trusted."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._compiled import Array, Arrays
from .._functions import Undefined
from .control import Control
from .schemes import EULER, LEAP, STABILISED, TRAPEZOIDAL, Move, Scheme

_ATTEMPTS = 30
_QUICK = 2  # of those that may be stabilised; after them, what is stiff has to be damped
_SOLVED = 0.2  # the error that Newton may leave, over the step's own
_LEAPT = 1e-5, 1e-2  # and in a leap, absolute and over its change; the next leap corrects it

Trial = TypeVar("Trial")


class StepFailed(Exception):
    """This step cannot be taken. The message is the cause."""


class Stuck(Exception):
    """No step can be taken. The message is the cause."""


class Unstable(Stuck):
    """The user's own step is too long for the scheme, so another mesh would not help."""


class Level(NamedTuple):
    """An energy, with bounds on its round-off and on its other errors of evaluation."""

    energy: float
    rounding: float
    noise: float


class Stepper(ABC, Generic[Trial]):
    """Steps an unknown array from ``now``, at the time ``t``. Only an accepted step moves them.

    If the flow is ``closed``, no step may raise the energy.
    """

    now: Trial

    def __init__(self, scheme: Scheme, t: float, closed: bool) -> None:
        self.scheme, self.t, self.closed = scheme, t, closed
        self.past: list[Move] = []
        self._paced: tuple[list[Move], float] | None = None
        self.leapt = 0  # the count of leaps
        self.rested = False  # the last step was dropped, as the energy was not seen to fall

    @abstractmethod
    def unknown(self, trial: Trial) -> Array:
        """The array that the scheme steps."""

    @abstractmethod
    def level(self, trial: Trial) -> Level:
        """Its energy."""

    @abstractmethod
    def _pace(self) -> float:
        """How fast the solution changes now, in the measure of ``_error``."""

    @abstractmethod
    def _forces(self) -> Array:
        """What drives the unknown now."""

    @abstractmethod
    def _solve(self, scheme: Scheme, dt: float, end: float, goal: tuple[float, float]) -> Trial:
        """Solve a step, to an absolute error and to one relative to the step's own change."""

    @abstractmethod
    def _error(self, scheme: Scheme, dt: float, trial: Trial) -> float:
        """The relative local error, without the part that the step's own matrix damps."""

    @abstractmethod
    def _stabilised(self, dt: float, end: float) -> Trial | None:
        """A step with no matrix, if the terms allow one and it should be the cheaper."""

    def _remainder(self, trial: Trial) -> float:
        """The share of a leap's change that the next would repeat: 1 / (1 + λ dt) for a rate λ."""
        return 1.0

    def _failed(self, failure: Exception, control: Control) -> None:  # noqa: B027
        """Raise ``Stuck`` if a shorter step is not the answer to this failure."""

    def pace(self) -> float:
        if self._paced is None or self._paced[0] is not self.past:
            self._paced = self.past, self._pace()
        return self._paced[1]

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.level(self.now).energy + self._forces().sum()))

    def first_step(self, tol: float) -> float:
        """A step over which the solution changes by about the root of ``tol``."""
        pace = self.pace()
        return 0.3 * tol**0.5 / pace if pace > 0 else np.inf

    def step(
        self, stop: float, control: Control, veto: Callable[[Trial], str | None] = lambda _: None
    ) -> float:
        """Take one step, not past ``stop``, and give the time that it reaches.

        ``veto`` sees each step that is otherwise good, and may give a cause to shorten it.
        """
        t, cause = self.t, "its error was too large"
        for attempt in range(_ATTEMPTS):
            end = control.next_time(t, stop, self.past[0].dt if self.past else np.inf)
            dt = end - t
            if dt <= 1e-14 * t:
                break
            scheme = self.scheme
            try:
                early = attempt < _QUICK * (1 if self.past else 3)
                quick = early and scheme.optional and not control.fixed
                scheme, trial, error = self._attempt(dt, end, control, quick)
                order = min(scheme.order, max(1, len(self.past)))
                if error > control.tol and not control.leaps:
                    control.reject(dt, error, order)
                    continue
                if not self._raises_energy(trial) and (objection := veto(trial)):
                    cause = objection
                    control.reject(dt, None, order)
                    continue
                self._accept(trial, dt)
            except (StepFailed, Undefined) as failure:
                cause = str(failure).rstrip(".")
                self._failed(failure, control)
                control.reject(dt if attempt < 10 else dt / 10, None, scheme.order)
                continue
            control.accept(dt, error, order, attempt > 0)
            self.t, self.leapt = end, self.leapt + control.leaps
            return end
        raise Stuck(f"every step down to dt = {dt:.3g} failed, because {cause}")

    def _attempt(
        self, dt: float, end: float, control: Control, quick: bool
    ) -> tuple[Scheme, Trial, float]:
        """The first scheme whose step does not raise the energy, with that step and its error."""
        if control.leaps:
            trial = self._solve(LEAP, dt, end, _LEAPT)
            return LEAP, trial, self._remainder(trial)
        if quick and (explicit := self._stabilised(dt, end)) is not None:
            error = self._error(STABILISED, dt, explicit)
            if error > control.tol or not self._raises_energy(explicit):
                return STABILISED, explicit, error
        goal = (1e-8, 1e-7) if control.fixed else (_SOLVED * control.tol, 1e-2)
        leap = self.past and dt > 5 * self.past[0].dt
        scheme = EULER if self.scheme.order == 2 and leap else self.scheme
        if control.kinked and self.scheme.order == 2:
            scheme = TRAPEZOIDAL  # exact for data that are linear in time, and has no memory
        while True:
            trial = self._solve(scheme, dt, end, goal)
            error = 0.0 if control.fixed else self._error(scheme, dt, trial)
            rises = self._raises_energy(trial)
            if not (rises and scheme.order == 2 and (error <= control.tol or self.rested)):
                return scheme, trial, 0.0 if rises and self.rested else error  # it will be dropped
            scheme = EULER

    def _raises_energy(self, trial: Trial) -> bool:
        now = self.level(self.now)
        most = now.energy + now.rounding if self.closed else np.inf
        return not self.level(trial).energy <= most

    def _accept(self, trial: Trial, dt: float) -> None:
        if rests := self._raises_energy(trial):
            now = self.level(self.now)
            if not self.level(trial).energy <= now.energy + 10 * now.rounding + now.noise:
                raise StepFailed("the energy rose")
            trial = self.now
        self.rested = rests
        self.past = [Move(dt, self.unknown(trial) - self.unknown(self.now)), *self.past[:1]]
        self.now = trial

    def pack(self) -> dict[str, Any]:
        """The past steps, as arrays that ``unpack`` takes."""
        return {
            "rested": self.rested,
            "leapt": self.leapt,
            "past_dt": [move.dt for move in self.past],
            "past_change": [move.change for move in self.past],
        }

    def unpack(self, data: Arrays) -> None:
        self.rested = bool(data.get("rested", False))
        self.leapt = int(data.get("leapt", 0))
        self.past = [
            Move(float(dt), move) for dt, move in zip(data["past_dt"], data["past_change"])
        ]
