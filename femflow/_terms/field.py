"""Fields that are solved on the domain, and the terms by which species make and feel them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .._functions import Function, Names
from .._geometry.domain import Domain
from .boundary import Condition, Flux
from .mobility import Mobility
from .term import Crowd, Piece, Sampler


class Field:
    """A field φ, such as a chemical signal or an electric potential, which solves

        −div(diffusivity ∇φ) + decay φ = source + what the species produce.

    Species produce the field, and feel it, through ``Chemotaxis`` and ``Charge``. If the field has
    no decay and no boundary sets its level, the mean of the right side is removed, and φ has mean
    zero. That is done in each connected piece of the mesh.

    Args:
        name: The name by which functions, probes, frames and ``State.field_at`` know the field.
        diffusivity: A number, or any other form that a mobility may take. It may depend on place
            alone.
        decay: A number, or a function of ``x``, ``t`` and the species, as uptake is.
        source: A number, or a function of ``x``, ``t`` and the species.
        boundary: A value of φ or a ``Flux`` for the whole boundary, or a dict of these by the
            boundaries' names. Either may be a function of ``x`` and ``t``. A flux may also fall
            linearly with the field, through a parameter with the field's name, which gives Robin's
            condition. Where no condition is given, there is no flux.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> terms = ff.Diffusion() + ff.Chemotaxis(ff.Field("c", decay=2))
    >>> final = ff.solve(line, terms, 1, 1).final
    >>> round(float(final.field_at("c", 0.3)), 2)  # ρ / decay
    0.5
    """

    def __init__(
        self,
        name: str,
        diffusivity: Any = 1.0,
        decay: Any = 0.0,
        source: Any = 0.0,
        boundary: Any = None,
    ) -> None:
        self.name = _checks.label("A field's name", name)
        if np.isscalar(diffusivity):
            _checks.number(f"The diffusivity of {name!r}", diffusivity, above=0)
        if not callable(decay):
            _checks.number(f"The decay of {name!r}", decay, least=0)
        if not callable(source):
            _checks.number(f"The source of {name!r}", source)
        self.diffusivity, self.decay, self.source = diffusivity, decay, source
        self.boundary = boundary

    def __repr__(self) -> str:
        return f"Field({self.name!r})"


def alike(first: Any, second: Any) -> bool:
    """Say whether two fields, or two of their arguments, state the same thing."""
    if isinstance(first, Field) and isinstance(second, Field):
        return first is second or alike(vars(first), vars(second))
    if isinstance(first, Condition) and type(first) is type(second):
        return alike(first.given, second.given)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(
            alike(first[key], second[key]) for key in first
        )
    return bool(np.array_equal(first, second))


class Coupling(Piece):
    """The link between a species and a ``field`` φ.

    The species adds ``production`` × ρ to the right side of the field's equation, and moves in the
    potential ``sensitivity`` × φ.
    """

    label = "field"
    pulls = True

    def __init__(self, field: Field, production: float, sensitivity: float) -> None:
        if not isinstance(field, Field):
            raise InputError(f"field is {field!r:.80}. Give a ff.Field, such as ff.Field('c').")
        self.field, self.production, self.sensitivity = field, production, sensitivity

    @property
    def closed(self) -> bool:
        return True

    @property
    def keeps_order(self) -> bool:
        return True

    def head(self, crowd: Crowd) -> float:
        """Bound the field by what the crowd and the source make, and by its boundary's values."""
        field = crowd.fields[self.field.name]
        x, t, rho, others, mass = crowd[:5]
        diffusivity = field.diffusivity.table
        if diffusivity is None:
            diffusivity = field.diffusivity.at(x, t)
        made = abs(self.production) * mass * (mass / rho[0]) ** (2 / len(x) - 1) if mass else 0.0
        made += float(np.abs(field.source(x, t, rho, others)).max()) * crowd.length**2 / 2
        levels = [side.function.result(x, t) for side in field.conditions if not side.flux]
        imposed = sum(float(np.abs(np.nan_to_num(values)).max()) for values in levels)
        return abs(self.sensitivity) * (made / float(np.abs(diffusivity).mean()) + imposed)

    @classmethod
    def sample(cls, pieces: Sequence[Any], sampler: Sampler) -> Array:
        """Give no samples, as those of the field's equation include its couplings."""
        return np.empty(0)


class Chemotaxis(Coupling):
    """Motion up the gradient of a ``field`` φ: ∂ρ/∂t = −div(``chi`` ρ ∇φ).

    The species adds ``production`` × ρ to the right side of the field's equation. With ``chi=0``
    it produces the field but does not feel it. With ``production=0`` as well, the term only brings
    the field into the run, for other functions to read.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> signal = ff.Field("c", boundary={"left": 0, "right": 1})
    >>> final = ff.solve(line, ff.Diffusion() + ff.Chemotaxis(signal, production=0), 1, 5).final
    >>> round(float(final.density_at(1.0)), 2)  # 1 / (1 − 1/e)
    1.58
    """

    def __init__(self, field: Field, chi: float = 1.0, production: float = 1.0) -> None:
        self.chi = _checks.number("chi", chi)
        super().__init__(field, _checks.number("production", production), -self.chi)

    def __repr__(self) -> str:
        return f"Chemotaxis({self.field!r}, chi={self.chi}, production={self.production})"


