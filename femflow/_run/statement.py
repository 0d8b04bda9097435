"""A run's equations, from ``solve``'s terms, boundary and mobility, each perhaps by species."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .. import _checks
from .._errors import InputError
from .._geometry.domain import Domain
from .._terms.boundary import OpenBoundary
from .._terms.equation import Equation
from .._terms.mobility import Mobility
from .._terms.term import Energy

Energies = Energy | Mapping[str, Energy]


def equations_of(energy: Any) -> list[Equation]:
    """Give an equation for each species, from a sum of terms or a dict of such sums."""
    several = isinstance(energy, Mapping) and len(energy) > 0
    equations = []
    for name, terms in energy.items() if several else [(None, energy)]:
        if not isinstance(terms, Energy):
            label = f"energy[{name!r}]" if several else "energy"
            raise InputError(
                f"{label} is {terms!r}. Give terms such as "
                "ff.Diffusion(m=2) + ff.Potential(V); a kernel goes inside ff.Interaction."
            )
        name = _checks.label("A species' name", name) if several else None
        equations.append(replace(Equation.of(terms), name=name))
    return equations


def densities_of(density: Any, equations: list[Equation]) -> list[Any]:
    """Give the initial densities, in the order of the equations."""
    names = [equation.name for equation in equations if equation.name]
    keys = list(density) if isinstance(density, Mapping) else []
    if set(keys) != set(names):
        raise InputError(
            f"energy names the species {names}, but density names {keys}. Make both of them "
            "dicts with the same names; a species that starts empty has the density 0."
        )
    return [density[name] for name in names] or [density]


def with_open_boundaries(
    equations: list[Equation], open_boundaries: list[OpenBoundary]
) -> list[Equation]:
    """Give the equations, each with the open boundaries that hold for its species.

    A species that a condition leaves out meets a wall there.
    """
    names = [equation.name for equation in equations if equation.name]
    for name in (
        name for open_boundary in open_boundaries for name in open_boundary.condition.species or ()
    ):
        _checks.choice("species in a boundary condition", name, names)

    def of_species(name: Any) -> list[OpenBoundary]:
        pairs = (
            (facets, condition if condition.species is None else condition.species.get(name))
            for facets, condition in open_boundaries
        )
        return [
            OpenBoundary(facets, condition) for facets, condition in pairs if condition is not None
        ]

    return [replace(equation, open_boundaries=of_species(equation.name)) for equation in equations]


def with_mobility(equations: list[Equation], mobility: Any, domain: Domain) -> list[Equation]:
    """Give the equations, each with its mobility.

    A dict is by subdomain if the species have no names, or if all its keys name subdomains and none
    names a species. Otherwise it is by species, and any that it leaves out has the mobility 1.
    """
    names = [equation.name for equation in equations if equation.name]
    mobilities = [mobility] * len(equations)
    by_species = isinstance(mobility, Mapping) and names
    if by_species and not set(mobility) <= set(domain.regions) - set(names):
        for name in mobility:
            _checks.choice("species in mobility", name, names)
        mobilities = [mobility.get(name) for name in names]
    return [
        replace(equation, mobility=None if entry is None else Mobility.of(entry, domain))
        for equation, entry in zip(equations, mobilities)
    ]
