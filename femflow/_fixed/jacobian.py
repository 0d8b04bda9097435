"""The true Jacobian of the fixed mesh's equation, by the chain rule.

A species' rate is g = B f + w s + (what enters), where f has the flux along each edge and B adds
those into the nodes. A flux depends on the rows of its two nodes and on its edge's coefficients.
``FluxSlopes`` has its derivative in each of those, and each term has the derivative of what it puts
there. Fields are functions of the densities, and have their own derivatives in them.

Far potentials and fields are dense, so they stay operators, and each has its transpose.
"""

from collections import defaultdict
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._compiled import Array
from .._terms.internal import pressure_slope
from . import fluxes
from .differences import Differences, Slopes
from .fluxes import COUPLING, ENTHALPY, INTO, MOBILITY, NET_RATE, OUT_OF, POTENTIAL, RHO
from .species import SpeciesOperator, SpeciesRates
from .system import SystemOperator, SystemRates
from .terms.boundary import POTENTIAL_NAME

STEP = 1e-6  # the step of a difference, over the size of its variable
_LEAST = 1e-4  # of a density's scale: the least size that it counts as having near a node
_TRACE = 1e-200  # a conductance that counts as zero, as a step in it might underflow


class FluxSlopes:
    """The derivatives of the edges' part B f of one species' g, at its ``rates``."""

    def __init__(self, species: SpeciesOperator, rates: SpeciesRates) -> None:
        self.species = species
        self.nodes = rates.nodes
        self.coefficients = rates.coefficients
        self.ends = species.network.ends
        count = len(species.network.ends)
        places = self.ends.ravel(), np.arange(count).repeat(2)
        self.into_nodes = sp.csr_array((np.tile([1.0, -1.0], count), places))  # B

    def _fluxes(self, nodes: Array, ends: Array, **changes: Any) -> Array:
        """Give the flux between each pair of ``ends``, with ``changes`` to the coefficients."""
        coefficients = self.coefficients._replace(**changes)
        out = np.empty(len(ends))
        arguments = self.species.flux_arguments(np.asfortranarray(nodes), coefficients)
        fluxes.along_edges(ends, *arguments[1:], out)
        return out

    def in_rows(self, lower: Array, upper: Array, run: Array) -> Any:
        """Give the derivative in a variable that has a value at each node, (nodes, nodes).

        As the variable at a node rises by ``run``, that node's row goes from ``lower`` to
        ``upper``.
        """
        count = len(self.nodes)
        slopes = []
        for moved in np.eye(2, dtype=self.ends.dtype):  # each end in turn takes its other row
            below, above = (
                self._fluxes(np.vstack([self.nodes, rows]), self.ends + count * moved)
                for rows in (lower, upper)
            )
            slopes.append((above - below) / run[self.ends @ moved])
        places = np.arange(len(self.ends)).repeat(2), self.ends.ravel()
        return self.into_nodes @ sp.csr_array((np.column_stack(slopes).ravel(), places))

    def in_column(self, column: int, step: Array | float, least: float = -np.inf) -> Any:
        """Give the derivative in one ``column`` of the nodes' rows, which stays above ``least``."""
        lower, upper = self.nodes.copy(), self.nodes.copy()
        lower[:, column] = np.maximum(lower[:, column] - step, least)
        upper[:, column] += step
        return self.in_rows(lower, upper, (upper - lower)[:, column])

    def in_density(self, lower: Array, upper: Array) -> Any:
        """Give the derivative in ρ through the pressure, between these two densities."""
        rows = [self.nodes.copy(), self.nodes.copy()]
        pressures = self.species.pressures
        for row, rho in zip(rows, (lower, upper)):
            row[:, RHO : ENTHALPY + 1] = pressures.nodes(rho, self.species.in_mu)[:, : ENTHALPY + 1]
        return self.in_rows(rows[0], rows[1], upper - lower)

    def in_net_rate(self) -> Any:
        """Give the derivative in v = ρ̇ − s, in which a drift's flux is linear."""
        if not self.species.drift.upwinds:
            return sp.csr_array((len(self.nodes),) * 2)
        flux = self._fluxes(self.nodes, self.ends)
        coupling = self.coefficients.drift[:, COUPLING]
        step = np.abs(flux).max() / (np.abs(coupling).max() or 1.0)
        return self.in_column(NET_RATE, float(step) or 1.0)

    def in_conductance(self) -> Any:
        """Give the derivative in the edges' conductances, (nodes, edges)."""
        values = self.coefficients.conductance
        sizes = np.abs(values)
        step = STEP * np.where(sizes > _TRACE, sizes, max(sizes.max(), _TRACE))
        below, above = (
            self._fluxes(self.nodes, self.ends, conductance=values + sign * step)
            for sign in (-1, 1)
        )
        return self.into_nodes @ sp.diags_array((above - below) / (2 * step))

    def in_drift(self, column: int) -> Any:
        """Give the derivative in one ``column`` of the edges' rows of the drift, (nodes, edges)."""
        change = np.zeros_like(drift := self.coefficients.drift)
        change[:, column] = step = STEP * (np.abs(drift[:, column]).max() or 1.0)
        below, above = (
            self._fluxes(self.nodes, self.ends, drift=drift + sign * change) for sign in (-1, 1)
        )
        return self.into_nodes @ sp.diags_array((above - below) / (2 * step))


def _chained(outer: Any, inner: Any) -> Any:
    """Give the product of two derivatives, which is sparse if both are."""
    if sp.issparse(outer) and sp.issparse(inner):
        return outer @ inner
    return aslinearoperator(outer) @ aslinearoperator(inner)


