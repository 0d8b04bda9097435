"""Exodus II, from its netCDF or HDF5 tables. meshio drops its side sets. See ``helper``."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._compiled import Array
from .raw import Block, Raw, face_of, unsupported
from .stream import decode_name

_KINDS = {
    "SPHERE|CIRCLE": "vertex",
    "BAR|BEAM|TRUSS|EDGE": "line",
    "TRI": "triangle",
    "QUAD|SHELL": "quad",
    "TET": "tetra",
    "PYR": "pyramid",
    "WEDGE": "wedge",
    "HEX": "hexahedron",
}
_SIDES = {
    "line": ["0", "1"],
    "triangle": ["01", "12", "20"],
    "quad": ["01", "12", "23", "30"],
    "tetra": ["013", "123", "032", "021"],
    "pyramid": ["014", "124", "234", "304", "0321"],
    "wedge": ["0143", "1254", "0352", "021", "345"],
    "hexahedron": ["0154", "1265", "2376", "0473", "0321", "4567"],
}


def _tables(data: bytes) -> tuple[dict[str, Array], dict[str, str]]:
    """The variables that describe the mesh, and each block's type of element."""
    wanted = re.compile(
        r"coord[xyz]?|connect\d+|(elem|side)_ss\d+|node_ns\d+|(eb|ss|ns)_(names|prop1)"
    )
    if data.startswith(b"CDF\x05"):
        raise unsupported("Exodus in netCDF's 64-bit data format", "Convert it with nccopy -k nc4")
    variables: Any
    if data.startswith(b"CDF"):
        from scipy.io import netcdf_file

        variables = netcdf_file(io.BytesIO(data)).variables
    else:
        import h5py

        variables = h5py.File(io.BytesIO(data))
    tables = {key: np.array(variables[key][...]) for key in variables if wanted.fullmatch(key)}
    types = {}
    for key in (key for key in tables if key.startswith("connect")):
        name = getattr(variables[key], "elem_type", None) or variables[key].attrs["elem_type"]
        types[key] = (name.decode() if isinstance(name, bytes) else name).upper().strip()
    return tables, types


def read(path: Path, data: bytes, name: str) -> Raw:
    tables, types = _tables(data)

    def title(sort: str, key: str) -> str:
        index = int(re.sub(r"\D", "", key)) - 1
        stored = tables[f"{sort}_names"][index].tobytes() if f"{sort}_names" in tables else b""
        return decode_name(stored.partition(b"\0")[0].strip()) or str(
            tables[f"{sort}_prop1"][index]
        )

    columns = tables.get("coord", [tables[f"coord{k}"] for k in "xyz" if f"coord{k}" in tables])
    raw, first = Raw(np.array(columns, float).T, []), 1
    for key in sorted(types, key=lambda key: int(key[7:])):
        kind = next((k for pattern, k in _KINDS.items() if re.match(pattern, types[key])), None)
        nodes = tables[key].astype(np.int64) - 1
        if kind is None:
            raise unsupported(f"Exodus elements of type {types[key][:40]}")
        if kind == "quad":
            kind = {2: "line", 3: "triangle", 6: "triangle"}.get(nodes.shape[1], kind)
        raw.blocks.append(Block(kind, nodes, groups=(title("eb", key),)))
        sides = _SIDES.get(kind, [])
        in_space = types[key].startswith("TRI") and len(columns) == 3  # a QUAD is never a shell
        if raw.blocks[-1].dim == 2 and ("SHELL" in types[key] or in_space):
            sides = ["".join(map(str, range(len(sides))))] * 2 + sides  # its two faces come first
        for side_set in (key for key in tables if key.startswith("elem_ss")):
            element, side = tables[side_set] - first, tables[side_set.replace("elem", "side")]
            in_block = (element >= 0) & (element < len(nodes))
            for k in np.unique(side[in_block]):
                marked = Block(kind, nodes[element[in_block & (side == k)]])
                corners = [int(corner) for corner in sides[k - 1]]
                raw.blocks.append(
                    face_of(marked, corners, title("ss", side_set))._replace(alias=True)
                )
        first += len(nodes)
    taken = {title("ss", key) for key in tables if key.startswith("elem_ss")}
    for key in (key for key in tables if key.startswith("node_ns")):
        clashes = (name := title("ns", key)) in taken and name.isdigit()  # each sort counts from 1
        raw.node_sets[f"nodeset={name}" if clashes else name] = tables[key] - 1
    return raw
