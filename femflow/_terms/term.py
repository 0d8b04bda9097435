"""Terms of the equation, and their sums.

A term states itself as one or more *pieces*: a pressure law, a potential, an interaction, a
coupling to a field, a drift, a source, a ceiling or a tension. Each kind of piece says in its own
file what a run must know of it, and each mesh has a file that solves it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from typing import Any, ClassVar, NamedTuple, NoReturn, Protocol, Self

import numpy as np

from .._compiled import Array, Arrays
from .._functions import Function
from .._space.nodal import NodalValues
from .._sums.origin import Origin

ROUNDING = 4e-15  # the round-off in an energy, as a share of the size of its parts


class Collector(Protocol):
    """The object to which a term adds its pieces."""

    def add(self, piece: "Piece") -> None: ...


class _Pieces(list["Piece"]):
    """A collector that lists the pieces."""

    add = list.append


class Energy(ABC):
    """A free energy E(ρ), or another term of the equation. They add with ``+``.

    >>> isinstance(ff.Diffusion() + ff.Source(1), ff.Energy)
    True
    """

    @abstractmethod
    def on(self, equation: Collector) -> None:
        """Add this term's pieces to the equation."""

    # These three are for users. A run asks its ``Equation``.

    @property
    def drifts(self) -> bool:
        """Whether this energy can pull mass away from a wall."""
        return any(piece.transports for piece in pieces_of(self))

    def exponents(self, density: float) -> list[float]:
        """Give the m for which each of this energy's pressures goes as ρ^m near ``density``."""
        return [m for piece in pieces_of(self) if (m := piece.exponent(density)) is not None]

    def singularities(self) -> dict[float, float]:
        """Give the singular parts of this energy's kernel, as ``singularities_of`` does."""
        return singularities_of(pieces_of(self))

    def __add__(self, other: "Energy") -> "Energy":
        if not isinstance(other, Energy):
            raise TypeError(
                f"{other!r} is not an energy. A kernel goes inside ff.Interaction, and a field "
                "inside ff.Chemotaxis or ff.Charge."
            )
        return Sum([*_terms(self), *_terms(other)])

    def __radd__(self, other: int) -> "Energy":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __mul__(self, other: object) -> NoReturn:
        raise TypeError(
            "Energies only add. Put a factor or a sign inside the term: in nu, V or the kernel."
        )

    __rmul__ = __sub__ = __truediv__ = __mul__


def pieces_of(energy: Energy) -> tuple["Piece", ...]:
    """Give the pieces that an ``energy`` states, in their order."""
    energy.on(pieces := _Pieces())
    return tuple(pieces)


class Sampler(Protocol):
    """A means of evaluating the sum of some functions, at a sample of their possible arguments."""

    def of_functions(self, functions: Sequence[Function]) -> Array: ...

    def of_densities(self, functions: Sequence[Callable[[Array], Array]]) -> Array: ...

    def of_distances(self, functions: Sequence[Callable[[Array], Array]]) -> Array: ...


class Crowd(NamedTuple):
    """A species at its ceiling: the density ``rho`` at the points ``x`` (d, n) and the time ``t``.

    It has this ``mass`` and ``mobility``, in a domain of this ``length``. ``others`` has the other
    species and the fields there, and ``fields`` has the fields' equations by their names.
    """

    x: Array
    t: float
    rho: Array
    others: Arrays
    mass: float
    length: float
    mobility: float
    fields: dict[str, Any]


