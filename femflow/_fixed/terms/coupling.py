"""A species' coupling to a field φ on the fixed mesh, which is the potential sensitivity × φ."""

import scipy.sparse as sp

from ..._compiled import Array
from ..._terms.field import Coupling
from ..differences import Arguments, Differences, Slopes
from .base import LocalPotential, Setting


class CouplingTerm(LocalPotential):
    """The potential of one coupling. ``system.py`` solves the field, which all species share."""

    def __init__(self, piece: Coupling, setting: Setting) -> None:
        super().__init__(piece, setting)
        self.field, self.sensitivity = piece.field.name, piece.sensitivity
        self.variables = frozenset([self.field])

    def values(self, at: Arguments) -> Array:
        return self.sensitivity * at.others[self.field]

    def slopes(self, differences: Differences) -> Slopes:
        return {self.field: self.sensitivity * sp.eye_array(len(self.space))}
