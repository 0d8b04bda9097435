"""Telling blow-up from a peak that is only large, and from a mesh that has failed."""

import numpy as np

from .._terms.term import Energy

_GROWTH = 1e3  # of the peak, before a run may end by its own choice
_SOON = 1e-3  # the time left, over the time gone


def can_blow_up(energy: Energy, dim: int, peak: float) -> bool:
    """Whether attraction can beat diffusion on ever smaller scales.

    Shrunk by λ, the energy of a kernel r^a / a goes as λ^(−a), and that of diffusion as
    λ^(d(m − 1)). Only the most singular part of the kernel and the stiffest pressure count.
    """
    parts = energy.singularities()
    if not parts or parts[min(parts)] < 0:
        return False
    return all(dim * (m - 1) <= 1e-9 - min(parts) for m in energy.exponents(1e6 * peak))


def time_left(times: list[float], peaks: list[float]) -> float:
    """About how long the peak would take to reach infinity, from its last doubling."""
    earlier = np.flatnonzero(np.array(peaks) <= peaks[-1] / 2)
    if not len(earlier):
        return np.inf
    return (times[-1] - times[earlier[-1]]) / np.log(peaks[-1] / peaks[earlier[-1]])


def has_blown_up(times: list[float], peaks: list[float]) -> bool:
    """``peaks`` are of the density over whole patches, which one crushed cell does not raise."""
    if peaks[-1] < _GROWTH * min(peaks):
        return False
    return time_left(times, peaks) < _SOON * times[-1]
