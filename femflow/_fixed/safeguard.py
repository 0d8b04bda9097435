"""The fixed mesh's one safeguard: a node that is empty gives only what it has.

Three things can take mass from a node whose density is zero: a sink that does not vanish with
the density, a boundary flux of the same kind, and an edge: one of negative conductance, or one with
Galerkin's flux of a drift. Let G be the rate at which they would take it. If the step's equation
would then leave the node short at the rate λ, the node is *dry*, and each of them gets the share
1 − λ / G of what it asks. So at every node

    ρ ≥ 0,    λ ≥ 0,    ρ λ = 0.

Where no node is dry, λ = 0, and the step is plain Galerkin's. λ has no step length or cell size
in it, so a steady state does not depend on them.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from . import fluxes
from .species import SpeciesOperator, SpeciesRates

_STIFF = 2.0  # a diagonal over its inertia, up to which each iteration at least halves the error


class Demands(NamedTuple):
    """The rates at which mass would leave the dry nodes.

    Each of the ``edges`` would carry the rate ``along`` from its ``giver`` to its ``taker``.
    ``sinks`` and ``boundary`` have a rate for each node, and ``total`` is the sum G of all three.
    """

    edges: Array
    giver: Array
    taker: Array
    along: Array
    sinks: Array
    boundary: Array
    total: Array

    @classmethod
    def at(cls, species: SpeciesOperator, rates: SpeciesRates, dry: Array) -> "Demands":
        """Give the demands on the ``dry`` nodes at these ``rates``.

        A Dirichlet node's boundary feeds its edges, so those do not count.
        """
        free = dry.copy()
        free[species.dirichlet] = False
        edges = fluxes.out_of(*species.flux_arguments(rates.nodes, rates.coefficients), free)
        sinks = dry * np.maximum(-rates.produced, 0)
        boundary = np.zeros(len(dry))
        if species.boundaries and rates.entering is not None:
            boundary = dry * species.boundaries.gathered(np.maximum(-rates.entering, 0))
        total = np.bincount(edges[1], edges[3], len(dry)) + sinks + boundary
        return cls(*edges, sinks, boundary, total)


class Withholding(NamedTuple):
    """The ``shortfall`` λ at each node, and the ``demands`` that share it.

    ``debt`` is the part of λ that is more than a node would give. Only the extrapolation in a step
    of second order can leave one, which is then filled from the nearest nodes.
    """

    shortfall: Array
    demands: Demands
    debt: Array


def shortfall(species: SpeciesOperator, rates: SpeciesRates, stock: Array | float) -> Array:
    """Give λ at each node, if an empty one may give at the rate ``stock`` beyond what it gets."""
    missing = np.where(rates.rho > 0, 0.0, np.maximum(-rates.rhs - stock, 0))
    if len(species.dirichlet):
        sinks = np.maximum(-(rates.produced + np.zeros(len(missing))), 0)
        missing[species.dirichlet] = np.minimum(missing, sinks)[species.dirichlet]
    return missing


def withheld(species: SpeciesOperator, rates: SpeciesRates, missing: Array) -> SpeciesRates:
    """Give the ``rates`` that are left when the nodes withhold the shortfall ``missing``."""
    if not missing.any():
        return rates
    demands = Demands.at(species, rates, missing > 0)
    count = len(missing)
    giver = demands.giver
    taker = demands.taker
    outside = demands.sinks + demands.boundary
    from_edges = demands.along * np.minimum(missing[giver] / demands.total[giver], 1)
    kept = np.bincount(giver, from_edges, count)
    # A sink has had the mass that a step extrapolates, so it can give back more than it asks now.
    from_outside = (missing - kept) * (outside > 0)
    divisor = np.where(outside > 0, outside, 1)
    kept = kept + from_outside
    entering = rates.entering
    if species.boundaries and entering is not None:
        corners = species.boundaries.nodes
        entering = entering + from_outside[corners] * (np.maximum(-entering, 0) / divisor[corners])
    return rates._replace(
        rhs=rates.rhs + kept - np.bincount(taker, from_edges, count),
        produced=rates.produced + from_outside * (demands.sinks / divisor),
        entering=entering,
        withholding=Withholding(missing, demands, missing - kept),
    )


def is_stiff(diagonal: Array, inertia: Array) -> Array:
    """Say of each node whether it needs a column of its own when it is dry."""
    return np.abs(diagonal) > _STIFF * inertia


def dry_columns(
    species: SpeciesOperator, rates: SpeciesRates, shift: float, matrix: Array, totals: Array
) -> Array:
    """Make −λ / D the unknown of each dry node, in a step's ``matrix`` and its ``totals``.

    Both are changed in place, and the result is a mask of those nodes. D is the column's diagonal.
    It is as large as a wet node's, so that the unknown has the size of a density and passes
    smoothly through zero. The demands' shares of λ are held still.

    A node whose column is mostly its inertia σ w is left as it is. The iteration converges without
    the change, and the factor then serves however such nodes come and go.
    """
    network, pattern = species.network, species.network.pattern
    if rates.withholding is None:
        return np.zeros(len(rates.rho), bool)
    demands = rates.withholding.demands
    giver, taker, total = demands.giver, demands.taker, demands.total
    dry = (total > 0) & is_stiff(matrix[pattern.diagonal], shift * network.weight)
    dry[species.dirichlet] = False
    from_dry = dry[giver]
    edges, giver, taker, along = (
        demands.edges[from_dry],
        giver[from_dry],
        taker[from_dry],
        demands.along[from_dry],
    )
    secant = np.bincount(giver, along / rates.rho[taker], len(dry))
    secant = secant + (demands.sinks + demands.boundary) / species.scale
    diagonal = np.abs(matrix[pattern.diagonal]) + secant
    matrix[dry[pattern.row]] = 0
    matrix[pattern.diagonal[dry]] = diagonal[dry]
    places = network.entries[edges, (network.ends[edges, 1] == giver).astype(int)]
    fed = diagonal[giver] * (along / total[giver])
    to_dirichlet = np.isin(taker, species.dirichlet)
    matrix[places] = np.where(to_dirichlet, 0, -fed)
    totals[:, dry] = -diagonal[dry] * (
        np.array([demands.sinks, demands.boundary])[:, dry] / total[dry]
    )
    totals[1] -= np.bincount(giver, fed * to_dirichlet, len(dry))
    return dry


def emptied(
    species: SpeciesOperator, rates: SpeciesRates, rho: Array, dry: Array
) -> tuple[Array, Array]:
    """Give ``rho`` with exactly zero at the ``dry`` nodes, where an iteration leaves a remainder.

    The remainder goes to the demands at ``rates``, by their shares. The second result has what that
    adds to the two totals: the mass that has been produced, and the mass that has come in.
    """
    if rates.withholding is None:
        return rho, np.zeros(2)
    demands = rates.withholding.demands
    weight = species.network.weight
    total = demands.total
    dry = dry & (total > 0)
    dry[species.dirichlet] = False
    remainder = np.where(dry, weight * rho, 0)
    divisor = np.where(dry, total, 1)
    along = remainder[demands.giver] * (demands.along / divisor[demands.giver])
    taken = np.bincount(demands.taker, along, len(rho)).astype(float)
    sunk, gone = remainder @ (demands.sinks / divisor), remainder @ (demands.boundary / divisor)
    gone = gone + taken[species.dirichlet].sum()
    taken[species.dirichlet] = 0
    return np.where(dry, 0, rho) + taken / weight, -np.array([sunk, gone])
