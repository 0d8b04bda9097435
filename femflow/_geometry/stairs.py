"""The smooth outline of a set of pixels.

All that an image says of a curve is that it passes between the centres of the true pixels and the
false ones. So the outline starts as the middles q of the sides between those, and is then the
smoothing spline p that minimises

    Σ w |p − q|² + s⁴ Σ |Δ²p|².

Δ² is the second difference along the ring, and s is the length that is smoothed away. The weight w
starts at 1, and is raised wherever p passes over half a pixel from q. Lengths are in pixels.
"""

import contourpy
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from .._compiled import Array
from .rings import Rings

_STRAIGHT = 3  # pixels; one of any two runs that meet in the stairs of a smooth curve is shorter
_SMOOTHED = 12.0  # pixels; longer stairs than this are at so slight a slope that they do no harm
_LEEWAY = 0.5
_THIN_LEEWAY = 0.2  # beside a wall or a channel that is one pixel wide, which must not close


def outline(mask: Array) -> Rings:
    """Give the smoothed rings round the true pixels of ``mask[y, x]``, which lie to their left.

    The pixel [j, i] is the unit square whose lowest corner is (i, j). True pixels that meet only at
    a corner are apart, so a diagonal line of false ones is a wall. Square corners are kept, and so
    are the straight cuts at the edge of the image.
    """
    middles = _middles(mask)
    leeway = np.where(_is_beside_thin_part(middles, mask), _THIN_LEEWAY, _LEEWAY)
    stairs, leeway, areas = _with_corners(middles, leeway, mask)
    for share in (1.0, 0.5, 0.25):
        smooth = _smoothed(stairs, share * leeway)
        smooth = _with_areas(smooth, share * areas + (1 - share) * smooth.areas)
        smooth = smooth.at(smooth.points.clip(0, mask.shape[::-1]))
        if smooth.are_apart:
            return smooth
    return stairs


def _middles(mask: Array) -> Rings:
    """Give the middles of the sides between true and false pixels, in order round each ring."""
    contours = contourpy.contour_generator(z=np.pad(mask, 1), line_type="Separate")
    lines = contours.lines(0.501)  # a level just over ½ parts pixels that meet at a corner
    return Rings.of([np.round(2 * np.asarray(line)[:-1]) / 2 - 0.5 for line in lines])


def _is_true(mask: Array, points: Array) -> Array:
    """Say whether each point lies in a true pixel."""
    i, j = np.floor(points).astype(int).T
    inside = (i >= 0) & (j >= 0) & (i < mask.shape[1]) & (j < mask.shape[0])
    return inside & mask[j * inside, i * inside]


def _across(middles: Rings) -> Array:
    """Give the axis that crosses each side, as a unit vector."""
    return (middles.points % 1 == 0).astype(float)


def _is_beside_thin_part(middles: Rings, mask: Array) -> Array:
    """Say which sides have another side one pixel away, straight across."""
    across = _across(middles)
    row = [_is_true(mask, middles.points + step * across) for step in (-1.5, -0.5, 0.5, 1.5)]
    return (row[0] != row[1]) | (row[2] != row[3])


def _with_corners(middles: Rings, leeway: Array, mask: Array) -> tuple[Rings, Array, Array]:
    """Give the rings with their true corners added as fixed points.

    The other results are each point's leeway, and the area of the pixels within each ring.
    """
    points, across, following = middles.points, _across(middles), middles.following
    bends = across[:, 0] != across[following, 0]  # between this side and the following one
    corners = np.where(across > 0, points, points[following])[bends]
    steps = Rings(corners, middles.ring[bends], np.zeros(len(corners), bool))
    before, after = steps.previous, steps.following
    on_border = ((corners == corners[after]) & (corners % mask.shape[::-1] == 0)).any(axis=1)
    is_long = steps.lengths >= _STRAIGHT
    is_tip = (steps.turns == steps.turns[after]) & is_long[before] & is_long[after]
    is_cut = on_border & is_long
    is_corner = (is_long & is_long[before]) | is_tip | is_tip[before] | is_cut | is_cut[before]
    diagonal = [_is_true(mask, corners + step) for step in ((0.5, 0.5), (-0.5, -0.5))]
    other_diagonal = [_is_true(mask, corners + step) for step in ((0.5, -0.5), (-0.5, 0.5))]
    is_corner &= (diagonal[0] != diagonal[1]) | (other_diagonal[0] != other_diagonal[1])
    places = np.flatnonzero(bends)[is_corner] + 1
    rings = Rings(
        np.insert(points, places, corners[is_corner], axis=0),
        np.insert(middles.ring, places, steps.ring[is_corner]),
        np.insert(middles.fixed, places, True),
    )
    return rings, np.insert(leeway, places, 0.0), steps.areas


def _smoothed(stairs: Rings, leeway: Array) -> Rings:
    """Give the smoothing spline, which has a kink at each fixed point and stays in the leeway."""
    free = np.flatnonzero(~stairs.fixed)
    identity = sp.identity(len(leeway), format="csr")
    # The step to a corner is only half as long as the others.
    to_following = np.where(stairs.fixed | stairs.fixed[stairs.following], 2.0, 1.0)
    slopes = sp.diags(to_following) @ (identity[stairs.following] - identity)
    # Smoothing over a quarter of its radius shrinks a circle by 0.4%.
    length = np.minimum(_SMOOTHED, stairs.perimeters / (8 * np.pi))[stairs.ring]
    bending = (sp.diags(length**2) @ (slopes - slopes[stairs.previous]))[free]
    stiffness = (bending.T @ bending)[free]
    force = -stiffness @ stairs.points
    weights = np.ones(len(free))
    moves = np.zeros_like(stairs.points)
    while True:
        moves[free] = spsolve((stiffness[:, free] + sp.diags(weights)).tocsc(), force)
        smooth = stairs.at(stairs.points + np.round(moves, 6))  # a straight side stays straight
        strayed = _distances(stairs, smooth)[free] > leeway[free]
        if not strayed.any():
            return smooth
        weights[strayed] *= 2


def _distances(stairs: Rings, smooth: Rings) -> Array:
    """Give the distance of each point of the stairs from the smooth edges near its own point.

    A point may slide along the outline, which changes no shape.
    """
    edge = smooth.previous[smooth.previous]
    nearest = np.full(len(edge), np.inf)
    for _ in range(4):
        nearest = np.minimum(nearest, smooth.distances(stairs.points, edge))
        edge = smooth.following[edge]
    return nearest


def _with_areas(rings: Rings, areas: Array) -> Rings:
    """Move each ring that has no corner along its normal, so that it has this area."""
    has_corner = np.bincount(rings.ring, rings.fixed) > 0
    for _ in range(3):  # Newton's method, with the area's gradient at each point
        gradient = (rings.edges + rings.edges[rings.previous])[:, ::-1] * [0.5, -0.5]
        step = (areas - rings.areas) / np.bincount(rings.ring, (gradient**2).sum(axis=1))
        rings = rings.at(rings.points + np.where(has_corner, 0, step)[rings.ring, None] * gradient)
    return rings
