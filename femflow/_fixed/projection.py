"""From a density within cells to values at the nodes, with the same mass in the same place."""

import numpy as np

from .._compiled import Array
from .._density.profile import Profile
from .network import Network

_SWEEPS = 12  # towards the L² projection; each removes a quarter or more of what is left
_PASSES = 3  # of the limiter
_FAITHFUL = 0.02  # the share of the mass that interpolation may put at the wrong nodes


def lumped(network: Network, profile: Profile) -> Array:
    """Each hat function's share of the mass. It blurs by O(h²), and so never raises ∫U(ρ)."""
    return network.space.load(profile.samples()) / network.weight


def sharp(network: Network, profile: Profile) -> Array:
    """The L² projection, as far as exchanges along edges reach it without a new extremum."""
    cells, weight, coupling = network.space.cell_unknowns, network.weight, network.coupling
    first, second = network.ends.T
    rho = best = lumped(network, profile)
    for _ in range(_SWEEPS):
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


def initial(network: Network, profile: Profile, given: Array | None, most: float) -> Array:
    """The ``given`` values at the nodes, scaled to the mass, if the mesh resolves the density.

    A jump, a narrow peak or a level above ``most`` is lumped instead. Its blur offsets the lag of a
    lumped mass matrix at short waves, so a sharper start would leave the larger error.
    """
    blurred = lumped(network, profile)
    if given is None or not given.any():
        return blurred
    masses = network.masses(blurred)
    seen = lumped(network, Profile.linear(network.space.in_cells(given)))
    faithful = network.weight @ np.abs(seen - blurred) <= _FAITHFUL * masses.sum()
    if faithful and (np.abs(network.masses(given) - masses) <= 0.1 * masses).all():
        scaled = network.scaled(given, masses)[0]
        return scaled if scaled.max() <= most else blurred
    return blurred
