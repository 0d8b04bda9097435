"""The derivatives of one species' fluxes, in the form that is quickest to transpose.

``_fixed/jacobian.py`` has the same derivatives as general sparse matrices. Those take as long to
make as many steps do, so these use the kernels that make Newton's matrix.
"""

from functools import cached_property
from typing import Any

import numpy as np

from .._compiled import Array
from .._fixed import fluxes
from .._fixed.differences import Differences
from .._fixed.fluxes import COUPLING, ENTHALPY, MOBILITY, NET_RATE, POTENTIAL
from .._fixed.jacobian import STEP
from .._fixed.species import SpeciesOperator, SpeciesRates
from .._terms.internal import pressure_slope

_FAINT = 1e-6  # the least size of a conductance, over the largest, that its step is a share of


class EdgeSlopes:
    """The derivatives of the edges' part of a ``species``' g, at its ``rates``.

    ``given`` is the part of each edge's flux that the safeguard has left, or None for all of it.
    A derivative in a column of the nodes' rows is a matrix that ``pulled`` applies. One in a
    coefficient has the derivative of each edge's flux.
    """

    def __init__(
        self,
        species: SpeciesOperator,
        rates: SpeciesRates,
        differences: Differences,
        given: Array | None,
    ) -> None:
        self.species, self.network, self._differences = species, species.network, differences
        self.nodes, self.coefficients, self._given = rates.nodes, rates.coefficients, given

    def pulled(self, matrix: Array, load: Array) -> Array:
        """Pull a ``load`` on g back through a ``matrix``. A constant load gives exactly zero."""
        return self.network.pattern.apply(matrix, load[0] - load)

    def along_edges(self, load: Array) -> Array:
        """Give the load on each edge's flux, from the ``load`` on g."""
        ends = self.network.ends
        on_fluxes = load.take(ends[:, 0]) - load.take(ends[:, 1])
        return on_fluxes if self._given is None else on_fluxes * self._given

    def _secants(self, nodes: Array, moves: list[tuple[Array, Array]], **changes: Any) -> Array:
        """Give minus the sum of the secants from ``nodes`` to some moved rows, over their runs."""
        coefficients = self.coefficients._replace(**changes)
        if (given := self._given) is not None:  # a flux is in proportion to its coefficients
            coefficients = coefficients._replace(
                conductance=given * coefficients.conductance,
                drift=given[:, None] * coefficients.drift,
            )
        arguments = self.species.flux_arguments(nodes, coefficients)
        pattern = self.network.pattern
        matrix = np.zeros(pattern.size)
        for rows, run in moves:
            fluxes.add_secants(
                *arguments, rows, run, self.network.entries, pattern.diagonal, matrix
            )
        return matrix

    def _central(self, lower: Array, upper: Array, column: int) -> Array:
        """Give the matrix of central differences, between rows that differ in this ``column``."""
        run = upper[:, column] - lower[:, column]
        return self._secants(self.nodes, [(upper, run), (lower, -run)])

    def _in_column(self, column: int, step: Array | float, least: float = -np.inf) -> Array:
        lower, upper = np.copy(self.nodes), np.copy(self.nodes)
        lower[:, column] = np.maximum(lower[:, column] - step, least)
        upper[:, column] += step
        return self._central(lower, upper, column)

    @cached_property
    def in_density(self) -> Array:
        """The matrix of the density, as it acts by itself and through the pressure."""
        species = self.species
        if species.has_linear_fluxes and self._given is None:
            return species.linear_matrix(self.coefficients)
        lower, upper = (
            species.pressures.nodes(rho, species.in_mu) for rho in self._differences.bounds("rho")
        )
        lower[:, ENTHALPY + 1 :] = upper[:, ENTHALPY + 1 :] = self.nodes[:, ENTHALPY + 1 :]
        if not np.isfinite(upper.sum()):  # beyond a barrier in U
            is_beyond = ~np.isfinite(upper).all(axis=1)
            upper[is_beyond] = self.nodes[is_beyond]
        return self._central(lower, upper, fluxes.RHO)

    @cached_property
    def in_potential(self) -> Array:
        """The matrix of the potential V + W∗ρ."""
        species, potential = self.species, self.nodes[:, POTENTIAL]
        size = abs(pressure_slope(species.equation.all_laws, species.scale)) + np.ptp(potential)
        size = max(size, STEP * np.abs(potential).max())
        return self._in_column(POTENTIAL, STEP * (size or 1.0))

    @cached_property
    def in_mobility(self) -> Array:
        """The matrix of a mobility that is taken at the nodes."""
        highest = self.network.highest(self.nodes[:, MOBILITY].copy())
        return self._in_column(MOBILITY, STEP * np.maximum(highest, 1e-90), least=0.0)

    @cached_property
    def in_net_rate(self) -> Array:
        """The matrix of v = ρ̇ − s. A drift's flux is linear in it, so the rest is left out."""
        still, moved = np.copy(self.nodes), np.copy(self.nodes)
        still[:, NET_RATE], moved[:, NET_RATE] = 0, 1
        drift = self.coefficients.drift * np.eye(COUPLING + 1)[COUPLING]
        moves = [(moved, np.ones(len(moved)))]
        return self._secants(still, moves, conductance=np.zeros(len(drift)), drift=drift)

    def _fluxes(self, **changes: Any) -> Array:
        """Give each edge's flux, with these ``changes`` to the coefficients."""
        out = np.empty(len(self.network.ends))
        coefficients = self.coefficients._replace(**changes)
        fluxes.along_edges(*self.species.flux_arguments(self.nodes, coefficients), out)
        return out

    @cached_property
    def in_open_conductance(self) -> Array:
        """The derivative of each flux in its edge's conductance, as far as that is open."""
        values, drift = self.coefficients.conductance, self.coefficients.drift
        if not self.species.drift.upwinds:  # the flux is then linear in it
            return self._fluxes(conductance=np.ones(len(values)), drift=drift[:, :0].copy())
        step = STEP * np.maximum(np.abs(values), _FAINT * np.abs(values).max() or 1.0)
        lower, upper = np.where(values == 0, 0.0, values - step), values + step
        return (self._fluxes(conductance=upper) - self._fluxes(conductance=lower)) / (upper - lower)

    @cached_property
    def in_conductance(self) -> Array:
        """The derivative in the stated conductance, with each edge held as open as it is."""
        coefficients, slopes = self.coefficients, self.in_open_conductance
        if coefficients.openness is not None:
            slopes = slopes * coefficients.openness
        return slopes * (coefficients.stated_conductance >= 0) if coefficients.is_acute else slopes

    def in_drift(self, column: int) -> Array:
        """Give the derivative of each flux in one ``column`` of its edge's row of the drift."""
        change = np.zeros_like(drift := self.coefficients.drift)
        sizes = np.abs(self.network.coupling if column == COUPLING else drift[:, column])
        change[:, column] = step = STEP * (sizes.max() or 1.0)
        return (self._fluxes(drift=drift + change) - self._fluxes(drift=drift - change)) / (
            2 * step
        )
