"""Putting drops on a mesh: at the start, and whenever their mesh is replaced.

A drop's energy depends on its slopes, so the new nodes take the density's values, and not its
means. Each drop is then scaled to have its exact mass.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..._compiled import Array
from ..._density.profile import Profile
from ..._density.reference import ReferenceDensity
from ..._density.sampling import Density
from ..._errors import InputError
from ..._geometry import nearest, simplex
from ..._geometry.grid import Grid
from ..._geometry.search import Locator
from ..._stepping.work import Meter
from ..contact import Contact
from ..remesh import support
from ..remesh.cue import Pattern
from ..remesh.remesher import Remeshed, Remesher

# A wet node beside a dry place has at least this share of the mean density round it. With no mass,
# it would stay dry for ever.
_LEAST = 0.5
_DRAINED = 2.0  # a film is draining once its cells have outgrown their drop by this factor
_NECK_SWEEPS = 2  # the passes that fill a neck, after which it is about a cell wide


class DropRemesher(Remesher):
    """The maker of meshes whose nodes carry the mass, with none on the contact line."""

    def first(
        self, rho0: ReferenceDensity, contact: Contact, function: Density | None
    ) -> tuple[ReferenceDensity, Contact]:
        """Give the initial ``rho0``, which is on a mesh of its support, with its mass on the nodes.

        ``function`` is the user's, if there is one. Where it jumps at the contact line, the mass
        of that line's nodes goes to their neighbours.
        """
        if not rho0.grid.gather(rho0.cell_mass).min() > 0:
            raise InputError(
                "The density is zero round some nodes, but a drop's mesh must end at its contact "
                "line. Use remesh=True, or mesh only the drop."
            )
        grid, contact = _without_dry_edges(rho0.grid, contact)
        if grid is not rho0.grid:
            groups = self.names(rho0, rho0.grid, grid, contact)
            rho0 = self._move(rho0, rho0.grid, rho0.profile, rho0.cell_mass, grid, contact, groups)[
                0
            ]
            rho0 = replace(rho0, grid=grid)
        volume = grid.gather(grid.volumes)
        values = _corner_means(rho0) if function is None else function(grid.points)
        is_wet = np.ones(len(grid), bool)
        is_wet[contact.front_nodes] = False
        values = np.where(is_wet, np.maximum(values, _LEAST * _hat_means(rho0)), values)
        is_neck = values < _neighbours_mean(grid, values) / 2
        values = _with_necks_filled(grid, values, is_neck, contact)

        # Each dry node's mass is shared between the cells round it, and then their wet corners.
        wet_corners = is_wet[grid.cells].sum(axis=1)
        if not wet_corners.all():
            raise InputError(
                "A drop has only one cell, and no inner node to carry its mass. Refine the mesh."
            )
        spilled = (values * ~is_wet)[grid.cells].sum(axis=1) * grid.volumes / wet_corners
        values = (values + grid.gather(spilled) / volume) * is_wet
        return _on_nodes(rho0, values), contact

    def remesh(
        self,
        rho0: ReferenceDensity,
        x: Array,
        contact: Contact,
        smooth: bool,
        meter: Meter,
        like: Pattern | None = None,
    ) -> Remeshed:
        old = rho0.grid.moved(x)
        density = rho0.nodal_density(x)
        mass = density[old.cells].mean(axis=1) * old.volumes
        keep = _unbroken(rho0, old, density, mass)
        wet = old.part(keep)[0]
        front = contact.front_nodes if keep.all() else self._off_walls(wet)
        grid, new_contact = _without_dry_edges(
            *(
                like.within(self.walls)
                if like
                else self._mesh(wet, wet.points, mass[keep], front, meter)
            )
        )

        profile = _curved(old, density)
        moved, _, interpolation, pattern = self._move(rho0, old, profile, mass, grid, new_contact)
        moved = replace(moved, grid=grid)
        cell, local = _located(old, grid.points)
        values = profile.at(cell, local)
        was_at_edge = density[old.cells[cell]].min(axis=1) == 0
        values = np.maximum(values, _LEAST * was_at_edge * _hat_means(moved))
        values[new_contact.front_nodes] = 0
        is_neck = np.zeros(len(grid), bool)  # where the old contact line has been swallowed
        is_neck[cKDTree(grid.points).query(x[density == 0])[1]] = True
        new = _on_nodes(moved, _with_necks_filled(grid, values, is_neck, new_contact))
        if not self.walls.exist:  # in open space, the centre of mass can be kept exactly
            shift = rho0.centre(x) - new.centre(grid.points)
            new = replace(new, grid=grid.moved(grid.points + shift))
        return Remeshed(new, new_contact, interpolation, pattern)


def _unbroken(rho0: ReferenceDensity, old: Grid, density: Array, mass: Array) -> Array:
    """Give a mask of the ``old`` cells that stay wet, from their ``mass`` and ``density``.

    A node never loses its mass, so a film that drains only stretches its cells. It breaks here,
    once it holds a share of its drop's mass that is under h², the mesh's own error. Specks with
    less than that go with it.
    """
    drop = old.components[old.cells[:, 0]]
    count, drop_mass = np.bincount(drop), np.bincount(drop, mass)
    least_mass = drop_mass * np.maximum(count, 30**old.cell_dim) ** (-2 / old.cell_dim)
    growth = np.bincount(drop, old.volumes) / np.bincount(drop, rho0.grid.volumes)
    is_draining = old.volumes > _DRAINED * growth[drop] * rho0.grid.volumes
    is_draining &= density[old.cells].min(axis=1) > 0
    highest = density[old.cells].max(axis=1)
    keep = highest > support.negligible(mass / old.volumes, mass, rho0.exponent)
    for number in np.unique(drop[is_draining]):
        film = np.flatnonzero(is_draining & (drop == number))
        film = film[np.argsort(highest[film], kind="stable")]
        keep[film[np.cumsum(mass[film]) < least_mass[number]]] = False
    wet = old.part(keep)[0]
    piece = wet.components[wet.cells[:, 0]]
    keep[keep] = np.bincount(piece, mass[keep])[piece] >= least_mass[drop[keep]]
    return keep


def _located(grid: Grid, points: Array) -> tuple[Array, Array]:
    """Give the cell and the barycentric coordinates of each point, or of the ``grid``'s nearest.

    A new node is off the old mesh where it fills a gap, or lies on a curved wall.
    """
    cell, local = Locator(grid.points, grid.cells)(points)
    if (is_off := cell < 0).any():
        closest = nearest.on_sides(grid, grid.boundary_sides, points[is_off])
        cell[is_off] = closest.side // (grid.cell_dim + 1)
        local[is_off] = nearest.barycentric(grid, cell[is_off], closest.point).clip(0)
    return cell, local


def _spread(grid: Grid, mask: Array) -> Array:
    """Give a ``mask`` of the nodes, with their neighbours added."""
    return grid.gather(mask[grid.cells].any(axis=1)) > 0


def _neighbours_mean(grid: Grid, values: Array) -> Array:
    """Give the mean of the ``values`` at the other corners of the cells round each node."""
    totals = grid.gather(values[grid.cells].sum(axis=1)) / np.diff(grid.stars[0])
    return (totals - values) / grid.cell_dim


def _with_necks_filled(grid: Grid, values: Array, is_neck: Array, contact: Contact) -> Array:
    """Raise the ``values`` in and beside each neck to their neighbours' mean.

    Where two drops meet, the density has a crease, which the equation fills at once. A node with
    next to no mass would hold it open, as if the contact lines were still there. Filling it to a
    cell's width moves a mass of the order h².
    """
    is_front = np.zeros(len(grid), bool)
    is_front[contact.front_nodes] = True
    is_inside = ~_spread(grid, is_front)
    is_filled = _spread(grid, is_neck & is_inside) & is_inside
    for _ in range(_NECK_SWEEPS):
        values = np.maximum(values, is_filled * _neighbours_mean(grid, values))
    return values


def _on_nodes(rho0: ReferenceDensity, values: Array) -> ReferenceDensity:
    """Give the density with these nodal ``values``, scaled to each drop's mass in ``rho0``."""
    grid = rho0.grid
    drop, corners = grid.components[grid.cells[:, 0]], values[grid.cells]
    scale = np.bincount(drop, rho0.cell_mass) / np.bincount(
        drop, corners.mean(axis=1) * grid.volumes
    )
    return replace(rho0, profile=Profile.linear(corners * scale[drop, None]), on_nodes=True)


