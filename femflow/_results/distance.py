"""Wasserstein's distance between two states."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from .._compiled import Array
from .._density.snapshot import Snapshot
from .._errors import InputError
from .._geometry import simplex
from .state import State, snapshot_of

_PIECES = 2**16  # in 1D the support is cut into about this many, each of constant density
_HALVINGS = 11  # in 2D and 3D the mass is halved this often, into 2,048 parcels
_SAMPLES = 2**17  # the points that sample a density, from which the parcels' centres are found
_COARSE = 2**8  # the groups of parcels between which the matching is first estimated


def wasserstein(a: State, b: State) -> float:
    """Give W₂ between two states, each scaled to a mass of 1. Several species count as their sum.

    In 1D it is the L² distance between the quantile functions, and adds no error to that of the
    states. In 2D and 3D each density is cut into 2,048 parcels of equal mass, which are matched by
    SciPy's optimal assignment. The cuts are alike for both, so a shift or a dilation is resolved
    however small. Any other part of the map is resolved down to a parcel's width: about 2% of the
    support's in 2D, and 8% in 3D. Distances are along straight lines, even where a wall stands
    between.

    >>> import femflow as ff
    >>> line = ff.shapes.interval(0, 1, 50)
    >>> solution = ff.solve(line, ff.Diffusion(), lambda x: 2 * x[0], 2.0)
    >>> round(ff.wasserstein(solution.states[0], solution.final), 2)  # 1 / √30
    0.18
    """
    first, second = (_with_mass(name, state) for name, state in (("a", a), ("b", b)))
    if (d := first.x.shape[1]) != second.x.shape[1]:
        raise InputError(
            f"a is in {d}D and b is in {second.x.shape[1]}D. Give states of one dimension."
        )
    shift = first.origin - second.origin
    if d == 1:
        return _between_quantiles(_quantiles(first), _quantiles(second), float(shift[0]))
    x, y = _parcels([_samples(first), _samples(second)])
    shift = shift + x.mean(axis=0) - y.mean(axis=0)
    return float(np.sqrt(shift @ shift + _matched(x - x.mean(axis=0), y - y.mean(axis=0))))


def _with_mass(name: str, state: Any) -> Snapshot:
    """Give a state's snapshot. It must have mass, on a flat domain that is not periodic."""
    if not isinstance(state, State):
        raise InputError(f"{name} is {state!r}. Give a State, such as solution.final.")
    if not state.mass > 0:
        raise InputError(f"{name} has no mass at t = {state.t:g}. Give a state that has some.")
    geometry = snapshot_of(state).geometry
    if geometry.joins or geometry.is_embedded:
        raise InputError(
            f"{name} is periodic, or on a surface or a network, where the shortest way is not a "
            "straight line. Give states of a flat domain."
        )
    return snapshot_of(state)


