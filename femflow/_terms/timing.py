"""The times that steps must land on, because a step sees a function of time only at its ends.

Steps land on the rows of each ``TimeSeries`` that a function calls, which ``rows`` finds. Each
function is also sampled over the run. Where it jumps, bisection finds the time to the last digit.
Steps land on the other samples where it bends sharply, which puts one within every pulse that is
sampled at all, and the step control does the rest.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._compiled import Array
from .._series import TimeSeries
from .._space.geometry import Geometry
from .rows import rows_met
from .signal import Sample, Signal, signals_of
from .system import System

_SAMPLES = 640  # enough that no gap between the uneven samples is a 400th of the run
_MOST_SAMPLES = 64 * _SAMPLES  # for a function that swings or switches at every sample
# A timetable's longest step is its length divided by this, so that the steps see any feature that
# is too broad to bend sharply.
_FEWEST_STEPS = 50
# In a run with no end, this many stretches are searched for the first landings. The last is 1e9
# times as long as the first.
_FARTHEST = 15
_SAME = 1e-12  # two times that differ by this share count as one


class Jump(NamedTuple):
    """The last time at which a function has its old value, and the first with its new one."""

    before: float
    after: float


class Timetable(NamedTuple):
    """The times that steps must land on, up to the time ``end``.

    Steps land on the ``landings``, and none is longer than ``longest``. ``jumps`` has a row
    (before, after) for each jump, in order. The landings include each jump's time before. Times
    that are within ``blur`` of each other are the same on the user's clock.
    """

    end: float
    landings: Array
    longest: float
    jumps: Array = np.empty((0, 2))
    blur: float = 0.0

    def _round(self, t: float) -> tuple[float, float]:
        """Give the earliest and the latest time that count as ``t``."""
        return t * (1 - _SAME) - self.blur, t * (1 + _SAME) + self.blur

    def next_stop(self, t: float, stop: float) -> float:
        """Give ``stop``, or the first landing on the way there from ``t``."""
        later = self.landings[np.searchsorted(self.landings, self._round(t)[1], "right") :]
        return float(later[0]) if len(later) and self._round(later[0])[1] < stop else stop

    def lands_at(self, t: float) -> bool:
        """Say whether the time ``t`` is one of the landings."""
        first, last = self.landings.searchsorted(self._round(t))
        return bool(last > first)

    def jump_at(self, t: float) -> Jump | None:
        """Give the jump at the time ``t``, if any. Several within rounding of it count as one."""
        if not len(self.jumps):
            return None
        earliest, latest = self._round(t)
        first = np.searchsorted(self.jumps[:, 1], earliest)
        last = np.searchsorted(self.jumps[:, 0], latest, "right") - 1
        if last < first:
            return None
        return Jump(float(self.jumps[first, 0]), float(self.jumps[last, 1]))

    def cuts(self, t: float, dt: float) -> bool:
        """Say whether a landing cuts the step of fixed length ``dt`` that holds the time ``t``."""
        start = np.floor(t / dt + 1e-7) * dt
        first, last = np.searchsorted(self.landings, [start + 1e-7 * dt, start + (1 - 1e-7) * dt])
        return bool(last > first)


FREE_RUNNING = Timetable(np.inf, np.empty(0), np.inf)


class Lookahead:
    """The maker of a run's timetables, which keeps them so that the run's check can share them.

    ``span`` is the run's scale of time. If ``fixed`` is true, the user has chosen the length of the
    steps, and they stop only for rows and jumps.
    """

    def __init__(self, system: System, geometry: Geometry, span: float, fixed: bool) -> None:
        self._signals = [*signals_of(system, geometry, span)]
        self._span = span
        self._fixed = fixed
        self._made: dict[tuple[float, float, bool], Timetable] = {}

    def from_time(self, t: float, stops: Sequence[float]) -> Timetable:
        """Give the timetable that holds at ``t``, in a run that is saved at ``stops``.

        A run with no end looks four times as far each time, until the functions have settled.
        """
        start, end = 0.0, stops[-1]
        endless = end == np.inf
        if not self._signals:
            return FREE_RUNNING
        if endless:
            end = max([self._span, *stops[:-1]])
            while end <= t:
                start, end = end, 4 * end
        if (key := (start, end, endless)) not in self._made:
            settled = endless and all(_has_settled(s, start, self._span) for s in self._signals)
            self._made[key] = (
                FREE_RUNNING if settled else timetable(self._signals, start, end, self._fixed)
            )
        return self._made[key]


def first_landings(lookahead: Lookahead, stops: Sequence[float]) -> Array:
    """Give a run's landings. If it has no end, they are those of the first stretch that has any."""
    table = lookahead.from_time(0.0, stops)
    for _ in range(_FARTHEST):
        if len(table.landings) or table.end >= stops[-1]:
            break
        table = lookahead.from_time(table.end, stops)
    return table.landings


def timetable(signals: Sequence[Signal], start: float, end: float, fixed: bool) -> Timetable:
    """Make the timetable of the ``signals`` between two times.

    If the steps have a ``fixed`` length, they land on rows and jumps, but not on mere bends.
    """
    landings, jumps = list[float](), list[Jump]()
    for signal in signals:
        bends, sampled_jumps, calls_series = _sampled(signal, start, end)
        if not fixed:
            landings += bends
        jumps += sampled_jumps
        if calls_series:
            rows = rows_met(signal, start, end)
            landings += rows.times
            for low, high in rows.breaks:
                landings.append(low)
                jumps += filter(None, [_jump_within(signal, low, high, np.zeros(2))])
    table = np.array(sorted(set(jumps))).reshape(-1, 2)
    longest = (end - start) / _FEWEST_STEPS
    blur = max((signal.blur for signal in signals), default=0.0)
    return Timetable(end, np.union1d(landings, table[:, 0]), longest, table, blur)


