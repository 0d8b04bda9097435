"""Sources and fluxes that change within a cell, which the nodes alone would misjudge."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import place, shaped
from .._compiled import Array
from .._errors import warn
from .._functions import Function
from .._geometry import scatter
from .._space.facets import FacetSpace
from .._space.space import Space
from .projection import with_means

_POINTS = 60_000  # the points at which a function is sampled in the first round, in all simplices
_MISSED = 0.03  # the share of the function's integral that the nodes may miss
_SETTLED = 1e-3  # the share of it that may still change from one round of samples to the next
_ROUNDS = 5  # the most rounds; each has twice the points of the last, in the unsettled simplices


class Simplices(NamedTuple):
    """Cells or facets, each with so many ``corners``, and with these ``nodes`` and ``weights``.

    ``basis`` gives the values of their basis functions at barycentric points.
    """

    places: Array  # the nodes' positions, as users' functions take them: (d, simplices, nodes)
    corners: int
    nodes: Array
    weights: Array
    basis: Callable[[Array], Array]

    @classmethod
    def of_cells(cls, space: Space) -> "Simplices":
        nodes, weights = space.cell_unknowns, space.cell_weights
        x = space.for_users(space.places(space.element.nodes)).reshape(-1, *nodes.shape)
        return cls(x, space.cell_dim + 1, nodes, weights, space.element.values)

    @classmethod
    def of_facets(cls, facets: FacetSpace, chosen: Array) -> "Simplices":
        space, nodes = facets.space, facets.unknowns[chosen]
        x = space.for_users(facets.places[chosen]).reshape(-1, *nodes.shape)
        return cls(x, space.cell_dim, nodes, facets.area[chosen], facets.values)


def local_means(function: Function, simplices: Simplices) -> Array | None:
    """Give values at each simplex's nodes that sum, by their weights, to the function's integral.

    At degree 1 they are the function's means under each hat function. Give None if its plain values
    at the nodes serve, or if it depends on more than the place.
    """
    x, corners, nodes, weights, basis = simplices
    count, n = nodes.shape
    sizes = weights.sum(axis=1)
    if function.uses != {"x"} or n == 1:
        return None

    def values(rule: Array, chosen: Array) -> Array:
        points = (rule @ x[:, chosen].transpose(1, 2, 0)).reshape(-1, len(x)).T.copy()
        results = shaped(function.name, function.result(points, 0.0), points, points.shape[1:])
        return np.nan_to_num(results).reshape(len(chosen), -1)

    unsettled = np.arange(count)
    nodal = values(np.eye(n), unsettled)
    means = nodal.copy()
    unsure = np.zeros(count)  # the change in each simplex's integral, when it was last sampled
    points = _POINTS
    for _ in range(_ROUNDS):
        local = scatter.dealt(corners, points // len(unsettled), unsettled)
        rule = basis(local.reshape(-1, corners)).reshape(len(unsettled), -1, n)
        samples, before = values(rule, unsettled), means[unsettled]
        if n == corners:
            means[unsettled] = np.einsum("cp,cpa->ca", samples, local) / local.sum(axis=1)
        else:
            means[unsettled] = with_means(
                nodal[unsettled], weights[unsettled], samples, samples.mean(axis=1)
            )
        unsure[unsettled] = np.abs((weights[unsettled] * (means[unsettled] - before)).sum(axis=1))
        amount = sizes @ np.abs(means).mean(axis=1)
        if points == _POINTS and unsure.sum() <= _MISSED * amount:
            return None
        if unsure.sum() <= _SETTLED * amount:
            break
        order = np.argsort(unsure)
        unsettled = order[unsure[order].cumsum() > _SETTLED / 2 * amount]
        points *= 2
    if unsure.sum() > _MISSED * amount:
        warn(
            f"{function.name} changes within a cell near {place(x[:, unsure.argmax(), 0])}, so "
            "the result may be wrong. Refine the mesh there."
        )
    return means
