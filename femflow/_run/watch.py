"""The rules of ``policy`` that apply while the mesh moves, with what they remember.

A rule gives the cause to go on with the fixed mesh, or None. One that remembers something gives the
next ``Watch`` with it.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._moving.method import MovingState
from .._space.geometry import Geometry
from . import indicators
from .check import Verdict
from .policy import ACCURATE, UNRESOLVED, Case, on_the_walls


@dataclass(frozen=True)
class Watch:
    """What the rules know of a moving mesh's earlier steps."""

    clear_of_walls: bool = False  # whether the mass has yet to meet a wall
    in_doubt: bool = False  # whether the two meshes disagreed when they were last compared
    last_cost: float = 0.0  # the moving mesh's cost when the costs were last compared
    last_fixed_cost: float = 0.0  # the fixed mesh's cost then
    last_time: float = 0.0  # the time then
    long_steps: int = 0  # the pseudo-transient steps so far, towards the steady state
    warned: bool = False  # whether the user has been told that the mesh is wrong

    doubt: ClassVar = 0.003  # the error from which steps are held back; noise reaches it
    safety: ClassVar = 1.5  # the most that the fixed mesh's error is taken to be, over its estimate
    patience: ClassVar = 4e6  # a run is long past this cost, which is about four seconds
    hopeless: ClassVar = 300.0  # no one would wait for so many times that, or twenty minutes
    settling_steps: ClassVar = 64  # so many long steps mean that the nodes creep one by one
    cost_interval: ClassVar = 1.4  # the factor by which the cost grows between comparisons
    cost_ratio: ClassVar = 4.0  # the most that moving may cost over fixed, at equal accuracy
    least_error: ClassVar = 0.005  # the error that remeshings and walls leave on any moving mesh
    free_front_gain: ClassVar = 10.0  # the gain over a blurred front, if it only spreads
    film: ClassVar = 0.01  # a film is under this share of the peak, as few cells at a front are
    films_share: ClassVar = 0.2  # the share of the cells in films from which the mesh is left
    clearly: ClassVar = 2.0  # the least ratio of two errors that their estimates can tell

    def landing(self, case: Case, state: MovingState) -> tuple["Watch", str | None]:
        """Apply rule 6: a blob that first meets a wall is judged as if it had started there."""
        if not (self.clear_of_walls and len(state.y.contact.nodes)):
            return self, None
        cause = on_the_walls(case._replace(rho0=indicators.on_domain(state)), state.method.walls)
        return replace(self, clear_of_walls=False), cause

    @staticmethod
    def stalled_field(state: MovingState) -> str | None:
        """Apply rule 9 to a field, whose discrete energy can stop falling before the flow does."""
        is_stalled = state.control.stationary and state.method.equation.field_equations
        return "the field's energy can fall no further on this mesh" if is_stalled else None

    def after(self, verdict: Verdict | None) -> "Watch":
        """Give the watch after the check's ``verdict``, which may leave the steps in doubt."""
        in_doubt = verdict is not None and verdict.excess(self.safety) > self.doubt
        return replace(self, in_doubt=bool(in_doubt))

    @classmethod
    def error(cls, verdict: Verdict | None, geometry: Geometry) -> str | None:
        """Apply rule 7: the check shows that the moving mesh is more wrong than the fixed one.

        By the triangle inequality it is, once their distance is twice the fixed mesh's error.
        """
        if verdict is None or verdict.distance <= ACCURATE or verdict.excess(2.0) <= cls.doubt:
            return None
        return (
            f"the moving mesh was {min(verdict.distance, 1):.0%} out, most of all near "
            f"{geometry.place(verdict.place)}"
        )

    def cost(
        self, state: MovingState, t_end: float, fixed_cost: float
    ) -> tuple["Watch", str | None]:
        """Apply rule 8: a long run costs many times the ``fixed_cost``, for no like gain.

        The part of the run since the costs were last compared foretells the rest. A run is long if
        its cost would pass ``patience``, with each decade of time to come as costly as all so far.
        No gain repays a run whose steps have stopped growing, and which would never end at that
        pace.
        """
        spent, t = state.work.cost, state.t
        if spent < self.cost_interval * self.last_cost:
            return self, None
        recent_cost = spent - self.last_cost
        recent_time_share = (t - self.last_time) / t
        ratio = recent_cost / max(fixed_cost - self.last_fixed_cost, 1.0)
        watch = replace(self, last_cost=spent, last_fixed_cost=fixed_cost, last_time=t)
        end = t_end if t_end < math.inf else state.method.equation.scales.time
        if spent * max(1, math.log10(end / t)) < self.patience or ratio < self.cost_ratio:
            return watch, None
        is_stalled = spent > self.patience and recent_time_share < 1.5 * recent_cost / spent
        is_endless = (
            is_stalled
            and recent_cost * (end / t - 1) > self.hopeless * self.patience * recent_time_share
        )
        if not is_endless and ratio < self.cost_ratio * self._gain(state):
            return watch, None
        return watch, f"the moving mesh crawled, with steps of {state.past[0].dt:.2g}"

    def slow_to_settle(self, state: MovingState) -> tuple["Watch", str | None]:
        """Apply rule 8 to pseudo-transient steps, of which the fixed mesh needs about ten."""
        watch = replace(self, long_steps=self.long_steps + 1)
        spent = state.work.cost
        is_dear = spent > max(self.patience / 2, self.cost_interval * self.last_cost)
        if watch.long_steps % self.settling_steps and not is_dear:
            return watch, None
        cause = "the moving mesh was slow to settle" if self._gain(state) < math.inf else None
        return replace(watch, last_cost=spent), cause

    @classmethod
    def films(cls, state: MovingState) -> str | None:
        """Apply rule 8 in open space: a long run is spent on the films of a support that splits."""
        y = state.y
        if state.work.cost < cls.patience or not (y.rho0.keeps_fronts and state.transfers):
            return None
        density = y.rho0.cell_mass / y.at.volume
        if np.mean(density < cls.film * density.max()) < cls.films_share:
            return None
        return "the support is splitting, and its mesh is spent on films"

    def _gain(self, state: MovingState) -> float:
        """Estimate the ratio of the fixed mesh's error to the moving one's.

        It is 1 unless the fixed mesh's error is clearly the larger, and infinite if the fixed mesh
        would not resolve the density at all, or would blur a line between species.
        """
        if indicators.has_lines(state):
            return math.inf
        y, rho0 = state.y, indicators.on_domain(state)
        fixed_error = indicators.smooth_error(rho0, rho0.grid.points, fixed=True)
        if fixed_error > UNRESOLVED:
            return math.inf
        equation = state.method.equation
        sharpening = indicators.sharpening(rho0, equation)
        if not equation.transports and y.contact.front.mean() > 0.5:
            return self.free_front_gain / sharpening
        moving_error = indicators.smooth_error(y.rho0, y.at.x, fixed=False)
        gain = fixed_error / sharpening / max(moving_error, self.least_error)
        return gain if gain >= self.clearly else 1.0
