"""The Lagrangian discretisation on one mesh, as the integrator sees it:

    M (ẋ − b) = −∇E(x),    along the walls.

The unknown is the nodes' positions x. M is ρ₀'s mass matrix over the mobility, plus the
regularizer's drag. E is the energy of the density ρ₀ / J, plus that of any springs.
"""

from functools import cached_property, partial

import numpy as np
import skfem

from .._compiled import Array
from .._errors import InputError
from .._geometry.walls import Walls
from .._stepping import schemes
from .._stepping.discretisation import Discretisation, EnergyValue, SolverMemory, Step, StepSolver
from .._stepping.schemes import Scheme
from .._stepping.work import Meter
from .._terms.equation import Equation
from .contact import Contact
from .energy import DiscreteEnergy, EnergySum, Spring
from .exchange import pools_of, stiff_cells
from .flowmap import FlowMap
from .forecast import SlowForces
from .functionals import FunctionalFamily
from .implicit import ImplicitProblem, ImplicitSteps
from .newton import HessianFactorizer, Newton
from .pressure import PowerLaw
from .regularizer import (
    SPRING_MARGIN,
    Regularizer,
    regularize,
    users_drag,
    wall_curvature,
    wall_springs,
)
from .saddle import ExchangeNewton, SaddleSolver
from .stabilised import StabilisedSteps
from .state import MapState, StoredMap, Variation, drift_at
from .terms import discrete_energy


