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
    """A step cannot be taken, though a shorter one might succeed. The message is the cause."""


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
    """The error that Newton's method may leave.

    ``absolute`` is measured in the discretisation's ``norm``, and ``relative`` is a share of the
    step's change. An iterative solve may leave the share ``linear`` of each correction undone.
    """

    absolute: float
    relative: float
    linear: float = 1e-2


class SolverMemory(NamedTuple):
    """What the solver of one step leaves for the next.

    It saves work, and it also changes the rounding of the next step.
    """

    matrix: KeptMatrix | None = None
    at_once: bool = False  # whether the last implicit step took only one linear solve
    exact_stages: bool = True  # whether exact stabilised steps still cost less than implicit ones
    slow_forces: tuple[Array, ...] = ()  # the moving mesh's ``SlowForces.past``
    factored_steps: int = 0  # the steps to come in which a large fixed mesh does without multigrid


@dataclass(frozen=True)
class Step(Generic[Y]):
    """A step to be solved, from ``start`` at the time ``t`` to the time ``end``.

    ``past`` has the last steps, the latest first, and ``pseudo_steps`` counts the pseudo-transient
    steps so far. A stabilised step is *exact* if it meets its tolerance at any length. It is then
    longer than an ordinary step, and ``stands_for`` says how many of those it replaces. A
    stabilised step that ``is_repeated`` is taken whatever it costs, with so many ``stages``.
    """

    scheme: Scheme
    start: Y
    past: Sequence[Increment]
    t: float
    end: float
    tolerance: SolveTolerance
    pseudo_steps: int
    stands_for: float = 1.0
    is_repeated: bool = False
    stages: int = 0

    @property
    def dt(self) -> float:
        return self.end - self.t

    def predicted_change(self) -> Array | float:
        """Give the change of y that the past steps predict."""
        return self.scheme.predict(self.dt, self.past)

    def shift_and_offset(self) -> tuple[float, Array | float]:
        """Give σ and a − y(t), in the step's equation σ M (y − a) = F(y)."""
        return self.scheme.shift_and_offset(self.dt, self.past)


class StepSolver(ABC, Generic[Y]):
    """The solver of all the attempts at one step."""

    solved_at_once = False  # whether the last implicit step took only one linear solve
    has_exact_stages = False  # whether a stabilised step meets its tolerance at any length
    stages = 0  # of the last stabilised step

    @abstractmethod
    def implicit_step(self, step: Step[Y]) -> Y:
        """Solve the step's equation, or raise ``StepFailed``."""

    @abstractmethod
    def stabilised_step(self, step: Step[Y]) -> Y | None:
        """Take an explicit step of ``chebyshev``.

        Give None if the terms allow no such step, or if an implicit one should be cheaper.
        """

    @abstractmethod
    def damped(self, y: Y, change: Array) -> Array:
        """Give σ (σ M − F′)⁻¹ M ``change``, using the factor of the last implicit step.

        This keeps the slow modes of the change, and removes the stiff ones.
        """

    @abstractmethod
    def accept(self, y: Y) -> tuple[Y, SolverMemory]:
        """Give ``y`` as the start of the next step, and what that step's solver should know."""


class Discretisation(ABC, Generic[Y]):
    """The system M(y) ẏ = F(y, t) on one mesh, to be stepped by a ``scheme``."""

    scheme: Scheme
    closed: bool  # whether it is a gradient flow, in which no step may raise the energy
    has_step_limit: bool  # whether its scheme "explicit" is stable only for short steps
    is_linear = False  # whether F is linear in y, so that a step of any length can be solved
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
        """Give M⁻¹ F(y), within the constraints. It is needed only where there is no past step."""

    @abstractmethod
    def norm(self, y: Y, change: Array) -> float:
        """Give the size of a small ``change`` of y, as a relative change of the density."""

    @abstractmethod
    def error_norm(self, y: Y, error: Array, slack: Array | float) -> float:
        """Give the size of a step's local ``error``.

        Each species' part is divided by that species' ``slack``.
        """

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
        """Give a record of plain arrays, from which ``y`` can be rebuilt to the last bit."""
