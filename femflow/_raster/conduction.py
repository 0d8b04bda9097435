"""The matrix M by which a cell conducts as its pixels do, with their barriers and their channels.

No one mean will do. Layers conduct by their harmonic mean across, and by their arithmetic mean
along. Nor will that pair: a linear function cannot jump at a wall that crosses its cell askew, so
the flow along the wall would leak through it. M is therefore built on the potential that the nodes
would have.

1. The layers' normal n is the direction in which log M changes most.
2. Each edge e has the harmonic mean Hₑ of the pixels that it runs through. A unit flux along n
   makes the potential fall by e·n / Hₑ along it. The linear function with those falls has the
   gradient g.
3. Edges that conduct by Hₑ carry the flux σ = −Σ (∇λₐ·∇λ_b) Hₑ (e·g) e. For flat layers σ = n.
4. M = σσᵀ / (σ·g) + A PᵀP, where A is the arithmetic mean, and P = I − gnᵀ / (n·g) projects onto
   the layers along g.

So M g = σ, and the flux across flat layers is exact at any degree, wherever they cut the cells. The
second part carries the flow along the layers. Where they are not flat, g is in doubt, and that part
would leak. So A is held to what the edges conduct, over the root of the layers' disorder, or
in a channel times the factor by which the cell stands above its surroundings.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, blocks, in_threads, kernel
from .overlap import advance, bounds, hat_gradients, number_of, overlap
from .pixels import Pixels

_LEAST_COSINE = 0.5  # P is taken as if g were no further from n than this, so M stays bounded
_CLOSED = 1e-12  # a pixel of value 0 conducts this share of the highest value, so M is definite
_INSIDE = 1e-6  # an edge is moved this share of the way to its cell's centre, off any pixel's edge
_WINDOW = 4.0  # the surroundings of a cell reach at least this many pixels from its centre


class Conduction(NamedTuple):
    """Each cell's matrix M, (cells, d, d), with the arithmetic and harmonic means of its pixels.

    ``disorder`` is 0 where a cell's pixels are all alike or lie in flat layers, and nears 1 where
    they differ with no one direction. ``tilt`` is the squared sine of the angle between g and n.
    """

    matrices: Array
    arithmetic: Array
    harmonic: Array
    disorder: Array
    tilt: Array


def conduction(pixels: Pixels, corners: Array) -> Conduction:
    """Give the conduction of the cells with these ``corners``, in lattice coordinates."""
    known = pixels.memory.get("conduction")
    if known is not None and np.array_equal(known[0], corners):
        return known[1]
    means = overlap(pixels, corners)
    floor = _CLOSED * means.high.max()
    arithmetic, harmonic = np.maximum(means.means, floor), np.maximum(means.harmonic, floor)
    matrices = arithmetic[:, None, None] * np.eye(pixels.dim)
    disorder, tilt = np.zeros((2, len(corners)))
    mixed = np.flatnonzero(means.high > np.maximum(means.low, floor))
    if pixels.dim == 1:
        matrices = harmonic[:, None, None]
    elif len(mixed):
        logs = np.maximum(pixels.complete, floor)
        np.log(logs, out=logs)
        for cells in (mixed[block] for block in blocks(len(mixed), 16_384)):
            matrices[cells], disorder[cells], tilt[cells] = _layered(
                pixels, logs, corners[cells], arithmetic[cells], floor
            )
    result = Conduction(matrices, arithmetic, harmonic, disorder, tilt)
    pixels.memory["conduction"] = corners, result
    return result


def _layered(
    pixels: Pixels, logs: Array, corners: Array, arithmetic: Array, floor: float
) -> tuple[Array, Array, Array]:
    """Give M, the disorder and the tilt in cells whose pixels differ."""
    d, axes = pixels.dim, (0,) * pixels.dim
    first, second = np.array([*combinations(range(d + 1), 2)]).T
    gradients = np.ascontiguousarray(hat_gradients(corners))
    normal, disorder = _normals(pixels, logs, corners, gradients)
    inner = corners + _INSIDE * (corners.mean(axis=1, keepdims=True) - corners)
    ends = np.stack([inner[:, first], inner[:, second]], axis=2).reshape(-1, 2, d)
    means = np.empty(len(ends))
    in_threads(_harmonic, len(ends), 5000, ends, pixels.complete, pixels.counts, floor, means, axes)
    along = means.reshape(len(corners), -1)

    edges = (corners[:, second] - corners[:, first]) * pixels.step
    lengths = np.linalg.norm(edges, axis=2)
    best, worst = along.max(axis=1), along.min(axis=1)
    # The falls are fitted by least squares, in which an edge that conducts well counts the most.
    rows = (along / best[:, None] / lengths)[:, :, None] * edges
    wanted = np.einsum("cei,ci->ce", edges, normal) / lengths
    orthogonal, triangular = np.linalg.qr(rows)
    fitted = np.einsum("cei,ce->ci", orthogonal, wanted)
    misfit = ((np.einsum("cei,ci->ce", orthogonal, fitted) - wanted) ** 2).sum(axis=1)
    disorder = np.minimum(disorder + misfit / (wanted**2).sum(axis=1), 1)
    g = np.linalg.solve(triangular, fitted[:, :, None])[:, :, 0]
    g /= np.linalg.norm(g, axis=1, keepdims=True)

    gradients = gradients / pixels.step
    weights = -np.einsum("cei,cei->ce", gradients[:, first], gradients[:, second])
    flux = np.einsum("ce,cei->ci", weights * along * np.einsum("cei,ci->ce", edges, g), edges)
    # In a very obtuse cell the flux may not run down g at all, and no definite M would give it.
    across = np.einsum("ci,ci->c", flux, g)
    least = np.maximum(0.1 * np.linalg.norm(flux, axis=1), 0.01 * worst)
    flux += np.maximum(least - across, 0)[:, None] * g
    across = np.maximum(across, least)

    standing = arithmetic / np.maximum(_surroundings(pixels, corners), floor)
    flatness = 1 / np.sqrt(np.maximum(disorder, _CLOSED**2))
    # A channel that bends must conduct a little in every direction, or its cells would not join.
    spread = np.minimum(worst * np.maximum(standing - 1, 0), arithmetic) * disorder
    cosine = np.einsum("ci,ci->c", normal, g)
    leaning = normal + np.maximum(_LEAST_COSINE - cosine, 0)[:, None] * g
    projection = np.eye(d) - _outer(g, leaning / np.maximum(cosine, _LEAST_COSINE)[:, None])
    # Within the layers, each direction conducts as the edges that run that way do.
    leaning /= np.linalg.norm(leaning, axis=1, keepdims=True)
    in_layers = edges / lengths[:, :, None] @ (np.eye(d) - _outer(leaning, leaning))
    of_edges, directions = np.linalg.eigh(in_layers.swapaxes(1, 2) * along[:, None] @ in_layers)
    of_edges = of_edges.clip(worst[:, None], best[:, None])
    sideways = np.minimum(arithmetic[:, None], of_edges * np.maximum(standing, flatness)[:, None])
    projection = directions.swapaxes(1, 2) @ projection
    matrices = _outer(flux, flux / across[:, None])
    matrices += projection.swapaxes(1, 2) * sideways[:, None] @ projection
    matrices += (spread + _CLOSED * sideways[:, -1])[:, None, None] * _outer(g, g)
    return matrices, disorder, np.maximum(1 - cosine**2, 0)


def _outer(first: Array, second: Array) -> Array:
    """Give each cell's outer product of two vectors."""
    return first[:, :, None] * second[:, None]


