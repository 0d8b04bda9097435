"""The parts of a run as plain arrays, and back. ``docs/format.md`` describes the format."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.profile import Profile
from .._density.radial import RadialSnapshot
from .._density.reference import ReferenceDensity
from .._density.snapshot import Inflow, MovedSnapshot, NodalSnapshot, Snapshot
from .._density.species import with_species
from .._density.tracers import Seeds, Tracers
from .._geometry.domain import Domain, Groups, check_indices
from .._geometry.grid import Grid
from .._geometry.periodic import Joins
from .._space.geometry import Geometry

# A frame's mesh is a moving one with its ρ₀, or a fixed one, such as a box in open space.
FrameMesh = ReferenceDensity | Geometry


def _pack_mesh(grid: Grid, groups: Groups) -> dict[str, Any]:
    named = {f"group{k}": facets for k, facets in enumerate(groups.values())}
    return {"points": grid.points, "cells": grid.cells, "names": json.dumps(list(groups)), **named}


def _unpack_mesh(data: Arrays) -> tuple[Grid, Groups]:
    check_indices(data["cells"], len(data["points"]))
    groups = {name: data[f"group{k}"] for k, name in enumerate(json.loads(str(data["names"])))}
    return Grid(data["points"], data["cells"]), groups


def _pack_named(kind: str, arrays: Arrays) -> dict[str, Any]:
    """Give named ``arrays`` under numbered keys, with a list of their names.

    The names are the user's text, so they must not become the names of files in the archive.
    """
    numbered = {f"{kind}{k}": values for k, values in enumerate(arrays.values())}
    return {f"{kind}s": json.dumps(list(arrays)), **numbered}


def _unpack_named(kind: str, data: Arrays) -> dict[str, Array]:
    names = json.loads(str(data[f"{kind}s"]))
    return {name: data[f"{kind}{k}"] for k, name in enumerate(names)}


def pack_geometry(geometry: Geometry) -> dict[str, Any]:
    """Give the arrays of a geometry: its mesh and named parts, degree and kinds of boundary."""
    domain = geometry.domain
    arrays = _pack_mesh(domain.grid, domain.groups) | _pack_named("region", domain.regions)
    arrays |= {"kept": domain.cells, "counts": domain.counts, "degree": geometry.degree}
    optional = {name: getattr(geometry, name) for name in ("shifts", "symmetry", "storage")}
    arrays |= {name: value for name, value in optional.items() if value is not None}
    if geometry.joins:
        arrays |= geometry.joins._asdict()
    return arrays | {"origin": geometry.origin, "kinds": geometry.kinds}


def unpack_geometry(data: Arrays) -> Geometry:
    """Give the geometry that ``pack_geometry`` has stored."""
    grid, groups = _unpack_mesh(data)
    kept = data["kept"]
    nodes, cells = map(int, data["counts"])
    regions = _unpack_named("region", data)
    domain = Domain(grid, groups, np.arange(len(grid)), kept, (nodes, cells), regions)
    joins = Joins(data["unknown_of_node"], data["periods"]) if "periods" in data else None
    if joins:
        check_indices(joins.unknown_of_node, len(grid))
    degree, shifts = int(data["degree"]), data.get("shifts")
    symmetry = str(data.get("symmetry", "")) or None
    return Geometry(
        domain, data["origin"], data["kinds"], degree, shifts, joins, symmetry, data.get("storage")
    )


def pack_frame_mesh(mesh: FrameMesh) -> dict[str, Any]:
    """Give the arrays of a frame's mesh: a box's geometry, or a moving mesh with its ρ₀."""
    if isinstance(mesh, Geometry):
        return pack_geometry(mesh)
    rho0, profile = mesh, mesh.profile
    return {
        **_pack_mesh(rho0.grid, rho0.groups),
        "scale": profile.scale,
        "shape": profile.shape,
        "power": profile.power,
        "flat": rho0.flat,
        **({"on_nodes": True} if rho0.on_nodes else {}),
        "exponent": np.nan if rho0.exponent is None else rho0.exponent,
        **({} if rho0.shares is None else {"shares": rho0.shares}),
    }


def unpack_frame_mesh(data: Arrays, run: Geometry) -> FrameMesh:
    """Give the mesh that ``pack_frame_mesh`` has stored, in the geometry of a ``run``."""
    if "kinds" in data:
        return replace(unpack_geometry(data), users_domain=run.domain)
    grid, groups = _unpack_mesh(data)
    profile = Profile(data["scale"], data["shape"], float(data["power"]))
    exponent = None if np.isnan(data["exponent"]) else float(data["exponent"])
    flat, shares, on_nodes = bool(data["flat"]), data.get("shares"), "on_nodes" in data
    return ReferenceDensity(grid, profile, run.origin, groups, exponent, flat, shares, on_nodes)


def frame_mesh(snapshot: Snapshot, domain: Geometry) -> FrameMesh | None:
    """Give the mesh that a frame needs stored, or None if it is that of the ``domain``."""
    if isinstance(snapshot, MovedSnapshot):
        return snapshot.rho0
    return None if snapshot.geometry is domain else snapshot.geometry


def pack_snapshot(snapshot: Snapshot) -> dict[str, Any]:
    """Give a snapshot's arrays, without its mesh, which frames share."""
    arrays = {"species": json.dumps(snapshot.names), **_pack_named("field", snapshot.fields)}
    for k, part in enumerate(snapshot.parts):
        if part.tracers:
            arrays[f"tracers{k}"] = part.tracers.x
        if part.inflow is not None:
            arrays |= {f"inflow{k}": part.inflow.rates, f"rounding{k}": part.inflow.rounding}
        if isinstance(part, NodalSnapshot):
            if part.exponent:
                arrays[f"exponent{k}"] = part.exponent
            arrays |= {f"values{k}": part.values, f"velocity{k}": part.velocity}
        else:
            arrays |= {"x": part.flat.x, "velocity": part.flat.velocity}
    return arrays


