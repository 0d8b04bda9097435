"""The rules that choose the mesh. ``indicators`` and ``check`` have what they measure.

A rule gives the cause to use the fixed mesh, or None. If none gives a cause, the mesh moves. The
rules that apply while it moves are in ``watch``. Rule 9 needs no measure: a moving mesh that cannot
be built, or that raises ``Stuck``, is handed over.

Cost is counted work and never the clock, so a run repeats and resumes exactly.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from .._density.reference import ReferenceDensity
from .._density.sampling import Density
from .._geometry.walls import Walls
from .._moving.remesh.support import has_empty_region
from .._moving.terms import CARRIED
from .._space.geometry import Geometry
from .._terms.equation import Equation
from .._terms.mixture import difference_in_motion, mixture
from .._terms.system import System
from . import indicators

ACCURATE = 0.01  # an error that a default run may have: half of the 2% that it should be within
UNRESOLVED = 0.05  # an error at which the fixed mesh would be no answer at all
_E_FOLDS = 3.0  # a tail has come to matter once its share of the mass has had so many e-folds
_GRADED = 30.0  # from this grading, the smallest cells travel to coarse regions and set every step


class Case(NamedTuple):
    """A problem, with the density that one flow map would carry on the domain's mesh."""

    system: System
    geometry: Geometry
    rho0: ReferenceDensity
    t_end: float
    function: Density | None = None  # the user's function for that density, if there is one

    @property
    def equation(self) -> Equation:
        return mixture(self.system)


def needs_fixed(case: Case) -> str | None:
    """Apply rule 1: the problem has something that one flow map cannot carry."""
    equation, mobility = case.equation, case.equation.mobility
    if cause := case.geometry.cause_to_stay_fixed():
        return cause
    if any(species.has_gradient_mobility for species in case.system):
        return "the mobility depends on grad_rho"
    if cause := difference_in_motion(case.system):
        return cause
    for piece in equation.pieces:
        if not isinstance(piece, CARRIED):
            return "there is a" + re.sub("[A-Z]", r" \g<0>", type(piece).__name__).lower()
        if piece.nodal_values:
            return f"the {piece.label} is given node by node"
    if nonlinear := equation.nonlinear_transport():
        return nonlinear
    if equation.open_boundaries:
        return f"mass crosses the boundary {equation.open_boundaries[0].condition!r}"
    if mobility and mobility.by_cells:
        return "the mobility is given cell by cell"
    if not case.rho0.mass > 0:
        return "the density starts at zero"
    if (
        case.geometry.is_walled
        and equation.scales.fed > 0
        and has_empty_region(case.rho0, walled=True)
        and (not equation.members or indicators.feeds_empty_space(case.geometry, equation))
    ):
        return "a source acts where there is no mass"
    return _field_needs_fixed(case) if equation.field_equations else None


def _field_needs_fixed(case: Case) -> str | None:
    """Apply rule 1 to the fields.

    A field is solved on the mesh that moves, which must therefore keep the field's domain and data.
    """
    outer, equations = case.geometry.domain.facets.outer, case.equation.field_equations
    masks = [condition.sides for field in equations for condition in field.conditions]
    if case.equation.fills_domain and has_empty_region(case.rho0, walled=False):
        return "a field needs the whole domain, and the density does not fill it"
    if any(field.diffusivity.by_cells for field in equations):
        return "a field's diffusivity is given cell by cell"
    if any(sides[~outer].any() for sides in masks):
        return "a field has a condition inside the domain, which nodes would move past"
    if any(indicators.ends_between_corners(case.geometry, sides[outer]) for sides in masks):
        return "a field's boundary condition changes where nodes would slide past"
    return None


def empty_space_matters(case: Case) -> str | None:
    """Apply rule 2: the answer depends on nearly empty places, where a moving mesh has no nodes."""
    equation, exponent = case.equation, case.rho0.exponent
    if (exponent or 1) < 1 and has_empty_region(case.rho0, walled=True):
        return "fast diffusion fills the domain at once"
    if equation.field_equations and case.rho0.keeps_fronts:
        return "a field needs the whole domain, and the density may leave part of it"
    return tail_pulls_the_front(case)


def tail_pulls_the_front(case: Case) -> str | None:
    """Apply rule 2 to a reaction that changes a tail's share by many e-folds within the run.

    Fisher's wave is an example.
    """
    if indicators.tail_growth(case.rho0, case.equation) > _E_FOLDS / case.t_end:
        return "growth in a faint tail pulls the front"
    return None


