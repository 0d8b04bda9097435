"""Points that the mass carries: as the user gave them, and where they are at one time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import skfem

from .._compiled import Array

MESH_KINDS = {
    "line": skfem.MeshLine1,
    "triangle": skfem.MeshTri1,
    "quad": skfem.MeshQuad1,
    "tetra": skfem.MeshTet1,
    "hexahedron": skfem.MeshHex1,
}
INWARD = 1e-7  # the share of the way to a cell's centre that tells a slit's two banks apart


@dataclass(frozen=True)
class Seeds:
    """The tracers at t = 0: ``points`` (n, d) from the ``origin``, given in some ``shape``.

    Those of a mesh have its ``kind`` and ``cells``, as scikit-fem has them, and its names.
    ``by_name`` says that they came in a dict by species.
    """

    points: Array
    origin: Array
    shape: tuple[int, ...]
    by_name: bool
    kind: str = ""
    cells: Array | None = None
    boundaries: Mapping[str, Array] = field(default_factory=dict)
    subdomains: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def probes(self) -> Array:
        """The points by which they are located. A mesh's nodes are drawn into a cell of theirs."""
        centres = self.points.copy()
        if self.cells is not None:
            centres[self.cells] = self.points[self.cells].mean(axis=0)
        return self.points + INWARD * (centres - self.points)

    def like(self, points: Array) -> Any:
        """The same kind of thing as the user gave, at these ``points``."""
        x = (points + self.origin).T.copy()
        if self.cells is None:
            return x.reshape(self.shape)
        names = (dict(own) or None for own in (self.boundaries, self.subdomains))
        return MESH_KINDS[self.kind](x, self.cells.copy(), *names, sort_t=False)


class Tracers:
    """The ``seeds`` at the places ``x``, which may be worked out only if they are asked for."""

    def __init__(self, seeds: Seeds, x: Array | Callable[[], Array]) -> None:
        self.seeds, self._x = seeds, x

    @property
    def x(self) -> Array:
        if callable(self._x):
            self._x = self._x()
        return self._x

    @property
    def probes(self) -> Array:
        """As those of the seeds, for as long as they have not moved."""
        return self.seeds.probes + (self.x - self.seeds.points)

    def jacobian(self) -> Array:
        """For a mesh: det ∇x at the centre of each cell, which is negative where it has folded."""
        now, start = map(self.seeds.like, (self.x, self.seeds.points))
        centre = start.refdom.p.mean(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            new, old = (_determinants(mesh, centre) for mesh in (now, start))
            return new / old

    def __reduce__(self) -> tuple[Any, ...]:
        return Tracers, (self.seeds, self.x)


def _determinants(mesh: Any, centre: Array) -> Array:
    element = mesh.elem()
    slopes = np.array([element.lbasis(centre, a)[1][:, 0] for a in range(len(mesh.t))])
    edges = np.einsum("iac,aj->cij", mesh.p[:, mesh.t] - mesh.p[:, mesh.t[:1]], slopes)
    if edges.shape[1] == edges.shape[2]:
        return np.linalg.det(edges)
    return np.sqrt(np.linalg.det(edges.transpose(0, 2, 1) @ edges))
