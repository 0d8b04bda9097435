"""Newton's matrix σ w − g′ for an implicit step on the fixed mesh, and its factors.

Each species has a block of its own. Where species and fields act on one another slowly beside σ,
those blocks serve alone, and the iteration makes up for the rest. Otherwise the blocks between
them are added, and a stiff field joins the unknowns with its own equation. ``secants`` says how
this matrix differs from the true Jacobian.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._space.space import Space
from .._stepping.factors import Factorizer
from .._stepping.linear import Solve, Unsymmetric, factorization_cost
from .._stepping.work import Meter
from . import reactions, safeguard, secants
from .fluxes import MOBILITY
from .system import Field, SystemOperator, SystemRates
from .terms.tension import TensionField

# The highest rate of a coupling, over σ, at which its block is left out. That ratio is then the
# iteration's contraction.
_MILD = 0.3
_STEP = 1e-6  # the step of a secant, over the size of its density or its field


class NewtonMatrix(NamedTuple):
    """The entries of Newton's matrix, with what is needed to apply its corrections.

    ``values`` is (species, entries) if each species is solved for alone. Otherwise it is
    (unknowns, unknowns, entries), with the stiff fields after the species. ``totals`` has the
    derivatives of the total rates of production and of inflow, (unknowns, 2, nodes). ``dry`` marks
    the nodes whose unknown is what they withhold, (species, nodes).
    """

    values: Array
    totals: Array
    dry: Array
    stiff: Array = np.empty(0, int)  # the stiff fields' places in the system
    field_sizes: Array = np.empty(0)  # the sizes that their corrections are measured against

    def diagonal(self, places: Array) -> Array:
        """Give the diagonal of each species' own block, whose entries are at these ``places``."""
        count = len(self.dry)
        values = self.values[..., places]
        return values if values.ndim == 2 else values[range(count), range(count)]


class MatrixFactorizer(Factorizer):
    """Factors Newton's matrices on a ``space``.

    A solve takes each species' load. It gives their moves, and then those of any stiff fields.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(self._factor_matrix)
        self.space = space
        self._solvers: dict[tuple[int, int], Unsymmetric] = {}  # by their width and first species

    def is_cheap(self, matrix: Arrays) -> bool:
        """Say whether a new factor like this ``matrix``'s would cost no more than an iteration."""
        is_iterative = matrix["values"].ndim == 2 and self._solvers[1, 0].iterative
        return is_iterative or self.space.cell_dim == 1

    def _factor_block(self, values: Array, width: int, first: int, meter: Meter) -> Solve | None:
        """Factor a block of ``width`` unknowns at each node, from the species ``first`` on."""
        if (width, first) not in self._solvers:
            self._solvers[width, first] = Unsymmetric(self.space, width)
        meter.factorized(factorization_cost(self.space, width))
        return self._solvers[width, first].factor(values)

    def _factor_matrix(self, matrix: Arrays, meter: Meter) -> Solve | None:
        """Give the solve with a ``NewtonMatrix``'s arrays, or None if a block has no factor."""
        values = matrix["values"]
        if values.ndim == 2:
            parts = [self._factor_block(block, 1, k, meter) for k, block in enumerate(values)]
            if len(solves := [part for part in parts if part is not None]) < len(parts):
                return None
            return lambda load: np.array([solve(row) for solve, row in zip(solves, load)])
        if (coupled := self._factor_block(values, len(values), 0, meter)) is None:
            return None
        return lambda load: coupled(np.pad(load, ((0, len(values) - len(load)), (0, 0))))


def secant_steps(operator: SystemOperator, rho: Array, rise: Array | None = None) -> Array:
    """Give the step of the secant in each density: a small share of those round its node.

    Under degenerate diffusion p′(0) = 0, so an empty node's secant runs on to its neighbours'
    density. It stops short of that at the ``rise`` that would make up the node's own residual.
    """
    highest = np.array([operator.network.highest(density) for density in rho])
    # A smaller step would be lost in the rounding of what the other terms add.
    is_added_to = any(part.may_sink or part.depends_on - {"rho"} for part in operator.species)
    step = _STEP * np.maximum(highest, (1e-5 if is_added_to else 1e-100) * operator.scales)
    if rise is None:
        return step
    is_degenerate = [[not species.pressures.linear] for species in operator.species]
    return np.maximum(step, np.minimum(rise, highest - rho) * is_degenerate)


