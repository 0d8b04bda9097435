"""Conservative remapping of a density onto a new mesh, by exact intersection of cells."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .._compiled import Array, Axes, helper, in_threads, kernel
from .._geometry import search, simplex
from .._geometry.grid import Grid
from .profile import Profile

_STACK = 64  # the most pieces of one old cell that wait to be cut
FAINTEST = 1e-14  # the least density in a new cell by default, over the peak


class Interpolation(NamedTuple):
    """The new nodes as weighted means of old ones. ``nodes`` and ``weights`` are (N, d + 1)."""

    nodes: Array
    weights: Array

    def carry(self, values: Array) -> Array:
        """Give vectors at the new nodes, from their ``values`` at the old ones."""
        return np.einsum("na,nai->ni", self.weights, values[self.nodes])


@helper
def _density(shape: Array, cell: int, power: float, local: Array, d: int) -> float:
    """Give max(q, 0) ** power, a cell's profile without its scale, at a barycentric point."""
    value, k = 0.0, d + 1
    for a in range(d + 1):
        value += shape[cell, a] * local[a] * (2 * local[a] - 1)
        for b in range(a + 1, d + 1):
            value += 4 * shape[cell, k] * local[a] * local[b]
            k += 1
    value = max(value, 0.0)
    return value if power == 1 else np.sqrt(value) if power == 0.5 else value**power


@helper
def _in_cell(
    x: Array,
    cells: Array,
    gradients: Array,
    c: int,
    y: Array,
    other_cells: Array,
    e: int,
    out: Array,
    d: int,
) -> bool:
    """Find the vertices of the cell e of one mesh in the coordinates of the cell c of another.

    The mesh of c has the nodes ``x``, the ``cells`` and the ``gradients``. The mesh of e has the
    nodes ``y`` and ``other_cells``. ``out[a, k]`` gets the barycentric coordinate k of e's vertex
    a. Give False, with ``out`` unfinished, if a facet of c separates the two cells.
    """
    for k in range(d + 1):
        highest = -1.0
        for a in range(d + 1):
            value = 1.0 * (k == 0)
            for i in range(d):
                value += gradients[c, k, i] * (y[other_cells[e, a], i] - x[cells[c, 0], i])
            out[a, k] = value
            highest = max(highest, value)
        if highest < 1e-12:
            return False
    return True


@kernel
def _intersect(
    low: int,
    high: int,
    start: Array,
    source: Array,
    x: Array,
    old: Array,
    old_gradients: Array,
    scale: Array,
    shape: Array,
    power: float,
    y: Array,
    new: Array,
    new_gradients: Array,
    rule: Array,
    share: Array,
    samples: Array,
    home: Array,
    place: Array,
    axes: Axes,
) -> None:
    """Cut each old cell down to each new one, by splitting simplices along crossing edges.

    A piece is its vertices' barycentric coordinates in the old cell. ``share`` gets the mean
    over the old cell of its density within the new one. ``samples`` gets the density at the new
    cell's quadrature points, and ``home`` and ``place`` the old cell that holds each vertex.
    """
    d = len(axes)
    n = d + 1
    planes, inverse, level, local = np.empty((n, n)), np.empty((n, n)), np.empty(n), np.empty(n)
    pieces, part = np.empty((_STACK, n, n)), np.empty(_STACK)
    next_plane = np.empty(_STACK, np.int64)
    tilt = 1 / np.sqrt(d + 2)  # the rule with d + 1 points that is exact for quadratics
    for c in range(low, high):
        for pair in range(start[c], start[c + 1]):
            e = source[pair]
            if not (
                _in_cell(y, new, new_gradients, c, x, old, e, planes, d)
                and _in_cell(x, old, old_gradients, e, y, new, c, inverse, d)
            ):
                continue
            for a in range(n):
                least = 1.0
                for k in range(n):
                    least = min(least, inverse[a, k])
                    pieces[0, a, k] = a == k
                if least > place[c, a, n]:
                    home[c, a], place[c, a, n] = e, least
                    for k in range(n):
                        place[c, a, k] = inverse[a, k]
            for q in range(len(rule)):
                least = 1.0
                for k in range(n):
                    value = 0.0
                    for a in range(n):
                        value += rule[q, a] * inverse[a, k]
                    local[k], least = value, min(least, value)
                if least > 0:
                    samples[c, q] += scale[e] * _density(shape, e, power, local, d)
            zero = 1e-12  # above the rounding of a level, or a piece would be cut again and again
            for a in range(n):
                for k in range(n):
                    zero = max(zero, 1e-13 * abs(planes[a, k]))
            top, part[0], next_plane[0] = 0, 1.0, 0
            while top >= 0:
                plane = next_plane[top]
                if plane == n:
                    for a in range(n):
                        for k in range(n):
                            centre = 0.0
                            for b in range(n):
                                centre += pieces[top, b, k]
                            local[k] = (1 - tilt) * centre / n + tilt * pieces[top, a, k]
                        share[pair] += part[top] * (_density(shape, e, power, local, d) + 1e-9) / n
                    top -= 1
                    continue
                inner = outer = 0
                for a in range(n):
                    value = 0.0
                    for k in range(n):
                        value += pieces[top, a, k] * planes[k, plane]
                    level[a] = value
                    inner = a if value > level[inner] else inner
                    outer = a if value < level[outer] else outer
                if not level[inner] > zero:
                    top -= 1
                elif level[outer] > -zero or top + 1 == _STACK:
                    next_plane[top] += 1
                else:
                    t = level[inner] / (level[inner] - level[outer])
                    for k in range(n):
                        for a in range(n):
                            pieces[top + 1, a, k] = pieces[top, a, k]
                        cut = (1 - t) * pieces[top, inner, k] + t * pieces[top, outer, k]
                        pieces[top, inner, k] = pieces[top + 1, outer, k] = cut
                    part[top + 1], next_plane[top + 1] = t * part[top], plane
                    part[top] *= 1 - t
                    top += 1


