"""Linear solves with matrices that share one sparsity pattern."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, matrix_balance

from .._compiled import Array, thread_count
from .._space.pattern import SparsityPattern
from .._space.space import Space
from .work import Price

try:
    import rslab
except ImportError:  # a platform with no wheel: SciPy does the same, more slowly
    rslab = None  # type: ignore[assignment]

# From a right-hand side to the solution. On the fixed mesh a second argument may give the relative
# error that is allowed, which an iterative solve makes use of.
Solve = Callable[..., Array]

# By dimension: the nodes from which a symmetric vector problem is solved by conjugate gradients.
ITERATIVE_FROM = {2: 700_000, 3: 800}
# By dimension: the unknowns from which a supernodal LU is quicker than a plain one.
SUPERNODES_FROM = {1: np.inf, 2: 7000, 3: 700}

_FACTORIZATION = {1: Price(100, 0.1), 2: Price(300, 0.4, 1.15), 3: Price(500, 0.5, 1.35)}

_users: set[int] = set()  # the processes that have wanted rslab: this one, and its forebears


def _has_rslab() -> bool:
    """Say whether rslab is installed, and is safe to use in this process.

    A fork inherits rslab's pool of threads without the threads, and would wait for ever.
    """
    _users.add(os.getpid())
    return rslab is not None and len(_users) == 1


class Tridiagonal:
    """LAPACK's solver for a 1D mesh. A factor costs no more than a solve."""

    cheap = True

    def __init__(self, space: Space) -> None:
        grid, pattern = space.mesh, space.pattern
        # The middles of a node's cells also order pieces that touch end to end.
        middle = grid.gather(grid.points[grid.cells, 0].mean(axis=1)) / np.diff(grid.stars[0])
        self.order = np.argsort(middle, kind="stable")
        self.rank = np.argsort(self.order)
        self.diagonal = pattern.diagonal[self.order]
        self.coupling, self.row = pattern.slot[:, 0, 1], self.rank[grid.cells[:, 0]]

    def factor(self, blocks: Array) -> Solve | None:
        """Give a function that solves with the matrix, or None if it is not positive definite."""
        values = blocks.ravel()
        beside = np.zeros(len(self.order) - 1)
        beside[self.row] = values[self.coupling]
        d, e, info = lapack.dpttrf(values[self.diagonal], beside, True, True)
        if info:
            return None
        return lambda b: lapack.dpttrs(d, e, b.take(self.order, 0), True)[0].take(self.rank, 0)


class Direct:
    """A sparse LDLᵀ solver, for symmetric matrices of d × d blocks.

    The pattern is analysed once, and each matrix is scaled to a unit diagonal.
    """

    cheap = False

    def __init__(self, space: Space, d: int) -> None:
        pattern = space.pattern
        places = np.arange(1.0, pattern.size * d * d + 1).reshape(-1, d, d)
        upper = sp.triu(_sparse(pattern, places), format="csr")  # or, by columns, the lower half
        self.lower = sp.csc_matrix((upper.data, upper.indices, upper.indptr), upper.shape)
        self.source = upper.data.astype(np.int32) - 1
        self.symbolic: Any = None
        if _has_rslab():
            large = len(space) > 10_000 or space.cell_dim == 3
            self.symbolic = rslab.analyze(
                self.lower,
                path="ldlt",
                scaling="identity",
                ordering="metis" if space.cell_dim == 3 else "amf",
                threads=thread_count() if large else 1,
            )

    def factor(self, blocks: Array) -> Solve | None:
        """Give a function that solves with the matrix, or None if it is not positive definite."""
        lower = self.lower
        values = blocks.ravel()[self.source]
        diagonal = values[lower.indptr[:-1]]
        if not (diagonal.min() > 0 and np.isfinite(values).all()):
            return None
        scale = 1 / np.sqrt(diagonal)
        lower.data = values * scale[lower.indices] * np.repeat(scale, np.diff(lower.indptr))
        solve = self._with_scipy() if self.symbolic is None else self._with_rslab()
        if solve is None:
            return None
        return lambda b: (scale * solve(scale * b.ravel())).reshape(b.shape)

    def _with_rslab(self) -> Solve | None:
        """Factor with rslab, and fall back on SciPy if a trial solve leaves a large residual."""
        try:
            factor = self.symbolic.factor(self.lower.data)
        except RuntimeError:  # a zero pivot
            return None
        if factor.inertia[0] < self.lower.shape[0]:
            return None
        b = np.cos(np.arange(self.lower.shape[0]))
        x = factor.solve(b)
        residual = self.lower @ x + self.lower.T @ x - x - b
        if np.abs(residual).max() <= 1e-9 * (1 + np.abs(x).max()):
            return factor.solve
        return self._with_scipy()

    def _with_scipy(self) -> Solve | None:
        """Factor with SuperLU, whose pivots on the diagonal tell if the matrix is definite."""
        from scipy.sparse.linalg import splu

        matrix = (self.lower + sp.tril(self.lower, -1).T).tocsc()
        try:
            factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        return factor.solve if factor.U.diagonal().min() > 0 else None


