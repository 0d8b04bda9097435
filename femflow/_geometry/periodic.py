"""Joining sides of a mesh that a rigid motion takes one onto the other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from .._checks import place
from .._compiled import Array
from .._errors import InputError
from . import simplex
from .grid import Grid, connect

_MATCH = 1e-4  # two nodes match within this fraction of the smallest cell's size


class Motion(NamedTuple):
    """The rigid motion x ↦ ``turn`` x + ``shift``."""

    turn: Array
    shift: Array

    def __call__(self, points: Array) -> Array:
        return points @ self.turn.T + self.shift

    @property
    def turns(self) -> bool:
        """Whether the motion rotates, and is not just a shift."""
        return not np.allclose(self.turn, np.eye(len(self.turn)), atol=1e-7)


class Joins(NamedTuple):
    """Each node's unknown, and the ``periods`` (k, d) of the k pairs of joined sides.

    A pair that is joined by a rotation has NaN for its period.
    """

    unknown_of_node: Array
    periods: Array

    @property
    def turns(self) -> bool:
        """Whether any pair of sides is joined by a rotation."""
        return bool(np.isnan(self.periods).any())


def between(grid: Grid, source: Array, target: Array) -> Motion:
    """Give the motion that sets the boundary facets ``source`` face to face with ``target``.

    Both are masks. The motion is a shift if that will do, and otherwise has the least rotation.
    """
    d = grid.point_dim
    shares = grid.normal_shares(grid.points, grid.boundary_sides)
    a, b = shares[source].sum(axis=0), -shares[target].sum(axis=0)
    turn = np.eye(d)
    if d > 1 and np.linalg.norm(a - b) > 1e-7 * np.linalg.norm(a) and a.any() and b.any():
        if d == 2:
            angle = np.arctan2(a[0] * b[1] - a[1] * b[0], a @ b)
            turn = Rotation.from_rotvec([0, 0, angle]).as_matrix()[:2, :2]
        else:
            turn = Rotation.align_vectors(b, a)[0].as_matrix()
    start, end = (
        grid.points[np.unique(grid.boundary[mask])].mean(axis=0) for mask in (source, target)
    )
    return Motion(turn, end - turn @ start)


def matching_tolerance(grid: Grid) -> float:
    """Give the distance within which two of the grid's nodes are at the same place."""
    return float(_MATCH * simplex.edge_length(grid.volumes.min(), grid.cell_dim))


def matches(grid: Grid, motion: Motion) -> tuple[Array, Array]:
    """Find which boundary nodes the ``motion`` takes onto boundary nodes.

    Give a mask of the boundary facets whose nodes all land on one, and each node's image, or -1.
    """
    rim = np.unique(grid.boundary)
    gap, nearest = cKDTree(grid.points[rim]).query(motion(grid.points[rim]))
    image = np.full(len(grid), -1)
    image[rim] = np.where(gap <= matching_tolerance(grid), rim[nearest], -1)
    return np.min(image[grid.boundary], axis=1) >= 0, image


def paired(
    grid: Grid, source: Array, target: Array, names: str, origin: Array
) -> tuple[Motion, Array]:
    """Give the motion from the facets ``source`` to ``target``, and the pairs of nodes, (2, n).

    Raise InputError if the nodes do not match. ``names`` and ``origin`` serve only its message.
    """
    motion = between(grid, source, target)
    nodes, partners = (np.unique(grid.boundary[mask]) for mask in (source, target))
    image = matches(grid, motion)[1][nodes]
    if len(nodes) != len(partners) or not np.isin(image, partners).all():
        lost = nodes[np.isin(image, partners).argmin()]
        raise InputError(
            f"The sides {names} are periodic, but their {len(nodes)} and {len(partners)} nodes do "
            f"not match: no shift or turn gives the one at {place(grid.points[lost] + origin)} a "
            "partner. Mesh them alike; in Gmsh, with Periodic Curve or Periodic Surface."
        )
    return motion, np.array([nodes, image])


def joined(grid: Grid, pairs: Sequence[tuple[Motion, Array]]) -> Joins:
    """Give the joins that follow from the results of ``paired``.

    Raise InputError if a cell spans half of a period or more.
    """
    unknowns = connect(len(grid), *np.hstack([nodes for _, nodes in pairs]))
    periods = np.array([motion.shift * (np.nan if motion.turns else 1) for motion, _ in pairs])
    along = grid.points[grid.cells] @ (periods / (periods**2).sum(axis=1, keepdims=True)).T
    repeats = (np.diff(np.sort(unknowns[grid.cells], axis=1), axis=1) == 0).any()
    if repeats or (np.ptp(along, axis=1) > 0.5 - 1e-9).any():
        raise InputError(
            "The mesh is periodic, but a cell spans half of a period or more. Refine it, to three "
            "cells across at least."
        )
    return Joins(unknowns, periods)