class _Overlay(NamedTuple):
    """The old density as it falls on the cells of the new mesh.

    For each corner of each new cell, ``home`` (C, d + 1) is the old cell that it lies in, or −1.
    ``place`` (C, d + 1, d + 2) has its barycentric coordinates there, and then the least of them.
    """

    mass: Array  # in each new cell
    samples: Array  # of the old density, at the new cells' quadrature points
    home: Array
    place: Array


def _overlay(old: Grid, profile: Profile, cell_mass: Array, new: Grid) -> _Overlay:
    """Intersect the cells of the two meshes exactly, and share each old cell's mass out."""
    d = new.cell_dim
    count = len(new.cells)
    tree = search.BoxTree(*search.bounds(old.points[old.cells]))
    target, source = tree.meeting(*search.bounds(new.points[new.cells]), expect=(3, 16, 60)[d - 1])
    start = np.searchsorted(target, np.arange(count + 1))
    rule = simplex.quadrature(d)[0]
    rule = rule + 1e-9 * (np.sqrt(np.arange(2, d + 3)) - np.sqrt(np.arange(2, d + 3)).mean())
    share, samples = np.zeros(len(source)), np.zeros((count, len(rule)))
    home, place = np.full((count, d + 1), -1), np.full((count, d + 1, d + 2), -np.inf)
    old_gradients, new_gradients = (
        simplex.volumes_and_gradients(g.points, g.cells)[1] for g in (old, new)
    )
    in_threads(
        _intersect,
        count,
        1500,
        start,
        source,
        old.points,
        old.cells,
        old_gradients,
        profile.scale,
        np.require(profile.shape, float, ["C", "W"]),
        float(profile.power),
        new.points,
        new.cells,
        new_gradients,
        rule,
        share,
        samples,
        home,
        place,
        new.axes,
    )

    total = np.bincount(source, share, len(cell_mass))
    fraction = np.divide(share, total[source], np.zeros_like(share), where=share > 0)
    mass = np.bincount(target, cell_mass[source] * fraction, count)
    lost = np.flatnonzero((total == 0) & (cell_mass > 0))
    if len(lost):
        centres = new.points[new.cells].mean(axis=1)
        nearest = cKDTree(centres).query(old.points[old.cells[lost]].mean(axis=1))[1]
        np.add.at(mass, nearest, cell_mass[lost])
    return _Overlay(mass, samples, home, place)


def masses_on(old: Grid, profile: Profile, cell_mass: Array, new: Grid) -> Array:
    """Give the part of ``cell_mass``, spread as ``profile`` is, that lies in each ``new`` cell."""
    return _overlay(old, profile, cell_mass, new).mass


