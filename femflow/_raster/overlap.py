"""Exact integrals of a raster over the cells of a flat mesh.

Each cell is cut along the edges of the pixels. A raster f is constant on each piece and a hat
function λ is linear, so the piece adds its volume times f times λ at its centre to ∫ f λ. Nothing
is sampled, and the cells' integrals add up to the raster's own.
"""

from itertools import permutations
from math import factorial
from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, helper, in_threads, kernel
from .pixels import Pixels

_SLIVER = 1e-9  # a piece under this share of its cell and of its pixel is only rounding
_DEPTH = 64  # room for the parts of a simplex that are waiting to be clipped
_SHARED = 2000  # cells that are worth a thread


class Overlap(NamedTuple):
    """The means of a raster f over each cell.

    ``hats`` and ``moments`` are the means of λₐ and of f λₐ, (cells, d + 1). ``harmonic`` is one
    over the mean of 1 / f. ``low`` and ``high`` are the least and the highest pixel in the cell.
    """

    hats: Array
    moments: Array
    harmonic: Array
    low: Array
    high: Array

    @property
    def means(self) -> Array:
        """The mean of f over each cell."""
        return self.moments.sum(axis=1).clip(self.low, self.high)

    def linear(self) -> Array:
        """Give the corners' values, (cells, d + 1), of the linear function nearest to f in L².

        Its slope is cut down until it lies between ``low`` and ``high``. It keeps the cell's mean.
        """
        means = self.means[:, None]
        count = self.hats.shape[1]
        rises = count * (count + 1) * (self.moments - means * self.hats)
        rises -= (self.hats * rises).sum(axis=1, keepdims=True)
        room = np.where(rises > 0, self.high[:, None], self.low[:, None]) - means
        shares = np.divide(room, rises, np.ones_like(rises), where=np.abs(rises) > np.abs(room))
        values = means + shares.min(axis=1, keepdims=True) * rises
        return values.clip(self.low[:, None], self.high[:, None])


def hat_gradients(corners: Array) -> Array:
    """Give the gradients ∇λₐ in the simplices with these ``corners``, (cells, d + 1, d)."""
    later = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    return np.concatenate([-later.sum(axis=1, keepdims=True), later], axis=1)


def overlap(
    pixels: Pixels, corners: Array, power: int = 0, covered: Array | None = None
) -> Overlap:
    """Give the raster's means over the cells with these ``corners``, in lattice coordinates.

    The means have the weight x[0] ** ``power``, as under a symmetry. The share of each pixel that
    the cells cover is added to the flat array ``covered``, if that is given.
    """
    d, count = pixels.dim, len(corners)
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / factorial(d)
    sums = np.zeros((count, 2 * d + 5))
    sums[:, -2:] = np.inf, -np.inf
    steps = np.eye(d)[list(permutations(range(d)))].cumsum(axis=1)
    cube = np.concatenate([np.zeros((len(steps), 1, d)), steps], axis=1) - 0.5  # as d! simplices
    in_threads(
        _integrate,
        count,
        _SHARED if covered is None else count,
        *map(np.ascontiguousarray, (corners, hat_gradients(corners), volumes, cube)),
        pixels.complete,
        pixels.counts,
        np.array([pixels.first[0], pixels.step[0], power]),
        sums,
        np.empty(0, np.float32) if covered is None else covered,
        (0,) * d,
    )
    means = sums / sums[:, : d + 1].sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        return Overlap(means[:, : d + 1], means[:, d + 1 : -3], 1 / means[:, -3], *sums[:, -2:].T)


@helper
def _clip(
    parts: Array, states: Array, planes: Array, count: int, tiny: float, piece: Array, axes: Axes
) -> None:
    """Add ∫ λₐ over what is left of a simplex, once ``count`` planes have clipped it, to ``piece``.

    ``parts[0]`` has the simplex's corners in barycentric coordinates, and ``states[0]`` its volume
    and the number of planes that it has passed. What is kept has λ · plane ≥ 0. An edge that
    crosses a plane is split there, which gives two simplices, until no edge crosses.
    """
    n, top = len(axes) + 1, 0
    while top >= 0:
        plane = int(states[top, 1])
        if plane == count:
            for a in range(n):
                for b in range(n):
                    piece[b] += states[top, 0] * parts[top, a, b] / n
            top -= 1
            continue
        inner, outer, highest, lowest = -1, -1, tiny, -tiny
        for a in range(n):
            height = 0.0
            for b in range(n):
                height += parts[top, a, b] * planes[plane, b]
            if height > highest:
                inner, highest = a, height
            if height < lowest:
                outer, lowest = a, height
        if outer < 0:
            states[top, 1] += 1
        elif inner < 0 or top + 1 == len(parts):
            top -= 1
        else:
            share = highest / (highest - lowest)
            for b in range(n):
                for a in range(n):
                    parts[top + 1, a, b] = parts[top, a, b]
                cut = (1 - share) * parts[top, inner, b] + share * parts[top, outer, b]
                parts[top, outer, b] = parts[top + 1, inner, b] = cut
            states[top + 1, 0], states[top + 1, 1] = (1 - share) * states[top, 0], plane
            states[top, 0] *= share
            top += 1