class Charge(Coupling):
    """A charge ``z`` in an electric potential φ, the ``field``: ∂ρ/∂t = div(z ρ ∇φ).

    The species adds z ρ to the right side of the field's equation.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> phi = ff.Field("phi", diffusivity=1e3, boundary={"left": 0, "right": 1})
    >>> final = ff.solve(line, ff.Diffusion() + ff.Charge(phi, +1), 1, 5).final
    >>> round(float(final.density_at(0.0)), 2)  # 1 / (1 − 1/e)
    1.58
    """

    def __init__(self, field: Field, z: float) -> None:
        self.z = _checks.number("z", z)
        super().__init__(field, self.z, self.z)

    def __repr__(self) -> str:
        return f"Charge({self.field!r}, {self.z})"


class FieldCondition(NamedTuple):
    """A field's condition on the boundary ``name``, or on all of it: a flux, or else a value."""

    name: str | None
    sides: Array  # a mask over the domain's ``facets``
    function: Function
    flux: bool


class FieldEquation:
    """A field's equation on a domain.

    ``production`` and ``sensitivity`` have an entry for each species. If the sensitivity is the
    same ``ratio`` times the production for every species, the field has an energy. It is that ratio
    times the maximum over φ of ∫ f φ − ½ ∫ (D |∇φ|² + decay φ²), where f is the right side.
    """

    def __init__(
        self,
        field: Field,
        domain: Domain,
        couplings: Sequence[list[Coupling]],
        species: list[str],
        start: float = 0.0,
    ) -> None:
        """Set up the equation from a list of ``couplings`` for each species.

        ``species`` has the species' names, if they have any. The run begins at the time ``start``.
        """
        self.name = name = field.name
        by_species = [[c for c in terms if c.field.name == name] for terms in couplings]
        self.production = np.array(
            [sum(c.production for c in terms) for terms in by_species], float
        )
        self.sensitivity = np.array(
            [sum(c.sensitivity for c in terms) for terms in by_species], float
        )
        self.ratio = float(self.production @ self.sensitivity) / (
            float(self.production @ self.production) or 1.0
        )
        fields = {term.field.name for terms in couplings for term in terms}
        self._bind(field, domain, species, fields, start)

    def _bind(
        self, field: Field, domain: Domain, species: list[str], fields: set[str], start: float
    ) -> None:
        """Make the field's functions, as a run with these species and fields calls them."""
        name = field.name
        names = Names(species[0]) if len(species) == 1 else Names(None, tuple(species))
        names = names._replace(others=(*names.others, *sorted(fields)), start=start)
        self.diffusivity = Mobility.of(field.diffusivity, domain, f"diffusivity of {name!r}", True)
        self.diffusivity.function = self.diffusivity.function.bound(names)
        self.decay = Function(f"The decay of {name!r}", field.decay).bound(names)
        self.source = Function(f"The source of {name!r}", field.source).bound(names)
        for function in (self.source, self.decay):
            if used := function.uses & fields:
                raise InputError(
                    f"{function.name} depends on the field {min(used)!r}, but a field's equation "
                    "is linear. Use its decay, or state it as a quickly diffusing species."
                )
        boundary = {} if field.boundary is None else field.boundary
        self.conditions = [
            self._condition(domain, side, value, names)
            for side, value in (
                boundary.items() if isinstance(boundary, Mapping) else [(None, boundary)]
            )
        ]

    def _condition(self, domain: Domain, name: Any, value: Any, names: Names) -> FieldCondition:
        """Give the condition that one entry of the user's ``boundary`` states."""
        sides = domain.facets.outer if name is None else domain.named(name)
        flux = isinstance(value, Flux)
        what = f"The boundary's {'flux' if flux else 'value'} of {self.name!r}"
        value = value.given if isinstance(value, Condition) else value
        value = value if callable(value) else _checks.number(what, value)
        known = ("x", "t", self.name) if flux else ("x", "t")
        function = Function(what, value, known=known).bound(names)
        return FieldCondition(None if name is None else str(name), sides, function, flux)

    def imposed(self, x: Array, t: float) -> float:
        """Give the largest value that a condition gives the field, were it at the points ``x``."""
        values = [side.function.result(x, t) for side in self.conditions if not side.flux]
        return max((float(np.nan_to_num(part).max()) for part in values), default=0.0)

    @property
    def functions(self) -> list[Function]:
        """All the user's functions in the field's equation and its boundary conditions."""
        conditions = (condition.function for condition in self.conditions)
        return [self.diffusivity.function, self.decay, self.source, *conditions]

    @property
    def closed(self) -> bool:
        """Whether the species flow down an energy that includes the field's."""
        is_proportional = np.allclose(
            self.sensitivity, self.ratio * self.production, rtol=1e-12, atol=0
        )
        is_constant = not any(function.uses - {"x", self.name} for function in self.functions)
        return is_constant and (is_proportional or not self.production.any())
