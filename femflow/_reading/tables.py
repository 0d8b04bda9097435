"""Formats that are tables of numbers: Medit's text, Triangle and TetGen."""

import re
from pathlib import Path

import numpy as np

from .._compiled import Array
from .._errors import InputError
from .raw import KINDS, Block, Raw, damaged, renumbered, unsupported
from .stream import Cursor, contents, without_comments

_MEDIT = {
    "edges": "line",
    "triangles": "triangle",
    "quadrilaterals": "quad",
    "tetrahedra": "tetra",
    "pyramids": "pyramid",
    "prisms": "wedge",
    "hexahedra": "hexahedron",
}
_MEDIT_QUADRATIC = {
    "edgesp2": 3,
    "trianglesp2": 6,
    "quadrilateralsq2": 9,
    "tetrahedrap2": 10,
    "hexahedraq2": 27,
}
# Gmsh lists all the nodes of these second-order cells, under the first-order keyword.
_MEDIT_UNMARKED = {"quadrilaterals": (8, 9), "hexahedra": (20, 27), "prisms": (15, 18)}
_MEDIT_HARMLESS = (
    r"meshversion\w*|dimension|vertices|end|identifier|geometry|corners|ridges|required\w+|"
    r"normal\w*|tangent\w*|\w+on(geometric|support)\w*|subdomainfrom\w+|solat\w+|boundingbox|"
    r"angleofcornerbound|meshsupportofvertices|identityofmeshsupport|parallel\w+|time|iterations"
)


def _counted(cursor: Cursor, count: int, columns: int) -> Array:
    rows = cursor.table(float, count, columns)
    cursor.finish()
    return rows


def read_medit(data: bytes) -> Raw:
    """Read Medit's text format. meshio would round version 1's coordinates to single precision."""
    data = re.sub(rb'"[^"]*"', b"", without_comments(data))
    parts = re.split(rb"(?<!\S)([A-Za-z]\w\w+)", data)
    listed = [(word.decode().lower(), body) for word, body in zip(parts[1::2], parts[2::2])]
    sections = dict(listed)
    if not {"dimension", "vertices"} <= sections.keys():
        raise InputError("It has no Dimension or no Vertices. Save it in Medit's format.")
    for word in sections.keys() - {*_MEDIT, *_MEDIT_QUADRATIC}:
        if not re.fullmatch(_MEDIT_HARMLESS, word):
            raise unsupported(f"the Medit section {word[:40]!r}")
    if sum(word == "vertices" for word, _ in listed) > 1:
        raise unsupported("two Medit sections of Vertices")
    cursor = Cursor(sections["vertices"])
    points = _counted(cursor, cursor.integers(int, 1)[0], int(sections["dimension"]) + 1)[:, :-1]
    blocks = []
    for word, body in listed:
        if kind := _MEDIT.get(word[:-2] if word in _MEDIT_QUADRATIC else word):
            cursor, nodes = Cursor(body, dtype=np.int64), _MEDIT_QUADRATIC.get(word, KINDS[kind][1])
            count = cursor.integers(int, 1)[0]
            for more in _MEDIT_UNMARKED.get(word, ()):
                nodes = more if cursor.left(int) == count * (more + 1) else nodes
            rows = _counted(cursor, count, (nodes or 0) + 1)
            blocks.append(Block(kind, rows[:, :-1] - 1, rows[:, -1]))
    return Raw(points, blocks)


def _companion(path: Path, suffix: str) -> tuple[list[int], Cursor] | None:
    """The header and the body of the file beside ``path`` that has this suffix, in any case."""
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    spellings = [
        s + z for s in (suffix, suffix.upper(), suffix.title()) for z in ("", ".gz", ".GZ")
    ]
    for candidate in map(plain.with_suffix, spellings):
        if candidate.is_file():
            header, _, body = without_comments(contents(candidate)).lstrip().partition(b"\n")
            return [int(word) for word in header.split()], Cursor(body)
    return None


def read_triangle(path: Path) -> Raw:
    """A ``.node`` and an ``.ele`` file, with the markers in an ``.edge`` or ``.face`` file."""
    nodes, cells = _companion(path, ".node"), _companion(path, ".ele")
    if nodes is None or cells is None:
        missing = path.with_suffix(".node" if nodes is None else ".ele")
        raise InputError(f"Its companion {missing.name} is missing. Put that file beside it.")
    count, dim, attributes, marked = (*nodes[0], 0, 0)[:4]
    table = _counted(nodes[1], count, 1 + dim + attributes + marked)
    count, corners, attributes = (*cells[0], 0)[:3]
    kind = {3: "triangle", 6: "triangle", 4: "tetra", 10: "tetra"}.get(corners)
    if kind is None:
        raise damaged(f"its cells have {corners} nodes each")
    rows = _counted(cells[1], count, 1 + corners + attributes)
    regions = rows[:, -1] if attributes and (rows[:, -1] % 1 == 0).all() else None
    blocks = [Block(kind, rows[:, 1 : 1 + corners].astype(np.int64), regions)]
    facets = _companion(path, ".edge" if kind == "triangle" else ".face")
    if facets is not None and facets[0][0] > 0 and facets[0][1:] == [1]:
        count, facet = facets[0][0], "line" if kind == "triangle" else "triangle"
        rows = _counted(facets[1], count, facets[1].left(int) // count).astype(np.int64)
        marker = 3 if kind == "triangle" else 4 if corners == 4 else 7
        blocks.append(Block(facet, rows[:, 1:], rows[:, marker]))
    return Raw(table[:, 1 : 1 + dim], renumbered(table[:, 0], blocks))
