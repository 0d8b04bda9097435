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
from .conduction import Conduction
from .fluxes import FIELD, MOBILITY, PRESSURE, RHO
from .network import Network
from .openings import Openings
from .pairs import Pairs
from .pressure import Pressures


class Frozen(NamedTuple):
    """What stays the same while a step to the time ``t`` is solved."""

    t: float
    conductance: Array
    carry: Array
    potential: Array
    pins: Array  # the density at the nodes where it is given
    haste: float  # the highest rate at which a sink empties a node
    lagged: Array | None = None  # the part of W∗ρ that is taken from an older density


class Point(NamedTuple):
    """A density, with the rows that the fluxes take, and the rate at which nodes gain mass."""

    rho: Array
    frozen: Frozen
    nodes: Array
    gain: Array
    jitter: float
    produced: Array | float  # the sources' part of the gain
    entering: Array | None  # the open boundaries' part, by the corners of their facets


class Flow:
    """``scale`` is the size of the run's densities. ``rho`` is one, at the time ``t``."""

    def __init__(
        self,
        setting: Setting,
        network: Network,
        equation: Equation,
        scale: float,
        t: float,
        rho: Array,
    ) -> None:
        self.setting, self.network, self.equation, self.scale = setting, network, equation, scale
        self.pressures, self.drifts = Pressures(equation.laws, scale), equation.drifts
        self.pairs = [Pairs(network, term) for term in equation.interactions]
        self.conduction = Conduction(network, equation, setting.origin, t, rho)
        self.openings = Openings(equation.openings, self.conduction) if equation.openings else None
        self.pinned = self.openings.pinned if self.openings else np.empty(0, int)
        self._timed = [term for term in equation.potentials if "t" in term.function.uses]
        still = (term for term in equation.potentials if "t" not in term.function.uses)
        self._potential = sum((self._at_nodes(term, t) for term in still), np.zeros(len(rho)))

    def _at_nodes(self, term: Potential, t: float) -> Array:
        """V. Where it is singular right at a node, its mean over the cells round it."""
        grid, values = self.network.grid, term.value(self.conduction.x, t)
        if np.isfinite(values).all():
            return values
        around = grid.gather(term.function(self.conduction.centres, t)) / np.diff(grid.stars[0])
        return np.where(np.isfinite(values), values, around)

    def check(self, t: float, rho: Array) -> None:
        grid = self.network.grid
        self.pressures.check(rho)
        for potential in self.equation.potentials:
            spacing = np.spacing(np.abs(self.setting.origin).max())
            step = np.maximum(1e-3 * simplex.edge_length(grid.volumes, grid.dim), 4 * spacing)
            potential.check(self.conduction.centres, t, step)
        for interaction in self.equation.interactions:
            interaction.check(grid.points, grid.volumes)

    def freeze(self, t: float, rho: Array, haste: float) -> Frozen:
        """``rho`` is the best guess of the density at ``t``."""
        conductance, carry = self.conduction.at(t, rho)
        if self.drifts:
            conductance = self.network.guarded(conductance, rho)
        potential = sum((self._at_nodes(term, t) for term in self._timed), self._potential)
        pins = self.openings.pins(t) if self.openings else np.empty(0)
        return Frozen(t, conductance, carry, potential, pins, haste)

    def lagged(self, rho: Array) -> Array | None:
        parts = [pairs(rho)[0] for pairs in self.pairs if pairs.lags]
        return np.sum(parts, axis=0) if parts else None

    def _nodes(self, rho: Array, t: float) -> Array:
        nodes, conduction = self.pressures.nodes(rho, self.drifts), self.conduction
        if conduction.nodal and conduction.mobility:
            nodes[:, MOBILITY] = conduction.mobility.at(conduction.x, t, rho)
        return nodes

    def _exchange(
        self, nodes: Array, frozen: Frozen
    ) -> tuple[Array | float, Array | None, Array | float]:
        """What sources give each node, what enters at each corner, and each node's sum of both."""
        rho, t = np.ascontiguousarray(nodes[:, RHO]), frozen.t
        produced: Array | float = 0.0
        if self.equation.sources:
            rates = sum(term.function(self.conduction.x, t, rho) for term in self.equation.sources)
            produced = self.network.weight * np.maximum(rates, -frozen.haste * rho)
        if self.openings is None:
            return produced, None, produced
        entering = self.openings.rates(t, rho, nodes[:, FIELD], frozen.haste)
        return produced, entering, produced + self.openings.gathered(entering)

    def at(self, rho: Array, frozen: Frozen) -> Point:
        nodes, jitter, lagged = self._nodes(rho, frozen.t), 0.0, frozen.lagged
        if self.drifts:
            nodes[:, FIELD] = frozen.potential if lagged is None else frozen.potential + lagged
        for pairs in self.pairs:
            if lagged is None or not pairs.lags:
                values, own = pairs(rho)
                nodes[:, FIELD] += values
                jitter += own
        produced, entering, both = self._exchange(nodes, frozen)
        gain = np.zeros(len(rho)) + both
        fluxes.add_gains(*self.edges(nodes, frozen), gain)
        return Point(rho, frozen, nodes, gain, jitter, produced, entering)

    def edges(self, nodes: Array, frozen: Frozen) -> tuple[Array, Array, Array, Array, float, bool]:
        ends, nu = self.network.ends, self.pressures.nu
        return ends, frozen.conductance, frozen.carry, nodes, nu, self.drifts

    def inflow(self, point: Point, rising: Array | float) -> Array | None:
        """The rate through each boundary facet, when the pinned values are ``rising`` so fast."""
        if self.openings is None or point.entering is None:
            return None
        needed = -point.gain
        needed[self.pinned] += self.network.weight[self.pinned] * rising
        return (point.entering + self.openings.reaction(needed)).sum(axis=1)

    def level(self, point: Point) -> Level:
        weight, rho = self.network.weight, point.rho
        internal, outer = self.pressures.energy(rho), rho * point.frozen.potential
        inner = rho * (point.nodes[:, FIELD] - point.frozen.potential) / 2
        size = weight @ (np.abs(internal) + point.nodes[:, PRESSURE] + np.abs(outer))
        pairs = float(weight @ np.abs(inner))
        energy = float((weight * (internal + outer + inner)).sum())
        return Level(energy, ROUNDING * float(size + 8 * pairs), 2 * point.jitter * pairs)

    def matrix(self, point: Point, rate: float, step: Array) -> Array:
        """``rate`` times the weights, less the gains' secants over ``step``, by columns."""
        network, pattern = self.network, self.network.pattern
        moved = self._nodes(point.rho + step, point.frozen.t)
        # Beyond a barrier in U, or too near it, look the other way.
        if (beyond := ~np.isfinite(moved).all(axis=1)).any():
            step = np.where(beyond, -1e-6 * point.rho, step)
            moved = self._nodes(point.rho + step, point.frozen.t)
        moved[:, FIELD] = point.nodes[:, FIELD]
        matrix = np.zeros(pattern.size)
        matrix[pattern.diagonal] = rate * network.weight
        if not self.equation.keeps_mass:
            more = (
                self._exchange(moved, point.frozen)[2]
                - self._exchange(point.nodes, point.frozen)[2]
            )
            matrix[pattern.diagonal] -= np.minimum(more / step, 0.9 * rate * network.weight)
        for pairs in self.pairs:
            moved[:, FIELD] += 0 if pairs.lags else pairs.stiffness * step
        edges = self.edges(point.nodes, point.frozen)
        fluxes.add_slopes(*edges, moved, network.entries, pattern.diagonal, matrix)
        if len(self.pinned):
            matrix[np.isin(pattern.column, self.pinned)] = 0
            matrix[pattern.diagonal[self.pinned]] = rate * network.weight[self.pinned]
        return matrix
