"""The inverse of the transpose of Newton's matrix, by the run's own factors or multigrid."""

import numpy as np

from .._compiled import Array
from .._errors import SolverError
from .._fixed.factorizer import MatrixFactorizer
from .._fixed.newton_matrix import NewtonMatrix, newton_matrix, secant_steps
from .._fixed.problem import DiscreteProblem
from .._fixed.system import SystemRates
from .._fixed.terms.field import FixedField
from .._stepping.factors import KeptMatrix
from .._stepping.work import Meter


class _Factorizer(MatrixFactorizer):
    keeps_mass = False  # it is the rows of a transposed matrix that sum to zero


class Preconditioner:
    """Rough solves with (σ w − g′)ᵀ for a ``problem``, at the ``shift`` σ of the last ``renew``.

    ``is_iterative`` says that a solve goes only as far as it is asked, and ``is_cheap`` that a new
    matrix costs little more than a solve.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem, self._factorizer = problem, _Factorizer(problem)
        self.shift = np.nan
        entries = problem.network.entries
        self._across = np.arange(problem.space.pattern.size)  # each entry's mirror image
        self._across[entries] = entries[:, ::-1]

    def renew(self, rates: SystemRates, shift: float) -> None:
        """Make and factor the matrix at these ``rates``."""
        problem = self._problem
        matrix = newton_matrix(problem, rates, shift, secant_steps(problem, rates.rho))
        matrix = self._transposed(matrix)
        factor = self._factorizer.factor(KeptMatrix(matrix._asdict(), shift), Meter())
        if factor is None:
            t = rates.coefficients[0].t
            raise SolverError(f"The adjoint's matrix is singular, {t:g} after the run's start.")
        self._solve, self.shift = factor.solve, shift
        self.is_iterative = self._factorizer.is_iterative(matrix)
        self.is_cheap = self._factorizer.is_cheap(matrix)

    def _transposed(self, matrix: NewtonMatrix) -> NewtonMatrix:
        """Give the transpose of a ``matrix``, with only the diagonal in each Dirichlet row."""
        problem, pattern = self._problem, self._problem.space.pattern
        values, pointwise = matrix.values, matrix.pointwise
        held = [species.dirichlet for species in problem.species]
        for field in (problem.fields[k] for k in matrix.stiff):
            held.append(np.flatnonzero(field.is_dirichlet if isinstance(field, FixedField) else []))
        for k, nodes in enumerate(held):
            if not len(nodes):
                continue
            block = values[k] if values.ndim == 2 else values[k, k]
            diagonal = block[pattern.diagonal[nodes]]
            is_held = np.zeros(len(problem.space), bool)
            is_held[nodes] = True
            values[..., k, is_held[pattern.row]] = 0
            block[pattern.diagonal[nodes]] = diagonal
            if pointwise is not None:
                pointwise[:, k, nodes] = 0
        values = values if values.ndim == 2 else values.swapaxes(0, 1)
        return matrix._replace(
            values=values.take(self._across, axis=-1),
            pointwise=None if pointwise is None else pointwise.swapaxes(0, 1),
        )

    def __call__(self, load: Array, shift: float, accuracy: float) -> Array:
        """Give the solution for a ``load``, scaled so that smooth modes suit this ``shift``."""
        return self._solve(load, accuracy)[: len(load)] * (self.shift / shift)
