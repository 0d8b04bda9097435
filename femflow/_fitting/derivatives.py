"""The derivatives of a model, by differences of runs that all make the same choices.

The parabola through the values at p − h, p and p + h gives the slope f′, and also h² f″. If that is
small beside h f′, the step is short enough, and no noise or jump has spoilt it. Otherwise other
steps are tried. So the step suits the parameter, whatever its units or its origin.
"""

import math
from collections.abc import Callable, Generator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array
from .._errors import SolverError, warn
from .model import Model, Outcome, Parameters, describe, parameters_of

STEP = 1e-3  # the first step that is tried, as a share of the parameter
_STRAIGHT = 0.02  # the most that the second difference may be, as a share of the first
_FAINT = 1e-7  # a relative change of the values that the solver's own noise could spoil
_LARGE = 0.03  # a relative change that noise cannot explain, so that its step is too long
_LONGEST = 0.1  # the longest step, as a share of a parameter that is not 0
_SHORTEST = 1e-10  # the shortest such step
_MOST_CUTS = 3  # of the step by ten, before noise is blamed
# A parameter that is 0 has no scale. Its steps rise from far below any, as one that is too long may
# cost a very long run. They rise by a factor that cannot take an unseen change past ``_FAINT``.
_FROM_ZERO, _RISE, _MOST_RISES = 1e-20, 1e9, 6
_ROUNDING = 1e-15
_ROUGH = 0.1  # the share of the first difference from which the second is warned of
_WIDEST = 0.5  # the step, as a share of the parameter, over which stairs are last looked for
_OUTWARD = 1e3  # the rise of a step that is longer than its parameter
_STAIRS = (
    "A jump in the data is felt only as it passes a point of the mesh. If the parameter moves one, "
    "spread that over a cell or two, as with tanh."
)

Limits = tuple[float, float]
UNLIMITED: Limits = (-math.inf, math.inf)


class Quotient(NamedTuple):
    """A ``slope`` from differences over this ``step``.

    ``first`` and ``second`` are the norms of h f′ and h² f″, over that of the values f. A model
    that is flat near the point, and changes further off, has the ``tread`` over which it changes.
    """

    slope: Array
    step: float
    first: float
    second: float
    tread: float = 0.0

    @property
    def is_flat(self) -> bool:
        return self.first < _ROUNDING and self.second < _FAINT

    @property
    def change(self) -> float:
        return self.first + self.second

    @property
    def bend(self) -> float:
        """The second difference over the first. Where the slope is 0, a faint one counts as 0."""
        return self.second / (self.first + _FAINT / _STRAIGHT / 10)


# A search yields the values of its parameter that it wants, and is sent the model's results there.
Search = Generator[list[float], list[Array | Exception], Quotient]


def derivatives(
    model: Callable[..., Any], parameters: Mapping[str, float], *, executor: Any = None
) -> dict[str, Array]:
    """Give the derivative of a model's result in each of its parameters.

    The model is called at the ``parameters``, and then twice or more for each of them. The runs in
    those calls repeat the steps and the meshes of the first call, so the differences are smooth. A
    run whose ``motion`` is left open uses the fixed mesh, and no run writes its ``output``.

    Args:
        model: A function of named numbers. It calls ``solve``, once or more, and gives an array.
        parameters: The numbers, by their names.
        executor: A ``concurrent.futures`` executor or a Dask client, for the later calls. By
            default they run here, one after another.

    Returns:
        For each name, an array with the shape of the model's result.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> def model(nu):
    ...     start = lambda x: 2 + np.cos(np.pi * x[0])
    ...     return ff.solve(line, ff.Diffusion(nu=nu), start, 0.1).final.density_at(0.0)
    >>> round(float(ff.derivatives(model, {"nu": 1.0})["nu"]), 2)  # −π²t exp(−π²νt)
    -0.37
    """
    point = parameters_of("parameters", parameters)
    caller = Model(model, list(point), executor)
    base = caller(point)
    found = quotients(caller, base, first_steps(point), {})
    for message in (*base.warnings, *doubts(found), *_of_no_effect(found, base)):
        warn(message)
    return {name: quotient.slope for name, quotient in found.items()}


def first_steps(parameters: Parameters) -> Parameters:
    """Give the step that is tried first for each of the ``parameters``."""
    return {name: STEP * abs(value) or _FROM_ZERO for name, value in parameters.items()}


