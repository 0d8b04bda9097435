"""The adjoint of a stabilised step, which runs Chebyshev's recurrence backwards.

The stages are taken again, as their pressures are needed. If those would take too much memory,
they are taken a block at a time, from checkpoints.
"""

from typing import Any

import numpy as np

from .._compiled import Array, index, kernel
from .._fixed.network import Network
from .._fixed.stabilised import Rows, StabilisedDiffusion, take_stage
from .._stepping import chebyshev
from .._stepping.chebyshev import stage_weights
from . import rerun
from .checkpoints import backwards
from .steps import StabilisedStep

_SERIES = 1e-4  # the largest error in the exponential's series, for any mode
_BLOCK = 32  # stages


@kernel
def _forwards(
    rows: Rows, table: Array, first: int, dt: float, m: float, buffers: Array, kept: Array
) -> None:
    """Take the stages from ``first`` on. Keep the pressure that each sees, and any slope of it."""
    for k in range(len(kept)):
        j = first + k
        rho, last, pressure = buffers[0], buffers[2 + j % 2], buffers[4 + j % 2]
        for i in range(len(rho)):
            kept[k, 0, i] = pressure[i]
        if m != 1:
            for i in range(len(rho)):
                kept[k, 1, i] = m * pressure[i] / max(rho[i] + last[i], 1e-300)
        take_stage(0, len(rho), j, rows, table[j], dt, m, buffers)


@kernel
def _backwards(
    edges: tuple[Array, Array, Array],
    weights: Array,
    table: Array,
    first: int,
    dt: float,
    kept: Array,
    loads: Array,
) -> None:
    """Pull the ``loads`` back through the stages that were ``kept``, down to the stage ``first``.

    ``edges`` has the ends, the conductances, and the load on those, which is empty if not wanted.
    The rows of ``loads`` are on the last two changes, on the first rate, and on the start. Two more
    rows are for the loads on a stage's net fluxes and on its pressure.
    """
    ends, conductance, on_conductance = edges
    on_change, on_before, on_first, on_start = loads[0], loads[1], loads[2], loads[3]
    on_flux, on_pressure = loads[4], loads[5]
    for k in range(len(kept) - 1, -1, -1):
        mu, nu, kappa, gamma = stage_weights(table[first + k], dt)
        is_first = 1.0 if first + k == 0 else 0.0
        for i in range(len(weights)):
            on_first[i] += gamma * on_change[i]
            on_flux[i] = (kappa * on_change[i] + is_first * on_first[i]) / weights[i]
            on_pressure[i] = 0.0
        for e in range(len(ends)):
            i, j = index(ends[e, 0]), index(ends[e, 1])
            along = on_flux[i] - on_flux[j]
            on_pressure[j] += conductance[e] * along
            on_pressure[i] -= conductance[e] * along
            if len(on_conductance):
                on_conductance[e] += along * (kept[k, 0, j] - kept[k, 0, i])
        if kept.shape[1] > 1:
            for i in range(len(weights)):
                on_pressure[i] *= kept[k, 1, i]
        for i in range(len(weights)):
            on_start[i] += on_pressure[i]
            on_last = on_before[i] + mu * on_change[i] + on_pressure[i]
            on_change[i], on_before[i] = on_last, nu * on_change[i]


class StabilisedAdjoint:
    """Pulls loads back through the steps of a ``stabilised`` diffusion on a ``network``.

    Only the edges that some cell gives a conductance are visited, which are ``used``.
    """

    def __init__(
        self, stabilised: StabilisedDiffusion, network: Network, conductance: Array, used: Array
    ) -> None:
        self._stabilised, self._weights = stabilised, network.weight
        self._used = used
        self._edges = network.ends[used], conductance[used]

    def _table(self, step: StabilisedStep, dt: float) -> Array:
        """Give the coefficients of the step's stages.

        The run cuts the exponential's series short if its density is nearly even. A disturbance is
        not, so here the series is as long as any mode needs.
        """
        if step.error is None:
            return chebyshev.coefficients(step.stages)
        reach = max(dt * float(self._stabilised.rows.fastest.max()), 1e-3)
        error = min(step.error, _SERIES)
        while (table := chebyshev.exponential(reach, error, np.inf)) is None:
            error *= 2  # the run has found a table with some larger error
        return table

    def pulled(self, step: StabilisedStep, load: Array, on_conductance: Array | None) -> Array:
        """Give the load on the step's start, from the ``load`` on its end.

        The load on the conductances is added to ``on_conductance``, if that is given.
        """
        stabilised, count = self._stabilised, len(load)
        m, peak = stabilised.m, float(step.start.max())
        dt = step.dt * stabilised.nu * peak ** (m - 1)
        table = self._table(step, dt)
        loads = np.zeros((6, count))
        loads[0] = loads[3] = load
        edges = *self._edges, np.zeros(0 if on_conductance is None else len(self._used))
        if m == 1 and on_conductance is None:  # the stages themselves do not matter
            _backwards(edges, self._weights, table, 0, dt, np.empty((len(table), 1, 0)), loads)
            return loads[3]

        width = 1 if m == 1 else 2
        room = max(rerun.MEMORY // (8 * width * count * _BLOCK), 1)
        size = len(table) if len(table) <= room * _BLOCK else _BLOCK

        def block(state: tuple[int, Array]) -> tuple[Any, Any]:
            first, buffers = state[0], state[1].copy()
            kept = np.empty((min(size, len(table) - first), width, count))
            _forwards(stabilised.rows, table, first, dt, m, buffers, kept)
            return (first + size, buffers), lambda: (first, kept)

        buffers = np.zeros((6, count))
        buffers[0] = step.start[0] / peak
        buffers[4] = buffers[0] ** m
        for first, kept in backwards(block, (0, buffers), -(-len(table) // size), room):
            _backwards(edges, self._weights, table, first, dt, kept, loads)
        if on_conductance is not None:
            on_conductance[self._used] += peak * edges[2]
        return loads[3]
