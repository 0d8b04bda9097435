"""Splitting cells into simplices, so that neighbours agree on the faces that they share."""

import numpy as np
import shapely

from .._compiled import Array
from .._errors import InputError
from .._geometry.triangulate import delaunay, ring_edges
from .raw import Block

_FACES = {
    "pyramid": ["0123", "014", "124", "234", "304"],
    "wedge": ["012", "345", "0143", "1254", "2035"],
    "hexahedron": ["0123", "4567", "0154", "1265", "2376", "3047"],
}


def simplices(block: Block, points: Array) -> Array:
    """The block's cells, or facets, as simplices. ``points`` are in the mesh's own dimension."""
    corners = block.corners
    if corners.shape[1] == block.dim + 1:
        return corners
    if block.dim == 3:
        faces = (corners[:, [int(k) for k in face]] for face in _FACES[block.kind])
        pieces = cones([(face, np.arange(len(face))) for face in faces])[0]
    elif points.shape[1] == 3:
        pieces = fan(corners)
    elif corners.shape[1] == 4:
        pieces = _quads(corners, points)
    else:
        pieces = np.vstack([_polygon(ring, points) for ring in corners])
    # A cell with a repeated corner stands for a simpler one.
    return pieces[(np.diff(np.sort(pieces, axis=1), axis=1) > 0).all(axis=1)]


def facets(block: Block, points: Array) -> Array:
    """Give simplices that include all the mesh's facets that make up the block's faces.

    A quadrilateral gives all four of its triangles, as DOLFIN does not list its corners in turn.
    """
    if block.kind == "quad":
        return block.corners[:, [0, 1, 2, 0, 2, 3, 0, 1, 3, 1, 2, 3]].reshape(-1, 3)
    return simplices(block, points)


def fan(faces: Array) -> Array:
    """Split faces into triangles that meet at the lowest node, so that both sides split alike."""
    size = faces.shape[1]
    turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(size)) % size, 1)
    return turned[:, [[0, k, k + 1] for k in range(1, size - 1)]].reshape(-1, 3)


def cones(sides: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Join each cell's lowest node to its faces that do not hold it.

    ``sides`` has tables of faces, each with the cells that they belong to. The results are the
    simplices and the cell of each, sorted by cell.
    """
    owners = np.concatenate([cells for _, cells in sides])
    known, numbers = np.unique(owners, return_inverse=True)
    apex, pieces, parents = np.full(len(known), np.iinfo(np.int64).max), [], []
    np.minimum.at(apex, numbers, np.concatenate([faces.min(axis=1) for faces, _ in sides]))
    for (faces, _), cells in zip(sides, np.split(numbers, np.cumsum([len(c) for _, c in sides]))):
        away, size = (faces != apex[cells, None]).all(axis=1), faces.shape[1]
        parents.append(cells[away].repeat(max(size - 2, 1)))
        bases = faces[away] if size == 2 else fan(faces[away])
        pieces.append(np.column_stack([apex[parents[-1]], bases]))
    order = np.argsort(parent := np.concatenate(parents), kind="stable")
    return np.vstack(pieces)[order], known[parent[order]]


def _quads(cells: Array, points: Array) -> Array:
    """Cut along the diagonal that leaves the better triangles, which lies inside."""
    after = points[np.roll(cells, -1, axis=1)] - points[cells]
    before = np.roll(after, 1, axis=1)
    area = before[..., 0] * after[..., 1] - before[..., 1] * after[..., 0]
    area *= np.sign(area.sum(axis=1, keepdims=True))
    sides = (before**2 + after**2 + (before + after) ** 2).sum(axis=2)
    shape = area / np.maximum(sides, 1e-300)  # of the triangle at each corner
    use_other_diagonal = shape[:, ::2].min(axis=1) > shape[:, 1::2].min(axis=1) + 1e-6
    cells = np.where(use_other_diagonal[:, None], np.roll(cells, -1, axis=1), cells)
    return cells[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def _polygon(ring: Array, points: Array) -> Array:
    corners = points[ring]
    distinct = np.isfinite(corners).all() and len(np.unique(corners, axis=0)) == len(ring)
    if not (distinct and shapely.Polygon(corners).is_valid):
        raise InputError(
            "One of its faces crosses itself. Triangulate the mesh, and save it again."
        )
    return ring[delaunay(corners - corners[0], ring_edges([corners]))]
