"""Tracers as plain arrays and back, and as a frame for ParaView."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.snapshot import Snapshot
from .._density.tracers import Seeds
from .._geometry.domain import check_indices

_VTK_ORDER = {"hexahedron": [0, 3, 6, 2, 1, 5, 7, 4]}  # of scikit-fem's corners


def pack_seeds(each: Sequence[Seeds | None]) -> dict[str, Any]:
    """Those of each species. Names are users' text, so they go into no file's name."""
    arrays: dict[str, Any] = {}
    for k, seeds in enumerate(each):
        if seeds is not None:
            names = {"boundaries": list(seeds.boundaries), "subdomains": list(seeds.subdomains)}
            about = {"shape": seeds.shape, "by_name": seeds.by_name, "kind": seeds.kind, **names}
            sets = enumerate([*seeds.boundaries.values(), *seeds.subdomains.values()])
            arrays |= {f"seeds{k}": seeds.points, f"seeds{k}_about": json.dumps(about)}
            arrays |= {f"seeds{k}_set{j}": members for j, members in sets}
            arrays |= {} if seeds.cells is None else {f"seeds{k}_cells": seeds.cells}
    return arrays


def unpack_seeds(data: Arrays) -> dict[int, Seeds]:
    """By the species' places."""
    each = {}
    for key in (name.removesuffix("_about") for name in data if name.endswith("_about")):
        about, cells = json.loads(str(data[f"{key}_about"])), data.get(f"{key}_cells")
        if cells is not None:
            check_indices(cells, len(data[key]))
        sets = iter(data[f"{key}_set{j}"] for j in range(len(data)))
        names = [{name: next(sets) for name in about[own]} for own in ("boundaries", "subdomains")]
        given = tuple(about["shape"]), about["by_name"], about["kind"], cells
        each[int(key.removeprefix("seeds"))] = Seeds(data[key], data["origin"], *given, *names)
    return each


def frame_of(snapshot: Snapshot) -> tuple[Array, list[Any], dict[str, Array], dict[str, Any]]:
    """The points, blocks of cells, and their arrays, as meshio takes them.

    With several species, ``species`` has each point's place among them. Beside a mesh, lone points
    have no ``jacobian`` but NaN.
    """
    each = [(k, part.tracers) for k, part in enumerate(snapshot.parts) if part.tracers]
    blocks, jacobians, first = [], [], 0
    for _, own in each:
        kind, cells, count = own.seeds.kind, own.seeds.cells, len(own.x)
        cells = np.arange(count)[None] if cells is None else cells[_VTK_ORDER.get(kind, np.s_[:])]
        blocks.append((kind or "vertex", first + cells.T))
        jacobians.append(own.jacobian() if kind else np.full(count, np.nan))
        first += count
    x, start = np.hstack([(own.x, own.seeds.points) for _, own in each])
    padding = (0, 0), (0, 3 - x.shape[1])
    at_points = {"displacement": np.pad(x - start, padding)}
    if len(snapshot.parts) > 1:
        at_points["species"] = np.concatenate([np.full(len(own.x), k) for k, own in each])
    in_cells = {"jacobian": jacobians} if any(own.seeds.kind for _, own in each) else {}
    return np.pad(x + snapshot.origin, padding), blocks, at_points, in_cells
