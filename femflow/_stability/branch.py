"""``branch``: steady states along a parameter, with the places where their stability changes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import _checks
from .._blas import serial_blas
from .._compiled import Array
from .._errors import InputError, SolverError, attach, recording, warn
from .._geometry.domain import Mesh
from .._progress import progress_bar
from .._results.state import State
from .._run.statement import Energies
from .._terms.term import Energy
from .conserved import Conserved
from .continuation import Continuation, Step, along_parameter
from .curve import station_at
from .doubts import doubt_about, doubt_about_event, has_outrun_mesh, warn_of
from .events import Crossing, Event
from .failure import NoConvergence
from .family import Family
from .modes import no_steady_state
from .steady import first_root
from .switching import first_station

_FIRST_LENGTH = 0.5  # of the first step, over the longest
_STILL = 1e-9  # of the range: a change in the parameter that is only rounding


class Branch:
    """A curve of steady states, in the order in which it was followed.

    ``parameters``, ``states`` and ``stable`` have an entry for each point. A state is stable if no
    rate has a positive real part. ``events`` has the folds, branch points and Hopf points, which
    lie between the points. ``warnings`` has the message of each warning that was given.

    >>> def logistic(rate):
    ...     return ff.Diffusion() + ff.Source(lambda rho: rho * (rate - rho))
    >>> patch = ff.shapes.interval(0, np.pi, 30)
    >>> empty = ff.branch(patch, logistic, 0, (0.5, 1.5), boundary=ff.Value(0))
    >>> bool(empty.stable[0]), bool(empty.stable[-1])
    (True, False)
    """

    def __init__(self, family: Family, progress: bool | None) -> None:
        self.parameters: Array = np.empty(0)
        self.states: list[State] = []
        self.stable: Array = np.empty(0, bool)
        self.events: list[Event] = []
        self.warnings: list[str] = []
        self._family, self._progress = family, progress
        self._conserved = Conserved(np.empty((0, 0)), np.empty(0))
        self._crossings: list[Crossing] = []  # one for each event
        self._places: list[int] = []  # the number of points before each event

    def switch(self, event: Event, side: int = 1) -> "Branch":
        """Follow the other branch through a ``"branch"`` event, over the same range.

        The new branch starts at the event, and has two sides. By default it takes the one on which
        the parameter goes on towards ``between[1]``, if only one does. ``side=-1`` takes the other.
        A multiple mode may have several branches, and one of them is followed.
        """
        if not any(event is known for known in self.events):
            raise InputError(
                f"event is {event!r:.120}, which is not one of this branch's. Give one of its "
                "events, as in branch.switch(branch.events[0])."
            )
        if event.kind != "branch":
            cause = "the branch only turns back there, and has been followed round"
            if event.kind == "hopf":
                cause = "what sets in there is an oscillation, which ff.solve can follow"
            raise InputError(
                f"event is a {event.kind!r} at {event.parameter:g}, but {cause}. Give an event of "
                "the kind 'branch'."
            )
        if isinstance(side, bool) or side not in (1, -1):
            raise InputError(f"side is {side!r}. Give 1 or -1.")
        crossing = self._crossings[self.events.index(event)]
        new = Branch(self._family, self._progress)
        new._conserved = self._conserved
        with _working() as warnings, new._keeping(warnings):
            new._add(event.parameter, event.state, False)
            try:
                station, length = first_station(self._family, self._conserved, crossing, side)
            except NoConvergence as failure:
                raise SolverError(
                    f"No branch was found on side {side} of the event at {event.parameter:.8g}: "
                    f"{failure}. Where a species invades, only side 1 has such states. Otherwise "
                    "widen the range, or refine the mesh.",
                    new,
                ) from None
            new._follow(Continuation(station, length, crossing.point))
        return new

    @contextmanager
    def _keeping(self, warnings: list[str]) -> Iterator[None]:
        """Keep the ``warnings``, and put the branch so far on any exception that ends it."""
        try:
            yield
        except NoConvergence as failure:
            parameter = self.parameters[-1] if self.states else self._family.ends[0]
            raise SolverError(
                f"The branch cannot go on from the parameter {parameter:.8g}: {failure}. The "
                "error's .solution has it so far. Look at its last state: a density may be about "
                "to turn negative, or need a finer mesh. Or end the range before there.",
                self,
            ) from None
        except BaseException as error:
            if not isinstance(error, SolverError):
                attach(error, "solution", self)
            raise
        finally:
            self.warnings = list(warnings)

    def _follow(self, continuation: Continuation) -> None:
        """Add each step of a ``continuation``, and warn of the first state that is in doubt.

        A branch that tends to blow-up ends where its peak is lost between the nodes.
        """
        has_warned = False
        with progress_bar(self._progress, unit=" states") as bar:
            for step in continuation.steps():
                self._add_step(step)
                where = f"{step.station.parameter:.6g}"
                bar.set_postfix_str(f"at {where}, {len(self.events)} events", refresh=False)
                bar.update()
                if step.unstable and has_outrun_mesh(self.states[0], self.states[-1]):
                    return warn(
                        f"The branch ends at the parameter {where}, as its peak has grown too "
                        "narrow for the cells. To follow it further, grade the mesh towards it."
                    )
                if not has_warned:
                    doubt = doubt_about(self._family, step.station.root, self.states[-1])
                    if step.crossings and not doubt:
                        error = max(crossing.error for crossing in step.crossings)
                        doubt = doubt_about_event(step.station.model.linearisation, error)
                    warn_of(doubt, f" from about the parameter {where} on")
                    has_warned = bool(doubt)

    def _add_step(self, step: Step) -> None:
        for crossing in step.crossings:
            self._add_event(crossing)
        station = step.station
        state = self._family.state(station.parameter, station.point[:-1])
        if len(self.states) == 1 and self.parameters[0] != self._family.ends[0]:
            self.stable[0] = not step.unstable  # a branch point is shown as the branch beside it
        self._add(station.parameter, state, not step.unstable)

    def _add(self, parameter: float, state: State, is_stable: bool) -> None:
        self.states.append(state)
        self.parameters = np.append(self.parameters, parameter)
        self.stable = np.append(self.stable, is_stable)

    def _add_event(self, crossing: Crossing) -> None:
        """Add the event of a ``crossing``, or join it to the last if it is of the same mode."""
        is_recent = bool(self._places) and self._places[-1] >= len(self.states) - 1
        if is_recent and (joined := self._crossings[-1].joined(crossing)) is not None:
            crossing = joined
            del self.events[-1], self._crossings[-1], self._places[-1]
        parameter = float(crossing.point[-1])
        state = self._family.state(parameter, crossing.point[:-1])
        multiplicity = len(crossing.shapes)
        frequency = float(crossing.frequency)
        self.events.append(Event(crossing.kind, parameter, multiplicity, frequency, state))
        self._crossings.append(crossing)
        self._places.append(len(self.states))

    def plot(
        self, path: Any = None, *, ax: Any = None, measure: Callable[[State], Any] | None = None
    ) -> Any:
        """Draw the bifurcation diagram, and give the matplotlib figure. With ``path``, save it too.

        It shows the ``measure`` of each state, which by default is its peak density, against the
        parameter. Stable stretches are solid, unstable ones are dashed, and events are marked. Give
        the same ``ax`` to draw several branches together.
        """
        from . import pictures

        _checks.function("measure", measure, optional=True)
        points = [*zip(self.parameters.tolist(), self.states, self.stable.tolist())]
        return pictures.plot_branch(points, [*zip(self._places, self.events)], path, ax, measure)

    def __repr__(self) -> str:
        events = ", ".join(f"{event.kind} at {event.parameter:.6g}" for event in self.events)
        return f"Branch({len(self.states)} states, {self.stable.sum()} stable, events=[{events}])"


@contextmanager
def _working() -> Iterator[list[str]]:
    """Yield the list of the block's warnings. Trial points may overflow within it."""
    with recording() as warnings, serial_blas(), np.errstate(all="ignore"):
        yield warnings


