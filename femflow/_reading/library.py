"""The formats that meshio reads, with guards against its hangs, its prints and its trust."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio._helpers import reader_map

from .._errors import InputError
from .raw import KINDS, Block, Raw, damaged

_COUNTS = {
    "vtk": rb"^(?:POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA)\s+(\d+)(?: +(\d+))?",
    "ply": rb"^element\s+\w+\s+(\d+)()",
    "dolfin-xml": rb"<(?:vertices|cells)\s+size=[\"'](\d+)()",
}
_TAKE_PATHS = {
    "vtu",
    "dolfin-xml",
    "medit",
    "cgns",
    "exodus",
    "h5m",
    "hmf",
    "med",
    "netgen",
    "ugrid",
}
_TAKE_TEXT = {"avsucd", "nastran", "permas", "su2", "tecplot", "wkt"}
_LABELS = ("gmsh:physical", "medit:ref", "CellEntityIds", "name_to_read", "su2:tag", "netgen:index")


class _Ending:
    """A file that refuses to be read past its end for ever."""

    misses = 0

    def readline(self, size: Any = -1) -> Any:
        line = super().readline(size)  # type: ignore[misc]
        self.misses += not line
        if self.misses > 20:
            raise damaged("it ends too soon")
        return line


class _Bytes(_Ending, io.BufferedReader):
    pass


class _Text(_Ending, io.TextIOWrapper):
    pass


def format_of(path: Path) -> str | None:
    for suffix, formats in meshio.extension_to_filetypes.items():
        if path.name.lower().endswith(suffix) and formats[0] in reader_map:
            return formats[0]
    return None


def read(path: Path, data: bytes, name: str) -> Raw:
    counts = re.findall(_COUNTS[name], data, re.M | re.I) if name in _COUNTS else []
    for count in (int(word) for pair in counts for word in pair if word):
        if count > len(data):
            raise damaged(f"a header claims {count:,} entries, more than the file holds")
    log = io.StringIO()
    with (
        contextlib.redirect_stdout(log),
        contextlib.redirect_stderr(log),
        warnings.catch_warnings(action="ignore"),
    ):
        meshes = _read_xdmf(path, data) if name == "xdmf" else [_read_copy(path, data, name)]
    if "cannot handle" in log.getvalue():  # meshio has left those cells out
        raise InputError("It has cells of a type that meshio cannot read. Triangulate it first.")
    names = {
        (int(value[1]), int(value[0])): key
        for key, value in meshes[0].field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }
    blocks = [block for mesh in meshes for block in _blocks(mesh)]
    return Raw(np.asarray(meshes[0].points), blocks, names, weld=name == "ply")


def _read_copy(path: Path, data: bytes, name: str) -> Any:
    """meshio wants a real file, so it gets a copy with the text cleaned."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name.lower())
        copy.write_bytes(data)
        if name == "dolfin-xml":
            _check_dolfin(data)
        if name in _TAKE_PATHS or copy.suffix == ".gz":
            return reader_map[name](str(copy))
        with _Bytes(io.FileIO(copy)) as file:
            if name == "vtk":
                return meshio.vtk._main.read_buffer(file)
            return reader_map[name](_Text(file, "utf-8", "replace") if name in _TAKE_TEXT else file)


def _check_dolfin(data: bytes) -> None:
    """meshio would leave the entries that are not listed to chance."""
    for table in ElementTree.fromstring(data).iter():
        if table.tag in ("vertices", "cells"):
            indices = sorted(int(entry.attrib["index"]) for entry in table)
            if indices != list(range(int(table.attrib["size"]))):
                raise damaged(f"its {table.tag} do not match their header")


def _read_xdmf(path: Path, data: bytes) -> list[Any]:
    """The first grid, then any that tag its facets, as DOLFINx writes them."""
    root = ElementTree.fromstring(data)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = list(root.iter("Geometry"))
    if not grids or not geometries:
        raise InputError("It has no Topology or no Geometry. Save the mesh with its data.")
    for item in root.iter("DataItem"):
        item.attrib.setdefault("Format", "XML")
        if item.attrib["Format"] == "XML":
            item.set("Precision", "8")
    for topology in root.iter("Topology"):  # DOLFINx's spelling
        for key in ("Type", "TopologyType"):
            if topology.get(key) == "PolyLine":
                topology.set(key, "Polyline")
    reader = meshio.xdmf.main.XdmfReader(path)
    meshes: list[Any] = []
    for grid in grids:
        if meshes and grid.find("Geometry") is not None:  # another mesh, or a later time
            continue
        single = ElementTree.Element("Xdmf")
        alone = ElementTree.SubElement(ElementTree.SubElement(single, "Domain"), "Grid")
        tags = [a for a in grid.findall("Attribute") if a.get("Center") == "Cell"]
        alone.extend(
            [geometries[0], *grid.findall("Topology"), *grid.findall("Information"), *tags]
        )
        old = root.get("Version", "3").startswith("2")
        mesh = reader.read_xdmf2(single) if old else reader.read_xdmf3(single)
        if not meshes or mesh.cells[0].dim < max(cells.dim for cells in meshes[0].cells):
            meshes.append(mesh)
    return meshes


def _blocks(mesh: Any) -> list[Block]:
    whole = [key for key, arrays in mesh.cell_data.items() if arrays[0].dtype.kind in "iu"]
    keys = [key for key in _LABELS if key in mesh.cell_data] or (whole if len(whole) == 1 else [])
    blocks = []
    for k, cells in enumerate(mesh.cells):
        kind = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        kind = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(kind, kind)
        nodes = np.asarray(cells.data, np.int64) if kind != "polyhedron" else np.empty(0)
        if kind == "pixel":
            kind, nodes = "quad", nodes[:, [0, 1, 3, 2]]
        if kind not in KINDS:
            raise InputError(f"It has cells of type {cells.type}. Triangulate it first.")
        labels = mesh.cell_data[keys[0]][k].reshape(len(nodes), -1)[:, 0] if keys else None
        blocks.append(Block(kind, nodes, labels))
    top = max((block.dim for block in blocks), default=0)
    for name, members in mesh.cell_sets.items():
        blocks += [
            Block(block.kind, block.nodes[chosen], groups=(name,))
            for block, chosen in zip(blocks, members)
            if block.dim < top and chosen is not None
        ]
    return blocks
