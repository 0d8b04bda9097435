"""Tracers on the fixed mesh. They follow the mass that each step has moved, and change no step.

That mass, Q = ∫ J dt, is integrated by the very scheme that the density was. So it accounts for the
step's change in density, whatever the step's own error.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._compiled import Array, in_threads
from .._density.tracers import Seeds, Tracers
from .._geometry import simplex
from .._space.location import SpaceLocator
from .._stepping.schemes import Increment
from .._stepping.state import TracerPlaces
from . import paths
from .mass_flux import MassFlux
from .state import DensityState

_REACH = 0.3  # of the spacing of the nodes, the longest move of a tracer
_NEGLIGIBLE = 1e-9  # of the peak; so faint a density is mostly the steps' error
_AHEAD = 0.1  # of a neighbour's density: the trace that the scheme spreads ahead of a front
_SHARED = 5000  # tracers that are worth a thread


class FixedTracers:
    """Carries the tracers of the k-th species, which began at the ``seeds``, along its ``flux``."""

    def __init__(self, seeds: Seeds, flux: MassFlux, k: int) -> None:
        self.seeds = seeds
        self.flux = flux
        self.k = k
        space = self.space = flux.space
        self._has_fronts = (flux.species.equation.exponent_at_front(space.x) or 2) > 1
        mesh, element = space.mesh, space.element
        gradients = simplex.volumes_and_gradients(mesh.points, mesh.cells)[1]
        frames = gradients[:, None] if space.shifts is None else space.frames(element.nodes)[1]
        if (storage := flux.species.space.storage) is not None:  # the mass moves at J / (S ρ)
            frames = frames / storage[:, :, None, None]
        exits = np.zeros(mesh.cells.size, bool)
        frames = np.ascontiguousarray(frames)
        on_mesh = mesh.points, mesh.cells, space.twin, gradients, exits, frames
        self._cells = paths.Cells(
            *on_mesh, space.cell_unknowns, element.powers, element.coefficients
        )

    def attached(self, tracers: Tracers, walled: bool) -> TracerPlaces:
        """Give the places of ``tracers`` on this mesh.

        If the domain is ``walled``, a tracer that is just off the mesh is put on it.
        """
        cell, local = SpaceLocator(self.space).hold(tracers.x, tracers.probes, walled)
        return TracerPlaces(cell, local, tracers.x)

    def _transported(
        self, old: DensityState, new: DensityState, dt: float, earlier: Sequence[Increment]
    ) -> Array:
        """Give Q for a step of length ``dt``, from its values in the ``earlier`` steps."""
        before, after = old.stated.species[self.k], new.stated.species[self.k]
        if new.pressure_integral is not None:
            return self.flux.of_pressure(after, new.pressure_integral)
        assert new.scheme is not None
        shift, offset = new.scheme.shift_and_offset(dt, earlier)
        flux = self.flux.at(after)
        if new.scheme.old_force and new.scheme.implicit:
            flux += self.flux.at(before)
        return offset + flux / shift

    def followed(
        self, places: TracerPlaces, old: DensityState, new: DensityState, past: Sequence[Increment]
    ) -> TracerPlaces:
        """Move the tracers through the step from ``old`` to ``new``, the first of the ``past``."""
        dt = past[0].dt
        species = self.flux.species
        rho = new.rho[self.k]
        earlier = [Increment(step.dt, q) for step, q in zip(past[1:], places.transported)]
        moved = np.zeros_like(self.space.points)
        if new is not old:
            moved = self._transported(old, new, dt, earlier)
        cells = self._cells
        rising = (rho - old.rho[self.k])[species.dirichlet] / dt
        if (inflow := species.inflow(new.stated.species[self.k], rising)) is not None:
            cells = cells._replace(exits=np.zeros_like(cells.exits))
            cells.exits[self.flux.facets.sides] = inflow < 0
        flow = paths.Flow(moved, old.rho[self.k], rho, _NEGLIGIBLE * float(rho.max()))
        if self._has_fronts:
            flow = self._ending_at_front(flow)
        cell, local = places.cell.copy(), places.local.copy()
        arguments = cells, flow, _REACH / self.space.degree, cell, local, self.space.mesh.axes
        in_threads(paths.carry, len(cell), _SHARED, *arguments)
        return TracerPlaces(
            cell, local, places.waiting, (moved, *(step.change for step in earlier))
        )

    def _ending_at_front(self, flow: paths.Flow) -> paths.Flow:
        """Give the ``flow`` with no flux at the nodes that are only beginning to fill.

        The scheme spreads a trace ahead of a front, and tracers would run on to its end. The
        density of those nodes is raised too. The speed Q / ρ then falls to zero across a cell, and
        not in a jump that needs short moves.
        """
        before, after = (_AHEAD * self.flux.network.highest(rho) for rho in (flow.old, flow.new))
        ahead = (flow.old <= flow.new) & (flow.new < after)
        return flow._replace(
            transported=flow.transported * ~ahead[:, None],
            old=np.where(ahead, np.maximum(flow.old, before), flow.old),
            new=np.where(ahead, after, flow.new),
        )

    def now(self, places: TracerPlaces | None) -> Tracers:
        """Give the tracers at these ``places``, for output."""
        assert places is not None
        return Tracers(self.seeds, partial(self._points, places))

    def _points(self, places: TracerPlaces) -> Array:
        """Give the tracers' coordinates. One that no cell holds is at its place of rest."""
        points = self.space.places_in(places.cell, places.local)
        return np.where(places.cell[:, None] >= 0, points, places.waiting)
