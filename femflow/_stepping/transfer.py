"""The transfer of a run to another mesh, by a remeshing, a handover, a new box or a refinement."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from .._compiled import Array
from .control import LOWEST_ORDER, Control
from .discretisation import SolverMemory
from .rest import Rest
from .schemes import Increment
from .state import RunState, TracerPlaces
from .work import Meter

CARRIED_STEPS = LOWEST_ORDER  # higher differences would be mostly the transfer's own error


class Arrival(NamedTuple):
    """The mass of every species on the new mesh, as the unknown ``y`` of a ``method``.

    ``carry`` turns a change of the old unknown into a change of the new one. It is None where the
    nodes' positions give way to densities, as their past then says nothing of the next step.
    """

    method: Any
    y: Any
    memory: SolverMemory
    carry: Callable[[Array], Array] | None
    tracers: tuple[TracerPlaces | None, ...]
    space_error: Any = None
    warned: bool = False  # whether the user has been told that this transfer was inaccurate
    cue: Any = None  # the transfer's choices, if a run with a tape is to record them


class Transfer(ABC):
    """A change of mesh. A subclass says how the mass and the tracers ``arrive`` on the new one.

    ``_moving/remeshing.py`` has the transfer to a new moving mesh, and ``_fixed/transfer.py`` the
    transfer to a fixed one.
    """

    @abstractmethod
    def arrive(self, state: RunState[Any, Any], meter: Meter) -> Arrival:
        """Put the mass and the tracers of a ``state`` on the new mesh, and count the work."""

    def apply(self, state: RunState[Any, Any]) -> RunState[Any, Any]:
        """Give the same run at the same time on the new mesh. The old state stays valid."""
        meter = Meter(state.work)
        arrival = self.arrive(state, meter)
        past: tuple[Increment, ...] = ()
        control = Control()
        rest = Rest(since=state.t)
        if arrival.carry is not None:
            steps = state.past[:CARRIED_STEPS]
            past = tuple(Increment(dt, arrival.carry(change)) for dt, change in steps)
            control = Control(
                state.control.next_dt, pseudo_transient=state.control.pseudo_transient
            )
            rest = state.rest
        tape = state.tape
        if tape is not None and arrival.cue is not None:
            tape = tape.after(arrival.cue)
        return state.changed(
            method=arrival.method,
            y=arrival.y,
            past=past,
            control=control,
            memory=arrival.memory,
            work=meter.reading(),
            tracers=arrival.tracers,
            space_error=arrival.space_error,
            rest=rest,
            tape=tape,
            transfers=state.transfers + 1,
            transferred_at=state.t,
            warned_of_transfer=state.warned_of_transfer or arrival.warned,
        )
