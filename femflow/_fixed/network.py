"""A mesh as a network: nodes that hold mass, and edges that conduct it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._compiled import Array, in_lanes, in_threads, index, kernel
from .._space.space import Space
from . import forms

_SHARED = 100_000  # edges that are worth a thread
_RIGHT_ANGLE = 1e-12  # a conductance this small, beside its nodes' totals, is round-off


@kernel
def _fill(start: Array, column: Array, mass: Array) -> None:
    """Fill each node's debt from its neighbours, ring by ring, in proportion to what they hold."""
    seen, queue = np.full(len(mass), -1, np.int32), np.empty(len(mass), np.int32)
    dust = 0.0
    for node in range(len(mass)):
        dust += 1e-14 * abs(mass[node]) / len(mass)
    for node in range(len(mass)):
        if mass[node] >= 0:
            continue
        debt, mass[node] = -mass[node], 0.0
        seen[node], queue[0], first, last = node, node, 0, 1
        while debt > dust and first < last:
            end, held = last, 0.0
            for inner in queue[first:last]:
                for other in column[start[inner] : start[inner + 1]]:
                    if seen[other] != node:
                        seen[other], queue[end] = node, other
                        end, held = end + 1, held + max(mass[other], 0.0)
            if held > 0:
                kept = max(0.0, 1 - debt / held)
                for other in queue[last:end]:
                    mass[other] *= kept if mass[other] > 0 else 1.0
            debt, first, last = debt - held, last, end


@kernel
def _highest(start: Array, column: Array, values: Array, out: Array) -> None:
    """At each node, the highest of ``values`` over it and its neighbours."""
    for node in range(len(values)):
        most = values[node]
        for k in range(index(start[node]), index(start[node + 1])):
            other = values[index(column[k])]
            most = other if other > most else most
        out[node] = most


@kernel
def _edges(start: Array, column: Array, diagonal: Array, ends: Array, entries: Array) -> None:
    """The entries above the diagonal, with their mirror images, which each row meets in order."""
    below, e = start[:-1].copy(), 0
    for i in range(len(diagonal)):
        for k in range(diagonal[i] + 1, start[i + 1]):
            j = column[k]
            ends[e, 0], ends[e, 1], entries[e, 0], entries[e, 1] = i, j, k, below[j]
            below[j], e = below[j] + 1, e + 1


@kernel
def _conductances(
    low: int, high: int, ends: Array, entries: Array, matrix: Array, diagonal: Array, out: Array
) -> None:
    for e in range(low, high):
        least = _RIGHT_ANGLE * min(diagonal[ends[e, 0]], diagonal[ends[e, 1]])
        out[e] = -matrix[entries[e, 0]] if abs(matrix[entries[e, 0]]) > least else 0.0


@kernel
def _laplacian(ends: Array, conductance: Array, rho: Array) -> Array:
    """−K ρ, with the stiffness matrix K of these edges."""
    bend = np.zeros(len(rho))
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        flow = conductance[e] * (rho[j] - rho[i])
        bend[i] += flow
        bend[j] -= flow
    return bend


@kernel
def _peak(cells: Array, weights: Array, rho: Array) -> float:
    """The highest of the cells' means, by the ``weights`` of each cell, or of the first for all."""
    most = 0.0
    for c in range(len(cells)):
        own, mass, measure = min(c, len(weights) - 1), 0.0, 0.0
        for a in range(cells.shape[1]):
            mass += weights[own, a] * rho[index(cells[c, a])]
            measure += weights[own, a]
        most = max(most, mass / measure)
    return most


