"""Cutting a mesh open along thin walls, so that each bank has nodes of its own."""

from collections.abc import Collection

import numpy as np

from .._compiled import Array
from .._geometry.grid import connect
from .raw import Block


def cut(points: Array, blocks: list[Block], walls: Collection[str]) -> tuple[Array, list[Block]]:
    """Make a slit wherever a facet in one of the groups called ``walls`` has two cells.

    The ``blocks`` hold simplices, which are the cells and the facets in named groups. The results
    are the points, with the new ones last, and the blocks. A wall's group then has the facets of
    both banks.

    The nodes on a wall's free rim stay shared. So a facet that has only such nodes, as a wall of
    one edge does, first gets a node at its centre.
    """
    opened, original = _opened(len(points), blocks, walls)
    if len(closed := _two_sided(opened, walls)):
        for facet in closed:
            blocks = [_divided(block, facet, len(points)) for block in blocks]
            points = np.vstack([points, points[facet].mean(axis=0)])
        opened, original = _opened(len(points), blocks, walls)
    return points[original], opened


def _cells(blocks: list[Block]) -> Array:
    dim = max(block.dim for block in blocks)
    return np.vstack([block.corners for block in blocks if block.dim == dim])


def _sides(cells: Array) -> Array:
    """Give each side's corners as indices into ``cells.ravel()``, in the order of their nodes."""
    count = cells.shape[1]
    others = np.array([np.delete(np.arange(count), k) for k in range(count)])
    corners = count * np.arange(len(cells))[:, None] + np.argsort(cells, axis=1)
    return corners[:, others].reshape(-1, count - 1)


def _numbered(*tables: Array) -> list[Array]:
    """Number the rows of these tables so that rows with the same nodes share a number."""
    numbers = np.unique(np.sort(np.vstack(tables), axis=1), axis=0, return_inverse=True)[1].ravel()
    return np.split(numbers, np.cumsum([len(table) for table in tables])[:-1])


def _two_sided(blocks: list[Block], walls: Collection[str]) -> Array:
    """Give the nodes of the walls' facets that two cells share."""
    cells = _cells(blocks)
    tables = (b.corners for b in blocks if b.dim < cells.shape[1] - 1 and {*b.groups} & {*walls})
    facets = np.vstack([cells[:0, 1:], *tables])
    cells = cells[np.isin(cells, facets).sum(axis=1) >= facets.shape[1]]
    sides, wanted = _numbered(cells.ravel()[_sides(cells)], facets)
    is_shared = np.bincount(sides, minlength=wanted.max(initial=0) + 1)[wanted] > 1
    return np.unique(np.sort(facets[is_shared], axis=1), axis=0)


def _opened(count: int, blocks: list[Block], walls: Collection[str]) -> tuple[list[Block], Array]:
    """Give the blocks with a copy of each wall's node for each bank, and each node's original.

    Two cells keep a node in common if one can walk round it from one to the other, and cross no
    wall. There are ``count`` nodes at first.
    """
    inner, cells = _two_sided(blocks, walls), _cells(blocks)
    if not len(inner):
        return blocks, np.arange(count)
    near = np.isin(cells, inner).any(axis=1)
    old, sides = cells[near].ravel(), _sides(cells[near])
    facet, wall = _numbered(old[sides], inner)
    order = np.argsort(facet, kind="stable")
    twins = np.flatnonzero((np.diff(facet[order]) == 0) & ~np.isin(facet[order[1:]], wall))
    bank = connect(len(old), sides[order[twins]].ravel(), sides[order[twins + 1]].ravel())
    on_wall = np.flatnonzero(np.isin(old, inner))
    _, first, which = np.unique(bank[on_wall], return_index=True, return_inverse=True)
    node_of_bank, is_copy = old[on_wall[first]], np.ones(len(first), bool)
    is_copy[np.unique(node_of_bank, return_index=True)[1]] = False
    new = old.copy()
    new[on_wall] = np.where(is_copy, count + np.cumsum(is_copy) - 1, node_of_bank)[which]
    cells[near] = new.reshape(-1, cells.shape[1])
    opened, start = [], 0
    for block in blocks:
        if block.dim == cells.shape[1] - 1:
            nodes = cells[start : (start := start + len(block.nodes))]
        else:
            touches = np.isin(block.corners, inner).any(axis=1)
            facet, wanted = _numbered(old[sides], block.corners[touches])
            nodes = np.vstack([block.corners[~touches], new[sides[np.isin(facet, wanted)]]])
        opened.append(block._replace(nodes=nodes))
    return opened, np.append(np.arange(count), node_of_bank[is_copy])


def _divided(block: Block, facet: Array, centre: int) -> Block:
    """Give the block with each simplex that holds the ``facet`` divided at its node ``centre``."""
    holds = np.isin(block.corners, facet).sum(axis=1) == len(facet)
    whole = block.corners[holds]
    pieces = [np.where(whole == corner, centre, whole) for corner in facet]
    return block._replace(nodes=np.vstack([block.corners[~holds], *pieces]))
