"""Volumes, hat-function gradients and quadrature on intervals, triangles and tetrahedra."""

import math
from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import roots_jacobi
from skfem.quadrature import get_quadrature_tri

from .._compiled import Array, Axes, index, kernel

EXACTNESS = {1: 11, 2: 6, 3: 5}  # the degree of ``quadrature``, by dimension


@kernel
def _measure(x: Array, cells: Array, volume: Array, gradients: Array, axes: Axes) -> None:
    """Set each cell's ``volume`` to det(edges) / d!, and fill ``gradients`` unless it is empty.

    The gradients of the hat functions 1 to d are the rows of the inverse of the edges' matrix.
    """
    d = len(axes)
    keep = len(gradients) > 0
    for c in range(len(cells)):
        o, a = index(cells[c, 0]), index(cells[c, 1])
        ax = x[a, 0] - x[o, 0]
        if d == 1:
            volume[c] = ax
            if keep:
                gradients[c, 1, 0] = 1.0 / ax
        elif d == 2:
            b = index(cells[c, 2])
            ay, bx, by = x[a, 1] - x[o, 1], x[b, 0] - x[o, 0], x[b, 1] - x[o, 1]
            det = ax * by - ay * bx
            volume[c] = det / 2
            if keep:
                gradients[c, 1, 0], gradients[c, 1, 1] = by / det, -bx / det
                gradients[c, 2, 0], gradients[c, 2, 1] = -ay / det, ax / det
        else:
            b, e = index(cells[c, 2]), index(cells[c, 3])
            ay, az = x[a, 1] - x[o, 1], x[a, 2] - x[o, 2]
            bx, by, bz = x[b, 0] - x[o, 0], x[b, 1] - x[o, 1], x[b, 2] - x[o, 2]
            ex, ey, ez = x[e, 0] - x[o, 0], x[e, 1] - x[o, 1], x[e, 2] - x[o, 2]
            nx, ny, nz = by * ez - bz * ey, bz * ex - bx * ez, bx * ey - by * ex
            det = ax * nx + ay * ny + az * nz
            volume[c] = det / 6
            if keep:
                gradients[c, 1, 0], gradients[c, 1, 1], gradients[c, 1, 2] = (
                    nx / det,
                    ny / det,
                    nz / det,
                )
                gradients[c, 2, 0] = (ey * az - ez * ay) / det
                gradients[c, 2, 1] = (ez * ax - ex * az) / det
                gradients[c, 2, 2] = (ex * ay - ey * ax) / det
                gradients[c, 3, 0] = (ay * bz - az * by) / det
                gradients[c, 3, 1] = (az * bx - ax * bz) / det
                gradients[c, 3, 2] = (ax * by - ay * bx) / det
        if keep:
            for i in range(d):
                total = 0.0
                for k in range(1, d + 1):
                    total += gradients[c, k, i]
                gradients[c, 0, i] = -total


def _embedded_volumes(x: Array, cells: Array) -> Array:
    """Give the lengths of lines, or the areas of triangles, in a space of more dimensions."""
    edges = x[cells[:, 1:]] - x[cells[:, :1]]
    if edges.shape[1] == 1:
        return np.linalg.norm(edges[:, 0], axis=1)
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2


def _embedded(x: Array, cells: Array) -> tuple[Array, Array]:
    """Give the volumes and hat-function gradients of cells in a space of more dimensions.

    If the rows of E are the edges from vertex 0, the other vertices' gradients are (E Eᵀ)⁻¹ E.
    """
    edges = x[cells[:, 1:]] - x[cells[:, :1]]
    volume = _embedded_volumes(x, cells)
    if edges.shape[1] == 2:
        normal = np.cross(edges[:, 0], edges[:, 1])
        edges = np.stack([np.cross(edges[:, 1], normal), np.cross(normal, edges[:, 0])], axis=1) / 4
    gradients = edges / volume[:, None, None] ** 2
    return volume, np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)


def volumes(x: Array, cells: Array) -> Array:
    """Give the volumes of ``cells`` (C, d + 1) with nodes at ``x``.

    They are signed, unless the points have more than d coordinates.
    """
    if x.shape[1] >= cells.shape[1]:
        return _embedded_volumes(x, cells)
    volume = np.empty(len(cells))
    _measure(x, cells, volume, np.empty((0, 0, 0)), (0,) * x.shape[1])
    return volume


def volumes_and_gradients(x: Array, cells: Array) -> tuple[Array, Array]:
    """Give the cells' ``volumes``, and their hat functions' gradients, (C, d + 1, point_dim)."""
    if x.shape[1] >= cells.shape[1]:
        return _embedded(x, cells)
    d = x.shape[1]
    volume, gradients = np.empty(len(cells)), np.empty((len(cells), d + 1, d))
    _measure(x, cells, volume, gradients, (0,) * d)
    return volume, gradients


def frames(edges: Array) -> tuple[Array, Array]:
    """Give ``volumes_and_gradients`` for simplices with these ``edges`` from their first vertex.

    ``edges`` has the shape (..., d, point_dim).
    """
    shape = edges.shape[:-2]
    d, point_dim = edges.shape[-2:]
    corners = np.zeros((math.prod(shape), d + 1, point_dim))
    corners[:, 1:] = edges.reshape(-1, d, point_dim)
    cells = np.arange(len(corners) * (d + 1), dtype=np.int32).reshape(-1, d + 1)
    volume, gradients = volumes_and_gradients(corners.reshape(-1, point_dim), cells)
    return volume.reshape(shape), gradients.reshape(*shape, d + 1, point_dim)


