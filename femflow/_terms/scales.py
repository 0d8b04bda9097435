"""The sizes of a problem's quantities, which stand in for units that the user never states."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import product

import numpy as np
from scipy.optimize import brentq

from .._compiled import Array, Arrays
from .._functions import Function, Undefined
from .._space.geometry import Geometry
from .boundary import Flux, Value
from .equation import Equation, Scales
from .internal import pressure_slope
from .system import System
from .term import Crowd
from .timing import Lookahead, first_landings

_PLACES = 2000  # the most places at which functions are sampled
_TIMES = 17  # the number of times at which functions of time are sampled

Others = Callable[[Array], Arrays]  # typical values of all species and fields, at points


def places(geometry: Geometry) -> Array:
    """Give points (d, n) that are spread over the domain, in the user's coordinates."""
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
    """Estimate the scales of each species.

    They come from the initial ``peaks`` and ``masses``, and from samples of the equations'
    functions. ``stops`` has the saved times, of which the last is the run's end.
    """
    levels = dict(zip(system.names, peaks)) | {
        field_equation.name: 0.0 for field_equation in system.field_equations
    }

    estimates: list[Scales] = [Scales()] * len(system)
    needed = [_names_used(equation, levels) for equation in system]

    def others_of(names: Sequence[str]) -> Others:
        return lambda x: {name: np.full(x.shape[1], levels[name]) for name in names}

    @cache
    def landings(span: float) -> Array:
        rough_system = system.scaled([Scales(peak or 1.0) for peak in peaks])
        return first_landings(Lookahead(rough_system, geometry, span, False), stops)

    outdated = set(range(len(system)))
    for _ in system:  # one species may feed the next
        for k in sorted(outdated):
            arguments = system.equations[k], geometry, peaks[k], masses[k], stops
            estimates[k] = _estimate(*arguments, others_of(needed[k]), landings)
        changed = {n: s.density for n, s in zip(system.names, estimates) if s.density != levels[n]}
        outdated = {k for k, names in enumerate(needed) if not changed.keys().isdisjoint(names)}
        levels |= changed
    least = min((scale.density for scale in estimates if scale.density), default=1.0)
    time = max(scale.time for scale in estimates)
    estimates = [scale._replace(density=scale.density or least, time=time) for scale in estimates]
    return tuple(
        _with_growth(equation, scales, geometry, others_of(names))
        for equation, scales, names in zip(system, estimates, needed)
    )


def _names_used(equation: Equation, names: Iterable[str]) -> list[str]:
    """Give those of the ``names`` that a species' functions, or its fields' sources, depend on."""
    functions = [*equation.functions, *(field.source for field in equation.field_equations)]
    used = frozenset().union(*(function.variables for function in functions))
    return [name for name in names if name in used]


def _with_growth(equation: Equation, scales: Scales, geometry: Geometry, others: Others) -> Scales:
    """Give the ``scales`` with the rate at which sources make a trace of the species grow.

    The other species are tried at random levels, from a hundredth of their typical values to ten
    times those.
    """
    if not any("rho" in rate.uses for rate in equation.supply_rates):
        return scales
    x = places(geometry)[:, ::3].copy()
    rng = np.random.default_rng(0)
    named = {n: (v + (v == 0)) * 10 ** rng.uniform(-2, 1, len(v)) for n, v in others(x).items()}
    trace = 1e-9 * scales.density
    growth, linear = 0.0, True
    for t in _times(equation, scales.time):
        at_zero, at_trace, at_full = (
            np.nan_to_num(
                sum(
                    rate.result(x, t, np.full(x.shape[1], level), named)
                    for rate in equation.supply_rates
                ),
                posinf=0,
                neginf=0,
            )
            for level in (0.0, trace, scales.density)
        )
        if np.min(at_zero) < 0:
            return scales
        growth = max(growth, float(np.max(at_trace - at_zero)) / trace)
        linear &= np.allclose(1e-9 * at_full, at_trace, rtol=1e-3, atol=0) and np.ptp(at_trace) == 0
    return scales._replace(growth=growth, linear=bool(linear))


