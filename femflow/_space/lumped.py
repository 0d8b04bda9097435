"""Mass-lumped elements of degrees 1 to 3, as scikit-fem elements.

Their nodes are the points of a quadrature rule with positive weights, which is exact to degree
2k − 1. So the mass matrix can be diagonal, and the order is still k + 1. On an interval the rule is
Gauss–Lobatto's. On a triangle or a tetrahedron, bubbles are added to the polynomials of degree k:

- Cohen, Joly, Roberts and Tordjman, SIAM J. Numer. Anal. 38, 2001 (7 and 12 nodes);
- Geevers, Mulder and van der Vegt, SIAM J. Sci. Comput. 40, 2018 (15 nodes).
"""

from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import skfem
from skfem.refdom import RefLine, RefTet, RefTri

from .._compiled import Array

HIGHEST_DEGREE = {1: 3, 2: 3, 3: 2}  # by the cell's dimension


class Orbit(NamedTuple):
    """A node that is repeated on every vertex, edge or face, or lies inside the cell.

    ``place`` has its barycentric coordinates in that part of the cell, and each distinct rotation
    of them is a node too. Each of these nodes has this ``share`` of the cell's measure.
    """

    place: tuple[float, ...]
    share: float


_VERTEX, _MIDDLE, _CENTRE = (1.0,), (1 / 2, 1 / 2), (1 / 3, 1 / 3, 1 / 3)
_LOBATTO = (1 - 5**-0.5) / 2  # places the cubic interval's inner nodes
_SQRT7 = 7**0.5
_ALPHA = 0.2934695559090401  # places the cubic triangle's nodes on its edges
_BETA = (7 - _SQRT7) / 21  # places the cubic triangle's inner nodes

# By dimension and degree: the nodes, and the exponents of the barycentric monomials that are added.
_TABLE: dict[tuple[int, int], tuple[list[Orbit], list[tuple[int, ...]]]] = {
    (1, 1): ([Orbit(_VERTEX, 1 / 2)], []),
    (1, 2): ([Orbit(_VERTEX, 1 / 6), Orbit(_MIDDLE, 2 / 3)], []),
    (1, 3): ([Orbit(_VERTEX, 1 / 12), Orbit((1 - _LOBATTO, _LOBATTO), 5 / 12)], []),
    (2, 1): ([Orbit(_VERTEX, 1 / 3)], []),
    (2, 2): ([Orbit(_VERTEX, 1 / 20), Orbit(_MIDDLE, 2 / 15), Orbit(_CENTRE, 9 / 20)], [(1, 1, 1)]),
    (2, 3): (
        [
            Orbit(_VERTEX, (8 - _SQRT7) / 360),
            Orbit((1 - _ALPHA, _ALPHA), (7 + 4 * _SQRT7) / 360),
            Orbit((1 - 2 * _BETA, _BETA, _BETA), 7 * (14 - _SQRT7) / 360),
        ],
        [(2, 1, 1), (1, 2, 1)],
    ),
    (3, 1): ([Orbit(_VERTEX, 1 / 4)], []),
    (3, 2): (
        [
            Orbit(_VERTEX, 17 / 840),
            Orbit(_MIDDLE, 4 / 105),
            Orbit(_CENTRE, 27 / 280),
            Orbit((1 / 4, 1 / 4, 1 / 4, 1 / 4), 32 / 105),
        ],
        [(1, 1, 1, 0), (1, 1, 0, 1), (1, 0, 1, 1), (0, 1, 1, 1), (1, 1, 1, 1)],
    ),
}


def exponents(dim: int, degree: int) -> Array:
    """Give the exponents, (n, d + 1), of the barycentric monomials of this degree.

    They span the polynomials up to that degree.
    """
    return np.array([e for e in product(range(degree + 1), repeat=dim + 1) if sum(e) == degree])


