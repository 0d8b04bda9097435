"""The periodic sides that a mesh brings with it, from its file or from scikit-fem.

A file lists pairs of nodes. ``from_links`` turns those into pairs of sides, each of which is a set
of boundary facets with their images under one rigid motion. ``paired_nodes`` finds such a pair
again on a mesh that has since been refined.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial import cKDTree

from .._compiled import Array
from .._errors import InputError
from .grid import Grid, connect
from .nearest import nearest_to_origin
from .periodic import Motion, matches, matching_tolerance


def _fitted(source: Array, target: Array) -> Motion:
    """Give the rigid motion that best takes the points ``source`` to ``target``, both (n, d)."""
    start, end = source.mean(axis=0), target.mean(axis=0)
    turn = orthogonal_procrustes(source - start, target - end)[0].T
    return Motion(turn, end - turn @ start)


def exact_motion(ends: Array, tolerance: float) -> Motion | None:
    """Give a rigid motion that takes the points ``ends[0]`` to ``ends[1]``, or None.

    A shift is preferred, as a straight side may also be mirrored or turned onto its partner.
    """
    source, target = ends
    if not len(source):
        return None
    shift = Motion(np.eye(source.shape[1]), (target - source).mean(axis=0))
    motions = shift, _fitted(source, target)
    return next((m for m in motions if _takes(m, ends, tolerance).all()), None)


def _takes(motion: Motion, ends: Array, tolerance: float) -> Array:
    """Say for each point of ``ends[0]`` whether the motion takes it to its partner."""
    return np.linalg.norm(motion(ends[0]) - ends[1], axis=1) <= tolerance


def _candidates(ends: Array, tolerance: float) -> list[Motion]:
    """Give the one motion of these pairs of points, or else the shifts that could move a facet."""
    if (motion := exact_motion(ends, tolerance)) is not None:
        return [motion]
    shifts, d = ends[1] - ends[0], ends.shape[2]
    _, first, counts = np.unique(
        np.round(2 * shifts / tolerance) + 0.0, axis=0, return_index=True, return_counts=True
    )
    return [Motion(np.eye(d), shift) for shift in shifts[first[counts >= d]]]


def from_links(grid: Grid, links: Sequence[Array], places: Array) -> list[Array]:
    """Give the pairs of sides that the ``links`` join, each as its facets' nodes, (2, facets, d).

    A link has points and their partners, (2, n, k), in the coordinates in which the grid's nodes
    are at ``places``. Points that are no boundary nodes are passed over. A link need not list the
    rim of its side, if other links do. A pair with no facets stands for sides that the links join
    but that no rigid motion does.
    """
    x, rim, tolerance = grid.points, np.unique(grid.boundary), matching_tolerance(grid)
    tree, pairs_by_link = cKDTree(places[rim]), []
    for link in links:
        gap, nearest = tree.query(link[:, np.isfinite(link).all(axis=(0, 2)), : places.shape[1]])
        pairs_by_link.append(rim[nearest[:, (gap <= tolerance).all(axis=0)]])
    unknown = connect(len(grid), *np.hstack(pairs_by_link))
    unknown[rim] = unknown[rim[tree.query(places[rim])[1]]]  # a slit's two banks count as one
    motions: list[Motion] = []
    sides, unusable = [], np.empty((2, 0, grid.cell_dim), int)

    def unexplained(pairs: Array) -> Array:
        for motion in motions:
            forth, back = (_takes(motion, ends, tolerance) for ends in (x[pairs], x[pairs[::-1]]))
            pairs = pairs[:, ~(forth | back)]
        return pairs

    for pairs in sorted(pairs_by_link, key=np.size, reverse=True):
        for motion in _candidates(x[pairs], tolerance) if unexplained(pairs).size else []:
            if not _takes(motion, x[unexplained(pairs)], tolerance).any():
                continue
            lands, image = matches(grid, motion)
            facets = grid.boundary[lands]
            is_linked = (unknown[facets] == unknown[image[facets]]).all(axis=1)
            facets = facets[is_linked & (facets != image[facets]).any(axis=1)]
            if len(facets):
                motions.append(motion)
                sides.append(np.array([facets, image[facets]]))
        if _joins_facets(grid, unexplained(pairs)):
            return [unusable]
    return sides or [unusable]


def _joins_facets(grid: Grid, pairs: Array) -> bool:
    """Say whether these pairs of nodes, (2, n), take some boundary facet to another facet."""
    image = np.full(len(grid), -1)
    image[pairs[0]] = np.where(pairs[0] == pairs[1], -1, pairs[1])
    return len(grid.sides.find_facets(image[grid.boundary])) > 0


def paired_nodes(grid: Grid, corners: Array) -> tuple[Motion, Array]:
    """Give the motion between a pair of sides, and the pairs of the grid's nodes on them, (2, n).

    ``corners`` (2, facets, d, d) are those of the sides' facets, which the grid may have divided.
    Raise InputError if the grid no longer has those sides, or if their nodes do not match.
    """
    tolerance = matching_tolerance(grid)
    motion = exact_motion(corners.reshape(2, -1, grid.point_dim), tolerance)
    if motion is not None:
        nodes, partners = (_nodes_on(grid, side, tolerance) for side in corners)
        image = matches(grid, motion)[1][nodes]
        if len(nodes) and np.array_equal(np.sort(image), partners):
            return motion, np.array([nodes, image])
    raise InputError(
        "The mesh has periodic pairs of its own, but no shift or turn takes the boundary nodes of "
        "one side onto those of the other. If you have cut, bent or unevenly refined the mesh, "
        'read it again. Or else name the sides: boundary={"left": ff.Periodic("right")}.'
    )


def _nodes_on(grid: Grid, corners: Array, tolerance: float) -> Array:
    """Give the nodes of the boundary facets that tile the simplices with these ``corners``.

    The result is empty if the boundary does not cover those simplices.
    """
    boundary = grid.points[grid.boundary]
    centres, middles = boundary.mean(axis=1), corners.mean(axis=1)
    reach = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1) + tolerance
    nearby = cKDTree(centres).query_ball_point(middles, reach)
    simplex = np.arange(len(corners)).repeat([len(facets) for facets in nearby])
    facet = np.concatenate(nearby).astype(int)
    gaps = nearest_to_origin(corners[simplex] - centres[facet, None])
    tiles = np.unique(facet[np.linalg.norm(gaps, axis=1) <= tolerance])
    is_covered = np.isclose(_measure(boundary[tiles]), _measure(corners), rtol=1e-6, atol=0)
    return np.unique(grid.boundary[tiles if is_covered else []])


def _measure(corners: Array) -> float:
    """Give the total size of the simplices with these ``corners``, up to a constant factor."""
    edges = corners[:, 1:] - corners[:, :1]
    return float(np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))).sum())
