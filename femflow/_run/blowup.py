"""Telling blow-up from a peak that is only large, and from a mesh that has failed."""

import numpy as np

_GROWTH = 1e3  # the peak must grow by this factor over its lowest before a run ends in blow-up
_RUNAWAY = 3.0  # a peak that has grown by this factor since the start is running away
_CLIMBING = 1.2  # a peak that grows by this factor while the time doubles is not yet settling
_SOON = 1e-3  # a run ends in blow-up once the time left is this share of the time gone

# Pairs of a time and the peak density then, in a measure that one bad cell does not raise.
Peaks = tuple[tuple[float, float], ...]


def extended(peaks: Peaks, t: float, peak: float) -> Peaks:
    """Give the ``peaks`` with a new entry, less those that can no longer be the last under a level.

    The first entry always stays. The later peaks rise, each at least a hundredth above the last but
    one, so the list does not grow with the number of steps.
    """
    kept = [row for row in peaks[1:] if row[1] < peak]
    if len(kept) > 1 and kept[-1][1] < 1.01 * kept[-2][1]:
        kept.pop()
    return *peaks[:1], *kept, (t, peak)


def has_blown_up(peaks: Peaks) -> bool:
    """Say whether the peak has grown a thousandfold, and is about to reach infinity.

    The time left is taken to be the time in which the peak grows by the factor e, at the rate of
    its last doubling.
    """
    if not peaks:
        return False
    t, peak = peaks[-1]
    if peak < _GROWTH * min(level for _, level in peaks) or peak < _RUNAWAY * peaks[0][1]:
        return False
    t_half, half_peak = [row for row in peaks if row[1] <= peak / 2][-1]
    return bool((t - t_half) / np.log(peak / half_peak) < _SOON * t)


def is_under_way(peaks: Peaks) -> bool:
    """Say whether the peak is running away. Only a moving mesh can follow that, at any cost."""
    return bool(peaks) and peaks[-1][1] > _RUNAWAY * peaks[0][1]


def is_climbing(peaks: Peaks, least: float = _CLIMBING) -> bool:
    """Say whether the peak has grown by the factor ``least`` in the latter half of the time.

    It must also be that factor above the first peak.
    """
    if not peaks:
        return False
    t, peak = peaks[-1]
    earlier_peak = [level for when, level in peaks if when <= t / 2][-1]
    return peak > least * max(earlier_peak, peaks[0][1])
