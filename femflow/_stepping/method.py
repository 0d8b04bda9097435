"""The interface of a method, which is Lagrangian on a moving mesh or Eulerian on a fixed one."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from .._compiled import Array
from .._density.snapshot import Snapshot
from .control import Controller
from .discretisation import Discretisation
from .rest import Progress, Rest
from .state import RunState
from .tolerance import Outlook, Tolerance

AnyState = RunState[Any, Any]


class HistoryRow(NamedTuple):
    """The columns of the history that a method fills."""

    energy: float
    mass: float
    min_jacobian: float
    max_density: float
    nodes: int
    moving: bool
    produced: float  # the mass that sources have added since t = 0
    inflow: float  # the mass that has come in through the boundary since t = 0
    dissipation: float


class Method(ABC):
    """A ``discretisation`` on one mesh, with the work before and after its steps, and its output.

    A method keeps nothing of a run. Each function takes the run's state, whose ``method`` is this
    object.
    """

    discretisation: Discretisation[Any]
    integrates_loads: bool  # whether it finds the true amount of a source that depends on place

    @abstractmethod
    def check(self, state: AnyState) -> None:
        """Raise ``InputError`` if the user's functions cannot be used at this state."""

    @abstractmethod
    def is_finite(self, state: AnyState) -> bool:
        """Say whether the energy and the right-hand side are finite."""

    @abstractmethod
    def default_tolerance(self, state: AnyState, outlook: Outlook) -> Tolerance:
        """Give the tolerance of the next step, where the user has given none."""

    @abstractmethod
    def advance(self, state: AnyState, stop: float, controller: Controller) -> AnyState:
        """Give the state after a step towards ``stop``, or raise ``Stuck``."""

    @abstractmethod
    def look_for_rest(self, state: AnyState, progress: Progress) -> Rest:
        """Give the record of the test for a steady state, updated by the last step."""

    @abstractmethod
    def history_row(self, state: AnyState) -> HistoryRow:
        """Give the figures of this state for the run's history."""

    @abstractmethod
    def masses(self, state: AnyState) -> list[float]:
        """Give the mass of each species."""

    @abstractmethod
    def snapshot(self, state: AnyState) -> Snapshot:
        """Give the density, the fields and the tracers, for output or for another mesh."""

    @abstractmethod
    def peak(self, state: AnyState) -> float:
        """Give the highest density, in a measure that a fault in one cell does not raise."""

    def space_errors(self, state: AnyState, harmless: float = 0.0) -> list[tuple[float, Array]]:
        """Give each species' relative error in L¹, and the place where most of it lies.

        The list is empty if the method has no estimate. An error under ``harmless`` may be
        overstated, if that saves work.
        """
        return []

    def has_collapsed(self, state: AnyState) -> bool:
        """Say whether mass has gathered in a point, past what this mesh can follow."""
        return False

    def warn_of_result(self, state: AnyState) -> None:  # noqa: B027
        """Warn of whatever only this method knows to be wrong with a run's last state."""
