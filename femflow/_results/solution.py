"""The result of a run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._clock import Clock
from .._compiled import Array
from .._errors import InputError
from . import tables
from .probes import Probes, split
from .state import State, snapshot_of


class Solution:
    """The result of a run: its saved states, and a history with an entry for every step.

    Printing it says how the run ended, and when and why it turned to a fixed mesh, if it did.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> solution = ff.solve(line, ff.Diffusion(), 1, 2.0, save_at=3)
    >>> solution.status, [float(state.t) for state in solution.states]
    ('finished', [0.0, 1.0, 2.0])

    Attributes:
        status: ``"finished"``, ``"steady"``, ``"blow-up"`` or ``"stopped"``. A run that failed, or
            that was cut off and loaded from its files, is ``"stopped"`` too.
        states: Each ``State`` that was saved, in the order of their times.
        final: The last of them.
        history: A dict of arrays, each with an entry for the start and for every step. It has
            the time ``"t"``, the ``"energy"`` and its ``"dissipation"``, the ``"mass"``, and each
            species' ``"mass[name]"``. ``"produced"`` and ``"inflow"`` are the masses that sources
            and boundaries have added so far. ``"max_density"`` and ``"min_jacobian"`` are taken
            over the cells, and ``"nodes"`` counts the mesh's nodes. ``"moving"`` says whether the
            mesh moved, and ``"remeshed"`` whether it was replaced.
        probes: Each probe's ``ProbeRecord``, by its name.
        error: The estimated error of a run that was given an ``accuracy``, and otherwise None.
        warnings: The message of each of the run's warnings. ``load`` and ``sweep`` keep them.
    """

    error: float | None = None
    _gradient: Callable[..., Any] | None = None  # ``solve`` sets it, and it is never pickled

    def __init__(
        self,
        status: str,
        states: Sequence[State],
        times: Sequence[float],
        history: Mapping[str, Sequence[Any] | Array],
        handover: str = "",
        counts: tuple[int, int, int] = (0, 0, 0),
    ) -> None:
        self.status = status
        self.warnings: list[str] = []
        self._handover = handover
        self._counts = counts
        self.states = states
        self.final: State = states[-1]
        self._columns = {name: np.array(rows) for name, rows in history.items()}
        self.history: dict[str, Array] = split(self._columns)[0]
        self.probes = Probes.of(self._columns)
        self._times = np.array(times)

    @property
    def stats(self) -> dict[str, int]:
        """Counts of the run's steps, and of the work that it took to make them.

        ``"rejected"`` steps were tried and not kept. ``"evaluations"`` of the right-hand side
        include a stabilised step's stages. ``"factorizations"`` are those of the steps' matrices.
        """
        attempts, evaluations, factorizations = self._counts
        steps = len(self.history["t"]) - 1
        return {
            "steps": steps,
            "rejected": max(attempts - steps, 0),
            "evaluations": evaluations,
            "factorizations": factorizations,
            "remeshings": int(self.history["remeshed"].sum()),
        }

    def at(self, t: float) -> State:
        """Give the state that was saved at the time ``t``."""
        t = _checks.number("t", t)
        nearest = int(np.abs(self._times - t).argmin())
        clock = Clock(float(self.history["t"][0]))
        if abs(self._times[nearest] - t) > 1e-9 * abs(t - clock.start) + clock.blur:
            saved = np.array2string(self._times, threshold=12, separator=", ")
            raise InputError(
                f"No state was saved at t = {clock.text(t - clock.start)}, only at {saved}. Add it "
                "to save_at."
            )
        return self.states[nearest]

    def gradient(self, wrt: str, *, final: Any = None, probes: Any = None) -> Any:
        """Give the gradient of ∫ final(x) ρ(T) + Σ weights · probe(times), by the adjoint.

        The run must have been on the fixed mesh throughout. It is taken again, so its functions
        must still give the values that they gave.

        Args:
            wrt: ``"mobility"``, for a derivative by each of the mesh's cells. Or ``"density"``,
                ``"potential"`` or ``"source"``, for one by each of its nodes. With several species
                the result is a dict by their names, unless they share one mobility.
            final: A function of points (d, n), a number, or a value for each node. It weighs the
                sum of the species, unless it is a dict of these by species.
            probes: A dict of pairs (times, weights), by the names of the run's probes. The time
                of a steady state is ``math.inf``.
        """
        if self._gradient is None:
            raise InputError(
                "This solution lacks its run's functions, which a gradient needs: it has been "
                "loaded, resumed, copied or pickled, or its run failed. Ask the solution that "
                "ff.solve gives; in a sweep, do so within the function."
            )
        return self._gradient(self, wrt, final, probes)

    def plot(self, path: Any = None) -> Any:
        """Draw the energy, mass, smallest Jacobian, peak and probes in time. Give the figure."""
        from . import charts

        curves = {name: record.curve() for name, record in self.probes.items()}
        return charts.plot_history(self.history, curves, path)

    def to_dataframe(self) -> Any:
        """Give the history and the probes as a ``pandas.DataFrame``, indexed by the time ``t``.

        A probe whose name is that of a column of the history has the column ``probe[name]``.
        """
        return tables.dataframe(self.history, self.probes)

    def to_xarray(self, size: float | None = None) -> Any:
        """Give the saved states as an ``xarray.Dataset``, on an even grid of about this ``size``.

        It has the ``density``, each species and each field, by the coordinates ``t``, ``z``, ``y``
        and ``x``. They are NaN outside the domain. By default the grid is as fine as the mesh.
        """
        return tables.dataset(self.states, self._times, size)

    def animate(self, path: Any, *, mesh: bool = False, fps: float = 10.0) -> None:
        """Write the saved states as a GIF, with ``fps`` of them a second.

        ``mesh`` adds the cells' edges.
        """
        from . import pictures

        fps = _checks.number("fps", fps, above=0)
        pictures.animate(self._times, lambda k: snapshot_of(self.states[k]), path, mesh, fps)

    def __repr__(self) -> str:
        history = self.history
        clock = Clock(float(history["t"][0]))
        return (
            f"Solution({self.status} at t={clock.text(self.final.t - clock.start)}, "
            f"{len(history['t']) - 1} steps, "
            f"{history['remeshed'].sum()} remeshings, {len(self.states)} states, "
            f"energy {history['energy'][0]:.6g} to {history['energy'][-1]:.6g}"
            f"{'' if self.error is None else f', error about {self.error:.2g}'}"
            f"{self._handover and '; '}{self._handover})"
        )

    def __reduce__(self) -> tuple[Any, ...]:  # states that are on disk travel too
        parts = (
            self.status,
            list(self.states),
            self._times,
            self._columns,
            self._handover,
            self._counts,
        )
        return Solution, parts, {"error": self.error, "warnings": self.warnings}
