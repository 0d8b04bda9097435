"""Steps on one mesh: each is solved, checked, and retried until it can be trusted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._density.material import Material
from .._stepping import schemes
from .._stepping.control import Control
from .._stepping.linear import Iterative, Solver, linear_solver
from .._stepping.schemes import EULER, Move, Scheme
from .._terms.term import Discrete, Energy, Load, Spring, Total
from .contact import Contact
from .flowmap import Deformation, FlowMap
from .newton import Iterate, Newton, Problem, StepFailed
from .regularizer import Regularizer, regularize, tether, wall_curvature

_ATTEMPTS = 30
_SOLVED = 0.2  # the error that Newton may leave, over the step's own

Veto = Callable[[Deformation, Contact], str | None]


class Stuck(Exception):
    """No step can be taken. The message is the cause."""


class Trial(NamedTuple):
    point: Iterate
    load: Load
    contact: Contact


class Stepper:
    """The state of a run on one mesh. It changes only when a step is accepted."""

    def __init__(
        self,
        material: Material,
        energy: Energy,
        regularizer: Regularizer,
        scheme: Scheme,
        contact: Contact,
        x: Array | None = None,
        solver: Solver | None = None,
    ) -> None:
        self.material, self.scheme, self.contact = material, scheme, contact
        self.flow = flow = FlowMap(material)
        metric, spring = regularize(flow, regularizer)
        own = energy.on(flow)
        if regularizer == "auto" and (curvature := wall_curvature(flow, contact.walls)) is not None:
            spring = tether(flow, curvature, own.load(flow.deform(flow.grid.points)).gradient)
        springs = [] if spring is None else [Spring(flow, spring)]
        self.energy: Discrete = Total([own, *springs]) if springs else own
        self.springs = Total(springs)
        self.newton = Newton(flow, metric, solver or linear_solver(flow))
        # Linear diffusion keeps every wall wet, and without drift nothing pulls mass off one.
        self.releases = energy.drifts and (material.exponent or 2) > 1
        self.at = flow.deform(material.grid.points if x is None else x)
        self.load = self.energy.load(self.at)
        self.past: list[Move] = []
        self._first_velocity: Array | None = None

    def velocity(self) -> Array:
        if self.past:
            return schemes.velocity(self.past)
        if self._first_velocity is None:
            frames, pattern = self.contact.settle(self.at.x.copy()), self.flow.pattern
            metric = self.newton.metric.copy()
            metric[pattern.diagonal] += 1e-30 * metric.max()
            blocks = pattern.blocks(metric)
            self.contact.restrict(frames, pattern, blocks, np.zeros_like(self.at.x))
            solve = Iterative(self.flow).factor(blocks, 1e-7)
            force = -self.contact.project(frames, self.load.gradient)
            self._first_velocity = np.zeros_like(force) if solve is None else solve(force)
        return self._first_velocity

    def first_step(self, tol: float) -> float:
        """A step over which the solution changes by about the root of ``tol``."""
        rate = self.flow.change(self.at, self.velocity(), self.flow.radius(self.at.x))[0]
        return 0.3 * tol**0.5 / rate if rate > 0 else np.inf

    def step(self, t: float, stop: float, control: Control, veto: Veto) -> float:
        """Take one step from ``t``, not past ``stop``, and give the time that it reaches.

        ``veto`` sees each step that is otherwise good, and may give a cause to shorten it.
        """
        radius, cause = self.flow.radius(self.at.x), "its error was too large"
        for attempt in range(_ATTEMPTS):
            end = control.next_time(t, stop, self.past[0].dt if self.past else np.inf)
            dt = end - t
            if dt <= 1e-14 * t:
                break
            scheme = self.scheme
            if scheme.order == 2 and self.past and dt > 5 * self.past[0].dt:
                scheme = EULER
            try:
                trial = self._solve(scheme, dt, control, radius)
                error = 0.0 if control.fixed else self._error(scheme, dt, trial, radius)
                if error <= control.tol and self._raises_energy(trial) and scheme.order == 2:
                    scheme = EULER
                    trial = self._solve(scheme, dt, control, radius)
                    error = 0.0 if control.fixed else self._error(scheme, dt, trial, radius)
                order = min(scheme.order, max(1, len(self.past)))
                if error > control.tol:
                    control.reject(dt, error, order)
                    continue
                if not self._raises_energy(trial) and (
                    objection := veto(trial.point.at, trial.contact)
                ):
                    cause = objection
                    control.reject(dt, None, order)
                    continue
                self._accept(trial, dt)
            except StepFailed as failure:
                cause = str(failure)
                if control.fixed and not self.scheme.implicit:
                    raise Stuck(
                        f"the explicit scheme is unstable with dt = {control.fixed:g}: {cause}. "
                        "Use a smaller dt, dt=None, or an implicit scheme"
                    ) from None
                control.reject(dt, None, scheme.order)
                continue
            control.accept(dt, error, order, attempt > 0)
            return end
        raise Stuck(f"every step down to dt = {dt:.3g} failed, because {cause}")

    def _raises_energy(self, trial: Trial) -> bool:
        return not trial.load.energy <= self.load.energy + self.load.rounding

    def undo(self) -> None:
        """Take back the latest step."""
        self.at, self.load, self.contact, self.past = self._before

    def _accept(self, trial: Trial, dt: float) -> None:
        self._before = self.at, self.load, self.contact, self.past
        if not self._raises_energy(trial):
            self.past = [Move(dt, trial.point.at.x - self.at.x), *self.past[:1]]
            self.at, self.load, self.contact = trial.point.at, trial.load, trial.contact
            if self.contact.curved:
                self.contact.sites = trial.point.frames.sites
        elif trial.load.energy <= self.load.energy + 10 * self.load.rounding + self.load.noise:
            # At rest, as far as the energy can be told.
            self.past = [Move(dt, np.zeros_like(self.at.x)), *self.past[:1]]
        else:
            raise StepFailed("the energy rose")

    def _solve(self, scheme: Scheme, dt: float, control: Control, radius: float) -> Trial:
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
        goal = (1e-8, 1e-7) if control.fixed else (_SOLVED * control.tol, 1e-2)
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
                    return Trial(point, load, contact)
                contact, releases = left, releases - 1
            problem = Problem(energy, rate, start + lead, force, start, contact, radius)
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

    def _error(self, scheme: Scheme, dt: float, trial: Trial, radius: float) -> float:
        """The local error, without the part that the step's own matrix damps."""
        factor, point = self.newton.factor, trial.point
        assert factor is not None
        if self.past:
            past = self.past[: scheme.order]
            missed = point.at.x - self.at.x - schemes.extrapolate(dt, past)
            load = self.flow.pattern.multiply(self.newton.metric, missed)
            load *= factor.rate * scheme.error_share(dt, past)
        else:
            load = (self.load.gradient - trial.load.gradient) * (factor.rate * dt / 2)
        error = factor.solve(trial.contact.project(point.frames, load))
        return self.flow.change(point.at, error, radius)[0]
