"""Linear solves on a large mesh, by a Krylov method with multigrid.

In 3D a factor costs O(N²) in time and O(N^(4/3)) in memory, where a cycle costs O(N). A solve goes
only as far as its caller asks. It still keeps the mass to rounding, as its last step makes each
species' residual sum to zero over each piece of the mesh. One that would cost more than a factor is
done with a factor. That happens under a strong drift or anisotropy, where the matrix is far from an
M-matrix.
"""

from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from functools import cache, cached_property
from itertools import permutations
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from .._compiled import Array, index, kernel
from .._space.pattern import SparsityPattern
from .._space.space import Space
from .aggregation import Graph, hierarchy
from .discretisation import StepFailed
from .krylov import Search, norms
from .linear import Solve, factorization_cost
from .multigrid import Blocks, Level, Singular
from .work import Price

FULL = 1e-8  # the least relative error that is asked for, near that of the matrix's entries
ROUGH = 0.9  # an error that one sound cycle meets, and that serves for an estimate
# By dimension: the unknowns from which a few cycles cost less than a factor and its solves.
LARGE = {1: np.inf, 2: 25_000, 3: 6_000}

_CYCLE = Price(200, 0.005)  # by the matrix's entries
_PATIENCE = 20  # iterations, after which their mean contraction shows how many more are needed
_SYMMETRIC = 1e-6  # the relative difference between two entries that a secant's rounding explains
_NEGLIGIBLE = 1e-30  # an entry over its block's largest, near the end of single precision
_FAINT = 1e-12  # the least conductance over the largest, so that closed cells still aggregate

_layouts: WeakKeyDictionary[SparsityPattern, list["Layout"]] = WeakKeyDictionary()


def is_large(space: Space, width: int) -> bool:
    """Say whether a matrix with ``width`` unknowns at each node is best solved by iterations.

    The cycle is slower at a higher degree, so in 2D a factor then stays the better way.
    """
    is_suited = space.cell_dim == 3 or space.degree == 1
    return is_suited and width * len(space) >= LARGE[space.cell_dim]


class Layout:
    """The graphs for the matrices of a ``pattern``, which has these ``conductances``.

    ``order`` lists the nodes as the finest ``graph`` numbers them, and ``number`` is its inverse.
    For each of a matrix's values on that graph, ``mirror`` has its entry in a matrix that is stored
    by columns. ``samples`` has some entries, and those across the diagonal from them.
    """

    def __init__(self, pattern: SparsityPattern, conductances: Array) -> None:
        self.conductances = conductances
        structure = pattern.column, pattern.start
        self.graph: Graph
        self.graph, self.number, place = hierarchy(
            sp.csr_array((conductances.astype(float), *structure))
        )
        self.order = np.argsort(self.number)
        entries = np.arange(pattern.size, dtype=np.int32)
        across = sp.csr_array((entries, *structure)).tocsc().data
        self.mirror = np.empty_like(entries)
        self.mirror[place] = across
        self.samples = entries[::61].copy(), across[::61].copy()

    @classmethod
    def of(cls, pattern: SparsityPattern, stiffnesses: list[Array]) -> "Layout":
        """Give a layout that has the barriers of all these matrices.

        Matrices that differ only by a factor share one.
        """
        scaled = [np.maximum(-matrix, 0) / max(-matrix.min(), 1e-300) for matrix in stiffnesses]
        conductances = (np.minimum.reduce(scaled) + _FAINT).astype(np.float32)
        conductances[pattern.diagonal] = 0
        layouts = _layouts.setdefault(pattern, [])
        for layout in layouts:
            if np.array_equal(layout.conductances, conductances):
                return layout
        layouts.append(cls(pattern, conductances))
        return layouts[-1]


