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

    found: list[Scales] = [Scales()] * len(system)
    needed = [_names_used(equation, levels) for equation in system]

    def others_of(names: Sequence[str]) -> Others:
        return lambda x: {name: np.full(x.shape[1], levels[name]) for name in names}

    @cache
    def landings(span: float) -> Array:
        first = system.scaled([Scales(peak or 1.0) for peak in peaks])
        return first_landings(Lookahead(first, geometry, span, False), stops)

    outdated = set(range(len(system)))
    for _ in system:  # one species may feed the next
        for k in sorted(outdated):
            given = system.equations[k], geometry, peaks[k], masses[k], stops
            found[k] = _estimate(*given, others_of(needed[k]), landings)
        changed = {n: s.density for n, s in zip(system.names, found) if s.density != levels[n]}
        outdated = {k for k, names in enumerate(needed) if not changed.keys().isdisjoint(names)}
        levels |= changed
    least = min((own.density for own in found if own.density), default=1.0)
    time = max(own.time for own in found)
    found = [own._replace(density=own.density or least, time=time) for own in found]
    return tuple(
        _with_growth(equation, scales, geometry, others_of(names))
        for equation, scales, names in zip(system, found, needed)
    )


def _names_used(equation: Equation, names: Iterable[str]) -> list[str]:
    """Give those of the ``names`` that a species' functions, or its fields' sources, depend on."""
    functions = [*equation.functions, *(field.source for field in equation.field_equations)]
    used = frozenset().union(*(function.variables for function in functions))
    return [name for name in names if name in used]


def _with_growth(equation: Equation, scales: Scales, geometry: Geometry, others: Others) -> Scales:
    """The other species are tried at random levels, from a hundredth of their own to ten times."""
    if not any("rho" in term.function.uses for term in equation.sources):
        return scales
    x, rng = places(geometry)[:, ::3].copy(), np.random.default_rng(0)
    named = {n: (v + (v == 0)) * 10 ** rng.uniform(-2, 1, len(v)) for n, v in others(x).items()}
    trace, growth, linear = 1e-9 * scales.density, 0.0, True
    for t in _times(equation, scales.time):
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


class _Diffusion:
    """A typical diffusivity of one species, and the times that follow from it."""

    def __init__(
        self, equation: Equation, geometry: Geometry, peak: float, t_end: float, others: Others
    ) -> None:
        self.laws, self.t_end, self.mobility = equation.laws, t_end, 1.0
        self.length = float(np.linalg.norm(np.ptp(geometry.domain.grid.points, axis=0)))
        if equation.mobility:
            x, values = places(geometry), equation.mobility.table
            if values is None:
                half = np.full(x.shape[1], peak / 2)
                values = equation.mobility.function.result(x, 0.0, half, others(x))
            self.mobility = float(np.nan_to_num(np.abs(values).mean(), posinf=0)) or 1.0

    def stiffness(self, level: float) -> float:
        return pressure_slope(self.laws, level)

    def crossing(self, level: float) -> float:
        """L² / (M p′), the time of diffusion across the domain."""
        diffusivity = self.mobility * self.stiffness(level)
        return self.length**2 / diffusivity if diffusivity > 0 else np.inf

    def time(self, level: float) -> float:
        """The run's length, or if it has no end, that time."""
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
    """Give one species' scales, but for its growth. Its density is what it starts with or is fed.

    ``landings`` gives those of a run with a given scale of time.
    """
    if equation.keeps_mass and not equation.ceilings and np.isfinite(stops[-1]):
        return Scales(peak, time=stops[-1])
    x, diffusion = places(geometry), _Diffusion(equation, geometry, peak, stops[-1], others)

    def feeding(level: float) -> float:
        fed, span = 0.0, min(diffusion.time(level), diffusion.crossing(level))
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
    resistance = diffusion.length**2 / diffusion.mobility  # from a rate of growth to a head
    head += (growth + fed / (peak or fed or 1.0) / time) * resistance
    head = head + abs(diffusion.stiffness(level)) or resistance / time
    depth = min(1.0, (stops[0] / crossing) ** 0.5) if crossing < np.inf else 1.0
    return Scales(max(peak, fed), fed, time, head, depth=depth)


def _fed_by_pulses(
    equation: Equation, geometry: Geometry, x: Array, times: Array, others: Others
) -> float:
    """Give the most that is brought round any of these ``times``, which even samples may miss."""
    gaps, fed = np.diff(times[: 4 * _TIMES]), 0.0
    with suppress(Undefined):
        for t, span in zip(times[1:].tolist(), np.minimum(gaps[:-1], gaps[1:]).tolist()):
            fed = max(fed, _feeding(equation, geometry, x, t, span, others))
    return fed


def _load_on_ceilings(
    equation: Equation, x: Array, time: float, mass: float, diffusion: _Diffusion, others: Others
) -> tuple[float, float]:
    """Give the largest ``Piece.head`` and the highest rate of growth, with the density at a ceiling."""
    head = growth = 0.0
    fields = {field.name: field for field in equation.field_equations}
    with suppress(Undefined):
        for t, ceiling in product(_times(equation, time), equation.ceilings):
            full = np.full(x.shape[1], ceiling.level)
            rates = [term.function(x, t, full, others(x)).max() for term in equation.sources]
            growth = max(growth, float(sum(rates)) / ceiling.level)
            sizes = mass, diffusion.length, diffusion.mobility
            crowd = Crowd(x, t, full, others(x), *sizes, fields)
            head = max(head, sum(piece.head(crowd) for piece in equation.pieces))
    return head, growth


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
        local = frozenset().union(*(function.variables for function in functions))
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
