"""Netgen's .vol files. meshio refuses the newer ones, and loses a name that two groups share."""

import re

import numpy as np

from .._compiled import Array
from .._errors import InputError
from .raw import Raw, damaged, mixed, unsupported
from .stream import decode_name, numbers, without_comments

_FACES = {0: "triangle", 3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}  # 0 stands for 3
_SOLIDS = {
    **dict.fromkeys((4, 10), "tetra"),
    **dict.fromkeys((5, 13), "pyramid"),
    **dict.fromkeys((6, 12, 15), "wedge"),
    **dict.fromkeys((8, 20), "hexahedron"),
}
_CELL_SECTIONS = rb"(?:point|volume|surface)elements(?:gi|uv)?|edgesegments(?:gi\d?)?"
_NAME_SECTIONS = b"materials", b"bcnames", b"cd2names"
_OTHER_SECTIONS = rb"points|dimension|identifications|identificationtypes"
_HEADING = re.compile(
    rb"^[ \t]*(%b)\s+(\d+)\b" % b"|".join([_CELL_SECTIONS, _OTHER_SECTIONS, *_NAME_SECTIONS]), re.M
)
_WORDS = re.compile(rb"^[ \t]*(?!nan|inf)[A-Za-z]", re.M)  # a line that ends a section's rows
_PERIODIC = 2  # the type of an identification that joins two sides

Row = list[bytes]
Cell = tuple[str, list[int], int]  # its kind, its nodes from 0, and its label


def _sections(data: bytes) -> dict[bytes, tuple[int, bytes]]:
    """Give the count and the body of each section that bears on the domain.

    Netgen itself passes over all other text, such as headings, the coefficients of curved cells,
    and the geometry after the mesh.
    """
    mesh = re.split(rb"^[ \t]*endmesh", data, maxsplit=1, flags=re.M)[0]
    mesh, sections = re.sub(rb"^[ \t]*#.*", b"", mesh, flags=re.M), {}
    for heading in _HEADING.finditer(mesh):
        end = _WORDS.search(mesh, heading.end())
        sections[heading[1]] = int(heading[2]), mesh[heading.end() : end.start() if end else None]
    return sections


def _lines(body: bytes) -> list[Row]:
    return [words for line in body.split(b"\n") if (words := line.split())]


def _rows(key: bytes, count: int, body: bytes) -> list[Row]:
    """Give a section's ``count`` rows. Older versions put each edge segment on two lines."""
    rows = _lines(without_comments(body))
    if key.startswith(b"edgesegments") and len(rows) == 2 * count:
        rows = [first + second for first, second in zip(rows[::2], rows[1::2])]
    if len(rows) != count:
        raise damaged(f"its {key.decode()} are not the {count:,} that it claims")
    return rows


def _element(kinds: dict[int, str], label: bytes, row: Row) -> Cell:
    """Give the cell in a ``row`` that has the count of its nodes, and then the nodes."""
    if (count := int(row[0])) not in kinds:
        raise unsupported(f"Netgen elements with {count} nodes")
    return kinds[count], [int(word) - 1 for word in row[1 : 1 + (count or 3)]], int(label)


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


def _periodic_links(sections: dict[bytes, tuple[int, bytes]], points: Array) -> list[Array]:
    """Give a link for each identification that is periodic. Others mark surfaces that are close."""
    rows, types = (
        numbers(sections.get(key, (0, b""))[1], int)
        for key in (b"identifications", b"identificationtypes")
    )
    rows = rows.reshape(-1, 3) - 1  # two nodes, and the identification that they belong to
    used = np.intersect1d(np.flatnonzero(types == _PERIODIC), rows[:, 2])
    return [points[rows[rows[:, 2] == number, :2].T] for number in used]


def read(data: bytes) -> Raw:
    sections = _sections(data)
    if b"points" not in sections:
        if sections:
            raise damaged("it has no points")
        raise InputError("It is no Netgen mesh in text. Save it from Netgen as .vol or .vol.gz.")
    dim = sections.get(b"dimension", (3, b""))[0]
    listed = (key for key in sections if re.fullmatch(_CELL_SECTIONS, key))
    blocks = mixed(_cell(key, row) for key in listed for row in _rows(key, *sections[key]))
    names = {
        (dim - codimension, int(number)): decode_name(b" ".join(name))
        for codimension, key in enumerate(_NAME_SECTIONS)
        for number, *name in _lines(sections.get(key, (0, b""))[1])
        if name
    }
    rows = _rows(b"points", *sections[b"points"])
    if len({len(row) for row in rows}) > 1:
        raise damaged("its points have different numbers of coordinates")
    points = numbers(b" ".join(map(b" ".join, rows))).reshape(len(rows), -1 if rows else 3)
    return Raw(points[:, :dim], blocks, names, periodic=_periodic_links(sections, points))
