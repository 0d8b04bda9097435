"""The fixed mesh's equation in space, with no past steps and no safeguard:

    M(y) ẏ = F(y, t).

y has the densities at the nodes, one species after another. In the row of a Dirichlet node M is
zero, and F is the boundary's value less the density. A state of rest has F = 0, and its modes solve
F′ v = λ M v.

The residual F, its Jacobian F′ and the matrix that Newton's method uses are three different things.
The time steps do not need the Jacobian. They take the residual from ``system`` and the matrix from
``newton_matrix``.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._compiled import Array
from .._stepping.discretisation import StepFailed
from .._stepping.factors import KeptMatrix
from .._stepping.work import Meter
from . import jacobian
from .factorizer import MatrixFactorizer
from .newton_matrix import newton_matrix, secant_steps
from .system import SystemOperator, SystemRates


class DiscreteProblem(SystemOperator):
    """The equation of a ``system`` on the fixed mesh of a ``geometry``."""

    def rates(self, y: Array, t: float) -> SystemRates:
        """Evaluate all the terms and all their coefficients at ``y``, with ẏ = 0."""
        rho = y.reshape(len(self.species), -1)
        coefficients = [
            part._replace(inertia=(0.0, density)) if species.drift.upwinds else part
            for species, part, density in zip(self.species, self.coefficients(t, rho), rho)
        ]
        return self.evaluate(rho, coefficients)

    def residual(self, y: Array, t: float) -> Array:
        """Give F(y, t)."""
        rates = self.rates(y, t)
        residual = rates.rhs.ravel()
        wanted = self.with_dirichlet(rates.rho, rates.coefficients).ravel()
        residual[self.dirichlet] = (wanted - y)[self.dirichlet]
        return residual

    def mass(self, y: Array, t: float = 0.0) -> sp.csr_array:
        """Give M(y). It is the lumped mass, but a drift at degree 1 puts part of the true one back.

        Only that part depends on ``y``, and on the time ``t`` of the drift.
        """
        pairs = zip(self.species, self.rates(y, t).species)
        lumped = sp.diags_array(self.space.weights)
        blocks = [lumped - jacobian.FluxSlopes(*pair).in_net_rate() for pair in pairs]
        return sp.csr_array(sp.diags_array(1.0 * self._is_free) @ sp.block_diag(blocks))

    def jacobian(self, y: Array, t: float) -> LinearOperator:
        """Give the derivative F′ of the residual in ``y``, as an operator that has its transpose.

        It has all that F depends on: far potentials, fields, and coefficients that depend on y.
        """
        blocks = jacobian.blocks(self, self.rates(y, t))
        is_free = self._is_free
        shape = len(self.species), len(self.space)

        def forward(change: Array) -> Array:
            change = change.ravel()
            result = np.zeros(shape)
            for (row, column), block in blocks.items():
                result[row] += block.matvec(change.reshape(shape)[column])
            return np.where(is_free, result.ravel(), -change)

        def backward(load: Array) -> Array:
            load = load.ravel()
            result = np.zeros(shape)
            on_free_rows = (load * is_free).reshape(shape)
            for (row, column), block in blocks.items():
                result[column] += block.rmatvec(on_free_rows[row])
            return result.ravel() - load * ~is_free

        return LinearOperator((y.size, y.size), forward, backward, dtype=float)

    def preconditioner(self, y: Array, t: float, shift: float) -> LinearOperator:
        """Give the inverse of Newton's matrix, which is near (σ M − F′)⁻¹ for a ``shift`` σ > 0."""
        rates = self.rates(y, t)
        matrix = newton_matrix(self, rates, shift, secant_steps(self, rates.rho))
        factor = MatrixFactorizer(self).factor(KeptMatrix(matrix._asdict(), shift), Meter())
        if factor is None:
            raise StepFailed("the step's matrix was singular")
        # That matrix scales a Dirichlet row by the size of its column.
        row_sizes = np.where(
            self._is_free, 1.0, matrix.diagonal(self.space.pattern.diagonal).ravel()
        )

        def solve(load: Array) -> Array:
            moves = factor.solve((row_sizes * load.ravel()).reshape(rates.rho.shape))
            return moves[: len(self.species)].ravel()

        return LinearOperator((y.size, y.size), solve, dtype=float)

    @property
    def _is_free(self) -> Array:
        """A mask over y, which is false at the Dirichlet nodes."""
        is_free = np.ones(len(self.species) * len(self.space), bool)
        is_free[self.dirichlet] = False
        return is_free
