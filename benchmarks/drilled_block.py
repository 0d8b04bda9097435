"""Four problems on a drilled block, for femflow and for a plain script of scikit-fem.

The plain script is what a user of scikit-fem would write in a few lines: lumped P1 elements, steps
of equal length, and conjugate gradients with Jacobi's preconditioner.
"""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem
from numpy.typing import NDArray
from scipy.sparse.linalg import cg
from skfem.models import laplace

import femflow as ff

Array = NDArray[Any]
LENGTH = 5.0
ENDS = {"left": ff.Value(1.0), "right": ff.Value(0.0)}
NO_NODES = np.empty(0, int)


def save_mesh(size: float, path: Path) -> None:
    """Mesh the block with Netgen's tetrahedra of this ``size``, and save the arrays."""
    from netgen import occ

    body = occ.Box((0, 0, 0), (LENGTH, 2, 1))
    for x, y in ((1.2, 0.7), (2.5, 1.3), (3.8, 0.7)):
        body -= occ.Cylinder((x, y, -1), occ.Z, 0.4, 3)
    mesh = occ.OCCGeometry(body).GenerateMesh(maxh=size, optsteps3d=1)
    cells = mesh.Elements3D().NumPy()["nodes"][:, :4] - 1
    np.savez(path, points=mesh.Coordinates().T.copy(), cells=cells.T.copy())


def _is_left(x: Array) -> Array:
    return x[0] < 1e-9


def _is_right(x: Array) -> Array:
    return x[0] > LENGTH - 1e-9


def load_mesh(path: Path) -> skfem.MeshTet:
    """Give the mesh that ``save_mesh`` has saved, with its two ends named."""
    with np.load(path) as arrays:
        mesh = skfem.MeshTet(arrays["points"], arrays["cells"])
    return mesh.with_boundaries({"left": _is_left, "right": _is_right})


def matrices(mesh: skfem.MeshTet) -> tuple[sp.csr_matrix, Array]:
    """Give the stiffness matrix, and the diagonal of the lumped mass matrix."""
    basis = skfem.Basis(mesh, skfem.ElementTetP1(), intorder=0)
    return laplace.assemble(basis), np.bincount(mesh.t.T.ravel(), basis.dx.sum(1).repeat(4) / 4)


def _solver(matrix: Any, held: Array = NO_NODES) -> Callable[..., Array]:
    """Give a solver of ``matrix`` u = load, which keeps its guess at the ``held`` nodes."""
    free = np.setdiff1d(np.arange(matrix.shape[0]), held)
    rows = matrix.tocsr()[free]
    inner = rows[:, free]
    jacobi = sp.diags(1 / inner.diagonal())

    def solve(load: Array, guess: Array, rtol: float = 1e-3) -> Array:
        u = guess.copy()
        u[free] += cg(inner, load[free] - rows @ u, rtol=rtol, M=jacobi)[0]
        return u

    return solve


def _march(
    u: Array,
    weights: Array,
    stiffnesses: Sequence[Any],
    explicit: Callable[[Array], Array | float],
    t_end: float,
    steps: int,
    held: Array = NO_NODES,
) -> Array:
    """Step ``u``, (species, nodes), by BDF2 with the ``explicit`` terms extrapolated.

    The first step is Euler's. Each species has one of the ``stiffnesses``, which is implicit.
    """
    dt, before = t_end / steps, u
    euler, bdf2 = (
        [_solver(sp.diags(shift / dt * weights) + stiffness, held) for stiffness in stiffnesses]
        for shift in (1.0, 1.5)
    )
    for step in range(steps):
        solvers, past, ahead = (bdf2, 2 * u - before / 2, 2 * u - before) if step else (euler, u, u)
        loads = weights * past / dt + explicit(ahead)
        solved = [solve(load, guess) for solve, load, guess in zip(solvers, loads, ahead)]
        before, u = u, np.array(solved)
    return u


