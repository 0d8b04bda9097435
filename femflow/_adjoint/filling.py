"""The adjoint of ``Network.filled``, which pays a step's negative values from the nodes round them.

A debt empties the nearest rings of nodes, and takes the rest from one more ring in proportion to
its masses. So mass that is added at the debtor, or in an emptied ring, ends up in that last ring,
and has the mean of the loads there.
"""

import numpy as np

from .._compiled import Array, kernel
from .._fixed.network import DUST, Network


@kernel
def _replay(
    start: Array, column: Array, mass: Array, dust: float, work: Array, tape: tuple[Array, Array]
) -> int:
    """Fill the debts as the run did, and give the length of the ``tape``, or −1 if it is too short.

    Each debt that is paid leaves its nodes on the tape. Those of its last ring have their masses,
    and the others have 0. After them comes their number, with the share of that ring that is kept.
    ``work`` has two rows of −1 for each node.
    """
    nodes, values = tape
    seen, queue, length = work[0], work[1], 0
    for node in range(len(mass)):
        if mass[node] >= 0:
            continue
        debt, mass[node] = -mass[node], 0.0
        seen[node], queue[0], first, last = node, node, 0, 1
        count = 1
        if length + len(mass) + 1 >= len(nodes):
            return -1
        nodes[length], values[length] = node, 0.0
        while debt > (last - 1) * dust and first < last:
            end, held = last, 0.0
            for place in range(first, last):
                for k in range(start[queue[place]], start[queue[place] + 1]):
                    if seen[column[k]] != node:
                        seen[column[k]], queue[end] = node, column[k]
                        end, held = end + 1, held + max(mass[column[k]], 0.0)
            kept = 1 - debt / held if held > debt else 0.0
            for place in range(last, end):
                amount = mass[queue[place]]
                if amount > 0:
                    nodes[length + count] = queue[place]
                    values[length + count] = amount if kept > 0 else 0.0
                    mass[queue[place]] = kept * amount
                    count += 1
            if kept > 0:
                nodes[length + count], values[length + count] = count, kept
                length += count + 1
            debt, first, last = debt - held, last, end
    return length


@kernel
def _unwind(nodes: Array, values: Array, length: int, per_mass: Array) -> None:
    """Pull the loads ``per_mass`` back through the debts on a tape, from the last to the first."""
    while length > 0:
        end, kept = length - 1, values[length - 1]
        length = end - nodes[end]
        total = held = 0.0
        for place in range(length, end):
            total, held = total + values[place] * per_mass[nodes[place]], held + values[place]
        for place in range(length, end):
            share = kept if values[place] > 0 else 0.0
            per_mass[nodes[place]] = share * per_mass[nodes[place]] + (1 - share) * total / held


def before_filling(network: Network, rho: Array, dirichlet: Array, load: Array) -> Array:
    """Give the load on ``rho``, from the ``load`` on that density once it has been filled."""
    if rho.min() >= 0:
        return load
    mass = network.weight * rho
    mass[dirichlet] = 0
    pattern, dust = network.pattern, DUST * float(np.abs(mass).mean())
    length, size = -1, len(rho) + 1
    while length < 0:
        size *= 2
        tape = np.empty(size, np.int32), np.empty(size)
        work = np.full((2, len(rho)), -1, np.int32)
        length = _replay(pattern.start, pattern.column, mass.copy(), dust, work, tape)
    per_mass = load / network.weight
    _unwind(*tape, length, per_mass)
    return network.weight * per_mass
