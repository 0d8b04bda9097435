"""Making the new mesh, and moving the solution onto it."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import cKDTree

from ..._compiled import Array
from ..._density.composition import Composition
from ..._density.profile import Profile, pressure_power
from ..._density.recovery import recover
from ..._density.reference import ReferenceDensity
from ..._density.remap import FAINTEST, Interpolation, conserved, remap
from ..._geometry import curves, simplex
from ..._geometry.domain import Domain, Groups
from ..._geometry.grid import Grid
from ..._geometry.triangulate import Size, triangulate
from ..._geometry.walls import Walls
from ..._stepping.work import Meter, Price
from ..contact import Contact
from . import region, solid, support
from .bisection import bisected
from .cue import Pattern
from .grading import FAINTEST_EDGE, Grading
from .lines import Fitted, fitted
from .mixing import mixed_again
from .outline import Outliner
from .sizing import Sizing, size_field

_ATTEMPTS = 10  # the most attempts at one mesh
_WIDENING = 1.6  # the ratio between the widths of gap that those attempts try
_OUTLINE = Price(1000, 130)  # the cost of an attempt, per facet of the boundary
_TRANSFER = Price(2000, 7)  # the cost of moving the density, per new cell


class RemeshFailed(Exception):
    """No new mesh could be made. The message is the cause."""


class Remeshed(NamedTuple):
    """The density on a new mesh, its contact with the walls, and the interpolation to it.

    The ``pattern`` is what another run needs to make the same mesh.
    """

    rho0: ReferenceDensity
    contact: Contact
    interpolation: Interpolation
    pattern: Pattern


class Remesher:
    """The maker of a run's new meshes, each of which has at most ``limit`` nodes.

    If ``whole`` is true, each mesh fills the whole domain. Otherwise it leaves out the places where
    the density is negligible. The ``grading`` makes the cells smaller near its foci.
    """

    def __init__(
        self, domain: Domain, walls: Walls, limit: int, whole: bool, grading: Grading
    ) -> None:
        self.domain, self.walls, self.whole, self.grading = domain, walls, whole, grading
        self.sizing = Sizing(walls, limit)

    def fit(
        self,
        rho0: ReferenceDensity,
        density: support.Density | None,
        meter: Meter,
        like: Pattern | None = None,
    ) -> tuple[ReferenceDensity, Contact, Pattern | None]:
        """Move initial data that leave part of the domain empty to a mesh of their support.

        ``density`` is the user's function, if there is one, by which the support's edge is found
        more closely. In 1D and 2D the mesh is ``like`` an earlier run's, if that is given. Give the
        new ρ₀, its contact with the walls, and in 1D and 2D its pattern.
        """
        if rho0.grid.cell_dim == 3:
            limit = self.sizing.limit
            grid, profile, contact = solid.fitted(self.domain, self.walls, rho0, density, limit)
            groups = self.names(rho0, rho0.grid, grid, contact)
            return replace(rho0, grid=grid, profile=profile, groups=groups), contact, None
        if density is not None:
            rho0 = support.zoom(rho0, density)
        grid, means, mass = rho0.grid, rho0.profile.means(), rho0.cell_mass
        if like is None:
            level = support.negligible(means, mass, rho0.exponent)
            wet = grid.part(means > level)[0]
            rim = wet.points
            if density is not None:
                rim = support.edge(wet, means[means > level], density, level)
            new = self._mesh(wet, rim, mass[means > level], self._off_walls(wet), meter)
        else:
            new = like.within(self.walls)
        meter.cost += _TRANSFER.of(len(new[0].cells))
        moved = self._move(rho0, grid, rho0.profile, mass, *new)
        return moved.rho0, moved.contact, moved.pattern

    def remesh(
        self,
        rho0: ReferenceDensity,
        x: Array,
        contact: Contact,
        smooth: bool,
        meter: Meter,
        like: Pattern | None = None,
    ) -> Remeshed:
        """Move the density of ``rho0``, whose nodes are now at ``x``, to a new mesh.

        If ``smooth`` is true, the density is first smoothed, as in ``recover``. If ``like`` is
        given, that is the new mesh.
        """
        old, mass = rho0.grid.moved(x), rho0.cell_mass
        keep = support.worth_keeping(old, mass, rho0.exponent)
        filled = not len(contact.front_nodes)
        # The edge of a small hole is faint, but must not be left out, even once it has closed.
        has_hole = self.grading.hole(x) or self.grading.hole(rho0.grid.points)
        groups = None
        if like is not None:
            new = like.within(self.walls)
        elif old.cell_dim == 3:
            if not filled:
                raise RemeshFailed("a support with a free front cannot be remeshed in 3D")
            finest = self.grading.finest(old, mass)
            domain, held = bisected(self.domain, self.walls, old, mass, self.sizing.limit, finest)
            new, groups = (domain.grid, held), domain.groups
        elif keep.all() or self.whole or has_hole:
            new = self._mesh(old, x, mass, contact.front_nodes, meter)
        else:
            wet = old.part(keep)[0]
            new = self._mesh(wet, wet.points, mass[keep], self._off_walls(wet), meter)
        if rho0.shares is not None:
            composition = Composition(old, rho0.shares)
            if like is None or like.on_lines is None:
                lined = fitted(*new, composition.at, self.sizing.limit)
            else:
                lined = Fitted(*new, like.on_lines)
            new, groups = lined[:2], groups if lined.grid is new[0] else None
        profile = recover(rho0, x, polish=smooth, smooth=smooth)
        if old.cell_dim > 1:  # the cells' own masses would carry the noise in J over
            least = 0.1 * mass
            if old.cell_dim == 3:  # but a fit over so many cells would cut a narrow peak off
                least = np.maximum(least, mass * (mass / old.volumes / (mass / old.volumes).max()))
            mass = conserved(old, mass, np.maximum(profile.means() * old.volumes, least), rings=3)
        meter.cost += _TRANSFER.of(len(new[0].cells))
        faintest = FAINTEST_EDGE if has_hole else FAINTEST
        remeshed = self._move(rho0, old, profile, mass, *new, groups, faintest)
        total = remeshed.rho0
        if has_hole and total.grid.points.argmin() in remeshed.contact.nodes:
            total = support.flatten_innermost(total)
        if rho0.shares is not None:
            masses = rho0.shares * rho0.cell_mass
            total = mixed_again(total, composition, profile, masses, lined.on_lines)
            remeshed = remeshed._replace(pattern=remeshed.pattern._replace(on_lines=lined.on_lines))
        return remeshed._replace(rho0=total)

    def _off_walls(self, grid: Grid) -> Array:
        """Give the nodes of the ``grid``'s boundary that are on no wall."""
        nodes = np.unique(grid.boundary)
        if not self.walls.exist:
            return nodes
        within = 0.05 * grid.node_sizes(grid.volumes)[nodes]
        return np.delete(nodes, self.walls.touching(grid.points[nodes], within)[0])

    def _mesh(
        self, wet: Grid, rim: Array, mass: Array, front: Array, meter: Meter
    ) -> tuple[Grid, Contact]:
        """Give a mesh of what ``wet`` covers when its boundary nodes are at ``rim``.

        ``mass`` has the mass of each of its cells, and ``front`` lists its nodes on the front.
        """
        finest = self.grading.finest(wet, mass)
        sizes, domain_grid_serves = self.sizing.wanted(wet, wet.points, mass, front, finest)
        domain_grid = self.domain.grid
        filled = self._fills_domain(wet, front)
        if not (filled and domain_grid_serves):
            gap = 0.5 * float(np.quantile(sizes[front] if len(front) else sizes, 0.25))
            if new := self._generate(wet, rim, size_field(wet.points, sizes), gap, meter):
                return new
        keeps_foci = finest is None or domain_grid_serves
        if filled and keeps_foci and len(domain_grid) <= self.sizing.limit:
            return domain_grid, Contact.filling(self.walls)
        raise RemeshFailed(f"no mesh of the support was found within {self.sizing.limit} nodes")

    def _fills_domain(self, wet: Grid, front: Array) -> bool:
        domain_grid = self.domain.grid
        if (
            len(front)
            or not self.walls.closed
            or wet.components.max() != domain_grid.components.max()
        ):
            return False
        return bool(wet.volumes.sum() > 0.99 * domain_grid.volumes.sum())

    def _generate(
        self, wet: Grid, rim: Array, sizes: Size, gap: float, meter: Meter
    ) -> tuple[Grid, Contact] | None:
        """Give a mesh with these ``sizes``, with dry gaps narrower than about ``gap`` filled.

        A film or a gap of just that width can make the outline cross itself. So later attempts
        thicken the films, and try wider and narrower gaps in turn. An attempt that has too many
        nodes coarsens the next. Give None if every attempt fails.
        """
        limit = self.sizing.limit
        coarsen = 1.0
        for attempt in range(_ATTEMPTS):
            widen = _WIDENING ** (attempt // 2 * (-1) ** attempt)
            size = _scaled(sizes, coarsen * min(1.0, widen**0.5))
            meter.cost += _OUTLINE.of(len(wet.boundary))
            new: tuple[Grid, Contact] | None
            if wet.cell_dim == 1:
                new = self._line(rim[wet.cells], size)
            else:
                new = self._plane(rim[wet.boundary], size, widen * gap, thicken=attempt > 0)
            if new is None or (self.whole and len(new[1].front_nodes)):
                continue
            if len(new[0]) <= limit:
                return new
            coarsen *= 1.02 * (len(new[0]) / limit) ** (1 / wet.cell_dim)
        return None

    def _line(self, cells: Array, size: Size) -> tuple[Grid, Contact]:
        """Give a mesh of what these intervals cover. Gaps under a quarter of a cell are closed."""
        cells = cells[np.argsort(cells[:, 0, 0]), :, 0]
        reach = np.maximum.accumulate(cells[:, 1])
        gap = cells[1:, 0] - reach[:-1]
        apart = gap > 0.25 * size(reach[:-1, None])
        if self.walls.exist:  # supports on two sides of a wall stay two
            ends = np.sort(self.walls.surface.position[:, 0])
            between = np.searchsorted(ends, cells[1:, 0], "right") - np.searchsorted(
                ends, reach[:-1]
            )
            apart |= between > 1
        starts, stops = cells[np.append(True, apart), 0], reach[np.append(apart, True)]
        pieces = [
            np.vstack([curves.divide(np.array([[a], [b]]), size, 2), [[b]]])
            for a, b in zip(starts, stops)
        ]
        points = np.vstack(pieces)
        last = np.cumsum([len(piece) for piece in pieces]) - 1
        grid = Grid(points, np.delete(np.arange(len(points)), last)[:, None] + [0, 1])
        node = site = np.empty(0, int)
        if self.walls.exist:
            ends = grid.boundary[:, 0]
            end, site = self.walls.touching(points[ends], 1e-3 * size(points[ends]))
            facing = grid.boundary_normals(points)[end, 0] == self.walls.surface.normal[site, 0]
            node, site = ends[end[facing]], site[facing]
            points[node] = self.walls.surface.position[site]
            grid = Grid(points, grid.cells)
        return grid, Contact.of(self.walls, grid, node, site)

    @cached_property
    def _container(self) -> region.Region:
        return region.covered(region.wall_edges(self.walls))

    @cached_property
    def _membership(self) -> Array:
        """A mask (groups, facets) of the domain's boundary facets that are in each group."""
        facets = self.domain.facets
        rows = [members[facets.outer] for members in facets.members.values()]
        return np.array(rows, bool).reshape(len(rows), len(self.domain.grid.boundary))

    @cached_property
    def _outliner(self) -> Outliner:
        """The maker of outlines, which keeps the corners and the nodes where a name changes."""
        walls = self.walls
        if not walls.exist:
            return Outliner(walls, np.empty(0, int))
        marks = np.bincount(walls.node, minlength=len(walls.grid)) > 1
        for member in self._membership[:, walls.source]:
            marks[np.intersect1d(walls.facets[member], walls.facets[~member])] = True
        return Outliner(walls, np.flatnonzero(marks))

    def _plane(
        self, edges: Array, size: Size, gap: float, thicken: bool
    ) -> tuple[Grid, Contact] | None:
        """Give a mesh of the region that these ``edges`` enclose, or None if this attempt fails.

        Shapely merges what overlaps and cuts it to the container. The outline is then resampled
        and triangulated.
        """
        try:
            wet = region.covered(edges)
            closed = self.walls.closed
            if closed:
                container = self._container
            else:
                container = region.open_container(self.walls, wet, 9 * gap)
            container = region.slit_open(container, self.walls)
            wet = region.tidy(wet, container, gap)
            wet = region.thickened(wet, container, gap) if thicken else wet
            outline = self._outliner.nodes(region.rings(wet), size)
        except shapely.errors.GEOSException:
            return None
        if outline is None:
            return None
        rings, points, node, site = outline
        try:
            grid = triangulate(rings, size, rounds=1)
        except RuntimeError:  # the triangulator found edges that touch
            return None
        grid = grid.moved(np.vstack([points, grid.points[len(points) :]]))  # slits close again
        shape = simplex.quality(*simplex.volumes_and_gradients(grid.points, grid.cells))
        if len(grid.boundary) != sum(map(len, rings)) or not shape.min() > 1e-3:
            return None
        return grid, Contact.of(self.walls, grid, node, site)

    def _move(
        self,
        rho0: ReferenceDensity,
        old: Grid,
        profile: Profile,
        mass: Array,
        grid: Grid,
        contact: Contact,
        groups: Groups | None = None,
        faintest: float = FAINTEST,
    ) -> Remeshed:
        """Transfer the ``old`` cells' ``mass``, spread as ``profile`` is, to the new ``grid``."""
        node, site = contact.pairs()
        pattern = Pattern(grid.points, grid.cells, (node, site))
        curved = node[self.walls.surface.reach[site] > 0] if contact.curved else None
        power = pressure_power(rho0.exponent)
        moved, interpolation = remap(old, profile, mass, grid, power, curved, faintest)
        groups = self.names(rho0, old, grid, contact) if groups is None else groups
        new = ReferenceDensity(grid, moved, rho0.origin, groups, rho0.exponent)
        if not self.walls.exist:  # in open space, the centre of mass can be kept exactly
            grid = grid.moved(grid.points + rho0.centre(old.points) - new.centre(grid.points))
            if self.grading.level is not None:  # the shift's rounding changes a peak's tiny cells
                moved = replace(moved, scale=moved.scale * new.grid.volumes / grid.volumes)
            new = replace(new, grid=grid, profile=moved)
        return Remeshed(new, contact, interpolation, pattern)

    def names(self, rho0: ReferenceDensity, old: Grid, grid: Grid, contact: Contact) -> Groups:
        """Give the named facets of the new ``grid``.

        Facets on walls take their names from the domain, and those on a front from the nearest
        facet of the old boundary.
        """
        domain_grid = self.domain.grid
        if grid is domain_grid or not self.domain.groups:
            return self.domain.groups
        middle = grid.points[grid.boundary].mean(axis=1)
        front = contact.front
        member = np.zeros((len(self._membership), len(middle)), bool)
        if not front.all():
            tree = cKDTree(domain_grid.points[self.walls.facets].mean(axis=1))
            nearest = self.walls.source[tree.query(middle[~front])[1]]
            member[:, ~front] = self._membership[:, nearest]
        free = np.delete(self._membership, self.walls.source, axis=1).sum(axis=1) > 0
        if free.any() and front.any() and rho0.groups:
            sides = rho0.grid.sides.facet[rho0.grid.boundary_sides]
            nearest = cKDTree(old.points[rho0.grid.boundary].mean(axis=1)).query(middle[front])[1]
            for k, name in enumerate(self.domain.groups):
                if free[k]:
                    named = rho0.grid.sides.find_facets(rho0.groups[name])
                    member[k, front] = np.isin(sides[nearest], named)
        return {name: grid.boundary[row] for name, row in zip(self.domain.groups, member)}


def _scaled(size: Size, factor: float) -> Size:
    return lambda points: factor * size(points)
