"""The first state of a run on the fixed mesh: from the user's densities, or from a stored run."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._compiled import Array
from .._density.start import Start
from .._density.tracers import Tracers
from .._space.geometry import Geometry
from .._stepping.state import RunState, TracerPlaces
from .._terms.equation import Equation
from . import projection
from .method import FixedMesh, FixedSetup, FixedState
from .network import Network
from .space_error import CarriedError
from .state import StoredDensities


def begin(setup: FixedSetup, geometry: Geometry, starts: Sequence[Start]) -> FixedState:
    """Give the state at t = 0, from each species' start.

    The densities are projected onto the mesh. But if their plain values at the nodes are a state of
    rest, those are taken, so that it stays one.
    """
    network, weights = Network(geometry.space), geometry.space.weights
    at_nodes = [start.at_nodes(geometry.space) for start in starts]
    rho = np.array([*map(partial(_projected, network), setup.system, starts, at_nodes)])
    state = starting(setup, geometry, network, rho)
    keeps_masses = all(
        values is not None and abs(weights @ values - mass) <= 0.1 * mass
        for values, mass in zip(at_nodes, rho @ weights)
    )
    if keeps_masses and not np.array_equal(np.array(at_nodes), rho):
        problem = state.method.problem
        rates = state.y.rates
        nodal_rates = problem.evaluate(np.array(at_nodes), rates.coefficients)
        nodal_residual, projected_residual = (
            np.abs(np.delete(tried.rhs, problem.dirichlet)).sum() for tried in (nodal_rates, rates)
        )
        if nodal_residual <= 1e-6 * projected_residual:
            return starting(setup, geometry, network, nodal_rates.rho)
    return state


def _projected(network: Network, equation: Equation, start: Start, values: Array | None) -> Array:
    """Give one species' first density, with the mass of its ``start``.

    ``values`` has the start's plain values at the nodes, if it has any. An earlier run's density is
    kept as sharp as the mesh allows.
    """
    space = network.space
    if start.unknowns is not None:
        return start.unknowns
    if space.degree > 1:
        rho = projection.interpolated(space, partial(start.in_cells, space))
    else:
        lowest_ceiling = min((ceiling.level for ceiling in equation.ceilings), default=np.inf)
        is_sharp = bool(equation.drifts) or start.mass is not None
        rho = projection.initial(network, start.rho0.profile, values, lowest_ceiling, is_sharp)
    return rho * start.scale_for(float(space.weights @ rho)) if start.mass else rho


def starting(setup: FixedSetup, geometry: Geometry, network: Network, rho: Array) -> FixedState:
    """Give the state at t = 0 that has the densities ``rho``, with its tracers at their seeds."""
    mesh = FixedMesh(setup, geometry, network, 0.0, rho)
    y = mesh.discretisation.evaluate(rho, 0.0, np.zeros(2), mesh.foreseen(rho @ network.weight))
    tracers: list[TracerPlaces | None] = [None] * len(setup.seeds)
    for k, carrier in mesh.tracers.items():
        seeds = carrier.seeds
        tracers[k] = carrier.attached(Tracers(seeds, seeds.points), geometry.is_walled)
    return RunState(mesh, 0.0, y, tracers=tuple(tracers), space_error=CarriedError.none(rho))


def restore(
    setup: FixedSetup, geometry: Geometry, state: RunState[Any, StoredDensities]
) -> FixedState:
    """Give a stored ``state`` its mesh again, which is that of the ``geometry``."""
    mesh = FixedMesh(setup, geometry, Network(geometry.space), state.t, state.y.rho)
    restored: RunState[Any, Any] = state
    return replace(restored, method=mesh, y=mesh.discretisation.restored(state.y, state.t))
