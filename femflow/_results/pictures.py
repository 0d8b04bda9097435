"""Pictures and animations of a run's states."""

from collections.abc import Callable
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, rcParams
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.ticker import AutoLocator
from matplotlib.tri import Triangulation

from .. import _checks
from .._checks import as_path
from .._compiled import Array
from .._density.snapshot import Snapshot
from .._density.species import SpeciesSnapshot
from .._errors import InputError
from .._geometry import simplex
from .._space.subdivision import lattice
from .figures import finished, grid_of, new_figure, plain_text
from .files import write_atomically

_TRACERS = "tab:red"  # the tracers' colour, which the default colour map lacks
# The pieces along each edge of a cell that a front crosses, by dimension.
_CUTS = {1: 32, 2: 8, 3: 4}

Scale = tuple[float | None, float | None]  # a scale's two ends; None leaves one to the values


def _node_density(state: Snapshot) -> Array:
    """Give the density at each node, as the mean of its values in the cells round the node."""
    grid, corners = state.grid, state.profile.corners()
    return np.bincount(grid.cells.ravel(), corners.ravel()) / np.diff(grid.stars[0])


def _corner_values(layer: "Layer") -> Array:
    """Give a layer's values at each cell's corners, (C, d + 1).

    A species on a moving mesh is its share of the total, so that it keeps its jump at a line.
    """
    state = layer.state
    if layer.field is None and isinstance(state, SpeciesSnapshot):
        return state.corner_shares * _node_density(state.total)[state.grid.cells]
    return layer.values[state.grid.cells]


def _pieces(layer: "Layer", cells: Array, whole: bool) -> tuple[Array, Array]:
    """Give simplices that fill these ``cells``, and the layer's values at their corners.

    The results are (n, d + 1, point's dimension) and (n, d + 1). A cell that a sharp front crosses
    is cut into many simplices, unless all are to stay ``whole``.
    """
    state = layer.state
    nodes, values = state.grid.cells[cells], _corner_values(layer)[cells]
    corners, n = (state.x + state.origin)[nodes], nodes.shape[1]
    fronts = [part.sharp for part in state.parts if layer.field is None and part.sharp]
    if whole or not fronts:
        return corners, values

    def density(cells: Array, local: Array) -> Array:
        at_points = state.density_in(cells.repeat(len(local)), np.tile(local, (len(cells), 1)))
        return at_points.reshape(len(cells), len(local))

    is_cut = np.any([front.is_cut(nodes) for front in fronts], axis=0)
    local, pieces = lattice(n - 1, _CUTS[n - 1])
    small = (local @ corners[is_cut])[:, pieces].reshape(-1, *corners.shape[1:])
    in_small = density(cells[is_cut], local)[:, pieces].reshape(-1, n)
    in_whole = density(cells[~is_cut], np.eye(n))
    return np.concatenate([corners[~is_cut], small]), np.concatenate([in_whole, in_small])


def _plane(state: Snapshot, axis: int) -> tuple[float, Array]:
    """Give the place on ``axis`` of a plane through the centre of mass, and the cells it cuts."""
    x, cells, masses = state.x + state.origin, state.grid.cells, state.density * state.volumes
    heights = x[cells, axis]
    centre = masses @ heights.mean(axis=1) / masses.sum() if masses.any() else x[:, axis].mean()
    place = centre + 1e-7 * np.ptp(x[:, axis])
    if not len(_crossed(heights - place)):  # the centre of mass lies between two pieces
        place = heights[masses.argmax()].mean()
    return float(place), _crossed(heights - place)


def _crossed(heights: Array) -> Array:
    """Give the indices of the simplices whose corners' ``heights`` have both signs."""
    return np.flatnonzero((heights.min(axis=1) < 0) & (heights.max(axis=1) >= 0))


def _cut(corners: Array, axis: int, place: float) -> tuple[Array, Array]:
    """Cut the tetrahedra with these ``corners`` by the plane across ``axis`` at a ``place``.

    The results are the polygons (n, 4, 2), in which a triangle repeats a corner, and the indices of
    the n tetrahedra that are cut.
    """
    height = corners[:, :, axis] - place
    cut = _crossed(height)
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


class Layer(NamedTuple):
    """What a panel shows: the density of ``state``, or else a ``field`` at its nodes.

    ``whole`` is the run's snapshot, with all its species. ``state`` comes from that, and may have
    its cells cut up for drawing.
    """

    label: str
    whole: Snapshot
    state: Snapshot
    field: Array | None = None

    @property
    def values(self) -> Array:
        return _node_density(self.state) if self.field is None else self.field


