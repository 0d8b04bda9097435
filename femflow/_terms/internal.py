"""Internal energies ∫ U(ρ), whose pressure p = ρU′ − U drives diffusion."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._differences import log_slope
from .._errors import InputError
from .._geometry import simplex
from .._moving import assembly
from .._moving.flowmap import Deformation, FlowMap
from .term import ROUNDING, Discrete, Energy, Load

Pointwise = Callable[[Array], Any]


@dataclass(frozen=True)
class Diffusion(Energy):
    """∂ρ/∂t = ν Δρ^m, from U = νρ log ρ at m = 1 and νρ^m / (m − 1) above it."""

    m: float = 1.0
    nu: float = 1.0
    drifts = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "m", _checks.number("m", self.m, least=1))
        object.__setattr__(self, "nu", _checks.number("nu", self.nu, least=0))

    def on(self, flow: FlowMap) -> Discrete:
        return _PowerLaw(flow, self.m, self.nu)

    def exponents(self, density: float) -> list[float]:
        return [self.m] if self.nu else []


@dataclass(frozen=True)
class InternalEnergy(Energy):
    """∫ U(ρ), for a convex function U of an array of positive densities, less U(0).

    ``derivative`` and ``second_derivative`` are U′ and U″. They are worked out if not given.
    """

    U: Pointwise
    derivative: Pointwise | None = None
    second_derivative: Pointwise | None = None
    drifts = False

    def __post_init__(self) -> None:
        _checks.function("U", self.U)
        _checks.function("derivative", self.derivative, optional=True)
        _checks.function("second_derivative", self.second_derivative, optional=True)

    def on(self, flow: FlowMap) -> Discrete:
        return _General(flow, self)

    @cached_property
    def _at_zero(self) -> float:
        """U(0). Left in, it would act as a pressure of empty space."""
        near, nearer = _checks.call("U", self.U, np.array([1e-100, 1e-200]), (2,))
        if abs(nearer) > 1.01 * abs(near):
            raise InputError("U grows without bound as the density falls to 0. Give a finite U(0).")
        return float(nearer) if abs(nearer) > 0.99 * abs(near) else 0.0

    def specific(self, rho: Array) -> Array:
        """U / ρ. In log ρ its derivative is p / ρ, with no cancellation of a linear part."""
        return (_checks.call("U", self.U, rho, rho.shape) - self._at_zero) / rho

    def pressure(self, rho: Array) -> Array:
        if self.derivative is None:
            return self._differenced_pressure(rho)
        slope = _checks.call("derivative", self.derivative, rho, rho.shape)
        return rho * (slope - self.specific(rho))

    def _differenced_pressure(self, rho: Array) -> Array:
        return rho * log_slope(self.specific, rho, 3e-4)

    def stiffness(self, rho: Array) -> Array:
        """ρ p′ = ρ² U″"""
        if self.second_derivative is not None:
            return rho**2 * _checks.call(
                "second_derivative", self.second_derivative, rho, rho.shape
            )
        step = 3e-4
        a, b, c = (self.specific(rho * np.exp(k * step)) for k in (-1, 0, 1))
        return rho * ((c - a) / (2 * step) + (c - 2 * b + a) / step**2)

    def exponents(self, density: float) -> list[float]:
        rho = np.array([density])
        with np.errstate(all="ignore"):
            m = float((self.stiffness(rho) / self.pressure(rho))[0])
        return [round(m, 2)] if np.isfinite(m) else [10.0]  # no pressure here, or a barrier

    def check(self, rho: Array) -> None:
        """Refuse a U that is not finite or not convex here, or derivatives that are not its own."""
        with np.errstate(all="ignore"):
            value, pressure = rho * self.specific(rho), self.pressure(rho)
            stiffness, expected = self.stiffness(rho), self._differenced_pressure(rho)
        bad = ~np.isfinite(value + pressure + stiffness)
        if bad.any():
            raise InputError(
                f"U or a derivative of it is not finite at the density {rho[bad][0]:g}. "
                "It must be finite and smooth for all the densities in the run."
            )
        scale = np.abs(value) + np.abs(expected) + 1e-3 * abs(self._at_zero)
        if (bad := stiffness < -1e-4 * scale).any():
            raise InputError(
                f"U is concave at the density {rho[bad][0]:g}, which is diffusion backwards in "
                "time and has no solution. Give a convex U."
            )
        if np.abs(pressure - expected).sum() > 1e-3 * scale.sum():
            raise InputError("derivative is not the derivative of U. Correct it, or leave it out.")


class _Pressure(Discrete):
    def __init__(self, flow: FlowMap) -> None:
        self.flow = flow

    @abstractmethod
    def energy_and_pressure(self, jacobian: Array) -> tuple[Array, Array]:
        """∫U and ∫p over each deformed cell."""

    @abstractmethod
    def stiffness(self, jacobian: Array, pressure: Array) -> Array:
        """∫ρp′ over each deformed cell."""

    def add_load(self, at: Deformation, load: Load) -> None:
        energy, q = self.energy_and_pressure(at.jacobian)
        assembly.add_pressure_force(self.flow.cells, at.slope, q, load.gradient, self.flow.axes)
        load.energy += float(energy.sum())
        load.rounding += ROUNDING * float((np.abs(energy) + np.abs(q)).sum())

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        q = self.energy_and_pressure(at.jacobian)[1]
        k = self.stiffness(at.jacobian, q)
        if definite:
            q, k = np.zeros_like(q), np.maximum(k, 0)
        assembly.add_pressure_hessian(
            self.flow.pattern.slot, at.slope, q, k, blocks, self.flow.axes
        )


class _PowerLaw(_Pressure):
    """J is constant in a cell, so one integral of ρ₀ over it serves for the whole run."""

    def __init__(self, flow: FlowMap, m: float, nu: float) -> None:
        super().__init__(flow)
        self.m = m
        rho, weights = flow.material.profile.samples(), simplex.quadrature(flow.grid.dim)[1]
        self.pressure = nu * flow.grid.volumes * (rho**m @ weights)
        if m == 1:
            entropy = rho * np.log(np.where(rho > 0, rho, 1))
            self.entropy = nu * flow.grid.volumes * (entropy @ weights)

    def energy_and_pressure(self, jacobian: Array) -> tuple[Array, Array]:
        if self.m == 1:
            return self.entropy - self.pressure * np.log(jacobian), self.pressure
        q = self.pressure / jacobian ** (self.m - 1)
        return q / (self.m - 1), q

    def stiffness(self, jacobian: Array, pressure: Array) -> Array:
        return self.m * pressure


class _General(_Pressure):
    def __init__(self, flow: FlowMap, term: InternalEnergy) -> None:
        super().__init__(flow)
        self.term = term
        rho = flow.material.profile.samples()
        self.cell, point = np.nonzero(rho > 1e-100 * rho.max())
        self.rho = rho[self.cell, point]
        self.weight = flow.grid.volumes[self.cell] * simplex.quadrature(flow.grid.dim)[1][point]

    def _integrate(self, function: Pointwise, jacobian: Array) -> Array:
        values = function(self.rho / jacobian[self.cell])
        return jacobian * np.bincount(self.cell, self.weight * values, len(jacobian))

    def energy_and_pressure(self, jacobian: Array) -> tuple[Array, Array]:
        energy = self._integrate(lambda rho: rho * self.term.specific(rho), jacobian)
        return energy, self._integrate(self.term.pressure, jacobian)

    def stiffness(self, jacobian: Array, pressure: Array) -> Array:
        return self._integrate(self.term.stiffness, jacobian)

    def check(self, at: Deformation) -> None:
        self.term.check(self.rho)
