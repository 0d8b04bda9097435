"""A raster in the cells of a space."""

from typing import Any

import numpy as np

from .._compiled import Array
from .._functions import Function
from .._raster import Raster
from .._raster.conduction import Conduction, conduction
from .._raster.overlap import Overlap, overlap
from .space import Space

_STIFFENING = 10.0  # the weight of the penalty on bending, which leaves a tenth of its harm


def filling(function: Function, space: Space) -> Raster | None:
    """Give the raster that a ``function`` is, if its pixels fill the cells.

    On a surface or a network they do not, and it is sampled as any function is.
    """
    return function.raster if space.cell_dim == space.point_dim else None


def _corners(raster: Raster, space: Space) -> Array:
    return raster.pixels.corners(space.mesh.points, space.mesh.cells, space.origin)


def means_in(raster: Raster, space: Space) -> Overlap:
    """Give a raster's means over the straight cells, in the measure of any symmetry."""
    return overlap(raster.pixels, _corners(raster, space), getattr(space.factor, "power", 0))


def conduction_in(raster: Raster, space: Space) -> Conduction:
    """Give the matrices by which the cells conduct, if a raster is their mobility."""
    return conduction(raster.pixels, _corners(raster, space))


def stiffness_matrices(raster: Raster, space: Space, form: Any) -> Array:
    """Give each cell's matrix of the ``form`` ∫ M ∇u·∇v, where the mobility M is a raster.

    A cell's M is made for linear functions. One of a higher degree could bend so as to skirt a
    channel, so what it has beyond the linear function of its corners is penalised in proportion to
    the arithmetic less the harmonic mean of the pixels. That is 0 where they are all alike.
    """
    cells = conduction_in(raster, space)
    matrices = space.gradient_matrices(form, cells.matrices)
    if space.degree == 1:
        return matrices
    nodes = space.element.nodes
    bend = np.eye(len(nodes))
    bend[:, nodes.argmax(axis=0)] -= nodes
    spread = _STIFFENING * np.maximum(cells.arithmetic - cells.harmonic, 0)
    return matrices + bend.T @ space.gradient_matrices(form, spread) @ bend


def nodal_means(raster: Raster, space: Space) -> Array:
    """Give values at the unknowns, which sum by their ``weights`` to the raster's integral."""
    amounts = space.cell_weights * at_nodes_of_cells(raster, space)
    return space.assemble_vector(amounts) / space.weights


def at_nodes_of_cells(raster: Raster, space: Space) -> Array:
    """Give values at each cell's nodes, which sum by the ``cell_weights`` to the raster's integral.

    At degree 1 they are the raster's means under the hat functions. At a higher degree they are
    those of a linear function in each cell. None is outside the range of the cell's pixels.
    """
    means = means_in(raster, space)
    if space.degree == 1:
        return means.moments / means.hats
    return means.linear() @ space.element.nodes.T
