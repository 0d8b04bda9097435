"""The intersections of pairs of simplices, as smaller simplices on which a rule can integrate."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from .._compiled import Array


class Pieces(NamedTuple):
    """The simplices that make up the intersections of pairs of cells.

    Piece p belongs to the pair ``pair[p]``. ``corners`` (pieces, d + 1, d + 1) has the barycentric
    coordinates of its vertices in the pair's first cell, and ``share`` has its share of that cell's
    volume.
    """

    pair: Array
    corners: Array
    share: Array


def may_meet(planes: Array) -> Array:
    """Give a mask of the pairs that no facet of the second cell separates.

    ``planes`` is as in ``intersections``.
    """
    return reduce(np.minimum, reduce(np.maximum, planes.T.swapaxes(0, 1))) > 1e-12


def intersections(planes: Array) -> Pieces:
    """Cut the first cell of each pair down to the part that lies in the second.

    ``planes[p, a, k]`` is the barycentric coordinate k, in the second cell of the pair p, of the
    first cell's vertex a. The intersection is where all d + 1 of these linear functions are
    positive.
    """
    count, n = planes.shape[:2]
    pieces = Pieces(np.arange(count), np.tile(np.eye(n), (count, 1, 1)), np.ones(count))
    rounding = np.maximum(1e-12, 1e-13 * np.abs(planes).max(axis=(1, 2)))
    for k in range(n):
        pieces = _positive_part(pieces, planes[:, :, k], rounding)
    return pieces


def _positive_part(pieces: Pieces, values: Array, rounding: Array) -> Pieces:
    """Give the parts of the ``pieces`` on which a linear function is positive.

    The function has these ``values`` at the vertices of each pair's first cell, and is 0 wherever
    it is within the pair's ``rounding``. A piece that it crosses is split in two along the edge
    from its highest vertex to its lowest, until no piece is crossed.
    """
    pair, corners, share = pieces
    kept = []
    while True:
        level = np.einsum("pak,pk->pa", corners, values[pair])
        highest, lowest, zero = (
            reduce(np.maximum, level.T),
            reduce(np.minimum, level.T),
            rounding[pair],
        )
        is_whole = (highest > zero) & (lowest >= -zero)
        kept.append((pair[is_whole], corners[is_whole], share[is_whole]))
        cut = np.flatnonzero((highest > zero) & (lowest < -zero))
        if not len(cut):
            return Pieces(*map(np.concatenate, zip(*kept)))
        inner, outer = level[cut].argmax(axis=1), level[cut].argmin(axis=1)
        along = highest[cut] / (highest[cut] - lowest[cut])
        point = (1 - along)[:, None] * corners[cut, inner] + along[:, None] * corners[cut, outer]
        both = np.concatenate([cut, cut])
        pair, corners = pair[both], corners[both]
        corners[np.arange(len(both)), np.concatenate([outer, inner])] = np.vstack([point, point])
        share = share[both] * np.concatenate([along, 1 - along])
