"""Quadratic least-squares fits to cell averages, on the patch of cells round each node."""

import numpy as np

from .._compiled import Array, Axes, helper, in_threads, kernel, subroutine
from .._geometry import simplex
from .._geometry.grid import Grid

_LARGEST_PATCH = 400  # the most cells in a patch


@subroutine
def _cholesky(matrix: Array, n: int) -> None:
    """Overwrite the lower triangle of the leading n × n block with its Cholesky factor."""
    for j in range(n):
        for i in range(j, n):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = np.sqrt(max(total, 1e-300)) if i == j else total / matrix[j, j]


@subroutine
def _gather(
    cells: Array, first: Array, star: Array, node: int, want: int, seen: Array, patch: Array
) -> int:
    """Fill ``patch`` with rings of cells round ``node``, until it has ``want`` or more.

    Give their count, and set ``seen`` to ``node`` at each. ``first`` and ``star`` are
    ``Grid.stars``.
    """
    count = done = 0
    for k in range(first[node], min(first[node + 1], first[node] + _LARGEST_PATCH)):
        patch[count], seen[star[k]] = star[k], node
        count += 1
    while done < count < want:
        ring = count
        for p in range(done, ring):
            for a in range(cells.shape[1]):
                vertex = cells[patch[p], a]
                for k in range(first[vertex], first[vertex + 1]):
                    if seen[star[k]] != node and count < _LARGEST_PATCH:
                        patch[count], seen[star[k]] = star[k], node
                        count += 1
        done = ring
    return count


@helper
def _moments(
    x: Array, cells: Array, c: int, node: int, frame: Array, y: Array, row: Array, d: int
) -> None:
    """Write to ``row`` the means over cell c of 1, y_i and y_i y_j, for y = frame (x − x[node])."""
    for i in range(d):
        total = 0.0
        for a in range(d + 1):
            value = 0.0
            for j in range(i + 1):
                value += frame[i, j] * (x[cells[c, a], j] - x[node, j])
            y[a, i] = value
            total += value
        row[1 + i] = total / (d + 1)
    row[0], k = 1.0, d + 1
    for i in range(d):
        for j in range(i + 1):
            total = (d + 1) ** 2 * row[1 + i] * row[1 + j]
            for a in range(d + 1):
                total += y[a, i] * y[a, j]
            row[k] = total / ((d + 1) * (d + 2))
            k += 1


@kernel
def _fit(
    low: int,
    high: int,
    work: tuple[Array, Array, Array, Array, Array, Array],
    x: Array,
    cells: Array,
    first: Array,
    star: Array,
    twin: Array,
    volume: Array,
    data: Array,
    fits: Array,
    frames: Array,
    misfit: Array,
    axes: Axes,
) -> None:
    """Fit quadratics round each node from ``low`` to ``high``, by weighted least squares.

    Each of the two columns of the cells' ``data`` gets one. ``fits`` takes their coefficients, in
    the coordinates that ``frames`` takes, and ``misfit`` their mean square residuals. ``work``
    is from ``_workspace``.
    """
    d = len(axes)
    n = (d + 1) * (d + 2) // 2
    seen, place, patch, rows, y, matrix = work
    for node in range(low, high):
        count = _gather(cells, first, star, node, (4, 14, 50)[d - 1], seen, patch)
        # Coordinates in which the patch is round, however the flow has stretched it.
        frame = frames[node]
        for i in range(d):
            for j in range(i + 1):
                total = 0.0
                for p in range(count):
                    for a in range(d + 1):
                        vertex = cells[patch[p], a]
                        total += (x[vertex, i] - x[node, i]) * (x[vertex, j] - x[node, j])
                matrix[i, j] = total / (count * (d + 1))
        _cholesky(matrix, len(frame))  # not the constant d, for which it would be compiled again
        for j in range(d):
            for i in range(j, d):
                total = 1.0 * (i == j)
                for k in range(j, i):
                    total -= matrix[i, k] * frame[k, j]
                frame[i, j] = total / matrix[i, i]
        for i in range(n):
            for j in range(n):
                matrix[i, j] = 0.0
        for p in range(count):
            _moments(x, cells, patch[p], node, frame, y, rows[p], d)
            rows[p, n], rows[p, n + 1] = data[patch[p], 0], data[patch[p], 1]
            rows[p, n + 2], place[patch[p]] = volume[patch[p]], p
        begin, end = 0, count
        if d == 2 and count >= 10:
            # J alternates between neighbouring triangles by O(h). Over a pair, that cancels.
            begin = count
            for p in range(count):
                for k in range(d + 1):
                    neighbour = twin[patch[p] * (d + 1) + k] // (d + 1)
                    if neighbour > patch[p] and seen[neighbour] == node:
                        q = place[neighbour]
                        share = rows[p, n + 2] / (rows[p, n + 2] + rows[q, n + 2])
                        for i in range(n + 3):
                            rows[end, i] = share * rows[p, i] + (1 - share) * rows[q, i]
                        end += 1
        for p in range(begin, end):
            square = 0.0
            for i in range(d):
                square += rows[p, 1 + i] ** 2
            rows[p, n + 2] /= (1 + square / d) ** 3
            for i in range(n):
                for j in range(i + 1):
                    matrix[i, j] += rows[p, n + 2] * rows[p, i] * rows[p, j]
                for f in range(2):
                    fits[node, f, i] += rows[p, n + 2] * rows[p, i] * rows[p, n + f]
        weight = matrix[0, 0]
        for i in range(1, n):  # too few cells settle no curvature, and a single one no slope
            matrix[i, i] += weight * (1e-11 if i <= d or count > n + 1 else 1e6)
        _cholesky(matrix, n)
        for f in range(2):
            fit = fits[node, f]
            for i in range(n):
                for k in range(i):
                    fit[i] -= matrix[i, k] * fit[k]
                fit[i] /= matrix[i, i]
            for i in range(n - 1, -1, -1):
                for k in range(i + 1, n):
                    fit[i] -= matrix[k, i] * fit[k]
                fit[i] /= matrix[i, i]
            for p in range(begin, end):
                total = -rows[p, n + f]
                for i in range(n):
                    total += rows[p, i] * fit[i]
                misfit[node, f] += rows[p, n + 2] * total**2 / weight


