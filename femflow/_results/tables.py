"""A run as a pandas table, and its saved states as an xarray dataset on an even grid."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._density.snapshot import Snapshot
from .._errors import InputError
from .._space.location import SpaceLocator
from .probes import ProbeRecord, column_of
from .state import State, snapshot_of

MAX_VALUES = 200_000_000  # in a dataset, which then takes 1.6 GB
_AXES = "xyz"
_BATCH = 500_000  # the points that are located at once


def _imported(package: str) -> Any:
    """Import a package of the extra ``tables``, or raise an ``ImportError`` that names it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f'This needs {package}. Install it with: pip install "femflow[tables]"'
        ) from error


def dataframe(history: Mapping[str, Array], probes: Mapping[str, ProbeRecord]) -> Any:
    """Give the ``history`` and the ``probes`` as a table with a row for each step."""
    pandas = _imported("pandas")
    columns = {name: rows for name, rows in history.items() if name != "t"}
    for name, record in probes.items():
        columns[column_of(name) if name in history else name] = record.values
    return pandas.DataFrame(columns, pandas.Index(history["t"], name="t"))


def dataset(states: Sequence[State], times: Array, size: Any) -> Any:
    """Give the ``states`` at the centres of a grid of squares or cubes, of about this ``size``."""
    xarray = _imported("xarray")
    last = snapshot_of(states[-1])
    if last.geometry.is_embedded:
        raise InputError(
            "The mesh is a surface or a network, which an even grid would miss. Use "
            "state.to_pyvista(), or state.density_at at points of your own."
        )
    names = _variable_names(last)
    axes = _axes(states, size, len(names))
    dims = "t", *_AXES[: len(axes)][::-1]
    shape = len(states), *(len(axis) for axis in axes[::-1])
    grids = np.meshgrid(*axes[::-1], indexing="ij", copy=False)[::-1]
    values = np.full((len(names), len(states), int(np.prod(shape[1:]))), np.nan)
    for first in range(0, values.shape[2], _BATCH):
        batch = np.s_[first : first + _BATCH]
        points = np.column_stack([grid.flat[batch] for grid in grids])
        _sample(states, points, values[:, :, batch])
    variables = {name: (dims, rows.reshape(shape)) for name, rows in zip(names, values)}
    variables["energy" if "energy" not in variables else "free_energy"] = (
        ("t",),
        np.array([state.energy for state in states]),
    )
    return xarray.Dataset(variables, {"t": times, **dict(zip(_AXES, axes))})


def _variable_names(snapshot: Snapshot) -> list[str]:
    """Name the density, each species and each field, in that order, as NetCDF allows."""
    names = ["density"]
    for given in (*snapshot.names, *snapshot.fields):
        name = "".join(letter if letter.isalnum() or letter in "_+-." else "_" for letter in given)
        name = name if name[0].isalnum() else f"_{name}"
        while name in (*names, "t", *_AXES[: len(snapshot.origin)]):
            name += "_"
        names.append(name)
    return names


def _axes(states: Sequence[State], size: Any, variables: int) -> list[Array]:
    """Give the grid's coordinates along each axis. It covers the domain, and all the supports."""
    last = snapshot_of(states[-1])
    meshes = [last.geometry.domain.grid.points + last.origin]
    if not last.geometry.is_walled:
        meshes = [snapshot_of(state).x + snapshot_of(state).origin for state in states]
    low = np.min([points.min(axis=0) for points in meshes], axis=0)
    widths = np.max([points.max(axis=0) for points in meshes], axis=0) - low
    if size is None:  # about a point for each unknown, where the cells are even
        per_unknown = last.grid.moved(last.x).volumes.sum() / len(last.space)
        size = max(per_unknown, widths.prod() / (16 * len(last.space))) ** (1 / len(low))
    size = _checks.number("size", size, above=0)
    counts = np.maximum(np.round(widths / size), 1)
    if (total := counts.prod() * len(states) * variables) > MAX_VALUES:
        raise InputError(
            f"size is {size:g}, which gives {total:.3g} values in {len(states)} states. The most "
            f"is {MAX_VALUES:,}. Give a larger size, or save fewer states."
        )
    return [a + width * (np.arange(n) + 0.5) / n for a, width, n in zip(low, widths, counts)]


def _sample(states: Sequence[State], points: Array, out: Array) -> None:
    """Write the variables at the ``points`` (n, d) to ``out``, (variables, states, n).

    A density is 0 where the domain is empty. ``out`` keeps its NaN outside the domain, and for a
    field, outside the mesh that it is solved on.
    """
    space = domain = None
    for k, snapshot in enumerate(map(snapshot_of, states)):
        within = points - snapshot.origin
        if snapshot.space is not space:
            space, (cells, local) = snapshot.space, snapshot.locate(within)
        geometry, is_held = snapshot.geometry, cells >= 0
        if domain is None:
            in_domain = SpaceLocator(geometry.space)(within)[0] >= 0
            domain = in_domain if geometry.is_walled else np.ones(len(points), bool)
        places = cells[is_held], local[is_held]
        densities = [snapshot, *(snapshot.parts if snapshot.names else ())]
        for row, density in zip(out[:, k], densities):
            row[domain] = 0.0
            row[is_held] = density.density_in(*places)
        for row, field in zip(out[len(densities) :, k], snapshot.fields.values()):
            row[is_held] = snapshot.space.evaluate(field, *places)
