"""The noise that a moving mesh can keep at rest.

P1 cells can differ from those round them in ways that exert no force on any node. Deformation
leaves such noise in the Jacobians, and so do nodes that slide along a curved wall.
"""

from typing import NamedTuple

import numpy as np

from ..._compiled import Array
from ..._geometry import simplex
from ..flowmap import Deformation, FlowMap

_MEAN = 1e-3  # the noise that may stay, as a share of the whole mass
_WORST = 5e-3  # the noise that may stay in any one cell, as a share of the peak density


class Noise(NamedTuple):
    """The difference between the cells' densities and those round them.

    ``mean`` is that difference as a share of the mass. ``worst`` is the most that the flow map has
    added to it in one cell, as a share of the peak density, so it is 0 on a new mesh. ``to_change``
    estimates the relative change in density that the flow has yet to make.
    """

    mean: float
    worst: float
    to_change: float

    @classmethod
    def of(cls, flow: FlowMap, at: Deformation, dt: float, change: Array, t: float) -> "Noise":
        """Measure the noise after a step of length ``dt`` that moved the nodes by ``change``.

        ``to_change`` supposes that the step's rate of change goes on for a further time ``t``.
        """
        grid, mass = flow.grid, flow.rho0.cell_mass
        patch_mass, patch_volume = grid.gather(mass), grid.gather(at.volume)
        old_patch_volume = grid.gather(simplex.volumes(at.x - change, grid.cells))
        to_change = (
            patch_mass @ np.abs(old_patch_volume / patch_volume - 1) / patch_mass.sum() * t / dt
        )
        density = mass / at.volume
        around = (patch_mass / patch_volume)[grid.cells].mean(axis=1)
        rough = (
            at.jacobian / (patch_volume / grid.gather(grid.volumes))[grid.cells].mean(axis=1) - 1
        )
        worst = np.minimum(np.abs(rough) * density, np.abs(density - around)).max() / around.max()
        mean = np.abs(density - around) @ at.volume / mass.sum()
        return cls(float(mean), float(worst), float(to_change))

    @property
    def is_widespread(self) -> bool:
        """Whether the mean noise exceeds both its limit and the change that is yet to come."""
        return self.mean > max(_MEAN, self.to_change)

    @property
    def stands_out(self) -> bool:
        """Whether the density has all but settled, and one cell is clearly out."""
        return self.worst > _WORST > self.to_change
