"""The matrix σ w − g′ of an implicit step on the fixed mesh.

Each species has a block of its own. Where species and fields act on one another slowly beside σ,
those blocks serve alone, and the iteration makes up for the rest. Otherwise the blocks between
them are added, and a stiff field joins the unknowns with its own equation.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._stepping.field_solver import FieldSolution, FieldSolver
from . import reactions, safeguard
from .fluxes import MOBILITY, PRESSURE
from .system import SystemOperator, SystemRates
from .tension import Tension

_MILD = 0.3  # a coupling's rate over σ, which is the iteration's contraction without its block
_STEP = 1e-6  # of a difference in a field, over its size


class Jacobian(NamedTuple):
    """``values`` is (species, entries) if each species goes alone.

    Otherwise it is (unknowns, unknowns, entries), with the stiff fields after the species.
    ``totals`` has the derivatives of the total rates of production and of inflow, (unknowns, 2,
    nodes). ``dry`` marks the nodes whose unknown is what they withhold.
    """

    values: Array
    totals: Array
    dry: Array
    stiff: Array = np.empty(0, int)  # those fields' places in the system
    field_sizes: Array = np.empty(0)  # that their corrections are measured against

    def diagonal(self, places: Array) -> Array:
        """That of each species' own block, whose entries are at these ``places``."""
        count, values = len(self.dry), self.values[..., places]
        return values if values.ndim == 2 else values[range(count), range(count)]


def jacobian(operator: SystemOperator, rates: SystemRates, shift: float, step: Array) -> Jacobian:
    """By secants over a ``step`` in each density."""
    pairs, count = [*zip(operator.species, rates.species)], len(step)
    react = count > 1 and any(own.depends_on & {*operator.names} for own in operator.species)
    damping = reactions.damping(operator, rates, shift, step) if react else None
    blocks = [species.own_block(own, shift, h, damping) for (species, own), h in zip(pairs, step)]
    own, totals = (np.array(part) for part in zip(*blocks))
    dry = np.array(
        [safeguard.dry_columns(*pair, shift, *block) for pair, *block in zip(pairs, own, totals)]
    )
    stiff = [k for k, f in enumerate(operator.fields) if _is_stiff(operator, f, rates, shift)]
    if not (stiff or react):
        return Jacobian(own, totals, dry)
    values, crossed = _cross_blocks(operator, rates, step, stiff, damping)
    if not stiff and _coupling_rate(operator, values, rates.rho) < _MILD * shift:
        return Jacobian(own, totals, dry)
    if dry.any():  # a dry node's density does not change, so no other equation feels it
        values[:, :count] *= ~dry[:, operator.space.pattern.row]
        crossed[:count] *= ~dry[:, None]
    values[range(count), range(count)] = own
    crossed[:count] += totals
    sizes = [_field_size(operator, operator.fields[k], rates.fields[k]) for k in stiff]
    return Jacobian(values, crossed, dry, np.array(stiff, int), np.array(sizes))


def _cross_blocks(
    operator: SystemOperator,
    rates: SystemRates,
    step: Array,
    stiff: list[int],
    damping: Array | None,
) -> tuple[Array, Array]:
    """All but the species' own blocks, with the ``stiff`` fields, and their parts of the totals."""
    count, width = len(step), len(step) + len(stiff)
    values = np.zeros((width, width, operator.space.pattern.size))
    totals = np.zeros((width, 2, step.shape[1]))
    factors = 1.0 if damping is None else damping
    columns = [(k, name, step[k]) for k, name in enumerate(operator.names if count > 1 else [])]
    for place, k in enumerate(stiff, count):
        field = operator.fields[k]
        row = (
            field.row()
            if isinstance(field, Tension)
            else _field_row(operator, field, k, rates, step)
        )
        values[place, [*range(count), place]] = row
        size = _field_size(operator, field, rates.fields[k])
        columns.append((place, field.equation.name, np.full(step.shape[1], _STEP * size)))
    for own_row, (species, own) in enumerate(zip(operator.species, rates.species)):
        felt = species.depends_on.union(name for name, _ in species.feels)
        for column, name, change in columns:
            if name in felt:
                values[own_row, column], more = species.cross_block(own, name, change, factors)
                totals[column] += more
    return values, totals


def _coupling_rate(operator: SystemOperator, between: Array, rho: Array) -> float:
    """About the highest rate at which the species change one another: a scaled row sum."""
    space = operator.space
    rates = np.add.reduceat(np.abs(between), space.pattern.start[:-1], axis=2) / space.weights
    sizes = np.maximum(rho.max(axis=1), operator.scales[:, 0])
    return float((rates.max(axis=2) @ sizes / sizes).max())


def _is_stiff(
    operator: SystemOperator, field: FieldSolver | Tension, rates: SystemRates, shift: float
) -> bool:
    """Whether the Debye rate Σ |production × sensitivity| M ρ / D is more than mild."""
    if isinstance(field, Tension):
        return True
    equation, ends = field.equation, operator.network.ends.ravel()
    if equation.source.local or equation.decay.local or operator.is_named(field):
        return True
    answer = sum(
        strength
        * own.rho
        * own.nodes[:, MOBILITY]
        * np.bincount(ends, own.coefficients.conductance.repeat(2), len(own.rho))
        for strength, own in zip(np.abs(equation.production * equation.sensitivity), rates.species)
    )
    return bool((answer / field.matrix[operator.space.pattern.diagonal]).max() > _MILD * shift)


def _field_row(
    operator: SystemOperator, field: FieldSolver, place: int, rates: SystemRates, step: Array
) -> Array:
    """The derivatives of a field's equation in each species, and in the field itself."""
    space, pattern, equation = field.space, operator.space.pattern, field.equation
    rows, rho, t = np.zeros((len(step) + 1, pattern.size)), rates.rho, rates.coefficients[0].t

    def source(rho: Array) -> Array:
        there = space.x, t, rho.sum(axis=0), dict(zip(operator.names, rho))
        return equation.source(*there) - equation.decay(*there) * rates.fields[place].values

    for k, unit in enumerate(np.eye(len(rho))):
        secant = (source(rho + unit[:, None] * step) - source(rho)) / step[k]
        rows[k, pattern.diagonal] = -space.weights * (equation.production[k] + secant)
    rows[-1] = field.matrix
    # A faint decay takes the place of the mean that a floating field has removed.
    faint = 1e-3 * np.median(field.stiffness / space.weights) / len(space) ** 2
    rows[-1, pattern.diagonal] += field.floats * space.weights * faint
    rows[:, field.given[pattern.column]] = 0
    rows[-1, pattern.diagonal[field.given]] = field.stiffness[field.given]
    return rows


def _field_size(
    operator: SystemOperator, field: FieldSolver | Tension, solved: FieldSolution
) -> float:
    """Its largest value, or if that is less, the one that would balance a species' pressure."""
    sizes = [
        abs(float(own.pressures.nodes(scale, False)[0, PRESSURE] / scale[0]) / sensitivity)
        for own, scale, sensitivity in zip(
            operator.species, operator.scales, field.equation.sensitivity
        )
        if sensitivity and own.pressures.exist
    ]
    return max(float(np.abs(solved.values).max()), min(sizes, default=0.0)) or 1.0
