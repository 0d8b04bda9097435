"""The plots that the benchmarks and the paper's figures share."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def panels(rows, columns, width=4.0):
    figure = Figure(figsize=(width * columns, 0.8 * width * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    for ax in figure.axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small")
    figure.savefig(path, dpi=100)


def profiles(ax, solution, lower, upper, exact=None, title=None):
    """The saved states of a 1D run, and the exact final density, dashed."""
    x = np.linspace(lower, upper, 1500)[None]
    for state in solution.states:
        ax.plot(x[0], state.density_at(x), label=f"t = {state.t:.3g}")
    if exact is not None:
        ax.plot(x[0], exact(x), "k--", linewidth=1, label="exact")
    ax.set(xlabel="x", ylabel="density", title=title)


def history(ax, solution, name, label=None):
    ax.plot(solution.history["t"], solution.history[name], label=label)
    ax.set(xlabel="t", ylabel=name)
