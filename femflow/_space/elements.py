"""The cell matrices of scikit-fem forms.

Each form has one coefficient, ``w.weight``, in which it is linear. scikit-fem assembles it on the
reference cell, once for a unit in each entry of the coefficient at each quadrature point. A cell's
matrix is then the sum of those, times its own coefficient pulled back to the reference cell.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import skfem

from .._compiled import Array
from .._geometry import simplex
from .._geometry.domain import to_skfem
from .._geometry.grid import Grid
from .lumped import MassLumpedElement


def _cell_basis(grid: Grid, element: Any, rule: tuple[Array, Array]) -> Any:
    points, weights = rule
    quadrature = points[:, 1:].T, weights / math.factorial(grid.cell_dim)
    return skfem.CellBasis(to_skfem(grid, {}), element, quadrature=quadrature, disable_doflocs=True)


def basis(grid: Grid, *, vector: bool = False, midpoint: bool = False) -> Any:
    """Give scikit-fem's P1 basis on the grid, with femflow's quadrature or the midpoint rule."""
    d = grid.cell_dim
    element = (skfem.ElementLineP1, skfem.ElementTriP1, skfem.ElementTetP1)[d - 1]()
    rule = simplex.gauss_rule(d, 1) if midpoint else simplex.quadrature(d)
    return _cell_basis(grid, skfem.ElementVector(element) if vector else element, rule)


@cache
def unit_matrices(form: Any, element: MassLumpedElement, exactness: int, rank: int) -> Array:
    """Give the form's reference matrices, per volume, for a unit in each entry of its coefficient.

    The coefficient is a number, a vector or a matrix, for a ``rank`` of 0, 1 or 2. The rule is
    ``simplex.gauss_rule`` of degree ``exactness``. The result has the shape (quadrature points, d
    ** ``rank``, test functions × trial functions).
    """
    d = element.nodes.shape[1] - 1
    rule = simplex.gauss_rule(d, exactness)
    points, entries = len(rule[1]), d**rank
    count = points * entries
    copies = Grid(np.eye(d + 1, d, -1), np.tile(np.arange(d + 1), (count, 1)))
    units = np.eye(count).reshape(count, points, entries).transpose(2, 0, 1)
    weight = units.reshape(*[d] * rank, count, points)
    matrices = form.elemental(_cell_basis(copies, element, rule), weight=weight).tolocal()
    return matrices.transpose(0, 2, 1).reshape(points, entries, -1) * math.factorial(d)


def cell_matrices(units: Array, pulled_back: Array) -> Array:
    """Give the cells' matrices, (cells, test, trial), from the ``units`` of ``unit_matrices``.

    ``pulled_back`` is the coefficient on the reference cell times the measure,
    (cells, points, ...). If it has only one point, the coefficient is constant within each cell.
    """
    units = units.sum(axis=0) if pulled_back.shape[1] == 1 else units.reshape(-1, units.shape[2])
    n = math.isqrt(units.shape[1])
    return (pulled_back.reshape(-1, len(units)) @ units).reshape(-1, n, n)
