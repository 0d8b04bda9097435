"""A field on a mesh, as scikit-fem weak forms. For all ψ that vanish where φ is given,

    ∫ D ∇φ·∇ψ  +  ∫ decay φ ψ  =  ∫ (source + what the species produce) ψ  +  ∮ q ψ.

All terms but the first are lumped.
"""

from typing import Any, NamedTuple

import numpy as np
import skfem
from skfem.helpers import dot, grad, mul

from .._compiled import Array, Arrays
from .._errors import InputError
from .._functions import ALONE
from .._geometry.domain import Facets, Groups
from .._space.space import Space
from .._terms.field import FieldEquation
from .._terms.term import ROUNDING
from .discretisation import StepFailed
from .linear import symmetric_solver

_WEAKEST = 1e-10  # decay, over the rate of diffusion across the domain


@skfem.BilinearForm
def diffusion(phi: Any, psi: Any, w: Any) -> Array:
    """∫ D ∇φ·∇ψ"""
    return dot(mul(w.weight, grad(phi)), grad(psi))


class FieldSolution(NamedTuple):
    """``energy`` is the field's, but for the species' own ∫ sensitivity ρ φ."""

    values: Array
    energy: float
    rounding: float


class FieldSolver:
    """A field's factored equation on a ``space``, which may ``move``.

    ``matrix`` is the whole left side, ``local`` its diffusion by cells, and ``stiffness`` the
    diagonal of that. φ is ``given`` at some unknowns. A piece of the mesh with no such value and no
    decay ``floats``: its equation leaves a constant open.
    """

    def __init__(self, equation: FieldEquation, space: Space, groups: Groups) -> None:
        self.equation, self.pattern, self.piece = equation, space.pattern, space.components
        self.solver = symmetric_solver(space, 1)
        self.facets = facets = Facets(space.mesh, groups if equation.conditions else {})
        self._corners = space.unknown_of_node[facets.nodes]
        self.sides = [
            facets.outer if condition.name is None else facets.members[condition.name]
            for condition in equation.conditions
        ]
        self.given = np.zeros(len(space), bool)
        for condition, sides in zip(equation.conditions, self.sides):
            self.given[self._corners[sides]] |= not condition.flux
        self._assemble(space)

    def diffusivity(self) -> Array:
        """A number or a matrix, for all cells or for each."""
        diffusivity = self.equation.diffusivity
        if diffusivity.table is None:
            return diffusivity.at(self.space.centres, 0.0)
        return diffusivity.table

    def move(self, nodes: Array) -> None:
        """Assemble and factor it again, with the mesh's nodes at these places."""
        if not np.array_equal(nodes, self.space.mesh.points):
            self._assemble(self.space.moved(nodes.copy()))

    def _assemble(self, space: Space) -> None:
        """Assemble and factor the left side, with the rows of held unknowns made trivial."""
        self.space, pattern, decay = space, self.pattern, self.equation.decay
        rates = decay(space.x, 0.0)
        decay.require(rates >= 0, rates, space.x, 0.0, "It cannot be negative")
        self.local = space.gradient_matrices(diffusion, self.diffusivity())
        self.matrix = pattern.assemble(self.local)
        self.stiffness = self.matrix[pattern.diagonal]
        self.matrix[pattern.diagonal] += rates * space.weights
        self.floats = np.bincount(self.piece, self.given | (rates > 0))[self.piece] == 0
        if rates.max() > 0 and not self.given.any():
            self._refuse_weak_decay(float(rates.max()))
        self._held = self.given.copy()  # and one unknown of each piece that floats
        first = np.unique(self.piece, return_index=True)[1]
        self._held[first] |= self.floats[first]
        matrix = self.matrix * ~(self._held[pattern.row] | self._held[pattern.column])
        matrix[pattern.diagonal[self._held]] = 1
        self._solve = self.solver.factor(matrix[:, None, None])
        self._areas = space.facet_weights(self.facets) if self.sides else np.empty(0)

    def _refuse_weak_decay(self, rate: float) -> None:
        """The field's mean is its source over the decay, which can swamp all its variation."""
        space = self.space
        cell = space.mesh.volumes.mean() ** (1 / space.cell_dim)
        size = np.ptp(space.points, axis=0).max()
        if rate < _WEAKEST * np.median(self.stiffness / space.weights) * (cell / size) ** 2:
            raise InputError(
                f"{self.equation.decay.name} is {rate:g}, so weak that the field's level would "
                "drown its slope in rounding. Give 0, which removes that level."
            )

    def _mean(self, load: Array) -> Array:
        """The load per volume, over each piece that floats."""
        piece, weights = self.piece, self.space.weights
        return self.floats * (np.bincount(piece, load) / np.bincount(piece, weights))[piece]

    def _apply(self, matrix: Array, values: Array) -> Array:
        return np.add.reduceat(matrix * values[self.pattern.column], self.pattern.start[:-1])

    def response(self, load: Array) -> Array:
        """The field that a load makes, when its boundary values are zero."""
        if self._solve is None:
            raise StepFailed(f"the matrix of the field {self.equation.name!r} was singular")
        if not self.floats.any():
            return self._solve((load * ~self._held)[:, None])[:, 0]
        values = self._solve(
            ((load - self.space.weights * self._mean(load)) * ~self._held)[:, None]
        )[:, 0]
        return values - self._mean(self.space.weights * values)

    def solve(
        self, produced: Array, t: float, rho: Array | None = None, others: Arrays = ALONE
    ) -> FieldSolution:
        """``produced`` is the species' part of the right side, times each hat function."""
        space, count = self.space, len(self.space)
        outer = space.weights * self.equation.source(space.x, t, rho, others)
        values, shares = np.zeros(count), np.zeros(count)
        for condition, sides in zip(self.equation.conditions, self.sides):
            corners, area = self._corners[sides].ravel(), self._areas[sides].ravel()
            amounts = np.bincount(corners, area * condition.function(space.x[:, corners], t), count)
            if condition.flux:
                outer += amounts
            else:  # where two values meet, a node has their mean
                values, shares = values + amounts, shares + np.bincount(corners, area, count)
        load = outer + produced
        if self.given.any():
            values[self.given] /= shares[self.given]
            load -= self._apply(self.matrix, values)
        values += self.response(load)
        energy = values @ (outer - self._apply(self.matrix, values) / 2)
        size = np.abs(values) @ (
            np.abs(outer) + np.abs(values) * self.matrix[self.pattern.diagonal]
        )
        ratio = self.equation.ratio
        return FieldSolution(values, ratio * float(energy), abs(ratio) * ROUNDING * float(size))
