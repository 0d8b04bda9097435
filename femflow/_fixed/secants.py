"""One species' blocks of Newton's matrix σ w − g′, by secants.

They are made for the iteration to converge, and are not the Jacobian: a secant may be long, growth
is cut down, and of a far potential only a node's effect on itself is kept. Each block is stored by
columns. With it go the *totals*, (2, nodes): the secants of the whole rates of production and of
inflow in each node's unknown.
"""

import numpy as np

from .._compiled import Array
from . import fluxes
from .differences import Arguments
from .fluxes import NET_RATE, POTENTIAL
from .species import SpeciesOperator, SpeciesRates

MOST_GROWTH = 0.9  # the highest rate of growth in a step's matrix, over its shift σ


def diagonal_block(
    species: SpeciesOperator, rates: SpeciesRates, shift: float, step: Array, damping: Array | None
) -> tuple[Array, Array]:
    """Give σ w − ∂g/∂ρ and its totals, by secants over a ``step`` in each node's density.

    Growth that outruns the ``shift`` σ would lead to an unstable root, and is cut down. Where
    species react, the factor ``damping`` does that for all their supplies alike.
    """
    rho = rates.rho
    pattern = species.space.pattern
    inertia = shift * species.space.weights
    at = rates.arguments._replace(rho=rho + step)
    moved, potential = species.local_parts(at, rates.coefficients)
    if not np.isfinite(moved.sum()):  # beyond a barrier in U, or too near it
        step = np.where(np.isfinite(moved).all(axis=1), step, -1e-6 * rho)
        at = at._replace(rho=rho + step)
        moved, potential = species.local_parts(at, rates.coefficients)
    for term in species.far_potentials:
        if not term.lags:
            potential = potential + term.stiffness * step
    totals, passed_on = _exchange_secants(species, rates, at, step)
    if not species.equation.keeps_mass:
        growth = totals if damping is None else totals[1:]
        growth_limit = MOST_GROWTH * inertia
        growth *= growth_limit / np.maximum(growth.sum(axis=0), growth_limit)
        if damping is not None:
            totals[0] *= damping
    moved[:, NET_RATE] = shift * step
    matrix = _secant_matrix(species, rates, moved, potential, step, totals, is_own=True)
    if species.mobility.gradient:
        matrix -= _through_conductances(species, rates, "rho", step)
    if np.ndim(passed_on):
        matrix -= passed_on
    # A Dirichlet row keeps the size of its column, however long the step.
    dirichlet_diagonal = pattern.diagonal[species.dirichlet]
    sizes = np.abs(matrix[dirichlet_diagonal])
    _clear_dirichlet_rows(species, matrix, totals)
    matrix[dirichlet_diagonal] = sizes
    matrix[pattern.diagonal] += inertia
    return matrix, totals


def cross_block(
    species: SpeciesOperator, rates: SpeciesRates, name: str, step: Array, damping: Array | float
) -> tuple[Array, Array]:
    """Give −∂g/∂u and its totals, for the other species or the field u of this ``name``.

    If u changes no flux along an edge or a facet, the block is only its diagonal.
    """
    at = rates.arguments.with_value(name, rates.others[name] + step)
    totals, passed_on = _exchange_secants(species, rates, at, step)
    totals[0] *= damping
    is_in_fluxes = species.mobility.nodal or species.potentials or species.drift.upwinds
    is_in_conductances = species.mobility.gradient and name in species.mobility.variables
    if not (is_in_fluxes or is_in_conductances or np.any(passed_on)):
        diagonal = -totals.sum(axis=0)
        totals[1, species.dirichlet] += diagonal[species.dirichlet]
        diagonal[species.dirichlet] = 0
        return diagonal, totals
    moved, potential = species.local_parts(at, rates.coefficients)
    matrix = _secant_matrix(species, rates, moved, potential, step, totals) - passed_on
    if is_in_conductances:
        matrix -= _through_conductances(species, rates, name, step)
    _clear_dirichlet_rows(species, matrix, totals)
    return matrix, totals


def _through_conductances(
    species: SpeciesOperator, rates: SpeciesRates, name: str, step: Array
) -> Array:
    """Give the part of ∂g/∂u that comes through a mobility of the gradient, for u of this name."""
    assert species.mobility.gradient is not None
    coefficients = rates.coefficients
    stated = coefficients.stated_conductance
    if species.drift.upwinds:  # the flux is then not linear in the conductance
        change = 1e-6 * np.maximum(np.abs(stated), 1e-6 * np.abs(stated).max() or 1.0)
    else:
        stated, change = np.zeros_like(stated), np.where(stated < 0, -1.0, 1.0)
    before, after = np.empty((2, len(stated)))
    for conductance, out in ((stated, before), (stated + change, after)):
        arguments = species.flux_arguments(rates.nodes, coefficients.conducting(conductance))
        fluxes.along_edges(*arguments, out)
    unit_flux = (after - before) / change
    return species.mobility.gradient.newton_block(rates.arguments, name, step, unit_flux)


def _exchange_secants(
    species: SpeciesOperator, rates: SpeciesRates, at: Arguments, step: Array
) -> tuple[Array, Array | float]:
    """Give the secants of each node's production and inflow, (2, nodes).

    They run from the ``rates`` to the arguments ``at``, in which one variable is a ``step`` higher.
    The second result is the matrix of the inflow that a facet passes on to its other nodes, or 0.
    """
    totals = np.zeros((2, len(step)))
    if species.equation.keeps_mass:
        return totals, 0.0
    potential, produced, entering = rates.nodes[:, POTENTIAL], rates.produced, rates.entering
    if rates.withholding is not None:
        produced, entering = species.exchange(rates.arguments, potential)
    more_produced, more_entering = species.exchange(at, potential)
    totals[0] = (more_produced - produced) / step
    if species.boundaries is None or entering is None or more_entering is None:
        return totals, 0.0
    facets = species.boundaries.facets
    slopes = facets.amounts(more_entering - entering) / step[facets.unknowns]
    totals[1] = facets.gathered(slopes)
    return totals, facets.spreading(slopes)


def _secant_matrix(
    species: SpeciesOperator,
    rates: SpeciesRates,
    moved: Array,
    potential: Array,
    step: Array,
    totals: Array,
    is_own: bool = False,
) -> Array:
    """Give minus g's secants, as each node in turn takes its ``moved`` row and ``potential``.

    ``is_own`` says that the ``step`` is in the species' own density.
    """
    space, pattern = species.space, species.space.pattern
    if is_own and species.has_linear_fluxes:
        matrix = species.linear_matrix(rates.coefficients).copy()
        matrix[pattern.diagonal] -= totals.sum(axis=0)
        return matrix
    moved[:, POTENTIAL] = rates.nodes[:, POTENTIAL] + (potential - rates.potential)
    moved[:, NET_RATE] += rates.nodes[:, NET_RATE] - step * totals[0] / space.weights
    matrix = np.zeros(pattern.size)
    matrix[pattern.diagonal] = -totals.sum(axis=0)
    arguments = species.flux_arguments(rates.nodes, rates.coefficients)
    fluxes.add_secants(*arguments, moved, step, species.network.entries, pattern.diagonal, matrix)
    return matrix


def _clear_dirichlet_rows(species: SpeciesOperator, matrix: Array, totals: Array) -> None:
    """Empty the Dirichlet rows. They held the secants of the reaction, which counts as inflow."""
    if len(species.dirichlet):
        entries = species.dirichlet_entries
        columns = species.space.pattern.row[entries]
        totals[1] += np.bincount(columns, matrix[entries], totals.shape[1])
        matrix[entries] = 0