@kernel
def _gather(
    start: Array, column: Array, mirror: Array, block: Array, scale: float, out: tuple[Array, ...]
) -> None:
    """Copy a ``block`` that is stored by columns to a graph's rows, divided by its ``scale``.

    ``out`` has three arrays. The first gets those values, and the second gets each node's own
    entry, with what rounding has taken from its column. The third marks the rows that have a value.
    """
    values, at_node, is_tied = out
    for i in range(len(at_node)):
        at_node[i] += block[index(mirror[len(values) + i])]
        for k in range(start[i], start[i + 1]):
            value = block[index(mirror[k])]
            values[k] = value / scale if abs(value) > _NEGLIGIBLE * scale else 0.0
            at_node[column[k]] += value - scale * values[k]
            is_tied[i] |= values[k] != 0


class MultigridSolver:
    """A solver for the matrices of a ``space``, whose diffusions have these ``stiffnesses``.

    The first ``conserved`` unknowns at each node are densities, whose masses a solve keeps.
    ``spent`` is the cost of all the solves so far, in factors of the same matrices. It is exact, so
    that its changes do not depend on the solves that came before.
    """

    def __init__(self, space: Space, stiffnesses: list[Array], conserved: int) -> None:
        self.space, self.spent = space, Fraction()
        self.layout = Layout.of(space.pattern, stiffnesses)
        self.conserved = conserved
        self.piece = space.components[self.layout.order]
        self.pieces = int(self.piece.max()) + 1

    def factor(
        self, values: Array, pointwise: Array | None, direct: Callable[[], Solve | None]
    ) -> "IterativeSolve":
        """Give the solve with a matrix. ``direct`` gives one by a factor, or None if it cannot.

        The matrix's ``values`` are stored by columns. They are (unknowns, unknowns, entries), or if
        the unknowns meet only at a node, (unknowns, entries). The couplings at the nodes are then
        ``pointwise``, (unknowns, unknowns, nodes).
        """
        layout, graph, width = self.layout, self.layout.graph, len(values)
        if values.ndim == 2:
            blocks = {(a, a): values[a] for a in range(width)}
        else:
            blocks = {pair: values[pair] for pair in np.ndindex(width, width)}
        at_node = np.zeros((len(graph), width, width))
        free = np.zeros((width, len(graph)), bool)
        if pointwise is not None:
            at_node += pointwise.transpose(2, 0, 1)[layout.order]
        between = np.empty((len(blocks), len(graph.column)), np.float32)
        pairs: list[tuple[int, ...]] = []
        scales = []
        for (a, b), block in blocks.items():
            scale = max(block.max(), -block.min()) or 1.0
            out = between[len(pairs)], np.zeros(len(graph)), np.zeros(len(graph), bool)
            _gather(graph.start, graph.column, layout.mirror, block, scale, out)
            at_node[:, a, b] += out[1]
            free[a] |= out[2]
            if out[2].any() or width == 1:
                pairs.append((a, b))
                scales.append(scale)
        for a, b in permutations(range(width), 2):
            free[a] |= at_node[:, a, b] != 0
        stencil = np.array(pairs, np.int64).reshape(-1, 2), np.array(scales), between[: len(pairs)]
        matrix = Blocks(graph.start, graph.column, *stencil, at_node)
        return IterativeSolve(self, matrix, free, width == 1 and self._is_symmetric(values), direct)

    def _is_symmetric(self, values: Array) -> bool:
        """Say whether a scalar matrix is symmetric, but for rows that have only a diagonal.

        Only some entries are compared, as the answer only chooses the Krylov method.
        """
        first, second = (values.ravel()[entries] for entries in self.layout.samples)
        is_alike = np.abs(first - second) <= _SYMMETRIC * np.abs(first)
        return bool((is_alike | (first == 0) | (second == 0)).all())

    def sums(self, values: Array) -> Array:
        """Give the sums of ``values`` (rows, nodes) over each piece of the mesh, (pieces, rows)."""
        if self.pieces == 1:
            return values.sum(axis=1)[None]
        return np.array([np.bincount(self.piece, row, self.pieces) for row in values]).T


