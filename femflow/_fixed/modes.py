"""An estimate of the error in space at a higher degree k, from the decay of each cell's modes.

Let eⱼ be the root mean square of ρ less its projection on the polynomials of degree j − 1, in one
cell. Where ρ is smooth these fall geometrically, so the first that the elements miss is about

    e_(k+1) = q e_k² / e_(k−1),

where q < 1 because Taylor's terms fall the faster for their factorials. Where they do not fall, ρ
is not resolved: q rises to 1, and the estimate is e_k itself (Mavriplis, 1990).
"""

from functools import cache

import numpy as np

from .._compiled import Array, in_threads, index, kernel
from .._space import lumped
from .._space.lumped import MassLumpedElement
from .._space.space import Space

_DECAY = 0.4  # q, in L¹; with it the estimate is within a factor of 2 on diffusing waves and peaks
_SHARED = 20_000  # cells that are worth a thread


@cache
def _modes(element: MassLumpedElement) -> tuple[Array, int]:
    """Give the rows that turn a cell's nodal values into the amplitudes of orthonormal modes.

    The modes are those of degree k − 1 and up. Also give the count of those of degree k − 1, which
    come first.
    """
    d, root = element.nodes.shape[1] - 1, np.sqrt(element.shares)
    rows = []
    for degree in (element.degree - 2, element.degree - 1):
        span = lumped.monomials(lumped.exponents(d, degree), element.nodes)
        rows.append(np.linalg.svd(root[:, None] * span)[0][:, span.shape[1] :].T)
    beyond, top = rows
    count = len(beyond) - len(top)
    lower = np.linalg.svd(beyond - beyond @ top.T @ top)[2][:count]
    return np.vstack([lower, top]) * root, count


@kernel
def _estimate(
    low: int, high: int, cells: Array, modes: Array, count: int, rho: Array, out: Array
) -> None:
    """Write to ``out`` the estimate of e_(k+1), for the cells from ``low`` to ``high``."""
    values = np.empty(cells.shape[1])
    for c in range(low, high):
        for a in range(len(values)):
            values[a] = rho[index(cells[c, a])]
        lower = top = 0.0
        for m in range(len(modes)):
            amplitude = 0.0
            for a in range(len(values)):
                amplitude += modes[m, a] * values[a]
            lower += amplitude**2 if m < count else 0.0
            top += amplitude**2 if m >= count else 0.0
        stalled = top / (lower + top) if top > 0 else 0.0
        out[c] = np.sqrt(top * stalled) * (_DECAY + (1 - _DECAY) * stalled)


def missed(space: Space, values: Array) -> Array:
    """Estimate the L¹ norm, in each cell, of the part of a function that the elements miss."""
    out, cells = np.empty(len(space.measure)), space.cell_unknowns
    in_threads(_estimate, len(out), _SHARED, cells, *_modes(space.element), values, out)
    return out * space.measure
