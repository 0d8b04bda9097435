"""Figures, made by matplotlib alone, so that they need no display and no OpenGL."""

import sys
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .. import _checks
from .._checks import as_path
from .files import write_atomically


def new_figure(size: tuple[float, float], shown: bool) -> Any:
    """Make a figure. pyplot knows of it only if it is to be shown."""
    if shown:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    figure = Figure(figsize=size, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def finished(figure: Any, path: Any) -> Any:
    """Save the figure to ``path``, unless that is None, and give the figure back."""
    if path is not None:
        path = as_path("path", path)
        kind = _checks.choice(
            "picture format", path.suffix[1:].lower(), figure.canvas.get_supported_filetypes()
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, lambda partial: figure.savefig(partial, format=kind, dpi=120))
    elif "matplotlib_inline" in sys.modules:  # a notebook shows the returned figure: once is enough
        from matplotlib import pyplot

        pyplot.close(figure)
    return figure


def plain_text(label: str) -> str:
    """Escape the dollar signs in a user's name, which matplotlib would read as mathematics."""
    return label.replace("$", r"\$")


def grid_of(count: int) -> tuple[int, int]:
    """Give the numbers of rows and columns in which to lay out ``count`` panels."""
    columns = count if count < 4 else int(np.ceil(count**0.5))
    return -(-count // columns), columns
