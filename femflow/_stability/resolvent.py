"""Solves with σ M − F′, for changes that keep the conserved masses.

The sparse part is factored once. The conserved sums and any other borders are then eliminated by
their Schur complements, and an interaction is iterated on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._compiled import Array
from .._stepping.linear import General, Solve
from .failure import NoConvergence
from .linearisation import Border, Linearisation
from .recycling import RecyclingSolver

# Over the rate of one cell: a shift that is all but zero. Conserved masses make F′ itself singular.
_LEAST_SHIFT = 1e-14


class Pencil(NamedTuple):
    """The matrices F′ and M of a ``linearisation``, on the changes that are allowed.

    Those are zero at the nodes that ``is_held`` marks, and keep the conserved ``sums``. The
    ``solver`` factors the sparse matrices.
    """

    linearisation: Linearisation
    is_held: Array
    sums: Array
    solver: General

    @property
    def dimension(self) -> int:
        """The number of modes that there are."""
        return int((~self.is_held).sum()) - len(self.sums)

    @property
    def least_shift(self) -> float:
        return _LEAST_SHIFT * self.linearisation.cell_rate


class Resolvent:
    """The inverse of σ M − F′ for a ``pencil``, with these ``borders``. σ is the ``shift``."""

    def __init__(self, pencil: Pencil, shift: complex, borders: Sequence[Border] = ()) -> None:
        self.linearisation = linear = pencil.linearisation
        self._size = size = linear.y.size
        self._dtype = np.result_type(shift, float)
        self._is_free = np.append(~pencil.is_held, np.ones(len(linear.units) - size, bool))
        self._solve = self._factored(pencil, shift)

        self._sums = pencil.sums * ~pencil.is_held
        self._masses = self._sums * linear.weights
        # A load that would change a conserved mass is balanced by a source in proportion to ρ.
        self._sources = self._masses * linear.sizes * (linear.y + 1e-10 * linear.sizes)
        self._sources = _inverse(self._sources @ self._sums.T) @ self._sources
        lifts = [self._solve(self._padded(source)) for source in self._sources]
        self._lifts = np.reshape(lifts, (len(lifts), len(linear.units)))
        self._lifts = _inverse(self._lifts[:, :size] @ self._masses.T) @ self._lifts

        borders = [*borders, *linear.borders]
        shape = len(borders), len(linear.units)
        self._rows = np.reshape([self._padded(border.row) for border in borders], shape)
        responses = [self._conserving(self._padded(border.column)) for border in borders]
        self._responses = np.reshape(responses, shape)
        corners = np.diag([border.corner for border in borders])
        self._schur_inverse = _inverse(corners - self._rows @ self._responses.T)
        self._iteration = RecyclingSolver(self._far_response) if linear.has_far_part else None

    def _factored(self, pencil: Pencil, shift: complex) -> Solve:
        """Factor the sparse part, with each unknown in its own units."""
        linear, units = self.linearisation, self.linearisation.units
        mass = sp.csr_array(linear.mass, copy=True)
        mass.resize(linear.matrix.shape)
        rows, columns = (sp.diags_array(self._is_free * part) for part in (1 / units, units))
        held = sp.diags_array(1.0 * ~self._is_free)
        for nudge in pencil.least_shift * np.array([0, 1e2, 1e4]):  # past a pivot that is zero
            matrix = sp.csc_array(rows @ ((shift + nudge) * mass - linear.matrix) @ columns + held)
            if (solve := pencil.solver.factor(matrix)) is not None:
                break
        else:
            raise NoConvergence("the Jacobian was singular")
        return lambda load: solve(load / units) * units

    def _padded(self, vector: Array) -> Array:
        """Give a ``vector`` with zeros for any fields that it lacks, and at the held nodes."""
        padded = np.zeros(len(self._is_free), self._dtype)
        padded[: len(vector)] = vector
        return padded * self._is_free

    def _conserving(self, load: Array, gains: Array | float = 0.0) -> Array:
        """Solve with the sparse part, for a change that adds ``gains`` to the conserved sums."""
        if not len(self._sums):
            return self._solve(load)
        size = self._size
        load[:size] -= (self._sums @ load[:size]) @ self._sources
        x = self._solve(load)
        return x + (gains - self._masses @ x[:size]) @ self._lifts

    def _bordered(
        self, load: Array, gains: Array | float = 0.0, values: Sequence[float] = ()
    ) -> tuple[Array, Array]:
        """Solve with the sparse part and all the borders."""
        x = self._conserving(self._padded(load), gains)
        if not len(self._rows):
            return x[: self._size], np.empty(0)
        misses = -(self._rows @ x)
        misses[: len(values)] += values
        unknowns = self._schur_inverse @ misses
        return (x - unknowns @ self._responses)[: self._size], unknowns

    def _far(self, x: Array) -> Array:
        far = self.linearisation.far
        return far(x.real) + 1j * far(x.imag) if np.iscomplexobj(x) else far(x)

    def _far_response(self, scaled: Array) -> Array:
        """Give the change that the interaction of a change causes. Both are times the norms."""
        norms = self.linearisation.norms
        return norms * self._bordered(self._far(scaled / norms))[0]

    def solve(self, load: Array) -> Array:
        """Give the change x in the densities for which (σ M − F′) x is the ``load``."""
        x = self._bordered(load)[0]
        return x if self._iteration is None else self._with_far_part(self._iteration, x)

    def _with_far_part(self, iteration: RecyclingSolver, x: Array) -> Array:
        """Give the whole solution, from the solution ``x`` with the sparse part alone."""
        norms = self.linearisation.norms
        return iteration.solve(norms * x) / norms

    def solve_bordered(
        self, load: Array, gains: Array | float, values: Sequence[float]
    ) -> tuple[Array, Array]:
        """Give x and the borders' unknowns, where the conserved sums change by ``gains``.

        ``values`` has the right sides of the first borders' equations. The rest are zero.
        """
        x, unknowns = self._bordered(load, gains, values)
        if self._iteration is None:
            return x, unknowns
        whole = self._with_far_part(self._iteration, x)
        return whole, unknowns + self._bordered(self._far(whole))[1]


def _inverse(matrix: Array) -> Array:
    """Invert a small matrix whose rows and columns may be in any units."""
    if not matrix.size:
        return np.empty((0, 0))
    try:
        rows = np.abs(matrix).max(axis=1)
        inverse = np.linalg.inv(matrix / rows[:, None]) / rows
    except np.linalg.LinAlgError:
        inverse = np.full_like(matrix, np.nan)
    if not np.isfinite(inverse).all():
        raise NoConvergence("the Jacobian was singular")
    return inverse
