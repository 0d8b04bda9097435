"""Sources on the moving mesh, where they change each cell's mass."""

from functools import cached_property

import numpy as np

from .._compiled import Array, Arrays
from .._geometry import simplex
from .._raster.overlap import overlap
from .._stepping.discretisation import StepFailed
from .._terms.equation import Equation
from .flowmap import Deformation, FlowMap
from .support_field import SourceFields

_PARTS = 200  # the most parts that a step is divided into
# A sudden sink is ignored in a spent cell. Following that last trace of mass would limit the step.
_SPENT = 1e-8  # a cell is spent below this share of the run's scale of density
_SUDDEN = 1e3  # a sink is sudden if it acts this many times faster than the run's scale of time
# A cell that a sink would overdraw keeps this share of its mass, as an empty cell cannot move.
_KEPT = 1e-3


class Growth:
    """The growth of the cells of a ``flow``, in a step from the deformation ``start``.

    A cell's mass changes at the rate ∫ s over the cell. The unknown is the cell's *factor*, which
    is its mass divided by its mass in the flow. With several species the factors have a row for
    each, which starts as the species' shares. The ``fields`` are solved afresh for each rate.
    """

    def __init__(
        self, equation: Equation, flow: FlowMap, start: Deformation, fields: SourceFields
    ) -> None:
        self.start, self.flow, self.fields = start, flow, fields
        sources, scales, rho0 = equation.sources, equation.scales, flow.rho0
        self.sources, self.rho0, self.first = sources, rho0, rho0.amounts
        self.species = equation.members or (equation,)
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
        amounts = np.maximum(factors, 0)
        densities = self.samples * np.atleast_2d(amounts * grid.volumes / volume)[:, :, None]
        others = self._named(x, t, amounts, densities)
        corners = x[grid.cells] + self.rho0.origin
        points = self.rule @ corners if self.uses_x else np.repeat(corners[:, 0], len(self.rule), 0)
        points = points.reshape(-1, grid.point_dim).T
        values = np.zeros_like(densities)
        for species, rho, total in zip(self.species, densities, values):
            for source in species.sources:
                if raster := source.function.raster:
                    lattice = raster.pixels.corners(x, grid.cells, self.rho0.origin)
                    total += overlap(raster.pixels, lattice).means[:, None]
                else:
                    total += source.function(points, t, rho.ravel(), others).reshape(rho.shape)
        rates = (values @ self.weights * volume / self.mass).reshape(factors.shape)
        return np.where(self.spent & (rates < self.sudden * factors), 0, rates)

    def _named(self, x: Array, t: float, amounts: Array, densities: Array) -> Arrays:
        """Give the species' ``densities`` and the fields at the quadrature points, by name."""
        named = {species.name: rho.ravel() for species, rho in zip(self.species, densities)}
        for name, values in self.fields.for_sources(self.flow, x, t, amounts).items():
            named[name] = (values[self.flow.cells] @ self.rule.T).ravel()
        return {name: values for name, values in named.items() if name}

    def produced(self, factors: Array) -> float:
        """Give the mass that the growth to these ``factors`` adds."""
        return float(np.sum((factors - self.first) @ self.rho0.cell_mass))

    @cached_property
    def first_rates(self) -> Array:
        """The factors' rates of change at the start of the step."""
        return self.rates(self.start.x, self.start.t, self.first)

    @cached_property
    def stiffness(self) -> float:
        """The largest |∂ rate / ∂ factor| of any cell, at the start of the step.

        With several species it is the largest sum of those over the factors.
        """
        if not any(source.function.variables for source in self.sources):
            return 0.0
        start, total = self.start, np.zeros_like(self.first)
        for row in np.eye(len(self.species)):
            grown = self.first + 0.001 * (row[:, None] if len(row) > 1 else 1)
            total += np.abs(self.rates(start.x, start.t, grown) - self.first_rates)
        return float(total.max() / 0.001)

    def sensitivity(self, factors: Array, dt: float) -> float:
        """Bound the share of the whole mass by which a step's growth depends on the nodes' path.

        That is what its ``factors`` would gain or lose, had the step ended with each cell
        stretched, or moved, by its own size.
        """
        changed = np.sum(np.abs(factors - self.first) @ self.mass)
        return dt * self.stiffness + 2 * float(changed / self.mass.sum())

    def integrated(self, x: Array, t: float) -> tuple[Array, float]:
        """Give the factors once the nodes have gone straight to ``x`` at ``t``, and their error.

        They are integrated by Kutta's third-order rule, in as many parts as a stiff source needs to
        be stable. The error is a share of the whole mass.
        """
        start = self.start
        dt = t - start.t
        factors, error = self.first, np.zeros_like(self.first)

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
            error += (factors > _KEPT * self.first) * (first - 2 * middle + last) / 6
        factors = np.where(factors > 0, factors, _KEPT * self.first)
        return factors, float(np.sum(np.abs(error) @ self.mass) / np.sum(factors @ self.mass))
