"""Sources on the moving mesh, where they change each cell's mass."""

from functools import cached_property

import numpy as np

from .._compiled import Array
from .._density.reference import ReferenceDensity
from .._geometry import simplex
from .._stepping.discretisation import StepFailed
from .._terms.equation import Equation
from .flowmap import Deformation

_PARTS = 200  # the most that a step is divided into
# A cell this faint, beside the run's densities, is left alone by a sink this much faster than the
# run. Its last gasp would set the step.
_SPENT, _SUDDEN = 1e-8, 1e3
_KEPT = 1e-3  # of its mass, in a cell that a sink would overdraw, as an empty one cannot move


class Growth:
    """The growth of the cells of ``rho0``, in a step from the deformation ``start``.

    d/dt of a cell's mass is ∫ s over it. Masses are in units of those in ``rho0``.
    """

    def __init__(self, equation: Equation, rho0: ReferenceDensity, start: Deformation) -> None:
        self.start = start
        sources, scales = equation.sources, equation.scales
        self.sources, self.rho0, self.samples = sources, rho0, rho0.profile.samples()
        self.rule, self.weights = simplex.quadrature(rho0.grid.cell_dim)
        self.mass = np.maximum(rho0.cell_mass, 1e-300)
        self.spent = self.mass < _SPENT * scales.density * rho0.grid.volumes
        self.sudden = -_SUDDEN / scales.time
        self.placed = any("x" in source.function.uses for source in sources)

    def rates(self, x: Array, t: float, factors: Array) -> Array:
        """∫ s over each cell, over its first mass, when the masses have grown by ``factors``."""
        grid = self.rho0.grid
        volume = simplex.volumes(x, grid.cells)
        rho = self.samples * (np.maximum(factors, 0) * grid.volumes / volume)[:, None]
        corners = x[grid.cells] + self.rho0.origin
        points = self.rule @ corners if self.placed else np.repeat(corners[:, 0], len(self.rule), 0)
        points = points.reshape(-1, grid.point_dim).T
        rates = sum(source.function(points, t, rho.ravel()) for source in self.sources)
        rates = np.reshape(rates, rho.shape) @ self.weights * volume / self.mass
        return np.where(self.spent & (rates < self.sudden * factors), 0, rates)

    @cached_property
    def first(self) -> Array:
        """The rates at the start."""
        return self.rates(self.start.x, self.start.t, np.ones(len(self.mass)))

    @cached_property
    def stiffness(self) -> float:
        """The most that a cell's rate changes there, for each unit of its factor."""
        if not any("rho" in source.function.uses for source in self.sources):
            return 0.0
        grown = self.rates(self.start.x, self.start.t, np.full(len(self.mass), 1.001))
        return float(np.abs(grown - self.first).max() / 0.001)

    def sensitivity(self, factors: Array, dt: float) -> float:
        """Bound the mass that a step's ``factors`` would gain or lose, over the whole mass.

        That is if the step had ended with each cell stretched, or moved, by its own size.
        """
        return dt * self.stiffness + 2 * float(self.mass @ np.abs(factors - 1) / self.mass.sum())

    def over(self, x: Array, t: float) -> tuple[Array, float]:
        """The factors once the nodes have gone straight to ``x`` at ``t``, and their error.

        Kutta's third-order rule, in as many parts as a stiff source needs to be stable.
        """
        start = self.start
        dt, factors, error = t - start.t, np.ones(len(self.mass)), np.zeros(len(self.mass))

        def rates(share: float, factors: Array) -> Array:
            return dt * self.rates(start.x + share * (x - start.x), start.t + share * dt, factors)

        first, parts = dt * self.first, 1 + int(dt * self.stiffness)
        if parts > _PARTS:
            raise StepFailed("the source changed too fast")
        for part in range(parts):
            first = (rates(part / parts, factors) if part else first) / parts
            middle = rates((part + 0.5) / parts, factors + first / 2) / parts
            last = rates((part + 1) / parts, factors - first + 2 * middle) / parts
            factors = factors + (first + 4 * middle + last) / 6
            error += (factors > _KEPT) * (first - 2 * middle + last) / 6
        factors = np.where(factors > 0, factors, _KEPT)
        return factors, float(self.mass @ np.abs(error) / (self.mass @ factors))