def branch(
    mesh: Mesh,
    energy_of: Callable[[float], Energies],
    density: Any,
    between: Sequence[float],
    *,
    progress: bool | None = None,
    **options: Any,
) -> Branch:
    """Follow the steady states from the parameter ``between[0]``, and find where they bifurcate.

    The branch starts at the steady state near ``density``, and sets out towards ``between[1]``. It
    goes round folds, until it leaves that range or its peak has grown a thousandfold. Each mass
    that the equation conserves keeps the value that it has in ``density``.

    Args:
        mesh: A scikit-fem mesh of the whole domain. It stays fixed.
        energy_of: A function that gives the terms, as ``solve`` takes them, for a parameter.
        density: A guess of the first steady state, in any form that ``solve`` takes.
        between: The first and the last parameter, in either order.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
        **options: ``boundary``, ``mobility``, ``degree``, ``symmetry``, ``storage`` and
            ``corner_angle``, as in ``solve``.

    Returns:
        The ``parameters``, the ``states``, whether each is ``stable``, and the ``events``, with
        ``switch(event)`` and ``plot()``.

    Raises:
        InputError: An argument cannot be used.
        SolverError: The branch cannot start or go on. The error's ``solution`` is the branch so
            far, and so is that of any other exception that ends it, Ctrl-C included.

    >>> def burning(heat):
    ...     return ff.Diffusion() + ff.Source(lambda rho: heat * np.exp(rho))
    >>> found = ff.branch(ff.shapes.interval(0, 1, 50), burning, 0, (3, 4), boundary=ff.Value(0))
    >>> [(event.kind, round(event.parameter, 2)) for event in found.events]
    [('fold', 3.51)]
    """
    if isinstance(energy_of, Energy | dict):
        raise InputError(
            f"energy_of is {energy_of!r:.80}, which has no parameter. Give a function of one, such "
            "as lambda p: ff.Diffusion() + ff.Source(lambda rho: p * rho)."
        )
    _checks.function("energy_of", energy_of)
    ends = _ends_of(between)
    still = _STILL * min(np.ptp(ends), abs(ends[0]) or np.inf)
    with _working() as warnings:
        family = Family(mesh, energy_of, density, ends, options)
        found = Branch(family, progress)
        with found._keeping(warnings):
            try:
                root, found._conserved = first_root(family)
            except NoConvergence as failure:
                message = no_steady_state(failure, f" at the parameter {ends[0]:g}")
                raise SolverError(message, found) from None
            onward = along_parameter(family, ends[1] - ends[0])
            first = station_at(family, found._conserved, root, onward)
            found._follow(Continuation(first, _FIRST_LENGTH))
        if len(found.states) > 1 and np.ptp(found.parameters) <= still:
            warn(
                f"The branch has stayed at the parameter {ends[0]:g}, which has a whole family of "
                "steady states, as it does if the sources vanish there. Start the range a little "
                "further on."
            )
            found.warnings = list(warnings)
    return found


def _ends_of(between: Any) -> list[float]:
    """Give the two ends of the user's range, or raise ``InputError``."""
    ends = _checks.real_array("between", between)
    if ends.shape != (2,) or not np.isfinite(ends).all():
        raise InputError(
            f"between is {between!r:.80}. Give two finite numbers, the first and the last "
            "parameter, as in between=(0.5, 4)."
        )
    if np.ptp(ends) <= 1e-8 * np.abs(ends).max():
        raise InputError(
            f"between is {between!r}, which leaves no range to follow. Give two different "
            "parameters; for one alone, use ff.modes."
        )
    return list(ends.tolist())
