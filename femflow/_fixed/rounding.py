"""Telling whether a field, or the flux through a boundary of given density, is lost in rounding.

The flux is made of the edges' a M ρ (μⱼ − μᵢ). Where a dense species is nearly in balance, as a
semiconductor's majority carriers are, the difference in μ has few correct digits, or none.
"""

from collections.abc import Sequence

import numpy as np

from .._compiled import Array
from .._stepping.field_solver import FieldSolver
from .._terms.internal import pressure_slope
from . import fluxes
from .fluxes import ENTHALPY, LOG, MOBILITY, POTENTIAL, RHO
from .species import SpeciesOperator, SpeciesRates
from .system import SystemOperator

_CLEAR = 100.0  # a flux that is this many times its rounding error is known to 1%


def _along_edges(operator: SpeciesOperator, rates: SpeciesRates) -> tuple[Array, Array]:
    """Give the size of each edge's flux, and the size of its rounding error."""
    nodes = rates.nodes
    ends = operator.network.ends
    flux = np.empty(len(ends))
    fluxes.along_edges(*operator.flux_arguments(nodes, rates.coefficients), flux)
    mu_sizes = operator.pressures.nu * (1 + np.abs(nodes[:, LOG])) + np.abs(
        nodes[:, [ENTHALPY, POTENTIAL]]
    ).sum(1)
    sizes = np.where(nodes[:, RHO] > 0, nodes[:, MOBILITY] * nodes[:, RHO] * mu_sizes, 0)
    error = np.finfo(float).eps * np.abs(rates.coefficients.conductance) * sizes[ends].sum(axis=1)
    return np.abs(flux), error


def _largest_clear(parts: Sequence[tuple[Array, Array]]) -> float:
    """Give the largest flux that is clear of its error, or 0. Each part is (fluxes, errors)."""
    return max(float(flux[flux > _CLEAR * error].max(initial=0)) for flux, error in parts)


def of_inflow(
    operators: Sequence[SpeciesOperator],
    all_rates: Sequence[SpeciesRates],
    inflows: Sequence[Array | None],
    species: int,
) -> Array:
    """Give the rounding error of one species' inflow through each facet, or 0 if it is harmless.

    It is harmless where it is small beside the largest flux that is clear of rounding. That flux is
    sought through the boundary, for any species, and failing that along the edges. If there is
    none, the state is in balance, and every error is harmless.
    """
    with np.errstate(all="ignore"):
        edges = [*map(_along_edges, operators, all_rates)]
    facets = {}
    for k, (operator, inflow, (_, error)) in enumerate(zip(operators, inflows, edges)):
        if operator.boundaries is not None and inflow is not None:
            at_nodes = np.bincount(operator.network.ends.ravel(), error.repeat(2))
            facets[k] = np.abs(inflow), operator.boundaries.shared_out(at_nodes).sum(axis=1)
    largest_clear = _largest_clear([*facets.values()]) or _largest_clear(edges) or np.inf
    error = facets[species][1]
    return np.where(operators[species].transports & (_CLEAR * error > largest_clear), error, 0.0)


def of_fields(operator: SystemOperator, rho: Array) -> dict[str, float]:
    """Give each field's rounding error by its name, if it is not small beside a species' ρ U″.

    The error is the field's response to the last digits of the densities that produce it. Their
    signs may be alike, or else opposed across the domain, as a field that floats needs.
    """
    errors = {}
    for field in (field for field in operator.fields if isinstance(field, FieldSolver)):
        equation = field.equation
        x = field.space.points[:, 0]
        load = np.finfo(float).eps * field.space.weights * (np.abs(equation.production) @ rho)
        signs = 1.0, np.sign(x - np.median(x))
        error = max(float(np.abs(field.response(sign * load, 0.1)).max()) for sign in signs)
        for species, sensitivity in zip(operator.system, equation.sensitivity):
            thermal = pressure_slope(species.laws, species.scales.density)
            if _CLEAR * abs(sensitivity) * error > thermal > 0:
                errors[equation.name] = error
    return errors
