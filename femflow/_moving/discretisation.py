"""The Lagrangian discretisation on one mesh, as the integrator sees it:

    M (ẋ − b) = −∇E(x),    along the walls.

The unknown is the nodes' positions x. M is ρ₀'s mass matrix over the mobility, plus the
regularizer's drag. E is the energy of the density ρ₀ / J, plus that of any springs.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np
import skfem

from .._compiled import Array, Arrays
from .._errors import InputError
from .._stepping import schemes
from .._stepping.discretisation import Discretisation, EnergyValue, Step
from .._stepping.linear import Solver
from .._stepping.schemes import Scheme
from .._stepping.work import Work
from .._terms.equation import Equation
from .contact import Contact
from .energy import DiscreteEnergy, EnergySum, Spring
from .field import FieldEnergy
from .flowmap import FlowMap
from .forecast import SlowForces
from .implicit import ImplicitSteps
from .interaction import InteractionEnergy
from .newton import Newton
from .potential import PotentialEnergy
from .pressure import PowerLaw, pressure
from .regularizer import (
    SPRING_MARGIN,
    Regularizer,
    own_drag,
    regularize,
    wall_curvature,
    wall_springs,
)
from .stabilised import StabilisedSteps
from .state import Functionals, MapState, drift_at, metric_at
from .weak import WeakFlowMap, WeakPotential, weak_pressure


def discrete_energy(equation: Equation, flow: FlowMap) -> EnergySum:
    """E(x), with the pressure laws first among its parts."""
    weak = isinstance(flow, WeakFlowMap)
    parts = [(weak_pressure if weak else pressure)(flow, law) for law in equation.laws]
    parts += [
        (WeakPotential if weak else PotentialEnergy)(flow, term) for term in equation.potentials
    ]
    parts += [FieldEnergy(flow, own) for own in equation.field_equations]
    parts += [InteractionEnergy(flow, term) for term in equation.interactions]
    return EnergySum(parts)


class LagrangianDiscretisation(Discretisation[MapState]):
    """For one density's ``flow`` maps. ``begin`` gives its first state.

    ``solver`` may be one that has analysed the same cells before. ``radius`` is the length that
    the nodes' moves are measured against.
    """

    has_step_limit = True

    def __init__(
        self,
        flow: FlowMap,
        equation: Equation,
        regularizer: Regularizer,
        scheme: Scheme,
        work: Work,
        solver: Solver | None = None,
    ) -> None:
        self.equation, self.regularizer, self.scheme, self.work = (
            equation,
            regularizer,
            scheme,
            work,
        )
        self.closed, self._flow = equation.closed, flow
        self.newton = Newton(self._flow.space, work, solver)
        self.factors = self.newton.factors
        self._velocity: tuple[MapState, Array] | None = None

    def begin(self, contact: Contact, t: float, x: Array, stored: Arrays | None = None) -> MapState:
        """The state with the nodes at ``x``. A run that is resumed has its ``stored`` springs.

        Formats 1 and 2 leave out those of a closed flow, which had no margin.
        """
        flow, equation = self._flow, self.equation
        terms = discrete_energy(equation, flow)
        if isinstance(self.regularizer, skfem.BilinearForm):
            flow.drag = own_drag(flow, self.regularizer)
            if stored is not None:  # sources have changed ρ₀ since the stored one was assembled
                gap = np.abs(flow.drag - stored["drag"]).max()
                if not equation.sources and gap > 1e-9 * np.abs(flow.drag).max():
                    raise InputError("regularizer is not the run's form. Give the one it had.")
                flow.drag = stored["drag"]
        drag, on_map = regularize(flow, self.regularizer)
        spring = on_map if stored is None else stored.get("spring", on_map)
        if spring is None and (spring := self._wall_springs(terms, contact, t)) is not None:
            spring *= SPRING_MARGIN if stored is None else 1
        springs = [] if spring is None else [Spring(flow, spring)]
        self._spring, self._laws = spring, terms.parts[: len(equation.laws)]
        cell_metric = flow.cell_matrices
        if np.any(drag):
            cell_metric = cell_metric + flow.laplacian_matrices(drag)
        changes = equation.sources or (equation.mobility and not equation.mobility.uniform)
        energy, metric = (
            EnergySum([*terms.parts, *springs]),
            metric_at(equation, flow, cell_metric, x, t),
        )
        self._functionals = Functionals(flow, energy, metric, cell_metric if changes else None)
        self.slow = SlowForces(EnergySum([*self._laws, *springs]))
        self._implicit = ImplicitSteps(equation, self.newton, EnergySum(springs), self.slow)
        at = flow.deform(x, t)
        drift = drift_at(equation, flow, x, t)
        self.accept(state := MapState(at, energy.load(at), contact, self._functionals, drift))
        return state

    def _wall_springs(self, terms: DiscreteEnergy, contact: Contact, t: float) -> Array | None:
        """The default regularizer's, if any wall is curved."""
        flow = self._flow
        if self.regularizer != "auto" or (curvature := wall_curvature(flow, contact.walls)) is None:
            return None
        return wall_springs(flow, curvature, terms.load(flow.deform(flow.grid.points, t)).gradient)

    def at_time(self, state: MapState, t: float) -> MapState:
        """Give the same nodes and masses, under the forces and the mobility of the time ``t``."""
        at = state.at._replace(t=t)
        functionals = state.functionals.updated(self.equation, None, at.x, t)
        drift = drift_at(self.equation, state.flow, at.x, t)
        load = functionals.energy.load(at)
        return state._replace(at=at, load=load, functionals=functionals, drift=drift)

    def unknown(self, state: MapState) -> Array:
        return state.at.x

    def energy(self, state: MapState) -> EnergyValue:
        return state.load.value

    def velocity(self, state: MapState) -> Array:
        """b − M⁻¹ ∇E along the walls, by conjugate gradients. The last result is kept."""
        if self._velocity is None or self._velocity[0] is not state:
            metric, force = state.functionals.metric, -state.load.gradient
            if not isinstance(state.drift, float):
                force += metric @ state.drift
            along = partial(state.contact.project, state.contact.settle(state.at.x.copy()))
            self._velocity = state, metric.solve(force, along)
        return self._velocity[1]

    def norm(self, state: MapState, change: Array) -> float:
        return state.flow.change(state.at, change, self.radius)[0]

    def error_norm(self, state: MapState, error: Array) -> float:
        """Of its part along the walls, with the sources' own error added."""
        assert state.frames is not None
        return self.norm(state, state.contact.project(state.frames, error)) + state.source_error

    def rate_of_change(self, state: MapState, velocity: Array) -> float:
        """By the nodes' motion, and by the sources."""
        rate = self.norm(state, velocity)
        if self.equation.sources:
            growth = self._implicit.growth_from(state)
            rate += float(growth.mass @ np.abs(growth.first)) / state.rho0.mass
        return rate

    def damped(self, state: MapState, change: Array) -> Array:
        factor = self.factors.current
        assert factor is not None and state.frames is not None
        load = factor.shift * (state.functionals.metric @ change)
        return factor.solve(state.contact.project(state.frames, load))

    def implicit_step(self, step: Step[MapState]) -> MapState:
        return self._implicit.step(step, self.radius)

    @cached_property
    def _stabilised(self) -> StabilisedSteps | None:
        """Those steps serve one power law at most, with a plain metric that does not change.

        In 1D an implicit step is as cheap, and better at a front.
        """
        equation, laws = self.equation, [law for law in self._laws if isinstance(law, PowerLaw)]
        changing = equation.sources or equation.drift_terms or equation.timed or equation.lags
        if changing or not self.scheme.adapts or self._flow.grid.cell_dim == 1:
            return None
        if (mobility := self._plain_mobility()) is None or not len(self._laws) == len(laws) <= 1:
            return None
        law = laws[0] if laws else None
        return StabilisedSteps(self._functionals, law, self._spring, mobility, self.work)

    def _plain_mobility(self) -> float | None:
        """M, if it is one number and the metric is close to ρ₀'s lumped mass over it."""
        table = self.equation.mobility.table if self.equation.mobility else np.ones(1)
        lumps = self.regularizer in ("auto", None) and self._flow.rho0.cell_mass.min() > 0
        return float(table[0]) if lumps and table is not None and table.shape == (1,) else None

    def stabilised_step(self, step: Step[MapState]) -> MapState | None:
        """Its stages cannot let a node leave a wall."""
        start = step.start
        if self._stabilised is None or (
            self._implicit.releases(start) and len(start.contact.nodes)
        ):
            return None
        velocity = schemes.velocity(step.past) if step.past else self.velocity(start)
        if self.norm(start, velocity) * step.dt < 1e-14:  # the change would be rounding
            return start._replace(frames=start.contact.follow(start.at.x.copy()))
        return self._stabilised.step(step, velocity, self.slow)

    def accept(self, state: MapState) -> None:
        """Update what follows the accepted steps: the radius, the slow forces, the walls' sites."""
        self.radius, equation = state.flow.radius(state.at.x), self.equation
        if (
            equation.transports
            and not equation.sources
            and (self._implicit.splits or self._stabilised)
        ):
            self.slow.remember(state)
        if state.contact.curved and state.frames is not None:
            state.contact.sites = state.frames.sites

    def pack(self, state: MapState) -> dict[str, Any]:
        """With the contact, the slow forces and the springs."""
        contact = state.contact
        data: dict[str, Any] = {
            "held": contact.nodes,
            "sites": contact.sites,
            "fixed": contact.pinned,
        }
        data["slow"] = self.slow.past
        if self._spring is not None:
            data["spring"] = self._spring
        if self._flow.drag is not None:
            data["drag"] = self._flow.drag
        return data | (self.factors.pack() if self.newton.keeps_factor(contact) else {})

    def unpack(self, state: MapState, data: Arrays) -> MapState:
        self.slow.past, self.newton.contact = list(data.get("slow", [])), state.contact
        return super().unpack(state, data)