def monomials(powers: Array, local: Array) -> Array:
    """Give the monomials with these ``powers``, (n, d + 1), at barycentric points: (points, n)."""
    table = np.ones((powers.max() + 1, *local.shape))
    for power in range(1, len(table)):
        table[power] = table[power - 1] * local
    return np.prod([table[exponent, :, a] for a, exponent in enumerate(powers.T)], axis=0).T


class MassLumpedElement(skfem.ElementH1):
    """The mass-lumped element of one dimension and degree.

    ``nodes`` has barycentric coordinates, in scikit-fem's order: on the vertices, the edges, the
    faces, and inside. ``shares`` has the rule's weights, which sum to 1. ``maxdeg`` counts the
    bubbles, and ``degree`` does not. The basis is the monomials with the exponents ``powers``,
    times the ``coefficients``.
    """

    nodal_dofs = 1

    def __init__(self, dim: int, degree: int) -> None:
        self.refdom = (RefLine, RefTri, RefTet)[dim - 1]
        self.degree = degree
        orbits, bubbles = _TABLE[dim, degree]
        corners = list(range(dim + 1))
        parts = {2: self.refdom.edges if dim == 3 else self.refdom.facets, 3: self.refdom.facets}
        parts |= {1: [[a] for a in corners], dim + 1: [corners]}
        nodes, shares, counts = [], [], {}
        for place, share in orbits:
            rotations = dict.fromkeys(tuple(np.roll(place, k)) for k in range(len(place)))
            counts[len(place)] = len(rotations)
            for part, rotation in product(parts[len(place)], rotations):
                nodes.append(np.array(rotation) @ np.eye(dim + 1)[part])
                shares.append(share)
        self.nodes, self.shares = np.array(nodes), np.array(shares)
        self.interior_dofs = counts.get(dim + 1, 0)
        self.facet_dofs = counts.get(dim, 0) if dim > 1 else 0
        self.edge_dofs = counts.get(2, 0) if dim == 3 else 0
        self.doflocs = self.nodes[:, 1:]
        self.dofnames = ["u"] * sum(counts.values())
        self.powers = np.array([*exponents(dim, degree), *bubbles])
        self.maxdeg = int(self.powers.sum(axis=1).max())
        self.coefficients = np.linalg.inv(monomials(self.powers, self.nodes))

    def values(self, local: Array) -> Array:
        """Give the basis functions at barycentric points, (points, functions)."""
        return monomials(self.powers, local) @ self.coefficients

    def gradients(self, local: Array) -> Array:
        """Give the basis functions' derivatives at barycentric points, (points, d, functions).

        The derivatives are with respect to the reference coordinates λ₁, …, λ_d.
        """
        partial = [
            exponent * monomials(np.maximum(self.powers - unit, 0), local) @ self.coefficients
            for exponent, unit in zip(self.powers.T, np.eye(local.shape[1], dtype=int))
        ]
        return np.stack([derivative - partial[0] for derivative in partial[1:]], axis=1)

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        """Give basis function i and its gradient at reference points (d, ...), for scikit-fem."""
        local = np.vstack([1 - X.sum(axis=0).ravel(), X.reshape(len(X), -1)]).T
        gradient = self.gradients(local)[:, :, i].T
        return self.values(local)[:, i].reshape(X.shape[1:]), gradient.reshape(X.shape)

    @cached_property
    def on_facets(self) -> Array:
        """The nodes on the facet opposite each vertex, (d + 1, nodes).

        Every facet lists its nodes in the same order, with the corners first.
        """
        rows = []
        for opposite, height in enumerate(self.nodes.T):
            on_facet = np.flatnonzero(height == 0)
            local = np.delete(self.nodes[on_facet], opposite, axis=1)
            rows.append(on_facet[np.lexsort([*-local.T[::-1], np.count_nonzero(local, axis=1)])])
        return np.array(rows)


@cache
def element(dim: int, degree: int) -> MassLumpedElement:
    """Give the one shared element of this kind, so that what is derived from it can be cached."""
    return MassLumpedElement(dim, degree)
