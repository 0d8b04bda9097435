"""Tetrahedral meshes of a box and a ball, from a lattice of cubes."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from .._compiled import Array


def cubes(counts: Sequence[int]) -> tuple[Array, Array]:
    """Give the nodes and tetrahedra of [-1, 1]³, with ``counts`` cubes along the axes.

    Each cube is cut into six tetrahedra round a long diagonal that points away from the centre. The
    mesh is then symmetric, and every cell has an interior node, so that none goes flat when the
    cube is rounded into a ball.
    """
    axes = [np.linspace(-1, 1, count + 1) for count in counts]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    stride = np.array([(counts[1] + 1) * (counts[2] + 1), counts[2] + 1, 1])
    index = np.indices(counts).reshape(3, -1).T
    backwards = index < np.array(counts) // 2
    inner = (index + backwards) @ stride  # each cube's corner that is nearest to the centre
    step = np.where(backwards, -stride, stride)
    paths = [
        np.cumsum(np.column_stack([inner, step[:, order]]), axis=1)
        for order in permutations(range(3))
    ]
    return points, np.stack(paths, axis=1).reshape(-1, 4)


def rounded(points: Array) -> Array:
    """Map the cube [-1, 1]³ to the unit ball, shell by shell, at equal angles on each face."""
    shell = np.abs(points).max(axis=1, keepdims=True)
    direction = np.tan(np.pi / 4 * points / np.where(shell > 0, shell, 1))
    length = np.linalg.norm(direction, axis=1, keepdims=True)
    return shell * direction / np.where(length > 0, length, 1)
