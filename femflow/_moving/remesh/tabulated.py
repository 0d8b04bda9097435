"""A function for a density that was given by its values, with an edge that lies between the nodes.

Behind a front, u = ρ^(m − 1) is smooth, and so it is extrapolated to the dry nodes. The edge is
where it passes through zero. Where it does not, the density jumps, and the edge is put halfway
between the wet nodes and the dry ones.
"""

import numpy as np
from scipy.spatial import cKDTree

from ..._compiled import Array
from ..._density.profile import pressure_power
from ..._density.reference import ReferenceDensity
from ..._density.sampling import Density
from ..._geometry import simplex
from ..._geometry.grid import Grid
from ..._geometry.search import Locator

_DRY = 1e-9  # the share of the peak under which a value counts as zero
_NEIGHBOURS = 40  # the wet nodes that a quadratic is fitted to, which is four for each coefficient
_RIDGE = 1e-4  # damps the coefficients that those leave open, as in a thin sheet
_CLIFF = 0.3  # u jumps if it goes on to a dry node with this share of the highest value fitted
_SMOOTHINGS = 2  # the rounds that take the steps out of the edge at a jump


def as_function(rho0: ReferenceDensity) -> Density:
    """Give a function that agrees with ``rho0`` inside its support, and has a smooth edge."""
    grid, means, corners = rho0.grid, rho0.profile.means(), rho0.profile.corners()
    touching, power = np.diff(grid.stars[0]), pressure_power(rho0.exponent)
    nodal = np.bincount(grid.cells.ravel(), corners.ravel()) / touching
    faint = _DRY * means.max()
    if is_continuous := np.abs(corners - nodal[grid.cells]).max() <= faint:
        points, values, count = grid.points, nodal, _NEIGHBOURS
        wetness = 1.0 * (nodal > faint)
    else:  # there are about five cells to a node
        points, values, count = grid.points[grid.cells].mean(axis=1), means, 5 * _NEIGHBOURS
        wetness = grid.gather((means > faint) * grid.volumes) / grid.gather(grid.volumes)
    u, is_cliff = nodal ** (1 / power), np.zeros(len(grid), bool)
    is_mixed = (wetness[grid.cells].min(axis=1) < 1) & (wetness[grid.cells].max(axis=1) > 0)
    near = np.unique(grid.cells[is_mixed])
    near = near[wetness[near] == 0] if is_continuous else near
    wet = values > faint
    if len(near):
        u[near], highest = _fitted(
            points[wet], values[wet] ** (1 / power), grid.points[near], count
        )
        is_cliff[near] = (wetness[near] == 0) & (u[near] > _CLIFF * highest)
        u[near] = np.minimum(u[near], highest)
        u[~is_cliff & (wetness == 0)] = np.minimum(u[~is_cliff & (wetness == 0)], 0)
    for _ in range(_SMOOTHINGS):
        is_cliff = grid.gather(is_cliff[grid.cells].any(axis=1)) > 0
    depth = np.where(is_cliff, _smoothed(grid, wetness), 1)
    locator = Locator(grid.points, grid.cells)

    def density(places: Array) -> Array:
        cell, local = locator(places)
        level, inside = ((at[grid.cells[cell]] * local).sum(axis=1) for at in (u, depth))
        is_wet = (cell >= 0) & (inside > 0) & (level > _DRY * u.max())
        return np.where(is_wet, level, 0) ** power

    return density


def _smoothed(grid: Grid, wetness: Array) -> Array:
    """Give smooth nodal values that are positive in the same volume as ``wetness`` has wet."""
    wet_volume = wetness[grid.cells].mean(axis=1) @ grid.volumes
    for _ in range(_SMOOTHINGS):
        wetness = grid.gather(wetness[grid.cells].mean(axis=1)) / np.diff(grid.stars[0])
    rule, weights = simplex.quadrature(grid.cell_dim)
    damp = wetness[grid.cells].max(axis=1) > 0
    samples = (wetness[grid.cells[damp]] @ rule.T).ravel()
    order = np.argsort(-samples)
    volumes = np.cumsum(np.outer(grid.volumes[damp], weights).ravel()[order])
    return wetness - np.interp(wet_volume, volumes, samples[order])


def _fitted(points: Array, values: Array, places: Array, count: int) -> tuple[Array, Array]:
    """Fit a quadratic to the ``values`` at the ``count`` ``points`` nearest to each of ``places``.

    Give its value at that place, and the highest of the values that it was fitted to.
    """
    distance, nearest = cKDTree(points).query(places, np.arange(min(count, len(points))) + 1)
    middle = points[nearest].mean(axis=1, keepdims=True)
    offsets = np.hstack([points[nearest], places[:, None]]) - middle
    offsets /= distance[:, -1, None, None] + 1e-300
    a, b = simplex.edge_pairs(offsets.shape[2] - 1).T
    terms = [np.ones_like(offsets[..., :1]), offsets, offsets**2, offsets[..., a] * offsets[..., b]]
    basis = np.concatenate(terms, axis=2)
    across = basis[:, :-1].transpose(0, 2, 1)
    gram = across @ basis[:, :-1] + _RIDGE * np.diag(np.arange(basis.shape[2]) > 0)
    coefficients = np.linalg.solve(gram, across @ values[nearest, None])
    return (basis[:, -1:] @ coefficients).ravel(), values[nearest].max(axis=1)
