"""XDMF's tree of grids. meshio reads each grid. See ``helper``."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio

from .._compiled import Array
from .._errors import InputError
from .library import converted
from .raw import Raw, damaged, joined, unsupported


def _grids(parent: Element) -> Iterator[Element]:
    """Those that have cells. Of a series in time, the first."""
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


def _read_selection(item: Element, folder: Path) -> Array:
    """OpenGeoSys' ``file:table|starts:strides:counts``."""
    import h5py

    place, _, selection = (item.text or "").strip().partition("|")
    file, _, table = place.rpartition(":")
    with h5py.File(folder / file) as tables:
        starts, strides, counts = (map(int, part.split()) for part in selection.split(":")[:3])
        cuts = tuple(slice(a, a + step * n, step) for a, step, n in zip(starts, strides, counts))
        values = tables[table][cuts[: tables[table].ndim]]
    return values.reshape([int(n) for n in item.attrib["Dimensions"].split()])


class _Reader(meshio.xdmf.main.XdmfReader):
    def _read_data_item(self, item: Element, root: Element | None = None) -> Array:
        if item.get("Format") == "HDF" and "|" in (item.text or ""):
            return _read_selection(item, Path(self.filename).parent)
        return super()._read_data_item(item, root)


def _prepare(root: Element, size: int) -> None:
    """Spell things as meshio expects, and refuse what it would misread."""
    for item in root.iter("DataItem"):
        if item.get("ItemType", "Uniform") != "Uniform":
            raise unsupported(f"an XDMF DataItem of the type {item.attrib['ItemType'][:40]}")
        item.attrib.setdefault("Format", "XML")
        if item.attrib["Format"] == "XML":
            item.set("Precision", "8")
            if (count := max(map(int, item.attrib["Dimensions"].split()))) > size:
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
            part.set(key, kind.replace("PolyLine", "Polyline"))  # DOLFINx's spelling
        if "Order" in part.attrib:
            raise unsupported("an XDMF Topology with its own Order of nodes")


def read(path: Path, data: bytes, name: str) -> Raw:
    root = ElementTree.fromstring(data)
    _resolve(root)
    grids = [grid for domain in root.iter("Domain") for grid in _grids(domain)]
    shared = next(root.iter("Geometry"), None)  # DOLFINx's grids of tags refer to the first
    if not grids or shared is None:
        raise InputError("It has no Topology or no Geometry. Save the mesh with its data.")
    reader, pieces = _Reader(path), []
    for grid in grids:
        single = Element("Xdmf")
        alone = ElementTree.SubElement(ElementTree.SubElement(single, "Domain"), "Grid")
        geometry = next((part for part in grid.findall("Geometry") if len(part)), shared)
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
