"""The dissipation ∫ ρ |v|² / M on the fixed mesh, where v = b − M ∇μ.

The edges' part g of the right-hand side has Σ μᵢ gᵢ = ∫ ρ v·∇μ. So it is

    − Σ μᵢ gᵢ  −  ∫ ρ b·∇μ  +  ∫ ρ b·M⁻¹ b,

and in a closed flow it is the rate at which the discrete energy falls.
"""

import numpy as np

from .._compiled import Array
from .fluxes import ENTHALPY, INTO, LOG, OUT_OF, POTENTIAL, PRESSURE
from .species import SpeciesOperator, SpeciesRates

_DEPTH = 37.0  # a density whose log is this far below the peak's is only rounding


class Dissipation:
    """The dissipation of one ``species``. A drift's integrals are kept if they do not change."""

    def __init__(self, species: SpeciesOperator) -> None:
        self.species = species
        self._drift: tuple[Array, Array] | None = None

    def __call__(self, rates: SpeciesRates) -> float:
        """Give the dissipation at these ``rates``."""
        species = self.species
        nodes = rates.nodes
        rows_with_mu = nodes if species.in_mu else species.pressures.nodes(rates.rho, True)
        mu = rows_with_mu[:, ENTHALPY] + nodes[:, POTENTIAL]
        if nu := species.pressures.nu:
            mu += nu * np.maximum(rows_with_mu[:, LOG] - rows_with_mu[:, LOG].max(), -_DEPTH)
        total = -float(mu @ species.along_edges(rates))
        if species.drift.pieces:
            total += self._of_drift(rates)
        return max(total, 0.0)

    def _carried(self, drift: Array, rho: Array) -> Array:
        """Give ∫ ρ b·∇φᵢ for each node i, from the edges' rows of the ``drift``."""
        first, second = self.species.network.ends.T
        flow = drift[:, INTO] * rho[second] - drift[:, OUT_OF] * rho[first]
        return self.species.network.net(flow)

    def _of_drift(self, rates: SpeciesRates) -> float:
        """Give the drift's two terms, ∫ ρ b·M⁻¹ b − ∫ ρ b·∇μ, in which ρ ∇μ = ∇p + ρ ∇V."""
        mobility = self.species.mobility
        drift = rates.coefficients.drift
        if self._drift is None or self.species.drift.changes or mobility.changes or mobility.nodal:
            self._drift = self._carried(drift, np.ones(len(rates.rho))), self._friction(rates)
        carried, friction = self._drift
        total = friction @ rates.rho - carried @ rates.nodes[:, PRESSURE]
        if self.species.is_pulled:
            total -= self._carried(drift, rates.rho) @ rates.nodes[:, POTENTIAL]
        return float(total)

    def _friction(self, rates: SpeciesRates) -> Array:
        """Give ∫ b·M⁻¹ b φᵢ for each node i."""
        species, space = self.species, self.species.space.without_storage
        drift = species.drift.at_nodes(rates.arguments)
        if species.equation.mobility is None:
            return space.weights * (drift**2).sum(axis=1)
        inverse = np.linalg.inv(
            species.mobility.in_cells(rates.arguments) + 1e-100 * np.eye(space.point_dim)
        )
        drift = space.in_cells(drift)
        return space.assemble_vector(space.cell_weights * (drift @ inverse * drift).sum(axis=2))
