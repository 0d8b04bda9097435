"""Newton's matrix σ w − g′ for an implicit step on the fixed mesh, and its factors.

Each species has a block of its own. Where species and fields act on one another slowly beside σ,
those blocks serve alone, and the iteration makes up for the rest. Otherwise the blocks between
them are added, and a stiff field joins the unknowns with its own equation. Multigrid takes the
blocks of a reaction however mild it is, as they cost it little. ``secants`` says how this matrix
differs from the true Jacobian.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._stepping.iterative import is_large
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

    ``values`` is (unknowns, unknowns, entries), with the stiff fields after the species. If the
    species meet only within a node, as in a reaction, it is (species, entries), and ``pointwise``
    has the rest, (species, species, nodes). Without that, each species is solved for alone.

    ``totals`` has the derivatives of the total rates of production and of inflow, (unknowns, 2,
    nodes). ``dry`` marks the nodes whose unknown is what they withhold, (species, nodes).
    """

    values: Array
    totals: Array
    dry: Array
    stiff: Array = np.empty(0, int)  # the stiff fields' places in the system
    field_sizes: Array = np.empty(0)  # the sizes that their corrections are measured against
    pointwise: Array | None = None
    is_factored: bool = False  # whether multigrid has proved too slow for the matrices of late
    is_mild: bool = False  # whether the species are coupled only because that costs little

    @property
    def is_coupled(self) -> bool:
        """Whether several unknowns at each node are solved for together."""
        return self.values.ndim == 3 or self.pointwise is not None

    def in_full(self, places: Array) -> Array:
        """Give all the blocks, (unknowns, unknowns, entries). The diagonal is at these places."""
        if self.pointwise is None:
            return self.values
        count = len(self.values)
        values = np.zeros((count, *self.values.shape))
        values[:, :, places] = self.pointwise
        values[range(count), range(count)] = self.values
        return values

    def diagonal(self, places: Array) -> Array:
        """Give the diagonal of each species' own block, whose entries are at these ``places``."""
        count = len(self.dry)
        values = self.values[..., places]
        return values if values.ndim == 2 else values[range(count), range(count)]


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
    operator: SystemOperator,
    rates: SystemRates,
    shift: float,
    step: Array,
    may_iterate: bool = True,
) -> NewtonMatrix:
    """Give σ w − g′ at the ``shift`` σ, by secants over a ``step`` in each density.

    Its solves are by factors if the mesh is small, or if they ``may_iterate`` no longer.
    """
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
    between, cross_totals = _cross_blocks(operator, rates, step, stiff, damping)
    pattern = operator.space.pattern
    is_pointwise = all(len(block) == dry.shape[1] for block in between.values())
    is_mild = not stiff and _coupling_rate(operator, between, rates.rho) < _MILD * shift
    if is_mild and not (is_pointwise and may_iterate and is_large(operator.space, 1)):
        return NewtonMatrix(diagonal, totals, dry)
    width = count + len(stiff)
    values = np.zeros((width, width, dry.shape[1] if is_pointwise else pattern.size))
    for pair, block in between.items():
        values[pair][np.s_[:] if len(block) == values.shape[2] else pattern.diagonal] = block
    if dry.any():  # a dry node's density does not change, so no other equation feels it
        values[:, :count] *= ~dry if is_pointwise else ~dry[:, pattern.row]
        cross_totals[:count] *= ~dry[:, None]
    cross_totals[:count] += totals
    if is_pointwise:
        return NewtonMatrix(diagonal, cross_totals, dry, pointwise=values, is_mild=is_mild)
    values[range(count), range(count)] = diagonal
    sizes = [operator.size_of(operator.fields[k], rates.fields[k]) for k in stiff]
    return NewtonMatrix(values, cross_totals, dry, np.array(stiff, int), np.array(sizes))


def _cross_blocks(
    operator: SystemOperator,
    rates: SystemRates,
    step: Array,
    stiff: list[int],
    damping: Array | None,
) -> tuple[dict[tuple[int, int], Array], Array]:
    """Give the blocks between species and those of the ``stiff`` fields, and the totals.

    The blocks are listed by their row and column, and one that is diagonal has only a value for
    each node. The totals are the derivatives of production and inflow, as in ``NewtonMatrix``.
    ``step`` (species, nodes) has the changes of density for the secants, and ``damping`` scales the
    derivatives of production.
    """
    count = len(step)
    width = len(step) + len(stiff)
    t = rates.coefficients[0].t
    blocks: dict[tuple[int, int], Array] = {}
    totals = np.zeros((width, 2, step.shape[1]))
    factors = 1.0 if damping is None else damping
    columns = [(k, name, step[k]) for k, name in enumerate(operator.names if count > 1 else [])]
    for place, k in enumerate(stiff, count):
        field, solved = operator.fields[k], rates.fields[k]
        row = field.matrix_row(t, rates.rho, operator.names, solved.values, step)
        blocks.update(
            {(place, column): block for column, block in zip([*range(count), place], row)}
        )
        field_step = np.full(step.shape[1], _STEP * operator.size_of(field, solved))
        columns.append((place, field.equation.name, field_step))
    for k, (species, species_rates) in enumerate(zip(operator.species, rates.species)):
        for column, name, change in columns:
            if column != k and name in species.feels:
                block, total = secants.cross_block(species, species_rates, name, change, factors)
                blocks[k, column] = block
                totals[column] += total
    return blocks, totals


def _coupling_rate(
    operator: SystemOperator, between: dict[tuple[int, int], Array], rho: Array
) -> float:
    """Estimate the highest rate at which the species change one another, by a scaled row sum."""
    space = operator.space
    rates = np.zeros((len(rho), len(rho)))
    for pair, block in between.items():
        sums = np.abs(block)
        if len(block) > len(space):
            sums = np.add.reduceat(sums, space.pattern.start[:-1])
        rates[pair] = (sums / space.weights).max()
    sizes = np.maximum(rho.max(axis=1), operator.scales[:, 0])
    return float((rates @ sizes / sizes).max())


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
