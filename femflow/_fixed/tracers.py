"""Tracers on the fixed mesh. They follow the mass that each step has moved, and change no step.

That mass, Q = ∫ J dt, is integrated by the very scheme that the density was. So it accounts for the
step's change in density, whatever the step's own error.
"""

from functools import partial
from typing import Any

import numpy as np

from .._compiled import Array, Arrays, in_threads
from .._density.tracers import Seeds, Tracers
from .._geometry import simplex
from .._space.location import SpaceLocator
from .._stepping.schemes import Increment
from . import paths
from .discretisation import DensityState
from .mass_flux import MassFlux

_REACH = 0.3  # of the spacing of the nodes, the longest move of a tracer
_NEGLIGIBLE = 1e-9  # of the peak; so faint a density is mostly the steps' error
_AHEAD = 0.1  # of a neighbour's density: the trace that the scheme spreads ahead of a front
_SHARED = 5000  # tracers that are worth a thread


class FixedTracers:
    """The ``seeds`` of the k-th species, whose ``flux`` they follow, once they are attached.

    Each has a ``cell`` and ``local`` coordinates in it, or else −1 and a place of ``rest`` off the
    mesh. ``past`` has Q in the last steps.
    """

    cell: Array
    local: Array
    rest: Array

    def __init__(self, seeds: Seeds, flux: MassFlux, k: int) -> None:
        self.seeds, self.flux, self.k = seeds, flux, k
        self.past: list[Increment] = []
        space = self.space = flux.space
        self._has_fronts = (flux.species.equation.exponent_at_front(space.x) or 2) > 1
        mesh, element = space.mesh, space.element
        gradients = simplex.volumes_and_gradients(mesh.points, mesh.cells)[1]
        frames = gradients[:, None] if space.shifts is None else space.frames(element.nodes)[1]
        if (storage := flux.species.space.storage) is not None:  # the mass moves at J / (S ρ)
            frames = frames / storage[:, :, None, None]
        exits, frames = np.zeros(mesh.cells.size, bool), np.ascontiguousarray(frames)
        on_mesh = mesh.points, mesh.cells, space.twin, gradients, exits, frames
        self._cells = paths.Cells(
            *on_mesh, space.cell_unknowns, element.powers, element.coefficients
        )

    def attach(self, tracers: Tracers, walled: bool) -> None:
        """Between walls, one that lies just off the mesh is put on it."""
        self.cell, self.local = SpaceLocator(self.space).hold(tracers.x, tracers.probes, walled)
        self.rest = tracers.x

    def _transported(self, old: DensityState, new: DensityState, dt: float) -> Array:
        before, after = old.stated.species[self.k], new.stated.species[self.k]
        if new.pressure_integral is not None:
            return self.flux.of_pressure(after, new.pressure_integral)
        assert new.scheme is not None
        shift, offset = new.scheme.shift_and_offset(dt, self.past)
        flux = self.flux.at(after)
        if new.scheme.old_force and new.scheme.implicit:
            flux += self.flux.at(before)
        return offset + flux / shift

    def follow(self, old: DensityState, new: DensityState, past: list[Increment]) -> None:
        """Through the step from ``old`` to ``new``, the first of the integrator's ``past``."""
        dt, species, rho = past[0].dt, self.flux.species, new.rho[self.k]
        self.past = self.past if len(past) > 1 else []
        moved = np.zeros_like(self.space.points) if new is old else self._transported(old, new, dt)
        self.past = [Increment(dt, moved), *self.past[: len(past) - 1]]
        rising = (rho - old.rho[self.k])[species.dirichlet] / dt
        if (inflow := species.inflow(new.stated.species[self.k], rising)) is not None:
            self._cells.exits[self.flux.facets.sides] = inflow < 0
        flow = paths.Flow(moved, old.rho[self.k], rho, _NEGLIGIBLE * float(rho.max()))
        if self._has_fronts:
            flow = self._ending_at_front(flow)
        self.cell, self.local = self.cell.copy(), self.local.copy()
        rest = _REACH / self.space.degree, self.cell, self.local, self.space.mesh.axes
        in_threads(paths.carry, len(self.cell), _SHARED, self._cells, flow, *rest)

    def _ending_at_front(self, flow: paths.Flow) -> paths.Flow:
        """The scheme spreads a trace ahead of a front, and tracers would run on to its end.

        So a node that is only beginning to fill has no flux. Its density is raised too, by which
        the speed Q / ρ falls to zero across a cell, and not in a jump that needs short moves.
        """
        before, after = (_AHEAD * self.flux.network.highest(rho) for rho in (flow.old, flow.new))
        ahead = (flow.old <= flow.new) & (flow.new < after)
        return flow._replace(
            transported=flow.transported * ~ahead[:, None],
            old=np.where(ahead, np.maximum(flow.old, before), flow.old),
            new=np.where(ahead, after, flow.new),
        )

    def now(self) -> Tracers:
        return Tracers(self.seeds, partial(self._points, self.cell, self.local, self.rest))

    def _points(self, cell: Array, local: Array, rest: Array) -> Array:
        points = self.space.places_in(cell, local)
        return np.where(cell[:, None] >= 0, points, rest)

    def pack(self) -> dict[str, Any]:
        own = {"cell": self.cell, "local": self.local, "rest": self.rest}
        own |= {"past": [increment.change for increment in self.past]}  # type: ignore[dict-item]
        return {f"tracer{self.k}_{name}": values for name, values in own.items()}

    def unpack(self, data: Arrays) -> None:
        self.cell, self.local, self.rest, past = (
            data[f"tracer{self.k}_{name}"] for name in ("cell", "local", "rest", "past")
        )
        self.past = [*map(Increment, data["past_dt"].tolist(), past)]
