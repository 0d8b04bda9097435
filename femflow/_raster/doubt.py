"""How far a mesh may be wrong about the flow through a raster's pixels.

A cell conducts by something between the harmonic mean H of its pixels and their arithmetic mean A.
That is known if they lie in flat layers. Otherwise the share δ (A / H − 1) of it is in doubt, where
δ is their disorder. The flow along a channel is also in doubt by its cell's tilt.

At the edge of a broad body no more than the cell itself is at stake, as the cells beside it conduct
rightly. Even a flat edge *swells* a body that conducts well, as it ties the nodes just outside to
one another. A barrier or a channel that fills no cell is *thin*, and one hole or break in it can
rule the whole flow. A cell's doubt counts by its share of ∫ 1 / M in a barrier, and of ∫ M in a
channel.
"""

import numpy as np

from .._compiled import Array
from .conduction import Conduction


def doubts(conduction: Conduction, cells: Array, volumes: Array) -> tuple[Array, Array]:
    """Give each cell's share of the flow that is in doubt: in thin features, and at edges.

    The ``cells`` have these ``volumes``. Neither result sums to more than 1.
    """
    _, arithmetic, harmonic, disorder, tilt = conduction
    contrast = np.maximum(arithmetic / harmonic, 1)
    unknown = disorder * (contrast - 1)
    of_resistance, of_conductance = (
        volumes * m / (volumes @ m) for m in (1 / harmonic, arithmetic)
    )
    lowest, highest = 1 / _highest_nearby(1 / arithmetic, cells), _highest_nearby(harmonic, cells)
    # With no one direction, pixels conduct by about √(A H), and so the error is a square root.
    barrier, channel = np.sqrt(np.maximum([lowest / harmonic, arithmetic / highest], 1))
    thin = max(
        of_resistance * np.minimum(unknown, barrier - 1),
        of_conductance * np.minimum(unknown + tilt, channel - 1),
        key=np.sum,
    )
    swollen = (1 - np.minimum(lowest / arithmetic, 1)) / channel**2
    at_edges = max(
        of_resistance * np.minimum(unknown, 1 - 1 / contrast),
        of_conductance * np.minimum(unknown + tilt + swollen, 1 - 1 / contrast),
        key=np.sum,
    )
    return thin / max(thin.sum(), 1), at_edges


def _highest_nearby(values: Array, cells: Array) -> Array:
    """Give the highest of the cells' positive ``values`` within two rings of cells round each."""
    for _ in range(2):
        at_nodes = np.zeros(cells.max() + 1)
        np.maximum.at(at_nodes, cells.ravel(), values.repeat(cells.shape[1]))
        values = at_nodes[cells].max(axis=1)
    return values
