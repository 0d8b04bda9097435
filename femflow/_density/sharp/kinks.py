"""How far a P1 function is from linear: the sum of the squares of its kinks at the facets.

A kink is the jump of the normal derivative, times the harmonic mean of the two cells' heights. On a
surface each cell has its own normal to the facet, so a fold of the surface is no kink.
"""

import numpy as np

from ..._compiled import Array, Axes, index, kernel
from ..._geometry.grid import group
from .band import Band

Matrix = tuple[Array, Array, Array]  # in compressed rows: their starts, the columns and the entries


@kernel
def _kinks(
    cells: Array,
    unknowns: Array,
    twin: Array,
    gradients: Array,
    place: Array,
    out: tuple[Array, Array],
    corners: Axes,
) -> int:
    """Write the kink at each facet between two of the ``cells``, and count those facets.

    A kink is a combination of d + 2 nodal values, and ``out`` has their unknowns and their factors.
    ``place`` has the place of each of the mesh's cells among the ``cells``, or −1.
    """
    n = len(corners)
    columns, factors = out
    count = 0
    for c in range(len(cells)):
        for a in range(n):
            side = twin[cells[c] * n + a]
            if side < 0 or place[side // n] <= c or twin[side] != cells[c] * n + a:
                continue  # the last happens at a junction, where twins are not mutual
            other, b = index(place[side // n]), index(side % n)
            steepness = other_steepness = 0.0  # the inverses of the two heights
            for i in range(gradients.shape[2]):
                steepness += gradients[c, a, i] ** 2
                other_steepness += gradients[other, b, i] ** 2
            steepness, other_steepness = np.sqrt(steepness), np.sqrt(other_steepness)
            height = 2 / (steepness + other_steepness)
            for k in range(n):
                slope = 0.0
                for i in range(gradients.shape[2]):
                    slope += gradients[c, a, i] * gradients[c, k, i]
                columns[count, k], factors[count, k] = unknowns[c, k], slope * height / steepness
            columns[count, n], factors[count, n] = unknowns[other, b], 0.0
            for k in range(n):
                slope = 0.0
                for i in range(gradients.shape[2]):
                    slope += gradients[other, b, i] * gradients[other, k, i]
                match = n
                for j in range(n):
                    match = j if columns[count, j] == unknowns[other, k] else match
                factors[count, match] += slope * height / other_steepness
            count += 1
    return count


@kernel
def _squared(
    columns: Array, factors: Array, first: Array, order: Array, out: Matrix, width: Axes
) -> None:
    """Write BᵀB into ``out``, where the rows of B have these ``columns`` and ``factors``.

    The entries of B in column i are those at the flat places ``order[first[i]:first[i + 1]]``.
    """
    start, column, entries = out
    place, count, n = np.full(len(first) - 1, -1, np.int32), 0, len(width)
    for node in range(len(first) - 1):
        start[node] = begin = count
        for k in range(first[node], first[node + 1]):
            row = index(order[k]) // index(n)
            factor = factors[row, index(order[k]) % index(n)]
            for j in range(n):
                other = index(columns[row, j])
                if place[other] < begin:
                    place[other], column[count], entries[count] = count, other, 0.0
                    count += 1
                entries[index(place[other])] += factor * factors[row, j]
    start[-1] = count


def bending(band: Band) -> Matrix:
    """Give the matrix K for which uᵀ K u is the sum of the squares of u's kinks in the ``band``."""
    space, (count, n) = band.space, band.corners.shape
    place = np.full(len(space.mesh.cells), -1, np.int32)
    place[band.cells] = np.arange(count)
    out = np.empty((count * n // 2, n + 1), np.int32), np.empty((count * n // 2, n + 1))
    facets = _kinks(band.cells, band.corners, space.twin, band.gradients, place, out, (0,) * n)
    columns, factors = out[0][:facets], out[1][:facets]
    most = space.pattern.size + 2 * facets  # a facet adds the pair of nodes that face it
    matrix = np.empty(len(space) + 1, np.int32), np.empty(most, np.int32), np.empty(most)
    _squared(columns, factors, *group(columns.ravel(), len(space)), matrix, (0,) * (n + 1))
    return matrix
