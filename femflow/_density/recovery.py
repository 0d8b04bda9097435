"""The best estimate of the density, from the cells' Jacobians."""

import numpy as np
import scipy.sparse as sp

from .._compiled import Array
from .._geometry import simplex
from .._geometry.grid import Grid
from .patches import fit_patches
from .profile import Profile, pressure_power, sampling
from .reference import ReferenceDensity

_TRUSTED = 1.5  # the largest correction to a local fit, over that fit's misfit


def recover(
    rho0: ReferenceDensity, x: Array, *, polish: bool = True, smooth: bool = False
) -> Profile:
    """Give a second-order, non-negative density on the cells, with their nodes at ``x``.

    There are two estimates. One smooths J and keeps ρ₀, which holds a front's shape and is exact
    for an affine map. The other smooths the pressure itself, and is right where the flow has worn
    away the features of ρ₀. Round each node, the one whose data are smoother counts more, unless
    ``smooth`` asks for the second alone. ``polish`` lets ``_match_forces`` correct both fits.
    """
    grid = rho0.grid
    if rho0.on_nodes:  # there is nothing to estimate
        return Profile.linear(rho0.nodal_density(x)[grid.cells])
    points, weights = simplex.quadrature(grid.cell_dim)
    forward = sampling(grid.cell_dim)[0]
    jacobian = simplex.volumes(x, grid.cells) / grid.volumes
    samples = rho0.profile.samples() / jacobian[:, None]
    peak, power = samples.max(), pressure_power(rho0.exponent)
    pressure = (samples / peak) ** (1 / power) @ weights
    log_jacobian = np.log(jacobian)
    data = np.column_stack([log_jacobian, pressure])
    shape, misfit = fit_patches(grid, x, data)
    if polish and grid.cell_dim > 1 and rho0.exponent is not None:
        _match_forces(grid, x, data, shape, _TRUSTED * np.sqrt(misfit))

    carried = samples * np.exp(np.clip(log_jacobian[:, None] - shape[0] @ forward, -1, 1))
    highest = np.zeros(len(grid))
    np.maximum.at(highest, grid.cells.ravel(), np.repeat(pressure, grid.cell_dim + 1))
    ceiling = 2 * highest[grid.cells].max(axis=1, keepdims=True)
    smoothed = peak * np.clip(shape[1] @ forward, 0, ceiling) ** power

    level = grid.gather(pressure) / np.diff(grid.stars[0])
    carried_misfit, smoothed_misfit = misfit[:, 0] * level**2, misfit[:, 1] * power**2
    trust = carried_misfit / (carried_misfit + smoothed_misfit + 1e-300)
    share = np.ones_like(samples) if rho0.flat or smooth else trust[grid.cells] @ points.T
    best = np.where(pressure[:, None] > 0, carried + share * (smoothed - carried), samples)
    return Profile.fit(best, grid.cell_dim, rho0.profile.power if not rho0.flat else power)


def _match_forces(grid: Grid, x: Array, data: Array, shape: Array, bounds: Array) -> None:
    """Correct the fits ``shape`` so that they have the weak gradient of the cell ``data``.

    P1 cells carry O(h) noise in J that exerts no force on any node. A local fit lets a little of
    it through, which limits its order on irregular meshes; the weak gradient is free of it.
    The correction is global, so ``bounds`` limits it at each node. Cells that are nearly empty have
    a rough J of any kind, which must not spread to where the fit is good.
    """
    from scipy.sparse.linalg import lsqr

    n, d = grid.cells.shape[1], grid.cell_dim
    volume, gradients = simplex.volumes_and_gradients(x, grid.cells)
    weak = gradients * volume[:, None, None]
    size = np.sqrt(np.bincount(grid.cells.ravel(), (weak**2).sum(axis=2).ravel()))
    size[grid.boundary] = np.inf  # there the force is not a gradient
    rows = (d * grid.cells[:, :, None] + np.arange(d)).ravel()
    starts = np.arange(len(volume) + 1)
    gradient = sp.csc_array(
        ((weak / size[grid.cells, None]).ravel(), rows, n * d * starts),
        shape=(d * len(x), len(volume)),
    )
    mean = sp.csr_array((np.full(grid.cells.size, 1 / n), grid.cells.ravel(), n * starts))
    matrix = (gradient @ mean).tocsr()
    average = sampling(d)[0] @ simplex.quadrature(d)[1]
    for values, fit, bound in zip(data.T, shape, bounds.T):
        load = gradient @ (values - fit @ average)
        scale = np.abs(load).max() or 1.0
        change = scale * lsqr(matrix, load / scale, damp=0.18, iter_lim=20, atol=0, btol=0)[0]
        change = np.clip(change, -bound, bound)
        fit[:, :n] += change[grid.cells]
        fit[:, n:] += change[grid.cells[:, simplex.edge_pairs(d)]].mean(axis=2)


def sloped(grid: Grid, means: Array) -> Array:
    """Give samples (C, Q) of a density that is linear in each cell, from the cells' ``means``.

    The slopes are limited by the neighbours' means, so that jumps stay jumps.
    """
    shape = fit_patches(grid, grid.points, np.column_stack([means, means]))[0][0]
    rise = shape[:, : grid.cell_dim + 1] - shape[:, : grid.cell_dim + 1].mean(axis=1, keepdims=True)
    low, high = np.full(len(grid), np.inf), np.zeros(len(grid))
    np.minimum.at(low, grid.cells, means[:, None])
    np.maximum.at(high, grid.cells, means[:, None])
    edge = np.unique(grid.boundary)  # there the density may go on rising or falling
    spread = (high - low)[edge] + np.median(np.abs(rise))
    low[edge], high[edge] = np.maximum(low[edge] - spread, 0), high[edge] + spread
    margin = np.where(rise > 0, high[grid.cells], low[grid.cells]) - means[:, None]
    keep = np.divide(margin, rise, np.ones_like(rise), where=np.abs(rise) > np.abs(margin))
    rule = simplex.quadrature(grid.cell_dim)[0]
    return means[:, None] + keep.min(axis=1, keepdims=True) * rise @ rule.T
