"""A velocity that carries the mass."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._functions import ALONE, Function
from .term import Crowd, Piece


class Drift(Piece):
    """Transport by a velocity: ∂ρ/∂t = −div(ρ b), where ``b`` need not be a gradient.

    ``b`` is a vector, or a function of ``x`` and ``t`` that gives shape (d, n). On a fixed
    mesh it may also depend on densities and fields.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> final = ff.solve(line, ff.Diffusion() + ff.Drift([1.0]), 1, 5).final
    >>> round(float(final.density_at(1.0)), 2)  # 1 / (1 − 1/e)
    1.58
    """

    label = "drift"
    carries = True

    def __init__(self, b: Any) -> None:
        self.b, self.function = b, Function("The drift", b)

    @property
    def keeps_order(self) -> bool:
        return not self.function.variables

    def head(self, crowd: Crowd) -> float:
        speed = np.linalg.norm(self.function.vectors(*crowd[:4]), axis=0)
        return float(speed.max()) * crowd.length / crowd.mobility

    def __repr__(self) -> str:
        return f"Drift({self.b!r})"


def velocity(
    terms: Sequence[Drift],
    points: Array,
    t: float,
    rho: Array | None = None,
    others: Arrays = ALONE,
) -> Array:
    """Give the sum of these drifts, (n, d), at ``points`` (n, d) in the user's coordinates."""
    x = np.ascontiguousarray(points.T)
    return np.ascontiguousarray(
        np.sum([term.function.vectors(x, t, rho, others) for term in terms], 0).T
    )
