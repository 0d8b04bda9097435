"""Whether the flux through a boundary of given density stands above its rounding error.

That flux is made of the edges' a M ρ (μ_j − μ_i). Where a dense species is nearly in balance, as
a semiconductor's majority carriers are, the difference in μ has few correct digits, or none.
"""

from collections.abc import Sequence

import numpy as np

from .._compiled import Array
from . import fluxes
from .flow import Flow, Point
from .fluxes import FIELD, LOG, MOBILITY, REST, RHO

_CLEAR = 100.0  # a flux that is this many times its rounding error is known to 1%


def _along_edges(flow: Flow, point: Point) -> tuple[Array, Array]:
    """The size of each edge's flux, and of its rounding error."""
    nodes, ends = point.nodes, flow.network.ends
    flux = np.empty(len(ends))
    fluxes.along_edges(*flow.edges(nodes, point.frozen), flux)
    parts = flow.pressures.nu * (1 + np.abs(nodes[:, LOG])) + np.abs(nodes[:, [REST, FIELD]]).sum(1)
    sizes = np.where(nodes[:, RHO] > 0, nodes[:, MOBILITY] * nodes[:, RHO] * parts, 0)
    error = np.finfo(float).eps * np.abs(point.frozen.conductance) * sizes[ends].sum(axis=1)
    return np.abs(flux), error


def _largest_clear(parts: Sequence[tuple[Array, Array]]) -> float:
    return max(float(flux[flux > _CLEAR * error].max(initial=0)) for flux, error in parts)


def of_inflow(
    flows: Sequence[Flow], points: Sequence[Point], inflows: Sequence[Array | None], species: int
) -> Array:
    """The rounding error of one species' inflow through each facet, where it can matter.

    It cannot where it is small beside the fluxes that are clear of rounding: those of any species
    through the boundary, or failing them those inside. If there are none, the state is in balance.
    """
    with np.errstate(all="ignore"):
        edges = [*map(_along_edges, flows, points)]
    facets = {}
    for k, (flow, inflow, (_, error)) in enumerate(zip(flows, inflows, edges)):
        if flow.openings is not None and inflow is not None:
            at_nodes = np.bincount(flow.network.ends.ravel(), error.repeat(2))
            facets[k] = np.abs(inflow), flow.openings.reaction(at_nodes).sum(axis=1)
    driven = _largest_clear([*facets.values()]) or _largest_clear(edges) or np.inf
    error = facets[species][1]
    return np.where(flows[species].drifts & (_CLEAR * error > driven), error, 0.0)
