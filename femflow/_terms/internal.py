"""Internal energies ∫ U(ρ), whose pressure p = ρU′ − U drives diffusion."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from .. import _checks
from .._compiled import Array
from .._differences import log_slope, stencil
from .._errors import InputError
from .term import Piece, Sampler

Pointwise = Callable[[Array], Any]

_DIFFERENCED = 1e-4  # the largest error of finite differences in ρ² U″, as a share of |U| + |p|
_NEAREST = 1e-7  # the relative distance from a barrier in U, within which U is a parabola
_OVERFULL = 1e-5  # the largest relative distance by which a run is taken to pass a barrier


class PressureLaw(Piece):
    """A pressure that depends on the density alone. Its functions take positive densities."""

    label = "pressure"
    on_cell_means = False  # whether it is too stiff for the overshoots of a profile within a cell

    @property
    def closed(self) -> bool:
        return True

    @property
    def keeps_order(self) -> bool:
        return True

    @classmethod
    def sample(cls, pieces: Sequence[Any], sampler: Sampler) -> Array:
        return sampler.of_densities([law.specific for law in pieces])

    @abstractmethod
    def specific(self, rho: Array) -> Array:
        """Give U / ρ, the energy per unit of mass."""

    @abstractmethod
    def pressure(self, rho: Array) -> Array:
        """Give the pressure p = ρU′ − U."""

    @abstractmethod
    def stiffness(self, rho: Array) -> Array:
        """Give the stiffness ρ p′ = ρ² U″."""

    def exponent(self, density: float) -> float | None:
        """Give ρ p′ / p, the m for which p goes as ρ^m near ``density``.

        The density may be far outside the run's range. Where the ratio is not finite or p is not
        positive, as past a barrier, the result is 10. A subclass may give None if it has no
        pressure.
        """
        rho = np.array([density])
        with np.errstate(all="ignore"):
            pressure, stiffness = self.pressure(rho)[0], self.stiffness(rho)[0]
            m = float(stiffness / pressure)
        return round(m, 2) if np.isfinite(m) and pressure > 0 else 10.0

    def is_linear_when_faint(self, scale: float) -> bool:
        """Say whether p goes as ρ far below the density ``scale``, so that no front is sharp."""
        return abs((self.exponent(self.faintest * scale) or 0) - 1) <= 0.01

    def check(self, rho: Array, convex: bool = True) -> None:
        """Raise ``InputError`` if the law cannot be used at these densities."""

    @property
    def faintest(self) -> float:
        """The share of the run's scale of density below which rounding swamps the functions."""
        return 1e-12

    def slope(self, rho: Array) -> Array:
        """Give U′, which is U / ρ + p / ρ."""
        return self.specific(rho) + self.pressure(rho) / rho


@dataclass(frozen=True)
class Diffusion(PressureLaw):
    """Linear or nonlinear diffusion: ∂ρ/∂t = ν Δρ^m.

    Its internal energy is U = νρ log ρ at m = 1, and U = νρ^m / (m − 1) otherwise.

    With ``shared``, U is of the sum of the species that have this term, and counts once.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> final = ff.solve(line, ff.Diffusion(m=2), lambda x: 2 * x[0], 5).final
    >>> round(float(final.density_at(0.1)), 2)
    1.0
    """

    m: float = 1.0
    nu: float = 1.0
    shared: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "m", _checks.number("m", self.m, above=0))
        object.__setattr__(self, "nu", _checks.number("nu", self.nu, least=0))
        _checks.flag("shared", self.shared)

    def specific(self, rho: Array) -> Array:
        return self.nu * (np.log(rho) if self.m == 1 else rho ** (self.m - 1) / (self.m - 1))

    def pressure(self, rho: Array) -> Array:
        return self.nu * rho**self.m

    def stiffness(self, rho: Array) -> Array:
        return self.m * self.pressure(rho)

    def exponent(self, density: float) -> float | None:
        return self.m if self.nu else None


def is_power_law(law: PressureLaw) -> TypeGuard[Diffusion]:
    """Say whether the meshes' short cuts for the pressure ν ρ^m hold for this ``law``.

    A subclass of ``Diffusion`` may have another pressure.
    """
    return isinstance(law, Diffusion) and type(law).pressure is Diffusion.pressure


def pressure_slope(laws: Sequence[PressureLaw], level: float) -> float:
    """Give dp/dρ at the density ``level``, for the sum of these ``laws``."""
    with np.errstate(all="ignore"):
        parts = [law.stiffness(np.full(1, level))[0] / level for law in laws]
    return float(np.nan_to_num(np.sum(parts)))


def concave_at(laws: Sequence[PressureLaw], low: float, high: float) -> float | None:
    """Give the least density from ``low`` to ``high`` at which the ``laws`` have dp/dρ < 0.

    Give None if their total pressure never falls as the density rises.
    """
    if all(map(is_power_law, laws)) or not high > 0:
        return None
    rho = np.geomspace(max(low, high * max(law.faintest for law in laws)), high, 200)
    with np.errstate(all="ignore"):
        stiffness = sum(law.stiffness(rho) for law in laws)
        size = sum(np.abs(rho * law.specific(rho)) + np.abs(law.pressure(rho)) for law in laws)
    return next(iter(rho[stiffness < -_DIFFERENCED * size].tolist()), None)