class LagrangianDiscretisation(Discretisation[MapState]):
    """The discretisation of an ``equation`` by the ``flow`` maps of one ρ₀, between ``walls``.

    ``t`` is the time at which the mesh was made. A run that is resumed has the regularizer's
    matrices in its ``stored`` record. ``factorizer`` may be one that has analysed the same cells
    before.
    """

    has_step_limit = True

    def __init__(
        self,
        flow: FlowMap,
        equation: Equation,
        regularizer: Regularizer,
        scheme: Scheme,
        walls: Walls,
        t: float,
        stored: StoredMap | None = None,
        factorizer: HessianFactorizer | None = None,
    ) -> None:
        self.flow, self.equation, self.regularizer = flow, equation, regularizer
        self.scheme, self.closed = scheme, equation.closed
        self.factorizer = factorizer or HessianFactorizer(flow.space)
        terms = discrete_energy(equation, flow)
        if isinstance(regularizer, skfem.BilinearForm):
            flow.drag = self._assembled_drag(stored)
        drag, map_spring = regularize(flow, regularizer)
        self.spring = map_spring if stored is None or stored.spring is None else stored.spring
        if self.spring is None:
            margin = SPRING_MARGIN if stored is None else stored.spring_margin
            self.spring = self._wall_springs(terms, walls, t, margin)
        springs = [] if self.spring is None else [Spring(flow, self.spring)]
        self._laws = terms.parts[: len(equation.laws) + bool(equation.gamma)]  # the stiff parts
        self.family = FunctionalFamily(equation, flow, EnergySum([*terms.parts, *springs]), drag)
        self.implicit = ImplicitProblem(
            equation, self.family, EnergySum(springs), EnergySum([*self._laws, *springs])
        )

    def _assembled_drag(self, stored: StoredMap | None) -> Array:
        """Assemble the user's form, and refuse one that is not the ``stored`` run's."""
        drag = users_drag(self.flow, self.regularizer)
        if stored is None or stored.drag is None:
            return drag
        is_same_density = stored.first_scale is not None or not self.equation.sources
        if is_same_density and np.abs(drag - stored.drag).max() > 1e-9 * np.abs(drag).max():
            raise InputError("regularizer is not the run's form. Give the one it had.")
        return stored.drag

    def _wall_springs(
        self, terms: DiscreteEnergy, walls: Walls, t: float, margin: float
    ) -> Array | None:
        """Give the matrix of the default regularizer's springs, if any wall is curved."""
        flow = self.flow
        if self.regularizer != "auto" or (curvature := wall_curvature(flow, walls)) is None:
            return None
        force = terms.load(flow.deform(flow.grid.points, t)).gradient
        return wall_springs(flow, curvature, force) * margin

    def evaluate(
        self,
        x: Array,
        t: float,
        contact: Contact,
        produced: float,
        variation: Variation | None = None,
    ) -> MapState:
        """Give the unknown with the nodes at ``x`` at the time ``t``, and ``produced`` mass."""
        functionals = self.family.at(variation or Variation(None, x, t))
        flow = functionals.flow
        at = flow.deform(x, t)
        drift = drift_at(self.equation, flow, x, t)
        load = functionals.energy.load(at)
        return MapState(at, load, contact, functionals, drift, flow.radius(x), produced)

    def essentials(self, y: MapState) -> StoredMap:
        contact, variation = y.contact, y.functionals.variation
        first_scale = self.flow.rho0.profile.scale if self.equation.sources else None
        held = contact.nodes, contact.sites, contact.pinned
        stored = StoredMap(*held, y.produced, variation, first_scale, self.flow.drag, self.spring)
        return stored._replace(first_shares=self.flow.rho0.shares)

    def at_time(self, y: MapState, t: float, meter: Meter) -> MapState:
        at = y.at._replace(t=t)
        functionals = self.family.updated(y.functionals, None, at.x, t)
        drift = drift_at(self.equation, y.flow, at.x, t)
        load = functionals.energy.load(at)
        return y._replace(at=at, load=load, functionals=functionals, drift=drift)

    def unknown(self, y: MapState) -> Array:
        return y.at.x

    def energy(self, y: MapState) -> EnergyValue:
        return y.load.value

    def velocity(self, y: MapState) -> Array:
        """Give b − M⁻¹ ∇E along the walls, by conjugate gradients."""
        metric = y.functionals.metric
        force = -y.load.gradient
        if not isinstance(y.drift, float):
            force += metric @ y.drift
        return metric.solve(force, partial(y.contact.project, y.contact.settle(y.at.x.copy())))

    def norm(self, y: MapState, change: Array) -> float:
        return y.flow.change(y.at, change, y.radius)[0]

    def error_norm(self, y: MapState, error: Array, slack: Array | float) -> float:
        """Give the size of the nodes' ``error``, less any part that is normal to a node's wall.

        The sources' error is added. ``slack`` is not used on a moving mesh.
        """
        assert y.frames is not None
        return self.norm(y, y.contact.project(y.frames, error)) + y.source_error

    def rate_of_change(self, y: MapState, velocity: Array) -> float:
        """Give the rate at which the nodes' motion and the sources change the density."""
        rate = self.norm(y, velocity)
        if self.equation.sources:
            growth = self.implicit.growth_from(y)
            rate += float(np.sum(np.abs(growth.first_rates) @ growth.mass)) / y.rho0.mass
        return rate

    @cached_property
    def stabilised(self) -> StabilisedSteps | None:
        """The stabilised steps on this mesh, or None if the problem allows none.

        They need a constant metric that lumps well, and at most one pressure, which must be a power
        law. In 1D there are none: an implicit step is as cheap there, and better at a front.
        """
        equation = self.equation
        laws = [law for law in self._laws if isinstance(law, PowerLaw)]
        changing = equation.sources or equation.drifts or equation.timed or equation.lags
        if changing or not self.scheme.adapts or self.flow.grid.cell_dim == 1:
            return None
        if (mobility := self._plain_mobility()) is None or not len(self._laws) == len(laws) <= 1:
            return None
        functionals = self.family.at(Variation(None, self.flow.grid.points, 0.0))
        return StabilisedSteps(functionals, laws[0] if laws else None, self.spring, mobility)

    @cached_property
    def saddle_solver(self) -> SaddleSolver:
        """The linear solver of the steps in which cells exchange mass."""
        return SaddleSolver(self.flow, pools_of(self.flow.rho0))

    def _plain_mobility(self) -> float | None:
        """Give the mobility, if it is one number and the metric lumps well, and otherwise None.

        The metric is then close to ρ₀'s lumped mass divided by the mobility.
        """
        table = self.equation.mobility.table if self.equation.mobility else np.ones(1)
        lumps = self.regularizer in ("auto", None) and self.flow.rho0.cell_mass.min() > 0
        return float(table[0]) if lumps and table is not None and table.shape == (1,) else None

    def slow_forces_after(self, y: MapState, before: tuple[Array, ...]) -> tuple[Array, ...]:
        """Add the slow force at ``y`` to those ``before`` it, if any step has a use for them."""
        equation = self.equation
        if not equation.transports or equation.sources:
            return ()
        if not (self.implicit.splits or self.stabilised):
            return ()
        return SlowForces(self.implicit.fast, before).with_latest(y)

    def first_memory(self, y: MapState) -> SolverMemory:
        return SolverMemory(slow_forces=self.slow_forces_after(y, ()))

    def solver(self, start: MapState, memory: SolverMemory, meter: Meter) -> "LagrangianSolver":
        return LagrangianSolver(self, start, memory, meter)


