"""The potential energy ∫ Vρ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._differences import gradient
from .._errors import InputError
from .term import Energy, Equation

Field = Callable[[Array], Any]


@dataclass(frozen=True)
class Potential(Energy):
    """∂ρ/∂t = div(ρ∇V), from ∫ Vρ.

    ``V(x)`` takes points of shape (d, n) and gives n values. ``gradient(x)`` gives shape (d, n),
    and is worked out by differences if it is not given.
    """

    V: Field
    gradient: Field | None = None

    def __post_init__(self) -> None:
        _checks.function("V", self.V)
        _checks.function("gradient", self.gradient, optional=True)

    def on(self, equation: Equation) -> None:
        equation.potentials.append(self)

    def value(self, points: Array) -> Array:
        return _checks.call("The potential V", self.V, points, points.shape[1:])

    def slope(self, points: Array, step: Array) -> Array:
        """∇V. Where it is not given, from differences over ``step``."""
        if self.gradient is None:
            return gradient(self.value, points, step)
        return _checks.call("The potential's gradient", self.gradient, points, points.shape)

    def check(self, points: Array, step: Array) -> Array:
        """V at these points, if it is finite there and ``gradient`` is its own."""
        value = _checks.field("The potential V", self.V, points)
        _checks.pointwise("The potential V", self.V, points)
        if self.gradient is not None:
            given = _checks.field("The potential's gradient", self.gradient, points, vector=True)
            expected = gradient(self.value, points, step)
            allowed = 0.05 * np.abs(expected).sum() + 1e-12 * (np.abs(value) / step).sum()
            if np.abs(given - expected).sum() > allowed:
                raise InputError("gradient is not the gradient of V. Correct it, or leave it out.")
        return value
