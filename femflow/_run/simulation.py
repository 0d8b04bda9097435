"""A run in progress: steps, new meshes when they are needed, and the record of both."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._density.material import Material
from .._errors import InputError
from .._geometry.domain import Domain
from .._geometry.walls import FREE, WALL, Walls
from .._moving.contact import Contact
from .._moving.flowmap import Deformation
from .._moving.remesh import monitor, support
from .._moving.remesh.monitor import Finding, Monitor
from .._moving.remesh.remesher import Remesher, RemeshFailed
from .._moving.stepper import Stepper, Stuck
from .._stepping.control import Control
from .._stepping.linear import Solver
from .._stepping.schemes import SCHEMES, Move
from .._terms.term import Energy
from . import blowup, initial
from .options import Options

COLUMNS = ("t", "energy", "mass", "min_jacobian", "max_density", "nodes", "remeshed")

_JAMMED = 8.0  # the distortion, in the monitor's terms, at which a mesh that must stay is jammed
_CRAWL = 2000  # steps in which a run must gain a ten-thousandth of its time


@dataclass(frozen=True)
class Setting:
    """The domain, with its coordinates measured from ``origin``, and the rules of a run."""

    domain: Domain
    origin: Array
    kinds: Array
    options: Options

    @cached_property
    def container(self) -> Array:
        """The corners of the walls' facets, for pictures."""
        grid = self.domain.grid
        return grid.points[grid.boundary[self.kinds != FREE]]


