"""XDMF's tree of grids, with their cells, points and tags. See ``helper``."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio
import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

from .._compiled import Array
from .._errors import InputError
from .library import converted
from .raw import Raw, joined, unsupported
from .xdmf_data import values_of

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


def _grids(parent: Element) -> Iterator[Element]:
    """Yield the grids below ``parent`` that have cells. A series in time gives only its first."""
    children = parent.findall("Grid")
    timed = [child for child in children if child.find("Time") is not None]
    times = {str(child.findall("Time")[0].get("Value")) for child in timed}
    if parent.get("CollectionType", "").lower() == "temporal" or len(times) > 1:
        children = children[:1]
    for child in children:
        if child.find("Topology") is not None:
            yield child
        yield from _grids(child)
    for child in parent:
        if child.tag.endswith("include") and (child.get("href") or parent.tag == "Domain"):
            raise unsupported("an XDMF xi:include of other grids", "Save it as one grid")


def _resolve(root: Element) -> None:
    """Put in the data that a DataItem refers to, as PETSc's do."""
    for item in list(root.iter("DataItem")):
        if reference := item.get("Reference"):
            query = ((item.text or "") if reference == "XML" else reference).strip()
            target = root.find("." + query.removeprefix("/Xdmf"))
            if target is None or "Reference" in target.attrib:
                raise unsupported(f"a reference to {query[:80]}, with no data of its own")
            item.attrib, item.text = dict(target.attrib), target.text


def _geometry(root: Element, grid: Element) -> Element | None:
    """Give a grid's Geometry, or the one that it points to, as FEniCS's grids of tags do.

    Failing both, give the first in the file that has data.
    """
    children = grid.findall("Geometry")
    pointers = [part.get("xpointer", "") for part in grid] + [part.text or "" for part in children]
    paths = (re.search(r"/Xdmf(/.*/Geometry)", pointer) for pointer in pointers)
    targets = [part for path in paths if path for part in root.findall("." + path[1])]
    return next((part for part in (*children, *targets, *root.iter("Geometry")) if len(part)), None)


def _type(part: Element, default: str) -> str:
    """Give the type of a Topology or a Geometry, which has one name in XDMF 2 and another in 3."""
    return part.get(f"{part.tag}Type", part.get("Type", default))


def _points(geometry: Element, path: Path) -> Array:
    kind, items = _type(geometry, "XYZ").upper(), geometry.findall("DataItem")
    if kind in ("X_Y", "X_Y_Z"):
        points = np.column_stack([values_of(item, path).ravel() for item in items])
    elif kind in ("X", "XY", "XYZ"):
        points = values_of(items[0], path)
        points = points if points.ndim == 2 else points.reshape(-1, len(kind))
    else:
        raise unsupported(f"an XDMF Geometry of the type {kind[:40]}", "Convert it to .vtu")
    origin = np.array(geometry.get("Origin", "").split(), float)
    return points + np.pad(origin, (0, 3))[: points.shape[1]]


def _cells(topology: Element, path: Path) -> list[meshio.CellBlock]:
    """Give a Topology's cells, with their nodes counted from 0."""
    name = _type(topology, "")
    if name.lower() not in (*_KINDS, "mixed", "polygon"):
        raise unsupported(f"an XDMF Topology of the type {name[:40]}", "Convert it to .vtu")
    if "Order" in topology.attrib:
        raise unsupported("an XDMF Topology with its own Order of nodes")
    nodes = values_of(topology.findall("DataItem")[0], path).astype(np.int64)
    if name.lower() == "mixed":
        cells = translate_mixed_cells(nodes.ravel())
    else:
        kind = _KINDS.get(name.lower(), "polygon")
        if nodes.ndim != 2:
            width = topology.get("NodesPerElement") or num_nodes_per_cell[kind]
            nodes = nodes.reshape(-1, int(width))
        if kind == "line" and nodes.shape[1] > 2:
            raise unsupported("XDMF Polylines of more than two nodes", "Convert it to .vtu")
        cells = [meshio.CellBlock(kind, nodes)]
    offset = int(topology.get("BaseOffset", topology.get("Offset", 0)))
    return [meshio.CellBlock(block.type, block.data - offset) for block in cells]


def _names(grid: Element) -> dict[str, Array]:
    """Give each named group's label and dimension, which meshio stores as a grid's Information."""
    notes = (part.text or "" for part in grid.findall("Information"))
    return {
        entry.attrib["key"]: np.array([int(entry.text or 0), int(entry.attrib["dim"])])
        for note in notes
        if note.lstrip().startswith("<main")
        for entry in ElementTree.fromstring(note)
    }


def _piece(root: Element, grid: Element, path: Path) -> Raw:
    cells = _cells(grid.findall("Topology")[0], path)
    if (geometry := _geometry(root, grid)) is None:
        raise InputError("It has no Geometry. Save the mesh with its data.")
    ends, fields = np.cumsum([len(block) for block in cells]), {}
    for attribute in grid.findall("Attribute"):
        if attribute.get("Center", "").lower() == "cell":
            values = values_of(attribute.findall("DataItem")[0], path)
            fields[attribute.get("Name", "")] = np.split(
                values.reshape(ends[-1], -1 if values.size else 1), ends[:-1]
            )
    points = _points(geometry, path)
    return converted(meshio.Mesh(points, cells, cell_data=fields, field_data=_names(grid)))


def read(path: Path, data: bytes, name: str) -> Raw:
    root = ElementTree.fromstring(data)
    _resolve(root)
    grids = [grid for domain in root.iter("Domain") for grid in _grids(domain)]
    if not grids:
        raise InputError("It has no Topology. Save the mesh with its data.")
    return joined([_piece(root, grid, path) for grid in grids])
