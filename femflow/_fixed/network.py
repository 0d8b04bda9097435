"""A mesh as a network: nodes that hold mass, and edges that conduct it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._compiled import Array, in_lanes, index, kernel
from .._space.space import Space
from . import forms

_SHARED = 100_000  # edges that are worth a thread
_RIGHT_ANGLE = 1e-12  # a conductance this small, beside its nodes' totals, is round-off
DUST = 1e-6  # of the nodes' mean mass: a debt that is worth a look at one more node


@kernel
def _fill(start: Array, column: Array, mass: Array, seen: Array, queue: Array) -> None:
    """Fill each node's debt from its neighbours, ring by ring, in proportion to what they hold.

    The search for a tiny debt ends early, and leaves it unpaid. An iterative solve can leave such a
    debt at every node of an empty region, and each would search all the others. ``seen`` and
    ``queue`` come as −1 for each node.
    """
    dust = 0.0
    for node in range(len(mass)):
        dust += DUST * abs(mass[node]) / len(mass)
    for node in range(len(mass)):
        if mass[node] >= 0:
            continue
        debt, mass[node] = -mass[node], 0.0
        seen[node], queue[0], first, last = node, node, 0, 1
        while debt > (last - 1) * dust and first < last:
            end, held = last, 0.0
            for place in range(first, last):
                for k in range(start[queue[place]], start[queue[place] + 1]):
                    neighbour = column[k]
                    if seen[neighbour] != node:
                        seen[neighbour], queue[end] = node, neighbour
                        end, held = end + 1, held + max(mass[neighbour], 0.0)
            if held > 0:
                kept = max(0.0, 1 - debt / held)
                for place in range(last, end):
                    mass[queue[place]] *= kept if mass[queue[place]] > 0 else 1.0
            debt, first, last = debt - held, last, end


@kernel
def _highest(start: Array, column: Array, values: Array, out: Array) -> None:
    """Write to ``out`` the highest of ``values`` over each node and its neighbours."""
    for node in range(len(values)):
        highest = values[node]
        for k in range(index(start[node]), index(start[node + 1])):
            value = values[index(column[k])]
            highest = value if value > highest else highest
        out[node] = highest


@kernel
def _edges(
    start: Array, column: Array, diagonal: Array, below: Array, ends: Array, entries: Array
) -> None:
    """Fill in each edge's ``ends`` and ``entries``, from the pattern's upper triangle.

    The mirror images below the diagonal need no search, as each row's are met in order.
    ``below`` has the place of each row's next one, and comes as the rows' starts.
    """
    e = 0
    for i in range(len(diagonal)):
        for k in range(diagonal[i] + 1, start[i + 1]):
            j = column[k]
            ends[e, 0], ends[e, 1], entries[e, 0], entries[e, 1] = i, j, k, below[j]
            below[j], e = below[j] + 1, e + 1


@kernel
def _laplacian(ends: Array, conductance: Array, rho: Array) -> Array:
    """Give −K ρ, with the stiffness matrix K of these edges."""
    bend = np.zeros(len(rho))
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        flow = conductance[e] * (rho[j] - rho[i])
        bend[i] += flow
        bend[j] -= flow
    return bend


@kernel
def _peak(cells: Array, weights: Array, rho: Array) -> float:
    """Give the highest of the cells' means. ``weights`` has a row for each cell, or one for all."""
    peak = 0.0
    for c in range(len(cells)):
        row, mass, measure = min(c, len(weights) - 1), 0.0, 0.0
        for a in range(cells.shape[1]):
            mass += weights[row, a] * rho[index(cells[c, a])]
            measure += weights[row, a]
        peak = max(peak, mass / measure)
    return peak