def _corner_means(rho0: ReferenceDensity) -> Array:
    """Give the mean of the values that the cells round each node have there."""
    grid = rho0.grid
    return np.bincount(grid.cells.ravel(), rho0.profile.corners().ravel()) / np.diff(grid.stars[0])


def _hat_means(rho0: ReferenceDensity) -> Array:
    """Give ∫ ρ ψ / ∫ ψ for each node's hat function ψ."""
    grid = rho0.grid
    hats, weights = simplex.quadrature(grid.cell_dim)
    masses = (rho0.profile.samples() * weights) @ hats * grid.volumes[:, None]
    volume = grid.gather(grid.volumes) / (grid.cell_dim + 1)
    return np.bincount(grid.cells.ravel(), masses.ravel()) / volume


def _curved(grid: Grid, density: Array) -> Profile:
    """Give a quadratic profile through the nodal ``density``.

    Each edge bulges as the mean slopes round its two ends suggest, but by no more than half of its
    mean value. The profile is then positive between the nodes.
    """
    volume, gradients = simplex.volumes_and_gradients(grid.points, grid.cells)
    slopes = np.einsum("ca,cai->ic", density[grid.cells], gradients)
    # Weights of 1 / volume make the mean exact for a quadratic on a line.
    at_nodes = np.column_stack([grid.gather(slope / volume) for slope in slopes])
    at_nodes /= grid.gather(1 / volume)[:, None]
    a, b = (grid.cells[:, end] for end in simplex.edge_pairs(grid.cell_dim).T)
    middle = (density[a] + density[b]) / 2
    bulge = np.einsum("cei,cei->ce", at_nodes[a] - at_nodes[b], grid.points[b] - grid.points[a]) / 8
    shape = np.hstack([density[grid.cells], middle + np.clip(bulge, -middle / 2, middle / 2)])
    peak = density.max()
    return Profile(np.full(len(shape), peak), shape / peak, 1.0)


