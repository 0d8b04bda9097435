"""Checking and cleaning meshes, and converting them from and to scikit-fem's."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import skfem

from .._checks import choice, place
from .._compiled import Array, Axes, kernel
from .._errors import InputError
from . import paired_sides, search, simplex
from .grid import Grid

Mesh = Any  # a scikit-fem MeshLine, MeshTri or MeshTet
Groups = dict[str, Array]  # the nodes (n, d) of each named group's facets

_CLASSES = {1: skfem.MeshLine1, 2: skfem.MeshTri1, 3: skfem.MeshTet1}
_SIDE_ORDER = {1: [1, 0], 2: [2, 0, 1], 3: [3, 2, 1, 0]}  # the vertex opposite each skfem facet


@dataclass(frozen=True, eq=False)
class FileNotes:
    """What ``read_mesh`` knows of a mesh that scikit-fem has no place for.

    ``periodic_sides`` has each pair of periodic sides as its facets' nodes, (2, facets, d).
    ``is_embedded`` says that the mesh keeps the coordinates that it has in space.

    The notes stand in for True in the mesh's field ``validate``. scikit-fem copies only its own
    fields when it refines, moves or names a mesh, and it would not save a subclass with more. All
    those operations keep the numbers of the old nodes.
    """

    periodic_sides: tuple[Array, ...] = ()
    is_embedded: bool | None = None


@dataclass(frozen=True)
class Domain:
    """A valid mesh, with its named facets and its relation to the user's mesh.

    ``nodes`` and ``cells`` give the user's number for each node and cell of ``grid``. ``counts``
    says how many nodes and cells the user's mesh has, and ``regions`` are its named sets of cells.
    ``periodic_sides`` has the mesh's own pairs of sides, each as its facets' corners in the user's
    coordinates, (2, facets, d, d). Those sides are always joined if ``is_periodic`` is true.
    """

    grid: Grid
    groups: Groups
    nodes: Array
    cells: Array
    counts: tuple[int, int]
    regions: Groups = field(default_factory=dict)
    periodic_sides: tuple[Array, ...] = ()
    is_periodic: bool = False

    @cached_property
    def facets(self) -> "Facets":
        """The facets that can carry a boundary condition."""
        return Facets(self.grid, self.groups)

    def named(self, name: Any) -> Array:
        """Give a mask over ``facets`` of the group with this name.

        Raise InputError if there is no such group, or if it is empty.
        """
        if not self.groups:
            raise InputError(
                f"Unknown boundary name {name!r}: the mesh has no named boundaries. Name them "
                "with Physical groups in Gmsh, or with mesh.with_boundaries."
            )
        members = self.facets.members[choice("boundary name", str(name), self.groups)]
        if not members.any():
            raise InputError(f"The group {name!r} has no facet of the mesh. Leave it out.")
        return members


class Facets:
    """The facets that can carry a condition: the boundary's, then the named ones inside the mesh.

    ``sides`` has each facet as one of its cells sees it, and ``nodes`` has its corners. ``outer``
    is a mask of the facets on the boundary, and ``members`` has a mask for each named group.
    """

    def __init__(self, grid: Grid, groups: Groups) -> None:
        self.grid = grid
        self.sides = grid.boundary_sides
        numbers = {name: grid.sides.find_facets(facets) for name, facets in groups.items()}
        is_inner_and_named = np.zeros(grid.sides.facet_count, bool)
        for wanted in numbers.values():
            is_inner_and_named[wanted] = True
        is_inner_and_named[grid.sides.facet[self.sides]] = False
        if is_inner_and_named.any():
            named = np.flatnonzero(is_inner_and_named[grid.sides.facet])
            self.sides = np.concatenate([self.sides, named[grid.twin[named] > named]])
        self.nodes = grid.nodes_of_sides(self.sides)
        self.outer = grid.twin[self.sides] < 0
        facet_numbers = grid.sides.facet[self.sides]
        self.members = {name: np.isin(facet_numbers, wanted) for name, wanted in numbers.items()}

    def __len__(self) -> int:
        return len(self.sides)

    def centres(self) -> Array:
        return self.grid.points[self.nodes].mean(axis=1)


@kernel
def _orient(x: Array, cells: Array, volume: Array, axes: Axes) -> int:
    """Orient every cell positively, in place. Give a cell that is flat to round-off, or -1."""
    d, flat = len(axes), -1
    for c in range(len(cells)):
        width, magnitude = 0.0, 0.0
        for i in range(d):
            magnitude = max(magnitude, abs(x[cells[c, 0], i]))
            for k in range(1, d + 1):
                width = max(width, abs(x[cells[c, k], i] - x[cells[c, 0], i]))
        if not abs(volume[c]) > (1e-12 * width + 2e-16 * magnitude) * width ** (d - 1):
            flat = c
        if volume[c] < 0:
            cells[c, d - 1], cells[c, d] = cells[c, d], cells[c, d - 1]
    return flat


def clean(points: Array, cells: Array, groups: Mapping[str, Array]) -> Domain:
    """Drop unused nodes and repeated cells, orient the rest, and refuse a broken mesh."""
    if len(cells) == 0:
        raise InputError("The mesh has no cells. Give a mesh that fills a domain.")
    check_indices(cells, len(points))
    used = np.zeros(len(points), bool)
    for corners in cells.T:
        used[corners] = True
    nodes = np.flatnonzero(used)
    kept = np.arange(len(cells))
    groups = {name: f[((f >= 0) & (f < len(used))).all(axis=1)] for name, f in groups.items()}
    if len(nodes) < len(points):
        number = np.where(used, np.cumsum(used) - 1, -1)
        points, cells = points[nodes], number[cells]
        groups = {name: number[f[used[f].all(axis=1)]] for name, f in groups.items()}
    if not np.isfinite(points).all():
        bad = points[~np.isfinite(points).all(axis=1)][0]
        raise InputError(f"The mesh has a node at {place(bad)}. Coordinates must be finite.")
    grid = Grid(points, np.array(cells, np.int32, order="C"))
    embedded = grid.cell_dim < grid.point_dim
    volumes = simplex.volumes(grid.points, grid.cells)
    if embedded:  # a surface or a network has no orientation, and may branch
        widths = np.ptp(grid.points[grid.cells], axis=1).max(axis=1)
        flat = int(np.append(np.flatnonzero(volumes <= 1e-12 * widths**grid.cell_dim), -1)[0])
    else:
        flat = _orient(grid.points, grid.cells, volumes, grid.axes)
    if flat >= 0:
        raise InputError(
            f"The mesh is degenerate: cell {flat}, at {place(points[cells[flat, 0]])}, has no "
            "volume. Remove it, or mesh the domain again."
        )
    if grid.folded_cell is not None:
        kept = np.sort(np.unique(np.sort(grid.cells, axis=1), axis=0, return_index=True)[1])
        grid = Grid(grid.points, grid.cells[kept])
    if embedded:
        return Domain(grid, groups, nodes, kept, (len(used), len(cells)))
    if grid.folded_cell is not None:
        where = grid.points[grid.cells[grid.folded_cell]].mean(axis=0)
        raise InputError(
            f"The mesh is folded: cell {kept[grid.folded_cell]}, at {place(where)}, lies on top "
            "of its neighbour. Mesh the domain again."
        )
    _refuse_overlap(grid)
    return Domain(grid, groups, nodes, kept, (len(used), len(cells)))


def check_indices(cells: Array, node_count: int) -> None:
    """Raise InputError if a cell uses a node that does not exist."""
    if cells.size and (cells.min() < 0 or cells.max() >= node_count):
        bad = cells.min() if cells.min() < 0 else cells.max()
        raise InputError(
            f"A cell uses node {bad}, which is not among the {node_count} nodes. "
            "Save the mesh again."
        )


def _refuse_overlap(grid: Grid) -> None:
    """Raise InputError if the mesh overlaps itself.

    The test is at a point near the centre of each boundary cell, which only that cell should cover.
    """
    corners = grid.points.take(grid.cells[grid.boundary_sides // (grid.cell_dim + 1)], axis=0)
    weights = np.sqrt([2.0, 3.0, 5.0, 7.0][: grid.cell_dim + 1])
    centres = weights @ corners / weights.sum()
    normals = grid.boundary_normals(grid.points)
    twice = search.coverings(grid.points.take(grid.boundary, axis=0), normals, centres) > 1
    if twice.any():
        raise InputError(
            f"The mesh is folded: it covers {place(centres[twice][0])} twice. "
            "Mesh the union of the overlapping parts."
        )


def from_skfem(mesh: Mesh) -> Domain:
    """Check and clean a user's scikit-fem mesh."""
    if not issubclass(type(mesh), tuple(_CLASSES.values())):
        raise InputError(
            f"mesh is a {type(mesh).__name__}. Give a scikit-fem MeshLine, MeshTri or MeshTet, "
            "as ff.read_mesh(path) and ff.shapes return. Quadrilaterals and hexahedra split "
            "with .to_meshtri() and .to_meshtet()."
        )
    if mesh.p.shape[1] == mesh.t.size and mesh.elem is not _CLASSES[len(mesh.t) - 1].elem:
        return _unwrapped(mesh)
    notes = mesh.validate if isinstance(mesh.validate, FileNotes) else FileNotes()
    points = flatten(mesh.p.T, mesh.t.T, mesh.t.shape[0] - 1, notes.is_embedded)
    domain = clean(points, mesh.t.T, {})
    # Cleaning keeps the facets and their order, so scikit-fem need not make its slow table of them.
    groups = {
        str(name): domain.grid.sides.nodes_of_facets(np.asarray(facets, int)).T
        for name, facets in (mesh.boundaries or {}).items()
    }
    periodic_sides = tuple(  # a mesh that has lost nodes has lost its pairs, which are then empty
        points[nodes if nodes.max(initial=0) < len(points) else nodes[:, :0]]
        for nodes in notes.periodic_sides
    )
    return replace(domain, groups=groups, regions=_regions(mesh), periodic_sides=periodic_sides)


