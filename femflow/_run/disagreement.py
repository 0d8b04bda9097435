"""How far a moving mesh's density is from a fixed mesh's, on the scales that both resolve."""

from functools import cached_property

import numpy as np

from .._compiled import Array
from .._density.snapshot import Snapshot
from .._fixed.method import FixedState
from .._geometry import simplex
from .._geometry.search import Locator
from .._space.geometry import Geometry
from .resolution import obtuseness, unevenness

_SWEEPS = 2  # of averaging, after which it does not matter which of two nodes holds a narrow peak


class Disagreement:
    """Measures moving meshes against states of the fixed mesh of a ``geometry``."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.space, self.grid = geometry, geometry.space, geometry.domain.grid

    @cached_property
    def _locate(self) -> Locator:
        return Locator(self.grid.points, self.grid.cells)

    @cached_property
    def _obtuseness(self) -> Array:
        return obtuseness(self.grid, self.grid.points)

    def estimate(self, fixed: FixedState) -> float:
        """Give the fixed mesh's estimate of its own error, with that of its very obtuse cells."""
        error, space = fixed.method.space_errors(fixed)[0][0], self.space
        if self._obtuseness.max() == 1:
            return error
        masses = space.cell_means(fixed.y.rho[0]) * space.measure
        uneven = unevenness(self.grid, masses, space.measure)
        return error + float(uneven @ (self._obtuseness - 1) / max(masses.sum(), 1e-300)) / 2

    def distance(self, fixed: FixedState, moving: Snapshot) -> tuple[float, Array]:
        """Give the relative distance in L¹ from a ``moving`` mesh, and the place of most of it.

        The masses are compared under the hat functions of each mesh in turn, and the lesser
        distance counts. So neither the noise of single moving cells does, nor any detail that is
        too fine for the fixed ones.
        """
        rule, shares = simplex.gauss_rule(self.grid.cell_dim, 5 if self.grid.cell_dim == 1 else 1)
        weights = moving.space.rule_weights(rule, shares)
        holder, local = self._locate(moving.space.places(rule).reshape(-1, self.grid.point_dim))
        masses = (weights * moving.density[:, None]).ravel()
        sampled = weights.ravel() * self.space.evaluate(fixed.y.rho[0], holder, local)
        in_cells = np.where(holder >= 0, masses - sampled, 0).reshape(weights.shape).sum(axis=1)
        on_moving = np.abs(moving.grid.gather(in_cells)) / local.shape[1]
        # The fixed mesh's mass beyond the moving one's support counts in full. Two meshes cut
        # different slivers off a curved wall, and those count as agreeing.
        beyond = max(fixed.method.masses(fixed)[0] - masses.sum() + in_cells.sum(), 0.0)
        on_fixed = self._under_fixed_hats(fixed, holder, local * masses[:, None])
        whole = max(masses.sum(), fixed.y.counted_masses(fixed.y.rho)[0])
        return float(min(on_moving.sum() + beyond, on_fixed) / whole), moving.x[on_moving.argmax()]

    def _under_fixed_hats(self, fixed: FixedState, holder: Array, masses: Array) -> float:
        """Give the distance from point ``masses``, each shared between its cell's corners."""
        grid, inside = self.grid, holder >= 0
        apart = np.bincount(grid.cells[holder[inside]].ravel(), masses[inside].ravel(), len(grid))
        apart -= self.space.weights * fixed.y.rho[0]
        touching = np.diff(grid.stars[0])
        for _ in range(_SWEEPS):
            apart = grid.gather((apart / touching)[grid.cells].mean(axis=1))
        return float(np.abs(apart).sum())
