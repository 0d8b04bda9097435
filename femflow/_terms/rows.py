"""The times at which a function meets the rows of the ``TimeSeries`` that it calls.

A function may shift, scale or repeat the time before it hands that to a series. So the argument
τ(t) of each call is followed along straight stretches. Within one, τ meets a row at a time that
is found by interpolation. Where τ leaves its line, as at the end of a period, bisection finds the
break.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._compiled import Array
from .signal import Sample, Signal

_STRETCHES = 211.37  # the fewest in a run; not a round number, so as to be in step with no period
_MOST_STRETCHES = 1e5
_TANGENT = 1e-4  # the share of a stretch over which the slope of τ is measured
_STRAIGHT = 1e-2  # how far τ may leave its tangent, as a share of its change along the stretch
_ERRATIC = 4  # after this many tangents in a row hold nowhere, a stretch is taken as straight


class Rows(NamedTuple):
    """The rows of its series that a function meets.

    ``times`` says when it meets a row at which the slope changes. ``breaks`` has a short interval
    round each time at which an argument jumps, or other series are called.
    """

    times: list[float]
    breaks: list[tuple[float, float]]


class _Tangent(NamedTuple):
    """The line that each call's argument follows from the ``sample`` at the time ``t``."""

    t: float
    sample: Sample
    slopes: Array

    def holds(self, t: float, sample: Sample | None) -> bool:
        """Say whether a later sample makes the same calls, with arguments that are on the line."""
        if sample is None or sample.series != self.sample.series:
            return False
        expected = self.slopes * (t - self.t)
        first = self.sample.arguments
        allowed = _STRAIGHT * np.abs(expected) + 4 * np.spacing(np.abs(first))
        return bool((np.abs(sample.arguments - first - expected) <= allowed).all())


def rows_met(signal: Signal, start: float, end: float) -> Rows:
    """Find the rows that the ``signal`` meets between two times.

    A stretch whose ends call no series, or give it the same time, may hide a whole period. So the
    search is made again, until the stretches are shorter than the way from one break to the next.
    """
    stretches = _STRETCHES
    while True:
        rows, has_idled = _followed(signal, start, end, (end - start) / stretches)
        gaps = np.diff([low for low, _ in rows.breaks])
        needed = (end - start) / gaps[gaps > (end - start) / _MOST_STRETCHES].min(initial=np.inf)
        if not has_idled or needed <= stretches:
            return rows
        stretches = 1.4142 * needed


def _followed(signal: Signal, start: float, end: float, longest: float) -> tuple[Rows, bool]:
    """Give the rows that are met along stretches of at most the ``longest`` time.

    The second result says whether all the arguments stood still along some stretch.
    """
    rows = Rows([], [])
    t = start
    failed_tangents = 0  # the tangents in a row that have held nowhere
    has_idled = False
    first = signal(t)
    while t < end and first is not None:
        reach = max(_TANGENT * longest, 100 * signal.blur)
        near, far = min(t + reach, end), min(t + max(longest, 2 * reach), end)
        # The stretch ends at ``low``, with the sample ``last``. The next starts at ``high``.
        low, high, last = t, near, first
        second = signal(far if failed_tangents >= _ERRATIC else near)
        if second is not None and second.series == first.series and failed_tangents >= _ERRATIC:
            low, high, last = far, far, second
        elif second is not None and second.series == first.series:
            tangent = _Tangent(t, first, (second.arguments - first.arguments) / (near - t))
            low, high, last = _extent(signal, tangent, near, far)
            has_idled |= not tangent.slopes.any()
        elif failed_tangents >= _ERRATIC:
            high = far
        if low > t:
            rows.times.extend(_crossings(signal, t, first, low, last))
        following = last if high == low else signal(high)
        if high > low and following is not None and _is_break(first, last, following):
            rows.breaks.append((low, high))
        failed_tangents = 0 if low > t else failed_tangents + 1
        t, first = high, following
    return rows, has_idled


def _is_break(first: Sample, last: Sample, following: Sample) -> bool:
    """Say whether the arguments jump after a stretch's ``last`` sample, and do not only bend."""
    if following.series != last.series:
        return True
    along, across = np.abs(np.diff([first.arguments, last.arguments, following.arguments], axis=0))
    return bool((across > _TANGENT * along).any())


def _extent(
    signal: Signal, tangent: _Tangent, near: float, far: float
) -> tuple[float, float, Sample]:
    """Find how far a tangent holds, up to the time ``far``.

    The results are the last time at which it holds, the next time after that, and the sample at the
    first of those. Both times are ``far`` if it holds there. A tangent that was measured across a
    break holds nowhere beyond ``near``, so its own time and ``near`` are given.
    """
    if (sample := signal(far)) is not None and tangent.holds(far, sample):
        return far, far, sample
    low, high, last = near, far, tangent.sample
    while low < (middle := (low + high) / 2) < high:
        if (sample := signal(middle)) is not None and tangent.holds(middle, sample):
            low, last = middle, sample
        else:
            high = middle
    return (low, high, last) if low - near > near - tangent.t else (tangent.t, near, last)


def _crossings(
    signal: Signal, start: float, first: Sample, end: float, last: Sample
) -> list[float]:
    """Give the times within one stretch at which an argument is at a corner of its series."""
    middle = signal((start + end) / 2) or first
    times = list[float]()
    for call, series in enumerate(first.series):
        before, after = first.arguments[call], last.arguments[call]
        corners = series.corners_between(*sorted([before, after]))
        if not len(corners) or before == after or middle.series != first.series:
            continue
        bend = abs(middle.arguments[call] - (before + after) / 2)
        if bend <= 1e-12 * max(abs(before), abs(after)):
            times += (start + (corners - before) / (after - before) * (end - start)).tolist()
            continue

        def beyond(t: float, corner: float, call: int = call) -> float:
            """Give how far the call's argument at the time ``t`` is past the ``corner``."""
            sample = signal(t)
            same = sample is not None and sample.series == first.series
            return float((sample if sample and same else last).arguments[call] - corner)

        times += [brentq(beyond, start, end, (c,), 1e-14 * (end - start)) for c in corners]
    return times
