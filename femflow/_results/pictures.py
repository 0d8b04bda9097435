"""Pictures, drawn by matplotlib alone, so that they need no display and no OpenGL."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from .. import _checks
from .._checks import as_path
from .._compiled import Array
from .._density.snapshot import Snapshot
from .._errors import InputError
from .._geometry import simplex
from .files import write_atomically


def _figure(size: tuple[float, float], shown: bool) -> Any:
    """A figure that pyplot knows of only if it is to be shown."""
    if shown:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    figure = Figure(figsize=size, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def _finish(figure: Any, path: Any) -> Any:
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


def _node_density(state: Snapshot) -> Array:
    grid, corners = state.material.grid, state.profile.corners()
    return np.bincount(grid.cells.ravel(), corners.ravel()) / np.diff(grid.stars[0])


def _cut(state: Snapshot, axis: int) -> tuple[Array, Array]:
    """The polygons in which a plane through the centre of mass cuts the cells, and their cells."""
    material, x = state.material, state.x
    corners = (x + material.origin)[material.grid.cells]
    centre = material.centre(x) if material.mass > 0 else x.mean(axis=0)
    height = (x[:, axis] - centre[axis] - 1e-7 * np.ptp(x[:, axis]))[material.grid.cells]
    cut = np.flatnonzero((height.min(axis=1) < 0) & (height.max(axis=1) >= 0))
    if not len(cut):  # the centre of mass lies between two pieces
        height = height - height[material.cell_mass.argmax()].mean()
        cut = np.flatnonzero((height.min(axis=1) < 0) & (height.max(axis=1) >= 0))
    order = np.argsort(height[cut], axis=1)
    height = np.take_along_axis(height[cut], order, 1)
    corners = np.take_along_axis(corners[cut], order[:, :, None], 1)
    # The crossed edges in order round the polygon, by how many corners lie below the plane.
    edges = np.array(
        [
            [[0, 1], [0, 2], [0, 3], [0, 3]],
            [[0, 2], [0, 3], [1, 3], [1, 2]],
            [[0, 3], [1, 3], [2, 3], [2, 3]],
        ]
    )[(height < 0).sum(axis=1) - 1]
    row, a, b = np.arange(len(cut))[:, None], edges[..., 0], edges[..., 1]
    share = (height[row, a] / (height[row, a] - height[row, b]))[..., None]
    return np.delete(corners[row, a] * (1 - share) + corners[row, b] * share, axis, axis=2), cut


def _draw(
    t: float, state: Snapshot, ax: Any, mesh: bool, axis: int = 2, top: float | None = None
) -> Any:
    """Draw on ``ax``. Gives what a colour bar needs, or None in 1D."""
    material = state.material
    grid, x = material.grid, state.x + material.origin
    ax.set_title(f"t = {t:.4g}")
    ax.ticklabel_format(scilimits=(-3, 4))
    if grid.dim == 1:
        values = _node_density(state)
        ax.add_collection(LineCollection(list(np.dstack([x[grid.cells, 0], values[grid.cells]]))))
        if mesh:
            ax.plot(x[:, 0], np.zeros(len(x)), "k|")
        ax.autoscale_view()
        ax.set(xlabel="x", ylabel="density", ylim=(0, 1.05 * (top or values.max() or 1)))
        return None
    ax.set_aspect("equal")
    if grid.dim == 2:
        triangles = Triangulation(*x.T, grid.cells)
        image = ax.tripcolor(triangles, _node_density(state), shading="gouraud", vmin=0, vmax=top)
        if mesh:
            ax.triplot(triangles, color="white", linewidth=0.25, alpha=0.6)
        ax.add_collection(
            LineCollection(list(state.container + material.origin), colors="k", linewidths=1)
        )
        ax.use_sticky_edges = False
        ax.margins(0.02)
        ax.set(xlabel="x", ylabel="y")
        return image
    polygons, cells = _cut(state, axis)
    values = state.profile.samples(cells) @ simplex.quadrature(3)[1]
    image = PolyCollection(
        list(polygons),
        array=values,
        clim=(0, top),
        linewidths=0.25,
        edgecolors="white" if mesh else "face",
    )
    ax.add_collection(image)
    ax.autoscale_view()
    ax.set(**dict(zip(["xlabel", "ylabel"], "xyz".replace("xyz"[axis], ""))))
    return image


def _colour_bar(image: Any, ax: Any) -> None:
    """As tall as the axes, whatever their aspect."""
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="density")


def plot_snapshot(
    t: float,
    state: Snapshot,
    path: Any,
    mesh: bool,
    ax: Any,
    normal: str,
    vmin: float,
    vmax: float | None,
) -> Any:
    axis = "xyz".index(_checks.choice("normal", normal, "xyz"))
    if ax is None:
        ax = _figure((6, 4.5), shown=path is None).add_subplot()
    image = _draw(t, state, ax, mesh, axis, vmax and _checks.number("vmax", vmax, above=0))
    if image is None:
        ax.set_ylim(bottom=_checks.number("vmin", vmin))
    else:
        image.set_clim(vmin=_checks.number("vmin", vmin))
        _colour_bar(image, ax)
    return _finish(ax.figure, path)


def plot_history(history: Mapping[str, Array], path: Any) -> Any:
    figure, t = _figure((8, 5.5), shown=path is None), history["t"]
    panels = {
        "energy": "energy",
        "mass": "mass",
        "min_jacobian": "smallest Jacobian",
        "max_density": "peak density",
    }
    for ax, (name, label) in zip(figure.subplots(2, 2, sharex=True).flat, panels.items()):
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
        if name == "energy" and history["remeshed"].any():
            ax.legend()
        if name == "mass":
            ax.set_ylim(0, 1.1 * values.max() or 1)
        elif name != "energy" and values.max() > 30 * values.min() > 0:
            ax.set_yscale("log")
    return _finish(figure, path)


def animate(
    times: Array, frame: Callable[[int], Snapshot], path: Any, mesh: bool, fps: float
) -> None:
    """One frame a state, in one view. The colour scale follows a peak that falls or rises far."""
    from PIL import Image

    target: Path = as_path("path", path)
    if target.suffix.lower() != ".gif":
        raise InputError(f"path is {str(target)!r}. An animation is a GIF: end the name in .gif.")
    peaks, corners = [], []
    for state in map(frame, range(len(times))):
        x = np.vstack([state.x, *state.container]) + state.material.origin
        peaks.append(state.density.max())
        corners += [x.min(axis=0), x.max(axis=0)]
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    low, high = low - 0.02 * (high - low), high + 0.02 * (high - low)
    aspect = 0.7 if len(low) == 1 else float(np.clip((high - low)[1] / (high - low)[0], 0.3, 1))
    colours = colormaps[rcParams["image.cmap"]](np.linspace(0, 1, 64))[:, :3]
    greys, line = np.linspace([0, 0, 0], [1, 1, 1], 8), to_rgb("C0")
    table = np.vstack([colours, 0.7 * colours[::3] + 0.3, greys, line])  # paler under the mesh
    frames, palette = [], Image.new("P", (1, 1))
    palette.putpalette((255 * table).astype(np.uint8).tobytes())
    figure = _figure((6, 4.3 * aspect + 1.0), shown=False)
    for t, state, peak in zip(times, map(frame, range(len(times))), peaks):
        figure.clear()
        ax = figure.add_subplot()
        image = _draw(t, state, ax, mesh, top=min(max(peaks), 1.5 * peak) or max(peaks) or 1)
        ax.set_xlim(low[0], high[0])
        if image is not None:
            ax.set_ylim(low[1], high[1])
            _colour_bar(image, ax)
        figure.set_layout_engine(None)
        figure.subplots_adjust(0.11, 0.14, 0.82, 0.9)
        figure.canvas.draw()
        pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3]
        frames.append(Image.fromarray(pixels).quantize(palette=palette, dither=Image.Dither.NONE))
    target.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(
        target,
        lambda partial: frames[0].save(
            partial, "GIF", save_all=True, append_images=frames[1:], duration=1000 / fps, loop=0
        ),
    )
