"""The potential energy ∫ Vρ."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._compiled import Array
from .._differences import gradient
from .._errors import InputError, warn
from .._functions import Function, Names
from .._space.nodal import NodalValues
from .term import Crowd, Piece

_GAUSS = 0.2113, 0.7887  # the points of Gauss's two-point rule on [0, 1]


class Jump(NamedTuple):
    """A discontinuity of a potential."""

    height: float
    place: str


@dataclass(frozen=True)
class Potential(Piece):
    """The potential energy ∫ Vρ, which gives ∂ρ/∂t = div(ρ∇V).

    ``V(x)`` or ``V(x, t)`` takes points of shape (d, n) and gives n values. ``gradient`` gives
    shape (d, n), and is worked out by differences if it is not given. On a fixed mesh ``V`` may
    also name species and fields, for cross-diffusion, or be an array with a value for each node.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> final = ff.solve(line, ff.Diffusion() + ff.Potential(lambda x: x[0]), 1, 5).final
    >>> round(float(final.density_at(0.0)), 2)  # 1 / (1 − 1/e)
    1.58
    """

    V: Any
    gradient: Any = None
    label = "potential"
    pulls = True

    def __post_init__(self) -> None:
        _checks.function("gradient", self.gradient, optional=True)
        if isinstance(self.function.given, NodalValues) and self.gradient is not None:
            raise InputError("V is given by nodes, which fix its gradient. Leave gradient out.")

    @cached_property
    def function(self) -> Function:
        name = "The potential V"
        function = Function(name, NodalValues.of(name, self.V), always=True)
        function.smooths_pixels = True
        return function

    @cached_property
    def _gradient(self) -> Function:
        return Function(
            "The potential's gradient", self.gradient, known=("x", "t"), always=True
        ).bound(Names(start=self.function.start))

    @property
    def closed(self) -> bool:
        return not self.function.uses - {"x"}

    @property
    def keeps_order(self) -> bool:
        return not self.function.variables

    def head(self, crowd: Crowd) -> float:
        values = self.function(*crowd[:4])
        return float(np.abs(values).max() if self.function.variables else np.ptp(values))

    def value(self, points: Array, t: float) -> Array:
        """Give V at ``points`` (d, n). It may be infinite or NaN where a step has gone too far."""
        return _checks.shaped(
            self.function.name, self.function.result(points, t), points, points.shape[1:]
        )

    def slope(self, points: Array, t: float, step: Array) -> Array:
        """Give ∇V at ``points`` (d, n), by differences over ``step`` if the user gave none."""
        if self.gradient is None:
            return gradient(partial(self.value, t=t), points, step)
        return _checks.shaped(
            self._gradient.name, self._gradient.result(points, t), points, points.shape
        )

    def check(self, points: Array, t: float, step: Array) -> Array:
        """Give V at these points. Refuse a V that is not finite, or a wrong ``gradient``."""
        value = self.function(points, t)
        self.function.check(points, t)
        if self.gradient is not None:
            name = self._gradient.name
            stated = _checks.evaluated(
                name, partial(self.slope, t=t, step=step), points, vector=True
            )
            expected = gradient(partial(self.value, t=t), points, step)
            allowed = 0.05 * np.abs(expected).sum() + 1e-12 * (np.abs(value) / step).sum()
            if np.abs(stated - expected).sum() > allowed:
                raise InputError("gradient is not the gradient of V. Correct it, or leave it out.")
        return value

    def find_jump(self, a: Array, b: Array, t: float, values: Array) -> Jump | None:
        """Find any jump of V on the segments from ``a`` to ``b`` (d, n), each about a cell long.

        Along a segment that resolves V, Gauss's rule for ∫ V′ gives V(b) − V(a). Where it misses
        by 1% of the range of V's ``values``, bisection tells a jump from a steep slope. Steep
        slopes that hold much of V's variation get a warning here.
        """

        def along(share: float) -> Array:
            return self.value(a + share * (b - a), t)

        span = float(np.ptp(values)) + 1e-9 * float(np.abs(values).max())
        rise = along(1) - along(0)
        integral = sum(along(s + 1e-3) - along(s - 1e-3) for s in _GAUSS) / 4e-3
        missed = np.nan_to_num(np.abs(rise - integral), posinf=0)
        if not missed.max(initial=0) > 1e-2 * span:
            return None
        worst = missed.argmax()
        ends = np.column_stack([a[:, worst], b[:, worst]])
        for _ in range(20):  # a jump stays as high however closely it is bracketed
            ends_and_middle = np.column_stack([ends[:, 0], ends.mean(axis=1), ends[:, 1]])
            steps = np.abs(np.diff(self.value(ends_and_middle, t)))
            ends = ends_and_middle[:, :2] if steps[0] >= steps[1] else ends_and_middle[:, 1:]
        where = _checks.place(ends[:, 0])
        if 0.5 * missed[worst] < steps.max() <= 2 * span:
            return Jump(float(steps.max()), where)
        if missed.sum() > 0.2 * np.abs(rise).sum():
            warn(
                f"The potential V changes within less than a cell near {where}, so the result "
                "may be wrong. Refine the mesh there, or smooth V."
            )
        return None