def _layers(whole: Snapshot, field: str | None = None, summed: bool = False) -> list[Layer]:
    """Give a layer for each species and each field.

    If a ``field`` is named, its layer is the only one. Otherwise, if several species are to be
    ``summed``, the only layer is their total density.
    """
    state = whole.shown()
    if field is not None:
        return [
            Layer(field, whole, state, state.fields[_checks.choice("field", field, state.fields)])
        ]
    if summed and len(state.names) > 1:
        return [Layer("density", whole, state)]
    species = [
        Layer(name, whole, part) for name, part in zip(state.names or ["density"], state.parts)
    ]
    return species + [Layer(name, whole, state, values) for name, values in state.fields.items()]


def _cell_edges(state: Snapshot) -> Array:
    """Give each edge of a mesh of triangles as a path, which is curved if the cell is bent."""
    share = np.linspace(0, 1, 2 if state.space.shifts is None else 6)[:, None]
    sides = [(1 - share) * a + share * b for a, b in np.eye(3)[[[1, 2], [2, 0], [0, 1]]]]
    paths = state.space.places(np.vstack(sides)).reshape(-1, len(share), 2) + state.origin
    return paths[state.grid.twin < np.arange(len(paths))]


def _draw_embedded(corners: Array, values: Array, ax: Any, mesh: bool, axis: int) -> Any:
    """Draw a surface or a network as seen along ``axis``, with the nearest cells last.

    ``corners`` and ``values`` are as ``_pieces`` gives them. The result is the collection that was
    drawn, for the colour bar.
    """
    if corners.shape[2] != 3:
        corners = np.pad(corners, ((0, 0), (0, 0), (0, 1)))
        axis = 2
    order = np.argsort(corners[:, :, axis].mean(axis=1) * (-1) ** axis)
    shapes = list(np.delete(corners[order], axis, axis=2))
    means = values[order].mean(axis=1)
    image: Any = LineCollection(shapes, array=means, linewidths=3)
    if corners.shape[1] == 3:
        edges = "white" if mesh else "face"
        image = PolyCollection(shapes, array=means, linewidths=0.25, edgecolors=edges)
    ax.add_collection(image)
    ax.autoscale_view()
    ax.set(**dict(zip(["xlabel", "ylabel"], "xyz".replace("xyz"[axis], ""))))
    return image


def _draw(t: float, layer: Layer, ax: Any, mesh: bool, axis: int, scale: Scale) -> None:
    """Draw a layer on ``ax``: a graph in 1D, and else colours. A solid is cut across ``axis``."""
    state, grid = layer.state, layer.state.grid
    place, cells = _plane(state, axis) if grid.cell_dim == 3 else (0.0, np.arange(len(grid.cells)))
    # On a surface the edges are those of the polygons, which hide one another, so cells stay whole.
    corners, values = _pieces(layer, cells, whole=mesh and grid.cell_dim == 2 < grid.point_dim)
    low, top = scale
    low = 0.0 if low is None and layer.field is None else low
    ax.set_title(f"t = {t:.4g}")
    ax.ticklabel_format(scilimits=(-3, 4))
    if grid.point_dim == 1:
        ax.add_collection(LineCollection(list(np.dstack([corners[:, :, 0], values]))))
        if mesh:
            ax.plot(layer.whole.x[:, 0] + state.origin, np.zeros(len(layer.whole.x)), "k|")
        ax.autoscale_view()
        ax.set(xlabel="r" if state.geometry.symmetry else "x", ylabel=plain_text(layer.label))
        ax.set_ylim(low, 1.05 * (top or values.max() or 1) if layer.field is None else top)
        return
    ax.set_aspect("equal")
    if isinstance(ticks := ax.xaxis.get_major_locator(), AutoLocator):
        ticks.set_params(steps=[1, 2, 5, 10])  # labels such as −0.75 would run together
    if grid.cell_dim < grid.point_dim:
        image = _draw_embedded(corners, values, ax, mesh, axis)
        image.set_clim(low, top)
    elif grid.cell_dim == 2:
        apart = np.arange(values.size).reshape(-1, 3)
        triangles = Triangulation(*corners.reshape(-1, 2).T, apart)
        image = ax.tripcolor(triangles, values.ravel(), shading="gouraud", vmin=low, vmax=top)
        if mesh:
            edges = list(_cell_edges(layer.whole))
            ax.add_collection(LineCollection(edges, colors="white", linewidths=0.25, alpha=0.6))
        ax.add_collection(
            LineCollection(list(state.container + state.origin), colors="k", linewidths=1)
        )
        ax.use_sticky_edges = False
        ax.margins(0.02)
        ax.set(xlabel="x", ylabel="y")
    else:
        polygons, cut = _cut(corners, axis, place)
        means = values[cut].mean(axis=1)
        if layer.field is None and state.nodal_density is None:
            means = state.profile.samples(cells[cut]) @ simplex.quadrature(3)[1]
        image = PolyCollection(
            list(polygons), array=means, clim=(low, top), linewidths=0.6, edgecolors="face"
        )
        ax.add_collection(image)
        if mesh:
            outlines = list(_cut((state.x + state.origin)[grid.cells[cells]], axis, place)[0])
            ax.add_collection(PolyCollection(outlines, fc="none", ec="white", linewidths=0.25))
        ax.autoscale_view()
        ax.set(**dict(zip(["xlabel", "ylabel"], "xyz".replace("xyz"[axis], ""))))
    bar = ax.inset_axes((1.03, 0, 0.04, 1))  # as tall as the axes, whatever their aspect
    ax.figure.colorbar(image, cax=bar, label=plain_text(layer.label))


