"""The domain's boundary as VTK's PolyData, which ParaView shows beside a run."""

from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from .._compiled import Array
from .._geometry.walls import FREE
from .._space.geometry import Geometry

_FACETS = {1: "Verts", 2: "Lines", 3: "Polys"}  # by the dimension of the cells


def polydata(geometry: Geometry) -> str | None:
    """Give the XML text of all the domain's facets but the free ones, or None if there are none.

    Each named group becomes an array on the facets, which is 1 on its members and 0 elsewhere.
    """
    grid, facets = geometry.domain.grid, geometry.domain.facets
    kept = np.ones(len(facets), bool)
    kept[facets.outer] = geometry.kinds != FREE
    if not kept.any():
        return None
    nodes, corners = np.unique(facets.nodes[kept], return_inverse=True)
    points = np.pad(grid.points[nodes] + geometry.origin, ((0, 0), (0, 3 - grid.point_dim)))
    root = Element("VTKFile", type="PolyData", version="0.1")
    kind = _FACETS[grid.cell_dim]
    counts = {"NumberOfPoints": str(len(nodes)), f"NumberOf{kind}": str(kept.sum())}
    piece = SubElement(SubElement(root, "PolyData"), "Piece", counts)
    _add(SubElement(piece, "Points"), "points", points)
    cells, arrays = SubElement(piece, kind), SubElement(piece, "CellData")
    _add(cells, "connectivity", corners.ravel())
    _add(cells, "offsets", grid.cell_dim * np.arange(1, kept.sum() + 1))
    for name, members in facets.members.items():
        printable = "".join(letter if letter.isprintable() else " " for letter in name)
        _add(arrays, printable, members[kept].astype(int))
    return tostring(root).decode()


def _add(parent: Element, name: str, values: Array) -> None:
    """Add ``values`` to the ``parent`` element, as a DataArray in text."""
    array = SubElement(parent, "DataArray", Name=name, format="ascii")
    array.set("type", "Float64" if values.dtype.kind == "f" else "Int64")
    array.set("NumberOfComponents", str(values[0].size))
    array.text = " ".join(map(repr, values.ravel().tolist()))
