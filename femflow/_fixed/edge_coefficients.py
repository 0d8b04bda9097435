"""What a mobility and a drift make of a network's edges."""

from functools import cached_property, partial

import numpy as np

from .._compiled import Array, Arrays
from .._functions import mapped
from .._terms.drift import velocity
from .._terms.equation import Equation
from . import forms
from .network import Network


class EdgeCoefficients:
    """Each edge's conductance −∫ M ∇φᵢ·∇φⱼ, and its drift −∫ M⁻¹ b·dx along it.

    A scalar mobility that depends on a density is ``nodal``: it multiplies the fluxes, and is
    implicit. Any other is taken by cells, in the conductances, and held still within a step.
    """

    def __init__(
        self, network: Network, equation: Equation, t: float, rho: Array, others: Arrays
    ) -> None:
        self.network, self.space = network, network.space
        self.mobility, self.drift_terms = equation.mobility, equation.drift_terms
        uses = self.mobility.function.uses if self.mobility else frozenset()
        self.nodal = bool(
            self.mobility
            and uses - {"x", "t"}
            and self.mobility.at(self.space.x, t, rho, others).ndim == 1
        )
        self._changes = not self.nodal and bool(uses - {"x"})
        self._timed = any(term.function.uses - {"x"} for term in self.drift_terms)
        self._edges: tuple[Array, Array] | None = None
        self._drift: Array | None = None

    @cached_property
    def _along(self) -> Array:
        return self.space.edge_vectors(self.network.entries[:, 0])

    @property
    def conductance(self) -> Array:
        """The edges' own, as they were last worked out."""
        assert self._edges is not None
        return self._edges[0]

    def at(self, t: float, rho: Array, others: Arrays) -> tuple[Array, Array]:
        """Each edge's conductance, and its drift."""
        if self._edges is None or self._changes:
            self._edges, self._drift = self._conduct(t, rho, others), None
        conductance, reach = self._edges
        if self._drift is None or self._timed:
            self._drift = np.empty(0)
            if self.drift_terms:
                middle = partial(_means, self.network.ends)
                points = self.space.x.T[self.network.ends[:, 0]] + self._along / 2
                speed = velocity(self.drift_terms, points, t, middle(rho), mapped(others, middle))
                self._drift = -np.einsum("ei,ei->e", speed, reach)
        return conductance, self._drift

    def in_cells(
        self, t: float, rho: Array, others: Arrays, cells: Array | slice = np.s_[:]
    ) -> Array:
        """The mobility as a matrix in each of these cells."""
        space = self.space
        if self.mobility is None:
            values = np.ones(len(space.measure))[cells]
        elif self.mobility.table is not None:
            values = self.mobility.at(self.space.centres, t, rho)[cells]
        else:
            mean = partial(_means, space.cell_unknowns[cells])
            values = self.mobility.at(
                self.space.centres[:, cells], t, mean(rho), mapped(others, mean)
            )
        return values if values.ndim == 3 else values[:, None, None] * np.eye(space.point_dim)

    def _conduct(self, t: float, rho: Array, others: Arrays) -> tuple[Array, Array]:
        """The conductances, and each edge's M⁻¹ δx as a mean by its cells' shares of that."""
        network, space = self.network, self.space
        if self.mobility is None or self.nodal:
            return network.conductance, self._along if self.drift_terms else np.empty(0)
        matrices = self.in_cells(t, rho, others)
        if self.drift_terms:  # the drift goes on where the mobility is zero, so it needs a trace
            sizes = np.trace(matrices, axis1=1, axis2=2)
            least = sizes[sizes > 0].min() if sizes.any() else 1.0
            trace = max(1e-9 * least, 1e-30 * sizes.max())
            matrices = np.where(
                sizes[:, None, None] < trace, trace * np.eye(space.point_dim), matrices
            )
        local = space.gradient_matrices(forms.stiffness, matrices)
        conductance = network.conductances(local)
        if not self.drift_terms:
            return conductance, np.empty(0)
        pulled = space.mesh.points[space.mesh.cells] @ np.linalg.inv(matrices)
        sums = [
            network.pattern.assemble(local * (x[:, :, None] - x[:, None, :]))
            for x in np.moveaxis(pulled, 2, 0)
        ]
        reach = np.array(sums).T[network.entries[:, 0]]
        return conductance, reach / np.where(conductance == 0, np.inf, conductance)[:, None]


def _means(corners: Array, values: Array) -> Array:
    return values[corners].mean(axis=1)
