"""The flux along an edge into node i, and its derivatives:

    a M m (μⱼ − μᵢ),    μ = U′(ρ) + V + W∗ρ,

with the edge's conductance a, and a mean m of the two densities. So a state of constant μ is still.
The mean vanishes with the density at the end where μ is higher, so only an edge of negative
conductance can drain an empty node, and ``safeguard`` sees to that.

A row of ``nodes`` is (ρ, p, log ρ, h, V + W∗ρ, M), where μ = ``nu`` log ρ + h + V + W∗ρ, and the
enthalpy h is the rest of U′. M is a mobility that depends on the density, or else 1; any other is
in the conductances. An edge's ``drift`` adds to the difference in μ, and is empty if there is none.
"""

import numpy as np

from .._compiled import Array, helper, index, kernel

RHO, PRESSURE, LOG, ENTHALPY, POTENTIAL, MOBILITY = range(6)

_ALIKE = 1e-4  # densities this close have their arithmetic mean, to well within rounding's harm
_SMOOTH, _STEEP = 1.0, 2.5  # the steps in log ρ between which the flux turns from central to fitted


@helper
def _bernoulli(z: float) -> float:
    """z / (e^z − 1), for z ≥ 0."""
    return 1 - z / 2 if z < 1e-8 else z / np.expm1(min(z, 700.0))


@helper
def _flux(
    one: Array, i: int, other: Array, j: int, nu: float, transports: bool, drift: float
) -> float:
    """Into node ``one[i]`` from ``other[j]``, for a unit of conductance.

    Where the mobility falls as a node fills, a drift into that node vanishes with it.
    """
    mobility = (one[i, MOBILITY] + other[j, MOBILITY]) / 2
    if not transports:
        return mobility * (other[j, PRESSURE] - one[i, PRESSURE])
    if drift != 0:
        mobility = max(mobility, 1e-200)
        return mobility * _transport(one, i, other, j, nu, drift / mobility)
    flux = _transport(one, i, other, j, nu, 0.0)
    if (flux > 0) == (one[i, RHO] > other[j, RHO]):
        fuller = one[i, MOBILITY] if one[i, RHO] > other[j, RHO] else other[j, MOBILITY]
        mobility = min(mobility, 2 * fuller)
    return mobility * flux


@helper
def _transport(one: Array, i: int, other: Array, j: int, nu: float, drift: float) -> float:
    """m (μⱼ − μᵢ + drift), for a unit of conductance and of mobility.

    The mean is m = δp / δU′, for which pressure alone gives pⱼ − pᵢ, as plain P1 does. It is at
    most twice the density of the node that gives, which upwinds from a cell Péclet number of 1.
    """
    a, b = one[i, RHO], other[j, RHO]
    low, high, push = min(a, b), max(a, b), other[j, PRESSURE] - one[i, PRESSURE]
    if high <= 0:
        return 0.0
    steepness, rest = other[j, LOG] - one[i, LOG], other[j, ENTHALPY] - one[i, ENTHALPY]
    own, work = nu * steepness + rest, other[j, POTENTIAL] - one[i, POTENTIAL] + drift
    drop, rest, mean = own + work, rest + work, (a + b) / 2
    if high - low > _ALIKE * high and push * own > 0:
        mean = min(max(push / own, low), high)
    central = min(mean, 2 * (b if drop > 0 else a)) * drop
    if nu == 0 or abs(steepness) <= _SMOOTH:
        return central
    # Under linear diffusion that mean has no slope at ρ = 0. Scharfetter and Gummel's has.
    fitted = nu * _bernoulli(abs(rest) / nu) * (b - a) + rest * (b if rest > 0 else a)
    share = min(1.0, (abs(steepness) - _SMOOTH) / (_STEEP - _SMOOTH))
    return central + share * share * (3 - 2 * share) * (fitted - central)


@kernel
def along_edges(
    ends: Array,
    conductance: Array,
    drift: Array,
    nodes: Array,
    nu: float,
    transports: bool,
    out: Array,
) -> None:
    """The flux along each edge into its first end."""
    for e in range(len(ends)):
        i, j, c = index(ends[e, 0]), index(ends[e, 1]), drift[e] if len(drift) else 0.0
        out[e] = conductance[e] * _flux(nodes, i, nodes, j, nu, transports, c)


@kernel
def add_to_nodes(
    ends: Array,
    conductance: Array,
    drift: Array,
    nodes: Array,
    nu: float,
    transports: bool,
    rhs: Array,
) -> None:
    """Add to ``rhs`` the rate at which each node gains mass along its edges."""
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        a, c = conductance[e], drift[e] if len(drift) else 0.0
        flow = a * _flux(nodes, i, nodes, j, nu, transports, c) if a != 0 else 0.0
        rhs[i] += flow
        rhs[j] -= flow


@kernel
def add_secants(
    ends: Array,
    conductance: Array,
    drift: Array,
    nodes: Array,
    nu: float,
    transports: bool,
    moved: Array,
    step: Array,
    entries: Array,
    diagonal: Array,
    matrix: Array,
) -> None:
    """Add minus the secants of those rates to ``matrix``, which is stored by columns.

    Each node in turn takes its row of ``moved``, which a ``step`` in one unknown has brought about.
    Each column sums to zero, so a correction that is solved with them keeps the mass.
    """
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        a, c = conductance[e], drift[e] if len(drift) else 0.0
        if a == 0:
            continue
        flow = _flux(nodes, i, nodes, j, nu, transports, c)
        secant = a * (_flux(moved, i, nodes, j, nu, transports, c) - flow)
        secant /= step[i]
        matrix[diagonal[i]] -= secant
        matrix[entries[e, 0]] += secant
        secant = a * (_flux(nodes, i, moved, j, nu, transports, c) - flow)
        secant /= step[j]
        matrix[diagonal[j]] += secant
        matrix[entries[e, 1]] -= secant
