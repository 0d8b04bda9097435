"""The energy of an interface, γ/2 ∫ |∇ρ|²."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .term import Collector, Piece, Sampler


@dataclass(frozen=True)
class SurfaceTension(Piece):
    """Surface tension: ∂ρ/∂t = −``gamma`` div(ρ M ∇Δρ), with ∇ρ·n = 0 on the boundary.

    Alone, this term gives the thin-film equation. With it, an internal energy U need not be convex,
    and ``mobility=lambda rho: 1 - rho`` gives Cahn and Hilliard's equation.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> final = ff.solve(line, ff.SurfaceTension(1), lambda x: 0.5 + x[0], 1).final
    >>> round(float(final.density_at(0.0)), 2)  # the film has levelled
    1.0

    With ``boundary="free"`` or a ``contact_angle`` θ above 0, the support is a drop on the moving
    mesh. The energy gains γθ²/2 times the drop's area, so that |∇ρ| = θ at a contact line at rest.

    >>> drop = ff.SurfaceTension(1, contact_angle=1.5)
    >>> final = ff.solve(line, drop, lambda x: 6 * x[0] * (1 - x[0]), 1, boundary="free").final
    >>> round(float(np.ptp(final.front())), 2)  # the width is √(6 mass / θ)
    2.0
    """

    gamma: float
    contact_angle: float = 0.0
    label = "tension"
    pulls = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", _checks.number("gamma", self.gamma, least=0))
        angle = _checks.number("contact_angle", self.contact_angle, least=0)
        object.__setattr__(self, "contact_angle", angle)

    @property
    def wetting(self) -> float:
        """γθ², which is twice the energy of a unit of wet area."""
        return self.gamma * self.contact_angle**2

    @classmethod
    def sample(cls, pieces: Sequence[Any], sampler: Sampler) -> Array:
        """Give the sum of the ``pieces``' γ, and of their γθ² if any has an angle."""
        gamma, wetting = np.sum([(piece.gamma, piece.wetting) for piece in pieces], axis=0)
        return np.array([gamma, wetting] if wetting else [gamma])

    @property
    def closed(self) -> bool:
        return True

    def on(self, equation: Collector) -> None:
        if self.gamma:
            equation.add(self)