def quotients(
    model: Model, base: Outcome, steps: Parameters, limits: Mapping[str, Limits]
) -> dict[str, Quotient]:
    """Give the slope in each parameter at the ``base``, with no call beyond its ``limits``.

    The searches start from these ``steps``. They go side by side, so that an executor gets the
    calls of all the parameters at once.
    """
    searches = {
        name: _search(base, name, step, limits.get(name, UNLIMITED)) for name, step in steps.items()
    }
    wanted = {name: next(search) for name, search in searches.items()}
    found: dict[str, Quotient] = {}
    while wanted:
        results = iter(model.near(base, [{name: p} for name in wanted for p in wanted[name]]))
        for name, points in list(wanted.items()):
            try:
                wanted[name] = searches[name].send([next(results) for _ in points])
            except StopIteration as end:
                found[name] = end.value
                del wanted[name]
    return {name: found[name] for name in steps}


def doubts(found: Mapping[str, Quotient]) -> list[str]:
    """Give a warning of each slope for which no step gave smooth differences."""
    messages = []
    for name, quotient in found.items():
        if quotient.tread:
            messages.append(
                f"The derivative in {name} may be wrong, because the model changes over a step of "
                f"{quotient.tread:.2g}, but not at all over a short one. {_STAIRS}"
            )
        elif quotient.bend > _ROUGH:
            messages.append(
                f"The derivative in {name} may be wrong, because the model is not smooth in it: "
                f"over the best step, {quotient.step:.2g}, its slope changes by "
                f"{min(quotient.bend, 9.99):.0%}. Make the mesh outside the model, and let no jump "
                "in the data move with this parameter."
            )
    return messages


def _of_no_effect(found: Mapping[str, Quotient], base: Outcome) -> list[str]:
    """Give a warning of each parameter that the runs of the ``base`` have not felt at all."""
    return [
        f"The model does not change at all with {name}, which is right only if that has no effect "
        f"here. {_STAIRS}"
        for name, quotient in found.items()
        if quotient.is_flat and not quotient.tread and base.scripts
    ]


def _search(base: Outcome, name: str, step: float, limits: Limits) -> Search:
    """Give the slope over a short step, or if the runs do not feel that at all, over a long one."""
    found = yield from _straightest(base, name, step, limits)
    if found.is_flat and base.scripts and base.parameters[name]:
        with suppress(SolverError):
            return (yield from _over_stairs(base, name, found, limits))
    return found


def _straightest(base: Outcome, name: str, step: float, limits: Limits) -> Search:
    """Find a step over which the model is nearly straight, and give the slope over that.

    A step that changes nothing is lengthened. One that fails or bends is shortened, and if that
    does not help, longer ones are tried, which drown the noise.
    """
    size, quarter = abs(base.parameters[name]), (limits[1] - limits[0]) / 4
    longest = min(_LONGEST * size or math.inf, quarter)
    first = yield from _first_quotient(base, name, min(step, quarter), limits)
    with suppress(SolverError):
        for _ in range(_MOST_RISES):
            is_idle = not size and first.change < _ROUNDING and first.step > STEP
            if first.change >= _FAINT or first.step >= longest or is_idle:
                break
            factor = min(_RISE, STEP / (first.change or _ROUNDING))
            longer = yield from _quotient(base, name, min(factor * first.step, longest), limits)
            if size and longer.bend > _STRAIGHT:  # it reaches to something far away
                break
            first = longer
    if not size and first.change < _LARGE:
        first = yield from _above_noise(base, name, first, limits)
    if size and first.change < _FAINT and first.step >= longest:
        first = yield from _outward(base, name, first, limits)
    tried, cuts = [first], 0
    with suppress(SolverError):
        while (last := tried[-1]).bend > _STRAIGHT and cuts < _MOST_CUTS:
            if last.step <= _SHORTEST * (size or first.step):
                break
            tried.append((yield from _quotient(base, name, last.step / 10, limits)))
            cuts += last.change < _LARGE
    with suppress(SolverError):
        for step in (10 * first.step, 100 * first.step):
            if tried[-1].bend > _STRAIGHT and step <= 1.001 * longest:
                tried.append((yield from _quotient(base, name, step, limits)))
    return min(tried, key=lambda each: each.bend)


