"""Keeping reactions between species from leading Newton's method to an unstable root.

A step's matrix has the part σ − R at each node, where R is the Jacobian of the species' sources.
If R has an eigenvalue above σ, the correction points away from the root that the solution follows,
and so R is scaled down. It is scaled as a whole. Then whatever sum of the sources vanishes still
vanishes in the matrix, and each iterate keeps the sums of masses that the reactions conserve.
"""

import numpy as np

from .._compiled import Array
from .differences import Arguments
from .secants import MOST_GROWTH
from .system import SystemOperator, SystemRates


def damping(operator: SystemOperator, rates: SystemRates, shift: float, step: Array) -> Array:
    """Give the factor on R at each node, from secants over a ``step`` in each density.

    It is 1 unless some species' own source grows faster than the ``shift`` σ.
    """
    count, nodes = step.shape
    growth_limit = MOST_GROWTH * shift
    factors = np.ones(nodes)
    reacting = [k for k, species in enumerate(operator.species) if species.supplies]
    t = rates.coefficients[0].t
    others = rates.species[0].others
    storage = operator.space.weights / operator.space.without_storage.weights
    values = {k: operator.species[k].supply(Arguments(t, rates.rho[k], others)) for k in reacting}

    def secant(row: int, column: int) -> Array:
        """Give the entry of R in this ``row`` and ``column``, at each node."""
        moved = {**others, operator.names[column]: rates.rho[column] + step[column]}
        source = operator.species[row].supply(Arguments(t, moved[operator.names[row]], moved))
        return (source - values[row]) / step[column] / storage

    growing = np.flatnonzero(np.any([secant(k, k) > growth_limit for k in reacting], axis=0))
    if len(growing):
        blocks = np.zeros((len(growing), count, count))
        for row in reacting:
            for column, name in enumerate(operator.names):
                if column == row or name in operator.species[row].depends_on:
                    blocks[:, row, column] = secant(row, column)[growing]
        fastest = np.linalg.eigvals(np.nan_to_num(blocks)).real.max(axis=1)
        factors[growing] = growth_limit / np.maximum(fastest, growth_limit)
    return factors
