"""From a density within cells to values at the nodes, with the same mass in the same place."""

from collections.abc import Callable

import numpy as np

from .._compiled import Array
from .._density.profile import Profile
from .._geometry import simplex
from .._space.space import Space
from .network import Network

SWEEPS = 12  # sweeps towards the L² projection; each removes a quarter or more of what is left
_PASSES = 3  # passes of the limiter
_FAITHFUL = 0.02  # the share of the mass that interpolation may put at the wrong nodes
# By dimension: the degree of a Gauss rule that sees more than the nodes of any element do.
EXACTNESS = {1: 15, 2: 10, 3: 5}


def lumped(network: Network, profile: Profile) -> Array:
    """Give the nodal densities at which each node holds its hat function's share of the mass.

    This blurs by O(h²), and so never raises ∫U(ρ).
    """
    space = network.space
    if not space.has_even_measure:
        return space.load(profile.samples()) / network.weight
    if profile.is_flat:
        masses = space.sum_over_patches(space.measure * profile.scale) / (space.cell_dim + 1)
    else:
        masses = space.assemble_vector(space.measure[:, None] * profile.moments())
    return masses / network.weight


def _lumped_interpolant(network: Network, nodal: Array) -> Array:
    """Give the ``lumped`` densities of the linear function that has these ``nodal`` values."""
    if not network.space.has_even_measure:
        return lumped(network, Profile.linear(network.space.in_cells(nodal)))
    first, second = network.ends.T
    return nodal + network.net(network.coupling * (nodal[second] - nodal[first])) / network.weight


def sharp(network: Network, profile: Profile) -> Array:
    """Give the L² projection, as nearly as flows along edges reach it with no new extremum."""
    cells, weight, coupling = network.space.cell_unknowns, network.weight, network.coupling
    first, second = network.ends.T
    rho = best = lumped(network, profile)
    for _ in range(SWEEPS):
        wanted = coupling * (best[first] - best[second])
        best = rho + network.net(wanted) / weight
    samples, corners = profile.samples(), profile.corners()
    low, high = rho.copy(), rho.copy()
    np.minimum.at(low, cells, np.minimum(samples.min(axis=1)[:, None], corners))
    np.maximum.at(high, cells, np.maximum(samples.max(axis=1)[:, None], corners))
    for _ in range(_PASSES):  # Zalesak's limiter
        taker, giver = np.where(wanted > 0, first, second), np.where(wanted > 0, second, first)
        limit = [
            np.clip(
                weight * gap / np.maximum(np.bincount(end, abs(wanted), len(rho)), 1e-300), 0, 1
            )
            for gap, end in ((high - rho, taker), (rho - low, giver))
        ]
        flow = wanted * np.minimum(limit[0][taker], limit[1][giver])
        rho, wanted = rho + network.net(flow) / weight, wanted - flow
    return np.maximum(rho, 0)


def initial(
    network: Network, profile: Profile, nodal: Array | None, ceiling: float, drifts: bool
) -> Array:
    """Give the nodal densities with which a run starts, at degree 1.

    If the mesh resolves the density, they are its ``nodal`` values, scaled to its mass. A jump, a
    narrow peak or a level above the ``ceiling`` is ``lumped`` instead. A lumped mass matrix makes
    short waves decay too slowly, and the blur of a lumped start offsets that. So a sharper start
    would leave the larger error. A density that ``drifts`` has less of that lag, and the scheme
    blurs it anyway, so it starts ``sharp`` unless it has a ceiling.
    """
    blurred = lumped(network, profile)
    if nodal is not None and nodal.any():
        masses = network.masses(blurred)
        seen = _lumped_interpolant(network, nodal)
        faithful = network.weight @ np.abs(seen - blurred) <= _FAITHFUL * masses.sum()
        if faithful and (np.abs(network.masses(nodal) - masses) <= 0.1 * masses).all():
            scaled = network.scaled(nodal, masses)[0]
            return scaled if scaled.max() <= ceiling else blurred
    return sharp(network, profile) if drifts and ceiling == np.inf else blurred


def with_means(nodal: Array, weights: Array, samples: Array, means: Array) -> Array:
    """Give each cell's ``nodal`` values, moved so that their weighted mean is that in ``means``.

    They all go the same share of the way to the highest or the lowest value that the cell has seen,
    at its nodes or in its ``samples``. So there is no new extremum, and for a smooth function the
    move is the O(h²ᵏ) error of the nodes' rule.
    """
    nodal_mean = (weights * nodal).sum(axis=1) / weights.sum(axis=1)
    seen = np.hstack([nodal, samples])
    bound = np.where(means > nodal_mean, seen.max(axis=1), seen.min(axis=1))
    share = np.divide(
        means - nodal_mean, bound - nodal_mean, np.zeros_like(nodal_mean), where=bound != nodal_mean
    ).clip(0, 1)
    return nodal + share[:, None] * (bound[:, None] - nodal)


def interpolated(space: Space, density: Callable[[Array], Array]) -> Array:
    """Give the nodal values at a higher degree, corrected so that each cell has its mass.

    ``density`` gives the values at barycentric points of every cell, and may jump between cells.
    """
    local, shares = simplex.gauss_rule(space.cell_dim, EXACTNESS[space.cell_dim])
    samples = density(local)
    means = (samples * space.rule_weights(local, shares)).sum(axis=1) / space.measure
    values = with_means(density(space.element.nodes), space.cell_weights, samples, means)
    return space.assemble_vector(space.cell_weights * values) / space.weights