def newton_matrix(
    operator: SystemOperator, rates: SystemRates, shift: float, step: Array
) -> NewtonMatrix:
    """Give σ w − g′ at the ``shift`` σ, by secants over a ``step`` in each density."""
    pairs = [*zip(operator.species, rates.species)]
    count = len(step)
    species_interact = count > 1 and any(
        species.depends_on & {*operator.names} for species, _ in pairs
    )
    damping = reactions.damping(operator, rates, shift, step) if species_interact else None
    blocks = [secants.diagonal_block(*pair, shift, h, damping) for pair, h in zip(pairs, step)]
    diagonal, totals = (np.array(part) for part in zip(*blocks))
    dry = np.array(
        [
            safeguard.dry_columns(*pair, shift, block, total)
            for pair, block, total in zip(pairs, diagonal, totals)
        ]
    )
    stiff = [
        k for k, field in enumerate(operator.fields) if _is_stiff(operator, field, rates, shift)
    ]
    if not (stiff or species_interact):
        return NewtonMatrix(diagonal, totals, dry)
    values, cross_totals = _cross_blocks(operator, rates, step, stiff, damping)
    if not stiff and _coupling_rate(operator, values, rates.rho) < _MILD * shift:
        return NewtonMatrix(diagonal, totals, dry)
    if dry.any():  # a dry node's density does not change, so no other equation feels it
        values[:, :count] *= ~dry[:, operator.space.pattern.row]
        cross_totals[:count] *= ~dry[:, None]
    values[range(count), range(count)] = diagonal
    cross_totals[:count] += totals
    sizes = [operator.size_of(operator.fields[k], rates.fields[k]) for k in stiff]
    return NewtonMatrix(values, cross_totals, dry, np.array(stiff, int), np.array(sizes))


def _cross_blocks(
    operator: SystemOperator,
    rates: SystemRates,
    step: Array,
    stiff: list[int],
    damping: Array | None,
) -> tuple[Array, Array]:
    """Give the blocks between species and those of the ``stiff`` fields, and the totals.

    The totals are the derivatives of production and inflow. Both results are shaped as in
    ``NewtonMatrix``, and each species' own block is left as zero. ``step`` (species, nodes) has the
    changes of density for the secants, and ``damping`` scales the derivatives of production.
    """
    count = len(step)
    width = len(step) + len(stiff)
    t = rates.coefficients[0].t
    values = np.zeros((width, width, operator.space.pattern.size))
    totals = np.zeros((width, 2, step.shape[1]))
    factors = 1.0 if damping is None else damping
    columns = [(k, name, step[k]) for k, name in enumerate(operator.names if count > 1 else [])]
    for place, k in enumerate(stiff, count):
        field, solved = operator.fields[k], rates.fields[k]
        row = field.matrix_row(t, rates.rho, operator.names, solved.values, step)
        values[place, [*range(count), place]] = row
        field_step = np.full(step.shape[1], _STEP * operator.size_of(field, solved))
        columns.append((place, field.equation.name, field_step))
    for k, (species, species_rates) in enumerate(zip(operator.species, rates.species)):
        for column, name, change in columns:
            if name in species.feels:
                block, total = secants.cross_block(species, species_rates, name, change, factors)
                values[k, column] = block
                totals[column] += total
    return values, totals


def _coupling_rate(operator: SystemOperator, between: Array, rho: Array) -> float:
    """Estimate the highest rate at which the species change one another, by a scaled row sum."""
    space = operator.space
    rates = np.add.reduceat(np.abs(between), space.pattern.start[:-1], axis=2) / space.weights
    sizes = np.maximum(rho.max(axis=1), operator.scales[:, 0])
    return float((rates.max(axis=2) @ sizes / sizes).max())


def _is_stiff(operator: SystemOperator, field: Field, rates: SystemRates, shift: float) -> bool:
    """Say whether a field's Debye rate Σ |production × sensitivity| M ρ / D is more than mild.

    A tension always is, and so is a field that the user's functions name or that names a species.
    """
    if isinstance(field, TensionField):
        return True
    equation = field.equation
    ends = operator.network.ends.ravel()
    if equation.source.variables or equation.decay.variables or operator.is_named(field):
        return True
    strengths = np.abs(equation.production * equation.sensitivity)
    response = sum(
        strength
        * part.rho
        * part.nodes[:, MOBILITY]
        * np.bincount(ends, part.coefficients.conductance.repeat(2), len(part.rho))
        for strength, part in zip(strengths, rates.species)
    )
    return bool((response / field.matrix[operator.space.pattern.diagonal]).max() > _MILD * shift)
