"""The moving mesh as a room: steps of the flow map, and new meshes when they are needed."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._compiled import Array, Arrays
from .._density.material import Material
from .._density.sampling import Density
from .._density.snapshot import Snapshot, together
from .._errors import InputError, warn
from .._geometry.setting import Setting
from .._geometry.walls import WALL, Walls
from .._stepping.control import Control
from .._stepping.linear import Solver
from .._stepping.room import Reading, Room
from .._stepping.schemes import Move, Scheme
from .._stepping.stepper import Stuck, Unstable
from .._terms.term import Equation
from . import assembly
from .contact import Contact
from .regularizer import Regularizer
from .remesh import monitor, support
from .remesh.monitor import Finding, Monitor
from .remesh.remesher import Remesher, RemeshFailed
from .stepper import MapStepper, Trial

_REMESHING = 10.0  # the work of a new mesh, in factorisations
_RISE = 0.008  # of the energy at a remeshing, over its fall so far
_RELAXING, _RELAXATIONS = 1e-4, 100  # the tolerance and the most steps that take back any more
_SQUEEZED = 1.007  # the most that a start may be, over its ceiling
_JAMMED = 8.0  # the distortion, in the monitor's terms, at which a mesh that must stay is jammed


@dataclass(frozen=True)
class Rules:
    """``replaceable`` says that another room takes the mass if this one gets stuck."""

    scheme: Scheme
    regularizer: Regularizer
    remesh: bool
    max_nodes: int
    replaceable: bool


class MovingMesh(Room):
    """``begin`` or ``unpack`` gives it its mass."""

    moving = True
    stepper: MapStepper
    monitor: Monitor
    first_energy: float
    first_mass: float

    def __init__(self, setting: Setting, walls: Walls, equation: Equation, rules: Rules) -> None:
        self.setting, self.walls, self.equation, self.rules = setting, walls, equation, rules
        self.remesher = Remesher(setting.domain, walls, rules.max_nodes, bool(equation.media))
        self.remeshed_at = np.inf
        self.work = 0.0  # of the latest step, in factorisations
        self.produced = 0.0  # the mass that sources have added since t = 0
        self._finding: Finding | None = None
        self._warned = False

    def begin(self, material: Material, density: Density | None) -> None:
        """Raises ``RemeshFailed`` if the support needs a mesh of its own, and none is found."""
        contact, walled = Contact.filling(self.walls), bool((self.setting.kinds == WALL).all())
        if self.rules.remesh and support.has_empty_region(
            material, walled and not self.equation.media
        ):
            material, contact = self.remesher.fit(material, density)
        elif not len(contact.front_nodes):
            material = support.flatten_if_singular(material)
        regularizer = self.rules.regularizer
        carried = regularizer == "auto" or (
            regularizer is not None and regularizer.eps > 0 and not regularizer.weighted
        )
        if not carried and not material.grid.gather(material.cell_mass).min() > 0:
            raise InputError(
                "The density is zero round some nodes, and nothing would move them. Use "
                "remesh=True, or a regularizer that is not weighted."
            )
        self._use(material, contact, 0.0)
        if self.equation.ceilings:  # a mesh of the support may squeeze the cells at its edge
            most = _SQUEEZED * min(term.level for term in self.equation.ceilings)
            self._relax(lambda: self.reading().max_density <= most, np.inf)
            self.stepper.past = []
        self.first_energy, self.first_mass = self.level.energy, self.reading().mass

    def _use(
        self,
        material: Material,
        contact: Contact,
        t: float,
        x: Array | None = None,
        solver: Solver | None = None,
        spring: Array | None = None,
    ) -> None:
        regularizer, scheme = self.rules.regularizer, self.rules.scheme
        self.stepper = MapStepper(
            material, self.equation, regularizer, scheme, contact, t, x, solver, spring
        )
        self.stepper.renewable = self.rules.remesh
        self.monitor = Monitor(material, self.remesher.sizing)

    def check(self) -> None:
        self.stepper.energy.check(self.stepper.at)

    def advance(self, stop: float, control: Control) -> tuple[float, bool]:
        remeshed, dt, self.work = False, control.dt, 0.0
        try:
            end = self._step(stop, control)
        except Stuck as stuck:
            if not self._can_remesh() or isinstance(stuck, Unstable) or not self.stepper.past:
                raise
            try:
                self.remesh(str(stuck))
                self.stepper.past, control.dt, remeshed = [], dt, True
                end = self._step(stop, control)
            except Stuck:
                raise stuck from None
        fault = self._finding if self._finding and self._finding.severity > 1 else None
        if self._can_remesh() and (fault or self._settled(end)):
            cause = self._describe(fault) if fault else "the mesh came to rest"
            self.remesh(cause, smooth=not fault)
            remeshed = True
        self.remeshed_at = end if remeshed else self.remeshed_at
        return end, remeshed

    def hold(self, until: float) -> None:
        """Let the time pass, in a closed flow whose density is at rest."""
        stepper = self.stepper
        stepper.past = [Move(until - stepper.t, np.zeros_like(stepper.at.x))]
        stepper.t, stepper.now = until, stepper.now._replace(at=stepper.at._replace(t=until))

    def _step(self, stop: float, control: Control) -> float:
        self._finding = None
        newton = self.stepper.newton
        newton.work = 0.0
        end = self.stepper.step(stop, control, lambda trial: self._veto(trial, control))
        self.work += newton.work
        self.produced += self.stepper.now.produced
        return end

    def _settled(self, t: float) -> bool:
        """Whether a run that has been remeshed is coming to rest with noise in its cells.

        Deformation leaves noise in the Jacobians that exerts no force, and so would stay for
        good. One more transfer smooths it away.
        """
        stepper = self.stepper
        flow, material, at = stepper.flow, stepper.material, stepper.at
        if flow.grid.dim == 1 or material.exponent is None or len(stepper.contact.front_nodes):
            return False
        if t < 2 * self.remeshed_at:
            return False
        return monitor.noise_dominates(flow, at, *stepper.past[0], t)

    def _can_remesh(self) -> bool:
        solid_with_front = self.walls.grid.dim == 3 and len(self.stepper.contact.front_nodes) > 0
        return self.rules.remesh and not solid_with_front

    def _veto(self, trial: Trial, control: Control) -> str | None:
        at, contact = trial.at, trial.contact
        if self._can_remesh() and not (at.x.shape[1] == 3 and len(contact.front_nodes)):
            self._finding = self.monitor.inspect(at, contact)
            too_far = self._finding.severity > monitor.TOO_FAR
            return self._describe(self._finding) if too_far else None
        found = self.monitor.collision(at, contact)
        if found.severity == 0:
            found = self.monitor.distortion(at)
            if found.severity < _JAMMED:
                return None
        advice = "Use remesh=True"
        if self.rules.remesh:
            advice = (
                "In 3D a moving front cannot follow a wall or merge, because only a filled domain "
                'is remeshed. Mesh the whole container, give it walls, and use motion="auto"'
            )
        if found.severity > 2 and control.dt > 1e-3 * self.stepper.t:  # first come closer to it
            return self._describe(found)
        raise Stuck(f"{self._describe(found)}. {advice}")

    def _describe(self, finding: Finding) -> str:
        return f"{finding.fault} near {self.setting.place(finding.where)}"

    def remesh(self, cause: str, smooth: bool = False) -> None:
        old = self.stepper
        if self.rules.replaceable and old.flow.grid.dim == 3 and not self.equation.drifts:
            raise Stuck(cause)  # the new mesh would be the domain's own, which does better fixed
        try:
            new = self.remesher.remesh(old.material, old.at.x, old.contact, smooth)
        except RemeshFailed as failure:
            raise Stuck(f"{cause}, and {failure}. Raise max_nodes, or refine the mesh") from None
        old.newton.factor = None  # its memory is wanted for the next
        same = new.material.grid.cells is old.flow.cells and old.flow.grid.dim > 1
        self._use(
            new.material, new.contact, old.t, solver=old.newton.known_solver if same else None
        )
        before = old.level(old.now)
        allowed = _RISE * (self.first_energy - before.energy) + 10 * before.rounding + before.noise
        if old.closed and not self._relax(
            lambda: self.level.energy <= before.energy + allowed,
            10 * old.past[0].dt if old.past else 0.0,
        ):
            cause += (
                f", and a new mesh raised the energy by {self.level.energy - before.energy:.3g}"
            )
            if self.rules.replaceable or not np.isfinite(self.level.energy):
                raise Stuck(f"{cause}. Refine the mesh")
            if not self._warned:
                warn(f"The result may be wrong, because {cause}. Refine the mesh there.")
            self._warned = True
        self.stepper.past = [Move(dt, new.transfer.carry(change)) for dt, change in old.past]
        self.work += _REMESHING + self.stepper.newton.work

    def _relax(self, done: Callable[[], bool], span: float) -> bool:
        """Let a new mesh settle until it is ``done``, by steps that the clock does not count.

        What a transfer adds is in single cells, and goes in far less than the time ``span``.
        """
        stepper, t = self.stepper, self.stepper.t
        if not done():
            control = Control(None, _RELAXING, dt=stepper.first_step(_RELAXING))
            stepper.t = 0.0  # a closed flow does not mind, and its steps may be far shorter than t
            with suppress(Stuck):
                for _ in range(_RELAXATIONS):
                    if done() or stepper.t >= span:
                        break
                    stepper.step(span, control, self._tangles)
            stepper.t = t
            stepper.now = stepper.now._replace(at=stepper.at._replace(t=t))
        return done()

    def _tangles(self, trial: Trial) -> str | None:
        found = self.monitor.collision(trial.at, trial.contact)
        return found.fault if found.severity > monitor.TOO_FAR else None

    def reading(self) -> Reading:
        at, mass = self.stepper.at, self.stepper.material.cell_mass
        extremes = assembly.extremes(mass, at.volume, at.jacobian)
        return Reading(self.stepper.load.energy, *extremes, len(at.x))

    def totals(self) -> tuple[float, float]:
        return self.produced, 0.0

    def snapshot(self) -> Snapshot:
        stepper = self.stepper
        own = Snapshot(stepper.material, stepper.at.x, stepper.velocity(), self.setting.container)
        return together(
            [own], [self.equation.name] if self.equation.name else [], stepper.load.fields
        )

    def peak(self) -> float:
        """Over whole patches. On a line cells cannot tangle, so there each one counts."""
        material, volume = self.stepper.material, self.stepper.at.volume
        if material.grid.dim == 1:
            return float((material.cell_mass / volume).max())
        gather = material.grid.gather
        return float((gather(material.cell_mass) / gather(volume)).max())

    def unpack(self, t: float, snapshot: Snapshot, data: Arrays, history: Arrays) -> None:
        material = snapshot.material
        contact = Contact(self.walls, material.grid, data["held"], data["sites"], data["fixed"])
        self._use(material, contact, t, snapshot.x, spring=data.get("spring"))
        self.stepper.unpack(data)
        self.first_energy, self.first_mass = float(history["energy"][0]), float(history["mass"][0])
        self.produced = float(history["produced"][-1])
        self.remeshed_at = float(max(history["t"][history["remeshed"]], default=np.inf))
