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

_SPLIT = 1.5  # a cell over this times the wanted size is halved, as its parts are then nearer to it
_GRADATION = 0.5  # the sizes' steepest slope; it lets a large cell notice a small peak within it
_UNRESOLVED = 0.6  # a node is unresolved if the density round it spans this share of the peak
_COARSER = 1.2  # the factor by which the sizes grow, each time that they take too many nodes


def bisected(
    domain: Domain, walls: Walls, old: Grid, mass: Array, limit: int, graded: Array | None
) -> tuple[Domain, Contact]:
    """Bisect ``domain`` to the sizes of the ``old`` mesh, whose cells hold this ``mass``.

    Give the new domain and its contact with the walls. It has at most ``limit`` nodes, unless
    ``domain`` itself has more. ``graded`` has the sizes that a peak wants, if one is followed.
    """
    sizes = _sizes(old, mass / old.volumes)
    sizes = sizes if graded is None else np.minimum(sizes, graded)
    grade(old.points, old.cells, sizes, _GRADATION)
    while (mesh := _refined(domain, walls, size_field(old.points, sizes), limit)) is None:
        sizes = _COARSER * sizes
    node, site = mesh.wall_nodes()
    pairs = np.append(walls.node, node), np.append(np.arange(len(walls.node)), site)
    return mesh.domain, Contact.of(walls, mesh.domain.grid, *pairs)


def _sizes(old: Grid, density: Array) -> Array:
    """Give the size wanted at each old node: its present size, or less at an unresolved peak.

    There it falls to half the size of the node's smallest cell.
    """
    start, star = old.stars
    highest, lowest = (f.reduceat(density[star], start[:-1]) for f in (np.maximum, np.minimum))
    smallest = simplex.edge_length(np.minimum.reduceat(old.volumes[star], start[:-1]), old.cell_dim)
    sizes = old.node_sizes(old.volumes)
    fall = (highest - lowest) / density.max()
    return sizes * (smallest / sizes / 2) ** np.minimum(fall / _UNRESOLVED, 1)


def _refined(domain: Domain, walls: Walls, size: Size, limit: int) -> Refinement | None:
    """Bisect ``domain`` until its cells have this ``size``. Give None beyond ``limit`` nodes."""
    mesh = Refinement(domain, walls)
    while True:
        grid = mesh.domain.grid
        wanted = size(grid.points[grid.cells].mean(axis=1))
        marked = simplex.edge_length(grid.volumes, grid.cell_dim) > _SPLIT * wanted
        if not marked.any():
            return mesh
        if len((mesh := mesh.refined(marked)).domain.grid) > limit:
            return None
