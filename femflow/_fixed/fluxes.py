"""The flux along an edge into node i, and its derivatives:

    a M m (μⱼ − μᵢ)  +  Cᵢⱼ ρⱼ − Cⱼᵢ ρᵢ,        μ = U′(ρ) + V + W∗ρ,

with the edge's conductance a, a mean m of the two densities, and the drift's Galerkin matrix
Cᵢⱼ = ∫ φⱼ b·∇φᵢ. So with no drift, a state of constant μ is still. Where such a flux would drain an
empty node, ``safeguard`` limits it.

At degree 1 a drift has two more parts. Lumping would cause most of its error, so the true mass
matrix M is put back, as the flux Mᵢⱼ (vᵢ − vⱼ) with v = ρ̇ − s. And where the density is steep, all
of this gives way to an upwinded flux, in which the drift adds to μⱼ − μᵢ.

A row of ``nodes`` is (ρ, p, log ρ, h, V + W∗ρ, M, v), where μ = ``nu`` log ρ + h + V + W∗ρ, and the
enthalpy h is the rest of U′. M is a mobility that depends on the density, or else 1; any other
mobility is in the conductances. The last column, ``NET_RATE``, is v = ρ̇ − s.

A row of ``drift`` is (Cᵢⱼ, Cⱼᵢ). At degree 1 it has two more columns: ``WORK``, which is about what
the drift adds to μⱼ − μᵢ, and ``COUPLING``, which is Mᵢⱼ. With no drift the rows are empty.
The ``form`` says which means are taken.
"""

import numpy as np

from .._compiled import Array, helper, index, kernel

RHO, PRESSURE, LOG, ENTHALPY, POTENTIAL, MOBILITY, NET_RATE = range(7)
INTO, OUT_OF, WORK, COUPLING = range(4)
# The forms of the flux. It follows the pressure alone, or all of μ, or μ with the entropy mean of a
# film that cannot wet a dry node. A form is told by a tuple's length, as ``axes`` tells the
# dimension, so that a run compiles only its own.
Form = tuple[int, ...]
BY_PRESSURE, BY_POTENTIAL, BY_ENTROPY = (0,), (0, 0), (0, 0, 0)
_PRESSURE_FORM, _ENTROPY_FORM = len(BY_PRESSURE), len(BY_ENTROPY)
Row = tuple[float, ...]

_ALIKE = 1e-4  # densities this close take their arithmetic mean, which errs less than rounding
_SMOOTH, _STEEP = 1.0, 2.5  # the steps in log ρ between which the flux turns from central to fitted
_SMOOTH_RATIO, _STEEP_RATIO = np.exp([-_SMOOTH, -_STEEP])
_TRACE = 1e-100  # the least conductance or mobility, so that a drift goes on where there is none


@helper
def _bernoulli(z: float) -> float:
    """Give z / (e^z − 1), for z ≥ 0."""
    return 1 - z / 2 if z < 1e-8 else z / np.expm1(min(z, 700.0))


@helper
def smoothness(a: float, b: float) -> float:
    """Give the share of Galerkin's flux on an edge with the densities a and b at its ends.

    It applies to a drift at degree 1. It falls from 1 to 0 as the density grows steep, and the rest
    of the flux is upwinded.
    """
    low, high = min(a, b), max(a, b)
    if low <= _STEEP_RATIO * high:
        return 0.0
    if low >= _SMOOTH_RATIO * high:
        return 1.0
    share = (low / high - _STEEP_RATIO) / (_SMOOTH_RATIO - _STEEP_RATIO)
    return share * share * (3 - 2 * share)


@helper
def _node(nodes: Array, i: int) -> Row:
    """Give row i of ``nodes`` as a tuple.

    Rows are passed as numbers, because handing arrays on would count references at every edge.
    """
    return nodes[i, 0], nodes[i, 1], nodes[i, 2], nodes[i, 3], nodes[i, 4], nodes[i, 5], nodes[i, 6]


@helper
def _edge(conductance: Array, drift: Array, e: int) -> Row:
    """Give (a, Cᵢⱼ, Cⱼᵢ, Mᵢⱼ) for the edge e, with zeros for the columns that ``drift`` lacks."""
    width = drift.shape[1]
    into, out_of = (drift[e, INTO], drift[e, OUT_OF]) if width else (0.0, 0.0)
    return conductance[e], into, out_of, drift[e, COUPLING] if width > COUPLING else 0.0


