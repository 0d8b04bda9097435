"""What a mobility and a drift make of a network's edges."""

from functools import cached_property, partial

import numpy as np

from .._compiled import Array, Arrays
from .._functions import mapped
from .._geometry import simplex
from .._space.space import Space
from .._terms.drift import velocity
from .._terms.equation import Equation
from .._terms.internal import pressure_slope
from . import forms
from .network import Network


class EdgeCoefficients:
    """Each edge's conductance −∫ M ∇φᵢ·∇φⱼ, and its row of the ``drift`` that ``fluxes`` takes.

    A scalar mobility that depends on a density is ``nodal``: it multiplies the fluxes, and is
    implicit. Any other is in the conductances. Those and the drift are held still within a step,
    and are worked out only once if they depend on place alone.
    """

    def __init__(
        self, network: Network, equation: Equation, t: float, rho: Array, others: Arrays
    ) -> None:
        self.network, self.space = network, network.space
        self.mobility, self.drift_terms = equation.mobility, equation.drift_terms
        uses = self.mobility.function.uses if self.mobility else frozenset()
        self.nodal = bool(
            self.mobility
            and uses - {"x", "t"}
            and self.mobility.at(self.space.x, t, rho, others).ndim == 1
        )
        self.conductance_changes = not self.nodal and bool(uses - {"x"})
        self.drift_changes = any(term.function.uses - {"x"} for term in self.drift_terms)
        self.upwinds = bool(self.drift_terms) and self.space.degree == 1
        self._diffusivity = self._typical_diffusivity(equation, others) if self.upwinds else 0.0
        self.dirichlet = np.empty(0, int)  # which the boundaries name
        self.conductance = self._conduct(t, rho, others)  # as it was last worked out
        self._drift: Array | None = None

    def at(self, t: float, rho: Array, others: Arrays) -> tuple[Array, Array]:
        """Each edge's conductance, and its drift."""
        if self.conductance_changes:
            self.conductance = self._conduct(t, rho, others)
        if self._drift is None or self.drift_changes or (self.conductance_changes and self.upwinds):
            self._drift = self._drift_rows(t, rho, others)
        return self.conductance, self._drift

    def _drift_rows(self, t: float, rho: Array, others: Arrays) -> Array:
        space, network = self.space, self.network
        if not self.drift_terms:
            return np.empty((len(network.ends), 0))
        local = space.drift_points
        sample = partial(_sampled, space, local)
        points = space.places(local).reshape(-1, space.point_dim) + space.origin
        speed = velocity(self.drift_terms, points, t, sample(rho).clip(0), mapped(others, sample))
        matrices = space.drift_matrices(forms.drift, speed.reshape(-1, len(local), space.point_dim))
        galerkin = network.pattern.assemble(matrices)[network.entries]
        if not self.upwinds:
            return galerkin
        work = self._work(galerkin)
        return np.column_stack([galerkin, work, self._coupling * self._consistent_share(work)])

    def _typical_diffusivity(self, equation: Equation, others: Arrays) -> float:
        """p′ at the density's scale, times any nodal mobility at half of that.

        The present state has no part in it, so that a run resumes exactly.
        """
        slope, x = pressure_slope(equation.laws, equation.scales.density), self.space.x
        if not (self.mobility and self.nodal):
            return slope
        half = np.full(x.shape[1], equation.scales.density / 2)
        with np.errstate(all="ignore"):
            values = self.mobility.function.result(x, 0.0, half, dict.fromkeys(others, half))
        return slope * float(np.abs(np.nan_to_num(values, posinf=0, neginf=0)).mean())

    def _consistent_share(self, work: Array) -> Array:
        """Pe² / (1 + Pe²), from the highest cell Péclet number at either end of each edge.

        That much of the true mass matrix is put back. Under diffusion the lumped one does better.
        """
        ends, highest = self.network.ends, np.zeros(len(self.space))
        np.maximum.at(highest, ends, np.abs(work)[:, None])
        highest = np.maximum(highest[ends].max(axis=1), 1e-100)
        return (highest / np.hypot(highest, self._diffusivity)) ** 2

    def _work(self, galerkin: Array) -> Array:
        """About −∫ M⁻¹ b·dx along each edge. One that hardly conducts counts as a typical one."""
        ends, sizes = self.network.ends, np.abs(self.conductance)
        typical = np.bincount(ends.ravel(), sizes.repeat(2)) / np.bincount(ends.ravel())
        conductance = np.maximum(sizes, typical[ends].min(axis=1))
        return (galerkin[:, 0] - galerkin[:, 1]) / np.maximum(conductance, 1e-100)

    @cached_property
    def _coupling(self) -> Array:
        """The true mass matrix, but lumped at the Dirichlet nodes, whose values may jump."""
        return self.network.coupling * ~np.isin(self.network.ends, self.dirichlet).any(axis=1)

    def in_cells(
        self,
        t: float,
        rho: Array,
        others: Arrays,
        cells: Array | slice = np.s_[:],
        local: Array | None = None,
    ) -> Array:
        """The mobility as matrices: a function's at the points ``local``, or else one a cell."""
        space = self.space
        if self.mobility is None:
            values = np.ones(len(space.measure))[cells]
        elif self.mobility.table is not None:
            values = self.mobility.at(self.space.centres, t, rho)[cells]
        else:
            local = simplex.gauss_rule(space.cell_dim, 1)[0] if local is None else local
            sample = partial(_sampled, space, local, cells=cells)
            x = space.as_given(space.places(local, cells))
            values = self.mobility.at(x, t, sample(rho).clip(0), mapped(others, sample))
        return values if values.ndim == 3 else values[:, None, None] * np.eye(space.point_dim)

    def _conduct(self, t: float, rho: Array, others: Arrays) -> Array:
        if self.mobility is None or self.nodal:
            return self.network.conductance
        matrices = self.in_cells(t, rho, others, local=self.space.gradient_points)
        return self.network.conductances(self.space.gradient_matrices(forms.stiffness, matrices))


def _sampled(space: Space, local: Array, values: Array, cells: Array | slice = np.s_[:]) -> Array:
    return space.sampled(values, local, cells).ravel()