def _quantiles(snapshot: Snapshot) -> tuple[Array, Array, Array]:
    """Give the quantile function of a 1D density, from n short pieces that have mass.

    The pieces run from left to right. The results are the share of the mass before each piece, with
    a final 1, (n + 1,), and the pieces' left ends and right ends, each (n,).
    """
    ends = snapshot.x[snapshot.grid.cells, 0]
    cells = np.argsort(ends[:, 0])
    cuts = max(8, _PIECES // len(ends))
    middle = np.tile((np.arange(cuts) + 0.5) / cuts, len(cells))
    local = np.column_stack([1 - middle, middle])
    width = np.diff(ends[cells]).repeat(cuts) / cuts
    mass = snapshot.density_in(cells.repeat(cuts), local) * (snapshot.volumes[cells] / cuts).repeat(
        cuts
    )
    left = ends[cells, 0].repeat(cuts) + width * (cuts * middle - 0.5)
    has_mass = mass > 0
    before = np.append(0, mass[has_mass].cumsum())
    return before / before[-1], left[has_mass], (left + width)[has_mass]


def _between_quantiles(a: tuple[Array, ...], b: tuple[Array, ...], shift: float) -> float:
    """Give the L² distance between two results of ``_quantiles``, with ``a`` moved by ``shift``.

    Both functions are linear between the shares that either lists, so two Gauss points in each such
    interval are exact.
    """
    shares = np.union1d(a[0], b[0])
    gauss_points = (shares[:-1] + np.diff(shares) * (0.5 + np.array([[-1], [1]]) / 12**0.5)).ravel()

    def quantile(before: Array, left: Array, right: Array) -> Array:
        k = np.clip(np.searchsorted(before, gauss_points) - 1, 0, len(left) - 1)
        within = (gauss_points - before[k]) / np.maximum(np.diff(before)[k], 1e-300)
        return left[k] + (right - left)[k] * within.clip(0, 1)

    gaps = (quantile(*a) - quantile(*b) + shift).reshape(2, -1)
    return float(np.sqrt((gaps**2).mean(axis=0) @ np.diff(shares)))


def _samples(snapshot: Snapshot) -> tuple[Array, Array]:
    """Give points (n, d) that sample a density, and their weights (n,), which sum to 1.

    Each cell gets points in proportion to its mass. The weights follow the density within the cell.
    """
    mass = snapshot.density * snapshot.volumes
    n = snapshot.grid.cell_dim + 1
    cells = np.searchsorted(mass.cumsum(), mass.sum() * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    local = simplex.scattered(n, n * _SAMPLES)[:_SAMPLES]
    points = snapshot.space.places_in(cells, local)
    weights = snapshot.density_in(cells, local) / snapshot.density[cells] + 1e-9
    return points, weights / weights.sum()


def _parcels(clouds: list[tuple[Array, Array]]) -> list[Array]:
    """Cut each cloud of weighted points into parcels of equal mass, and give their centres.

    The parcels are halved again and again. Corresponding parcels of the clouds are halved across
    the same axis, which is the one along which their variances have the largest sum.
    """
    groups = [np.zeros(_SAMPLES, int) for _ in clouds]
    for level in range(_HALVINGS):
        spread = sum(
            _means(group, weights, (points - _means(group, weights, points)[group]) ** 2, 2**level)
            for group, (points, weights) in zip(groups, clouds)
        )
        for group, (points, weights) in zip(groups, clouds):
            along = points[np.arange(_SAMPLES), np.argmax(spread, axis=1)[group]]
            order = np.lexsort((along, group))
            halves = (weights[order].cumsum() - weights[order] / 2) * 2 ** (level + 1)
            group[order] = np.clip(halves.astype(int), 2 * group[order], 2 * group[order] + 1)
    return [_means(group, w, x, 2**_HALVINGS) for group, (x, w) in zip(groups, clouds)]


def _means(group: Array, weights: Array, values: Array, count: int = 0) -> Array:
    """Give the weighted mean of ``values`` (n, d) in each group, for at least ``count`` groups."""
    sums = np.column_stack([np.bincount(group, weights * column, count) for column in values.T])
    return sums / np.maximum(np.bincount(group, weights, count), 1e-300)[:, None]


def _matched(x: Array, y: Array) -> float:
    """Give the least mean square distance of any matching between two sets of parcels' centres.

    A constant in any row or column of the costs leaves the best matching as it is. Taking away
    Kantorovich's potentials, however rough, makes the search for it some ten times shorter.
    """
    from scipy.optimize import linear_sum_assignment

    costs = cdist(x, y, "sqeuclidean")
    reduced = costs - _potential(x, y)
    reduced -= reduced.min(axis=1, keepdims=True)
    return float(costs[linear_sum_assignment(reduced)].mean())


def _potential(x: Array, y: Array) -> Array:
    """Estimate Kantorovich's potential at ``y``, by Sinkhorn's iteration on groups of parcels."""
    coarse_x, coarse_y = (z.reshape(_COARSE, -1, z.shape[1]).mean(axis=1) for z in (x, y))
    costs, at_y = cdist(coarse_x, coarse_y, "sqeuclidean"), np.zeros(_COARSE)
    for blur in (costs.mean() or 1.0) * np.geomspace(1, 0.5 / _COARSE, 100):
        at_x = _soft_minimum(costs - at_y, blur)
        at_y = _soft_minimum(costs.T - at_x, blur)
    return _soft_minimum(cdist(y, coarse_x, "sqeuclidean") - at_x, blur)


def _soft_minimum(values: Array, blur: float) -> Array:
    """Give −blur · log Σ exp(−values / blur) over each row."""
    least = values.min(axis=1)
    exponents = np.maximum((least[:, None] - values) / blur, -50)  # less would be lost in the sum
    return least - blur * np.log(np.exp(exponents).sum(axis=1))
