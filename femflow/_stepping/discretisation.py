"""What the integrator asks of a discretisation in space, which is a system

    M(y) ẏ = F(y, t).

On the moving mesh y is the nodes' positions, M the mass matrix of ρ₀, and F minus the energy's
gradient. On the fixed mesh y is the nodal densities, M the lumped mass, and F the net fluxes.

A ``Discretisation`` knows nothing of a run's progress, so any number of runs can share one. All
that changes while a step is solved is in a ``StepSolver``, which lasts for that one step.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from .._compiled import Array
from .factors import KeptMatrix
from .schemes import Increment, Scheme
from .work import Meter

Y = TypeVar("Y")  # a value of the unknown y, with whatever has been evaluated there


class StepFailed(Exception):
    """This step cannot be taken, though a shorter one might. The message is the cause."""


class EnergyValue(NamedTuple):
    """An energy, with bounds on its round-off and on its other errors of evaluation."""

    energy: float
    rounding: float
    noise: float

    @property
    def uncertainty(self) -> float:
        """The most that two evaluations of the energy of one state may differ by."""
        return 10 * self.rounding + self.noise


class SolveTolerance(NamedTuple):
    """The error that Newton's method may leave: in ``norm``, and relative to the step's change."""

    absolute: float
    relative: float


class SolverMemory(NamedTuple):
    """What the solver of one step leaves for the next. It saves work, and changes the rounding."""

    matrix: KeptMatrix | None = None
    at_once: bool = False  # whether the last implicit step took only one linear solve
    exact_stages: bool = True  # whether exact stabilised steps are still the cheaper ones
    slow_forces: tuple[Array, ...] = ()  # on a moving mesh, at the ends of the last steps


@dataclass(frozen=True)
class Step(Generic[Y]):
    """A step to be solved, from ``start`` at the time ``t`` to the time ``end``.

    ``past`` has the last steps, the latest first, and ``pseudo_steps`` counts the pseudo-transient
    steps so far. An exact step ``stands_for`` several ordinary ones.
    """

    scheme: Scheme
    start: Y
    past: Sequence[Increment]
    t: float
    end: float
    tolerance: SolveTolerance
    pseudo_steps: int
    stands_for: float = 1.0

    @property
    def dt(self) -> float:
        return self.end - self.t

    def predicted_change(self) -> Array | float:
        """Give the change of y that the past steps foretell."""
        return self.scheme.predict(self.dt, self.past)

    def shift_and_offset(self) -> tuple[float, Array | float]:
        """Give σ and a − y(t), in the step's equation σ M (y − a) = F(y)."""
        return self.scheme.shift_and_offset(self.dt, self.past)


class StepSolver(ABC, Generic[Y]):
    """Solves the attempts at one step."""

    solved_at_once = False  # whether the last implicit step took only one linear solve
    has_exact_stages = False  # whether a stabilised step meets its tolerance at any length

    @abstractmethod
    def implicit_step(self, step: Step[Y]) -> Y:
        """Solve the step's equation, or raise ``StepFailed``."""

    @abstractmethod
    def stabilised_step(self, step: Step[Y]) -> Y | None:
        """Take a step of ``chebyshev``, if the terms allow one and it should be the cheaper."""

    @abstractmethod
    def damped(self, y: Y, change: Array) -> Array:
        """Give σ (σ M − F′)⁻¹ M ``change``, by the last implicit step's factor."""

    @abstractmethod
    def accept(self, y: Y) -> tuple[Y, SolverMemory]:
        """Give ``y`` as the start of the next step, and what that step's solver should know."""


class Discretisation(ABC, Generic[Y]):
    """The system M(y) ẏ = F(y, t) on one mesh, to be stepped by a ``scheme``."""

    scheme: Scheme
    closed: bool  # whether it is a gradient flow, in which no step may raise the energy
    has_step_limit: bool  # whether its scheme "explicit" is stable only for short steps
    keeps_factors = False  # whether steps of one length are much cheaper, as they share a factor
    has_exact_stages = False  # whether it has stabilised steps that are exact

    @abstractmethod
    def unknown(self, y: Y) -> Array:
        """Give y as an array."""

    @abstractmethod
    def energy(self, y: Y) -> EnergyValue:
        """Give the energy E(y)."""

    @abstractmethod
    def velocity(self, y: Y) -> Array:
        """Give M⁻¹ F(y), within the constraints. It is wanted only where there is no past step."""

    @abstractmethod
    def norm(self, y: Y, change: Array) -> float:
        """Give the size of a small ``change`` of y, as a relative change of the density."""

    @abstractmethod
    def error_norm(self, y: Y, error: Array, slack: Array | float) -> float:
        """Give the size of a step's local ``error``, with each species' over its ``slack``."""

    def rate_of_change(self, y: Y, velocity: Array) -> float:
        """Give the rate at which the density changes, in ``norm``, while y has this velocity."""
        return self.norm(y, velocity)

    @abstractmethod
    def at_time(self, y: Y, t: float, meter: Meter) -> Y:
        """Give the same unknown, evaluated with the data of the time ``t``."""

    def first_memory(self, y: Y) -> SolverMemory:
        """Give the solver's memory at a start from ``y``, with no step behind it."""
        return SolverMemory()

    @abstractmethod
    def solver(self, start: Y, memory: SolverMemory, meter: Meter) -> StepSolver[Y]:
        """Give the solver of one step from ``start``. It counts its work on the ``meter``."""

    @abstractmethod
    def essentials(self, y: Y) -> Any:
        """Give a record of plain arrays, from which ``y`` can be evaluated again to the last bit."""
