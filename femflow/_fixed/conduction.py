"""What a mobility and a drift make of a network's edges."""

from functools import cached_property, partial

import numpy as np

from .._compiled import Array, Arrays
from .._functions import mapped
from .._geometry.elements import gradient_matrices
from .._terms.drift import velocity
from .._terms.term import Equation
from . import forms
from .network import Network


class Conduction:
    """A value that depends on the density is ``nodal``, and implicit. Any other is by cells."""

    def __init__(
        self,
        network: Network,
        equation: Equation,
        origin: Array,
        t: float,
        rho: Array,
        others: Arrays,
    ) -> None:
        self.network, self.origin, grid = network, origin, network.grid
        self.mobility, self.velocities = equation.mobility, equation.velocities
        self.x = (grid.points + origin).T.copy()
        uses = self.mobility.function.uses if self.mobility else frozenset()
        self.nodal = bool(
            self.mobility
            and uses - {"x", "t"}
            and self.mobility.at(self.x, t, rho, others).ndim == 1
        )
        self._changes = not self.nodal and bool(uses - {"x"})
        self._timed = any(term.function.uses - {"x"} for term in self.velocities)
        self._edges: tuple[Array, Array] | None = None
        self._carry: Array | None = None

    @cached_property
    def centres(self) -> Array:
        grid = self.network.grid
        return (grid.points[grid.cells].mean(axis=1) + self.origin).T.copy()

    @cached_property
    def _along(self) -> Array:
        points, ends = self.network.grid.points, self.network.ends
        return points[ends[:, 1]] - points[ends[:, 0]]

    @property
    def conductance(self) -> Array:
        """The edges' own, as they were last worked out."""
        assert self._edges is not None
        return self._edges[0]

    def at(self, t: float, rho: Array, others: Arrays) -> tuple[Array, Array]:
        """Each edge's conductance, and its carry."""
        if self._edges is None or self._changes:
            self._edges, self._carry = self._conduct(t, rho, others), None
        conductance, reach = self._edges
        if self._carry is None or self._timed:
            self._carry = np.empty(0)
            if self.velocities:
                middle = partial(_means, self.network.ends)
                speed = velocity(
                    self.velocities, middle(self.x.T), t, middle(rho), mapped(others, middle)
                )
                self._carry = -np.einsum("ei,ei->e", speed, reach)
        return conductance, self._carry

    def in_cells(
        self, t: float, rho: Array, others: Arrays, cells: Array | slice = np.s_[:]
    ) -> Array:
        """The mobility as a matrix in each of these cells."""
        grid = self.network.grid
        if self.mobility is None:
            values = np.ones(len(grid.cells))[cells]
        elif self.mobility.table is not None:
            values = self.mobility.at(self.centres, t, rho)[cells]
        else:
            mean = partial(_means, grid.cells[cells])
            values = self.mobility.at(self.centres[:, cells], t, mean(rho), mapped(others, mean))
        return values if values.ndim == 3 else values[:, None, None] * np.eye(grid.dim)

    def _conduct(self, t: float, rho: Array, others: Arrays) -> tuple[Array, Array]:
        """The conductances, and each edge's M⁻¹ δx as a mean by its cells' shares of that."""
        network, grid = self.network, self.network.grid
        if self.mobility is None or self.nodal:
            return network.conductance, self._along if self.velocities else np.empty(0)
        matrices = self.in_cells(t, rho, others)
        if self.velocities:  # the drift goes on where the mobility is zero, so it needs a trace
            sizes = np.trace(matrices, axis1=1, axis2=2)
            least = sizes[sizes > 0].min() if sizes.any() else 1.0
            trace = max(1e-9 * least, 1e-30 * sizes.max())
            matrices = np.where(sizes[:, None, None] < trace, trace * np.eye(grid.dim), matrices)
        local = gradient_matrices(forms.stiffness, grid, matrices)
        conductance = network.conductances(local)
        if not self.velocities:
            return conductance, np.empty(0)
        pulled = grid.points[grid.cells] @ np.linalg.inv(matrices)
        sums = [
            network.pattern.assemble(local * (x[:, :, None] - x[:, None, :]))
            for x in np.moveaxis(pulled, 2, 0)
        ]
        reach = np.array(sums).T[network.entries[:, 0]]
        return conductance, reach / np.where(conductance == 0, np.inf, conductance)[:, None]


def _means(corners: Array, values: Array) -> Array:
    return values[corners].mean(axis=1)
