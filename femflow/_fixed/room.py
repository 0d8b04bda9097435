"""The fixed mesh as a room."""

from functools import partial

import numpy as np

from .._compiled import Array, Arrays
from .._density.material import Material
from .._density.snapshot import Nodal, Snapshot
from .._density.transfer import hand_over
from .._geometry.setting import Setting
from .._stepping.control import Control, rough_tolerance
from .._stepping.room import Reading, Room
from .._stepping.schemes import Scheme
from .._terms.scales import Scales
from .._terms.term import Equation
from . import projection
from .flow import Flow
from .fluxes import PRESSURE
from .network import Network
from .stepper import DensityStepper, Ledger
from .velocity import velocity_of_mass

_FED = 0.1  # of the mass that sources and boundaries could bring, which errors are measured against
_SPIKE = 0.2  # the neighbours' mean density, over the node's own, where mass has collapsed
_GROWN = 2.0  # the least growth of the peak in a collapse
_WEIGHTY = 0.01  # the least share of the mass in it


class FixedMesh(Room):
    """``begin``, ``take_over`` or ``unpack`` gives it its mass.

    With a ``least_tol``, it loosens the tolerance from that while the density is rough.
    """

    moving = False
    stepper: DensityStepper

    def __init__(
        self,
        setting: Setting,
        equation: Equation,
        scheme: Scheme,
        scales: Scales,
        least_tol: float | None,
    ) -> None:
        self.least_tol = least_tol
        self.setting, self.equation, self.scheme, self.scales = setting, equation, scheme, scales
        self.network = Network(setting.domain.grid)

    def begin(self, material: Material, given: Array | None) -> None:
        """``material`` is on the domain's mesh, and ``given`` is the same density at its nodes."""
        most = min((term.level for term in self.equation.ceilings), default=np.inf)
        self._start(projection.initial(self.network, material.profile, given, most))
        if (
            given is not None
            and abs(self.network.weight @ given - material.mass) < 0.1 * material.mass
        ):
            point, free = self.stepper.now.point, partial(np.delete, obj=self.stepper.flow.pinned)
            gain = self.stepper.flow.at(given, point.frozen).gain
            if np.abs(free(gain)).sum() <= 1e-6 * np.abs(free(point.gain)).sum():
                self._start(given)  # a state of rest stays one

    def _start(self, rho: Array) -> None:
        mass, volume = float((self.network.weight * rho).sum()), self.network.weight.sum()
        fed = 0.0 if self.equation.keeps_mass else _FED * self.scales.fed * volume
        self._use(0.0, rho, Ledger(mass, 0.0, max(mass, fed) or self.scales.density * volume))

    def take_over(self, t: float, snapshot: Snapshot, energy: float, first_mass: float) -> None:
        """Take the mass from a mesh that has moved, as sharply as keeps it under ``energy``."""
        material, network = snapshot.material, self.network
        old = material.grid.moved(snapshot.x)
        profile = hand_over(old, snapshot.profile, material.cell_mass, network.grid)
        ledger = Ledger(first_mass, material.mass - first_mass, max(first_mass, material.mass))
        self._use(t, projection.sharp(network, profile), ledger)
        if self.level.energy <= energy:
            return
        sharp, above = self.stepper, self.level.energy - energy
        self._use(t, projection.lumped(network, profile), ledger)
        gained = sharp.now.level.energy - self.level.energy
        if not gained > 0 and np.isfinite(above):
            self.stepper = sharp
        elif gained > above:  # the energy is convex, or nearly, so this mixture is low enough
            share = above / gained
            self._use(t, share * self._rho + (1 - share) * sharp.now.point.rho, ledger)

    def _use(self, t: float, rho: Array, ledger: Ledger, haste: float = 1e100) -> None:
        flow = Flow(self.setting, self.network, self.equation, self.scales.density, t, rho)
        self.stepper = DensityStepper(flow, self.scheme, t, rho, ledger, haste)

    @property
    def _rho(self) -> Array:
        return self.stepper.now.point.rho

    def check(self) -> None:
        self.stepper.flow.check(self.stepper.t, self._rho)

    def advance(self, stop: float, control: Control) -> tuple[float, bool]:
        if self.least_tol:
            control.tol = max(self.least_tol, rough_tolerance(self.network.roughness(self._rho)))
        return self.stepper.step(stop, control), False

    def totals(self) -> tuple[float, float]:
        return self.stepper.totals()

    def reading(self) -> Reading:
        rho, grid = self._rho, self.network.grid
        peak = rho[grid.cells.T].sum(axis=0).max() / (grid.dim + 1)
        mass = float((self.network.weight * rho).sum())
        return Reading(self.level.energy, mass, 1.0, float(peak), len(rho))

    def snapshot(self) -> Nodal:
        velocity = partial(velocity_of_mass, self.stepper.flow, self.stepper.now.point)
        return Nodal(self.setting, self._rho, velocity, self.stepper.inflow())

    def peak(self) -> float:
        return float(self._rho.max())

    def collapsed(self) -> bool:
        """Whether a node has drawn in its neighbours' mass, and no pressure could have stopped it.

        A peak that is only narrower than the cells is not held together by its own attraction.
        """
        flow, network, point = self.stepper.flow, self.network, self.stepper.now.point
        weight, rho = network.weight, point.rho
        if (
            not (self.equation.potentials or self.equation.interactions)
            or rho.max() < _GROWN * flow.scale
        ):
            return False
        mass = weight * rho
        near = network.around(mass)
        spikes = near - mass <= _SPIKE * rho * (network.around(weight) - weight)
        spikes &= (rho >= _GROWN * flow.scale) & (mass >= _WEIGHTY * mass.sum())
        if not flow.pressures.exist or not spikes.any():
            return bool(spikes.any())
        singular, d = self.equation.singularities(), network.grid.dim
        pull = sum(c * weight ** (a / d) for a, c in singular.items()) * near**2 / 2
        push = d * network.around(weight * point.nodes[:, PRESSURE])
        return bool((spikes & (pull > push)).any()) and self.equation.can_blow_up(d, flow.scale)

    def unpack(self, t: float, snapshot: Nodal, data: Arrays) -> None:
        self._use(t, snapshot.values, Ledger(*data["ledger"].tolist()), float(data["haste"]))
        self.stepper.unpack(data)
