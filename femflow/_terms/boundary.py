"""Boundaries that mass crosses, and periodic ones."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._compiled import Array
from .._errors import InputError
from .._functions import NAMES, Function
from .._series import TimeSeries


class Condition:
    """The condition on a boundary that mass may cross, with its datum as a ``function``.

    If the user has ``given`` a dict by species, then ``species`` has a condition for each name in
    it, and ``function`` is just 0. Otherwise ``species`` is None.
    """

    def __init__(self, name: str, given: Any, known: tuple[str, ...] = NAMES) -> None:
        self.given = given
        self.species: dict[str, Any] | None = None
        if isinstance(given, Mapping):
            kind: Any = type(self)
            self.species = {key: kind(value) for key, value in given.items()}
            given = 0.0
        self.function = Function(name, given, known=known)
        if isinstance(given, TimeSeries) and given.values[0].size > 1:
            raise InputError(
                f"{name} is a TimeSeries with rows of shape {given.values.shape[1:]}. Give one "
                "number for each time."
            )
        if self.function.constant and self.function.given.ndim:
            raise InputError(f"{name} is {given!r:.80}. Give one number, or a function.")

    def __repr__(self) -> str:
        plain = self.function.constant and self.species is None
        return f"{type(self).__name__}({self.function.given.item() if plain else self.given!r})"


class Value(Condition):
    """A boundary where ρ = ``g``: a number, a function of ``x`` and ``t``, or a dict by species.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> final = ff.solve(line, ff.Diffusion(), 0, np.inf, boundary={"left": ff.Value(2)}).final
    >>> round(final.mass, 2)
    2.0
    """

    def __init__(self, g: Any) -> None:
        super().__init__("The boundary's value", g, ("x", "t"))
        if self.function.constant and self.function.given < 0:
            raise InputError(f"The boundary's value is {g}, but it is a density. Give 0 or more.")
        if isinstance(g, TimeSeries) and g.values.min() < 0:
            raise InputError(
                f"The boundary's value is {g.values.min():g} in row {g.values.argmin()} of its "
                "TimeSeries, but a density cannot be negative. Give 0 or more."
            )


class Flux(Condition):
    """A boundary where ``q`` enters, per unit of boundary and time.

    ``q`` is a number, a function of any of ``x``, ``t`` and ``rho``, or a dict by species. With
    ``rho`` it is a Robin condition. A negative ``q`` never takes more than is there.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> final = ff.solve(line, ff.Diffusion(), 0, 3, boundary={"left": ff.Flux(2)}).final
    >>> round(final.mass, 2)
    6.0
    """

    def __init__(self, q: Any) -> None:
        super().__init__("The boundary's flux", q)


class Outflow(Condition):
    """A boundary where drift and potential carry mass out.

    Nothing comes in, and nothing diffuses across.
    """

    def __init__(self) -> None:
        super().__init__("outflow", 0.0)

    def __repr__(self) -> str:
        return "'outflow'"


class BySpecies(Condition):
    """A boundary with a separate condition for each species. None stands for a wall."""

    species: dict[str, Condition | None]

    def __init__(self, conditions: dict[str, Condition | None]) -> None:
        super().__init__("The boundary", 0.0)
        self.species = conditions

    def __repr__(self) -> str:
        return repr(self.species)


class Periodic:
    """A boundary joined to the one named ``other``, by a shift or a turn. Their nodes must match.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> ends = {"left": ff.Periodic("right")}
    >>> final = ff.solve(line, ff.Diffusion() + ff.Drift([1.0]), 1, 1, boundary=ends).final
    >>> round(float(final.density_at(1.0)), 2)  # no wall holds the mass up
    1.0
    """

    def __init__(self, other: str) -> None:
        self.other = str(other)

    def __repr__(self) -> str:
        return f"Periodic({self.other!r})"


class OpenBoundary(NamedTuple):
    """A condition, and the facets that it holds on."""

    facets: Array  # indices into the domain's ``facets``
    condition: Condition

    @property
    def function(self) -> Function:
        return self.condition.function
