"""The integral of a singular kernel r^a / a over a cell with itself and with its neighbours.

Particles stand for a cell well at a distance, and badly close up. So for near pairs of cells
the particles' sum gives way, smoothly, to the kernel's mean over two Gaussian clouds with the
cells' own centres and covariances. That mean is one integral, over v from 0 to 1:

    (2λ)^(a/2) [ I₀ − ∫ w(v) (g(v) − 1) dv ],    g = det(B)^(−1/2) exp(−(1 − v²) yᵀB⁻¹y / 2)

Here S is the sum of the covariances, λ = tr S / d, B = v² I + (1 − v²) S / λ, y is the offset
over √λ, I₀ is the mean for a round cloud with no offset, and
w = v^(a + d − 1) (1 − v²)^(−a/2 − 1) / Γ(1 − a/2). For the logarithm, add ½ log 2λ.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._compiled import Array, Axes, helper, in_threads, kernel
from .._geometry.search import BoxTree
from .._sums.table import Lookup, Table, evaluate
from ..kernels import Power

_BLEND = {1: (1.2, 1.9), 2: (1.0, 1.6), 3: (0.8, 1.3)}  # from, and to, how many edge lengths
_NODES = 8
_CHUNK = 20_000  # cells whose neighbours are listed at once


class Clouds(NamedTuple):
    """Cells as their particles (C, d + 1, d), with their centres, covariances and masses."""

    particles: Array
    centre: Array
    covariance: Array
    mass: Array


@kernel
def _describe(points: Array, clouds: Clouds, axes: Axes) -> None:
    d = len(axes)
    for c in range(len(clouds.mass)):
        for i in range(d):
            total = 0.0
            for p in range(d + 1):
                clouds.particles[c, p, i] = points[i, c * (d + 1) + p]
                total += clouds.particles[c, p, i]
            clouds.centre[c, i] = total / (d + 1)
            for j in range(i + 1):
                total = 0.0
                for p in range(d + 1):
                    total += (clouds.particles[c, p, i] - clouds.centre[c, i]) * (
                        clouds.particles[c, p, j] - clouds.centre[c, j]
                    )
                clouds.covariance[c, i, j] = clouds.covariance[c, j, i] = total / (d + 1)


def clouds_of(points: Array, cell_mass: Array) -> Clouds:
    d, count = len(points), len(cell_mass)
    shapes = (count, d + 1, d), (count, d), (count, d, d)
    clouds = Clouds(np.empty(shapes[0]), np.empty(shapes[1]), np.empty(shapes[2]), cell_mass)
    _describe(points, clouds, (0,) * d)
    return clouds


@helper
def _average(
    t: Array, y: Array, squares: Array, weights: Array, by_t: Array, by_y: Array, d: int
) -> float:
    """−Σ w (g − 1) for S / λ = ``t``, and its derivatives. Missing axes act as the identity's."""
    xx, x = t[0, 0], y[0]
    xy, yy, v = (t[0, 1], t[1, 1], y[1]) if d > 1 else (0.0, 1.0, 0.0)
    xz, yz, zz, z = (t[0, 2], t[1, 2], t[2, 2], y[2]) if d > 2 else (0.0, 0.0, 1.0, 0.0)
    total = fx = fy = fz = hxx = hxy = hyy = hxz = hyz = hzz = 0.0
    for q in range(_NODES):
        s = 1 - squares[q]
        a = squares[q] + s * xx
        b, c = (squares[q] + s * yy, s * xy) if d > 1 else (1.0, 0.0)
        e, f, h = (squares[q] + s * zz, s * xz, s * yz) if d > 2 else (1.0, 0.0, 0.0)
        ixx, ixy, iyy = b * e - h * h, f * h - c * e, a * e - f * f
        ixz, iyz, izz = c * h - b * f, c * f - a * h, a * b - c * c
        inverse = 1 / (a * ixx + c * ixy + f * ixz)
        ux, uy = (ixx * x + ixy * v + ixz * z) * inverse, (ixy * x + iyy * v + iyz * z) * inverse
        uz = (ixz * x + iyz * v + izz * z) * inverse
        g = weights[q] * math.sqrt(inverse) * math.exp(-s * (ux * x + uy * v + uz * z) / 2)
        total += weights[q] - g
        g *= s
        fx, fy, fz = fx + g * ux, fy + g * uy, fz + g * uz
        hxx += g * (ixx * inverse - s * ux * ux)
        hxy += g * (ixy * inverse - s * ux * uy)
        hyy += g * (iyy * inverse - s * uy * uy)
        hxz += g * (ixz * inverse - s * ux * uz)
        hyz += g * (iyz * inverse - s * uy * uz)
        hzz += g * (izz * inverse - s * uz * uz)
    by_y[0], by_t[0, 0] = fx, hxx / 2
    if d > 1:
        by_y[1], by_t[0, 1], by_t[1, 0], by_t[1, 1] = fy, hxy / 2, hxy / 2, hyy / 2
    if d > 2:
        by_y[2], by_t[2, 2] = fz, hzz / 2
        by_t[0, 2] = by_t[2, 0] = hxz / 2
        by_t[1, 2] = by_t[2, 1] = hyz / 2
    return total


class Rule(NamedTuple):
    a: float
    central: float  # I₀
    log_unit: float
    scale: float  # the unit of length to the power a
    inner: float  # the blend, in terms of |y|²
    outer: float
    squares: Array
    weights: Array


