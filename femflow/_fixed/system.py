"""All the species on the fixed mesh, with their fields. Densities are (species, nodes).

A field is solved anew for each density, so g depends on the densities alone.
"""

from collections.abc import Mapping
from itertools import repeat
from typing import NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._space.geometry import Geometry
from .._stepping.discretisation import EnergyValue
from .._stepping.field_solver import FieldSolution
from .._stepping.work import Price
from .._terms.system import System
from . import safeguard
from .differences import Arguments
from .fluxes import PRESSURE
from .network import Network
from .species import Coefficients, SpeciesOperator, SpeciesRates
from .terms.base import Setting
from .terms.field import FixedField
from .terms.tension import TensionField

Field = FixedField | TensionField

_EVALUATION = Price(100, 0.03)  # by the edges, for a species, its drift or a field, with its solve
_NONE: Mapping[int, Array] = {}


class SystemRates(NamedTuple):
    """The densities, their right-hand sides g, each species' own rates, and the fields."""

    rho: Array
    rhs: Array
    species: list[SpeciesRates]
    fields: list[FieldSolution]

    @property
    def coefficients(self) -> list[Coefficients]:
        return [own.coefficients for own in self.species]

    @property
    def totals(self) -> Array:
        """The rates at which sources add mass, and at which it enters where no value is given."""
        produced = sum(
            own.produced.sum() for own in self.species if not isinstance(own.produced, float)
        )
        entering = sum(own.entering.sum() for own in self.species if own.entering is not None)
        return np.array([produced, entering], float)

    @property
    def is_guarded(self) -> bool:
        """Whether any node withholds, as ``safeguard`` describes."""
        return any(own.withholding for own in self.species)

    @property
    def shortfall(self) -> Array:
        """λ, the rate that each node withholds."""
        rates = np.zeros_like(self.rho)
        for row, own in zip(rates, self.species):
            if own.withholding is not None:
                row[:] = own.withholding.shortfall
        return rates

    @property
    def debts(self) -> Array:
        """The part of λ that is more than each node would give."""
        none = np.zeros(self.rho.shape[1])
        return np.array([own.withholding.debt if own.withholding else none for own in self.species])


class SystemOperator:
    """g, for all the ``species``. ``dirichlet`` has places in the flattened densities."""

    def __init__(
        self, network: Network, geometry: Geometry, system: System, t: float, rho: Array
    ) -> None:
        self.network, self.system, self.names = network, system, system.names
        self.space, self.geometry, domain = network.space, geometry, geometry.domain
        space = self.space.without_storage
        self.fields: list[Field] = [
            *(FixedField(own, space, domain.groups) for own in system.field_equations),
            *(
                TensionField(space, equation.gamma, equation.name, unit)
                for equation, unit in zip(system, np.eye(len(system)))
                if equation.gamma
            ),
        ]
        others = self._by_name(rho, self._solve_fields(rho, t))
        self.species = [
            SpeciesOperator(Setting(equation, geometry, network), Arguments(t, own, others))
            for equation, own in zip(system, rho)
        ]
        self.dirichlet = np.concatenate(
            [k * len(space) + own.dirichlet for k, own in enumerate(self.species)]
        )
        self.volume = float(self.space.weights.sum())
        self.scales = np.array([[own.scale] for own in self.species])
        parts = len(self.fields) + sum(1 + own.transports for own in self.species)
        sums = sum(term.cost for own in self.species for term in own.terms)
        self.cost = parts * _EVALUATION.of(len(network.ends)) + sums  # of ``evaluate``

    def _solve_fields(
        self, rho: Array, t: float, guesses: Mapping[int, Array] = _NONE
    ) -> list[FieldSolution]:
        """Each field, with Σ production × ρ on its right side."""
        if not self.fields:
            return []
        weights, named = (
            self.fields[0].space.weights,
            (t, rho.sum(axis=0), dict(zip(self.names, rho))),
        )
        return [
            field.solve(weights * (field.equation.production @ rho), *named, guess=guesses.get(k))
            for k, field in enumerate(self.fields)
        ]

    def _by_name(self, rho: Array, fields: list[FieldSolution]) -> Arrays:
        """The values that users' functions may name."""
        named = {own.equation.name: solved.values for own, solved in zip(self.fields, fields)}
        return named | dict(zip(self.names, rho)) if len(rho) > 1 else named

    def is_named(self, field: Field) -> bool:
        """Whether any of the user's functions depends on this field."""
        return any(field.equation.name in own.depends_on for own in self.species)

    def size_of(self, field: Field, solved: FieldSolution) -> float:
        """Give a field's largest value, or if that is less, one that would balance a pressure."""
        sizes = [
            abs(float(species.pressures.nodes(scale, False)[0, PRESSURE] / scale[0]) / sensitivity)
            for species, scale, sensitivity in zip(
                self.species, self.scales, field.equation.sensitivity
            )
            if sensitivity and species.pressures.exist
        ]
        return max(float(np.abs(solved.values).max()), min(sizes, default=0.0)) or 1.0

    @property
    def has_nonlinear_coefficients(self) -> bool:
        """Whether any species' conductances or drift depend on a density or a field."""
        return any(
            species.drift.variables or (species.mobility.variables and not species.mobility.nodal)
            for species in self.species
        )

    def coefficients(self, t: float, rho: Array) -> list[Coefficients]:
        """Those of the time ``t``, for which ``rho`` is the best guess of the densities."""
        wanted = any(map(self.is_named, self.fields))
        others = self._by_name(rho, self._solve_fields(rho, t) if wanted else [])
        return [
            own.coefficients(Arguments(t, values, others)) for own, values in zip(self.species, rho)
        ]

    def with_dirichlet(self, rho: Array, coefficients: list[Coefficients]) -> Array:
        """A copy of ``rho`` with the boundaries' values in it."""
        rho = rho.copy()
        rho.flat[self.dirichlet] = np.concatenate([own.dirichlet_values for own in coefficients])
        return rho

    def evaluate(
        self, rho: Array, coefficients: list[Coefficients], guesses: Mapping[int, Array] = _NONE
    ) -> SystemRates:
        """g(ρ), before any safeguard. The fields that have ``guesses`` are not solved for."""
        fields = self._solve_fields(rho, coefficients[0].t, guesses)
        others = self._by_name(rho, fields)
        each = [*map(SpeciesOperator.evaluate, self.species, rho, coefficients, repeat(others))]
        return SystemRates(rho, np.array([own.rhs for own in each]), each, fields)

    def guarded(self, rates: SystemRates, stock: Array) -> SystemRates:
        """The rates left, if an empty node gives only at the rate ``stock`` beyond its gains."""
        shortfall = [*map(safeguard.shortfall, self.species, rates.species, stock)]
        if not any(own.any() for own in shortfall):
            return rates
        each = [*map(safeguard.withheld, self.species, rates.species, shortfall)]
        return rates._replace(rhs=np.array([own.rhs for own in each]), species=each)

    def energy(self, rates: SystemRates) -> EnergyValue:
        """The species' energies and the fields'."""
        parts = [operator.energy(own) for operator, own in zip(self.species, rates.species)]
        parts += [EnergyValue(field.energy, field.rounding, 0.0) for field in rates.fields]
        return EnergyValue(*map(sum, zip(*parts)))