def _over_stairs(base: Outcome, name: str, flat: Quotient, limits: Limits) -> Search:
    """Give the mean slope over a long step, of a model that is ``flat`` over a short one.

    If it changes on one side only, it may be truly flat here, and the slope stays zero.
    """
    felt = []
    for share in (_LONGEST, _WIDEST):
        step = min(share * abs(base.parameters[name]), (limits[1] - limits[0]) / 4)
        if (wide := (yield from _quotient(base, name, step, limits))).change >= _FAINT:
            felt.append(wide)
            if wide.bend < _ROUGH:
                break
    if not felt:
        return flat
    best = min(felt, key=lambda each: each.bend)
    return (best if best.bend < 1 else flat)._replace(tread=best.step)


def _above_noise(base: Outcome, name: str, first: Quotient, limits: Limits) -> Search:
    """Lengthen the ``first`` step from 0, for as long as its second difference is only noise.

    A term that is not quite zero may make a run take other steps, and so differ by its error. Such
    a difference does not grow with the step. The first rise is short, in case this one does.
    """
    found, rise, quarter = first, _OUTWARD, (limits[1] - limits[0]) / 4
    with suppress(SolverError):
        for _ in range(_MOST_RISES):
            is_idle = found.first < _ROUNDING and found.step > STEP
            factor = min(rise, _LARGE / (found.first or _ROUNDING))
            if found.bend <= _STRAIGHT or is_idle or factor < 2:
                break
            longer = yield from _quotient(base, name, min(factor * found.step, quarter), limits)
            if longer.second > factor * found.second / 2:
                break
            found, rise = longer, _RISE
    return found


def _outward(base: Outcome, name: str, faint: Quotient, limits: Limits) -> Search:
    """Lengthen a ``faint`` step past its parameter's size, for as long as the model stays straight.

    A parameter may be far smaller than the scale on which it acts. It keeps its sign.
    """
    is_positive = base.parameters[name] > 0
    side = (max(limits[0], 0.0), limits[1]) if is_positive else (limits[0], min(limits[1], 0.0))
    with suppress(SolverError):
        for _ in range(_MOST_RISES):
            longer = yield from _quotient(base, name, _OUTWARD * faint.step, side)
            if not longer.second < _STRAIGHT * longer.first:
                break
            if (faint := longer).change >= _FAINT:
                break
    return faint


def _first_quotient(base: Outcome, name: str, step: float, limits: Limits) -> Search:
    """Give the quotient over this ``step``, or over a shorter one if the model fails there."""
    for share in (1, 1e-2, 1e-4):
        with suppress(SolverError):
            return (yield from _quotient(base, name, share * step, limits))
    return (yield from _quotient(base, name, 1e-6 * step, limits))


def _quotient(base: Outcome, name: str, step: float, limits: Limits) -> Search:
    """Give the quotient over a ``step`` to each side, or two to one side if the other is closed."""
    value = base.parameters[name]
    points = [p for p in (value - step, value + step) if limits[0] <= p <= limits[1]]
    results = dict(zip(points, (yield points)))
    good = [p for p in points if not isinstance(results[p], Exception)]
    if len(good) == 1 and limits[0] <= (further := 2 * good[0] - value) <= limits[1]:
        (results[further],) = yield [further]
    values = {p - value: f for p, f in results.items() if not isinstance(f, Exception)}
    if len(values) < 2:
        cause = next((f for f in results.values() if isinstance(f, Exception)), None)
        raise SolverError(
            f"The derivative in {name} cannot be found, as the model fails however near to "
            f"{describe(base.parameters)} it is called: {cause}"
        ) from cause
    (a, at_a), (b, at_b) = values.items()
    slope_to_a, slope_to_b = (at_a - base.values) / a, (at_b - base.values) / b
    curvature = 2 * (slope_to_b - slope_to_a) / (b - a)
    slope = slope_to_a - a * curvature / 2
    is_known = np.isfinite(base.values)
    size, first, second = (
        float(np.linalg.norm(np.asarray(f)[is_known]))
        for f in (base.values, step * slope, step**2 * curvature)
    )
    size = max(size, first, second) or 1.0
    return Quotient(np.asarray(slope), step, first / size, second / size)
