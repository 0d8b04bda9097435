"""The container: the part of a domain's boundary that mass cannot cross."""

from functools import cached_property

import numpy as np

from .._compiled import Array
from . import crossing, search, simplex, sites, surface
from .grid import Grid, connect

WALL, FREE, PINNED = range(3)
KINDS = {"wall": WALL, "free": FREE, "pinned": PINNED}

# A wall is rough if its normals miss their predictions by more than this many radians. The miss
# is 0 for nodes on a circle, and 0.05 for nodes on the sides of a 48-gon.
_ROUGH = 0.03


class Walls:
    """The boundary facets of ``grid`` whose ``kinds`` are not free, as smooth stretches.

    A stretch that ends at a free boundary goes on beyond its end. ``slack`` is the rounding error
    of the coordinates. ``closed`` says that no facet is free, and ``exist`` that some facet is a
    wall; if none is, the attributes below are not set.

    ``site_of`` has the site at each corner of each facet (see ``sites.py``). For each site,
    ``node`` has its node, ``stretch`` has its stretch, and ``pinned`` says whether that is pinned.
    ``kinks`` counts the corners that are milder than ``sites.CORNER_ANGLE``.
    """

    def __init__(self, grid: Grid, kinds: Array, corner_angle: float | None, slack: float) -> None:
        self.grid, self.kinds, self.slack = grid, kinds, slack
        self.closed = bool((kinds != FREE).all())
        self.source = np.flatnonzero(kinds != FREE)  # each facet's place in the grid's boundary
        self.facets = grid.boundary[self.source]
        self.exist = len(self.facets) > 0
        if not self.exist:
            return
        self.normals = grid.boundary_normals(grid.points)[self.source]
        owner = grid.boundary_sides[self.source] // (grid.cell_dim + 1)
        self.sizes = simplex.edge_length(grid.volumes[owner], grid.cell_dim)
        pinned = kinds[self.source] == PINNED
        joints = sites.find_joints(grid.points, self.facets, self.normals)
        sharp = sites.sharp_joints(joints, self.facets, corner_angle)
        self.kinks = int((sharp & (joints.angle < np.radians(sites.CORNER_ANGLE))).sum())
        smooth = ~sharp & (pinned[joints.facet[:, 0]] == pinned[joints.facet[:, 1]])
        self.site_of = sites.number_sites(self.facets, joints, smooth)
        self.node = self._on_sites(self.facets)
        self.pinned = self._on_sites(pinned[:, None])
        self.stretch = self._on_sites(connect(len(self.facets), *joints.facet[smooth].T)[:, None])
        self.surface = self._fit()
        self.bends = self.surface.curvature_if_any()
        self._mark_ends(joints, sharp & joints.reentrant)

    def _on_sites(self, values: Array) -> Array:
        """Give a value for each site, from ``values`` at the facets' corners."""
        result = np.empty(self.site_of.max() + 1, values.dtype)
        result[self.site_of] = values
        return result

    def _fit(self) -> surface.Surface:
        """Fit a quadric at each site. A stretch whose nodes are coplanar is exactly a plane."""
        points = self.grid.points
        count = len(self.node)
        position = points[self.node]
        guess = np.zeros_like(position)
        np.add.at(guess, self.site_of, self.normals[:, None])
        guess /= np.linalg.norm(guess, axis=1, keepdims=True)
        first, second = sites.neighbours(self.site_of)
        reach = np.zeros(count)
        corners = position[self.site_of]
        lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
        np.maximum.at(reach, self.site_of, lengths.max(axis=2))
        plane = np.zeros((self.stretch.max() + 1, self.grid.cell_dim))
        np.add.at(plane, self.stretch, guess * (1 + reach / max(reach.max(), 1e-300))[:, None])
        plane /= np.maximum(np.linalg.norm(plane, axis=1, keepdims=True), 1e-300)
        plane = plane[self.stretch]
        anchor = position[np.unique(self.stretch, return_index=True)[1]][self.stretch]
        deviation = np.abs(np.einsum("si,si->s", position - anchor, plane))
        bent = (deviation > self.slack + 1e-11 * reach) | (
            np.einsum("si,si->s", plane, guess) < 0.999
        )
        flat = ~np.isin(self.stretch, self.stretch[bent])
        normal, curvature = guess, np.zeros((count, self.grid.cell_dim, self.grid.cell_dim))
        if not flat.all():
            curved = np.flatnonzero(~flat)  # a site's neighbours are all on its own stretch
            links = (matrix[curved][:, curved] for matrix in (first, second))
            fitted = sites.fit_quadrics(position[curved], guess[curved], *links)
            normal[curved], curvature[curved] = fitted
        normal[flat], curvature[flat], reach[flat] = plane[flat], 0, 0
        start, near = second.indptr.astype(np.int64), second.indices.astype(np.int64)
        return surface.Surface(position, normal, curvature, reach, start, near)

    def _mark_ends(self, joints: sites.Joints, reentrant: Array) -> None:
        """Find where stretches end in a re-entrant corner, and where they end in the open."""
        points, d = self.grid.points, self.grid.cell_dim
        self.open_ends = np.full(self.facets.shape, not self.closed and d > 1)
        self.open_ends[joints.facet, joints.corner] = False
        self.beyond = np.zeros((len(self.node), d))  # the direction off the stretch, at a corner
        facet, corner = joints.facet[reentrant].ravel(), joints.corner[reentrant].ravel()
        away = -self._gradients[facet, corner]
        away /= np.linalg.norm(away, axis=1, keepdims=True)
        on_joint = np.arange(d) != corner[:, None]
        np.add.at(self.beyond, self.site_of[facet], on_joint[:, :, None] * away[:, None])
        self.beyond /= np.maximum(np.linalg.norm(self.beyond, axis=1, keepdims=True), 1e-300)
        self.reentrant = bool(reentrant.any())
        self.partner = np.full(len(self.node), -1)  # the site at the same node, round the corner
        pairs = sites.matching_corners(self.facets, joints, reentrant)
        first, second = (self.site_of.ravel()[corners] for corners in pairs)
        self.partner[first], self.partner[second] = second, first
        # Two points in the obstacle behind each such corner, one just inside it and one deeper.
        centre = (points[self.facets[facet]] * on_joint[:, :, None]).sum(axis=1) / max(d - 1, 1)
        inward = self.normals[facet] - away
        inward = inward[::2] + inward[1::2]
        inward *= self.sizes[facet[::2], None] / np.linalg.norm(inward, axis=1, keepdims=True)
        self.tips = centre[::2, None] + np.array([1e-4, 0.5])[:, None] * inward[:, None]
        if len(self.tips):  # behind a thin obstacle, such a point is in the domain again
            corners, normals = points[self.grid.boundary], self.grid.boundary_normals(points)
            wet = search.coverings(corners, normals, self.tips.reshape(-1, d)).reshape(-1, 2) > 0
            self.tips[wet[:, 1], 1] = self.tips[wet[:, 1], 0]
            self.tips = self.tips[~wet[:, 0]]

    @cached_property
    def _gradients(self) -> Array:
        """The gradients of each facet's barycentric coordinates along the facet, (facets, d, d)."""
        corners = self.grid.points[self.facets]
        gradients = np.zeros_like(corners)
        if self.grid.cell_dim > 1:
            edges = corners[:, 1:] - corners[:, :1]
            gradients[:, 1:] = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges)
            gradients[:, 0] = -gradients.sum(axis=1)
        return gradients

    @cached_property
    def bulge(self) -> Array:
        """A bound on the distance between each facet and the smooth wall."""
        bend = np.linalg.norm(self.surface.curvature, axis=(1, 2)) * self.surface.reach**2
        return bend[self.site_of].max(axis=1) / 4

    @cached_property
    def slits(self) -> Array:
        """A mask of the facets that have the domain on their other side too."""
        points = self.grid.points
        if self.grid.cell_dim > 1 and not self.nonconvex and not self.grid.components.any():
            return np.zeros(len(self.facets), bool)
        step = 1e-6 * self.sizes + 4 * self.slack
        beyond = points[self.facets].mean(axis=1) + step[:, None] * self.normals
        if not self._face_the_boundary(beyond, 2 * step):  # which spares a search of all the cells
            return np.zeros(len(self.facets), bool)
        return search.Locator(points, self.grid.cells, 0.0)(beyond)[0] >= 0

    def _face_the_boundary(self, points: Array, within: Array) -> bool:
        """Say whether any facet's point may be ``within`` so far of a boundary that faces it."""
        corners = self.grid.points.take(self.grid.boundary, axis=0)
        tree = search.BoxTree(*search.bounds(corners))
        facet, other = tree.meeting(points - within[:, None], points + within[:, None])
        normals = self.grid.boundary_normals(self.grid.points)[other]
        is_facing = np.einsum("fi,fi->f", normals, self.normals[facet]) < 0
        height = np.einsum("fi,fi->f", normals, points[facet] - corners[other, 0])
        return bool((is_facing & (np.abs(height) <= within[facet])).any())

    @cached_property
    def nonconvex(self) -> bool:
        """Whether the domain bends round a corner or an obstacle anywhere."""
        bend = np.linalg.eigvalsh(self.surface.curvature)[:, 0] * self.surface.reach
        return self.reentrant or bool(bend.min() < -0.01)

    @cached_property
    def is_rough(self) -> bool:
        """Whether the sites' normals are far from what their neighbours' quadrics predict."""
        a, b = self.site_of.ravel(), np.roll(self.site_of, 1, axis=1).ravel()
        position, normal, curvature = self.surface[:3]
        turn = np.einsum("sij,sj->si", curvature[a], position[b] - position[a])
        return bool(np.sqrt(((normal[a] + turn - normal[b]) ** 2).sum(axis=1).mean()) > _ROUGH)

    @cached_property
    def _tree(self) -> search.BoxTree:
        """A tree of boxes round the facets, which cover the smooth wall and its continuations."""
        low, high = search.bounds(self.grid.points[self.facets])
        margin = self.bulge + self.slack + 1e-6 * self.sizes
        margin[self.open_ends.any(axis=1)] = 1e6 * np.ptp(self.grid.points, axis=0).max()
        return search.BoxTree(low - margin[:, None], high + margin[:, None])

    def place(self, points: Array, on: Array) -> tuple[Array, Array]:
        """Move each point onto the stretches of its sites in ``on``, (n, k), where -1 is no site.

        Give the new points and their old levels, as ``surface.settle`` defines them.
        """
        n, d = points.shape
        held = np.full((n, d), -1, np.int64)
        held[:, : on.shape[1]] = on
        points = points.copy()
        levels = np.zeros(n)
        normals, free = np.empty((2, n, d, d))
        wall = self.surface, self.bends
        surface.settle(*wall, points, np.arange(n), held, normals, free, levels, self.grid.axes)
        return points, levels

    def placed(self, points: Array, nodes: Array, sites: Array) -> Array:
        """Give a copy of ``points`` with each ``points[nodes[k]]`` on the stretch of ``sites[k]``.

        A node may be listed more than once, and so be put on several stretches.
        """
        d = self.grid.cell_dim
        key = nodes.astype(np.int64) * len(self.node) + self.stretch[sites]
        first = np.unique(key, return_index=True)[1]
        moved, start, row = np.unique(nodes[first], return_index=True, return_inverse=True)
        rank = np.arange(len(first)) - start[row]
        on = np.full((len(moved), d), -1)
        on[row[rank < d], rank[rank < d]] = sites[first][rank < d]
        points = points.copy()
        points[moved] = self.place(points[moved], on)[0]
        return points

    @cached_property
    def _facets(self) -> crossing.Facets:
        margin = 1e-7 + (self.slack + 2 * self.bulge) / self.sizes
        least = np.where(self.open_ends, -np.inf, -margin[:, None])
        site = self.site_of[:, 0].astype(np.int64)
        return crossing.Facets(site, self._gradients, least, self.slack + 1e-11 * self.sizes)

    def touching(self, points: Array, within: Array) -> tuple[Array, Array]:
        """Give pairs (point, site) for the points that are near a stretch, with a site of that.

        ``within`` has the distance that counts as near for each point.
        """
        point, facet = self._tree.meeting(points - within[:, None], points + within[:, None])
        gap = np.empty(len(point))
        x = np.ascontiguousarray(points)
        wall = self.surface, self.bends, self._facets
        crossing.distances(*wall, point, facet, x, gap, self.grid.axes)
        near = gap <= within[point] + self.slack
        return point[near], self._facets.site[facet[near]]

    def crossings(self, start: Array, end: Array) -> tuple[Array, Array, Array] | None:
        """Find where the straight paths from ``start`` to ``end`` leave the domain.

        Give each crossing's path, its site, and the fraction of the path before it, with the
        earliest first. Give None if no path leaves.
        """
        path, facet = self._tree.meeting(np.minimum(start, end), np.maximum(start, end))
        if not len(path):
            return None
        share = np.empty(len(path))
        wall = self.surface, self.bends, self._facets
        if not crossing.exits(*wall, path, facet, start, end, share, self.grid.axes):
            return None
        hit = np.flatnonzero(share >= 0)
        order = hit[np.argsort(share[hit], kind="stable")]
        return path[order], self._facets.site[facet[order]], share[order]