def _without_dry_edges(grid: Grid, contact: Contact) -> tuple[Grid, Contact]:
    """Halve each edge that joins two nodes of the contact line, but does not lie along it.

    The density would be zero all along such an edge, and a cell might have no mass at all.
    """
    count, d = len(grid), grid.cell_dim
    pairs = np.sort(grid.cells[:, simplex.edge_pairs(d)].reshape(-1, 2), axis=1)
    pairs = np.unique(pairs[np.isin(pairs, contact.front_nodes).all(axis=1)], axis=0)
    facets = np.sort(grid.boundary, axis=1).tolist()
    is_on_front = dict(zip(map(tuple, facets), contact.front))
    edges = [edge for edge in map(tuple, pairs.tolist()) if not is_on_front.get(edge)]
    if not edges:
        return grid, contact
    cells, (node, site) = grid.cells.copy(), contact.pairs()
    stretch = contact.walls.stretch if len(node) else site
    for middle, (a, b) in enumerate(edges, count):
        is_split = (cells == a).any(axis=1) & (cells == b).any(axis=1)
        halves = [np.where(cells[is_split] == end, middle, cells[is_split]) for end in (a, b)]
        cells = np.vstack([cells[~is_split], *halves])
        if (a, b) in is_on_front:  # the edge lies along a wall, which holds its middle too
            sites = site[node == a]
            shared = np.isin(stretch[sites], stretch[site[node == b]])
            node, site = np.append(node, middle), np.append(site, sites[shared.argmax()])
    points = np.vstack([grid.points, grid.points[np.array(edges)].mean(axis=1)])
    Contact.of(contact.walls, Grid(points, cells), node, site).settle(points)
    grid = Grid(points, cells)
    return grid, Contact.of(contact.walls, grid, node, site)