class _Diffusion:
    """A typical diffusivity of one species, and the times that follow from it."""

    def __init__(
        self, equation: Equation, geometry: Geometry, peak: float, t_end: float, others: Others
    ) -> None:
        self.laws, self.t_end, self.mobility = equation.all_laws, t_end, 1.0
        self.length = float(np.linalg.norm([np.ptp(x) for x in geometry.domain.grid.points.T]))
        if equation.mobility:
            x, values = places(geometry), equation.mobility.table
            if values is None:
                half = np.full(x.shape[1], peak / 2)
                values = equation.mobility.function.result(x, 0.0, half, others(x))
            self.mobility = float(np.nan_to_num(np.abs(values).mean(), posinf=0)) or 1.0

    def stiffness(self, level: float) -> float:
        """Give dp/dρ at the density ``level``."""
        return pressure_slope(self.laws, level)

    def crossing(self, level: float) -> float:
        """Give L² / (M p′), the time of diffusion across the domain at the density ``level``."""
        diffusivity = self.mobility * self.stiffness(level)
        return self.length**2 / diffusivity if diffusivity > 0 else np.inf

    def time(self, level: float) -> float:
        """Give the run's length. If that is infinite give the crossing time, and failing that 1."""
        return next(span for span in (self.t_end, self.crossing(level), 1.0) if span < np.inf)


def _times(equation: Equation, span: float) -> Sequence[float]:
    return np.linspace(0, span, _TIMES).tolist() if equation.timed else [0.0]


def _estimate(
    equation: Equation,
    geometry: Geometry,
    peak: float,
    mass: float,
    stops: Sequence[float],
    others: Others,
    landings: Callable[[float], Array],
) -> Scales:
    """Give one species' scales, except its growth.

    The scale of density is the larger of the initial ``peak`` and the density that is fed in.
    ``landings`` takes a scale of time, and gives the times on which a run's steps must land.
    """
    if equation.keeps_mass and not equation.ceilings and np.isfinite(stops[-1]):
        return Scales(peak, time=stops[-1])
    x = places(geometry)
    diffusion = _Diffusion(equation, geometry, peak, stops[-1], others)

    def feeding(level: float) -> float:
        fed = 0.0
        span = min(diffusion.time(level), diffusion.crossing(level))
        with suppress(Undefined):  # the run says so, if it gets there
            for t in _times(equation, diffusion.time(level)):
                fed = max(fed, _feeding(equation, geometry, x, t, span, others))
        return fed

    level = peak or 1.0
    fed = feeding(level)
    if fed > peak and diffusion.stiffness(fed) != diffusion.stiffness(level):
        level = _fixed_point(feeding, level, fed)
        fed = feeding(level)
    if equation.timed and not equation.keeps_mass and not fed > 1e-3 * peak > 0:
        times = landings(diffusion.time(level))
        fed = max(fed, _fed_by_pulses(equation, geometry, x, times, others))
    time, crossing = diffusion.time(level), diffusion.crossing(level)
    head, growth = _load_on_ceilings(equation, x, time, mass, diffusion, others)
    resistance = diffusion.length**2 / diffusion.mobility  # turns a rate of growth into a head
    head += (growth + fed / (peak or fed or 1.0) / time) * resistance
    head = head + abs(diffusion.stiffness(level)) or resistance / time
    depth = min(1.0, (stops[0] / crossing) ** 0.5) if crossing < np.inf else 1.0
    return Scales(max(peak, fed), fed, time, head, depth=depth)


