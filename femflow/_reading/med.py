"""Salome's MED, from its HDF5 tables. meshio refuses a family with no group. See ``helper``."""

import io
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._compiled import Array
from .fields import labelled
from .raw import Block, Raw, unsupported
from .stream import decode_name

_KINDS = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}


def _groups(families: Any) -> dict[str, list[int]]:
    """The numbers of the families that make up each group."""
    groups: dict[str, list[int]] = {}
    for family in (entry for entry in families.values() if "GRO" in entry):
        names = family["GRO/NOM"][...].tobytes()
        for start in range(0, len(names), 80):
            name = decode_name(names[start : start + 80].partition(b"\0")[0].strip())
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return groups


def _rows(table: Any) -> Array:
    """Give the rows of a table, which MED stores by columns."""
    return table[...].reshape(-1, table.attrs["NBR"]).T


def _cells(code: str, tables: Any) -> list[tuple[str, Array, Array]]:
    """Give the cells of one MED type, as an entry for each count of nodes.

    An entry has the kind, the nodes counted from 0, and the cells' indices in the tables.
    """
    if code == "POG":
        starts, nodes = tables["INN"][...] - 1, tables["NOD"][...].astype(np.int64) - 1
        sizes, kinds, by_size = np.diff(starts), {3: "triangle", 4: "quad"}, []
        for size in np.unique(sizes):
            places = np.flatnonzero(sizes == size)
            rings = nodes[starts[places, None] + np.arange(size)]
            by_size.append((kinds.get(size, "polygon"), rings, places))
        return by_size
    kind = next((kind for kind, codes in _KINDS.items() if code in codes.split()), None)
    if kind is None or "NOD" not in tables:
        raise unsupported(f"MED cells of type {code[:20]}", "Split them into tetrahedra first")
    nodes = _rows(tables["NOD"]).astype(np.int64) - 1
    return [(kind, nodes, np.arange(len(nodes)))]


def _fields(file: Any, code: str, count: int) -> dict[str, Array]:
    """Give the fields with one value on each of a type's ``count`` cells, at their first time."""
    fields = {}
    for name, times in file.get("CHA", {}).items():
        first: Any = next(iter(times.values()), {})
        values = first.get(f"MAI.{code}/MED_NO_PROFILE_INTERNAL/CO")
        if values is not None and values.shape == (count,):
            fields[name] = values[...]
    return fields


def read(path: Path, data: bytes, name: str) -> Raw:
    file = h5py.File(io.BytesIO(data))
    if len(meshes := file.get("ENS_MAA", {})) != 1:
        raise unsupported(f"{len(meshes)} MED meshes", "Export one mesh to a file")
    ((title, mesh),) = meshes.items()
    if mesh.attrs.get("TYP", 0):
        raise unsupported("a structured MED mesh", "Export it as an unstructured one")
    families = file.get(f"FAS/{title}", mesh.get("FAS", {}))  # version 2 has them in the mesh
    step = mesh if "NOE" in mesh else next(iter(mesh.values()))
    raw, groups = Raw(_rows(step["NOE/COO"]), []), _groups(families.get("ELEME", {}))
    for code, tables in step.get("MAI", {}).items():
        cells = _cells(code, tables)
        count = sum(len(places) for _, _, places in cells)
        family = tables["FAM"][...] if "FAM" in tables else np.zeros(count, int)
        fields: dict[str, Array] = {}
        if not groups:  # then the families' numbers are the labels, or else a field is
            fields = {"cell_tags": family} if family.any() else _fields(file, code, count)
        for kind, nodes, places in cells:
            raw.blocks += labelled(kind, nodes, {key: v[places] for key, v in fields.items()})
            for group, members in groups.items():
                chosen = nodes[np.isin(family, members)[places]]
                raw.blocks.append(Block(kind, chosen, groups=(group,), alias=True))
    if "FAM" in step["NOE"]:
        for group, members in _groups(families.get("NOEUD", {})).items():
            raw.node_sets[group] = np.flatnonzero(np.isin(step["NOE/FAM"], members))
    return raw
