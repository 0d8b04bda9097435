"""Splitting simplices at chosen edges, so that the mesh stays conforming."""

import numpy as np

from .._compiled import Array
from . import simplex


def edge_keys(simplices: Array) -> Array:
    """Give each edge of each simplex as an integer that packs its nodes, (simplices, edges)."""
    ends = np.sort(simplices[:, simplex.edge_pairs(simplices.shape[1] - 1)].astype(np.int64))
    return ends[:, :, 0] << 32 | ends[:, :, 1]


def edge_ends(keys: Array) -> Array:
    """Give the two nodes of each edge with these ``keys``, (edges, 2)."""
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def split_edges(cells: Array, keys: Array, first: int) -> Array:
    """Split the ``cells`` at the edges with these sorted ``keys``. New nodes count from ``first``.

    Each cell splits its edges in the order of their keys, so neighbours agree on a common facet.
    """
    pairs, finished = simplex.edge_pairs(cells.shape[1] - 1), []
    while len(cells) and len(keys):
        edges = edge_keys(cells)
        place = np.minimum(np.searchsorted(keys, edges), len(keys) - 1)
        place = np.where(keys[place] == edges, place, len(keys))
        is_whole = place.min(axis=1) == len(keys)
        finished.append(cells[is_whole])
        cells, place = cells[~is_whole], place[~is_whole]
        halves = np.array([cells, cells])
        for half, end in zip(halves, pairs[place.argmin(axis=1)].T):
            half[np.arange(len(half)), end] = first + place.min(axis=1)
        cells = np.vstack(list(halves))
    return np.vstack([*finished, cells])