class IterativeSolve:
    """The solve with one ``matrix`` of a ``solver``. ``Level`` and ``factor`` describe the rest."""

    def __init__(
        self,
        solver: MultigridSolver,
        matrix: Blocks,
        free: Array,
        is_symmetric: bool,
        direct: Callable[[], Solve | None],
    ) -> None:
        self.solver, self.matrix = solver, matrix
        self._level = cache(lambda: Level(solver.layout.graph, matrix, free, is_symmetric))
        self._direct = cache(direct)
        # The cycles that cost as much as a factor, with its analysis and some of its solves.
        price = 2 * factorization_cost(solver.space, len(free))
        self.worth = max(round(price / _CYCLE.of(matrix.values.size)), 2 * _PATIENCE)

    def __call__(self, load: Array, accuracy: float = FULL) -> Array:
        """Give the solution for a ``load`` (unknowns, nodes), to about this relative ``accuracy``.

        Raise ``StepFailed`` if the matrix is singular.
        """
        layout = self.solver.layout
        rows = load.reshape(self.matrix.at_node.shape[1], -1)
        scale = float(np.abs(rows).max())
        if not 0 < scale < np.inf:
            return scale * load
        with suppress(Singular, np.linalg.LinAlgError):
            x = self._iterated(rows.take(layout.order, axis=1) / scale, accuracy, self.worth)
            if x is not None:
                return scale * x.take(layout.number, axis=1).reshape(load.shape)
        self.solver.spent += 1
        if (solve := self._direct()) is None:
            raise StepFailed("the step's matrix was singular")
        return solve(load)

    def is_quick(self) -> bool:
        """Say whether a smooth load is solved to 1e-3 before ``_PATIENCE`` runs out."""
        with suppress(Singular):
            level = self._level()
            return self._iterated(1.0 * level.free, 1e-3, _PATIENCE) is not None
        return False

    def _iterated(self, b: Array, accuracy: float, most: int) -> Array | None:
        """Give the solution of A x = b, or None if it would take more than ``most`` iterations.

        If the errors fall by the mean factor θ, then θ / (1 − θ) of the last one is left.
        """
        search = Search(self._level(), b)
        for count in range(most):
            self.solver.spent += Fraction(1, self.worth)
            before = search.step()
            error = float((before / np.maximum(norms(search.x), 1e-300)).max())
            if not before.any() and search.residual.any():  # the cycle has seen nothing of it
                return None
            if not error < (accuracy ** (count / most) if count >= _PATIENCE else np.inf):
                return None
            contraction = min(error ** (1 / count), 0.99) if count else 1 / 3
            if error * max(contraction / (1 - contraction), 0.3) > accuracy:
                continue
            if accuracy >= ROUGH or self._kept_mass(search, max(accuracy, 1e-6)):
                return search.x
        return None

    def _kept_mass(self, search: Search, accuracy: float) -> bool:
        """Change the densities in the ``search`` so that their residuals sum to zero.

        Each changes by a multiple of |x| on each piece, and so only where it has moved already.
        Say whether that could be done. A multiple far over the ``accuracy`` shows that the search
        has not yet found a slow mode, and x is then left as it is.
        """
        solver, count = self.solver, self.solver.conserved
        if not count:
            return True
        moves = np.abs(search.x[:count])
        matrices = np.stack([solver.sums(sums * moves) for sums in self._column_sums], axis=1)
        masses = np.einsum("paa->pa", matrices)
        masses[masses == 0] = 1  # nothing has moved, and the residual is zero
        excess = solver.sums(search.residual[:count])
        multiples = np.linalg.solve(matrices, excess[:, :, None])[:, :, 0]
        change = moves * (multiples.T if solver.pieces == 1 else multiples[solver.piece].T)
        if (norms(change) > 3 * accuracy * norms(moves)).any():
            return False
        search.x[:count] += change
        return True

    @cached_property
    def _column_sums(self) -> Array:
        """The sum of each density's column over each species' rows, (species, species, nodes)."""
        _, column, pairs, scales, values, at_node = self.matrix
        count = self.solver.conserved
        sums = at_node[:, :count, :count].transpose(1, 2, 0).copy()
        for (a, b), scale, block in zip(pairs.tolist(), scales, values):
            if max(a, b) < count:
                _scatter(column, scale, block, sums[a, b])
        return sums


@kernel
def _scatter(column: Array, scale: float, values: Array, sums: Array) -> None:
    for k in range(len(values)):
        sums[column[k]] += scale * values[k]
