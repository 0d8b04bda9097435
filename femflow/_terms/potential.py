"""The potential energy ∫ Vρ."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._differences import gradient
from .._errors import InputError
from .._functions import Function, Names
from .term import Energy, Equation


@dataclass(frozen=True)
class Potential(Energy):
    """∂ρ/∂t = div(ρ∇V), from ∫ Vρ.

    ``V(x)`` or ``V(x, t)`` takes points of shape (d, n) and gives n values. ``gradient`` gives
    shape (d, n), and is worked out by differences if it is not given. On a fixed mesh ``V`` may
    also name species and fields, for cross-diffusion.
    """

    V: Any
    gradient: Any = None

    def __post_init__(self) -> None:
        _checks.function("gradient", self.gradient, optional=True)
        if self.function.constant and self.function.given.ndim:
            _checks.function("V", self.V)

    @cached_property
    def function(self) -> Function:
        return Function("The potential V", self.V, always=True)

    @cached_property
    def _gradient(self) -> Function:
        return Function(
            "The potential's gradient", self.gradient, known=("x", "t"), always=True
        ).bound(Names())

    def on(self, equation: Equation) -> None:
        equation.potentials.append(self)

    def value(self, points: Array, t: float) -> Array:
        """V, which may be infinite or NaN where a step has gone too far."""
        return _checks.shaped(
            self.function.name, self.function.result(points, t), points, points.shape[1:]
        )

    def slope(self, points: Array, t: float, step: Array) -> Array:
        """∇V. Where it is not given, from differences over ``step``."""
        if self.gradient is None:
            return gradient(partial(self.value, t=t), points, step)
        return _checks.shaped(
            self._gradient.name, self._gradient.result(points, t), points, points.shape
        )

    def check(self, points: Array, t: float, step: Array) -> Array:
        """V at these points, if it is finite there and ``gradient`` is its own."""
        value = self.function(points, t)
        self.function.check(points, t)
        if self.gradient is not None:
            name = self._gradient.name
            given = _checks.field(name, partial(self.slope, t=t, step=step), points, vector=True)
            expected = gradient(partial(self.value, t=t), points, step)
            allowed = 0.05 * np.abs(expected).sum() + 1e-12 * (np.abs(value) / step).sum()
            if np.abs(given - expected).sum() > allowed:
                raise InputError("gradient is not the gradient of V. Correct it, or leave it out.")
        return value
