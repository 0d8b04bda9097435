"""A run's initial density, in the forms that each mesh starts from."""

from dataclasses import dataclass

import numpy as np

from .._compiled import Array
from .._space.space import Space
from .reference import ReferenceDensity
from .sampling import Density


@dataclass(frozen=True)
class Start:
    """The density on the domain's mesh, and the user's ``function`` or ``nodal`` values, if any."""

    rho0: ReferenceDensity
    function: Density | None
    nodal: Array | None

    def at_nodes(self, space: Space) -> Array | None:
        """Give the density at a space's unknowns, or None if the user gave it by cells."""
        if self.function is not None:
            return self.function(space.points)
        if self.nodal is None or len(space) == len(self.nodal) and not space.joined:
            return self.nodal
        values = np.empty(len(space))
        values[space.cell_unknowns] = self.in_cells(space, space.element.nodes)
        return values

    def in_cells(self, space: Space, local: Array) -> Array:
        """Give the density (cells, points) at the barycentric points ``local`` of every cell."""
        if self.function is not None:
            points = space.places(local).reshape(-1, space.point_dim)
            return self.function(points).reshape(-1, len(local))
        if self.nodal is not None:
            return self.nodal[space.mesh.cells] @ local.T
        return self.rho0.profile.at_each(local)
