"""The user's potential V, at the nodes of the fixed mesh."""

import numpy as np

from ..._compiled import Array
from ..._errors import warn
from ..._geometry import simplex
from ..._raster.smoothing import smoothed
from ..._terms.potential import Potential
from ..differences import Arguments
from .base import LocalPotential

_SEARCHED = 50_000  # the most edges along which a jump is sought
_REACH = 1.2  # a node feels a raster's pixels up to this many spacings of the nodes away


class PotentialTerm(LocalPotential):
    """A potential V, which may depend on the place and the time, and on densities and fields."""

    piece: Potential

    def values(self, at: Arguments) -> Array:
        """Give V. A node at which it is singular takes its mean over the cells round that node."""
        space, function = self.space, self.piece.function
        if self.variables:
            return function(space.x, *at)
        if nodal := self.piece.nodal_values:
            return nodal.in_space(space)
        if function.raster:
            sizes = space.average(simplex.edge_length(space.mesh.volumes, space.cell_dim))
            return smoothed(function.raster.pixels, space.x, _REACH * sizes / space.degree)
        values = self.piece.value(space.x, at.t)
        if np.isfinite(values).all():
            return values
        return np.where(np.isfinite(values), values, space.average(function(space.centres, at.t)))

    def check(self, at: Arguments) -> None:
        if self.variables or self.piece.nodal_values:
            return
        space = self.space
        sizes = simplex.edge_length(space.mesh.volumes, space.cell_dim)
        step = np.maximum(1e-3 * sizes, 4 * np.spacing(np.abs(space.origin).max()))
        self._warn_of_jumps(at.t, self.piece.check(space.centres, at.t, step))

    def _warn_of_jumps(self, t: float, values: Array) -> None:
        """Warn if V has a jump along an edge, judged by the range of its ``values`` in cells."""
        ends = self.setting.network.ends
        ends = ends[:: 1 + len(ends) // _SEARCHED]
        first, second = (self.space.x[:, nodes] for nodes in ends.T)
        with np.errstate(all="ignore"):  # V may be singular at a node
            jump = self.piece.find_jump(first, second, t, values)
        if jump:
            warn(
                f"The potential V jumps by {jump.height:.3g} at {jump.place}. The fixed mesh "
                "spreads that step over a cell, so fluxes across it are of first order and may be "
                "far out. Refine the mesh towards the step, and smooth it over a few cells there."
            )
