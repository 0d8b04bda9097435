"""VTK's own formats, read by VTK. See ``helper``."""

import html
import math
import os
import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from .._compiled import Array
from .._errors import InputError
from .fields import labelled
from .raw import KINDS, Block, Raw, damaged, joined, unsupported
from .references import beside

MAX_LATTICE = 4_000_000  # points in a structured grid, which a header alone can claim
_PACKING = 1100  # the most that zlib compresses by

_CODES = {
    "vertex": (1,),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "polygon": (7,),
    "quad": (8, 9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_KINDS = {code: kind for kind, codes in _CODES.items() for code in codes}
_CHAINS = {2: ("vertex", 1), 4: ("line", 2), 6: ("triangle", 3)}  # polyvertex, polyline, strip
_LATTICE_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixel, voxel
_REFERENCE = re.compile(rb"<(?:Piece[^>]*?Source|DataSet[^>]*?file)=([\"'])(?!\1)(.*?)\1")
_HIDDEN = 32  # a bit of vtkGhostType


def _limit_lattice(points: int) -> None:
    if points > MAX_LATTICE:
        raise InputError(
            f"Its header (DIMENSIONS or Extent) claims {points:,} points, and the limit for a "
            f"structured grid is {MAX_LATTICE:,}. Save a coarser one."
        )


def _check_headers(data: bytes, legacy: bool) -> None:
    if legacy:
        words = (
            rb"POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA|POLYGONS|LINES|VERTICES|\w_COORDINATES"
        )
        counts = re.findall(
            rb"^(?:%b|TRIANGLE_STRIPS)\s+(\d+)(?: +(\d+))?" % words, data, re.M | re.I
        )
        sizes = re.findall(rb"^DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", data, re.M | re.I)
        lattices, room = [math.prod(map(int, size)) for size in sizes], len(data)
        room = MAX_LATTICE if lattices else room
    else:
        counts = re.findall(rb"NumberOf(?:Points|Cells|Polys|Lines|Strips)=[\"']\s*(\d+)()", data)
        extents = [list(map(int, e.split())) for e in re.findall(rb"Extent=[\"']([-\d\s]+)", data)]
        lattices = [math.prod(b - a + 1 for a, b in zip(e[::2], e[1::2])) for e in extents]
        room = len(data) * (_PACKING if b"compressor" in data[:2000] else 1)
    _limit_lattice(max(lattices, default=0))
    if (claimed := max((int(n) for pair in counts for n in pair if n), default=0)) > room:
        raise damaged(f"a header claims {claimed:,} entries, more than the file holds")


def read(path: Path, data: bytes, name: str) -> Raw:
    """Read a VTK file. Its format's ``name`` is ``"vtk"``, ``"vtkhdf"``, or an XML file's type."""
    if name == "Collection":
        first = re.search(rb"file=[\"']([^\"']{1,200})", data)
        example = f", such as {first[1].decode(errors='replace')}" if first else ""
        raise InputError(f"It is a list of files (.pvd). Give one of those{example}.")
    if name != "vtkhdf":
        _check_headers(data, legacy=name == "vtk")
    in_pieces = name.endswith(("UnstructuredGrid", "PolyData"))
    parts = len(re.findall(rb"<Piece\b", data)) if in_pieces else 1
    if not parts:
        raise damaged("it has no Piece")
    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    with tempfile.TemporaryDirectory() as folder:
        reader, source = _reader(name), Path(folder, "mesh")
        if others := _REFERENCE.findall(data if name != "vtk" else b""):
            for _, other in others:  # VTK would leave out a piece that is missing
                beside(html.unescape(os.fsdecode(other)), path)
            source = path
        else:
            source.write_bytes(data + b"\n")
        reader.SetFileName(str(source))
        pieces = []
        for part in range(parts):
            reader.UpdatePiece(part, parts, 0)
            if log.GetOutput():
                break
            pieces += pieces_of(reader.GetOutputDataObject(0))
    if not log.GetOutput():
        return joined(pieces) if pieces else Raw(np.empty((0, 3)), [])
    complaint = re.sub(r"^.*?line \d+\s*(\w+ \(\w+\):)?", "", log.GetOutput(), flags=re.S).strip()
    listed = name in ("vtk", "UnstructuredGrid") and b"STRUCTURED_POINTS" not in data[:999]
    if parts == 1 and listed:
        from . import library

        with suppress(Exception):  # meshio is more lenient about fields
            return library.read(path, data, "vtk" if name == "vtk" else "vtu")
    if name not in ("vtk", "vtkhdf") and b"</VTKFile>" not in data[-200:]:
        raise damaged("it does not end with </VTKFile>")
    if name == "vtk" and re.match("Error reading (ascii|binary)|Premature EOF", complaint):
        raise damaged("a section does not hold the entries that its header claims")
    raise ValueError(complaint.partition("\n")[0].replace(str(source), path.name))


def _reader(name: str) -> Any:
    if name == "vtkhdf":
        from vtkmodules.vtkIOHDF import vtkHDFReader

        return vtkHDFReader()
    if name == "vtk":
        reader = vtkIOLegacy.vtkGenericDataObjectReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
        return reader
    kind = {"vtkMultiBlockDataSet": "MultiBlockData"}.get(name, name.removeprefix("vtk"))
    if not hasattr(vtkIOXML, f"vtkXML{kind}Reader") or re.search("AMR|HyperTree|Table", kind):
        raise unsupported(f"the VTK type {name[:40]}", "Save one unstructured grid, as .vtu")
    return getattr(vtkIOXML, f"vtkXML{kind}Reader")()


def pieces_of(tree: Any, title: str = "") -> list[Raw]:
    """The data sets in a tree of blocks. Each is in a group with its block's name."""
    if tree is None or not tree.IsA("vtkCompositeDataSet"):
        return [_piece(tree, title)] if tree is not None and tree.GetNumberOfCells() else []
    walk, pieces = tree.NewIterator(), []
    walk.InitTraversal()
    while not walk.IsDoneWithTraversal():
        named = walk.HasCurrentMetaData() and walk.GetCurrentMetaData().Get(tree.NAME())
        pieces += pieces_of(walk.GetCurrentDataObject(), named or title)
        walk.GoToNextItem()
    return pieces


def _piece(data_set: Any, title: str) -> Raw:
    grid = data_set
    if not grid.IsA("vtkUnstructuredGrid"):
        if not grid.IsA("vtkPolyData"):  # within another file, its header has not been seen
            _limit_lattice(grid.GetNumberOfPoints())
        append = vtkAppendFilter()
        append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
        append.AddInputData(data_set)
        append.Update()
        grid = append.GetOutput()
    cells, table = grid.GetCells(), grid.GetCellData()
    offsets = vtk_to_numpy(cells.GetOffsetsArray())
    links = vtk_to_numpy(cells.GetConnectivityArray())
    codes, sizes = _cell_types(grid), np.diff(offsets)
    fields = {}
    for array in filter(None, map(table.GetArray, range(table.GetNumberOfArrays()))):
        name = array.GetName() or ""
        if array.GetNumberOfTuples() == len(sizes) and not array.IsA("vtkBitArray"):
            fields[name.decode("latin-1") if isinstance(name, bytes) else name] = vtk_to_numpy(
                array
            )
    if "vtkGhostType" in fields:
        codes = np.where(fields["vtkGhostType"] & _HIDDEN, 0, codes)
    blocks: list[Block] = []
    sorts = codes.astype(np.int64) << 32 | sizes
    for sort in np.unique(sorts[codes > 0]):
        chosen, code, size = np.flatnonzero(sorts == sort), int(sort >> 32), int(sort & 0xFFFFFFFF)
        nodes = links[offsets[chosen, None] + np.arange(size)].astype(np.int64)
        if code in _CHAINS:
            kind, count = _CHAINS[code]
            windows = np.lib.stride_tricks.sliding_window_view(nodes, count, axis=1)
            nodes = windows.reshape(-1, count)
            chosen = np.repeat(chosen, size - count + 1)
            distinct = (np.diff(np.sort(nodes), axis=1) > 0).all(axis=1)
            nodes, chosen = nodes[distinct], chosen[distinct]
        elif code in _KINDS:
            kind, nodes = _KINDS[code], nodes[:, _LATTICE_ORDER.get(code, np.s_[:])]
            if size < (KINDS[kind][1] or 3):
                raise damaged(f"a {kind} has {size} nodes")
        else:
            what = "polyhedra" if code == 42 else f"cells of VTK's type {code}"
            raise unsupported(what, "Apply ParaView's Tetrahedralize filter first")
        block, *groups = labelled(kind, nodes, {key: v[chosen] for key, v in fields.items()})
        blocks += [block._replace(groups=(title,) if title else ()), *groups]
    return Raw(vtk_to_numpy(grid.GetPoints().GetData()).astype(float), blocks)


def _cell_types(grid: Any) -> Array:
    older = getattr(grid, "GetCellTypesArray", None)
    return vtk_to_numpy(older() if older else grid.GetCellTypes())
