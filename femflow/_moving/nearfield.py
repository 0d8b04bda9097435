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

from .._compiled import Array, Axes, helper, in_threads, index, kernel
from .._geometry.search import BoxTree
from .._sums.table import Lookup, Table, evaluate
from ..kernels import Power

# By dimension: the distances, in edge lengths, between which the clouds give way to the particles.
_BLEND = {1: (1.2, 1.9), 2: (1.0, 1.6), 3: (0.8, 1.3)}
_NODES = 8  # in the quadrature over v
_CHUNK = 20_000  # cells whose neighbours are listed at once

# A batch of pairs is one flat array, in rows at fixed places, so that loops over it vectorise.
# Its rows are λ, y and T = S / λ, and then the integral and its derivatives by y and by T.
_BATCH = 80
_SIZE, _Y, _T, _MEAN, _BY_Y, _BY_T = (_BATCH * row for row in (0, 1, 4, 10, 11, 14))
_XY, _YY, _XZ, _YZ, _ZZ = (_BATCH * row for row in range(1, 6))


class Clouds(NamedTuple):
    """Cells as their particles (C, d + 1, d), with their centres, covariances and masses."""

    particles: Array
    centre: Array
    covariance: Array
    mass: Array


@kernel
def _describe(points: Array, clouds: Clouds, axes: Axes) -> None:
    """Fill in each cell's particles, their centre and their covariance."""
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
    """Describe each cell as a Gaussian cloud, from its particles' ``points`` (d, particles)."""
    d, count = len(points), len(cell_mass)
    shapes = (count, d + 1, d), (count, d), (count, d, d)
    clouds = Clouds(np.empty(shapes[0]), np.empty(shapes[1]), np.empty(shapes[2]), cell_mass)
    _describe(points, clouds, (0,) * d)
    return clouds


@helper
def _decay(x: float) -> float:
    """Give e^(−x) by a series and squaring, which vectorises where the library's call does not."""
    z = min(x, 50.0) * (-1 / 64)
    tail = 1 / 120 + z * (1 / 720 + z * (1 / 5040 + z * (1 / 40320)))
    value = 1 + z * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * tail))))
    for _ in range(6):
        value *= value
    return value


@kernel
def _average(batch: Array, count: int, squares: Array, weights: Array, axes: Axes) -> None:
    """Add −Σ w (g − 1) and its derivatives to a batch, for each of its first ``count`` pairs.

    The formulas are those of 3D. In fewer dimensions, B is padded with the identity.
    """
    d = len(axes)
    for q in range(_NODES):
        s, square, weight = 1 - squares[q], squares[q], weights[q]
        for k in range(count):
            a, x = square + s * batch[_T + k], batch[_Y + k]
            b, c, y = 1.0, 0.0, 0.0
            e, f, h, z = 1.0, 0.0, 0.0, 0.0
            if d > 1:
                b, c = square + s * batch[_T + _YY + k], s * batch[_T + _XY + k]
                y = batch[_Y + _BATCH + k]
            if d > 2:
                e, f = square + s * batch[_T + _ZZ + k], s * batch[_T + _XZ + k]
                h, z = s * batch[_T + _YZ + k], batch[_Y + 2 * _BATCH + k]
            ixx, ixy, iyy = b * e - h * h, f * h - c * e, a * e - f * f
            ixz, iyz, izz = c * h - b * f, c * f - a * h, a * b - c * c
            inverse = 1 / (a * ixx + c * ixy + f * ixz)
            ux = (ixx * x + ixy * y + ixz * z) * inverse
            uy = (ixy * x + iyy * y + iyz * z) * inverse
            uz = (ixz * x + iyz * y + izz * z) * inverse
            g = weight * math.sqrt(inverse) * _decay(s * (ux * x + uy * y + uz * z) / 2)
            batch[_MEAN + k] += weight - g
            g *= s
            batch[_BY_Y + k] += g * ux
            batch[_BY_T + k] += g / 2 * (ixx * inverse - s * ux * ux)
            if d > 1:
                batch[_BY_Y + _BATCH + k] += g * uy
                batch[_BY_T + _XY + k] += g / 2 * (ixy * inverse - s * ux * uy)
                batch[_BY_T + _YY + k] += g / 2 * (iyy * inverse - s * uy * uy)
            if d > 2:
                batch[_BY_Y + 2 * _BATCH + k] += g * uz
                batch[_BY_T + _XZ + k] += g / 2 * (ixz * inverse - s * ux * uz)
                batch[_BY_T + _YZ + k] += g / 2 * (iyz * inverse - s * uy * uz)
                batch[_BY_T + _ZZ + k] += g / 2 * (izz * inverse - s * uz * uz)