@kernel
def _evaluate(
    x: Array,
    cells: Array,
    pairs: Array,
    fits: Array,
    frames: Array,
    y: Array,
    shape: Array,
    axes: Axes,
) -> None:
    """Join the nodes' ``fits`` into each cell's P2 coefficients, ``shape``.

    A vertex takes the value of the fit round it. An edge's middle takes the mean of both ends'
    fits. ``y`` has room for one point.
    """
    d = len(axes)
    for c in range(len(cells)):
        for a in range(d + 1):
            for f in range(2):
                shape[f, c, a] = fits[cells[c, a], f, 0]
        for e in range(len(pairs)):
            for end in range(2):
                node, far_end = cells[c, pairs[e, end]], cells[c, pairs[e, 1 - end]]
                for i in range(d):
                    y[i] = 0.0
                    for j in range(i + 1):
                        y[i] += frames[node, i, j] * (x[far_end, j] - x[node, j]) / 2
                for f in range(2):
                    value, k = fits[node, f, 0], d + 1
                    for i in range(d):
                        value += fits[node, f, 1 + i] * y[i]
                        for j in range(i + 1):
                            value += fits[node, f, k] * y[i] * y[j]
                            k += 1
                    shape[f, c, d + 1 + e] += value / 2


def _workspace(cell_count: int, d: int, n: int) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Give the arrays that one thread works in, to fit n coefficients in d dimensions."""
    seen, place = np.full((2, cell_count), -1, np.int32)
    patch = np.empty(_LARGEST_PATCH, np.int32)
    rows = np.empty((3 * _LARGEST_PATCH, n + 3))  # a cell's n moments, its two data and its weight
    return seen, place, patch, rows, np.empty((d + 1, d)), np.empty((n, n))


def fit_patches(grid: Grid, x: Array, data: Array) -> tuple[Array, Array]:
    """Fit continuous piecewise quadratics to two sets of cell averages, ``data`` (C, 2).

    Give their P2 coefficients (2, C, n), and the mean square misfit round each node, (N, 2).
    """
    d, n = grid.cell_dim, (grid.cell_dim + 1) * (grid.cell_dim + 2) // 2
    fits, frames = np.zeros((len(x), 2, n)), np.zeros((len(x), d, d))
    misfit, shape = np.zeros((len(x), 2)), np.zeros((2, len(grid.cells), n))
    mesh = x, grid.cells, *grid.stars, grid.twin, simplex.volumes(x, grid.cells)

    def fit_nodes(low: int, high: int) -> None:
        work = _workspace(len(grid.cells), d, n)
        _fit(low, high, work, *mesh, data, fits, frames, misfit, grid.axes)

    in_threads(fit_nodes, len(x), 5000)
    _evaluate(x, grid.cells, simplex.edge_pairs(d), fits, frames, np.empty(d), shape, grid.axes)
    return shape, misfit
