"""The formats of 3D graphics, which hold a flat domain as a surface: OFF, OBJ and STL.

meshio's readers take triangles only, refuse normals that are not one to a point, and hang or
round to single precision.
"""

import re

import numpy as np

from .._errors import InputError
from .raw import Block, Raw, damaged, polygons, unsupported
from .stream import Cursor, decode_name, numbers, without_comments

_OBJ_HARMLESS = rb"|v[tnpc]|p|s|mg|(use|)(mtl|map)(lib|)|bevel|lod|[cd]_interp|(shadow|trace)_obj"


def _off_faces(lines: list[list[bytes]], count: int, coloured: bool) -> list[list[int]] | None:
    """Give the ``count`` faces that these lines hold, or None if they hold more or fewer.

    A face may run over several lines. If faces are ``coloured``, the rest of its last line is that.
    """
    faces, words = [], list[bytes]()
    for line in lines:
        words += line
        while words and words[0].isdigit() and len(words) > (size := int(words[0])):
            if not all(word.isdigit() for word in words[1 : 1 + size]):
                return None
            faces.append([int(word) for word in words[1 : 1 + size]])
            words = [] if coloured else words[1 + size :]
    return faces if len(faces) == count and not words else None


def _split_words(lines: list[list[bytes]], count: int) -> tuple[list[bytes], list[list[bytes]]]:
    """Give the first ``count`` words of these lines, or as many as there are, and the rest."""
    words: list[bytes] = []
    for k, line in enumerate(lines):
        if len(words) + len(line) >= count:
            rest = line[count - len(words) :]
            return (words + line)[:count], [rest] * bool(rest) + lines[k + 1 :]
        words += line
    return words, []


def read_off(data: bytes) -> Raw:
    """Read an OFF file, which mostly has a line for each node and face, but need not."""
    data = without_comments(data).lstrip()
    if not (keyword := re.match(rb"(ST)?(C)?(N)?(4|n|4n)?OFF(\s+BINARY)?", data, re.I)):
        raise InputError("It does not start with OFF. Check the file's format.")
    if keyword[4] or keyword[5]:
        raise unsupported(f"the layout {keyword[0][:20].decode()!r}", "Export plain OFF, as text")
    lines = [words for line in data[keyword.end() :].split(b"\n") if (words := line.split())]
    if not lines:
        raise damaged("it has a header and nothing else")
    counts, lines = _split_words(lines, 3) if len(lines[0]) == 1 else (lines[0], lines[1:])
    nodes, faces = (int(word) for word in (counts + [b"0"])[:2])
    width = 3 + sum(extra for extra, mark in zip((2, 4, 3), keyword.groups()) if mark)
    words, rest = _split_words(lines, nodes * width)
    by_lines = [line[:3] for line in lines[:nodes]], lines[nodes:]
    by_words = [words[k : k + 3] for k in range(0, len(words), width)], rest
    for (points, rest), coloured in ((by_lines, True), (by_words, False), (by_words, True)):
        is_whole = len(points) == nodes and all(len(point) == 3 for point in points)
        if is_whole and (rows := _off_faces(rest, faces, coloured)) is not None:
            edges = [Block("line", np.array([row])) for row in rows if len(row) == 2]
            blocks = polygons([row for row in rows if len(row) > 2]) + edges
            return Raw(np.array(points, float).reshape(nodes, 3), blocks, weld=True)
    raise damaged(
        f"it does not hold the {nodes:,} nodes and {faces:,} faces that its header claims"
    )


def read_obj(data: bytes) -> Raw:
    points: list[list[bytes]] = []
    rows, edges, groups = [], [], [b""]
    for line in without_comments(data).replace(b"\\\n", b" ").split(b"\n"):
        keyword, *words = line.split() or [b""]
        if keyword == b"v":
            points.append(words[:3])
        elif keyword in (b"f", b"fo", b"l"):  # a negative index counts back from the latest point
            indices = [int(word.partition(b"/")[0]) for word in words]
            row = [k + len(points) if k < 0 else k - 1 for k in indices]
            if keyword == b"l":
                names = tuple(decode_name(name) for name in groups if name)
                edges.append(Block("line", np.array([row[:-1], row[1:]], int).T, groups=names))
            else:
                rows.append(row)
        elif keyword in (b"g", b"o"):
            groups = words
        elif not re.fullmatch(_OBJ_HARMLESS, keyword):
            raise unsupported(
                f"the OBJ statement {keyword[:20].decode('latin-1')!r}", "Export polygons"
            )
    return Raw(np.array(points, float).reshape(len(points), 3), polygons(rows) + edges, weld=True)


def read_stl(data: bytes) -> Raw:
    if b"\0" in data:
        cursor = Cursor(data[80:], "<")
        facet = [("normal", "f4", 3), ("corners", "f4", 9), ("colour", "u2")]
        points = cursor.table(facet, *cursor.integers("u4", 1))["corners"]
        spare = data[80 + cursor.at :]  # some writers pad the file, or sign it
        if spare.strip(b"\0") and len(spare) % np.dtype(facet).itemsize == 0:
            raise damaged("it holds more triangles than its header says")
    elif b"endsolid" in data[-1000:].lower():
        points = numbers(b" ".join(re.findall(rb"^\s*vertex(.*)", data, re.I | re.M)))
    else:
        raise damaged("it does not end with endsolid")
    points = points.reshape(-1, 3)
    return Raw(points, [Block("triangle", np.arange(len(points)).reshape(-1, 3))], weld=True)
