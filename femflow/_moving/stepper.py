"""Steps of the flow map on one mesh."""

from typing import Any, NamedTuple

import numpy as np

from .._compiled import Array, Arrays
from .._density.material import Material
from .._stepping import schemes
from .._stepping.control import Control
from .._stepping.linear import Iterative, Solver, linear_solver
from .._stepping.schemes import Scheme
from .._stepping.stepper import Level, StepFailed, Stepper, Unstable
from .._terms.term import Equation
from .contact import Contact, Frames
from .discrete import Discrete, Load, Spring, Total
from .drift import Drift
from .flowmap import Deformation, FlowMap
from .newton import Factor, Newton, Problem
from .pairs import Pairs
from .pressure import pressure
from .regularizer import Regularizer, regularize, tether, wall_curvature


class Trial(NamedTuple):
    at: Deformation
    load: Load
    contact: Contact
    frames: Frames | None = None  # of the solve that found it


def discretise(equation: Equation, flow: FlowMap) -> Discrete:
    parts = [pressure(flow, law) for law in equation.laws]
    parts += [Drift(flow, term) for term in equation.potentials]
    parts += [Pairs(flow, term) for term in equation.interactions]
    return parts[0] if len(parts) == 1 else Total(parts)


class MapStepper(Stepper[Trial]):
    """The unknown is the nodes' positions."""

    def __init__(
        self,
        material: Material,
        equation: Equation,
        regularizer: Regularizer,
        scheme: Scheme,
        contact: Contact,
        x: Array | None = None,
        solver: Solver | None = None,
    ) -> None:
        super().__init__(scheme)
        self.material = material
        self.flow = flow = FlowMap(material)
        metric, spring = regularize(flow, regularizer)
        own = discretise(equation, flow)
        if regularizer == "auto" and (curvature := wall_curvature(flow, contact.walls)) is not None:
            spring = tether(flow, curvature, own.load(flow.deform(flow.grid.points)).gradient)
        springs = [] if spring is None else [Spring(flow, spring)]
        self.energy: Discrete = Total([own, *springs]) if springs else own
        self.springs = Total(springs)
        self.newton = Newton(flow, metric, solver or linear_solver(flow.grid, flow.pattern))
        # Linear diffusion keeps every wall wet, and without drift nothing pulls mass off one.
        self.releases = equation.drifts and (material.exponent or 2) > 1
        at = flow.deform(material.grid.points if x is None else x)
        self.now = Trial(at, self.energy.load(at), contact)
        self.radius = flow.radius(at.x)
        self._first_velocity: Array | None = None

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
        if self.past:
            return schemes.velocity(self.past)
        if self._first_velocity is None:
            frames, pattern = self.contact.settle(self.at.x.copy()), self.flow.pattern
            metric = self.newton.metric.copy()
            metric[pattern.diagonal] += 1e-30 * metric.max()
            blocks = pattern.blocks(metric)
            self.contact.restrict(frames, pattern, blocks, np.zeros_like(self.at.x))
            solve = Iterative(pattern).factor(blocks, 1e-7)
            force = -self.contact.project(frames, self.load.gradient)
            self._first_velocity = np.zeros_like(force) if solve is None else solve(force)
        return self._first_velocity

    def pace(self) -> float:
        return self.flow.change(self.at, self.velocity(), self.radius)[0]

    def _forces(self) -> Array:
        return self.load.gradient

    def pack(self) -> dict[str, Any]:
        """With the contact, and the matrix whose factor is being reused."""
        contact, factor = self.contact, self.newton.factor
        data = super().pack()
        data |= {"held": contact.nodes, "sites": contact.sites, "fixed": contact.fixed}
        if factor is not None and factor.contact is contact and not self.newton.solver.cheap:
            data |= {"blocks": factor.blocks, "rate": factor.rate, "wasted": factor.wasted}
        return data

    def unpack(self, data: Arrays) -> None:
        super().unpack(data)
        if "blocks" in data and (solve := self.newton.solver.factor(data["blocks"])):
            rate, wasted = float(data["rate"]), int(data["wasted"])
            self.newton.factor = Factor(solve, data["blocks"], rate, self.contact, wasted)

    def _failed(self, failure: StepFailed, control: Control) -> None:
        if control.fixed and not self.scheme.implicit:
            raise Unstable(
                f"the explicit scheme is unstable with dt = {control.fixed:g}: {failure}. "
                "Use a smaller dt, dt=None, or an implicit scheme"
            ) from None

    def _accept(self, trial: Trial, dt: float) -> None:
        super()._accept(trial, dt)
        self.radius = self.flow.radius(self.at.x)
        if self.contact.curved and self.now.frames is not None:
            self.contact.sites = self.now.frames.sites

    def _solve(self, scheme: Scheme, dt: float, goal: tuple[float, float]) -> Trial:
        """Solve the step, again whenever nodes reach a wall or leave one."""
        start, contact = self.at.x, self.contact
        rate, lead = scheme.rate_and_lead(dt, self.past)
        guess = start + schemes.extrapolate(dt, self.past)
        energy: Discrete = self.springs
        if scheme.implicit:
            energy = self.energy.lagged(guess if scheme.order == 2 else start)
        force = None
        if scheme.old_force:
            force = self.load.gradient
            force = force if scheme.implicit else force - self.springs.load(self.at).gradient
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
                    load = point.load if energy is self.energy else self.energy.load(point.at)
                    return Trial(point.at, load, contact, point.frames)
                contact, releases = left, releases - 1
            problem = Problem(energy, rate, start + lead, force, start, contact, self.radius)
            point = self.newton.minimise(problem, self._valid(guess, safe, contact), *goal)
            guess = point.at.x
        raise StepFailed("the contact with a wall did not settle")

    def _valid(self, guess: Array, safe: Array, contact: Contact) -> Deformation:
        """A start for Newton: ``guess``, or as much of the way there as crushes no cell."""
        for share in (1.0, 0.5, 0.0):
            x = guess.copy() if share == 1 else safe + share * (guess - safe)
            if len(contact.nodes):
                pinned = contact.nodes[contact.fixed]
                x[pinned] = safe[pinned]
                contact.settle(x)
            at = self.flow.deform(x)
            if (at.volume > 0.3 * share * self.at.volume).all():
                return at
        raise StepFailed("a cell was crushed against a wall")

    def _error(self, scheme: Scheme, dt: float, trial: Trial) -> float:
        factor = self.newton.factor
        assert factor is not None and trial.frames is not None
        if self.past:
            past = self.past[: scheme.order]
            missed = trial.at.x - self.at.x - schemes.extrapolate(dt, past)
            load = self.flow.pattern.multiply(self.newton.metric, missed)
            load *= factor.rate * scheme.error_share(dt, past)
        else:
            load = (self.load.gradient - trial.load.gradient) * (factor.rate * dt / 2)
        error = factor.solve(trial.contact.project(trial.frames, load))
        return self.flow.change(trial.at, error, self.radius)[0]
