"""The constraint that the density stays under a level."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .internal import PressureLaw
from .term import Piece, Sampler

_GIVE = 0.007  # the share by which the density passes the level, under the most pressure foreseen


@dataclass(frozen=True)
class Ceiling(Piece):
    """The constraint ρ ≤ ``level``, as in a crowd or a Hele-Shaw flow.

    A pressure acts where ρ reaches the level. With ``shared``, the constraint is on the sum of the
    species that have this term.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> terms = ff.Ceiling(1) + ff.Potential(lambda x: x[0])
    >>> final = ff.solve(line, terms, 0.5, 2).final
    >>> round(float(final.density_at(0.2)), 1)  # packed on the left
    1.0
    """

    level: float
    shared: bool = field(default=False, kw_only=True, repr=False)
    label = "ceiling"

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", _checks.number("level", self.level, above=0))
        _checks.flag("shared", self.shared)

    @property
    def closed(self) -> bool:
        return True

    @classmethod
    def sample(cls, pieces: Sequence[Any], sampler: Sampler) -> Array:
        return np.array([min(ceiling.level for ceiling in pieces)])

    def holding(self, head: float) -> Piece:
        """Give the piece by which a run holds the ceiling, against the same ``head``."""
        return self.law(head)

    def law(self, head: float) -> "Penalty":
        """Give the pressure that holds the ceiling against a difference ``head`` in δE/δρ."""
        return Penalty(self.level, head / _GIVE**2)


@dataclass(frozen=True)
class Penalty(PressureLaw):
    """The pressure law that enforces a ceiling, with U′ = ``strength`` × (ρ / ``level`` − 1)₊².

    U′ has a slope of zero where the penalty sets in.
    """

    level: float
    strength: float
    label = ""
    on_cell_means = True

    def _excess(self, rho: Array) -> Array:
        return np.maximum(rho / self.level - 1, 0)

    def specific(self, rho: Array) -> Array:
        return self.strength * self.level * self._excess(rho) ** 3 / (3 * rho)

    def pressure(self, rho: Array) -> Array:
        excess = self._excess(rho)
        return self.strength * excess**2 * (rho - self.level * excess / 3)

    def stiffness(self, rho: Array) -> Array:
        return 2 * self.strength * self._excess(rho) * rho**2 / self.level

    def exponent(self, density: float) -> float:
        return 2.0 if density < 0.9 * self.level else 200.0
