"""The record of a run's steps."""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._compiled import Arrays
from .._density.snapshot import NodalSnapshot, Snapshot
from .._stepping.method import HistoryRow
from . import blowup

COLUMNS = ("t", *HistoryRow._fields[:-1], "remeshed", "moving", "produced", "inflow")

_HELD = 400_000  # nodes in all the steps held back, which bounds memory and the callback's delay


class Checkpoint(NamedTuple):
    """The end of a step. ``restart`` has all else that the next step depends on."""

    t: float
    row: HistoryRow
    totals: tuple[float, ...]  # produced, come in, and each species' mass
    remeshed: bool
    snapshot: Snapshot
    restart: dict[str, Any]
    peak: float | None  # where blow-up is possible
    collapsed: bool
    steady: bool
    handover: str  # when and why the mesh became fixed
    counts: tuple[int, int, int]  # the attempts, evaluations and factorizations so far


class History:
    """The ``columns`` of the steps that the user has seen, up to ``now``, and those still to show.

    A moving mesh runs ahead of ``now``. Its steps are ``pending`` until the check has passed them,
    so the run can return to the last good one without the user having seen the others.
    """

    now: Checkpoint

    def __init__(self, species: Sequence[str], can_blow_up: bool) -> None:
        self.can_blow_up = can_blow_up
        names = [*COLUMNS, *(f"mass[{name}]" for name in species), "dissipation"]
        self.columns: dict[str, list[Any]] = {name: [] for name in names}
        self.peaks: blowup.Peaks = []
        self.ready: deque[Checkpoint] = deque()
        self.pending: deque[Checkpoint] = deque()

    def release(self) -> None:
        """Make all the pending steps ready to be shown."""
        self.ready += self.pending
        self.pending.clear()

    @property
    def is_full(self) -> bool:
        """Whether as many steps are pending as memory allows."""
        return bool(self.pending) and len(self.pending) * self.pending[-1].row.nodes >= _HELD

    def show_next(self) -> None:
        """Move ``now`` on to the next step that is ready."""
        new = self.ready.popleft()
        moving = not isinstance(new.snapshot, NodalSnapshot)
        row = (new.t, *new.row[:-1], new.remeshed, moving, *new.totals, new.row[-1])
        for column, value in zip(self.columns.values(), row):
            column.append(value)
        if new.peak is not None:
            self.peaks = blowup.extended(self.peaks, new.t, new.peak)
        self.now = new

    def tidy(self) -> None:
        """After an interruption: drop any part of a row that ``now`` has not reached."""
        rows = bisect_right(self.columns["t"], self.now.t)
        for column in self.columns.values():
            del column[rows:]

    @property
    def may_be_blowing_up(self) -> bool:
        """Whether the peak is still climbing, in an equation that lets it go on for ever."""
        return self.can_blow_up and blowup.is_climbing(self.peaks)

    @property
    def is_running_away(self) -> bool:
        """Whether the peak seems to be blowing up. Only a moving mesh can follow that."""
        return self.can_blow_up and blowup.is_under_way(self.peaks)

    def has_blown_up(self) -> bool:
        return self.now.collapsed or (bool(self.peaks) and blowup.has_blown_up(self.peaks))

    def restart(self) -> dict[str, Any]:
        """All that a run needs to go on from ``now``, beside its snapshot."""
        return self.now.restart | {"peaks": self.peaks}

    def unpack(self, columns: Arrays, restart: Arrays) -> None:
        """Format 1 has a peak for each step, with no times."""
        self.columns = {name: columns[name].tolist() for name in self.columns}
        peaks = restart["peaks"].tolist()
        rows = peaks if restart["peaks"].ndim == 2 else zip(self.columns["t"], peaks)
        self.peaks = [(t, peak) for t, peak in rows]