class Simulation:
    """``begin`` or a stored run gives it a mesh; ``advance`` then takes one step at a time."""

    stepper: Stepper
    monitor: Monitor

    def __init__(self, setting: Setting, energy: Energy) -> None:
        self.setting, self.energy, self.options = setting, energy, setting.options
        grid = setting.domain.grid
        slack = 8 * float(np.spacing(np.abs(setting.origin).max() + np.abs(grid.points).max()))
        self.walls = Walls(grid, setting.kinds, self.options.corner_angle, slack)
        self.remesher = Remesher(setting.domain, self.walls, self.options.max_nodes)
        self.control = Control(self.options.dt, self.options.tol)
        self.t = 0.0
        self.remeshed_at = np.inf  # the latest time, kept so that no step searches the history
        self.history: dict[str, list[Any]] = {name: [] for name in COLUMNS}
        self.peaks: list[float] = []  # of the density over patches, where blow-up is possible
        self._finding: Finding | None = None

    def begin(self, material: Material, density: Any) -> None:
        contact = Contact.filling(self.walls)
        walled = bool((self.setting.kinds == WALL).all())
        if self.options.remesh and support.has_empty_region(material, walled):
            try:
                function = initial.as_function(density, self.setting.origin)
                material, contact = self.remesher.fit(material, function)
            except RemeshFailed as failure:
                raise InputError(
                    f"The density cannot be meshed: {failure}. Raise max_nodes."
                ) from None
        else:
            material = initial.flatten_if_singular(material, contact)
        regularizer = self.options.regularizer
        carried = regularizer == "auto" or (
            regularizer is not None and regularizer.eps > 0 and not regularizer.weighted
        )
        if not carried and not material.grid.gather(material.cell_mass).min() > 0:
            raise InputError(
                "The density is zero round some nodes, and nothing would move them. Use "
                "remesh=True, or a regularizer that is not weighted."
            )
        self.use(material, contact)
        self.stepper.energy.check(self.stepper.at)
        if not np.isfinite(self.stepper.load.energy + self.stepper.load.gradient.sum()):
            raise InputError(
                f"The energy {self.energy!r} overflows at the start. Rescale the units."
            )
        self.control.dt = self.options.dt or self.stepper.first_step(self.options.tol)
        if blowup.can_blow_up(self.energy, material.grid.dim, material.profile.means().max()):
            self.peaks = [self._peak()]
        self._record(False)

    def use(
        self,
        material: Material,
        contact: Contact,
        x: Array | None = None,
        solver: Solver | None = None,
    ) -> None:
        options = self.options
        self.stepper = Stepper(
            material, self.energy, options.regularizer, SCHEMES[options.scheme], contact, x, solver
        )
        self.monitor = Monitor(material, self.remesher.sizing)

    def advance(self, stop: float) -> None:
        """Take one step towards ``stop``. If it cannot, it changes nothing and raises ``Stuck``."""
        self._check_progress()
        remeshed, dt = False, self.control.dt
        try:
            t = self._step(stop)
        except Stuck as stuck:
            unstable = self.options.dt is not None and not self.stepper.scheme.implicit
            if not self._can_remesh() or unstable or not self.stepper.past:
                raise
            before = self.stepper, self.monitor
            try:
                self._remesh(str(stuck))
                self.stepper.past, self.control.dt, remeshed = [], dt, True
                t = self._step(stop)
            except Stuck:
                self.stepper, self.monitor = before
                raise stuck from None
        fault = self._finding if self._finding and self._finding.severity > 1 else None
        if self._can_remesh() and (fault or self._settled(t)):
            try:
                cause = self._describe(fault) if fault else "the mesh came to rest"
                jam = fault.where if fault and fault.fault == monitor.DISTORTED else None
                self._remesh(cause, jam, not fault)
            except Stuck:
                self.stepper.undo()
                raise
            remeshed = True
        self.t = t
        self.remeshed_at = t if remeshed else self.remeshed_at
        self._record(remeshed)
        if self.peaks:
            self.peaks.append(self._peak())

    def blown_up(self) -> bool:
        return bool(self.peaks) and blowup.has_blown_up(self.history["t"], self.peaks)

    def _step(self, stop: float) -> float:
        self._finding = None
        with np.errstate(all="ignore"):
            return self.stepper.step(self.t, stop, self.control, self._veto)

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
        return self.options.remesh and not solid_with_front

    def _veto(self, at: Deformation, contact: Contact) -> str | None:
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
        if self.options.remesh:
            advice = (
                "In 3D a front cannot yet follow a wall or merge, because only a filled domain is "
                "remeshed. End the run earlier, or give the whole domain a small positive density"
            )
        if found.severity > 2 and self.control.dt > 1e-3 * self.t:  # first come closer to it
            return self._describe(found)
        raise Stuck(f"{self._describe(found)}. {advice}")

    def _describe(self, finding: Finding) -> str:
        return f"{finding.fault} near {_checks.place(finding.where + self.setting.origin)}"

    def _remesh(self, cause: str, jam: Array | None = None, smooth: bool = False) -> None:
        old = self.stepper
        try:
            new = self.remesher.remesh(old.material, old.at.x, old.contact, jam, smooth)
        except RemeshFailed as failure:
            raise Stuck(f"{cause}, and {failure}. Raise max_nodes, or refine the mesh") from None
        old.newton.factor = None  # its memory is wanted for the next
        same = new.material.grid.cells is old.flow.cells and old.flow.grid.dim > 1
        self.use(new.material, new.contact, solver=old.newton.solver if same else None)
        self.stepper.past = [Move(dt, new.transfer.carry(change)) for dt, change in old.past]

    def _check_progress(self) -> None:
        times = self.history["t"]
        if self.options.dt is None and len(times) > _CRAWL and times[-_CRAWL] > (1 - 1e-4) * self.t:
            raise Stuck(
                f"the last {_CRAWL} steps gained only {self.t - times[-_CRAWL]:.3g} in time"
            )

    def _peak(self) -> float:
        material = self.stepper.material
        grid = material.grid
        return float((grid.gather(material.cell_mass) / grid.gather(self.stepper.at.volume)).max())

    def _record(self, remeshed: bool) -> None:
        stepper = self.stepper
        material, at = stepper.material, stepper.at
        density = material.cell_mass / at.volume
        row = (
            self.t,
            stepper.load.energy,
            float(density @ at.volume),
            float(at.jacobian.min()),
            float(density.max()),
            len(at.x),
            remeshed,
        )
        for column, value in zip(self.history.values(), row):
            column.append(value)
