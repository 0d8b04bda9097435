"""Choosing the length of each step."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from .._compiled import Array
from .discretisation import SolveTolerance

LOWEST_ORDER, HIGHEST_ORDER = 2, 5  # of the backward difference formulas


class Control(NamedTuple):
    """What the control of the steps remembers from one step to the next.

    ``next_dt`` is the length that the next step tries first. It is None after a start, until
    ``integrator.planned`` has chosen it.
    """

    next_dt: float | None = None
    order: int = LOWEST_ORDER  # of the next backward difference formula
    held: int = 0  # the steps since the order or the length last changed
    last_error: float = 0.0  # the estimate of the last step's local error
    stationary: bool = False  # whether the last step moved only the clock
    pseudo_transient: bool = False  # whether ``next_dt`` is the length of a pseudo-transient step
    pseudo_steps: int = 0  # the number of pseudo-transient steps that this mesh has taken
    is_leaping: bool = False  # whether ``next_dt`` is far longer than the last step, at a start


@dataclass(frozen=True)
class Controller:
    """The rules for one step: it has the length ``fixed_dt``, or else a local error of ``tol``.

    This is the elementary controller, dt ← safety × dt × (tol / error)^(1 / (order + 1)), of
    Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4.

    A ``pseudo_transient`` step aims only at the steady state. It is implicit Euler's, with no
    control of its error, and such steps lengthen while Newton's method converges (Kelley and Keyes,
    SIAM J. Numer. Anal. 35, 1998).
    """

    fixed_dt: float | None
    tol: float
    slack: Array | float = 1.0  # each species' tolerance, divided by ``tol``
    span: float = math.inf  # the run's scale of time
    longest: float = math.inf  # the longest step that cannot miss a change in the data
    pseudo_transient: bool = False
    kinked: bool = False  # whether the data have a corner within this fixed step
    at_corner: bool = False  # whether the data may turn sharply where this step starts
    settling: bool = False  # whether only the steady state is left to save
    in_full: bool = False  # whether each step is solved in full, so that it can be differenced
    smallness: float = 1.0  # 1, or less in a run that follows only a small disturbance

    safety: ClassVar = 0.85  # lower takes more steps, and higher has more of them rejected
    most_growth: ClassVar = 2.0  # variable-step BDF2 is zero-stable for ratios under 1 + √2
    most_recovery: ClassVar = 4.0  # the growth after a step that was cut short, which happens once
    most_leap: ClassVar = 100.0  # the growth from one of Euler's steps to the next, at a start
    least_factor: ClassVar = 0.1  # the deepest cut for an error that may be far from its asymptote
    failure_factor: ClassVar = 3.0  # by which a step is cut when it cannot be solved
    pseudo_factor: ClassVar = 10.0  # by which pseudo-transient steps grow, and are cut
    # The first pseudo-transient step of a linear problem, over the run's scale of time. One factor
    # then serves throughout. A longer step would show the rounding of the fluxes in the inflow.
    linear_span: ClassVar = 1e3
    # The damping factor under which a longer pseudo-transient step would only magnify rounding.
    arrived: ClassVar = 1e-2
    # The most steps to a stop that are made equal. With more, their lengths would suffer rounding.
    even_steps: ClassVar = 1e6
    # The share of tol that an unfinished Newton iteration may add to a step's error.
    newton_share: ClassVar = 0.2
    # The error estimate allowed to an exact step. It keeps enough steps for the history of the run.
    outline: ClassVar = 4e-3

    @property
    def leeway(self) -> float:
        """The factor by which the estimate of an exact step's error may exceed the tolerance."""
        return max(1.0, self.smallness * self.outline / self.tol)

    def first_step(self, rate_of_change: float, exact: bool) -> float:
        """Give a step that changes the solution by under √tol, so that Euler's error is tol.

        An ``exact`` step has no such error, and may change the solution by more. It is never
        rejected, so its change must be in proportion to a small disturbance.
        """
        tol = self.tol * (self.leeway * self.smallness if exact else 1)
        dt = 0.3 * tol**0.5 / rate_of_change if rate_of_change > 0 else math.inf
        return min(dt, self.span, self.longest / 10)

    def step_end(self, t: float, dt: float, stop: float, last_dt: float, even: bool) -> float:
        """Give the end time of a step of about ``dt`` from ``t``.

        The step either lands on ``stop``, or leaves more than a sliver of time before it.
        ``last_dt`` is the length of the step before, if this one relies on it. If ``even`` is true,
        the length is one that all the remaining steps can have, so that they share a factor.
        """
        if self.fixed_dt is not None:
            mark = (math.floor(t / self.fixed_dt + 1e-7) + 1) * self.fixed_dt
            stop = stop if stop <= mark + 1e-7 * self.fixed_dt else mark
            if dt >= self.fixed_dt:
                return stop
        elif not self.pseudo_transient:
            dt = min(dt, self.most_recovery * last_dt, self.longest)
        if stop - t <= 1.05 * dt:
            return stop
        if even and stop - t < self.even_steps * dt:
            return t + (stop - t) / math.ceil((stop - t) / dt - 0.05)
        return t + min(dt, (stop - t) / 2)

    def solve_tolerance(self) -> SolveTolerance:
        """Give the error that Newton's method may leave.

        A fixed step is solved in full. A pseudo-transient step is corrected by the next one.
        """
        if self.fixed_dt:
            return SolveTolerance(1e-8, 1e-7, 1e-3)
        if self.pseudo_transient:
            return SolveTolerance(1e-5, 1e-2, 1e-3)
        if self.in_full:
            return SolveTolerance(min(1e-8, self.newton_share * self.tol), 1e-5, 1e-3)
        return SolveTolerance(self.newton_share * self.tol, 1e-2, 2e-2)

    def passes(self, error: float) -> bool:
        """Say whether a step with this local ``error`` is accurate enough."""
        return self.pseudo_transient or error <= self.tol

    def growth(self, error: float, order: int) -> float:
        """Give the factor in a step's length that would bring its error safely under tol."""
        return self.safety * (self.tol / max(error, 1e-300)) ** (1 / (order + 1))

    def after_success(
        self, planned: float, taken: float, error: float, order: int, retried: bool
    ) -> float:
        """Give the next step's length, after a step of length ``taken`` has passed.

        Under error control, a step that had to be ``retried`` is not followed by a longer one. A
        step that was cut short to land on a time says little about the next, which may return to
        the ``planned`` length.
        """
        if self.fixed_dt is not None:
            return min(planned * (1 if retried else self.most_growth), self.fixed_dt)
        if self.pseudo_transient:
            growth = self.most_growth if retried else self.pseudo_factor
            return taken * (1 if error < self.arrived else growth)
        if retried:
            return taken * min(self.growth(error, order), 1.0)
        return min(taken * self.growth(error, order), max(self.most_growth * taken, planned))

    def leap(self, error: float) -> float | None:
        """Give the growth of a first-order step with this ``error``, if it is far too short.

        The first step is short enough for the fastest change, which may be over at once. Euler's
        steps need no past, so they may grow much faster than those of a higher order. They aim at a
        tenth of the tolerance, as the next order then takes over.
        """
        growth = self.growth(10 * error, 1)
        return min(growth, self.most_leap) if growth > 2 * self.most_recovery else None

    def after_rejection(self, dt: float, error: float, order: int) -> float:
        """Give the length to try after a step of ``dt`` whose error was too large."""
        return dt * max(self.least_factor, self.growth(error, order))

    def after_failure(self, dt: float, attempt: int) -> float:
        """Give the length to try after a step of ``dt`` that could not be solved.

        A fixed step is halved, so that its parts still end on the multiples of ``fixed_dt``. After
        ten attempts, each cut is ten times as deep.
        """
        factor = self.pseudo_factor if self.pseudo_transient else self.failure_factor
        return dt / (2 if self.fixed_dt is not None else factor) / (1 if attempt < 10 else 10)
