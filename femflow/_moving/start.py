"""The first state of a run on the moving mesh: from the user's density, or from a stored run."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._density.reference import ReferenceDensity
from .._density.snapshot import MovedSnapshot
from .._density.start import Start, anywhere
from .._errors import InputError
from .._geometry.walls import WALL
from .._stepping import integrator
from .._stepping.state import RunState
from .._stepping.tape import Tape
from .._stepping.work import Meter
from .contact import Contact
from .drop.remesher import DropRemesher
from .method import MovingMesh, MovingState
from .regularizer import Laplacian, Regularizer, check_drag
from .remesh import support
from .remesh.cue import MeshCue
from .remesh.mixing import first_mixture
from .setup import MovingSetup
from .state import StoredMap

_SQUEEZED = 1.007  # the most initial density, as a multiple of its ceiling; users are promised 1%


def begin(setup: MovingSetup, start: Start, tape: Tape | None = None) -> MovingState:
    """Give the state at t = 0, with the ``tape`` that it is to record or repeat.

    Raises ``RemeshFailed`` if the support needs a mesh of its own, and none is found.
    """
    rho0, function = given = setup.initial(start)
    meter = Meter()
    contact = setup.first_contact()
    may_be_dry = bool((setup.geometry.kinds == WALL).all()) and not setup.equation.fills_domain
    if setup.options.remesh and support.has_empty_region(rho0, may_be_dry):
        like = tape.next.pattern if tape and isinstance(tape.next, MeshCue) else None
        rho0, contact, pattern = setup.remesher.fit(rho0, function, meter, like)
        if tape is not None and pattern is not None:
            tape = tape.after(MeshCue(pattern))
    elif not (len(contact.front_nodes) or setup.equation.gamma):
        rho0 = support.flatten_if_singular(rho0)
    if start.species:
        densities = [anywhere(*setup.initial(species)) for species in start.species]
        rho0, contact = first_mixture(rho0, contact, densities, setup.options.max_nodes)
    if rho0.grid is not given[0].grid and (start.species or setup.equation.field_equations):
        rho0 = replace(
            rho0, groups=setup.remesher.names(given[0], given[0].grid, rho0.grid, contact)
        )
    if isinstance(setup.remesher, DropRemesher):
        rho0, contact = setup.remesher.first(rho0, contact, function)
    if any(part.mass for part in start.species or [start]):
        rho0 = _with_earlier_masses(rho0, start)
    _refuse_idle_nodes(rho0, setup.options.regularizer)
    state = replace(MovingMesh.starting(setup, rho0, contact, 0.0), work=meter.reading(), tape=tape)
    if (drag := state.y.flow.drag) is not None:
        check_drag(state.y.flow, drag)
    if setup.equation.ceilings:
        state = _under_ceilings(state)
    if setup.tracers is not None:
        state = state.changed(tracers=(setup.tracers.attached(state.y),))
    return state


def _with_earlier_masses(rho0: ReferenceDensity, start: Start) -> ReferenceDensity:
    """Give ρ₀ scaled so that each species that comes from an earlier run has that run's mass."""
    amounts = np.atleast_2d(rho0.amounts)
    factors = [
        part.scale_for(mass)
        for part, mass in zip(start.species or [start], amounts @ rho0.cell_mass)
    ]
    amounts = amounts * np.array(factors)[:, None]
    growth = amounts.sum(axis=0)
    return rho0.grown(growth, None if rho0.shares is None else amounts / growth)


def _refuse_idle_nodes(rho0: ReferenceDensity, regularizer: Regularizer) -> None:
    """Refuse nodes with no mass round them, unless the ``regularizer`` carries those along."""
    is_carried = regularizer is not None
    if isinstance(regularizer, Laplacian):
        is_carried = regularizer.eps > 0 and not regularizer.weighted
    if not is_carried and not rho0.grid.gather(rho0.cell_mass).min() > 0:
        raise InputError(
            "The density is zero round some nodes, and nothing would move them. Use "
            "remesh=True, or a regularizer that is not weighted."
        )


def _under_ceilings(state: MovingState) -> MovingState:
    """Relax the state until its density is under the ceilings.

    A new mesh of the support may have squeezed the cells at its edge.
    """
    highest_density = _SQUEEZED * min(ceiling.level for ceiling in state.method.equation.ceilings)

    def is_under(trial: MovingState) -> bool:
        return bool((trial.y.rho0.cell_mass / trial.y.at.volume).max() <= highest_density)

    state = integrator.relaxed(state, is_under, np.inf, state.method.overlap)
    return state.changed(y=state.y._replace(produced=0.0))


def restore(
    setup: MovingSetup, state: RunState[Any, StoredMap], snapshot: MovedSnapshot
) -> MovingState:
    """Give a stored ``state`` its mesh again, with the ρ₀ and the nodes of its ``snapshot``."""
    stored, flat = state.y, snapshot.flat
    rho0 = flat.rho0
    if stored.first_scale is not None:
        rho0 = replace(rho0, profile=replace(rho0.profile, scale=stored.first_scale))
        rho0 = replace(rho0, shares=stored.first_shares)
    mesh = MovingMesh(setup, rho0, state.t, stored)
    contact = Contact(setup.walls, rho0.grid, stored.held, stored.sites, stored.pinned)
    y = mesh.discretisation.evaluate(flat.x, state.t, contact, stored.produced, stored.variation)
    restored: RunState[Any, Any] = state
    return replace(restored, method=mesh, y=y)