class Indefinite:
    """A sparse LDLᵀ solver for symmetric matrices that need not be definite, on a mesh in ``dim``.

    A matrix is the sum of values at the places (``rows``, ``columns``), which include the whole
    diagonal. Places above the diagonal are ignored. Each matrix is scaled to a diagonal of ±1.
    """

    def __init__(self, rows: Array, columns: Array, dim: int) -> None:
        size = int(rows.max()) + 1
        self.used = np.flatnonzero(rows >= columns)
        keys = columns[self.used].astype(np.int64) * size + rows[self.used]
        keys, self.entry = np.unique(keys, return_inverse=True)
        self.lower = sp.csc_matrix((np.ones(len(keys)), (keys % size, keys // size)), (size, size))
        self.symbolic: Any = None
        if _has_rslab():
            self.symbolic = rslab.analyze(
                self.lower,
                path="ldlt",
                scaling="identity",
                ordering="metis" if dim == 3 else "amf",
                threads=thread_count() if dim == 3 or size > 30_000 else 1,
            )

    def factor(self, values: Array) -> Solve | None:
        """Give a function that solves with the matrix, or None if it is singular."""
        from scipy.sparse.linalg import splu

        lower = self.lower
        values = np.bincount(self.entry, values[self.used])
        diagonal = np.abs(values[lower.indptr[:-1]])
        if not (diagonal.min() > 0 and np.isfinite(values).all()):
            return None
        scale = 1 / np.sqrt(diagonal)
        lower.data = values * scale[lower.indices] * np.repeat(scale, np.diff(lower.indptr))
        try:
            if self.symbolic is None:
                matrix = (lower + sp.tril(lower, -1).T).tocsc()
                factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            else:
                factor = self.symbolic.factor(lower.data)
        except RuntimeError:  # a zero pivot
            return None
        return lambda b: scale * factor.solve(scale * b)


class Iterative:
    """Conjugate gradients, preconditioned by the matrix's diagonal blocks.

    Smoothed-aggregation multigrid takes fewer iterations on this grad-div operator, but longer.
    """

    cheap = True

    def __init__(self, pattern: SparsityPattern) -> None:
        self.pattern = pattern

    def factor(self, blocks: Array) -> Solve | None:
        """Give a function that solves roughly, or None if a diagonal block is not definite.

        The outer iteration corrects what the solve leaves.
        """
        from scipy.sparse.linalg import cg

        diagonal = blocks[self.pattern.diagonal]
        try:
            inverse = np.linalg.inv(np.linalg.cholesky(diagonal))
        except np.linalg.LinAlgError:
            return None
        left, right = inverse[self.pattern.row], inverse[self.pattern.column]
        scaled = left @ blocks @ right.transpose(0, 2, 1)
        matrix = _sparse(self.pattern, scaled)

        def solve(b: Array) -> Array:
            load = np.einsum("nij,nj->ni", inverse, b).ravel()
            size = np.abs(load).max() or 1.0
            x = size * cg(matrix, load / size, rtol=1e-2, maxiter=2000)[0]
            return np.einsum("nji,nj->ni", inverse, x.reshape(b.shape))

        return solve


def _sparse(pattern: SparsityPattern, blocks: Array) -> Any:
    size = (len(pattern.start) - 1) * blocks.shape[1]
    return sp.bsr_matrix((blocks, pattern.column, pattern.start), shape=(size, size))


Solver = Tridiagonal | Direct | Iterative


def factorization_cost(space: Space, width: int) -> float:
    """Give the cost of assembling and factoring a matrix with ``width`` unknowns at each node."""
    return _FACTORIZATION[space.cell_dim].of(width * len(space))


def symmetric_solver(space: Space, width: int) -> Solver:
    """Choose a solver for positive definite matrices of ``width`` × ``width`` blocks.

    Vector problems turn to iterations on large meshes. Scalar ones have to be solved in full.
    """
    if space.is_interval:
        return Tridiagonal(space)
    if width > 1 and len(space) >= ITERATIVE_FROM[space.cell_dim]:
        return Iterative(space.pattern)
    return Direct(space, width)


class Unsymmetric:
    """A solver for unsymmetric matrices, with ``width`` unknowns at each node.

    Right-hand sides are (width, N). A matrix is (width, width, entries), and is stored by columns:
    entry k of the pattern is in column ``row[k]``. The columns are scaled to a unit diagonal, which
    nearly dominates them. A new factor takes the place of the last.
    """

    def __init__(self, space: Space, width: int = 1) -> None:
        pattern = self.pattern = space.pattern
        self.dim, self.width, self.count = space.cell_dim, width, width * len(space)
        self.symbolic: Any = None
        self.numeric: Any = None
        structure = pattern.column, pattern.start
        if width > 1:
            places = np.arange(1, width * width * pattern.size + 1, dtype=np.int32)
            spread = _sparse(pattern, places.reshape(width, width, -1).T).tocsr()
            self._places, structure = spread.data - 1, (spread.indices, spread.indptr)
        shape = self.count, self.count
        self._matrix = sp.csc_matrix((np.ones(len(structure[0])), *structure), shape)
        self._trial = np.cos(np.arange(self.count))

    def factor(self, values: Array) -> Solve | None:
        """Give a function that solves with the matrix, or None if it is singular."""
        pattern, width = self.pattern, self.width
        values = values.reshape(width, width, -1)
        diagonal = np.abs(values[:, :, pattern.diagonal].diagonal().T)
        if not (diagonal.min() > 0 and np.isfinite(values).all()):
            return None
        data = values / diagonal[:, pattern.row]
        units = np.ones((width, 1))
        if width > 1:  # each unknown has its own units, which must not decide the pivots
            units = matrix_balance(np.abs(data).max(axis=2), False, separate=True)[1][0][:, None]
            data *= (units.T / units)[:, :, None]
        self._matrix.data = data.ravel()[self._places] if width > 1 else data.ravel()
        if (solve := self._direct(self._matrix)) is None:
            return None
        back = units / diagonal

        def scaled_solve(b: Array, _accuracy: float = 0.0) -> Array:
            if width == 1:
                return solve(b) * back[0]
            return solve((b / units).T.ravel()).reshape(-1, width).T * back

        return scaled_solve

    def _direct(self, matrix: Any) -> Solve | None:
        """Factor the ``matrix`` and give its solver, or None if it is singular.

        Pivots on the diagonal are tried first, and kept if a trial solve is accurate. Otherwise
        rows are exchanged. That would ruin an ordering that was chosen for the diagonal, so
        COLAMD's is used, which bounds the fill whichever rows are exchanged.
        """
        from scipy.sparse.linalg import splu

        with suppress(RuntimeError):  # a zero pivot
            if _has_rslab():
                solve = self._with_rslab(matrix)
            else:
                solve = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
            x = solve(self._trial)
            if np.abs(matrix @ x - self._trial).max() <= 1e-11 * (1 + np.abs(x).max()):
                return solve
        try:
            return splu(matrix, "COLAMD").solve
        except RuntimeError:
            return None

    def _with_rslab(self, matrix: Any) -> Solve:
        """Factor by a supernodal LU, or a small matrix by KLU, which reuses its last pivots."""
        if self.count >= SUPERNODES_FROM[self.dim]:
            self.symbolic = self.symbolic or rslab.analyze(
                matrix, "lu", ordering="metis" if self.dim == 3 else "amf", threads=thread_count()
            )
            return self.symbolic.factor(matrix.data).solve
        numeric, self.numeric = self.numeric, None
        if numeric is None:
            plain: dict[str, Any] = {
                "btf": False,
                "matching": False,
                "row_scaling": False,
                "parallel": False,
            }
            numeric = rslab.klu(matrix, pivot_threshold=1e-9, **plain)
        else:
            numeric.refactor(matrix.data)
        self.numeric = numeric
        return numeric.solve


class General:
    """A solver for any sparse matrix, real or complex, from a mesh of the dimension ``dim``.

    The matrix may be nearly singular, and its factors stay valid when later ones are made. The
    analysis of a large pattern serves for as long as the pattern stays the same.
    """

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self._analysed: Any = None  # the last matrix that was analysed
        self._symbolic: Any = None

    def factor(self, matrix: Any) -> Solve | None:
        """Give a function that solves with a ``matrix`` in CSC form, or None if it is singular.

        As in ``Unsymmetric``, rows are exchanged only if pivots on the diagonal prove inaccurate.
        """
        from scipy.sparse.linalg import splu

        matrix = sp.csc_matrix(matrix, copy=True)
        matrix.sort_indices()
        sizes = abs(matrix).max(axis=1).toarray().ravel()
        if not (sizes.min() > 0 and np.isfinite(sizes).all()):
            return None
        matrix.data /= sizes[matrix.indices]
        solve = None
        with suppress(RuntimeError):  # a zero pivot
            factor = self._on_diagonal(matrix)
            load = matrix @ np.cos(np.arange(len(sizes)))
            x = factor.solve(load)
            if np.abs(matrix @ x - load).max() <= 1e-12 * (1 + np.abs(x).max()):
                solve = factor.solve
        try:
            solve = solve or splu(matrix, "COLAMD").solve
        except RuntimeError:
            return None
        return lambda b: solve(b / sizes)

    def _on_diagonal(self, matrix: Any) -> Any:
        from scipy.sparse.linalg import splu

        if matrix.shape[0] < SUPERNODES_FROM[self.dim] or not _has_rslab():
            return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        known = self._analysed
        if not (
            known is not None
            and np.array_equal(known.indptr, matrix.indptr)
            and np.array_equal(known.indices, matrix.indices)
        ):
            self._analysed, ordering = matrix, "metis" if self.dim == 3 else "amf"
            self._symbolic = rslab.analyze(
                matrix, "lu", ordering=ordering, matching=False, threads=thread_count()
            )
        return self._symbolic.factor(matrix.data, force_accept=True)
