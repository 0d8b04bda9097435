"""The Lagrangian method: steps of the flow map, and new meshes when they are needed."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.reference import ReferenceDensity
from .._density.sampling import Density
from .._density.snapshot import Snapshot, together
from .._density.tracers import Tracers
from .._errors import InputError, warn
from .._geometry.walls import WALL, Walls
from .._space.geometry import Geometry
from .._stepping.control import StepControl
from .._stepping.discretisation import EnergyValue
from .._stepping.integrator import Integrator, Stuck, Unstable
from .._stepping.linear import Solver
from .._stepping.method import HistoryRow, Method
from .._stepping.schemes import Increment, Scheme
from .._stepping.work import Price, Work
from .._terms.equation import Equation
from . import assembly
from .contact import Contact
from .discretisation import LagrangianDiscretisation
from .flowmap import FlowMap
from .regularizer import Laplacian, Regularizer, check_drag
from .remesh import monitor, support
from .remesh.monitor import Finding, MeshMonitor
from .remesh.noise import Noise
from .remesh.remesher import Remesher, RemeshFailed
from .state import MapState
from .tracers import MovingTracers
from .weak import WeakFlowMap

_MOST_ENERGY_ADDED = 0.008  # of the energy at a remeshing, over its fall so far; the promise is 1%
_RELAXING, _RELAXATIONS = 1e-4, 100  # the tolerance and the most steps that take back any more
_SQUEEZED = 1.007  # the most that a start may be, over its ceiling; the promise is 1%
_JAMMED = 8.0  # the distortion, in the monitor's terms, at which a mesh that must stay is jammed
_WORN = 1.0  # the range of log J from which a new mesh resolves a field better
_CHECKS = Price(400, 0.15)  # of what a step does beside its solve, by the cells


@dataclass(frozen=True)
class MovingOptions:
    """``replaceable`` says that the fixed mesh takes the mass if this one gets stuck."""

    scheme: Scheme
    regularizer: Regularizer
    remesh: bool
    max_nodes: int
    replaceable: bool
    weak: bool  # whether scikit-fem assembles every term


class MovingMesh(Method):
    """``begin`` or ``unpack`` gives it its mass. Each mesh has its own discretisation."""

    moving = True
    integrator: Integrator[MapState]
    first_energy: float
    first_mass: float

    def __init__(
        self,
        geometry: Geometry,
        walls: Walls,
        equation: Equation,
        options: MovingOptions,
        work: Work,
    ) -> None:
        self.geometry, self.walls, self.equation = geometry, walls, equation
        self.options, self.work = options, work
        whole = bool(equation.field_equations)
        self.remesher = Remesher(geometry.domain, walls, options.max_nodes, whole, work)
        self.remeshed_at = np.inf
        self.produced = 0.0  # the mass that sources have added since t = 0
        self._finding: Finding | None = None
        self._warned = False
        self._tracers: MovingTracers | None = None

    @property
    def state(self) -> MapState:
        return self.integrator.state

    def begin(self, rho0: ReferenceDensity, density: Density | None) -> None:
        """Raises ``RemeshFailed`` if the support needs a mesh of its own, and none is found."""
        contact = Contact.filling(self.walls)
        walled = bool((self.geometry.kinds == WALL).all()) and not self.equation.field_equations
        if self.options.remesh and support.has_empty_region(rho0, walled):
            rho0, contact = self.remesher.fit(rho0, density)
        elif not len(contact.front_nodes):
            rho0 = support.flatten_if_singular(rho0)
        self._refuse_idle_nodes(rho0)
        self._use(rho0, contact, 0.0, rho0.grid.points)
        if (drag := self.state.flow.drag) is not None:
            check_drag(self.state.flow, drag)
        if self.equation.ceilings:  # a mesh of the support may squeeze the cells at its edge
            most = _SQUEEZED * min(term.level for term in self.equation.ceilings)
            self._relax(lambda: self.history_row().max_density <= most, np.inf)
            self.integrator.past = []
        self.first_energy, self.first_mass = self.history_row()[:2]

    def _refuse_idle_nodes(self, rho0: ReferenceDensity) -> None:
        """A node with no mass round it moves only if a regularizer carries it along."""
        regularizer = self.options.regularizer
        carried = regularizer is not None
        if isinstance(regularizer, Laplacian):
            carried = regularizer.eps > 0 and not regularizer.weighted
        if not carried and not rho0.grid.gather(rho0.cell_mass).min() > 0:
            raise InputError(
                "The density is zero round some nodes, and nothing would move them. Use "
                "remesh=True, or a regularizer that is not weighted."
            )

    def _use(
        self,
        rho0: ReferenceDensity,
        contact: Contact,
        t: float,
        x: Array,
        solver: Solver | None = None,
        stored: Arrays | None = None,
    ) -> None:
        """Go on from the time ``t`` on this reference mesh, with its nodes at ``x``."""
        scheme, regularizer = self.options.scheme, self.options.regularizer
        flow = (WeakFlowMap if self.options.weak else FlowMap)(rho0)
        self.discretisation = LagrangianDiscretisation(
            flow, self.equation, regularizer, scheme, self.work, solver
        )
        state = self.discretisation.begin(contact, t, x, stored)
        self.integrator = Integrator(self.discretisation, scheme, t, state, self.work)
        self.monitor = MeshMonitor(rho0, self.remesher.sizing)

    def carry(self, tracers: Sequence[Tracers | None]) -> None:
        if tracers[0] is not None:
            self._tracers = MovingTracers(tracers[0].seeds, self.walls)
            self._tracers.attach(self.state)

    def check(self) -> None:
        self.state.functionals.energy.check(self.state.at)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.state.load.energy + self.state.load.gradient.sum()))

    def advance(self, stop: float, control: StepControl) -> bool:
        """A mesh is replaced after a step that leaves a fault in it, or if no step can be taken."""
        remeshed, dt = False, control.dt
        try:
            self._step(stop, control)
        except Stuck as stuck:
            if (
                not self._can_remesh(self.state)
                or isinstance(stuck, Unstable)
                or not self.integrator.past
            ):
                raise
            try:
                self.remesh(str(stuck))
                self.integrator.past, control.dt, remeshed = [], dt, True
                self._step(stop, control)
            except Stuck:
                raise stuck from None
        fault = self._finding if self._finding and self._finding.severity > 1 else None
        if self._can_remesh(self.state) and (fault or self._rests_with_noise(stop)):
            self.remesh(self._describe(fault) if fault else "the mesh came to rest", not fault)
            remeshed = True
        self.remeshed_at = self.integrator.t if remeshed else self.remeshed_at
        return remeshed

    def hold(self, until: float) -> None:
        """Let the time pass, in a closed flow whose density is at rest."""
        self.integrator.past = [Increment(until - self.integrator.t, 0 * self.state.at.x)]
        self._set_clock(until)

    def set_time(self, t: float) -> None:
        self.integrator.t = t
        self.integrator.state = self.discretisation.at_time(self.state, t)

    def restart(self, t: float) -> None:
        super().restart(t)
        self.discretisation.slow.past = []
        self.discretisation.accept(self.state)

    def _set_clock(self, t: float) -> None:
        """Set the time of a closed flow, whose data do not depend on it."""
        self.integrator.t = t
        self.integrator.state = self.state._replace(at=self.state.at._replace(t=t))

    def _step(self, stop: float, control: StepControl) -> None:
        self._finding, old_front = None, self.state.contact.front
        self.integrator.step(stop, control, partial(self._veto, control=control))
        self.work.cost += _CHECKS.of(len(self.state.flow.cells))
        self.produced += self.state.produced
        if self._tracers:
            self._tracers.follow(self.state, old_front)

    def _rests_with_noise(self, stop: float) -> bool:
        """Say whether a run that has been remeshed is coming to rest with noise in its cells.

        One more transfer smooths that away. Sliding nodes bring some back, so it is sought only
        once the time has doubled, and in single cells also at a ``stop``, where it would be seen.
        """
        state, t = self.state, self.integrator.t
        if state.flow.grid.cell_dim == 1 or state.rho0.exponent is None:
            return False
        is_due = t >= 2 * self.remeshed_at
        if len(state.contact.front_nodes) or not (is_due or t == stop > self.remeshed_at):
            return False
        noise = Noise.of(state.flow, state.at, *self.integrator.past[0], t)
        return noise.stands_out or (is_due and noise.is_widespread)

    def _can_remesh(self, state: MapState) -> bool:
        """In 3D, only a support that fills the domain gets a new mesh."""
        solid_with_front = self.walls.grid.cell_dim == 3 and len(state.contact.front_nodes) > 0
        return self.options.remesh and not solid_with_front

    def _veto(self, trial: MapState, control: StepControl) -> str | None:
        """A cause to shorten the step to ``trial``: it takes a fault of the mesh too far."""
        if self.integrator.raises_energy(trial):  # the step will be dropped
            fields = self.options.remesh and self.equation.field_equations
            if fields and np.ptp(np.log(self.state.at.jacobian)) > _WORN:
                raise Stuck("the field's energy can fall no further on this mesh")
            return None
        if not (self._can_remesh(self.state) and self._can_remesh(trial)):
            return self._veto_without_remeshing(trial, control)
        self._finding = self.monitor.inspect(trial.at, trial.contact)
        return self._describe(self._finding) if self._finding.severity > monitor.TOO_FAR else None

    def _veto_without_remeshing(self, trial: MapState, control: StepControl) -> str | None:
        """Such a mesh goes on until it overlaps itself or jams, and is then ``Stuck``."""
        found = self.monitor.collision(trial.at, trial.contact)
        if found.severity == 0:
            found = self.monitor.distortion(trial.at)
            if found.severity < _JAMMED:
                return None
        if found.severity > 2 and control.dt > 1e-3 * self.integrator.t:  # first come closer to it
            return self._describe(found)
        advice = "Use remesh=True"
        if self.options.remesh:
            advice = (
                "In 3D a moving front cannot follow a wall or merge, because only a filled domain "
                'is remeshed. Use motion="auto", with walls all round or with none'
            )
        raise Stuck(f"{self._describe(found)}. {advice}")

    def _describe(self, finding: Finding) -> str:
        return f"{finding.fault} near {self.geometry.place(finding.where)}"

    def remesh(self, cause: str, smooth: bool = False) -> None:
        """Start a new flow map on a new mesh. ``smooth`` takes the noise out of the density."""
        old, newton, state = self.integrator, self.discretisation.newton, self.state
        dim = state.flow.grid.cell_dim
        if self.options.replaceable and dim == 3 and not self.equation.transports:
            raise Stuck(cause)  # the new mesh would be the domain's own, which does better fixed
        try:
            new = self.remesher.remesh(state.rho0, state.at.x, state.contact, smooth)
        except RemeshFailed as failure:
            raise Stuck(f"{cause}, and {failure}. Raise max_nodes, or refine the mesh") from None
        newton.factors.current = None  # its memory is wanted for the next
        same_cells = new.rho0.grid.cells is state.flow.cells and dim > 1
        solver = newton.known_solver if same_cells else None
        self._use(new.rho0, new.contact, old.t, new.rho0.grid.points, solver)
        if self._tracers:
            self._tracers.attach(self.state, state)
        if self.equation.closed:
            self._limit_rise(old.energy, 10 * old.past[0].dt if old.past else 0.0, cause)
        self.integrator.past = [Increment(dt, new.transfer.carry(move)) for dt, move in old.past]

    def _limit_rise(self, before: EnergyValue, span: float, cause: str) -> None:
        """Take back what a transfer has added to the energy, or else give up or warn."""
        most = (
            before.energy
            + _MOST_ENERGY_ADDED * (self.first_energy - before.energy)
            + before.uncertainty
        )
        if self._relax(lambda: self.state.load.energy <= most, span):
            return
        cause += (
            f", and a new mesh raised the energy by {self.state.load.energy - before.energy:.3g}"
        )
        if self.options.replaceable or not np.isfinite(self.state.load.energy):
            raise Stuck(f"{cause}. Refine the mesh")
        if not self._warned:
            warn(f"The result may be wrong, because {cause}. Refine the mesh there.")
        self._warned = True

    def _relax(self, done: Callable[[], bool], span: float) -> bool:
        """Let a new mesh settle until it is ``done``, by steps that the clock does not count.

        What a transfer adds is in single cells, and goes in far less than the time ``span``.
        """
        integrator, t = self.integrator, self.integrator.t
        if not done():
            control = StepControl(None, _RELAXING)
            control.dt = control.first_step(integrator.rate_of_change())
            integrator.t = 0.0  # a closed flow does not mind, and its steps may be far under t
            with suppress(Stuck):
                for _ in range(_RELAXATIONS):
                    if done() or integrator.t >= span:
                        break
                    integrator.step(span, control, self._overlap)
            self._set_clock(t)
        return done()

    def _overlap(self, trial: MapState) -> str | None:
        found = self.monitor.collision(trial.at, trial.contact)
        return found.fault if found.severity > monitor.TOO_FAR else None

    def history_row(self) -> HistoryRow:
        """The dissipation is ẋ·M ẋ, which has the regularizer's drag too."""
        state = self.state
        extremes = assembly.extremes(state.rho0.cell_mass, state.at.volume, state.at.jacobian)
        velocity = self.integrator.velocity()
        dissipation = float(np.vdot(velocity, state.functionals.metric @ velocity))
        return HistoryRow(state.load.energy, *extremes, len(state.at.x), dissipation)

    def totals(self) -> tuple[float, float]:
        return self.produced, 0.0

    def masses(self) -> list[float]:
        state = self.state
        return [assembly.extremes(state.rho0.cell_mass, state.at.volume, state.at.jacobian)[0]]

    def snapshot(self) -> Snapshot:
        state, name = self.state, self.equation.name
        own = Snapshot(state.rho0, state.at.x, self.integrator.velocity(), self.geometry)
        own.tracers = self._tracers.now(state) if self._tracers else None
        return together([own], [name] if name else [], state.load.fields)

    def peak(self) -> float:
        """Over whole patches. On a line cells cannot tangle, so there each one counts."""
        rho0, volume = self.state.rho0, self.state.at.volume
        if rho0.grid.cell_dim == 1:
            return float((rho0.cell_mass / volume).max())
        return float((rho0.grid.gather(rho0.cell_mass) / rho0.grid.gather(volume)).max())

    def pack(self) -> dict[str, Any]:
        return self.integrator.pack() | (self._tracers.pack() if self._tracers else {})

    def unpack(self, t: float, snapshot: Snapshot, data: Arrays, history: Arrays) -> None:
        """Go on from a stored ``snapshot``, with the ``data`` that ``pack`` gave there."""
        rho0 = snapshot.rho0
        contact = Contact(self.walls, rho0.grid, data["held"], data["sites"], data["fixed"])
        self._use(rho0, contact, t, snapshot.x, stored=data)
        self.integrator.unpack(data)
        if snapshot.tracers:
            self._tracers = MovingTracers(snapshot.tracers.seeds, self.walls)
            self._tracers.unpack(data)
        self.first_energy, self.first_mass = float(history["energy"][0]), float(history["mass"][0])
        self.produced = float(history["produced"][-1])
        self.remeshed_at = float(max(history["t"][history["remeshed"]], default=np.inf))
