"""Flexible Krylov methods, whose preconditioner need not be the same linear map each time.

Vectors are (unknowns, nodes). Sums are taken in one order, on one thread, so that no result depends
on the number of threads.
"""

from typing import NamedTuple, Protocol

import numpy as np

from .._compiled import Array, kernel


class Preconditioned(Protocol):
    """A matrix A, with a ``cycle`` that solves roughly. ``multigrid.Level`` describes the parts."""

    is_symmetric: bool

    def times(self, x: Array) -> Array: ...

    def cycle(self, b: Array) -> Array: ...

    def row_weights(self, sizes: Array) -> Array: ...


class _Direction(NamedTuple):
    """A ``vector`` v, its ``image`` A v, and the ``test`` that residuals are kept orthogonal to."""

    vector: Array
    image: Array
    test: Array
    norm: float  # the product of the test and the image


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for a in range(len(first)):
        for i in range(first.shape[1]):
            total += first[a, i] * second[a, i]
    return total


@kernel
def _add(total: Array, multiple: float, vector: Array) -> None:
    for a in range(len(total)):
        for i in range(total.shape[1]):
            total[a, i] += multiple * vector[a, i]


@kernel
def norms(vector: Array) -> Array:
    """Give the Euclidean norm of each unknown's part of a ``vector``."""
    result = np.empty(len(vector))
    for a in range(len(vector)):
        total = 0.0
        for i in range(vector.shape[1]):
            total += vector[a, i] * vector[a, i]
        result[a] = total**0.5
    return result


class Search:
    """The search for the solution ``x`` of A x = b, from x = 0, for this ``matrix`` A.

    For a symmetric and definite matrix it is conjugate gradients, which lower the energy of the
    error (Notay, SIAM J. Sci. Comput. 22, 2000). For any other it is conjugate residuals
    (Eisenstat, Elman and Schultz, SIAM J. Numer. Anal. 20, 1983). Those weigh each equation's
    residual against the size of its terms, so that no units matter.
    """

    memory = 40  # the directions that conjugate residuals keep; a sound cycle needs under ten

    def __init__(self, matrix: Preconditioned, b: Array) -> None:
        self.matrix = matrix
        self.x, self.residual = np.zeros(b.shape), b.copy()
        self._weights: Array | None = None
        self._directions: list[_Direction] = []

    def step(self) -> Array:
        """Improve ``x``, and give an estimate of the error that each unknown had before.

        The estimate is the larger of the cycle's correction and of the change that is made. The
        change alone would be small where the search has stalled.
        """
        vector = self.matrix.cycle(self.residual)
        sizes = norms(vector)
        image = self.matrix.times(vector)
        for old in self._directions:
            share = _dot(old.test, image) / old.norm
            _add(vector, -share, old.vector)
            _add(image, -share, old.image)
        if self._weights is None and not self.matrix.is_symmetric:
            self._weights = self.matrix.row_weights(sizes)
        test = vector if self._weights is None else self._weights * image
        if not (norm := _dot(test, image)):
            return sizes
        earlier = [] if self.matrix.is_symmetric else self._directions[1 - self.memory :]
        self._directions = [*earlier, _Direction(vector, image, test, norm)]
        length = _dot(test, self.residual) / norm
        _add(self.x, length, vector)
        _add(self.residual, -length, image)
        return np.maximum(sizes, abs(length) * norms(vector))
