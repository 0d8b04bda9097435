"""Telling blow-up from a peak that is only large, and from a mesh that has failed."""

import numpy as np

_GROWTH = 1e3  # of the peak, before a run may end by its own choice
_RUNAWAY = 3.0  # and before it is taken to be on its way
_CLIMBING = 1.2  # its growth while the time doubles, from which it is not yet settling
_SOON = 1e-3  # the time left, over the time gone

# Times, and the peaks then, in a measure that one bad cell does not raise.
Peaks = tuple[tuple[float, float], ...]


def extended(peaks: Peaks, t: float, peak: float) -> Peaks:
    """With a new entry, and without those that can no longer be the last one under a level.

    The first entry stays. Of the rest, the peaks rise, each at least a hundredth above the last
    but one, so the list does not grow with the steps.
    """
    kept = [row for row in peaks[1:] if row[1] < peak]
    if len(kept) > 1 and kept[-1][1] < 1.01 * kept[-2][1]:
        kept.pop()
    return *peaks[:1], *kept, (t, peak)


def has_blown_up(peaks: Peaks) -> bool:
    """The time left is about how long the peak would take to reach infinity, from its doubling."""
    if not peaks:
        return False
    t, peak = peaks[-1]
    if peak < _GROWTH * min(level for _, level in peaks) or peak < _RUNAWAY * peaks[0][1]:
        return False
    before, half = [row for row in peaks if row[1] <= peak / 2][-1]
    return bool((t - before) / np.log(peak / half) < _SOON * t)


def is_under_way(peaks: Peaks) -> bool:
    """Whether the peak is running away. Only a moving mesh can follow that, whatever it costs."""
    return bool(peaks) and peaks[-1][1] > _RUNAWAY * peaks[0][1]


def is_climbing(peaks: Peaks, least: float = _CLIMBING) -> bool:
    """Say whether the peak is at its highest, and has grown by the factor ``least`` of late.

    That is in the latter half of the time.
    """
    if not peaks:
        return False
    t, peak = peaks[-1]
    before = [level for when, level in peaks if when <= t / 2][-1]
    return peak > least * max(before, peaks[0][1])
