"""What the integrator asks of a discretisation in space, which is a system

    M(y) ẏ = F(y, t).

On the moving mesh y is the nodes' positions, M the mass matrix of ρ₀, and F minus the energy's
gradient. On the fixed mesh y is the nodal densities, M the lumped mass, and F the net fluxes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from .._compiled import Array, Arrays
from .factors import FactorCache
from .schemes import Increment, Scheme

State = TypeVar("State")  # y, with whatever has been evaluated there


class StepFailed(Exception):
    """This step cannot be taken, though a shorter one might. The message is the cause."""


class EnergyValue(NamedTuple):
    """An energy, with bounds on its round-off and on its other errors of evaluation."""

    energy: float
    rounding: float
    noise: float

    @property
    def uncertainty(self) -> float:
        """The most that two evaluations of one state may differ by."""
        return 10 * self.rounding + self.noise


class SolveTolerance(NamedTuple):
    """The error that Newton's method may leave: in ``norm``, and relative to the step's change."""

    absolute: float
    relative: float


@dataclass(frozen=True)
class Step(Generic[State]):
    """A step to be solved, from ``start`` at the time ``t`` to the time ``end``.

    ``past`` has the last steps, the latest first, and ``continuations`` counts the steps of
    pseudo-transient continuation so far. An exact step ``stands_for`` several ordinary ones.
    """

    scheme: Scheme
    start: State
    past: list[Increment]
    t: float
    end: float
    tolerance: SolveTolerance
    continuations: int
    stands_for: float = 1.0

    @property
    def dt(self) -> float:
        return self.end - self.t

    def predicted_change(self) -> Array | float:
        return self.scheme.predict(self.dt, self.past)

    def shift_and_offset(self) -> tuple[float, Array | float]:
        """σ and a − y(t), in the step's equation σ M (y − a) = F(y)."""
        return self.scheme.shift_and_offset(self.dt, self.past)


class Discretisation(ABC, Generic[State]):
    """If it is ``closed``, it is a gradient flow, and no step may raise the energy."""

    closed: bool
    factors: FactorCache
    has_step_limit: bool  # whether its scheme "explicit" is stable only for short steps
    keeps_factors = False  # whether steps of one length are much cheaper, as they share a factor
    has_exact_stages = False  # whether a stabilised step meets its tolerance at any length
    solved_at_once = False  # whether the last implicit step took only one solve

    @abstractmethod
    def unknown(self, state: State) -> Array:
        """y"""

    @abstractmethod
    def energy(self, state: State) -> EnergyValue:
        """E(y)"""

    @abstractmethod
    def velocity(self, state: State) -> Array:
        """M⁻¹ F(y), within the constraints. It is wanted only where there is no past step."""

    @abstractmethod
    def norm(self, state: State, change: Array) -> float:
        """The size of a small change of y, as a relative change of the density."""

    @abstractmethod
    def implicit_step(self, step: Step[State]) -> State:
        """Solve the step's equation, or raise ``StepFailed``."""

    @abstractmethod
    def stabilised_step(self, step: Step[State]) -> State | None:
        """A step of ``chebyshev``, if the terms allow one and it should be the cheaper."""

    @abstractmethod
    def damped(self, state: State, change: Array) -> Array:
        """σ (σ M − F′)⁻¹ M ``change``, by the last implicit step's factor."""

    def error_norm(self, state: State, error: Array) -> float:
        """The size of a step's local error, which is held to the tolerance."""
        return self.norm(state, error)

    def rate_of_change(self, state: State, velocity: Array) -> float:
        """How fast the density changes, in ``norm``, while y has this velocity."""
        return self.norm(state, velocity)

    def accept(self, state: State) -> None:  # noqa: B027
        """The integrator has moved on to this state."""

    def pack(self, state: State) -> dict[str, Any]:
        """All else that the step from this state depends on, as arrays."""
        return self.factors.pack()

    def unpack(self, state: State, data: Arrays) -> State:
        """Restore what ``pack`` gave. Gives the state as it was when that was called."""
        self.factors.unpack(data)
        return state
