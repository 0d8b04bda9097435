"""The sizes of a problem's quantities, which stand in for units that the user never states."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import product

import numpy as np
from scipy.optimize import brentq

from .._compiled import Array, Arrays
from .._functions import Function, Undefined
from .._space.geometry import Geometry
from .boundary import Flux, Value
from .drift import velocity
from .equation import Equation, Scales
from .system import System

_PLACES = 2000  # at most, at which functions are sampled
_TIMES = 17

Others = Callable[[Array], Arrays]  # typical values of all species and fields, at points


def places(geometry: Geometry) -> Array:
    """Points (d, n) that are spread over the domain, in the user's coordinates."""
    grid = geometry.domain.grid
    cells = grid.cells[:: 1 + len(grid.cells) // _PLACES]
    return (grid.points[cells].mean(axis=1) + geometry.origin).T.copy()


def estimate(
    system: System,
    geometry: Geometry,
    peaks: Sequence[float],
    masses: Sequence[float],
    stops: Sequence[float],
) -> tuple[Scales, ...]:
    """From the initial ``peaks`` and ``masses``, and from samples of the equations' functions."""
    levels = dict(zip(system.names, peaks)) | {
        field_equation.name: 0.0 for field_equation in system.field_equations
    }

    def others(x: Array) -> Arrays:
        return {name: np.full(x.shape[1], level) for name, level in levels.items()}

    for _ in system:  # one species may feed the next
        found = [
            _estimate(equation, geometry, peak, mass, stops, others)
            for equation, peak, mass in zip(system, peaks, masses)
        ]
        levels |= {name: own.density for name, own in zip(system.names, found)}
    least = min((own.density for own in found if own.density), default=1.0)
    time = max(own.time for own in found)
    found = [own._replace(density=own.density or least, time=time) for own in found]
    return tuple(_with_growth(*pair, geometry, others) for pair in zip(system, found))


def _with_growth(equation: Equation, scales: Scales, geometry: Geometry, others: Others) -> Scales:
    """The other species are tried at random levels, from a hundredth of their own to ten times."""
    if not any("rho" in term.function.uses for term in equation.sources):
        return scales
    x, rng = places(geometry)[:, ::3].copy(), np.random.default_rng(0)
    named = {n: (v + (v == 0)) * 10 ** rng.uniform(-2, 1, len(v)) for n, v in others(x).items()}
    trace, growth, linear = 1e-9 * scales.density, 0.0, True
    for t in np.linspace(0, scales.time, _TIMES) if equation.timed else [0.0]:
        none, faint, full = (
            np.nan_to_num(
                sum(
                    s.function.result(x, t, np.full(x.shape[1], level), named)
                    for s in equation.sources
                ),
                posinf=0,
                neginf=0,
            )
            for level in (0.0, trace, scales.density)
        )
        if np.min(none) < 0:
            return scales
        growth = max(growth, float(np.max(faint - none)) / trace)
        linear &= np.allclose(1e-9 * full, faint, rtol=1e-3, atol=0) and np.ptp(faint) == 0
    return scales._replace(growth=growth, linear=bool(linear))


def _estimate(
    equation: Equation,
    geometry: Geometry,
    peak: float,
    mass: float,
    stops: Sequence[float],
    others: Others,
) -> Scales:
    length, t_end = float(np.linalg.norm(np.ptp(geometry.domain.grid.points, axis=0))), stops[-1]
    if equation.keeps_mass and not equation.ceilings and np.isfinite(t_end):
        return Scales(peak, time=t_end)
    x, mobility = places(geometry), 1.0
    if equation.mobility:
        values = equation.mobility.table
        if values is None:
            values = equation.mobility.function.result(
                x, 0.0, np.full(len(x.T), peak / 2), others(x)
            )
        mobility = float(np.nan_to_num(np.abs(values).mean(), posinf=0)) or 1.0

    def stiffness(level: float) -> float:
        """dp/dρ"""
        with np.errstate(all="ignore"):
            parts = [law.stiffness(np.full(1, level))[0] / level for law in equation.laws]
        return float(np.nan_to_num(np.sum(parts)))

    def spans(level: float) -> tuple[float, float]:
        """The time of diffusion across the domain at this density, and the run's own."""
        diffusivity = mobility * stiffness(level)
        crossing = length**2 / diffusivity if diffusivity > 0 else np.inf
        return crossing, next(span for span in (t_end, crossing, 1.0) if span < np.inf)

    def times(span: float) -> Sequence[float]:
        return np.linspace(0, span, _TIMES).tolist() if equation.timed else [0.0]

    def feeding(level: float) -> float:
        fed, (crossing, time) = 0.0, spans(level)
        with suppress(Undefined):  # the run says so, if it gets there
            for t in times(time):
                fed = max(fed, _feeding(equation, geometry, x, t, min(time, crossing), others))
        return fed

    level = peak or 1.0
    fed = feeding(level)
    if fed > peak and stiffness(fed) != stiffness(level):
        level = _fixed_point(feeding, level, fed)
        fed = feeding(level)
    (crossing, time), growth, head = spans(level), 0.0, 0.0
    with suppress(Undefined):
        for t, ceiling in product(times(time), equation.ceilings):
            full = np.full(x.shape[1], ceiling.level)
            rates = [term.function(x, t, full, others(x)).max() for term in equation.sources]
            growth = max(growth, float(sum(rates)) / ceiling.level)
            head = max(head, _head(equation, x, t, full, others(x), mass, length, mobility))
    head += (growth + fed / (peak or fed or 1.0) / time) * length**2 / mobility
    head = head + abs(stiffness(level)) or length**2 / (mobility * time)
    depth = min(1.0, (stops[0] / crossing) ** 0.5) if crossing < np.inf else 1.0
    return Scales(max(peak, fed), fed, time, head, depth=depth)


def _fixed_point(feeding: Callable[[float], float], one: float, other: float) -> float:
    """The level that is brought in the time of diffusion at that same level, within a tenth.

    It is sought between ``one`` and the ``other`` that this brings, and else taken to be that.
    """

    def excess(log_level: float) -> float:
        return float(np.log(np.clip(feeding(np.exp(log_level)), 1e-300, 1e300)) - log_level)

    low, high = sorted(np.log([one, other]))
    if excess(low) * excess(high) >= 0:
        return other
    return float(np.exp(brentq(excess, low, high, xtol=0.1)))


def _feeding(
    equation: Equation, geometry: Geometry, x: Array, t: float, time: float, others: Others
) -> float:
    """The density that would be brought to an empty domain."""

    def brought(
        functions: list[Function], x: Array, span: float, total: Callable[[Array], float]
    ) -> float:
        """Where it saturates, or is made of other species, it is no more than that."""

        def rate(level: float) -> float:
            rates = sum(f.result(x, t, np.full(x.shape[1], level), others(x)) for f in functions)
            return float(total(np.nan_to_num(rates, posinf=0).clip(0)))

        level = span * rate(0.0)
        local = frozenset().union(*(function.local for function in functions))
        if made := [others(x)[name][0] for name in local - {"rho"}]:
            level = min(level, max(made))
        for _ in range(100 * ("rho" in local)):
            if level == 0 or rate(level / 2) > 0:
                break
            level /= 2
        return float(level)

    grid = geometry.domain.grid
    sources = [term.function for term in equation.sources]
    fed = brought(sources, x, time, np.mean) if sources else 0.0
    for open_boundary in equation.open_boundaries:
        on = (
            grid.points[geometry.domain.facets.nodes[open_boundary.facets].ravel()]
            + geometry.origin
        ).T.copy()
        most = partial(brought, [open_boundary.function], on, total=np.max)
        if isinstance(open_boundary.condition, Value):
            fed = max(fed, most(1.0))
        elif isinstance(open_boundary.condition, Flux):
            fed += most(time / float(np.ptp(grid.points, axis=0).max()))
    return fed


def _head(
    equation: Equation,
    x: Array,
    t: float,
    rho: Array,
    others: Arrays,
    mass: float,
    length: float,
    mobility: float,
) -> float:
    head = 0.0
    for potential in equation.potentials:
        values = potential.function(x, t, rho, others)
        head += float(np.abs(values).max() if potential.function.local else np.ptp(values))
    if equation.velocities:
        speed = np.linalg.norm(velocity(equation.velocities, x.T, t, rho, others), axis=1)
        head += float(speed.max()) * length / mobility
    r = length * np.geomspace(0.02, 1, 30)
    head += mass * sum(float(np.ptp(term.kernel(r))) for term in equation.interactions)
    for term in equation.couplings:
        field_equation = next(
            field_equation
            for field_equation in equation.field_equations
            if field_equation.name == term.field.name
        )
        diffusivity = field_equation.diffusivity.table
        diffusivity = field_equation.diffusivity.at(x, t) if diffusivity is None else diffusivity
        own = abs(term.production) * mass * (mass / rho[0]) ** (2 / len(x) - 1) if mass else 0.0
        own += float(np.abs(field_equation.source(x, t, rho, others)).max()) * length**2 / 2
        given = [
            condition.function.result(x, t)
            for condition in field_equation.conditions
            if not condition.flux
        ]
        span = sum(float(np.abs(np.nan_to_num(values)).max()) for values in given)
        head += abs(term.sensitivity) * (own / float(np.abs(diffusivity).mean()) + span)
    return head
