"""The closed curves that bound a plane region, held in flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely

from .._compiled import Array


@dataclass(frozen=True)
class Rings:
    """The ``points`` (n, 2) of closed polylines, one after another, with no closing point.

    ``ring`` has the number of each point's polyline. Edge k runs from point k to the ``following``
    one. A point that is ``fixed`` must be neither moved nor dropped.
    """

    points: Array
    ring: Array
    fixed: Array

    @classmethod
    def of(cls, polylines: Sequence[Array]) -> "Rings":
        """Give the rings of these ``polylines``, with no point fixed."""
        ring = np.repeat(np.arange(len(polylines)), [len(points) for points in polylines])
        return cls(np.vstack(polylines), ring, np.zeros(len(ring), bool))

    @cached_property
    def first(self) -> Array:
        """The number of each ring's first point."""
        return np.flatnonzero(np.diff(self.ring, prepend=-1))

    @cached_property
    def following(self) -> Array:
        """The number of the next point round the ring."""
        following = np.arange(1, len(self.ring) + 1)
        following[np.append(self.first[1:], len(self.ring)) - 1] = self.first
        return following

    @cached_property
    def previous(self) -> Array:
        """The number of the point before, round the ring."""
        return np.argsort(self.following)

    @cached_property
    def edges(self) -> Array:
        """The vector from each point to the following one."""
        return self.points[self.following] - self.points

    @cached_property
    def lengths(self) -> Array:
        """The length of each edge."""
        return np.linalg.norm(self.edges, axis=1)

    @cached_property
    def perimeters(self) -> Array:
        """The length of each ring."""
        return np.bincount(self.ring, self.lengths)

    @cached_property
    def areas(self) -> Array:
        """The area within each ring, which is negative if it runs clockwise."""
        offsets = self.points - self.points[self.first][self.ring]
        return np.bincount(self.ring, cross(offsets, self.edges)) / 2

    @cached_property
    def turns(self) -> Array:
        """The angle by which the ring turns to the left at each point."""
        before = self.edges[self.previous]
        return np.arctan2(cross(before, self.edges), (before * self.edges).sum(axis=1))

    @property
    def are_apart(self) -> bool:
        """Whether no ring touches another, or itself."""
        rings = shapely.linearrings(self.points, indices=self.ring)
        return bool(shapely.multilinestrings(rings).is_simple)

    def distances(self, points: Array, edge: Array) -> Array:
        """Give the distance of each of the ``points`` from its ``edge``."""
        offset, along = points - self.points[edge], self.edges[edge]
        share = (offset * along).sum(axis=1) / np.maximum(self.lengths[edge] ** 2, 1e-300)
        return np.linalg.norm(offset - share.clip(0, 1)[:, None] * along, axis=1)

    def at(self, points: Array) -> "Rings":
        """Give the same rings with their points in other places."""
        return replace(self, points=points)

    def only(self, kept: Array) -> "Rings":
        """Give the rings through the ``kept`` points alone."""
        return Rings(self.points[kept], self.ring[kept], self.fixed[kept])

    def polylines(self) -> list[Array]:
        """Give the points of each ring."""
        return np.split(self.points, self.first[1:])


def cross(a: Array, b: Array) -> Array:
    """Give the cross products of the plane vectors ``a`` and ``b``, which have the shape (n, 2)."""
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
