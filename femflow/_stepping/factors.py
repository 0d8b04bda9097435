"""Keeping a factored matrix from step to step.

A run's state has only the matrix, as arrays. Its factor is made from those, so a run that is
resumed or replayed takes the very same iterations.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .linear import Solve
from .work import Meter

Matrix = Mapping[str, Any]  # a matrix as it is stored: its arrays and its flags, by their names


class KeptMatrix(NamedTuple):
    """The ``arrays`` of Newton's matrix σ M − F′, at the ``shift`` σ.

    ``wasted`` counts the iterations that a fresh matrix would have saved.
    """

    arrays: Matrix
    shift: float
    wasted: int = 0


@dataclass
class Factor:
    """The factor of a ``KeptMatrix`` during one step. ``solve`` applies the inverse."""

    solve: Solve
    matrix: Matrix
    shift: float
    wasted: int = 0


class Factorizer:
    """A maker of factors for the matrices of one mesh, which holds on to the latest factor.

    ``factorize`` takes a matrix's arrays and a meter. It gives a function that solves with the
    matrix, or None if it cannot factor it.
    """

    def __init__(self, factorize: Callable[[Matrix, Meter], Solve | None]) -> None:
        self._factorize = factorize
        self._latest: tuple[Matrix, Solve] | None = None

    def factor(self, matrix: KeptMatrix, meter: Meter) -> Factor | None:
        """Give the factor of a ``matrix``, or None if it has none."""
        if self._latest is None or self._latest[0] is not matrix.arrays:
            self.release()
            if (solve := self._factorize(matrix.arrays, meter)) is None:
                return None
            self._latest = matrix.arrays, solve
        return Factor(self._latest[1], *matrix)

    def release(self) -> None:
        """Free the memory of the latest factor. It is made again if a state still wants it."""
        self._latest = None


class StepFactors:
    """The ``current`` factor within one step, which starts as the ``kept`` matrix's factor.

    As in CVODE (Hindmarsh et al., ACM TOMS 31, 2005), a factor serves later steps until the shift
    has changed too much, or until the extra iterations have cost as much as a new factor would.
    """

    # From a ratio of 2, an old factor no longer halves a stiff mode's error. Steps often double, so
    # the limit is a little less, or rounding would decide.
    shift_ratio: ClassVar = 1.99
    most_wasted: ClassVar = 10  # iterations, which together cost about as much as a factorization

    def __init__(self, factorizer: Factorizer, kept: KeptMatrix | None, meter: Meter) -> None:
        self._factorizer, self._meter = factorizer, meter
        # The kept matrix was counted when it was first factored.
        self.current = None if kept is None else factorizer.factor(kept, Meter())

    def discard(self) -> None:
        """Drop the current factor, so that its memory is free for the next."""
        self.current = None
        self._factorizer.release()

    def renew(self, arrays: Matrix, shift: float) -> Factor | None:
        """Factor the matrix with these ``arrays`` in place of the current one."""
        self.discard()
        self.current = self._factorizer.factor(KeptMatrix(arrays, shift), self._meter)
        return self.current

    def reusable(self, shift: float) -> Factor | None:
        """Give the current factor, if it is worth keeping for a step with this ``shift``."""
        factor = self.current
        if factor is None or factor.wasted >= self.most_wasted:
            return None
        return factor if 1 / self.shift_ratio < shift / factor.shift < self.shift_ratio else None

    def kept(self) -> KeptMatrix | None:
        """Give the current matrix, for the next step to start with."""
        factor = self.current
        return None if factor is None else KeptMatrix(factor.matrix, factor.shift, factor.wasted)
