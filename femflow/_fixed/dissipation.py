"""The dissipation ∫ ρ |v|² / M on the fixed mesh, where v = b − M ∇μ.

The edges' part g of the right-hand side has Σ μᵢ gᵢ = ∫ ρ v·∇μ. So it is

    − Σ μᵢ gᵢ  −  ∫ ρ b·∇μ  +  ∫ ρ b·M⁻¹ b,

and in a closed flow it is the rate at which the discrete energy falls.
"""

import numpy as np

from .._compiled import Array
from .fluxes import ENTHALPY, INTO, LOG, OUT_OF, POTENTIAL, PRESSURE
from .species import SpeciesOperator, SpeciesRates

_DEPTH = 37.0  # of log ρ under its peak, below which a density is rounding


class Dissipation:
    """That of one ``species``. What a drift adds is worked out once, if it does not change."""

    def __init__(self, species: SpeciesOperator) -> None:
        self.species = species
        self._drift: tuple[Array, Array] | None = None

    def __call__(self, rates: SpeciesRates) -> float:
        species, nodes = self.species, rates.nodes
        own = nodes if species.in_mu else species.pressures.nodes(rates.rho, True)
        mu = own[:, ENTHALPY] + nodes[:, POTENTIAL]
        if nu := species.pressures.nu:
            mu += nu * np.maximum(own[:, LOG] - own[:, LOG].max(), -_DEPTH)
        total = -float(mu @ species.along_edges(rates))
        if species.drift.pieces:
            total += self._of_drift(rates)
        return max(total, 0.0)

    def _carried(self, drift: Array, rho: Array) -> Array:
        """∫ ρ b·∇φᵢ"""
        first, second = self.species.network.ends.T
        flow = drift[:, INTO] * rho[second] - drift[:, OUT_OF] * rho[first]
        return self.species.network.net(flow)

    def _of_drift(self, rates: SpeciesRates) -> float:
        """With ρ ∇μ = ∇p + ρ ∇V."""
        mobility, drift = self.species.mobility, rates.coefficients.drift
        if self._drift is None or self.species.drift.changes or mobility.changes or mobility.nodal:
            self._drift = self._carried(drift, np.ones(len(rates.rho))), self._friction(rates)
        carried, friction = self._drift
        total = friction @ rates.rho - carried @ rates.nodes[:, PRESSURE]
        if self.species.is_pulled:
            total -= self._carried(drift, rates.rho) @ rates.nodes[:, POTENTIAL]
        return float(total)

    def _friction(self, rates: SpeciesRates) -> Array:
        """∫ b·M⁻¹ b φᵢ"""
        species, space = self.species, self.species.space.without_storage
        drift = species.drift.at_nodes(rates.arguments)
        if species.equation.mobility is None:
            return space.weights * (drift**2).sum(axis=1)
        inverse = np.linalg.inv(
            species.mobility.in_cells(rates.arguments) + 1e-100 * np.eye(space.point_dim)
        )
        drift = space.in_cells(drift)
        return space.assemble_vector(space.cell_weights * (drift @ inverse * drift).sum(axis=2))
