"""How far a moving mesh's density is from a fixed mesh's, on the scales that both resolve.

With several species it is their sums that are compared, as the fixed mesh blurs the lines between.
"""

from functools import cached_property

import numpy as np

from .._compiled import Array
from .._density.snapshot import Snapshot
from .._fixed.method import FixedState
from .._geometry import simplex
from .._geometry.search import Locator
from .._space.geometry import Geometry
from .resolution import obtuseness, unevenness

# After so many sweeps of averaging, it does not matter which of two nodes holds a narrow peak.
_SWEEPS = 2


class Disagreement:
    """The measure of a moving mesh's distance from the fixed mesh of a ``geometry``."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.space, self.grid = geometry.space, geometry.domain.grid

    @cached_property
    def _locate(self) -> Locator:
        return Locator(self.grid.points, self.grid.cells)

    @cached_property
    def _obtuseness(self) -> Array:
        return obtuseness(self.grid, self.grid.points)

    def estimate(self, fixed: FixedState, harmless: float) -> float:
        """Give the fixed mesh's estimated relative error, plus what its very obtuse cells add.

        An error under ``harmless`` may be overstated, as a front is then taken to be blurred.
        """
        errors = [error for error, _ in fixed.method.space_errors(fixed, harmless)]
        space = self.space
        error = errors[0]
        if len(errors) > 1:
            error = float(np.average(errors, weights=fixed.y.counted_masses(fixed.y.rho)))
        if self._obtuseness.max() == 1:
            return error
        masses = space.cell_means(fixed.y.rho.sum(axis=0)) * space.measure
        uneven = unevenness(self.grid, masses, space.measure)
        return error + float(uneven @ (self._obtuseness - 1) / max(masses.sum(), 1e-300)) / 2

    def distance(self, fixed: FixedState, moving: Snapshot) -> tuple[float, Array]:
        """Give the relative L¹ distance between the two densities, and the place of most of it.

        The masses are compared under the hat functions of each mesh in turn, and the lesser
        distance counts. So it leaves out both the noise of single moving cells, and any detail that
        is too fine for the fixed cells.
        """
        rule, shares = simplex.gauss_rule(self.grid.cell_dim, 5 if self.grid.cell_dim == 1 else 1)
        weights = moving.space.rule_weights(rule, shares)
        holder, local = self._locate(moving.space.places(rule).reshape(-1, self.grid.point_dim))
        masses = (weights * moving.density[:, None]).ravel()
        fixed_masses = weights.ravel() * self.space.evaluate(fixed.y.rho.sum(axis=0), holder, local)
        in_cells = (
            np.where(holder >= 0, masses - fixed_masses, 0).reshape(weights.shape).sum(axis=1)
        )
        on_moving = np.abs(moving.grid.gather(in_cells)) / local.shape[1]
        # The fixed mesh's mass beyond the moving one's support counts in full. Two meshes cut
        # different slivers off a curved wall, and those count as agreeing.
        beyond = max(sum(fixed.method.masses(fixed)) - masses.sum() + in_cells.sum(), 0.0)
        on_fixed = self._under_fixed_hats(fixed, holder, local * masses[:, None])
        total_mass = max(masses.sum(), fixed.y.counted_masses(fixed.y.rho).sum())
        return float(min(on_moving.sum() + beyond, on_fixed) / total_mass), moving.x[
            on_moving.argmax()
        ]

    def _under_fixed_hats(self, fixed: FixedState, holder: Array, masses: Array) -> float:
        """Give the L¹ distance of some point masses from the fixed density, under its hats.

        ``holder`` has each point's fixed cell, or −1 if it is outside. ``masses`` (points, corners)
        has each point's mass, shared between that cell's corners.
        """
        grid, inside = self.grid, holder >= 0
        difference = np.bincount(
            grid.cells[holder[inside]].ravel(), masses[inside].ravel(), len(grid)
        )
        difference -= self.space.weights * fixed.y.rho.sum(axis=0)
        cells_at_node = np.diff(grid.stars[0])
        for _ in range(_SWEEPS):
            difference = grid.gather((difference / cells_at_node)[grid.cells].mean(axis=1))
        return float(np.abs(difference).sum())
