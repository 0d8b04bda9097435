"""Telling blow-up from a peak that is only large, and from a mesh that has failed."""

import numpy as np

_GROWTH = 1e3  # of the peak, before a run may end by its own choice
_RUNAWAY = 3.0  # and before it is taken to be on its way
_SOON = 1e-3  # the time left, over the time gone


def time_left(times: list[float], peaks: list[float]) -> float:
    """About how long the peak would take to reach infinity, from its last doubling."""
    earlier = np.flatnonzero(np.array(peaks) <= peaks[-1] / 2)
    if not len(earlier):
        return np.inf
    return (times[-1] - times[earlier[-1]]) / np.log(peaks[-1] / peaks[earlier[-1]])


def has_blown_up(times: list[float], peaks: list[float]) -> bool:
    """``peaks`` are in a measure that one crushed cell does not raise."""
    if peaks[-1] < _GROWTH * min(peaks):
        return False
    return time_left(times, peaks) < _SOON * times[-1]


def is_under_way(peaks: list[float]) -> bool:
    """Whether the peak is running away. Only a moving mesh can follow that, whatever it costs."""
    return bool(peaks) and peaks[-1] > _RUNAWAY * peaks[0] and peaks[-1] >= 0.5 * max(peaks)
