"""CGNS in HDF5, from its tree of nodes. See ``helper``.

VTK's reader crashes on the order in which Gmsh lists a zone's children, and passes over most
boundary conditions. It is left the zones that are structured or have polygons, and ADF files.
"""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from .._compiled import Array
from .._errors import InputError
from . import cgns_by_vtk
from .raw import KINDS, Block, Raw, damaged, joined, unsupported
from .references import MAX_DEPTH, beside
from .stream import decode_name

_NODES_BY_TYPE = {
    "vertex": {2: 1},
    "line": {3: 2, 4: 3, 24: 4, 40: 5},
    "triangle": {5: 3, 6: 6, 25: 9, 26: 10, 41: 12, 42: 15},
    "quad": {7: 4, 8: 8, 9: 9, 27: 12, 28: 16, 43: 16, 44: 25},
    "tetra": {10: 4, 11: 10, 29: 16, 30: 20, 45: 22, 46: 34, 47: 35},
    "pyramid": {12: 5, 13: 14, 21: 13, 31: 21, 32: 29, 33: 30, 48: 29, 49: 50, 50: 55},
    "wedge": {14: 6, 15: 15, 16: 18, 34: 24, 35: 38, 36: 40, 51: 33, 52: 66, 53: 75},
    "hexahedron": {17: 8, 18: 20, 19: 27, 37: 32, 38: 56, 39: 64, 54: 44, 55: 98, 56: 125},
}
_TYPES = {code: (kind, n) for kind, codes in _NODES_BY_TYPE.items() for code, n in codes.items()}
_MIXED, _POLYGONS, _POLYHEDRA = 20, 22, 23


def _text(value: Any) -> str:
    raw = value.encode() if isinstance(value, str) else np.asarray(value).tobytes()
    return decode_name(raw.partition(b"\0")[0].strip())


class _Node(NamedTuple):
    """A node of the tree, which is a ``group`` in the file at ``path``."""

    name: str
    group: Any
    path: Path

    @property
    def values(self) -> Array:
        return self.group[" data"][...].ravel() if " data" in self.group else np.empty(0, "i1")

    @property
    def text(self) -> str:
        return _text(self.values)

    def children(self, label: str) -> dict[str, "_Node"]:
        """Give the children that have this ``label``, by name."""
        names = (name for name in self.group if not name.startswith(" "))
        nodes = (_Node(name, self.group[name], self.path).followed() for name in names)
        return {n.name: n for n in nodes if _text(n.group.attrs.get("label", "")) == label}

    def below(self, *labels: str) -> list["_Node"]:
        """Give the descendants that are reached through nodes with these ``labels`` in turn."""
        nodes = [self]
        for label in labels:
            nodes = [child for node in nodes for child in node.children(label).values()]
        return nodes

    def followed(self) -> "_Node":
        """Give the node that this one links to, perhaps in another file, or else itself."""
        group, path = self.group, self.path
        for _ in range(MAX_DEPTH):
            if _text(group.attrs.get("type", "")) != "LK":
                return _Node(self.name, group, path)
            target, root = _text(group[" path"][...]), group.file
            if " file" in group and (name := _text(group[" file"][...])):
                root = h5py.File(path := beside(name, path))
            group = root[target]
        raise InputError(f"Its link {self.name!r} leads round a cycle. Save the mesh as one file.")


def _cell_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        what = "polyhedra" if code == _POLYHEDRA else f"CGNS elements of type {code}"
        raise unsupported(what, "Split them into tetrahedra first")
    return _TYPES[code]


def _elements(section: _Node) -> Iterator[tuple[Block, Array]]:
    """Yield a block for each type of element in a section, with those elements' numbers."""
    code, (first, last) = section.values[0], section.children("IndexRange_t")["ElementRange"].values
    links = section.children("DataArray_t")["ElementConnectivity"].values.astype(np.int64)
    if code == _MIXED:  # each element's type comes before its nodes
        listed, places = links.tolist(), [0]
        while places[-1] < len(listed):
            places.append(places[-1] + 1 + _cell_type(listed[places[-1]])[1])
        starts, length = np.array(places[:-1], int) + 1, places[-1]
        codes = links[starts - 1]
    else:
        starts = np.arange(0, len(links), width := _cell_type(code)[1])
        codes, length = np.full(len(starts), code), width * len(starts)
    if length != len(links) or len(starts) != last - first + 1:
        raise damaged(f"its section {section.name!r} does not hold the elements that it claims")
    for code in np.unique(codes):
        kind, chosen = _TYPES[code][0], np.flatnonzero(codes == code)
        corners = links[starts[chosen, None] + np.arange(KINDS[kind][1] or 0)] - 1
        yield Block(kind, corners), first + chosen