@helper
def _flux(at_i: Row, at_j: Row, edge: Row, nu: float, form: Form, upwinds: bool) -> float:
    """Give the flux into node i from node j, from their rows and that of their ``edge``."""
    a, into, out_of, coupling = edge
    galerkin = into * at_j[RHO] - out_of * at_i[RHO]
    if len(form) == _PRESSURE_FORM:
        return galerkin + a * (at_i[MOBILITY] + at_j[MOBILITY]) / 2 * (
            at_j[PRESSURE] - at_i[PRESSURE]
        )
    share, flux = smoothness(at_i[RHO], at_j[RHO]) if upwinds else 1.0, 0.0
    if share > 0:
        galerkin += coupling * (at_i[NET_RATE] - at_j[NET_RATE])
        flux = share * (galerkin + (a * _conducted(at_i, at_j, nu, form, 0.0) if a != 0 else 0.0))
    if share < 1:
        flux += (1 - share) * _upwinded(at_i, at_j, nu, form, a, into - out_of)
    return flux


@helper
def _upwinded(at_i: Row, at_j: Row, nu: float, form: Form, a: float, u: float) -> float:
    """Give the upwinded flux into node i, along an edge of conductance a.

    The drift carries volume at the rate u = Cᵢⱼ − Cⱼᵢ, which counts as a difference u / a in μ. On
    an edge that does not conduct, or does so backwards, that is taken in the limit a → 0.
    """
    flux = max(a, _TRACE) * _conducted(at_i, at_j, nu, form, u / max(a, _TRACE))
    return flux + a * _conducted(at_i, at_j, nu, form, 0.0) if a < 0 else flux


@helper
def _log_mean(a: float, b: float) -> float:
    """Give (b − a) / (log b − log a), for two positive numbers."""
    return (a + b) / 2 if abs(b - a) <= _ALIKE * a else (b - a) / np.log(b / a)


@helper
def _entropy_mean(at_i: Row, at_j: Row) -> float:
    """Give the mean δρ / ∫ dρ / (ρ M) of ρ M, with M a power of ρ between the two nodes.

    With it ∫ G(ρ) falls, where G″ = 1 / (ρ M), as it does for the thin-film equation itself (Grün
    and Rumpf, Numer. Math. 87, 2000). That keeps a film positive, and a dry node dry.
    """
    if min(at_i[RHO], at_j[RHO]) <= 0 or min(at_i[MOBILITY], at_j[MOBILITY]) <= _TRACE:
        return 0.0
    return _log_mean(at_i[RHO], at_j[RHO]) / _log_mean(1 / at_i[MOBILITY], 1 / at_j[MOBILITY])


@helper
def _conducted(at_i: Row, at_j: Row, nu: float, form: Form, drift: float) -> float:
    """Give M m (μⱼ − μᵢ) + m ``drift``, which is the flux for a unit of conductance.

    Where the mobility falls as a node fills, a pull into that node vanishes with it.
    """
    if len(form) == _ENTROPY_FORM:
        rise = nu * (at_j[LOG] - at_i[LOG]) + at_j[ENTHALPY] - at_i[ENTHALPY]
        rise += at_j[POTENTIAL] - at_i[POTENTIAL]
        return _entropy_mean(at_i, at_j) * rise + drift * (at_j if drift > 0 else at_i)[RHO]
    mobility = max((at_i[MOBILITY] + at_j[MOBILITY]) / 2, _TRACE)
    flux = _transport(at_i, at_j, nu, drift / mobility if drift != 0 else 0.0)
    if drift == 0 and (flux > 0) == (at_i[RHO] > at_j[RHO]):
        mobility = min(mobility, 2 * (at_i[MOBILITY] if at_i[RHO] > at_j[RHO] else at_j[MOBILITY]))
    return mobility * flux


