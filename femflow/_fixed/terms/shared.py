"""A pressure that several species share, on the fixed mesh: the potential U′ of their sum."""

import numpy as np

from ..._compiled import Array
from ..._terms.shared import SharedPressure
from ..differences import Arguments
from .base import LocalPotential, Setting


class SharedPressureTerm(LocalPotential):
    """U′(σ), where σ is the sum of the species and a trace, so that an empty node has a value."""

    piece: SharedPressure

    def __init__(self, piece: SharedPressure, setting: Setting) -> None:
        super().__init__(piece, setting)
        name = setting.equation.name
        self._summed = ["rho" if other == name else other for other in piece.species]
        self.variables = frozenset(self._summed)
        self._trace = piece.law.faintest * setting.equation.shared_density

    def total(self, at: Arguments) -> Array:
        """Give σ at the nodes."""
        return sum(map(at.value_of, self._summed), np.full(len(at.rho), self._trace))

    def values(self, at: Arguments) -> Array:
        return self.piece.law.slope(self.total(at))

    def energy_correction(self, at: Arguments) -> Array:
        """Give the species' share of U(σ), which is in proportion to its density, less ρ U′(σ)."""
        total = self.total(at)
        trace_share = self._trace / len(self._summed)
        specific = self.piece.law.specific(total)
        return (at.rho + trace_share) * specific - at.rho * self.piece.law.slope(total)

    def check(self, at: Arguments) -> None:
        total = self.total(at)
        self.piece.law.check(total[total > 2 * self._trace], not self.setting.equation.gamma)
