"""A space of continuous finite elements on a simplex mesh.

It keeps apart three pairs of things that are equal on a plain mesh:

- a *node* of the mesh and an *unknown*, which several nodes share where sides are joined;
- the dimension of a *cell* and that of a *point*, which differ on a surface;
- a cell's *volume* and its *measure*, which has any factor such as 2πr or a porosity.

Discretisations take these from the space and not from its mesh.
"""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._geometry.domain import Facets
from .._geometry.grid import Grid, connect
from . import elements
from .pattern import SparsityPattern


class Space:
    """P1 elements on ``mesh``, whose coordinates are measured from ``origin``.

    ``unknown_of_node`` numbers the unknowns from 0; by default each node has its own. The measure
    is dμ = ``measure_factor`` dx, with one factor for all cells or one for each. A function in the
    space is the array of its ``len(space)`` values.
    """

    degree = 1

    def __init__(
        self,
        mesh: Grid,
        origin: Array,
        unknown_of_node: Array | None = None,
        measure_factor: Array | float = 1.0,
    ) -> None:
        self.mesh, self.origin, self.measure_factor = mesh, origin, measure_factor
        self.cell_dim, self.point_dim = mesh.cell_dim, mesh.point_dim
        self.joined = unknown_of_node is not None
        if unknown_of_node is None:
            self.unknown_of_node, self.cell_unknowns = np.arange(len(mesh)), mesh.cells
            self._node_of_unknown = self.unknown_of_node
        else:
            self.unknown_of_node = unknown_of_node
            self.cell_unknowns = unknown_of_node[mesh.cells].astype(np.int32)
            self._node_of_unknown = np.unique(unknown_of_node, return_index=True)[1]

    def __len__(self) -> int:
        return len(self._node_of_unknown)

    def moved(self, nodes: Array) -> "Space":
        """The same space with its mesh's nodes at these places. It shares the sparsity pattern."""
        other = copy(self)
        for name in ("points", "x", "centres", "measure", "weights"):
            vars(other).pop(name, None)
        other.mesh, other.pattern = self.mesh.moved(nodes), self.pattern
        return other

    @cached_property
    def pattern(self) -> SparsityPattern:
        return SparsityPattern(self.cell_unknowns, len(self), self.point_dim)

    @cached_property
    def components(self) -> Array:
        """For each unknown, the number of the connected piece that it lies in."""
        if not self.joined:
            return self.mesh.components
        cells = self.cell_unknowns
        return connect(len(self), cells[:, 0].repeat(self.cell_dim), cells[:, 1:].ravel())

    @property
    def is_interval(self) -> bool:
        """Whether the unknowns lie in a row, so that its matrices are tridiagonal."""
        return self.point_dim == 1 and not self.joined

    @cached_property
    def points(self) -> Array:
        """Where each unknown is, (unknowns, ``point_dim``), measured from the origin."""
        return self.mesh.points[self._node_of_unknown] if self.joined else self.mesh.points

    @cached_property
    def x(self) -> Array:
        """The same as users' functions take it: (``point_dim``, unknowns), in their coordinates."""
        return (self.points + self.origin).T.copy()

    @cached_property
    def centres(self) -> Array:
        """The cells' centres, in the form of ``x``."""
        return (self.mesh.points[self.mesh.cells].mean(axis=1) + self.origin).T.copy()

    @cached_property
    def measure(self) -> Array:
        """∫ dμ over each cell."""
        return self.measure_factor * self.mesh.volumes

    @cached_property
    def weights(self) -> Array:
        """wᵢ = ∫ φᵢ dμ, the diagonal of the lumped mass matrix."""
        return self.sum_over_patches(self.measure) / self.cell_unknowns.shape[1]

    def facet_weights(self, facets: Facets) -> Array:
        """∮ φᵢ dμ over each facet, for each of its corners, (facets, corners)."""
        cells = facets.sides // (self.cell_dim + 1)
        measure_factor = np.broadcast_to(self.measure_factor, len(self.mesh.cells))[cells]
        return np.repeat(
            (measure_factor * facets.corner_areas(self.mesh.points))[:, None], self.cell_dim, 1
        )

    def basis_gradients(self, cells: Array | slice = np.s_[:]) -> Array:
        """∇φ of each basis function of these cells, (cells, functions, ``point_dim``)."""
        return simplex.volumes_and_gradients(self.mesh.points, self.mesh.cells[cells])[1]

    def value_matrices(self, form: Any, weight: Array) -> Array:
        """Each cell's matrix of a form such as ∫ c u v dμ, with c at the quadrature points."""
        return elements.value_matrices(form, self.cell_dim, self.measure, weight)

    def gradient_matrices(self, form: Any, weight: Array | float = 1.0) -> Array:
        """Each cell's matrix of a form such as ∫ C ∇u·∇v dμ.

        C is a number or a matrix, for all cells or for each.
        """
        return elements.gradient_matrices(form, self.measure, self.basis_gradients(), weight)

    def load(self, samples: Array) -> Array:
        """∫ f φᵢ dμ, from f at each cell's quadrature points."""
        rule, weights = simplex.quadrature(self.cell_dim)
        return self.assemble_vector(samples @ (weights[:, None] * rule) * self.measure[:, None])

    def assemble_vector(self, local: Array) -> Array:
        """At each unknown, the sum of its entries in the cells' vectors, (cells, functions)."""
        return np.bincount(self.cell_unknowns.ravel(), local.ravel(), len(self))

    def sum_over_patches(self, cell_values: Array) -> Array:
        """At each unknown, the sum of the values of the cells round it."""
        at_nodes = self.mesh.gather(cell_values)
        return np.bincount(self.unknown_of_node, at_nodes) if self.joined else at_nodes

    def average(self, cell_values: Array) -> Array:
        """At each unknown, the plain mean of the values of the cells round it."""
        return self.sum_over_patches(cell_values) / self.sum_over_patches(np.ones(len(cell_values)))

    def edge_vectors(self, entries: Array) -> Array:
        """xⱼ − xᵢ for these entries (i, j) of the pattern, taken in a cell that has both."""
        place = np.empty(self.pattern.size, int)
        place[self.pattern.slot.ravel()] = np.arange(self.pattern.slot.size)
        cell, first, second = np.unravel_index(place[entries], self.pattern.slot.shape)
        points, cells = self.mesh.points, self.mesh.cells
        return points[cells[cell, second]] - points[cells[cell, first]]

    def in_cells(self, values: Array, cells: Array | slice = np.s_[:]) -> Array:
        """A function's values at the unknowns of these cells, (cells, functions)."""
        return values[self.cell_unknowns[cells]]

    def evaluate(self, values: Array, cells: Array, local: Array) -> Array:
        """A function at points that have the barycentric coordinates ``local`` in these cells."""
        return (self.in_cells(values, cells) * local).sum(axis=1)
