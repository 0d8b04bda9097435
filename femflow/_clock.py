"""The user's time, and a run's age.

A run that goes on from an earlier state starts at that state's time. But within femflow every run
starts at 0: a ``RunState``'s ``t``, the stops, the landings and the scales all hold the run's
*age*, which is the time since its start. So nothing that judges a step by the time gone needs to
know of the start, and a late start costs the steps no digits. A ``Clock`` converts where the two
meet: in the user's functions, the schedule, the history and messages.
"""

import math
from collections.abc import Iterable


class Clock:
    """The clock of a run that begins at the time ``start``, and must hit these ``times``."""

    def __init__(self, start: float = 0.0, times: Iterable[float] = ()) -> None:
        self.start = start
        # The start plus a time's age may be that time's neighbour among the floats.
        self._times = {t - start: t for t in times} if start else {}

    @property
    def blur(self) -> float:
        """The difference between two ages that may be lost when the start is added to them."""
        return 8 * math.ulp(self.start) if self.start else 0.0

    def time(self, age: float) -> float:
        """Give the user's time at this ``age``."""
        return self._times.get(age, self.start + age)

    def text(self, age: float, digits: int = 6) -> str:
        """Format the time at this ``age`` for a message, with so many ``digits`` of the age."""
        if 0 < abs(age) < self.start:
            digits += int(math.log10(self.start / abs(age)))
        elif self.start and not age:
            digits = 15
        return f"{self.start + age:.{min(digits, 15)}g}"
