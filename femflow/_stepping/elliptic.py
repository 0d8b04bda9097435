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
from .._geometry.elements import gradient_matrices
from .._geometry.grid import Grid
from .._geometry.pattern import Pattern
from .._terms.field import Medium
from .._terms.term import ROUNDING
from .linear import Direct, Tridiagonal
from .stepper import StepFailed

_WEAKEST = 1e-10  # decay, over the rate of diffusion across the domain


@skfem.BilinearForm
def diffusion(phi: Any, psi: Any, w: Any) -> Array:
    """∫ D ∇φ·∇ψ"""
    return dot(mul(w.weight, grad(phi)), grad(psi))


class Solved(NamedTuple):
    """``energy`` is the field's, but for the species' own ∫ sensitivity ρ φ."""

    values: Array
    energy: float
    rounding: float


class Elliptic:
    """``matrix``, its ``local`` diffusion by cells, and ``weight`` follow the nodes."""

    def __init__(
        self, medium: Medium, grid: Grid, groups: Groups, pattern: Pattern, origin: Array
    ) -> None:
        self.medium, self.grid, self.pattern, self.origin = medium, grid, pattern, origin
        self.solver = Tridiagonal(grid, pattern) if grid.dim == 1 else Direct(grid, pattern, 1)
        self.facets = facets = Facets(grid, groups if medium.edges else {})
        self.sides = [
            facets.outer if edge.name is None else facets.members[edge.name]
            for edge in medium.edges
        ]
        self.piece = grid.components
        self.given = np.zeros(len(grid), bool)
        for edge, sides in zip(medium.edges, self.sides):
            self.given[facets.nodes[sides]] |= not edge.flux
        self._assemble(grid.points)

    def diffusivity(self, x: Array) -> Array:
        """A number or a matrix, for all cells or for each."""
        cells, values = self.grid.cells, self.medium.diffusivity.table
        if values is None:
            values = self.medium.diffusivity.at((x[cells].mean(axis=1) + self.origin).T.copy(), 0.0)
        return values

    def move(self, x: Array) -> None:
        if not np.array_equal(x, self._x):
            self._assemble(x)

    def _assemble(self, x: Array) -> None:
        grid, pattern, decay = self.grid.moved(x), self.pattern, self.medium.decay
        volume, local = grid.volumes, gradient_matrices(diffusion, grid, self.diffusivity(x))
        self._x, self.points = x.copy(), (x + self.origin).T.copy()
        self.weight = grid.gather(volume) / (grid.dim + 1)
        rates = decay(self.points, 0.0)
        decay.require(rates >= 0, rates, self.points, 0.0, "It cannot be negative")
        self.local, self.matrix = local, pattern.assemble(local)
        self.stiffness = self.matrix[pattern.diagonal]
        self.matrix[pattern.diagonal] += rates * self.weight
        # A piece of the mesh with no decay and no value leaves a constant open, so it floats.
        self.floats = np.bincount(grid.components, self.given | (rates > 0))[grid.components] == 0
        size = np.ptp(x, axis=0).max()
        cell = volume.mean() ** (1 / grid.dim)
        least = _WEAKEST * np.median(self.stiffness / self.weight) * (cell / size) ** 2
        if 0 < rates.max() < least and not self.given.any():
            raise InputError(
                f"{decay.name} is {rates.max():g}, so weak that the field's level would drown its "
                "slope in rounding. Give 0, which removes that level."
            )
        self._held = self.given.copy()
        first = np.unique(grid.components, return_index=True)[1]
        self._held[first] |= self.floats[first]
        matrix = self.matrix * ~(self._held[pattern.row] | self._held[pattern.column])
        matrix[pattern.diagonal[self._held]] = 1
        self._solve = self.solver.factor(matrix[:, None, None])
        self._area = self.facets.corner_areas(x) if self.sides else np.empty(0)

    def _mean(self, load: Array) -> Array:
        """The load per volume, over each piece that floats."""
        piece = self.piece
        return self.floats * (np.bincount(piece, load) / np.bincount(piece, self.weight))[piece]

    def _apply(self, matrix: Array, values: Array) -> Array:
        return np.add.reduceat(matrix * values[self.pattern.column], self.pattern.start[:-1])

    def response(self, load: Array) -> Array:
        """The field that a load makes, when its boundary values are zero."""
        if self._solve is None:
            raise StepFailed(f"the matrix of the field {self.medium.name!r} was singular")
        if not self.floats.any():
            return self._solve((load * ~self._held)[:, None])[:, 0]
        values = self._solve(((load - self.weight * self._mean(load)) * ~self._held)[:, None])[:, 0]
        return values - self._mean(self.weight * values)

    def solve(
        self, produced: Array, t: float, rho: Array | None = None, others: Arrays = ALONE
    ) -> Solved:
        """``produced`` is the species' part of the right side, times each hat function."""
        count, outer = len(self.grid), self.weight * self.medium.source(self.points, t, rho, others)
        values, shares = np.zeros(count), np.zeros(count)
        for edge, sides in zip(self.medium.edges, self.sides):
            nodes, area = self.facets.nodes[sides].ravel(), self._area[sides].repeat(self.grid.dim)
            amounts = np.bincount(nodes, area * edge.function(self.points[:, nodes], t), count)
            if edge.flux:
                outer += amounts
            else:  # where two values meet, a node has their mean
                values, shares = values + amounts, shares + np.bincount(nodes, area, count)
        load = outer + produced
        if self.given.any():
            values[self.given] /= shares[self.given]
            load -= self._apply(self.matrix, values)
        values += self.response(load)
        energy = values @ (outer - self._apply(self.matrix, values) / 2)
        size = np.abs(values) @ (
            np.abs(outer) + np.abs(values) * self.matrix[self.pattern.diagonal]
        )
        ratio = self.medium.ratio
        return Solved(values, ratio * float(energy), abs(ratio) * ROUNDING * float(size))
