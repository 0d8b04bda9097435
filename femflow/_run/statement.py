"""From ``solve``'s terms, boundary and mobility, each perhaps a dict by species, to a system."""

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
    """One for each species, from a sum of terms or a dict of those."""
    several = isinstance(energy, Mapping) and len(energy) > 0
    equations = []
    for name, own in energy.items() if several else [(None, energy)]:
        if not isinstance(own, Energy):
            raise InputError(
                f"energy{f'[{name!r}]' * several} is {own!r}. Give terms such as "
                "ff.Diffusion(m=2) + ff.Potential(V); a kernel goes inside ff.Interaction."
            )
        name = _checks.label("A species' name", name) if several else None
        equations.append(replace(Equation.of(own), name=name))
    return equations


def densities_of(density: Any, equations: list[Equation]) -> list[Any]:
    """The initial densities, in the order of the equations."""
    names = [equation.name for equation in equations if equation.name]
    given = list(density) if isinstance(density, Mapping) else []
    if set(given) != set(names):
        raise InputError(
            f"energy names the species {names}, but density names {given}. Make both of them "
            "dicts with the same names; a species that starts empty has the density 0."
        )
    return [density[name] for name in names] or [density]


def with_open_boundaries(
    equations: list[Equation], open_boundaries: list[OpenBoundary]
) -> list[Equation]:
    """A species that a condition leaves out meets a wall there."""
    names = [equation.name for equation in equations if equation.name]
    for name in (
        name for open_boundary in open_boundaries for name in open_boundary.condition.species or ()
    ):
        _checks.choice("species in a boundary condition", name, names)

    def own(name: Any) -> list[OpenBoundary]:
        each = (
            (facets, given if given.species is None else given.species.get(name))
            for facets, given in open_boundaries
        )
        return [OpenBoundary(facets, given) for facets, given in each if given is not None]

    return [replace(equation, open_boundaries=own(equation.name)) for equation in equations]


def with_mobility(equations: list[Equation], mobility: Any, domain: Domain) -> list[Equation]:
    """A dict is by species if it names one, and else by subdomain. One that it leaves out has 1."""
    names = [equation.name for equation in equations if equation.name]
    given = [mobility] * len(equations)
    by_species = isinstance(mobility, Mapping) and names
    if by_species and not set(mobility) <= set(domain.regions) - set(names):
        for name in mobility:
            _checks.choice("species in mobility", name, names)
        given = [mobility.get(name) for name in names]
    return [
        replace(equation, mobility=None if own is None else Mobility.of(own, domain))
        for equation, own in zip(equations, given)
    ]
