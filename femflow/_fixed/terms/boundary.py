"""Open boundaries on the fixed mesh. Each facet's condition is taken at its nodes."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..._compiled import Array
from ..._space.facets import FacetSpace
from ..._space.narrow import Simplices, is_load
from ..._terms.boundary import Flux, Outflow, Value
from ..._terms.drift import velocity
from ..differences import Arguments, Differences, Slopes
from ..narrow import narrow_loads
from .base import Setting
from .mobility import MobilityTerm

POTENTIAL_NAME = "\0potential"  # V + W∗ρ as a variable, among those that the user has named


class OpenBoundaries:
    """A species' open boundaries. ``dirichlet`` has the nodes whose density is given.

    Arrays of shape (facets, nodes) have an entry for each node of each of the domain's facets, and
    ``nodes`` has the numbers of those nodes.
    """

    def __init__(self, setting: Setting, mobility: MobilityTerm) -> None:
        self.space = setting.network.space
        self.mobility = mobility
        self.drifts = setting.equation.drifts
        self.is_pulled = setting.equation.is_pulled
        self.facets = facets = FacetSpace(self.space, setting.geometry.domain.facets)
        self.nodes, self.area = facets.unknowns, facets.area
        self.values, self.fluxes, outflows = (
            [part for part in setting.equation.open_boundaries if isinstance(part.condition, kind)]
            for kind in (Value, Flux, Outflow)
        )
        self.outflow = np.concatenate([np.empty(0, int), *(part.facets for part in outflows)])
        self.outflow_gradients = facets.basis_gradients(self.outflow)
        self._drift_changes = any(drift.function.uses - {"x"} for drift in self.drifts)
        self._drift_out: Array | None = None
        span = setting.equation.scales.time
        self._loads = [
            narrow_loads(part.function, Simplices.of_facets(facets, part.facets), span)
            if is_load(part.function)
            else None
            for part in self.fluxes
        ]
        held = np.zeros_like(self.area)
        for part in self.values:
            held[part.facets] = self.area[part.facets]
        self.dirichlet = np.flatnonzero(self.gathered(held))
        self._shares = held / np.maximum(self.gathered(held), 1e-300)[self.nodes]
        self._value_points = [
            self.space.x[:, self.nodes[part.facets].ravel()] for part in self.values
        ]

    def gathered(self, entries: Array) -> Array:
        """Give at each node the sum of its ``entries`` for the facets that it is on."""
        return self.facets.gathered(entries)

    def shared_out(self, needed: Array) -> Array:
        """Share the rate that is ``needed`` at each Dirichlet node between its facets."""
        return self._shares * needed[self.nodes]

    def dirichlet_values(self, t: float) -> Array:
        """Give the density at the Dirichlet nodes. Where two conditions meet, it is their mean."""
        entries = np.zeros_like(self.area)
        for part, x in zip(self.values, self._value_points):
            values = part.function(x, t)
            good = values >= -1e-12 * np.abs(values).max()
            part.function.require(good, values, x, t, "It is a density, and cannot be negative")
            values = np.maximum(values, 0).reshape(-1, entries.shape[1])
            entries[part.facets] = self._shares[part.facets] * values
        return self.gathered(entries)[self.dirichlet]

    def rates(self, at: Arguments, potential: Array) -> Array:
        """Give what enters at each node of each facet, apart from the Dirichlet nodes' reaction.

        A flux lets in ∮ q φ. An outflow lets out ∮ ρ (v·n)₊ φ, where v = b − M ∇``potential``, and
        ``potential`` is V + W∗ρ.
        """
        amounts = np.zeros_like(self.area)
        for part, loads in zip(self.fluxes, self._loads):
            if loads:
                amounts[part.facets] = loads(at.t)
            else:
                nodes = self.nodes[part.facets]
                q = part.function(*self._on(nodes, at)).reshape(nodes.shape)
                amounts[part.facets] = q * self.area[part.facets]
        if len(self.outflow):
            outward = self._drift_outward(at)
            if self.is_pulled:
                outward = outward + self._pull_outward(at, potential)
            amounts[self.outflow] = -at.rho[self.nodes[self.outflow]] * np.maximum(outward, 0)
        return self.facets.load(amounts)

    def slopes(self, differences: Differences, variables: Collection[str]) -> Slopes:
        """Give the derivatives of what enters each node, in the equation's ``variables``.

        The ``differences`` have the potential too, as the variable ``POTENTIAL_NAME``. What enters
        through a facet depends only on the nodes of its cell.
        """
        if not (self.fluxes or len(self.outflow)):
            return {}
        return differences.by_cells(
            lambda at: self.rates(at, at.others[POTENTIAL_NAME]),
            {"rho", POTENTIAL_NAME, *variables},
            self.facets.cells,
            self.nodes,
            len(self.space),
        )

    def _drift_outward(self, at: Arguments) -> Array:
        """Give b·n times the area of each node of the outflow's facets."""
        if self._drift_out is None or self._drift_changes:
            outward = self.facets.outward[self.outflow]
            x, *others = self._on(self.nodes[self.outflow], at)
            drift = velocity(self.drifts, x.T, *others).reshape(outward.shape) if self.drifts else 0
            self._drift_out = (drift * outward).sum(axis=2)
        return self._drift_out

    def _pull_outward(self, at: Arguments, potential: Array) -> Array:
        """Give −n·M ∇``potential`` times the area of each node of the outflow's facets."""
        nodes, cells = self.nodes[self.outflow], self.facets.cells[self.outflow]
        fall = -np.einsum(
            "fa,fnai->fni", self.space.in_cells(potential, cells), self.outflow_gradients
        )
        matrices = self.outflow_mobility(at)
        fall = fall.reshape(len(matrices), -1, 1)
        speed = matrices @ fall if matrices.ndim == 3 else matrices[:, None, None] * fall
        return (speed.reshape(*nodes.shape, -1) * self.facets.outward[self.outflow]).sum(axis=2)

    def outflow_mobility(self, at: Arguments) -> Array:
        """Give M at each node of the outflow's facets in turn, as numbers or as matrices."""
        nodes, cells = self.nodes[self.outflow], self.facets.cells[self.outflow]
        mobility = self.mobility.mobility
        by_cells = self.space.degree == 1 or self.mobility.raster is not None
        if mobility is None or mobility.table is not None or by_cells:
            return self.mobility.in_cells(at, cells).repeat(nodes.shape[1], 0)
        return mobility.at(*self._on(nodes, at))

    def _on(self, nodes: Array, at: Arguments) -> tuple[Any, ...]:
        """Give the arguments of a user's function at these ``nodes``."""
        flat = nodes.ravel()
        others = {name: values[flat] for name, values in at.others.items()}
        return self.space.x[:, flat], at.t, at.rho[flat], others
