"""Gmsh's formats 1, 2, 4.0 and 4.1, in text and binary.

meshio's reader fails on ``Mesh.SaveAll``, trusts the counts in headers, and keeps one physical
group for each entity.
"""

import re
from collections.abc import Iterator

import numpy as np

from .._compiled import Array
from .._errors import InputError
from .fields import scikit_fem_groups
from .gmsh_periodic import links
from .raw import Block, Raw, damaged, mixed, renumbered, unsupported
from .stream import Cursor, decode_name

_NODES_BY_TYPE = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30},
}
_TYPES = {code: (kind, n) for kind, codes in _NODES_BY_TYPE.items() for code, n in codes.items()}
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")

Names = dict[tuple[int, int], str]
Sections = dict[str, bytes]
Entities = dict[tuple[int, int], list[int]]  # the physical groups, by dimension and tag


def read(data: bytes) -> Raw:
    listed = list(_sections(data))
    sections = dict(listed)

    def every(name: str) -> list[bytes]:
        return [body for other, body in listed if other == name]

    if "NOD" in sections and "ELM" in sections:
        return _read_1(every("NOD"), every("ELM"))
    if "MeshFormat" not in sections:
        raise InputError("It has no $MeshFormat section. Save it from Gmsh in format 2.2 or 4.1.")
    if "ParametricNodes" in sections:
        raise unsupported("$ParametricNodes", "Save it with Mesh.SaveParametric = 0")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"It has no ${name} section. Mesh the geometry, then save it.")
    line, _, probe = sections["MeshFormat"].partition(b"\n")
    version, binary, size = (float(word) for word in line.split())
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}[probe[:4]] if binary else None
    rows = re.findall(rb'^\s*(\d)\s+(\d+)\s+"(.*)"', b"".join(every("PhysicalNames")), re.M)
    names = {(int(dim), int(tag)): decode_name(name) for dim, tag, name in rows if name}
    if 2 <= version < 3:
        nodes, top = [_nodes_2(body, order) for body in every("Nodes")], 0
        blocks = [block for body in every("Elements") for block in _elements_2(body, order)]
    elif 4 <= version < 5:
        layout = _Layout4(version < 4.1, order, f"u{int(size)}")
        entities = layout.entities(sections)
        nodes = [layout.nodes(body) for body in every("Nodes")]
        blocks = [b for body in every("Elements") for b in layout.elements(body, entities, names)]
        top = max((dim for dim, _ in entities), default=0)
    else:
        raise InputError(f"It is in Gmsh format {version:g}. Save it in format 2.2 or 4.1.")
    if max((block.dim for block in blocks), default=0) < top:
        what = ("Curve", "Surface", "Volume")[top - 1]
        raise InputError(
            f"Its geometry is {top}D, but it has no {top}D cells. Gmsh saves only cells that are "
            f"in a physical group: add a Physical {what}, and mesh with `gmsh -{top}`."
        )
    if len(blocks) == 1:
        fields = dict(
            filter(None, (_scikit_fem_field(body, order) for body in every("ElementData")))
        )
        blocks += scikit_fem_groups(blocks[0], fields)
    raw = _raw(nodes, blocks, names)
    for body in every("Periodic"):
        tags = np.concatenate([tags for _, tags in nodes])
        raw.periodic += links(body, version, order, f"u{int(size)}", raw.points, tags)
    return raw


def _raw(nodes: list[tuple[Array, Array]], blocks: list[Block], names: Names) -> Raw:
    points, tags = nodes[0] if len(nodes) == 1 else map(np.concatenate, zip(*nodes))
    return Raw(points, renumbered(tags, blocks), names)


def _read_1(nodes: list[bytes], elements: list[bytes]) -> Raw:
    rows = []
    for body in elements:
        cursor = Cursor(body, dtype=np.int64)
        for _ in range(cursor.integers(int, 1)[0]):
            _, code, group, _, count = cursor.integers(int, 5)
            rows.append((_cell_type(code)[0], cursor.integers(int, count), abs(group)))
        cursor.finish()
    return _raw([_nodes_2(body, None) for body in nodes], mixed(rows), {})