def _regions(mesh: Mesh) -> Groups:
    return {str(name): np.asarray(cells) for name, cells in (mesh.subdomains or {}).items()}


def _unwrapped(mesh: Mesh) -> Domain:
    """Give the domain of a periodic scikit-fem mesh, with its names and its pairs of sides.

    Such a mesh stores the corners of each cell separately, and gives joined nodes the same number.
    """
    corners = mesh.p.T[mesh.dofs.element_dofs.T.ravel()]
    shared = mesh.t.T.ravel()
    extent = np.ptp(corners, axis=0).max()
    rounded = np.round((corners - corners.min(axis=0)) / extent, 10) + 0.0
    _, first, nodes = np.unique(rounded, True, True, axis=0)
    points, cells = corners[first], nodes.reshape(mesh.t.T.shape)
    facets_of_cells = cells[:, mesh.refdom.facets]
    groups = {
        str(name): facets_of_cells[np.isin(mesh.t2f.T, facets)]
        for name, facets in (mesh.boundaries or {}).items()
    }
    domain = clean(points, cells, groups)
    _, leader, image = np.unique(shared[first], return_index=True, return_inverse=True)
    followers = np.flatnonzero(leader[image] != np.arange(len(points)))
    if not len(followers):
        return replace(domain, regions=_regions(mesh))
    link, grid = points[np.array([leader[image[followers]], followers])], domain.grid
    sides = tuple(grid.points[s] for s in paired_sides.from_links(grid, [link], grid.points))
    return replace(domain, regions=_regions(mesh), periodic_sides=sides, is_periodic=True)


