"""The smooth wall through a faceted wall's nodes, and putting points on it.

The wall is the zero of a Shepard blend of the sites' quadrics. It has a continuous normal,
passes through every node, and is exact for planes, circles and spheres.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, helper, index, kernel, subroutine


class Surface(NamedTuple):
    """A smooth wall, as a quadric at each of its S sites."""

    position: Array  # (S, d)
    normal: Array  # (S, d), out of the domain
    curvature: Array  # (S, d, d)
    reach: Array  # (S,): how far a site's quadric counts; 0 on a plane, which needs no blend
    start: Array  # site s has the neighbours near[start[s]:start[s + 1]]
    near: Array

    def curvature_if_any(self) -> Array | None:
        """Give the ``curvature``, or None if the wall is all planes.

        The kernels take this beside the wall, so that a wall of planes compiles no blend.
        """
        return self.curvature if self.reach.any() or self.curvature.any() else None


@helper
def _nearest(wall: Surface, site: int, x: Array, n: int, d: int) -> int:
    """Walk from ``site`` along its stretch of wall to the site nearest ``x[n]``."""
    best, previous = np.inf, -1
    while site != previous:
        previous = site
        for k in range(wall.start[previous], wall.start[previous + 1]):
            square = 0.0
            for i in range(d):
                square += (x[n, i] - wall.position[wall.near[k], i]) ** 2
            if square < best:
                best, site = square, wall.near[k]
    return site


@helper
def _blend(wall: Surface, site: int, x: Array, n: int, gradient: Array, d: int) -> float:
    """Give the wall's level function at ``x[n]``, which is positive outside the domain.

    It blends the quadrics round ``site``. Its gradient goes into ``gradient[0]``, and
    ``gradient[1]`` is scratch space.
    """
    for i in range(d):
        gradient[0, i] = gradient[1, i] = 0.0
    total = level = 0.0
    low = wall.start[site]
    high = wall.start[site + 1] if wall.reach[site] > 0 else low
    for k in range(low, high + 1):
        s = wall.near[k] if k < high else site
        square = 0.0
        for i in range(d):
            square += (x[n, i] - wall.position[s, i]) ** 2
        if k == high:  # on a plane, or beyond every site's reach, only the nearest site counts
            if total > 0:
                break
            weight, change = 1.0, 0.0
        else:
            r = np.sqrt(square + 1e-14 * wall.reach[s] ** 2)
            if r >= wall.reach[s]:
                continue
            weight = (1 / r - 1 / wall.reach[s]) ** 2
            change = -2 * (1 / r - 1 / wall.reach[s]) / r**3
        value = 0.0
        for i in range(d):
            bend = 0.0
            for j in range(d):
                bend += wall.curvature[s, i, j] * (x[n, j] - wall.position[s, j])
            value += (wall.normal[s, i] + bend / 2) * (x[n, i] - wall.position[s, i])
            gradient[0, i] += weight * (wall.normal[s, i] + bend)
        for i in range(d):
            gradient[0, i] += change * (x[n, i] - wall.position[s, i]) * value
            gradient[1, i] += change * (x[n, i] - wall.position[s, i])
        total += weight
        level += weight * value
    level /= total
    for i in range(d):
        gradient[0, i] = (gradient[0, i] - level * gradient[1, i]) / total
    return level


@subroutine
def level_at(
    wall: Surface, bends: Array | None, site: int, x: Array, n: int, gradient: Array, axes: Axes
) -> tuple[float, int]:
    """Give the level of ``x[n]`` on the stretch of ``site``, and the nearest site of that stretch.

    The level's gradient goes into ``gradient[0]``, as in ``_blend``. ``bends`` is the wall's
    ``curvature_if_any``.
    """
    site = _nearest(wall, site, x, n, len(axes))
    if bends is not None:
        return _blend(wall, site, x, n, gradient, len(axes)), site
    level = 0.0
    for i in range(len(axes)):
        gradient[0, i] = wall.normal[site, i]
        level += gradient[0, i] * (x[n, i] - wall.position[site, i])
    return level, site


@kernel
def settle(
    wall: Surface,
    bends: Array | None,
    x: Array,
    nodes: Array,
    sites: Array,
    normals: Array,
    free: Array,
    levels: Array,
    axes: Axes,
) -> None:
    """Move each ``x[nodes[h]]`` onto the stretches of all the sites in ``sites[h]``; -1 is no site.

    Each site is replaced by the one on its stretch that is nearest to the point. ``normals[h, k]``
    gets the normal of stretch k, and ``free[h]`` the projector onto the directions left free.
    ``levels[h]`` gets the point's level on the last stretch, before it was moved onto that.
    """
    d = len(axes)
    gradient = np.empty((2, d))
    for h in range(len(nodes)):
        n = index(nodes[h])
        for sweep in range(8):
            settled = True
            for i in range(d):
                for j in range(d):
                    free[h, i, j] = i == j
                    normals[h, i, j] = 0.0
            for k in range(d):
                if sites[h, k] < 0:
                    continue
                level, site = level_at(wall, bends, sites[h, k], x, n, gradient, axes)
                sites[h, k] = site
                if sweep == 0:
                    levels[h] = level
                square = 0.0
                for i in range(d):
                    normals[h, k, i], gradient[1, i] = gradient[0, i], 0.0
                    for j in range(d):
                        gradient[1, i] += free[h, i, j] * gradient[0, j]
                    square += gradient[1, i] ** 2
                if square < 1e-12:  # parallel to a stretch that already holds it
                    continue
                for i in range(d):
                    x[n, i] -= level * gradient[1, i] / square
                    for j in range(d):
                        free[h, i, j] -= gradient[1, i] * gradient[1, j] / square
                if wall.reach[site] > 0 and abs(level) > 1e-11 * wall.reach[site]:
                    settled = False
            if settled:
                break
