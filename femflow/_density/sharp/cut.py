"""Integrals of a power of a linear function u over the part of a simplex where u is positive.

With the values u₀, …, u_d at the corners, Hermite and Genocchi's formula makes the mean of
max(u, 0)^(q + 1) / (q + 1) over the simplex a divided difference,

    F = c Σₖ Tₖ,    Tₖ = max(uₖ, 0)^p / Πₗ (uₖ − uₗ),    c = d! Γ(q + 1) / Γ(p + 1),

where p = q + d + 1, and the product leaves out l = k. As ∂u/∂uₐ is the barycentric coordinate λₐ,
the derivative ∂F/∂uₐ is the mean of λₐ max(u, 0)^q. The second derivatives of F are the slopes of
those means.
"""

import numpy as np

from ..._compiled import Array, Axes, helper, index, kernel
from .band import Band

# Corners' values are moved this far apart, over the largest of them. The formula then loses no more
# than 1e-16 / gap⁴ of a mean to rounding, and the move itself costs about gap / 10.
_GAP = 3e-3


@helper
def _separate(values: Array, order: Array, n: int) -> None:
    """Move the n ``values`` apart where any are nearly equal, and keep their mean."""
    largest, closest = 0.0, np.inf
    for a in range(n):
        largest = max(largest, abs(values[a]))
        for b in range(a):
            closest = min(closest, abs(values[a] - values[b]))
    gap = _GAP * largest
    if closest >= gap:
        return
    for a in range(n):
        place = a
        while place > 0 and values[order[place - 1]] > values[a]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = a
    raised = 0.0
    for k in range(1, n):
        lack = values[order[k - 1]] + gap - values[order[k]]
        if lack > 0:
            values[order[k]] += lack
            raised += lack
    for a in range(n):
        values[a] -= raised / n


@kernel
def _integrate(
    cells: tuple[Array, Array, Array],
    slot: Array,
    u: Array,
    q: float,
    out: tuple[Array, Array],
    axes: Axes,
) -> None:
    """Add the first and second derivatives of F, times each cell's measure, to the arrays ``out``.

    ``cells`` has the cells' numbers, corners and measures, and ``axes`` has d + 1 entries. The
    second derivatives are left out if their array is empty.
    """
    (numbers, corners, measure), (masses, slopes) = cells, out
    n, has_slopes = len(axes), len(slopes) > 0
    p, factor = q + n, 1.0
    for k in range(1, n + 1):
        factor *= max(k - 1, 1) / (q + k)
    powers = np.full(len(u), -1.0)  # each u^q, once it has been needed
    values, order = np.empty(n), np.empty(n, np.int64)
    logarithmic = np.empty(n)  # the derivatives of log Tₖ
    first, second = np.empty(n), np.empty((n, n))
    for c in range(len(corners)):
        highest = 0.0
        for a in range(n):
            values[a] = u[index(corners[c, a])]
            highest = max(highest, values[a])
        if highest <= 1e-60:  # any lower, and the products could overflow
            continue
        _separate(values, order, n)
        for a in range(n):
            first[a] = 0.0
            for b in range(n):
                second[a, b] = 0.0
        for k in range(n):
            value, node = values[k], index(corners[c, k])
            if value <= 1e-12 * highest:
                continue
            if value == u[node] and powers[node] < 0:
                powers[node] = value**q
            term = factor * value * (powers[node] if value == u[node] else value**q)
            inverse = 1 / value
            total = p * inverse
            for a in range(n):
                if a != k:
                    logarithmic[a] = 1 / (value - values[a])
                    term *= value * logarithmic[a]
                    total -= logarithmic[a]
            logarithmic[k] = total
            for a in range(n):
                first[a] += term * logarithmic[a]
            if not has_slopes:
                continue
            second[k, k] -= term * p * inverse * inverse
            for a in range(n):
                slope = term * logarithmic[a]
                for b in range(n):
                    second[a, b] += slope * logarithmic[b]
                if a != k:
                    bend = slope * logarithmic[a]
                    second[a, a] += bend
                    second[k, k] += bend
                    second[a, k] -= bend
                    second[k, a] -= bend
        for a in range(n):
            masses[index(corners[c, a])] += measure[c, a] * first[a]
        for a in range(n if has_slopes else 0):
            for b in range(n):
                entry = index(slot[index(numbers[c]), a, b])
                slopes[entry] += (measure[c, a] + measure[c, b]) / 2 * second[a, b]


def masses(band: Band, measure: Array, u: Array, q: float) -> Array:
    """Give ∫ φᵢ max(u, 0)^q over the cells of a ``band``, for each unknown.

    ``measure`` (cells, d + 1) has each cell's measure, as each of its corners sees it.
    """
    return _assembled(band, measure, u, q, np.empty(0))[0]


def masses_and_slopes(band: Band, measure: Array, u: Array, q: float) -> tuple[Array, Array]:
    """Give the ``masses``, and their slopes in the uⱼ as a symmetric matrix on the pattern."""
    return _assembled(band, measure, u, q, np.zeros(band.space.pattern.size))


def _assembled(
    band: Band, measure: Array, u: Array, q: float, slopes: Array
) -> tuple[Array, Array]:
    out, cells = (np.zeros(len(u)), slopes), (band.cells, band.corners, measure)
    _integrate(cells, band.space.pattern.slot, u, float(q), out, (0,) * measure.shape[1])
    return out