def flatten(points: Array, cells: Array, dim: int, embedded: bool | None = False) -> Array:
    """Give the points' coordinates in the line or plane that cells of dimension ``dim`` lie in.

    If ``embedded`` is true, the mesh keeps the coordinates that it has in space. A mesh that is not
    flat also keeps them if ``embedded`` is None, and is refused if it is false.
    """
    if points.shape[1] < dim:
        raise InputError(
            f"The cells are {dim}D but the nodes have {points.shape[1]} coordinates. "
            "Save the mesh again."
        )
    if points.shape[1] == dim or cells.size == 0:
        return points[:, :dim]
    check_indices(cells, len(points))
    if (points[:, dim:] == points[0, dim:]).all():
        return points[:, :dim]
    if embedded:
        return points[:, : np.flatnonzero(np.ptp(points, axis=0)).max() + 1]
    used = points[np.unique(cells)]
    if not np.isfinite(used).all():
        raise InputError("The mesh has a node that is not finite. Save the mesh again.")
    extent = np.ptp(used, axis=0)
    tolerance = 1e-6 * extent.max()  # enough for single precision
    if (extent > tolerance).sum() <= dim:
        return points[:, np.sort(np.argsort(-extent, kind="stable")[:dim])]
    centre = used.mean(axis=0)
    axes = np.linalg.svd(used - centre, full_matrices=False)[2]
    deviation = np.abs((used - centre) @ axes[dim:].T).max(initial=0)
    if deviation > 10 * tolerance and embedded is None:
        return points
    if deviation > 10 * tolerance:
        kind, flat = ("curved surface", "plane") if dim == 2 else ("curve", "line")
        raise InputError(
            f"The mesh is a {kind}, up to {deviation:.3g} off any {flat}. To solve on it, give "
            "embedded=True. Or else mesh the region that it encloses; in Gmsh, give that region a "
            f"Physical {'Volume' if dim == 2 else 'Surface'}."
        )
    return (points - centre) @ axes[:dim].T


def to_skfem(grid: Grid, groups: Mapping[str, Array], points: Array | None = None) -> Mesh:
    """Give a scikit-fem mesh with the grid's orientation, and with ``groups`` as its boundaries.

    Its nodes are at ``points``, or by default at the grid's.
    """
    p = (grid.points if points is None else points).T.copy()
    t = grid.cells.T.copy()
    if not groups:
        return _CLASSES[grid.cell_dim](p, t, sort_t=False)
    named = {name: grid.sides.find_facets(f).astype(np.int32) for name, f in groups.items()}
    return _with_facets(_CLASSES[grid.cell_dim](p, t, named, sort_t=False), grid)


def _with_facets(mesh: Mesh, grid: Grid) -> Mesh:
    """Give the ``mesh`` of a ``grid`` its tables of facets, which scikit-fem is slow to find."""
    mesh._facets = grid.sides.nodes_of_facets()
    mesh._t2f = grid.sides.facet.reshape(-1, grid.cell_dim + 1).T[_SIDE_ORDER[grid.cell_dim]]
    return mesh


def halved(grid: Grid, times: int) -> Grid:
    """Give the grid with all its edges halved so many ``times``, as scikit-fem halves them."""
    mesh = to_skfem(grid, {})
    for _ in range(times):
        if grid.cell_dim == 2:  # where the edges are the facets
            mesh = _with_facets(mesh, Grid(mesh.p.T, mesh.t.T))
        mesh = mesh.refined()
    points, cells = mesh.p.T.copy(), mesh.t.T.copy()
    flipped = simplex.volumes(points, cells) < 0
    cells[flipped, :2] = cells[flipped, 1::-1]
    return Grid(points, cells)
