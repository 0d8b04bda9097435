"""Sources and fluxes that change within a cell, which the nodes alone would misjudge."""

import numpy as np

from .._checks import place
from .._compiled import Array
from .._errors import warn
from .._functions import Function
from .._space.narrow import MISSED, Narrow, Sampled, Simplices, search
from .._space.zoom import integrals
from .projection import with_means

_RANK = 1e-4  # a singular value of the samples counts if it is this share of the largest


class Loads:
    """The integrals ∫ f φ of a ``sampled`` function against the basis of some ``simplices``.

    They are the nodes' own loads, with a correction where the function is ``narrow``. At a higher
    degree only their sum in each simplex is right, as the true ones may be negative where f is not.

    The correction is worked out at the sampled times t_k. At another time, femflow fits
    f(x, t) = Σ c_k f(x, t_k) at a few spots, and takes that combination of the corrections. This is
    exact for wells that stay in their places, whatever their rates do.
    """

    def __init__(self, sampled: Sampled, simplices: Simplices, narrow: Narrow) -> None:
        self._function, self._simplices = sampled.function, simplices
        self._chosen, moments, ends, self.doubtful = integrals(sampled, simplices, narrow)
        weights, nodal = simplices.weights[self._chosen], sampled(simplices.places[:, self._chosen])
        if weights.shape[1] == simplices.corners:
            true = weights.sum(axis=1, keepdims=True) * moments
        else:
            at_each_time = zip(nodal, ends, moments.sum(axis=2))
            true = weights * [with_means(f, weights, seen, mean) for f, seen, mean in at_each_time]
        self._corrections = true - weights * nodal
        self._others = np.setdiff1d(np.arange(len(simplices.nodes)), self._chosen)
        self._spots = narrow.spots(simplices)
        at_spots = sampled(self._spots).T
        sizes = np.abs(at_spots).max(axis=1)
        sizes[sizes == 0] = np.inf  # such a spot tells nothing of the combination
        self._fit = np.linalg.pinv(at_spots / sizes[:, None], _RANK), sizes
        self._latest: tuple[float, Array] | None = None

    def __call__(self, t: float) -> Array:
        """Give the loads (simplices, nodes) at the time ``t``."""
        t = t if "t" in self._function.uses else 0.0
        if self._latest is None or self._latest[0] != t:
            places, loads = self._simplices.places, self._simplices.weights.copy()
            loads[self._others] *= self._values(places[:, self._others], t)
            # The function may be singular at a node, if the correction makes up for that.
            loads[self._chosen] *= Sampled(self._function, [t])(places[:, self._chosen])[0]
            loads[self._chosen] += np.tensordot(self._combination(t), self._corrections, 1)
            self._latest = t, loads
        return self._latest[1]

    def _combination(self, t: float) -> Array:
        """Give the coefficients c_k for the time ``t``."""
        inverse, sizes = self._fit
        values = self._values(self._spots, t)
        return inverse @ (values / sizes) if len(inverse) > 1 else np.ones(1)

    def _values(self, x: Array, t: float) -> Array:
        """Give the function at the places ``x`` (d, ...), where it must be finite."""
        if not x.size:
            return np.empty(x.shape[1:])
        return self._function(np.ascontiguousarray(x.reshape(len(x), -1)), t).reshape(x.shape[1:])


def narrow_loads(function: Function, simplices: Simplices, span: float) -> Loads | None:
    """Give the loads of a narrow function in a run of this ``span``. Warn if they are in doubt.

    The result is None if the ``search`` finds nothing to correct.
    """
    sampled = Sampled.over(function, span)
    if (narrow := search(sampled, simplices)) is None:
        return None
    loads = Loads(sampled, simplices, narrow)
    if loads.doubtful is not None:
        warn(
            f"{function.name} changes within a cell near {place(loads.doubtful)}, so the result "
            "may be wrong. Refine the mesh there."
        )
    return loads


def is_integrated(function: Function, simplices: Simplices, span: float, times: Array) -> bool:
    """Say whether a function's ``narrow_loads`` hold at these ``times`` too.

    They do if it has any, and if at each of those times it is a combination of its samples.
    """
    sampled = Sampled.over(function, span)
    if search(sampled, simplices) is None:
        return False
    x = simplices.scattered()[1].reshape(len(simplices.places), -1)
    known, wanted = sampled(x).T, Sampled(function, times.tolist())(x).T
    fitted = known @ np.linalg.lstsq(known, wanted, rcond=_RANK)[0]
    return bool(np.abs(wanted - fitted).sum() <= MISSED * np.abs(wanted).sum())
