"""Taking a finished run's steps again, as the run itself has kept none of them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._errors import InputError, warn
from .._fixed.method import FixedMesh, FixedState
from .._run.problem import Problem
from .._stepping.integrator import Stuck
from .checkpoints import backwards
from .steps import ImplicitStep, NotingDiscretisation, StabilisedStep

MEMORY = 2**28  # the bytes that the records of steps may take, and again the stages of one step

Numbered = tuple[int, ImplicitStep | StabilisedStep]


class Rerun:
    """The run of a ``problem``, which had this ``history``, set up again at its ``first`` state.

    Runs are deterministic, so it takes the same steps. ``ages`` has the times at which they end.
    """

    def __init__(self, problem: Problem, history: Arrays) -> None:
        self._history, self._stops = history, problem.schedule.stops
        self._simulation = simulation = problem.simulation()
        self.first: FixedState = simulation.state
        self.ages = history["t"] - problem.options.start
        self._clock = problem.options.clock
        if not isinstance(self.first.method, FixedMesh):
            raise _changed()
        self.mesh = self.first.method
        self.mesh.discretisation = self._noting = NotingDiscretisation(self.mesh.discretisation)
        self._check(0, self.first)

    def backwards(self, count: int) -> Iterator[Numbered]:
        """Yield the first ``count`` steps with their numbers, from that one down to step 1."""

        def step(numbered: tuple[int, FixedState]) -> tuple[Any, Callable[[], Numbered]]:
            number, state = numbered[0] + 1, self._after(numbered[1])
            if abs(state.t - self.ages[number]) > 1e-9 * state.t + self._clock.blur:
                raise _changed()
            if number == count:
                self._check(number, state)
            return (number, state), lambda: (number, self._noting.last_step(state))

        return backwards(step, (0, self.first), count, max(MEMORY // self._record_size(), 8))

    def warn(self) -> None:
        """Warn if a step could not be solved in full."""
        if (t := self._noting.unpolished) is not None:
            warn(
                f"The gradient may be wrong, as the step to t = {self._clock.text(t)} could not be "
                "solved in full. Give a smaller tol, or a fixed dt."
            )

    def _after(self, state: FixedState) -> FixedState:
        """Give the state after one more step, without measuring or showing it."""
        try:
            after = self._simulation.stepper.step(state, self._stops)
        except Stuck:
            raise _changed() from None
        return self._simulation.supervisor.rule_on_step(state, after, self._stops).state

    def _record_size(self) -> int:
        """Give a generous estimate of the bytes in the record of a step."""
        problem, rho = self.mesh.problem, self.first.y.rho
        arrays = 3 * len(rho) + len(problem.fields)
        arrays += sum(2 * species.transports for species in problem.species)
        closing: list[Array] = [
            species.mobility.first_conductances for species in problem.species if species.in_mu
        ]
        edges = sum(len(conductance) for conductance in closing if conductance.min() < 0)
        return 8 * (arrays * rho.shape[1] + edges) + 2000

    def _check(self, number: int, state: FixedState) -> None:
        """Raise ``InputError`` unless the ``state`` is the one that this step of the run gave."""
        row = self.mesh.history_row(state)
        uncertainty = state.energy.uncertainty
        for name, slack in (("energy", uncertainty), ("mass", 0.0), ("max_density", 0.0)):
            if not np.isclose(getattr(row, name), self._history[name][number], 1e-10, slack):
                raise _changed()


def _changed() -> InputError:
    return InputError(
        "The run does not repeat itself, so one of its functions gives other values than it did, "
        "as a lambda does whose variables have since been changed. Ask for the gradient before "
        "changing them, or solve again."
    )
