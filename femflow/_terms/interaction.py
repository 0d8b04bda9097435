"""The interaction energy ½ ∬ W(x − y) ρ(x) ρ(y)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .._geometry import simplex
from .._sums.origin import Origin
from .._sums.summation import Summation
from .._sums.table import Table
from ..kernels import Gaussian, Kernel, Power, Radial
from .term import Crowd, Piece, Sampler

TREATMENTS = ("implicit", "implicit-target", "implicit-source", "explicit")


@dataclass(frozen=True)
class Interaction(Piece):
    """The interaction energy ½ ∬ W(|x − y|) ρ(x) ρ(y), which gives ∂ρ/∂t = div(ρ ∇W∗ρ).

    Args:
        kernel: W, from ``ff.kernels``. It attracts where it rises with the distance.
        treatment: Which of x (the target) and y (the source) an implicit step takes at its new
            time. ``"implicit"`` takes both, and ``"explicit"`` neither. ``"implicit-target"`` takes
            only x, and ``"implicit-source"`` only y. The fixed mesh's targets do not move, so there
            ``"implicit-source"`` is the same as ``"implicit"``, and ``"implicit-target"`` is the
            same as ``"explicit"``.
        species: The name of another species, whose density W is then convolved with. The energy
            falls if that species feels the same kernel in return.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> springs = ff.Interaction(ff.kernels.Power(2))
    >>> final = ff.solve(line, springs, 1, np.log(2), boundary="free").final
    >>> final.front().round(2).tolist()  # half as wide
    [[0.25, 0.75]]
    """

    kernel: Kernel
    treatment: str = "implicit"
    species: str | None = None
    label = "kernel"
    pulls = True

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise InputError(
                f"kernel is {self.kernel!r}. Give one from ff.kernels, such as ff.kernels.Log(); "
                "a function of r goes inside ff.kernels.Radial."
            )
        _checks.choice("treatment", self.treatment, TREATMENTS)
        if self.species is not None:
            _checks.label("An interaction's species", self.species)

    @property
    def closed(self) -> bool:
        return True

    def head(self, crowd: Crowd) -> float:
        return crowd.mass * float(np.ptp(self.kernel(crowd.length * np.geomspace(0.02, 1, 30))))

    @classmethod
    def sample(cls, pieces: Sequence[Any], sampler: Sampler) -> Array:
        return sampler.of_distances([interaction.kernel for interaction in pieces])

    def near_origin(self) -> Origin:
        return self.kernel.near_origin

    def check_integrable(self, dim: int) -> None:
        """Raise ``InputError`` if the kernel is not integrable at r = 0 in ``dim`` dimensions."""
        kernel = self.kernel
        if (a := min(kernel.near_origin.singular, default=0)) <= -dim:
            raise InputError(
                f"The kernel {kernel!r} goes as r^{a:g} at r = 0, which is not integrable "
                f"in {dim}D, so the energy is infinite. Use a power above {-dim}."
            )

    def summation(self, dim: int, unit: float) -> Summation:
        """Give the means of summing W over pairs of points, which are measured in ``unit``."""
        self.check_integrable(dim)
        kernel, terms = self.kernel, self.kernel.parts
        powers = [(part.a, c) for c, part in terms if isinstance(part, Power)]
        by_power = {a: sum(c for b, c in powers if b == a) for a, _ in powers}
        gaussians = [(c, part.width) for c, part in terms if isinstance(part, Gaussian)]
        only_powers = by_power if len(powers) == len(terms) else None
        table = Table(
            kernel, kernel.first_derivative, kernel.near_origin.regular, unit, only_powers
        )
        return Summation(table, dim, gaussians if len(gaussians) == len(terms) else None)

    def check(self, x: Array, volumes: Array) -> None:
        """Refuse a kernel that cannot be used on a mesh with these nodes and cells."""
        smallest = simplex.edge_length(volumes.min(), x.shape[1])
        r = np.geomspace(1e-2 * smallest, np.linalg.norm(np.ptp(x, axis=0)), 2000)
        for _, part in self.kernel.parts:
            with np.errstate(all="ignore"):
                value, slope = part(r), part.first_derivative(r)
            if not (good := np.isfinite(value) & np.isfinite(slope)).all():
                raise InputError(
                    f"The kernel {part!r}, or its derivative, is NaN or infinite at r = "
                    f"{r[~good][0]:.3g}. It must be finite for all r > 0 up to the mesh's diameter."
                )
            if isinstance(part, Radial):
                _check_radial(part, r, value, slope)


def _check_radial(kernel: Radial, r: Array, value: Array, slope: Array) -> None:
    """Refuse a kernel whose rise between samples is not the integral of its derivative."""
    _checks.pointwise(f"The kernel {kernel!r}, which takes distances,", kernel.w, r)
    rise, expected = np.diff(value), np.diff(r) * (slope[1:] + slope[:-1]) / 2
    missed = np.abs(rise - expected)
    if missed.sum() > 0.05 * np.abs(rise).sum() + 1e-9 * np.abs(value).max():
        cause = "jumps" if kernel.derivative is None else "jumps, or does not match its derivative,"
        raise InputError(
            f"The kernel {kernel!r} {cause} near r = {r[missed.argmax()]:.3g}. Give a continuous "
            "function, with its own derivative or none."
        )
