"""Choosing the length of each step."""

import math
from dataclasses import dataclass

from .discretisation import SolveTolerance


@dataclass
class StepControl:
    """Steps of ``fixed_dt`` length, or steps whose local error is ``tol``. ``dt`` is the next one.

    This is the elementary controller, dt ← safety × dt × (tol / error)^(1 / (order + 1)), of
    Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4.

    Under ``continuation`` only the steady state matters. The steps are implicit Euler's, with no
    control of their error, and lengthen while Newton's method converges (Kelley and Keyes, SIAM J.
    Numer. Anal. 35, 1998). ``kinked`` says that the data have a corner within a fixed step, and
    ``settling`` that only the steady state is left to save. ``at_corner`` says that the data may
    turn sharply where the step starts.
    """

    fixed_dt: float | None
    tol: float
    dt: float = math.inf
    longest: float = math.inf
    continuation: bool = False
    kinked: bool = False
    settling: bool = False
    at_corner: bool = False

    safety: float = 0.85  # lower takes more steps, and higher has more of them rejected
    most_growth: float = 2.0  # variable-step BDF2 is zero-stable for ratios under 1 + √2
    most_recovery: float = 4.0  # the same after a step that was cut short, which happens only once
    least_factor: float = 0.1  # after too large an error, which may be far from its asymptote
    failure_factor: float = 3.0  # by which a step is cut when it cannot be solved
    continuation_factor: float = 10.0  # by which those steps grow, and are cut
    arrived: float = 1e-2  # the damping factor at which a longer one would only magnify rounding
    even_steps: float = 1e6  # from a stop, within which they are; further off, rounding would tell
    newton_share: float = 0.2  # of tol, that an unfinished iteration may add to a step's error
    outline: float = 4e-3  # the estimate allowed of an exact step, so the history shows the run

    @property
    def leeway(self) -> float:
        """By how much the estimate of an exact step's error may exceed the tolerance."""
        return max(1.0, self.outline / self.tol)

    def first_step(self, rate_of_change: float, exact: bool = False) -> float:
        """A step over which the solution changes by under √tol, so that Euler's error is tol."""
        tol = self.tol * (self.leeway if exact else 1)
        return 0.3 * tol**0.5 / rate_of_change if rate_of_change > 0 else math.inf

    def next_time(self, t: float, stop: float, last: float, even: bool = False) -> float:
        """Where the step after one of length ``last`` ends: at ``stop``, or leaving no sliver.

        If ``even``, all the steps that are left can have the same length, and share a factor.
        """
        dt = self.dt
        if self.fixed_dt is not None:
            mark = (math.floor(t / self.fixed_dt + 1e-7) + 1) * self.fixed_dt
            stop = stop if stop <= mark + 1e-7 * self.fixed_dt else mark
            if dt >= self.fixed_dt:
                return stop
        elif not self.continuation:
            dt = min(dt, self.most_recovery * last, self.longest)
        if stop - t <= 1.05 * dt:
            return stop
        if even and stop - t < self.even_steps * dt:
            return t + (stop - t) / math.ceil((stop - t) / dt - 0.05)
        return t + min(dt, (stop - t) / 2)

    def solve_tolerance(self) -> SolveTolerance:
        """A fixed step is solved in full. In a continuation, the next step corrects this one."""
        if self.fixed_dt:
            return SolveTolerance(1e-8, 1e-7)
        return SolveTolerance(1e-5 if self.continuation else self.newton_share * self.tol, 1e-2)

    def passes(self, error: float) -> bool:
        return self.continuation or error <= self.tol

    def growth(self, error: float, order: int) -> float:
        """The factor in a step's length that would bring this error to a safe share of tol."""
        return self.safety * (self.tol / max(error, 1e-300)) ** (1 / (order + 1))

    def accept(self, dt: float, error: float, order: int, retried: bool) -> None:
        """Set the next step. One that had to be ``retried`` is not followed by a longer one."""
        if self.fixed_dt is not None:
            self.dt = min(self.dt * (1 if retried else self.most_growth), self.fixed_dt)
        elif self.continuation:
            growth = self.most_growth if retried else self.continuation_factor
            self.dt = dt * (1 if error < self.arrived else growth)
        elif retried:
            self.dt = dt * min(self.growth(error, order), 1.0)
        else:  # a step that was cut short to land on a time says little about the next
            self.dt = min(dt * self.growth(error, order), max(self.most_growth * dt, self.dt))

    def reject(self, dt: float, error: float, order: int) -> None:
        """Shorten a step whose error was too large."""
        self.dt = dt * max(self.least_factor, self.growth(error, order))

    def fail(self, dt: float, attempt: int) -> None:
        """Shorten a step that could not be solved. Halves of a fixed step keep to its marks."""
        factor = self.continuation_factor if self.continuation else self.failure_factor
        self.dt = dt / (2 if self.fixed_dt is not None else factor) / (1 if attempt < 10 else 10)
