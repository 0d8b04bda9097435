"""Charts of curves: a run's history, its probes, and a model through its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from .._compiled import Array
from .._errors import InputError
from .figures import finished, new_figure, plain_text

_MOST_PANELS = 4  # for the probes of a run

Curves = Mapping[str, tuple[Array, Array]]  # times and values, by name


def plot_probes(curves: Curves, path: Any, ax: Any) -> Any:
    """Draw the probes' ``curves`` in the axes ``ax``, or in a new figure's panels."""
    if not curves:
        raise InputError("The run has no probes to draw. Give solve some, as probes={...}.")
    if ax is not None:
        _draw_probes(curves, ax)
        return finished(ax.figure, path)
    groups = _by_size(curves)
    figure = new_figure((6.4, 2 + 2 * len(groups)), shown=path is None)
    for group, panel in zip(groups, figure.subplots(len(groups), sharex=True, squeeze=False).flat):
        _draw_probes(group, panel)
    return finished(figure, path)


def _by_size(curves: Curves) -> list[Curves]:
    """Group the ``curves``, so that none shares a panel with one a hundred times its size.

    Heads, fluxes and masses have other units, and on one axis most of them would lie on zero.
    """
    sizes = {name: np.abs(np.nan_to_num(values)).mean() for name, (_, values) in curves.items()}
    tops: list[float] = []  # the size of the largest curve in each panel
    panel_of = {}
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        if not tops or 0 < sizes[name] < tops[-1] / 100:
            tops.append(sizes[name])
        panel_of[name] = min(len(tops), _MOST_PANELS) - 1
    panels = sorted(set(panel_of.values()))
    return [{name: curves[name] for name in curves if panel_of[name] == k} for k in panels]


def _draw_probes(curves: Curves, ax: Any) -> None:
    """Draw the ``curves``, and list them in the legend after whatever the axes already have."""
    for name, curve in curves.items():
        ax.plot(*curve, label=plain_text(name), gid="probe")
    # Left to itself, matplotlib would leave out a name that begins with an underscore.
    lines = [line for line in ax.lines if line.get_gid() == "probe" or line.get_label()[:1] != "_"]
    ax.legend(lines, [line.get_label() for line in lines])
    ax.set(xlabel="t", ylabel="probes")


def plot_fit(x: Array, model: Array, data: Array, deviations: Array, title: str, path: Any) -> Any:
    """Draw each row of the ``model`` through that of the ``data``, and the residuals below."""
    figure = new_figure((7, 5.5), shown=path is None)
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    order = np.argsort(x, kind="stable")
    for values, measured, deviation in zip(model, data, deviations):
        (line,) = above.plot(x[order], values[order])
        style = {"marker": "o", "markersize": 3, "linestyle": "none", "color": line.get_color()}
        above.errorbar(x, measured, deviation if deviation.any() else None, **style)
        below.plot(x, values - measured, **style)
    keys = [Line2D([], [], color="0.3"), Line2D([], [], color="0.3", marker=".", linestyle="none")]
    above.legend(keys, ["model", "data"])
    above.set_title(plain_text(title), fontsize="medium", wrap=True)
    below.axhline(0, color="black", linewidth=0.5)
    below.set_ylabel("model − data")
    return finished(figure, path)


def plot_history(history: Mapping[str, Array], curves: Curves, path: Any) -> Any:
    """Draw the energy, mass, smallest Jacobian, peak density and probes' ``curves`` in time."""
    groups = _by_size(curves)
    figure = new_figure((8, 5.5 + 2.5 * len(groups)), shown=path is None)
    layout = figure.add_gridspec(2 + len(groups), 2)
    axes = [figure.add_subplot(layout[0, 0])]
    axes += [figure.add_subplot(layout[k // 2, k % 2], sharex=axes[0]) for k in (1, 2, 3)]
    t = history["t"]
    panels = {
        "energy": "energy",
        "mass": "mass",
        "min_jacobian": "smallest Jacobian",
        "max_density": "peak density",
    }
    for ax, (name, label) in zip(axes, panels.items()):
        values = history[name]
        ax.plot(t, values)
        ax.plot(
            t[history["remeshed"]],
            values[history["remeshed"]],
            "k.",
            markersize=3,
            label="remeshed",
        )
        ax.set(xlabel="t", ylabel=label)
        if len(t) > 20 and t[-1] > 100 * t[-len(t) // 4] > 0:  # a long wait for the steady state
            ax.set_xscale("symlog", linthresh=t[len(t) // 10])
        if name == "energy" and history["remeshed"].any():
            ax.legend()
        if name == "mass":
            if by_species := [column for column in history if column.startswith("mass[")]:
                ax.legend(
                    [ax.plot(t, history[c])[0] for c in by_species],
                    [plain_text(c) for c in by_species],
                )
            ax.set_ylim(0, 1.1 * values.max() or 1)
        elif name != "energy" and values.max() > 30 * values.min() > 0:
            ax.set_yscale("log")
    for row, group in enumerate(groups, 2):
        _draw_probes(group, figure.add_subplot(layout[row, :], sharex=axes[0]))
    return finished(figure, path)
