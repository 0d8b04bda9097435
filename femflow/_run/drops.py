"""Which surface tensions make drops on the moving mesh, and what drops cannot be combined with."""

import numpy as np

from .._errors import InputError
from .._moving.remesh.support import has_empty_region
from .._terms.internal import concave_at
from .._terms.scales import places
from .._terms.system import System
from .._terms.tension import SurfaceTension
from . import policy
from .options import Options

_PINNING_POWER = 2.0  # where M vanishes as ρ² or faster, no contact line can move
_FAINT = 1e-6  # the share of the density's scale at which the mobility at the line is sampled


def contact_angle(system: System) -> float:
    """Give the largest contact angle of any species. One above 0 needs the moving mesh."""
    tensions = (tension for equation in system for tension in equation.of_kind(SurfaceTension))
    return max((tension.contact_angle for tension in tensions), default=0.0)


def check(case: policy.Case, options: Options) -> None:
    """Raise ``InputError`` if the moving mesh cannot solve a problem that has a surface tension."""
    angle = contact_angle(case.system)
    cause = 'motion is "fixed"' if options.motion == "fixed" else policy.needs_fixed(case)
    if cause and angle:
        raise InputError(
            f"contact_angle is {angle:g}, which needs the moving mesh to follow the contact line, "
            f"but the mesh must be fixed, because {cause}. Change that, or give contact_angle=0."
        )
    if cause:
        return  # the caller refuses it, as it does any other problem that needs the fixed mesh
    if cause := _unsupported(case, options):
        raise InputError(
            f"A SurfaceTension on the moving mesh makes drops, but {cause}. Change that, or use "
            "the fixed mesh: give walls all round, no contact_angle, and the default motion."
        )
    if not case.geometry.is_walled or has_empty_region(case.rho0, walled=True):
        _check_mobility(case)


def _unsupported(case: policy.Case, options: Options) -> str | None:
    """Name a part of the problem that drops cannot have, with the reason, or give None."""
    equation = case.equation
    peak = equation.scales.density
    exponents = equation.exponents(1e-2 * peak)
    is_linear = any(law.is_linear_when_faint(peak) for law in equation.laws)
    causes = {
        "the mesh is in 3D, where a contact line cannot be remeshed": case.rho0.grid.cell_dim == 3,
        "there is a field, which needs the dry part meshed too": equation.field_equations,
        "there is a Ceiling, which would not hold the nodes' densities": equation.ceilings,
        "there is a Source, and a drop's nodes must keep their masses": equation.sources,
        'the scheme is "explicit", whose steps would go as h⁴': options.scheme == "explicit",
        "U is concave, which would part the cells of a moving mesh": concave_at(
            equation.laws, 0.0, peak
        ),
        "the diffusion is linear or fast, which leaves no contact line": is_linear
        or min(exponents, default=2) <= 1,
    }
    return next((cause for cause, is_present in causes.items() if is_present), None)


def _check_mobility(case: policy.Case) -> None:
    """Raise ``InputError`` if the mobility vanishes so fast with ρ that no contact line can move.

    Near a line that moves, ρ falls linearly with the distance s. The dissipation ∫ ρ / M ds is then
    infinite for M = ρᵏ with k ≥ 2 (Huh and Scriven's paradox).
    """
    mobility, scale = case.equation.mobility, case.equation.scales.density
    if mobility is None or not mobility.function.variables:
        return
    x = places(case.geometry)
    power = mobility.power_when_faint(x, scale)
    is_zero = not np.any(mobility.function.result(x, 0.0, np.full(x.shape[1], _FAINT * scale)))
    if is_zero or power >= _PINNING_POWER:
        behaviour = "is 0" if is_zero else f"goes as rho**{power:g}"
        raise InputError(
            f"mobility {behaviour} at low density, and a contact line cannot move unless that "
            "power is under 2. Add slip, as in lambda rho: rho**2 + slip * rho."
        )
