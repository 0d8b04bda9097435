"""One species' equation, as the sum of its terms states it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

from .._compiled import Array
from .._functions import Function, Names, bound
from .boundary import OpenBoundary
from .ceiling import Ceiling
from .drift import Drift
from .field import Coupling, FieldEquation
from .gradient import refuse_gradient
from .interaction import Interaction
from .internal import InternalEnergy, PressureLaw
from .mobility import Mobility
from .potential import Potential
from .shared import SharedPressure
from .source import Source
from .tension import SurfaceTension
from .term import Energy, Piece, pieces_of, singularities_of


class Scales(NamedTuple):
    """The sizes of a species' quantities, which stand in for units that the user never states."""

    density: float = 1.0
    fed: float = 0.0  # the density that sources and boundaries bring
    time: float = 1.0  # the run's length, or if it has no end, that of diffusion across it
    head: float = 1.0  # the differences in δE/δρ that a ceiling may have to bear
    growth: float = 0.0  # the highest rate at which a trace grows, if no sink can end it
    linear: bool = True  # whether the whole density grows as a trace does
    depth: float = 1.0  # the share of the domain that diffusion crosses by the first saved time


Kind = TypeVar("Kind")


@dataclass(frozen=True)
class Equation:
    """One species' ∂ρ/∂t = div(ρ M ∇(U′(ρ) + V + W∗ρ)) − div(ρ b) + s, and its open boundaries.

    The equation is the sum of its ``pieces``. Its properties are worked out from theirs, so a new
    kind of piece needs no change here. The lists of one kind of piece, such as ``laws``, are for
    the code that solves that kind.
    """

    pieces: tuple[Piece, ...] = ()
    open_boundaries: list[OpenBoundary] = field(default_factory=list)
    mobility: Mobility | None = None
    name: str | None = None
    field_equations: list[FieldEquation] = field(default_factory=list)  # all the run's fields
    scales: Scales = Scales()
    has_energy: bool = True  # false if the terms of all the species derive from no one energy
    is_free: bool = False  # whether a boundary is free, so that fields are solved on the support
    shared_density: float = 1.0  # the scale of the sum of the species that share a pressure
    members: tuple["Equation", ...] = ()  # the species, if this is the equation of their sum

    @classmethod
    def of(cls, energy: Energy) -> "Equation":
        """Give the equation that a sum of terms states."""
        pieces = pieces_of(energy)
        for piece in pieces:
            if not (isinstance(piece, Piece) and hasattr(piece, "label")):
                raise TypeError(
                    f"{piece!r} is not a known kind of piece. Call its on(equation), or if it is "
                    "a new kind, give it a label."
                )
        return cls(pieces)

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        """Give the pieces of one ``kind``, in the order in which they were stated."""
        return [piece for piece in self.pieces if isinstance(piece, kind)]

    @cached_property
    def laws(self) -> list[PressureLaw]:
        return self.of_kind(PressureLaw)  # type: ignore[type-abstract]

    @cached_property
    def all_laws(self) -> list[PressureLaw]:
        """The species' own pressure laws, and those that it shares."""
        return [*self.laws, *(shared.law for shared in self.of_kind(SharedPressure))]

    @cached_property
    def potentials(self) -> list[Potential]:
        return self.of_kind(Potential)

    @cached_property
    def interactions(self) -> list[Interaction]:
        return self.of_kind(Interaction)

    @cached_property
    def couplings(self) -> list[Coupling]:
        return self.of_kind(Coupling)

    @cached_property
    def drifts(self) -> list[Drift]:
        return self.of_kind(Drift)

    @cached_property
    def sources(self) -> list[Source]:
        return self.of_kind(Source)

    @cached_property
    def supply_rates(self) -> list[Function]:
        """The rates at which all the pieces add mass: those of the sources, and of any others."""
        return [rate for piece in self.pieces for rate in piece.rates]

    @cached_property
    def ceilings(self) -> list[Ceiling]:
        return self.of_kind(Ceiling)

    @cached_property
    def gamma(self) -> float:
        """The surface tension γ."""
        return sum(tension.gamma for tension in self.of_kind(SurfaceTension))

    @cached_property
    def wetting(self) -> float:
        """The sum of the tensions' γθ², where θ is the contact angle."""
        return sum(tension.wetting for tension in self.of_kind(SurfaceTension))

    def bound(self, names: Names) -> "Equation":
        """Give the equation with its functions as a run with these ``names`` calls them."""
        for law in self.of_kind(InternalEnergy):
            refuse_gradient("U", law.U, names)
        return replace(
            self,
            pieces=tuple(bound(p, names) if p.functions else p for p in self.pieces),
            open_boundaries=[
                o._replace(condition=bound(o.condition, names)) for o in self.open_boundaries
            ],
            mobility=self.mobility and bound(self.mobility, names),
        )

    def scaled(self, scales: Scales) -> "Equation":
        """Give the equation with its ``scales``, and with the pressures that hold its ceilings."""
        penalties = (ceiling.holding(scales.head) for ceiling in self.ceilings)
        return replace(self, scales=scales, pieces=(*self.pieces, *penalties))

    @cached_property
    def functions(self) -> list[Function]:
        """All the user's functions in the equation, except those of its fields."""
        functions = [function for piece in self.pieces for function in piece.functions]
        functions += [open_boundary.function for open_boundary in self.open_boundaries]
        return [*functions, self.mobility.function] if self.mobility else functions

    @cached_property
    def is_pulled(self) -> bool:
        """Whether δE/δρ has a part besides the pressure's."""
        return any(piece.pulls for piece in self.pieces)

    @cached_property
    def transports(self) -> bool:
        """Whether anything but pressure moves the mass, and so can pull it away from a wall."""
        return any(piece.transports for piece in self.pieces)

    @cached_property
    def is_supplied(self) -> bool:
        """Whether any piece adds mass or takes it away, as a source does."""
        return any(piece.supplies for piece in self.pieces)

    @cached_property
    def keeps_mass(self) -> bool:
        """Whether the equation has neither a supply nor an open boundary."""
        return not (self.is_supplied or self.open_boundaries)

    @property
    def has_gradient_mobility(self) -> bool:
        """Whether the mobility depends on ∇ρ."""
        return self.mobility is not None and self.mobility.has_gradient

    @property
    def fills_domain(self) -> bool:
        """Whether a moving mesh must fill the domain, because a field is solved on all of that."""
        return bool(self.field_equations) and not self.is_free

    def source_at(self, x: Array, t: float, rho: Array) -> Array | float:
        """Give the sum of the sources, where any ``members`` have equal shares of ``rho``."""
        part = rho / (len(self.members) or 1)
        others = {str(member.name): part for member in self.members}
        return sum((term.function.result(x, t, part, others) for term in self.sources), 0.0)

    @property
    def only_diffuses(self) -> bool:
        """Whether the pressure is all that changes the density."""
        return self.keeps_mass and not self.transports

    @cached_property
    def closed(self) -> bool:
        """Whether the equation is a closed gradient flow, whose energy falls."""
        is_gradient_flow = self.has_energy and all(piece.closed for piece in self.pieces)
        fields_are_closed = all(equation.closed for equation in self.field_equations)
        return is_gradient_flow and self.keeps_mass and fields_are_closed

    @property
    def timed(self) -> bool:
        """Whether any function of the equation or of its fields depends on the time."""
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
        functions = [f for piece in self.pieces if piece.supplies for f in piece.functions]
        functions += [open_boundary.function for open_boundary in self.open_boundaries]
        return any(function.variables for function in functions)

    def nonlinear_transport(self) -> str | None:
        """Name a function that depends on a density or a field, if there is one.

        A source, a flux or a mobility that depends only on the species' own density does not count.
        Nor does a source that names the ``members``. With a free boundary, a source may name a
        field too, and the fields' own functions do not count.
        """
        transport = [f for piece in self.pieces if piece.transports for f in piece.functions]
        for equation in [] if self.is_free else self.field_equations:
            transport += [equation.source, equation.decay]
            transport += [condition.function for condition in equation.conditions]
        carried = {"rho", *(member.name for member in self.members)}
        carried |= {equation.name for equation in self.field_equations if self.is_free}
        sources = [term.function for term in self.sources]
        for function in [*transport, *self.functions]:
            allowed = (
                set() if function in transport else carried if function in sources else {"rho"}
            )
            if names := function.variables - allowed:
                return f"{function.name_in_sentence} depends on {min(names)}"
        return None

    def exponents(self, density: float) -> list[float]:
        """Give the m for which each pressure goes as ρ^m near ``density``."""
        return [m for law in self.all_laws if (m := law.exponent(density)) is not None]

    def exponent_at_low_density(self, peak: float) -> float | None:
        """Give the least exponent m of any pressure, at a hundredth of the ``peak`` density.

        A ceiling counts as m = 2. A law such as ρ + ρ² has an m a little over 1 there, but it
        counts as 1, because its tails are those of linear diffusion. Give None if there is no
        pressure.
        """
        if self.gamma:  # a film meets the dry part at no angle, as the square of the distance
            return 1.5
        exponents = self.exponents(1e-2 * peak) + [2.0] * len(self.ceilings)
        exponents += [1.0 for law in self.all_laws if law.is_linear_when_faint(peak)]
        return min(exponents, default=None)

    def exponent_at_front(self, x: Array) -> float | None:
        """Give ``exponent_at_low_density``, plus k if the mobility vanishes as ρᵏ.

        A mobility of the gradient changes it as ``MobilityFunction.exponent_at_front`` says.
        The mobility is sampled at the points ``x`` (d, n).
        """
        exponent = self.exponent_at_low_density(self.scales.density)
        if exponent is None or self.gamma or not self.mobility:
            return exponent
        return self.mobility.exponent_at_front(x, self.scales.density, exponent)

    def has_limited_flux(self, x: Array) -> bool:
        """Say whether the flux stays bounded however steep ρ is, at the points ``x`` (d, n)."""
        return self.mobility is not None and self.mobility.saturates(x, self.scales.density)

    def singularities(self) -> dict[float, float]:
        """Give ``{a: c}`` for each part c r^a / a, a < 2, of the kernel at r = 0.

        a = 0 stands for c log r.
        """
        return singularities_of(self.interactions)

    def can_blow_up(self, dim: int, peak: float) -> bool:
        """Say whether attraction can beat diffusion on ever smaller scales.

        If the density is shrunk by a factor λ, the energy of a kernel r^a / a goes as λ^(−a), and
        that of diffusion as λ^(d(m − 1)). Only the most singular part of the kernel and the
        stiffest pressure count.
        """
        parts = self.singularities()
        if any(term.sensitivity * term.production < 0 for term in self.couplings):
            parts = {2.0 - dim: 1.0} | parts  # close up, a field is Newton's kernel
        if not parts or parts[min(parts)] < 0 or self.gamma:
            return False
        return all(dim * (m - 1) <= 1e-9 - min(parts) for m in self.exponents(1e6 * peak))
