"""Keeping a factored matrix from step to step, and in a stored run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._compiled import Array, Arrays
from .linear import Solve


@dataclass
class Factor:
    """A factor of σ M − F′ at the ``shift`` σ, with the arrays of the ``matrix`` that it came from.

    ``wasted`` counts the iterations that a fresh one would have saved.
    """

    solve: Solve
    matrix: dict[str, Array]
    shift: float
    wasted: int = 0


@dataclass
class FactorCache:
    """The latest factor. ``factorize`` makes one from a matrix's arrays, or None if it cannot.

    As in CVODE (Hindmarsh et al., ACM TOMS 31, 2005), a factor serves later steps until the shift
    has changed too much, or it has slowed the iteration by what a new one would cost.
    """

    factorize: Callable[[dict[str, Array]], Solve | None]
    current: Factor | None = None
    shift_ratio: float = 2.0  # beyond this, an old factor no longer halves a stiff mode's error
    most_wasted: int = 10  # iterations, which together cost about as much as a factorization

    def renew(self, matrix: dict[str, Array], shift: float) -> Factor | None:
        """Factor a matrix in place of the last, whose memory is freed first."""
        self.current = None
        if (solve := self.factorize(matrix)) is not None:
            self.current = Factor(solve, matrix, shift)
        return self.current

    def reusable(self, shift: float) -> Factor | None:
        """The latest factor, if it is worth keeping for a step with this shift."""
        factor = self.current
        if factor is None or factor.wasted >= self.most_wasted:
            return None
        return factor if 1 / self.shift_ratio < shift / factor.shift < self.shift_ratio else None

    def pack(self) -> dict[str, Any]:
        """The matrix, so that a resumed run takes the very same iterations."""
        if (factor := self.current) is None:
            return {}
        arrays = {f"matrix_{name}": values for name, values in factor.matrix.items()}
        return arrays | {"factor_shift": factor.shift, "factor_wasted": factor.wasted}

    def unpack(self, data: Arrays) -> None:
        """A run of an earlier format may go on with a fresh factor."""
        matrix = {name[7:]: values for name, values in data.items() if name.startswith("matrix_")}
        if "field_sizes" in matrix and "stiff" not in matrix:  # format 3 does not name its fields
            return
        if matrix and (factor := self.renew(matrix, float(data["factor_shift"]))):
            factor.wasted = int(data["factor_wasted"])
