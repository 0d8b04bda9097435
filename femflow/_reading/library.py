"""The formats that meshio reads, with guards against its hangs and its trust. See ``helper``."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio._helpers import reader_map

from .fields import labelled
from .raw import KINDS, Block, Raw, damaged, unsupported

_TAKE_PATHS = {"vtu", "medit", "cgns", "h5m", "hmf", "ugrid"}
_TAKE_TEXT = {"permas", "tecplot", "wkt"}
_SEVERAL = {  # meshio would read the first of these alone
    "tecplot": (rb"^\s*ZONE\b", "Tecplot zones"),
    "permas": (rb"^\s*\$ENTER\s+COMPONENT", "PERMAS components"),
}


class _Ending:
    """A file that raises if it is read past its end again and again, so that no reader hangs."""

    misses = 0

    def readline(self, size: Any = -1) -> Any:
        return self._counted(super().readline(size))  # type: ignore[misc]

    def read(self, size: Any = -1) -> Any:
        chunk = super().read(size)  # type: ignore[misc]
        return self._counted(chunk) if size else chunk

    def _counted(self, chunk: Any) -> Any:
        self.misses += not chunk
        if self.misses > 20:
            raise damaged("it ends too soon")
        return chunk


class _Bytes(_Ending, io.BufferedReader):
    pass


class _Text(_Ending, io.TextIOWrapper):
    pass


def _check_ply(data: bytes) -> None:
    header, end, body = data.partition(b"end_header")
    total = 0
    for element, count in re.findall(rb"^element\s+(\w+)\s+(\d+)", header, re.M):
        if element in (b"tristrips", b"range_grid"):
            raise unsupported(f"the PLY element {element.decode()}", "Export faces")
        total += int(count) * (element in (b"vertex", b"face"))
    if total > (body.count(b"\n") if re.search(rb"format\s+ascii", header) else len(body)):
        raise damaged(f"a header claims {total:,} entries, more than the file holds")
    if header.startswith(b"ply") and not end:
        raise damaged("its header has no end")


def read(path: Path, data: bytes, name: str) -> Raw:
    if name == "ply":
        _check_ply(data)
    if name in _SEVERAL and len(re.findall(_SEVERAL[name][0], data, re.I | re.M)) > 1:
        raise unsupported(f"several {_SEVERAL[name][1]}", "Merge them, or convert it to .vtu")
    with contextlib.redirect_stderr(io.StringIO()) as log, contextlib.redirect_stdout(log):
        raw = converted(_read_copy(path, data, name))
    for line in log.getvalue().splitlines():
        if re.search("cannot handle|support|skip", line, re.I) and re.search(
            "cell|elem", line, re.I
        ):
            raise unsupported(f"cells that meshio leaves out ({line:.100})")
    raw.weld = name == "ply"
    return raw


def _read_copy(path: Path, data: bytes, name: str) -> Any:
    """Give meshio's mesh. It wants a real file, so it reads a copy with the cleaned ``data``."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name.lower().removesuffix(".gz"))
        copy.write_bytes(data)
        if name in _TAKE_PATHS:
            return reader_map[name](str(copy))
        with _Bytes(io.FileIO(copy)) as file:
            if name == "vtk":
                return meshio.vtk._main.read_buffer(file)
            return reader_map[name](_Text(file, "utf-8", "replace") if name in _TAKE_TEXT else file)


def converted(mesh: Any) -> Raw:
    blocks = []
    for k, cells in enumerate(mesh.cells):
        kind = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        kind = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(kind, kind)
        if kind not in KINDS:
            raise unsupported(f"cells of type {cells.type}", "Triangulate it first")
        nodes = np.asarray(cells.data, np.int64)
        blocks += labelled(kind, nodes, {key: v[k] for key, v in mesh.cell_data.items()})
        sets = {name: members[k] for name, members in mesh.cell_sets.items() if k < len(members)}
        blocks += [
            Block(kind, nodes[chosen], groups=(name,), alias=True)
            for name, chosen in sets.items()
            if chosen is not None
        ]
    names = {
        (int(value[1]), int(value[0])): key
        for key, value in mesh.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }
    return Raw(np.asarray(mesh.points), blocks, names)
