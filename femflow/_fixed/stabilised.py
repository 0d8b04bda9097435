"""Stabilised explicit steps of one species that only diffuses, by one power law.

The stages are plain Galerkin's. A node that obtuse edges overdraw ends the step with a negative
value, which is then filled from the nodes round it, as those have had its mass.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, in_threads, index, kernel, power
from .._stepping import chebyshev
from .._stepping.chebyshev import stage_change, stage_weights
from .._stepping.work import Meter, Price
from .system import SystemOperator

_SHARED = 25_000  # nodes that are worth a thread
_STAGE = Price(0.1, 0.0008)  # the cost of one stage, by the number of entries in the matrix
_SWEEPS = 3  # of the power method, which take the bound from twice the true rate to 1.3 times
_FAINT = 1e-100  # of the peak; ahead of a front the stages decay to subnormals, which are slow


class Rows(NamedTuple):
    """The edges at each node, in compressed rows. ``rate`` is their conductance over its weight."""

    start: Array
    column: Array
    rate: Array
    fastest: Array  # each node's bound on the rates of decay, for a unit diffusivity


class Stepped(NamedTuple):
    """The density after a step of so many ``stages``, and ∫ p dt over it if that is wanted."""

    rho: Array
    stages: int
    pressure_integral: Array | None


@kernel
def _arrange(start: Array, column: Array, values: Array, weight: Array, rows: Rows) -> None:
    """Fill ``rows`` with the matrix's nonzero ``values``, each over its row's ``weight``."""
    count = 0
    for i in range(len(weight)):
        for k in range(start[i], start[i + 1]):
            if values[k] != 0:
                rows.column[count], rows.rate[count] = column[k], values[k] / weight[i]
                count += 1
        rows.start[i + 1] = count


@kernel
def _bound(low: int, high: int, rows: Rows, vector: Array, image: Array) -> None:
    """Take one sweep of the power method with |A|, over the nodes from ``low`` to ``high``.

    A is the matrix of the diffusion, and v is the ``vector``. This writes |A| v to ``image``, and
    (|A| v)ᵢ / vᵢ to ``rows.fastest``. The largest of those ratios bounds the eigenvalues
    (Collatz and Wielandt).
    """
    for i in range(index(low), index(high)):
        diagonal = off_diagonal = 0.0
        for k in range(rows.start[i], rows.start[i + index(1)]):
            diagonal += rows.rate[k]
            off_diagonal += abs(rows.rate[k]) * vector[rows.column[k]]
        rows.fastest[i] = abs(diagonal) + off_diagonal / vector[i]
        image[i] = max(rows.fastest[i] * vector[i], _FAINT)


@kernel
def _radius(rows: Rows, rho: Array, m: float) -> float:
    """Give a bound on the rates of decay under the pressure ρ^m.

    Each node's diffusivity is taken at the highest density next to it. The densities are at most 1,
    so most nodes need no look at their neighbours.
    """
    largest = 0.0
    for i in range(len(rho)):
        if rows.fastest[i] > largest:
            high = rho[i]
            for k in range(rows.start[i], rows.start[i + 1]):
                high = max(high, rho[rows.column[k]])
            largest = max(largest, rows.fastest[i] * power(high, m - 1))
    return m * largest


@kernel
def take_stage(
    low: int, high: int, j: int, rows: Rows, row: Array, dt: float, m: float, buffers: Array
) -> None:
    """Take stage j, whose coefficients are the ``row``, at the nodes from ``low`` to ``high``.

    The rows of ``buffers`` are ρ, its first rate, the last two changes, and the last two pressures.
    Any further rows have the first pressure, and the last two values of ∫ p dt. That integral obeys
    the same recurrence, so its Laplacian is the change of ρ.
    """
    rho, first, last, change = buffers[0], buffers[1], buffers[2 + j % 2], buffers[3 - j % 2]
    pressure, following = buffers[4 + j % 2], buffers[5 - j % 2]
    weights = stage_weights(row, dt)
    if len(buffers) > 6:
        start, latest, integral = buffers[6], buffers[7 + j % 2], buffers[8 - j % 2]
        for i in range(index(low), index(high)):
            integral[i] = stage_change(weights, latest[i], integral[i], pressure[i], start[i])
    for i in range(index(low), index(high)):
        pressure_here, rate = pressure[i], 0.0
        for k in range(rows.start[i], rows.start[i + index(1)]):
            rate += rows.rate[k] * (pressure[rows.column[k]] - pressure_here)
        if j == 0:
            first[i] = rate
        change[i] = stage_change(weights, last[i], change[i], rate, first[i])
        density = rho[i] + change[i]
        if m == 1:
            following[i] = density if abs(density) > _FAINT else 0.0
        else:
            following[i] = power(density, m) if density > 1e-14 else 0.0


@kernel
def _stages(rows: Rows, table: Array, dt: float, m: float, buffers: Array) -> None:
    """Take all the stages of a step, on one thread."""
    for j in range(len(table)):
        take_stage(0, buffers.shape[1], j, rows, table[j], dt, m, buffers)


class StabilisedDiffusion:
    """Takes the stabilised steps of an ``operator`` that it ``serves``.

    The stages divide the density by its peak, so that what is faint does not depend on units. If
    the run is ``traced``, each step gives ∫ p dt too.
    """

    def __init__(self, operator: SystemOperator, traced: bool) -> None:
        network, species = operator.network, operator.species[0]
        law = species.pressures.powers[0]
        conductance = species.mobility.first_conductances
        self.m, self.nu = law.m, law.nu
        pattern, count = network.pattern, len(network.weight)
        values = network.stiffness(-conductance)
        start, column = np.zeros(count + 1, np.uint32), np.zeros(pattern.size, np.uint32)
        self.rows = Rows(start, column, np.zeros(pattern.size), np.zeros(count))
        _arrange(pattern.start, pattern.column, values, network.weight, self.rows)
        vector = np.ones(count)
        for _ in range(_SWEEPS):
            in_threads(_bound, count, _SHARED, self.rows, vector, image := np.empty(count))
            vector = image / image.max()
        self._buffers = np.zeros((9 if traced else 6, count))
        self.worth = chebyshev.implicit_worth(network.space.cell_dim, count)
        self.weights = network.weight
        self._cost = _STAGE.of(pattern.size)

    @staticmethod
    def serves(operator: SystemOperator) -> bool:
        """Say whether a lone species has ρ̇ = div(M ∇ ν ρ^m), with m ≥ 1 and M constant in time."""
        species = operator.species[0]
        equation, pressures = species.equation, species.pressures
        alone = len(operator.species) == 1 and equation.only_diffuses
        steady = not any(function.uses - {"x"} for function in equation.functions)
        plain = len(pressures.powers) == 1 and not pressures.others
        return alone and steady and plain and pressures.powers[0].m >= 1

    def _table(
        self, rho: Array, dt: float, error: float | None, worth: float, repeated: int
    ) -> Array | None:
        """Give the coefficients of each stage, or None if that takes more than ``worth`` stages.

        If an ``error`` is given, the diffusion is linear and the stages sum its exponential. Only
        the density's departure from a constant can then be in error.
        """
        radius = _radius(self.rows, rho, self.m)
        if error is None:
            count = chebyshev.stages(dt, radius, worth, repeated)
            return None if count is None else chebyshev.coefficients(count)
        mass = self.weights @ rho
        spread = self.weights @ np.abs(rho - mass / self.weights.sum()) / mass
        return chebyshev.exponential(max(dt * radius, 1e-3), error / max(spread, 10 * error), worth)

    def step(
        self,
        rho: Array,
        dt: float,
        error: float | None,
        steps: float,
        meter: Meter,
        repeated: int = 0,
    ) -> Stepped | None:
        """Take a step of length ``dt``, or give None if so many implicit ``steps`` would cost less.

        Under linear diffusion an ``error`` may be given, and the step is exact to that relative
        error. ``repeated`` is as in ``chebyshev.stages``.
        """
        peak = float(rho.max())
        buffers = self._buffers
        np.divide(rho, peak, out=buffers[0])
        dt *= self.nu * peak ** (self.m - 1)
        if (table := self._table(buffers[0], dt, error, steps * self.worth, repeated)) is None:
            return None
        count = len(table)
        meter.evaluated(self._cost, count)
        buffers[2:4] = 0
        buffers[4] = buffers[0] ** self.m
        if len(buffers) > 6:
            buffers[6] = buffers[4]
            buffers[7:] = 0
        if len(rho) < 2 * _SHARED:
            _stages(self.rows, table, dt, self.m, buffers)
        else:
            for j, row in enumerate(table):
                in_threads(take_stage, len(rho), _SHARED, j, self.rows, row, dt, self.m, buffers)
        integral = peak * buffers[7 + count % 2] if len(buffers) > 6 else None
        return Stepped(rho + peak * buffers[2 + count % 2], count, integral)
