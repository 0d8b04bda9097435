"""The Laplacian regularizer, and a drag of the user's own."""

from dataclasses import dataclass
from itertools import permutations
from typing import Any, Literal, TypeAlias

import numpy as np
import skfem

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .._geometry.walls import Walls
from .._space import elements
from .._stepping.linear import Direct
from .flowmap import FlowMap

_ROUNDING = 1e-9  # the share of a form's largest entry that counts as rounding
_AUTO = 0.02  # the default drag has ε = _AUTO |K|^(2/d), weighted by ρ₀
_EMPTY = 2.0  # on a mesh with empty cells, that weight is at least this times the peak density
# By dimension: an edge's stiffness just stops nodes from bunching on a wall when it is this times
# the wall's curvature times the force on it.
_WALL_SPRING = {2: 0.5, 3: 0.15}
SPRING_MARGIN = 1.4  # a factor on that stiffness, as the force may grow after it is set


@dataclass(frozen=True)
class Laplacian:
    """The regularizer ε ∫ ∇u : ∇φ, on the reference mesh.

    With ``on="velocity"``, u = ẋ: a drag, which leaves steady states alone. With ``on="map"``,
    u = x − X: a spring, whose energy ½ ε ∫ |∇u|² is counted in the run's energy.
    ``weighted`` puts ρ₀ under the integral.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> drag = ff.Laplacian(1e-3)
    >>> final = ff.solve(line, ff.Diffusion(), lambda x: 1 + x[0], 5, regularizer=drag).final
    >>> round(float(final.density_at(0.0)), 2)
    1.5
    """

    eps: float
    on: Literal["velocity", "map"] = "velocity"
    weighted: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "eps", _checks.number("eps", self.eps, least=0))
        _checks.choice("regularizer target", self.on, ["velocity", "map"])
        if not isinstance(self.weighted, bool | np.bool_):
            raise InputError(f"weighted is {self.weighted!r}. Give True or False.")
        object.__setattr__(self, "weighted", bool(self.weighted))


Regularizer: TypeAlias = Laplacian | skfem.BilinearForm | Literal["auto"] | None


def regularize(flow: FlowMap, regularizer: Regularizer) -> tuple[Array | float, Array | None]:
    """Give the drag's weight ε in each cell, and the spring's matrix on x − X or None."""
    grid = flow.grid
    density = flow.rho0.cell_mass / grid.volumes
    if regularizer is None or isinstance(regularizer, skfem.BilinearForm):
        return 0.0, None
    if isinstance(regularizer, Laplacian):
        weight = regularizer.eps * (density if regularizer.weighted else np.ones_like(density))
        if regularizer.on == "map":
            return 0.0, flow.pattern.assemble(flow.laplacian_matrices(weight))
        return weight, None
    weight = density if grid.cell_dim > 1 else np.zeros_like(density)
    if density.min() <= 1e-30 * density.max():  # empty cells have no mass to move them
        weight = np.maximum(weight, _EMPTY * density.max())
    return weight * _AUTO * grid.volumes ** (2 / grid.cell_dim), None


def users_drag(flow: FlowMap, form: Any) -> Array:
    """Assemble the user's ``form`` into d × d blocks, or raise ``InputError`` if it fails.

    It is assembled on the reference mesh, in the user's coordinates.
    """
    basis = elements.basis(flow.grid.moved(flow.grid.points + flow.rho0.origin), vector=True)
    try:
        blocks = flow.blocks(form.elemental(basis, rho0=flow.rho0.profile.samples()))
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"regularizer failed: {type(error).__name__}: {error}. Give a form of two vector "
            "fields, such as lambda u, v, w: w.rho0 * ddot(grad(u), grad(v))."
        ) from error
    if not np.isfinite(blocks).all():
        raise InputError("regularizer is not finite on some cell. Mind that w.rho0 may be 0.")
    return blocks


def check_drag(flow: FlowMap, blocks: Array) -> None:
    """Raise ``InputError`` unless the user's drag is symmetric and positive semidefinite.

    It may vanish on some motions, as on a translation.
    """
    pattern, size = flow.pattern, np.abs(blocks).max()
    mirrored = blocks[np.lexsort((pattern.row, pattern.column))].transpose(0, 2, 1)
    if np.abs(blocks - mirrored).max() > _ROUNDING * size:
        raise InputError("regularizer is not symmetric in u and v. Give its symmetric part.")
    shifted = blocks.copy()
    shifted[pattern.diagonal] += (_ROUNDING * size or 1.0) * np.eye(flow.grid.cell_dim)
    if Direct(flow.space, flow.grid.cell_dim).factor(shifted) is None:
        raise InputError(
            "regularizer is not positive: it is negative for some motion, which it would speed "
            "up. Check its sign; a drag is like +ddot(grad(u), grad(v))."
        )


def wall_curvature(flow: FlowMap, walls: Walls) -> Array | None:
    """Give the wall's curvature at each node of the reference mesh, or None if all are zero.

    It is zero at a node that is on no wall, or on a pinned one.
    """
    if not (walls.exist and walls.surface.reach.any()):
        return None
    grid, nodes = flow.grid, np.unique(flow.grid.boundary)
    point, site = walls.touching(grid.points[nodes], 1e-3 * grid.node_sizes(grid.volumes)[nodes])
    bend = np.linalg.norm(walls.surface.curvature[site], axis=(1, 2)) * ~walls.pinned[site]
    curvature = np.zeros(len(grid))
    np.maximum.at(curvature, nodes[point], bend)
    return curvature if curvature.any() else None


def wall_springs(flow: FlowMap, curvature: Array, force: Array) -> Array:
    """Give the matrix of springs along curved walls: a Laplacian on the map, with energy O(h²).

    Flat facets cut across a curved wall, so the mesh's volume depends on how its nodes are
    spaced there. Round an obstacle the pressure would bunch them up, to gain that volume, and
    the mesh would never come to rest. ``force`` is the energy's gradient on the reference mesh.
    """
    grid = flow.grid
    cell, opposite = np.divmod(grid.boundary_sides, grid.cell_dim + 1)
    tension = _WALL_SPRING[grid.cell_dim] * curvature * np.linalg.norm(force, axis=1)
    matrix = np.zeros(flow.pattern.size)
    for a, b in permutations(range(grid.cell_dim + 1), 2):
        cells = cell[(opposite != a) & (opposite != b)]
        stiffness = np.minimum(tension[grid.cells[cells, a]], tension[grid.cells[cells, b]])
        np.add.at(matrix, flow.pattern.slot[cells, a, a], stiffness)
        np.add.at(matrix, flow.pattern.slot[cells, a, b], -stiffness)
    return matrix
