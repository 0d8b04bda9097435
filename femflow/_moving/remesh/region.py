"""The plane region that a new mesh is to fill: the support, tidied, within its container."""

from typing import Any

import numpy as np
import shapely

from ..._compiled import Array
from ..._geometry import search
from ..._geometry.walls import Walls

Region = Any  # a shapely Polygon or MultiPolygon

_PIECES = 6  # straight pieces for each facet of a curved wall


def covered(edges: Array) -> Region:
    """Give all that a mesh covers, once or more, from its boundary's ``edges`` (n, 2, 2)."""
    along = edges[:, 1] - edges[:, 0]
    normals = np.column_stack([along[:, 1], -along[:, 0]])
    lines = shapely.line_merge(shapely.multilinestrings(shapely.linestrings(edges)))
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all([lines])]))
    probes = shapely.get_coordinates(shapely.point_on_surface(faces))
    return shapely.union_all(faces[search.coverings(edges, normals, probes) > 0])


def wall_edges(walls: Walls, chosen: Array | slice = np.s_[:]) -> Array:
    """Give the ``chosen`` wall facets as edges (n, 2, 2), short enough to follow a curved wall."""
    edges = walls.grid.points[walls.facets[chosen]]
    curved = walls.bulge[chosen] > 0
    if not curved.any():
        return edges
    t = np.linspace(0, 1, _PIECES + 1)[:, None]
    path = edges[curved, :1] * (1 - t) + edges[curved, 1:] * t
    sites = np.repeat(walls.site_of[chosen][curved, :1], _PIECES - 1, axis=0)
    path[:, 1:-1] = walls.place(path[:, 1:-1].reshape(-1, 2), sites)[0].reshape(len(path), -1, 2)
    return np.vstack([edges[~curved], np.stack([path[:, :-1], path[:, 1:]], 2).reshape(-1, 2, 2)])


def open_container(walls: Walls, support: Region, margin: float) -> Region:
    """Give the space round ``support`` that is left by walls that do not enclose it.

    It lies within the support's bounding box, widened by ``margin``.
    """
    box = shapely.box(*(np.array(support.bounds) + margin * np.array([-1, -1, 1, 1])))
    if not walls.exist:
        return box
    edges = walls.grid.points[walls.facets]
    facet, corner = np.nonzero(walls.open_ends)
    end, site = edges[facet, 1 - corner], walls.site_of[facet, 1 - corner]
    heading = walls.surface.normal[site] @ [[0, 1], [-1, 0]] * (1 - 2 * corner)[:, None]
    far = 2 * np.abs(np.array(box.bounds).reshape(2, 1, 2) - end).sum(axis=(0, 2))
    rays = np.stack([end, end + far[:, None] * heading], axis=1)
    lines = shapely.linestrings(np.vstack([wall_edges(walls), rays]))
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all([*lines, box.boundary])]))
    wet = shapely.area(shapely.intersection(faces, support))
    return shapely.union_all(faces[(wet > 0.02 * support.area) | (wet > 0.5 * shapely.area(faces))])


def tidy(support: Region, container: Region, gap: float) -> Region:
    """Give the support within the container, with all dry gaps narrower than ``gap`` filled.

    Such gaps are the wedge where fronts meet, or a front meets a wall, and holes about to close.
    A mesh would need tiny cells to keep them, and they would close at once all the same.
    """
    near = support.buffer(3 * gap, quad_segs=2)
    dry = container.intersection(near).difference(support)
    roomy = dry.buffer(-gap / 2, quad_segs=3).buffer(0.58 * gap, quad_segs=3)
    filled = support.buffer(gap, quad_segs=2).difference(roomy).union(support)
    return container.intersection(filled)


def thickened(region: Region, container: Region, gap: float) -> Region:
    """Give ``region`` with its films and necks widened to ``gap``, so that straight edges fit."""
    thin = region.difference(region.buffer(-gap / 2, quad_segs=2).buffer(gap, quad_segs=2))
    wider = region.union(thin.buffer(gap, quad_segs=2).intersection(container))
    return tidy(wider, container, gap)


def rings(region: Region) -> list[Array]:
    """Give the region's outlines and holes, each directed to have the region on its left.

    A ring's first point is not repeated at its end.
    """
    parts = [p for p in shapely.get_parts(region) if isinstance(p, shapely.Polygon) and p.area > 0]
    loops = shapely.get_rings(shapely.orient_polygons(parts))
    return [shapely.get_coordinates(loop)[:-1] for loop in loops]


def slit_open(container: Region, walls: Walls) -> Region:
    """Give ``container`` with a hair's breadth cut out along each slit.

    A polygon cannot otherwise have a slit.
    """
    if not (walls.exist and walls.slits.any()):
        return container
    lines = shapely.union_all(shapely.linestrings(wall_edges(walls, walls.slits)))
    width = 1e-9 * walls.sizes[walls.slits].min() + walls.slack
    cut = shapely.line_merge(lines).buffer(width, cap_style="square", join_style="mitre")
    return container.difference(cut)
