"""The moving mesh as a room: steps of the flow map, and new meshes when they are needed."""

from dataclasses import dataclass

import numpy as np

from .._compiled import Array, Arrays
from .._density.material import Material
from .._density.sampling import Density
from .._density.snapshot import Snapshot
from .._errors import InputError
from .._geometry.setting import Setting
from .._geometry.walls import WALL, Walls
from .._stepping.control import Control
from .._stepping.linear import Solver
from .._stepping.room import Reading, Room
from .._stepping.schemes import Move, Scheme
from .._stepping.stepper import Stuck, Unstable
from .._terms.term import Equation
from .contact import Contact
from .regularizer import Regularizer
from .remesh import monitor, support
from .remesh.monitor import Finding, Monitor
from .remesh.remesher import Remesher, RemeshFailed
from .stepper import MapStepper, Trial

_JAMMED = 8.0  # the distortion, in the monitor's terms, at which a mesh that must stay is jammed


@dataclass(frozen=True)
class Rules:
    scheme: Scheme
    regularizer: Regularizer
    remesh: bool
    max_nodes: int


class MovingMesh(Room):
    """``begin`` or ``unpack`` gives it its mass."""

    moving = True
    stepper: MapStepper
    monitor: Monitor

    def __init__(self, setting: Setting, walls: Walls, equation: Equation, rules: Rules) -> None:
        self.setting, self.walls, self.equation, self.rules = setting, walls, equation, rules
        self.remesher = Remesher(setting.domain, walls, rules.max_nodes)
        self.remeshed_at = np.inf
        self._finding: Finding | None = None

    def begin(self, material: Material, density: Density | None) -> None:
        """Raises ``RemeshFailed`` if the support needs a mesh of its own, and none is found."""
        contact, walled = Contact.filling(self.walls), bool((self.setting.kinds == WALL).all())
        if self.rules.remesh and support.has_empty_region(material, walled):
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
        self._use(material, contact)

    def _use(
        self,
        material: Material,
        contact: Contact,
        x: Array | None = None,
        solver: Solver | None = None,
    ) -> None:
        regularizer, scheme = self.rules.regularizer, self.rules.scheme
        self.stepper = MapStepper(material, self.equation, regularizer, scheme, contact, x, solver)
        self.monitor = Monitor(material, self.remesher.sizing)

    def check(self) -> None:
        self.stepper.energy.check(self.stepper.at)

    def advance(self, t: float, stop: float, control: Control) -> tuple[float, bool]:
        remeshed, dt = False, control.dt
        try:
            end = self._step(t, stop, control)
        except Stuck as stuck:
            if not self._can_remesh() or isinstance(stuck, Unstable) or not self.stepper.past:
                raise
            try:
                self.remesh(str(stuck))
                self.stepper.past, control.dt, remeshed = [], dt, True
                end = self._step(t, stop, control)
            except Stuck:
                raise stuck from None
        fault = self._finding if self._finding and self._finding.severity > 1 else None
        if self._can_remesh() and (fault or self._settled(end)):
            cause = self._describe(fault) if fault else "the mesh came to rest"
            jam = fault.where if fault and fault.fault == monitor.DISTORTED else None
            self.remesh(cause, jam, not fault)
            remeshed = True
        self.remeshed_at = end if remeshed else self.remeshed_at
        return end, remeshed

    def _step(self, t: float, stop: float, control: Control) -> float:
        self._finding = None
        return self.stepper.step(t, stop, control, lambda trial: self._veto(trial, t, control))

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

    def _veto(self, trial: Trial, t: float, control: Control) -> str | None:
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
        if found.severity > 2 and control.dt > 1e-3 * t:  # first come closer to it
            return self._describe(found)
        raise Stuck(f"{self._describe(found)}. {advice}")

    def _describe(self, finding: Finding) -> str:
        return f"{finding.fault} near {self.setting.place(finding.where)}"

    def remesh(self, cause: str, jam: Array | None = None, smooth: bool = False) -> None:
        old = self.stepper
        try:
            new = self.remesher.remesh(old.material, old.at.x, old.contact, jam, smooth)
        except RemeshFailed as failure:
            raise Stuck(f"{cause}, and {failure}. Raise max_nodes, or refine the mesh") from None
        old.newton.factor = None  # its memory is wanted for the next
        same = new.material.grid.cells is old.flow.cells and old.flow.grid.dim > 1
        self._use(new.material, new.contact, solver=old.newton.solver if same else None)
        self.stepper.past = [Move(dt, new.transfer.carry(change)) for dt, change in old.past]
        self.stepper.attempts = old.attempts

    def reading(self) -> Reading:
        at, energy = self.stepper.at, self.stepper.load.energy
        density = self.stepper.material.cell_mass / at.volume
        mass, peak = float(density @ at.volume), float(density.max())
        return Reading(energy, mass, float(at.jacobian.min()), peak, len(at.x))

    def snapshot(self) -> Snapshot:
        stepper = self.stepper
        return Snapshot(stepper.material, stepper.at.x, stepper.velocity(), self.setting.container)

    def peak(self) -> float:
        """Over whole patches. On a line cells cannot tangle, so there each one counts."""
        material, volume = self.stepper.material, self.stepper.at.volume
        if material.grid.dim == 1:
            return float((material.cell_mass / volume).max())
        gather = material.grid.gather
        return float((gather(material.cell_mass) / gather(volume)).max())

    def unpack(self, snapshot: Snapshot, data: Arrays, remeshed_at: float) -> None:
        material = snapshot.material
        contact = Contact(self.walls, material.grid, data["held"], data["sites"], data["fixed"])
        self._use(material, contact, snapshot.x)
        self.stepper.unpack(data)
        self.remeshed_at = remeshed_at
