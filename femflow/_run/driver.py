"""Driving a simulation through its schedule, and keeping its frames in memory or on disk."""

from collections.abc import Callable
from typing import Any

from .._errors import SolverError
from .._moving.stepper import Stuck
from .._progress import progress_bar
from .._results.solution import Solution
from .._results.state import State
from .._results.store import Store
from .options import Schedule
from .simulation import Simulation

Callback = Callable[[State], Any]


class Driver:
    def __init__(self, simulation: Simulation, schedule: Schedule, store: Store | None) -> None:
        self.simulation, self.schedule, self.store = simulation, schedule, store
        self.kept: list[State] = []
        self.times: list[float] = [] if store is None else list(store.times)

    def state(self) -> State:
        simulation, stepper = self.simulation, self.simulation.stepper
        return State(
            simulation.t,
            stepper.load.energy,
            stepper.material,
            stepper.at.x,
            stepper.velocity(),
            simulation.setting.container,
        )

    def save(self, status: str) -> None:
        state = self.state()
        if self.store is None:
            self.kept.append(state)
        else:
            try:
                self.store.append(state, self.simulation, self.schedule, status)
            except OSError as error:
                self.store.keep_unwritten(state)
                raise SolverError(
                    f"Cannot write the frame at t = {state.t:.6g} to {self.store.folder}: {error}. "
                    "The frames before it are whole: make room, then use ff.resume.",
                    Solution("stopped", self.store, self.store.times, self.simulation.history),
                ) from error
        self.times.append(state.t)

    def end(self, status: str) -> Solution:
        if self.times[-1] != self.simulation.t:
            self.save(status)
        elif self.store is not None and self.store.status() != status:
            self.store.conclude(status)
        states = self.kept if self.store is None else self.store
        return Solution(status, states, self.times, self.simulation.history)

    def complete(self, callback: Callback | None, progress: bool | None) -> Solution:
        simulation, t_end = self.simulation, self.schedule.times[-1]
        layout = "{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} [{elapsed}]"
        with progress_bar(progress, total=t_end, initial=simulation.t, bar_format=layout) as bar:
            for stop in self.schedule.times:
                while (before := simulation.t) < stop:
                    try:
                        simulation.advance(stop)
                    except Stuck as stuck:
                        message = f"The run cannot go on from t = {before:.6g}: {stuck}."
                        message += _concentration(simulation)
                        raise SolverError(message, self.end("stopped")) from None
                    bar.update(min(simulation.t - before, t_end - bar.n))
                    due = simulation.t == stop or self.schedule.passes_mark(before, simulation.t)
                    if due:
                        self.save("finished" if simulation.t == t_end else "stopped")
                    if callback is not None and callback(self.state()):
                        return self.end("stopped")
                    if simulation.t < t_end and simulation.blown_up():
                        return self.end("blow-up")
        return self.end("finished")


def _concentration(simulation: Simulation) -> str:
    peaks = simulation.history["max_density"]
    first, last = peaks[0], peaks[-1]
    if last < 1e6 * first:
        return ""
    return (
        f" The peak has grown from {first:.3g} to {last:.3g}: mass is collecting in a point or on "
        "a wall, where no density can describe it. Add some Diffusion, or end the run earlier."
    )
