"""Springs on the shapes of a drop's cells.

The discrete energy has an error O(h²) that depends on the cells' shapes, and in 2D the nodes would
crush cells to lower it. Springs of the same order hold them. They resist no change of size.
"""

import numpy as np

from ..._compiled import Array
from ..._geometry import simplex
from ..._geometry.grid import Grid
from ..flowmap import Deformation

_STIFFNESS = 12.0  # κ; the error grows in proportion to it


class ShapeSprings:
    """The springs of a ``grid``, each of whose cells K belongs to a ``drop`` D. Their energy is

        S = κ Σ (|K| / |D|)² (|F|² / 2J − 1),

    with the volumes of the reference mesh. It has no units, and multiplies the drop's own energy,
    so that the springs weaken as the drop flattens. A line's cells have no shape, and no springs.
    """

    def __init__(self, grid: Grid, drop: Array) -> None:
        self.cells, self.drop = grid.cells, drop
        self.gradients = simplex.volumes_and_gradients(grid.points, grid.cells)[1]
        share = grid.volumes / np.bincount(drop, grid.volumes)[drop]
        self.weight = _STIFFNESS * share**2 * (grid.cell_dim > 1)

    def at(self, at: Deformation) -> tuple[Array, Array]:
        """Give each drop's S, and each cell's *strain* b, which is F Fᵀ / J times its weight.

        The weight is per moved volume, so that ∂S/∂x · φ = ∫ (b − I tr b / 2) : ∇φ.
        """
        corners = at.x[self.cells]
        transposed = self.gradients.transpose(0, 2, 1) @ (corners - corners[:, :1])
        strain = transposed.transpose(0, 2, 1) @ transposed / at.jacobian[:, None, None]
        distortion = np.einsum("cii->c", strain) / 2 - 1
        energy = np.bincount(self.drop, self.weight * distortion)
        return energy, strain * (self.weight / at.volume)[:, None, None]
