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

_MATCH = 1e-4  # of the smallest cell, within which two nodes match


class Motion(NamedTuple):
    """x ↦ ``turn`` x + ``shift``"""

    turn: Array
    shift: Array

    def __call__(self, points: Array) -> Array:
        return points @ self.turn.T + self.shift

    @property
    def turns(self) -> bool:
        return not np.allclose(self.turn, np.eye(len(self.turn)), atol=1e-7)


class Joins(NamedTuple):
    """Each node's unknown, and the ``periods`` (k, d). A side that is turned has a row of NaN."""

    unknown_of_node: Array
    periods: Array

    @property
    def turns(self) -> bool:
        return bool(np.isnan(self.periods).any())


def between(grid: Grid, one: Array, other: Array) -> Motion:
    """The shift, or else the least turn, that sets two groups of boundary facets face to face."""
    d, shares = grid.point_dim, grid.normal_shares(grid.points, grid.boundary_sides)
    a, b = shares[one].sum(axis=0), -shares[other].sum(axis=0)
    turn = np.eye(d)
    if d > 1 and np.linalg.norm(a - b) > 1e-7 * np.linalg.norm(a) and a.any() and b.any():
        if d == 2:
            angle = np.arctan2(a[0] * b[1] - a[1] * b[0], a @ b)
            turn = Rotation.from_rotvec([0, 0, angle]).as_matrix()[:2, :2]
        else:
            turn = Rotation.align_vectors(b, a)[0].as_matrix()
    start, end = (grid.points[np.unique(grid.boundary[own])].mean(axis=0) for own in (one, other))
    return Motion(turn, end - turn @ start)


def matches(grid: Grid, motion: Motion) -> tuple[Array, Array]:
    """A mask of the boundary facets whose nodes all land on the boundary's, and where they land."""
    rim = np.unique(grid.boundary)
    within = _MATCH * simplex.edge_length(grid.volumes.min(), grid.cell_dim)
    gap, nearest = cKDTree(grid.points[rim]).query(motion(grid.points[rim]))
    image = np.full(len(grid), -1)
    image[rim] = np.where(gap <= within, rim[nearest], -1)
    return np.min(image[grid.boundary], axis=1) >= 0, image


def paired(grid: Grid, one: Array, other: Array, names: str, origin: Array) -> tuple[Motion, Array]:
    """The motion from the facets ``one`` to the ``other``, and the pairs of nodes, (2, n)."""
    motion = between(grid, one, other)
    nodes, targets = (np.unique(grid.boundary[own]) for own in (one, other))
    image = matches(grid, motion)[1][nodes]
    if len(nodes) != len(targets) or not np.isin(image, targets).all():
        lost = nodes[np.isin(image, targets).argmin()]
        raise InputError(
            f"The sides {names} are periodic, but their {len(nodes)} and {len(targets)} nodes do "
            f"not match: no shift or turn gives the one at {place(grid.points[lost] + origin)} a "
            "partner. Mesh them alike; in Gmsh, with Periodic Curve or Periodic Surface."
        )
    return motion, np.array([nodes, image])


def joined(grid: Grid, pairs: Sequence[tuple[Motion, Array]]) -> Joins:
    """From each motion and its pairs of nodes."""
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
