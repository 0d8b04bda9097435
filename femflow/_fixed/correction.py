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
from .factorizer import MatrixFactorizer
from .newton_matrix import NewtonMatrix, newton_matrix, secant_steps
from .system import SystemOperator, SystemRates

Fields = Mapping[int, Array]  # the values of some fields, by their places in the system

_SAME = 1e-6  # two shifts this close come from steps of one length
_FACTORED_STEPS = 20  # after which multigrid is tried again, so that such trials cost little


class Solved(NamedTuple):
    """The densities at the end of a step, and the total rates of production and of inflow there.

    ``rates`` is there only if the solution has been settled and evaluated already. If several
    species have each been solved for alone, ``produced`` has the rate of their sources,
    (species, nodes).
    """

    rho: Array
    totals: Array
    rates: SystemRates | None = None
    produced: Array | None = None


class StepEquation(NamedTuple):
    """The equation σ w (ρ − a) = g(ρ) of one step, with the ``shift`` σ and the ``anchor`` a.

    The step begins at the densities ``start``, and errors are measured as shares of the ``masses``.
    ``evaluate`` gives the rates at some densities, and solves for the fields that it is not given.
    ``settle`` makes a solution admissible, or gives None if it is too far from that.
    An iterative solve may leave the share ``accuracy`` of a correction undone.
    """

    evaluate: Callable[[Array, Fields], SystemRates]
    shift: float
    anchor: Array
    start: Array
    masses: Array
    settle: Callable[[Solved], Solved | None]
    accuracy: float


class Size(NamedTuple):
    """Two measures of a change in the densities.

    ``total`` is the sum over the species of ‖change‖₁ / mass. ``local`` is the largest change at
    any node, over its species' peak.
    """

    total: float
    local: float


class Correction(NamedTuple):
    """A ``move`` of the unknowns, its ``size``, and the ``unknown`` and ``fields`` that it gives.

    At a dry node the unknown is not a density, but stands for what the node withholds. ``solved``
    has the densities themselves, which the move leaves alone at those nodes.
    """

    move: Array
    size: Size
    unknown: Array
    fields: Fields
    solved: Solved
    in_fields: float  # the largest relative change of a stiff field, which magnifies the densities'


@kernel
def _size(change: Array, rho: Array, weights: Array, masses: Array, volume: float) -> Array:
    """Give the two numbers of a ``Size``. A peak counts as at least the mass over the volume."""
    total = local = 0.0
    for k in range(len(rho)):
        l1_norm, largest, peak = 0.0, 0.0, masses[k] / volume
        for i in range(len(weights)):
            l1_norm += weights[i] * abs(change[k, i])
            largest, peak = max(largest, abs(change[k, i])), max(peak, rho[k, i])
        total, local = total + l1_norm / masses[k], max(local, largest / peak)
    return np.array([total, local])


def is_exact(factor: Factor, shift: float) -> bool:
    """Say whether a factor was made at this ``shift``, so for a step of this length and order."""
    return math.isclose(shift, factor.shift, rel_tol=_SAME)