def edge_length(volume: Array, dim: int) -> Array:
    """Give the edge length of a regular simplex with this volume."""
    return (volume / (1.0, np.sqrt(3) / 4, np.sqrt(2) / 12)[dim - 1]) ** (1 / dim)


def quality(volume: Array, gradients: Array) -> Array:
    """Give each cell's shape quality, from its heights: 1 if it is regular, and 0 if it is flat."""
    d = gradients.shape[2]
    return 2 * d / (np.einsum("cai,cai->c", gradients, gradients) * edge_length(volume, d) ** 2)


@cache
def edge_pairs(dim: int) -> Array:
    """Give the two vertices of each edge of a simplex, (edges, 2)."""
    return np.array(list(combinations(range(dim + 1), 2)))


def quadrature(dim: int) -> tuple[Array, Array]:
    """Give the ``gauss_rule`` on which densities are sampled, exact to degree five or more."""
    return gauss_rule(dim, EXACTNESS[dim])


@cache
def gauss_rule(dim: int, degree: int) -> tuple[Array, Array]:
    """Give a rule exact to ``degree``: barycentric points (Q, d + 1), and weights that sum to one.

    The points are interior and the weights positive. The rule is the same under any renumbering of
    the vertices, except on tetrahedra above degree 5.
    """
    if degree <= 1:
        points, weights = np.full((1, dim + 1), 1 / (dim + 1)), np.ones(1)
    elif dim == 2:
        t, weights = get_quadrature_tri(degree + degree % 2)
        points = np.column_stack([1 - t.sum(axis=0), *t])
    elif dim == 3 and degree <= 5:
        points, weights = _symmetric_in_tetrahedra(degree)
    else:
        points, weights = _conical_product(dim, degree // 2 + 1)
    return points, weights / weights.sum()


def _symmetric_in_tetrahedra(degree: int) -> tuple[Array, Array]:
    """Give Hammer and Stroud's 4-point rule for degree 2, or else Walkington's 14-point rule.

    scikit-fem's rule is not used, because it has negative weights.
    """
    if degree == 2:
        return (1 - 5**-0.5) / 4 + 5**-0.5 * np.eye(4), np.ones(4)
    a, b, c = 0.3108859192633006, 0.09273525031089123, 0.04550370412564965
    on_edge = np.eye(4)[edge_pairs(3)].sum(axis=1)
    points = [a + (1 - 4 * a) * np.eye(4), b + (1 - 4 * b) * np.eye(4), c + (0.5 - 2 * c) * on_edge]
    weights = [0.01878132095300264, 0.01224884051939366, 0.007091003462846911]
    return np.vstack(points), np.repeat(weights, [4, 4, 6])


def _conical_product(dim: int, count: int) -> tuple[Array, Array]:
    """Give the points and weights of Stroud's conical product rule.

    It has ``count`` Gauss–Jacobi points on the line from each point of a facet's rule to the last
    vertex.
    """
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    base, base_weights = _conical_product(dim - 1, count)
    t, weights = roots_jacobi(count, dim - 1, 0)
    height = ((1 + t) / 2).repeat(len(base))[:, None]
    points = np.hstack([(1 - height) * np.tile(base, (count, 1)), height])
    return points, np.outer(weights, base_weights).ravel()


@kernel
def _pull_back(
    volume: Array, gradients: Array, matrices: Array, out: Array, cell_axes: Axes, axes: Axes
) -> None:
    """Fill ``out`` with the result of ``pulled_back``."""
    for c in range(len(volume)):
        which = min(c, len(matrices) - 1)
        for a in range(len(cell_axes)):
            for b in range(len(cell_axes)):
                total = 0.0
                for i in range(len(axes)):
                    for j in range(len(axes)):
                        total += (
                            gradients[c, a + 1, i] * matrices[which, i, j] * gradients[c, b + 1, j]
                        )
                out[c, a, b] = volume[c] * total


def pulled_back(volume: Array, gradients: Array, matrices: Array) -> Array:
    """Give |K| G C Gᵀ for each cell K, which is the matrix C in the reference cell's coordinates.

    The rows of G are the gradients of the hat functions 1 to d. ``matrices`` has one C for all the
    cells, or one for each. The result is (cells, d, d).
    """
    cell_dim, point_dim = gradients.shape[1] - 1, gradients.shape[2]
    out = np.empty((len(gradients), cell_dim, cell_dim))
    _pull_back(volume, gradients, np.array(matrices), out, (0,) * cell_dim, (0,) * point_dim)
    return out


def scattered(corners: int, count: int) -> Array:
    """Give about ``count`` evenly spread barycentric points, whose mean is the centre."""
    per_corner = max(2, count // corners)
    spread = np.outer(np.arange(per_corner) + 0.5, np.sqrt([2.0, 3.0, 5.0][: corners - 1])) % 1
    local = np.diff(np.sort(spread, axis=1), prepend=0, append=1)
    return np.vstack([np.roll(local, k, axis=1) for k in range(corners)])
