"""The times that steps must land on, as a step sees a function of time only at its own ends.

Each function is sampled over the run. Steps land on the samples where it bends sharply, which
puts one within every pulse that is sampled at all, and the step control does the rest. They also
land on the corners of each ``TimeSeries`` that it calls.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._compiled import Array
from .._errors import InputError
from .._functions import Function
from .._series import LOOKUPS, OutsideTheSeries, TimeSeries
from .._space.geometry import Geometry
from .system import System

_SAMPLES = 640  # so that no two are a 400th of the run apart, though they are uneven
_FEWEST_STEPS = 50  # under a function of time; they see whatever is too broad to bend sharply
_PLACES = 5000  # at most, at which a function is sampled


class Timetable(NamedTuple):
    """Up to the time ``end``, steps land on the ``landings``, and are at most ``longest``."""

    end: float
    landings: Array
    longest: float

    def next_stop(self, t: float, stop: float) -> float:
        """``stop``, or a landing on the way. Times that differ by rounding count as one."""
        later = self.landings[np.searchsorted(self.landings, t * (1 + 1e-12), "right") :]
        return float(later[0]) if len(later) and later[0] * (1 + 1e-12) < stop else stop

    def cuts(self, t: float, dt: float) -> bool:
        """Whether a landing cuts the step of fixed length ``dt`` in which the time ``t`` lies."""
        start = np.floor(t / dt + 1e-7) * dt
        first, last = np.searchsorted(self.landings, [start + 1e-7 * dt, start + (1 - 1e-7) * dt])
        return bool(last > first)


FREE_RUNNING = Timetable(np.inf, np.empty(0), np.inf)


class Samples(NamedTuple):
    """A function of time at the first ``len(sums)`` of some times, as far as it is defined.

    ``sums`` has two sums of its values over the domain, with random weights, and ``size`` their
    largest value. ``lookups`` has the times that each call of a series got, by sample.
    """

    sums: Array
    size: Array
    lookups: dict[tuple[TimeSeries, int], dict[int, float]]


def timetable(
    system: System, geometry: Geometry, start: float, end: float, fixed: bool
) -> Timetable:
    """Steps of a ``fixed`` length are the user's choice, and stop only for a ``TimeSeries``.

    The samples are uneven, so as to keep time with no period.
    """
    shares = np.arange(_SAMPLES + 1) + np.random.default_rng(0).uniform(-0.25, 0.25, _SAMPLES + 1)
    times, landings = start + (end - start) * shares / _SAMPLES, [np.empty(0)]
    times[0], times[-1] = start, end
    for samples in _sampled(system, geometry, times):
        for (series, _), given in samples.lookups.items():
            landings.append(_corners(series, times[list(given)], np.array([*given.values()])))
        if not fixed:
            landings.append(_bends(times[: len(samples.sums)], samples))
    return Timetable(end, np.unique(np.concatenate(landings)), (end - start) / _FEWEST_STEPS)


def have_settled(system: System, geometry: Geometry, t: float, span: float) -> bool:
    """Whether the functions seem to keep their present values for ever."""
    times = t + np.append(0, (t + span) * np.geomspace(1e-3, 1e9, _SAMPLES))
    return all(
        (np.abs(own.sums - own.sums[:1]) <= 1e-6 * own.size[:1, None]).all()
        for own in _sampled(system, geometry, times)
    )


def _functions(system: System, geometry: Geometry) -> Iterator[tuple[Function, Array, float]]:
    """Each function of time, the nodes where it acts, and the size of the density there."""
    facets, everywhere = geometry.domain.facets.nodes, np.arange(len(geometry.domain.grid))
    where = {
        id(condition.function): facets[condition.sides]
        for m in system.field_equations
        for condition in m.conditions
    }
    where |= {id(o.function): facets[o.facets] for e in system for o in e.open_boundaries}
    for equation in system:
        field_equations = system.field_equations if equation is system.first else []
        for function in [
            *equation.functions,
            *(f for field_equation in field_equations for f in field_equation.functions),
        ]:
            if "t" in function.uses:
                nodes = np.unique(where.get(id(function), everywhere))
                yield function, nodes[:: 1 + len(nodes) // _PLACES], equation.scales.density


def _sampled(system: System, geometry: Geometry, times: Array) -> Iterator[Samples]:
    """Each function of time at these ``times``, with random densities and fields."""
    levels = {e.name: e.scales.density for e in system if e.name}
    levels |= {field_equation.name: 1.0 for field_equation in system.field_equations}
    for function, nodes, level in _functions(system, geometry):
        x, rng = (
            (geometry.domain.grid.points[nodes] + geometry.origin).T.copy(),
            np.random.default_rng(0),
        )
        rho = level * rng.uniform(0.1, 0.9, len(nodes))
        others = {name: own * rng.uniform(0.1, 0.9, len(nodes)) for name, own in levels.items()}
        weights, sums, sizes = rng.normal(size=(2, len(x) ** 2 * max(len(nodes), 1))), [], []
        lookups: dict[tuple[TimeSeries, int], dict[int, float]] = defaultdict(dict)
        for sample, t in enumerate(times.tolist()):
            token = LOOKUPS.set(calls := list[tuple[TimeSeries, float]]())
            try:
                values = function.result(x, t, rho, others).ravel()
            except OutsideTheSeries as error:
                raise InputError(f"In {function.called}, {error}") from None
            except (InputError, ArithmeticError):  # the run says so, if it gets there
                break
            finally:
                LOOKUPS.reset(token)
            values = np.where(np.isfinite(values), values, 0)[: weights.shape[1]]
            sums.append(weights[:, : len(values)] @ values)
            sizes.append(np.abs(values).max())
            for call, (series, given) in enumerate(calls):
                lookups[series, call][sample] = given
        yield Samples(np.reshape(sums, (-1, 2)), np.array(sizes), lookups)


def _corners(series: TimeSeries, times: Array, given: Array) -> Array:
    """When a series meets its corners, if at the ``times`` it is ``given`` those of its own.

    They are the same, unless the user's function shifts, scales or wraps the time. Across a wrap
    the time goes on at the rate that it had.
    """
    corners, found = series.corners(), [np.empty(0)]
    rates = np.diff(given) / np.diff(times)
    usual = float(np.median(rates)) if len(rates) else 0.0
    for before, after, first, last, rate in zip(times, times[1:], given, given[1:], rates):
        lines = [(before, first, rate)]
        if rate * usual < 0:
            lines = [(before, first, usual), (after, last, usual)]
            ends = series.times[[0, -1]]
            corners = np.union1d(corners, ends)
        for t, value, slope in lines:
            low, high = sorted(value + slope * (np.array([before, after]) - t))
            met = corners[np.searchsorted(corners, low) : np.searchsorted(corners, high, "right")]
            found.append(t + (met - value) / slope if slope else met[:0])
    return np.concatenate(found)


def _bends(times: Array, samples: Samples) -> Array:
    """The times at which the second difference has a peak that matters.

    That is one which stands out from those round it, as at the edge of a pulse, or which is a fair
    share of the function's whole range, as in a swing that few steps would span.
    """
    if len(times) < 3:
        return np.empty(0)
    slopes = np.diff(samples.sums, axis=0) / np.diff(times)[:, None]
    bend = np.diff(slopes, axis=0) / (times[2:] - times[:-2])[:, None] * np.diff(times).mean() ** 2
    padded, size = np.pad(bend, ((1, 1), (0, 0))), np.abs(bend)
    peaks = (bend * (bend - padded[:-2]) >= 0) & (bend * (bend - padded[2:]) >= 0)
    reach = _SAMPLES // _FEWEST_STEPS
    around = sliding_window_view(
        np.pad(size, ((reach, reach), (0, 0)), "reflect"), 2 * reach + 1, 0
    )
    matters = (size > 3 * np.median(around, axis=2)) | (size > 1e-3 * np.ptp(samples.sums, axis=0))
    above_noise = size > 1e-7 * (np.abs(samples.sums) + samples.size[:, None])[1:-1]
    return times[1:-1][(peaks & matters & above_noise).any(axis=1)]
