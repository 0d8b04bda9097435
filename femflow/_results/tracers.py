"""Tracers as plain arrays and back, and as a frame for ParaView."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.snapshot import Snapshot
from .._density.tracers import Seeds
from .._geometry.domain import check_indices

_VTK_ORDER = {"hexahedron": [1, 5, 7, 4, 0, 3, 6, 2]}  # scikit-fem's corners, in VTK's order
_MIRRORED = {"tetra": [0, 2, 1, 3], "hexahedron": [4, 5, 6, 7, 0, 1, 2, 3]}  # of VTK's corners


def pack_seeds(seeds_by_species: Sequence[Seeds | None]) -> dict[str, Any]:
    """Give the seeds of each species as plain arrays, for an ``.npz`` file.

    The groups' names are users' text. So they are stored as JSON, and go into no array's name,
    which is a file's name within the archive.
    """
    arrays: dict[str, Any] = {}
    for k, seeds in enumerate(seeds_by_species):
        if seeds is not None:
            names = {"boundaries": list(seeds.boundaries), "subdomains": list(seeds.subdomains)}
            about = {"shape": seeds.shape, "by_name": seeds.by_name, "kind": seeds.kind, **names}
            sets = enumerate([*seeds.boundaries.values(), *seeds.subdomains.values()])
            arrays |= {f"seeds{k}": seeds.points, f"seeds{k}_about": json.dumps(about)}
            arrays |= {f"seeds{k}_set{j}": members for j, members in sets}
            if seeds.cells is not None:
                arrays[f"seeds{k}_cells"] = seeds.cells
    return arrays


def unpack_seeds(data: Arrays) -> dict[int, Seeds]:
    """Give the seeds that ``pack_seeds`` stored, by the index of their species."""
    seeds_by_species = {}
    for key in (name.removesuffix("_about") for name in data if name.endswith("_about")):
        about, cells = json.loads(str(data[f"{key}_about"])), data.get(f"{key}_cells")
        if cells is not None:
            check_indices(cells, len(data[key]))
        sets = iter(data[f"{key}_set{j}"] for j in range(len(data)))
        names = [
            {name: next(sets) for name in about[sort]} for sort in ("boundaries", "subdomains")
        ]
        layout = tuple(about["shape"]), about["by_name"], about["kind"], cells
        seeds_by_species[int(key.removeprefix("seeds"))] = Seeds(
            data[key], data["origin"], *layout, *names
        )
    return seeds_by_species


def _vtk_cells(seeds: Seeds) -> Array:
    """Give the seeds' cells as VTK takes them, (cells, corners). Lone points are cells too.

    Solids have a positive volume at the start, so one that is negative later has folded.
    """
    if seeds.cells is None:
        return np.arange(len(seeds.points))[:, None]
    cells = seeds.cells[_VTK_ORDER.get(seeds.kind, np.s_[:])]
    if seeds.kind in _MIRRORED:
        cells = np.where(seeds.is_inside_out(), cells[_MIRRORED[seeds.kind]], cells)
    return cells.T


def frame_of(snapshot: Snapshot) -> tuple[Array, list[Any], dict[str, Array], dict[str, Any]]:
    """Give the tracers' points, blocks of cells, point data and cell data, as meshio takes them.

    With several species, the point data ``species`` has the index of each point's species. If only
    some species' tracers form a mesh, the lone points of the others have a ``jacobian`` of NaN.
    """
    traced = [(k, part.tracers) for k, part in enumerate(snapshot.parts) if part.tracers]
    blocks, jacobians = [], []
    first = 0
    for _, tracers in traced:
        kind, count = tracers.seeds.kind, len(tracers.x)
        blocks.append((kind or "vertex", first + _vtk_cells(tracers.seeds)))
        jacobians.append(tracers.jacobian() if kind else np.full(count, np.nan))
        first += count
    x, start = np.hstack([(tracers.x, tracers.seeds.points) for _, tracers in traced])
    padding = (0, 0), (0, 3 - x.shape[1])
    at_points = {"displacement": np.pad(x - start, padding)}
    if len(snapshot.parts) > 1:
        at_points["species"] = np.concatenate([np.full(len(tracers.x), k) for k, tracers in traced])
    in_cells = {"jacobian": jacobians} if any(tracers.seeds.kind for _, tracers in traced) else {}
    return np.pad(x + snapshot.origin, padding), blocks, at_points, in_cells
