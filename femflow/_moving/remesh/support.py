"""Where the mass is: empty and negligible regions, and the edge of what is left."""

from dataclasses import replace

import numpy as np

from ..._compiled import Array
from ..._density.profile import Profile
from ..._density.reference import ReferenceDensity
from ..._density.sampling import Density, sample
from ..._geometry.domain import halved
from ..._geometry.grid import Grid

_FINE_CELLS = 40_000  # the most cells that a support is sampled on
_FINER = 6  # this many times the domain's count of cells is also enough


def _negligible_share(exponent: float | None) -> float:
    """Give the share of the mass that may be left out.

    Linear diffusion gets a lower one, because its tails go on to carry the solution.
    """
    return 1e-8 if exponent is not None and exponent <= 1 else 1e-6


def negligible(density: Array, cell_mass: Array, exponent: float | None) -> float:
    """Give the density below which all cells together hold too little mass to matter."""
    share = _negligible_share(exponent)
    faint = np.flatnonzero(cell_mass <= share * cell_mass.sum())
    order = faint[np.argsort(density[faint])]
    count = np.searchsorted(np.cumsum(cell_mass[order]), share * cell_mass.sum(), "right")
    return min(float(density[order[count - 1]]), 100 * share * density.max()) if count else 0.0


def worth_keeping(grid: Grid, cell_mass: Array, exponent: float | None) -> Array:
    """Mark the cells that a new mesh must cover.

    Cutting a faint tail at one level can leave islands just above it. They are left out too, as
    each would get cells as small as itself, and would break into more at the next cut.
    """
    density, share = cell_mass / grid.volumes, _negligible_share(exponent)
    level = negligible(density, cell_mass, exponent)
    keep = (grid.gather(cell_mass) > level * grid.gather(grid.volumes))[grid.cells].any(axis=1)
    if not keep.all():
        wet = grid.part(keep)[0]
        piece = wet.components[wet.cells[:, 0]]
        is_heavy = np.bincount(piece, cell_mass[keep]) > share * cell_mass.sum()
        is_dense = np.bincount(piece, density[keep] > 100 * share * density.max()) > 0
        keep[keep] = (is_heavy | is_dense)[piece]
    return keep


def has_empty_region(rho0: ReferenceDensity, walled: bool) -> bool:
    """Say whether some cell is so empty that the support needs a separate mesh.

    A mesh that is not ``walled`` is taken to be a mesh of the support already, so there a cell
    counts only if it has next to nothing at all.
    """
    density = rho0.profile.means()
    return bool(density.min() <= (1e-12 if walled else 1e-30) * density.max())


def zoom(rho0: ReferenceDensity, density: Density) -> ReferenceDensity:
    """Give ρ₀ with ``density`` sampled again on subdivided cells, in and next to its support."""
    if rho0.grid.cell_dim > 1:
        cell_limit = min(_FINE_CELLS, _FINER * max(len(rho0.grid.cells), 1000))
    else:
        cell_limit = _FINE_CELLS // 20
    for _ in range(4):  # a support that is small beside the cells takes several rounds
        grid, means = rho0.grid, rho0.profile.means()
        wet = means > 1e-3 * negligible(means, rho0.cell_mass, rho0.exponent)
        touched = (grid.gather(wet * 1.0) > 0) | (density(grid.points) > 1e-9 * means.max())
        part = grid.part(touched[grid.cells].any(axis=1))[0]
        spare = cell_limit / len(part.cells)
        times = min(3, int(np.log2(max(spare, 1)) / grid.cell_dim))
        if times == 0:
            break
        fine = halved(part, times)
        profile = Profile.fit(sample(fine, density), grid.cell_dim, rho0.profile.power)
        rho0 = replace(rho0, grid=fine, profile=profile, groups={})
        if (profile.scale > 0).sum() > cell_limit / 10:
            break
    return rho0


def edge(grid: Grid, means: Array, density: Density, level: float) -> Array:
    """Give the nodes, with the boundary nodes that lie outside the support moved to its edge.

    The edge is where ``density`` falls to ``level``. It is found by bisection, towards the densest
    corner of the node's cell with the highest of the ``means``.
    """
    x = grid.points.copy()
    nodes = np.unique(grid.boundary)
    nodes = nodes[density(x[nodes]) <= level]
    if not len(nodes):
        return x
    order = np.argsort(means, kind="stable")
    richest = np.empty(len(x), int)
    richest[grid.cells[order]] = order[:, None]
    corners = x[grid.cells[richest[nodes]]]
    values = density(corners.reshape(-1, grid.point_dim)).reshape(len(nodes), -1)
    outside, inside = x[nodes], corners[np.arange(len(nodes)), values.argmax(axis=1)]
    inside = np.where(values.max(axis=1, keepdims=True) > level, inside, outside)
    for _ in range(12):
        middle = (outside + inside) / 2
        wet = density(middle)[:, None] > level
        outside, inside = np.where(wet, outside, middle), np.where(wet, middle, inside)
    x[nodes] = outside
    return x


def flatten_if_singular(rho0: ReferenceDensity) -> ReferenceDensity:
    """Give ρ₀ with one value a cell, if the density vanishes at a wall that holds the mesh.

    Mass piles up there at once, so the map is singular, and the slope of ρ₀ within a cell would
    outlive the slope of ρ. With that slope the method is of first order; without it, of second.
    """
    grid, means = rho0.grid, rho0.profile.means()
    if rho0.exponent is None or means.min() <= 0:
        return rho0
    cell, vertex = np.divmod(grid.boundary_sides, grid.cell_dim + 1)
    on_wall = rho0.profile.at(cell, (1 - np.eye(grid.cell_dim + 1)[vertex]) / grid.cell_dim)
    vanishing = (on_wall < 0.2 * means[cell]) & (means[cell] > 1e-7 * means.max())
    if vanishing.mean() < 0.1:
        return rho0
    return replace(rho0, profile=rho0.profile.flattened(), flat=True)


def flatten_innermost(rho0: ReferenceDensity) -> ReferenceDensity:
    """Give ρ₀ with one value in the first cell of an interval, where a hole has just closed.

    The density's dip there fills at once, and the same dip in ρ₀ would stay for ever.
    """
    profile, first = rho0.profile, rho0.grid.points[rho0.grid.cells].min(axis=1).argmin()
    scale, shape = profile.scale.copy(), profile.shape.copy()
    scale[first], shape[first] = profile.means()[first], 1.0
    return replace(rho0, profile=replace(profile, scale=scale, shape=shape))
