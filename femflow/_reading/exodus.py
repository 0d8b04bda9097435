"""Exodus II, from its netCDF or HDF5 tables. meshio drops its side sets. See ``helper``."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array
from .._errors import warn
from .raw import Block, Raw, damaged, face_of, unsupported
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
        r"coord[xyz]?|connect\d+|(elem|side)_ss\d+|node_ns\d+|(eb|ss|ns)_(names|prop1)|qa_records"
    )
    if data.startswith(b"CDF\x05"):
        raise unsupported("Exodus in netCDF's 64-bit data format", "Convert it with nccopy -k nc4")
    variables: Any
    if data.startswith(b"CDF"):
        from scipy.io import netcdf_file

        try:
            variables = netcdf_file(io.BytesIO(data)).variables
        except (ValueError, IndexError):
            raise damaged("it does not hold the netCDF tables that its header lists") from None
    else:
        import h5py

        variables = h5py.File(io.BytesIO(data))
    tables = {key: np.array(variables[key][...]) for key in variables if wanted.fullmatch(key)}
    types = {}
    for key in (key for key in tables if key.startswith("connect")):
        name = getattr(variables[key], "elem_type", None) or variables[key].attrs["elem_type"]
        types[key] = (name.decode() if isinstance(name, bytes) else name).upper().strip()
    return tables, types


class _Marks(NamedTuple):
    """The ``sides`` of some ``cells`` of one block that are in the side set with this ``name``."""

    name: str
    cells: Block
    sides: Array
    type: str

    def faces(self, as_shell: bool) -> Iterator[Block]:
        """Yield the sides. A shell's two faces come first, and its edges are numbered from 3."""
        corners = _SIDES.get(self.cells.kind, [])
        corners = ["".join(map(str, range(len(corners))))] * 2 * as_shell + corners
        for side in np.unique(self.sides) if corners else []:
            if not 0 < side <= len(corners):
                raise damaged(f"the side set {self.name!r} names side {side} of a {self.type}")
            marked = Block(self.cells.kind, self.cells.nodes[self.sides == side])
            face = face_of(marked, [int(k) for k in corners[side - 1]], self.name)
            yield face._replace(alias=True)


def _edge_keys(edges: Array) -> Array:
    return edges.min(axis=1) << 32 | edges.max(axis=1)


def _outlines(blocks: list[Block]) -> Array:
    """Give the keys of the edges that lie round any of the 2D blocks."""
    outlines = [np.empty(0, np.int64)]
    for block in (block for block in blocks if block.dim == 2):
        edges = np.stack([block.corners, np.roll(block.corners, 1, axis=1)], axis=2).reshape(-1, 2)
        keys, counts = np.unique(_edge_keys(edges), return_counts=True)
        outlines.append(keys[counts == 1])
    return np.concatenate(outlines)


def _triangles_are_shells(marks: list[_Marks], blocks: list[Block], by_cubit: bool) -> bool:
    """Say whether the ``marks`` on plain triangles in space number their sides as a shell's.

    Cubit's do, and have 3 to 5 for the edges. libMesh's have 1 to 3. If no number is above 3, a
    numbering fits if its edges lie on the outlines of the ``blocks``, and its faces make up whole
    blocks. If both fit or neither does, and the file was not last written ``by_cubit``, the better
    one is taken with a warning.
    """
    if not marks or any(mark.sides.max() > 3 for mark in marks):
        return True
    outlines, sizes = _outlines(blocks), {block.groups: len(block.nodes) for block in blocks}

    def misfits(as_shell: bool) -> int:
        return sum(
            not np.isin(_edge_keys(face.nodes), outlines).all()
            if face.dim == 1
            else len(face.nodes) < sizes[mark.cells.groups]
            for mark in marks
            for face in mark.faces(as_shell)
        )

    of_shells, of_plain = misfits(True), misfits(False)
    if (of_shells == 0) != (of_plain == 0):
        return of_shells == 0
    if by_cubit:
        return True
    as_shell = of_shells <= of_plain
    names = ", ".join(sorted({repr(mark.name) for mark in marks})[:10])
    warn(
        f"The side sets {names} are ambiguous: Cubit numbers a triangle's edges 3 to 5, libMesh "
        f"numbers them 1 to 3, and the geometry does not tell which is meant. They were read as "
        f"{'Cubit' if as_shell else 'libMesh'} means them. Check them, or save the mesh with two "
        "coordinates."
    )
    return as_shell


def read(path: Path, data: bytes, name: str) -> Raw:
    tables, types = _tables(data)

    def title(sort: str, key: str) -> str:
        index = int(re.sub(r"\D", "", key)) - 1
        stored = tables[f"{sort}_names"][index].tobytes() if f"{sort}_names" in tables else b""
        return decode_name(stored.partition(b"\0")[0].strip()) or str(
            tables[f"{sort}_prop1"][index]
        )

    columns = tables.get("coord", [tables[f"coord{k}"] for k in "xyz" if f"coord{k}" in tables])
    raw, first, marks = Raw(np.array(columns, float).T, []), 1, []
    for key in sorted(types, key=lambda key: int(key[7:])):
        kind = next((k for pattern, k in _KINDS.items() if re.match(pattern, types[key])), None)
        nodes = tables[key].astype(np.int64) - 1
        if kind is None:
            raise unsupported(f"Exodus elements of type {types[key][:40]}")
        if kind == "quad":
            kind = {2: "line", 3: "triangle", 6: "triangle"}.get(nodes.shape[1], kind)
        raw.blocks.append(Block(kind, nodes, groups=(title("eb", key),)))
        for side_set in (key for key in tables if key.startswith("elem_ss")):
            element, side = tables[side_set] - first, tables[side_set.replace("elem", "side")]
            if (in_block := (element >= 0) & (element < len(nodes))).any():
                cells = raw.blocks[-1]._replace(nodes=nodes[element[in_block]])
                marks.append(_Marks(title("ss", side_set), cells, side[in_block], types[key]))
        first += len(nodes)
    plain = [mark for mark in marks if mark.cells.dim == 2 and "SHELL" not in mark.type]
    triangles = [mark for mark in plain if mark.cells.kind == "triangle"]
    by_cubit = tables.get("qa_records", np.empty(0))[-1:].tobytes().upper().startswith(b"CUBIT")
    is_shell = {
        "triangle": len(columns) == 3 and _triangles_are_shells(triangles, raw.blocks, by_cubit),
        "quad": any(mark.cells.kind == "quad" and mark.sides.max() > 4 for mark in plain),
    }
    for mark in marks:
        as_shell = mark.cells.dim == 2 and ("SHELL" in mark.type or is_shell[mark.cells.kind])
        raw.blocks += mark.faces(as_shell)
    taken = {title("ss", key) for key in tables if key.startswith("elem_ss")}
    for key in (key for key in tables if key.startswith("node_ns")):
        clashes = (name := title("ns", key)) in taken and name.isdigit()  # each sort counts from 1
        raw.node_sets[f"nodeset={name}" if clashes else name] = tables[key] - 1
    return raw
