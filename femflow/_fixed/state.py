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
_SEED = 1e-20  # takes the place of ``_FAINT`` for a species that can grow back from a trace


class Masses(NamedTuple):
    """The masses that a run remembers of each species.

    ``kept`` is what each piece of the mesh holds, (species, pieces), where the mass is conserved.
    ``highest`` is the most that the species has had, or is foreseen to get.
    """

    kept: Array
    highest: Array


@dataclass(frozen=True)
class DensityState:
    """The unknown y of an ``operator``: the densities with their rates, and the two ``totals``.

    ``stated`` has the rates as the equation states them, with coefficients that were taken at the
    densities ``guess``. If the state ``is_guarded``, its ``rates`` are those after the safeguard.
    ``scheme`` is that of the step that led here. A stabilised step has none, but leaves its
    ``pressure_integral`` if the run has tracers.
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
        masses = Masses(self.masses.kept, highest)
        return DensityState(
            self.operator, stated, totals, masses, self.is_guarded, guess, scheme, pressure_integral
        )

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
        """Give any ``stated`` rates after the safeguard, if this state ``is_guarded``."""
        if not self.is_guarded or stated.rho.min() > 0:
            return stated
        return self.operator.guarded(stated, np.zeros(len(stated.rho)))

    @cached_property
    def unknown(self) -> Array:
        """The unknown y as one array: the densities, and then the totals."""
        return np.concatenate((self.rho.ravel(), self.totals))

    def densities(self, unknown: Array) -> Array:
        """Give the densities' part of a y or of a change in it, as (species, nodes)."""
        return unknown[:-2].reshape(len(self.rho), -1)

    @cached_property
    def least_masses(self) -> Array:
        """The least mass that each species' errors are measured against."""
        scales = [equation.scales for equation in self.operator.system]
        shares = [
            _SEED if scale.growth and scale.density > scale.fed else _FAINT for scale in scales
        ]
        return np.array(shares) * self.masses.highest

    def counted_masses(self, rho: Array) -> Array:
        """Give the masses that the errors of the densities ``rho`` are shares of."""
        return np.maximum(rho @ self.operator.space.weights, self.least_masses)


class StoredCoefficients(NamedTuple):
    """The fields of one species' ``Coefficients`` that a step may have changed."""

    openness: Array | None = None
    is_acute: bool = False
    inertia: tuple[float, Array] | None = None


class StoredDensities(NamedTuple):
    """What a ``DensityState`` is made from. ``guess`` is None if no coefficient depends on it.

    ``fields`` has those that are solved by iterations, and None for each of the others.
    """

    rho: Array
    totals: Array
    masses: Masses
    coefficients: tuple[StoredCoefficients, ...]
    guess: Array | None = None
    fields: tuple[Array | None, ...] = ()
