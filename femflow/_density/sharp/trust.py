"""Where the fitted pressure is believed, and where the linear interpolant of the density is kept.

The fit takes the pressure to be linear at the front, as it is behind one that moves or rests. Two
things can show that it is not. Each is judged along the front over a few cells, and gives a weight
from 0 to 1. The weights fall gradually, so that the answer is a continuous function of the masses.
"""

import numpy as np

from ..._compiled import Array, index, kernel
from .band import Band

_SWEEPS = 5  # the edges along the front over which the evidence is pooled
_FAIR = 0.8  # the fit's misfit, over the interpolant's, from which the weight falls to 0 at 1
# The pressure's slope in the second ring of wet cells, over that in the first, is 1 if it is
# linear, give or take the nodes' noise. Behind a waiting front, u = s² has a ratio from 1.4 to 3.
_LINEAR, _STEEPENED = 1.04, 1.15  # the ratios between which the weight falls from 1 to 0


def by_misfit(band: Band, fitted: Array, linear: Array) -> Array:
    """Give a weight that is 0 where the fit explains the masses no better than the interpolant.

    ``fitted`` and ``linear`` have the mass that each misplaces at each node. This finds jumps, and
    fronts that a drift has smeared over several cells. The weight is 0 too for a support that is
    too narrow to have a second ring of wet nodes, as nothing then tells the pressure's slope.
    """
    ratio = band.pooled(fitted, _SWEEPS) / np.maximum(band.pooled(linear, _SWEEPS), 1e-300)
    has_slope = band.pooled(1.0 * (band.depth == 2), _SWEEPS) > 0
    return has_slope * np.clip((1 - ratio) / (1 - _FAIR), 0, 1)


@kernel
def _sum_slopes(corners: Array, gradients: Array, depth: Array, u: Array, sums: Array) -> None:
    """Add |∇u| and 1, for each wet cell, to ``sums[ring, :, corner]`` at each of its corners.

    The ring is 0 if the cell's least ``depth`` is 1, and 1 if that is 2.
    """
    for c in range(len(corners)):
        least = 2
        for a in range(corners.shape[1]):
            least = min(least, depth[index(corners[c, a])])
        if least == 0:
            continue
        square = 0.0
        for i in range(gradients.shape[2]):
            component = 0.0
            for a in range(corners.shape[1]):
                component += u[index(corners[c, a])] * gradients[c, a, i]
            square += component**2
        for a in range(corners.shape[1]):
            sums[least - 1, 0, index(corners[c, a])] += np.sqrt(square)
            sums[least - 1, 1, index(corners[c, a])] += 1


def by_convexity(band: Band, pressure: Array) -> Array:
    """Give a weight that is 0 where the nodes' ``pressure`` steepens away from the front.

    A straight line would then reach zero too soon, and cut off a foot that is real. This finds
    fronts that wait, whose density is smooth enough for the interpolant.
    """
    sums = np.zeros((2, 2, len(pressure)))
    _sum_slopes(band.corners, band.gradients, band.depth, pressure, sums)
    means = [
        band.pooled(total, _SWEEPS) / np.maximum(band.pooled(count, _SWEEPS), 1)
        for total, count in sums
    ]
    ratio = means[1] / np.maximum(means[0], 1e-300)
    return np.clip((_STEEPENED - ratio) / (_STEEPENED - _LINEAR), 0, 1)
