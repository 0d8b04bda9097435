"""What a run asks of a way to move the mass. The moving and the fixed mesh each are one."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from .._compiled import Array
from .._density.snapshot import Snapshot
from .control import Control
from .stepper import Level, Stepper


class Reading(NamedTuple):
    """The columns of the history that a room fills."""

    energy: float
    mass: float
    min_jacobian: float
    max_density: float
    nodes: int


class Room(ABC):
    """The mass on a mesh, and the means to move it on."""

    moving: bool
    stepper: Stepper[Any]

    @property
    def level(self) -> Level:
        return self.stepper.level(self.stepper.now)

    @abstractmethod
    def check(self) -> None:
        """Raise ``InputError`` if the user's functions cannot be used here."""

    @abstractmethod
    def advance(self, stop: float, control: Control) -> tuple[float, bool]:
        """Take a step towards ``stop``. Gives its end, and whether the mesh was replaced.

        After ``Stuck`` the room is of no more use.
        """

    @abstractmethod
    def reading(self) -> Reading:
        """The figures of the present state."""

    @abstractmethod
    def totals(self) -> tuple[float, float]:
        """The mass that sources have produced, and that has come in, since t = 0."""

    def roughness(self) -> float:
        """How far the density is from smooth on the scale of the cells, if that blurs it."""
        return 0.0

    def match_space_error(self, tol: float) -> float:
        """A default ``tol``, loosened where the mesh's own error is known to be larger."""
        return tol

    def space_errors(self) -> list[tuple[float, Array]]:
        """Each species' relative error in L¹, and the place of most of it, if that is estimated."""
        return []

    def masses(self) -> list[float]:
        """Each species' own."""
        return [self.reading().mass]

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """The present state, which later steps leave alone."""

    @abstractmethod
    def peak(self) -> float:
        """The highest density, in a measure that a fault in one cell does not raise."""

    def collapsed(self) -> bool:
        """Whether mass has gathered in a point, past what this mesh can follow."""
        return False

    def pack(self) -> dict[str, Any]:
        """All that the next step depends on, beside the snapshot. Later steps leave it alone."""
        return self.stepper.pack()