class Network:
    """The nodes and edges of a space.

    Node i stands for the volume ``weight[i]``. Edge e joins the nodes ``ends[e]``.

    An edge's ``conductance`` is minus its entry in the stiffness matrix. It is negative opposite
    obtuse angles, and for up to half of the edges at a higher degree, where an edge joins any two
    nodes of one cell. ``entries[e]`` are the edge's two places in the pattern: in the rows of its
    first and of its second end.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.pattern, self.weight = space, space.pattern, space.weights
        pattern = space.pattern
        self._whole = not space.components.any()  # whether the mesh is in one piece
        self.ends, self.entries = np.empty((2, (pattern.size - len(space)) // 2, 2), np.int32)
        below = pattern.start.copy()
        _edges(pattern.start, pattern.column, pattern.diagonal, below, self.ends, self.entries)
        if space.is_plain:
            stiffness, mass = space.plain_matrices
            self.conductance = self._conductances_in(stiffness)
            self.coupling = mass.take(self.entries[:, 0])
        else:
            self.conductance = self.conductances(space.gradient_matrices(forms.stiffness))

    @cached_property
    def coupling(self) -> Array:
        """Each edge's entry in the true mass matrix."""
        matrices = self.space.value_matrices(forms.mass, np.ones((1, 1)))
        return self.pattern.assemble(matrices)[self.entries[:, 0]]

    def conductances(self, local: Array) -> Array:
        """Give each edge's conductance, from the cells' stiffness matrices ``local``."""
        return self._conductances_in(self.pattern.assemble(local))

    def _conductances_in(self, stiffness: Array) -> Array:
        """Give each edge's conductance, from the data of the ``stiffness`` matrix."""
        least = _RIGHT_ANGLE * stiffness[self.pattern.diagonal]
        conductance = -stiffness.take(self.entries[:, 0])
        small = np.flatnonzero(np.abs(conductance) <= least.max())
        conductance[small[np.abs(conductance[small]) <= least[self.ends[small]].min(axis=1)]] = 0
        return conductance

    def stiffness(self, conductance: Array) -> Array:
        """Give the stiffness matrix of edges with this ``conductance``, without its diagonal."""
        matrix = np.zeros(self.pattern.size)
        matrix[self.entries] = -conductance[:, None]
        return matrix

    def over_edges(self, part: Callable[[slice], Array]) -> Array:
        """Give the sum of ``part(edges)`` over slices that cover the edges, computed in threads."""
        total, *later_sums = in_lanes(part, len(self.ends), _SHARED)
        for lane_sum in later_sums:
            total += lane_sum
        return total

    def masses(self, rho: Array) -> Array:
        """Give the mass in each piece of the mesh."""
        if self._whole:
            return (self.weight * rho).sum(keepdims=True)
        return np.bincount(self.space.components, self.weight * rho)

    def scaled(self, rho: Array, masses: Array) -> tuple[Array, float]:
        """Give ``rho`` scaled so that the pieces of the mesh hold these ``masses``.

        Also give the total mass that the scaling adds or removes.
        """
        if self._whole:
            total, wanted = float((self.weight * rho).sum()), float(masses[0])
            return rho * (wanted / max(total, 1e-300)), abs(wanted - total)
        held = self.masses(rho)
        factors = masses / np.maximum(held, 1e-300)
        return rho * factors[self.space.components], float(np.abs(masses - held).sum())

    def filled(self, rho: Array, dirichlet: Array) -> Array:
        """Give ``rho`` with each negative value raised to zero, by mass from the nearest nodes.

        What is too little to search for comes from the whole piece of the mesh. The ``dirichlet``
        nodes give none, and keep their values.
        """
        if rho.min() >= 0:
            return rho
        mass = self.weight * rho
        mass[dirichlet] = 0
        held = np.maximum(self.masses(mass / self.weight), 0)
        seen, queue = np.full((2, len(mass)), -1, np.int32)
        _fill(self.pattern.start, self.pattern.column, mass, seen, queue)
        filled = self.scaled(mass / self.weight, held)[0]
        filled[dirichlet] = rho[dirichlet]
        return filled

    def highest(self, values: Array) -> Array:
        """Give the highest of ``values`` over each node and its neighbours."""
        out = np.empty_like(values)
        _highest(self.pattern.start, self.pattern.column, values, out)
        return out

    def around(self, values: Array) -> Array:
        """Give the sum of ``values`` over each node and its neighbours."""
        return np.add.reduceat(values[self.pattern.column], self.pattern.start[:-1])

    def peak(self, rho: Array) -> float:
        """Give the highest of the cells' mean densities."""
        space = self.space
        weights = space.element.shares[None] if space.shifts is None else space.cell_weights

        def of_cells(cells: slice) -> float:
            cell_weights = weights if len(weights) == 1 else weights[cells]
            return _peak(space.cell_unknowns[cells], cell_weights, rho)

        return max(in_lanes(of_cells, len(space.cell_unknowns), _SHARED // 2))

    def roughness(self, rho: Array) -> float:
        """Give the relative L¹ change if each node took its neighbours' mean. It is O(h²)."""
        bend = self.over_edges(
            lambda edges: _laplacian(self.ends[edges], self.conductance[edges], rho)
        )
        return float(self._share @ np.abs(bend)) / (float(self.weight @ rho) + 1e-300)

    @cached_property
    def _share(self) -> Array:
        """Each node's weight, divided by the sum of |conductance| over its edges."""
        size = np.abs(self.conductance)
        return self.weight / sum(np.bincount(end, size, len(self.space)) for end in self.ends.T)

    def net(self, flow: Array) -> Array:
        """Give what each node gains, when ``flow`` goes along each edge into its first end."""
        first, second = self.ends.T
        return np.bincount(first, flow, len(self.space)) - np.bincount(
            second, flow, len(self.space)
        )
