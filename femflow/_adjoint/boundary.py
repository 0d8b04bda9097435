"""The derivatives of what enters through a species' open boundaries, at each facet's nodes."""

from functools import cached_property

import numpy as np

from .._compiled import Array
from .._fixed.differences import Arguments, Differences
from .._fixed.fluxes import POTENTIAL
from .._fixed.species import SpeciesOperator, SpeciesRates
from .variables import NamedLoads


class BoundarySlopes:
    """The derivatives of ``OpenBoundaries.rates`` for a ``species``, at its ``rates``.

    Each method takes the load on those, (facets, nodes). ``is_pulled`` says whether a potential
    drives an outflow, which is then −ρ (b·n − n·M ∇V)₊ at each node.
    """

    def __init__(
        self, species: SpeciesOperator, rates: SpeciesRates, differences: Differences
    ) -> None:
        assert species.boundaries is not None and rates.entering is not None
        self._boundaries = boundaries = species.boundaries
        self._facets, self._space = boundaries.facets, species.space
        self._species, self._rates, self._differences = species, rates, differences
        self._entering = rates.entering
        self._potential = rates.nodes[:, POTENTIAL]
        self.is_pulled = species.is_pulled and len(boundaries.outflow) > 0
        self._spreading = self._facets.load(np.eye(boundaries.nodes.shape[1])).T

    def _entering_at(self, at: Arguments) -> Array:
        return self._boundaries.rates(at, self._potential)

    @cached_property
    def _slopes(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """The derivatives of the amounts in the variables at their own nodes, and any others.

        An outflow's mobility may depend on all the nodes of its cell. The second result has the
        whole derivative in such a variable, as a sparse matrix.
        """
        boundaries, species, nodes = self._boundaries, self._species, self._boundaries.nodes
        names = set[str]().union(*(part.function.variables for part in boundaries.fluxes))
        if len(boundaries.outflow):
            names |= {"rho", *species.drift.variables}
        in_cells = species.mobility.variables if self.is_pulled else frozenset()
        pointwise = {}
        for name in sorted(names - in_cells):
            rise, run = self._differences.quotient(self._entering_at, name, True)
            pointwise[name] = self._facets.amounts(rise) / run[nodes]
        places = self._facets.cells, np.arange(nodes.size), nodes.size
        return pointwise, self._differences.by_cells(self._entering_at, in_cells, *places)

    def pull_to_variables(self, load: Array, named: NamedLoads) -> None:
        """Add the loads on the densities and fields to the ``named`` ones."""
        pointwise, in_cells = self._slopes
        for name, slopes in pointwise.items():
            named.add(name, self._facets.gathered(slopes * (load @ self._spreading)))
        named.pull(in_cells, load.ravel())

    def _on_flow(self, load: Array) -> Array:
        """Give the load on the vector M ∇V at each node of the outflow's facets."""
        outflow = self._boundaries.outflow
        amounts = self._facets.amounts(self._entering)[outflow]
        is_leaving = amounts < -1e-12 * np.abs(amounts).max()
        carried = self._rates.rho[self._boundaries.nodes[outflow]] * is_leaving
        weights = carried * (load @ self._spreading)[outflow]
        return weights[:, :, None] * self._facets.outward[outflow]

    @cached_property
    def _flows(self) -> Array:
        """M ∇φ for each basis function φ of each outflow's cell, (facets, nodes, functions, d)."""
        gradients = self._boundaries.outflow_gradients
        mobility = self._boundaries.outflow_mobility(self._rates.arguments)
        if mobility.ndim == 1:
            return mobility.reshape(*gradients.shape[:2], 1, 1) * gradients
        return gradients @ mobility.reshape(*gradients.shape[:2], *mobility.shape[1:])

    def on_potential(self, load: Array) -> Array:
        """Give the load on V + W∗ρ at the nodes. The outflow must be pulled."""
        in_cells = np.einsum("fni,fnai->fa", self._on_flow(load), self._flows)
        unknowns = self._space.cell_unknowns[self._facets.cells[self._boundaries.outflow]]
        return np.bincount(unknowns.ravel(), in_cells.ravel(), len(self._space))

    def on_mobility(self, load: Array) -> Array:
        """Give the load on the matrix M in each outflow's cell. The outflow must be pulled."""
        cells = self._facets.cells[self._boundaries.outflow]
        potential = self._space.in_cells(self._potential, cells)
        rise = np.einsum("fa,fnai->fni", potential, self._boundaries.outflow_gradients)
        return np.einsum("fni,fnj->fij", self._on_flow(load), rise)
