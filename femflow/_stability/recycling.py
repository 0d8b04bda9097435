"""A minimal-residual solver that keeps its search space from one right-hand side to the next.

An eigenvalue search solves with one matrix some fifty times. Here that matrix is I − T, where T is
an interaction seen through a sparse factor, and is nearly of low rank. After a few solves the kept
directions span its range, and a solve costs one product. SciPy's solvers also judge the residual by
the right-hand side alone, which cannot be met at a bifurcation, where the solution is huge.
"""

from collections.abc import Callable

import numpy as np

from .._compiled import Array
from .failure import NoConvergence

_TOLERANCE = 1e-11  # the residual that is allowed, over the sizes of the load and of the solution
_MOST = 400  # the most directions in the search space
_KEPT = 200  # with more directions than this, the next solve starts afresh
_SLOW = 0.9  # a residual that falls by less than this factor is no longer a good direction


class RecyclingSolver:
    """Solves x − T x = b by generalised conjugate residuals, where T is a linear ``operator``."""

    def __init__(self, operator: Callable[[Array], Array]) -> None:
        self.operator = operator
        self._count = 0
        # The rows of ``_images`` are orthonormal, and are I − T times those of ``_directions``.
        self._directions = self._images = np.empty((0, 0))

    def solve(self, load: Array) -> Array:
        """Give x. It is the ``load`` plus a part that solves the equation with T b for b."""
        if self._count > _KEPT or not self._count:
            self._directions, self._images = np.empty((2, 8, len(load)), load.dtype)
            self._count = 0
        residual = self.operator(load)
        shares = self._images[: self._count].conj() @ residual
        x = load + shares @ self._directions[: self._count]
        residual = residual - shares @ self._images[: self._count]
        size, before = np.linalg.norm(load), np.inf
        while (left := float(np.linalg.norm(residual))) > _TOLERANCE * (size + np.linalg.norm(x)):
            direction = residual if left < _SLOW * before else self._images[self._count - 1]
            direction, image = self._added(direction)
            share = np.vdot(image, residual)
            x, residual, before = x + share * direction, residual - share * image, left
        return x

    def _added(self, direction: Array) -> tuple[Array, Array]:
        """Add a ``direction`` to the search space. Give it and its image, as they are kept."""
        count, image = self._count, direction - self.operator(direction)
        for _ in range(2):
            shares = self._images[:count].conj() @ image
            image = image - shares @ self._images[:count]
            direction = direction - shares @ self._directions[:count]
        if count == _MOST or not (length := np.linalg.norm(image)) > 0:
            raise NoConvergence("the linear solve with the interaction did not converge")
        if count == len(self._images):
            self._directions = np.vstack([self._directions, self._directions])
            self._images = np.vstack([self._images, self._images])
        self._directions[count], self._images[count] = direction / length, image / length
        self._count += 1
        return self._directions[count], self._images[count]