class Network:
    """Node i stands for the volume ``weight[i]``. Edge e joins the nodes ``ends[e]``.

    An edge's ``conductance`` is minus its entry in the stiffness matrix. It is negative opposite
    obtuse angles, and for up to half of the edges at a higher degree, where an edge joins any two
    nodes of one cell. ``entries[e]`` are the edge's two places in the pattern: in the rows of its
    first and of its second end.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.pattern, self.weight = space, space.pattern, space.weights
        pattern, self._whole = space.pattern, not space.components.any()
        self.ends, self.entries = np.empty((2, (pattern.size - len(space)) // 2, 2), np.int32)
        _edges(pattern.start, pattern.column, pattern.diagonal, self.ends, self.entries)
        self.conductance = self.conductances(space.gradient_matrices(forms.stiffness))

    @cached_property
    def coupling(self) -> Array:
        """Each edge's entry in the true mass matrix."""
        matrices = self.space.value_matrices(forms.mass, np.ones((1, 1)))
        return self.pattern.assemble(matrices)[self.entries[:, 0]]

    def conductances(self, local: Array) -> Array:
        """Each edge's, from the cells' stiffness matrices."""
        stiffness, out = self.pattern.assemble(local), np.empty(len(self.ends))
        arrays = self.ends, self.entries, stiffness, stiffness[self.pattern.diagonal], out
        in_threads(_conductances, len(out), _SHARED, *arrays)
        return out

    def over_edges(self, part: Callable[[slice], Array]) -> Array:
        """The sum of what each ``part`` of the edges gives the nodes, found in threads."""
        total, *others = in_lanes(part, len(self.ends), _SHARED)
        for other in others:
            total += other
        return total

    def masses(self, rho: Array) -> Array:
        """The mass in each piece of the mesh."""
        if self._whole:
            return (self.weight * rho).sum(keepdims=True)
        return np.bincount(self.space.components, self.weight * rho)

    def scaled(self, rho: Array, masses: Array) -> tuple[Array, float]:
        """``rho``, with each piece of the mesh scaled to hold its own mass, and what that adds."""
        if self._whole:
            own, wanted = float((self.weight * rho).sum()), float(masses[0])
            return rho * (wanted / max(own, 1e-300)), abs(wanted - own)
        held = self.masses(rho)
        factors = masses / np.maximum(held, 1e-300)
        return rho * factors[self.space.components], float(np.abs(masses - held).sum())

    def filled(self, rho: Array, dirichlet: Array) -> Array:
        """``rho`` with each negative value filled from the nearest nodes but the ``dirichlet``."""
        if rho.min() >= 0:
            return rho
        mass = self.weight * rho
        mass[dirichlet] = 0
        _fill(self.pattern.start, self.pattern.column, mass)
        filled = mass / self.weight
        filled[dirichlet] = rho[dirichlet]
        return filled

    def highest(self, values: Array) -> Array:
        """At each node, the highest of its own value and its neighbours'."""
        out = np.empty_like(values)
        _highest(self.pattern.start, self.pattern.column, values, out)
        return out

    def around(self, values: Array) -> Array:
        """At each node, the sum of its own value and its neighbours'."""
        return np.add.reduceat(values[self.pattern.column], self.pattern.start[:-1])

    def peak(self, rho: Array) -> float:
        """The highest of the cells' means."""
        space = self.space
        weights = space.element.shares[None] if space.shifts is None else space.cell_weights

        def of_cells(some: slice) -> float:
            own = weights if len(weights) == 1 else weights[some]
            return _peak(space.cell_unknowns[some], own, rho)

        return max(in_lanes(of_cells, len(space.cell_unknowns), _SHARED // 2))

    def roughness(self, rho: Array) -> float:
        """The relative L¹ change were each node to take the mean of its neighbours: O(h²)."""
        bend = self.over_edges(
            lambda some: _laplacian(self.ends[some], self.conductance[some], rho)
        )
        return float(self._share @ np.abs(bend)) / (float(self.weight @ rho) + 1e-300)

    @cached_property
    def _share(self) -> Array:
        """Each node's weight over the sum of its conductances' sizes."""
        return self.weight / np.bincount(self.ends.ravel(), np.abs(self.conductance).repeat(2))

    def net(self, flow: Array) -> Array:
        """What each node gains, when ``flow`` goes along each edge into its first end."""
        first, second = self.ends.T
        return np.bincount(first, flow, len(self.space)) - np.bincount(
            second, flow, len(self.space)
        )
