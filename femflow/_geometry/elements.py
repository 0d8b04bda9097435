"""scikit-fem's P1 space on a grid, and the cell matrices of its forms."""

from typing import Any

import numpy as np
import skfem

from .._compiled import Array
from . import simplex
from .domain import to_skfem
from .grid import Grid

_CHUNK = 50_000  # cells assembled at once, which bounds scikit-fem's temporary arrays


def basis(grid: Grid, *, vector: bool = False, midpoint: bool = False) -> Any:
    """The P1 space with femflow's quadrature or the midpoint rule."""
    mesh, n = to_skfem(grid, {}), grid.dim + 1
    points, weights = (
        (np.full((1, n), 1 / n), np.ones(1)) if midpoint else simplex.quadrature(n - 1)
    )
    element = skfem.ElementVector(mesh.elem()) if vector else mesh.elem()
    rule = (points[:, 1:].T, weights / (1, 2, 6)[grid.dim - 1])
    return skfem.CellBasis(mesh, element, quadrature=rule, disable_doflocs=True)


def cell_matrices(form: Any, grid: Grid, weight: Array) -> Array:
    """Each cell's matrix of a scalar form.

    ``weight`` is (C, Q), or constant in cells: (C, 1), or
    matrices (C, d, d).
    """
    n = grid.dim + 1
    local = np.empty((len(grid.cells), n, n))
    for start in range(0, len(local), _CHUNK):
        some = np.s_[start : start + _CHUNK]
        part = grid if len(local) <= _CHUNK else grid.part(some)[0]
        space = basis(part, midpoint=weight.ndim == 3 or weight.shape[1] == 1)
        own = weight[some] if weight.ndim == 2 else np.moveaxis(weight[some], 0, -1)[..., None]
        local[some] = form.elemental(space, weight=own).tolocal()
    return local
