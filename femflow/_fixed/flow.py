"""The equation on a network: the energy of a density, and the rate at which it changes."""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._geometry.setting import Setting
from .._stepping.stepper import Level
from .._terms.potential import Potential
from .._terms.term import ROUNDING, Equation
from . import fluxes
from .fluxes import FIELD, PRESSURE, RHO
from .network import Network
from .pairs import Pairs
from .pressure import Pressures


class Point(NamedTuple):
    """A density, with the rows that the fluxes take, and the rate at which nodes gain mass."""

    rho: Array
    nodes: Array
    gain: Array
    conductance: Array
    jitter: float


class Flow:
    """``scale`` is the size of the run's densities."""

    def __init__(
        self, setting: Setting, network: Network, equation: Equation, scale: float
    ) -> None:
        self.setting, self.network, self.equation, self.scale = setting, network, equation, scale
        self.pressures, self.drifts = Pressures(equation.laws, scale), equation.drifts
        self.pairs = [Pairs(network, term) for term in equation.interactions]
        self.potential = np.zeros(len(network.grid))
        for term in equation.potentials:
            self.potential += self._at_nodes(term)

    def _centres(self) -> Array:
        grid = self.network.grid
        return (grid.points[grid.cells].mean(axis=1) + self.setting.origin).T.copy()

    def _at_nodes(self, term: Potential) -> Array:
        """V. Where it is singular right at a node, its mean over the cells round it."""
        grid = self.network.grid
        values = term.value((grid.points + self.setting.origin).T.copy())
        if np.isfinite(values).all():
            return values
        around = grid.gather(term.value(self._centres())) / np.diff(grid.stars[0])
        return np.where(np.isfinite(values), values, around)

    def check(self, rho: Array) -> None:
        grid = self.network.grid
        self.pressures.check(rho)
        for potential in self.equation.potentials:
            spacing = np.spacing(np.abs(self.setting.origin).max())
            step = np.maximum(1e-3 * simplex.edge_length(grid.volumes, grid.dim), 4 * spacing)
            potential.check(self._centres(), step)
        for interaction in self.equation.interactions:
            interaction.check(grid.points, grid.volumes)

    def lagged(self, rho: Array) -> Array | None:
        """The part of W∗ρ that a step takes from an older density, if there is one."""
        parts = [pairs(rho)[0] for pairs in self.pairs if pairs.lags]
        return np.sum(parts, axis=0) if parts else None

    def at(
        self, rho: Array, lagged: Array | None = None, conductance: Array | None = None
    ) -> Point:
        if conductance is None:
            conductance = self.network.guarded(rho) if self.drifts else self.network.conductance
        nodes, jitter = self.pressures.nodes(rho, self.drifts), 0.0
        if self.drifts:
            nodes[:, FIELD] = self.potential if lagged is None else self.potential + lagged
        for pairs in self.pairs:
            if lagged is None or not pairs.lags:
                values, own = pairs(rho)
                nodes[:, FIELD] += values
                jitter += own
        gain = np.zeros(len(rho))
        fluxes.add_gains(*self._edges(nodes, conductance), gain)
        return Point(rho, nodes, gain, conductance, jitter)

    def _edges(self, nodes: Array, conductance: Array) -> tuple[Array, Array, Array, float, bool]:
        return self.network.ends, conductance, nodes, self.pressures.nu, self.drifts

    def level(self, point: Point) -> Level:
        weight, rho = self.network.weight, point.rho
        internal, outer = self.pressures.energy(rho), rho * self.potential
        inner = rho * (point.nodes[:, FIELD] - self.potential) / 2
        size = weight @ (np.abs(internal) + point.nodes[:, PRESSURE] + np.abs(outer))
        pairs = float(weight @ np.abs(inner))
        energy = float((weight * (internal + outer + inner)).sum())
        return Level(energy, ROUNDING * float(size + 8 * pairs), 2 * point.jitter * pairs)

    def matrix(self, point: Point, rate: float, step: Array) -> Array:
        """``rate`` times the weights, less the gains' secants over ``step``, by columns."""
        network, pattern = self.network, self.network.pattern
        moved = self.pressures.nodes(point.rho + step, self.drifts)
        # Beyond a barrier in U, or too near it, look the other way.
        if (beyond := ~np.isfinite(moved).all(axis=1)).any():
            step = np.where(beyond, -1e-6 * point.rho, step)
            moved = self.pressures.nodes(point.rho + step, self.drifts)
        moved[:, FIELD] = point.nodes[:, FIELD]
        for pairs in self.pairs:
            moved[:, FIELD] += 0 if pairs.lags else pairs.stiffness * step
        matrix = np.zeros(pattern.size)
        matrix[pattern.diagonal] = rate * network.weight
        edges = self._edges(point.nodes, point.conductance)
        fluxes.add_slopes(*edges, moved, network.entries, pattern.diagonal, matrix)
        return matrix

    def velocity(self, point: Point) -> Array:
        """That of the mass at each node: the best fit to its speeds along the edges there."""
        network, grid = self.network, self.network.grid
        flux = np.empty(len(network.ends))
        fluxes.unit_fluxes(*self._edges(point.nodes, np.ones_like(flux)), flux)
        first, second = network.ends.T
        along = grid.points[second] - grid.points[first]
        direction = along / np.einsum("ei,ei->e", along, along)[:, None]
        mean = point.nodes[network.ends, RHO].mean(axis=1)

        def gathered(values: Array) -> Array:
            return np.bincount(network.ends.ravel(), np.repeat(values, 2), len(grid))

        load = np.column_stack([gathered(-flux * column) for column in direction.T])
        matrix = np.array([[gathered(mean * a * b) for a in along.T] for b in direction.T]).T
        trace = np.maximum(np.trace(matrix, axis1=1, axis2=2), 1e-200 * self.scale)
        matrix = matrix / trace[:, None, None] + 1e-9 * np.eye(grid.dim)
        return np.linalg.solve(matrix, (load / trace[:, None])[:, :, None])[:, :, 0]
