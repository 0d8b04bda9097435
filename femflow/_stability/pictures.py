"""Pictures of modes, and bifurcation diagrams."""

from collections.abc import Callable, Sequence
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from matplotlib import rc_context

from .. import _checks
from .._compiled import Array
from .._density.snapshot import Snapshot
from .._results.figures import finished, grid_of, new_figure
from .._results.pictures import plot_snapshot
from .._results.state import State
from .events import Event

_MARKERS = {"fold": "o", "branch": "s", "hopf": "^"}

Point = tuple[float, State, bool | None]  # a parameter, its state, and whether that is stable


def plot_modes(
    snapshot: Snapshot,
    rates: Array,
    shapes: Sequence[Array],
    path: Any,
    species: str | None,
    normal: str,
) -> Any:
    """Draw the real part of each mode of a ``snapshot`` in a panel, and give the figure."""
    rows, columns = grid_of(max(len(rates), 1))
    figure = new_figure((4.4 * columns, 3.3 * rows), shown=path is None)
    names = snapshot.names
    peaks = np.array([part.density.max() for part in snapshot.parts])
    for k, (rate, shape) in enumerate(zip(rates, shapes)):
        by_species = shape.real.reshape(len(peaks), -1)
        changes = np.abs(by_species).max(axis=1) / np.where(peaks > 0, peaks, 1e-300)
        shown = int(changes.argmax()) if species is None else names.index(species)
        label = f"change in {names[shown] if names else 'density'}"
        carrier = snapshot.parts[shown].labelled((), {label: by_species[shown]}, None)
        limit = 1.05 * float(np.abs(by_species[shown]).max()) or 1.0
        ax = figure.add_subplot(rows, columns, k + 1)
        with rc_context({"image.cmap": "RdBu_r"}):
            plot_snapshot(0.0, carrier, None, False, ax, normal, (-limit, limit), label, False)
        ax.set_title(f"mode {k}: rate {rate if rate.imag else rate.real:.4g}")
    return finished(figure, path)


def plot_branch(
    points: Sequence[Point],
    events: Sequence[tuple[int, Event]],
    path: Any,
    ax: Any,
    measure: Callable[[State], Any] | None,
) -> Any:
    """Draw a branch's ``points`` and its ``events``, each of which comes before a given point."""

    def height(state: State) -> float:
        if measure is None:
            return float(state.density.max())
        return _checks.number("The result of measure", measure(state))

    ax = ax or new_figure((6.4, 4.4), shown=path is None).subplots()
    colour = f"C{sum(line.get_gid() == 'branch' for line in ax.lines)}"
    ax.plot([], [], gid="branch", color=colour)
    nodes = [(parameter, height(state), is_stable) for parameter, state, is_stable in points]
    for place, event in reversed(events):
        nodes.insert(place, (event.parameter, height(event.state), None))
    labels = {line.get_label() for line in ax.lines}

    def in_legend(label: str, **style: Any) -> None:
        if label not in labels:
            labels.add(label)
            ax.plot([], [], label=label, **{"color": "k"} | style)

    # A stretch that ends at an event is as stable as its other end.
    stretches = groupby(pairwise(nodes), lambda ends: bool(ends[0][2] or ends[1][2]))
    for is_stable, pairs in stretches:
        ends = list(pairs)
        x, y, _ = zip(ends[0][0], *(last for _, last in ends))
        style = "-" if is_stable else "--"
        ax.plot(x, y, style, color=colour)
        in_legend("stable" if is_stable else "unstable", linestyle=style)
    for _, event in events:
        ax.plot(event.parameter, height(event.state), _MARKERS[event.kind], color="k", zorder=3)
        in_legend(event.kind, marker=_MARKERS[event.kind], linestyle="")
    name = getattr(measure, "__name__", "peak density" if measure is None else "measure")
    ax.set(xlabel="parameter", ylabel="measure" if name == "<lambda>" else name.replace("_", " "))
    if points:
        ax.legend()
    return finished(ax.figure, path)
