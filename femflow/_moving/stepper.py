"""Steps of the flow map on one mesh."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._density.material import Material
from .._geometry import simplex
from .._geometry.elements import gradient_matrices
from .._stepping import schemes
from .._stepping.control import Control
from .._stepping.linear import Solver
from .._stepping.schemes import STABILISED, Scheme
from .._stepping.stepper import Level, StepFailed, Stepper, Stuck, Unstable
from .._terms.drift import velocity
from .._terms.term import Equation
from . import forms
from .ambient import Ambient
from .contact import Contact, Frames
from .discrete import Constant, Discrete, Load, Spring, Total
from .flowmap import Deformation, FlowMap
from .forecast import forecast, is_calm
from .growth import Growth
from .metric import Metric
from .newton import Factor, Newton, Problem
from .pairs import Pairs
from .potential import Landscape
from .pressure import PowerLaw, pressure
from .regularizer import Regularizer, regularize, tether, wall_curvature
from .stabilised import Stabilised

_STAGE = 0.01  # the work of one, in factorisations
_TURNS = 10.0  # the least gain in a turn, for which holding the slow forces still pays
_STILL = 1e-14  # a change that is rounding
_WORN = 1.0  # the range of log J from which a new mesh resolves a field better
_CORRECTIONS = 4  # of the sources, the drift and the mobility, which a step takes from its guess


class Body(NamedTuple):
    """The mass on the mesh, which only sources change."""

    flow: FlowMap
    energy: Discrete
    local: Array | None  # each cell's share of the metric at a mobility of 1, if it will be needed
    metric: Metric


class Trial(NamedTuple):
    at: Deformation
    load: Load
    contact: Contact
    body: Body
    drift: Array | float  # b, at the nodes
    frames: Frames | None = None  # of the solve that found it
    error: float = 0.0  # in the sources' work
    produced: float = 0.0  # the mass that they add in the step


def discretise(equation: Equation, flow: FlowMap) -> Discrete:
    parts = [pressure(flow, law) for law in equation.laws]
    parts += [Landscape(flow, term) for term in equation.potentials]
    parts += [Ambient(flow, medium) for medium in equation.media]
    parts += [Pairs(flow, term) for term in equation.interactions]
    return parts[0] if len(parts) == 1 else Total(parts)


class MapStepper(Stepper[Trial]):
    """The unknown is the nodes' positions."""

    renewable = False  # whether it is given a new mesh when it gets stuck

    def __init__(
        self,
        material: Material,
        equation: Equation,
        regularizer: Regularizer,
        scheme: Scheme,
        contact: Contact,
        t: float,
        x: Array | None = None,
        solver: Solver | None = None,
        stored: Array | None = None,
    ) -> None:
        """``stored`` is the spring's matrix, which a resumed run cannot always work out."""
        super().__init__(scheme, t, equation.closed)
        self.equation, flow = equation, FlowMap(material)
        drag, spring = regularize(flow, regularizer)
        own, points = discretise(equation, flow), material.grid.points
        if regularizer == "auto" and (curvature := wall_curvature(flow, contact.walls)) is not None:
            spring = tether(flow, curvature, own.load(flow.deform(points, t)).gradient)
        self._spring = spring = spring if stored is None else stored
        springs = [] if spring is None else [Spring(flow, spring)]
        self.springs = Total(springs)
        self.newton = Newton(flow, solver)
        # Linear diffusion keeps every wall wet, and without drift nothing pulls mass off one.
        # A field needs the whole domain.
        self.releases = equation.drifts and (material.exponent or 2) > 1 and not equation.media
        self._varies = bool(equation.mobility and not equation.mobility.uniform)
        at, local = flow.deform(points if x is None else x, t), flow.cell_matrices
        if np.any(drag):
            local = local + gradient_matrices(forms.laplacian, flow.grid, drag)
        energy = Total([own, *springs]) if springs else own
        kept = local if self._varies or equation.sources else None
        body = Body(flow, energy, kept, self._metric(flow, local, at.x, t))
        self.now = Trial(at, energy.load(at), contact, body, self._drift(at.x, t, material))
        self.radius = flow.radius(at.x)
        self._velocity: tuple[list[schemes.Move], Array] | None = None
        parts = own.parts if isinstance(own, Total) else [own]
        self._laws = parts[: len(equation.laws)]
        self._fast = Total([*self._laws, *springs])
        self._treated = all(term.treatment == "implicit" for term in equation.interactions)
        summed = bool(equation.interactions or equation.media)
        self._costly = bool(self._laws) and summed and self._treated
        self._plain = regularizer in ("auto", None) and material.cell_mass.min() > 0
        self.slow: list[Array] = []  # the forces but for pressure and springs, the latest first
        self._remember()

    def _metric(self, flow: FlowMap, local: Array, x: Array, t: float) -> Metric:
        mobility, material = self.equation.mobility, flow.material
        if mobility is None:
            return Metric(flow.pattern, local, None)
        centres = (x[flow.cells].mean(axis=1) + material.origin).T.copy()
        rho = material.cell_mass / np.abs(simplex.volumes(x, flow.cells))
        return Metric(flow.pattern, local, mobility.at(centres, t, rho))

    def _drift(self, x: Array, t: float, material: Material) -> Array | float:
        drifts = self.equation.velocities
        return velocity(drifts, x + material.origin, t) if drifts else 0.0

    @property
    def flow(self) -> FlowMap:
        return self.now.body.flow

    @property
    def material(self) -> Material:
        return self.flow.material

    @property
    def energy(self) -> Discrete:
        return self.now.body.energy

    @property
    def at(self) -> Deformation:
        return self.now.at

    @property
    def load(self) -> Load:
        return self.now.load

    @property
    def contact(self) -> Contact:
        return self.now.contact

    def unknown(self, trial: Trial) -> Array:
        return trial.at.x

    def level(self, trial: Trial) -> Level:
        return Level(trial.load.energy, trial.load.rounding, trial.load.noise)

    def velocity(self) -> Array:
        if self._velocity is None or self._velocity[0] is not self.past:
            found = schemes.velocity(self.past) if self.past else self._impulse()
            self._velocity = self.past, found
        return self._velocity[1]

    def _impulse(self) -> Array:
        along = partial(self.contact.project, self.contact.settle(self.at.x.copy()))
        return self.now.body.metric.solve(self._force(self.now), along)

    def _force(self, trial: Trial) -> Array:
        """The metric times the velocity, but for the walls."""
        drift = trial.drift
        return -trial.load.gradient + (0 if isinstance(drift, float) else trial.body.metric @ drift)

    def _pace(self) -> float:
        pace = self.flow.change(self.at, self.velocity(), self.radius)[0]
        if self.equation.sources:
            growth = Growth(self.equation, self.material)
            rates = growth.rates(self.at.x, self.t, np.ones(len(growth.mass)))
            pace += float(growth.mass @ np.abs(rates)) / self.material.mass
        return pace

    def _forces(self) -> Array:
        return self.load.gradient

    def pack(self) -> dict[str, Any]:
        """With the contact, and the matrix whose factor is being reused."""
        contact, factor = self.contact, self.newton.factor
        data = super().pack()
        data |= {
            "held": contact.nodes,
            "sites": contact.sites,
            "fixed": contact.fixed,
            "slow": self.slow,
        }
        if self._spring is not None and not self.closed:
            data |= {"spring": self._spring}
        if factor is not None and factor.contact is contact and not self.newton.solver.cheap:
            data |= {"blocks": factor.blocks, "rate": factor.rate, "wasted": factor.wasted}
        return data

    def unpack(self, data: Arrays) -> None:
        super().unpack(data)
        self.slow = list(data.get("slow", []))
        if "blocks" in data and (solve := self.newton.solver.factor(data["blocks"])):
            rate, wasted = float(data["rate"]), int(data["wasted"])
            self.newton.factor = Factor(solve, data["blocks"], rate, self.contact, wasted)

    @cached_property
    def _explicit(self) -> Stabilised | None:
        """What takes stabilised steps, if the scheme and the terms allow them."""
        equation, laws = self.equation, [p for p in self._laws if isinstance(p, PowerLaw)]
        mobility = equation.mobility.table if equation.mobility else np.ones(1)
        moves_alone = not (equation.sources or equation.velocities or equation.timed)
        if self.flow.grid.dim == 1:  # there an implicit step is as cheap, and better at a front
            return None
        if not (self.scheme.optional and self._plain and moves_alone and self._treated):
            return None
        if mobility is None or mobility.shape != (1,) or not len(equation.laws) == len(laws) <= 1:
            return None
        return Stabilised(
            self.flow,
            laws[0] if laws else None,
            self._spring,
            self.now.body.metric,
            float(mobility[0]),
        )

    def _slow_force(self, trial: Trial) -> Array:
        return self._fast.load(trial.at).gradient - trial.load.gradient

    def _remember(self) -> None:
        if self.equation.drifts and not self.equation.sources and (self._costly or self._explicit):
            self.slow = [self._slow_force(self.now), *self.slow[:2]]

    def _stabilised(self, dt: float, end: float) -> Trial | None:
        explicit, contact, start = self._explicit, self.contact, self.at.x
        if explicit is None or (self.releases and len(contact.nodes)):
            return None
        if self.pace() * dt < _STILL:
            return self.now._replace(frames=contact.follow(start.copy()))
        foretold = forecast(self.slow, self.past, dt, explicit.mass) if self.slow else (0.0, 0.0)
        if foretold is None or (count := explicit.stages(self.at, dt)) is None:
            return None
        speed = schemes.extrapolate(dt, self.past) / dt if self.past else self.velocity()
        first = self.velocity()
        force, rise = explicit.unlumped(first), 2 * explicit.unlumped(speed - first)
        x = start.copy()
        if arrived := contact.arrivals(start, start + dt * speed):
            contact, nodes, hit = arrived
            x[nodes] = hit
        x = explicit.step(
            x, contact, contact.follow(x), dt, count, force + foretold[0], rise + foretold[1]
        )
        self.newton.work += _STAGE * count
        if not np.isfinite(x.sum()) or contact.arrivals(start, x):
            return None
        frames = contact.follow(x)
        at = self.flow.deform(x, end)
        if not (at.volume > 0.2 * self.at.volume).all():
            return None
        load = self.energy.load(at)
        good = np.isfinite(load.energy + load.gradient.sum())
        return Trial(at, load, contact, self.now.body, 0.0, frames) if good else None

    def _failed(self, failure: Exception, control: Control) -> None:
        if control.fixed and not self.scheme.implicit:
            raise Unstable(
                f"the explicit scheme is unstable with dt = {control.fixed:g}: {failure}. "
                "Use a smaller dt, dt=None, or an implicit scheme"
            ) from None

    def _accept(self, trial: Trial, dt: float) -> None:
        worn = self.renewable and self.equation.media and np.ptp(np.log(self.at.jacobian)) > _WORN
        if worn and self._raises_energy(trial):
            raise Stuck("the field's energy can fall no further on this mesh")
        super()._accept(trial, dt)
        self._remember()
        self.radius = self.flow.radius(self.at.x)
        if self.contact.curved and self.now.frames is not None:
            self.contact.sites = self.now.frames.sites

    def _solve(self, scheme: Scheme, dt: float, end: float, goal: tuple[float, float]) -> Trial:
        """Sources, a drift and a mobility act where the nodes are expected, until that holds."""
        guess = self.at.x + scheme.guess(dt, self.past)
        body, equation = self.now.body, self.equation
        if not (equation.sources or equation.velocities or self._varies):
            if scheme.implicit and (trial := self._by_turns(scheme, dt, end, goal, guess)):
                return trial
            return self._minimise(scheme, dt, end, goal, guess, body, 0.0)
        growth = Growth(equation, self.material) if equation.sources else None
        trial, expected = None, self._valid(guess, self.at.x, self.contact, end).x
        for _ in range(_CORRECTIONS):
            factors, error = growth.over(self.at, expected, end) if growth else (None, 0.0)
            drift = self._drift(expected, end, self.material)
            if trial is not None:
                assumed, missed = body.flow.material, 0.0
                if factors is not None:
                    gap = self.material.cell_mass * factors - assumed.cell_mass
                    missed = float(np.abs(gap).sum()) / assumed.mass
                if equation.velocities:
                    missed += body.flow.change(
                        trial.at, dt * np.subtract(drift, trial.drift), self.radius
                    )[0]
                if missed <= max(goal[0], 1e-6) or not scheme.implicit:
                    return trial._replace(drift=drift)
            body = self._body(factors, expected, end)
            trial = self._minimise(scheme, dt, end, goal, guess, body, drift)
            if factors is not None:
                produced = float(self.material.cell_mass @ (factors - 1))
                trial = trial._replace(error=error, produced=produced)
            guess = expected = trial.at.x
        raise StepFailed("the sources or the drift did not settle")

    def _by_turns(
        self, scheme: Scheme, dt: float, end: float, goal: tuple[float, float], guess: Array
    ) -> Trial | None:
        """Where the pressure is stiff and the rest is not, iterate with the rest held still."""
        if not (
            self.slow
            and self._costly
            and is_calm(self.slow, self.past, _TURNS * dt, self.flow.node_mass)
        ):
            return None
        force, body, missed = self.slow[0], self.now.body, np.inf
        if len(self.slow) > 1 and self.past:
            force = force + dt / self.past[0].dt * (force - self.slow[1])
        for _ in range(_CORRECTIONS):
            held = Total([self._fast, Constant(-force, self.at.x)])
            trial = self._minimise(scheme, dt, end, goal, guess, body, 0.0, held)
            assert self.newton.factor and trial.frames
            assumed, force, guess = force, self._slow_force(trial), trial.at.x
            move = self.newton.factor.solve(trial.contact.project(trial.frames, force - assumed))
            missed, before = self.flow.change(trial.at, move, self.radius)[0], missed
            if missed <= goal[0]:
                return trial
            if missed > before / _TURNS:
                break
        return None

    def _body(self, factors: Array | None, x: Array, t: float) -> Body:
        """With the cells' masses multiplied by ``factors``, and the mobility at ``x`` and ``t``."""
        flow, energy, local, metric = self.now.body
        if factors is not None and local is not None:
            flow, local = flow.grown(factors), local * factors[:, None, None]
            energy = energy.on(flow)
        return Body(
            flow, energy, local, metric if local is None else self._metric(flow, local, x, t)
        )

    def _minimise(
        self,
        scheme: Scheme,
        dt: float,
        end: float,
        goal: tuple[float, float],
        guess: Array,
        body: Body,
        drift: Array | float,
        instead: Discrete | None = None,
    ) -> Trial:
        """Solve the step, again whenever nodes reach a wall or leave one."""
        start, contact, metric = self.at.x, self.contact, body.metric
        rate, lead = scheme.rate_and_lead(dt, self.past)
        energy: Discrete = self.springs
        if scheme.implicit:
            energy = instead or body.energy.lagged(guess if scheme.order == 2 else start)
        force, carried = None, drift
        if scheme.old_force:
            force, carried = self.load.gradient, self.now.drift
            force = force if scheme.implicit else force - self.springs.load(self.at).gradient
            if scheme.implicit:
                carried, metric = carried + drift, metric.midway(self.now.body.metric)
        anchor, self.newton.flow = start + lead + carried / rate, body.flow
        safe, point, releases = start, None, 2 if self.releases else 0
        for _ in range(12):
            arrived = contact.arrivals(start, guess)
            if arrived is not None:
                contact, nodes, hit = arrived
                guess, safe = guess.copy(), safe.copy()
                guess[nodes] = safe[nodes] = hit
            elif point is not None:
                left = contact.released(point.frames, point.residual) if releases else contact
                if left is contact:
                    load = point.load if energy is body.energy else body.energy.load(point.at)
                    return Trial(point.at, load, contact, body, drift, point.frames)
                contact, releases = left, releases - 1
            problem = Problem(energy, metric, end, rate, anchor, force, start, contact, self.radius)
            point = self.newton.minimise(problem, self._valid(guess, safe, contact, end), *goal)
            guess = point.at.x
        raise StepFailed("the contact with a wall did not settle")

    def _valid(self, guess: Array, safe: Array, contact: Contact, t: float) -> Deformation:
        """A start for Newton: ``guess``, or as much of the way there as crushes no cell."""
        for share in (1.0, 0.5, 0.0):
            x = guess.copy() if share == 1 else safe + share * (guess - safe)
            if len(contact.nodes):
                pinned = contact.nodes[contact.fixed]
                x[pinned] = safe[pinned]
                contact.settle(x)
            at = self.flow.deform(x, t)
            if (at.volume > 0.3 * share * self.at.volume).all():
                return at
        raise StepFailed("a cell was crushed against a wall")

    def _error(self, scheme: Scheme, dt: float, trial: Trial) -> float:
        factor, metric = self.newton.factor, trial.body.metric
        assert trial.frames is not None
        if self.past:
            past = self.past[: scheme.order]
            error = trial.at.x - self.at.x - schemes.extrapolate(dt, past)
            error *= scheme.error_share(dt, past)
        else:
            error = (self._force(trial) - self._force(self.now)) * (dt / 2)
        if scheme is STABILISED and self._explicit:
            error = error if self.past else error / self._explicit.mass[:, None]
            error = trial.contact.project(trial.frames, error)
        else:
            assert factor is not None
            load = factor.rate * (metric @ error if self.past else error)
            error = factor.solve(trial.contact.project(trial.frames, load))
        return self.flow.change(trial.at, error, self.radius)[0] + trial.error
