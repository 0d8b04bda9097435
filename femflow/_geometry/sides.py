"""Pairing the sides of a mesh's cells into facets, which are numbered as scikit-fem numbers them.

A *side* is a facet as one cell sees it: side ``c * (d + 1) + k`` is opposite vertex k of cell c. A
facet is known by its lowest node, and by a *key* that packs its other nodes into one number. The
facets are numbered in the order of those two, which is the lexicographic order of their nodes.
"""

import numpy as np

from .._compiled import Array, Axes, index, kernel


@kernel
def _deal(cells: Array, place: Array, keys: Array, sides: Array, axes: Axes) -> None:
    """Put each side at the next free ``place`` of its lowest node, and move that place on.

    ``keys`` gets the side's key. ``sides`` gets twice its number, plus a bit that differs between
    two cells on opposite sides of the facet. If those arrays are empty, the sides are only counted.
    """
    d, node_count = len(axes), len(place)
    for c in range(len(cells)):
        for k in range(d + 1):
            a = cells[c, 0 + (k <= 0)]
            b = cells[c, 1 + (k <= 1)] if d > 1 else node_count
            e = cells[c, 2 + (k <= 2)] if d > 2 else node_count
            lowest = a if a < b else b
            lowest = e if e < lowest else lowest
            at = index(place[index(lowest)])
            place[index(lowest)] += 1
            if len(keys):
                highest = a if a > b else b
                highest = e if e > highest else highest
                keys[at] = (a + b + e - lowest - highest) * (node_count + 1) + highest
                sides[at] = 2 * (c * (d + 1) + k) + ((k + (a > b) + (a > e) + (b > e)) & 1)


@kernel
def _pair(
    start: Array, keys: Array, sides: Array, work: Array, first: Array, number: Array, twin: Array
) -> int:
    """Fill in each side's ``twin`` and its facet's ``number``, from the sides that were dealt.

    Those of node n are at ``start[n]:start[n + 1]``. The facets' keys are moved to the front of
    ``keys``, where those of node n begin at ``first[n]``. ``work`` has three rows of −1, as long as
    the most sides of any node. The result is the last side that clashes, or −1.

    A side's *rank* is the count of its node's lower keys, so twins have the same rank. For lists
    this short, counting is several times faster than sorting, as it has no branches.
    """
    count, clash = 0, -1
    for node in range(len(start) - 1):
        low, size, clash_rank = start[node], start[node + 1] - start[node], 0
        for i in range(size):
            key, here, rank = keys[low + i], sides[low + i], 0
            for j in range(size):
                rank += keys[index(low + j)] < key
            previous = work[0, rank]
            work[0, rank], work[1, rank], work[2, i] = here, key, rank
            twin[here >> 1] = previous >> 1
            if previous >= 0:
                is_folded = (previous ^ here) & 1 == 0
                if (is_folded or twin[previous >> 1] >= 0) and rank >= clash_rank:
                    clash, clash_rank = here >> 1, rank
                twin[previous >> 1] = here >> 1
        for rank in range(size):
            is_facet = work[0, rank] >= 0
            keys[count] = work[1, rank]
            work[0, rank], work[1, rank] = -1, count
            count += is_facet
        for i in range(size):
            number[sides[low + i] >> 1] = work[1, work[2, i]]
        first[node + 1] = count
    return clash


class Sides:
    """The sides of these ``cells``, whose nodes are numbered below ``node_count``.

    For each side, ``facet`` has the number of its facet, and ``twin`` has the same facet as the
    neighbouring cell sees it, or −1 on the boundary. ``clash`` is −1, or else a side whose cell
    lies on top of its neighbour or is the third to share a facet.
    """

    def __init__(self, cells: Array, node_count: int) -> None:
        self._dim, self._node_count = cells.shape[1] - 1, node_count
        axes = (0,) * self._dim
        keys, sides = np.empty(cells.size, np.int64), np.empty(cells.size, np.int32)
        start = np.zeros(node_count + 1, np.int64)
        _deal(cells, start[1:], keys[:0], sides[:0], axes)
        work = np.full((3, start.max()), -1, np.int64)
        np.cumsum(start, out=start)
        _deal(cells, start[:-1].copy(), keys, sides, axes)
        self._first = np.zeros_like(start)
        self.facet, self.twin = np.empty((2, cells.size), np.int32)
        self.clash = _pair(start, keys, sides, work, self._first, self.facet, self.twin)
        self.facet_count = int(self._first[-1])
        self._keys = keys[: self.facet_count]

    def nodes_of_facets(self, facets: Array | None = None) -> Array:
        """Give the nodes of these facets, or of them all, in rising order: (d, facets)."""
        lowest = np.arange(self._node_count, dtype=np.int32).repeat(np.diff(self._first))
        chosen = np.s_[:] if facets is None else facets
        nodes = lowest[chosen], *np.divmod(self._keys[chosen], self._node_count + 1)
        return np.array(nodes[: self._dim], np.int32)

    def find_facets(self, wanted: Array) -> Array:
        """Give the numbers of the facets whose nodes are the rows of ``wanted``, in rising order.

        Rows that are not facets are left out.
        """
        wanted = wanted[((wanted >= 0) & (wanted < self._node_count)).all(axis=1)]
        nodes = np.full((3, len(wanted)), self._node_count, np.int64)
        nodes[: self._dim] = np.sort(wanted, axis=1).T
        keys = nodes[1] * (self._node_count + 1) + nodes[2]
        low, high = self._first[nodes[0]], self._first[nodes[0] + 1]
        count = high - low
        candidate = np.arange(count.sum()) + np.repeat(high - np.cumsum(count), count)
        return np.unique(candidate[self._keys[candidate] == keys.repeat(count)])
