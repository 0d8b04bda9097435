"""An implicit step of the flow map: the minimum of ½ σ ‖x − a‖²_M + E(x), along the walls.

Three loops surround Newton's method. A step uses at most one of the first two, with the third
inside it.

1. Sources, a drift and a varying mobility are evaluated where the nodes are expected to go. That is
   repeated until the growth and the drift agree with where the nodes do go.
2. Costly forces that change slowly are held constant. That is repeated until they agree with the
   forces at the solution.
3. Nodes that reach a wall are put on it, and those that a wall pulls at are let go.
"""

import numpy as np

from .._compiled import Array
from .._stepping.discretisation import Step, StepFailed
from .._stepping.work import Price
from .._terms.equation import Equation
from .contact import Contact
from .energy import ConstantForce, DiscreteEnergy, EnergySum
from .exchange import amounts_after
from .flowmap import Deformation
from .forecast import SlowForces
from .functionals import FunctionalFamily
from .growth import Growth
from .newton import Minimisation, Newton
from .saddle import ExchangeNewton
from .state import Functionals, MapState, drift_at
from .support_field import SourceFields

_CORRECTIONS = 4  # the most rounds of either outer loop, each of which gains an order in dt
_SPLIT_GAIN = 10.0  # the least gain in a round, for which holding the slow forces still pays
_CONTACT_ROUNDS = 12  # the most rounds of the third loop
_RELEASES = 2  # the most rounds of the third loop that let nodes go
_GROWTH = Price(600, 1.2)  # the cost of integrating the sources over a step, per cell


class ImplicitProblem:
    """What all the implicit steps on one mesh share.

    ``springs`` is the regularizer's energy, which even the explicit scheme takes implicitly.
    ``fast`` is the energy of the pressure and the springs. If the step ``splits``, all other forces
    may be held constant in it.
    """

    def __init__(
        self,
        equation: Equation,
        family: FunctionalFamily,
        springs: DiscreteEnergy,
        fast: DiscreteEnergy,
    ) -> None:
        self.equation, self.family, self.springs, self.fast = equation, family, springs, fast
        costly = equation.interactions or equation.field_equations
        # Near a focus that is close to equilibrium, the attraction is as fast as the pressure.
        has_focus = family.flow.emphasis is not None
        self.splits = bool(equation.laws and costly) and not (equation.lags or has_focus)
        self.fields = SourceFields(equation, family.flow)
        self._growth: Growth | None = None

    def growth_from(self, state: MapState) -> Growth:
        """Give the growth in a step from this state, whose first rates serve every attempt."""
        if self._growth is None or self._growth.start is not state.at:
            self._growth = Growth(self.equation, state.flow, state.at, self.fields)
        return self._growth

    def releases(self, state: MapState) -> bool:
        """Say whether mass can leave a wall.

        It cannot under linear diffusion, which keeps the wall wet, or where a field needs the mesh
        to fill the domain. A drop leaves a wall only by draining from it.
        """
        degenerate = state.rho0.keeps_fronts and not state.rho0.on_nodes
        return self.equation.transports and degenerate and not self.equation.fills_domain


