"""The energy of an interface, γ/2 ∫ |∇ρ|²."""

from dataclasses import dataclass

from .. import _checks
from .term import Collector, Piece


@dataclass(frozen=True)
class SurfaceTension(Piece):
    """Surface tension: ∂ρ/∂t = −``gamma`` div(ρ M ∇Δρ), with ∇ρ·n = 0 on the boundary.

    Alone, this term gives the thin-film equation. With it, an internal energy U need not be convex,
    and ``mobility=lambda rho: 1 - rho`` gives Cahn and Hilliard's equation.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> final = ff.solve(line, ff.SurfaceTension(1), lambda x: 0.5 + x[0], 1).final
    >>> round(float(final.density_at(0.0)), 2)  # the film has levelled
    1.0
    """

    gamma: float
    label = "tension"
    pulls = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", _checks.number("gamma", self.gamma, least=0))

    @property
    def closed(self) -> bool:
        return True

    def on(self, equation: Collector) -> None:
        if self.gamma:
            equation.add(self)
