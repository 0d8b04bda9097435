"""Dropping the points of an outline that are much closer together than a mesh's nodes."""

import numpy as np
import shapely

from .._compiled import Array
from .rings import Rings

_OF_A_CELL = 0.05  # the share of a cell by which the outline may move
_OF_A_WIDTH = 0.03  # the same, as a share of the radius of an island, or the width of a neck
_CORNER = np.radians(50)
_SAME_SHORE = 4  # cells; two edges that are further apart round a ring face each other over a neck


def thinned(rings: Rings, sizes: Array) -> Rings:
    """Give the ``rings`` through a choice of their points, which are about ``sizes`` apart.

    The fixed points and the corners are kept, and others are spaced evenly between those. Points
    are then added wherever the outline would move too far, or a neck would change its width.
    """
    radii = 2 * np.abs(rings.areas) / rings.perimeters
    leeway = np.minimum(_OF_A_CELL * sizes, _OF_A_WIDTH * radii[rings.ring])
    rings, order = _from_first_corner(rings)
    sizes, leeway = sizes[order], leeway[order]
    kept = rings.fixed.copy()
    kept[rings.first] = True
    shape = _within(rings, kept, leeway)
    kept[shape] |= np.abs(rings.only(shape).turns) > _CORNER
    cells = rings.lengths / sizes
    kept = _within(rings, _evenly_spaced(kept, cells), leeway)
    while len(added := _in_necks(rings, kept, cells)):
        kept[added] = True
    return rings.only(kept)


def _from_first_corner(rings: Rings) -> tuple[Rings, Array]:
    """Start each ring at a fixed point, or else at its sharpest. Give the new order too."""
    sharpness = np.abs(rings.turns) + 4 * rings.fixed
    start = np.lexsort((-sharpness, rings.ring))[rings.first]
    order = np.lexsort((np.arange(len(rings.ring)) < start[rings.ring], rings.ring))
    return rings.only(order), order


def _deviations(rings: Rings, kept: Array) -> Array:
    """Give each point's distance from the chord between the ``kept`` points round it."""
    return rings.only(kept).distances(rings.points, np.cumsum(kept) - 1)


def _furthest(kept: Array, distances: Array) -> Array:
    """Give the number of the point with the greatest of the ``distances``, along each chord."""
    return np.lexsort((-distances, np.cumsum(kept)))[kept]


def _within(rings: Rings, kept: Array, leeway: Array) -> Array:
    """Keep more points, by Douglas and Peucker's rule, until none is beyond its ``leeway``."""
    kept = kept.copy()
    while (excess := _deviations(rings, kept) / leeway).max() > 1:
        furthest = _furthest(kept, excess)
        kept[furthest[excess[furthest] > 1]] = True
    return kept


def _evenly_spaced(kept: Array, cells: Array) -> Array:
    """Keep more points, about a cell apart. Each edge is so many ``cells`` long."""
    stretch = np.cumsum(kept) - 1
    total = np.bincount(stretch, cells)
    middle = np.cumsum(cells) - cells / 2 - (np.cumsum(total) - total)[stretch]
    part = np.floor(middle * (np.ceil(total - 0.35).clip(1) / total)[stretch])
    return kept | (np.diff(part, prepend=0) > 0)


def _in_necks(rings: Rings, kept: Array, cells: Array) -> Array:
    """Give a point to add to each chord that meets another, or is too rough for the gap to it."""
    chords, deviations = rings.only(kept), _deviations(rings, kept)
    furthest = _furthest(kept, deviations)
    lines = shapely.linestrings(np.stack([chords.points, chords.points[chords.following]], axis=1))
    reach = deviations[furthest] / _OF_A_WIDTH
    chord, other = shapely.STRtree(lines).query(lines, "dwithin", reach)
    position = np.cumsum(cells)[kept]
    along = np.abs(position[chord] - position[other])
    along = np.minimum(along, np.bincount(rings.ring, cells)[chords.ring[chord]] - along)
    faces = (chords.ring[chord] != chords.ring[other]) | (along > _SAME_SHORE)
    adjoins = (chord == other) | (chords.following[chord] == other)
    adjoins |= chords.previous[chord] == other
    chord = chord[~adjoins & (faces | shapely.intersects(lines[chord], lines[other]))]
    added = furthest[chord]
    return added[~kept[added]]
