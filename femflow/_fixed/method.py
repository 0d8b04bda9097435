"""The Eulerian method, on a mesh that stays still: its steps and its output."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array
from .._density.snapshot import Inflow, NodalSnapshot
from .._density.tracers import Seeds
from .._errors import warn
from .._space.geometry import Geometry
from .._stepping import integrator, schemes
from .._stepping.control import Controller
from .._stepping.iterative import ROUGH
from .._stepping.method import HistoryRow, Method
from .._stepping.rest import Progress, Rest
from .._stepping.schemes import EULER, SCHEMES, Increment, Scheme
from .._stepping.state import RunState
from .._stepping.tolerance import Outlook, Tolerance
from .._stepping.work import Meter, Price
from .._terms.system import System
from . import modes, rounding, tolerance
from .collapse import collapsed
from .discretisation import EulerianDiscretisation
from .dissipation import Dissipation
from .mass_flux import MassFlux
from .network import Network
from .problem import DiscreteProblem
from .rest import look_for_rest
from .space_error import CarriedError, SpaceError
from .species import Coefficients
from .state import DensityState
from .system import SystemRates
from .tracers import FixedTracers
from .velocity import velocity_of_mass

FixedState = RunState["FixedMesh", DensityState]

_FED = 0.1  # errors are measured against this share of what sources and boundaries could bring
_BOOKKEEPING = Price(500, 0.1)  # the cost of a step beside its solves, by the number of unknowns


class FixedSetup(NamedTuple):
    """What all the fixed meshes of one run share. ``seeds`` has each species' tracers, if any."""

    system: System
    scheme: Scheme
    seeds: Sequence[Seeds | None] = ()


