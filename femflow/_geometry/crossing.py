"""Finding which points lie near a smooth wall, and which paths cross it, facet by facet."""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, index, kernel, subroutine
from .surface import Surface, level_at


class Facets(NamedTuple):
    """The walls' facets, as arrays for the compiled searches below."""

    site: Array  # the site at each facet's first corner
    gradients: Array  # the gradients of each facet's barycentric coordinates, (facets, d, d)
    least: Array  # the lowest coordinates of a point that is over the facet; −∞ at an open end
    tolerance: Array  # the level up to which a point has not left through the facet


@subroutine
def _is_over(wall: Surface, facets: Facets, f: int, x: Array, n: int) -> bool:
    """Say whether ``x[n]`` lies over facet f, or over its continuation past an open end."""
    for a in range(x.shape[1]):
        local = 1.0 if a == 0 else 0.0
        for i in range(x.shape[1]):
            local += facets.gradients[f, a, i] * (x[n, i] - wall.position[facets.site[f], i])
        if not local >= facets.least[f, a]:
            return False
    return True


@kernel
def distances(
    wall: Surface,
    bends: Array | None,
    facets: Facets,
    point: Array,
    facet: Array,
    x: Array,
    out: Array,
    axes: Axes,
) -> None:
    """Set ``out[k]`` to the distance from ``x[point[k]]`` to the wall at ``facet[k]``.

    The distance is infinite if the point is not over that facet.
    """
    gradient = np.empty((2, len(axes)))
    for k in range(len(point)):
        n, f, out[k] = index(point[k]), facet[k], np.inf
        if _is_over(wall, facets, f, x, n):
            out[k] = abs(level_at(wall, bends, facets.site[f], x, n, gradient, axes)[0])


@kernel
def exits(
    wall: Surface,
    bends: Array | None,
    facets: Facets,
    path: Array,
    facet: Array,
    start: Array,
    end: Array,
    out: Array,
    axes: Axes,
) -> int:
    """Find where the paths from ``start`` to ``end`` leave the domain, and give the count of exits.

    ``out[k]`` gets the fraction of ``path[k]`` at which it leaves through ``facet[k]``, or -1 if it
    does not.
    """
    gradient, hit, count = np.empty((2, len(axes))), np.empty((len(path), len(axes))), 0
    for k in range(len(path)):
        n, f, out[k] = index(path[k]), facet[k], -1.0
        after = level_at(wall, bends, facets.site[f], end, n, gradient, axes)[0]
        if not after > facets.tolerance[f]:
            continue
        before = level_at(wall, bends, facets.site[f], start, n, gradient, axes)[0]
        share = min(max(before / min(before - after, -1e-300), 0.0), 1.0)
        for i in range(len(axes)):
            hit[k, i] = start[n, i] + share * (end[n, i] - start[n, i])
        if before <= 100 * facets.tolerance[f] and _is_over(wall, facets, f, hit, index(k)):
            out[k], count = share, count + 1
    return count
