"""A density that is given as a function."""

from collections.abc import Callable

import numpy as np

from .._compiled import Array, blocks
from .._geometry import simplex
from .._geometry.grid import Grid

Density = Callable[[Array], Array]  # from points (n, d) to values

_CELLS = 16_384  # cells for each call of the function, which may cost much however few they are


def sample(grid: Grid, density: Density) -> Array:
    """Give a function's values at each cell's quadrature points, (C, Q)."""
    rule = simplex.quadrature(grid.cell_dim)[0]
    samples = np.empty((len(grid.cells), len(rule)))
    coordinates = grid.points.T.copy()
    for cells in blocks(len(samples), _CELLS):
        points = coordinates.take(grid.cells[cells], axis=1) @ rule.T
        samples[cells] = density(points.reshape(grid.point_dim, -1).T).reshape(-1, len(rule))
    return samples
