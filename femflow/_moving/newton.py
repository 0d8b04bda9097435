"""A damped Newton method for one step's minimisation, which never inverts a cell.

A factor of the Hessian's sparse part is kept for as long as it serves, from step to step. L-BFGS
updates (Nocedal, Math. Comp. 35, 1980) make up for its age, and for the dense part that an
interaction adds. Each correction is measured in two ways by ``FlowMap.change``: its ``size`` is the
mean over the mass, and ``local`` the largest relative change of any one cell's volume.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._space.space import Space
from .._stepping.discretisation import SolveTolerance, StepFailed
from .._stepping.factors import Factor, Factorizer, KeptMatrix, StepFactors
from .._stepping.linear import (
    Direct,
    Iterative,
    Solve,
    Solver,
    factorization_cost,
    symmetric_solver,
)
from .._stepping.work import Meter, Price
from .contact import Contact, WallFrames
from .drop.pattern import WidePattern
from .energy import DiscreteEnergy, Load
from .flowmap import Deformation, FlowMap
from .metric import Metric

_ROUNDING = 1e-13  # a change this small is round-off
_SOLVE = Price(50, 0.25)  # the cost of one solve with a factor, per unknown


class Minimisation(NamedTuple):
    """The problem of one implicit step, which is to minimise along the walls

        ½ σ ‖x − anchor‖²_M + E(x) + force·(x − start).

    σ is the ``shift``, M the ``metric`` and E the ``energy`` at the time ``t``.
    """

    flow: FlowMap
    energy: DiscreteEnergy
    metric: Metric
    t: float
    shift: float
    anchor: Array
    force: Array | None
    start: Array
    contact: Contact
    radius: float  # the length that moves are measured against


class Iterate(NamedTuple):
    """The objective's ``value`` with the nodes ``at`` some places, and its derivatives."""

    at: Deformation
    frames: WallFrames
    load: Load
    value: float
    residual: Array  # the whole gradient, which has the walls' reaction in it
    gradient: Array  # its part along the walls


class Correction(NamedTuple):
    """A quasi-Newton ``move`` of the nodes, with its two measures."""

    move: Array
    size: float
    local: float


@dataclass
class _Hessian:
    """A ``factor``, and the L-BFGS ``updates`` (s, y, s·y) of the ``count`` iterations with it.

    ``distance`` is how far cells have changed since it was made, which is infinite if it comes
    from an earlier step. The factored matrix is the ``exact`` Hessian, or else a positive definite
    stand-in for it.
    """

    factor: Factor
    distance: float
    exact: bool = True
    count: int = 0
    updates: list[tuple[Array, Array, float]] = field(default_factory=list)


class HessianFactorizer(Factorizer):
    """The factorizer of the Hessians on one mesh, whose finite elements are the ``space``."""

    def __init__(self, space: Space) -> None:
        super().__init__(self._factor_blocks)
        self.space = space

    @cached_property
    def solver(self) -> Solver:
        """The linear solver, whose analysis of the mesh waits until an implicit step needs it."""
        if isinstance(self.space.pattern, WidePattern):
            return Direct(self.space, self.space.point_dim)
        return symmetric_solver(self.space, self.space.point_dim)

    def _factor_blocks(self, matrix: Arrays, meter: Meter) -> Solve | None:
        meter.factorized(factorization_cost(self.space, self.space.point_dim))
        return self.solver.factor(matrix["blocks"])