def unpack_snapshot(
    data: Arrays, geometry: Geometry, mesh: FrameMesh, seeds: Mapping[int, Seeds]
) -> Snapshot:
    """Give a frame's snapshot, on the frame's ``mesh`` within the domain of a ``geometry``.

    ``seeds`` has the tracers' starting points, by the species' indices.
    """
    names, fields = json.loads(str(data["species"])), _unpack_named("field", data)
    tracers = {k: Tracers(start, data[f"tracers{k}"]) for k, start in seeds.items()}
    if isinstance(mesh, ReferenceDensity):
        kind = RadialSnapshot if geometry.symmetry else MovedSnapshot
        moved = kind(mesh, data["x"], data["velocity"], geometry)
        return with_species(moved, names, fields, [*map(tracers.get, range(len(names) or 1))])
    parts = []
    for k in range(len(names) or 1):
        inflow = Inflow(data[f"inflow{k}"], data[f"rounding{k}"]) if f"inflow{k}" in data else None
        exponent = float(data[f"exponent{k}"]) if f"exponent{k}" in data else None
        part = NodalSnapshot(mesh, data[f"values{k}"], data[f"velocity{k}"], inflow, exponent)
        parts.append(part.labelled(names[k : k + 1], fields, tracers.get(k)))
    return NodalSnapshot.sum_of(parts)


def pack_rows(history: Mapping[str, Sequence[Any]], first: int) -> dict[str, Any]:
    """Give the arrays of the ``history``'s rows, from the row ``first`` on."""
    rows = {f"history_{k}": column[first:] for k, column in enumerate(history.values())}
    return rows | {"columns": json.dumps(list(history))}


def unpack_rows(data: Arrays) -> dict[str, Array]:
    """Give a frame's rows of the history, by the columns' names."""
    return {name: data[f"history_{k}"] for k, name in enumerate(json.loads(str(data["columns"])))}
