"""The density of a fixed mesh of degree 1, with its front placed within the cells.

Where the pressure goes as ρ^m, u = ρ^(m − 1) is linear behind a front, and ρ has a corner or an
infinite slope there. The nodes' masses are far more accurate than the straight lines that join
their values ρᵢ. So with a P1 function u of either sign that is fitted to them, the density is

    f × (θ max(u, 0)^q  +  (1 − θ) Σ ρᵢ φᵢ),        q = 1 / (m − 1).

The P1 weight θ is 1 round a front whose fit is good, and 0 elsewhere. The P1 factor f is close to
1, and restores the mass.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._compiled import Array
from ..._geometry import simplex
from ..._space.space import Space
from . import cut, trust
from .band import EMPTY, FAINT, Band, dry_nodes
from .fit import signed_pressure
from .graph import FAR, sum_around, walk

_TINY = 1e-30  # the least size of u at a node, so that each node is inside or outside


def gain(exponent: float | None) -> float:
    """Give the factor by which a good fit lessens the error at a front, with the ``exponent`` m.

    It is 1.5 (m − 1), between 1 and 8. Barenblatt's solutions gain somewhat more than that.
    """
    return float(np.clip(1.5 * ((exponent or 1) - 1), 1, 8))


class SharpDensity(NamedTuple):
    """The nodal values of u, θ and f, as ``level``, ``weight`` and ``factor``.

    u is in units in which the density's ``peak`` is 1, and ``power`` is q.
    """

    level: Array
    weight: Array
    factor: Array
    power: float
    peak: float

    def at(self, corners: Array, local: Array, linear: Array) -> Array:
        """Give the density at the points ``local`` of cells with these ``corners``.

        ``linear`` has the plain interpolant's values at those points.
        """
        level, doubt, factor = (
            np.einsum("pa,pa->p", values, local)
            for values in (self.level[corners], 1 - self.weight[corners], self.factor[corners])
        )
        fitted = self.peak * np.maximum(level, 0) ** self.power
        return np.maximum(factor * (fitted + doubt * (linear - fitted)), 0)

    @property
    def error_left(self) -> Array:
        """The share of the interpolant's error that is thought to be left, at each node."""
        return 1 - self.weight * (1 - 1 / gain(1 + 1 / self.power))

    def renumbered(self, at_nodes: Callable[[Array], Array]) -> "SharpDensity":
        """Give the same density, with each function's values taken to other nodes."""
        level, weight, factor = map(at_nodes, self[:3])
        return self._replace(level=level, weight=weight, factor=factor)

    def is_cut(self, corners: Array) -> Array:
        """Give a mask of the cells with these ``corners`` that the front crosses."""
        inside = sum((self.level > 0)[corner] * 1 for corner in corners.T)
        return (inside > 0) & (inside < corners.shape[1])

    def front(self, space: Space) -> Array:
        """Give the points (n, d) at which u is zero on the edges of the mesh."""
        cells = np.flatnonzero(self.is_cut(space.cell_unknowns))
        first, second = simplex.edge_pairs(space.cell_dim).T
        level = space.in_cells(self.level, cells)
        row, pair = np.nonzero((level[:, first] > 0) != (level[:, second] > 0))
        a, b, slot = first[pair], second[pair], space.pattern.slot
        edges = np.minimum(slot[cells[row], a, b], slot[cells[row], b, a])
        once = np.unique(edges, return_index=True)[1]
        row, a, b = row[once], a[once], b[once]
        start, end = (space.mesh.points[space.mesh.cells[cells[row], k]] for k in (a, b))
        share = level[row, a] / (level[row, a] - level[row, b])
        return start + share[:, None] * (end - start)


