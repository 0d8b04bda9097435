"""The boundary nodes of a new plane mesh: on the walls, at their corners, and along the front."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import cKDTree

from ..._compiled import Array
from ..._geometry import curves
from ..._geometry.triangulate import Size, ring_edges
from ..._geometry.walls import Walls

_FRONT = -1  # the label of an edge that lies along no wall
# A slit's banks are each drawn back by this share of a cell. That is more than the chords of a
# curved slit's two banks differ by.
_PARTED = 0.05


class Outline(NamedTuple):
    """The boundary of a new plane mesh."""

    rings: list[Array]  # for triangulating, with the banks of slits drawn apart
    points: Array  # the rings' nodes, where they belong
    node: Array  # the pairs (node, site) of those on walls
    site: Array


class Outliner:
    """The placer of a new mesh's boundary nodes, along the outline of a region.

    ``landmarks`` are wall nodes that every mesh keeps: corners, and where names change.
    """

    def __init__(self, walls: Walls, landmarks: Array) -> None:
        self.walls = walls
        self.landmarks = cKDTree(walls.grid.points[landmarks]) if len(landmarks) else None

    def nodes(self, rings: Sequence[Array], size: Size) -> Outline | None:
        """Give the outline with nodes spaced by ``size`` along the ``rings``.

        Give None if the new rings would cross, or if all are too small to keep.
        """
        rings = [new for ring in rings if (new := self._resample(ring, size)) is not None]
        if not rings:
            return None
        rings = curves.even_out(rings, gaps=False)
        points, edges = np.vstack(rings), ring_edges(rings)
        node, site = self._holds(points, edges)
        parted = points.copy()
        if len(node):
            bank = np.isin(site, self.walls.site_of[self.walls.slits])
            normals = self.walls.surface.normal[site[bank]]
            away = _PARTED * size(points[node[bank]])[:, None] * normals
            np.subtract.at(parted, node[bank], away)
        rings = np.split(parted, np.cumsum([len(ring) for ring in rings])[:-1])
        closed = [np.vstack([ring, ring[:1]]) for ring in rings]
        crossing = not shapely.MultiLineString(closed).is_simple
        if crossing or len(np.unique(parted, axis=0)) < len(points):
            return None
        return Outline(rings, points, node, site)

    def _labels(self, edges: Array, within: Array) -> Array:
        """Give a site of the wall that each edge lies along, or ``_FRONT`` if there is none."""
        label = np.full(len(edges), _FRONT)
        if self.walls.exist:
            edge, site = self.walls.touching(edges.mean(axis=1), within)
            along = edges[edge, 1] - edges[edge, 0]
            normal = self.walls.surface.normal[site]
            length = np.linalg.norm(along, axis=1)
            parallel = along[:, 1] * normal[:, 0] - along[:, 0] * normal[:, 1]
            curved = self.walls.surface.reach[site] > 0
            on_plane = np.abs(self.walls.place(edges[edge, 0], site[:, None])[1])
            on_plane += np.abs(self.walls.place(edges[edge, 1], site[:, None])[1])
            good = np.where(
                curved,
                (parallel > 0.7 * length) & (on_plane <= 2 * within[edge]),
                (parallel > 0) & (on_plane <= 1e-6 * within[edge] + 4 * self.walls.slack),
            )
            label[edge[good]] = site[good]
        return label

    def _is_landmark(self, points: Array, size: Array) -> Array:
        if self.landmarks is None:
            return np.zeros(len(points), bool)
        return self.landmarks.query(points)[0] <= 1e-7 * size + self.walls.slack

    def _resample(self, ring: Array, size: Size) -> Array | None:
        """Give new nodes along a ring, or None if it is too small to keep.

        It is cut at landmarks and where a front meets a wall, and each piece is divided evenly.
        """
        sizes = size(ring)
        ring_length = np.linalg.norm(np.roll(ring, -1, axis=0) - ring, axis=1)
        distinct = ring_length > 1e-7 * sizes
        ring, sizes, length = ring[distinct], sizes[distinct], ring_length[distinct]
        if len(ring) < 3:
            return None
        following = np.roll(ring, -1, axis=0)
        wall = self._labels(np.stack([ring, following], axis=1), 0.02 * sizes) != _FRONT
        if _is_speck(ring, wall, float(sizes.min())):
            return None
        landmark = self._is_landmark(ring, sizes)
        marks = np.flatnonzero((wall != np.roll(wall, 1)) | (landmark & wall))
        marks = _spaced(marks, length, 0.25 * sizes, landmark)
        if not len(marks):
            nodes = curves.divide(np.vstack([ring, ring[:1]]), size, 10 if wall.all() else 5)
            if wall.all():
                return nodes
            return _smoothed(np.tile(nodes, (3, 1)))[len(nodes) : -len(nodes)]
        return np.vstack([*_pieces(ring, marks, wall, length, size)])

    def _holds(self, points: Array, edges: Array) -> tuple[Array, Array]:
        """Move the ``points`` that are on a wall, or beyond it, exactly onto it, in place.

        Give the pairs (node, site) of those that walls then hold, as two arrays.
        """
        if not self.walls.exist:
            return np.empty(0, int), np.empty(0, int)
        walls = self.walls
        length = np.linalg.norm(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
        spacing = np.full(len(points), np.inf)
        np.minimum.at(spacing, edges, length[:, None])
        node, site = walls.touching(points, 0.2 * spacing)
        # A node belongs to a wall that one of its edges runs along.
        along = (points[edges[:, 1]] - points[edges[:, 0]]) / length[:, None]
        outward = np.column_stack([along[:, 1], -along[:, 0]])
        arriving = np.empty_like(outward)
        arriving[edges[:, 1]] = outward
        normal = walls.surface.normal[site]
        facing = np.maximum(
            (outward[node] * normal).sum(axis=1), (arriving[node] * normal).sum(axis=1)
        )
        level = walls.place(points[node], site[:, None])[1]
        corner = self._is_landmark(points, spacing)
        exact = np.abs(level) <= 1e-7 * spacing[node] + walls.slack
        good = (facing > 0.5) & np.where(corner[node], exact, level > -0.1 * spacing[node])
        node, site = node[good], site[good]
        # Each node keeps the nearest site on each stretch; only a corner keeps two.
        distance = np.linalg.norm(points[node] - walls.surface.position[site], axis=1)
        order = np.lexsort((distance, np.abs(level[good]) > 1e-7 * spacing[node], node))
        node, site = node[order], site[order]
        first = np.append(True, node[1:] != node[:-1])[: len(node)]
        plain = first & ~corner[node]
        points[node[plain]] = walls.place(points[node[plain]], site[plain, None])[0]
        if self.landmarks is None:
            return node[first], site[first]
        held = np.intersect1d(node, np.flatnonzero(corner))
        points[held] = self.landmarks.data[self.landmarks.query(points[held])[1]]
        which, corner_site = np.nonzero((points[held, None] == walls.surface.position).all(axis=2))
        normal = walls.surface.normal[corner_site]
        facing = [(side[held[which]] * normal).sum(axis=1) for side in (outward, arriving)]
        used = np.maximum(*facing) > 0.8
        return np.append(node[plain], held[which[used]]), np.append(site[plain], corner_site[used])


def _is_speck(ring: Array, wall: Array, size: float) -> bool:
    """Say whether a ring is too small to mesh: a drop or a closing hole, but never an obstacle."""
    offset = ring - ring[0]
    twice_area = offset[:, 0] @ np.roll(offset[:, 1], -1) - offset[:, 1] @ np.roll(offset[:, 0], -1)
    if twice_area > 0:
        return bool(twice_area < 0.5 * size**2 and not wall.all())
    return bool(-twice_area < 1.5 * size**2 and not wall.any())


def _pieces(ring: Array, marks: Array, wall: Array, length: Array, size: Size) -> Iterator[Array]:
    """Yield the new nodes from each of the ``marks`` up to the next, smoothed along a front."""
    for a, b in zip(marks, np.append(marks[1:], marks[0] + len(ring))):
        index = np.arange(a, b + 1) % len(ring)
        on_wall = np.average(wall[index[:-1]], weights=length[index[:-1]]) > 0.7
        least = 3 if len(marks) == 1 else 2 if len(marks) == 2 and not on_wall else 1
        nodes = curves.divide(ring[index], size, least)
        yield nodes if on_wall else _smoothed(np.vstack([nodes, ring[index[-1]]]))[:-1]


def _spaced(marks: Array, length: Array, least: Array, landmark: Array) -> Array:
    """Give the ``marks`` without those that would leave a piece shorter than ``least``.

    Landmarks always stay.
    """
    distance = np.concatenate([[0], np.cumsum(length)])
    kept = marks[landmark[marks]]
    for mark in marks[~landmark[marks]]:
        apart = np.abs(distance[kept] - distance[mark])
        if np.minimum(apart, distance[-1] - apart).min(initial=np.inf) >= least[mark]:
            kept = np.append(kept, mark)
    return np.sort(kept)


def _smoothed(path: Array) -> Array:
    """Damp a front's zigzags. A fourth difference leaves its curvature, and its ends, alone."""
    if len(path) > 4:
        path = path.copy()
        path[2:-2] -= np.diff(path, 4, axis=0) / 16
    return path
