"""The cell matrices of scikit-fem forms in P1 elements.

scikit-fem assembles a form on the reference cell, once. Every other cell is an affine image of it.
"""

from functools import cache
from typing import Any

import numpy as np
import skfem

from .._compiled import Array
from .._geometry import simplex
from .._geometry.domain import to_skfem
from .._geometry.grid import Grid


def basis(grid: Grid, *, vector: bool = False, midpoint: bool = False) -> Any:
    """The P1 space with femflow's quadrature or the midpoint rule."""
    mesh, n = to_skfem(grid, {}), grid.cell_dim + 1
    centre = np.full((1, n), 1 / n), np.ones(1)
    points, weights = centre if midpoint else simplex.quadrature(n - 1)
    element = skfem.ElementVector(mesh.elem()) if vector else mesh.elem()
    rule = (points[:, 1:].T, weights / (1, 2, 6)[grid.cell_dim - 1])
    return skfem.CellBasis(mesh, element, quadrature=rule, disable_doflocs=True)


@cache
def _reference(form: Any, dim: int, gradients: bool) -> Array:
    """Per volume, a row for each unit weight: at a quadrature point, or in a matrix's entry."""
    cell = Grid(np.eye(dim + 1, dim, -1), np.arange(dim + 1)[None])
    space, count = basis(cell, midpoint=gradients), len(simplex.quadrature(dim)[1])
    units = np.eye(dim * dim).reshape(-1, dim, dim, 1, 1) if gradients else np.eye(count)[:, None]
    rows = [form.elemental(space, weight=unit).tolocal().ravel() for unit in units]
    return np.array(rows) / cell.volumes[0]


def value_matrices(form: Any, cell_dim: int, measure: Array, weight: Array) -> Array:
    """Of a form in two functions' values, with a ``weight`` at the quadrature points, (C, Q)."""
    local = weight @ _reference(form, cell_dim, False)
    return (local * measure[:, None]).reshape(-1, cell_dim + 1, cell_dim + 1)


def gradient_matrices(form: Any, measure: Array, gradients: Array, weight: Array | float) -> Array:
    """Of a form in their gradients, with a number or a matrix as the ``weight`` in each cell."""
    d, matrices = gradients.shape[1] - 1, np.asarray(weight, float)
    if matrices.ndim < 3:
        matrices = matrices.reshape(-1, 1, 1) * np.eye(gradients.shape[2])
    pulled = simplex.pulled_back(measure, gradients, matrices)
    return (pulled.reshape(-1, d * d) @ _reference(form, d, True)).reshape(-1, d + 1, d + 1)
