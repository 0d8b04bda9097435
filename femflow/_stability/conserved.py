"""The masses that the equation conserves, and that a steady state is held to.

A sum Σ cᵢ wᵢ ρᵢ is conserved if cᵀF does not depend on the densities. Fluxes along edges keep the
mass of each species in each piece of the mesh. So c is constant in each of those, and only what
sources and boundaries exchange has to be examined.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from .._compiled import Array
from .._fixed.problem import DiscreteProblem
from .._fixed.system import SystemRates
from .._functions import Undefined

_VANISHES = 1e-13  # a sum of rates that is this small, beside the rates themselves, is zero
_MOST_RETREATS = 20  # from a random state at which a function overflows
_DRY = 1e-9  # of a species' peak: the density below which a node is outside its support


class Conserved(NamedTuple):
    """The coefficients c of the conserved ``sums``, (sums, unknowns), and their ``totals``."""

    sums: Array
    totals: Array

    @classmethod
    def of(cls, problems: Sequence[DiscreteProblem], y: Array) -> "Conserved":
        """Give the sums that all the ``problems`` conserve, with the totals that ``y`` has.

        Nothing is known of a user's functions but their values, so they are tried at random
        densities below those of ``y``.
        """
        first = problems[0]
        pieces, count = first.space.components, len(first.species)
        is_open = np.zeros((count, len(pieces)), bool)
        is_open.flat[first.dirichlet] = True
        changes = sizes = np.zeros((1, count, pieces.max() + 1))
        if not all(problem.system.keeps_mass for problem in problems):
            rates = first.rates(y, 0.0)
            # A sink or a boundary that has emptied a node takes only what arrives there.
            is_open |= (rates.rho == 0) & (exchange(first, rates) < 0)
            samples = [_sampled_exchange(problem, rates.rho) for problem in problems]
            changes, sizes = (np.concatenate(part) for part in zip(*samples))
        sums = []
        for piece in range(pieces.max() + 1):
            closed = np.flatnonzero(~is_open[:, pieces == piece].any(axis=1))
            for shares in _vanishing(changes[:, closed, piece], sizes[:, closed, piece]):
                sums.append(np.outer(np.bincount(closed, shares, count), pieces == piece).ravel())
        table = np.reshape(sums, (len(sums), y.size))
        return cls(table, table @ (np.tile(first.space.weights, count) * y))


def exchange(problem: DiscreteProblem, rates: SystemRates) -> Array:
    """Give the rate at which sources and boundaries add mass to each node, (species, nodes)."""
    gains = np.zeros_like(rates.rho)
    for row, species, part in zip(gains, problem.species, rates.species):
        row += part.produced
        if species.boundaries is not None and part.entering is not None:
            row += species.boundaries.gathered(part.entering)
    return gains


def _sampled_exchange(problem: DiscreteProblem, rho: Array) -> tuple[Array, Array]:
    """Give the changes in the exchange from one random state to others, and their sizes.

    Both are (samples, species, pieces). A size is the sum of the magnitudes that were added up.
    """
    random = np.random.default_rng(0)
    peaks = rho.max(axis=1, keepdims=True)
    peaks = np.where(peaks > 0, peaks, problem.scales)
    totals, sizes = [], []
    for _ in range(len(rho) + 3):
        sample = peaks * random.uniform(0.2, 1, peaks.shape) * random.uniform(0.5, 1, rho.shape)
        gains = _exchange_towards(problem, rho, sample) / problem.space.weights
        totals.append([problem.network.masses(row) for row in gains])
        sizes.append([problem.network.masses(np.abs(row)) for row in gains])
    return np.diff(totals, axis=0), np.array(sizes)[1:]


def _exchange_towards(problem: DiscreteProblem, rho: Array, sample: Array) -> Array:
    """Give the exchange at a ``sample``, or nearer to ``rho`` if it is undefined or vast there."""
    for share in 0.25 ** np.arange(_MOST_RETREATS):
        with suppress(Undefined):
            gains = exchange(problem, problem.rates((rho + share * (sample - rho)).ravel(), 0.0))
            if np.isfinite(np.square(gains).sum()):
                return gains
    return exchange(problem, problem.rates(rho.ravel(), 0.0))


def _vanishing(changes: Array, sizes: Array) -> Array:
    """Give, as rows, a basis of the combinations of the columns of ``changes`` that vanish."""
    norms = np.linalg.norm(sizes, axis=0)
    is_active = norms > 0
    basis = list(np.eye(len(norms))[~is_active])
    if is_active.any():
        _, values, directions = np.linalg.svd(changes[:, is_active] / norms[is_active])
        for direction in directions[(values > _VANISHES).sum() :]:
            shares = direction * (np.abs(direction) > 100 * _VANISHES) / norms[is_active]
            basis.append(np.bincount(np.flatnonzero(is_active), shares, len(norms)))
    return np.array([shares / np.abs(shares).max() for shares in basis])


def outside_support(problem: DiscreteProblem, rho: Array) -> Array:
    """Mark the empty nodes of the species that have fronts, (species, nodes)."""
    has_front = np.array([[not species.pressures.spreads] for species in problem.species])
    return has_front & (rho <= _DRY * rho.max(axis=1, keepdims=True))


def outside_modes(problem: DiscreteProblem, rho: Array) -> Array:
    """Mark the empty nodes that take no part in any mode, (species, nodes).

    A species that has a front and no source can only be displaced, so its modes lie in its support.
    """
    has_no_source = np.array([[not species.supplies] for species in problem.species])
    return has_no_source & outside_support(problem, rho)


def on_supports(problem: DiscreteProblem, sums: Array, is_dry: Array) -> Array:
    """Give the conserved ``sums`` of a state whose ``is_dry`` nodes take no part in its modes.

    No mass crosses a dry gap. So each part of a support keeps its own mass, unless it touches an
    open boundary.
    """
    rows = list(sums * ~is_dry.ravel())
    for k in np.flatnonzero(is_dry.any(axis=1)):
        species, ends = problem.species[k], problem.network.ends
        wet = ends[~is_dry[k][ends].any(axis=1) & (species.mobility.first_conductances != 0)]
        graph = sp.coo_array((np.ones(len(wet)), tuple(wet.T)), (is_dry.shape[1],) * 2)
        parts = connected_components(graph, directed=False)[1]
        leaking = [np.empty(0, int)]
        if species.boundaries is not None:
            facets = np.concatenate([part.facets for part in species.equation.open_boundaries])
            leaking.append(species.boundaries.nodes[facets].ravel())
        for part in np.setdiff1d(parts[~is_dry[k]], parts[np.concatenate(leaking)]):
            rows.append(np.outer(np.arange(len(is_dry)) == k, parts == part).ravel())
    table = np.reshape(rows, (len(rows), is_dry.size)).astype(float)
    if not table.any():
        return table[:0]
    triangle, order = qr(table.T, mode="r", pivoting=True)
    return table[order[: (np.abs(triangle.diagonal()) > 1e-10 * abs(triangle[0, 0])).sum()]]