def _summed(parts: list[Any]) -> LinearOperator:
    """Give the sum of some derivatives. The sparse ones are added up into one matrix."""
    sparse = [part for part in parts if sp.issparse(part)]
    operators = [part for part in parts if not sp.issparse(part)]
    if sparse:
        operators.append(aslinearoperator(sp.csr_array(reduce(add, sparse))))
    return reduce(add, operators)


def _species_slopes(
    species: SpeciesOperator, rates: SpeciesRates, differences: Differences
) -> dict[str, list[Any]]:
    """Give the parts of ∂g/∂u for one species, by the name of each variable u."""
    flux = FluxSlopes(species, rates)
    parts = defaultdict[str, list[Any]](list)

    def through(outer: Any, slopes: Slopes) -> None:
        """Add the parts ∂g/∂q ∂q/∂u, where ``outer`` is ∂g/∂q and ``slopes`` has ∂q/∂u."""
        for name, slope in slopes.items():
            parts[name].append(_chained(outer, slope))

    parts["rho"].append(flux.in_density(*differences.bounds("rho")))

    entering: Slopes = {}
    if species.boundaries is not None:
        entering = species.boundaries.slopes(differences, species.depends_on)
    if species.potentials or species.far_potentials:
        in_potential = flux.in_column(POTENTIAL, differences.steps[POTENTIAL_NAME])
        in_potential += entering.get(POTENTIAL_NAME, 0)
        for term in [*species.potentials, *species.far_potentials]:
            through(in_potential, term.slopes(differences))
    for name in entering.keys() - {POTENTIAL_NAME}:
        parts[name].append(entering[name])

    if species.supplies:  # they add w s to g, and take s from the net rate v
        volumes, weights = species.space.without_storage.weights, species.space.weights
        in_supply = sp.diags_array(volumes) - flux.in_net_rate() @ sp.diags_array(volumes / weights)
        for supply in species.supplies:
            through(in_supply, supply.slopes(differences))

    if nodal := species.mobility.nodal_slopes(differences):
        step = STEP * np.maximum(species.network.highest(rates.nodes[:, MOBILITY].copy()), 1e-100)
        through(flux.in_column(MOBILITY, step, least=0.0), nodal)
    if conducting := species.mobility.conductance_slopes(differences):
        through(flux.in_conductance(), conducting)
    coefficients = rates.coefficients
    drift = species.drift.slopes(
        differences, coefficients.drift, coefficients.conductance, conducting
    )
    for column, slopes in zip((INTO, OUT_OF, COUPLING), drift):
        if slopes:
            through(flux.in_drift(column), slopes)
    return parts


def _differences(
    species: SpeciesOperator, rates: SpeciesRates, steps: dict[str, Array], densities: list[str]
) -> Differences:
    """Give one species' differences, with its potential V + W∗ρ among the variables."""
    potential = rates.nodes[:, POTENTIAL].copy()
    size = abs(pressure_slope(species.equation.all_laws, species.scale)) + np.ptp(potential)
    steps = steps | {POTENTIAL_NAME: np.full(len(potential), STEP * (size or 1.0))}
    at = rates.arguments.with_value(POTENTIAL_NAME, potential)
    return Differences(species.space, at, steps, densities)


def steps_in_densities(operator: SystemOperator, rho: Array) -> Array:
    """Give the step of a difference in each density at each node, (species, nodes)."""
    highest = np.array([operator.network.highest(row) for row in rho])
    return STEP * np.maximum(highest, _LEAST * operator.scales)


def by_variables(
    operator: SystemOperator, rates: SystemRates
) -> tuple[Array, list[dict[str, list[Any]]]]:
    """Give the steps of the differences in the densities, and each species' parts of ∂g/∂u.

    The parts are listed by the name of the variable u, and each field counts as a variable.
    """
    count = rates.rho.shape[1]
    density_steps = steps_in_densities(operator, rates.rho)
    steps = dict(zip(operator.names, density_steps))
    for field, solved in zip(operator.fields, rates.fields):
        steps[field.equation.name] = np.full(count, STEP * operator.size_of(field, solved))
    slopes = []
    for species, species_rates, step in zip(operator.species, rates.species, density_steps):
        steps["rho"] = step
        differences = _differences(species, species_rates, steps, ["rho", *operator.names])
        slopes.append(_species_slopes(species, species_rates, differences))
    return density_steps, slopes


def blocks(operator: SystemOperator, rates: SystemRates) -> dict[tuple[int, int], LinearOperator]:
    """Give ∂gₖ/∂ρⱼ by (k, j), for the pairs of species in which it is not zero.

    The fields in ``rates`` must be the last that the operator has solved for.
    """
    t = rates.coefficients[0].t
    count = rates.rho.shape[1]
    density_steps, by_species = by_variables(operator, rates)
    # The derivatives of each variable in the species, by their places.
    inner: dict[str, dict[int, Any]] = {
        name: {k: sp.eye_array(count)} for k, name in enumerate(operator.names)
    }
    for field, solved in zip(operator.fields, rates.fields):
        inner[field.equation.name] = field.species_slopes(
            t, rates.rho, operator.names, solved.values, density_steps
        )
    parts = defaultdict[tuple[int, int], list[Any]](list)
    for k, by_name in enumerate(by_species):
        inner["rho"] = {k: sp.eye_array(count)}
        for name, slopes in by_name.items():
            for j, slope in inner[name].items():
                parts[k, j] += [_chained(outer, slope) for outer in slopes]
    return {pair: _summed(slopes) for pair, slopes in parts.items()}