def _normals(pixels: Pixels, logs: Array, corners: Array, gradients: Array) -> tuple[Array, Array]:
    """Give the layers' unit normal in each cell, and their disorder, from 0 to 1.

    They come from the sum of ∇ log M ∇ log Mᵀ over the pixels: the eigenvector of its highest
    eigenvalue, and the ratio of the next eigenvalue to that. The gradient is Scharr's, which
    favours no direction. It cannot see stripes one pixel wide, so plain differences count a little.
    """
    d = pixels.dim
    offsets = np.array([*product((-1, 0, 1), repeat=d)])
    smoothing = np.where(offsets == 0, 10 / 16, 3 / 16)
    scharr = offsets / 2 * smoothing.prod(axis=1, keepdims=True) / smoothing
    tensors = np.zeros((len(corners), d, d))
    stencil = offsets, offsets @ pixels.strides, scharr
    arguments = corners, gradients, logs, pixels.counts, *stencil, tensors, (0,) * d
    in_threads(_structure, len(corners), 2000, *arguments)
    sizes, directions = np.linalg.eigh(tensors / np.outer(pixels.step, pixels.step))
    return directions[:, :, -1], np.maximum(sizes[:, -2], 0) / np.maximum(sizes[:, -1], 1e-300)


def _surroundings(pixels: Pixels, corners: Array) -> Array:
    """Give the median of the raster in a box round each cell, which a thin feature hardly moves."""
    d = pixels.dim
    reach = np.maximum(np.ptp(corners, axis=1), _WINDOW)
    offsets = np.array([*product(np.linspace(-1, 1, 5), repeat=d)])
    u = corners.mean(axis=1)[:, None] + reach[:, None] * offsets
    u = np.abs(pixels.counts - np.abs(pixels.counts - u))  # mirrored in the raster's edges
    samples = pixels.complete[pixels.numbers(u.reshape(-1, d).T)]
    return np.median(samples.reshape(len(corners), -1), axis=1)


