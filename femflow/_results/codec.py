"""The parts of a run as plain arrays, and back. ``docs/output.md`` describes the format."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.material import Material
from .._density.profile import Profile
from .._density.snapshot import Inflow, Nodal, Snapshot, together
from .._geometry.domain import Domain, Groups, check_indices
from .._geometry.grid import Grid
from .._geometry.setting import Setting


def _pack_mesh(grid: Grid, groups: Groups) -> dict[str, Any]:
    named = {f"group{k}": facets for k, facets in enumerate(groups.values())}
    return {"points": grid.points, "cells": grid.cells, "names": json.dumps(list(groups)), **named}


def _unpack_mesh(data: Arrays) -> tuple[Grid, Groups]:
    check_indices(data["cells"], len(data["points"]))
    groups = {name: data[f"group{k}"] for k, name in enumerate(json.loads(str(data["names"])))}
    return Grid(data["points"], data["cells"]), groups


def _pack_named(kind: str, arrays: Arrays) -> dict[str, Any]:
    """Names are users' text, so they go into no file's name."""
    numbered = {f"{kind}{k}": values for k, values in enumerate(arrays.values())}
    return {f"{kind}s": json.dumps(list(arrays)), **numbered}


def _unpack_named(kind: str, data: Arrays) -> dict[str, Array]:
    names = json.loads(str(data.get(f"{kind}s", "[]")))
    return {name: data[f"{kind}{k}"] for k, name in enumerate(names)}


def pack_setting(setting: Setting) -> dict[str, Any]:
    domain = setting.domain
    arrays = _pack_mesh(domain.grid, domain.groups) | _pack_named("region", domain.regions)
    arrays |= {"kept": domain.cells, "counts": domain.counts}
    return arrays | {"origin": setting.origin, "kinds": setting.kinds}


def unpack_setting(data: Arrays) -> Setting:
    grid, groups = _unpack_mesh(data)
    kept = data.get("kept", np.arange(len(grid.cells)))
    nodes, cells = map(int, data.get("counts", (len(grid), len(kept))))
    regions = _unpack_named("region", data)
    domain = Domain(grid, groups, np.arange(len(grid)), kept, (nodes, cells), regions)
    return Setting(domain, data["origin"], data["kinds"])


def pack_material(material: Material) -> dict[str, Any]:
    profile = material.profile
    return {
        **_pack_mesh(material.grid, material.groups),
        "scale": profile.scale,
        "shape": profile.shape,
        "power": profile.power,
        "flat": material.flat,
        "exponent": np.nan if material.exponent is None else material.exponent,
    }


def unpack_material(data: Arrays, origin: Array) -> Material:
    grid, groups = _unpack_mesh(data)
    profile = Profile(data["scale"], data["shape"], float(data["power"]))
    exponent = None if np.isnan(data["exponent"]) else float(data["exponent"])
    return Material(grid, profile, origin, groups, exponent, bool(data["flat"]))


def pack_snapshot(snapshot: Snapshot) -> dict[str, Any]:
    """Without the material of a moving mesh, which frames share."""
    arrays = {"species": json.dumps(snapshot.names), **_pack_named("field", snapshot.fields)}
    for k, part in enumerate(snapshot.parts):
        if isinstance(part, Nodal):
            arrays |= {f"values{k}": part.values, f"velocity{k}": part.velocity}
            if part.inflow is not None:
                arrays |= {f"inflow{k}": part.inflow.rates, f"rounding{k}": part.inflow.rounding}
        else:
            arrays |= {"x": part.x, "velocity": part.velocity}
    return arrays


def _unpack_inflow(data: Arrays, species: int, setting: Setting) -> Inflow | None:
    """Format 2 has no rounding errors, and no rates for the facets inside the domain."""
    if (rates := data.get(f"inflow{species}")) is None:
        return None
    rates = np.pad(rates, (0, len(setting.domain.facets.nodes) - len(rates)))
    return Inflow(rates, data.get(f"rounding{species}", np.zeros_like(rates)))


def unpack_snapshot(data: Arrays, setting: Setting, material: Callable[[], Material]) -> Snapshot:
    names = json.loads(str(data.get("species", "[]")))
    if "x" in data:
        parts = [Snapshot(material(), data["x"], data["velocity"], setting.container)]
    else:
        parts = [
            Nodal(
                setting, data[f"values{k}"], data[f"velocity{k}"], _unpack_inflow(data, k, setting)
            )
            for k in range(len(names) or 1)
        ]
    return together(parts, names, _unpack_named("field", data))


def pack_rows(history: Mapping[str, Sequence[Any]], first: int) -> dict[str, Any]:
    rows = {f"history_{k}": column[first:] for k, column in enumerate(history.values())}
    return rows | {"columns": json.dumps(list(history))}


def unpack_rows(data: Arrays) -> dict[str, Array]:
    """A frame's rows of the history. In format 1 the mesh always moves, and the mass is kept."""
    if "columns" in data:
        return {n: data[f"history_{k}"] for k, n in enumerate(json.loads(str(data["columns"])))}
    rows = {name[8:]: column for name, column in data.items() if name.startswith("history_")}
    still = np.zeros(len(rows["t"]))
    return rows | {"moving": still == 0, "produced": still, "inflow": still}
