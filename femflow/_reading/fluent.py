"""Fluent's mesh and case files, which list faces, each with the cells on its two sides."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._geometry.paired_sides import exact_motion
from .raw import Block, Raw, damaged, unsupported
from .split import cones, fan
from .stream import Cursor, decode_name, numbers

# An index, its header in hexadecimal, and the bracket that opens its body. 20 or 30 before the
# index marks a binary body, in single or double precision.
_SECTION = re.compile(rb"\((20|30)?(10|12|13|18|58|59)\s*\(([\da-fA-F\s]+)\)\s*(\()?")
_ZONE_NAME = re.compile(rb"\((?:39|45)\s*\((\d+)\s+(\S+)\s+([^\s()]+)")
_NODES, _CELLS, _FACES, _SHADOWS = 10, 12, 13, 18
_INTERIOR, _WALL = 2, 3  # conditions on faces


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

    def integers(self) -> list[int]:
        if not self.precision:
            return [int(word, 16) for word in self.body.split()]
        # Fluent's have four bytes even in double precision, where meshio's have eight.
        is_long = self.section == _FACES and self.form not in (0, 5)
        width = 8 if is_long and len(self.body) >= 8 * self.size * (self.form + 2) else 4
        return np.frombuffer(self.body, f"<i{width}", len(self.body) // width).tolist()

    def rows(self) -> Iterator[list[int]]:
        """Yield each face's corners, and then the cells on its two sides, with 0 for none."""
        values, at, varies = self.integers(), 0, self.form in (0, 5)
        for _ in range(self.size):
            corners = values[at] if varies and at < len(values) else self.form
            start, at = at + varies, at + varies + corners + 2
            if corners < 2 or at > len(values):
                raise damaged(f"a header claims {self.size:,} faces, more than the file holds")
            yield values[start:at]

    def faces(self) -> list[Array]:
        """Give a table of the ``rows`` for each count of corners."""
        tables: dict[int, list[list[int]]] = {}
        for row in self.rows():
            tables.setdefault(len(row), []).append(row)
        return [np.array(rows, np.int64) for rows in tables.values()]


def _zones(data: bytes) -> Iterator[_Zone]:
    at = 0
    while match := _SECTION.search(data, at):
        precision, index, header = match[1], int(match[2]), match[3].split()
        if index not in (_NODES, _CELLS, _FACES, _SHADOWS):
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
    totals = [z.first + z.size - 1 for z in zones if z.section == section and not z.number]
    start = 0 if listed and listed[0].first == 0 else 1
    ends, declared = [start, *(zone.first + zone.size for zone in listed)], max(totals, default=-1)
    if [zone.first for zone in listed] != ends[:-1] or ends[-1] <= declared:
        raise damaged(f"some of its {what} are missing")
    return listed


def is_by_faces(data: bytes) -> bool:
    """Say whether the file gives its cells by their faces, as Fluent's own do.

    meshio lists cells with their nodes instead, and reads those files itself.
    """
    zones = [zone for zone in _zones(data) if zone.number]
    has_corners = any(
        zone.section == _CELLS and zone.form and len(zone.integers()) >= 3 * zone.size > 0
        for zone in zones
    )
    return any(zone.section == _FACES for zone in zones) and not has_corners


def _periodic_links(zones: list[_Zone], faces: list[_Zone], points: Array) -> list[Array]:
    """Give a link for each table of periodic faces and their shadows.

    Their nodes need not be listed in the same order, so the motion comes from their centres.
    """
    tables = [zone.integers() for zone in zones if zone.section == _SHADOWS]
    corners = [row[:-2] for zone in faces for row in zone.rows()] if any(tables) else []
    links = []
    for table in filter(None, tables):
        pairs = np.reshape(table[: len(table) // 2 * 2], (-1, 2)).T - 1
        places = [[points[np.subtract(corners[k], 1)] for k in side] for side in pairs]
        centres = np.array([[face.mean(axis=0) for face in side] for side in places])
        nodes = np.vstack(places[0])
        motion = exact_motion(centres, 1e-4 * min(np.ptp(face, axis=0).max() for face in places[0]))
        links.append(np.array([nodes, motion(nodes)]) if motion else np.empty((2, 0, 3)))
    return links


def read(data: bytes) -> Raw:
    zones = list(_zones(data))
    nodes, faces = _listed(zones, _NODES, "nodes"), _listed(zones, _FACES, "faces")
    cells = _listed(zones, _CELLS, "cells")
    if not nodes:
        raise damaged("it has no nodes")
    names = {zone.number: str(zone.number) for zone in zones}
    is_wall = {zone.number: zone.condition == _WALL for zone in faces}
    for number, condition, name in _ZONE_NAME.findall(data):  # which overrule the faces' headers
        names[int(number)], is_wall[int(number)] = decode_name(name), condition == b"wall"
    raw, sides = Raw(np.vstack([zone.points() for zone in nodes]), []), []
    for zone in faces:
        for table in zone.faces():
            corners, neighbours = table[:, :-2] - nodes[0].first, table[:, -2:].T
            if zone.condition != _INTERIOR or is_wall[zone.number]:
                is_edge = corners.shape[1] == 2
                kind, pieces = ("line", corners) if is_edge else ("triangle", fan(corners))
                raw.blocks.append(Block(kind, pieces, groups=(names[zone.number],)))
            sides += [(corners[cell > 0], cell[cell > 0]) for cell in neighbours]
    if cells and any(len(side_cells) for _, side_cells in sides):  # or it is a boundary's mesh
        pieces, owner = cones(sides)
        if len(np.unique(owner)) != sum(zone.size for zone in cells):
            raise damaged("its faces do not make up the cells that it claims")
        kind = "triangle" if pieces.shape[1] == 3 else "tetra"
        for zone in cells:
            chosen = pieces[(zone.first <= owner) & (owner < zone.first + zone.size)]
            raw.blocks.append(Block(kind, chosen, groups=(names[zone.number],)))
        raw.walls = {names[zone.number] for zone in faces if is_wall[zone.number]}
        raw.periodic = _periodic_links(zones, faces, raw.points)
    return raw
