"""Interaction kernels W(r), for ``ff.Interaction``. They add, subtract and scale by a number.

A kernel that rises with r attracts, and one that falls repels.
"""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from . import _checks
from ._compiled import Array
from ._differences import log_slope
from ._errors import InputError
from ._sums.origin import Origin, inspect_origin

__all__ = ["Exponential", "Gaussian", "Kernel", "Log", "Power", "Radial"]


class Kernel(ABC):
    """A function of the distance r. Call it on an array of distances to get W.

    Kernels can be added, subtracted, and scaled by a number.

    >>> W = ff.kernels.Power(2) - 2 * ff.kernels.Log()
    >>> W(np.array([1.0])).tolist()
    [0.5]
    """

    __array_ufunc__ = None  # a NumPy number times a kernel is a kernel

    @abstractmethod
    def __call__(self, r: Array) -> Array:
        """Give W(r) at an array of distances."""

    @abstractmethod
    def first_derivative(self, r: Array) -> Array:
        """Give W′(r) at an array of distances."""

    @property
    @abstractmethod
    def near_origin(self) -> Origin:
        """The form of W near r = 0: its singular powers and its regular part."""

    @property
    def parts(self) -> tuple[tuple[float, "Kernel"], ...]:
        """The pairs (weight, kernel) whose weighted sum is this kernel."""
        return ((1.0, self),)

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        return _Combination(self.parts + other.parts)

    def __radd__(self, other: int) -> "Kernel":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __sub__(self, other: "Kernel") -> "Kernel":
        return self + -other if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, factor: float) -> "Kernel":
        if not isinstance(factor, numbers.Real | np.ndarray):
            return NotImplemented
        scale = _checks.number(f"The factor on {self!r}", factor)
        return _Combination(tuple((scale * weight, part) for weight, part in self.parts))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Kernel":
        if _checks.number(f"The divisor of {self!r}", divisor) == 0:
            raise InputError(f"{self!r} is divided by zero. Give another number.")
        return self * (1 / divisor)

    def __neg__(self) -> "Kernel":
        return self * -1


@dataclass(frozen=True)
class Power(Kernel):
    """The kernel W(r) = r^a / a, which attracts for every a, and is log r at a = 0.

    In d dimensions, a must be above −d.

    >>> ff.kernels.Power(2)(np.array([1.0, 2.0])).round(3).tolist()
    [0.5, 2.0]
    """

    a: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "a", _checks.number("a", self.a))

    def __call__(self, r: Array) -> Array:
        return np.power(r, self.a) / self.a if self.a else np.log(r)

    def first_derivative(self, r: Array) -> Array:
        return r ** (self.a - 1)

    @property
    def near_origin(self) -> Origin:
        return Origin({self.a: 1.0} if self.a < 2 else {}, 0.0)


class Log(Power):
    """The kernel W(r) = log r, which attracts. Divided by 2π, it is the Keller–Segel kernel.

    >>> ff.kernels.Log()(np.array([1.0, 2.0])).round(3).tolist()
    [0.0, 0.693]
    """

    def __init__(self) -> None:
        super().__init__(0.0)

    def __repr__(self) -> str:
        return "Log()"


@dataclass(frozen=True)
class Gaussian(Kernel):
    """The kernel W(r) = exp(−r² / width²), which repels.

    >>> ff.kernels.Gaussian()(np.array([1.0, 2.0])).round(3).tolist()
    [0.368, 0.018]
    """

    width: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", _checks.number("width", self.width, above=0))

    def __call__(self, r: Array) -> Array:
        return np.exp(-np.square(np.divide(r, self.width)))

    def first_derivative(self, r: Array) -> Array:
        return -2 * r / self.width**2 * self(r)

    @property
    def near_origin(self) -> Origin:
        return Origin({}, 1.0)


@dataclass(frozen=True)
class Exponential(Kernel):
    """The kernel W(r) = exp(−r / length), which repels.

    >>> ff.kernels.Exponential()(np.array([1.0, 2.0])).round(3).tolist()
    [0.368, 0.135]
    """

    length: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "length", _checks.number("length", self.length, above=0))

    def __call__(self, r: Array) -> Array:
        return np.exp(np.divide(r, -self.length))

    def first_derivative(self, r: Array) -> Array:
        return self(r) / -self.length

    @property
    def near_origin(self) -> Origin:
        return Origin({1.0: -1 / self.length}, 1.0)


@dataclass(frozen=True, repr=False)
class Radial(Kernel):
    """A kernel from your own function ``w(r)``, which takes an array of positive distances.

    ``w`` must be continuous for r > 0. Its ``derivative`` is worked out if it is not given. A
    singularity at r = 0 that goes as a power or a logarithm is found, and integrated as for
    ``Power``.

    >>> ff.kernels.Radial(lambda r: 1 / (1 + r))(np.array([1.0, 2.0])).round(3).tolist()
    [0.5, 0.333]
    """

    w: Callable[[Array], Any]
    derivative: Callable[[Array], Any] | None = None

    def __post_init__(self) -> None:
        _checks.function("w", self.w)
        _checks.function("derivative", self.derivative, optional=True)

    def __call__(self, r: Array) -> Array:
        r = np.array(r, float)
        return _checks.call(f"The kernel {self!r}", self.w, r, r.shape)

    def first_derivative(self, r: Array) -> Array:
        if self.derivative is not None:
            return _checks.call(f"The derivative of {self!r}", self.derivative, r.copy(), r.shape)
        return log_slope(self, r, 1e-3) / r

    @cached_property
    def near_origin(self) -> Origin:
        return inspect_origin(self, self.first_derivative)

    def __repr__(self) -> str:
        return f"Radial({getattr(self.w, '__name__', type(self.w).__name__)})"


@dataclass(frozen=True, repr=False)
class _Combination(Kernel):
    """A weighted sum of kernels, from ``terms`` of the form (weight, kernel)."""

    terms: tuple[tuple[float, Kernel], ...]

    @property
    def parts(self) -> tuple[tuple[float, Kernel], ...]:
        return self.terms

    def __call__(self, r: Array) -> Array:
        return np.sum([weight * part(r) for weight, part in self.terms], axis=0)

    def first_derivative(self, r: Array) -> Array:
        return np.sum([weight * part.first_derivative(r) for weight, part in self.terms], axis=0)

    @property
    def near_origin(self) -> Origin:
        return Origin.total([(weight, part.near_origin) for weight, part in self.terms])

    def __repr__(self) -> str:
        words = [repr(part) if w == 1 else f"{w:g} * {part!r}" for w, part in self.terms]
        return " + ".join(words).replace("+ -1 * ", "- ").replace("+ -", "- ")