class LagrangianSolver(StepSolver[MapState]):
    """The solver of one step of a ``discretisation`` from ``start``."""

    def __init__(
        self,
        discretisation: LagrangianDiscretisation,
        start: MapState,
        memory: SolverMemory,
        meter: Meter,
    ) -> None:
        self.discretisation, self.meter = discretisation, meter
        factorizer = discretisation.factorizer
        stiff = stiff_cells(discretisation.equation, start)
        if stiff is None or not discretisation.scheme.implicit:
            self.newton = Newton(factorizer, memory.matrix, start.contact, meter)
        else:
            solver = discretisation.saddle_solver
            self.newton = ExchangeNewton(factorizer, solver, start, stiff, meter)
        self.slow = SlowForces(discretisation.implicit.fast, memory.slow_forces)

    def implicit_step(self, step: Step[MapState]) -> MapState:
        return ImplicitSteps(self.discretisation.implicit, self.newton, self.slow).step(step)

    def stabilised_step(self, step: Step[MapState]) -> MapState | None:
        """Take a stabilised step, unless a node may leave a wall, which its stages cannot allow."""
        discretisation, start = self.discretisation, step.start
        may_leave = len(start.contact.nodes) and discretisation.implicit.releases(start)
        if discretisation.stabilised is None or may_leave:
            return None
        velocity = schemes.velocity(step.past) if step.past else discretisation.velocity(start)
        if discretisation.norm(start, velocity) * step.dt < 1e-14:  # the change would be rounding
            return start._replace(frames=start.contact.follow(start.at.x.copy()))
        stepped = discretisation.stabilised.step(step, velocity, self.slow, self.meter)
        end, self.stages = stepped or (None, 0)
        return end

    def damped(self, y: MapState, change: Array) -> Array:
        factor = self.newton.factors.current
        assert factor is not None and y.frames is not None
        load = factor.shift * (y.functionals.metric @ change)
        return factor.solve(y.contact.project(y.frames, load))

    def accept(self, y: MapState) -> tuple[MapState, SolverMemory]:
        """Update what follows the accepted steps: the radius, the walls' sites, the slow forces."""
        matrix = self.newton.factors.kept() if self.newton.keeps_factor(y.contact) else None
        contact = y.contact
        if contact.curved and y.frames is not None:
            contact = contact.slid_to(y.frames.sites)
        slow_forces = self.discretisation.slow_forces_after(y, self.slow.past)
        y = y._replace(radius=y.flow.radius(y.at.x), contact=contact)
        return y, SolverMemory(matrix, slow_forces=slow_forces)
