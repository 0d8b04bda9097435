"""What the adjoint must know of each step, and the solver that notes it down."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array
from .._fixed.discretisation import EulerianDiscretisation
from .._fixed.method import FixedState
from .._fixed.solver import EulerianSolver
from .._fixed.species import Coefficients
from .._fixed.state import DensityState, StoredDensities
from .._functions import Undefined
from .._stepping.discretisation import SolverMemory, SolveTolerance, Step, StepFailed
from .._stepping.schemes import PSEUDO_TRANSIENT, Increment, Scheme
from .._stepping.work import Meter

_ROUNDING = 1e-14  # of the peak: a negative value that is not worth keeping
_POLISHED = SolveTolerance(1e-8, 1e-4)  # that of a step which is solved again, for its record


class Instant(NamedTuple):
    """Densities ``rho`` whose rates were evaluated afresh at the time ``t``, and not by a step."""

    t: float
    rho: Array


class StabilisedStep(NamedTuple):
    """A step of length ``dt`` from the densities ``start`` to ``rho``, in so many ``stages``.

    If it summed the exponential to within an ``error``, the number of stages is not used.
    """

    start: Array
    rho: Array
    dt: float
    stages: int
    error: float | None
    unfilled: Array | None  # its result before negative values were filled, if it had any


class ImplicitStep(NamedTuple):
    """A step of length ``dt`` to the time ``t``, which solved σ w (ρ − a) = g(ρ) for ``y``.

    The anchor a was that of the ``scheme``, from past steps of these ``lengths``. The first guess
    was that of the ``predictor``, which differs if the step fell back on Euler's scheme.
    """

    t: float
    dt: float
    y: StoredDensities
    scheme: Scheme
    predictor: Scheme
    lengths: tuple[float, ...]
    anchor: Array | None  # it is kept only if a node is empty
    unfilled: Array | None  # the solution before negative values were filled, if it had any
    start: Instant | None  # the step's start, if its rates are in a and no step has left them
    older: Array | None  # the densities that any lagging potentials were taken at
    shown: Instant | None  # the state that the probes saw, if it was evaluated afresh
    rising_over: tuple[float, ...]  # the steps from which the probes took the boundary's ρ̇

    @property
    def rho(self) -> Array:
        return self.y.rho

    def shift_and_anchor(self) -> tuple[float, Array]:
        """Give σ, and the weights in a of the densities at the start and before, latest first."""
        shift, offset = self.scheme.shift_and_offset(self.dt, unit_steps(self.lengths))
        return shift, np.eye(len(self.lengths) + 1)[0] + offset

    def prediction(self) -> Array:
        """Give the weights of the same densities in the first guess."""
        change = self.predictor.predict(self.dt, unit_steps(self.lengths))
        return np.eye(len(self.lengths) + 1)[0] + change


def unit_steps(lengths: Sequence[float]) -> list[Increment]:
    """Give steps of these ``lengths`` between unit vectors, on which a scheme shows its weights."""
    units = np.eye(len(lengths) + 1)
    return [*map(Increment, lengths, units[:-1] - units[1:])]


def _noting(solve: Callable[..., Any]) -> Callable[..., Any]:
    """Make a solver's method keep its step and its result, as the solver's ``attempt``."""

    def noted(solver: "_NotingSolver", step: Step[DensityState]) -> Any:
        y = solve(solver, step)
        solver.attempt = step, y
        return y

    return noted


class _NotingSolver(EulerianSolver):
    """A solver that keeps its last ``attempt``, which is the one that a step accepts."""

    attempt: tuple[Step[DensityState], DensityState]
    implicit_step = _noting(EulerianSolver.implicit_step)
    stabilised_step = _noting(EulerianSolver.stabilised_step)
    unfilled: Array | None = None  # that attempt's densities, if they had negative values

    def _admissible(self, start: DensityState, rho: Array, masses: Array) -> Array:
        self.unfilled = rho if (rho < -_ROUNDING * rho.max(axis=1)[:, None]).any() else None
        return super()._admissible(start, rho, masses)

    def _solve(
        self,
        step: Step[DensityState],
        scheme: Scheme,
        coefficients: list[Coefficients],
        guess: Array,
        predicted: Array,
    ) -> DensityState:
        self._coefficients = coefficients
        return super()._solve(step, scheme, coefficients, guess, predicted)

    def polished(self) -> DensityState:
        """Give the solution of the last attempt's equation in full, or raise ``StepFailed``.

        A run that chooses its steps solves each only until the densities are within its tolerance.
        That can leave the fluxes far out where they are stiff, as in thin cells or at a ceiling,
        and the gradient is made of those fluxes. The run itself goes on from its own solution.
        """
        step, y = self.attempt
        assert y.scheme is not None
        step = replace(step, tolerance=_POLISHED)
        self._accuracy = step.tolerance.linear
        self._near = self.operator.nearby(y.stated, self._accuracy)
        arguments = step, y.scheme, self._coefficients, y.rho, y.guess
        try:
            return self._solve(*arguments)
        except StepFailed:  # an old factor may suit all but the stiffest fluxes
            self.factors.discard()
            return self._solve(*arguments)


class NotingDiscretisation(EulerianDiscretisation):
    """A discretisation that takes the very steps of the ``original``, and can tell of the last.

    ``unpolished`` is the end of any step that could not be solved in full for its record.
    """

    unpolished: float | None = None

    def __init__(self, original: EulerianDiscretisation) -> None:
        vars(self).update(vars(original))
        species = self.problem.species
        self._lags = any(term.lags for each in species for term in each.far_potentials)

    def solver(self, start: DensityState, memory: SolverMemory, meter: Meter) -> EulerianSolver:
        self._solver = _NotingSolver(self.problem, self.stabilised, self.factorizer, memory, meter)
        return self._solver

    def last_step(self, state: FixedState) -> ImplicitStep | StabilisedStep:
        """Give the record of the step that has just led to this ``state``.

        A stationary step is recorded as it was solved, as a disturbance would not stand still.
        """
        solver = self._solver
        step, y = solver.attempt
        if y.scheme is None:
            error = step.tolerance.absolute if solver.has_exact_stages else None
            return StabilisedStep(
                step.start.rho, y.rho, step.dt, solver.stages, error, solver.unfilled
            )
        unfilled = solver.unfilled
        if step.tolerance.relative > _POLISHED.relative and step.scheme is not PSEUDO_TRANSIENT:
            try:
                y, unfilled = solver.polished(), solver.unfilled
            except (StepFailed, Undefined):
                self.unpolished = step.end
        assert y.scheme is not None
        anchor = older = None
        if y.rho.min() <= 0:
            shift, offset = y.scheme.shift_and_offset(step.dt, step.past)
            anchor = y.densities(step.start.unknown + offset)
            if y.scheme.old_force:
                anchor += step.start.rates.rhs / self.weights / shift
        if self._lags:
            guess = self.problem.with_dirichlet(y.guess, y.stated.coefficients)
            older = guess if step.scheme.order >= 2 else step.start.rho
        return ImplicitStep(
            t=step.end,
            dt=step.dt,
            y=self._slim(y),
            scheme=y.scheme,
            predictor=step.scheme,
            lengths=tuple(increment.dt for increment in step.past),
            anchor=anchor,
            unfilled=unfilled,
            start=_instant(step.start) if y.scheme.old_force else None,
            older=older,
            shown=_instant(state.y),
            rising_over=tuple(increment.dt for increment in state.past[: state.control.order]),
        )

    def _slim(self, y: DensityState) -> StoredDensities:
        """Give the ``essentials`` of ``y``, without the openness of edges that are all open."""
        stored = self.essentials(y)
        coefficients = tuple(
            part
            if part.openness is None or part.openness.min() < 1
            else part._replace(openness=None)
            for part in stored.coefficients
        )
        return stored._replace(coefficients=coefficients)


def _instant(y: DensityState) -> Instant | None:
    """Give ``y`` as an ``Instant``, unless its rates are those of an implicit step."""
    return Instant(y.stated.coefficients[0].t, y.rho) if y.scheme is None else None
