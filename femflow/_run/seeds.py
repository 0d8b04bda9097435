"""Checking the user's ``tracers``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import skfem

from .. import _checks
from .._compiled import Array
from .._density.tracers import MESH_KINDS, Seeds
from .._errors import InputError
from .._geometry import nearest
from .._geometry.search import Locator
from .._space.geometry import Geometry
from .._terms.equation import Equation

_FARTHEST = 1e100  # the largest coordinate, so that volumes and squared distances are finite


def seeds_of(tracers: Any, equations: list[Equation], origin: Array) -> list[Seeds | None]:
    """Give the seeds of each species from the user's ``tracers``, or None where it has none."""
    names = [equation.name for equation in equations if equation.name]
    if tracers is None:
        return [None] * len(equations)
    if not isinstance(tracers, Mapping):
        if len(names) > 1:
            raise InputError(
                f"tracers is not a dict, but each of the species {names} has its own flow. Give a "
                f"dict by species, such as {{{names[0]!r}: points}}."
            )
        return [_seeds("tracers", tracers, origin)]
    if not names:
        raise InputError("tracers is a dict, but energy names no species. Give points or a mesh.")
    for name in tracers:
        _checks.choice("species in tracers", name, names)
    seeds = {name: _seeds(f"tracers[{name!r}]", entry, origin) for name, entry in tracers.items()}
    return [replace(seeds[name], by_name=True) if name in seeds else None for name in names]


def _seeds(label: str, tracers: Any, origin: Array) -> Seeds:
    """Make seeds from the user's points or scikit-fem mesh, which messages call ``label``."""
    is_mesh = isinstance(tracers, skfem.Mesh)
    d = len(origin)
    points = _checks.real_array(label, tracers.p if is_mesh else tracers)
    shape = points.shape
    if d == 1 and points.ndim < 2:
        points = points.reshape(1, -1)
    if points.shape[:1] != (d,) or not points.size or not np.isfinite(points).all():
        raise InputError(
            f"{label} has shape {shape}, or is not finite. Give finite points of shape ({d}, n), "
            f"with the coordinates along the first axis, or a scikit-fem mesh in {d}D."
        )
    if np.abs(points).max() > _FARTHEST:
        raise InputError(
            f"{label} has the coordinate {points.flat[np.abs(points).argmax()]:g}, which is too "
            f"far out for distances to be taken. Give points in the mesh, or within {_FARTHEST:g}."
        )
    seeds = Seeds(np.ascontiguousarray(points.reshape(d, -1).T - origin), origin, shape, False)
    if not is_mesh:
        return seeds
    kinds = [kind for kind, mesh_type in MESH_KINDS.items() if tracers.elem is mesh_type.elem]
    if not kinds:
        raise InputError(
            f"{label} is a {type(tracers).__name__}. Give points, or straight {d}D cells."
        )
    boundaries, subdomains = (
        {str(name): np.asarray(members) for name, members in (groups or {}).items()}
        for groups in (tracers.boundaries, tracers.subdomains)
    )
    cells = tracers.t.copy()
    return replace(seeds, kind=kinds[0], cells=cells, boundaries=boundaries, subdomains=subdomains)


def check_inside(seeds: Seeds, geometry: Geometry) -> None:
    """Raise InputError if any of the seeds lie outside the domain.

    A point on the smooth wall counts as inside. In open space, or if the mesh is a surface or a
    network, any point will do.
    """
    grid = geometry.domain.grid
    points = seeds.points if seeds.cells is None else seeds.points[np.unique(seeds.cells)]
    if not geometry.is_walled or geometry.is_embedded or np.array_equal(points, grid.points):
        return
    outside = points[Locator(grid.points, grid.cells)(points)[0] < 0]
    if not len(outside):
        return
    closest = nearest.on_sides(grid, grid.boundary_sides, outside)
    walls = geometry.walls(None)
    bulge = walls.bulge[np.searchsorted(grid.boundary_sides, closest.side)]
    distance = np.linalg.norm(outside - closest.point, axis=1)
    beyond = (closest.gap > 1e-6) & (distance > 1.5 * bulge)
    if beyond.any():
        raise InputError(
            f"{beyond.sum()} of the tracers lie outside the domain, such as the one at "
            f"{geometry.place(outside[beyond][0])}. Give points within the mesh."
        )
