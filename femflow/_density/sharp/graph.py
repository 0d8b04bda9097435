"""Walks and sums along the edges of a mesh, whose graph is a ``SparsityPattern``."""

import numpy as np

from ..._compiled import Array, index, kernel
from ..._space.pattern import SparsityPattern

FAR = 2**30  # the number of rings to a node that a walk does not reach


@kernel
def _walk(
    start: Array, column: Array, height: Array, most: int, rings: Array, origin: Array
) -> None:
    """Search breadth first from the nodes whose ``rings`` are 0, never going up in ``height``."""
    queue, count = np.empty(len(rings), np.int32), 0
    for node in range(len(rings)):
        if rings[node] == 0:
            queue[count] = node
            count += 1
    head = 0
    while head < count and rings[queue[head]] < most:
        node = queue[head]
        head += 1
        for k in range(index(start[node]), index(start[node + 1])):
            other = index(column[k])
            if rings[other] == FAR and height[other] <= height[node]:
                rings[other], origin[other] = rings[node] + 1, origin[node]
                queue[count] = other
                count += 1


def walk(
    graph: SparsityPattern, seeds: Array, most: int = FAR, height: Array | None = None
) -> tuple[Array, Array]:
    """Give each node's distance in edges from the mask ``seeds``, and the seed that is nearest.

    The walk takes at ``most`` so many steps, and none to a node of greater ``height``. A node that
    it does not reach has the distance ``FAR``, and stands for its own seed.
    """
    rings, origin = np.where(seeds, 0, FAR).astype(np.int32), np.arange(len(seeds))
    height = np.zeros(len(seeds)) if height is None else height
    _walk(graph.start, graph.column, height, most, rings, origin)
    return rings, origin


@kernel
def _around(start: Array, column: Array, nodes: Array, values: Array, highest: bool) -> Array:
    """Give the sum, or the ``highest``, of the ``values`` round each of the ``nodes``."""
    result = np.zeros(len(values))
    for node in nodes:
        total = 0.0
        for k in range(index(start[node]), index(start[node + 1])):
            value = values[index(column[k])]
            total = max(total, value) if highest else total + value
        result[node] = total
    return result


def sum_around(graph: SparsityPattern, nodes: Array, values: Array) -> Array:
    """Give the sum of the ``values`` at each of the ``nodes`` and its neighbours, or else 0."""
    return _around(graph.start, graph.column, nodes, values, False)


def highest_around(graph: SparsityPattern, nodes: Array, values: Array) -> Array:
    """Give the highest of the ``values``, none negative, where ``sum_around`` gives their sum."""
    return _around(graph.start, graph.column, nodes, values, True)
