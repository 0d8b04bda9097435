"""Stabilised explicit steps of one species that only diffuses, by one power law.

The stages are plain Galerkin's. A node that obtuse edges overdraw ends the step with a negative
value, which the stepper fills from the nodes round it, as those have had its mass.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, in_threads, index, kernel, power
from .._stepping import chebyshev
from .._stepping.chebyshev import GAMMA, KAPPA, MU, NU
from .mixture import Mixture

_SHARED = 25_000  # nodes that are worth a thread
_WORTH = {1: 15, 2: 150, 3: 400}  # the stages that an implicit step costs, on 10,000 nodes
_OVERHEAD = 60_000  # and the nodes' stages that it costs on any mesh
_FAINT = 1e-100  # of the peak; ahead of a front the stages decay to subnormals, which are slow


class Rows(NamedTuple):
    """The edges at each node, with their conductance over its weight."""

    start: Array
    column: Array
    rate: Array
    total: Array  # of each node's rates, without their signs


@kernel
def _arrange(start: Array, column: Array, values: Array, weight: Array, rows: Rows) -> None:
    count = 0
    for i in range(len(weight)):
        for k in range(start[i], start[i + 1]):
            if values[k] != 0:
                rows.column[count], rows.rate[count] = column[k], values[k] / weight[i]
                rows.total[i] += abs(rows.rate[count])
                count += 1
        rows.start[i + 1] = count


@kernel
def _radius(rows: Rows, rho: Array, m: float) -> float:
    """Gershgorin's bound, with each node's diffusivity at the highest density next to it.

    The densities are at most 1, so most nodes need no look at their neighbours.
    """
    most = 0.0
    for i in range(len(rho)):
        if rows.total[i] > most:
            high = rho[i]
            for k in range(rows.start[i], rows.start[i + 1]):
                high = max(high, rho[rows.column[k]])
            most = max(most, rows.total[i] * power(high, m - 1))
    return 2 * m * most


@kernel
def _stage(
    low: int, high: int, j: int, rows: Rows, row: Array, dt: float, m: float, work: Array
) -> None:
    """``work`` has ρ, its rate, the last two changes, and the last two pressures."""
    rho, first, last, change = work[0], work[1], work[2 + j % 2], work[3 - j % 2]
    pressure, following = work[4 + j % 2], work[5 - j % 2]
    mu, nu, kappa, gamma = row[MU], row[NU], dt * row[KAPPA], dt * row[GAMMA]
    for i in range(index(low), index(high)):
        own, rate = pressure[i], 0.0
        for k in range(rows.start[i], rows.start[i + index(1)]):
            rate += rows.rate[k] * (pressure[rows.column[k]] - own)
        if j == 0:
            first[i] = rate
        change[i] = mu * last[i] + nu * change[i] + kappa * rate + gamma * first[i]
        density = rho[i] + change[i]
        if m == 1:
            following[i] = density if abs(density) > _FAINT else 0.0
        else:
            following[i] = power(density, m) if density > 1e-14 else 0.0


@kernel
def _stages(rows: Rows, table: Array, dt: float, m: float, work: Array) -> None:
    for j in range(len(table)):
        _stage(0, work.shape[1], j, rows, table[j], dt, m, work)


class Stabilised:
    """Densities are measured in their peak, so that what is faint does not depend on units."""

    def __init__(self, mixture: Mixture, conductance: Array) -> None:
        network, law = mixture.network, mixture.flows[0].pressures.powers[0]
        self.m, self.nu, pattern, count = law.m, law.nu, network.pattern, len(network.weight)
        values = np.zeros(pattern.size)
        values[network.entries] = conductance[:, None]
        start, column = np.zeros(count + 1, np.uint32), np.zeros(pattern.size, np.uint32)
        self.rows = Rows(start, column, np.zeros(pattern.size), np.zeros(count))
        _arrange(pattern.start, pattern.column, values, network.weight, self.rows)
        self.worth = _WORTH[network.grid.dim] * (count / 1e4) ** 0.2 + _OVERHEAD / count

    @staticmethod
    def serves(mixture: Mixture) -> bool:
        flow = mixture.flows[0]
        equation, pressures = flow.equation, flow.pressures
        alone = len(mixture.flows) == 1 and equation.keeps_mass and not equation.drifts
        steady = not any(function.uses - {"x"} for function in equation.functions)
        plain = len(pressures.powers) == 1 and not pressures.others
        return alone and steady and plain and pressures.powers[0].m >= 1

    def step(self, rho: Array, dt: float) -> Array | None:
        peak, work = float(rho.max()), np.zeros((6, len(rho)))
        work[0], dt = rho / peak, dt * self.nu * peak ** (self.m - 1)
        count = chebyshev.stages(dt, _radius(self.rows, work[0], self.m), self.worth)
        if count is None:
            return None
        work[4], table = work[0] ** self.m, chebyshev.coefficients(count)
        if len(rho) < 2 * _SHARED:
            _stages(self.rows, table, dt, self.m, work)
        else:
            for j, row in enumerate(table):
                in_threads(_stage, len(rho), _SHARED, j, self.rows, row, dt, self.m, work)
        return rho + peak * work[2 + count % 2]