def flow_wears_the_mesh(case: Case) -> str | None:
    """Apply rule 3: the flow would wear a mesh out again and again, with no front to gain by it."""
    equation, mobility = case.equation, case.equation.mobility
    if case.t_end == math.inf and not equation.closed:
        return "a steady flow would move the mesh for ever"
    compact = has_empty_region(case.rho0, walled=True)
    if mobility and not mobility.uniform and (mobility.function.variables or not compact):
        return "the mobility varies"
    if mobility and mobility.function.raster:
        return "the mobility is a raster, whose barriers and channels cells would have to cross"
    if not (compact or equation.transports) and indicators.has_unresolved_peak(case.rho0):
        return "the mesh is too coarse to follow so uneven a density"
    if equation.sources and indicators.feeds_empty_space(case.geometry, equation):
        return "a source acts whatever the density, which would wear the mesh out"
    return None


def nodes_cannot_slide(case: Case, walls: Walls) -> str | None:
    """Apply rule 4: the flow must pass a part of the walls that sliding nodes cannot.

    Cells at a ceiling cannot be squeezed past a corner, and would need a new mesh at every step.
    """
    if walls.nonconvex and case.equation.ceilings:
        return "a crowd must pass a corner or an obstacle"
    if walls.grid.cell_dim == 3 and indicators.has_front(case.rho0):
        return "in 3D a moving front cannot follow a wall"
    if walls.slits.any():
        return "the domain has a slit"
    if walls.grid.cell_dim == 3 and walls.reentrant:
        return "the domain has a re-entrant edge"
    return None


def nothing_to_follow(case: Case, walls: Walls) -> str | None:
    """Apply rule 5: the geometry hinders the mesh, and no front, peak or blob repays that.

    Rough walls cost so much that only a feature which the fixed mesh would blur can repay them. A
    strongly graded mesh would soon be handed over for its cost, so it moves only for a front that
    the fixed mesh could not hold at all. A corner is repaid by any front, or by a drift that
    gathers the mass. Species that share the mesh always repay it, as a fixed mesh would mix them.
    """
    equation, rho0 = case.equation, case.rho0
    if equation.members or indicators.can_collapse(rho0, equation):
        return None
    blob_error = (
        indicators.smooth_error(rho0, rho0.grid.points, True) if equation.transports else 0.0
    )
    fixed_error = max(indicators.front_error(rho0, equation), blob_error)
    is_graded = not equation.transports and indicators.grading(walls.grid) > _GRADED
    if is_graded and fixed_error <= UNRESOLVED:
        return "the mesh is strongly graded"
    if fixed_error > ACCURATE:
        return None
    if indicators.is_rough(walls):
        return "the walls are rough"
    gathers = equation.transports and not equation.field_equations
    if walls.nonconvex and not (gathers or has_empty_region(rho0, walled=True)):
        return "there is no front to follow, and the flow must bend round a corner or an obstacle"
    return None


AT_THE_START = [empty_space_matters, flow_wears_the_mesh]
ON_THE_WALLS = [nodes_cannot_slide, nothing_to_follow]


def at_start(case: Case, walls: Walls) -> str | None:
    """Give the cause to start on the fixed mesh under rules 2 to 5, or None.

    A blob that is clear of the walls may never meet them, so rules 4 and 5 wait until it does.
    """
    if cause := next(filter(None, (rule(case) for rule in AT_THE_START)), None):
        return cause
    contained = case.equation.transports or indicators.has_front(case.rho0)
    if (
        contained
        and has_empty_region(case.rho0, walled=True)
        and not indicators.touches_walls(case.rho0, case.function)
    ):
        return None
    return on_the_walls(case, walls)


def on_the_walls(case: Case, walls: Walls) -> str | None:
    """Apply rules 4 and 5, if a pressure ties the cells together. It does so only in 2D and 3D."""
    if walls.grid.cell_dim == 1 or case.rho0.exponent is None:
        return None
    return next(filter(None, (rule(case, walls) for rule in ON_THE_WALLS)), None)


def is_smooth(system: System, densities: Sequence[ReferenceDensity]) -> bool:
    """Say whether a higher degree will gain more than a moving mesh would, if both may be used.

    It will not at a front, at a ceiling, or where the mass can gather with nothing to stop it.
    """
    for equation, rho0 in zip(system, densities):
        front = rho0.keeps_fronts and (not rho0.mass > 0 or has_empty_region(rho0, walled=True))
        if len(equation.all_laws) > len(equation.laws):  # the species' shares may jump
            return False
        if equation.has_gradient_mobility:  # which only linear elements can have
            return False
        if equation.ceilings or (front and (equation.laws or equation.transports)):
            return False
        if equation.is_pulled and not (equation.laws or equation.gamma):
            return False
    return True


def remeshing_is_futile(geometry: Geometry, equation: Equation) -> bool:
    """Say whether a worn mesh should be handed over under rule 9, and not remeshed.

    In 3D, pure diffusion gets no new mesh but the domain's, and that does better if it is fixed.
    """
    return geometry.domain.grid.cell_dim == 3 and not equation.transports
