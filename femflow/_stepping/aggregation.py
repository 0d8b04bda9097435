"""The graphs of a multigrid hierarchy, made by joining nodes in pairs.

Two nodes i and j that are joined share one value on the next level. The smoother must then remove
any difference between them, and it does so at about the rate

    aᵢⱼ (1 / dᵢ + 1 / dⱼ),

where aᵢⱼ is the conductance between them and d is a node's total conductance (Napov and Notay,
SIAM J. Sci. Comput. 34, 2012). Each node takes the partner with the highest rate, so an aggregate
follows a channel or a stretched cell, and does not reach across a barrier.

The graphs depend on the mesh and its conductances alone, so every matrix of a run shares them.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._compiled import Array, kernel

_PAIRINGS = 3  # for each level, so that an aggregate has up to eight nodes
_SLOWEST = 0.02  # the lowest rate for a pair; in a mesh of even cells it is 0.1 or more
_COARSEST = 400  # nodes, whose matrix is factored in less time than the finer levels are summed
_LANE = 20_000  # the fewest nodes that are worth a thread
_MOST_LANES = 4
_WINDOW = 1024  # the nodes among which rows are sorted by their length


@dataclass(frozen=True)
class Graph:
    """The nodes of one level, and their neighbours in compressed rows.

    A matrix on it is an array with a value for each neighbour, and then one for each node. The
    ``lanes`` are ranges of nodes of which no two are neighbours, so they can be smoothed at once.
    The ``seam`` is the range that parts them. ``aggregate`` has each node's number on the
    ``coarser`` graph, and ``target`` has the place there of each of a matrix's values.
    """

    start: Array
    column: Array
    lanes: list[tuple[int, int]]
    seam: tuple[int, int]
    aggregate: Array
    target: Array
    coarser: "Graph | None"

    def __len__(self) -> int:
        return len(self.start) - 1


@kernel
def _pair(start: Array, column: Array, conductance: Array, total: Array, pair: Array) -> int:
    """Number the pairs in ``pair``, which starts as −1, and give their count."""
    count = 0
    for i in range(len(pair)):
        if pair[i] >= 0:
            continue
        partner, best = i, _SLOWEST
        for k in range(start[i], start[i + 1]):
            j = column[k]
            rate = conductance[k] * (1 / total[i] + 1 / total[j])
            if j != i and pair[j] < 0 and rate > best:
                partner, best = j, rate
        pair[i] = pair[partner] = count
        count += 1
    return count


@kernel
def _merge(
    start: Array, column: Array, group: Array, members: Array, merged_start: Array, out: Array
) -> None:
    """Join the rows and the columns of the nodes that are in one ``group``.

    ``members`` lists the nodes by their groups. The first row of ``out`` gets the merged columns,
    and the second gets the place there of each entry, which is −1 for one within a group.
    """
    merged_column, target = out[0], out[1]
    place = np.full(len(merged_start), -1, np.int32)
    count = 0
    for i in members:
        row = group[i]
        for k in range(start[i], start[i + 1]):
            neighbour = group[column[k]]
            if neighbour != row and place[neighbour] < merged_start[row]:
                place[neighbour], merged_column[count] = count, neighbour
                count += 1
            target[k] = -1 if neighbour == row else place[neighbour]
        merged_start[row + 1] = count


def _merged(matrix: Any, group: Array) -> tuple[Any, Array]:
    """Give the conductances between the groups of nodes, and each entry's place among them.

    ``group`` has each node's group. The place is −1 for an entry within a group.
    """
    count = int(group.max()) + 1
    start, out = np.zeros(count + 1, np.int32), np.empty((2, matrix.nnz), np.int32)
    members = np.argsort(group, kind="stable")
    _merge(matrix.indptr, matrix.indices, group, members, start, out)
    sums = np.bincount(out[1] + 1, matrix.data, start[-1] + 1)[1:]
    return sp.csr_array((sums, out[0, : start[-1]].copy(), start), (count, count)), out[1]


def _aggregates(matrix: Any) -> tuple[Array, Any]:
    """Give each node's aggregate, and the conductances between those."""
    total = np.maximum(matrix @ np.ones(matrix.shape[0]), 1e-300)
    aggregate = np.arange(len(total), dtype=np.int32)
    for _ in range(_PAIRINGS):
        pair = np.full(len(total), -1, np.int32)
        _pair(matrix.indptr, matrix.indices, matrix.data, total, pair)
        matrix, total, aggregate = (
            _merged(matrix, pair)[0],
            np.bincount(pair, total),
            pair[aggregate],
        )
    return aggregate, matrix


def _numbering(matrix: Any) -> tuple[Array, list[int]]:
    """Give each node's new number, and the bounds of the lanes, which the seam then follows.

    Cuthill and McKee's order keeps neighbours close in memory, and makes the seam thin. Rows of one
    length are then put together, which halves the time of a product, as the processor can foresee
    where each row ends.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    count = matrix.shape[0]
    place = np.empty(count, np.int64)
    place[reverse_cuthill_mckee(matrix, symmetric_mode=True)] = np.arange(count)
    lanes = 1 << (min(max(count // _LANE, 1), _MOST_LANES).bit_length() - 1)
    lane = (place * lanes // count).astype(np.int8)
    lengths = np.diff(matrix.indptr)
    if lanes > 1:
        lane[matrix.indices[lane.repeat(lengths) < lane[matrix.indices]]] = lanes
    number = np.empty(count, np.int32)
    number[np.lexsort((place, lengths, place // _WINDOW, lane))] = np.arange(count)
    return number, [0, *np.bincount(lane, minlength=lanes)[:lanes].cumsum().tolist()]


def hierarchy(conductances: Any) -> tuple[Graph, Array, Array]:
    """Give the finest graph for a symmetric matrix of ``conductances``, in compressed rows.

    The graph numbers its nodes in its own way. The other two results are each node's number there,
    and the place there of each of the matrix's entries.
    """
    number, bounds = _numbering(conductances)
    return _graph(conductances, number, bounds)


def _graph(conductances: Any, group: Array, bounds: list[int]) -> tuple[Graph, Array, Array]:
    """Give the results of ``hierarchy`` for the graph that has one node for each ``group``."""
    matrix, place = _merged(conductances, group)
    inside = np.flatnonzero(place < 0)
    place[inside] = matrix.nnz + group[conductances.indices[inside]]
    count = matrix.shape[0]
    coarser, aggregate, target = None, np.empty(0, np.int32), np.empty(0, np.int32)
    if count > _COARSEST:
        joined, between = _aggregates(matrix)
        if 2 * between.shape[0] <= count:
            coarse_number, coarse_bounds = _numbering(between)
            coarser, aggregate, target = _graph(matrix, coarse_number[joined], coarse_bounds)
            target = np.concatenate([target, len(coarser.column) + aggregate], dtype=np.int32)
    start, column = matrix.indptr.view(np.uint32), matrix.indices.view(np.uint32)
    lanes, seam = [*pairwise(bounds)], (bounds[-1], count)
    return Graph(start, column, lanes, seam, aggregate, target, coarser), group, place
