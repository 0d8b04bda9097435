"""What a run asks of a method: the Lagrangian one on a moving mesh, or the Eulerian on a fixed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._compiled import Array
from .._density.snapshot import Snapshot
from .._density.tracers import Tracers
from .control import StepControl
from .integrator import Integrator


class HistoryRow(NamedTuple):
    """The columns of the history that a method fills."""

    energy: float
    mass: float
    min_jacobian: float
    max_density: float
    nodes: int
    dissipation: float


class Method(ABC):
    """A discretisation under an ``integrator``, with its initial data and its output."""

    moving: bool
    integrator: Integrator[Any]

    @abstractmethod
    def check(self) -> None:
        """Raise ``InputError`` if the user's functions cannot be used at the present state."""

    @abstractmethod
    def is_finite(self) -> bool:
        """Whether the energy and the right-hand side are."""

    @abstractmethod
    def advance(self, stop: float, control: StepControl) -> bool:
        """Take a step towards ``stop``. Gives whether the mesh was replaced.

        After ``Stuck`` the method is of no more use.
        """

    @abstractmethod
    def set_time(self, t: float) -> None:
        """Move the clock on by a rounding error, and take the data of the new time ``t``."""

    def restart(self, t: float) -> None:
        """Go on at the time ``t``, just after a jump in the data, and forget the past steps."""
        self.set_time(t)
        self.integrator.forget()

    @abstractmethod
    def carry(self, tracers: Sequence[Tracers | None]) -> None:
        """Take on each species' tracers, if it has any. Its snapshots then have them."""

    @abstractmethod
    def history_row(self) -> HistoryRow:
        """The figures of the present state."""

    @abstractmethod
    def totals(self) -> tuple[float, float]:
        """The mass that sources have produced, and that has come in, since t = 0."""

    @abstractmethod
    def masses(self) -> list[float]:
        """Each species' own."""

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """The present state, which later steps leave alone."""

    @abstractmethod
    def peak(self) -> float:
        """The highest density, in a measure that a fault in one cell does not raise."""

    @abstractmethod
    def pack(self) -> dict[str, Any]:
        """All that the next step depends on, beside the snapshot. Later steps leave it alone."""

    def space_errors(self) -> list[tuple[float, Array]]:
        """Each species' relative error in L¹, and the place of most of it, if that is estimated."""
        return []

    def collapsed(self) -> bool:
        """Whether mass has gathered in a point, past what this mesh can follow."""
        return False
