"""How a kernel behaves at r = 0."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._compiled import Array

RadialFunction = Callable[[Array], Array]


class Origin(NamedTuple):
    """A kernel's form near r = 0, which is W(r) ≈ ``regular`` + Σ c r^a / a.

    The sum is over ``singular`` = {a: c}, with each a < 2. The term with a = 0 is c log r.
    """

    singular: dict[float, float]
    regular: float

    @classmethod
    def total(cls, terms: Iterable[tuple[float, "Origin"]]) -> "Origin":
        """Give the form of a weighted sum of kernels, from each term's (weight, form)."""
        singular: dict[float, float] = {}
        regular = 0.0
        for weight, origin in terms:
            regular += weight * origin.regular
            for a, c in origin.singular.items():
                singular[a] = singular.get(a, 0.0) + weight * c
        return cls({a: c for a, c in singular.items() if c}, regular)


def inspect_origin(value: RadialFunction, slope: RadialFunction) -> Origin:
    """Find the form near r = 0 of the kernel W = ``value``, whose derivative is ``slope``.

    It fits r W′ ≈ c r^a, at the smallest distances where the exponent is steady despite rounding.
    """
    r = 10.0 ** np.arange(-30, 12, 0.25)
    with np.errstate(all="ignore"):
        w, change = value(r), r * slope(r)
        exponent = 4 * np.log10(change[1:] / change[:-1])
        exponent[~(np.abs(change[:-1]) > 1e-7 * np.abs(w[:-1]))] = np.nan
        steady = np.ptp(np.lib.stride_tricks.sliding_window_view(exponent, 4), axis=1) < 2e-3
    if not steady.any():
        return Origin({}, float(np.append(w[np.isfinite(w)], 0.0)[0]))
    k = int(steady.argmax())
    a = round(float(exponent[k : k + 4].mean()), 3) + 0.0
    c = float(change[k] / r[k] ** a)
    if a >= 1.95 or (a < 0 and np.abs(w[: k + 1]).max() < 1e3 * abs(w[k]) and k > 40):
        return Origin({}, float(w[np.isfinite(w)][0]))
    if a < 0:  # the regular part is lost in rounding, and would only add a constant to the energy
        return Origin({a: c}, 0.0)
    return Origin({a: c}, float(w[k] - c * (r[k] ** a / a if a else np.log(r[k]))))
