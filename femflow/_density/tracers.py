"""Points that the mass carries: as the user gave them, and where they are at one time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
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
# A point is moved this share of the way to its cell's centre, to tell a slit's two banks apart.
INWARD = 1e-7


@dataclass(frozen=True)
class Seeds:
    """The tracers at t = 0, as ``points`` (n, d) that are measured from ``origin``.

    ``shape`` is that of the array which the user gave. If the user gave a mesh, ``kind``,
    ``cells``, ``boundaries`` and ``subdomains`` are as scikit-fem has them. ``by_name`` says that
    the tracers came in a dict by species. ``joined`` seeds have those of each of the ``species``.
    """

    points: Array
    origin: Array
    shape: tuple[int, ...]
    by_name: bool
    kind: str = ""
    cells: Array | None = None
    boundaries: Mapping[str, Array] = field(default_factory=dict)
    subdomains: Mapping[str, Array] = field(default_factory=dict)
    species: tuple["Seeds | None", ...] = field(default=(), kw_only=True)

    @classmethod
    def joined(cls, species: Sequence["Seeds | None"]) -> "Seeds | None":
        """Give the seeds of all the ``species`` that ride one flow map, one after another."""
        given = [seeds for seeds in species if seeds is not None]
        if len(species) == 1 or not given:
            return species[0]
        points = np.vstack([seeds.probes for seeds in given])
        return cls(points, given[0].origin, points.T.shape, True, species=tuple(species))

    @cached_property
    def probes(self) -> Array:
        """The points by which the seeds are located.

        Each node of a mesh is drawn slightly into one of its cells. Other seeds stay where they
        are.
        """
        centres = self.points.copy()
        if self.cells is not None:
            centres[self.cells] = self.points[self.cells].mean(axis=0)
        return self.points + INWARD * (centres - self.points)

    def is_inside_out(self) -> Array:
        """Say for each cell whether the order of its corners gives it a negative volume."""
        mesh = self.like(self.points)
        return _determinants(mesh, mesh.refdom.p.mean(axis=1, keepdims=True)) < 0

    def like(self, points: Array) -> Any:
        """Give an array or a mesh like the one that the user gave, but at these ``points``."""
        x = (points + self.origin).T.copy()
        if self.cells is None:
            return x.reshape(self.shape)
        names = (dict(named) or None for named in (self.boundaries, self.subdomains))
        return MESH_KINDS[self.kind](x, self.cells.copy(), *names, sort_t=False)


class Tracers:
    """The ``seeds`` at the places ``x``.

    ``x`` may be given as a function, which is called only if the places are asked for.
    """

    def __init__(self, seeds: Seeds, x: Array | Callable[[], Array]) -> None:
        self.seeds, self._x = seeds, x

    @property
    def x(self) -> Array:
        if callable(self._x):
            self._x = self._x()
        return self._x

    @property
    def probes(self) -> Array:
        """The seeds' ``probes``, shifted with the tracers. They hold only before any move."""
        return self.seeds.probes + (self.x - self.seeds.points)

    def by_species(self) -> list["Tracers | None"]:
        """Give each species' tracers, if the seeds were ``joined``, and else these alone."""
        parts: list[Tracers | None] = []
        first = 0
        for seeds in self.seeds.species:
            rows = slice(first, first := first + (len(seeds.points) if seeds else 0))
            parts.append(Tracers(seeds, partial(self._rows, rows, seeds)) if seeds else None)
        return parts or [self]

    def _rows(self, rows: slice, seeds: Seeds) -> Array:
        """Give the places of one species' ``seeds``, whose probes are these ``rows``."""
        return self.x[rows] + (seeds.points - seeds.probes)

    def jacobian(self) -> Array:
        """Give det ∇x at the centre of each cell of a mesh of tracers.

        It is negative where the mesh has folded.
        """
        now, start = map(self.seeds.like, (self.x, self.seeds.points))
        centre = start.refdom.p.mean(axis=1, keepdims=True)
        with np.errstate(all="ignore"):
            new, old = (_determinants(mesh, centre) for mesh in (now, start))
            return new / old

    def __reduce__(self) -> tuple[Any, ...]:
        return Tracers, (self.seeds, self.x)


def _determinants(mesh: Any, centre: Array) -> Array:
    """Give the Jacobian of each cell's map from the reference cell, at the point ``centre``."""
    element = mesh.elem()
    slopes = np.array([element.lbasis(centre, a)[1][:, 0] for a in range(len(mesh.t))])
    edges = np.einsum("iac,aj->cij", mesh.p[:, mesh.t] - mesh.p[:, mesh.t[:1]], slopes)
    if edges.shape[1] == edges.shape[2]:
        return np.linalg.det(edges)
    return np.sqrt(np.linalg.det(edges.transpose(0, 2, 1) @ edges))