@helper
def _transport(at_i: Row, at_j: Row, nu: float, drift: float) -> float:
    """Give m (μⱼ − μᵢ + drift), which is the flux for a unit of conductance and of mobility.

    The mean is m = δp / δU′, for which pressure alone gives pⱼ − pᵢ, as plain Galerkin does. It is
    at most twice the density of the node that gives, which upwinds from a cell Péclet number of 1.
    """
    a, b = at_i[RHO], at_j[RHO]
    low, high, push = min(a, b), max(a, b), at_j[PRESSURE] - at_i[PRESSURE]
    if high <= 0:
        return 0.0
    steepness, enthalpy_step = at_j[LOG] - at_i[LOG], at_j[ENTHALPY] - at_i[ENTHALPY]
    internal, work = nu * steepness + enthalpy_step, at_j[POTENTIAL] - at_i[POTENTIAL] + drift
    # The drop is all of μⱼ − μᵢ + drift, and the pull is all of it but linear diffusion's part.
    drop, pull, mean = internal + work, enthalpy_step + work, (a + b) / 2
    if high - low > _ALIKE * high and push * internal > 0:
        mean = min(max(push / internal, low), high)
    central = min(mean, 2 * (b if drop > 0 else a)) * drop
    if nu == 0 or abs(steepness) <= _SMOOTH:
        return central
    # Under linear diffusion that mean has no slope at ρ = 0, but Scharfetter and Gummel's flux has.
    fitted = nu * _bernoulli(abs(pull) / nu) * (b - a) + pull * (b if pull > 0 else a)
    share = min(1.0, (abs(steepness) - _SMOOTH) / (_STEEP - _SMOOTH))
    return central + share * share * (3 - 2 * share) * (fitted - central)


@kernel
def along_edges(
    ends: Array, conductance: Array, drift: Array, nodes: Array, nu: float, form: Form, out: Array
) -> None:
    """Write to ``out`` the flux along each edge into its first end."""
    upwinds = drift.shape[1] > COUPLING
    for e in range(len(ends)):
        at_i, at_j = _node(nodes, index(ends[e, 0])), _node(nodes, index(ends[e, 1]))
        out[e] = _flux(at_i, at_j, _edge(conductance, drift, e), nu, form, upwinds)


@kernel
def into_nodes(
    ends: Array, conductance: Array, drift: Array, nodes: Array, nu: float, form: Form
) -> Array:
    """Give the rate at which each node gains mass along these edges."""
    rhs, upwinds = np.zeros(len(nodes)), drift.shape[1] > COUPLING
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        edge = _edge(conductance, drift, e)
        flow = _flux(_node(nodes, i), _node(nodes, j), edge, nu, form, upwinds)
        rhs[i] += flow
        rhs[j] -= flow
    return rhs


@kernel
def out_of(
    ends: Array,
    conductance: Array,
    drift: Array,
    nodes: Array,
    nu: float,
    form: Form,
    marked: Array,
) -> tuple[Array, Array, Array, Array]:
    """Find the edges along which mass leaves the ``marked`` nodes.

    Give four arrays: those edges, the nodes that give, the nodes that take, and the rates.
    """
    outflows, rates, count = np.empty((3, len(ends)), np.int32), np.empty(len(ends)), 0
    upwinds = drift.shape[1] > COUPLING
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        if marked[i] or marked[j]:
            edge = _edge(conductance, drift, e)
            flow = _flux(_node(nodes, i), _node(nodes, j), edge, nu, form, upwinds)
            giver, taker = (j, i) if flow > 0 else (i, j)
            if flow != 0 and marked[giver]:
                outflows[0, count], outflows[1, count], outflows[2, count] = e, giver, taker
                rates[count], count = abs(flow), count + 1
    return outflows[0, :count], outflows[1, :count], outflows[2, :count], rates[:count]


@kernel
def add_secants(
    ends: Array,
    conductance: Array,
    drift: Array,
    nodes: Array,
    nu: float,
    form: Form,
    moved: Array,
    step: Array,
    entries: Array,
    diagonal: Array,
    matrix: Array,
) -> None:
    """Subtract the secants of ``into_nodes`` from ``matrix``, which is stored by columns.

    Each node in turn takes its row of ``moved``, which a ``step`` in one unknown has brought about.
    Each column sums to zero, so a correction that is solved with them keeps the mass.
    """
    upwinds = drift.shape[1] > COUPLING
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        at_i, at_j, edge = _node(nodes, i), _node(nodes, j), _edge(conductance, drift, e)
        flow = _flux(at_i, at_j, edge, nu, form, upwinds)
        secant = (_flux(_node(moved, i), at_j, edge, nu, form, upwinds) - flow) / step[i]
        matrix[diagonal[i]] -= secant
        matrix[entries[e, 0]] += secant
        secant = (_flux(at_i, _node(moved, j), edge, nu, form, upwinds) - flow) / step[j]
        matrix[diagonal[j]] += secant
        matrix[entries[e, 1]] -= secant
