"""The runs within one call of a user's model, which record their choices or repeat another call's.

``ff.derivatives`` and ``ff.fit`` set ``STUDY`` while they call the model, and ``solve`` then hands
each problem to it. The model itself is an ordinary function, and knows nothing of this.
"""

from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array
from .._errors import InputError, SolverError, recording, silenced, warn
from .._geometry.domain import Domain
from .._results.solution import Solution
from .._stepping.method import AnyState
from .._stepping.tape import Tape
from . import accuracy
from .driver import Callback, Driver
from .meshes import FOR_DERIVATIVES
from .problem import Problem

_AT_REST = 1e-12  # a sum of a run's relative changes that is only rounding
_STOPPED = (
    "A callback ends a run of the model. That is at one of its steps, so the derivatives miss how "
    "the time of that end moves. If the result depends on it, find that time from a probe."
)
_BLURRED = (
    "A run of the model blows up on the fixed mesh, which may put that far too early. Give it "
    'motion="lagrangian", or no callback.'
)


class Goal(NamedTuple):
    """The user's ``accuracy``, with the other arguments that ``accuracy.meet`` wants."""

    accuracy: float
    has_users_degree: bool
    max_nodes: int | None


class Refined(NamedTuple):
    """What ``accuracy`` chose for a mesh with these ``users_points``, and the ``error`` it met."""

    users_points: Array
    domain: Domain
    options: dict[str, Any]
    known: str
    error: float | None


class Script(NamedTuple):
    """The choices of one run: the ``cues`` of its steps and meshes, and how it was ``refined``.

    The values of its ``probes`` choose the steps that they are interpolated from. ``error`` is the
    fixed mesh's estimate of its own relative error, or 0 if there is none. A run that blows up has
    no cues, as they would fix the time of its end. One that ``is_free`` chooses its motion too.
    """

    cues: tuple[Any, ...] = ()
    probes: dict[str, Array] = {}
    refined: Refined | None = None
    error: float = 0.0
    is_free: bool = False


class Study:
    """One call of a model, whose runs repeat the ``scripts`` in turn and are ``recorded``.

    If the study ``is_finer``, each run has its edges halved and chooses its own steps, to show the
    error of the mesh. No run writes its output, as the runs of other calls would write over it.
    """

    def __init__(self, scripts: Sequence[Script], is_finer: bool) -> None:
        self.scripts, self.is_finer = scripts, is_finer
        self.recorded: list[Script] = []
        self.unwritten: set[Path] = set()

    def solve(
        self, problem: Problem, goal: Goal | None, path: Path | None, callback: Callback | None
    ) -> tuple[Solution, Problem]:
        """Solve the model's next ``problem``, whose output was to go to ``path``.

        The second result is the problem as it was solved, with its tape and any finer mesh.
        """
        number = len(self.recorded)
        self.recorded.append(Script())  # which keeps its place, as a callback may solve too
        script = self.scripts[number] if number < len(self.scripts) else Script()
        if path is not None:
            self.unwritten.add(path.resolve())
        refined = None
        with recording() as warnings:
            if goal is not None:
                refined = _refinement(problem, goal, script.refined)
                problem = accuracy.on_finer_mesh(problem, refined.domain)
                options = replace(problem.options, **refined.options)
                problem = replace(problem, options=options, known=refined.known)
            if self.is_finer:
                problem, script = _halved(problem), Script(is_free=script.is_free)
            problem = replace(problem, tape=None if script.is_free else Tape(script.cues))
            solution, last = _run(problem, callback)
            is_blurred = solution.status == "blow-up" and FOR_DERIVATIVES in last.handover
            if is_blurred and callback is None:  # the moving mesh times a blow-up far better
                problem = replace(problem, tape=None)
                solution, last = _run(problem, None)
            elif is_blurred:
                warn(_BLURRED)
            if solution.status == "stopped":
                warn(_STOPPED)
            for message in solution.warnings:
                warn(message)
        solution.warnings = list(warnings)
        solution.error = refined.error if refined else None
        for name, values in script.probes.items():
            if name in solution.probes:
                solution.probes[name].follow(values)
        probes = {name: record.values for name, record in solution.probes.items()} | script.probes
        error = max((estimate.error for estimate in last.doubts.worst), default=0.0)
        # The long steps of a run that stays at rest would hide the growth of a disturbance.
        is_guide = solution.status != "blow-up" and last.travelled > _AT_REST
        cues = last.tape.record() if last.tape is not None and is_guide else ()
        is_free = problem.tape is None
        self.recorded[number] = Script(cues, probes if cues else {}, refined, error, is_free)
        return solution, problem


STUDY: ContextVar[Study | None] = ContextVar("study", default=None)


def _run(problem: Problem, callback: Callback | None) -> tuple[Solution, AnyState]:
    """Give the solution of a ``problem`` and its last state. Its warnings are only kept in it."""
    with silenced(), recording() as warnings:
        simulation = problem.simulation()
        solution = Driver(simulation, problem.schedule, None, warnings).complete(callback, False)
    return solution, simulation.history.now.state


def _refinement(problem: Problem, goal: Goal, earlier: Refined | None) -> Refined:
    """Give the mesh and the options that meet the ``goal``: the ``earlier`` ones, if they fit."""
    points = problem.domain.grid.points + problem.origin
    if earlier is not None and np.array_equal(earlier.users_points, points):
        return earlier
    run = accuracy.meet(replace(problem, tape=Tape()), *goal, False)
    chosen = "degree", "max_nodes", "corner_angle", "dt", "tol"
    options = {name: getattr(run.problem.options, name) for name in chosen}
    return Refined(points, run.problem.domain, options, run.problem.known, run.solution.error)


def _halved(problem: Problem) -> Problem:
    """Give the ``problem`` on a mesh twice as fine, unless that is more than is worth solving."""
    grid = problem.domain.grid
    if 2**grid.cell_dim * len(grid) > accuracy.NODE_LIMITS[grid.cell_dim]:
        raise SolverError(f"A mesh of {len(grid):,} nodes is too large to be halved as a check.")
    with silenced():  # the run will give any warning again
        return accuracy.halved(problem)


def check_written(path: Path) -> None:
    """Refuse to read a run that a model has asked to be written, as the file is another run's."""
    if (study := STUDY.get()) is not None and path.resolve() in study.unwritten:
        raise InputError(
            f"The model reads {path}, but its runs write no output within ff.derivatives or "
            "ff.fit. Use the Solution that ff.solve gives, and go on from it with density=state."
        )
