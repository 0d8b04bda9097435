"""The species of a run, and the fields that they share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .._functions import Names
from .._geometry.domain import Domain
from .._space.geometry import Geometry
from .equation import Equation, Scales
from .field import Field, FieldEquation, alike
from .interaction import Interaction
from .shared import SharedCeiling, with_sharing


@dataclass(frozen=True)
class System:
    """The equations of a run, one for each species. A lone species needs no name."""

    equations: list[Equation]

    @classmethod
    def of(cls, equations: list[Equation], domain: Domain, start: float = 0.0) -> "System":
        """Give the system of these ``equations`` on a ``domain``, in a run from the time ``start``.

        Each field's equation is made once, and each function is bound to the names that it may use.
        """
        species = [equation.name for equation in equations if equation.name]
        equations = _with_kernels_between(equations, species, domain)
        pieces = with_sharing([e.name for e in equations], [e.pieces for e in equations])
        equations = [replace(e, pieces=stated) for e, stated in zip(equations, pieces)]
        fields: dict[str, Field] = {}
        for field in (term.field for equation in equations for term in equation.couplings):
            if field.name in species:
                raise InputError(f"{field.name!r} names a species and a field. Rename one of them.")
            if not alike(fields.setdefault(field.name, field), field):
                raise InputError(
                    f"Two different fields have the name {field.name!r}. Make one ff.Field and "
                    "give it to both terms, or give each its own name."
                )
        field_equations = [
            FieldEquation(field, domain, [e.couplings for e in equations], species, start)
            for field in fields.values()
        ]

        def names(this_species: str | None) -> Names:
            others = (name for name in species if name != this_species)
            return Names(this_species, (*others, *fields), start)

        return cls(
            [replace(e, field_equations=field_equations).bound(names(e.name)) for e in equations]
        )

    def on(self, geometry: Geometry) -> "System":
        """Give the system as it is on this ``geometry``.

        Kernels, fields and tension act by volume, so where the geometry has a storage factor, a
        system with any of them has no energy. Nor has one that a field pulls, if that field is
        solved on a support whose shape changes.
        """
        if self.field_equations and not geometry.is_walled:
            is_pulled = any(field.sensitivity.any() for field in self.field_equations)
            return System(
                [replace(e, is_free=True, has_energy=e.has_energy and not is_pulled) for e in self]
            )
        if geometry.storage is None or not any(
            e.couplings or e.interactions or e.gamma for e in self
        ):
            return self
        return System([replace(equation, has_energy=False) for equation in self])

    def scaled(self, scales: Sequence[Scales]) -> "System":
        """Give the system with each species' scales, and the pressures that hold its ceilings.

        Species that share a ceiling share its pressure, which must bear the head of any of them.
        """
        sharers = [sizes for e, sizes in zip(self, scales) if e.of_kind(SharedCeiling)]
        head, density = max((s.head for s in sharers), default=0), max(s.density for s in scales)
        equations = []
        for equation, sizes in zip(self, scales, strict=True):
            sizes = sizes._replace(head=head) if equation.of_kind(SharedCeiling) else sizes
            equations.append(replace(equation, shared_density=density).scaled(sizes))
        return System(equations)

    def __iter__(self) -> Iterator[Equation]:
        return iter(self.equations)

    def __len__(self) -> int:
        return len(self.equations)

    @property
    def first(self) -> Equation:
        return self.equations[0]

    @property
    def names(self) -> list[str]:
        return [equation.name for equation in self if equation.name]

    @property
    def field_equations(self) -> list[FieldEquation]:
        return self.first.field_equations

    @property
    def closed(self) -> bool:
        return all(equation.closed for equation in self)

    @property
    def keeps_mass(self) -> bool:
        return all(equation.keeps_mass for equation in self)


def _with_kernels_between(
    equations: list[Equation], names: list[str], domain: Domain
) -> list[Equation]:
    """Give the ``equations`` with their interactions between species checked.

    An interaction that names its own species becomes an ordinary one. The equations have no energy
    unless each kernel between two species is felt equally in return.
    """
    r = np.ptp(domain.grid.points, axis=0).max() * np.geomspace(1e-3, 2, 60)
    felt: dict[tuple[str | None, str | None], Array] = {}
    for equation in equations:
        for term in (term for term in equation.interactions if term.species is not None):
            pair = equation.name, _checks.choice("species in an Interaction", term.species, names)
            felt[pair] = felt.get(pair, 0) + term.kernel(r)
    mutual = all(np.allclose(w, felt.get((b, a), 0), 1e-12, 0) for (a, b), w in felt.items())

    def settled(equation: Equation) -> Equation:
        pieces = [
            replace(piece, species=None)
            if isinstance(piece, Interaction) and piece.species == equation.name
            else piece
            for piece in equation.pieces
        ]
        return replace(equation, pieces=tuple(pieces), has_energy=mutual)

    return [*map(settled, equations)] if felt else equations
