"""All the species on the fixed mesh, with their fields. Densities are (species, nodes).

Unless a guess of it is given, a field is solved anew for each density. So g depends on the
densities alone, but for what an iterative solve leaves of a field's change.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._space.geometry import Geometry
from .._stepping.discretisation import EnergyValue
from .._stepping.field_solver import FieldSolution, Nearby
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

_EVALUATION = Price(
    100, 0.03
)  # by the edges: the cost of a species, a drift, or a field and its solve
_NONE: Mapping[int, Any] = {}


class SystemRates(NamedTuple):
    """The densities, their right-hand sides g, each species' own rates, and the fields."""

    rho: Array
    rhs: Array
    species: list[SpeciesRates]
    fields: list[FieldSolution]

    @property
    def coefficients(self) -> list[Coefficients]:
        """Each species' coefficients."""
        return [part.coefficients for part in self.species]

    @property
    def totals(self) -> Array:
        """The rates at which sources add mass, and at which it enters where no density is given."""
        totals = np.zeros(2)
        for part in self.species:
            if not isinstance(part.produced, float):
                totals[0] += part.produced.sum()
            if part.entering is not None:
                totals[1] += part.entering.sum()
        return totals

    @property
    def is_guarded(self) -> bool:
        """Whether any node withholds mass, as ``safeguard`` describes."""
        return any(part.withholding for part in self.species)

    @property
    def shortfall(self) -> Array:
        """The rate λ that each node withholds, (species, nodes)."""
        rates = np.zeros_like(self.rho)
        for row, part in zip(rates, self.species):
            if part.withholding is not None:
                row[:] = part.withholding.shortfall
        return rates

    @property
    def debts(self) -> Array:
        """The part of λ that is more than each node would give."""
        none = np.zeros(self.rho.shape[1])
        return np.array(
            [part.withholding.debt if part.withholding else none for part in self.species]
        )