@kernel
def _harmonic(
    start: int,
    stop: int,
    ends: Array,
    values: Array,
    counts: Array,
    floor: float,
    means: Array,
    axes: Axes,
) -> None:
    """Work out the harmonic mean along each segment, by following it from pixel to pixel."""
    d = len(axes)
    pixel = np.empty(d, np.int64)
    for e in range(start, stop):
        for i in range(d):
            pixel[i] = int(np.floor(ends[e, 0, i]))
        done = resistance = 0.0
        while done < 1:
            axis, leaves = 0, 1.0
            for i in range(d):
                run = ends[e, 1, i] - ends[e, 0, i]
                share = (pixel[i] + (run > 0) - ends[e, 0, i]) / run if run else 1.0
                if share < leaves:
                    axis, leaves = i, share
            resistance += max(leaves - done, 0.0) / max(
                values[number_of(pixel, counts, axes)], floor
            )
            pixel[axis] += 1 if ends[e, 1, axis] > ends[e, 0, axis] else -1
            done = leaves
        means[e] = 1 / resistance


@kernel
def _structure(
    start: int,
    stop: int,
    corners: Array,
    gradients: Array,
    logs: Array,
    counts: Array,
    offsets: Array,
    jumps: Array,
    scharr: Array,
    tensors: Array,
    axes: Axes,
) -> None:
    """Add ∇f ∇fᵀ at each pixel that touches a cell to its tensor, where f is ``logs``.

    The pixel's neighbours are at these ``offsets``, which are ``jumps`` in the flat array. On the
    raster's edge, the nearest pixel that has all its neighbours stands in.
    """
    d = len(axes)
    first, last, pixel = np.empty(d, np.int64), np.empty(d, np.int64), np.empty(d, np.int64)
    near, slope = np.empty(d, np.int64), np.empty(d)
    for c in range(start, stop):
        bounds(corners, c, 0, first, last, axes)
        is_thin = False
        for i in range(d):
            pixel[i] = first[i]
            is_thin |= counts[i] < 3
        has_more = True
        while has_more:
            touches = True
            for a in range(d + 1):
                hat = 1.0 if a == 0 else 0.0
                for i in range(d):
                    hat += gradients[c, a, i] * (pixel[i] + 0.5 - corners[c, 0, i])
                    hat += abs(gradients[c, a, i]) / 2
                touches &= hat > 0
            if touches:
                for i in range(d):
                    near[i] = pixel[i] if is_thin else min(max(pixel[i], 1), counts[i] - 2)
                    slope[i] = 0.0
                number = number_of(near, counts, axes)
                for k in range(3**d):
                    other = number + jumps[k]
                    if is_thin:
                        for i in range(d):
                            near[i] = pixel[i] + offsets[k, i]
                        other = number_of(near, counts, axes)
                    rise = logs[other] - logs[number]
                    for i in range(d):
                        slope[i] += scharr[k, i] * rise
                stride = 1
                for i in range(d):
                    for j in range(d):
                        tensors[c, i, j] += slope[i] * slope[j]
                    if not is_thin:
                        tensors[c, i, i] += 1e-3 * (logs[number + stride] - logs[number]) ** 2
                    stride *= counts[i]
            has_more = advance(pixel, first, last, axes)
