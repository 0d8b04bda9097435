"""Netgen's .vol files. meshio refuses the newer ones, and loses a name that two groups share."""

import re

from .raw import Raw, damaged, mixed, unsupported
from .stream import decode_name, numbers

_FACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}
_SOLIDS = {
    **dict.fromkeys((4, 10), "tetra"),
    **dict.fromkeys((5, 13), "pyramid"),
    **dict.fromkeys((6, 12, 15), "wedge"),
    **dict.fromkeys((8, 20), "hexahedron"),
}

Row = list[bytes]
Cell = tuple[str, list[int], int]  # its kind, its nodes from 0, and its label


def _sections(data: bytes) -> dict[bytes, list[Row]]:
    """Give each section's rows, without their count. The geometry after the mesh is ignored."""
    mesh = re.split(rb"^endmesh", re.sub(rb"^#.*", b"", data, flags=re.M), flags=re.M)[0]
    parts, sections = re.split(rb"^[ \t]*([a-z]\w*)[ \t]*$", mesh, flags=re.M), {}
    for key, body in zip(parts[1::2], parts[2::2]):
        rows = [words for line in body.split(b"\n") if (words := line.split())]
        counted = key.startswith((b"points", b"pointel", b"edgeseg", b"surfaceel", b"volumeel"))
        if counted and int(rows[0][0]) != len(rows) - 1:
            raise damaged(f"its {key.decode()} are not the {int(rows[0][0]):,} that it claims")
        sections[key] = rows[1:]
    return sections


def _element(kinds: dict[int, str], label: bytes, row: Row) -> Cell:
    """Give the cell in a ``row`` that has the count of its nodes, and then the nodes."""
    if (count := int(row[0])) not in kinds:
        raise unsupported(f"Netgen elements with {count} nodes")
    return kinds[count], [int(word) - 1 for word in row[1 : 1 + count]], int(label)


def _cell(section: bytes, row: Row) -> Cell:
    if section == b"volumeelements":
        return _element(_SOLIDS, row[0], row[1:])
    if section.startswith(b"surfaceelements"):
        return _element(_FACES, row[1], row[4:])
    if section == b"pointelements":
        return "vertex", [int(row[0]) - 1], int(row[1])
    if section == b"edgesegmentsgi3":  # its last number counts the edge descriptors from 0
        return "line", [int(word) - 1 for word in row[:2]], int(row[6]) + 1
    return "line", [int(word) - 1 for word in row[2:4]], int(row[0])


def read(data: bytes) -> Raw:
    sections = _sections(data)
    dim = int(match[1]) if (match := re.search(rb"^dimension\s+(\d)", data, re.M)) else 3
    listed = (key for key in sections if re.fullmatch(rb"\w+elements\w*|edgesegments\w*", key))
    blocks = mixed(_cell(key, row) for key in listed for row in sections[key])
    names = {
        (dim - codimension, int(number)): decode_name(b" ".join(name))
        for codimension, key in enumerate((b"materials", b"bcnames", b"cd2names"))
        for number, *name in sections.get(key, [])
        if name
    }
    rows = sections[b"points"]
    return Raw(numbers(b" ".join(map(b" ".join, rows))).reshape(len(rows), -1), blocks, names)
