"""Surface tension on the fixed mesh. Its part of δE/δρ is −γ Δρ, which is a field of its own:

    ∫ φ ψ = γ ∫ ∇ρ·∇ψ.

So a step's matrix has two unknowns at each node, and no more entries than at second order.
"""

from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array
from .._space.space import Space
from .._stepping.field_solver import FieldSolution
from .._terms.term import ROUNDING
from . import forms


class Label(NamedTuple):
    """As much of a field's equation as a system asks for. One species makes it, and feels it."""

    name: str
    production: Array
    sensitivity: Array


def name_of(species: str | None) -> str:
    """For its field, among those that the user has named."""
    return f"\0tension of {species}"


class Tension:
    """That of the species which ``production`` picks out. ``matrix`` is γ times the stiffness."""

    def __init__(self, space: Space, gamma: float, species: str | None, production: Array) -> None:
        self.space, self.equation = space, Label(name_of(species), production, production)
        self.matrix = gamma * space.pattern.assemble(space.gradient_matrices(forms.stiffness))

    def solve(self, mass: Array, *_: Any, guess: Array | None = None) -> FieldSolution:
        """As ``FieldSolver.solve``. ∫ ρ φ is twice the energy, so half is taken off."""
        weights, pattern = self.space.weights, self.space.pattern
        rho = mass / weights
        load = pattern.apply(self.matrix, rho)
        if guess is not None:
            return FieldSolution(guess, np.nan, np.nan, load - weights * guess)
        rounding = ROUNDING * float(rho**2 @ self.matrix[pattern.diagonal])
        return FieldSolution(load / weights, -float(rho @ load) / 2, rounding, np.zeros(len(rho)))

    def row(self) -> Array:
        """The derivatives of its equation in each species, and in the field itself."""
        rows = np.append(-self.equation.production, 0)[:, None] * self.matrix
        rows[-1, self.space.pattern.diagonal] = self.space.weights
        return rows
