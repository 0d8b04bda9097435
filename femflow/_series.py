"""Tables of data in time."""

from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np

from . import _checks
from ._compiled import Array
from ._errors import InputError

# While a run samples its functions, each series that they call notes here the time it is given.
# Given an array of times, it notes the earliest and the latest.
LOOKUPS: ContextVar[list[tuple["TimeSeries", float]] | None] = ContextVar("lookups", default=None)


class OutsideTheSeries(InputError):
    """A run needs a ``TimeSeries`` at a time that it does not cover."""


class TimeSeries:
    """Data as a function of ``t``, linear between the rows. No step leaps over a change in it.

    ``times`` must rise, and cover the run. ``values`` has a row for each time, which is a number, a
    vector or a matrix. To hold the last value for ever, repeat it at the time ``math.inf``. A
    series may stand wherever a function of ``t`` may, or be called within one, as in
    ``lambda x, t: rain(t) * x[0]``.

    >>> float(ff.TimeSeries([0, 2], [1, 5])(0.5))
    2.0
    """

    def __init__(self, times: Any, values: Any) -> None:
        self.times = _checks.real_array("The TimeSeries' times", times).copy()
        self.values = _checks.real_array("The TimeSeries' values", values).copy()
        times, values = self.times, self.values
        if times.ndim != 1 or len(times) < 2 or values.shape[:1] != times.shape:
            raise InputError(
                f"The TimeSeries has times of shape {times.shape} and values of shape "
                f"{values.shape}. Give two or more times, and a row of values for each."
            )
        endless = times[-1] == np.inf and np.array_equal(values[-1], values[-2])
        for name, column in (("time", times[:-1] if endless else times), ("value", values)):
            if not np.isfinite(column).all():
                place = tuple(np.argwhere(~np.isfinite(column))[0])
                raise InputError(
                    f"The TimeSeries has the {name} {column[place]} in row {place[0]}. Leave that "
                    "row out, and the series runs straight across the gap. Only a last row that "
                    "repeats the value before it may have an infinite time."
                )
        if (np.diff(times) <= 0).any():
            row = int(np.argmax(np.diff(times) <= 0)) + 1
            raise InputError(
                f"The TimeSeries' times must rise, but row {row} has {times[row]:g} after "
                f"{times[row - 1]:g}. Sort the rows; for a jump, give two times close together."
            )
        times.flags.writeable = values.flags.writeable = False

    @cached_property
    def _corners(self) -> Array:
        return self.corners()

    def __call__(self, t: Any) -> Any:
        """Give the value at ``t``. An array of times gives a row for each."""
        t = _checks.real_array("The time", t)
        times = self.times
        if t.size and (lookups := LOOKUPS.get()) is not None:
            lookups += [(self, float(time)) for time in ([t.min(), t.max()] if t.ndim else [t])]
        slack = 1e-12 * max(abs(times[0]), abs(times[-1 if times[-1] < np.inf else -2]))
        inside = (t >= times[0] - slack) & (t <= times[-1] + slack)
        if not inside.all():
            raise OutsideTheSeries(
                f"{self!r} has no value at t = {t[~inside].flat[0]:g}. It must cover the whole "
                "run, from its start: add rows, or give a t_end within it. To hold its last value, "
                "repeat that at the time math.inf."
            )
        row = np.clip(np.searchsorted(times, t, "right") - 1, 0, len(times) - 2)
        share = np.clip((t - times[row]) / (times[row + 1] - times[row]), 0, 1)
        share = share.reshape(share.shape + (1,) * (self.values.ndim - 1))
        return self.values[row] + share * (self.values[row + 1] - self.values[row])

    def corners(self) -> Array:
        """Give the times at which the series changes its slope."""
        rows = self.values.reshape(len(self.times), -1)
        slopes = np.diff(rows, axis=0) / np.diff(self.times)[:, None]
        bends = np.abs(np.diff(slopes, axis=0)) > 1e-9 * np.abs(slopes[1:])
        return self.times[1:-1][bends.any(axis=1)]

    def corners_between(self, low: float, high: float) -> Array:
        """Give the times from ``low`` to ``high`` at which the series changes its slope."""
        corners = self._corners
        return corners[np.searchsorted(corners, low) : np.searchsorted(corners, high, "right")]

    def __eq__(self, other: object) -> bool:
        """Compare by the rows, so that a function may build its series anew at each call."""
        if not isinstance(other, TimeSeries):
            return NotImplemented
        return np.array_equal(self.times, other.times) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash((len(self.times), self.times[0], self.times[-1]))

    def __repr__(self) -> str:
        return (
            f"TimeSeries({len(self.times)} rows from t = {self.times[0]:g} to {self.times[-1]:g})"
        )
