"""The P1 pressure u, of either sign, whose density max(u, 0)^q has the masses at a band's nodes.

With the nodal masses mᵢ = wᵢ ρᵢ and the pressure's rise rᵢ across a cell, u minimises

    Σ ((∫ φᵢ max(u, 0)^q − mᵢ) rᵢ^(1 − q) / wᵢ)²  +  α Σ (u's kink at a facet)².

The factor makes each misfit a pressure, as the kinks are, so α is a pure number. The kinks also
decide u beyond the front, where there is no mass to tell it. Behind the band, u is ρ^(1 / q).
"""

import numpy as np

from ..._compiled import Array, index, kernel
from . import cut
from .band import Band
from .kinks import Matrix, bending

# α, by the cells' dimension. The error changes by about a fifth at half of it, or at twice it.
_SMOOTHING = {1: 0.1, 2: 0.3, 3: 0.1}
# The counts of iterations are fixed, so that the answer is a continuous function of the masses.
_CONTINUING = 10  # of conjugate gradients, to carry the pressure on beyond the front
_STEPS = 2  # of Gauss and Newton's method
_ITERATIONS = 12  # of conjugate gradients, in each such step
_TRACE = 1e-9  # added to the diagonal, for a node that neither a mass nor a kink decides


@kernel
def _multiply(matrix: Matrix, nodes: Array, x: Array, out: Array) -> None:
    """Set ``out`` to the product of the ``matrix`` and ``x``, in the rows of these ``nodes``."""
    start, column, entries = matrix
    for node in nodes:
        total = 0.0
        for k in range(index(start[node]), index(start[node + 1])):
            total += entries[k] * x[index(column[k])]
        out[node] = total


@kernel
def _descend(
    slopes: Matrix, kinks: Matrix, nodes: Array, weights: Array, misfit: Array, u: Array, count: int
) -> Array:
    """Give a step δ of ``u`` at the ``nodes``, from ``count`` iterations of conjugate gradients.

    They solve (J W J + K) δ = −J W r − K u, preconditioned by the diagonal. J has the symmetric
    ``slopes`` of the ``misfit`` r, W has its ``weights``, and K is the matrix of the ``kinks``.
    """
    work = np.zeros((7, len(u)))
    step, direction, residual, diagonal = work[0], work[1], work[2], work[3]
    weighted, image, bent = work[4], work[5], work[6]
    for node in nodes:
        weighted[node], diagonal[node] = weights[node] * misfit[node], _TRACE
        for k in range(slopes[0][node], slopes[0][node + 1]):
            diagonal[node] += weights[slopes[1][k]] * slopes[2][k] ** 2
        for k in range(kinks[0][node], kinks[0][node + 1]):
            diagonal[node] += kinks[2][k] * (kinks[1][k] == node)
    _multiply(slopes, nodes, weighted, image)
    _multiply(kinks, nodes, u, bent)
    for node in nodes:
        residual[node] = -image[node] - bent[node]
    largest = previous = 0.0
    for iteration in range(count):
        norm = 0.0
        for node in nodes:
            norm += residual[node] ** 2 / diagonal[node]
        largest = max(largest, norm)
        if norm <= 1e-20 * largest:
            break
        kept = norm / previous if iteration else 0.0
        for node in nodes:
            direction[node] = residual[node] / diagonal[node] + kept * direction[node]
        _multiply(slopes, nodes, direction, weighted)
        for node in nodes:
            weighted[node] *= weights[node]
        _multiply(slopes, nodes, weighted, image)
        _multiply(kinks, nodes, direction, bent)
        curvature = 0.0
        for node in nodes:
            image[node] += bent[node] + _TRACE * direction[node]
            curvature += image[node] * direction[node]
        for node in nodes:
            step[node] += norm / curvature * direction[node]
            residual[node] -= norm / curvature * image[node]
        previous = norm
    return step


def signed_pressure(band: Band, rho: Array, pressure: Array, q: float) -> Array:
    """Give u at all the nodes, for the density ``rho`` of peak 1, whose ``pressure`` is ρ^(1 / q).

    The first guess carries the wet nodes' pressure straight on, with the least kinks. For q ≥ 1
    that is the answer: the density has a finite slope, so a node's value is as good as its mass.
    From there to q = ½ the fit to the masses takes over. u has no new maximum.
    """
    start, column, entries = bending(band)
    entries[: start[-1]] *= _SMOOTHING[band.space.cell_dim]
    kinks = start, column, entries
    u, nothing = np.where(band.is_dry, -band.rise, pressure), np.zeros(len(rho))
    no_slopes = np.zeros_like(start), column, entries
    dry = band.nodes[band.is_dry[band.nodes]]
    u += _descend(no_slopes, kinks, dry, nothing, nothing, u, _CONTINUING)
    continued = np.minimum(u, pressure)
    if (share := min(2 * (1 - q), 1.0)) <= 0:
        return continued
    return continued + share * (np.minimum(_fitted(band, kinks, rho, u, q), 1) - continued)


def _fitted(band: Band, kinks: Matrix, rho: Array, u: Array, q: float) -> Array:
    """Give the minimiser, by Gauss and Newton's method from the guess ``u``."""
    space, nodes, graph = band.space, band.nodes, band.space.pattern
    weights = np.zeros(len(u))
    weights[nodes] = band.rise[nodes] ** (2 - 2 * q)
    unit = float(space.weights[nodes].mean())  # of measure, so that no square of one overflows
    weights[nodes] /= (space.weights[nodes] / unit) ** 2
    measure = band.weights / unit
    for _ in range(_STEPS):
        masses, slopes = cut.masses_and_slopes(band, measure, u, q)
        misfit = masses - space.weights * rho / unit
        matrix = graph.start, graph.column, slopes
        step = _descend(matrix, kinks, nodes, weights, misfit, u, _ITERATIONS)
        u = u + np.clip(step, -band.rise, band.rise)
    return u