def hand_over(old: Grid, profile: Profile, cell_mass: Array, new: Grid) -> Profile:
    """Move ``cell_mass`` to a mesh of the whole domain, and give the profile there.

    This is like ``remap``, but the new mesh's dry cells stay dry.
    """
    mass, samples, _, _ = _overlay(old, profile, cell_mass, new)
    if old.volumes.sum() > 0.99 * new.volumes.sum():
        mass, samples = _evened(new, mass, samples, new.boundary)
    mean = mass / new.volumes
    return Profile.fit(np.maximum(samples, 0.01 * mean[:, None]), new.cell_dim, profile.power, mean)


def remap(
    old: Grid,
    profile: Profile,
    cell_mass: Array,
    new: Grid,
    power: float,
    curved: Array | None = None,
    faintest: float = FAINTEST,
) -> tuple[Profile, Interpolation]:
    """Move ``cell_mass``, spread in each old cell as ``profile`` is, to the new cells.

    Where old cells overlap, their densities add. What the new mesh leaves out of an old cell
    goes to the new cells that cover the rest of it, or to the nearest one. ``curved`` lists
    the new nodes that are on a curved wall. Give the new profile, whose quadratic is raised to
    ``power``, and the interpolation from the old nodes to the new ones. No cell gets less than
    the share ``faintest`` of the peak density.
    """
    d = new.cell_dim
    weights = simplex.quadrature(new.cell_dim)[1]
    mass, samples, home, place = _overlay(old, profile, cell_mass, new)
    if curved is not None and len(curved):
        mass, samples = _evened(new, mass, samples, curved)
    mean = _fill_gaps(new, mass / new.volumes, (samples > 0) @ weights < 0.5, faintest)
    mean *= cell_mass.sum() / (mean @ new.volumes)
    shape = Profile.fit(np.maximum(samples, 0.01 * mean[:, None]), d, power, mean)
    return shape, Interpolation(*_interpolation(old, new, home, place))


def _evened(new: Grid, mass: Array, samples: Array, nodes: Array) -> tuple[Array, Array]:
    """Give the ``mass`` and the ``samples``, evened out in the cells round these wall ``nodes``.

    Two meshes cut different slivers off a curved wall, so the cells there gain or lose a share O(h)
    of their mass.
    """
    weights = simplex.quadrature(new.cell_dim)[1]
    covered = (samples > 0) @ weights
    seen = samples @ weights / np.maximum(covered, 1e-9) * new.volumes
    usable = np.isin(new.cells, nodes).any(axis=1) & (np.abs(seen - mass) < 0.5 * mass)
    mass = conserved(new, mass, np.where(usable & (covered > 0.5), seen, mass))
    return mass, np.where((samples == 0) & usable[:, None], (mass / new.volumes)[:, None], samples)


def conserved(grid: Grid, mass: Array, expected: Array, rings: int = 6) -> Array:
    """Give the ``expected`` masses of the cells, scaled smoothly so as to conserve ``mass``.

    Mass is exchanged only within so many ``rings`` of cells.
    """
    around = np.maximum(grid.gather(expected), 1e-300)
    for _ in range(rings):
        mass = expected * (grid.gather(mass) / around)[grid.cells].mean(axis=1)
    return mass


def _fill_gaps(grid: Grid, density: Array, bare: Array, faintest: float) -> Array:
    """Give a little density to cells that bridge a gap: an empty one would have no inertia."""
    touching = np.diff(grid.stars[0])
    for _ in range(4):
        if not bare.any():
            break
        around = (grid.gather(density) / touching)[grid.cells[bare]].mean(axis=1)
        density[bare] = np.maximum(density[bare], 0.05 * around)
        bare = density <= 0
    mean = density @ grid.volumes / grid.volumes.sum()  # a blow-up's peak is no scale for a tail
    return np.maximum(density, faintest * min(density.max(), 1e6 * mean))


def _interpolation(old: Grid, new: Grid, home: Array, place: Array) -> tuple[Array, Array]:
    """Give the old nodes round each new node, and their barycentric weights."""
    n = new.cell_dim + 1
    place = place.reshape(-1, n + 1)
    best = np.empty(len(new), int)
    order = np.argsort(place[:, n], kind="stable")
    best[new.cells.ravel()[order]] = order
    nodes, weights = old.cells[home.ravel()[best]], np.maximum(place[best, :n], 0)
    outside = home.ravel()[best] < 0
    if outside.any():
        nodes[outside] = cKDTree(old.points).query(new.points[outside])[1][:, None]
        weights[outside] = 1
    return nodes, weights / weights.sum(axis=1, keepdims=True)
