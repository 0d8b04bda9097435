"""A density that is given as a function."""

from collections.abc import Callable

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._geometry.grid import Grid

Density = Callable[[Array], Array]  # from points (n, d) to values

_CHUNK = 100_000  # cells at a time, which bounds memory


def sample(grid: Grid, density: Density) -> Array:
    """Give a function's values at each cell's quadrature points, (C, Q)."""
    rule = simplex.quadrature(grid.cell_dim)[0]
    samples = np.empty((len(grid.cells), len(rule)))
    for start in range(0, len(samples), _CHUNK):
        points = rule @ grid.points[grid.cells[start : start + _CHUNK]]
        values = density(points.reshape(-1, grid.point_dim))
        samples[start : start + _CHUNK] = values.reshape(-1, len(rule))
    return samples
