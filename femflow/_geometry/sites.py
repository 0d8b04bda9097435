"""Telling corners from smooth stretches of a faceted wall, and fitting the smooth ones.

A *site* is a node as one smooth stretch sees it, so a corner has a site for each stretch that
meets there. Each site carries a quadric through its node, fitted to its neighbours.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from .._compiled import Array
from .grid import connect

CORNER_ANGLE = 35.0  # degrees; by default, a joint that turns by more is a corner
_STRAIGHT = 1e-5  # radians; more than the rounding of a mesh file's coordinates


@dataclass(frozen=True)
class Joints:
    """The places where two facets meet: nodes in 2D, and edges in 3D.

    Joint j is opposite corner ``corner[j, s]`` of facet ``facet[j, s]``, for s = 0 and 1. ``angle``
    is the angle between the two normals, in radians. ``reentrant`` marks the joints at which the
    domain is not convex.
    """

    facet: Array
    corner: Array
    angle: Array
    reentrant: Array


def find_joints(points: Array, facets: Array, normals: Array) -> Joints:
    """Give the pairs of facets that meet, with the angle between their normals."""
    d = facets.shape[1]
    pairs: Array = np.empty((0, 2), int)
    if d > 1:
        nodes = np.stack([np.delete(facets, k, axis=1) for k in range(d)], axis=1).astype(np.int64)
        key = (nodes.min(axis=2) * len(points) + nodes.max(axis=2)).ravel()
        order = np.argsort(key, kind="stable")
        _, first, count = np.unique(key[order], return_index=True, return_counts=True)
        pairs = order[first[count == 2, None] + np.arange(2)]
    facet, corner = np.divmod(pairs, d)
    normal_a, normal_b = normals[facet[:, 0]], normals[facet[:, 1]]
    angle = 2 * np.arctan2(
        np.linalg.norm(normal_a - normal_b, axis=1), np.linalg.norm(normal_a + normal_b, axis=1)
    )
    far = points[facets[facet, corner]]
    reentrant = (np.einsum("ji,ji->j", far[:, 1] - far[:, 0], normal_a) > 0) | (
        angle > np.pi - 1e-6
    )
    return Joints(facet, corner, angle, reentrant)


def sharp_joints(joints: Joints, facets: Array, corner_angle: float | None) -> Array:
    """Give a mask of the joints that are corners: those that turn by over ``corner_angle`` degrees.

    If that is None, the limit is ``CORNER_ANGLE``, and the milder vertices of a polygon are corners
    too. What tells them from a sampled curve is a flat face of several facets on each side.
    """
    sharp = joints.angle > np.radians(CORNER_ANGLE if corner_angle is None else corner_angle)
    if corner_angle is not None or not len(sharp):
        return sharp
    count, d = facets.shape
    straight = joints.angle <= _STRAIGHT
    face = connect(count, *joints.facet[straight].T)
    if d == 2:
        extent = np.bincount(face)[face][joints.facet]
        polygon = extent.min(axis=1) >= 2
        # A curve that was refined by halving its edges has short faces and slight turns.
        polygon &= (extent.max(axis=1) > 4) | (joints.angle > np.radians(12))
        sharp |= polygon & ~straight
        # A curve takes a run of at least two turns between faces of the same sort.
        turning = ~sharp & ~straight & ((extent > 1).sum(axis=1) != 1)
        run = connect(face.max() + 1, *face[joints.facet[turning]].T)[face]
        return sharp | (~straight & (_faces_in_run(run, face)[joints.facet].max(axis=1) < 3))
    # A flat face of a solid has a node that only its own facets touch; a cylinder's strips do not.
    low, high = np.full(facets.max() + 1, count), np.full(facets.max() + 1, -1)
    np.minimum.at(low, facets, face[:, None])
    np.maximum.at(high, facets, face[:, None])
    broad = np.isin(face, low[low == high])
    return sharp | (~straight & broad[joints.facet].all(axis=1))


def _faces_in_run(run: Array, face: Array) -> Array:
    """Give, for each facet, the number of flat faces in its run."""
    return np.bincount(run[np.unique(face, return_index=True)[1]])[run]


def number_sites(facets: Array, joints: Joints, smooth: Array) -> Array:
    """Give the site of each corner of each facet, in the shape of ``facets``.

    Corners at one node share a site if ``smooth`` joints connect their facets.
    """
    return connect(facets.size, *matching_corners(facets, joints, smooth)).reshape(facets.shape)


def matching_corners(facets: Array, joints: Joints, chosen: Array) -> tuple[Array, Array]:
    """Give the pairs of corners that meet at a node across the ``chosen`` joints.

    A corner is given as its index in ``facets.flat``.
    """
    d = facets.shape[1]
    facet_a, facet_b = joints.facet[chosen].T
    joint, a, b = np.nonzero(facets[facet_a][:, :, None] == facets[facet_b][:, None, :])
    return facet_a[joint] * d + a, facet_b[joint] * d + b


def neighbours(site_of: Array) -> tuple[sp.csr_array, sp.csr_array]:
    """Give sparse matrices that link each site to the sites within one facet, and within two."""
    rows = np.repeat(np.arange(len(site_of)), site_of.shape[1])
    touches = sp.csr_array((np.ones(site_of.size), (rows, site_of.ravel())))
    first = (touches.T @ touches).tocsr()
    return first, (first @ first).tocsr()


def fit_quadrics(
    position: Array, guess: Array, first: sp.csr_array, second: sp.csr_array
) -> tuple[Array, Array]:
    """Fit each site's normal n and curvature S, so that the wall is n·y + ½ yᵀSy = 0 near it.

    y is measured from the site. ``guess`` has approximate normals, and ``first`` and ``second``
    come from ``neighbours``. The normal part of S is the mean of its tangential parts, which makes
    circles and spheres exact.
    """
    count, d = position.shape
    if d == 1:
        return guess, np.zeros((count, 1, 1))
    links = second.tocoo()
    site, neighbour = (index[links.row != links.col] for index in (links.row, links.col))
    y = position[neighbour] - position[site]
    length = np.linalg.norm(y, axis=1)
    unit = np.bincount(site, length, count) / np.bincount(site, minlength=count)
    y, length = y / unit[site, None], length / unit[site]
    tangents = np.linalg.svd(guess[:, None, :])[2][:, 1:]
    # The unknowns multiply a basis of tilts, then an orthonormal basis of curvatures.
    square = np.einsum("sai,sbj->sabij", tangents, tangents)
    normal_part = np.einsum("si,sj->sij", guess, guess) / (d - 1)
    bends = [square[:, a, a] + normal_part for a in range(d - 1)]
    bends += [
        (square[:, a, b] + square[:, b, a]) / np.sqrt(2) for a, b in combinations(range(d - 1), 2)
    ]
    basis = np.stack(bends, axis=1)
    rows = np.hstack(
        [
            np.einsum("lai,li->la", tangents[site], y),
            np.einsum("lkij,li,lj->lk", basis[site], y, y) / 2,
        ]
    )
    weight = np.where(first[site, neighbour] > 0, 1.0, 1e-3) / np.maximum(length, 1e-3) ** 3
    matrix, load = np.zeros((count, *rows.shape[1:] * 2)), np.zeros((count, rows.shape[1]))
    np.add.at(matrix, site, weight[:, None, None] * rows[:, :, None] * rows[:, None, :])
    np.add.at(load, site, -(weight * np.einsum("li,li->l", guess[site], y))[:, None] * rows)
    fit = np.einsum("sab,sb->sa", np.linalg.pinv(matrix, 1e-9, hermitian=True), load)
    normal = guess + np.einsum("sa,sai->si", fit[:, : d - 1], tangents)
    scale = np.linalg.norm(normal, axis=1)
    curvature = np.einsum("sk,skij->sij", fit[:, d - 1 :], basis) / (unit * scale)[:, None, None]
    return normal / scale[:, None], curvature
