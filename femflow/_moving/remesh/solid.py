"""The first mesh of a support in 3D, which is the user's own mesh carved to the support's edge."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..._compiled import Array
from ..._density.profile import Profile
from ..._density.reference import ReferenceDensity
from ..._density.sampling import Density, sample
from ..._geometry import simplex
from ..._geometry.carve import Inside, carved
from ..._geometry.domain import Domain
from ..._geometry.grid import Grid
from ..._geometry.refine import Refinement
from ..._geometry.walls import Walls
from ..contact import Contact
from . import support, tabulated

_TAIL = 1e-3  # a tail is cut off at this share of the peak, as its cells could not be replaced
_RINGS = 3  # the rings of cells within which a density must fall from there to 0, to have an edge
_FEWEST = 1500  # the cells that a support needs, which give a ball four along its radius
_THIN = 1e-3  # the share of the mass that may lie in parts which are too thin for the cells
_ROUNDS = 4  # the most rounds of refinement
_MISSED = 0.1  # the share of the mass that a carved mesh may miss, before it is given up


def fitted(
    domain: Domain, walls: Walls, rho0: ReferenceDensity, density: Density | None, limit: int
) -> tuple[Grid, Profile, Contact]:
    """Give a mesh of the support of ``rho0``, the density on it, and its contact with the walls.

    ``density`` is the user's function, if there is one. The mesh is then refined where the support
    is small or thin, within ``limit`` nodes. A support that stays too thin to carve gets the cells
    that hold its mass.
    """
    function = density or tabulated.as_function(rho0)
    level = _level(rho0, function)
    if density is not None:
        rho0 = _resolved(domain, rho0, density, level, limit)
    return _sampled(walls, rho0, function, level) or _whole_cells(walls, rho0)


def _widened(grid: Grid, nodes: Array, rings: int) -> Array:
    """Give a mask of the nodes that are within so many ``rings`` of those in the mask ``nodes``."""
    for _ in range(rings):
        nodes = grid.gather(nodes[grid.cells].any(axis=1)) > 0
    return nodes


def _level(rho0: ReferenceDensity, density: Density) -> float:
    """Give the density at the support's edge, which is 0 unless the density has a tail."""
    grid, means = rho0.grid, rho0.profile.means()
    faint = _TAIL * float(means.max())
    near = _widened(grid, grid.gather(means > faint) > 0, _RINGS)
    has_tail = means.min() > 0 or (density(grid.points)[~near] > 0).any()
    return faint if has_tail else 0.0


def _resolved(
    domain: Domain, rho0: ReferenceDensity, density: Density, level: float, limit: int
) -> ReferenceDensity:
    """Give ρ₀ on the domain's mesh, refined until the support has enough cells in all its parts.

    A part is too thin if it is more than two rings from any node whose neighbours are all wet.
    """
    mesh = Refinement(domain, None)
    for _ in range(_ROUNDS):
        grid, holds = rho0.grid, rho0.profile.means() > level
        wet = density(grid.points) > level
        deep = ~_widened(grid, ~wet, 1)
        marked = holds & ~_widened(grid, deep, 2)[grid.cells].any(axis=1)
        if wet[grid.cells].mean(axis=1).sum() < _FEWEST:
            marked = holds
        if rho0.cell_mass[marked].sum() <= _THIN * rho0.mass:
            break
        mesh = mesh.refined((grid.gather(marked) > 0)[grid.cells].any(axis=1))
        fine = mesh.domain.grid
        if _widened(fine, density(fine.points) > level, 1).sum() > limit:
            break
        profile = Profile.fit(sample(fine, density), 3, rho0.profile.power)
        rho0 = replace(rho0, grid=fine, profile=profile)
    return rho0


def _sampled(
    walls: Walls, rho0: ReferenceDensity, density: Density, level: float
) -> tuple[Grid, Profile, Contact] | None:
    """Carve out where ``density`` is above ``level``, and sample it there with the mass of ρ₀.

    Give None if the mesh has lost a part of the support, or holds quite another mass.
    """
    if (new := _carved(walls, rho0.grid, lambda points: density(points) > level)) is None:
        return None
    grid, contact = new
    old = rho0.grid
    gap = cKDTree(grid.points).query(old.points[old.cells].mean(axis=1))[0]
    is_far = gap > _RINGS * simplex.edge_length(old.volumes, 3)
    if rho0.cell_mass[is_far & (rho0.profile.means() > level)].sum() > _THIN * rho0.mass:
        return None
    samples = sample(grid, density)
    means = samples @ simplex.quadrature(3)[1]
    share = float(means @ grid.volumes) / rho0.mass
    if not abs(share - 1) < _MISSED:
        return None
    around = (grid.gather(means) / np.diff(grid.stars[0]))[grid.cells].mean(axis=1)
    means = np.maximum(means, 0.01 * around + 1e-14 * means.max())  # an empty cell has no inertia
    samples = np.where(samples > 0, samples, 0.1 * means[:, None])
    means *= rho0.mass / (means @ grid.volumes)
    return grid, Profile.fit(samples, 3, rho0.profile.power, means), contact


def _whole_cells(walls: Walls, rho0: ReferenceDensity) -> tuple[Grid, Profile, Contact]:
    """Give those of the cells of ρ₀ that hold mass, with their ragged edge."""
    means = rho0.profile.means()
    keep = means > max(support.negligible(means, rho0.cell_mass, 2.0), _TAIL * means.max())
    grid, nodes = rho0.grid.part(keep)
    samples = np.maximum(rho0.profile.samples(keep), 0.1 * means[keep, None])
    mean = means[keep] * rho0.mass / rho0.cell_mass[keep].sum()
    contact = _contact(walls, grid, np.isin(nodes, rho0.grid.boundary))
    return grid, Profile.fit(samples, 3, rho0.profile.power, mean), contact


def _carved(walls: Walls, old: Grid, inside: Inside) -> tuple[Grid, Contact] | None:
    """Give the part of the ``old`` mesh that is ``inside``, and its contact with the walls."""
    if (new := carved(old, inside)) is None:
        return None
    grid, outer = new
    contact = _contact(walls, grid, outer)
    if contact.curved:  # new nodes lie on the wall's flat facets, and belong on the wall itself
        contact.settle(x := grid.points.copy())
        if not (simplex.volumes(x, grid.cells) > 0.1 * grid.volumes).all():
            return None
        grid = grid.moved(x)
        contact = Contact.of(walls, grid, *contact.pairs())
    return grid, contact


def _contact(walls: Walls, grid: Grid, outer: Array) -> Contact:
    """Give the contact of a ``grid`` whose ``outer`` nodes are on the domain's boundary."""
    nodes = np.flatnonzero(outer & walls.exist)
    if not len(nodes):
        return Contact.of(walls, grid, nodes, nodes)
    within = 1e-6 * grid.node_sizes(grid.volumes)[nodes] + walls.bulge.max()
    point, site = walls.touching(grid.points[nodes], within)
    return Contact.of(walls, grid, nodes[point], site)
