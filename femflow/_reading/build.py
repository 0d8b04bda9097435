"""From a file's own cells and groups to a checked mesh of simplices."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._checks import place
from .._compiled import Array
from .._errors import InputError, warn
from .._geometry import paired_sides, search, simplex
from .._geometry.domain import Domain, FileNotes, Mesh, check_indices, clean, flatten, to_skfem
from .._geometry.grid import Grid
from . import slits
from .raw import MAX_GROUPS, Block, Raw, coincident
from .split import facets, simplices


def build(raw: Raw, join: bool, embedded: bool) -> Mesh:
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks if not block.alias), default=0)
    if dim == 0:
        raise InputError("It has no cells. Mesh the domain; in Gmsh, give it a Physical Surface.")
    points = np.asarray(raw.points, float)
    blocks = [block for block in blocks if dim - 1 <= block.dim <= dim]
    for block in blocks:
        check_indices(block.corners, len(points))
    number = np.arange(len(points))
    if raw.weld:
        _, first, same = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
        number = first[same.ravel()]
    elif join and np.isfinite(points).all():
        number = coincident(points)
    if raw.weld or join:
        blocks = [block._replace(nodes=number[block.corners]) for block in blocks]
    whole = top = [block for block in blocks if block.dim == dim and not block.alias]
    if raw.walls:
        points, blocks = slits.cut(points, blocks, raw.walls)
        top = [block for block in blocks if block.dim == dim]
    places, used = points, np.concatenate([block.corners.ravel() for block in top])
    points = flatten(places, used, dim, embedded)
    sides, regions = (_groups(raw, blocks, points, k, k < dim) for k in (dim - 1, dim))
    domain = clean(points, np.vstack([simplices(block, points) for block in top]), sides)
    _warn_of_loose_cells(raw, number, whole, dim)
    named = dict(_named_by_nodes(domain, {k: number[v] for k, v in raw.node_sets.items()}))
    if points.shape[1] == dim:
        _warn_of_seams(domain.grid, [domain.groups[name] for name in raw.walls & {*domain.groups}])
    mesh = to_skfem(domain.grid, domain.groups | named)
    mesh._boundaries = {k: v for k, v in (mesh.boundaries or {}).items() if len(v)} or None
    mesh._subdomains = _subdomains(domain, regions, len(points)) or None
    if points.shape[1] > dim:
        mesh.validate = FileNotes(is_embedded=True)
    elif raw.periodic:
        places = places[domain.nodes]
        mesh.validate = FileNotes(tuple(paired_sides.from_links(domain.grid, raw.periodic, places)))
    return mesh


def _groups(
    raw: Raw, blocks: list[Block], points: Array, dim: int, of_facets: bool
) -> dict[str, Array]:
    """Give the simplices in each named group of this dimension.

    The label 0 puts a facet in no group. For cells it is a material like any other, provided that
    some cell has another label.
    """
    parts: dict[str, list[Array]] = {}
    split = facets if of_facets else simplices
    blocks = [block for block in blocks if block.dim == dim]
    zero_counts = not of_facets and any(np.any(block.labels) for block in blocks)
    for block in blocks:
        for name in block.groups:
            parts.setdefault(name, []).append(split(block, points))
        if block.labels is None:
            continue
        labels = np.unique(block.labels[(block.labels != 0) | zero_counts])
        for label in labels if of_facets or len(labels) <= MAX_GROUPS else []:
            labelled = block._replace(nodes=block.nodes[block.labels == label])
            name = raw.names.get((dim, int(label)), str(int(label)))
            parts.setdefault(name, []).append(split(labelled, points))
    return {name: np.vstack(rows) for name, rows in parts.items()}


def _named_by_nodes(domain: Domain, sets: dict[str, Array]) -> Iterator[tuple[str, Array]]:
    """Yield the name of each set of nodes that is all on the boundary, and the facets it spans."""
    boundary, rim = domain.grid.boundary, np.unique(domain.grid.boundary)
    for name, nodes in sets.items():
        member = np.isin(domain.nodes, nodes)
        chosen = member[boundary].all(axis=1)
        if name not in domain.groups and chosen.any() and member.sum() == member[rim].sum():
            yield name, boundary[chosen]


def _subdomains(domain: Domain, regions: dict[str, Array], count: int) -> dict[str, Array]:
    """Give the indices of each region's cells in the cleaned mesh.

    Cleaning has dropped some cells, so they are matched by a sum of random keys on their nodes.
    """
    subdomains = {}
    total = len(domain.grid.cells)
    whole = domain.cells[-1] == total - 1  # none was listed twice, so a full count is all of them
    keys = np.random.default_rng(0).integers(2**63, size=count, dtype=np.uint64)
    cell_keys = None
    for name, cells in regions.items():
        if whole and len(cells) == total and len(regions) == 1:
            return {name: np.arange(total, dtype=np.int32)}
        if cell_keys is None:
            cell_keys = keys[domain.nodes][domain.grid.cells].sum(axis=1)
        is_member = np.isin(cell_keys, keys[cells].sum(axis=1))
        subdomains[name] = np.flatnonzero(is_member).astype(np.int32)
    return subdomains


def _warn_of_loose_cells(raw: Raw, number: Array, top: list[Block], dim: int) -> None:
    """Warn of lines and faces that lie on none of the ``top`` cells.

    ``number`` has the index of each of the file's nodes, after coincident ones have been joined.
    """
    lower = [block for block in raw.blocks if 0 < block.dim < dim and len(block.nodes)]
    lower = [b for b in lower if 0 <= b.corners.min() <= b.corners.max() < len(number)]
    if not lower:
        return
    near = np.zeros(len(number), bool)
    for block in lower:
        near[number[block.corners]] = True
    touching = [block.corners[near[block.corners].sum(axis=1) > 1] for block in top]
    cells_of_node = sp.vstack([_incidence(rows, len(number)) for rows in touching]).T.tocsr()
    names, loose = set[str](), False
    for block in lower:
        shared = _incidence(number[block.corners], len(number)) @ cells_of_node
        held = np.zeros(len(block.nodes), bool)
        held[(shared >= block.corners.shape[1]).nonzero()[0]] = True
        labels = [] if block.labels is None else np.unique(block.labels[~held]).tolist()
        label_names = [raw.names.get((block.dim, label), str(label)) for label in labels if label]
        if not held.all():
            names, loose = names | {*map(repr, [*block.groups, *label_names])}, True
    if loose:
        listed = ", ".join(sorted(names)[:10]) or "no group"
        warn(
            f"Cells of lower dimension, in {listed}, lie on none of the "
            f"{dim}D cells, and are left out: no mass flows along them. For a channel or a plate, "
            "give it a width and mesh it with the rest."
        )


def _incidence(rows: Array, count: int) -> sp.csr_array:
    """Give the sparse matrix (len(rows), count) that is 1 at each row's nodes."""
    starts = rows.shape[1] * np.arange(len(rows) + 1)
    return sp.csr_array((np.ones(rows.size), rows.ravel(), starts), (len(rows), count))


def _warn_of_seams(grid: Grid, walls: list[Array]) -> None:
    """Warn where the mesh touches itself, other than on the facets that the file calls walls."""
    corners, normals = grid.points[grid.boundary], grid.boundary_normals(grid.points)
    sizes = simplex.edge_length(
        grid.volumes[grid.boundary_sides // (grid.cell_dim + 1)], grid.cell_dim
    )
    weights = np.sqrt([2.0, 3.0, 5.0][: grid.cell_dim])
    middles = weights @ corners / weights.sum()
    seam = search.coverings(corners, normals, middles + 1e-4 * sizes[:, None] * normals) > 0
    for wall in walls if seam.any() else []:
        seam &= ~np.isin(grid.sides.facet[grid.boundary_sides], grid.sides.find_facets(wall))
    if seam.any():
        warn(
            f"The mesh touches itself near {place(middles[seam][0])}, on {seam.sum()} facets that "
            "share no nodes, so that seam is a wall. Unless it is meant as a slit, join it: "
            "read_mesh(path, join=True) merges doubled nodes, and for hanging nodes, mesh the "
            "pieces together (BooleanFragments or Coherence in Gmsh)."
        )
