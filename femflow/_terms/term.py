"""Energies, their sums, and the equation that they state."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NoReturn

from .._sums.origin import Origin

if TYPE_CHECKING:
    from .interaction import Interaction
    from .internal import Law
    from .potential import Potential

ROUNDING = 4e-15  # of an energy, over the size of its parts


@dataclass
class Equation:
    """The pieces of ∂ρ/∂t = div(ρ ∇(U′(ρ) + V + W∗ρ)), which both meshes know how to solve."""

    laws: list["Law"] = field(default_factory=list)
    potentials: list["Potential"] = field(default_factory=list)
    interactions: list["Interaction"] = field(default_factory=list)

    @classmethod
    def of(cls, energy: "Energy") -> "Equation":
        equation = cls()
        energy.on(equation)
        return equation

    @property
    def drifts(self) -> bool:
        """Whether anything but pressure moves the mass, and so can pull it away from a wall."""
        return bool(self.potentials or self.interactions)

    def exponents(self, density: float) -> list[float]:
        """For each pressure, the m for which it goes as ρ^m near ``density``."""
        return [m for law in self.laws if (m := law.exponent(density)) is not None]

    def singularities(self) -> dict[float, float]:
        """``{a: c}`` for each part c r^a / a, a < 2, of the kernel at r = 0. a = 0 is c log r."""
        return Origin.total((1.0, term.kernel._origin) for term in self.interactions).singular

    def can_blow_up(self, dim: int, peak: float) -> bool:
        """Whether attraction can beat diffusion on ever smaller scales.

        Shrunk by λ, the energy of a kernel r^a / a goes as λ^(−a), and that of diffusion as
        λ^(d(m − 1)). Only the most singular part of the kernel and the stiffest pressure count.
        """
        parts = self.singularities()
        if not parts or parts[min(parts)] < 0:
            return False
        return all(dim * (m - 1) <= 1e-9 - min(parts) for m in self.exponents(1e6 * peak))


class Energy(ABC):
    """A free energy E(ρ). Energies add with ``+``."""

    @abstractmethod
    def on(self, equation: Equation) -> None:
        """Add this term's pieces to the equation."""

    @property
    def drifts(self) -> bool:
        """Whether it can pull mass away from a wall."""
        return Equation.of(self).drifts

    def exponents(self, density: float) -> list[float]:
        """For each pressure in this energy, the m for which it goes as ρ^m near ``density``."""
        return Equation.of(self).exponents(density)

    def singularities(self) -> dict[float, float]:
        """The singular parts of its kernel, as ``Equation.singularities`` gives them."""
        return Equation.of(self).singularities()

    def __add__(self, other: "Energy") -> "Energy":
        if not isinstance(other, Energy):
            raise TypeError(f"{other!r} is not an energy. A kernel goes inside ff.Interaction.")
        return Sum([*_terms(self), *_terms(other)])

    def __radd__(self, other: int) -> "Energy":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __mul__(self, other: object) -> NoReturn:
        raise TypeError("Energies only add. Put a factor or a sign in nu, V or the kernel.")

    __rmul__ = __sub__ = __truediv__ = __mul__


class Sum(Energy):
    def __init__(self, terms: Sequence[Energy]) -> None:
        self.terms = tuple(terms)

    def on(self, equation: Equation) -> None:
        for term in self.terms:
            term.on(equation)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def _terms(energy: Energy) -> tuple[Energy, ...]:
    return energy.terms if isinstance(energy, Sum) else (energy,)
