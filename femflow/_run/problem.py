"""``solve``'s arguments, and the simulation that they give on a mesh."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compiled import Array
from .._geometry.domain import Domain
from .._geometry.walls import FREE
from .._moving.remesh.support import has_empty_region
from .._space.geometry import Geometry
from .._terms.equation import Equation
from .._terms.scales import estimate
from .._terms.system import System
from . import boundaries, statement, tolerance
from .initial import starts_of
from .options import Options, Schedule
from .simulation import Simulation


@dataclass(frozen=True)
class Problem:
    """Unless ``own_tol``, the tolerance in ``options`` only bounds the one that suits the mesh.

    ``known`` is a cause to start on the fixed mesh, which an earlier run has found.
    """

    equations: list[Equation]
    densities: list[Any]
    boundary: Any
    mobility: Any
    options: Options
    own_tol: bool
    schedule: Schedule
    domain: Domain
    origin: Array
    known: str = ""

    def simulation(self) -> Simulation:
        """At t = 0."""
        domain, options, stops = self.domain, self.options, self.schedule.times
        kinds, open_boundaries = boundaries.interpret(domain, self.boundary)
        equations = statement.with_open_boundaries(self.equations, open_boundaries)
        system = System.of(statement.with_mobility(equations, self.mobility, domain), domain)
        geometry = Geometry(domain, self.origin, kinds)
        starts = starts_of(geometry, self.densities, system)
        peaks = [float(start.rho0.profile.means().max()) for start in starts]
        scales = estimate(system, geometry, peaks, [s.rho0.mass for s in starts], stops)
        options = replace(options, scales=scales)
        if not self.own_tol:
            first = starts[0].rho0
            front = bool((kinds == FREE).any()) or has_empty_region(first, walled=True)
            tols = tolerance.of_mesh(domain.grid, first.cell_mass, front, system.closed)
            moving, fixed = np.minimum(tols, options.tol).tolist()
            options = replace(options, tol=moving, fixed_tol=fixed)
        simulation = Simulation(geometry, options, system)
        with np.errstate(all="ignore"):
            simulation.begin(starts, stops, self.known)
        return simulation