def _draw_tracers(layer: Layer, ax: Any, axis: int) -> None:
    """Draw the tracers of the layer's species.

    Tracers that form a plane mesh are drawn as its edges, and others as points seen along ``axis``.
    """
    if layer.field is not None:
        return
    for part in layer.whole.parts:
        if part.tracers is None or not set(part.names) <= set(layer.state.names):
            continue
        seeds, x = part.tracers.seeds, part.tracers.x + part.origin
        if x.shape[1] == 2 and seeds.cells is not None:
            edges = list(x[seeds.like(seeds.points).facets.T])
            ax.add_collection(LineCollection(edges, colors=_TRACERS, linewidths=0.4), autolim=False)
            continue
        flat = np.delete(x, axis, axis=1) if x.shape[1] == 3 else np.pad(x, ((0, 0), (0, 1)))[:, :2]
        ax.plot(*flat.T, ".", color=_TRACERS, markersize=2.5, scalex=False, scaley=False)


def plot_snapshot(
    t: float,
    state: Snapshot,
    path: Any,
    mesh: bool,
    ax: Any,
    normal: str,
    scale: Scale,
    field: str | None,
    traced: bool,
) -> Any:
    """Draw a snapshot for ``State.plot``, with a panel for each layer, and give the figure."""
    axis = "xyz".index(_checks.choice("normal", normal, "xyz"))
    low, top = scale
    low = low and _checks.number("vmin", low)
    top = top and _checks.number("vmax", top, above=None if field else low or 0)
    layers = _layers(state, field, summed=ax is not None)
    axes = [ax]
    if ax is None:
        rows, columns = grid_of(len(layers))
        figure = new_figure((6 * columns, 4.5 * rows), shown=path is None)
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(layers))]
    for layer, panel in zip(layers, axes):
        limits = (low, top) if field or layer.field is None else (None, None)
        _draw(t, layer, panel, mesh, axis, limits)
        if traced:
            _draw_tracers(layer, panel, axis)
    return finished(axes[0].figure, path)


def animate(
    times: Array, frame: Callable[[int], Snapshot], path: Any, mesh: bool, fps: float
) -> None:
    """Write a GIF of the snapshots ``frame(k)`` at the ``times``, all in the same view.

    The colour scale follows a peak that falls or rises far.
    """
    from PIL import Image

    target: Path = as_path("path", path)
    if target.suffix.lower() != ".gif":
        raise InputError(f"path is {str(target)!r}. An animation is a GIF: end the name in .gif.")
    peaks, corners = [], []
    for state in (frame(k).shown() for k in range(len(times))):
        x = np.vstack([state.x, *state.container]) + state.origin
        peaks.append([part.density.max() for part in state.parts])
        corners += [x.min(axis=0), x.max(axis=0)]
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    low, high = low - 0.02 * (high - low), high + 0.02 * (high - low)
    aspect = 0.7 if len(low) == 1 else float(np.clip((high - low)[1] / (high - low)[0], 0.3, 1))
    colours = colormaps[rcParams["image.cmap"]](np.linspace(0, 1, 64))[:, :3]
    under_mesh = 0.7 * colours[::3] + 0.3  # the paler colours beneath the mesh's white lines
    greys = np.linspace([0, 0, 0], [1, 1, 1], 8)
    table = np.vstack([colours, under_mesh, greys, to_rgb("C0"), to_rgb(_TRACERS)])
    frames = []
    palette = Image.new("P", (1, 1))
    palette.putpalette((255 * table).astype(np.uint8).tobytes())
    rows, columns = grid_of(len(_layers(frame(0))))
    figure = new_figure((6 * columns, rows * (4.3 * aspect + 1.0)), shown=False)
    figure.set_layout_engine(None)
    highest = np.max(peaks, axis=0)
    for t, state, peak in zip(times, map(frame, range(len(times))), np.array(peaks)):
        figure.clear()
        tops = [min(ever, 1.5 * now) or ever or 1 for ever, now in zip(highest, peak)]
        for k, (layer, top) in enumerate(zip_longest(_layers(state), tops)):
            row, column = divmod(k, columns)
            corner = (column + 0.13) / columns, (rows - row - 0.86) / rows
            ax = figure.add_axes((*corner, 0.69 / columns, 0.76 / rows))
            _draw(t, layer, ax, mesh, 2, (None, top))
            _draw_tracers(layer, ax, 2)
            ax.set_xlim(low[0], high[0])
            if len(low) > 1:
                ax.set_ylim(low[1], high[1])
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
