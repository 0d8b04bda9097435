"""A drift b on the fixed mesh: the row of numbers that it gives each edge, for ``fluxes``."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._compiled import Array
from ..._terms.drift import velocity
from ..._terms.internal import pressure_slope
from .. import forms
from ..differences import Arguments, Differences, Slopes
from ..fluxes import INTO, OUT_OF, WORK
from .base import Setting
from .mobility import MobilityTerm

_TINY = 1e-100  # in place of a divisor that is zero


class DriftSlopes(NamedTuple):
    """The derivatives of the columns of the edges' rows that the fluxes depend on."""

    into: Slopes
    out_of: Slopes
    coupling: Slopes


class DriftTerm:
    """The sum of a species' drifts, which may be none. It is set up ``at`` a run's densities.

    An edge's row is (Cᵢⱼ, Cⱼᵢ), from the Galerkin matrix Cᵢⱼ = ∫ φⱼ b·∇φᵢ. At degree 1 the flux
    ``upwinds``, and the row goes on with the drift's work along the edge and the edge's entry of
    the true mass matrix. Rows are held still within a step. ``dirichlet`` has the nodes of given
    density.
    """

    def __init__(
        self, setting: Setting, mobility: MobilityTerm, at: Arguments, dirichlet: Array
    ) -> None:
        self.network, self.space = setting.network, setting.network.space
        self.pieces = setting.equation.drifts
        self.dirichlet = dirichlet
        self.variables = frozenset().union(*(piece.function.variables for piece in self.pieces))
        self.changes = any(piece.function.uses - {"x"} for piece in self.pieces)
        self.upwinds = bool(self.pieces) and self.space.degree == 1
        self._rows_change = self.changes or (mobility.changes and self.upwinds)
        self._diffusivity = _typical_diffusivity(setting, mobility, at) if self.upwinds else 0.0
        self._rows: Array | None = None

    def at_nodes(self, at: Arguments) -> Array:
        """Give b at the nodes, (nodes, d)."""
        return velocity(self.pieces, self.space.x.T, *at)

    def rows(self, at: Arguments, conductance: Array) -> Array:
        """Give the row of each edge, which has this ``conductance``."""
        if self._rows_change:
            return self._worked_out(at, conductance)
        if self._rows is None:
            self._rows = self._worked_out(at, conductance)
        return self._rows

    def _worked_out(self, at: Arguments, conductance: Array) -> Array:
        """Work out the edges' rows afresh, (edges, columns)."""
        network = self.network
        if not self.pieces:
            return np.empty((len(network.ends), 0))
        galerkin = network.pattern.assemble(self._cell_matrices(at))[network.entries]
        if not self.upwinds:
            return galerkin
        divisor = np.maximum(np.abs(conductance), self._typical(conductance).min(axis=1))
        work = (galerkin[:, INTO] - galerkin[:, OUT_OF]) / np.maximum(divisor, _TINY)
        highest = self._highest_near(work)
        share = (highest / np.hypot(highest, self._diffusivity)) ** 2
        return np.column_stack([galerkin, work, self._coupling * share])

    def _cell_matrices(self, at: Arguments) -> Array:
        """Give each cell's part of C."""
        space, local = self.space, self.space.drift_points
        points = space.places(local).reshape(-1, space.point_dim) + space.origin
        speed = velocity(self.pieces, points, *at.sampled(partial(space.sampled, local=local)))
        return space.drift_matrices(forms.drift, speed.reshape(-1, len(local), space.point_dim))

    def _typical(self, conductance: Array) -> Array:
        """Give the mean size of the conductances at each end of each edge, (edges, 2).

        The work −∫ M⁻¹ b·dx along an edge is about (Cᵢⱼ − Cⱼᵢ) over its conductance. If an edge
        hardly conducts, the smaller of its two means takes the place of that conductance.
        """
        ends = self.network.ends.ravel()
        means = np.bincount(ends, np.abs(conductance).repeat(2)) / np.bincount(ends)
        return means[self.network.ends]

    def _highest_near(self, work: Array) -> Array:
        """Give the largest |work| of the edges that meet each edge.

        Over the diffusivity that is a cell Péclet number Pe. The share Pe² / (1 + Pe²) of the true
        mass matrix is put back, as under diffusion the lumped one does better.
        """
        ends = self.network.ends
        highest = np.zeros(len(self.space))
        np.maximum.at(highest, ends, np.abs(work)[:, None])
        return np.maximum(highest[ends].max(axis=1), _TINY)

    @cached_property
    def _coupling(self) -> Array:
        """Each edge's entry of the true mass matrix.

        It is 0 on an edge that meets a Dirichlet node, as that node's value may jump.
        """
        return self.network.coupling * ~np.isin(self.network.ends, self.dirichlet).any(axis=1)

    def slopes(
        self, differences: Differences, rows: Array, conductance: Array, conducting: Slopes
    ) -> DriftSlopes:
        """Give the derivatives of these ``rows``. ``conducting`` has those of the conductances."""
        assembled = differences.assembled(self._cell_matrices, self.variables)
        into, out_of = (
            {name: slope[entries] for name, slope in assembled.items()}
            for entries in self.network.entries.T
        )
        if not (self.upwinds and (into or conducting)):
            return DriftSlopes(into, out_of, {})
        by_net, by_conductance = self.coupling_slopes(rows[:, WORK], conductance)
        coupling = {name: by_net @ (into[name] - out_of[name]) for name in into}
        for name, slope in conducting.items():
            coupling[name] = coupling.get(name, 0) + by_conductance @ slope
        return DriftSlopes(into, out_of, coupling)

    def coupling_slopes(self, work: Array, conductance: Array) -> tuple[Any, Any]:
        """Give the derivatives of the rows' last column in Cᵢⱼ − Cⱼᵢ, and in the conductances.

        They are the chain rule through ``_worked_out``, where each maximum follows its winner.
        """
        ends = self.network.ends
        edges = np.arange(len(work))
        typical = self._typical(conductance)
        sizes = np.abs(conductance)
        divisor = np.maximum(np.maximum(sizes, typical.min(axis=1)), _TINY)
        touches = sp.csr_array((np.ones(ends.size), (ends.ravel(), edges.repeat(2))))
        means = sp.diags_array(1 / touches.sum(axis=1)) @ touches
        is_typical = sizes < typical.min(axis=1)
        by_size = sp.diags_array(1.0 * is_typical) @ means[ends[edges, typical.argmin(axis=1)]]
        by_size += sp.diags_array(1.0 * ~is_typical)

        by_rising_work = np.argsort(np.abs(work))
        winner_at = np.zeros(len(self.space), int)
        winner_at[ends[by_rising_work].ravel()] = by_rising_work.repeat(
            2
        )  # the last to be written is the largest
        winner = winner_at[ends][edges, np.abs(work)[winner_at[ends]].argmax(axis=1)]
        highest = self._highest_near(work)
        diffusivity = self._diffusivity
        size = np.hypot(highest, diffusivity)
        share_slope = 2 * (highest / size) * (diffusivity / size) ** 2 / size
        entries = self._coupling * share_slope * np.sign(work[winner])
        by_work = sp.csr_array((entries, (edges, winner)), shape=(len(edges),) * 2)

        by_divisor = by_work @ sp.diags_array(-work / divisor)
        by_conductance = by_divisor @ by_size @ sp.diags_array(np.sign(conductance))
        return by_work @ sp.diags_array(1 / divisor), by_conductance


def _typical_diffusivity(setting: Setting, mobility: MobilityTerm, at: Arguments) -> float:
    """Give p′ at the density's scale, times any nodal mobility at half of that density.

    It takes only the variables' names from ``at``, and not their values, so a run resumes exactly.
    """
    equation = setting.equation
    x = setting.network.space.x
    slope = pressure_slope(equation.all_laws, equation.scales.density)
    if not (equation.mobility and mobility.nodal):
        return slope
    half = np.full(x.shape[1], equation.scales.density / 2)
    with np.errstate(all="ignore"):
        values = equation.mobility.function.result(x, 0.0, half, dict.fromkeys(at.others, half))
    return slope * float(np.abs(np.nan_to_num(values, posinf=0, neginf=0)).mean())