@helper
def bounds(corners: Array, c: int, margin: int, first: Array, last: Array, axes: Axes) -> None:
    """Find the ``first`` and the ``last`` pixel along each axis, within a ``margin`` of cell c."""
    for i in range(len(axes)):
        low = high = corners[c, 0, i]
        for a in range(1, len(axes) + 1):
            low, high = min(low, corners[c, a, i]), max(high, corners[c, a, i])
        first[i] = int(np.floor(low)) - margin
        last[i] = max(int(np.ceil(high)) - 1 + margin, first[i])


@helper
def advance(pixel: Array, first: Array, last: Array, axes: Axes) -> bool:
    """Move ``pixel`` on to the next one from ``first`` to ``last``, and say if there is one."""
    for i in range(len(axes)):
        if pixel[i] < last[i]:
            pixel[i] += 1
            return True
        pixel[i] = first[i]
    return False


@helper
def number_of(pixel: Array, counts: Array, axes: Axes) -> int:
    """Give the place in the flat array of a ``pixel``, or of the nearest one within the extent."""
    number = 0
    for i in range(len(axes) - 1, -1, -1):
        number = number * counts[i] + min(max(pixel[i], 0), counts[i] - 1)
    return number


@kernel
def _integrate(
    start: int,
    stop: int,
    corners: Array,
    gradients: Array,
    volumes: Array,
    cube: Array,
    values: Array,
    counts: Array,
    radial: Array,
    sums: Array,
    covered: Array,
    axes: Axes,
) -> None:
    """Add up each cell's ``sums``: ∫ λₐ, ∫ f λₐ, ∫ 1 / f, and the least and the highest f.

    A small cell is clipped by each pixel's faces, and otherwise each pixel by the cell's faces.
    ``radial`` has the first radius, the step in it, and the power of the radius in the weight.
    """
    d, n = len(axes), len(axes) + 1
    parts, states, planes = np.empty((_DEPTH, n, n)), np.empty((_DEPTH, 2)), np.empty((2 * d, n))
    first, last, pixel = np.empty(d, np.int64), np.empty(d, np.int64), np.empty(d, np.int64)
    centre, reach, piece = np.empty(n), np.empty(n), np.empty(n)
    for c in range(start, stop):
        bounds(corners, c, 0, first, last, axes)
        is_small, tiny = True, 1e-13
        for i in range(d):
            pixel[i] = first[i]
            is_small &= last[i] - first[i] < 2
        for a in range(n):
            reach[a] = 0.0
            for i in range(d):
                reach[a] += abs(gradients[c, a, i]) / 2
            tiny += 0.0 if is_small else 1e-13 * reach[a]
        has_more = True
        while has_more:
            is_outside, cuts = False, 0
            for a in range(n):
                centre[a], piece[a] = 1.0 if a == 0 else 0.0, 0.0
                for i in range(d):
                    centre[a] += gradients[c, a, i] * (pixel[i] + 0.5 - corners[c, 0, i])
                is_outside |= centre[a] <= -reach[a]
            if not is_outside:
                for a in range(n):
                    if centre[a] < reach[a] and not is_small:
                        for b in range(n):
                            planes[cuts, b] = a == b
                        cuts += 1
                for i in range(d if is_small else 0):
                    for a in range(n):
                        planes[cuts, a] = corners[c, a, i] - pixel[i]
                        planes[cuts + 1, a] = 1 - planes[cuts, a]
                    cuts += 2
                for k in range(0 if cuts == 0 else 1 if is_small else len(cube)):
                    for a in range(n):
                        for b in range(n):
                            hat = centre[b]
                            for i in range(d):
                                hat += gradients[c, b, i] * cube[k, a, i]
                            parts[0, a, b] = (1.0 if a == b else 0.0) if is_small else hat
                    states[0, 0], states[0, 1] = volumes[c] if is_small else 1 / len(cube), 0
                    _clip(parts, states, planes, cuts, tiny, piece, axes)
                volume = along = 0.0
                for a in range(n):
                    piece[a] = piece[a] if cuts else centre[a]
                    volume, along = volume + piece[a], along + piece[a] * corners[c, a, 0]
                if volume > _SLIVER * min(volumes[c], 1.0):
                    number = number_of(pixel, counts, axes)
                    value, weight = values[number], 1.0
                    for _ in range(int(radial[2])):
                        weight *= radial[0] + radial[1] * along / volume
                    for a in range(n):
                        sums[c, a] += weight * piece[a]
                        sums[c, n + a] += weight * piece[a] * value
                    sums[c, 2 * n] += weight * volume / max(value, 1e-290)
                    sums[c, 2 * n + 1] = min(sums[c, 2 * n + 1], value)
                    sums[c, 2 * n + 2] = max(sums[c, 2 * n + 2], value)
                    if len(covered):
                        covered[number] += volume
            has_more = advance(pixel, first, last, axes)
