"""A new mesh of a filled domain in 3D: the user's own, bisected to the sizes of the old one.

So the resolution that the flow has won at a peak is kept, and so are the walls and their names.
"""

import numpy as np

from ..._compiled import Array
from ..._geometry import simplex
from ..._geometry.domain import Domain
from ..._geometry.grid import Grid
from ..._geometry.refine import Refinement
from ..._geometry.triangulate import Size, grade
from ..._geometry.walls import Walls
from ..contact import Contact
from .sizing import size_field

_SPLIT = 1.5  # the size over the old one from which a cell is halved; its parts are then nearer
_GRADATION = 0.5  # the slope of the sizes, by which a large cell finds a small peak within it
_UNRESOLVED = 0.6  # the range of the density round a node, over the peak, that halves its size
_COARSER = 1.2  # by which the sizes grow, each time that they take too many nodes


def bisected(
    domain: Domain, walls: Walls, old: Grid, mass: Array, limit: int
) -> tuple[Domain, Contact]:
    """With at most ``limit`` nodes, unless the ``domain`` itself has more."""
    sizes = _sizes(old, mass / old.volumes)
    grade(old.points, old.cells, sizes, _GRADATION)
    while (mesh := _refined(domain, walls, size_field(old.points, sizes), limit)) is None:
        sizes = _COARSER * sizes
    node, site = mesh.wall_nodes()
    pairs = np.append(walls.node, node), np.append(np.arange(len(walls.node)), site)
    return mesh.domain, Contact.of(walls, mesh.domain.grid, *pairs)


def _sizes(old: Grid, density: Array) -> Array:
    """The old ones, and up to half of those at a peak that they no longer resolve."""
    start, star = old.stars
    highest, lowest = (f.reduceat(density[star], start[:-1]) for f in (np.maximum, np.minimum))
    smallest = simplex.edge_length(np.minimum.reduceat(old.volumes[star], start[:-1]), old.cell_dim)
    sizes, fall = old.node_sizes(old.volumes), (highest - lowest) / density.max()
    return sizes * (smallest / sizes / 2) ** np.minimum(fall / _UNRESOLVED, 1)


def _refined(domain: Domain, walls: Walls, size: Size, limit: int) -> Refinement | None:
    mesh = Refinement(domain, walls)
    while True:
        grid = mesh.domain.grid
        wanted = size(grid.points[grid.cells].mean(axis=1))
        marked = simplex.edge_length(grid.volumes, grid.cell_dim) > _SPLIT * wanted
        if not marked.any():
            return mesh
        if len((mesh := mesh.refined(marked)).domain.grid) > limit:
            return None
