"""The parts of a run as plain arrays, and back. ``docs/output.md`` describes the format."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.material import Material
from .._density.profile import Profile
from .._density.snapshot import Nodal, Snapshot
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


def pack_setting(setting: Setting) -> dict[str, Any]:
    mesh = _pack_mesh(setting.domain.grid, setting.domain.groups)
    return {**mesh, "origin": setting.origin, "kinds": setting.kinds}


def unpack_setting(data: Arrays) -> Setting:
    grid, groups = _unpack_mesh(data)
    domain = Domain(grid, groups, np.arange(len(grid)), np.arange(len(grid.cells)))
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
    if isinstance(snapshot, Nodal):
        inflow = {} if snapshot.inflow is None else {"inflow": snapshot.inflow}
        return {"values": snapshot.values, "velocity": snapshot.velocity, **inflow}
    return {"x": snapshot.x, "velocity": snapshot.velocity}


def unpack_snapshot(data: Arrays, setting: Setting, material: Callable[[], Material]) -> Snapshot:
    if "values" in data:
        return Nodal(setting, data["values"], data["velocity"], data.get("inflow"))
    return Snapshot(material(), data["x"], data["velocity"], setting.container)


def unpack_rows(data: Arrays) -> dict[str, Array]:
    """A frame's rows of the history. In format 1 the mesh always moves, and the mass is kept."""
    rows = {name[8:]: column for name, column in data.items() if name.startswith("history_")}
    still = np.zeros(len(rows["t"]))
    return rows | {
        k: v
        for k, v in (("moving", still == 0), ("produced", still), ("inflow", still))
        if k not in rows
    }
