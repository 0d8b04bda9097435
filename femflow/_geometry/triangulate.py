"""Triangle meshes of a plane region with a given boundary and size field."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pythoncdt as cdt
from scipy.spatial import cKDTree

from .._compiled import Array, index, kernel
from .._errors import InputError
from .grid import Grid
from .packing import pack

MAX_CELLS = 20_000_000
GRADATION = 0.3  # the most that the size may grow over a unit of distance
_CACHED = 3000  # nodes; past this, steps are faster if neighbours are numbered together

Size = Callable[[Array], Array]  # from points (n, d) to edge lengths (n,)


def limit_cells(count: float) -> None:
    """Refuse to build a mesh of about ``count`` cells if that is over the limit."""
    if not count <= MAX_CELLS:
        raise InputError(
            f"This size would give about {count:.3g} cells, and the limit is {MAX_CELLS:,}. "
            "Use a larger size, and check that it is in the same units as the shape."
        )


def ring_edges(rings: Sequence[Array]) -> Array:
    """Give the edges, (n, 2), of closed rings whose points are numbered one ring after another."""
    ends = np.cumsum([len(ring) for ring in rings])
    following = np.arange(1, ends[-1] + 1)
    following[ends - 1] = ends - [len(ring) for ring in rings]
    return np.column_stack([np.arange(ends[-1]), following])


def delaunay(points: Array, edges: Array) -> Array:
    """Give the constrained Delaunay triangles inside ``edges``. Points outside stay unused."""
    mesher: Any = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    low, high = points.min(axis=0), points.max(axis=0)
    scale = 2.0 ** -np.ceil(np.log2((high - low).max()))  # a power of two changes no digit
    mesher.insert_vertices(np.ascontiguousarray(points * scale))
    mesher.insert_edges(edges.astype(np.uint32))
    mesher.erase_outer_triangles_and_holes()
    return mesher.triangles_array()["vertices"].astype(np.int32)


@kernel
def grade(points: Array, cells: Array, sizes: Array, slope: float) -> None:
    """Lower ``sizes`` until none exceeds a neighbour's by more than ``slope`` × their distance."""
    corners = cells.shape[1]
    for sweep in range(200):
        changed = False
        for k in range(len(cells)):
            c = len(cells) - 1 - k if sweep & 1 else k
            for i in range(corners):
                for j in range(i):
                    a, b = cells[c, i], cells[c, j]
                    if sizes[a] < sizes[b]:
                        a, b = b, a
                    square = 0.0
                    for axis in range(points.shape[1]):
                        square += (points[a, axis] - points[b, axis]) ** 2
                    if (sizes[a] - sizes[b]) ** 2 > 1.1 * slope**2 * square:
                        sizes[a], changed = sizes[b] + slope * np.sqrt(square), True
        if not changed:
            return


@kernel
def _add_centroids(points: Array, cells: Array, sizes: Array, total: Array) -> None:
    """Add each triangle's weighted centroid, and then its weight, to ``total`` at its corners.

    A triangle's weight is its area over the square of its size.
    """
    for t in range(len(cells)):
        a, b, c = index(cells[t, 0]), index(cells[t, 1]), index(cells[t, 2])
        ax, ay = points[a, 0], points[a, 1]
        bx, by = points[b, 0], points[b, 1]
        cx, cy = points[c, 0], points[c, 1]
        area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        weight = abs(area) / (sizes[a] + sizes[b] + sizes[c]) ** 2
        for k in range(3):
            corner = index(cells[t, k])
            total[0, corner] += weight * (ax + bx + cx)
            total[1, corner] += weight * (ay + by + cy)
            total[2, corner] += 3 * weight


def _smooth(points: Array, cells: Array, sizes: Array, fixed: int, sweeps: int) -> None:
    """Move each point after the first ``fixed`` to the weighted centroid of its triangles."""
    for _ in range(sweeps):
        total = np.zeros((3, len(points)))
        _add_centroids(points, cells, sizes, total)
        moments, weights = total[:2, fixed:], total[2, fixed:]
        np.divide(moments, weights, out=points[fixed:].T, where=weights > 0)


def _background(points: Array, edges: Array, size: Size) -> tuple[Grid, Array, float]:
    """Build a coarse mesh that resolves the size field.

    Give that mesh, the graded sizes at its nodes, and about how many cells those sizes imply.
    """
    lengths = np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
    sizes = np.bincount(edges.ravel(), np.repeat(lengths, 2)) / 2
    for round_ in range(60):
        grid = Grid(points, delaunay(points, edges))
        centres = points[grid.cells].mean(axis=1)
        wanted = size(centres)
        grade(grid.points, grid.cells, sizes, GRADATION)
        local = sizes[grid.cells]
        cell_counts = grid.volumes / (np.sqrt(3) / 4 * np.minimum(wanted, local.mean(axis=1)) ** 2)
        limit_cells(cell_counts.sum() * (1.0 if round_ > 5 else 0.05))
        # Large cells are split, sooner where they miss the sizes that they should interpolate.
        missed = np.abs(np.log(wanted / local.mean(axis=1))) > 0.1
        coarse = cell_counts > np.where(missed, 3, 40)
        if not coarse.any():
            break
        points = np.vstack([points, centres[coarse]])
        sizes = np.concatenate([sizes, wanted[coarse]])
    limit_cells(cell_counts.sum())
    return grid, sizes, float(cell_counts.sum())


def triangulate(rings: Sequence[Array], size: Size, rounds: int = 4) -> Grid:
    """Fill the region inside closed ``rings``, whose points become the first nodes, in order."""
    rim, edges = np.vstack(rings), ring_edges(rings)
    background, sizes, expected = _background(rim, edges, size)
    inner, inner_sizes = pack(background, sizes, int(expected))
    if large := len(inner) > _CACHED:
        order = cKDTree(inner, 8).indices
        inner, inner_sizes = inner[order], inner_sizes[order]
    points, sizes = np.vstack([rim, inner]), np.concatenate([sizes[: len(rim)], inner_sizes])
    for _ in range(rounds):
        _smooth(points, delaunay(points, edges), sizes, len(rim), 4)
    cells = delaunay(points, edges)
    cell_order = cells.max(axis=1).argsort(kind="stable") if large else np.s_[:]
    return Grid(points, cells).part(cell_order)[0]
