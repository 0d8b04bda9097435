"""The best estimate of the density, from the cells' Jacobians."""

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._geometry.grid import Grid
from .material import Material
from .patches import fit_patches
from .profile import Profile, pressure_power, sampling


def recover(material: Material, x: Array) -> Profile:
    """A second-order, non-negative density on the cells with their nodes at ``x``.

    There are two estimates. One smooths J and keeps ρ₀, which holds a front's shape and is exact
    for an affine map. The other smooths the pressure itself, and is right where the flow has
    worn away the features of ρ₀. Round each node, the one whose data are smoother counts more.
    """
    grid = material.grid
    points, weights = simplex.quadrature(grid.dim)
    forward = sampling(grid.dim)[0]
    jacobian = simplex.volumes(x, grid.cells) / grid.volumes
    samples = material.profile.samples() / jacobian[:, None]
    peak, power = samples.max(), pressure_power(material.exponent)
    pressure = (samples / peak) ** (1 / power) @ weights
    log_jacobian = np.log(jacobian)
    shape, misfit = fit_patches(grid, x, np.column_stack([log_jacobian, pressure]))

    carried = samples * np.exp(np.clip(log_jacobian[:, None] - shape[0] @ forward, -1, 1))
    highest = np.zeros(len(grid))
    np.maximum.at(highest, grid.cells.ravel(), np.repeat(pressure, grid.dim + 1))
    ceiling = 2 * highest[grid.cells].max(axis=1, keepdims=True)
    smoothed = peak * np.clip(shape[1] @ forward, 0, ceiling) ** power

    level = grid.gather(pressure) / np.diff(grid.stars[0])
    carried_misfit, smoothed_misfit = misfit[:, 0] * level**2, misfit[:, 1] * power**2
    trust = carried_misfit / (carried_misfit + smoothed_misfit + 1e-300)
    share = np.ones_like(samples) if material.flat else trust[grid.cells] @ points.T
    best = np.where(pressure[:, None] > 0, carried + share * (smoothed - carried), samples)
    return Profile.fit(best, grid.dim, material.profile.power if not material.flat else power)


def sloped(grid: Grid, means: Array) -> Array:
    """Samples of a linear density in each cell, from cell averages. Jumps stay jumps."""
    shape = fit_patches(grid, grid.points, np.column_stack([means, means]))[0][0]
    rise = shape[:, : grid.dim + 1] - shape[:, : grid.dim + 1].mean(axis=1, keepdims=True)
    low, high = np.full(len(grid), np.inf), np.zeros(len(grid))
    np.minimum.at(low, grid.cells, means[:, None])
    np.maximum.at(high, grid.cells, means[:, None])
    edge = np.unique(grid.boundary)  # there the density may go on rising or falling
    spread = (high - low)[edge] + np.median(np.abs(rise))
    low[edge], high[edge] = np.maximum(low[edge] - spread, 0), high[edge] + spread
    room = np.where(rise > 0, high[grid.cells], low[grid.cells]) - means[:, None]
    keep = np.divide(room, rise, np.ones_like(rise), where=np.abs(rise) > np.abs(room))
    return means[:, None] + keep.min(axis=1, keepdims=True) * rise @ simplex.quadrature(grid.dim)[0].T
