"""Cutting a space's cells into straight pieces, on which a viewer can show all its detail."""

from functools import cache, cached_property
from itertools import permutations, product

import numpy as np

from .._compiled import Array
from .._geometry.grid import Grid
from .numbering import number_points
from .space import Space


@cache
def lattice(dim: int, cuts: int) -> tuple[Array, Array]:
    """Give the barycentric points and ``cuts`` ** d positive pieces of Freudenthal's subdivision.

    The simplex is the part of a cube where ``cuts`` ≥ y₁ ≥ … ≥ y_d ≥ 0, and each piece is a path
    across a unit cube in it.
    """
    paths = np.array(
        [
            np.cumsum([corner, *np.eye(dim, dtype=int)[[*order]]], axis=0)
            for corner in product(range(cuts), repeat=dim)
            for order in permutations(range(dim))
        ]
    )
    local = -np.diff(paths, axis=2, prepend=cuts, append=0)
    local = local[(local >= 0).all(axis=(1, 2))]
    negative = np.linalg.det(local) < 0
    local[negative, :2] = local[negative, 1::-1]
    points, pieces = np.unique(local.reshape(-1, dim + 1), axis=0, return_inverse=True)
    return points / cuts, pieces.reshape(-1, dim + 1)


class Subdivision:
    """A finer ``mesh`` of straight pieces, on which to draw the functions of a space.

    For a degree k above 1, each edge of a cell is cut into k + 1 pieces, or into 3k in 1D, so
    ``mesh`` has more nodes than the space has unknowns. Cells of degree 1 stay whole. The vertices
    of the space's mesh come first, and the pieces of each cell are together.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        cuts = 3 * space.degree if space.cell_dim == 1 else space.degree + 1
        self._local, self._pieces = lattice(space.cell_dim, cuts if space.degree > 1 else 1)
        self._numbers = number_points(space.mesh.twin, space.mesh.cells, self._local)

    def _scattered(self, in_cells: Array) -> Array:
        """Give values at the nodes of ``mesh``, from those in each cell, (cells, points, ...)."""
        values = np.empty((self._numbers.max() + 1, *in_cells.shape[2:]))
        values[self._numbers] = in_cells
        return values

    @cached_property
    def mesh(self) -> Grid:
        cells = self._numbers[:, self._pieces].reshape(-1, self._pieces.shape[1])
        return Grid(self._scattered(self.space.places(self._local)), cells)

    def at_nodes(self, values: Array) -> Array:
        """Give a function's values at the nodes of ``mesh``. A vector's components are columns."""
        basis = self.space.element.values(self._local)
        return self._scattered(np.einsum("pa,ca...->cp...", basis, self.space.in_cells(values)))

    def in_pieces(self, density: Array) -> Array:
        """Give a density at each piece's centre, scaled so that each cell keeps its mass."""
        space = self.space
        centres = self._local[self._pieces].mean(axis=1)
        means = space.cell_means(density)
        values = np.maximum(space.sampled(density, centres), 0)
        values[~values.any(axis=1)] = 1.0
        held = (values * self.mesh.volumes.reshape(values.shape)).sum(axis=1)
        volumes = space.without_storage.measure if space.factor is None else space.mesh.volumes
        return (values * (means * volumes / held)[:, None]).ravel()
