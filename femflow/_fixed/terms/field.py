"""A user's field on the fixed mesh, and its derivatives in the species."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._compiled import Array
from ..._stepping.field_solver import FieldSolver


class FixedField(FieldSolver):
    """A field φ that solves A φ = w (Σ production × ρ + source), where A has the decay.

    In each method, ``rho`` has the species with these ``names``, and ``values`` is φ at the time
    ``t``. ``steps`` has the step of a difference in each density.
    """

    def _local_source(
        self, t: float, names: Sequence[str], values: Array
    ) -> Callable[[Array], Array]:
        """Give source − decay × φ at the nodes, as a function of the densities."""

        def source(rho: Array) -> Array:
            arguments = self.space.x, t, rho.sum(axis=0), dict(zip(names, rho))
            return self.equation.source(*arguments) - self.equation.decay(*arguments) * values

        return source

    def matrix_row(
        self, t: float, rho: Array, names: Sequence[str], values: Array, steps: Array
    ) -> Array:
        """Give the field's row of Newton's matrix: a block for each species, then its own block."""
        space = self.space
        pattern = self.pattern
        source = self._local_source(t, names, values)
        rows = np.zeros((len(rho) + 1, pattern.size))
        for k, unit in enumerate(np.eye(len(rho))):
            secant = (source(rho + unit[:, None] * steps) - source(rho)) / steps[k]
            rows[k, pattern.diagonal] = -space.weights * (self.equation.production[k] + secant)
        rows[-1] = self.matrix
        # A faint decay takes the place of the mean that a floating field has removed.
        faint = 1e-3 * np.median(self.stiffness / space.weights) / len(space) ** 2
        rows[-1, pattern.diagonal] += self.floats * space.weights * faint
        rows[:, self.is_dirichlet[pattern.column]] = 0
        rows[-1, pattern.diagonal[self.is_dirichlet]] = self.stiffness[self.is_dirichlet]
        return rows

    def species_slopes(
        self, t: float, rho: Array, names: Sequence[str], values: Array, steps: Array
    ) -> dict[int, Any]:
        """Give the derivative of φ in each species, by that species' place in the system.

        It is A⁻¹ w (production + the slope of source − decay × φ), and A is symmetric. ``values``
        must be the last φ that has been solved for.
        """
        solved = copy(self)  # later solves do not replace the copy's factor

        def respond(load: Array) -> Array:
            return solved.response(load.ravel())

        response = LinearOperator((len(values),) * 2, respond, respond, dtype=float)
        return {
            k: response @ aslinearoperator(sp.diags_array(self.space.weights * slope))
            for k, slope in enumerate(self.production_slopes(t, rho, names, values, steps))
            if slope.any()
        }

    def production_slopes(
        self, t: float, rho: Array, names: Sequence[str], values: Array, steps: Array
    ) -> Array:
        """Give production + the slope of source − decay × φ in each species, (species, nodes)."""
        slopes = self.equation.production[:, None] + np.zeros(rho.shape)
        if self.equation.source.variables or self.equation.decay.variables:
            source = self._local_source(t, names, values)
            for k, unit in enumerate(np.eye(len(rho))):
                lower = np.maximum(rho - unit[:, None] * steps, 0)
                upper = rho + unit[:, None] * steps
                slopes[k] += (source(upper) - source(lower)) / (upper - lower)[k]
        return slopes
