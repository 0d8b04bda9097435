"""All the species on a network, with their fields. Densities are (species, nodes)."""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._geometry.setting import Setting
from .._stepping.elliptic import Elliptic, Solved
from .._stepping.stepper import Level
from .._terms.system import System
from . import safeguard
from .flow import Flow, Frozen, Point
from .fluxes import MOBILITY, PRESSURE
from .network import Network

_MILD = 0.3  # a coupling's rate over the step's, below which iterating beats a larger matrix
_STEP = 1e-6  # of a difference in a field, over its size


class Blend(NamedTuple):
    """The densities, their rates of gain, each species' own point, and the fields."""

    rho: Array
    gain: Array
    points: list[Point]
    fields: list[Solved]

    @property
    def frozen(self) -> list[Frozen]:
        return [point.frozen for point in self.points]

    @property
    def totals(self) -> Array:
        """The rates at which sources add mass, and at which it enters where no value is given."""
        produced = sum(np.sum(point.produced) for point in self.points)
        entering = sum(point.entering.sum() for point in self.points if point.entering is not None)
        return np.array([produced, entering], float)

    @property
    def shortfall(self) -> Array:
        """The rate that each node withholds, as ``safeguard`` describes."""
        rates = np.zeros_like(self.rho)
        for row, point in zip(rates, self.points):
            if point.withholding is not None:
                row[:] = point.withholding.shortfall
        return rates


class Jacobian(NamedTuple):
    """The derivatives of a step's equations.

    ``values`` is (species, entries) if each species can go alone. Otherwise it is (unknowns,
    unknowns, entries), with the stiff fields after the species. ``totals`` has the derivatives of
    the total rates of production and of inflow, (unknowns, 2, nodes). ``dry`` marks the nodes
    whose unknown is what they withhold.
    """

    values: Array
    totals: Array
    dry: Array

    def diagonal(self, places: Array) -> Array:
        """That of each species' own block, whose entries are at these ``places``."""
        count, values = len(self.dry), self.values[..., places]
        return values if values.ndim == 2 else values[range(count), range(count)]


