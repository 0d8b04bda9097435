"""The matrix that multiplies the velocity: ∫ ρ₀ M⁻¹ ẋ·φ, and the regularizer's drag."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np

from .._compiled import Array
from .._space.pattern import SparsityPattern

_ITERATIONS = 2000  # the most that conjugate gradients take
_SOLVED = 1e-6  # the share of the first residual at which they stop


class Metric:
    """The matrix M of the moving mesh, with a number or a d × d block for each entry.

    ``local`` has each cell's matrix at a mobility of 1. ``mobility`` is a number or a matrix for
    each cell, or None. The blocks of a user's own ``drag`` are added as they are.
    """

    def __init__(
        self, pattern: SparsityPattern, local: Array, mobility: Array | None, drag: Array | None
    ) -> None:
        self.pattern = pattern
        if mobility is None:
            self.data = pattern.assemble(local)
        elif mobility.ndim == 1:  # a cell that cannot move at all would make the matrix infinite
            floor = max(1e-8 * mobility[mobility > 0].min(initial=np.inf), 1e-80 * mobility.max())
            floor = floor if mobility.any() else 1e-8
            self.data = pattern.assemble(local / np.maximum(mobility, floor)[:, None, None])
        else:
            inverse = np.linalg.inv(mobility)
            entries = inverse.reshape(len(local), -1).T[:, :, None, None]
            columns = [pattern.assemble(local * entry) for entry in entries]
            self.data = np.column_stack(columns).reshape(-1, *inverse.shape[1:])
        if drag is not None:
            self.data = self.blocks(1.0) + drag

    @property
    def diagonal(self) -> Array:
        """The diagonal entry at each node, or the trace of its diagonal block."""
        diagonal = self.data[self.pattern.diagonal]
        return diagonal if diagonal.ndim == 1 else np.trace(diagonal, axis1=1, axis2=2)

    @cached_property
    def _scale(self) -> Array:
        inertia = self.diagonal
        return np.repeat((inertia + 1e-12 * inertia.max()) ** -0.5, len(self.pattern.axes))

    def norm(self, force: Array) -> float:
        """Give the size of a force f, as √(fᵀ diag(M)⁻¹ f)."""
        scaled = force.ravel() * self._scale
        return float(scaled @ scaled) ** 0.5 + 1e-300

    def __matmul__(self, vectors: Array) -> Array:
        pattern = self.pattern
        if self.data.ndim == 1:
            return pattern.multiply(self.data, vectors)
        terms = np.einsum("kij,kj->ki", self.data, vectors[pattern.column])
        return np.add.reduceat(terms, pattern.start[:-1])

    def solve(self, force: Array, along: Callable[[Array], Array]) -> Array:
        """Solve M v = ``force`` for the velocity v along the walls, by conjugate gradients.

        ``along`` projects a vector at each node onto the walls.
        """
        inverse = 1 / np.maximum(self.diagonal, 1e-30 * self.diagonal.max())[:, None]
        residual = along(force)
        velocity, direction = np.zeros_like(force), np.zeros_like(force)
        first = previous = 0.0
        for _ in range(_ITERATIONS):
            scaled = inverse * residual
            size = float(np.vdot(scaled, residual))
            if not size > _SOLVED**2 * (first := first or size):
                break
            direction = scaled + size / (previous or size) * direction
            pushed = along(self @ direction)
            if not (curvature := float(np.vdot(direction, pushed))) > 0:  # the force is rounding
                break
            length = size / curvature
            velocity, residual = velocity + length * direction, residual - length * pushed
            previous = size
        return velocity

    def midway(self, other: "Metric") -> "Metric":
        """Give the mean of this metric and ``other``, for the trapezoidal rule."""
        if other is self:
            return self
        mean = copy(self)
        mean.data = (self.data + other.data) / 2
        return mean

    def blocks(self, shift: float) -> Array:
        """Give σ M for σ = ``shift``, with a d × d block for each entry."""
        return self.pattern.blocks(shift * self.data) if self.data.ndim == 1 else shift * self.data
