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


def read_off(data: bytes) -> Raw:
    data = without_comments(data).lstrip()
    if not (keyword := re.match(rb"(?:ST)?C?N?OFF", data, re.I)):
        raise InputError("It does not start with OFF. Check the file's format.")
    lines = [words for line in data[keyword.end() :].split(b"\n") if (words := line.split())]
    if not lines:
        raise damaged("it has a header and nothing else")
    nodes, faces = int(lines[0][0]), int(lines[0][1])
    if min(nodes, faces) < 0 or nodes + faces != len(lines) - 1:
        raise damaged(
            f"its header claims {nodes:,} nodes and {faces:,} faces, in {len(lines) - 1:,} lines"
        )
    points = np.array([words[:3] for words in lines[1 : 1 + nodes]], float).reshape(nodes, 3)
    rows = [[int(words[k + 1]) for k in range(int(words[0]))] for words in lines[1 + nodes :]]
    return Raw(points, polygons(rows), weld=True)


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
        if cursor.left(facet):
            raise damaged("it holds more triangles than its header says")
    elif b"endsolid" in data[-1000:].lower():
        points = numbers(b" ".join(re.findall(rb"^\s*vertex(.*)", data, re.I | re.M)))
    else:
        raise damaged("it does not end with endsolid")
    points = points.reshape(-1, 3)
    return Raw(points, [Block("triangle", np.arange(len(points)).reshape(-1, 3))], weld=True)
