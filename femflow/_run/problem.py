"""``solve``'s arguments, and the simulation that they give on a mesh."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compiled import Array
from .._density.start import Start
from .._density.tracers import Seeds
from .._geometry.domain import Domain
from .._moving.remesh.support import has_empty_region
from .._space.geometry import Geometry
from .._stepping.tape import Tape
from .._stepping.tolerance import Defaults
from .._terms.equation import Equation, Scales
from .._terms.scales import estimate
from .._terms.system import System
from . import boundaries, nodal, rasters, spaces, statement, survey
from .initial import starts_of
from .options import Options, Schedule
from .probes import check_inside
from .simulation import Simulation


@dataclass(frozen=True)
class Problem:
    """The arguments of ``solve``, once they have been checked.

    Unless ``has_users_tol``, the tolerance in ``options`` is only an upper bound on the one that
    suits the mesh. ``seeds`` has each species' tracers. ``known`` is a cause to start on the fixed
    mesh that an earlier run has found, or is empty. A run with a ``tape`` records its choices, and
    repeats any that the tape has.
    """

    equations: list[Equation]
    densities: list[Any]
    boundary: Any
    mobility: Any
    options: Options
    has_users_tol: bool
    schedule: Schedule
    domain: Domain
    origin: Array
    seeds: list[Seeds | None]
    symmetry: str | None
    storage: Any
    known: str = ""
    tape: Tape | None = None

    def on_mesh(self) -> tuple[Geometry, System]:
        """Give the problem's geometry and its equations, on its mesh."""
        domain, options = self.domain, self.options
        kinds, open_boundaries = boundaries.interpret(domain, self.boundary)
        if self.symmetry:
            spaces.check_axis(open_boundaries, domain, self.origin)
            kinds = spaces.with_wall_on_axis(kinds, domain, self.origin)
        equations = nodal.placed(self.equations, domain, self.origin)
        equations = statement.with_open_boundaries(equations, open_boundaries)
        equations = statement.with_mobility(equations, self.mobility, domain)
        system = System.of(equations, domain, options.start)
        options.motion_within(kinds)
        joins = spaces.joins_of(domain, self.boundary, self.origin)
        geometry = Geometry(domain, self.origin, kinds, joins=joins, symmetry=self.symmetry)
        geometry = geometry.of_degree(options.degree, options.corner_angle)
        geometry = spaces.with_storage(geometry, self.storage)
        rasters.check_system(system, geometry)
        spaces.check_terms(geometry, system, any(self.seeds))
        return geometry, system.on(geometry)

    def stated(self) -> tuple[Geometry, System, list[Start], tuple[Scales, ...]]:
        """Give the geometry and the equations, with each species' initial density and scales."""
        geometry, system = self.on_mesh()
        starts = starts_of(geometry, self.densities, system)
        peaks = [float(start.rho0.profile.means().max()) for start in starts]
        masses = [start.rho0.mass for start in starts]
        return (
            geometry,
            system,
            starts,
            estimate(system, geometry, peaks, masses, self.schedule.stops),
        )

    def simulation(self) -> Simulation:
        """Give the problem's simulation at its start, and warn of any data that its mesh misses."""
        geometry, system, starts, scales = self.stated()
        options = replace(self.options, scales=scales)
        if not self.has_users_tol and options.degree > 1:
            options = replace(options, fixed_tol=options.tol)
        elif not self.has_users_tol:
            rho0 = starts[0].rho0
            has_front = not geometry.is_walled or has_empty_region(rho0, walled=True)
            tols = Defaults.of(self.domain.grid, rho0.cell_mass, has_front, system.closed)
            moving_tol, fixed_tol = np.minimum(tols, options.tol).tolist()
            options = replace(options, tol=moving_tol, fixed_tol=fixed_tol)
        simulation = Simulation(geometry, options, system, self.seeds)
        if options.probes:
            check_inside(options.probes, geometry)
        with np.errstate(all="ignore"):
            simulation.begin(starts, self.schedule.stops, self.known, self.tape)
        data = survey.data_of(simulation.system, self.storage)
        integrates_loads = simulation.state.method.integrates_loads
        sampled = [datum for datum in data if not (datum.kind == "load" and integrates_loads)]
        if sampled:
            landings = simulation.landings(self.schedule.stops)
            search = survey.Survey(
                simulation.system, geometry, landings, moves=not integrates_loads
            )
            search.warn_of_hidden_data(sampled)
        return simulation