class SystemOperator:
    """The right-hand side g of all the ``species`` of a ``system``, with their ``fields``.

    It is set up at the densities ``rho``, which the run has at the time ``t``. ``dirichlet`` has
    the places of the Dirichlet nodes in the flattened densities.
    """

    def __init__(
        self, network: Network, geometry: Geometry, system: System, t: float, rho: Array
    ) -> None:
        self.network = network
        self.system = system
        self.names = system.names
        self.space = network.space
        self.geometry = geometry
        domain = geometry.domain
        space = self.space.without_storage
        self.fields: list[Field] = [
            *(FixedField(equation, space, domain.groups) for equation in system.field_equations),
            *(
                TensionField(space, equation.gamma, equation.name, unit)
                for equation, unit in zip(system, np.eye(len(system)))
                if equation.gamma
            ),
        ]
        others = self._by_name(rho, self._solve_fields(rho, t))
        self.species = [
            SpeciesOperator(Setting(equation, geometry, network), Arguments(t, density, others))
            for equation, density in zip(system, rho)
        ]
        self.dirichlet = np.concatenate(
            [k * len(space) + species.dirichlet for k, species in enumerate(self.species)]
        )
        self.volume = float(self.space.weights.sum())
        self.scales = np.array([[species.scale] for species in self.species])
        parts = len(self.fields) + sum(1 + species.transports for species in self.species)
        sums = sum(term.cost for species in self.species for term in species.terms)
        self.cost = parts * _EVALUATION.of(len(network.ends)) + sums  # of ``evaluate``

    def _solve_fields(
        self,
        rho: Array,
        t: float,
        guesses: Mapping[int, Array] = _NONE,
        near: Mapping[int, Nearby] = _NONE,
    ) -> list[FieldSolution]:
        """Solve each field that has no guess, with Σ production × ρ on its right side."""
        if not self.fields:
            return []
        weights = self.fields[0].space.weights
        arguments = t, rho.sum(axis=0), dict(zip(self.names, rho))
        return [
            field.solve(
                weights * (field.equation.production @ rho),
                *arguments,
                guess=guesses.get(k),
                near=near.get(k),
            )
            for k, field in enumerate(self.fields)
        ]

    def _by_name(self, rho: Array, fields: list[FieldSolution]) -> Arrays:
        """Give the fields' values by name, and the species' too if there are several."""
        named = {field.equation.name: solved.values for field, solved in zip(self.fields, fields)}
        return named | dict(zip(self.names, rho)) if len(rho) > 1 else named

    def is_named(self, field: Field) -> bool:
        """Say whether any of the user's functions for a species depends on this field."""
        return any(field.equation.name in species.depends_on for species in self.species)

    def size_of(self, field: Field, solved: FieldSolution) -> float:
        """Give the size that changes in a field are measured against.

        It is the field's largest magnitude, but at least the value that would balance a pressure.
        """
        sizes = [
            abs(float(species.pressures.nodes(scale, False)[0, PRESSURE] / scale[0]) / sensitivity)
            for species, scale, sensitivity in zip(
                self.species, self.scales, field.equation.sensitivity
            )
            if sensitivity and species.pressures.exist
        ]
        return max(float(np.abs(solved.values).max()), min(sizes, default=0.0)) or 1.0

    @cached_property
    def has_nonlinear_coefficients(self) -> bool:
        """Whether any species' conductances or drift depend on a density or a field."""
        return any(
            species.drift.variables or (species.mobility.variables and not species.mobility.nodal)
            for species in self.species
        )

    def coefficients(self, t: float, rho: Array) -> list[Coefficients]:
        """Give each species' coefficients at the time ``t``, with ``rho`` as the best guess."""
        wanted = self.has_nonlinear_coefficients and any(map(self.is_named, self.fields))
        others = self._by_name(rho, self._solve_fields(rho, t) if wanted else [])
        return [
            species.coefficients(Arguments(t, values, others))
            for species, values in zip(self.species, rho)
        ]

    def with_dirichlet(self, rho: Array, coefficients: list[Coefficients]) -> Array:
        """Give a copy of ``rho`` that has the boundaries' values at the Dirichlet nodes."""
        rho = rho.copy()
        rho.flat[self.dirichlet] = np.concatenate([part.dirichlet_values for part in coefficients])
        return rho

    def evaluate(
        self,
        rho: Array,
        coefficients: list[Coefficients],
        guesses: Mapping[int, Array] = _NONE,
        near: Mapping[int, Nearby] = _NONE,
    ) -> SystemRates:
        """Give g(ρ), before any safeguard. The fields that have ``guesses`` are not solved for.

        Those that are solved by iterations start from what is ``near``, which ``nearby`` gives.
        """
        fields = self._solve_fields(rho, coefficients[0].t, guesses, near)
        others = self._by_name(rho, fields)
        by_species = [
            *map(SpeciesOperator.evaluate, self.species, rho, coefficients, repeat(others))
        ]
        return SystemRates(rho, np.array([part.rhs for part in by_species]), by_species, fields)

    def nearby(self, rates: SystemRates, left: float) -> dict[int, Nearby]:
        """Give the fields of these ``rates`` that are solved by iterations, to start the next from.

        Those solves may leave the share ``left`` of each field's change.
        """
        pairs = enumerate(zip(self.fields, rates.fields))
        return {
            k: Nearby(solved.values, left) for k, (field, solved) in pairs if field.is_iterative
        }

    def guarded(self, rates: SystemRates, stock: Array) -> SystemRates:
        """Give the rates that are left if empty nodes give at most ``stock`` beyond their gains."""
        shortfall = [*map(safeguard.shortfall, self.species, rates.species, stock)]
        if not any(row.any() for row in shortfall):
            return rates
        by_species = [*map(safeguard.withheld, self.species, rates.species, shortfall)]
        return rates._replace(rhs=np.array([part.rhs for part in by_species]), species=by_species)

    def energy(self, rates: SystemRates) -> EnergyValue:
        """Give the sum of the species' energies and the fields'."""
        parts = [
            species.energy(species_rates)
            for species, species_rates in zip(self.species, rates.species)
        ]
        parts += [EnergyValue(field.energy, field.rounding, 0.0) for field in rates.fields]
        return EnergyValue(*map(sum, zip(*parts)))