@dataclass(frozen=True)
class InternalEnergy(PressureLaw):
    """The internal energy ∫ (U(ρ) − U(0)), for any convex function U.

    ``U`` takes an array of positive densities.
    ``derivative`` and ``second_derivative`` are U′ and U″. They are worked out if not given.
    Where U ends at a barrier, it is continued as a steep parabola, which starts a ten-millionth
    short of the barrier.

    With ``shared``, U is of the sum of the species that have this term, and counts once.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> final = ff.solve(line, ff.InternalEnergy(lambda rho: rho**2), lambda x: 2 * x[0], 5).final
    >>> round(float(final.density_at(0.1)), 2)
    1.0
    """

    U: Pointwise
    derivative: Pointwise | None = None
    second_derivative: Pointwise | None = None
    shared: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        _checks.function("U", self.U)
        _checks.function("derivative", self.derivative, optional=True)
        _checks.function("second_derivative", self.second_derivative, optional=True)
        _checks.flag("shared", self.shared)

    @property
    def faintest(self) -> float:
        return 1e-4 if self._at_zero else 1e-8

    @cached_property
    def _at_zero(self) -> float:
        """The value U(0), which is subtracted as it would act as a pressure of empty space."""
        near, nearer = _checks.call("U", self.U, np.array([1e-100, 1e-200]), (2,))
        if abs(nearer) > 1.01 * abs(near):
            raise InputError("U grows without bound as the density falls to 0. Give a finite U(0).")
        return float(nearer) if abs(nearer) > 0.99 * abs(near) else 0.0

    @cached_property
    def _edge(self) -> float:
        """The density just short of a barrier at which U ends, as log(1 − ρ) does at 1.

        It is infinite if U has no barrier. Any nearer, the distance to the barrier would be lost in
        a step's error.
        """
        rho = np.geomspace(1e-100, 1e100, 401)
        for _ in range(9):
            try:
                is_nan = np.isnan(_checks.call("U", self.U, rho, rho.shape))
            except Exception:  # it need not be defined so far from the run's densities
                return np.inf
            if is_nan.all() or not is_nan[-1]:
                return np.inf
            last = np.flatnonzero(~is_nan)[-1]
            rho = np.linspace(rho[last], rho[last + 1], 33)
        return float(rho[0]) * (1 - _NEAREST)

    @cached_property
    def _at_edge(self) -> tuple[float, float, float]:
        """The values of U / ρ, p and ρ² U″ at the density ``_edge``."""
        edge = np.full(1, self._edge)
        return self._specific(edge)[0], self._pressure(edge)[0], self._stiffness(edge)[0]

    def _continued(self, within: Callable[[Array], Array], rho: Array, part: int) -> Array:
        """Give ``within(rho)`` up to the edge, and beyond it the like quantity of the parabola.

        ``part`` is 0 for U / ρ, 1 for the pressure and 2 for the stiffness.
        """
        if not (beyond := rho > self._edge).any():
            return within(rho)
        specific, pressure, stiffness = self._at_edge
        edge, ratio = self._edge, rho / self._edge
        parabola = (
            specific + (ratio - 1) * (pressure + stiffness * (ratio - 1) / 2) / rho,
            pressure + stiffness * (ratio - 1) * (ratio + 1) / 2,
            stiffness * ratio**2,
        )
        return np.where(beyond, parabola[part], within(np.where(beyond, edge / 2, rho)))

    def specific(self, rho: Array) -> Array:
        return self._continued(self._specific, rho, 0)

    def pressure(self, rho: Array) -> Array:
        return self._continued(self._pressure, rho, 1)

    def stiffness(self, rho: Array) -> Array:
        return self._continued(self._stiffness, rho, 2)

    def _specific(self, rho: Array) -> Array:
        """Give U / ρ. Its derivative in log ρ is p / ρ, with no cancellation of a linear part."""
        return (_checks.call("U", self.U, rho, rho.shape) - self._at_zero) / rho

    def _pressure(self, rho: Array) -> Array:
        if self.derivative is None:
            return self._differenced_pressure(rho)
        slope = _checks.call("derivative", self.derivative, rho, rho.shape)
        return rho * (slope - self._specific(rho))

    def _differenced_pressure(self, rho: Array) -> Array:
        return rho * log_slope(self._specific, rho, 3e-4)

    def _stiffness(self, rho: Array) -> Array:
        """Give ρ² U″. With f = U / ρ as a function of log ρ, that is ρ (f′ + f″)."""
        if self.second_derivative is not None:
            return rho**2 * _checks.call(
                "second_derivative", self.second_derivative, rho, rho.shape
            )
        step, (a, b, c, d) = stencil(self._specific, rho, 3e-4)
        return rho * ((c - b) / (2 * step) + (a - b - c + d) / (3 * step**2))

    def check(self, rho: Array, convex: bool = True) -> None:
        """Refuse a U that is not finite or not convex here, or a ``derivative`` that is not U′."""
        rho = np.where(rho < (1 + _OVERFULL) * self._edge, np.minimum(rho, self._edge), rho)
        with np.errstate(all="ignore"):
            value, pressure = rho * self._specific(rho), self._pressure(rho)
            stiffness, expected = self._stiffness(rho), self._differenced_pressure(rho)
        bad = ~np.isfinite(value + pressure + stiffness)
        if bad.any():
            raise InputError(
                f"U or a derivative of it is not finite at the density {rho[bad][0]:g}. "
                "It must be finite and smooth for all the densities in the run."
            )
        scale = np.abs(value) + np.abs(expected) + 1e-3 * abs(self._at_zero)
        if convex and (bad := stiffness < -_DIFFERENCED * scale).any():
            raise InputError(
                f"U is concave at the density {rho[bad][0]:g}, which is diffusion backwards in "
                "time and has no solution. Give a convex U, or add ff.SurfaceTension."
            )
        if np.abs(pressure - expected).sum() > 1e-3 * scale.sum():
            raise InputError("derivative is not the derivative of U. Correct it, or leave it out.")
