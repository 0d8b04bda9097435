"""Terms of the equation, and their sums.

A term states itself as one or more *pieces*: a pressure law, a potential, an interaction, a
coupling to a field, a drift, a source, a ceiling or a tension. Both meshes solve those.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NoReturn, Protocol

from .._sums.origin import Origin

ROUNDING = 4e-15  # of an energy, over the size of its parts


class Collector(Protocol):
    """What a term is stated to. In a run it is an ``Equation``."""

    def add(self, piece: "Piece") -> None: ...


class _Pieces(list["Piece"]):
    """A collector that only lists them."""

    add = list.append


class Energy(ABC):
    """A free energy E(ρ), or another term of the equation. They add with ``+``.

    >>> isinstance(ff.Diffusion() + ff.Source(1), ff.Energy)
    True
    """

    @abstractmethod
    def on(self, equation: Collector) -> None:
        """Add this term's pieces to the equation."""

    def _pieces(self) -> list["Piece"]:
        self.on(pieces := _Pieces())
        return pieces

    # These three are for users. A run asks its ``Equation``.

    @property
    def drifts(self) -> bool:
        """Whether it can pull mass away from a wall."""
        return any(piece.transports for piece in self._pieces())

    def exponents(self, density: float) -> list[float]:
        """For each pressure in this energy, the m for which it goes as ρ^m near ``density``."""
        return [m for piece in self._pieces() if (m := piece.exponent(density)) is not None]

    def singularities(self) -> dict[float, float]:
        """The singular parts of its kernel, as ``singularities_of`` gives them."""
        return singularities_of(self._pieces())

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


class Piece(Energy):
    """A term that the meshes solve as it is."""

    transports = False  # whether it moves mass by anything but a pressure

    def on(self, equation: Collector) -> None:
        equation.add(self)

    def exponent(self, density: float) -> float | None:
        """The m for which its pressure goes as ρ^m near ``density``. None if it has none."""
        return None

    def near_origin(self) -> Origin:
        """How its kernel behaves at r = 0."""
        return Origin({}, 0.0)


def singularities_of(pieces: Iterable[Piece]) -> dict[float, float]:
    """``{a: c}`` for each part c r^a / a, a < 2, of their kernels at r = 0. a = 0 is c log r."""
    return Origin.total((1.0, piece.near_origin()) for piece in pieces).singular


class Sum(Energy):
    """What ``+`` gives."""

    def __init__(self, terms: Sequence[Energy]) -> None:
        self.terms = tuple(terms)

    def on(self, equation: Collector) -> None:
        for term in self.terms:
            term.on(equation)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def _terms(energy: Energy) -> tuple[Energy, ...]:
    return energy.terms if isinstance(energy, Sum) else (energy,)
