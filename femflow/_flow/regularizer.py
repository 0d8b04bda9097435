"""The Laplacian regularizer."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from . import forms
from .flowmap import FlowMap

_AUTO = 0.02  # ε over |K|^(2/d)


@dataclass(frozen=True)
class Laplacian:
    """The regularizer ε ∫ ∇u : ∇φ, on the reference mesh.

    With ``on="velocity"``, u = ẋ: a drag, which leaves steady states alone. With ``on="map"``,
    u = x − X: a spring, whose energy ½ ε ∫ |∇u|² is counted in the run's energy.
    ``weighted`` puts ρ₀ under the integral.
    """

    eps: float
    on: Literal["velocity", "map"] = "velocity"
    weighted: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "eps", _checks.number("eps", self.eps, least=0))
        _checks.choice("regularizer target", self.on, ["velocity", "map"])
        if not isinstance(self.weighted, bool | np.bool_):
            raise InputError(f"weighted is {self.weighted!r}. Give True or False.")
        object.__setattr__(self, "weighted", bool(self.weighted))


Regularizer = Laplacian | Literal["auto"] | None


def regularize(flow: FlowMap, regularizer: Regularizer) -> tuple[Array, Array | None]:
    """The matrix that multiplies the velocity, and the one, if any, on the displacement."""
    grid = flow.grid
    density = flow.material.cell_mass / grid.volumes
    if regularizer is None:
        return flow.mass_matrix, None
    if isinstance(regularizer, Laplacian):
        weight = regularizer.eps * (density if regularizer.weighted else np.ones_like(density))
        matrix = flow.assemble(forms.laplacian, weight[:, None])
        if regularizer.on == "map":
            return flow.mass_matrix, matrix
        return flow.mass_matrix + matrix, None
    # Empty cells have no mass to move them, so they get a drag that carries them along.
    weight = np.where(density > 1e-30 * density.max(), density * (grid.dim > 1), 1e-3 * density.max())
    if not weight.any():
        return flow.mass_matrix, None
    weight *= _AUTO * grid.volumes ** (2 / grid.dim)
    return flow.mass_matrix + flow.assemble(forms.laplacian, weight[:, None]), None
