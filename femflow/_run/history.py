"""The record of a run's steps."""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from .._clock import Clock
from .._compiled import Arrays
from .._density.snapshot import Snapshot
from .._results import probes
from .._stepping.method import AnyState
from .probes import Gauges

_FIRST_COLUMNS = "t energy mass min_jacobian max_density nodes remeshed moving produced inflow"


class Checkpoint:
    """The ``state`` at the end of a step, with all that the user will be shown of it.

    ``masses`` has each species' mass if the species ``have_names``, and is empty otherwise.
    ``collapsed`` says whether the mass has gathered in a point, past what the mesh can follow.
    ``t`` is the user's time, which the history sets when it shows the step. The state's own ``t``
    is the run's ``age``.
    """

    t: float

    def __init__(self, state: AnyState, have_names: bool) -> None:
        self.state = state
        self.row = state.method.history_row(state)
        self.masses = state.method.masses(state) if have_names else ()
        self.collapsed = state.method.has_collapsed(state)

    @cached_property
    def snapshot(self) -> Snapshot:
        """The state's snapshot. Most steps are neither saved nor seen, and so never make one."""
        return self.state.method.snapshot(self.state)

    @property
    def age(self) -> float:
        return self.state.t


class History:
    """The ``columns`` of the steps that the user has seen, up to ``now``, and the steps to show.

    A moving mesh runs ahead of ``now``. Its steps are ``pending`` until the check has passed them,
    and then ``ready`` to be shown. So the run can return to the last good step without the user
    having seen the others. In a run that is resumed, ``stored`` has the columns so far, which end
    at the ``first`` checkpoint. The ``gauges`` add a column for each probe. The column ``"t"``
    has the times on the user's ``clock``, and ``ages`` has the time since the start.
    """

    def __init__(
        self,
        species: Sequence[str],
        gauges: Gauges,
        first: Checkpoint,
        stored: Arrays | None,
        clock: Clock,
    ) -> None:
        self._mass_columns = [f"mass[{name}]" for name in species]
        names = [*_FIRST_COLUMNS.split(), *self._mass_columns, "dissipation"]
        self._gauges, self._probe_columns = gauges, [*map(probes.column_of, gauges.probes)]
        names += [*self._probe_columns, probes.LEAPT] if gauges.probes else []
        self.columns: dict[str, list[Any]] = {
            name: [] if stored is None else stored[name].tolist() for name in names
        }
        self.ready: deque[Checkpoint] = deque()
        self.pending: deque[Checkpoint] = deque()
        self.clock = clock
        self.ages = [t - clock.start for t in self.columns["t"]]
        first.t = clock.start if stored is None else self.columns["t"][-1]
        self.now = first
        if stored is None:
            self._show(first, is_saved=True)

    def release(self) -> None:
        """Make all the pending steps ready to be shown."""
        self.ready += self.pending
        self.pending.clear()

    def show_next(self, saved: float) -> None:
        """Move ``now`` on to the next step that is ready, on the way to the age ``saved``."""
        new = self.ready.popleft()
        # After a late start a step may be too short for the clock, whose times must still rise.
        new.t = max(self.clock.time(new.age), math.nextafter(self.now.t, math.inf))
        self._show(new, new.age == saved or new.state.rest.is_steady)

    def _show(self, new: Checkpoint, is_saved: bool) -> None:
        """Add a checkpoint's row to the columns, and make it ``now``."""
        remeshed = new.state.transfers > self.now.state.transfers
        row = new.row._asdict() | {"t": new.t, "remeshed": remeshed}
        row.update(zip(self._mass_columns, new.masses))
        if self._probe_columns:
            row.update(zip(self._probe_columns, self._gauges(new.snapshot, is_saved)))
            row[probes.LEAPT] = bool(new.state.past) and new.state.control.pseudo_transient
        for name, column in self.columns.items():
            column.append(row[name])
        self.ages.append(new.age)
        self.now = new

    def tidy(self) -> None:
        """Drop any part of a row that an interruption has left beyond ``now``."""
        rows = bisect_right(self.columns["t"], self.now.t)
        for column in (*self.columns.values(), self.ages):
            del column[rows:]
