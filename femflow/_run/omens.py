"""What foretells, before the first step, that a moving mesh would lock, crawl or blur."""

import numpy as np
from scipy.spatial import cKDTree

from .._density.material import Material
from .._geometry import simplex
from .._geometry.walls import Walls
from .._moving.remesh.support import has_empty_region
from .._terms.term import Equation
from .resolution import blurring

ROUGH = 0.03  # radians; a spline through a lake's shore has 0.02, and a 48-gon 0.05
_KINKS = 10  # mild corners, each of which holds a node back
_NARROW = 5.5  # cells across the passage at a re-entrant corner
_GRADED = 30.0  # the typical cell size over that of the smallest hundredth
_STEEP = 30.0  # the ratio of densities that no mesh evens out without being replaced
_COARSE = 0.07  # the blurring at which the density on it is about 1% out


def at_start(walls: Walls, material: Material, equation: Equation, explosive: bool) -> str | None:
    """The cause to start on the fixed mesh, if there is one. The watch catches the rest."""
    grid, density = material.grid, material.profile.means()
    if grid.dim == 1 or material.exponent is None:  # cells do not hold one another back
        return None
    empty = has_empty_region(material, not equation.media)
    steep = density.max() > _STEEP * density.min()
    on_walls = density[grid.boundary_sides // (grid.dim + 1)].max() > 1e-6 * density.max()
    if empty and not on_walls and (equation.drifts or material.exponent > 1):
        return None  # it may never meet a wall
    if grid.dim == 3 and empty and not explosive:
        return "in 3D a moving front cannot follow a wall"
    coarse = blurring(material, grid.points, fixed=True)[0] > _COARSE
    if coarse and (equation.drifts or explosive) and not equation.velocities:  # fixed is worse
        return None
    if equation.media and walls.juts and not _supercritical(material, equation):
        return "the flow must bend round a corner or an obstacle"
    if cause := of_walls(walls, equation, explosive):
        return cause
    if walls.juts and not (empty or equation.drifts):
        return "there is no front to follow, and the flow must bend round a corner or an obstacle"
    if steep and not explosive and grid.dim == 3 and not equation.drifts:
        return "the density is too uneven for a 3D mesh to follow"
    spreads = steep and not (empty or equation.drifts)
    if spreads and blurring(material, grid.points, False)[0] > _COARSE:
        return "the mesh is too coarse to follow so uneven a density"
    return None


def _supercritical(material: Material, equation: Equation) -> bool:
    """Whether the fields could collapse the mass at a flat wall, which in 2D takes 4π."""
    x, peak = material.grid.points + material.origin, np.full(1, equation.scales.density)
    pull = sum(
        -medium.production[0] * medium.sensitivity[0] / medium.diffusivity.at(x.T, 0.0).max()
        for medium in equation.media
    )
    spread = sum(float(law.pressure(peak)[0] / peak[0]) for law in equation.laws)
    return pull * material.mass > 4 * np.pi * spread * np.ptp(x, axis=0).max() ** (x.shape[1] - 2)


def of_walls(walls: Walls, equation: Equation, explosive: bool) -> str | None:
    """What would hold a mesh back, once it is on the walls."""
    grid = walls.grid
    if grid.dim == 1:
        return None
    if walls.slits.any():
        return "the domain has a slit"
    if grid.dim == 3 and walls.reentrant:
        return "the domain has a re-entrant edge"
    if explosive:  # only a moving mesh can follow a blow-up
        return None
    if walls.juts and (equation.velocities or equation.mobility or equation.ceilings):
        return "the flow must bend round a corner or an obstacle"  # and the watch sees no lock
    if walls.roughness > ROUGH or walls.kinks >= _KINKS * (1 if grid.dim == 2 else 10):
        return "the walls are rough"
    if walls.reentrant and _narrowest(walls) < _NARROW:
        return "the domain is thin at a re-entrant corner"
    sizes = simplex.edge_length(grid.volumes, grid.dim)
    typical = np.average(sizes, weights=grid.volumes)
    if walls.reentrant and typical > _GRADED * np.quantile(sizes, 0.01):
        return "the mesh is strongly graded"
    return None


def _narrowest(walls: Walls) -> float:
    """The least distance from a re-entrant corner to a wall that faces it, in typical cells."""
    grid, (position, normal) = walls.grid, walls.surface[:2]
    size = float(np.median(simplex.edge_length(grid.volumes, grid.dim)))
    corners = np.flatnonzero(walls.partner >= 0)
    near = cKDTree(position[corners]).sparse_distance_matrix(
        cKDTree(position), _NARROW * size, output_type="ndarray"
    )
    corner, other, distance = corners[near["i"]], near["j"], near["v"]
    across = position[other] - position[corner]
    facing = (across * normal[other]).sum(axis=1) > 0.5 * distance
    facing &= (across * normal[corner]).sum(axis=1) < -0.5 * distance
    return float(distance[facing].min(initial=np.inf) / size)
