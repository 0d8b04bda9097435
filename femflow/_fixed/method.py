"""The Eulerian method, on the domain's own mesh: its initial data, its steps and its output."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.profile import Profile
from .._density.radial import RadialSnapshot
from .._density.snapshot import Inflow, NodalSnapshot, Snapshot, together
from .._density.start import Start
from .._density.tracers import Tracers
from .._density.transfer import hand_over
from .._errors import warn
from .._space.geometry import Geometry
from .._stepping import schemes
from .._stepping.control import StepControl
from .._stepping.integrator import Integrator
from .._stepping.method import HistoryRow, Method
from .._stepping.schemes import EULER, SCHEMES, Increment, Scheme
from .._stepping.work import Price, Work
from .._terms.system import System
from . import modes, projection, rounding
from .collapse import collapsed
from .discretisation import DensityState, EulerianDiscretisation
from .dissipation import Dissipation
from .mass_flux import MassFlux
from .network import Network
from .space_error import SpaceError
from .system import SystemOperator
from .tracers import FixedTracers
from .velocity import velocity_of_mass

_FED = 0.1  # of the mass that sources and boundaries could bring, which errors are measured against

_BOOKKEEPING = Price(500, 0.1)  # of what a step does beside its solves, by the unknowns


class FixedMesh(Method):
    """``begin``, ``take_over`` or ``unpack`` gives it its mass."""

    moving = False
    integrator: Integrator[DensityState]

    def __init__(self, geometry: Geometry, system: System, scheme: Scheme, work: Work) -> None:
        self.geometry, self.system, self.scheme, self.work = geometry, system, scheme, work
        self.network, self.weights = Network(geometry.space), geometry.space.weights
        self._exponents = [own.exponent_at_front(geometry.space.x) for own in system]
        self._tracers: dict[int, FixedTracers] = {}  # by the species' places

    @property
    def rho(self) -> Array:
        """Each species' density at the nodes."""
        return self.integrator.state.rho

    def begin(self, starts: Sequence[Start]) -> None:
        """If the values that are given at the nodes are a state of rest, it stays one."""
        rows, same, space = [], [], self.geometry.space
        for equation, start in zip(self.system, starts):
            most = min((term.level for term in equation.ceilings), default=np.inf)
            values = start.at_nodes(space)
            if space.degree == 1:
                profile, drifts = start.rho0.profile, bool(equation.drift_terms)
                rows.append(projection.initial(self.network, profile, values, most, drifts))
            else:
                rows.append(projection.interpolated(space, partial(start.in_cells, space)))
            mass = self.weights @ rows[-1]
            if values is not None and abs(self.weights @ values - mass) <= 0.1 * mass:
                same.append(values)
        self._start(np.array(rows))
        if len(same) == len(rows):
            rates, operator = self.integrator.state.rates, self.operator
            sides = operator.evaluate(np.array(same), rates.coefficients).rhs, rates.rhs
            still, moving = (np.abs(np.delete(rhs, operator.dirichlet)).sum() for rhs in sides)
            if still <= 1e-6 * moving:
                self._start(np.array(same))

    def _start(self, rho: Array) -> None:
        self._use(0.0, rho, np.zeros(2), self._foreseen(rho @ self.weights))

    def _foreseen(self, masses: Array) -> Array:
        """Give the masses that errors are measured against: these, or what the species will get."""
        volume, each = self.weights.sum(), zip(masses, (own.scales for own in self.system))
        return np.array(
            [max(m, _FED * s.fed * s.depth * volume) or s.density * volume for m, s in each]
        )

    def take_over(
        self, t: float, snapshot: Snapshot, energy: float, totals: Array, most: float
    ) -> None:
        """Take the mass of a ``snapshot``, as sharply as does not raise its ``energy``.

        ``totals`` are the masses that have been produced and let in, and ``most`` is the highest
        mass so far. The lumped projection never raises ∫ U, and the energy is convex or nearly
        so. So a blend of the sharp projection with it is low enough.
        """
        use = partial(self._use, t, totals=totals, most=self._foreseen(np.array([most])))
        if isinstance(snapshot, NodalSnapshot) and snapshot.geometry is self.geometry:
            profile, sharp = snapshot.profile, snapshot.values[None]
        else:
            profile = self._transferred(snapshot)
            sharp = projection.sharp(self.network, profile)[None]
        if (sharp_energy := use(sharp)) <= energy:
            return
        lumped = projection.lumped(self.network, profile)[None]
        above, gained = sharp_energy - energy, sharp_energy - use(lumped)
        if not gained > 0 and np.isfinite(above):
            use(sharp)
        elif gained > above:
            use(sharp + above / gained * (lumped - sharp))

    def _transferred(self, snapshot: Snapshot) -> Profile:
        """Give the density of another mesh within this one's cells."""
        if isinstance(snapshot, RadialSnapshot):
            return snapshot.on_domain(self.geometry)
        old, new = snapshot.rho0.grid.moved(snapshot.x), self.geometry.space.mesh
        return hand_over(old, snapshot.profile, snapshot.rho0.cell_mass, new)

    def _use(self, t: float, rho: Array, totals: Array, most: Array) -> float:
        """Start from these densities, and give their energy."""
        self.operator = SystemOperator(self.network, self.geometry, self.system, t, rho)
        self.discretisation = EulerianDiscretisation(
            self.operator, self.scheme, rho, most, self.work
        )
        state = self.discretisation.state(rho, self.operator.coefficients(t, rho), totals)
        self.integrator = Integrator(self.discretisation, self.scheme, t, state, self.work)
        self.space_error = SpaceError(self.operator, np.zeros_like(rho))
        self._dissipations = [*map(Dissipation, self.operator.species)]
        self._fluxes = [MassFlux(own, self.geometry.domain.facets) for own in self.operator.species]
        return state.energy.energy

    def carry(self, tracers: Sequence[Tracers | None]) -> None:
        for k, own in enumerate(tracers):
            if own is not None:
                self._tracers[k] = FixedTracers(own.seeds, self._fluxes[k], k)
                self._tracers[k].attach(own, self.geometry.is_walled)
                self.discretisation.traced = True

    def check(self) -> None:
        for species, rho in zip(self.operator.species, self.rho):
            species.check(self.integrator.t, rho)

    def is_finite(self) -> bool:
        state = self.integrator.state
        return bool(np.isfinite(state.energy.energy + state.rates.rhs.sum()))

    def advance(self, stop: float, control: StepControl) -> bool:
        old, integrator = self.integrator.state, self.integrator
        integrator.step(stop, control)
        self.work.cost += _BOOKKEEPING.of(self.rho.size)
        if len(integrator.past) == 1:  # it has started afresh
            self.space_error.past = []
        for tracers in self._tracers.values():
            tracers.follow(old, integrator.state, integrator.past)
        if self.geometry.degree == 1 and not self.discretisation.only_diffuses:
            self._advance_space_error(control.continuation)
        return False

    def set_time(self, t: float) -> None:
        coefficients, totals = self.operator.coefficients(t, self.rho), self.integrator.state.totals
        self.integrator.t = t
        self.integrator.state = self.discretisation.state(self.rho, coefficients, totals)

    def _advance_space_error(self, settling: bool) -> None:
        """With the factor that the run's step has left: by BDF2, or Euler's while ``settling``."""
        discretisation, past = self.discretisation, self.integrator.past
        rates, factor = self.integrator.state.rates, discretisation.factors.current
        assert factor is not None
        scheme = EULER if settling else SCHEMES["bdf2"].for_step(past[0].dt, past[1:2])
        rising = discretisation.densities(schemes.velocity(past[: scheme.order]))
        self.space_error.advance(scheme, past[0].dt, rates, rising, discretisation.rates, factor)

    def totals(self) -> tuple[float, float]:
        produced, inflow = self.integrator.state.totals.tolist()
        return produced, inflow

    def roughness(self) -> float:
        """That of the smoothest species, as ``Network.roughness`` has it."""
        return min(self.network.roughness(rho) for rho in self.rho)

    def space_error_per_step(self) -> Array:
        """The relative error that the mesh itself adds to each species in a step."""
        discretisation, past = self.discretisation, self.integrator.past
        change = discretisation.densities(past[0].change) if past else 0 * self.rho
        return self.space_error.per_step(self.rho, change, discretisation.counted_masses(self.rho))

    def unresolved_shares(self) -> Array:
        """At a higher degree, of each species' present mass. What is yet to come counts in full."""
        missed = np.array([modes.missed(self.geometry.space, rho).sum() for rho in self.rho])
        masses = self.rho @ self.weights
        return np.divide(missed, masses, np.ones(len(masses)), where=masses > 0)

    def space_errors(self) -> list[tuple[float, Array]]:
        space = self.geometry.space
        if space.degree == 1:
            misplaced = self.space_error.masses(self.rho)
            places = misplaced.argmax(axis=1)
        else:
            misplaced = np.array([modes.missed(space, rho) for rho in self.rho])
            places = space.cell_unknowns[misplaced.argmax(axis=1), -1]
        shares = misplaced.sum(axis=1) / self.discretisation.counted_masses(self.rho)
        return [*zip(shares.tolist(), space.points[places])]

    def masses(self) -> list[float]:
        return (self.weights * self.rho).sum(axis=1).tolist()

    def history_row(self) -> HistoryRow:
        energy, peak = self.integrator.energy.energy, self.network.peak(self.rho.sum(axis=0))
        each = zip(self._dissipations, self.integrator.state.stated.species)
        dissipation = sum(of(rates) for of, rates in each)
        return HistoryRow(energy, sum(self.masses()), 1.0, peak, self.rho.shape[1], dissipation)

    def snapshot(self) -> Snapshot:
        """Velocities and inflows are worked out only if they are asked for."""
        integrator, species = self.integrator, self.operator.species
        state, past = integrator.state, integrator.past[: integrator.orders.order]
        inflows, parts = cache(partial(self._inflows, state, past)), []
        for k, own in enumerate(state.stated.species):
            inflow = Inflow(partial(_part, inflows, k), partial(self._rounding, state, inflows, k))
            velocity = partial(velocity_of_mass, self._fluxes[k], own)
            inflow_if_open = inflow if species[k].boundaries else None
            parts.append(NodalSnapshot(self.geometry, own.rho, velocity, inflow_if_open))
            parts[k].exponent = self._exponents[k]
            parts[k].tracers = self._tracers[k].now() if k in self._tracers else None
        names = (equation.name for equation in self.system.field_equations)
        fields = {name: solved.values for name, solved in zip(names, state.stated.fields)}
        return together(parts, self.system.names, fields)

    def warn_of_lost_fields(self) -> None:
        for name, error in rounding.of_fields(self.operator, self.rho).items():
            warn(
                f"The field {name!r} is lost in rounding, by about {error:.2g} or more: its "
                "sources all but cancel, as charges do over 1e7 Debye lengths. Raise its "
                "diffusivity: so far below a cell's size, that length changes nothing else."
            )

    def _inflows(self, state: DensityState, past: list[Increment]) -> list[Any]:
        """Each species' rate through each facet, or None if it has no open boundary."""
        rising = self.discretisation.densities(schemes.velocity(past)) if past else 0 * state.rho
        return [
            species.inflow(own, row[species.dirichlet])
            for species, own, row in zip(self.operator.species, state.rates.species, rising)
        ]

    def _rounding(self, state: DensityState, inflows: Callable[[], list[Any]], k: int) -> Array:
        return rounding.of_inflow(self.operator.species, state.rates.species, inflows(), k)

    def peak(self) -> float:
        return float(self.rho.sum(axis=0).max())

    def collapsed(self) -> bool:
        return collapsed(self.operator, self.integrator.state.stated)

    def pack(self) -> dict[str, Any]:
        data = self.integrator.pack() | self.space_error.pack()
        for tracers in self._tracers.values():
            data |= tracers.pack()
        return data

    def unpack(self, t: float, snapshot: Any, data: Arrays, history: Arrays) -> None:
        """Go on from a stored ``snapshot``, with the ``data`` that ``pack`` gave there."""
        rho = np.array([part.values for part in snapshot.parts])
        totals = np.array([history["produced"][-1], history["inflow"][-1]])
        self.restore(t, rho, totals, data)
        self.carry([part.tracers for part in snapshot.parts])
        for tracers in self._tracers.values():
            tracers.unpack(data)

    def restore(self, t: float, rho: Array, totals: Array, data: Arrays) -> None:
        """Go on from stored densities and totals, with the ``data`` that ``pack`` gave there."""
        self._use(t, rho, totals, data["most"])
        self.integrator.unpack(data)
        if "error_nodal" in data:
            self.space_error.unpack(data)
        else:
            self.integrator.past = [*map(self._from_format_2, self.integrator.past)]

    def _from_format_2(self, past: Increment) -> Increment:
        """A step that has only the mass produced. The rest of its change in mass came in."""
        densities = past.change[:-1].reshape(self.rho.shape)
        gained = 0.0 if self.system.keeps_mass else (densities @ self.weights).sum()
        is_open = any(equation.open_boundaries for equation in self.system)
        produced = past.change[-1] if is_open else gained
        return Increment(past.dt, np.append(densities, [produced, gained - produced]))


def _part(parts: Callable[[], list[Array]], k: int) -> Array:
    return parts()[k]
