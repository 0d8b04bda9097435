"""The state of a run: all that its next step depends on, besides the problem itself.

A state never changes. A step takes one and gives the next, and so does a ``Transfer`` to another
mesh. So a run can return to any state that it has kept, and a state that is stored resumes exactly.
"""

from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .._compiled import Array
from . import schemes
from .control import Control
from .discretisation import Discretisation, EnergyValue, SolverMemory, Y
from .rest import Rest
from .schemes import Increment
from .tape import Tape
from .work import Work


class Discretised(Protocol):
    """The part of a ``Method`` that a state uses, which is its discretisation."""

    @property
    def discretisation(self) -> Discretisation[Any]: ...


Mesh = TypeVar("Mesh", bound=Discretised, covariant=True)


class TracerPlaces(NamedTuple):
    """The places of one species' tracers: each is in a ``cell``, at ``local`` coordinates there.

    A tracer that no cell holds has the cell −1, and is at its point in ``waiting``. On a fixed
    mesh, ``transported`` has the mass ∫ ρ v dt that each past step has moved at the nodes.
    """

    cell: Array
    local: Array
    waiting: Array
    transported: tuple[Array, ...] = ()


@dataclass(frozen=True)
class RunState(Generic[Mesh, Y]):
    """The unknown ``y`` at the time ``t``, on the mesh of a ``method``.

    ``t`` is the run's age, which is the user's time only if the run began at 0 (``_clock.py``).
    Only ``integrator`` and ``Transfer`` give a state another clock, past or control.
    """

    method: Mesh
    t: float
    y: Y
    past: tuple[Increment, ...] = ()  # the last few steps, the latest first
    control: Control = Control()
    memory: SolverMemory = SolverMemory()
    work: Work = Work()

    # What is carried along with the solution.
    tracers: tuple[TracerPlaces | None, ...] = ()  # for each species, or empty if none has any
    space_error: Any = None  # the fixed mesh's ``CarriedError``

    # What the run has seen so far.
    first_energy: float = 0.0
    first_mass: float = 0.0
    travelled: float = 0.0  # the sum of the steps' relative changes, counted until it passes 1
    rest: Rest = Rest()
    doubts: Any = None  # the run's ``Doubts`` of its mesh, which are warned of at the end
    peaks: tuple[tuple[float, float], ...] = ()  # times and peaks, where blow-up is possible

    # The record of the run's changes of mesh.
    transfers: int = 0
    transferred_at: float = np.inf  # the time of the last transfer
    regraded_at: float = 0.0  # the time of the last transfer that a peak or a hole called for
    warned_of_transfer: bool = False
    handover: str = ""  # when and why the mesh became fixed
    supervision: Any = None  # a moving mesh's ``Supervision``, by which ``_run`` judges it

    # The choices that the run records or repeats, if derivatives are wanted. It is not stored.
    tape: Tape | None = None

    # A cache of ``velocity`` and ``rate_of_change``, shared by states with the same y and past.
    _memo: dict[str, tuple[Any, Any, Any]] = field(default_factory=dict, repr=False, compare=False)

    def changed(self, **changes: Any) -> Self:
        """Give a copy with these fields changed.

        It is ``dataclasses.replace`` at a tenth of the cost, as each step makes several copies.
        """
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        if len(vars(copy)) > len(vars(self)):
            raise TypeError(f"A state has no field {changes.keys() - vars(self).keys()}.")
        return copy

    @property
    def energy(self) -> EnergyValue:
        """The energy E(y), with the bounds on its errors."""
        return self.method.discretisation.energy(self.y)

    def velocity(self) -> Array:
        """Give ẏ, to the order of the steps once there are enough of them."""
        return self._once("velocity", lambda: self._velocity_over(self.control.order))

    def rate_of_change(self) -> float:
        """Give the density's relative rate of change over the last step.

        If there is no past step, give the instantaneous rate.
        """
        discretisation = self.method.discretisation
        return self._once(
            "rate", lambda: discretisation.rate_of_change(self.y, self._velocity_over(1))
        )

    def last_change(self) -> float:
        """Give the density's relative change in the last step."""
        return self.rate_of_change() * self.past[0].dt

    def _velocity_over(self, steps: int) -> Array:
        """Give ẏ from so many past ``steps``, or from the equation if there are none."""
        if not self.past:
            return self.method.discretisation.velocity(self.y)
        return schemes.velocity(self.past[:steps])

    def _once(self, name: str, work_out: Any) -> Any:
        """Give the result of ``work_out()``, which is cached for this y and this past."""
        cached = self._memo.get(name)
        if cached is None or cached[0] is not self.y or cached[1] is not self.past:
            cached = self._memo[name] = self.y, self.past, work_out()
        return cached[2]

    def essentials(self) -> "RunState[Any, Any]":
        """Give this state as it is stored: with no method, and with y as plain arrays."""
        y = self.method.discretisation.essentials(self.y)
        return self.changed(method=None, y=y)
