"""A space of continuous, mass-lumped finite elements on a simplex mesh.

It keeps apart three pairs of things that are equal for P1 elements on a plain mesh:

- a *node* of the mesh and an *unknown*: a higher degree has more unknowns, and nodes share one
  where sides are joined;
- the dimension of a *cell* and that of a *point*, which differ on a surface;
- a cell's *volume* and its *measure*, which has any bend, and any factor such as 2πr or a porosity.

Discretisations take these from the space and not from its mesh.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._geometry.grid import Grid, connect_rows
from . import elements, linear_elements, lumped
from .numbering import number_points
from .pattern import SparsityPattern

Cells = Array | slice
ALL = np.s_[:]


class Space:
    """The elements of one ``degree`` on ``mesh``, whose coordinates are measured from ``origin``.

    ``unknown_of_node`` numbers the vertices' unknowns from 0; by default no two vertices share one.
    The other unknowns follow. The measure is dμ = dx, times the ``factor`` of any symmetry.
    ``shifts`` moves the unknowns from their places in the straight cells, and the cells that it
    bends are isoparametric. ``storage`` is the factor S, for each cell or for each node of each
    cell. Masses are weighted by S dμ, but S enters no term with a gradient.

    A function in the space is the array of its ``len(space)`` values. A place within a cell is
    called ``local``, and is in barycentric coordinates.
    """

    def __init__(
        self,
        mesh: Grid,
        origin: Array,
        unknown_of_node: Array | None = None,
        factor: Callable[[Array], Array] | None = None,
        degree: int = 1,
        shifts: Array | None = None,
        storage: Array | None = None,
    ) -> None:
        self.mesh, self.origin, self.factor, self.storage = mesh, origin, factor, storage
        self.cell_dim, self.point_dim = mesh.cell_dim, mesh.point_dim
        self.degree = degree
        self.element = lumped.element(mesh.cell_dim, degree)
        self.joined = unknown_of_node is not None
        self.shifts = shifts
        if unknown_of_node is None:
            self.unknown_of_node, self.cell_unknowns = np.arange(len(mesh)), mesh.cells
        else:
            self.unknown_of_node = unknown_of_node
            self.cell_unknowns = unknown_of_node[mesh.cells].astype(np.int32)
        if degree > 1:
            self.cell_unknowns = number_points(self.twin, self.cell_unknowns, self.element.nodes)
        self._is_mesh = degree == 1 and not self.joined  # whether the unknowns are its nodes
        self._count = len(mesh) if self._is_mesh else int(self.cell_unknowns.max()) + 1

    def __len__(self) -> int:
        return self._count

    def _copy(self) -> "Space":
        """Give a copy with the same numbering, less the cached values that depend on the points."""
        space = copy(self)
        vars(space).pop("without_storage", None)
        vars(space).pop("plain_matrices", None)
        for name in ("points", "x", "centres", "is_bent", "cell_weights", "measure", "weights"):
            vars(space).pop(name, None)
        return space

    def moved(self, nodes: Array) -> "Space":
        """Give this space with its mesh's nodes at these places. It shares the sparsity pattern."""
        space = self._copy()
        space.mesh = self.mesh.moved(nodes)
        space.pattern = self.pattern
        return space

    def shifted(self, shifts: Array | None) -> "Space":
        """Give this space with its cells bent by these ``shifts``."""
        space = self._copy()
        space.shifts = shifts
        return space

    @cached_property
    def without_storage(self) -> "Space":
        """This space with no storage factor, for what acts per volume, as sources and fields do."""
        if self.storage is None:
            return self
        space = self._copy()
        space.storage = None
        space.pattern = self.pattern
        return space

    @cached_property
    def twin(self) -> Array:
        """Each side's twin, as in ``Grid.twin``, but with the joined sides paired too."""
        if not self.joined:
            return self.mesh.twin
        twin = self.mesh.twin.copy()
        sides = self.mesh.boundary_sides
        keys = np.sort(self.unknown_of_node[self.mesh.boundary], axis=1)
        order = np.lexsort(keys.T)
        first = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
        side, partner = sides[order[first]], sides[order[first + 1]]
        twin[side], twin[partner] = partner, side
        return twin

    @cached_property
    def pattern(self) -> SparsityPattern:
        return SparsityPattern(self.cell_unknowns, len(self), self.point_dim)

    @cached_property
    def components(self) -> Array:
        """The number of the connected piece that each unknown lies in."""
        if self._is_mesh:
            return self.mesh.components
        return connect_rows(len(self), self.cell_unknowns)

    @property
    def is_interval(self) -> bool:
        """Whether the unknowns lie in a row, so that the space's matrices are tridiagonal."""
        return self.point_dim == 1 and self._is_mesh

    @property
    def is_plain(self) -> bool:
        """Whether these are P1 elements on a flat mesh, with no joined sides and the measure dx."""
        has_factor = self.factor is not None or self.storage is not None
        return self._is_mesh and self.cell_dim == self.point_dim and not has_factor

    @property
    def has_even_measure(self) -> bool:
        """Whether the elements are linear, and the measure is spread evenly over each cell."""
        return self.degree == 1 and self.factor is None

    @cached_property
    def is_bent(self) -> Array:
        """A mask of the cells that ``shifts`` bends."""
        if self.shifts is None:
            return np.zeros(len(self.mesh.cells), bool)
        return self.in_cells(np.abs(self.shifts).sum(axis=1)).sum(axis=1) > 0

    @cached_property
    def points(self) -> Array:
        """The unknowns' points, (unknowns, ``point_dim``), measured from the origin."""
        if self._is_mesh:
            return self.mesh.points
        points = np.empty((len(self), self.point_dim))
        points[self.cell_unknowns] = self.element.nodes @ self.mesh.points[self.mesh.cells]
        return points if self.shifts is None else points + self.shifts

    def for_users(self, points: Array) -> Array:
        """Convert points, (..., ``point_dim``), to the form that users' functions take.

        That form is (``point_dim``, n), in the user's coordinates, so the origin is added.
        """
        return (points.reshape(-1, self.point_dim) + self.origin).T.copy()

    @cached_property
    def x(self) -> Array:
        """The unknowns' points, as users' functions take them."""
        return self.for_users(self.points)

    @cached_property
    def centres(self) -> Array:
        """The cells' centres, in the form of ``x``."""
        return self.for_users(self.mesh.points[self.mesh.cells].mean(axis=1))

    def places(self, local: Array, cells: Cells = ALL) -> Array:
        """Give where the points ``local`` lie in each cell, (cells, points, ``point_dim``)."""
        places = local @ self.mesh.points.take(self.mesh.cells[cells], axis=0)
        if self.shifts is not None:
            bent = self.is_bent[cells]
            places[bent] += self.element.values(local) @ self.in_cells(self.shifts, cells)[bent]
        return places

    def frames(self, local: Array, cells: Cells = ALL) -> tuple[Array, Array]:
        """Give the measure and the gradients ∇λₐ at the points ``local`` of each of these cells.

        The measure, (cells, points), is what the whole cell would have if its Jacobian and symmetry
        factor were everywhere as at that point. The gradients are (cells, points, d + 1,
        ``point_dim``).
        """
        volumes, gradients = simplex.volumes_and_gradients(self.mesh.points, self.mesh.cells[cells])
        volumes, gradients = volumes[:, None], gradients[:, None]
        if len(local) != 1:
            volumes, gradients = volumes.repeat(len(local), 1), gradients.repeat(len(local), 1)
        if self.shifts is not None:
            bent = self.is_bent[cells]
            nodes = self.points[self.cell_unknowns[cells][bent]]
            edges = self.element.gradients(local) @ nodes[:, None]
            volumes[bent], gradients[bent] = simplex.frames(edges)
        if self.factor is not None:
            volumes = volumes * self._factors(local, cells)
        return volumes, gradients

    def _factors(self, local: Array, cells: Cells = ALL) -> Array:
        """Give the symmetry's factor at the points ``local`` of each cell, (cells, points)."""
        assert self.factor is not None
        return self.factor(self.places(local, cells)[:, :, 0] + self.origin[0])

    def places_in(self, cells: Array, local: Array) -> Array:
        """Give the position of ``local[p]`` in ``cells[p]`` for each p, (points, ``point_dim``)."""
        places = np.einsum("pa,pai->pi", local, self.mesh.points[self.mesh.cells[cells]])
        if self.shifts is not None:
            places += np.column_stack(
                [self.evaluate(shift, cells, local) for shift in self.shifts.T]
            )
        return places

    def rule_weights(self, local: Array, shares: Array) -> Array:
        """Give the weights for ∫ S dμ in each cell, (cells, points), of a quadrature rule.

        The rule has the points ``local``, and weights ``shares`` that sum to 1.
        """
        weights = np.outer(self.mesh.volumes, shares)
        if self.factor is not None:
            weights *= self._factors(local)
        if self.shifts is not None:
            weights[self.is_bent] = shares * self.frames(local, self.is_bent)[0]
        if self.storage is None:
            return weights
        if self.storage.shape[1] == 1:
            return weights * self.storage
        return weights * (self.storage @ self.element.values(local).T)

    @cached_property
    def cell_weights(self) -> Array:
        """The weights in each cell, (cells, functions), of the rule whose points are the unknowns.

        Under a symmetry that rule would give no weight to the nodes on the axis, so the weights are
        then ∫ φ S dμ.
        """
        if self.factor is not None:
            local, shares = simplex.quadrature(self.cell_dim)
            return self.rule_weights(local, shares) @ self.element.values(local)
        return self.rule_weights(self.element.nodes, self.element.shares)

    @cached_property
    def measure(self) -> Array:
        """Each cell's measure ∫ S dμ, which includes any storage factor S."""
        if self.shifts is None and self.factor is None and self.storage is None:
            return self.mesh.volumes
        return self.cell_weights.sum(axis=1)

    @cached_property
    def weights(self) -> Array:
        """The diagonal wᵢ of the lumped mass matrix. On straight cells it is ∫ φᵢ S dμ."""
        if self._is_mesh and self.factor is None:
            return self.sum_over_patches(self.measure) / (self.cell_dim + 1)
        return self.assemble_vector(self.cell_weights)

    def basis_gradients(self, local: Array, cells: Cells = ALL) -> Array:
        """Give ∇φ at the points ``local`` of each cell, (cells, points, functions, point_dim)."""
        reference = self.element.gradients(local).transpose(0, 2, 1)
        return reference @ self.frames(local, cells)[1][:, :, 1:]

    @property
    def gradient_points(self) -> Array:
        """The points of a rule that is exact for a product of two gradients. P1 has the centre."""
        return simplex.gauss_rule(self.cell_dim, 2 * self.element.maxdeg - 2)[0]

    @property
    def drift_points(self) -> Array:
        """The points of the rule that is exact for a function × a gradient × a linear velocity."""
        return simplex.gauss_rule(self.cell_dim, 2 * self.element.maxdeg)[0]

    def value_matrices(self, form: Any, weight: Array) -> Array:
        """Give each straight cell's matrix of a form such as ∫ c u v dμ.

        ``weight`` is c, either at the points of ``simplex.quadrature``, (cells, points), or
        constant in each cell, (cells, 1).
        """
        units = elements.unit_matrices(form, self.element, simplex.EXACTNESS[self.cell_dim], 0)
        return elements.cell_matrices(units, weight * self.measure[:, None])

    def drift_matrices(self, form: Any, velocity: Array) -> Array:
        """Give each cell's matrix of a form such as ∫ u b·∇v dμ.

        ``velocity`` is b at the ``drift_points``, (cells, points, ``point_dim``).
        """
        units = elements.unit_matrices(form, self.element, 2 * self.element.maxdeg, 1)
        measure, gradients = self.frames(self.drift_points[:1])
        if self.factor is not None:
            factors = self._factors(self.drift_points)
            velocity = velocity * (factors / factors[:, :1])[:, :, None]
        across = velocity @ (measure[:, :, None] * gradients[:, 0, 1:]).transpose(0, 2, 1)
        if self.shifts is not None:
            bent = self.is_bent
            measure, gradients = self.frames(self.drift_points, bent)
            across[bent] = np.einsum(
                "cq,cqai,cqi->cqa", measure, gradients[:, :, 1:], velocity[bent]
            )
        return elements.cell_matrices(units, across)

    @cached_property
    def plain_matrices(self) -> Array:
        """The data of the stiffness matrix and, off its diagonal, of the mass matrix.

        The space must be ``is_plain``. This is far quicker than adding up the cells' matrices.
        """
        assert self.is_plain
        return linear_elements.stiffness_and_mass(self.mesh, self.pattern)

    def gradient_matrices(self, form: Any, weight: Array | float = 1.0) -> Array:
        """Give each cell's matrix of a form such as ∫ C ∇u·∇v dμ.

        ``weight`` is C, as numbers (n,) or matrices (n, ``point_dim``, ``point_dim``). There is one
        for all the cells, one for each cell, or one for each of the ``gradient_points`` of each
        cell.
        """
        units = elements.unit_matrices(form, self.element, 2 * self.element.maxdeg - 2, 2)
        local = self.gradient_points
        count = len(self.mesh.cells)
        weight = np.asarray(weight, float)
        if weight.ndim < 3:
            weight = weight.reshape(-1, 1, 1) * np.eye(self.point_dim)

        def of_cells(cells: Cells, local: Array, weight: Array) -> Array:
            measure, gradients = self.frames(local, cells)
            flat = gradients.reshape(-1, *gradients.shape[2:])
            pulled = simplex.pulled_back(measure.ravel(), flat, weight)
            return elements.cell_matrices(units, pulled.reshape(*measure.shape, -1))

        if len(weight) > count:
            return of_cells(ALL, local, weight)
        matrices = of_cells(ALL, local[:1], weight)
        if self.shifts is not None:
            bent_weight = weight if len(weight) == 1 else weight[self.is_bent].repeat(len(local), 0)
            matrices[self.is_bent] = of_cells(self.is_bent, local, bent_weight)
        return matrices

    def load(self, samples: Array) -> Array:
        """Give ∫ f φᵢ S dμ for each i, from f at the ``simplex.quadrature`` points of each cell."""
        local, shares = simplex.quadrature(self.cell_dim)
        weighted = samples * self.rule_weights(local, shares)
        return self.assemble_vector(weighted @ self.element.values(local))

    def assemble_vector(self, local: Array) -> Array:
        """Give, at each unknown, the sum of its entries in ``local``, (cells, functions)."""
        return np.bincount(self.cell_unknowns.ravel(), local.ravel(), len(self))

    def sum_over_patches(self, cell_values: Array) -> Array:
        """Give, at each unknown, the sum of the values of the cells round it."""
        if self._is_mesh:
            return self.mesh.gather(cell_values)
        return self.assemble_vector(cell_values.repeat(self.cell_unknowns.shape[1]))

    def average(self, cell_values: Array) -> Array:
        """Give, at each unknown, the plain mean of the values of the cells round it."""
        return self.sum_over_patches(cell_values) / self.sum_over_patches(np.ones(len(cell_values)))

    def edge_vectors(self, entries: Array) -> Array:
        """Give xⱼ − xᵢ for these entries (i, j) of the pattern, taken in a cell that has both."""
        if not self.joined:
            return (
                self.points[self.pattern.column[entries]] - self.points[self.pattern.row[entries]]
            )
        place = np.empty(self.pattern.size, int)
        place[self.pattern.slot.ravel()] = np.arange(self.pattern.slot.size)
        cell, first, second = np.unravel_index(place[entries], self.pattern.slot.shape)
        nodes = self.places(self.element.nodes)
        return nodes[cell, second] - nodes[cell, first]

    def in_cells(self, values: Array, cells: Cells = ALL) -> Array:
        """Give a function's values at the unknowns of these cells, (cells, functions)."""
        return values[self.cell_unknowns[cells]]

    def cell_means(self, values: Array) -> Array:
        """Give a function's mean over each cell, weighted by ``cell_weights``.

        So the means times the cells' ``measure`` add up to Σ wᵢ ρᵢ.
        """
        if self.has_even_measure:
            return self.mesh.cell_means(values[self.unknown_of_node])
        return np.einsum("ca,ca->c", self.cell_weights, self.in_cells(values)) / self.measure

    def sampled(self, values: Array, local: Array, cells: Cells = ALL) -> Array:
        """Give a function's values at the points ``local`` of each cell, (cells, points)."""
        return self.in_cells(values, cells) @ self.element.values(local).T

    def evaluate(self, values: Array, cells: Array, local: Array) -> Array:
        """Give a function's value at ``local[p]`` in ``cells[p]``, for each p."""
        return np.einsum("pa,pa->p", self.in_cells(values, cells), self.element.values(local))
