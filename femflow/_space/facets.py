"""A space's unknowns on the facets that can carry a condition, and integrals over those."""

from functools import cache

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._geometry.domain import Facets
from .lumped import MassLumpedElement
from .space import Space


def _on_facet(element: MassLumpedElement, local: Array) -> Array:
    return element.values(np.pad(local, ((0, 0), (1, 0))))[:, element.on_facets[0]]


@cache
def _facet_rule(element: MassLumpedElement) -> tuple[Array, Array]:
    """The shares of a facet's nodes, and the matrix by which each one's load is spread over them.

    Where the nodes' rule is exact to degree 2k − 1, the load stays lumped. That of the cubic
    triangle's edges is not, so there the spread is the true mass matrix's.
    """
    d, own = element.nodes.shape[1] - 1, element.on_facets[0]
    if d == 1:
        return np.ones(1), np.ones((1, 1))
    points, weights = simplex.quadrature(d - 1)
    values = _on_facet(element, points)
    shares, mass = weights @ values, (weights * values.T) @ values
    power = 2 * element.degree - 1
    exact = np.isclose(shares @ element.nodes[own, 1] ** power, weights @ points[:, 0] ** power)
    return shares, np.eye(len(own)) if exact else mass / shares


class FacetSpace:
    """Arrays of shape (facets, nodes) have an entry for each unknown on each of the ``facets``.

    ``unknowns`` has their numbers, ``area`` the measure that each stands for, and ``outward`` the
    ``normals`` times that. ``places`` has their points.
    """

    def __init__(self, space: Space, facets: Facets) -> None:
        self.space, element = space, space.element
        self.cells, opposite = np.divmod(facets.sides, space.cell_dim + 1)
        self.in_cell = element.on_facets[opposite]
        self.unknowns = space.cell_unknowns[self.cells[:, None], self.in_cell]
        self.shares, self._spread = _facet_rule(element)
        self._is_lumped = not self._spread[0, 1:].any()
        measure, gradients = space.frames(element.nodes, self.cells)
        own = np.arange(len(self.cells))[:, None], self.in_cell
        inward = gradients[(*own, opposite[:, None])] * measure[own][:, :, None]  # Nanson's formula
        self.outward = -space.cell_dim * self.shares[:, None] * inward
        self.normals = -gradients[(*own, opposite[:, None])]
        self.normals /= np.linalg.norm(self.normals, axis=2, keepdims=True)
        self.places = space.places(element.nodes, self.cells)[own]
        self.area = np.linalg.norm(self.outward, axis=2)

    def values(self, local: Array) -> Array:
        """A facet's basis functions, at points with these barycentric coordinates in it."""
        return _on_facet(self.space.element, local)

    def basis_gradients(self, some: Array) -> Array:
        """∇φ of the cell's functions at the nodes of ``some`` facets, (facets, nodes, n, d)."""
        gradients = self.space.basis_gradients(self.space.element.nodes, self.cells[some])
        return gradients[np.arange(len(some))[:, None], self.in_cell[some]]

    def load(self, amounts: Array) -> Array:
        """∮ q φ over each facet, for each of its nodes, from the ``amounts`` q × ``area``."""
        return amounts if self._is_lumped else amounts @ self._spread.T

    def amounts(self, load: Array) -> Array:
        """The inverse of ``load``."""
        return load if self._is_lumped else np.linalg.solve(self._spread, load.T).T

    def spreading(self, slopes: Array) -> Array | float:
        """The derivative of the load less the amounts, where each amount has these ``slopes``.

        It is a matrix on the space's pattern, stored by columns.
        """
        if self._is_lumped:
            return 0.0
        pattern, own = self.space.pattern, self.in_cell
        slots = pattern.slot[self.cells[:, None, None], own[:, :, None], own[:, None, :]]
        entries = slopes[:, :, None] * (self._spread.T - np.eye(len(self.shares)))
        return np.bincount(slots.ravel(), entries.ravel(), pattern.size)

    def gathered(self, values: Array, some: Array | slice = np.s_[:]) -> Array:
        """At each unknown, the sum of its entries for ``some`` facets."""
        return np.bincount(self.unknowns[some].ravel(), values.ravel(), len(self.space))
