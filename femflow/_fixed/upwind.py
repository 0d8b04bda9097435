"""Edges of negative conductance, beside a drift that the mesh does not resolve.

Where a drift outweighs the pressure along an edge (a cell Péclet number above 1), the flux is
upwinded, and the edge stops conducting as its upwind end runs dry. An edge of negative conductance
is balanced by the paths round it. Once those have closed it would gather mass in the wrong place,
so it closes with them. Under a drift that the mesh resolves it stays open, whatever the density.
"""

import numpy as np

from .._compiled import Array, index, kernel
from .fluxes import ENTHALPY, LOG, POTENTIAL, PRESSURE, RHO, WORK

# The ratio of densities from which the paths round an edge count as closing. It is about e², the
# ratio that a drift holds up against linear diffusion at a cell Péclet number of 1.
_RATIO = 8.0


@kernel
def _lowest(ends: Array, drift: Array, nodes: Array, nu: float, lowest: Array) -> None:
    """Lower ``lowest`` at each node towards the density of its lowest neighbour.

    Only the share of the fall that the drift upholds counts. That share is the cell Péclet number,
    which is the drift's flux over the pressure's, and at most 1.
    """
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        work = nodes[j, POTENTIAL] - nodes[i, POTENTIAL]
        work += drift[e, WORK] if drift.shape[1] > WORK else 0.0
        high, low, work = (i, j, work) if nodes[i, RHO] > nodes[j, RHO] else (j, i, -work)
        if work <= 0:  # the drift runs down the density, so it drains no empty node
            continue
        push = nodes[high, PRESSURE] - nodes[low, PRESSURE]
        head = (
            nu * (nodes[high, LOG] - nodes[low, LOG]) + nodes[high, ENTHALPY] - nodes[low, ENTHALPY]
        )
        carried = work * (nodes[high, RHO] + nodes[low, RHO]) / 2
        share = 1.0 if carried >= push or work >= head else max(carried / push, work / head)
        fall = share * (nodes[high, RHO] - nodes[low, RHO])
        lowest[high] = min(lowest[high], nodes[high, RHO] - fall)


@kernel
def _shares(ends: Array, conductance: Array, nodes: Array, lowest: Array, shares: Array) -> None:
    """Write to ``shares`` how far each edge is open, from the ``lowest`` densities near it."""
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        mean, least = (nodes[i, RHO] + nodes[j, RHO]) / 2, max(lowest[i], lowest[j], 0.0)
        is_closing = conductance[e] < 0 and _RATIO * least < mean
        shares[e] = _RATIO * least / mean if is_closing else 1.0


def openness(ends: Array, conductance: Array, drift: Array, nodes: Array, nu: float) -> Array:
    """Give the share of each edge's conductance to keep, in a step from the state ``nodes``."""
    lowest, shares = nodes[:, RHO].copy(), np.empty(len(conductance))
    _lowest(ends, drift, nodes, nu, lowest)
    _shares(ends, conductance, nodes, lowest, shares)
    return shares
