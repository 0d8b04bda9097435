"""The user's source s, at the nodes of the fixed mesh."""

from ..._compiled import Array
from ..._terms.source import Source
from ..differences import Arguments
from ..narrow import Simplices, local_means
from .base import Setting, Supply


class SourceTerm(Supply):
    """s. One that depends on place alone, and changes within a cell, is taken by its means."""

    def __init__(self, piece: Source, setting: Setting) -> None:
        super().__init__(piece, setting)
        self._means: Array | None = None
        space = self.space.without_storage
        if (means := local_means(piece.function, Simplices.of_cells(space))) is not None:
            self._means = space.assemble_vector(space.cell_weights * means) / space.weights

    def values(self, at: Arguments) -> Array:
        return self.piece.function(self.space.x, *at) if self._means is None else self._means
