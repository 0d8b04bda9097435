"""Driving a simulation through its schedule, and keeping its frames in memory or on disk."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .._clock import Clock
from .._errors import SolverError, attach
from .._progress import time_bar
from .._results.solution import Solution
from .._results.state import State
from .._results.store import Record
from .._results.writer import Writer
from .._stepping.integrator import Stuck
from . import blowup, deep, resolution, restart
from .options import Schedule
from .simulation import Simulation
from .survey import Survey, data_of

Callback = Callable[[State], Any]


class Driver:
    """The loop that takes a ``simulation`` through its ``schedule``, and saves its frames.

    The frames go to the ``writer``, or if there is none, to the list ``kept``. ``warnings`` is the
    list in which the run's warnings are being recorded.
    """

    def __init__(
        self, simulation: Simulation, schedule: Schedule, writer: Writer | None, warnings: list[str]
    ) -> None:
        self.simulation, self.schedule, self.writer = simulation, schedule, writer
        self.warnings = warnings
        self.history = simulation.history
        self.history.clock = self.clock = Clock(schedule.start, schedule.times)
        self.kept: list[State] = []

    def state(self) -> State:
        """Give the user's view of the last step that has been shown."""
        now = self.history.now
        return State(now.t, now.row.energy, now.snapshot)

    def _record(self) -> Record:
        state = self.history.now.state
        return Record(self.history.columns, state.handover, state.work[:3])

    def _solution(self, status: str) -> Solution:
        if self.writer is None:
            solution = Solution(
                status, self.kept, [state.t for state in self.kept], *self._record()
            )
        else:
            solution = Solution(status, self.writer.store, self.writer.store.times, *self._record())
        solution.warnings = self._kept_warnings()
        return solution

    def _kept_warnings(self) -> list[str]:
        """Give all the run's warnings, and store the new ones if there is a writer."""
        return self.writer.keep_warnings(self.warnings) if self.writer else list(self.warnings)

    @contextmanager
    def _writing(self, writer: Writer) -> Iterator[None]:
        """Turn a failure to write into a ``SolverError`` that has the run so far."""
        try:
            yield
        except OSError as error:
            writer.keep_unwritten(self.state())
            raise SolverError(
                f"Cannot write the frame at t = {self.clock.text(self.history.now.age)} to "
                f"{writer.store.folder}: {error}. The frames before it are whole: make room, then "
                "use ff.resume.",
                self._solution("stopped"),
            ) from error

    def plan(self, arrays: Mapping[str, Any]) -> None:
        """Store the ``arrays`` of the run's plan, if there is a writer."""
        if self.writer is not None:
            with self._writing(self.writer):
                self.writer.plan(arrays)

    def save(self, status: str) -> None:
        """Save the present state as a frame, unless it is saved already.

        ``status`` is what the stored run will report if this frame is its last.
        """
        writer = self.writer
        saved = self.kept if writer is None else writer.store.frames
        if saved and saved[-1].t == self.history.now.t:
            return
        if writer is None:
            self.kept.append(self.state())
            return
        arrays = restart.arrays_of(self.history.now.state)
        with self._writing(writer):
            writer.append(self.state(), self._record(), arrays | {"status": status})

    def end(self, status: str) -> Solution:
        """Save the last state, and give the solution with this status."""
        self.save(status)
        if self.writer is not None:
            with self._writing(self.writer):
                self.writer.finish(self.history.columns, status)
        return self._solution(status)

    def complete(self, callback: Callback | None, progress: bool | None) -> Solution:
        """Run to the end, warn of what is doubtful in the result, and give the solution.

        Whatever stops the run, the last good state is saved, and the exception carries the solution
        up to there.
        """
        level, obstacle = self.simulation.options.blow_up_at, None
        try:
            self.save("stopped")
            status = self._run(callback, progress)
        except Stuck as stuck:
            if not (level and blowup.has_blown_up(self.history.now.state.peaks)):
                when = self.clock.text(self.history.now.age)
                message = f"The run cannot go on from t = {when}: {stuck}."
                message += _concentration(self.simulation)
                raise SolverError(message, self.end("stopped")) from None
            status, obstacle = "blow-up", str(stuck)
        except BaseException as error:
            if not self._is_unwritten(error):
                self.history.tidy()
                try:
                    attach(error, "solution", self.end("stopped"))
                except SolverError as failure:
                    attach(error, "solution", failure.solution)
            raise
        solution = self.end(status)
        final, snapshot = self.history.now.state, self.history.now.snapshot
        try:
            if status in ("finished", "steady"):
                system = self.simulation.system
                resolution.warn_of_result(
                    final.doubts, system, snapshot, solution.history, self.clock
                )
                final.method.warn_of_result(final)
                self._survey_open_space()
            if status == "blow-up":
                resolution.warn_of_blow_up(final.doubts, final.t, snapshot, self.clock)
                if level:
                    deep.warn_of_end(level, self.history.now, obstacle)
        finally:  # the user may have made a warning an error
            solution.warnings = self._kept_warnings()
        return solution

    def _survey_open_space(self) -> None:
        """Survey the user's functions again on the final mesh, if the run is in open space.

        The mass may have come to features that its first mesh did not cover.
        """
        simulation, final = self.simulation, self.history.now.snapshot
        if not simulation.geometry.is_walled and (data := [*data_of(simulation.system)]):
            dense = final.density > 0.01 * final.density.max()  # a tail's cells are always wide
            grid = final.grid.moved(final.x).part(dense)[0]
            landings = simulation.landings(self.schedule.stops)
            Survey(simulation.system, simulation.geometry, landings, grid).warn_of_hidden_data(data)

    def _is_unwritten(self, error: BaseException) -> bool:
        """Say whether ``error`` is this run's failure to write, and not a callback's run's."""
        states = getattr(getattr(error, "solution", None), "states", None)
        return self.writer is not None and states is self.writer.store

    def _run(self, callback: Callback | None, progress: bool | None) -> str:
        """Step through the schedule, and give the status that the run ends with."""
        stops = self.schedule.stops
        t, t_end = self.history.now.age, stops[-1]
        with time_bar(progress, self.clock, t, t_end) as bar:
            for stop in stops:
                while (before := t) < stop:
                    self.simulation.advance(stops)
                    t = self.history.now.age
                    bar.update(min(t - before, t_end - bar.n))
                    if status := self._after_step(before, stop, callback):
                        return status
        return "finished"

    def _after_step(self, before: float, stop: float, callback: Callback | None) -> str | None:
        """Save the step from the age ``before`` if it is due, and call the ``callback``.

        ``stop`` is the age of the frame that the step was heading for. The result is a status if
        the run ends early, and otherwise None.
        """
        now, t_end = self.history.now, self.schedule.stops[-1]
        steady = now.state.rest.is_steady and stop == math.inf
        level = self.simulation.options.blow_up_at
        is_due = now.age == stop or self.schedule.passes_mark(before, now.age)
        if is_due or (level and self.schedule.every and deep.passes_decade(self.history.columns)):
            self.save("finished" if now.age == t_end else "stopped")
        if callback is not None and callback(self.state()):
            return "stopped"
        if now.collapsed or (now.age < t_end and deep.has_ended(level, now)):
            return "blow-up"
        return "steady" if steady else None


def _concentration(simulation: Simulation) -> str:
    """Give a hint if a stuck run's mass is collecting in a point, or else an empty string."""
    peaks = simulation.history.columns["max_density"]
    first, last = peaks[0], peaks[-1]
    if last < 1e6 * first or not simulation.system.keeps_mass:
        return ""
    return (
        f" The peak has grown from {first:.3g} to {last:.3g}: mass is collecting in a point or on "
        "a wall, where no density can describe it. Add some Diffusion, or end the run earlier."
    )
