"""Whether a problem ends in the same steady state by whichever way it is stepped there.

A single equation that obeys a comparison principle contracts in L¹. If it also diffuses, and
something sets its level, it has one steady state, and implicit Euler converges to that with steps
of any length. So do species that only repel one another through fields, as their energy is convex.
Any other problem may have several steady states, or a continuum, and which one it reaches
depends on the path.
"""

import numpy as np

from .._compiled import Array
from .._functions import Function
from .._space.geometry import Geometry
from .boundary import Flux
from .equation import Equation
from .scales import places
from .system import System

# The densities that the user's functions are tried at, as multiples of the run's scale.
_LEVELS = np.union1d(np.geomspace(1e-6, 1e3, 37), np.linspace(0, 2, 42)[1:])


def has_one_steady_state(system: System, geometry: Geometry, t: float, empty: bool) -> bool:
    """Say whether the ``system`` surely has one steady state, with its data at the time ``t``.

    ``empty`` says that it starts with no mass.
    """
    for field_equation in system.field_equations:
        is_proportional = np.allclose(
            field_equation.sensitivity, field_equation.ratio * field_equation.production, 1e-12, 0
        )
        if (
            field_equation.source.variables
            or field_equation.decay.variables
            or (
                field_equation.production.any()
                and not (is_proportional and field_equation.ratio >= 0)
            )
        ):
            return False
    with np.errstate(all="ignore"):
        return all(
            _is_local(equation)
            and _diffuses(equation, geometry, t, empty)
            and _has_its_level_set(equation, geometry, t)
            for equation in system
        )


def _is_local(equation: Equation) -> bool:
    """Say whether every piece keeps order, and no function names another species or a field.

    The density then acts on itself only through its pressure, its mobility, and its sources and
    boundary fluxes.
    """
    names_others = any(function.variables - {"rho"} for function in equation.functions)
    return all(piece.keeps_order for piece in equation.pieces) and not names_others


def _diffuses(equation: Equation, geometry: Geometry, t: float, empty: bool) -> bool:
    """Say whether the species diffuses at every density, so that its support cannot part.

    Under degenerate diffusion, transport might part the support. So that case passes only if
    nothing transports the mass, or if the domain starts ``empty`` and only fills.
    """
    levels = equation.scales.density * _LEVELS
    stiffness = sum((law.stiffness(levels) for law in equation.laws), np.zeros(len(levels)))
    if (stiffness[levels >= 1e-3 * equation.scales.density] <= 0).any():
        return False
    if (mobility := equation.mobility) and mobility.table is None:
        values = _table(mobility.function, places(geometry), t, levels)
        if values is None or (values[levels < equation.scales.density] <= 0).any():
            return False
        # The flux M ∇ρ must rise with the gradient, which the table raises with the density.
        falls = (np.diff(values * levels[:, None], axis=0) < 0).any()
        if mobility.has_gradient and (falls or equation.transports):
            return False
    table = mobility.table if mobility else None
    if table is not None and table.ndim == 1 and table.min() == 0:
        return False
    return not equation.transports or empty or min(equation.exponents(levels[0])) <= 1


def _has_its_level_set(equation: Equation, geometry: Geometry, t: float) -> bool:
    """Say whether something sets the level of the steady density.

    That may be the conserved mass, a boundary's value or outflow, or an exchange that falls as ρ
    rises. An exchange is a source or a boundary's flux. If any rises with ρ, the answer is no.
    """
    grid, facets = geometry.domain.grid, geometry.domain.facets
    levels = equation.scales.density * _LEVELS
    inside = places(geometry)
    robin = [
        open_boundary
        for open_boundary in equation.open_boundaries
        if isinstance(open_boundary.condition, Flux)
    ]
    exchanges = [(equation.supply_rates, inside)]
    for open_boundary in robin:
        x = (grid.points[np.unique(facets.nodes[open_boundary.facets])] + geometry.origin).T.copy()
        exchanges.append(([open_boundary.function], x))
    is_set = equation.keeps_mass or len(robin) < len(equation.open_boundaries)
    for functions, x in exchanges:
        tables = [_table(function, x, t, levels) for function in functions if function.variables]
        if any(table is None for table in tables):
            return False
        if tables:
            rates = np.sum(tables, axis=0)  # type: ignore[arg-type]
            rises = np.diff(rates, axis=0)
            if (rises > 1e-12 * np.abs(rates[1:])).any():
                return False
            is_set |= bool((~(rises >= 0)).all(axis=0).any())
    return is_set


def _table(function: Function, x: Array, t: float, levels: Array) -> Array | None:
    """Give a function's values (levels, n) at the points ``x`` (d, n), at each density level.

    If the function does not give one number for each point, the result is None where it depends on
    a density, and otherwise ones.
    """
    rows = []
    for level in levels if function.variables else levels[:1]:
        values = function.result(x, t, np.full(x.shape[1], level))
        if values.size not in (1, x.shape[1]) or values.ndim > len(x):
            return None if function.variables else np.ones((len(levels), 1))
        rows.append(np.broadcast_to(values.ravel(), x.shape[1:]))
    return np.broadcast_to(rows, (len(levels), x.shape[1]))
