"""The adjoint of ``_fixed/projection.py``, from the first nodal densities to the user's nodes.

The user's values mean a function that is linear in each cell. So each projection is pulled back to
the corners of the cells.
"""

from collections.abc import Sequence

import numpy as np

from .._compiled import Array
from .._density.start import Start
from .._fixed import projection
from .._fixed.network import Network
from .._fixed.problem import DiscreteProblem
from .._geometry import simplex
from .._geometry.domain import Domain
from .._space.space import Space
from .data import DataLoads
from .species import Pullback

_SAME = 1e-9  # the relative difference of two densities that rounding explains


class DensityLoads(DataLoads):
    """The loads on the user's densities, from whose ``starts`` the ``first`` nodal ones came."""

    def __init__(
        self, problem: DiscreteProblem, users: Domain, starts: Sequence[Start], first: Array
    ) -> None:
        super().__init__(problem, [*range(len(first))], users)
        self._starts, self._first = starts, first

    def add(self, k: int, pullback: Pullback) -> None:
        """Add nothing, as the start acts only through the first densities."""

    def gradient(self, k: int, on_first: Array) -> Array:
        network, start = self.problem.network, self._starts[k]
        space = network.space
        if space.degree > 1:
            on_corners = _through_interpolation(space, start, on_first)
        else:
            on_corners = _at_degree_1(network, start, self._first[k], on_first)
        load = np.bincount(space.mesh.cells.ravel(), on_corners.ravel(), len(space.mesh))
        return self.by_users_nodes(load)


def _is_same(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= _SAME * np.abs(first).max())


def _at_degree_1(network: Network, start: Start, first: Array, load: Array) -> Array:
    """Give the load on the cells' corners, by whichever projection gave the ``first`` densities.

    The limiter of a sharp start is taken to be idle.
    """
    space = network.space
    blurred = projection.lumped(network, start.rho0.profile)
    if (nodal := start.at_nodes(space)) is not None:
        masses = network.masses(blurred)
        if _is_same(first, network.scaled(nodal, masses)[0]) or _is_same(first, nodal):
            return _through_scaling(network, nodal, masses, load)
    if not _is_same(first, blurred * start.scale_for(float(space.weights @ blurred))):
        near, far = network.ends.T
        on_best = load
        for _ in range(projection.SWEEPS):
            per_mass = on_best / network.weight
            on_best = network.net(network.coupling * (per_mass[near] - per_mass[far]))
            load = load + on_best
    return _through_lumping(space, load)


def _through_lumping(space: Space, load: Array) -> Array:
    """Give the load on the cells' corners, from the ``load`` on the lumped densities."""
    local, shares = simplex.quadrature(space.cell_dim)
    weights = space.rule_weights(local, shares)
    if space.has_even_measure:
        weights = np.outer(space.measure, shares)
    return (weights * space.sampled(load / space.weights, local)) @ local


def _through_scaling(network: Network, nodal: Array, masses: Array, load: Array) -> Array:
    """Give the load on the cells' corners, where ``nodal`` values were scaled to these ``masses``.

    Of the corners that share an unknown, the last one gives it its value, as in ``Start.at_nodes``.
    """
    space, piece = network.space, network.space.components
    held = network.masses(nodal)
    is_empty = held <= 0
    held = np.where(is_empty, 1.0, held)
    on_masses = (np.bincount(piece, load * nodal) / held)[piece] * network.weight
    on_nodal = np.where(is_empty, 1.0, masses / held)[piece] * (load - on_masses)
    on_corners = _through_lumping(space, on_masses)
    giver = np.empty(len(space), int)
    giver[space.cell_unknowns] = np.arange(on_corners.size).reshape(on_corners.shape)
    on_corners.flat[giver] += on_nodal
    return on_corners


def _through_interpolation(space: Space, start: Start, load: Array) -> Array:
    """Give the load on the cells' corners at a higher degree.

    There each cell's values go the share s = (mean − nodal mean) / (bound − nodal mean) of the way
    to a bound. That changes a linear function only in a bent cell, or under an uneven storage.
    """
    nodes = space.element.nodes
    on_values = space.cell_weights * space.in_cells(load / space.weights)
    if space.shifts is None and space.storage is None:
        return on_values @ nodes
    local, shares = simplex.gauss_rule(space.cell_dim, projection.EXACTNESS[space.cell_dim])
    points = np.vstack([nodes, local])
    seen = start.in_cells(space, points)
    values, samples = seen[:, : len(nodes)], seen[:, len(nodes) :]
    by_nodes = space.cell_weights / space.measure[:, None]
    by_samples = space.rule_weights(local, shares) / space.measure[:, None]
    nodal_mean = (by_nodes * values).sum(axis=1)
    gap = (by_samples * samples).sum(axis=1) - nodal_mean
    extreme = np.where(gap > 0, seen.argmax(axis=1), seen.argmin(axis=1))
    bound = seen[np.arange(len(seen)), extreme]
    is_flat = np.abs(bound - nodal_mean) <= _SAME * np.abs(bound)
    room = np.where(is_flat, np.inf, bound - nodal_mean)
    share, total = (gap / room).clip(0, 1), on_values.sum(axis=1)
    on_gap = np.where(is_flat, total, (on_values * (bound[:, None] - values)).sum(axis=1) / room)
    on_nodes = (1 - share[:, None]) * (on_values - on_gap[:, None] * by_nodes)
    on_bound = (share * (total - on_gap))[:, None] * points[extreme]
    return on_nodes @ nodes + (on_gap[:, None] * by_samples) @ local + on_bound
