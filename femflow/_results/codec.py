"""The parts of a run as plain arrays, and back. ``docs/output.md`` describes the format."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.profile import Profile
from .._density.radial import RadialSnapshot
from .._density.reference import ReferenceDensity
from .._density.snapshot import Inflow, NodalSnapshot, Snapshot, together
from .._density.tracers import Seeds, Tracers
from .._geometry.domain import Domain, Groups, check_indices
from .._geometry.grid import Grid
from .._geometry.periodic import Joins
from .._space.geometry import Geometry

OwnMesh = ReferenceDensity | Geometry  # a frame's: one that moves, or a fixed box in open space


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


def pack_geometry(geometry: Geometry) -> dict[str, Any]:
    domain = geometry.domain
    arrays = _pack_mesh(domain.grid, domain.groups) | _pack_named("region", domain.regions)
    arrays |= {"kept": domain.cells, "counts": domain.counts, "degree": geometry.degree}
    optional = {name: getattr(geometry, name) for name in ("shifts", "symmetry", "storage")}
    arrays |= {name: value for name, value in optional.items() if value is not None}
    arrays |= geometry.joins._asdict() if geometry.joins else {}
    return arrays | {"origin": geometry.origin, "kinds": geometry.kinds}


def unpack_geometry(data: Arrays) -> Geometry:
    grid, groups = _unpack_mesh(data)
    kept = data.get("kept", np.arange(len(grid.cells)))
    nodes, cells = map(int, data.get("counts", (len(grid), len(kept))))
    regions = _unpack_named("region", data)
    domain = Domain(grid, groups, np.arange(len(grid)), kept, (nodes, cells), regions)
    joins = Joins(data["unknown_of_node"], data["periods"]) if "periods" in data else None
    if joins:
        check_indices(joins.unknown_of_node, len(grid))
    shape = (
        int(data.get("degree", 1)),
        data.get("shifts"),
        joins,
        str(data.get("symmetry", "")) or None,
    )
    return Geometry(domain, data["origin"], data["kinds"], *shape, data.get("storage"))


def pack_own_mesh(mesh: OwnMesh) -> dict[str, Any]:
    if isinstance(mesh, Geometry):
        return pack_geometry(mesh)
    rho0, profile = mesh, mesh.profile
    return {
        **_pack_mesh(rho0.grid, rho0.groups),
        "scale": profile.scale,
        "shape": profile.shape,
        "power": profile.power,
        "flat": rho0.flat,
        "exponent": np.nan if rho0.exponent is None else rho0.exponent,
    }


def unpack_own_mesh(data: Arrays, origin: Array) -> OwnMesh:
    if "kinds" in data:
        return unpack_geometry(data)
    grid, groups = _unpack_mesh(data)
    profile = Profile(data["scale"], data["shape"], float(data["power"]))
    exponent = None if np.isnan(data["exponent"]) else float(data["exponent"])
    return ReferenceDensity(grid, profile, origin, groups, exponent, bool(data["flat"]))


def pack_snapshot(snapshot: Snapshot) -> dict[str, Any]:
    """Without its mesh, which frames share."""
    arrays = {"species": json.dumps(snapshot.names), **_pack_named("field", snapshot.fields)}
    for k, part in enumerate(snapshot.parts):
        arrays |= {f"tracers{k}": part.tracers.x} if part.tracers else {}
        if isinstance(part, NodalSnapshot):
            arrays |= {f"exponent{k}": part.exponent} if part.exponent else {}
            arrays |= {f"values{k}": part.values, f"velocity{k}": part.velocity}
            if part.inflow is not None:
                arrays |= {f"inflow{k}": part.inflow.rates, f"rounding{k}": part.inflow.rounding}
        else:
            own = part.flat if isinstance(part, RadialSnapshot) else part
            arrays |= {"x": own.x, "velocity": own.velocity}
    return arrays


def _unpack_inflow(data: Arrays, species: int, geometry: Geometry) -> Inflow | None:
    """Format 2 has no rounding errors, and no rates for the facets inside the domain."""
    if (rates := data.get(f"inflow{species}")) is None:
        return None
    rates = np.pad(rates, (0, len(geometry.domain.facets.nodes) - len(rates)))
    return Inflow(rates, data.get(f"rounding{species}", np.zeros_like(rates)))


def unpack_snapshot(
    data: Arrays, geometry: Geometry, mesh: OwnMesh, seeds: Mapping[int, Seeds]
) -> Snapshot:
    names = json.loads(str(data.get("species", "[]")))
    if isinstance(mesh, ReferenceDensity):
        kind = RadialSnapshot if geometry.symmetry else Snapshot
        parts = [kind(mesh, data["x"], data["velocity"], geometry)]
    else:
        parts = [
            NodalSnapshot(
                mesh, data[f"values{k}"], data[f"velocity{k}"], _unpack_inflow(data, k, geometry)
            )
            for k in range(len(names) or 1)
        ]
    for k, part in enumerate(parts):
        part.tracers = Tracers(seeds[k], data[f"tracers{k}"]) if k in seeds else None
        if isinstance(part, NodalSnapshot) and f"exponent{k}" in data:
            part.exponent = float(data[f"exponent{k}"])
    return together(parts, names, _unpack_named("field", data))


def pack_rows(history: Mapping[str, Sequence[Any]], first: int) -> dict[str, Any]:
    rows = {f"history_{k}": column[first:] for k, column in enumerate(history.values())}
    return rows | {"columns": json.dumps(list(history))}


def unpack_rows(data: Arrays) -> dict[str, Array]:
    """A frame's rows of the history.

    In format 1 the mesh always moves, and the mass is kept. Before 4 the dissipation is not known.
    """
    if "columns" in data:
        rows = {n: data[f"history_{k}"] for k, n in enumerate(json.loads(str(data["columns"])))}
    else:
        rows = {name[8:]: column for name, column in data.items() if name.startswith("history_")}
        still = np.zeros(len(rows["t"]))
        rows |= {"moving": still == 0, "produced": still, "inflow": still}
    rows.setdefault("dissipation", np.full(len(rows["t"]), np.nan))
    return rows
