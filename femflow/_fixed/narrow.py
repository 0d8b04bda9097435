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

_POINTS = 60_000  # in all, at which a function is sampled
_MISSED = 0.03  # the share of its amount that the nodes may miss
_SETTLED = 1e-3  # and that may still change from one round of samples to the next
_ROUNDS = 5  # at most; each has twice the points of the last, in the simplices that are unsettled


class Simplices(NamedTuple):
    """Cells or facets, each with so many ``corners``, and with these ``nodes`` and ``weights``.

    ``basis`` gives their functions' values at barycentric points.
    """

    places: Array  # of the nodes of each, as users' functions take them: (d, simplices, nodes)
    corners: int
    nodes: Array
    weights: Array
    basis: Callable[[Array], Array]

    @classmethod
    def of_cells(cls, space: Space) -> "Simplices":
        nodes, weights = space.cell_unknowns, space.cell_weights
        x = space.as_given(space.places(space.element.nodes)).reshape(-1, *nodes.shape)
        return cls(x, space.cell_dim + 1, nodes, weights, space.element.values)

    @classmethod
    def of_facets(cls, facets: FacetSpace, some: Array) -> "Simplices":
        space, nodes = facets.space, facets.unknowns[some]
        x = space.as_given(facets.places[some]).reshape(-1, *nodes.shape)
        return cls(x, space.cell_dim, nodes, facets.area[some], facets.values)


def local_means(function: Function, simplices: Simplices) -> Array | None:
    """Values for the nodes of each simplex, with which it has the function's true amount.

    At degree 1 they are its means under each hat function. None if its own values at the nodes
    serve, or if it depends on more than the place.
    """
    x, corners, nodes, weights, basis = simplices
    (count, n), sizes = nodes.shape, weights.sum(axis=1)
    if function.uses != {"x"} or n == 1:
        return None

    def values(rule: Array, some: Array) -> Array:
        points = (rule @ x[:, some].transpose(1, 2, 0)).reshape(-1, len(x)).T.copy()
        found = shaped(function.name, function.result(points, 0.0), points, points.shape[1:])
        return np.nan_to_num(found).reshape(len(some), -1)

    nodal, some = values(np.eye(n), np.arange(count)), np.arange(count)
    means, unsure, points = nodal.copy(), np.zeros(count), _POINTS
    for _ in range(_ROUNDS):
        local = scatter.dealt(corners, points // len(some), some)
        rule = basis(local.reshape(-1, corners)).reshape(len(some), -1, n)
        samples, before = values(rule, some), means[some]
        if n == corners:
            means[some] = np.einsum("cp,cpa->ca", samples, local) / local.sum(axis=1)
        else:
            means[some] = with_means(nodal[some], weights[some], samples, samples.mean(axis=1))
        unsure[some] = np.abs((weights[some] * (means[some] - before)).sum(axis=1))
        amount = sizes @ np.abs(means).mean(axis=1)
        if points == _POINTS and unsure.sum() <= _MISSED * amount:
            return None
        if unsure.sum() <= _SETTLED * amount:
            break
        order = np.argsort(unsure)
        some, points = order[unsure[order].cumsum() > _SETTLED / 2 * amount], 2 * points
    if unsure.sum() > _MISSED * amount:
        warn(
            f"{function.name} changes within a cell near {place(x[:, unsure.argmax(), 0])}, so "
            "the result may be wrong. Refine the mesh there."
        )
    return means
