"""Refining some of a domain's cells, with its names, regions, slits and curved walls kept."""

from dataclasses import replace

import numpy as np

from .._compiled import Array
from . import simplex
from .domain import Domain
from .grid import Grid
from .walls import Walls

_QUARTERS = [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]]  # corners, then middles by ``edge_pairs``
_SQUASHED = 0.4  # a cell must keep this share of its volume when a node moves to a curved wall


def _keys(simplices: Array) -> Array:
    """Give each edge of each simplex as an integer that packs its nodes, (simplices, edges)."""
    pairs = simplex.edge_pairs(simplices.shape[1] - 1).reshape(-1, 2).astype(int)
    ends = np.sort(simplices[:, pairs].astype(np.int64), axis=2)
    return ends[:, :, 0] << 32 | ends[:, :, 1]


class _Cut:
    """The edges that one round of refinement halves.

    They are all the edges of the ``marked`` cells, and the longest edge of any cell that has
    another edge halved. A simplex is split at its longest edge first, so that neighbours agree on
    their common facet.
    """

    def __init__(self, grid: Grid, marked: Array) -> None:
        keys, edges = np.unique(_keys(grid.cells), return_inverse=True)
        edges = edges.reshape(len(marked), -1)
        ends = grid.points[[keys >> 32, keys & 0xFFFFFFFF]]
        rank = np.argsort(np.argsort(np.linalg.norm(ends[0] - ends[1], axis=1), kind="stable"))
        longest = edges[np.arange(len(edges)), rank[edges].argmax(axis=1)]
        chosen = np.zeros(len(keys), bool)
        chosen[edges[marked]] = True
        while (lacking := chosen[edges].any(axis=1) & ~chosen[longest]).any():
            chosen[longest[lacking]] = True
        self.keys, self.rank = keys[chosen], rank[chosen]
        self.first = len(grid)  # the number of the first new node
        self.points = np.vstack([grid.points, ends.mean(axis=0)[chosen]])

    def split(self, simplices: Array) -> tuple[Array, Array]:
        """Split these cells or facets, and give the parts and the index of each part's parent."""
        parent = np.arange(len(simplices))
        n = simplices.shape[1]
        while n > 1:
            keys = _keys(simplices)
            place = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
            rank = np.where(self.keys[place] == keys, self.rank[place], -1)
            whole = rank.max(axis=1, initial=-1) < 0
            if whole.all():
                break
            # In the plane, a triangle with three halved edges falls into four similar triangles.
            alike = (rank.min(axis=1) >= 0) & (n == 3 == self.points.shape[1] + 1)
            nodes = np.hstack([simplices, self.first + place])[alike]
            quarters = nodes[:, _QUARTERS].reshape(-1, n) if len(nodes) else simplices[:0]
            halved = np.flatnonzero(~whole & ~alike)
            edge = rank[halved].argmax(axis=1)
            halves = np.array([simplices[halved]] * 2)
            for half, end in zip(halves, simplex.edge_pairs(n - 1)[edge].T):
                half[np.arange(len(halved)), end] = self.first + place[halved, edge]
            simplices = np.vstack([simplices[whole], quarters, *halves])
            parent = np.concatenate([parent[whole], parent[alike].repeat(4), *[parent[halved]] * 2])
        order = np.argsort(parent, kind="stable")
        return simplices[order], parent[order]


class Refinement:
    """A ``domain`` that is refined from an original one.

    New nodes on the boundary go onto the original's smooth ``walls``, if those are given.
    """

    def __init__(self, domain: Domain, walls: Walls | None) -> None:
        self.domain, self.walls = domain, walls
        self._facets = domain.grid.boundary
        self._source = np.arange(len(domain.grid.boundary))  # the original facet that each is in

    def refined(self, marked: Array) -> "Refinement":
        """Give the refinement in which every edge of the ``marked`` cells is halved."""
        domain = self.domain
        finer = Refinement(self.domain, self.walls)
        cut = _Cut(domain.grid, marked)
        cells, parent = cut.split(domain.grid.cells)
        finer._facets, source = cut.split(self._facets)
        finer._source = self._source[source]
        grid = Grid(cut.points, cells)
        if self.walls is not None and self.walls.surface.reach.any():
            grid = finer._curved(grid, self.walls, cut.first)
        groups = {name: cut.split(facets)[0] for name, facets in domain.groups.items()}
        finer.domain = replace(domain, grid=grid, groups=groups, cells=domain.cells[parent])
        return finer

    def wall_nodes(self) -> tuple[Array, Array]:
        """Give pairs (node, site) for the new boundary nodes. The whole boundary must be a wall."""
        assert self.walls is not None
        node = self._facets.ravel()
        site = self.walls.site_of[self._source, 0].repeat(self._facets.shape[1])
        return node[node >= len(self.walls.grid)], site[node >= len(self.walls.grid)]

    def _curved(self, grid: Grid, walls: Walls, first: int) -> Grid:
        """Give the grid with its boundary nodes from ``first`` on moved onto the smooth walls.

        The nodes of a cell that this would squash stay where they are.
        """
        node, site = self.wall_nodes()
        x = walls.placed(grid.points, node[node >= first], site[node >= first])
        while (squashed := ~(simplex.volumes(x, grid.cells) >= _SQUASHED * grid.volumes)).any():
            x[grid.cells[squashed]] = grid.points[grid.cells[squashed]]
        return grid.moved(x)