@kernel
def _correct(
    low: int,
    high: int,
    first: Array,
    second: Array,
    clouds: Clouds,
    rule: Rule,
    lookup: Lookup,
    energy: Array,
    out: Array,
    axes: Axes,
) -> None:
    """Add each pair's correction to its lane's ``energy``, and its gradient to ``out[lane]``."""
    d = len(axes)
    n = d + 1
    particles, centre, covariance, mass = clouds
    t, by_t, y, by_y = np.empty((d, d)), np.empty((d, d)), np.empty(d), np.empty(d)
    square, value, slope = np.empty(n * n), np.empty(n * n), np.empty(n * n)
    for lane in range(low, high):
        total = 0.0
        for pair in range(len(first) * lane // len(out), len(first) * (lane + 1) // len(out)):
            one, other = first[pair], second[pair]
            size = apart = 0.0
            for i in range(d):
                size += (covariance[one, i, i] + covariance[other, i, i]) / d
                apart += (centre[one, i] - centre[other, i]) ** 2
            if not apart < rule.outer * size:
                continue
            root = 1 / math.sqrt(size)
            for i in range(d):
                y[i] = (centre[one, i] - centre[other, i]) * root
                for j in range(d):
                    t[i, j] = (covariance[one, i, j] + covariance[other, i, j]) / size
            mean = rule.central + _average(t, y, rule.squares, rule.weights, by_t, by_y, d)
            if rule.a == 0:
                factor, by_size = 1.0, 0.5
                mean += math.log(2 * size) / 2 + rule.log_unit
            else:
                factor = rule.scale * (2 * size) ** (rule.a / 2)
                mean *= factor
                by_size = rule.a / 2 * mean
            for p in range(n):
                for q in range(n):
                    distance = 0.0
                    for i in range(d):
                        distance += (particles[one, p, i] - particles[other, q, i]) ** 2
                    square[p * n + q] = distance
            evaluate(lookup, square, value, slope, n * n)
            for k in range(n * n):
                mean -= value[k] / n**2
            u = min(1.0, (rule.outer - apart / size) / (rule.outer - rule.inner))
            share = mass[one] * mass[other] * (0.5 if one == other else 1.0)
            blend = share * u**3 * (10 - 15 * u + 6 * u * u)
            fading = -share * mean * 30 * (u * (1 - u)) ** 2 / (rule.outer - rule.inner)
            total += blend * mean
            by_size = blend * by_size - fading * apart / size
            for i in range(d):
                by_size -= blend * factor * by_y[i] * y[i] / 2
                for j in range(d):
                    by_size -= blend * factor * by_t[i, j] * t[i, j]
            for i in range(d):
                push = (blend * factor * by_y[i] + 2 * fading * y[i]) * root / n
                for p in range(n):
                    own = theirs = near = far = 0.0
                    for j in range(d):
                        stress = blend * factor * by_t[i, j] + (by_size / d if i == j else 0.0)
                        own += stress * (particles[one, p, j] - centre[one, j])
                        theirs += stress * (particles[other, p, j] - centre[other, j])
                    for q in range(n):
                        near += slope[p * n + q] * (particles[one, p, i] - particles[other, q, i])
                        far += slope[q * n + p] * (particles[other, p, i] - particles[one, q, i])
                    out[lane, i, one * n + p] += 2 * own / (n * size) + push - blend * near / n**2
                    out[lane, i, other * n + p] += (
                        2 * theirs / (n * size) - push - blend * far / n**2
                    )
        energy[lane] += total


class NearField:
    """What a particle sum of r^a / a misses, with lengths in ``unit``."""

    def __init__(self, a: float, dim: int, unit: float) -> None:
        power = Power(a)
        self.table = Table(power, power._slope, 0.0, unit, {a: 1.0})
        x, weights = special.roots_jacobi(_NODES, -a / 2, a + dim - 1)
        v = (1 + x) / 2
        weights *= (
            0.5 ** (a / 2 + dim) / special.gamma(1 - a / 2) / (1 - v) / (1 + v) ** (a / 2 + 1)
        )
        central = special.poch(dim / 2, a / 2) / a if a else special.digamma(dim / 2) / 2
        inner, outer = ((dim + 1) * (dim + 2) * h * h for h in _BLEND[dim])
        self.rule = Rule(a, float(central), math.log(unit), unit**a, inner, outer, v * v, weights)

    def __call__(self, clouds: Clouds, split: int, floor: float) -> tuple[float, Array]:
        """The energy, and its gradient in the particles.

        With ``split`` > 0, only the pairs of a cell before ``split`` and one from it on count.
        """
        count, d = clouds.centre.shape
        spread = np.einsum("cii->c", clouds.covariance)
        reach = np.sqrt(2 * self.rule.outer / d * spread)[:, None]
        lookup = self.table.lookup(6 * float(reach.max()), floor)
        tree = BoxTree(clouds.centre, clouds.centre)
        lanes = 1 << min(3, (count * d * d // 2000).bit_length())
        energy, out = np.zeros(lanes), np.zeros((lanes, d, count * (d + 1)))
        for start in range(0, count, _CHUNK):  # each pair is found from its larger cell
            centre, size = clouds.centre[start : start + _CHUNK], reach[start : start + _CHUNK]
            one, other = tree.meeting(centre - size, centre + size, (6, 48, 400)[d - 1])
            one = one + np.int64(start)
            keep = (spread[other] < spread[one]) | ((spread[other] == spread[one]) & (other <= one))
            if split:
                keep &= (one < split) != (other < split)
            in_threads(
                _correct,
                lanes,
                1,
                one[keep],
                other[keep],
                clouds,
                self.rule,
                lookup,
                energy,
                out,
                (0,) * d,
            )
        return float(energy.sum()), out.sum(axis=0)
