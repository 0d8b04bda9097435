"""The noise that a moving mesh can keep at rest.

P1 cells can differ from those round them in ways that exert no force on any node. Deformation
leaves such noise in the Jacobians, and so do nodes that slide along a curved wall.
"""

from typing import NamedTuple

import numpy as np

from ..._compiled import Array
from ..._geometry import simplex
from ..flowmap import Deformation, FlowMap

_MEAN, _WORST = 1e-3, 5e-3  # the noise that may stay: over the whole mass, and in any one cell


class Noise(NamedTuple):
    """How far cells differ from their surroundings, and how far those are ``to_change``.

    ``mean`` is a share of the mass. ``worst`` is what the flow map has added to one cell, as a
    share of the peak density, so it is 0 on a new mesh.
    """

    mean: float
    worst: float
    to_change: float

    @classmethod
    def of(cls, flow: FlowMap, at: Deformation, dt: float, change: Array, t: float) -> "Noise":
        """Measure it after the ``change`` of a step ``dt``, with that rate held for a time t."""
        grid, mass = flow.grid, flow.rho0.cell_mass
        patch_mass, now = grid.gather(mass), grid.gather(at.volume)
        before = grid.gather(simplex.volumes(at.x - change, grid.cells))
        to_change = patch_mass @ np.abs(before / now - 1) / patch_mass.sum() * t / dt
        density, around = mass / at.volume, (patch_mass / now)[grid.cells].mean(axis=1)
        rough = at.jacobian / (now / grid.gather(grid.volumes))[grid.cells].mean(axis=1) - 1
        worst = np.minimum(np.abs(rough) * density, np.abs(density - around)).max() / around.max()
        mean = np.abs(density - around) @ at.volume / mass.sum()
        return cls(float(mean), float(worst), float(to_change))

    @property
    def is_widespread(self) -> bool:
        return self.mean > max(_MEAN, self.to_change)

    @property
    def stands_out(self) -> bool:
        """Whether the density has all but settled, and one cell is clearly out."""
        return self.worst > _WORST > self.to_change