def _fed_by_pulses(
    equation: Equation, geometry: Geometry, x: Array, times: Array, others: Others
) -> float:
    """Give the highest density that is fed in round any of these ``times``.

    Evenly spaced samples may miss such short pulses.
    """
    gaps = np.diff(times[: 4 * _TIMES])
    fed = 0.0
    with suppress(Undefined):
        for t, span in zip(times[1:].tolist(), np.minimum(gaps[:-1], gaps[1:]).tolist()):
            fed = max(fed, _feeding(equation, geometry, x, t, span, others))
    return fed


def _load_on_ceilings(
    equation: Equation, x: Array, time: float, mass: float, diffusion: _Diffusion, others: Others
) -> tuple[float, float]:
    """Give the largest head and the highest rate of growth, with the density at a ceiling.

    The head is the sum of ``Piece.head`` over the equation's pieces.
    """
    head = growth = 0.0
    fields = {field.name: field for field in equation.field_equations}
    with suppress(Undefined):
        for t, ceiling in product(_times(equation, time), equation.ceilings):
            full = np.full(x.shape[1], ceiling.level)
            levels = {name: np.full_like(full, f.imposed(x, t)) for name, f in fields.items()}
            rates = [
                rate(x, t, full, {**others(x), **levels}).max() for rate in equation.supply_rates
            ]
            growth = max(growth, float(sum(rates)) / ceiling.level)
            sizes = mass, diffusion.length, diffusion.mobility
            crowd = Crowd(x, t, full, others(x), *sizes, fields)
            head = max(head, sum(piece.head(crowd) for piece in equation.pieces))
    return head, growth


def _fixed_point(feeding: Callable[[float], float], level: float, fed: float) -> float:
    """Give the density ρ for which ``feeding(ρ)`` = ρ, to within a tenth.

    ``feeding(ρ)`` is the density that is fed in during the time of diffusion at ρ. The root is
    sought between ``level`` and ``fed``, which is ``feeding(level)``. If those do not bracket a
    root, the result is ``fed``.
    """

    def excess(log_level: float) -> float:
        return float(np.log(np.clip(feeding(np.exp(log_level)), 1e-300, 1e300)) - log_level)

    low, high = sorted(np.log([level, fed]))
    if excess(low) * excess(high) >= 0:
        return fed
    return float(np.exp(brentq(excess, low, high, xtol=0.1)))


def _feeding(
    equation: Equation, geometry: Geometry, x: Array, t: float, time: float, others: Others
) -> float:
    """Give the density that sources and boundaries would bring to an empty domain in ``time``.

    Their rates are taken at the time ``t``.
    """

    def brought(
        functions: list[Function], x: Array, span: float, total: Callable[[Array], float]
    ) -> float:
        """Give the density that these ``functions`` bring in the time ``span``.

        ``total`` reduces their rates at the points ``x`` to one number. The result is no more than
        about the level at which they saturate, or the highest level of the species that they depend
        on.
        """

        def rate(level: float) -> float:
            rates = sum(f.result(x, t, np.full(x.shape[1], level), others(x)) for f in functions)
            return float(total(np.nan_to_num(rates, posinf=0).clip(0)))

        level = span * rate(0.0)
        variables = frozenset().union(*(function.variables for function in functions))
        if made := [others(x)[name][0] for name in variables - {"rho"}]:
            level = min(level, max(made))
        if "rho" in variables:
            for _ in range(100):
                if level == 0 or rate(level / 2) > 0:
                    break
                level /= 2
        return float(level)

    grid = geometry.domain.grid
    sources = equation.supply_rates
    fed = brought(sources, x, time, np.mean) if sources else 0.0
    for open_boundary in equation.open_boundaries:
        on_boundary = (
            grid.points[geometry.domain.facets.nodes[open_boundary.facets].ravel()]
            + geometry.origin
        ).T.copy()
        highest_brought = partial(brought, [open_boundary.function], on_boundary, total=np.max)
        if isinstance(open_boundary.condition, Value):
            fed = max(fed, highest_brought(1.0))
        elif isinstance(open_boundary.condition, Flux):
            fed += highest_brought(time / float(np.ptp(grid.points, axis=0).max()))
    return fed
