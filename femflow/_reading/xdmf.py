"""XDMF's tree of grids. meshio reads each grid. See ``helper``."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio

from .._compiled import Array
from .._errors import InputError
from .library import converted
from .raw import Raw, damaged, joined, unsupported

_SPELLING = {"PolyLine": "Polyline", "PolyVertex": "Polyvertex"}  # FEniCS's, and meshio's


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
                raise damaged(f"it refers to {query[:80]}, which has no data")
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


def _dimensions(item: Element) -> list[int]:
    return [int(size) for size in item.attrib["Dimensions"].split()]


def _cuts(
    starts: Iterable[int], strides: Iterable[int], counts: Iterable[int]
) -> tuple[slice, ...]:
    return tuple(slice(a, a + step * n, step) for a, step, n in zip(starts, strides, counts))


def _read_selection(item: Element, folder: Path) -> Array:
    """Read a DataItem in OpenGeoSys' form, ``file:table|starts:strides:counts``."""
    import h5py

    place, _, selection = (item.text or "").strip().partition("|")
    file, _, table = place.rpartition(":")
    with h5py.File(folder / file) as tables:
        starts, strides, counts = (map(int, part.split()) for part in selection.split(":")[:3])
        values = tables[table][_cuts(starts, strides, counts)[: tables[table].ndim]]
    return values.reshape(_dimensions(item))


class _Reader(meshio.xdmf.main.XdmfReader):
    def _read_data_item(self, item: Element, root: Element | None = None) -> Array:
        if item.get("Format") == "HDF" and "|" in (item.text or ""):
            return _read_selection(item, Path(self.filename).parent)
        if item.get("ItemType") == "HyperSlab":
            selection, whole = (self._read_data_item(part) for part in item)
            rows = selection.astype(int).reshape(3, -1)
            return whole[_cuts(*rows)[: whole.ndim]].reshape(_dimensions(item))
        return super()._read_data_item(item, root)


def _prepare(root: Element, size: int) -> None:
    """Spell things as meshio expects, and refuse what it would misread."""
    for item in root.iter("DataItem"):
        if item.get("ItemType") == "HyperSlab":
            continue
        if item.get("ItemType", "Uniform") != "Uniform":
            raise unsupported(f"an XDMF DataItem of the type {item.attrib['ItemType'][:40]}")
        item.attrib.setdefault("Format", "XML")
        if item.attrib["Format"] == "XML":
            item.set("Precision", "8")
            if (count := max(_dimensions(item))) > size:
                raise damaged(f"a header claims {count:,} entries, more than the file holds")
    for part in (*root.iter("Topology"), *root.iter("Geometry")):
        for key in {"Type", "TopologyType", "GeometryType"} & part.attrib.keys():
            kind = part.attrib[key]
            if "mesh" in kind.lower() or (
                part.tag == "Geometry" and kind not in ("X", "XY", "XYZ")
            ):
                raise unsupported(
                    f"an XDMF {part.tag} of the type {kind[:40]}", "Convert it to .vtu"
                )
            part.set(key, _SPELLING.get(kind, kind))
        if "Order" in part.attrib:
            raise unsupported("an XDMF Topology with its own Order of nodes")


def read(path: Path, data: bytes, name: str) -> Raw:
    root = ElementTree.fromstring(data)
    _resolve(root)
    grids = [grid for domain in root.iter("Domain") for grid in _grids(domain)]
    if not grids:
        raise InputError("It has no Topology. Save the mesh with its data.")
    reader, pieces = _Reader(path), []
    for grid in grids:
        single = Element("Xdmf")
        alone = ElementTree.SubElement(ElementTree.SubElement(single, "Domain"), "Grid")
        if (geometry := _geometry(root, grid)) is None:
            raise InputError("It has no Geometry. Save the mesh with its data.")
        topology = grid.findall("Topology")[0]
        tags = [a for a in grid.findall("Attribute") if a.get("Center") == "Cell"]
        alone.extend([geometry, topology, *grid.findall("Information"), *tags])
        _prepare(single, len(data))
        old = root.get("Version", "3").startswith("2")
        piece = converted(reader.read_xdmf2(single) if old else reader.read_xdmf3(single))
        offset = int(topology.get("BaseOffset", 0))
        piece.blocks = [block._replace(nodes=block.nodes - offset) for block in piece.blocks]
        pieces.append(piece)
    return joined(pieces)
