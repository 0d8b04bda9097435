"""Sources on the moving mesh, where they change each cell's mass."""

from functools import cached_property

import numpy as np

from .._compiled import Array
from .._density.reference import ReferenceDensity
from .._geometry import simplex
from .._stepping.discretisation import StepFailed
from .._terms.equation import Equation
from .flowmap import Deformation

_PARTS = 200  # the most parts that a step is divided into
# A sudden sink is ignored in a spent cell. Following that last trace of mass would limit the step.
_SPENT = 1e-8  # a cell is spent below this share of the run's scale of density
_SUDDEN = 1e3  # a sink is sudden if it acts this many times faster than the run's scale of time
# A cell that a sink would overdraw keeps this share of its mass, as an empty cell cannot move.
_KEPT = 1e-3


class Growth:
    """The growth of the cells of ``rho0``, in a step from the deformation ``start``.

    A cell's mass changes at the rate ∫ s over the cell. The unknown is the cell's *factor*, which
    is its mass divided by its mass in ``rho0``.
    """

    def __init__(self, equation: Equation, rho0: ReferenceDensity, start: Deformation) -> None:
        self.start = start
        sources, scales = equation.sources, equation.scales
        self.sources, self.rho0 = sources, rho0
        self.samples = rho0.profile.samples()
        self.rule, self.weights = simplex.quadrature(rho0.grid.cell_dim)
        self.mass = np.maximum(rho0.cell_mass, 1e-300)
        self.spent = self.mass < _SPENT * scales.density * rho0.grid.volumes
        self.sudden = -_SUDDEN / scales.time
        self.uses_x = any("x" in source.function.uses for source in sources)

    def rates(self, x: Array, t: float, factors: Array) -> Array:
        """Give the rate of change of each cell's factor: ∫ s over it, divided by its first mass.

        The nodes are at ``x``, and the masses have grown by ``factors`` so far.
        """
        grid = self.rho0.grid
        volume = simplex.volumes(x, grid.cells)
        rho = self.samples * (np.maximum(factors, 0) * grid.volumes / volume)[:, None]
        corners = x[grid.cells] + self.rho0.origin
        points = self.rule @ corners if self.uses_x else np.repeat(corners[:, 0], len(self.rule), 0)
        points = points.reshape(-1, grid.point_dim).T
        rates = sum(source.function(points, t, rho.ravel()) for source in self.sources)
        rates = np.reshape(rates, rho.shape) @ self.weights * volume / self.mass
        return np.where(self.spent & (rates < self.sudden * factors), 0, rates)

    @cached_property
    def first_rates(self) -> Array:
        """The factors' rates of change at the start of the step."""
        return self.rates(self.start.x, self.start.t, np.ones(len(self.mass)))

    @cached_property
    def stiffness(self) -> float:
        """The largest |∂ rate / ∂ factor| of any cell, at the start of the step."""
        if not any("rho" in source.function.uses for source in self.sources):
            return 0.0
        grown = self.rates(self.start.x, self.start.t, np.full(len(self.mass), 1.001))
        return float(np.abs(grown - self.first_rates).max() / 0.001)

    def sensitivity(self, factors: Array, dt: float) -> float:
        """Bound the share of the whole mass by which a step's growth depends on the nodes' path.

        That is what its ``factors`` would gain or lose, had the step ended with each cell
        stretched, or moved, by its own size.
        """
        return dt * self.stiffness + 2 * float(self.mass @ np.abs(factors - 1) / self.mass.sum())

    def integrated(self, x: Array, t: float) -> tuple[Array, float]:
        """Give the factors once the nodes have gone straight to ``x`` at ``t``, and their error.

        They are integrated by Kutta's third-order rule, in as many parts as a stiff source needs to
        be stable. The error is a share of the whole mass.
        """
        start = self.start
        dt = t - start.t
        factors, error = np.ones(len(self.mass)), np.zeros(len(self.mass))

        def rates(share: float, factors: Array) -> Array:
            return dt * self.rates(start.x + share * (x - start.x), start.t + share * dt, factors)

        first = dt * self.first_rates
        parts = 1 + int(dt * self.stiffness)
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
