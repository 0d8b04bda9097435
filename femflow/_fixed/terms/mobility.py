"""The mobility M on the fixed mesh: in the edges' conductances, or else at the nodes."""

from functools import partial

import numpy as np

from ..._compiled import Array
from ..._geometry import simplex
from ..._space import rasters
from .. import forms
from ..differences import Arguments, Differences, Slopes
from .base import Setting
from .gradient import GradientMobility


class MobilityTerm:
    """The mobility M, and each edge's conductance −∫ M ∇φᵢ·∇φⱼ, set up ``at`` a run's densities.

    A scalar mobility that depends on a density or a field is ``nodal``: it multiplies the fluxes,
    and is implicit. Any other is in the conductances, which are held still within a step. They are
    worked out only once, unless that mobility ``changes``. A mobility of the ``gradient`` is in the
    conductances too, but it is implicit, so they are worked out for each iterate.
    """

    def __init__(self, setting: Setting, at: Arguments) -> None:
        self.network, self.space = setting.network, setting.network.space
        self.mobility = mobility = setting.equation.mobility
        self.raster = rasters.filling(mobility.function, self.space) if mobility else None
        uses = mobility.function.uses if mobility else frozenset()
        self.variables = mobility.function.variables if mobility else frozenset()
        self.gradient = GradientMobility(setting) if mobility and mobility.has_gradient else None
        self.nodal = bool(self.variables and not self.gradient and self.at_nodes(at).ndim == 1)
        self.changes = not self.nodal and bool(uses - {"x"})
        self.first_conductances = self._conductances(at)

    def at_nodes(self, at: Arguments) -> Array:
        """Give M at the nodes. The equation must have a mobility."""
        assert self.mobility is not None
        return self.mobility.at(self.space.x, *at)

    def conductances(self, at: Arguments) -> Array:
        """Give each edge's conductance."""
        return self._conductances(at) if self.changes else self.first_conductances

    def _conductances(self, at: Arguments) -> Array:
        if self.mobility is None or self.nodal:
            return self.network.conductance
        return self.network.conductances(self._stiffness_matrices(at))

    def _stiffness_matrices(self, at: Arguments) -> Array:
        """Give each cell's matrix of ∫ M ∇φᵢ·∇φⱼ."""
        if self.raster:
            return rasters.stiffness_matrices(self.raster, self.space, forms.stiffness)
        if self.gradient:
            return self.gradient.stiffness_matrices(self.gradient.in_cells(at))
        matrices = self.in_cells(at, local=self.space.gradient_points)
        return self.space.gradient_matrices(forms.stiffness, matrices)

    def in_cells(
        self, at: Arguments, cells: Array | slice = np.s_[:], local: Array | None = None
    ) -> Array:
        """Give M in these ``cells`` as matrices, (points, d, d).

        A function is taken at the points ``local`` of each cell, or by default at its centre. A
        table gives one matrix for each cell, and so do a raster and an equation with no mobility.
        """
        space = self.space
        if self.mobility is None:
            values = np.ones(len(space.measure))[cells]
        elif self.raster:
            values = rasters.conduction_in(self.raster, space).matrices[cells]
        elif self.gradient:
            values = self.gradient.in_cells(at, cells)
        elif self.mobility.table is not None:
            values = self.mobility.at(space.centres, at.t, at.rho)[cells]
        else:
            local = simplex.gauss_rule(space.cell_dim, 1)[0] if local is None else local
            x = space.for_users(space.places(local, cells))
            values = self.mobility.at(
                x, *at.sampled(partial(space.sampled, local=local, cells=cells))
            )
        return values if values.ndim == 3 else values[:, None, None] * np.eye(space.point_dim)

    def nodal_slopes(self, differences: Differences) -> Slopes:
        """Give the derivatives of a ``nodal`` mobility."""
        return differences.pointwise(self.at_nodes, self.variables) if self.nodal else {}

    def conductance_slopes(self, differences: Differences) -> Slopes:
        """Give the derivatives of the conductances, each a matrix of shape (edges, nodes)."""
        if self.nodal:
            return {}
        if self.gradient:
            assembled = self.gradient.stiffness_slopes(differences)
        else:
            assembled = differences.assembled(self._stiffness_matrices, self.variables)
        return {name: -slope[self.network.entries[:, 0]] for name, slope in assembled.items()}

    def fullest(self, at: Arguments, scale: float) -> float:
        """Give the density above the present one at which M vanishes, so that no node can pass it.

        It is infinite if there is none. The search starts at the mean density, or at ``scale`` if
        that mean is zero.
        """
        mobility = self.mobility
        x = self.space.x[:, :1]
        rho = at.rho
        if not (self.nodal and mobility and mobility.function.uses == {"rho"}):
            return np.inf
        levels = np.geomspace(1, 1e3, 64) * (rho.mean() or scale)
        for _ in range(12):
            is_open = mobility.function.result(x.repeat(len(levels), 1), at.t, levels) > 0
            if is_open.all() or not is_open[0]:
                return np.inf
            levels = np.linspace(levels[is_open.argmin() - 1], levels[is_open.argmin()], 64)
        return float(levels[-1]) if rho.max() <= (1 + 1e-9) * levels[-1] else np.inf
