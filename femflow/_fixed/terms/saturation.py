"""The density at which a cell takes a limited flux.

It is the mean ρ̄ of the corners, wherever the mesh resolves the density. But a limited flux no
longer grows with a steep gradient. It tends to some f(ρ), so the equation is locally a conservation
law, whose front is a jump. With ρ̄ a faint tail would run ever more cells ahead of that jump, and
the jump itself would lag.

So a steep cell takes its density as a scheme for conservation laws does, by a limiter like
superbee. Let r be the rise of the density behind the cell, over its fall within the cell. The
density is that of the highest corner at r = 0, the mean for r from ½ to 1, and that of the lowest
corner from r = 4/3 on. A node therefore passes nothing on to an empty one until it is 3/7 full. The
jump stays a few cells wide, and has the speed that the balance of mass gives it.

Newton's matrix leaves out the dependence on the node behind, which is not in the cell.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._compiled import Array

# The contrasts 1 − lowest / highest of a cell's corners, between which the limiter sets in.
_RESOLVED, _STEEP = 0.1, 0.3
# The limiter's slope beyond r = 1. Superbee has 1, which leaves a jump about a cell wider.
_SHARPNESS = 3.0
_STEP = 1e-6  # the step of a difference, over the density


def steep_cells(corners: Array, trace: float) -> Array:
    """Give the cells whose ``corners``, (cells, d + 1), differ much, and exceed a ``trace``."""
    lowest, highest = reduce(np.minimum, corners.T), reduce(np.maximum, corners.T)
    return np.flatnonzero((lowest < (1 - _RESOLVED) * highest) & (highest > trace))


class Saturation(NamedTuple):
    """The steep ``cells``, in each of which the flux is saturated by some ``share`` from 0 to 1.

    ``behind`` has the highest density at or next to each one's corners. The pressure goes as ρ^m.
    """

    cells: Array
    share: Array
    behind: Array
    m: float

    def limited(self, corners: Array) -> Array:
        """Give the density ρ* for M and a factor for M, (2, cells), from ρ at the ``corners``.

        The scheme's flux has the pressure's mean slope over the cell. The factor puts p′(ρ*) in its
        place, so that the whole of f(ρ) is taken at ρ*.
        """
        highest = corners.max(axis=1)
        lowest, mean = corners.min(axis=1) / highest, corners.mean(axis=1) / highest
        r = (self.behind / highest - 1) / (1 - lowest)
        to_mean, to_lowest = np.minimum(2 * r, 1), (_SHARPNESS * (r - 1)).clip(0, 1)
        wanted = 1 - to_mean * (1 - mean) - to_lowest * (mean - lowest)
        share = self.share * ((1 - lowest - _RESOLVED) / (_STEEP - _RESOLVED)).clip(0, 1)
        density = np.maximum(mean + share * (wanted - mean), 0)
        ratio = self.m * density ** (self.m - 1) * (1 - lowest) / (1 - lowest**self.m)
        return np.array([highest * density, 1 + share * (ratio - 1)])

    def slopes(self, corners: Array) -> Array:
        """Give the derivatives of ``limited`` in the ``corners``, (2, cells, d + 1), for Newton."""
        step = _STEP * corners.max(axis=1)
        moved = [self.limited(corners + np.outer(step, e)) for e in np.eye(corners.shape[1])]
        return np.moveaxis((moved - self.limited(corners)) / step, 0, 2)
