"""A function that the user gives by its values at the nodes. It is linear in each cell."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .._geometry import nearest
from .._geometry.domain import Domain
from .location import SpaceLocator
from .space import Space


@dataclass(frozen=True, eq=False, repr=False)
class NodalValues:
    """The values that the user has ``given``, one for each node of the user's mesh.

    ``on`` puts them on a ``domain``, whose coordinates are measured from ``origin``. ``values`` are
    then those at the nodes of that domain's grid. ``name`` is what messages call the function.
    """

    name: str
    given: Array
    domain: Domain | None = None
    origin: Any = None
    values: Any = None

    @classmethod
    def of(cls, name: str, given: Any) -> Any:
        """Give an array as ``NodalValues``, and a number or a function as it is."""
        if callable(given) or (array := _checks.real_array(name, given)).ndim == 0:
            return given
        if array.ndim > 1 and array.shape != (1, array.size):
            raise InputError(
                f"{name} has shape {array.shape}. Give one number, a value for each node of the "
                "mesh, or a function."
            )
        return cls(name, array.ravel())

    def on(self, domain: Domain, origin: Array) -> "NodalValues":
        """Give the function on the user's ``domain``, or after that on a refinement of it."""
        if self.domain is domain:
            return self
        if self.domain is not None:
            values = to_refinement(self.domain, domain) @ self.values
            return NodalValues(self.name, self.given, domain, origin, values)
        if len(self.given) != domain.counts[0]:
            raise InputError(
                f"{self.name} has {len(self.given)} values, and the mesh has {domain.counts[0]} "
                "nodes. Give one number, a value for each node, or a function."
            )
        values = self.given[domain.nodes]
        if not (is_finite := np.isfinite(values)).all():
            node = domain.nodes[is_finite.argmin()]
            raise InputError(
                f"{self.name} is {self.given[node]} at node {node}. Give finite numbers."
            )
        return NodalValues(self.name, self.given.copy(), domain, origin, values)

    @cached_property
    def _locator(self) -> SpaceLocator:
        assert self.domain is not None
        return SpaceLocator(Space(self.domain.grid, self.origin))

    def __call__(self, x: Array) -> Array:
        """Give the values at the points ``x`` (d, n). One off the mesh takes the nearest place."""
        points = np.ascontiguousarray(x.T - self.origin)
        cells, local = self._locator.hold(points, points, include_outside=True)
        return self._locator.space.evaluate(self.values, cells, local)

    def in_space(self, space: Space) -> Array:
        """Give the values at the unknowns of a ``space`` on the domain's grid."""
        return to_unknowns(space) @ self.values

    def __repr__(self) -> str:
        return f"<{len(self.given)} nodal values>"


def to_refinement(coarse: Domain, fine: Domain) -> sp.csr_array:
    """Give the matrix from the nodes of the user's ``coarse`` domain to those of a ``fine`` one.

    A new node that has moved out onto a curved wall takes the value on the old facet.
    """
    if fine.grid is coarse.grid:
        return sp.eye_array(len(fine.grid), format="csr")
    parents = np.empty(len(fine.grid), int)
    parents[fine.grid.cells] = coarse.cells.searchsorted(fine.cells)[:, None]
    local = nearest.barycentric(coarse.grid, parents, fine.grid.points).clip(0)
    local /= local.sum(axis=1, keepdims=True)
    places = np.arange(len(local)).repeat(local.shape[1]), coarse.grid.cells[parents].ravel()
    return sp.csr_array((local.ravel(), places), (len(fine.grid), len(coarse.grid)))


def to_unknowns(space: Space) -> sp.csr_array:
    """Give the matrix from the nodes of a ``space``'s mesh to its unknowns.

    Nodes on periodic sides that share an unknown give it their mean, weighted by their volumes.
    """
    if space.degree == 1 and not space.joined:
        return sp.eye_array(len(space), format="csr")
    space = space.without_storage
    shares = space.cell_weights / space.in_cells(space.weights)
    functions, corners = np.nonzero(space.element.nodes)
    entries = shares[:, functions] * space.element.nodes[functions, corners]
    places = space.cell_unknowns[:, functions].ravel(), space.mesh.cells[:, corners].ravel()
    return sp.csr_array((entries.ravel(), places), (len(space), len(space.mesh)))
