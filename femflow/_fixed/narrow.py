"""Sources and fluxes that change within a cell, which the nodes alone would misjudge."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import place, shaped
from .._compiled import Array, Arrays
from .._errors import warn
from .._functions import Function, mapped
from .._geometry import simplex
from .._space.facets import FacetSpace
from .._space.space import Space
from .projection import with_means

_POINTS = 60_000  # in all, at which a function is sampled
_MISSED = 0.03  # the share of its amount that the nodes may miss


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


def local_means(
    function: Function, simplices: Simplices, t: float, rho: Array, others: Arrays
) -> Array | None:
    """Values for the nodes of each simplex, with which it has the function's true amount.

    At degree 1 they are its means under each hat function. None if its own values at the nodes
    serve, or if it will change, which then gets a warning.
    """
    x, corners, nodes, weights, basis = simplices
    (count, n), sizes = nodes.shape, weights.sum(axis=1)
    if "x" not in function.uses or n == 1:
        return None
    local = simplex.scattered(corners, min(600, _POINTS // count))

    def values(rule: Array) -> Array:
        def within(nodal: Array) -> Array:
            return (nodal[nodes] @ rule.T).ravel()

        points = (x @ rule.T).reshape(len(x), -1)
        found = function.result(points, t, within(rho).clip(0), mapped(others, within))
        found = shaped(function.name, found, points, points.shape[1:])
        return np.nan_to_num(found).reshape(count, -1)

    samples, nodal = values(basis(local)), values(np.eye(n))
    if n == corners:
        means = samples @ local / local.sum(axis=0)
    else:
        means = with_means(nodal, weights, samples, samples.mean(axis=1))
    missed = (weights * (means - nodal)).sum(axis=1)
    if abs(missed.sum()) <= _MISSED * (sizes @ np.abs(means).mean(axis=1)):
        return None
    if function.uses == {"x"}:
        return means
    where = place(x[:, np.abs(missed).argmax(), 0])
    warn(
        f"{function.name} changes within a cell near {where}, so the result may be wrong. "
        "Refine the mesh there."
    )
    return None
