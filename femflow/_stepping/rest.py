"""Telling when the density has come to rest.

Rest is judged on the density, and not on the nodes. Those of a moving mesh go on sliding along
its level lines long after it has settled, as that lowers the error of the discrete energy. Each
mesh measures the density's change over a *window* of time, in its own ``rest.py``.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array

ROUNDING = 1e-14  # a relative change that says nothing of the rate
SETTLED = 1e-3  # a relative change that is small enough to be the end of the flow
# At rest, the present rate would change the density by at most this share in as long again.
_STILL = 1e-6
# The like bound over one time of diffusion. It is far tighter, because a slow process can hide
# behind the end of a faster one.
_SLOWEST = 1e-10


class Progress(NamedTuple):
    """The run's scales, against which a change of the density is judged."""

    span: float  # the time of diffusion across the domain
    travelled: float  # the sum of the solution's relative changes so far
    can_lengthen: bool  # whether the steps can grow, until slow processes show


class Rest(NamedTuple):
    """What the test for a steady state knows, in a window that began at the time ``since``.

    On a fixed mesh a window is a step. On a moving mesh a window lasts until the time has doubled.
    The density is then measured by its long Fourier ``modes``, which a new mesh or sliding nodes
    hardly change.
    """

    since: float = 0.0
    rate: float = np.inf  # of the density's change in the last window
    still: bool = False  # whether the density has stopped changing
    data_settled: bool = True  # whether the functions of time have stopped changing
    # The largest change of any nodal value that is far from rest, divided by the mean density.
    scarce: float = np.inf
    sliding: int = 0  # the windows in a row in which the nodes have only slid
    frozen: bool = False  # whether a mesh that only slides has been stopped
    energy: float = np.inf  # at the start of this window
    moved: float = 0.0  # the sum of the nodes' changes in this window
    radius: float = 1.0  # the support's radius, which sets the modes' wavelengths
    modes: Array = np.empty(0)  # at the start of this window

    @property
    def only_slides(self) -> bool:
        """Whether the nodes have moved for two windows without changing the density."""
        return self.sliding >= 2

    @property
    def is_steady(self) -> bool:
        """Whether the data have settled, and the density has stopped changing."""
        return self.data_settled and (self.still or self.frozen or self.only_slides)

    def after_window(self, change: float, t: float, progress: Progress) -> "Rest":
        """Judge a window that ends at ``t``, in which the density had this relative ``change``.

        A density that has hardly changed so far may only be starting to move, so its rate must be
        smaller still. The rate must also be falling. One that is not may belong to such a start, or
        to a slow process.
        """
        span, travelled, can_lengthen = progress
        rate = change / (t - self.since)
        is_small = rate * max(t, span) <= _STILL * min(1.0, max(10 * travelled, 1e-4))
        if can_lengthen:
            is_ending = rate < 0.75 * self.rate and rate * span <= _SLOWEST
        else:
            is_ending = rate < self.rate
        still = bool(is_small and (is_ending or change <= ROUNDING))
        return self._replace(since=t, rate=rate, still=still)
