"""Fluent's mesh and case files, which list faces, each with the cells on its two sides."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .raw import Block, Raw, damaged, unsupported
from .split import cones, fan
from .stream import Cursor, decode_name, numbers

# An index, its header in hexadecimal, and the bracket that opens its body. 20 or 30 before the
# index marks a binary body, in single or double precision.
_SECTION = re.compile(rb"\((20|30)?(10|12|13|58|59)\s*\(([\da-fA-F\s]+)\)\s*(\()?")
_ZONE_NAME = re.compile(rb"\((?:39|45)\s*\((\d+)\s+\S+\s+([^\s()]+)")
_NODES, _CELLS, _FACES = 10, 12, 13
_INTERIOR = 2  # the condition of the faces that are no boundary


class _Zone(NamedTuple):
    """The nodes, cells or faces with the numbers from ``first`` on, which count from 1.

    ``form`` is the nodes' dimension, or the corners of each face; 0 and 5 mean that those vary.
    """

    section: int
    number: int
    first: int
    size: int
    condition: int
    form: int
    body: bytes
    precision: bytes | None

    def points(self) -> Array:
        if not self.precision:
            return numbers(self.body).reshape(self.size, -1)
        kind = "f4" if self.precision == b"20" else "f8"
        columns = self.form or len(self.body) // (self.size * np.dtype(kind).itemsize)
        return Cursor(self.body, "<").table(kind, self.size, columns)

    def faces(self) -> list[Array]:
        """Give a table of faces for each count of corners.

        A row has the corners, and then the cells on the face's two sides, with 0 for none.
        """
        if self.precision:
            values = np.frombuffer(self.body, "<i4", len(self.body) // 4).tolist()
        else:
            values = [int(word, 16) for word in self.body.split()]
        tables: dict[int, list[list[int]]] = {}
        at, varies = 0, self.form in (0, 5)
        for _ in range(self.size):
            corners = values[at] if varies and at < len(values) else self.form
            start, at = at + varies, at + varies + corners + 2
            if corners < 2 or at > len(values):
                raise damaged(f"a header claims {self.size:,} faces, more than the file holds")
            tables.setdefault(corners, []).append(values[start:at])
        return [np.array(rows, np.int64) for rows in tables.values()]


def _zones(data: bytes) -> Iterator[_Zone]:
    at = 0
    while match := _SECTION.search(data, at):
        precision, index, header = match[1], int(match[2]), match[3].split()
        if index not in (_NODES, _CELLS, _FACES):
            raise unsupported("the hanging nodes of an adapted Fluent mesh")
        start = at = match.end()
        if match[4] and (at := data.find(b"End of Binary" if precision else b")", start)) < 0:
            raise damaged("a section has no end")
        number, first, last, *sort = (int(word, 16) for word in (header + [b"0"] * 2)[:5])
        size, (condition, form) = last - first + 1, sort
        yield _Zone(index, number, first, size, condition, form, data[start:at], precision)


def _listed(zones: list[_Zone], section: int, what: str) -> list[_Zone]:
    """Give a section's zones in order. Zone 0 only declares the total, which they must reach."""
    listed = sorted((z for z in zones if z.section == section and z.number), key=lambda z: z.first)
    ends = [1, *(zone.first + zone.size for zone in listed)]
    declared = max((z.size for z in zones if z.section == section and not z.number), default=0)
    if [zone.first for zone in listed] != ends[:-1] or ends[-1] <= declared:
        raise damaged(f"some of its {what} are missing")
    return listed


def lists_faces(data: bytes) -> bool:
    """Say whether the file lists faces, as Fluent's own do.

    meshio writes cells with their nodes instead, and reads those files itself.
    """
    return any(zone.section == _FACES and zone.number for zone in _zones(data))


def read(data: bytes) -> Raw:
    zones = list(_zones(data))
    nodes, faces = _listed(zones, _NODES, "nodes"), _listed(zones, _FACES, "faces")
    cells = _listed(zones, _CELLS, "cells")
    names = {zone.number: str(zone.number) for zone in zones}
    names |= {int(number): decode_name(name) for number, name in _ZONE_NAME.findall(data)}
    raw, sides = Raw(np.vstack([zone.points() for zone in nodes]), []), []
    for zone in faces:
        for table in zone.faces():
            corners, neighbours = table[:, :-2] - 1, table[:, -2:].T
            if zone.condition != _INTERIOR:
                is_edge = corners.shape[1] == 2
                kind, pieces = ("line", corners) if is_edge else ("triangle", fan(corners))
                raw.blocks.append(Block(kind, pieces, groups=(names[zone.number],)))
            sides += [(corners[cell > 0], cell[cell > 0]) for cell in neighbours]
    if any(len(side_cells) for _, side_cells in sides):  # or else it is the mesh of a boundary
        pieces, owner = cones(sides)
        if len(np.unique(owner)) != sum(zone.size for zone in cells):
            raise damaged("its faces do not make up the cells that it claims")
        kind = "triangle" if pieces.shape[1] == 3 else "tetra"
        for zone in cells:
            chosen = pieces[(zone.first <= owner) & (owner < zone.first + zone.size)]
            raw.blocks.append(Block(kind, chosen, groups=(names[zone.number],)))
    return raw
