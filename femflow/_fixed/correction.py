"""One correction of Newton's method on the fixed mesh, and the factors that it is solved with.

The total rates of production and of inflow are evaluated at each iterate, and take the same linear
correction as the density. What an edge takes from one node it gives to another, in the residual
and in the matrix alike. So every corrected iterate balances its mass to rounding, however far it
is from convergence, and so does any mixture of them.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from .._compiled import Array, kernel
from .._stepping.discretisation import StepFailed
from .._stepping.factors import Factor, StepFactors
from . import safeguard
from .newton_matrix import MatrixFactorizer, NewtonMatrix, newton_matrix, secant_steps
from .system import SystemOperator, SystemRates

Fields = Mapping[int, Array]  # the values of some fields, by their places in the system

_SAME = 1e-6  # two shifts this close come from steps of one length


class Solved(NamedTuple):
    """The densities at the end of a step, and the total rates of production and of inflow there.

    If it has been settled and evaluated already, it has its ``rates``. If each species has
    been solved for alone, ``produced`` has the rate of its sources at each node.
    """

    rho: Array
    totals: Array
    rates: SystemRates | None = None
    produced: Array | None = None


class StepEquation(NamedTuple):
    """σ w (ρ − a) = g(ρ), from the densities ``start``. Errors are shares of the ``masses``.

    ``evaluate`` solves for the fields that it is not given. ``settle`` makes a solution admissible,
    or gives None if it is too far from that.
    """

    evaluate: Callable[[Array, Fields], SystemRates]
    shift: float
    anchor: Array
    start: Array
    masses: Array
    settle: Callable[[Solved], Solved | None]


class Size(NamedTuple):
    """Of a change: Σ ‖change‖₁ / mass over the species, and its most at a node over the peak."""

    total: float
    local: float


class Correction(NamedTuple):
    """A ``move`` of the unknowns, its ``size``, and the ``unknown`` and ``fields`` that it gives.

    ``solved`` is what that stands for, with no density at the dry nodes.
    """

    move: Array
    size: Size
    unknown: Array
    fields: Fields
    solved: Solved
    in_fields: float  # the largest relative change of a stiff field, which magnifies the densities'


@kernel
def _size(change: Array, rho: Array, weights: Array, masses: Array, volume: float) -> Array:
    total = local = 0.0
    for k in range(len(rho)):
        own, most, peak = 0.0, 0.0, masses[k] / volume
        for i in range(len(weights)):
            own += weights[i] * abs(change[k, i])
            most, peak = max(most, abs(change[k, i])), max(peak, rho[k, i])
        total, local = total + own / masses[k], max(local, most / peak)
    return np.array([total, local])


def is_exact(factor: Factor, shift: float) -> bool:
    """Whether it was made for a step of this length and order."""
    return math.isclose(shift, factor.shift, rel_tol=_SAME)


class Corrector:
    """Makes the corrections within one step, with the ``factors`` of Newton's matrix σ w − g′."""

    def __init__(
        self, operator: SystemOperator, factorizer: MatrixFactorizer, factors: StepFactors
    ) -> None:
        self.operator, self.space, self.volume = operator, operator.space, operator.volume
        self.factorizer, self.factors = factorizer, factors

    def refactor(self, equation: StepEquation, rates: SystemRates) -> Factor:
        """Make Newton's matrix at these ``rates``, and give its factor."""
        self.factors.discard()
        operator, shift = self.operator, equation.shift
        rise = rates.rhs / (shift * self.space.weights) - (rates.rho - equation.anchor)
        matrix = newton_matrix(operator, rates, shift, secant_steps(operator, rates.rho, rise))
        if (factor := self.factors.renew(matrix._asdict(), shift)) is None:
            raise StepFailed("the step's matrix was singular")
        return factor

    def is_cheap(self, factor: Factor) -> bool:
        """Say whether a new factor would cost no more than an iteration."""
        return self.factorizer.is_cheap(factor.matrix)

    def inherited(self, shift: float) -> Factor | None:
        """The last step's factor. If a new one is cheap, only for as long as it is exact."""
        if (factor := self.factors.reusable(shift)) is None:
            return None
        stale = factor.wasted or not is_exact(factor, shift)
        return None if stale and self.is_cheap(factor) else factor

    def fits_dry_nodes(self, factor: Factor, rates: SystemRates) -> bool:
        """Whether a new factor would have the same dry columns."""
        matrix = NewtonMatrix(**factor.matrix)
        diagonal = matrix.diagonal(self.space.pattern.diagonal)
        stiff = safeguard.is_stiff(diagonal, factor.shift * self.space.weights)
        return bool((matrix.dry == (rates.shortfall > 0) & stiff).all())

    def size(self, equation: StepEquation, change: Array, rho: Array) -> Size:
        return Size(*_size(change, rho, self.space.weights, equation.masses, self.volume).tolist())

    def correction(self, equation: StepEquation, rates: SystemRates, factor: Factor) -> Correction:
        """A factor of another shift stands for its matrix, scaled by the ratio of the shifts."""
        inertia, scaling = equation.shift * self.space.weights, factor.shift / equation.shift
        matrix, dirichlet = NewtonMatrix(**factor.matrix), self.operator.dirichlet
        rho = unknown = rates.rho
        if rates.is_guarded:
            diagonal = np.abs(matrix.diagonal(self.space.pattern.diagonal))
            unknown = rho - rates.shortfall * scaling / diagonal
            unknown.flat[dirichlet] = rho.flat[dirichlet]
            rho = rho - rates.debts / inertia
        residual, totals = rates.rhs - inertia * (rho - equation.anchor), rates.totals
        if len(dirichlet):
            totals[1] -= residual.flat[dirichlet].sum()  # the boundary makes that up
            residual.flat[dirichlet] = 0
        stiff = [(k, rates.fields[k]) for k in matrix.stiff.tolist()]
        load = residual * scaling
        moves = factor.solve(np.vstack([load, *(f.residual for _, f in stiff)]) if stiff else load)
        move, of_fields = moves[: len(rho)], moves[len(rho) :]
        move.flat[dirichlet] = 0
        if not self.operator.system.keeps_mass:
            totals += (matrix.totals @ moves[:, :, None]).sum(axis=0)[:, 0] / scaling
        fields = {k: own.values + change for (k, own), change in zip(stiff, of_fields)}
        in_fields = max(np.abs(of_fields).max(axis=1) / matrix.field_sizes) if stiff else 0.0
        produced = None
        if len(rho) > 1 and matrix.values.ndim == 2:
            produced = matrix.totals[:, 0] * move / scaling
            for row, own in zip(produced, rates.species):
                row += own.produced
        solved = Solved(rho + move * ~matrix.dry, totals, produced=produced)
        size = self.size(equation, move, rates.rho)
        return Correction(move, size, unknown + move, fields, solved, float(in_fields))
