"""One species' equation, as the sum of its terms states it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from .._compiled import Array
from .._functions import Function, Names, bound
from .boundary import OpenBoundary
from .ceiling import Ceiling
from .drift import Drift
from .field import Coupling, FieldEquation
from .interaction import Interaction
from .internal import PressureLaw
from .mobility import Mobility
from .potential import Potential
from .source import Source
from .tension import SurfaceTension
from .term import Energy, Piece, singularities_of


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

    laws: list[PressureLaw] = field(default_factory=list)
    potentials: list[Potential] = field(default_factory=list)
    interactions: list[Interaction] = field(default_factory=list)
    couplings: list[Coupling] = field(default_factory=list)
    drift_terms: list[Drift] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    ceilings: list[Ceiling] = field(default_factory=list)
    tensions: list[SurfaceTension] = field(default_factory=list)
    open_boundaries: list[OpenBoundary] = field(default_factory=list)
    mobility: Mobility | None = None
    name: str | None = None
    field_equations: list[FieldEquation] = field(default_factory=list)  # all the run's fields
    scales: Scales = Scales()
    has_energy: bool = True  # unless its terms and the other species' do not add up to one

    @classmethod
    def of(cls, energy: Energy) -> "Equation":
        equation = cls()
        energy.on(equation)
        return equation

    def add(self, piece: Piece) -> None:
        """Put a piece with the others of its kind."""
        kinds: dict[type, list[Any]] = {
            PressureLaw: self.laws,
            Potential: self.potentials,
            Interaction: self.interactions,
            Coupling: self.couplings,
            Drift: self.drift_terms,
            Source: self.sources,
            Ceiling: self.ceilings,
            SurfaceTension: self.tensions,
        }
        for kind, own in kinds.items():
            if isinstance(piece, kind):
                return own.append(piece)
        raise TypeError(
            f"{piece!r} is not a known kind of piece. Call its on(equation), or add its kind to "
            "Equation.add."
        )

    def bound(self, names: Names) -> "Equation":
        """With its functions as a run with these names calls them."""
        return replace(
            self,
            potentials=[bound(term, names) for term in self.potentials],
            drift_terms=[bound(term, names) for term in self.drift_terms],
            sources=[bound(term, names) for term in self.sources],
            open_boundaries=[
                o._replace(condition=bound(o.condition, names)) for o in self.open_boundaries
            ],
            mobility=self.mobility and bound(self.mobility, names),
        )

    @property
    def functions(self) -> list[Function]:
        """All the user's functions in it, but for those of its fields."""
        parts: list[Any] = [
            *self.potentials,
            *self.drift_terms,
            *self.sources,
            *self.open_boundaries,
        ]
        return [part.function for part in [*parts, *filter(None, [self.mobility])]]

    @property
    def gamma(self) -> float:
        """The surface tension."""
        return sum(term.gamma for term in self.tensions)

    @property
    def is_pulled(self) -> bool:
        """Whether δE/δρ has a part beside the pressure's."""
        return bool(self.potentials or self.interactions or self.couplings or self.gamma)

    @property
    def transports(self) -> bool:
        """Whether anything but pressure moves the mass, and so can pull it away from a wall."""
        return self.is_pulled or bool(self.drift_terms)

    @property
    def keeps_mass(self) -> bool:
        """Whether it has neither a source nor an open boundary."""
        return not (self.sources or self.open_boundaries)

    @cached_property
    def closed(self) -> bool:
        """Whether it is a closed gradient flow, whose energy falls."""
        still = not any(term.function.uses - {"x"} for term in self.potentials)
        fields = all(field_equation.closed for field_equation in self.field_equations)
        return self.has_energy and self.keeps_mass and still and fields and not self.drift_terms

    @property
    def timed(self) -> bool:
        """Whether any of its functions depends on the time."""
        fields = (
            function
            for field_equation in self.field_equations
            for function in field_equation.functions
        )
        return any("t" in function.uses for function in [*self.functions, *fields])

    @property
    def lags(self) -> bool:
        """Whether an implicit step takes a part of any interaction from an older density."""
        return any(term.treatment != "implicit" for term in self.interactions)

    @property
    def has_density_dependent_source(self) -> bool:
        """Whether what is added depends on a density, and so might explode."""
        parts: list[Any] = [*self.sources, *self.open_boundaries]
        return any(part.function.local for part in parts)

    def nonlinear_transport(self) -> str | None:
        """A dependence on a density or a field, other than of a source, flux or mobility on ρ."""
        transport = [term.function for term in self.potentials]
        transport += [term.function for term in self.drift_terms]
        transport += [f for own in self.field_equations for f in (own.source, own.decay)]
        transport += [c.function for own in self.field_equations for c in own.conditions]
        for function in [*transport, *self.functions]:
            if names := function.local - (set() if function in transport else {"rho"}):
                return f"{function.called} depends on {min(names)}"
        return None

    def exponents(self, density: float) -> list[float]:
        """For each pressure, the m for which it goes as ρ^m near ``density``."""
        return [m for law in self.laws if (m := law.exponent(density)) is not None]

    def exponent_at_low_density(self, peak: float) -> float | None:
        """The least m of any pressure, at a hundredth of the ``peak``. A ceiling's counts as 2.

        A law such as ρ + ρ² has a little over 1 there, but its tails are those of linear diffusion.
        """
        if self.gamma:  # a film meets the dry part at no angle, as the square of the distance
            return 1.5
        exponents = self.exponents(1e-2 * peak) + [2.0] * len(self.ceilings)
        exponents += [1.0 for law in self.laws if law.is_linear_when_faint(peak)]
        return min(exponents, default=None)

    def exponent_at_front(self, x: Array) -> float | None:
        """As ``exponent_at_low_density``, with the share of a mobility that vanishes with ρ."""
        exponent = self.exponent_at_low_density(self.scales.density)
        if exponent is None or self.gamma or not self.mobility:
            return exponent
        return exponent + self.mobility.power_when_faint(x, self.scales.density)

    def singularities(self) -> dict[float, float]:
        """``{a: c}`` for each part c r^a / a, a < 2, of the kernel at r = 0. a = 0 is c log r."""
        return singularities_of(self.interactions)

    def can_blow_up(self, dim: int, peak: float) -> bool:
        """Whether attraction can beat diffusion on ever smaller scales.

        Shrunk by λ, the energy of a kernel r^a / a goes as λ^(−a), and that of diffusion as
        λ^(d(m − 1)). Only the most singular part of the kernel and the stiffest pressure count.
        """
        parts = self.singularities()
        if any(term.sensitivity * term.production < 0 for term in self.couplings):
            parts = {2.0 - dim: 1.0} | parts  # close up, a field is Newton's kernel
        if not parts or parts[min(parts)] < 0 or self.gamma:
            return False
        return all(dim * (m - 1) <= 1e-9 - min(parts) for m in self.exponents(1e6 * peak))
