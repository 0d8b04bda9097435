"""Local systems of coordinates, as Abaqus and Nastran define them."""

import numpy as np

from .._compiled import Array
from .raw import damaged


def cartesian(points: Array, kind: str) -> Array:
    """Give the Cartesian coordinates of ``points`` (n, 3), whose angles are in degrees.

    They are (r, θ, z) if ``kind`` is C, and (r, θ, φ) with θ from the z axis if it is S. Any other
    kind is Cartesian already.
    """
    r, (first, second) = points[:, 0], np.radians(points[:, 1:].T)
    if kind == "C":
        return np.column_stack([r * np.cos(first), r * np.sin(first), points[:, 2]])
    if kind == "S":
        across = r * np.sin(first)
        return np.column_stack(
            [across * np.cos(second), across * np.sin(second), r * np.cos(first)]
        )
    return points


def axes(first: Array, beside: Array) -> Array:
    """Three unit rows: along ``first``, across it towards ``beside``, and normal to both."""
    normal = np.cross(first, beside)
    if not np.linalg.norm(normal) > 0:
        raise damaged("the points that define a coordinate system lie in a line")
    rows = np.array([first, np.cross(normal, first), normal])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
