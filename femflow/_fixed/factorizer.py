"""The solves with Newton's matrices on the fixed mesh: by factors, or by multigrid."""

from fractions import Fraction
from functools import partial

import numpy as np

from .._compiled import Array
from .._stepping.factors import Factorizer, Matrix
from .._stepping.iterative import FULL, MultigridSolver, is_large
from .._stepping.linear import Solve, Unsymmetric, factorization_cost
from .._stepping.work import Meter, Price
from .newton_matrix import NewtonMatrix
from .system import SystemOperator

_MULTIGRID = Price(2000, 0.06)  # by the entries: the cost of a matrix's secants and of its levels


class MatrixFactorizer(Factorizer):
    """Factors Newton's matrices of an ``operator``.

    A solve takes each species' load, and the relative error that is allowed. It gives their moves,
    and then those of any stiff fields.
    """

    keeps_mass = True  # whether a solve by multigrid ends by making each residual sum to zero

    def __init__(self, operator: SystemOperator) -> None:
        super().__init__(self._factor_matrix)
        self.operator, self.space = operator, operator.space
        self._direct: dict[tuple[int, int], Unsymmetric] = {}  # by their width and first species
        self._iterative: dict[tuple[int, ...], MultigridSolver] = {}  # by their species

    def is_iterative(self, matrix: NewtonMatrix) -> bool:
        """Say whether the solves with this ``matrix`` are by multigrid."""
        width = len(matrix.values) if matrix.is_coupled else 1
        return is_large(self.space, width) and not matrix.is_factored

    @property
    def spent(self) -> Fraction | int:
        """The cost of all the iterations so far, counted in factors of a whole matrix."""
        count = len(self.operator.species)
        return sum(
            solver.spent * len(species) / count for species, solver in self._iterative.items()
        )

    def is_cheap(self, matrix: NewtonMatrix) -> bool:
        """Say whether a new factor like this ``matrix``'s would cost no more than an iteration."""
        return self.space.cell_dim == 1 or self.is_iterative(matrix)

    def _factor_matrix(self, arrays: Matrix, meter: Meter) -> Solve | None:
        """Give the solve with a ``NewtonMatrix``'s arrays, or None if a block has no factor."""
        matrix = NewtonMatrix(**arrays)
        count, width = len(matrix.dry), len(matrix.values)
        if matrix.is_coupled:
            if (coupled := self._factor_block(matrix, tuple(range(count)), meter)) is None:
                return None

            def solve_together(load: Array, accuracy: float = FULL) -> Array:
                if len(load) < width:
                    load = np.vstack([load, np.zeros((width - len(load), load.shape[1]))])
                return coupled(load, accuracy)

            return solve_together
        parts = [
            self._factor_block(matrix._replace(values=block[None]), (k,), meter)
            for k, block in enumerate(matrix.values)
        ]
        if len(solves := [part for part in parts if part is not None]) < count:
            return None

        def solve_each(load: Array, accuracy: float = FULL) -> Array:
            return np.array([solve(row, accuracy) for solve, row in zip(solves, load)])

        return solve_each

    def _factor_block(
        self, matrix: NewtonMatrix, species: tuple[int, ...], meter: Meter
    ) -> Solve | None:
        """Give the solve with a ``matrix`` that has these ``species``, and perhaps some fields."""
        width = len(matrix.values)
        if not self.is_iterative(matrix):
            meter.factorized(factorization_cost(self.space, width))
            return self._factor_directly(matrix, species[0])
        meter.factorized(_MULTIGRID.of(matrix.values.size))
        if species not in self._iterative:
            stiffnesses = self._stiffnesses(species)
            conserved = len(species) if self.keeps_mass else 0
            self._iterative[species] = MultigridSolver(self.space, stiffnesses, conserved)
        direct = partial(self._factor_directly, matrix, species[0])
        return self._iterative[species].factor(matrix.values, matrix.pointwise, direct)

    def _factor_directly(self, matrix: NewtonMatrix, first: int) -> Solve | None:
        """Factor a ``matrix`` whose unknowns begin with the species ``first``."""
        width = len(matrix.values)
        if (width, first) not in self._direct:
            self._direct[width, first] = Unsymmetric(self.space, width)
        return self._direct[width, first].factor(matrix.in_full(self.space.pattern.diagonal))

    def _stiffnesses(self, species: tuple[int, ...]) -> list[Array]:
        """Give the stiffness matrices of these ``species``, for multigrid to follow.

        A mobility that changes is left out, so that a resumed run has the same aggregates.
        """
        network = self.operator.network
        mobilities = [self.operator.species[k].mobility for k in species]
        steady = [
            mobility.first_conductances
            for mobility in mobilities
            if mobility.mobility and not mobility.changes and mobility.first_conductances.any()
        ]
        return [network.stiffness(conductance) for conductance in steady or [network.conductance]]
