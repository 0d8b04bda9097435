"""Which nodes the walls hold, and the directions that this leaves them."""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._compiled import Array, Axes, kernel
from .._geometry import surface
from .._geometry.grid import Grid
from .._geometry.walls import Walls
from .._space.pattern import SparsityPattern


class WallFrames(NamedTuple):
    """The directions of the walls at each of the H held nodes.

    ``sites`` (H, d) has the nearest site on each wall that holds the node, and ``normals``
    (H, d, d) the walls' normals. ``free`` (H, d, d) is the projector onto the directions that are
    left free.
    """

    sites: Array
    normals: Array
    free: Array


@kernel
def _project(nodes: Array, free: Array, vector: Array, out: Array, axes: Axes) -> None:
    """Multiply each held node's part of ``vector`` by its projector onto ``free`` directions."""
    for h in range(len(nodes)):
        for i in range(len(axes)):
            total = 0.0
            for j in range(len(axes)):
                total += free[h, i, j] * vector[nodes[h], j]
            out[nodes[h], i] = total


class Contact:
    """The nodes of a ``grid`` that the ``walls`` hold.

    A wall is made of smooth stretches, and a site is a point of one stretch (see ``Walls``). Node
    ``nodes[h]`` lies on the stretch of each site in ``sites[h]``, where −1 is no site. Each such
    pair of a node and a site is a *hold*. A ``pinned`` node does not move at all. A change of
    contact makes a new object.
    """

    def __init__(self, walls: Walls, grid: Grid, nodes: Array, sites: Array, pinned: Array) -> None:
        self.walls, self.grid = walls, grid
        self.nodes, self.sites, self.pinned = nodes, sites, pinned
        self.curved = bool(len(nodes)) and bool(walls.surface.reach[sites[sites >= 0]].any())
        self._frames: WallFrames | None = None

    @classmethod
    def of(cls, walls: Walls, grid: Grid, node: Array, site: Array) -> "Contact":
        """Give the contact with the holds (``node[k]``, ``site[k]``).

        If a node has several sites on one stretch, only the first counts.
        """
        d = grid.cell_dim
        if not len(node):
            return cls(walls, grid, np.empty(0, int), np.empty((0, d), int), np.empty(0, bool))
        # Sites at one corner are different holds, even where one stretch comes round to both.
        at_corner = np.bincount(walls.node)[walls.node[site]] > 1
        at_corner &= (grid.points[node] == walls.surface.position[site]).all(axis=1)
        kind = np.where(at_corner, len(walls.node) + site, walls.stretch[site])
        first = np.unique(node.astype(int) * 2 * len(walls.node) + kind, return_index=True)[1]
        node, site = node[first].astype(int), site[first]
        nodes, start, row = np.unique(node, return_index=True, return_inverse=True)
        rank = np.arange(len(node)) - start[row]
        sites = np.full((len(nodes), d), -1)
        sites[row[rank < d], rank[rank < d]] = site[rank < d]
        pinned = np.bincount(row, walls.pinned[site] | (rank >= d)) > 0
        if d == 2:  # the tip of a slit
            normals = walls.surface.normal[sites]
            opposed = np.einsum("hi,hi->h", normals[:, 0], normals[:, 1]) < -1 + 1e-9
            pinned |= opposed & (sites[:, 1] >= 0)
        return cls(walls, grid, nodes, sites, pinned)

    @classmethod
    def filling(cls, walls: Walls) -> "Contact":
        """Give the contact of the domain's own mesh, in which every node of a wall is held."""
        node = walls.node if walls.exist else np.empty(0, int)
        return cls.of(walls, walls.grid, node, np.arange(len(node)))

    def slid_to(self, sites: Array) -> "Contact":
        """Give the same holds, with each node at these nearer ``sites`` of its curved walls."""
        slid = copy(self)
        slid.sites = sites
        return slid

    def pairs(self) -> tuple[Array, Array]:
        """Give the node and the site of each hold, as two arrays."""
        row, rank = np.nonzero(self.sites >= 0)
        return self.nodes[row], self.sites[row, rank]

    def settle(self, x: Array) -> WallFrames:
        """Put the held nodes of ``x`` on their walls, in place, and give the frames there."""
        count, d = self.sites.shape
        frames = WallFrames(
            np.where(self.pinned[:, None], -1, self.sites), *np.empty((2, count, d, d))
        )
        if count:
            wall = self.walls.surface, self.walls.bends
            surface.settle(*wall, x, self.nodes, *frames, np.empty(count), (0,) * d)
            frames.free[self.pinned] = 0
            frames.sites[self.pinned] = self.sites[self.pinned]
        return frames

    def follow(self, x: Array) -> WallFrames:
        """Settle ``x`` after a move along the walls, and give the frames there.

        Such a move cannot leave a flat wall. So if all the walls are flat, ``x`` is left alone and
        the frames are computed only once.
        """
        if self.curved or self._frames is None:
            self._frames = self.settle(x if self.curved else x.copy())
        return self._frames

    def project(self, frames: WallFrames, vector: Array) -> Array:
        """Give the part of ``vector`` (N, d) that the walls allow."""
        if not len(self.nodes):
            return vector
        out = vector.copy()
        _project(self.nodes, frames.free, vector, out, self.grid.axes)
        return out

    def reactions(self, frames: WallFrames, residual: Array) -> Array:
        """Give the Lagrange multipliers (H, d): how hard each node presses on each of its walls."""
        gram = frames.normals @ frames.normals.transpose(0, 2, 1) + 1e-12 * np.eye(
            self.grid.cell_dim
        )
        return np.linalg.solve(gram, -frames.normals @ residual[self.nodes, :, None])[:, :, 0]

    def restrict(
        self, frames: WallFrames, pattern: SparsityPattern, blocks: Array, residual: Array
    ) -> None:
        """Turn a Hessian's ``blocks``, in place, into the Hessian of the motion along the walls.

        The sparsity pattern stays the same.
        """
        if not len(self.nodes):
            return
        d, diagonal = self.grid.cell_dim, pattern.diagonal[self.nodes]
        scale = np.abs(np.einsum("hii->h", blocks[diagonal]))
        if self.curved:
            push = self.reactions(frames, residual) * (frames.sites >= 0)
            bend = self.walls.surface.curvature[frames.sites]
            blocks[diagonal] += np.einsum("hk,hkij->hij", push, bend)
        rows, columns = self._row[pattern.row], self._row[pattern.column]
        left, right = np.flatnonzero(rows >= 0), np.flatnonzero(columns >= 0)
        blocks[left] = frames.free[rows[left]] @ blocks[left]
        blocks[right] = blocks[right] @ frames.free[columns[right]]
        blocks[diagonal] += scale[:, None, None] * (np.eye(d) - frames.free)

    @cached_property
    def _row(self) -> Array:
        """Each node's index in ``nodes``, or −1 if the node is not held."""
        row = np.full(len(self.grid), -1, np.int32)
        row[self.nodes] = np.arange(len(self.nodes))
        return row

    @cached_property
    def front(self) -> Array:
        """A mask of the boundary facets that are on the front, which lie along no wall."""
        row = self._row[self.grid.boundary]
        front = row.min(axis=1) < 0
        if not front.all():
            row = row[~front]
            stretch = np.where(self.sites >= 0, self.walls.stretch[self.sites], -1)[row]
            candidates = stretch.reshape(len(row), 1, -1, 1)
            shared = (candidates == stretch[:, :, None]).any(axis=3) | self.pinned[row][:, :, None]
            front[~front] = ~(shared.all(axis=1) & (candidates[:, 0, :, 0] >= 0)).any(axis=1)
        return front

    @cached_property
    def front_nodes(self) -> Array:
        """The nodes of the facets on the front."""
        return np.unique(self.grid.boundary[self.front])

    def arrivals(self, start: Array, end: Array) -> tuple["Contact", Array, Array] | None:
        """Find the nodes of the front that meet a wall on the way from ``start`` to ``end``.

        Give the new contact, those nodes, and the points where they hit. Give None if no node meets
        a new wall.
        """
        if not self.walls.exist or not len(self.front_nodes):
            return None
        moving = self.front_nodes
        meetings = []
        if len(self.nodes) and self.walls.reentrant:
            meetings.append(self._at_corners(end))
        if crossed := self.walls.crossings(start.take(moving, axis=0), end.take(moving, axis=0)):
            path, site, share = crossed
            node = moving[path]
            meetings.append((node, site, start[node] + share[:, None] * (end[node] - start[node])))
        if not any(len(nodes) for nodes, _, _ in meetings):
            return None
        node, site, hit = map(np.concatenate, zip(*meetings))
        if len(self.nodes):
            held = np.where(self._row[node, None] >= 0, self.sites[self._row[node]], -1)
            known = (held >= 0) & (self.walls.stretch[held] == self.walls.stretch[site, None])
            new = ~known.any(axis=1) & (held[:, -1] < 0)
            node, site, hit = node[new], site[new], hit[new]
        if not len(node):
            return None
        node, first = np.unique(node, return_index=True)
        return self._with(self.sites, node, site[first]), node, hit[first]

    def _at_corners(self, x: Array) -> tuple[Array, Array, Array]:
        """Find the nodes that have slid off a wall at a re-entrant corner, if they are at ``x``.

        Give those nodes, the sites of the wall round the corner, and the points where the nodes
        stop. They stop at the corner, and the front swings round them until it wets the next wall.
        """
        x = x.copy()  # a forecast may be off the walls, if a node has only just met one
        walls, sites = self.walls, self.settle(x).sites
        offset = x[self.nodes, None] - walls.surface.position[sites]
        beyond = np.einsum("hki,hki->hk", offset, walls.beyond[sites])
        row, rank = np.nonzero((beyond > walls.slack + 1e-9 * walls.sizes.min()) & (sites >= 0))
        site = sites[row, rank]
        hit = x[self.nodes[row]] - beyond[row, rank, None] * walls.beyond[site]
        return self.nodes[row], walls.partner[site], hit

    def released(self, frames: WallFrames, residual: Array) -> "Contact":
        """Give the contact without the holds that ``residual`` pulls on, as a wall can only push.

        If no hold is released, the result is this very object.
        """
        if not len(self.nodes):
            return self
        held = (frames.sites >= 0) & ~self.pinned[:, None]
        pulled = self.reactions(frames, residual) < -1e-9 * np.abs(residual[self.nodes]).max()
        # Flow round a re-entrant corner pulls on one of its walls without leaving it.
        at_corner = (held & (self.walls.partner[frames.sites] >= 0)).sum(axis=1) > 1
        pulled[at_corner] = (pulled | ~held)[at_corner].all(axis=1, keepdims=True)
        if not (pulled & held).any():
            return self
        none = np.empty(0, int)
        return self._with(np.where(pulled & held, -1, frames.sites), none, none)

    def _with(self, sites: Array, node: Array, site: Array) -> "Contact":
        """Give a contact with these ``sites`` for the held nodes, plus the holds (node, site)."""
        d = self.grid.cell_dim
        nodes = np.union1d(self.nodes, node)
        table, pinned = np.full((len(nodes), d), -1), np.zeros(len(nodes), bool)
        old, new = np.searchsorted(nodes, self.nodes), np.searchsorted(nodes, node)
        table[old], pinned[old] = sites, self.pinned
        table[new, -1] = site
        pinned[new] |= self.walls.pinned[site]
        table = -np.sort(-table, axis=1)
        held = table[:, 0] >= 0
        return Contact(self.walls, self.grid, nodes[held], table[held], pinned[held])
