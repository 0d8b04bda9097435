"""A space's unknowns on the facets that can carry a condition, and integrals over those."""

from functools import cache, cached_property

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._geometry.domain import Facets
from .lumped import MassLumpedElement
from .space import Space


def _on_facet(element: MassLumpedElement, local: Array) -> Array:
    """Give a facet's basis functions at barycentric points in it, (points, functions)."""
    return element.values(np.pad(local, ((0, 0), (1, 0))))[:, element.on_facets[0]]


@cache
def _facet_rule(element: MassLumpedElement) -> tuple[Array, Array]:
    """Give each node's share of a facet's measure, and the matrix that spreads amounts into loads.

    If the nodes' rule is exact to degree 2k − 1, the load stays lumped and the matrix is the
    identity. The rule on the cubic triangle's edges is not, so there the matrix is the true mass
    matrix over the shares.
    """
    d = element.nodes.shape[1] - 1
    on_facet = element.on_facets[0]
    if d == 1:
        return np.ones(1), np.ones((1, 1))
    points, weights = simplex.quadrature(d - 1)
    values = _on_facet(element, points)
    shares = weights @ values
    mass = (weights * values.T) @ values
    power = 2 * element.degree - 1
    exact = np.isclose(
        shares @ element.nodes[on_facet, 1] ** power, weights @ points[:, 0] ** power
    )
    return shares, np.eye(len(on_facet)) if exact else mass / shares


class FacetSpace:
    """The unknowns of a ``space`` on some ``facets``, and the quadrature that they give.

    Arrays of shape (facets, nodes) have an entry for each unknown on each facet. ``unknowns`` has
    their numbers, ``places`` their points, and ``area`` the measure that each stands for.
    ``outward`` is the unit ``normals`` times ``area``.
    """

    def __init__(self, space: Space, facets: Facets) -> None:
        self.space = space
        element = space.element
        self.cells, opposite = np.divmod(facets.sides, space.cell_dim + 1)
        self.in_cell = element.on_facets[opposite]
        self.unknowns = space.cell_unknowns[self.cells[:, None], self.in_cell]
        self.shares, self._spread = _facet_rule(element)
        self._is_lumped = not self._spread[0, 1:].any()
        # Nanson's formula gives the vector area from the opposite vertex's gradient.
        measure, self._inward = self._frames(opposite)
        self.outward = -space.cell_dim * (self.shares * measure)[:, :, None] * self._inward
        self.area = np.sqrt(np.einsum("fni,fni->fn", self.outward, self.outward))

    def _frames(self, opposite: Array) -> tuple[Array, Array]:
        """Give the cell's measure and the ``opposite`` vertex's gradient at each facet's nodes."""
        space, facet = self.space, np.arange(len(self.cells))[:, None]
        if space.has_even_measure:
            measure, gradients = space.frames(space.gradient_points, self.cells)
            return measure, gradients[facet, 0, opposite[:, None]].repeat(len(self.shares), axis=1)
        measure, gradients = space.frames(space.element.nodes, self.cells)
        return measure[facet, self.in_cell], gradients[facet, self.in_cell, opposite[:, None]]

    @cached_property
    def normals(self) -> Array:
        return -self._inward / np.linalg.norm(self._inward, axis=2, keepdims=True)

    @cached_property
    def places(self) -> Array:
        places = self.space.places(self.space.element.nodes, self.cells)
        return places[np.arange(len(self.cells))[:, None], self.in_cell]

    def values(self, local: Array) -> Array:
        """Give a facet's basis functions at barycentric points in it, (points, functions)."""
        return _on_facet(self.space.element, local)

    def basis_gradients(self, facets: Array) -> Array:
        """Give ∇φ of the cell's n basis functions at these facets' nodes, (facets, nodes, n, d)."""
        gradients = self.space.basis_gradients(self.space.element.nodes, self.cells[facets])
        return gradients[np.arange(len(facets))[:, None], self.in_cell[facets]]

    def load(self, amounts: Array) -> Array:
        """Give ∮ q φ over each facet, for each of its nodes, from the ``amounts`` q × ``area``."""
        return amounts if self._is_lumped else amounts @ self._spread.T

    def amounts(self, load: Array) -> Array:
        """Give the amounts q × ``area`` that have this load. It is the inverse of ``load``."""
        return load if self._is_lumped else np.linalg.solve(self._spread, load.T).T

    def spreading(self, slopes: Array) -> Array | float:
        """Give the derivative of (load − amounts) with respect to the unknowns.

        ``slopes`` has the derivative of each amount with respect to its unknown. The result is a
        matrix on the space's pattern, stored by columns, or 0 if the load is lumped.
        """
        if self._is_lumped:
            return 0.0
        pattern, in_cell = self.space.pattern, self.in_cell
        slots = pattern.slot[self.cells[:, None, None], in_cell[:, :, None], in_cell[:, None, :]]
        entries = slopes[:, :, None] * (self._spread.T - np.eye(len(self.shares)))
        return np.bincount(slots.ravel(), entries.ravel(), pattern.size)

    def gathered(self, values: Array, facets: Array | slice = np.s_[:]) -> Array:
        """Give, at each unknown, the sum of its ``values`` on these facets, (facets, nodes)."""
        return np.bincount(self.unknowns[facets].ravel(), values.ravel(), len(self.space))