def sharpened(
    space: Space, values: Array, exponent: float, open_nodes: Callable[[], Array]
) -> SharpDensity | None:
    """Give the sharp form of the P1 density with these ``values``, or None if it has no front.

    The pressure goes as ρ to the ``exponent``, which is above 1. ``open_nodes`` gives the unknowns
    on the boundaries that mass is crossing.
    """
    peak = float(values.max())
    if not peak > 0 or values.min() > FAINT * peak:
        return None
    rho, q = np.maximum(values / peak, 0), 1 / (exponent - 1)
    pressure, is_open = np.zeros(len(rho)), np.zeros(len(rho), bool)
    pressure[rho > 0] = rho[rho > 0] ** (exponent - 1)
    is_open[open_nodes()] = True
    is_dry = dry_nodes(space, rho, pressure, is_open)
    if not is_dry.any() or not len((band := Band(space, is_dry, pressure)).cells):
        return None
    level = signed_pressure(band, rho, pressure, q)
    level[band.is_beyond] = -1.0
    level = np.where(level == 0, np.where(is_dry, -_TINY, _TINY), level)

    # Mass that the fit cuts off counts three times: it is missing there, it is added elsewhere, and
    # the front is then too far back. A tail's mass counts at the node that it falls from.
    masses, (fitted, linear) = space.weights * rho, _masses(band, rho, level, q)
    is_reached, source = _tails(band, rho)
    cut_off = np.maximum(masses - fitted, 0) * (level < 0)
    misplaced = np.bincount(source, (np.abs(fitted - masses) + 2 * cut_off) * is_reached, len(rho))
    weight = trust.by_misfit(band, misplaced, np.abs(linear - masses) * (band.depth < FAR))
    if q < 1:
        weight *= trust.by_convexity(band, pressure)
    weight = weight[source] * is_reached
    held = linear + weight * (fitted - linear)
    factor = _restoring(space, np.where(is_dry, 0, rho), held, float(weight @ (linear - fitted)))
    return SharpDensity(level, weight, factor, q, peak)


def _masses(band: Band, rho: Array, level: Array, q: float) -> tuple[Array, Array]:
    """Give ∫ φᵢ ρ for the fitted density, and for the linear one. They hold in the band."""
    space, graph, corners = band.space, band.space.pattern, band.corners
    n, in_cells = corners.shape[1], rho[corners]
    lumping = band.weights * (in_cells @ np.ones((n, 1)) - n * in_cells) / (n * (n + 1))
    linear = space.weights * rho + band.assemble(lumping)
    if space.factor is None:
        return cut.masses(band, band.weights, level, q), linear
    # A symmetry's factor varies within a cell. The slopes at q + 1 are (q + 1) ∫ φᵢ φⱼ max(u, 0)^q.
    volumes = space.mesh.volumes[band.cells]
    stored = (space.measure / space.without_storage.measure)[band.cells]
    measure = (volumes * stored)[:, None].repeat(n, axis=1)
    factors = space.factor(space.x[0]) / (q + 1)
    fitted, linear = (
        graph.apply(cut.masses_and_slopes(band, measure, u, power + 1)[1], scaled)
        for u, power, scaled in ((level, q, factors), (rho, 1.0, factors * (q + 1) / 2))
    )
    return fitted, np.where(band.is_beyond | (band.depth == FAR), space.weights * rho, linear)


def _tails(band: Band, rho: Array) -> tuple[Array, Array]:
    """Give a mask of the band's nodes and those of its tails, and the band's node that each has.

    A tail runs downhill from the band. So a faint patch that stands apart is no tail, and nor are
    the nodes round it.
    """
    graph, is_within = band.space.pattern, (band.depth < FAR) & ~band.is_beyond
    height = np.where(band.is_dry, np.maximum(rho, EMPTY), 2.0)
    height[is_within & ~band.is_dry] = 1.0
    distance, source = walk(graph, is_within, height=height)
    is_apart = band.is_beyond & (distance == FAR)
    if is_apart.any():
        is_apart = walk(graph, is_apart, 1)[0] < FAR
    return is_within | (distance < FAR) & ~is_apart, source


def _restoring(space: Space, rho: Array, held: Array, lack: float) -> Array:
    """Give the factor f that adds the mass ``lack`` to a density whose nodes have ``held`` so much.

    Straight lines put too much mass at a front, and as much too little where the density ``rho`` is
    concave. So the mass that the fit takes from the front goes there, but not above the peak of 1.
    """
    graph, wet = space.pattern, np.flatnonzero(rho > 0)
    counts = np.diff(graph.start)
    concavity = rho - sum_around(graph, wet, rho) / counts
    for _ in range(2):  # on an irregular mesh, a linear function has a noisy one
        concavity = sum_around(graph, wet, concavity) / counts
    room = (1 - rho) / np.maximum(rho, EMPTY)
    share = np.maximum(concavity, 0) * (room if lack > 0 else 1 / np.maximum(rho, EMPTY))
    factor = 1 + np.clip(share * (lack / max(share @ held, 1e-300)), -0.5, np.minimum(room, 0.5))
    return factor * ((held.sum() + lack) / (factor @ held))
