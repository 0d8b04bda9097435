"""Where points and paths stand to the facets of a smooth wall."""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, index, kernel
from .surface import Surface, level_at


class Facets(NamedTuple):
    """The walls' facets, as the search for crossings takes them."""

    site: Array  # of each one's first corner
    gradients: Array  # the gradients of its barycentric coordinates
    least: Array  # those coordinates, at the edges of what it stands for
    tolerance: Array  # on the wall's level


@kernel
def _is_over(wall: Surface, facets: Facets, f: int, x: Array, n: int) -> bool:
    """Whether ``x[n]`` lies over the facet, or over its open continuation."""
    for a in range(x.shape[1]):
        local = 1.0 if a == 0 else 0.0
        for i in range(x.shape[1]):
            local += facets.gradients[f, a, i] * (x[n, i] - wall.position[facets.site[f], i])
        if not local >= facets.least[f, a]:
            return False
    return True


@kernel
def distances(
    wall: Surface, facets: Facets, point: Array, facet: Array, x: Array, out: Array, axes: Axes
) -> None:
    """For each pair (point, facet): the distance from the wall, if the point is over the facet."""
    gradient = np.empty((2, len(axes)))
    for k in range(len(point)):
        n, f, out[k] = index(point[k]), facet[k], np.inf
        if _is_over(wall, facets, f, x, n):
            out[k] = abs(level_at(wall, facets.site[f], x, n, gradient, axes)[0])


@kernel
def exits(
    wall: Surface,
    facets: Facets,
    path: Array,
    facet: Array,
    start: Array,
    end: Array,
    out: Array,
    axes: Axes,
) -> int:
    """For each pair (path, facet): the share of the path at which it leaves there, or -1."""
    gradient, hit, count = np.empty((2, len(axes))), np.empty((len(path), len(axes))), 0
    for k in range(len(path)):
        n, f, out[k] = index(path[k]), facet[k], -1.0
        after = level_at(wall, facets.site[f], end, n, gradient, axes)[0]
        if not after > facets.tolerance[f]:
            continue
        before = level_at(wall, facets.site[f], start, n, gradient, axes)[0]
        share = min(max(before / min(before - after, -1e-300), 0.0), 1.0)
        for i in range(len(axes)):
            hit[k, i] = start[n, i] + share * (end[n, i] - start[n, i])
        if before <= 100 * facets.tolerance[f] and _is_over(wall, facets, f, hit, index(k)):
            out[k], count = share, count + 1
    return count
