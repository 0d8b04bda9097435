"""The adjoint's linear solves, (σ w − g′)ᵀ p = load.

Newton's matrix is only near σ w − g′, and its factor serves several steps. So its corrections are
repeated with the true residual, and are mixed as by Anderson (J. ACM 12, 1965). For a linear
equation that is GMRES, but it allows a preconditioner that is itself an iteration.
"""

from collections.abc import Callable

import numpy as np

from .._compiled import Array
from .._fixed.problem import DiscreteProblem
from .._stepping.factors import StepFactors
from .._stepping.iterative import FULL, ROUGH
from .linearisation import Linearisation
from .preconditioner import Preconditioner

# From p to the left side. An iterative solve within it may have the relative error that is given.
Operator = Callable[[Array, float], Array]

_MEMORY = 50  # the corrections that are mixed
_MOST_ITERATIONS = 200
_PATIENCE = 8  # the iterations that an old factor may take beyond those of a new one
_ROUNDING = 1e-13  # a relative correction this small is round-off
_CYCLES = 1e-2  # the least relative error that is asked of one solve by multigrid


class AdjointSolver:
    """Solves the adjoint equations of a ``problem``, each to the relative error ``accuracy``."""

    def __init__(self, problem: DiscreteProblem, accuracy: float) -> None:
        self._preconditioner, self._accuracy = Preconditioner(problem), accuracy
        weights = problem.space.weights
        self._roots = np.sqrt(weights / weights.sum())
        self._units = problem.scales * self._roots  # by which loads become comparable
        self._usual = self._wasted = 0  # a new factor's iterations, and the sum of those beyond

    def solve(self, at: Linearisation, shift: float, times: Operator, load: Array) -> Array | None:
        """Solve ``times``(p) = ``load`` at the free nodes, or give None if that fails.

        The operator is near the transpose of σ w − g′ ``at`` a state, for this ``shift`` σ.
        """
        preconditioner, load = self._preconditioner, load * at.is_free
        if not load.any():
            return load
        limit = StepFactors.shift_ratio
        if 1 / limit < shift / preconditioner.shift < limit and self._wasted < (
            2 if preconditioner.is_cheap else StepFactors.most_wasted
        ):
            solution, count = self._iterated(at, shift, times, load, self._usual + _PATIENCE)
            self._wasted += max(count - self._usual, 0)
            if solution is not None:
                return solution
        preconditioner.renew(at.rates, shift)
        solution, self._usual = self._iterated(at, shift, times, load, _MOST_ITERATIONS)
        self._wasted = 0
        return solution

    def _sizes(self, values: Array) -> tuple[float, float]:
        """Give the L² norm of ``values``, and that of their departure from their means.

        Fluxes feel only the departure, which may be far the smaller.
        """
        scaled = self._units * values
        departure = scaled - (scaled @ self._roots)[:, None] * self._roots
        return float(np.vdot(scaled, scaled)) ** 0.5, float(np.vdot(departure, departure)) ** 0.5

    def _iterated(
        self, at: Linearisation, shift: float, times: Operator, load: Array, most: int
    ) -> tuple[Array | None, int]:
        """Give the solution, or None after ``most`` iterations, and the number that were taken.

        If the moves fall by the factor θ, then θ / (1 − θ) of the last one is left.
        """
        solution, residual = np.zeros(load.shape), load
        mixing = _Mixing(self._units)
        last_size, wanted = np.inf, self._accuracy
        for count in range(1, most + 1):
            correction = self._preconditioner(residual, shift, min(max(wanted, _CYCLES), ROUGH))
            move = mixing.move(correction * at.is_free)
            solution = solution + move
            (size, varying), (whole, departure) = self._sizes(move), self._sizes(solution)
            if not np.isfinite(size):
                break
            goal = max(self._accuracy * departure, _ROUNDING * whole)
            contraction = min(size / last_size, 0.9) if count > 1 else 0.9
            left = size * contraction / (1 - contraction)
            if min(left, 10 * size) <= goal:
                return solution, count
            last_size = max(varying, _ROUNDING * whole) if count == 1 else size
            wanted = goal / (size * max(contraction if count > 1 else 0.0, _CYCLES))
            residual = residual - times(move, min(max(goal / size, FULL), _CYCLES)) * at.is_free
        return None, most


class _Mixing:
    """Anderson's mixing of corrections, whose norm is the Euclidean one of ``units`` times them."""

    def __init__(self, units: Array) -> None:
        self._units = units
        self._last: tuple[Array, Array] | None = None  # the last move, and the correction before it
        self._directions: list[tuple[Array, Array]] = []  # moves, and their orthonormal effects

    def move(self, correction: Array) -> Array:
        """Give the move to make, from the ``correction`` that the present residual asks for."""
        scaled = self._units * correction
        if self._last is not None:
            direction, effect = self._last[0], self._last[1] - scaled
            for earlier, its_effect in self._directions:
                share = np.vdot(its_effect, effect)
                direction, effect = direction - share * earlier, effect - share * its_effect
            if (norm := np.vdot(effect, effect) ** 0.5) > 0:
                self._directions = [
                    *self._directions[1 - _MEMORY :],
                    (direction / norm, effect / norm),
                ]
        move, rest = 0.0, scaled
        for direction, effect in self._directions:
            share = np.vdot(effect, rest)
            move, rest = move + share * direction, rest - share * effect
        self._last = move + rest / self._units, scaled
        return self._last[0]