class Mixture:
    """``pinned`` are the places, in the flattened densities, whose values are given."""

    def __init__(
        self, setting: Setting, network: Network, system: System, t: float, rho: Array
    ) -> None:
        self.network, self.system, self.names = network, system, system.names
        grid, groups = network.grid, setting.domain.groups
        self.fields = [
            Elliptic(medium, grid, groups, network.pattern, setting.origin)
            for medium in system.media
        ]
        others = self._others(rho, self._solved(rho, t))
        self.flows = [
            Flow(setting, network, equation, t, own, others) for equation, own in zip(system, rho)
        ]
        self.pinned = np.concatenate([k * len(grid) + f.pinned for k, f in enumerate(self.flows)])
        self.scales = np.array([[flow.scale] for flow in self.flows])

    def _solved(self, rho: Array, t: float) -> list[Solved]:
        species = dict(zip(self.names, rho))
        return [
            field.solve(
                self.network.weight * (field.medium.production @ rho), t, rho.sum(0), species
            )
            for field in self.fields
        ]

    def _others(self, rho: Array, fields: list[Solved]) -> Arrays:
        named = {own.medium.name: solved.values for own, solved in zip(self.fields, fields)}
        return named | dict(zip(self.names, rho)) if len(rho) > 1 else named

    def freeze(self, t: float, rho: Array) -> list[Frozen]:
        """``rho`` is the best guess of the densities at ``t``."""
        wanted = any(own.medium.name in flow.named for own in self.fields for flow in self.flows)
        others = self._others(rho, self._solved(rho, t) if wanted else [])
        return [flow.freeze(t, own, others) for flow, own in zip(self.flows, rho)]

    def pins(self, frozen: list[Frozen]) -> Array:
        return np.concatenate([own.pins for own in frozen])

    def at(self, rho: Array, frozen: list[Frozen]) -> Blend:
        fields = self._solved(rho, frozen[0].t)
        others = self._others(rho, fields)
        points = [flow.at(own, held, others) for flow, own, held in zip(self.flows, rho, frozen)]
        return Blend(rho, np.array([point.gain for point in points]), points, fields)

    def shortfall(self, blend: Blend, stock: Array) -> Array:
        """What dry nodes must withhold, if each may give at the rate ``stock`` beyond its gains."""
        return np.array([*map(safeguard.shortfall, self.flows, blend.points, stock)])

    def withheld(self, blend: Blend, shortfall: Array) -> Blend:
        if not shortfall.any():
            return blend
        points = [*map(safeguard.withheld, self.flows, blend.points, shortfall)]
        return blend._replace(gain=np.array([point.gain for point in points]), points=points)

    def level(self, blend: Blend) -> Level:
        parts = [flow.level(point) for flow, point in zip(self.flows, blend.points)]
        parts += [Level(field.energy, field.rounding, 0.0) for field in blend.fields]
        return Level(*map(sum, zip(*parts)))

    def jacobian(self, blend: Blend, rate: float, step: Array) -> Jacobian:
        """By secants over a ``step`` in each density."""
        blocks = [f.matrix(p, rate, s) for f, p, s in zip(self.flows, blend.points, step)]
        own, totals = (np.array(part) for part in zip(*blocks))
        dry = np.array([*map(safeguard.dry_columns, self.flows, blend.points, own, totals)])
        alone = Jacobian(own, totals, dry)
        stiff = [k for k, field in enumerate(self.fields) if self._is_stiff(field, blend, rate)]
        names, count = self.names if len(own) > 1 else [], len(own)
        if not stiff and not any(flow.named.intersection(names) for flow in self.flows):
            return alone
        values = np.zeros((count + len(stiff), count + len(stiff), own.shape[1]))
        crossed = np.zeros((len(values), *totals.shape[1:]))
        columns = [(k, name, step[k]) for k, name in enumerate(names)]
        for place, k in enumerate(stiff, count):
            field = self.fields[k]
            values[place, [*range(count), place]] = self._field_row(field, blend, step)
            columns.append((place, field.medium.name, self._field_step(field, blend.fields[k])))
        for row, (flow, point) in enumerate(zip(self.flows, blend.points)):
            felt = flow.named.union(term.field.name for term in flow.equation.couplings)
            for column, name, change in columns:
                if name in felt:
                    values[row, column], more = flow.matrix(point, rate, change, name)
                    crossed[column] += more
        if not stiff and self._pull(values, blend.rho) < _MILD * rate:
            return alone
        if dry.any():  # a dry node's density does not change, so no other equation feels it
            values[:, :count] *= ~dry[:, self.network.pattern.row]
            crossed[:count] *= ~dry[:, None]
        values[range(count), range(count)] = own
        crossed[:count] += totals
        return Jacobian(values, crossed, dry)

    def _pull(self, between: Array, rho: Array) -> float:
        """About the highest rate at which the species change one another."""
        network = self.network
        sums = np.add.reduceat(np.abs(between), network.pattern.start[:-1], axis=2)
        rates = sums / network.weight
        sizes = np.maximum(rho.max(axis=1), self.scales[:, 0])
        return float((rates.max(axis=2) @ sizes / sizes).max())

    def _is_stiff(self, field: Elliptic, blend: Blend, rate: float) -> bool:
        """Whether the species answer their own field faster than a step: the Debye rate."""
        medium, ends = field.medium, self.network.ends.ravel()
        if medium.source.local or any(medium.name in flow.named for flow in self.flows):
            return True
        answer = sum(
            strength
            * point.rho
            * point.nodes[:, MOBILITY]
            * np.bincount(ends, point.frozen.conductance.repeat(2), len(point.rho))
            for strength, point in zip(np.abs(medium.production * medium.sensitivity), blend.points)
        )
        return bool((answer / field.matrix[self.network.pattern.diagonal]).max() > _MILD * rate)

    def _field_row(self, field: Elliptic, blend: Blend, step: Array) -> Array:
        """The derivatives of its equation in each species, and in itself."""
        network, pattern, medium = self.network, self.network.pattern, field.medium
        rows, rho = np.zeros((len(step) + 1, pattern.size)), blend.rho

        def source(rho: Array) -> Array:
            t = blend.points[0].frozen.t
            return medium.source(field.points, t, rho.sum(axis=0), dict(zip(self.names, rho)))

        for k, unit in enumerate(np.eye(len(rho))):
            slope = (source(rho + unit[:, None] * step) - source(rho)) / step[k]
            rows[k, pattern.diagonal] = -network.weight * (medium.production[k] + slope)
        rows[-1] = field.matrix
        # A faint decay takes the place of the mean that a floating field has removed.
        faint = 1e-3 * np.median(field.stiffness / network.weight) / len(rho[0]) ** 2
        rows[-1, pattern.diagonal] += field.floats * network.weight * faint
        rows[:, field.given[pattern.column]] = 0
        rows[-1, pattern.diagonal[field.given]] = field.stiffness[field.given]
        return rows

    def _field_step(self, field: Elliptic, solved: Solved) -> Array:
        """Small beside the field, and beside the one that would balance a species' pressure."""
        sizes = [
            float(flow.pressures.nodes(scale, False)[0, PRESSURE] / scale[0]) / abs(sensitivity)
            for flow, scale, sensitivity in zip(self.flows, self.scales, field.medium.sensitivity)
            if sensitivity and flow.pressures.exist
        ]
        size = max(float(np.abs(solved.values).max()), min(sizes, default=0.0))
        return np.full(len(solved.values), _STEP * (size or 1.0))