class Newton:
    """Newton's iteration for one step, which may start with a matrix that was ``kept``.

    ``contact`` is the contact that the current factor was made for.
    """

    most_iterations = 50  # after which a shorter step is the cheaper way on
    memory = 12  # the number of L-BFGS updates that are kept
    slow = 0.4  # the contraction beyond which a new factor is cheaper than more iterations
    outdated = 0.02  # the distance under which a new factor would be much the same
    obsolete = 0.3  # the distance past which the old one misleads, even if it still contracts
    local = 3e-3  # the largest last correction of any one cell, however light

    def __init__(
        self, factorizer: HessianFactorizer, kept: KeptMatrix | None, contact: Contact, meter: Meter
    ) -> None:
        self.factorizer, self.contact, self.meter = factorizer, contact, meter
        self.factors = StepFactors(factorizer, kept, meter)

    def keeps_factor(self, contact: Contact) -> bool:
        """Say whether the current factor could serve a step with this contact, and is worth it."""
        fits = self.factors.current is not None and contact is self.contact
        return fits and not self.factorizer.solver.cheap

    def _evaluate(self, problem: Minimisation, at: Deformation, frames: WallFrames) -> Iterate:
        """Evaluate the objective and its gradient, which is σ M (x − a) + ∇E + force."""
        load = problem.energy.load(at)
        self.meter.evaluated(problem.energy.cost)
        offset = at.x - problem.anchor
        residual = problem.metric @ offset
        residual *= problem.shift
        value = load.energy + float(np.vdot(residual, offset)) / 2
        residual += load.gradient
        if problem.force is not None:
            residual += problem.force
            value += float(np.vdot(problem.force, at.x - problem.start))
        return Iterate(at, frames, load, value, residual, problem.contact.project(frames, residual))

    def _refactor(self, problem: Minimisation, point: Iterate) -> _Hessian:
        """Factor the exact Hessian if it is positive definite, and a stand-in if it is not."""
        self.factors.discard()
        self.contact = problem.contact
        for definite in (True,) if isinstance(self.factorizer.solver, Iterative) else (False, True):
            blocks = problem.metric.blocks(problem.shift)
            problem.energy.add_hessian(point.at, blocks, definite)
            self.meter.cost += 2 * problem.energy.cost
            reaction = np.zeros_like(point.residual) if definite else point.residual
            problem.contact.restrict(point.frames, problem.flow.pattern, blocks, reaction)
            if (factor := self.factors.renew({"blocks": blocks}, problem.shift)) is not None:
                return _Hessian(factor, 0.0, exact=not definite)
        raise StepFailed("the step's matrix was singular")

    def _first_hessian(self, problem: Minimisation, point: Iterate) -> _Hessian:
        """Give the current factor if it can serve this problem, and otherwise a new one."""
        if self.keeps_factor(problem.contact) and (factor := self.factors.reusable(problem.shift)):
            return _Hessian(factor, np.inf)
        return self._refactor(problem, point)

    def _is_outdated(self, hessian: _Hessian, slow: bool) -> bool:
        """Say whether the Hessian should be factored anew.

        A stand-in converges slowly however fresh it is, so it is allowed twice the iterations.
        """
        lagging = slow or hessian.count >= self.memory // 2
        lagging = lagging and (hessian.exact or hessian.count >= self.memory)
        if self.obsolete < hessian.distance < np.inf:
            return True
        return lagging and hessian.count > 0 and hessian.distance > self.outdated

    def minimise(
        self, problem: Minimisation, first: Deformation, tolerance: SolveTolerance
    ) -> Iterate:
        """Iterate from ``first``, until the correction is within the ``tolerance``."""
        point = self._evaluate(problem, first, problem.contact.follow(first.x))
        if not np.isfinite(point.value + point.gradient.sum()):
            raise StepFailed(point.load.fault)
        hessian = self._first_hessian(problem, point)
        previous_size = np.inf
        goal = 0.0
        for _ in range(self.most_iterations):
            correction = self._correction(problem, point, hessian)
            slow = correction.size > self.slow * previous_size
            # Noise in the forces can stop the iteration short of a relative goal, and harmlessly.
            stalled = slow and hessian.count >= 3
            if self._is_within(correction, tolerance.absolute if stalled else goal):
                return self._finished(point, hessian, hessian.count - 2)
            if self._is_outdated(hessian, slow):
                hessian = self._refactor(problem, point)
                correction = self._correction(problem, point, hessian)
            if (next_point := self._line_search(problem, point, correction)) is None:
                if self._is_within(correction, tolerance.absolute):
                    return point
                if hessian.distance == 0:
                    raise StepFailed("Newton's method found no way down")
                hessian = self._refactor(problem, point)
                continue
            if previous_size == np.inf:
                moved = problem.flow.change(
                    next_point.at, next_point.at.x - problem.start, problem.radius
                )[0]
                goal = min(tolerance.absolute, tolerance.relative * moved)
            if self._is_within(_foreseen(problem, correction, point, next_point), goal / 2):
                return self._finished(next_point, hessian, hessian.count - 1)
            self._update(hessian, point, next_point, correction)
            point, previous_size = next_point, correction.size
        raise StepFailed("Newton's method did not converge")

    def _is_within(self, correction: Correction, goal: float) -> bool:
        return correction.local < self.local and correction.size <= max(goal, _ROUNDING)

    def _finished(self, point: Iterate, hessian: _Hessian, extra: int) -> Iterate:
        """Charge an earlier step's factor with the ``extra`` iterations that it has cost."""
        if hessian.distance == np.inf:
            hessian.factor.wasted += max(0, extra)
        return point

    def _update(
        self, hessian: _Hessian, point: Iterate, next_point: Iterate, correction: Correction
    ) -> None:
        """Keep a step's secant pair, unless it would make the matrix indefinite."""
        taken, changed = next_point.at.x - point.at.x, next_point.gradient - point.gradient
        if (curvature := float(np.vdot(taken, changed))) > 0:
            hessian.updates = [*hessian.updates[1 - self.memory :], (taken, changed, curvature)]
        hessian.count += 1
        hessian.distance += correction.local

    def _correction(self, problem: Minimisation, point: Iterate, hessian: _Hessian) -> Correction:
        """Give the quasi-Newton correction at a ``point``, by the two-loop recursion of L-BFGS.

        A factor that was made for another shift is rescaled, as if σ M outweighed E″.
        """
        factor = hessian.factor
        move = -point.gradient
        shares = []
        for taken, changed, curvature in reversed(hessian.updates):
            shares.append(np.vdot(taken, move) / curvature)
            move -= shares[-1] * changed
        move = factor.solve(move) * (factor.shift / problem.shift)
        self.meter.cost += _SOLVE.of(move.size)
        for (taken, changed, curvature), share in zip(hessian.updates, reversed(shares)):
            move += (share - np.vdot(changed, move) / curvature) * taken
        move = problem.contact.project(point.frames, move)
        return Correction(move, *problem.flow.change(point.at, move, problem.radius))

    def _line_search(
        self, problem: Minimisation, point: Iterate, correction: Correction
    ) -> Iterate | None:
        """Backtrack until Armijo's condition holds and no cell shrinks to a fifth of its volume.

        Give None if no length passes.
        """
        descent = float(np.vdot(point.gradient, correction.move))
        allowance = point.load.value.uncertainty
        length = 3 / max(correction.local, 3)
        for _ in range(12):
            x = point.at.x + length * correction.move
            frames = problem.contact.follow(x)
            at = problem.flow.deform(x, problem.t)
            if (at.volume > 0.2 * point.at.volume).all():
                trial = self._evaluate(problem, at, frames)
                lower = trial.value <= point.value + 1e-4 * length * descent + allowance
                if (lower or not problem.energy.variational) and np.isfinite(trial.gradient.sum()):
                    return trial
            length /= 2
        return None


def _foreseen(
    problem: Minimisation, last: Correction, before: Iterate, after: Iterate
) -> Correction:
    """Predict the next correction, by assuming that it shrinks as the gradient has.

    That spares the solve that would only confirm convergence.
    """
    shrunk = problem.metric.norm(after.gradient) / problem.metric.norm(before.gradient)
    return Correction(last.move, last.size * shrunk, last.local * max(shrunk, 0.05))