def _has_settled(signal: Signal, t: float, span: float) -> bool:
    """Say whether a function seems to keep its value at ``t`` for ever, and has no row to come."""
    times = t + np.append(0, (t + span) * np.geomspace(1e-3, 1e9, _SAMPLES))
    samples = signal.at_each(times)
    arguments: dict[tuple[int, TimeSeries], list[float]] = defaultdict(list)
    for sample in samples:
        has_changed = np.abs(sample.sums - samples[0].sums).max() > 1e-6 * samples[0].size
        if has_changed or sample.series != samples[0].series:
            return False
        for call, argument in zip(enumerate(sample.series), sample.arguments):
            arguments[call].append(argument)
    return not any(
        min(series_times) < max(series_times)
        and len(series.corners_between(min(series_times), max(series_times)))
        for (_, series), series_times in arguments.items()
    )


def _sampled(signal: Signal, start: float, end: float) -> tuple[list[float], list[Jump], bool]:
    """Give the times of a function's sharp bends, its jumps, and whether it calls a series.

    The samples are uneven, so as to be in step with no period. If a fair share of them show
    something new, or one alone lies between two jumps, more may hide between them. Four times as
    many are then taken.
    """
    count = _SAMPLES
    while True:
        shares = np.arange(count + 1) + np.random.default_rng(0).uniform(-0.25, 0.25, count + 1)
        times = start + (end - start) * shares / count
        times[0], times[-1] = start, end
        samples = signal.at_each(times)
        times = times[: len(samples)]
        calls_series = any(sample.series for sample in samples)
        bends = _bends(times, samples)
        crowded = len(bends) > count / 8 and count < _MOST_SAMPLES
        if calls_series or not crowded:  # a table's bends are its rows, which are known
            jumps = _jumps(signal, times, samples, bends)
            has_slipped = not calls_series and 1 in np.diff([*jumps]) and count < _MOST_SAMPLES
            if not has_slipped and (not crowded or len(jumps) <= count / 16):
                bends = np.setdiff1d(bends, [[k, k + 1] for k in jumps])
                return times[bends].tolist(), [*jumps.values()], calls_series
        count *= 4


def _bends(times: Array, samples: list[Sample]) -> Array:
    """Give the indices of the samples at which the second difference has a peak that matters.

    A peak matters if it stands out from its surroundings, as at the edge of a pulse. It also
    matters if it is a fair share of the function's range, as in a swing that few steps would span.
    """
    if len(times) < 3:
        return np.empty(0, int)
    sums, sizes = np.array([s.sums for s in samples]), np.array([[s.size] for s in samples])
    slopes = np.diff(sums, axis=0) / np.diff(times)[:, None]
    bend = np.diff(slopes, axis=0) / (times[2:] - times[:-2])[:, None] * np.diff(times).mean() ** 2
    padded = np.pad(bend, ((1, 1), (0, 0)))
    size = np.abs(bend)
    peaks = (bend * (bend - padded[:-2]) >= 0) & (bend * (bend - padded[2:]) >= 0)
    reach = _SAMPLES // _FEWEST_STEPS
    around = sliding_window_view(
        np.pad(size, ((reach, reach), (0, 0)), "reflect"), 2 * reach + 1, 0
    )
    matters = (size > 3 * np.median(around, axis=2)) | (size > 1e-3 * np.ptp(sums, axis=0))
    above_noise = size > 1e-7 * (np.abs(sums) + sizes)[1:-1]
    return 1 + np.flatnonzero((peaks & matters & above_noise).any(axis=1))


def _jumps(signal: Signal, times: Array, samples: list[Sample], bends: Array) -> dict[int, Jump]:
    """Give the jumps beside the ``bends``, each by the index of the sample before it."""
    if not len(bends):
        return {}
    slopes = np.diff([sample.sums for sample in samples], axis=0) / np.diff(times)[:, None]
    jumps = {}
    for k in np.union1d(bends - 1, bends).tolist():
        usual_slope = np.median(slopes[max(k - 2, 0) : k + 3], axis=0)
        if jump := _jump_within(signal, float(times[k]), float(times[k + 1]), usual_slope):
            jumps[k] = jump
    return jumps


def _jump_within(signal: Signal, low: float, high: float, slope: Array) -> Jump | None:
    """Bisect for a jump between two times, in a function that otherwise has about this ``slope``.

    A jump stays as high however closely it is bracketed. It must show beside the nodes too, as an
    edge that only moves through the domain gets there at another time.
    """

    def height(earlier: Sample | None, later: Sample | None, length: float) -> float:
        """Give the change between two samples that the slope does not explain, or 0 for noise."""
        if earlier is None or later is None:
            return 0.0
        rise = np.abs(later.sums - earlier.sums - slope * length).sum()
        size = max(earlier.size, later.size)
        return float(rise) if rise > 1e-7 * (np.abs(earlier.sums).sum() + size) else 0.0

    left, right = signal(low), signal(high)
    least_height = 0.3 * height(left, right, high - low)
    shortest = 1e-20 * (high - low)
    for halvings in itertools.count(1):
        middle = (low + high) / 2
        is_found = not low < middle < high or high - low < shortest
        if not height(left, right, high - low) > least_height:
            break
        if is_found or halvings % 12 == 0:
            if not height(signal(low, True), signal(high, True), high - low) > 0.1 * least_height:
                break
            if is_found:
                return Jump(low, high)
        between = signal(middle)
        if height(left, between, middle - low) > height(between, right, high - middle):
            high, right = middle, between
        else:
            low, left = middle, between
    return None
