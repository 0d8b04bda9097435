"""The measured quantities that ``policy`` decides by."""

from dataclasses import replace

import numpy as np

from .._compiled import Array
from .._density.composition import Composition
from .._density.reference import ReferenceDensity
from .._density.remap import hand_over
from .._density.sampling import Density
from .._density.sharp.density import gain
from .._geometry import simplex
from .._geometry.grid import Grid
from .._geometry.walls import Walls
from .._moving.method import MovingState
from .._moving.remesh.support import has_empty_region
from .._space.geometry import Geometry
from .._terms.equation import Equation
from .._terms.scales import places
from .resolution import blurring

_FAINT = 1e-3  # a tail under this share of the peak errs by less than the default accuracy
_BLURRING_OVER_ERROR = 7.0  # the ratio of ``blurring`` to the error, for a Gaussian that spreads


def has_front(rho0: ReferenceDensity) -> bool:
    """Say whether the support has an edge, which degenerate or absent diffusion keeps sharp."""
    return has_empty_region(rho0, walled=True) and rho0.keeps_fronts


def touches_walls(rho0: ReferenceDensity, function: Density | None = None) -> bool:
    """Say whether any cell on the boundary holds mass.

    In 3D a front that touches a wall rules the moving mesh out. So there the density's
    ``function``, if it has one, is asked about the boundary itself.
    """
    grid, density = rho0.grid, rho0.profile.means()
    if function is not None and grid.cell_dim == 3 and rho0.keeps_fronts:
        local = np.vstack([np.eye(3), simplex.quadrature(2)[0]])
        points = (local @ grid.points[grid.boundary]).reshape(-1, 3)
        return bool(function(points).max() > 1e-6 * density.max())
    return bool(density[grid.boundary_sides // (grid.cell_dim + 1)].max() > 1e-6 * density.max())


def is_rough(walls: Walls) -> bool:
    """Say whether the walls stray from a smooth curve, or have many mild corners to hold nodes."""
    return walls.is_rough or walls.kinks >= 10 ** (walls.grid.cell_dim - 1)


def grading(grid: Grid) -> float:
    """Give the ratio of the cells' mean size, by volume, to the size of the smallest hundredth."""
    sizes = simplex.edge_length(grid.volumes, grid.cell_dim)
    return float(np.average(sizes, weights=grid.volumes) / np.quantile(sizes, 0.01))


def sharpening(rho0: ReferenceDensity, equation: Equation) -> float:
    """Give the factor by which a fixed mesh lessens its error, by placing a front within its cells.

    It is 1 if there is no front, or if a drift or a pull may smear the front too far for that.
    """
    return gain(rho0.exponent) if has_front(rho0) and not equation.transports else 1.0


def front_error(rho0: ReferenceDensity, equation: Equation) -> float:
    """Estimate the relative error with which a fixed mesh holds the front, or give 0 for none.

    At the distance s behind a front, ρ ~ s^(1/(m−1)). So a support of n cells has the share
    n^(−m/(d(m−1))) of its mass within a cell of the front, and that is what gets blurred. The
    ``sharpening`` recovers most of it.
    """
    if not has_front(rho0):
        return 0.0
    grid, density, m = rho0.grid, rho0.profile.means(), rho0.exponent
    volumes = grid.volumes[density > _FAINT * density.max()]
    cells = volumes.sum() ** 2 / (volumes @ volumes)
    blurred = cells ** (-(1 if m is None else m / (m - 1)) / grid.cell_dim)
    return float(blurred / sharpening(rho0, equation))


def smooth_error(rho0: ReferenceDensity, x: Array, fixed: bool) -> float:
    """Estimate the relative error of P1 elements with nodes at ``x``, away from any front."""
    return blurring(rho0.grid, rho0.cell_mass, x, fixed)[0] / _BLURRING_OVER_ERROR


def has_unresolved_peak(rho0: ReferenceDensity) -> bool:
    """Say whether, in 2D or 3D, the density varies thirtyfold and is 1% out on its mesh."""
    density, grid = rho0.profile.means(), rho0.grid
    uneven = grid.cell_dim > 1 and density.max() > 30 * density.min()
    return bool(uneven and smooth_error(rho0, grid.points, fixed=False) > 0.01)


def can_collapse(rho0: ReferenceDensity, equation: Equation) -> bool:
    """Say whether attraction can beat diffusion, and so gather the mass in a point.

    In 2D, attraction by a field needs the mass 4π for that, at a flat wall.
    """
    if not equation.can_blow_up(rho0.grid.cell_dim, equation.scales.density):
        return False
    x = rho0.grid.points + rho0.origin
    peak = np.full(1, equation.scales.density)
    pull = sum(
        -field.production[0] * field.sensitivity[0] / field.diffusivity.at(x.T, 0.0).max()
        for field in equation.field_equations
    )
    spread = sum(float(law.pressure(peak)[0] / peak[0]) for law in equation.laws)
    critical = 4 * np.pi * spread * np.ptp(x, axis=0).max() ** (x.shape[1] - 2)
    return bool(equation.interactions) or pull * rho0.mass > critical


def tail_growth(rho0: ReferenceDensity, equation: Equation) -> float:
    """Give the rate at which a reaction reshapes a density that diffuses into a faint tail.

    That is the spread of s / ρ, over the domain and from a trace up to the density's scale. It is 0
    if there is no reaction or no such tail.
    """
    density, grid = rho0.profile.means(), rho0.grid
    if not equation.sources or rho0.keeps_fronts or density.min() >= _FAINT * density.max():
        return 0.0
    x = (grid.points[grid.cells].mean(axis=1) + rho0.origin).T.copy()
    rho = np.maximum(density, 1e-9 * density.max())
    growth = equation.source_at(x, 0.0, rho) / rho
    spread = float(np.ptp(growth) - 1e-9 * np.abs(growth).max())
    return max(spread, 0.0 if equation.scales.linear else equation.scales.growth)


def feeds_empty_space(geometry: Geometry, equation: Equation) -> bool:
    """Say whether a source acts where ρ = 0.

    A source that depends on place alone is taken to, as it may act between the sampled places.
    """
    if any(term.function.uses == {"x"} for term in equation.sources):
        return True
    x = places(geometry)
    rates = equation.source_at(x, 0.0, np.zeros(x.shape[1]))
    return bool(np.any(rates != 0) and np.isfinite(rates).all())


def ends_between_corners(geometry: Geometry, sides: Array) -> bool:
    """Say whether the boundary facets in the mask ``sides`` meet the others away from a corner."""
    grid = geometry.domain.grid
    normals, count = grid.boundary_normals(grid.points), len(grid)

    def at_nodes(chosen: Array) -> Array:
        """Give the unit mean normal of the ``chosen`` facets at each node, (d, nodes), or 0."""
        nodes = grid.boundary[chosen].ravel()
        corner_normals = normals[chosen].repeat(grid.cell_dim, axis=0)
        total = np.array([np.bincount(nodes, column, count) for column in corner_normals.T])
        return total / np.maximum(np.linalg.norm(total, axis=0), 1e-300)

    return bool((at_nodes(sides) * at_nodes(~sides)).sum(axis=0).max() > np.cos(np.radians(35)))


def on_domain(moving: MovingState) -> ReferenceDensity:
    """Give a moving mesh's present density, as it would be on the domain's mesh."""
    rho0, domain = moving.y.rho0, moving.method.walls.grid
    profile = hand_over(rho0.grid.moved(moving.y.at.x), rho0.profile, rho0.cell_mass, domain)
    return replace(rho0, grid=domain, profile=profile, shares=None)


def has_lines(moving: MovingState) -> bool:
    """Say whether a moving mesh carries several species, with a sharp line between them."""
    rho0 = moving.y.rho0
    if rho0.shares is None:
        return False
    return bool(Composition(rho0.grid.moved(moving.y.at.x), rho0.shares).lines.any())
