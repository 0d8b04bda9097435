"""The unknown y of the fixed mesh, with all that has been evaluated there.

y is each species' density at the nodes, and then two totals: the mass that sources have produced,
and the mass that has come in. The scheme integrates those from their own rates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._stepping.discretisation import EnergyValue
from .._stepping.schemes import Scheme
from .system import SystemOperator, SystemRates

_FAINT = 1e-3  # of the most mass so far; once less is left, errors are shares of this much
_SEED = 1e-20  # the same for a species that can grow back from a trace


class Masses(NamedTuple):
    """The masses that a run remembers of each species.

    ``kept`` is what each piece of the mesh holds, (species, pieces), where the mass is conserved.
    ``highest`` is the most that the species has had, or is foreseen to get.
    """

    kept: Array
    highest: Array


@dataclass(frozen=True)
class DensityState:
    """The densities of an ``operator``, with their ``stated`` rates, and the two ``totals``.

    The rates' coefficients were taken at the densities ``guess``. The last step was one of a
    ``scheme``, or else a stabilised one with its ``pressure_integral``. If it ``is_guarded``, the
    safeguard acts on the rates of an instant too.
    """

    operator: SystemOperator
    stated: SystemRates
    totals: Array
    masses: Masses
    is_guarded: bool
    guess: Array
    scheme: Scheme | None = None
    pressure_integral: Array | None = None

    def following(
        self,
        stated: SystemRates,
        totals: Array,
        guess: Array,
        scheme: Scheme | None = None,
        pressure_integral: Array | None = None,
    ) -> "DensityState":
        """Give a later state of the same run. The arguments are its fields."""
        highest = np.maximum(self.masses.highest, stated.rho @ self.operator.space.weights)
        masses, way = Masses(self.masses.kept, highest), (guess, scheme, pressure_integral)
        return DensityState(self.operator, stated, totals, masses, self.is_guarded, *way)

    @property
    def rho(self) -> Array:
        """The densities, (species, nodes)."""
        return self.stated.rho

    @cached_property
    def energy(self) -> EnergyValue:
        return self.operator.energy(self.stated)

    @cached_property
    def rates(self) -> SystemRates:
        """The rates of an instant, at which an empty node gives only what it gets."""
        return self.guarded(self.stated)

    def guarded(self, stated: SystemRates) -> SystemRates:
        """Give any ``stated`` rates as those of an instant."""
        if not self.is_guarded or stated.rho.min() > 0:
            return stated
        return self.operator.guarded(stated, np.zeros(len(stated.rho)))

    @cached_property
    def unknown(self) -> Array:
        """y as one array."""
        return np.concatenate((self.rho.ravel(), self.totals))

    def densities(self, unknown: Array) -> Array:
        """Give the densities' part of a y or of a change in it, as (species, nodes)."""
        return unknown[:-2].reshape(len(self.rho), -1)

    @cached_property
    def least_masses(self) -> Array:
        """The least mass that each species' errors are measured against."""
        scales = [equation.scales for equation in self.operator.system]
        shares = [_SEED if s.growth and s.density > s.fed else _FAINT for s in scales]
        return np.array(shares) * self.masses.highest

    def counted_masses(self, rho: Array) -> Array:
        """Give the masses that the errors of the densities ``rho`` are shares of."""
        return np.maximum(rho @ self.operator.space.weights, self.least_masses)


class StoredCoefficients(NamedTuple):
    """What a step has changed in one species' ``Coefficients``. The fields are the same."""

    openness: Array | None = None
    is_acute: bool = False
    inertia: tuple[float, Array] | None = None


class StoredDensities(NamedTuple):
    """What a ``DensityState`` is made from. ``guess`` is None if no coefficient depends on it."""

    rho: Array
    totals: Array
    masses: Masses
    coefficients: tuple[StoredCoefficients, ...]
    guess: Array | None = None
