"""One species on a network: the energy of a density, and the rate at which it changes."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._errors import warn
from .._functions import ALONE, Undefined
from .._geometry import simplex
from .._geometry.setting import Setting
from .._stepping.stepper import Level
from .._terms.potential import Potential
from .._terms.term import ROUNDING, Equation
from . import fluxes, upwind
from .conduction import Conduction
from .fluxes import FIELD, MOBILITY, PRESSURE
from .narrow import corner_means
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
    lagged: Array | None = None  # the part of W∗ρ that is taken from an older density
    openness: Array | None = None  # the shares of the conductances that ``upwind`` has kept

    def opened(self, shares: Array) -> "Frozen":
        return self._replace(conductance=shares * self.conductance, openness=shares)


class Point(NamedTuple):
    """A density, with the rows that the fluxes take, and the rate at which nodes gain mass."""

    rho: Array
    others: Arrays  # the other species, and the fields
    frozen: Frozen
    nodes: Array
    potential: Array  # V, with the fields' part
    gain: Array
    jitter: float
    produced: Array | float  # the sources' part of the gain
    entering: Array | None  # the open boundaries' part, by the corners of their facets
    withholding: Any = None  # what ``safeguard`` has taken out of these rates, if anything


class Flow:
    """``rho`` is a density that it may have, at the time ``t``, beside the ``others``."""

    def __init__(
        self,
        setting: Setting,
        network: Network,
        equation: Equation,
        t: float,
        rho: Array,
        others: Arrays = ALONE,
    ) -> None:
        self.setting, self.network, self.equation = setting, network, equation
        self.scale, self.drifts = equation.scales.density, equation.drifts
        self.pressures = Pressures(equation.laws, self.scale)
        self.pairs = [Pairs(network, term) for term in equation.interactions]
        self.conduction = Conduction(network, equation, setting.origin, t, rho, others)
        self.openings: Openings | None = None
        if equation.openings:
            self.openings = Openings(
                equation.openings, setting.domain.facets, self.conduction, t, rho, others
            )
        self.pinned = self.openings.pinned if self.openings else np.empty(0, int)
        self._local = [term.function for term in equation.potentials if term.function.local]
        self._outer = [term for term in equation.potentials if not term.function.local]
        self._timed = [term for term in self._outer if "t" in term.function.uses]
        still = (term for term in self._outer if "t" not in term.function.uses)
        self._potential = sum((self._at_nodes(term, t) for term in still), np.zeros(len(rho)))
        self._sources: list[Callable[[float, Array, Arrays], Array]] = []
        grid, x = network.grid, self.conduction.x
        for term in equation.sources:
            means = corner_means(term.function, x, grid.cells, grid.volumes, t, rho, others)
            if means is None:
                self._sources.append(partial(term.function, x))
            else:
                amounts = np.bincount(grid.cells.ravel(), (grid.volumes[:, None] * means).ravel())
                self._sources.append(partial(_given, amounts / grid.gather(grid.volumes)))
        self.named = frozenset().union(*(function.local for function in equation.functions))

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
        for potential in self._outer:
            spacing = np.spacing(np.abs(self.setting.origin).max())
            step = np.maximum(1e-3 * simplex.edge_length(grid.volumes, grid.dim), 4 * spacing)
            self._warn_of_jumps(potential, t, potential.check(self.conduction.centres, t, step))
        for interaction in self.equation.interactions:
            interaction.check(grid.points, grid.volumes)

    def _warn_of_jumps(self, potential: Potential, t: float, values: Array) -> None:
        ends = self.network.ends[:: 1 + len(self.network.ends) // 50_000]
        a, b = (self.conduction.x[:, nodes] for nodes in ends.T)
        with np.errstate(all="ignore"):  # V may be singular at a node
            jump = potential.find_jump(a, b, t, values)
        if jump:
            warn(
                f"The potential V jumps by {jump.height:.3g} at {jump.place}. The fixed mesh "
                "spreads that step over a cell, so fluxes across it are of first order and may be "
                "far out. Refine the mesh towards the step, and smooth it over a few cells there."
            )

    def freeze(self, t: float, rho: Array, others: Arrays = ALONE) -> Frozen:
        """``rho`` is the best guess of the density at ``t``."""
        conductance, carry = self.conduction.at(t, rho, others)
        potential = sum((self._at_nodes(term, t) for term in self._timed), self._potential)
        pins = self.openings.pins(t) if self.openings else np.empty(0)
        return Frozen(t, conductance, carry, potential, pins)

    def upwinded(self, frozen: Frozen, start: Point, reopening: float) -> Frozen:
        """With the conductances that ``upwind`` gives for a step from ``start``.

        An edge closes at once, but opens again by only the share ``reopening`` of the way. Long
        steps could otherwise swing about the steady state for ever.
        """
        if not self.drifts or frozen.conductance.min() >= 0:
            return frozen
        shares = upwind.openness(*self.edges(start.nodes, frozen)[:-1])
        if (before := start.frozen.openness) is not None:
            shares = np.minimum(shares, before + reopening * (shares - before))
        return frozen.opened(shares)

    def lagged(self, rho: Array) -> Array | None:
        parts = [pairs(rho)[0] for pairs in self.pairs if pairs.lags]
        return np.sum(parts, axis=0) if parts else None

    def _nodes(self, rho: Array, others: Arrays, frozen: Frozen) -> tuple[Array, Array]:
        """The rows but for their potential, and that."""
        nodes, conduction, t = self.pressures.nodes(rho, self.drifts), self.conduction, frozen.t
        if conduction.nodal and conduction.mobility:
            nodes[:, MOBILITY] = conduction.mobility.at(conduction.x, t, rho, others)
        parts = [function(conduction.x, t, rho, others) for function in self._local]
        parts += [term.sensitivity * others[term.field.name] for term in self.equation.couplings]
        return nodes, sum(parts, frozen.potential)

    def rates(self, t: float, rho: Array, others: Arrays) -> Array:
        """The sources. One such as ρ log ρ has a limit at ρ = 0, but no value."""
        try:
            return np.sum([source(t, rho, others) for source in self._sources], axis=0)
        except Undefined:
            rho = np.maximum(rho, 1e-100 * self.scale)
            return np.sum([source(t, rho, others) for source in self._sources], axis=0)

    def _exchange(
        self, rho: Array, others: Arrays, field: Array, t: float
    ) -> tuple[Array | float, Array | None]:
        """What sources give each node, and what enters at each corner of the facets."""
        produced: Array | float = 0.0
        if self.equation.sources:
            produced = self.network.weight * self.rates(t, rho, others)
        return produced, self.openings.rates(t, rho, others, field) if self.openings else None

    def _at_corners(self, entering: Array | None) -> Array | float:
        return self.openings.gathered(entering) if self.openings and entering is not None else 0.0

    def at(self, rho: Array, frozen: Frozen, others: Arrays = ALONE) -> Point:
        (nodes, potential), jitter, lagged = self._nodes(rho, others, frozen), 0.0, frozen.lagged
        if self.drifts:
            nodes[:, FIELD] = potential if lagged is None else potential + lagged
        for pairs in self.pairs:
            if lagged is None or not pairs.lags:
                values, own = pairs(rho)
                nodes[:, FIELD] += values
                jitter += own
        produced, entering = self._exchange(rho, others, nodes[:, FIELD], frozen.t)
        gain = np.zeros(len(rho)) + (produced + self._at_corners(entering))
        fluxes.add_gains(*self.edges(nodes, frozen), gain)
        return Point(rho, others, frozen, nodes, potential, gain, jitter, produced, entering)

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
        internal = self.pressures.energy(rho)
        if not self.drifts:
            size = weight @ (np.abs(internal) + point.nodes[:, PRESSURE])
            return Level(float((weight * internal).sum()), ROUNDING * float(size), 0.0)
        outer = rho * point.potential
        inner = rho * (point.nodes[:, FIELD] - point.potential) / 2
        size = weight @ (np.abs(internal) + point.nodes[:, PRESSURE] + np.abs(outer))
        pairs = float(weight @ np.abs(inner))
        energy = float((weight * (internal + outer + inner)).sum())
        return Level(energy, ROUNDING * float(size + 8 * pairs), 2 * point.jitter * pairs)

    def matrix(
        self, point: Point, rate: float, step: Array, name: str | None = None
    ) -> tuple[Array, Array]:
        """Minus the gains' secants over a ``step`` in the other species or field ``name``.

        Without one, it is in the species' own density, and has ``rate`` times the weights too.
        With it go the secants of the total rates of production and of inflow, (2, nodes).
        """
        network, pattern, frozen = self.network, self.network.pattern, point.frozen
        rho, others, inertia = point.rho, point.others, rate * network.weight
        if name is None:
            moved, potential = self._nodes(rho + step, others, frozen)
            # Beyond a barrier in U, or too near it, look the other way.
            if not np.isfinite(moved.sum()):
                step = np.where(np.isfinite(moved).all(axis=1), step, -1e-6 * rho)
                moved, potential = self._nodes(rho + step, others, frozen)
            rho = rho + step
        else:
            others = {**others, name: others[name] + step}
            moved, potential = self._nodes(rho, others, frozen)
        field, matrix = point.nodes[:, FIELD], np.zeros(pattern.size)
        moved[:, FIELD] = field + (potential - point.potential)
        totals = np.zeros((2, len(rho)))
        if not self.equation.keeps_mass:
            produced, entering = point.produced, point.entering
            if point.withholding is not None:
                produced, entering = self._exchange(point.rho, point.others, field, frozen.t)
            more_produced, more_entering = self._exchange(rho, others, field, frozen.t)
            totals[0] = (more_produced - produced) / step
            totals[1] = (self._at_corners(more_entering) - self._at_corners(entering)) / step
            if name is None:  # growth that outruns the step would lead Newton to an unstable root
                totals *= 0.9 * inertia / np.maximum(totals.sum(axis=0), 0.9 * inertia)
            matrix[pattern.diagonal] = -totals.sum(axis=0)
        for pairs in self.pairs if name is None else []:
            moved[:, FIELD] += 0 if pairs.lags else pairs.stiffness * step
        edges = self.edges(point.nodes, frozen)
        fluxes.add_slopes(*edges, moved, step, network.entries, pattern.diagonal, matrix)
        if len(self.pinned):
            rows = self._pinned_rows
            totals[1] += np.bincount(pattern.row[rows], matrix[rows], len(rho))
            diagonal = np.abs(matrix[pattern.diagonal[self.pinned]])
            matrix[rows] = 0
            if name is None:  # as large as the rest of its column, however long the step
                matrix[pattern.diagonal[self.pinned]] = diagonal
        matrix[pattern.diagonal] += inertia if name is None else 0
        return matrix, totals

    @cached_property
    def _pinned_rows(self) -> Array:
        return np.flatnonzero(np.isin(self.network.pattern.column, self.pinned))


def _given(values: Array, *_: object) -> Array:
    return values
