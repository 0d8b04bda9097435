"""Sources and fluxes that change within a cell, which the nodes alone would misjudge."""

import numpy as np

from .._checks import place
from .._compiled import Array, Arrays
from .._errors import warn
from .._functions import Function, mapped
from .._geometry import simplex

_POINTS = 60_000  # in all, at which a function is sampled
_MISSED = 0.03  # the share of its amount that the nodes may miss


def corner_means(
    function: Function, x: Array, corners: Array, sizes: Array, t: float, rho: Array, others: Arrays
) -> Array | None:
    """For cells or facets of these ``sizes``, its means under each corner's hat function.

    None if its values at the nodes ``x`` serve, or if it will change, which then gets a warning.
    """
    count, n = corners.shape
    if "x" not in function.uses or n == 1:
        return None
    local = simplex.scattered(n, min(600, _POINTS // count))

    def values(rule: Array) -> Array:
        def within(nodal: Array) -> Array:
            return (nodal[corners] @ rule.T).ravel()

        points = np.array([within(row) for row in x])
        found = function.result(points, t, within(rho), mapped(others, within))
        return np.nan_to_num(np.broadcast_to(found.ravel(), points.shape[1:])).reshape(count, -1)

    means, nodal = values(local) @ local / local.sum(axis=0), values(np.eye(n))
    missed = sizes * (means - nodal).mean(axis=1)
    if abs(missed.sum()) <= _MISSED * (sizes @ np.abs(means).mean(axis=1)):
        return None
    if function.uses == {"x"}:
        return means
    where = place(x[:, corners[np.abs(missed).argmax(), 0]])
    warn(
        f"{function.name} changes within a cell near {where}, so the result may be wrong. "
        "Refine the mesh there."
    )
    return None