@helper
def _entry(i: int, j: int) -> int:
    """Give the offset in a batch of the row for entry (i, j) of a symmetric matrix."""
    return (max(i, j) * (max(i, j) + 1) // 2 + min(i, j)) * _BATCH


class Rule(NamedTuple):
    """The constants of the formula above for one power ``a``, with a quadrature in v²."""

    a: float
    central: float  # I₀
    log_unit: float
    scale: float  # the unit of length to the power a
    inner: float  # the value of |y|² up to which the clouds count in full
    outer: float  # and that from which they do not count
    squares: Array  # v² at the quadrature's nodes
    weights: Array


@kernel
def _load(pairs: Array, clouds: Clouds, batch: Array, square: Array, axes: Axes) -> None:
    """Fill a batch from these ``pairs`` of cells.

    Write to ``square`` the squared distances between the particles of each pair.
    """
    d, n = len(axes), len(axes) + 1
    particles, centre, covariance, _ = clouds
    batch[_MEAN:] = 0.0
    for k in range(len(pairs)):
        left, right, size = index(pairs[k, 0]), index(pairs[k, 1]), 0.0
        for i in range(d):
            size += (covariance[left, i, i] + covariance[right, i, i]) / d
        root, batch[_SIZE + k] = 1 / math.sqrt(size), size
        for i in range(d):
            batch[_Y + i * _BATCH + k] = (centre[left, i] - centre[right, i]) * root
            for j in range(i + 1):
                summed = covariance[left, i, j] + covariance[right, i, j]
                batch[_T + _entry(i, j) + k] = summed * root * root
        for p in range(n):
            for q in range(n):
                distance = 0.0
                for i in range(d):
                    distance += (particles[left, p, i] - particles[right, q, i]) ** 2
                square[index((k * n + p) * n + q)] = distance


@kernel
def _unload(
    pairs: Array, clouds: Clouds, rule: Rule, batch: Array, sums: Array, out: Array, axes: Axes
) -> float:
    """Give a batch's correction to the energy, and add its gradient to ``out``.

    ``sums`` has W and W′ / r, for each two particles of each pair of cells.
    """
    d, n, total = len(axes), len(axes) + 1, 0.0
    particles, centre, _, mass = clouds
    for k in range(len(pairs)):
        left, right, size = index(pairs[k, 0]), index(pairs[k, 1]), batch[_SIZE + k]
        mean, first, apart = rule.central + batch[_MEAN + k], k * n * n, 0.0
        if rule.a == 0:
            factor, by_size = 1.0, 0.5
            mean += math.log(2 * size) / 2 + rule.log_unit
        else:
            factor = rule.scale * (2 * size) ** (rule.a / 2)
            mean *= factor
            by_size = rule.a / 2 * mean
        for p in range(n * n):
            mean -= sums[0, index(first + p)] / n**2
        for i in range(d):
            apart += batch[_Y + i * _BATCH + k] ** 2
        u = min(1.0, (rule.outer - apart) / (rule.outer - rule.inner))
        share = mass[left] * mass[right] * (0.5 if left == right else 1.0)
        blend = share * u**3 * (10 - 15 * u + 6 * u * u)
        fading = -share * mean * 30 * (u * (1 - u)) ** 2 / (rule.outer - rule.inner)
        total, factor = total + blend * mean, blend * factor
        by_size = blend * by_size - fading * apart
        for i in range(d):
            by_size -= factor * batch[_BY_Y + i * _BATCH + k] * batch[_Y + i * _BATCH + k] / 2
            for j in range(d):
                by_size -= factor * batch[_BY_T + _entry(i, j) + k] * batch[_T + _entry(i, j) + k]
        for i in range(d):
            push = factor * batch[_BY_Y + i * _BATCH + k] + 2 * fading * batch[_Y + i * _BATCH + k]
            push /= n * math.sqrt(size)
            for p in range(n):
                left_stress = right_stress = left_sum = right_sum = 0.0
                for j in range(d):
                    stress = factor * batch[_BY_T + _entry(i, j) + k] + (i == j) * by_size / d
                    left_stress += stress * (particles[left, p, j] - centre[left, j])
                    right_stress += stress * (particles[right, p, j] - centre[right, j])
                for q in range(n):
                    slope, back = index(first + p * n + q), index(first + q * n + p)
                    left_sum += sums[1, slope] * (particles[left, p, i] - particles[right, q, i])
                    right_sum += sums[1, back] * (particles[right, p, i] - particles[left, q, i])
                out[left, p, i] += 2 * left_stress / (n * size) + push - blend * left_sum / n**2
                out[right, p, i] += 2 * right_stress / (n * size) - push - blend * right_sum / n**2
    return total


@kernel
def _correct(
    low: int,
    high: int,
    pairs: Array,
    clouds: Clouds,
    rule: Rule,
    lookup: Lookup,
    energy: Array,
    out: Array,
    axes: Axes,
) -> None:
    """Add each pair's correction to its lane's ``energy``, and its gradient to ``out[lane]``.

    The pairs are cut into as many lanes as ``out`` has rows, so that threads share no sums.
    """
    per_pair = (len(axes) + 1) ** 2
    batch, sums = np.empty(_BY_T + 6 * _BATCH), np.empty((3, per_pair * _BATCH))
    for lane in range(low, high):
        end = len(pairs) * (lane + 1) // len(out)
        for start in range(len(pairs) * lane // len(out), end, _BATCH):
            batch_pairs = pairs[start : min(start + _BATCH, end)]
            _load(batch_pairs, clouds, batch, sums[2], axes)
            _average(batch, len(batch_pairs), rule.squares, rule.weights, axes)
            evaluate(lookup, sums[2], sums[0], sums[1], per_pair * len(batch_pairs))
            energy[lane] += _unload(batch_pairs, clouds, rule, batch, sums, out[lane], axes)


@kernel
def _select(
    first: Array, second: Array, centre: Array, near_square: Array, split: int, pairs: Array
) -> int:
    """Write the near pairs among ``first`` and ``second`` to ``pairs``, and give their count.

    Two cells are near if their squared distance is under the sum of their ``near_square``. Each
    pair is kept once, with the larger cell first. ``split`` is as in ``NearField.__call__``.
    """
    count = 0
    for k in range(len(first)):
        left, right, apart = first[k], second[k], 0.0
        for i in range(centre.shape[1]):
            apart += (centre[left, i] - centre[right, i]) ** 2
        larger = (near_square[right] < near_square[left]) | (
            (near_square[right] == near_square[left]) & (right <= left)
        )
        across = (split == 0) | ((left < split) != (right < split))
        pairs[count, 0], pairs[count, 1] = left, right
        count += larger & across & (apart < near_square[left] + near_square[right])
    return count


class NearField:
    """The energy that a particle sum of r^a / a misses, with lengths measured in ``unit``."""

    def __init__(self, a: float, dim: int, unit: float) -> None:
        power = Power(a)
        self.table = Table(power, power.first_derivative, 0.0, unit, {a: 1.0})
        x, weights = special.roots_jacobi(_NODES, -a / 2, a + dim - 1)
        v = (1 + x) / 2
        scale = 0.5 ** (a / 2 + dim) / special.gamma(1 - a / 2)
        weights *= scale / (1 - v) / (1 + v) ** (a / 2 + 1)
        central = special.poch(dim / 2, a / 2) / a if a else special.digamma(dim / 2) / 2
        inner, outer = ((dim + 1) * (dim + 2) * h * h for h in _BLEND[dim])
        self.rule = Rule(a, float(central), math.log(unit), unit**a, inner, outer, v * v, weights)

    def __call__(self, clouds: Clouds, split: int, floor: float) -> tuple[float, Array]:
        """Give the missed energy, and its gradient in the particles' positions, (d, particles).

        If ``split`` > 0, a pair counts only if just one of its cells is numbered below ``split``.
        Distances under ``floor`` count as zero.
        """
        count, d = clouds.centre.shape
        near_square = self.rule.outer / d * np.einsum("cii->c", clouds.covariance)
        reach, axes = np.sqrt(2 * near_square)[:, None], (0,) * d
        lookup = self.table.lookup(6 * float(reach.max()), floor)
        tree = BoxTree(clouds.centre, clouds.centre)
        lanes = 1 << min(3, (count * d * d // 8000).bit_length())
        energy, out = np.zeros(lanes), np.zeros((lanes, count, d + 1, d))
        for start in range(0, count, _CHUNK):
            centre, size = clouds.centre[start : start + _CHUNK], reach[start : start + _CHUNK]
            left, right = tree.meeting(centre - size, centre + size, (6, 48, 400)[d - 1])
            pairs = np.empty((len(left), 2), np.int32)
            pairs = pairs[: _select(left + start, right, clouds.centre, near_square, split, pairs)]
            in_threads(_correct, lanes, 1, pairs, clouds, self.rule, lookup, energy, out, axes)
        return float(energy.sum()), out.sum(axis=0).reshape(-1, d).T
