"""The band of nodes and cells round a front, in which the pressure is fitted."""

from functools import cached_property

import numpy as np

from ..._compiled import Array
from ..._geometry import simplex
from ..._space.space import Space
from .graph import FAR, highest_around, sum_around, walk

EMPTY = 1e-9  # the share of the peak density under which a node is empty
FAINT = 1e-3  # the share of the peak density under which a node may be in a front's skirt
RINGS = 2  # the rings of nodes that are fitted on each side of the front, which is smeared as far
_FOOT = 0.15  # a node with a smaller share of the highest pressure round it is at a front's foot
_TAIL = 4  # the rings in which diffusion alone falls from a front's foot to nothing
_SKIRT_RINGS = 3  # the rings over which a node in a skirt is compared with the highest
_SKIRT = 2.0  # the least factor by which a skirt falls from node to node; a drift leaves 3 to 10
_RIPPLE = 0.05  # the share of the peak density under which an island a few cells wide is a ripple


def dry_nodes(space: Space, rho: Array, pressure: Array, is_open: Array) -> Array:
    """Give a mask of the nodes that are at the foot of a front, or beyond it.

    The density ``rho`` has a peak of 1. A node is dry if a path of faint nodes, or of nodes at a
    foot, joins it to an empty one. No path starts on an open boundary or runs along one, as that
    may be held empty with no front. The mask ``is_open`` has the nodes of such boundaries.
    """
    graph, is_empty = space.pattern, _empty_nodes(space, rho) & ~is_open
    if not is_empty.any():
        return is_empty
    is_solid = _solid_nodes(space, rho, pressure)
    is_dry = walk(graph, is_empty, height=1.0 * (is_solid | is_open))[0] < FAR
    if is_open.any():
        is_dry |= is_open & ~is_solid & (walk(graph, is_dry, RINGS)[0] < FAR)
    is_bulk = ~is_dry & ((rho > _RIPPLE) | (walk(graph, is_dry, RINGS)[0] == FAR))
    return walk(graph, is_bulk, height=1.0 * is_dry)[0] == FAR


def _solid_nodes(space: Space, rho: Array, pressure: Array) -> Array:
    """Give a mask of the nodes that are neither faint nor at the foot of a front.

    A node is at a foot if its pressure is small beside its neighbours'. A drift leaves a skirt that
    falls too slowly for that test. So far from any empty node, the node is also at a foot if its
    density or pressure is small beside those a few rings away. Where they are linear, that is true
    only within half a cell of the front.
    """
    graph, visible = space.pattern, np.flatnonzero(rho > FAINT)
    is_solid = (rho > FAINT) & (pressure > _FOOT * highest_around(graph, visible, pressure))
    highest = height = np.minimum(rho, pressure)
    for _ in range(_SKIRT_RINGS):
        highest = highest_around(graph, visible, highest)
    return is_solid & ((height > _FOOT * highest) | (walk(graph, rho <= EMPTY, _TAIL)[0] < FAR))


def _empty_nodes(space: Space, rho: Array) -> Array:
    """Give a mask of the nodes that are empty, or would be but for the skirt that a drift leaves.

    A skirt falls geometrically, and may meet a wall before it has vanished. A thin film that is
    real levels off instead. So the faint nodes are a skirt if most of them fall steeply.
    """
    faint = np.flatnonzero((rho > EMPTY) & (rho <= FAINT))
    is_steep = highest_around(space.pattern, faint, rho) > _SKIRT * rho
    return (rho <= EMPTY) | is_steep & (2 * is_steep.sum() > len(faint))


class Band:
    """The ``nodes`` of a ``space`` that are near both the dry nodes and the others, which are wet.

    ``depth`` counts the edges from each node to a dry one, and ``is_beyond`` is a mask of the dry
    nodes outside the band. ``cells`` are those round the band's nodes that have no corner beyond
    it, and ``corners`` has their unknowns. ``rise`` is about how much the ``pressure`` rises across
    a cell, at each of the band's nodes.
    """

    def __init__(self, space: Space, is_dry: Array, pressure: Array) -> None:
        self.space, self.is_dry = space, is_dry
        graph = space.pattern
        self.depth = walk(graph, is_dry, RINGS)[0]
        is_last_wet = self.depth == 1
        distance, self.last_wet = walk(graph, is_last_wet, RINGS)
        self.is_beyond = is_dry & (distance > RINGS)
        is_within = (self.depth <= RINGS) & ~self.is_beyond
        self.nodes = np.flatnonzero(is_within)
        marks = is_within + np.uint8(8) * self.is_beyond
        marked = sum(marks[corner] for corner in space.cell_unknowns.T)
        self.cells = np.flatnonzero((marked > 0) & (marked < 8))
        self.corners = space.cell_unknowns[self.cells]
        highest = highest_around(graph, np.flatnonzero(is_last_wet), pressure)
        self.rise = np.maximum(highest[self.last_wet] / 2, 1e-30)

    @cached_property
    def gradients(self) -> Array:
        """The gradients ∇λₐ in the band's cells, (cells, d + 1, ``point_dim``)."""
        mesh = self.space.mesh
        return simplex.volumes_and_gradients(mesh.points, mesh.cells[self.cells])[1]

    @cached_property
    def weights(self) -> Array:
        """The measure of each of the band's cells, with the weight that it has near each corner."""
        space = self.space
        if space.factor is None and space.storage is None:
            return space.measure[self.cells, None].repeat(space.cell_dim + 1, axis=1)
        return space.cell_weights[self.cells] * (space.cell_dim + 1)

    def assemble(self, local: Array) -> Array:
        """Give, at each unknown, the sum of its entries in ``local``, (cells, d + 1)."""
        return np.bincount(self.corners.ravel(), local.ravel(), len(self.space))

    def pooled(self, values: Array, sweeps: int) -> Array:
        """Give weighted sums of nodal ``values`` along the band, over so many edges each way.

        Each node has the sum at the nearest of the last wet nodes, so that it is the same across
        the band.
        """
        for _ in range(sweeps):
            values = sum_around(self.space.pattern, self.nodes, values)
        return values[self.last_wet]
