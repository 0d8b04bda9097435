"""A damped Newton method for one step's problem, which never inverts a cell.

A factor of the Hessian's sparse part is kept for as long as it serves, from step to step.
L-BFGS updates make up for its age, and for the dense part that an interaction adds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._stepping.linear import Iterative, Solve, Solver, linear_solver
from .._stepping.stepper import StepFailed
from .contact import Contact, Frames
from .discrete import Discrete, Load
from .flowmap import Deformation, FlowMap
from .metric import Metric

_ITERATIONS = 50
_AGEING = 0.85  # an old factor's correction scales with the step: fully if smooth, not if stiff
_FLOOR = 1e-13  # a change this small is round-off


@dataclass(frozen=True)
class Problem:
    """Minimise ½ rate |x − anchor|² + energy(x) + force·(x − start), along the walls."""

    energy: Discrete
    metric: Metric
    t: float
    rate: float
    anchor: Array
    force: Array | None
    start: Array
    contact: Contact
    radius: float  # the length that moves are measured against


class Iterate(NamedTuple):
    at: Deformation
    frames: Frames
    load: Load
    value: float
    residual: Array  # with the walls' reaction still in it
    slope: Array  # along the walls


@dataclass
class Factor:
    """A factored matrix. It is kept with its ``blocks``, so that a stored run can rebuild it."""

    solve: Solve
    blocks: Array
    rate: float
    contact: Contact
    wasted: int = 0  # the iterations that a fresh one would have saved
    exact: bool = True  # or a stand-in


class Newton:
    def __init__(self, flow: FlowMap, solver: Solver | None) -> None:
        self.flow, self.known_solver = flow, solver
        self.factor: Factor | None = None
        self.work = 0.0  # in factorisations, each of which costs about four evaluations

    @property
    def solver(self) -> Solver:
        """Its analysis of the mesh is left until an implicit step needs it."""
        self.known_solver = self.known_solver or linear_solver(self.flow.grid, self.flow.pattern)
        return self.known_solver

    def evaluate(self, problem: Problem, at: Deformation, frames: Frames) -> Iterate:
        load = problem.energy.load(at)
        self.work += 0.25
        offset = at.x - problem.anchor
        residual = problem.metric @ offset
        residual *= problem.rate
        value = load.energy + float(np.vdot(residual, offset)) / 2
        residual += load.gradient
        if problem.force is not None:
            residual += problem.force
            value += float(np.vdot(problem.force, at.x - problem.start))
        return Iterate(at, frames, load, value, residual, problem.contact.project(frames, residual))

    def refactor(self, problem: Problem, point: Iterate) -> Factor:
        """Factor the exact Hessian if it is positive definite, and a stand-in if it is not."""
        self.factor = None
        self.work += 1
        pattern = self.flow.pattern
        for definite in (True,) if isinstance(self.solver, Iterative) else (False, True):
            blocks = problem.metric.blocks(problem.rate)
            problem.energy.add_hessian(point.at, blocks, definite)
            push = np.zeros_like(point.residual) if definite else point.residual
            problem.contact.restrict(point.frames, pattern, blocks, push)
            solve = self.solver.factor(blocks)
            if solve is not None:
                self.factor = Factor(
                    solve, blocks, problem.rate, problem.contact, exact=not definite
                )
                return self.factor
        raise StepFailed("the step's matrix was singular")

    def _usable(self, problem: Problem) -> Factor | None:
        factor = self.factor
        if factor is None or self.solver.cheap or factor.contact is not problem.contact:
            return None
        return factor if factor.wasted < 10 and 0.4 < problem.rate / factor.rate < 2.5 else None

    def minimise(
        self, problem: Problem, at: Deformation, absolute: float, relative: float
    ) -> Iterate:
        """Iterate until the correction is under ``absolute``, and ``relative`` to the step."""
        point = self.evaluate(problem, at, problem.contact.follow(at.x))
        if not np.isfinite(point.value + point.slope.sum()):
            raise StepFailed(point.load.fault)
        old = self._usable(problem)
        factor = old or self.refactor(problem, point)
        drift = np.inf if old else 0.0  # how far cells have changed since it was factored
        pairs: list[tuple[Array, Array, float]] = []
        previous, since, goal = np.inf, 0, absolute
        for iteration in range(_ITERATIONS):
            move = self._direction(problem, point, factor, pairs)
            size, local = self.flow.change(point.at, move, problem.radius)
            slow = iteration > 0 and size > 0.4 * previous
            # Noise in the forces can stop the iteration short of its goal, and harmlessly.
            enough = (size <= goal if not slow or since < 3 else size <= absolute) and iteration > 0
            if local < 3e-3 and (enough or size < _FLOOR):
                factor.wasted += max(0, since - 2) if factor is old else 0
                return point
            # A stand-in converges slowly however fresh it is, and the updates make up for it.
            lagging = (slow or since >= 6) and (factor.exact or factor is old or since >= 12)
            if since > 0 and (0.3 < drift < np.inf or (drift > 0.02 and lagging)):
                factor, pairs = self.refactor(problem, point), []
                drift, since = 0.0, 0
                move = self._direction(problem, point, factor, pairs)
                size, local = self.flow.change(point.at, move, problem.radius)
            found = self._search(problem, point, move, local)
            if found is None:
                if size <= absolute and local < 3e-3:
                    return point
                if not pairs and drift == 0:
                    raise StepFailed("Newton's method found no way down")
                factor, pairs, drift, since = self.refactor(problem, point), [], 0.0, 0
                continue
            if iteration == 0:
                step = self.flow.change(found.at, found.at.x - problem.start, problem.radius)[0]
                goal = min(absolute, relative * step)
            # The next correction would shrink as the residual has, which spares a solve.
            shrunk = problem.metric.norm(found.slope) / problem.metric.norm(point.slope)
            if size * shrunk <= goal / 2 and local * max(shrunk, 0.05) < 3e-3:
                factor.wasted += max(0, since - 1) if factor is old else 0
                return found
            taken, changed = found.at.x - point.at.x, found.slope - point.slope
            curvature = float(np.vdot(taken, changed))
            if curvature > 0:
                pairs = [*pairs[-11:], (taken, changed, curvature)]
            point, previous, since, drift = found, size, since + 1, drift + local
        raise StepFailed("Newton's method did not converge")

    def _direction(
        self,
        problem: Problem,
        point: Iterate,
        factor: Factor,
        pairs: list[tuple[Array, Array, float]],
    ) -> Array:
        move, shares = -point.slope, []
        for taken, changed, curvature in reversed(pairs):
            shares.append(np.vdot(taken, move) / curvature)
            move -= shares[-1] * changed
        move = factor.solve(move) * (factor.rate / problem.rate) ** _AGEING
        for (taken, changed, curvature), share in zip(pairs, reversed(shares)):
            move += (share - np.vdot(changed, move) / curvature) * taken
        return problem.contact.project(point.frames, move)

    def _search(
        self, problem: Problem, point: Iterate, move: Array, local: float
    ) -> Iterate | None:
        """Backtrack to a lower value at which no cell has shrunk by much."""
        descent = float(np.vdot(point.slope, move))
        allowance = 10 * point.load.rounding + point.load.noise
        length = 1.0 if local < 3 else 3 / local
        for _ in range(12):
            x = point.at.x + length * move
            frames = problem.contact.follow(x)
            at = self.flow.deform(x, problem.t)
            if (at.volume > 0.2 * point.at.volume).all():
                trial = self.evaluate(problem, at, frames)
                lower = trial.value <= point.value + 1e-4 * length * descent + allowance
                if (lower or not problem.energy.variational) and np.isfinite(trial.slope.sum()):
                    return trial
            length /= 2
        return None
