"""The plain text formats of other solvers: SU2, MFEM, FreeFEM, UCD and DOLFIN's XML."""

import re
from xml.etree import ElementTree

import numpy as np

from .._compiled import Array
from .._errors import InputError
from .raw import KINDS, Block, Raw, damaged, face_of, mixed, renumbered, unsupported
from .stream import Cursor, decode_name, numbers, without_comments

_SU2 = {
    1: "vertex",
    3: "line",
    5: "triangle",
    9: "quad",
    10: "tetra",
    12: "hexahedron",
    13: "wedge",
    14: "pyramid",
    21: "line",  # this and the rest are of the second order, as Gmsh writes them
    22: "triangle",
    **dict.fromkeys((23, 28), "quad"),
    24: "tetra",
    **dict.fromkeys((25, 29), "hexahedron"),
    **dict.fromkeys((26, 32), "wedge"),
}
_SU2_KEYWORDS = (
    rb"NDIME|NPOIN|NELEM|MARKER_TAG|MARKER_ELEMS|[NI]ZONE|AO[AS]_OFFSET|NMARK|NPERIODIC|"
    rb"PERIODIC_INDEX|FFD_\w+|BSPLINE_\w+"
)
_MFEM = ["vertex", "line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid"]
_UCD = dict(zip(b"pt line tri quad tet hex prism pyr".split(), _MFEM))
_SIMPLICES = ["vertex", "line", "triangle", "tetra"]


def _lines(text: bytes) -> list[list[bytes]]:
    return [words for line in text.split(b"\n") if (words := line.split())]


def _exactly(rows: list[list[bytes]], count: int) -> list[list[bytes]]:
    if len(rows) != count:
        raise damaged(f"a header claims {count:,} entries, and the file holds {len(rows):,}")
    return rows


def _coordinates(rows: list[list[bytes]], columns: slice) -> Array:
    return numbers(b" ".join(b" ".join(row[columns]) for row in rows)).reshape(len(rows), -1)


def read_su2(data: bytes) -> Raw:
    data = re.sub(
        rb"%.*|^[ \t]*(?!(?i:nan|inf))[A-Za-z#][^=\n]*$", b"", data, flags=re.M
    )  # remarks
    parts = re.split(rb"^[ \t]*(\w+)[ \t]*=(.*)", data, flags=re.M)
    for key in parts[1::3]:
        if not re.fullmatch(_SU2_KEYWORDS, key):
            raise unsupported(f"the SU2 keyword {key[:40].decode()}")
    dim, tag, blocks = 0, "", []
    points: list[Array] = []
    for key, value, body in zip(parts[1::3], parts[2::3], parts[3::3]):
        if key == b"NDIME":
            dim = int(value)
        elif key == b"NPOIN":
            points.append(_coordinates(_exactly(_lines(body), int(value.split()[0])), np.s_[:dim]))
        elif key == b"MARKER_TAG":
            tag = decode_name(value.strip().strip(b"\"'"))
        elif key in (b"NELEM", b"MARKER_ELEMS"):
            rows = [[int(word) for word in row] for row in _exactly(_lines(body), int(value))]
            if unknown := {row[0] for row in rows} - _SU2.keys():
                raise unsupported(f"SU2 elements of type {unknown.pop()}")
            groups = () if key == b"NELEM" else (tag,)
            blocks += [
                b._replace(groups=groups) for b in mixed((_SU2[r[0]], r[1:], 0) for r in rows)
            ]
    if len(points) > 1:
        raise unsupported(f"{len(points)} SU2 zones (NZONE)", "Save each zone as a file")
    if not points:
        raise damaged("it has no NPOIN")
    return Raw(points[0], blocks)


def read_mfem(data: bytes) -> Raw:
    title, _, data = data.partition(b"\n")
    if not re.fullmatch(rb"MFEM mesh v1\.[023]\s*", title):
        raise unsupported(
            f"the layout {title[:40].decode('latin-1')!r}", "Save it as VTK from MFEM"
        )
    data, *curved = re.split(rb"^\s*nodes\s*$", without_comments(data), maxsplit=1, flags=re.M)
    parts = re.split(rb"^\s*([a-z_]+)\s*$", data, flags=re.M)
    sections = dict(zip(parts[1::2], parts[2::2]))
    blocks, known = [], {b"dimension", b"vertices", b"mfem_mesh_end", b"mfem_serial_mesh_end"}
    for key, sets in ((b"elements", b"attribute_sets"), (b"boundary", b"bdr_attribute_sets")):
        (claimed,), *rows = _lines(sections[key])
        cells = ([int(word) for word in row] for row in _exactly(rows, int(claimed)))
        section_blocks = mixed((_MFEM[row[1]], row[2:], row[0]) for row in cells)
        for name, listed in re.findall(rb'"(.*)"(.*)', sections.get(sets, b"")):
            for block in section_blocks:
                chosen = block.nodes[np.isin(np.asarray(block.labels), numbers(listed)[1:])]
                blocks.append(Block(block.kind, chosen, groups=(decode_name(name),), alias=True))
        blocks, known = blocks + section_blocks, known | {key, sets}
    if unknown := sections.keys() - known:
        raise unsupported(f"the MFEM section {unknown.pop()[:40].decode()!r}")
    cursor = Cursor(sections[b"vertices"])
    count = cursor.integers(int, 1)[0]
    if not curved:
        points = cursor.table(float, count, cursor.integers(int, 1)[0])
        cursor.finish()
        return Raw(points, blocks)
    # A continuous field of coordinates lists the vertices first.
    pattern = rb"Collection:\s*(?:H1\w*|Linear|Quadratic|Cubic)\s+VDim:\s*(\d)\s+Ordering:\s*(\d)"
    if not (field := re.search(pattern, curved[0])):
        raise unsupported("MFEM nodes that are discontinuous, as a periodic mesh's are")
    values, dim = numbers(curved[0][field.end() :]), int(field[1])
    points = values.reshape(-1, dim) if int(field[2]) else values.reshape(dim, -1).T
    return Raw(points[:count], blocks)