class FixedMesh(Method):
    """The Eulerian method on the ``network`` of a ``geometry``.

    Its terms are set up at the densities ``rho``, which the run has at the time ``t``. ``start.py``
    gives a run its first state, and ``transfer.py`` takes one from another mesh.
    """

    discretisation: EulerianDiscretisation
    integrates_loads = True

    def __init__(
        self, setup: FixedSetup, geometry: Geometry, network: Network, t: float, rho: Array
    ) -> None:
        self.system = setup.system
        self.geometry = geometry
        self.network = network
        self.problem = problem = DiscreteProblem(network, geometry, setup.system, t, rho)
        self.discretisation = EulerianDiscretisation(problem, setup.scheme, any(setup.seeds))
        self.estimate = SpaceError(problem)
        self._exponents = [equation.exponent_at_front(geometry.space.x) for equation in self.system]
        self._dissipations = [*map(Dissipation, problem.species)]
        self._fluxes = [MassFlux(species, geometry.domain.facets) for species in problem.species]
        self.tracers = {
            k: FixedTracers(seeds, self._fluxes[k], k)
            for k, seeds in enumerate(setup.seeds)
            if seeds is not None
        }

    def foreseen(self, masses: Sequence[float] | Array) -> Array:
        """Give the mass that each species' errors are measured against.

        It is the one in ``masses``, or if that is less, a share of what the species could be fed. A
        species that has neither takes the mass of its density's scale.
        """
        volume = self.network.weight.sum()
        foreseen = []
        for mass, equation in zip(masses, self.system):
            scales = equation.scales
            fed = _FED * scales.fed * scales.depth * volume
            foreseen.append(max(mass, fed) or scales.density * volume)
        return np.array(foreseen)

    def check(self, state: FixedState) -> None:
        for species, rates in zip(self.problem.species, state.y.stated.species):
            species.check(rates.arguments)

    def is_finite(self, state: FixedState) -> bool:
        return bool(np.isfinite(state.y.energy.energy + state.y.rates.rhs.sum()))

    def default_tolerance(self, state: FixedState, outlook: Outlook) -> Tolerance:
        if self.geometry.degree > 1:
            return tolerance.at_higher_degree(state, outlook)
        return tolerance.at_degree_1(state, outlook, self.estimate)

    def look_for_rest(self, state: FixedState, progress: Progress) -> Rest:
        return look_for_rest(state, progress)

    def advance(self, state: FixedState, stop: float, controller: Controller) -> FixedState:
        """Take a step, and carry the tracers and the estimate of the error in space through it."""
        new = integrator.step(state, stop, controller)
        meter = Meter(new.work)
        meter.cost += _BOOKKEEPING.of(new.y.rho.size)
        tracers = tuple(
            places and self.tracers[k].followed(places, state.y, new.y, new.past)
            for k, places in enumerate(state.tracers)
        )
        error = new.space_error
        if self.estimate.is_carried:
            error = self._carried_error(new, new.t == stop, meter)
        return new.changed(tracers=tracers, space_error=error, work=meter.reading())

    def _carried_error(self, state: FixedState, is_wanted: bool, meter: Meter) -> CarriedError:
        """Carry the error in space through the last step, with the factor that the step has left.

        The error's equation is stepped by BDF2, or by implicit Euler in a pseudo-transient step. It
        may wait for a later step, unless it ``is_wanted`` now.
        """
        y, past, error = state.y, state.past, state.space_error
        if len(past) == 1:  # the steps have started afresh
            error = error._replace(past=(), stride=1)
        is_pseudo = state.control.pseudo_transient
        if len(error.skipped) + 1 < error.stride and not (is_wanted or is_pseudo):
            return error._replace(steps=error.steps + 1, skipped=(*error.skipped, past[0].dt))
        assert state.memory.matrix is not None
        factor = self.discretisation.factorizer.factor(state.memory.matrix, meter)
        assert factor is not None
        dt = past[0].dt + sum(error.skipped)
        scheme = EULER if is_pseudo else SCHEMES["bdf2"].for_step(dt, error.past)
        rising = y.densities(schemes.velocity(past[: scheme.order]))
        near = self.problem.nearby(y.stated, ROUGH)

        def evaluate(rho: Array, coefficients: list[Coefficients]) -> SystemRates:
            meter.evaluated(self.problem.cost)
            return y.guarded(self.problem.evaluate(rho, coefficients, near=near))

        return self.estimate.advanced(error, scheme, dt, y.rates, rising, evaluate, factor)

    def space_errors(self, state: FixedState, harmless: float = 0.0) -> list[tuple[float, Array]]:
        """Give the errors of ``density_at``. A front is fitted unless its error is harmless."""
        space = self.geometry.space
        y = state.y
        masses = y.counted_masses(y.rho)
        if space.degree == 1:
            misplaced = self.estimate.masses(state.space_error, y.rho)
            if (matters := misplaced.sum(axis=1) > harmless * masses).any():
                parts = zip(self.snapshot(state).parts, matters)
                fronts = [part.sharp if is_wanted else None for part, is_wanted in parts]
                if any(fronts):
                    misplaced = self.estimate.masses(state.space_error, y.rho, fronts)
            places = misplaced.argmax(axis=1)
        else:
            misplaced = np.array([modes.missed(space, rho) for rho in y.rho])
            places = space.cell_unknowns[misplaced.argmax(axis=1), -1]
        shares = misplaced.sum(axis=1) / masses
        return [*zip(shares.tolist(), space.points[places])]

    def masses(self, state: FixedState) -> list[float]:
        return (self.network.weight * state.y.rho).sum(axis=1).tolist()

    def history_row(self, state: FixedState) -> HistoryRow:
        y = state.y
        mass = sum(self.masses(state))
        peak = self.network.peak(y.rho.sum(axis=0))
        dissipation = sum(
            measure(rates) for measure, rates in zip(self._dissipations, y.stated.species)
        )
        produced, inflow = y.totals.tolist()
        return HistoryRow(
            y.energy.energy, mass, 1.0, peak, y.rho.shape[1], False, produced, inflow, dissipation
        )

    def snapshot(self, state: FixedState) -> NodalSnapshot:
        """Give the state's snapshot. Its velocities and inflows wait until they are asked for."""
        y = state.y
        names = self.system.names
        inflows = cache(partial(self._inflows, y, state.past[: state.control.order]))
        equations = self.system.field_equations
        fields = {field.name: solved.values for field, solved in zip(equations, y.stated.fields)}
        parts = []
        for k, (species, rates) in enumerate(zip(self.problem.species, y.stated.species)):
            inflow = tracers = None
            if species.boundaries:
                inflow = Inflow(partial(_part, inflows, k), partial(self._rounding, y, inflows, k))
            if k in self.tracers:
                tracers = self.tracers[k].now(state.tracers[k])
            velocity = partial(velocity_of_mass, self._fluxes[k], rates)
            part = NodalSnapshot(self.geometry, rates.rho, velocity, inflow, self._exponents[k])
            parts.append(part.labelled(names[k : k + 1], fields, tracers))
        return NodalSnapshot.sum_of(parts)

    def _inflows(self, y: DensityState, past: Sequence[Increment]) -> list[Any]:
        """Give each species' rate through each facet, or None if it has no open boundary."""
        rising = y.densities(schemes.velocity(past)) if past else 0 * y.rho
        return [
            species.inflow(rates, row[species.dirichlet])
            for species, rates, row in zip(self.problem.species, y.rates.species, rising)
        ]

    def _rounding(self, y: DensityState, inflows: Callable[[], list[Any]], k: int) -> Array:
        """Give the rounding error of the k-th species' inflow through each facet."""
        return rounding.of_inflow(self.problem.species, y.rates.species, inflows(), k)

    def peak(self, state: FixedState) -> float:
        return float(state.y.rho.sum(axis=0).max())

    def has_collapsed(self, state: FixedState) -> bool:
        return collapsed(self.problem, state.y.stated)

    def warn_of_result(self, state: FixedState) -> None:
        for name, error in rounding.of_fields(self.problem, state.y.rho).items():
            warn(
                f"The field {name!r} is lost in rounding, by about {error:.2g} or more: its "
                "sources all but cancel, as charges do over 1e7 Debye lengths. Raise its "
                "diffusivity: so far below a cell's size, that length changes nothing else."
            )


def _part(parts: Callable[[], list[Array]], k: int) -> Array:
    """Give the k-th of the ``parts``, which are worked out only now."""
    return parts()[k]
