"""The parts of a problem that a moving mesh cannot take, or takes worse than a fixed one."""

import numpy as np

from .._compiled import Array
from .._density.material import Material
from .._geometry.setting import Setting
from .._geometry.walls import FREE
from .._moving.remesh.support import has_empty_region
from .._terms.scales import places
from .._terms.system import System
from .._terms.term import Equation

_STIFF = 30.0  # Debye times in a run, from which thin layers form, and the coupling is stiff


def needs_fixed(system: System, setting: Setting, material: Material) -> str | None:
    """``material`` is the first species."""
    equation = system.first
    if len(system) > 1:
        return "there are several species"
    local = [term.function for term in equation.potentials]
    local += [term.function for term in equation.velocities]
    local += [medium.source for medium in system.media]
    for function in [*local, *equation.functions]:
        if names := function.local - (set() if function in local else {"rho"}):
            return f"{function.called} depends on {min(names)}"
    if system.media and has_empty_region(material, False):
        return "a field needs the whole domain, and the density does not fill it"
    for medium in system.media:
        if medium.diffusivity.table is not None and not medium.diffusivity.uniform:
            return "a field's diffusivity is given cell by cell"
        outer = setting.domain.facets.outer
        if any(edge.sides[~outer].any() for edge in medium.edges):
            return "a field has a condition inside the domain, which nodes would move past"
        if any(_ends_between_corners(setting, edge.sides[outer]) for edge in medium.edges):
            return "a field's boundary condition changes where nodes would slide past"
    if equation.openings:
        return f"mass crosses the boundary {equation.openings[0].condition!r}"
    if equation.mobility and equation.mobility.table is not None and not equation.mobility.uniform:
        return "the mobility is given cell by cell"
    if not material.mass > 0:
        return "the density starts at zero"
    walled = not (setting.kinds == FREE).any()
    if walled and equation.scales.fed > 0 and has_empty_region(material, True):
        return "a source acts where there is no mass"
    return None


def pulls_a_front(equation: Equation, material: Material, t_end: float) -> bool:
    """Whether a tail that diffuses everywhere can grow until it matters, as in Fisher's wave."""
    density, tails = material.profile.means(), (material.exponent or 2) <= 1
    saturates = equation.scales.growth > 0 and not equation.scales.linear
    faint = density.min() < 1e-3 * density.max()
    return tails and saturates and faint and equation.scales.growth * t_end > 3


def _reacts_through_a_tail(equation: Equation, material: Material, t_end: float) -> bool:
    """Whether uneven growth reshapes a density that diffuses into a faint tail.

    Nodes move down the gradient, out into the tail, whichever way the reaction moves the front.
    The shape changes by the factor exp(spread × t), where the spread is that of s / ρ.
    """
    density, grid = material.profile.means(), material.grid
    if (material.exponent or 2) > 1 or density.min() >= 1e-3 * density.max():
        return False
    x = (grid.points[grid.cells].mean(axis=1) + material.origin).T.copy()
    rho = np.maximum(density, 1e-9 * density.max())
    growth = sum((term.function.result(x, 0.0, rho) for term in equation.sources), 0 * rho) / rho
    return bool(np.ptp(growth) > 3 / t_end + 1e-9 * np.abs(growth).max())


def prefers_fixed(
    equation: Equation, setting: Setting, material: Material, t_end: float
) -> str | None:
    """For a domain with walls all round."""
    empty, mobility = has_empty_region(material, True), equation.mobility
    if empty and (material.exponent or 1) < 1:
        return "fast diffusion fills the domain at once"
    if pulls_a_front(equation, material, t_end):
        return "growth in a faint tail pulls the front"
    if _reacts_through_a_tail(equation, material, t_end):
        return "a reaction moves the density, and the nodes would not follow it"
    for medium in equation.media:
        if material.exponent is None or material.exponent > 1:
            return "a field needs the whole domain, and the density may leave part of it"
        strength = medium.production[0] * medium.sensitivity[0] * material.profile.means().max()
        diffusivity = np.abs(medium.diffusivity.at(places(setting), 0.0)).mean()
        if strength > 0 and strength * t_end > _STIFF * diffusivity:
            return "the run is far longer than the Debye time"
    if mobility and not mobility.uniform and (not empty or "rho" in mobility.function.uses):
        return "the mobility varies"
    if t_end == np.inf and not equation.closed:
        return "a steady flow would move the mesh for ever"
    if equation.sources:
        x = places(setting)
        rates = sum(term.function.result(x, 0.0, np.zeros(x.shape[1])) for term in equation.sources)
        if np.any(rates != 0) and np.isfinite(rates).all():
            return "a source acts whatever the density, which would wear the mesh out"
    return None


def _ends_between_corners(setting: Setting, sides: Array) -> bool:
    grid = setting.domain.grid
    normals, count = grid.boundary_normals(grid.points), len(grid)

    def at_nodes(some: Array) -> Array:
        nodes, own = grid.boundary[some].ravel(), normals[some].repeat(grid.dim, axis=0)
        total = np.array([np.bincount(nodes, column, count) for column in own.T])
        return total / np.maximum(np.linalg.norm(total, axis=0), 1e-300)

    return bool((at_nodes(sides) * at_nodes(~sides)).sum(axis=0).max() > np.cos(np.radians(35)))