def _scikit_fem_field(body: bytes, order: str | None) -> tuple[str, Array] | None:
    header = re.match(rb'\s*1\s+"(skfem:.*)"\s+1\s+\S+\s+3\s+\d+\s+1\s+(\d+)\r?\n', body)
    if header is None:
        return None
    cursor, count = Cursor(body[header.end() :], order), int(header[2])
    if order is None:
        return decode_name(header[1]), cursor.table(float, count, 2)[:, 1]
    return decode_name(header[1]), cursor.table([("tag", "i4"), ("x", "f8")], count)["x"][:, 0]


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the body of each section.

    The format lets a section come more than once, and says that unknown ones are comments.
    """
    at = 0
    while match := _SECTION.search(data, at):
        closing = b"$END" if match[1] in (b"NOD", b"ELM") else b"$End"
        end = data.find(closing + match[1], match.end())
        if end < 0:
            raise damaged(f"its ${match[1].decode()} section has no end")
        yield match[1].decode(), data[match.end() : end]
        at = end + 4


def _cell_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise InputError(f"It has cells of Gmsh type {code}. Save it with Mesh.ElementOrder = 1.")
    return _TYPES[code]


def _tagged_points(cursor: Cursor, count: int, extra: int = 0) -> tuple[Array, Array]:
    """Rows of a tag, three coordinates and ``extra`` parameters."""
    if cursor.order is None:
        rows = cursor.table(float, count, 4 + extra)
        return rows[:, 1:4], rows[:, 0]
    rows = cursor.table([("tag", "i4"), ("x", "f8", 3 + extra)], count)[:, 0]
    return rows["x"][:, :3], rows["tag"]


def _nodes_2(body: bytes, order: str | None) -> tuple[Array, Array]:
    count, _, rows = body.lstrip().partition(b"\n")
    cursor = Cursor(rows, order)
    nodes = _tagged_points(cursor, int(count))
    cursor.finish()
    return nodes


def _run(cursor: Cursor, width: int, same: slice, limit: int) -> Array:
    """The next rows that agree with the first in the columns ``same``."""
    count, limit = 1, min(limit, cursor.left("i4") // width)
    while count < limit:
        rows = cursor.peek("i4", min(8 * count, limit), width)[:, same]
        differs = (rows != rows[0]).any(axis=1)
        if differs.any():
            return cursor.table("i4", int(differs.argmax()), width)
        count = len(rows)
    return cursor.table("i4", count, width)


def _elements_2(body: bytes, order: str | None) -> list[Block]:
    count, _, listing = body.lstrip().partition(b"\n")
    cursor, left, blocks = Cursor(listing, order, np.int64), int(count), []
    while left > 0:
        first, second, tags = (int(value) for value in cursor.peek("i4", 3).ravel())
        kind, nodes = _cell_type(second if order is None else first)
        if tags < 0 or (order is not None and second < 1):
            raise damaged("a cell's header has a negative count")
        if order is None:
            rows = _run(cursor, 3 + tags + nodes, np.s_[1:3], left)[:, 3:]
        elif second == 1:  # Gmsh itself gives each cell a header of its own
            rows = _run(cursor, 4 + tags + nodes, np.s_[:3], left)[:, 4:]
        else:
            cursor.table("i4", 3)
            rows = cursor.table("i4", second, 1 + tags + nodes)[:, 1:]
        blocks.append(Block(kind, rows[:, tags:], np.abs(rows[:, 0]) if tags else None))
        left -= len(rows)
    cursor.finish()
    return blocks


class _Layout4:
    """A reader of the sections of Gmsh's formats 4.0, which is the ``old`` one, and 4.1.

    ``order`` is the byte order, or None for text. ``size`` is the type of a count.
    """

    def __init__(self, old: bool, order: str | None, size: str) -> None:
        self.old, self.order, self.size = old, order, size

    def _list(self, cursor: Cursor, width: int = 1) -> list[int]:
        return cursor.integers("i4", width * cursor.integers(self.size, 1)[0])

    def entities(self, sections: Sections) -> Entities:
        entities: Entities = {}
        for name in ("Entities", "PartitionedEntities"):
            if name not in sections:
                continue
            cursor, partitioned = Cursor(sections[name], self.order), name != "Entities"
            if partitioned:
                cursor.table(self.size, 1)
                self._list(cursor, 2)
            for dim, count in enumerate(cursor.integers(self.size, 4)):
                for _ in range(count):
                    tag, *parent = cursor.integers("i4", 3 if partitioned else 1)
                    if partitioned:
                        self._list(cursor)
                    cursor.table("f8", 6 if dim or self.old else 3)
                    groups = [abs(group) for group in self._list(cursor)]
                    entities[dim, tag] = groups if parent[:1] in ([], [dim]) else []
                    if dim:
                        self._list(cursor)
        return entities

    def _headers(self, cursor: Cursor) -> Iterator[tuple[int, int, int, int]]:
        """Each block's dimension, entity, type and count."""
        blocks, total = cursor.integers(self.size, 2 if self.old else 4)[:2]
        entries = 0
        for _ in range(blocks):
            first, second, kind = cursor.integers("i4", 3)
            count = cursor.integers(self.size, 1)[0]
            entries += count
            yield (second, first, kind, count) if self.old else (first, second, kind, count)
        if entries != total:
            raise damaged(f"a header claims {total:,} entries, and the file holds {entries:,}")
        cursor.finish()

    def nodes(self, body: bytes) -> tuple[Array, Array]:
        cursor = Cursor(body, self.order)
        parts = [(np.empty((0, 3)), np.empty(0))]
        for dim, _, parametric, count in self._headers(cursor):
            extra = dim if parametric else 0
            if self.old:
                parts.append(_tagged_points(cursor, count, extra))
            else:
                tags = cursor.table(self.size, count).ravel()
                parts.append((cursor.table("f8", count, 3 + extra)[:, :3], tags))
        return np.vstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def elements(self, body: bytes, entities: Entities, names: Names) -> list[Block]:
        cursor, blocks = Cursor(body, self.order, np.int64), []
        for dim, entity, code, count in self._headers(cursor):
            kind, nodes = _cell_type(code)
            rows = cursor.table("i4" if self.old else self.size, count, 1 + nodes)
            groups = tuple(names.get((dim, g), str(g)) for g in entities.get((dim, entity), []))
            blocks.append(Block(kind, rows[:, 1:].astype(np.int64, copy=False), groups=groups))
        return blocks
