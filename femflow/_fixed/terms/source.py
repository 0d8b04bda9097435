"""The user's source s, at the nodes of the fixed mesh."""

from ..._compiled import Array
from ..._space import rasters
from ..._terms.source import Source
from ..differences import Arguments
from ..narrow import Simplices, local_means
from .base import Setting, Supply


class SourceTerm(Supply):
    """A source s, which is taken at the nodes.

    If it depends on the place alone and its values at the nodes would miss its integral, each node
    takes its local mean instead. So it does for a raster, which is integrated exactly.
    """

    def __init__(self, piece: Source, setting: Setting) -> None:
        super().__init__(piece, setting)
        self._means: Array | None = None
        space = self.space.without_storage
        if piece.function.uses != {"x"}:
            return
        if nodal := piece.nodal_values:
            self._means = nodal.in_space(space)
        elif raster := rasters.filling(piece.function, space):
            self._means = rasters.nodal_means(raster, space)
        elif (means := local_means(piece.function, Simplices.of_cells(space))) is not None:
            self._means = space.assemble_vector(space.cell_weights * means) / space.weights

    def values(self, at: Arguments) -> Array:
        return self.piece.function(self.space.x, *at) if self._means is None else self._means