class ImplicitSteps:
    """Implicit steps of a ``problem``, solved by ``newton`` with the ``slow`` forces forecast."""

    def __init__(self, problem: ImplicitProblem, newton: Newton, slow: SlowForces) -> None:
        self.problem, self.newton, self.slow = problem, newton, slow
        self.equation = problem.equation

    def step(self, step: Step[MapState]) -> MapState:
        """Give the end of the ``step``, or raise ``StepFailed``."""
        functionals = step.start.functionals
        guess = step.start.at.x + step.predicted_change()
        if self.equation.drifts or functionals.variation is not None:
            return self._after_exchange(self._with_lagged_coefficients(step, guess))
        if step.scheme.implicit and (state := self._with_slow_forces_held(step, guess)):
            return state
        return self._minimise(step, guess, functionals, 0.0)

    def _after_exchange(self, state: MapState) -> MapState:
        """Give the ``state`` with the masses that its cells have after any exchange in the step."""
        if not isinstance(self.newton, ExchangeNewton):
            return state
        at = state.at
        factors = amounts_after(state.rho0, self.newton.exchanged, self.newton.solver.pools)
        functionals = self.problem.family.updated(state.functionals, factors, at.x, at.t)
        self.newton.meter.evaluated(functionals.energy.cost)
        return state._replace(functionals=functionals, load=functionals.energy.load(at))

    def _with_lagged_coefficients(self, step: Step[MapState], guess: Array) -> MapState:
        """Run the first loop, a fixed-point iteration on the path that the nodes take."""
        start, equation = step.start, self.equation
        growth = self.problem.growth_from(start) if equation.sources else None
        state = None
        expected = _uncrushed(step, guess, start.at.x, start.contact).x
        factors, error, outdated = None, 0.0, True
        for _ in range(_CORRECTIONS):
            if growth and outdated:
                factors, error = growth.integrated(expected, step.end)
                self.newton.meter.cost += _GROWTH.of(len(growth.mass))
            drift = drift_at(equation, start.flow, expected, step.end)
            if state is not None and self._holds(step, state, factors, drift):
                return state._replace(drift=drift)
            functionals = self.problem.family.updated(
                start.functionals, factors, expected, step.end
            )
            state = self._minimise(step, guess, functionals, drift)
            if growth and factors is not None:
                strayed = _in_cells(state.at, state.at.x - expected, start.flow.cells)
                outdated = growth.sensitivity(factors, step.dt) * strayed > step.tolerance.absolute
                produced = start.produced + growth.produced(factors)
                state = state._replace(source_error=error, produced=produced)
            guess = expected = state.at.x
        raise StepFailed("the sources or the drift did not settle")

    def _holds(
        self, step: Step[MapState], state: MapState, factors: Array | None, drift: Array | float
    ) -> bool:
        """Say whether the growth ``factors`` and the ``drift`` are those that ``state`` assumed."""
        missed = 0.0
        if factors is not None:
            gap = step.start.rho0.cell_mass * factors - state.rho0.cell_mass * state.rho0.amounts
            missed += float(np.abs(gap).sum()) / state.rho0.mass
        if self.equation.drifts:
            move = step.dt * np.subtract(drift, state.drift)
            missed += state.flow.change(state.at, move, step.start.radius)[0]
        return missed <= max(step.tolerance.absolute, 1e-6) or not step.scheme.implicit

    def _with_slow_forces_held(self, step: Step[MapState], guess: Array) -> MapState | None:
        """Run the second loop. Give None if there are no slow forces, or they prove too stiff."""
        slow, start = self.slow, step.start
        if not (self.problem.splits and slow.past):
            return None
        if not slow.are_calm(step.past, _SPLIT_GAIN * step.dt, start.flow.node_mass):
            return None
        force = slow.extrapolated(step.past, step.dt)
        missed = np.inf
        for _ in range(_CORRECTIONS):
            held = EnergySum([slow.fast, ConstantForce(-force, start.at.x)])
            state = self._minimise(step, guess, start.functionals, 0.0, held)
            factor = self.newton.factors.current
            assert factor is not None and state.frames is not None
            assumed, force, guess = force, slow.at(state), state.at.x
            move = factor.solve(state.contact.project(state.frames, force - assumed))
            missed_before = missed
            missed = state.flow.change(state.at, move, step.start.radius)[0]
            if missed <= step.tolerance.absolute:
                return state
            if missed > missed_before / _SPLIT_GAIN:
                break
        return None

    def _minimisation(
        self,
        step: Step[MapState],
        guess: Array,
        functionals: Functionals,
        drift: Array | float,
        energy: DiscreteEnergy | None,
    ) -> Minimisation:
        """Give the scheme's minimisation, with ``energy``, if given, in place of the true one.

        A drift moves the anchor by b / σ. The trapezoidal rule adds the start's force and drift.
        """
        start, scheme, metric = step.start, step.scheme, functionals.metric
        shift, offset = step.shift_and_offset()
        force = start.load.gradient if scheme.old_force else None
        if not scheme.implicit:
            energy, drift = self.problem.springs, start.drift
            force = start.load.gradient - energy.load(start.at).gradient
        elif scheme.old_force:
            drift, metric = drift + start.drift, metric.midway(start.functionals.metric)
        energy = energy or functionals.energy.lagged(guess if scheme.order == 2 else start.at.x)
        anchor = start.at.x + offset + drift / shift
        return Minimisation(
            functionals.flow,
            energy,
            metric,
            step.end,
            shift,
            anchor,
            force,
            start.at.x,
            start.contact,
            step.start.radius,
        )

    def _minimise(
        self,
        step: Step[MapState],
        guess: Array,
        functionals: Functionals,
        drift: Array | float,
        energy: DiscreteEnergy | None = None,
    ) -> MapState:
        """Run the third loop, an active-set method for the contact with the walls."""
        problem = self._minimisation(step, guess, functionals, drift, energy)
        start = step.start
        contact, safe = start.contact, start.at.x
        minimum = None
        releases = _RELEASES if self.problem.releases(start) else 0
        for _ in range(_CONTACT_ROUNDS):
            if (arrived := contact.arrivals(start.at.x, guess)) is not None:
                contact, nodes, hits = arrived
                guess, safe = guess.copy(), safe.copy()
                guess[nodes] = safe[nodes] = hits
            elif minimum is not None:
                remaining = (
                    contact.released(minimum.frames, minimum.residual) if releases else contact
                )
                if remaining is contact:
                    load = minimum.load
                    if problem.energy is not functionals.energy:
                        load = functionals.energy.load(minimum.at)
                        self.newton.meter.evaluated(functionals.energy.cost)
                    solved = minimum.at, load, contact, functionals, drift
                    return MapState(*solved, start.radius, start.produced, minimum.frames)
                contact, releases = remaining, releases - 1
            first = _uncrushed(step, guess, safe, contact)
            minimum = self.newton.minimise(problem._replace(contact=contact), first, step.tolerance)
            guess = minimum.at.x
        raise StepFailed("the contact with a wall did not settle")


def _in_cells(at: Deformation, move: Array, cells: Array) -> float:
    """Give the largest ``move`` of the nodes, measured in cells.

    For each cell, that is the sum over its nodes of the move along the node's altitude, divided by
    that altitude.
    """
    return float(np.abs(np.einsum("cai,cai->ca", at.gradients, move[cells])).sum(axis=1).max())


def _uncrushed(step: Step[MapState], guess: Array, safe: Array, contact: Contact) -> Deformation:
    """Give a start for Newton's method, on the way from ``safe`` to ``guess``.

    It goes all of the way, half of it or none, whichever is the first to crush no cell.
    """
    for share in (1.0, 0.5, 0.0):
        x = guess.copy() if share == 1 else safe + share * (guess - safe)
        if len(contact.nodes):
            pinned = contact.nodes[contact.pinned]
            x[pinned] = safe[pinned]
            contact.settle(x)
        at = step.start.flow.deform(x, step.end)
        if (at.volume > 0.3 * share * step.start.at.volume).all():
            return at
    raise StepFailed("a cell was crushed against a wall")
