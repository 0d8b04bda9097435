"""The transfer of a run to a fixed mesh, from a moving one or from another fixed one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array
from .._density.snapshot import Snapshot
from .._space.geometry import Geometry
from .._space.space import Space
from .._stepping.discretisation import SolverMemory
from .._stepping.state import RunState
from .._stepping.transfer import CARRIED_STEPS, Arrival, Transfer
from .._stepping.work import Meter
from . import projection
from .method import FixedMesh, FixedSetup
from .network import Network
from .space_error import CarriedError
from .state import DensityState


class Substitute(NamedTuple):
    """The species' ``parts`` to transfer in place of a run's, with ``totals`` and ``error``."""

    parts: Sequence[Snapshot]
    totals: Array
    error: Array


@dataclass(frozen=True)
class Projection(Transfer):
    """Puts every species on the fixed mesh of a ``geometry``, of any degree, with the same mass.

    If ``bounds_energy`` is true, the density is smoothed as far as it takes not to raise the
    energy. A ``substitute`` takes the place of the run's own density, though not of its tracers.
    """

    setup: FixedSetup
    geometry: Geometry
    bounds_energy: bool = True
    substitute: Substitute | None = None

    def arrive(self, state: RunState[Any, Any], meter: Meter) -> Arrival:
        old = state.method.snapshot(state)
        row = state.method.history_row(state)
        parts = old.parts
        totals = np.array([row.produced, row.inflow])
        if self.substitute is not None:
            parts = self.substitute.parts
            totals = self.substitute.totals
        network = Network(self.geometry.space)
        sharp, smooth = zip(*(self._projected(network, part) for part in parts))
        mesh = FixedMesh(self.setup, self.geometry, network, state.t, np.array(sharp))
        was_fixed = isinstance(state.y, DensityState)
        highest = state.y.masses.highest if was_fixed else state.method.masses(state)
        if not was_fixed and len(highest) == 1:
            highest = [max(state.first_mass, row.mass)]
        unknown_from = partial(
            mesh.discretisation.evaluate, t=state.t, totals=totals, highest=mesh.foreseen(highest)
        )
        y = unknown_from(np.array(sharp))
        if self.bounds_energy and y.energy.energy > row.energy:
            y = _blended(
                y, unknown_from(np.array([part() for part in smooth])), row.energy, unknown_from
            )
        error = CarriedError.none(y.rho)
        if self.substitute is not None:
            error = error._replace(nodal=self.substitute.error)
        interpolation = _Interpolation(old, self.geometry.space) if was_fixed else None
        tracers = self._tracers(mesh, state, old, interpolation)
        carry = None if interpolation is None else partial(interpolation.change, state.y, y)
        return Arrival(mesh, y, SolverMemory(), carry, tracers, error)

    def _projected(self, network: Network, part: Snapshot) -> tuple[Array, Any]:
        """Give one species' sharp density at the nodes, and a function that gives a smoother one.

        At degree 1 on a flat mesh, the two meshes' cells are intersected exactly. Otherwise the old
        density is sampled, as a user's function is, which keeps the order of the elements. There is
        then no smoother density, and the function gives the sharp one.
        """
        space = network.space
        mass = float(part.density @ part.volumes)

        def with_mass(rho: Array) -> Array:
            return rho * (mass / (float(space.weights @ rho) or 1.0))

        def sampled(local: Array) -> Array:
            points = space.places(local).reshape(-1, space.point_dim)
            return part.density_near(points).reshape(-1, len(local))

        if space.degree > 1 or self.geometry.is_embedded:
            rho = with_mass(projection.interpolated(space, sampled))
            return rho, lambda: rho
        profile = part.remapped(self.geometry)
        values = part.nodal_density
        if values is None or part.geometry is not self.geometry:
            values = with_mass(projection.sharp(network, profile))
        return values, lambda: with_mass(projection.lumped(network, profile))

    def _tracers(
        self,
        mesh: FixedMesh,
        state: RunState[Any, Any],
        old: Snapshot,
        interpolation: "_Interpolation | None",
    ) -> tuple[Any, ...]:
        """Give the tracers' places on the new ``mesh``, with the mass that past steps moved."""
        if not mesh.tracers:
            return ()
        places: list[Any] = [None] * len(old.parts)
        for k, carrier in mesh.tracers.items():
            tracers = old.parts[k].tracers
            assert tracers is not None
            places[k] = carrier.attached(tracers, self.geometry.is_walled)
            if interpolation is not None and (before := state.tracers[k]) is not None:
                moved = map(interpolation.vectors, before.transported[:CARRIED_STEPS])
                places[k] = places[k]._replace(transported=tuple(moved))
        return tuple(places)


def _blended(
    sharp: DensityState, smooth: DensityState, energy_limit: float, unknown_from: Any
) -> DensityState:
    """Give the sharpest blend of two projections that should be within the ``energy_limit``.

    The lumped projection never raises ∫ U, and the energy is convex or nearly so. If neither
    projection is within the limit, the result is the one of lower energy. ``unknown_from`` makes a
    state from densities.
    """
    excess = sharp.energy.energy - energy_limit
    gain = sharp.energy.energy - smooth.energy.energy
    if not gain > 0 and np.isfinite(excess):
        return sharp
    return (
        unknown_from(sharp.rho + excess / gain * (smooth.rho - sharp.rho))
        if gain > excess
        else smooth
    )


class _Interpolation:
    """Takes functions on an ``old`` fixed mesh to the unknowns of a ``new`` space."""

    def __init__(self, old: Snapshot, new: Space) -> None:
        self.old, self.new = old.space, new
        self.cell, self.local = old.locate_near(new.points)

    def values(self, values: Array) -> Array:
        """Give a function at the new unknowns. It is 0 beyond the old mesh."""
        return np.where(self.cell >= 0, self.old.evaluate(values, self.cell, self.local), 0.0)

    def vectors(self, vectors: Array) -> Array:
        """Give a field of ``vectors`` (unknowns, d) at the new unknowns."""
        return np.column_stack([self.values(component) for component in vectors.T])

    def change(self, old: DensityState, new: DensityState, change: Array) -> Array:
        """Give a past step's ``change`` of the old unknown as a change of the new one.

        Each species' change keeps its mass, so that the next steps still balance the totals.
        """
        rows = []
        for row, rho in zip(old.densities(change), new.rho):
            carried = self.values(row) * (rho > 0)
            lost = self.old.weights @ row - self.new.weights @ carried
            rows.append(carried + lost * rho / (float(self.new.weights @ rho) or 1.0))
        return np.append(rows, change[-2:])