class Race(NamedTuple):
    """A problem, as the ``arguments`` of ``ff.solve`` after the mesh and as a ``plain`` script.

    The script takes a mesh and a number of steps, and gives the nodal values, (species, nodes).
    ``first_steps`` is the fewest steps that are tried, or 0 if the problem is steady.
    """

    arguments: dict[str, Any]
    plain: Callable[[skfem.MeshTet, int], Array]
    first_steps: int


def _held_ends(mesh: skfem.MeshTet) -> tuple[Array, Array]:
    """Give nodal values that are 1 on the left end and 0 elsewhere, and both ends' nodes."""
    return 1.0 * _is_left(mesh.p), np.flatnonzero(_is_left(mesh.p) | _is_right(mesh.p))


def steady() -> Race:
    """Give Laplace's equation, from 1 on the left to 0 on the right."""

    def plain(mesh: skfem.MeshTet, _: int) -> Array:
        u, held = _held_ends(mesh)
        return _solver(matrices(mesh)[0], held)(0 * u, u, 1e-9)[None]

    return Race(
        {"energy": ff.Diffusion(), "density": 0.0, "t_end": math.inf, "boundary": ENDS}, plain, 0
    )


def soaking() -> Race:
    """Give the heat equation with the same ends, from an empty block to t = 1."""

    def plain(mesh: skfem.MeshTet, steps: int) -> Array:
        (stiffness, weights), (u, held) = matrices(mesh), _held_ends(mesh)
        return _march(u[None], weights, [stiffness], lambda u: 0.0, 1.0, steps, held)

    return Race(
        {"energy": ff.Diffusion(), "density": 0.0, "t_end": 1.0, "boundary": ENDS}, plain, 8
    )


def binding() -> Race:
    """Give the reaction a + b ⇌ c at the rate 4 (ab − c), with three diffusivities."""
    starts = {
        "a": lambda x: 1 + np.cos(0.2 * np.pi * x[0]),
        "b": lambda x: 1 - np.cos(np.pi * x[1] / 2),
        "c": lambda x: 0 * x[0],
    }
    diffusivities, signs = (1.0, 0.3, 0.1), (-1, -1, 1)

    def source(sign: int) -> ff.Source:
        return ff.Source(lambda a, b, c: sign * 4 * (a * b - c))

    def plain(mesh: skfem.MeshTet, steps: int) -> Array:
        stiffness, weights = matrices(mesh)

        def reaction(u: Array) -> Array:
            return np.outer(signs, 4 * weights * (u[0] * u[1] - u[2]))

        u = np.array([start(mesh.p) for start in starts.values()])
        return _march(u, weights, [nu * stiffness for nu in diffusivities], reaction, 1.0, steps)

    species = zip(starts, diffusivities, signs)
    energy = {name: ff.Diffusion(nu=nu) + source(sign) for name, nu, sign in species}
    return Race({"energy": energy, "density": starts, "t_end": 1.0}, plain, 32)


def chemotaxis() -> Race:
    """Give cells that climb a signal c, with c − Δc = ρ and χ = 2."""

    def start(x: Array) -> Array:
        return 1 + 0.5 * np.cos(0.4 * np.pi * x[0]) * np.cos(np.pi * x[1] / 2)

    def plain(mesh: skfem.MeshTet, steps: int) -> Array:
        stiffness, weights = matrices(mesh)
        solve_signal, c = _solver(stiffness + sp.diags(weights)), np.ones(len(weights))

        def climbing(u: Array) -> Array:
            """Give χ ∫ ρ ∇c·∇φᵢ, with the mean of ρ on each edge."""
            nonlocal c
            rho = u[0]
            c = solve_signal(weights * rho, c)
            return rho * (stiffness @ c) - c * (stiffness @ rho) + stiffness @ (rho * c)

        return _march(start(mesh.p)[None], weights, [stiffness], climbing, 0.5, steps)

    energy = ff.Diffusion() + ff.Chemotaxis(ff.Field("c", decay=1.0), chi=2.0)
    return Race({"energy": energy, "density": start, "t_end": 0.5}, plain, 8)


RACES = {race.__name__: race for race in (steady, soaking, binding, chemotaxis)}
