"""Energies, their sums, and the equation that they state."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

from .._functions import Function, Names, bound
from .._sums.origin import Origin

if TYPE_CHECKING:
    from .boundary import Opening
    from .ceiling import Ceiling
    from .drift import Drift
    from .field import Coupling, Medium
    from .interaction import Interaction
    from .internal import Law
    from .mobility import Mobility
    from .potential import Potential
    from .source import Source

ROUNDING = 4e-15  # of an energy, over the size of its parts


class Scales(NamedTuple):
    """The sizes of a species' quantities, which stand in for units that the user never states."""

    density: float = 1.0
    fed: float = 0.0  # the density that sources and boundaries bring
    time: float = 1.0  # the run's length, or if it has no end, that of diffusion across it
    head: float = 1.0  # the differences in δE/δρ that a ceiling may have to bear
    growth: float = 0.0  # the highest rate at which a trace grows, if no sink can end it
    linear: bool = True  # whether the whole density grows as a trace does
    depth: float = 1.0  # the share of the domain that diffusion crosses by the first saved time


@dataclass
class Equation:
    """One species' ∂ρ/∂t = div(ρ M ∇(U′(ρ) + V + W∗ρ)) − div(ρ b) + s, and its open boundaries.

    A run turns its ``ceilings`` into laws, once it knows the pressures that they must bear.
    """

    laws: list["Law"] = field(default_factory=list)
    potentials: list["Potential"] = field(default_factory=list)
    interactions: list["Interaction"] = field(default_factory=list)
    couplings: list["Coupling"] = field(default_factory=list)
    velocities: list["Drift"] = field(default_factory=list)
    sources: list["Source"] = field(default_factory=list)
    ceilings: list["Ceiling"] = field(default_factory=list)
    openings: list["Opening"] = field(default_factory=list)
    mobility: "Mobility | None" = None
    name: str | None = None
    media: list["Medium"] = field(default_factory=list)  # all the run's fields
    scales: Scales = Scales()

    @classmethod
    def of(cls, energy: "Energy") -> "Equation":
        equation = cls()
        energy.on(equation)
        return equation

    def bound(self, names: Names) -> "Equation":
        """With its functions as a run with these names calls them."""
        return replace(
            self,
            potentials=[bound(term, names) for term in self.potentials],
            velocities=[bound(term, names) for term in self.velocities],
            sources=[bound(term, names) for term in self.sources],
            openings=[o._replace(condition=bound(o.condition, names)) for o in self.openings],
            mobility=self.mobility and bound(self.mobility, names),
        )

    @property
    def functions(self) -> list[Function]:
        parts: list[Any] = [*self.potentials, *self.velocities, *self.sources, *self.openings]
        return [part.function for part in [*parts, *filter(None, [self.mobility])]]

    @property
    def drifts(self) -> bool:
        """Whether anything but pressure moves the mass, and so can pull it away from a wall."""
        return bool(self.potentials or self.interactions or self.velocities or self.couplings)

    @property
    def keeps_mass(self) -> bool:
        return not (self.sources or self.openings)

    @cached_property
    def closed(self) -> bool:
        """Whether it is a closed gradient flow, whose energy falls."""
        still = not any(term.function.uses - {"x"} for term in self.potentials)
        fields = all(medium.closed for medium in self.media)
        return self.keeps_mass and still and fields and not self.velocities

    @property
    def timed(self) -> bool:
        """Whether any of its functions depends on the time."""
        fields = (function for medium in self.media for function in medium.functions)
        return any("t" in function.uses for function in [*self.functions, *fields])

    @property
    def feeds_itself(self) -> bool:
        """Whether what is added depends on a density, and so might explode."""
        parts: list[Any] = [*self.sources, *self.openings]
        return any(part.function.local for part in parts)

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
        if any(term.sensitivity * term.production < 0 for term in self.couplings):
            parts = {2.0 - dim: 1.0} | parts  # close up, a field is Newton's kernel
        if not parts or parts[min(parts)] < 0:
            return False
        return all(dim * (m - 1) <= 1e-9 - min(parts) for m in self.exponents(1e6 * peak))


class Energy(ABC):
    """A free energy E(ρ), or another term of the equation. They add with ``+``."""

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