class Piece(Energy):
    """A term that the meshes solve as it is.

    A kind of piece sets the attributes below, and overrides the methods that concern it. The
    defaults claim nothing, so a run that relies on them is safe, if slower than it could be.
    """

    label: ClassVar[str]  # the kind's name in messages and stored runs; empty if no user states it
    pulls: ClassVar = False  # whether it adds a part to δE/δρ that is not a pressure's
    carries: ClassVar = False  # whether it moves the mass with a velocity that has no energy
    supplies: ClassVar = False  # whether it adds mass, or takes it away

    @property
    def functions(self) -> list[Function]:
        """The user's function in this piece, if it keeps one as its attribute ``function``.

        A run binds that function to the names of its species and fields, searches it for thin
        layers, and lands steps on its jumps in time.
        """
        given: Function | None = getattr(self, "function", None)
        return [] if given is None else [given]

    @property
    def nodal_values(self) -> NodalValues | None:
        """The piece's function, if the user has given it by its values at the nodes."""
        given = self.functions[0].given if self.functions else None
        return given if isinstance(given, NodalValues) else None

    def with_nodal_values(self, values: NodalValues) -> Self:
        """Give a copy of a piece that has ``nodal_values``, with these ``values`` instead."""
        piece, function = copy(self), copy(self.functions[0])
        function.given = values
        vars(piece)["function"] = function
        return piece

    @property
    def rates(self) -> list[Function]:
        """The rate at which the piece ``supplies`` mass, which by default is its function.

        A run estimates its scales of density and of growth from it.
        """
        return self.functions if self.supplies else []

    @property
    def transports(self) -> bool:
        """Whether the piece moves mass by anything but a pressure."""
        return self.pulls or self.carries

    @property
    def closed(self) -> bool:
        """Whether the piece is the gradient of an energy that does not depend on the time.

        In a flow of such pieces, no step may raise the energy.
        """
        return False

    @property
    def keeps_order(self) -> bool:
        """Whether the piece obeys a comparison principle, which keeps two solutions in order.

        Long steps may then seek the steady state. A coupling says yes, and ``has_one_steady_state``
        checks its field.
        """
        return False

    def on(self, equation: Collector) -> None:
        equation.add(self)

    def exponent(self, density: float) -> float | None:
        """Give the m for which the piece's pressure goes as ρ^m near ``density``, if it has one."""
        return None

    def near_origin(self) -> Origin:
        """Say how the piece's kernel behaves at r = 0, if it has one."""
        return Origin({}, 0.0)

    def head(self, crowd: Crowd) -> float:
        """Give a bound on the differences in δE/δρ that the piece makes across a ``crowd``.

        A ceiling's pressure has to bear them.
        """
        return 0.0

    @classmethod
    def sample(cls, pieces: Sequence[Any], sampler: Sampler) -> Array:
        """Give numbers by which ``resume`` can tell if the sum of these ``pieces`` has changed.

        By default they are samples of the pieces' functions, and the sums of their attributes that
        are floats.
        """
        rows = [_parameters(piece) for piece in pieces]
        functions = [function for piece in pieces for function in piece.functions]
        samples = sampler.of_functions(functions) if functions else np.empty(0)
        return np.append(samples, np.sum(rows, axis=0))


def _parameters(piece: Piece) -> list[float]:
    """Give a piece's attributes that are floats, but for the constant that is its function."""
    constants = [function.given for function in piece.functions if function.constant]
    floats = (value for value in vars(piece).values() if isinstance(value, float))
    return [v for v in floats if not any(np.array_equal(v, given) for given in constants)]


def singularities_of(pieces: Iterable[Piece]) -> dict[float, float]:
    """Give ``{a: c}`` for each part c r^a / a, a < 2, of the pieces' kernels at r = 0.

    a = 0 stands for c log r.
    """
    return Origin.total((1.0, piece.near_origin()) for piece in pieces).singular


class Sum(Energy):
    """A sum of ``terms``, as ``+`` gives it."""

    def __init__(self, terms: Sequence[Energy]) -> None:
        self.terms = tuple(terms)

    def on(self, equation: Collector) -> None:
        for term in self.terms:
            term.on(equation)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def _terms(energy: Energy) -> tuple[Energy, ...]:
    return energy.terms if isinstance(energy, Sum) else (energy,)
