"""The parts of a problem that a moving mesh cannot take, or takes worse than a fixed one."""

import numpy as np

from .._density.material import Material
from .._geometry.setting import Setting
from .._geometry.walls import FREE
from .._moving.remesh.support import has_empty_region
from .._terms.scales import Scales, places
from .._terms.term import Equation


def needs_fixed(
    equation: Equation, setting: Setting, material: Material, scales: Scales
) -> str | None:
    if equation.openings:
        return f"mass crosses the boundary {equation.openings[0].condition!r}"
    if equation.mobility and equation.mobility.table is not None and not equation.mobility.uniform:
        return "the mobility is given cell by cell"
    if not material.mass > 0:
        return "the density starts at zero"
    walled = not (setting.kinds == FREE).any()
    if walled and scales.fed > 0 and has_empty_region(material, True):
        return "a source acts where there is no mass"
    return None


def prefers_fixed(
    equation: Equation, setting: Setting, material: Material, t_end: float
) -> str | None:
    """For a domain with walls all round."""
    empty, mobility = has_empty_region(material, True), equation.mobility
    if empty and (material.exponent or 1) < 1:
        return "fast diffusion fills the domain at once"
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