def _members(node: _Node, numbers: Array) -> Array:
    """Say which of these ``numbers`` are in a node's list or range."""
    for span in node.below("IndexRange_t"):
        return (span.values.min() <= numbers) & (numbers <= span.values.max())
    lists = node.children("IndexArray_t")
    listed = lists.get("PointList") or lists.get("ElementList")
    return np.isin(numbers, listed.values if listed else [])


def _is_on_nodes(node: _Node) -> bool:
    """Say whether a node's list or range counts the mesh's nodes, and not its elements."""
    places = [place.text for place in node.below("GridLocation_t")]
    return places in ([], ["Vertex"]) and not {"ElementList", "ElementRange"} & {*node.group}


def _names(condition: _Node, base: _Node, by_gmsh: bool) -> tuple[str, ...]:
    """Give the names of a boundary condition: its own, its family's, and those in that family.

    Gmsh makes a family of each curve, surface or volume, and puts its physical groups' names there.
    """
    families = [family.text for family in condition.below("FamilyName_t")]
    known = base.children("Family_t")
    inner = [
        n.text for name in families if name in known for n in known[name].below("FamilyName_t")
    ]
    names = (inner or families) if by_gmsh else [condition.name, *families, *inner]
    return tuple(dict.fromkeys(filter(None, names)))


def _coordinates(zone: _Node) -> dict[str, _Node]:
    grids = zone.children("GridCoordinates_t")
    return grids["GridCoordinates"].children("DataArray_t") if "GridCoordinates" in grids else {}


def _points(zone: _Node) -> Array:
    arrays = _coordinates(zone)
    names = [name for axis in "XYZ" if (name := f"Coordinate{axis}") in arrays]
    return np.column_stack([arrays[name].values for name in names]).astype(float)


def _periodic_links(zone: _Node, base: _Node) -> Iterator[Array]:
    """Yield a link for each periodic connection that lists its nodes and their partners."""
    for connection in zone.below("ZoneGridConnectivity_t", "GridConnectivity_t"):
        if not connection.below("GridConnectivityProperty_t", "Periodic_t"):
            continue
        donor = base.children("Zone_t").get(connection.text.rpartition("/")[2])
        lists = connection.children("IndexArray_t")
        if donor and _is_on_nodes(connection) and {"PointList", "PointListDonor"} <= lists.keys():
            ends = (zone, "PointList"), (donor, "PointListDonor")
            yield np.array([_points(owner)[lists[key].values - 1] for owner, key in ends])
        else:
            yield np.empty((2, 0, 3))


def _zone(zone: _Node, base: _Node) -> Raw:
    """Give a zone's cells, with the zone, its sections of faces and its conditions as groups."""
    by_gmsh = any(note.text == "Created by Gmsh" for note in base.below("Descriptor_t"))
    raw = Raw(_points(zone), [], periodic=list(_periodic_links(zone, base)))
    parts = [(part.name, *found) for part in zone.below("Elements_t") for found in _elements(part)]
    dim = max((block.dim for _, block, _ in parts), default=0)
    for name, block, _ in parts:
        groups = () if by_gmsh else (zone.name if block.dim == dim else name,)
        raw.blocks.append(block._replace(groups=groups))
    for condition in zone.below("ZoneBC_t", "BC_t"):
        names = _names(condition, base, by_gmsh)
        if _is_on_nodes(condition):
            nodes = np.flatnonzero(_members(condition, 1 + np.arange(len(raw.points))))
            for name in names:
                raw.node_sets[name] = np.union1d(raw.node_sets.get(name, nodes), nodes)
            continue
        for _, block, numbers in parts:
            if (chosen := _members(condition, numbers)).any():
                raw.blocks.append(Block(block.kind, block.nodes[chosen], groups=names, alias=True))
    return raw


def _is_plain(zone: _Node) -> bool:
    """Say whether a zone has Cartesian coordinates, and sections of elements with no polygons."""
    codes = {section.values[0] for section in zone.below("Elements_t")}
    return bool(codes) and _POLYGONS not in codes and "CoordinateX" in _coordinates(zone)


def read(path: Path, data: bytes, name: str) -> Raw:
    if b"ADF Database" not in data[:32]:
        bases = _Node("", h5py.File(io.BytesIO(data)), path).below("CGNSBase_t")
        zones = [(zone, base) for base in bases for zone in base.below("Zone_t")]
        if zones and all(_is_plain(zone) for zone, _ in zones):
            return joined([_zone(zone, base) for zone, base in zones])
    return cgns_by_vtk.read(path, data, name)
