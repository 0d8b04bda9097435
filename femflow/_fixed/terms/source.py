"""The user's source s, at the nodes of the fixed mesh."""

from ..._compiled import Array
from ..._space import rasters
from ..._space.narrow import Simplices, is_load
from ..._terms.source import Source
from ..differences import Arguments
from ..narrow import Loads, narrow_loads
from .base import Setting, Supply


class SourceTerm(Supply):
    """A source s, which is taken at the nodes.

    If it depends on no unknown, and its values at the nodes would miss its integral, each node
    takes its local mean instead. So it does for a raster, which is integrated exactly.
    """

    def __init__(self, piece: Source, setting: Setting) -> None:
        super().__init__(piece, setting)
        self._constant: Array | None = None
        self._loads: Loads | None = None
        space, function = self.space.without_storage, piece.function
        if nodal := piece.nodal_values:
            self._constant = nodal.in_space(space)
        elif raster := rasters.filling(function, space):
            self._constant = rasters.nodal_means(raster, space)
        elif is_load(function):
            span = setting.equation.scales.time
            self._loads = narrow_loads(function, Simplices.of_cells(space), span)
            if self._loads and "t" not in function.uses:
                self._constant = self._at_nodes(self._loads(0.0))

    def values(self, at: Arguments) -> Array:
        if self._constant is not None:
            return self._constant
        if self._loads:
            return self._at_nodes(self._loads(at.t))
        return self.piece.function(self.space.x, *at)

    def _at_nodes(self, loads: Array) -> Array:
        """Give the source's mean ∫ s φ / ∫ φ at each node, from the cells' ``loads``."""
        space = self.space.without_storage
        return space.assemble_vector(loads) / space.weights
