"""The transfer of a run to a new moving mesh, on which a new flow map starts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import warn
from .._stepping import integrator
from .._stepping.integrator import Stuck
from .._stepping.state import RunState, TracerPlaces
from .._stepping.transfer import Arrival, Transfer
from .._stepping.work import Meter
from .exchange import stiff_cells
from .remesh.cue import MeshCue, Pattern
from .remesh.remesher import RemeshFailed
from .remesh.rim import with_room
from .setup import MovingSetup
from .state import MapState

# The most that a remeshing may add to the energy, as a share of its fall so far. Users are
# promised 1%.
_MOST_ADDED = 0.008


@dataclass(frozen=True)
class Remeshing(Transfer):
    """The replacement of a moving mesh. ``cause`` says why, for messages.

    If ``smooth`` is true, the transfer also takes the noise out of the density. If ``like`` is
    given, that is the new mesh.
    """

    setup: MovingSetup
    cause: str
    smooth: bool = False
    like: Pattern | None = None

    def arrive(self, state: RunState[Any, MapState], meter: Meter) -> Arrival:
        old, setup = state.y, self.setup
        try:
            new = setup.remesher.remesh(
                old.rho0, old.at.x, old.contact, self.smooth, meter, self.like
            )
        except RemeshFailed as failure:
            raise Stuck(
                f"{self.cause}, and {failure}. Raise max_nodes, or refine the mesh"
            ) from None
        cue = MeshCue(new.pattern, old.at.x, new.interpolation, self.smooth)
        if stiff_cells(setup.equation, old) is not None:
            new = new._replace(rho0=with_room(old.flow.grid.moved(old.at.x), new.rho0, new.contact))
        factorizer = state.method.discretisation.factorizer
        factorizer.release()
        has_same_cells = new.rho0.grid.cells is old.flow.cells and old.flow.grid.cell_dim > 1
        start = state.method.starting(
            setup, new.rho0, new.contact, state.t, factorizer if has_same_cells else None
        )
        start = replace(start, y=start.y._replace(produced=old.produced))
        tracers: tuple[TracerPlaces, ...] = ()
        if setup.tracers is not None:
            tracers = (setup.tracers.attached(start.y, old, state.tracers[0]),)
        warned = False
        if setup.equation.closed:
            start, warned = self._without_rise(state, start)
            meter.add(start.work)
        # Relaxing steps are no part of the run's past, so their forces must not be extrapolated.
        memory = start.memory._replace(slow_forces=start.memory.slow_forces[:1])
        carry = new.interpolation.carry
        return Arrival(start.method, start.y, memory, carry, tracers, warned=warned, cue=cue)

    def _without_rise(
        self, old: RunState[Any, MapState], new: RunState[Any, MapState]
    ) -> tuple[RunState[Any, MapState], bool]:
        """Relax the ``new`` state until it has lost the energy that the transfer added.

        Give the relaxed state, and whether its energy is still too high. What a transfer adds lies
        in single cells, and decays in far less time than ten steps take.
        """
        before = old.energy
        highest_energy = (
            before.energy + _MOST_ADDED * (old.first_energy - before.energy) + before.uncertainty
        )
        span = 10 * old.past[0].dt if old.past else 0.0
        new = integrator.relaxed(
            new, lambda trial: trial.energy.energy <= highest_energy, span, new.method.overlap
        )
        if (energy := new.energy.energy) <= highest_energy:
            return new, False
        cause = f"{self.cause}, and a new mesh raised the energy by {energy - before.energy:.3g}"
        if self.setup.options.stops_at_rise or not np.isfinite(energy):
            raise Stuck(f"{cause}. Refine the mesh")
        if not old.warned_of_transfer:
            warn(f"The result may be wrong, because {cause}. Refine the mesh there.")
        return new, True
