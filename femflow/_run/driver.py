"""Driving a simulation through its schedule, and keeping its frames in memory or on disk."""

import json
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from .._errors import SolverError
from .._progress import progress_bar
from .._results.solution import Solution
from .._results.state import State
from .._results.store import Store
from .._stepping.stepper import Stuck
from .options import Schedule
from .resolution import warn_if_unresolved
from .simulation import Simulation

Callback = Callable[[State], Any]


class Driver:
    def __init__(self, simulation: Simulation, schedule: Schedule, store: Store | None) -> None:
        self.simulation, self.schedule, self.store = simulation, schedule, store
        self.kept: list[State] = []
        self.times: list[float] = [] if store is None else list(store.times)

    def state(self) -> State:
        now = self.simulation.now
        return State(now.t, now.reading.energy, now.snapshot)

    def _solution(self, status: str, times: list[float]) -> Solution:
        states, simulation = self.kept if self.store is None else self.store, self.simulation
        return Solution(status, states, times, simulation.history, simulation.handover)

    def save(self, status: str) -> None:
        state, simulation = self.state(), self.simulation
        if self.store is None:
            self.kept.append(state)
        else:
            restart = simulation.restart() | {"schedule": json.dumps(asdict(self.schedule))}
            self.store.handover = simulation.handover
            try:
                self.store.append(state, simulation.history, restart, status)
            except OSError as error:
                self.store.keep_unwritten(state)
                raise SolverError(
                    f"Cannot write the frame at t = {state.t:.6g} to {self.store.folder}: {error}. "
                    "The frames before it are whole: make room, then use ff.resume.",
                    self._solution("stopped", self.store.times),
                ) from error
        self.times.append(state.t)

    def end(self, status: str) -> Solution:
        if self.times[-1] != self.simulation.now.t:
            self.save(status)
        elif self.store is not None and self.store.status() != status:
            self.store.conclude(status)
        return self._solution(status, self.times)

    def complete(self, callback: Callback | None, progress: bool | None) -> Solution:
        simulation, stops = self.simulation, self.schedule.times
        t, t_end = simulation.now.t, stops[-1]
        layout = "{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} [{elapsed}]"
        with progress_bar(progress, total=t_end, initial=t, bar_format=layout) as bar:
            for stop in stops:
                while (before := t) < stop:
                    try:
                        simulation.advance(stops)
                    except Stuck as stuck:
                        message = f"The run cannot go on from t = {before:.6g}: {stuck}."
                        message += _concentration(simulation)
                        raise SolverError(message, self.end("stopped")) from None
                    t = simulation.now.t
                    bar.update(min(t - before, t_end - bar.n))
                    if t == stop or self.schedule.passes_mark(before, t):
                        self.save("finished" if t == t_end else "stopped")
                    if callback is not None and callback(self.state()):
                        return self.end("stopped")
                    if (t < t_end or simulation.now.collapsed) and simulation.blown_up():
                        return self.end("blow-up")
        solution = self.end("finished")
        warn_if_unresolved(simulation.now.snapshot)
        return solution


def _concentration(simulation: Simulation) -> str:
    peaks = simulation.history["max_density"]
    first, last = peaks[0], peaks[-1]
    if last < 1e6 * first:
        return ""
    return (
        f" The peak has grown from {first:.3g} to {last:.3g}: mass is collecting in a point or on "
        "a wall, where no density can describe it. Add some Diffusion, or end the run earlier."
    )
