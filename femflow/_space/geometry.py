"""A domain with the kinds of its boundary."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .._geometry.domain import Domain
from .._geometry.periodic import Joins
from .._geometry.walls import FREE, Walls
from .bending import bent
from .space import Space


@dataclass(frozen=True)
class Symmetry:
    """A symmetry, which gives the measure the factor ``angle`` × r ** ``power``.

    ``dims`` lists the dimensions of the meshes that can have it.
    """

    angle: float
    power: int
    dims: tuple[int, ...]

    def __call__(self, r: Array) -> Array:
        return self.angle * np.maximum(r, 0) ** self.power


SYMMETRIES = {"axial": Symmetry(2 * np.pi, 1, (1, 2)), "spherical": Symmetry(4 * np.pi, 2, (1,))}


@dataclass(frozen=True)
class Geometry:
    """The domain, with coordinates measured from ``origin``, and each boundary facet's kind.

    The fixed mesh's elements have this ``degree``, and ``shifts`` and ``storage`` are as in
    ``Space``. Sides that ``joins`` has made periodic keep the kind of a wall. If the domain is a
    box in open space, ``users_domain`` is the one that the run was given, with its subdomains.
    """

    domain: Domain
    origin: Array
    kinds: Array
    degree: int = 1
    shifts: Array | None = None
    joins: Joins | None = None
    symmetry: str | None = None
    storage: Array | None = None
    users_domain: Domain | None = None

    @cached_property
    def subdomains(self) -> dict[Any, Any]:
        """A cache of what totals by subdomain have worked out from the domain."""
        return {}

    @cached_property
    def space(self) -> Space:
        """The finite-element space on the domain's mesh."""
        unknowns = self.joins.unknown_of_node if self.joins else None
        grid = self.domain.grid
        symmetry = SYMMETRIES.get(self.symmetry or "")
        return Space(grid, self.origin, unknowns, symmetry, self.degree, self.shifts, self.storage)

    @property
    def body_dim(self) -> int:
        """The dimension of the body that the mesh stands for."""
        return self.domain.grid.cell_dim + (SYMMETRIES[self.symmetry].power if self.symmetry else 0)

    @property
    def is_embedded(self) -> bool:
        """Whether the mesh is a surface or a network in a space of more dimensions."""
        return self.domain.grid.cell_dim < self.domain.grid.point_dim

    @property
    def has_free_hole(self) -> bool:
        """Whether, under a symmetry, the boundary that is nearest to the axis is free."""
        grid = self.domain.grid
        innermost = grid.points[grid.boundary[:, 0], 0].argmin()
        return self.symmetry is not None and self.kinds[innermost] == FREE

    def cause_to_stay_fixed(self) -> str | None:
        """Name a feature of the geometry that only the fixed mesh can take, or give None."""
        features = {
            f"the degree is {self.degree}": self.degree > 1,
            "the domain is periodic": self.joins is not None,
            "the mesh is a surface or a network": self.is_embedded,
            "the mesh is in (r, z)": self.symmetry is not None and self.domain.grid.cell_dim > 1,
            "there is a storage factor": self.storage is not None,
        }
        return next((name for name, present in features.items() if present), None)

    def of_degree(self, degree: int, corner_angle: float | None) -> "Geometry":
        """Give this geometry with elements of this degree, whose cells follow the smooth walls."""
        if degree == 1:
            return self
        if self.symmetry or self.is_embedded:
            cause = "the mesh is a surface or a network, and its cells are flat"
            if self.symmetry:
                cause = f"the symmetry is {self.symmetry}, and nodes on the axis would have no mass"
            raise InputError(f"degree is {degree}, but {cause}. Give degree=1.")
        straight = replace(self, degree=degree)
        apart = replace(straight, joins=None).space if self.joins else straight.space
        if (shifts := bent(apart, self.walls(corner_angle))) is None:
            return straight
        if self.joins:
            shifts = _off_the_seam(shifts, apart, straight.space)
        curved = replace(straight, shifts=shifts)
        vars(curved)["space"] = straight.space.shifted(shifts)  # saves numbering it again
        return curved

    @cached_property
    def is_walled(self) -> bool:
        """Whether no part of the boundary is free."""
        return not (self.kinds == FREE).any()

    def __reduce__(self) -> tuple[Any, ...]:  # pickle the fields, and no cached property
        return Geometry, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def container(self) -> Array:
        """The corners of the walls' facets, for pictures."""
        grid = self.domain.grid
        walls = (self.kinds != FREE) & (self.space.twin[grid.boundary_sides] < 0)
        return grid.points[grid.boundary[walls]]

    def walls(self, corner_angle: float | None) -> Walls:
        """Build the smooth walls that moving nodes slide on."""
        grid = self.domain.grid
        slack = 8 * float(np.spacing(np.abs(self.origin).max() + np.abs(grid.points).max()))
        return Walls(grid, self.kinds, corner_angle, slack)

    def place(self, point: Array) -> str:
        """Format a point in the user's coordinates, for a message."""
        return _checks.place(point + self.origin)


def _off_the_seam(shifts: Array, apart: Space, joined: Space) -> Array:
    """Carry ``shifts`` from the space whose periodic sides are ``apart`` to the ``joined`` one.

    The cells that touch the seam stay straight.
    """
    joined_shifts = np.zeros((len(joined), joined.point_dim))
    unknowns = joined.unknown_of_node
    joined_shifts[joined.cell_unknowns] = apart.in_cells(shifts)
    at_seam = (np.bincount(unknowns)[unknowns] > 1)[joined.mesh.cells].any(axis=1)
    joined_shifts[joined.cell_unknowns[at_seam]] = 0
    return joined_shifts
