"""The loads on a run's data, summed over its steps, and turned into those on the user's arrays."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._compiled import Array
from .._fixed import forms
from .._fixed.fluxes import COUPLING, WORK
from .._fixed.problem import DiscreteProblem
from .._geometry.domain import Domain
from .._space.nodal import to_refinement, to_unknowns
from .species import Pullback


class DataLoads(ABC):
    """The loads on one kind of data of a ``problem``, for the species at the ``wanted`` places.

    The problem's mesh is the ``users`` domain, or a refinement of it.
    """

    def __init__(self, problem: DiscreteProblem, wanted: list[int], users: Domain) -> None:
        self.problem, self.wanted, self.users = problem, wanted, users

    @abstractmethod
    def add(self, k: int, pullback: Pullback) -> None:
        """Add what a ``pullback`` through the g of species k puts on the data."""

    @abstractmethod
    def gradient(self, k: int, on_first: Array) -> Array:
        """Give the gradient of species k. ``on_first`` is the load on its first nodal densities."""

    def by_users_nodes(self, load: Array) -> Array:
        """Give the load on the user's nodes, from that on the nodes of the run's mesh."""
        gradient = np.zeros(self.users.counts[0])
        gradient[self.users.nodes] = load @ to_refinement(self.users, self.problem.geometry.domain)
        return gradient


class NodalLoads(DataLoads):
    """The loads on values at the nodes."""

    def __init__(self, problem: DiscreteProblem, wanted: list[int], users: Domain) -> None:
        super().__init__(problem, wanted, users)
        self.sums = np.zeros((len(problem.species), len(problem.space)))

    def gradient(self, k: int, on_first: Array) -> Array:
        return self.by_users_nodes(self.sums[k] @ to_unknowns(self.problem.space))


class PotentialLoads(NodalLoads):
    def add(self, k: int, pullback: Pullback) -> None:
        self.sums[k] += pullback.on_potential


class SourceLoads(NodalLoads):
    def add(self, k: int, pullback: Pullback) -> None:
        self.sums[k] += pullback.on_supply


class MobilityLoads(DataLoads):
    """The loads on a mobility by cells. It acts in the conductances, and in an outflow's speed.

    The conductances also set how much of the true mass matrix a drift puts back, which is the
    edges' coupling. ``on_conductance`` is (species, edges).
    """

    def __init__(self, problem: DiscreteProblem, wanted: list[int], users: Domain) -> None:
        super().__init__(problem, wanted, users)
        self.on_conductance = np.zeros((len(problem.species), len(problem.network.ends)))
        self._on_coupling: dict[int, tuple[Array, Array]] = {}  # the drift's rows, and the load
        self._on_outflow: dict[int, Array] = {}

    def add(self, k: int, pullback: Pullback) -> None:
        edges, boundary = pullback.slopes.edges, pullback.slopes.boundary
        self.on_conductance[k] += pullback.on_fluxes * edges.in_conductance
        if boundary and boundary.is_pulled:
            load = boundary.on_mobility(pullback.on_entering)
            self._on_outflow[k] = self._on_outflow.get(k, 0.0) + load
        if edges.coefficients.inertia is not None:
            rows, load = edges.coefficients.drift, pullback.on_fluxes * edges.in_drift(COUPLING)
            if k in self._on_coupling and self._on_coupling[k][0] is rows:
                load += self._on_coupling.pop(k)[1]
            self._pull_coupling(k)
            self._on_coupling[k] = rows, load

    def _pull_coupling(self, k: int) -> None:
        """Move any load on the coupling to the conductances. It waits while the drift is steady."""
        if k in self._on_coupling:
            (rows, load), species = self._on_coupling.pop(k), self.problem.species[k]
            conductance = species.mobility.first_conductances
            slopes = species.drift.coupling_slopes(rows[:, WORK], conductance)[1]
            self.on_conductance[k] += load @ slopes

    def _has_matrices(self, k: int) -> bool:
        mobility = self.problem.species[k].equation.mobility
        return mobility is not None and mobility.table is not None and mobility.table.ndim == 3

    def depends_on_cells(self, k: int) -> Array:
        """Give a mask of the edges whose conductance some cell's mobility would change.

        A number changes no edge that is opposite a right angle in all its cells.
        """
        space, entries = self.problem.space, self.problem.network.entries
        if self._has_matrices(k):
            return np.ones(len(entries), bool)
        sizes = space.pattern.assemble(np.abs(self._stiffness))
        return sizes[entries[:, 0]] > 1e-12 * sizes[space.pattern.diagonal].min()

    @cached_property
    def _stiffness(self) -> Array:
        """Each cell's stiffness matrix, for M = 1."""
        return self.problem.space.gradient_matrices(forms.stiffness)

    def gradient(self, k: int, on_first: Array) -> Array:
        """Give a number for each of the user's cells, or a symmetric matrix if M has matrices."""
        self._pull_coupling(k)
        space = self.problem.space
        d = space.point_dim
        if not self._has_matrices(k):
            return self._along(k, np.eye(d), self._stiffness)
        gradient = np.empty((d, d, self.users.counts[1]))
        for i, j in zip(*np.triu_indices(d)):
            unit = np.outer(*np.eye(d)[[i, j]])
            change = (unit + unit.T) / 2
            stiffness = space.gradient_matrices(forms.stiffness, change[None])
            gradient[i, j] = gradient[j, i] = self._along(k, change, stiffness)
        return gradient

    def _along(self, k: int, change: Array, stiffness: Array) -> Array:
        """Give the derivative in each of the user's cells, as its M has this ``change``, (d, d).

        ``stiffness`` has the cells' matrices for a mobility that is the change.
        """
        problem, space = self.problem, self.problem.space
        on_entries = np.zeros(space.pattern.size)
        on_entries[problem.network.entries[:, 0]] = -self.on_conductance[k]
        load = np.einsum("cab,cab->c", on_entries[space.pattern.slot], stiffness)
        if k in self._on_outflow and (boundaries := problem.species[k].boundaries):
            cells = boundaries.facets.cells[boundaries.outflow]
            np.add.at(load, cells, np.einsum("fij,ij->f", self._on_outflow[k], change))
        return np.bincount(problem.geometry.domain.cells, load, self.users.counts[1])