def read_freefem(data: bytes) -> Raw:
    """Read FreeFEM's format: the counts, then the labelled nodes, cells and boundary facets."""
    header, first, _ = data.split(b"\n", 2)
    (nodes, cells, facets), dim = map(int, header.split()), len(first.split()) - 1
    if dim not in (2, 3):
        raise damaged(f"its nodes have {dim} coordinates")
    cursor = Cursor(data[len(header) :])
    points, blocks = cursor.table(float, nodes, dim + 1)[:, :-1], []
    for count, corners in ((cells, dim + 1), (facets, dim)):
        rows = cursor.table(float, count, corners + 1).astype(np.int64)
        blocks.append(Block(_SIMPLICES[corners - 1], rows[:, :-1] - 1, rows[:, -1]))
    cursor.finish()
    return Raw(points, blocks)


def read_ucd(data: bytes) -> Raw:
    """AVS's format, which deal.II reads. The data that may follow the cells are left alone."""
    header, *rows = _lines(without_comments(data))
    nodes, count = int(header[0]), int(header[1])
    table = _coordinates(_exactly(rows[:nodes], nodes), np.s_[:4])
    cells = []
    for _, label, name, *corners in _exactly(rows[nodes : nodes + count], count):
        if (kind := _UCD.get(name.rstrip(b"2"))) is None:
            raise unsupported(f"UCD cells of type {name[:20].decode('latin-1')}")
        apex = kind == "pyramid"  # which comes first here
        cells.append(
            (
                kind,
                [int(word) for word in corners[apex : 5 if apex else None] + corners[:apex]],
                int(label),
            )
        )
    if len(rows) > nodes + count and not any(map(int, header[2:])):
        raise damaged("it holds more than its header says")
    return Raw(table[:, 1:], renumbered(table[:, 0], mixed(cells)))


def read_dolfin(data: bytes) -> Raw:
    meshes = list(ElementTree.fromstring(data).iter("mesh"))
    if not meshes:
        raise InputError("It has no <mesh>. If it holds DOLFIN's markers, give their mesh's file.")
    if len(meshes) > 1:
        raise unsupported(f"{len(meshes)} DOLFIN meshes", "Give a file with one <mesh>")
    mesh, name = meshes[0], meshes[0].attrib["celltype"]
    if (kind := {"interval": "line", "triangle": name, "tetrahedron": "tetra"}.get(name)) is None:
        raise unsupported(f"DOLFIN cells of type {name[:40]}")
    if unknown := {part.tag for part in mesh} - {"vertices", "cells", "data", "domains"}:
        raise unsupported(f"the DOLFIN element <{unknown.pop()[:40]}>")

    def table(tag: str, keys: list[str], dtype: type) -> Array:
        (listed,) = mesh.findall(tag)
        rows = [[entry.attrib[key] for key in ("index", *keys)] for entry in listed]
        values: Array = np.array(_exactly(rows, int(listed.attrib["size"])), dtype)  # type: ignore[arg-type]
        values = values[np.argsort(values[:, 0])]
        if (values[:, 0] != np.arange(len(values))).any():
            raise damaged(f"its {tag} do not match their header")
        return values[:, 1:]

    dim, points = KINDS[kind][0], table("vertices", list("xyz"[: int(mesh.attrib["dim"])]), float)
    cells = table("cells", [f"v{k}" for k in range(dim + 1)], int)
    blocks = [Block(kind, cells)]
    for marks in mesh.iter("mesh_value_collection"):
        keys = ("cell_index", "local_entity", "value")
        rows = [[mark.attrib[key] for key in keys] for mark in marks]
        cell, local, value = np.array(rows, int).reshape(-1, 3).T
        if int(marks.attrib["dim"]) == dim:
            blocks.append(Block(kind, cells[cell], value, alias=True))
        elif int(marks.attrib["dim"]) == dim - 1:
            for k in range(dim + 1):  # a facet is numbered by the vertex opposite it
                corners = [k] if dim == 1 else [j for j in range(dim + 1) if j != k]
                facets = face_of(Block(kind, np.sort(cells[cell[local == k]])), corners, "")
                blocks.append(facets._replace(labels=value[local == k], groups=()))
    return Raw(points, blocks)
