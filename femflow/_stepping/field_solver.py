"""A field on a mesh, as scikit-fem weak forms. For all ψ that vanish where φ is given,

    ∫ D ∇φ·∇ψ  +  ∫ decay φ ψ  =  ∫ (source + what the species produce) ψ  +  ∮ q ψ.

All terms but the first are lumped. A Robin condition q = q₀ − h φ adds ∮ h φ ψ on the left.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import skfem
from skfem.helpers import dot, grad, mul

from .._compiled import Array, Arrays
from .._errors import InputError
from .._functions import ALONE, Function
from .._geometry.domain import Facets, Groups
from .._raster import Raster
from .._space import rasters
from .._space.facets import FacetSpace
from .._space.space import Space
from .._terms.field import FieldCondition, FieldEquation
from .._terms.term import ROUNDING
from .discretisation import StepFailed
from .iterative import FULL, MultigridSolver, is_large
from .linear import Solve, Solver, symmetric_solver

_WEAKEST = 1e-10  # the weakest decay allowed, over the rate of diffusion across the domain


@skfem.BilinearForm
def diffusion(phi: Any, psi: Any, w: Any) -> Array:
    """State the diffusion term, ∫ D ∇φ·∇ψ."""
    return dot(mul(w.weight, grad(phi)), grad(psi))


class FieldSolution(NamedTuple):
    """A field's nodal ``values``, with its ``energy`` and a bound on that energy's ``rounding``.

    The energy leaves out the species' part, ∫ sensitivity ρ φ. Values that are only a guess have
    the equation's ``residual``, and NaN as their energy.
    """

    values: Array
    energy: float
    rounding: float
    residual: Array


class Nearby(NamedTuple):
    """The ``values`` of a field that an iterative solve starts from.

    The solve may leave the share ``left`` of their error. If that is 1, they are the solution.
    """

    values: Array
    left: float


class _Data(NamedTuple):
    """What the source and the boundary put into the equation, beside the species' production.

    ``prescribed`` is φ where that is given and 0 elsewhere, and ``lift`` is the matrix times that.
    """

    load: Array
    prescribed: Array
    lift: Array


class FieldSolver:
    """A field's factored equation on a ``space``, which may ``move``.

    ``matrix`` is the whole left side. ``local`` has the cells' matrices of the diffusion, and
    ``stiffness`` is the diagonal of their sum. ``is_dirichlet`` marks where φ is given.
    ``floats`` marks those in a piece of the mesh that has no such unknown and no decay, so that its
    equation leaves a constant open.
    """

    def __init__(self, equation: FieldEquation, space: Space, groups: Groups) -> None:
        self.equation, self.pattern, self.piece = equation, space.pattern, space.components
        self._first_space = space
        self._multigrid: MultigridSolver | None = None
        self._changes = any(function.uses - {"x", equation.name} for function in equation.functions)
        self._data: _Data | None = None
        self.facets = facets = Facets(space.mesh, groups if equation.conditions else {})
        self.sides = [
            space.twin[facets.sides] < 0
            if condition.name is None
            else facets.members[condition.name]
            for condition in equation.conditions
        ]
        self._assemble(space)

    def diffusivity(self) -> Array:
        """Give D as numbers or matrices: one for all cells, or one for each cell or Gauss point."""
        diffusivity = self.equation.diffusivity
        if raster := rasters.filling(diffusivity.function, self.space):
            return rasters.conduction_in(raster, self.space).matrices
        if diffusivity.table is None:
            space = self.space
            return diffusivity.at(space.for_users(space.places(space.gradient_points)), 0.0)
        return diffusivity.table

    @cached_property
    def local(self) -> Array:
        """Each cell's matrix of the diffusion."""
        if raster := rasters.filling(self.equation.diffusivity.function, self.space):
            return rasters.stiffness_matrices(raster, self.space, diffusion)
        return self.space.gradient_matrices(diffusion, self.diffusivity())

    def _at_nodes(self, function: Function, t: float, rho: Array | None, others: Arrays) -> Array:
        """Give the decay or the source at the unknowns. A raster is averaged round each."""
        if raster := rasters.filling(function, self.space):
            if raster not in self._raster_means:
                self._raster_means[raster] = rasters.nodal_means(raster, self.space)
            return self._raster_means[raster]
        return function(self.space.x, t, rho, others)

    def move(self, nodes: Array) -> None:
        """Assemble and factor the equation again, if the mesh's ``nodes`` have moved."""
        if not np.array_equal(nodes, self.space.mesh.points):
            self._assemble(self.space.moved(nodes.copy()))

    def _assemble(self, space: Space) -> None:
        """Assemble the diffusion, and factor now unless the decay depends on a density or field."""
        self.space = space
        self.is_dirichlet = np.zeros(len(space), bool)
        self._data = None
        self._raster_means: dict[Raster, Array] = {}
        if self.sides:
            self._on_facets = FacetSpace(space, self.facets)
        for condition, sides in zip(self.equation.conditions, self.sides):
            self.is_dirichlet[self._on_facets.unknowns[sides]] |= not condition.flux
        vars(self).pop("local", None)
        table = self.equation.diffusivity.table
        if space.is_plain and table is not None and table.shape == (1,):
            self.matrix = table[0] * space.plain_matrices[0]
        else:
            self.matrix = self.pattern.assemble(self.local)
        self.stiffness = self.matrix[self.pattern.diagonal]
        if space is self._first_space:
            self._multigrid = self._quick_multigrid()
        self._losses = np.empty(0)
        if not self.equation.decay.variables:
            self._factor(0.0, None, ALONE)

    def _factor(self, t: float, rho: Array | None, others: Arrays) -> None:
        """Add the decay and the Robin terms to the diagonal, and factor if they have changed.

        The rows and columns of held unknowns are those of the identity in the factor.
        """
        space, pattern, decay = self.space, self.pattern, self.equation.decay
        rates = self._at_nodes(decay, t, rho, others)
        decay.require(rates >= 0, rates, space.x, t, "It cannot be negative")
        robin = self._robin(t)
        if np.array_equal(losses := rates * space.weights + robin, self._losses):
            return
        self._losses = losses
        self.matrix = self.matrix.copy()
        self.matrix[pattern.diagonal] = self.stiffness + losses
        self.floats = np.bincount(self.piece, self.is_dirichlet | (losses > 0))[self.piece] == 0
        self._any_floats = bool(self.floats.any())
        if rates.max() > 0 and not (self.is_dirichlet.any() or robin.any() or decay.variables):
            self._refuse_weak_decay(float(rates.max()))
        self._held = self.is_dirichlet.copy()  # and one unknown of each piece that floats
        first = np.unique(self.piece, return_index=True)[1]
        self._held[first] |= self.floats[first]
        matrix = self.matrix * ~(self._held[pattern.row] | self._held[pattern.column])
        matrix[pattern.diagonal[self._held]] = 1
        self._solve = self._factored(matrix)

    @property
    def is_iterative(self) -> bool:
        """Whether the field is solved by multigrid, and so only as far as is asked."""
        return self._multigrid is not None

    def _quick_multigrid(self) -> MultigridSolver | None:
        """Give a multigrid solver, unless one factor would serve the whole run better.

        A factor does in 2D, and wherever the cycle is slow on the diffusion with a faint decay.
        """
        space = self.space
        if space.cell_dim < 3 or not is_large(space, 1):
            return None
        solver = MultigridSolver(space, [self.matrix], conserved=0)
        matrix = self.matrix.copy()
        matrix[self.pattern.diagonal] *= 1 + len(space) ** (-2 / 3)
        return solver if solver.factor(matrix[None], None, lambda: None).is_quick() else None

    @cached_property
    def _direct(self) -> Solver:
        return symmetric_solver(self._first_space, 1)

    def _factored(self, matrix: Array) -> Solve | None:
        """Give the solve with a ``matrix``, for a load (nodes, 1), or None if it is singular."""
        if self._multigrid is None:
            return self._factored_directly(matrix)
        return self._multigrid.factor(matrix[None], None, partial(self._factored_directly, matrix))

    def _factored_directly(self, matrix: Array) -> Solve | None:
        solve = self._direct.factor(matrix[:, None, None])
        return solve and (lambda load, _accuracy=FULL: solve(load))

    def _on(self, condition: FieldCondition, sides: Array, t: float, level: float = 0.0) -> Array:
        """Give a condition's function at its facets' nodes, with the field at this ``level``."""
        nodes = self._on_facets.unknowns[sides]
        field = {self.equation.name: np.full(nodes.size, level)}
        return condition.function(self.space.x[:, nodes.ravel()], t, None, field).reshape(
            nodes.shape
        )

    def _robin(self, t: float) -> Array:
        """Give ∮ h ψ for each basis function ψ, from the conditions q = q₀ − h φ.

        Raise ``InputError`` if a flux that depends on φ is not of that form, with h ≥ 0.
        """
        total = np.zeros(len(self.space))
        for condition, sides in zip(self.equation.conditions, self.sides):
            if condition.function.variables:
                below, at, above, far = (self._on(condition, sides, t, v) for v in (-1, 0, 1, 37.0))
                h = (below - above) / 2
                rounding = 1e-9 * np.abs([at, above, far]).max()
                if h.min() < -rounding or np.abs(far - at + 37 * h).max() > 100 * rounding:
                    raise InputError(
                        f"{condition.function.name} rises with the field, or is not linear in it. "
                        f"Give one such as lambda {self.equation.name}: h * (level - "
                        f"{self.equation.name}), with h ≥ 0."
                    )
                total += self._on_facets.gathered(self._on_facets.area[sides] * h.clip(0), sides)
        return total

    def _refuse_weak_decay(self, rate: float) -> None:
        """Raise ``InputError`` if the decay is so weak that rounding would hide the field's slope.

        The field's mean is its source over the decay, which can swamp all its variation.
        """
        space = self.space
        cell = space.mesh.volumes.mean() ** (1 / space.cell_dim)
        size = np.ptp(space.points, axis=0).max()
        if rate < _WEAKEST * np.median(self.stiffness / space.weights) * (cell / size) ** 2:
            raise InputError(
                f"{self.equation.decay.name} is {rate:g}, so weak that the field's level would "
                "drown its slope in rounding. Give 0, which removes that level."
            )

    def _mean(self, load: Array) -> Array:
        """Give at each unknown its piece's load per volume if that piece floats, and else 0."""
        piece, weights = self.piece, self.space.weights
        return self.floats * (np.bincount(piece, load) / np.bincount(piece, weights))[piece]

    def response(self, load: Array, accuracy: float = FULL) -> Array:
        """Give the field that a load makes when its boundary values are zero.

        On a piece that floats, the mean is taken out of both the load and the field. If the solver
        ``is_iterative``, the field may have the relative error ``accuracy``.
        """
        if self._solve is None:
            raise StepFailed(f"the matrix of the field {self.equation.name!r} was singular")
        if not self._any_floats:
            return self._solve((load * ~self._held)[:, None], accuracy)[:, 0]
        load = load - self.space.weights * self._mean(load)
        values = self._solve((load * ~self._held)[:, None], accuracy)[:, 0]
        return values - self._mean(self.space.weights * values)

    def _data_at(self, t: float, rho: Array | None, others: Arrays) -> _Data:
        """Evaluate the source and the conditions. Where two values meet, a node has their mean."""
        space = self.space
        load = space.weights * self._at_nodes(self.equation.source, t, rho, others)
        values, areas = np.zeros((2, len(space)))
        for condition, sides in zip(self.equation.conditions, self.sides):
            facets = self._on_facets
            area = facets.area[sides] if condition.flux else np.maximum(facets.area[sides], 1e-200)
            amounts = area * self._on(condition, sides, t)
            if condition.function.variables:  # lumped, as h φ is
                load += facets.gathered(amounts, sides)
            elif condition.flux:
                load += facets.gathered(facets.load(amounts), sides)
            else:
                values += facets.gathered(amounts, sides)
                areas += facets.gathered(area, sides)
        values[self.is_dirichlet] /= areas[self.is_dirichlet]
        return _Data(load, values, self.pattern.apply(self.matrix, values))

    def solve(
        self,
        produced: Array,
        t: float,
        rho: Array | None = None,
        others: Arrays = ALONE,
        guess: Array | None = None,
        near: Nearby | None = None,
    ) -> FieldSolution:
        """Solve for the field at the time ``t``.

        ``produced`` is what the species produce, integrated against each basis function. If a
        ``guess`` is given, nothing is solved, and the result is that guess with its residual. An
        iterative solve starts from the field that is ``near``, if there is one.
        """
        if self._data is None or self._changes:
            self._factor(t, rho, others)
            self._data = self._data_at(t, rho, others)
        load, prescribed, lift = self._data
        if guess is not None:
            return self._with_residual(guess, load + produced, prescribed)
        if near is None:
            values = prescribed + self.response(load + produced - lift)
        else:
            values = np.where(self.is_dirichlet, prescribed, near.values)
            if near.left < 1:
                residual = load + produced - self.pattern.apply(self.matrix, values)
                values += self.response(residual, near.left)
        energy = values @ (load - self.pattern.apply(self.matrix, values) / 2)
        size = np.abs(values) @ np.abs(load) + values**2 @ self.matrix[self.pattern.diagonal]
        ratio = self.equation.ratio
        rounding = abs(ratio) * ROUNDING * float(size)
        return FieldSolution(values, ratio * float(energy), rounding, np.zeros(len(values)))

    def _with_residual(self, values: Array, load: Array, prescribed: Array) -> FieldSolution:
        """Give these ``values`` as a solution with their residual, and with no energy.

        Where φ is given, the equation is ``stiffness`` × φ = ``stiffness`` × ``prescribed``.
        """
        residual = load - self.pattern.apply(self.matrix, values)
        if self._any_floats:
            values = values - self._mean(self.space.weights * values)
            residual -= self.space.weights * self._mean(residual)
        residual[self.is_dirichlet] = (self.stiffness * (prescribed - values))[self.is_dirichlet]
        return FieldSolution(values, np.nan, np.nan, residual)