class Corrector:
    """Makes the corrections within one step, with the ``factors`` of Newton's matrix σ w − g′.

    Once a step's multigrid iterations have cost as much as a factor, the matrices are factored.
    ``factored_steps`` counts the steps for which that still holds.
    """

    def __init__(
        self,
        operator: SystemOperator,
        factorizer: MatrixFactorizer,
        factors: StepFactors,
        factored_steps: int,
    ) -> None:
        self.factored_steps = factored_steps
        self._spent = 0.0
        self.operator = operator
        self.space = operator.space
        self.volume = operator.volume
        self.factorizer, self.factors = factorizer, factors

    def refactor(self, equation: StepEquation, rates: SystemRates) -> Factor:
        """Make Newton's matrix at these ``rates``, and give its factor."""
        self.factors.discard()
        operator, shift = self.operator, equation.shift
        rise = rates.rhs / (shift * self.space.weights) - (rates.rho - equation.anchor)
        steps = secant_steps(operator, rates.rho, rise)
        matrix = newton_matrix(operator, rates, shift, steps, may_iterate=not self.factored_steps)
        matrix = matrix._replace(is_factored=self.factored_steps > 0)
        if (factor := self.factors.renew(matrix._asdict(), shift)) is None:
            raise StepFailed("the step's matrix was singular")
        return factor

    def is_cheap(self, factor: Factor) -> bool:
        """Say whether a new factor would cost no more than an iteration."""
        return self.factorizer.is_cheap(NewtonMatrix(**factor.matrix))

    def is_iterative(self, factor: Factor) -> bool:
        """Say whether this ``factor`` solves by iterations, and so only as far as it is asked."""
        return self.factorizer.is_iterative(NewtonMatrix(**factor.matrix))

    def is_too_slow(self, factor: Factor) -> bool:
        """Say whether this ``factor`` iterates, though that has proved slower than factoring."""
        return self.factored_steps > 0 and self.is_iterative(factor)

    def inherited(self, shift: float) -> Factor | None:
        """Give the last step's factor for a step with this ``shift``, or None if it will not serve.

        Where a new factor is cheap, the old one serves only if it is exact and has wasted nothing.
        """
        if (factor := self.factors.reusable(shift)) is None:
            return None
        if self.is_too_slow(factor):
            return None
        stale = factor.wasted or not is_exact(factor, shift)
        return None if stale and self.is_cheap(factor) else factor

    def fits_dry_nodes(self, factor: Factor, rates: SystemRates) -> bool:
        """Say whether a new factor at these ``rates`` would have the dry columns of this one."""
        matrix = NewtonMatrix(**factor.matrix)
        diagonal = matrix.diagonal(self.space.pattern.diagonal)
        stiff = safeguard.is_stiff(diagonal, factor.shift * self.space.weights)
        return bool((matrix.dry == (rates.shortfall > 0) & stiff).all())

    def size(self, equation: StepEquation, change: Array, rho: Array) -> Size:
        """Measure a ``change`` of the densities ``rho``."""
        return Size(*_size(change, rho, self.space.weights, equation.masses, self.volume).tolist())

    def correction(self, equation: StepEquation, rates: SystemRates, factor: Factor) -> Correction:
        """Give Newton's correction of the iterate that has these ``rates``.

        If the ``factor`` was made at another shift, its matrix is scaled by the ratio of the
        shifts.
        """
        inertia = equation.shift * self.space.weights
        scaling = factor.shift / equation.shift
        matrix = NewtonMatrix(**factor.matrix)
        dirichlet = self.operator.dirichlet
        rho = unknown = rates.rho
        if rates.is_guarded:
            diagonal = np.abs(matrix.diagonal(self.space.pattern.diagonal))
            unknown = rho - rates.shortfall * scaling / diagonal
            unknown.flat[dirichlet] = rho.flat[dirichlet]
            rho = rho - rates.debts / inertia
        residual = rates.rhs - inertia * (rho - equation.anchor)
        totals = rates.totals
        if len(dirichlet):
            totals[1] -= residual.flat[dirichlet].sum()  # the boundary makes that up
            residual.flat[dirichlet] = 0
        stiff = [(k, rates.fields[k]) for k in matrix.stiff.tolist()]
        load = residual * scaling
        if stiff:
            load = np.vstack([load, *(field.residual for _, field in stiff)])
        spent = self.factorizer.spent
        moves = factor.solve(load, equation.accuracy)
        self._spent += float(self.factorizer.spent - spent)
        if self._spent > 1:
            self.factored_steps = _FACTORED_STEPS
        move, field_moves = moves[: len(rho)], moves[len(rho) :]
        move.flat[dirichlet] = 0
        if not self.operator.system.keeps_mass:
            totals += (matrix.totals @ moves[:, :, None]).sum(axis=0)[:, 0] / scaling
        fields = {k: field.values + change for (k, field), change in zip(stiff, field_moves)}
        in_fields = max(np.abs(field_moves).max(axis=1) / matrix.field_sizes) if stiff else 0.0
        produced = None
        if len(rho) > 1 and not matrix.is_coupled:
            produced = matrix.totals[:, 0] * move / scaling
            for row, species_rates in zip(produced, rates.species):
                row += species_rates.produced
        solved = Solved(rho + move * ~matrix.dry, totals, produced=produced)
        size = self.size(equation, move, rates.rho)
        return Correction(move, size, unknown + move, fields, solved, float(in_fields))
