"""Surface tension on the fixed mesh. Its part of δE/δρ is −γ Δρ, which is a field of its own:

    ∫ φ ψ = γ ∫ ∇ρ·∇ψ.

So a step's matrix has two unknowns at each node, and no more entries than at second order.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._compiled import Array
from ..._space.space import Space
from ..._stepping.field_solver import FieldSolution
from ..._terms.tension import SurfaceTension
from ..._terms.term import ROUNDING
from .. import forms
from ..differences import Arguments, Differences, Slopes
from .base import LocalPotential, Setting


def name_of(species: str | None) -> str:
    """Give the name of a species' tension field, which no user's field can have."""
    return f"\0tension of {species}"


class TensionTerm(LocalPotential):
    """One piece's share of the field φ, which is that of the species' whole tension."""

    def __init__(self, piece: SurfaceTension, setting: Setting) -> None:
        super().__init__(piece, setting)
        self.field = name_of(setting.equation.name)
        self.share = piece.gamma / setting.equation.gamma
        self.variables = frozenset([self.field])

    def values(self, at: Arguments) -> Array:
        return self.share * at.others[self.field]

    def slopes(self, differences: Differences) -> Slopes:
        return {self.field: self.share * sp.eye_array(len(self.space))}


class Label(NamedTuple):
    """The part of a field's equation that a system asks for, made up for a tension's field.

    ``production`` and ``sensitivity`` both pick out the one species that makes the field and feels
    it.
    """

    name: str
    production: Array
    sensitivity: Array


class TensionField:
    """The field of the species that ``production`` picks out. ``matrix`` is γ × the stiffness."""

    is_iterative = False

    def __init__(self, space: Space, gamma: float, species: str | None, production: Array) -> None:
        self.space = space
        self.equation = Label(name_of(species), production, production)
        self.matrix = gamma * space.pattern.assemble(space.gradient_matrices(forms.stiffness))

    def solve(self, mass: Array, *_: Any, guess: Array | None = None, **__: Any) -> FieldSolution:
        """Give the field φ = −γ Δρ as ``FieldSolver.solve`` would, from the nodes' ``mass`` w ρ.

        The species counts ∫ ρ φ, which is twice the tension's energy. So the field's own energy is
        minus half of that.
        """
        weights, pattern = self.space.weights, self.space.pattern
        rho = mass / weights
        load = pattern.apply(self.matrix, rho)
        if guess is not None:
            return FieldSolution(guess, np.nan, np.nan, load - weights * guess)
        rounding = ROUNDING * float(rho**2 @ self.matrix[pattern.diagonal])
        return FieldSolution(load / weights, -float(rho @ load) / 2, rounding, np.zeros(len(rho)))

    def matrix_row(self, *_: Any) -> Array:
        """Give the field's row of Newton's matrix: a block for each species, then its own block."""
        rows = np.append(-self.equation.production, 0)[:, None] * self.matrix
        rows[-1, self.space.pattern.diagonal] = self.space.weights
        return rows

    def species_slopes(self, *_: Any) -> dict[int, Any]:
        """Give the derivative of φ in the density of its species, by that species' place."""
        pattern = self.space.pattern
        stiffness = sp.csr_array((self.matrix, pattern.column, pattern.start))
        place = int(self.equation.production.argmax())
        return {place: sp.diags_array(1 / self.space.weights) @ stiffness}
