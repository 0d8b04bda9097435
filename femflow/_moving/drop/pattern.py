"""The sparsity pattern of a drop's matrices, which couple nodes that are three edges apart."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._compiled import Array
from ..._geometry.grid import Grid
from ..._space.pattern import SparsityPattern


class WidePattern(SparsityPattern):
    """A pattern that couples each node of a ``grid`` with the three rings of nodes round it.

    A node's density depends on the ring round it, and the tension couples neighbours' densities.
    The other terms assemble their cells' matrices into this pattern as into any other.
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid.cells, len(grid), grid.point_dim)
        ring = sp.csr_array((np.ones(self.size), self.column, self.start))
        rings = ring @ ring @ ring
        rings.sort_indices()
        nodes = np.arange(len(grid), dtype=np.int32)
        self.start, self.column = rings.indptr.astype(np.int32), rings.indices.astype(np.int32)
        self.size, self.row = rings.nnz, nodes.repeat(np.diff(self.start))
        self._keys = self._key(self.row, self.column)
        self.diagonal = self._entries(nodes, nodes)

    def _key(self, row: Array, column: Array) -> Array:
        return row.astype(np.int64) * len(self.start) + column

    def _entries(self, row: Array, column: Array) -> Array:
        return np.searchsorted(self._keys, self._key(row, column))

    def add_sparse(self, matrix: Any, blocks: Array) -> None:
        """Add to ``blocks`` a sparse ``matrix``, in which d i + k is the component k of node i."""
        d = len(self.axes)
        matrix = matrix.tobsr((d, d))
        row = np.arange(len(self.start) - 1).repeat(np.diff(matrix.indptr))
        blocks[self._entries(row, matrix.indices)] += matrix.data
