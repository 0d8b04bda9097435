"""The fixed mesh as a room."""

from functools import partial
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.material import Material
from .._density.snapshot import Nodal, Snapshot
from .._density.transfer import hand_over
from .._geometry.setting import Setting
from .._stepping.control import Control
from .._stepping.room import Reading, Room
from .._stepping.schemes import Scheme
from .._terms.term import Equation
from . import projection
from .flow import Flow
from .fluxes import PRESSURE
from .network import Network
from .stepper import DensityStepper

_SPIKE = 0.2  # the neighbours' mean density, over the node's own, where mass has collapsed
_GROWN = 2.0  # the least growth of the peak in a collapse
_WEIGHTY = 0.01  # the least share of the mass in it


class FixedMesh(Room):
    """``begin``, ``take_over`` or ``unpack`` gives it its mass."""

    moving = False
    stepper: DensityStepper

    def __init__(self, setting: Setting, equation: Equation, scheme: Scheme) -> None:
        self.setting, self.equation, self.scheme = setting, equation, scheme
        self.network = Network(setting.domain.grid)

    def begin(self, material: Material, given: Array | None) -> None:
        """``material`` is on the domain's mesh, and ``given`` is the same density at its nodes."""
        self._use(projection.initial(self.network, material.profile, given))
        if given is not None and abs(self.network.weight @ given / material.mass - 1) < 0.1:
            gain = self.stepper.flow.at(given).gain
            if np.abs(gain).sum() <= 1e-6 * np.abs(self.stepper.now.point.gain).sum():
                self._use(given)  # a state of rest stays one

    def take_over(self, snapshot: Snapshot, energy: float, scale: float) -> None:
        """Take the mass from a mesh that has moved, as sharply as keeps it under ``energy``."""
        material, network = snapshot.material, self.network
        old = material.grid.moved(snapshot.x)
        profile = hand_over(old, snapshot.profile, material.cell_mass, network.grid)
        self._use(projection.sharp(network, profile), scale)
        if self.level.energy <= energy:
            return
        sharp, above = self.stepper, self.level.energy - energy
        self._use(projection.lumped(network, profile), scale)
        gained = sharp.now.level.energy - self.level.energy
        if not gained > 0 and np.isfinite(above):
            self.stepper = sharp
        elif gained > above:  # the energy is convex, or nearly, so this mixture is low enough
            share = above / gained
            self._use(share * self._rho + (1 - share) * sharp.now.point.rho, scale)

    def _use(self, rho: Array, scale: float | None = None) -> None:
        flow = Flow(self.setting, self.network, self.equation, scale or float(rho.max()))
        self.stepper = DensityStepper(flow, self.scheme, rho)

    @property
    def _rho(self) -> Array:
        return self.stepper.now.point.rho

    def check(self) -> None:
        self.stepper.flow.check(self._rho)

    def advance(self, t: float, stop: float, control: Control) -> tuple[float, bool]:
        return self.stepper.step(t, stop, control), False

    def reading(self) -> Reading:
        rho, grid = self._rho, self.network.grid
        peak = rho[grid.cells.T].sum(axis=0).max() / (grid.dim + 1)
        mass = float((self.network.weight * rho).sum())
        return Reading(self.level.energy, mass, 1.0, float(peak), len(rho))

    def snapshot(self) -> Nodal:
        velocity = partial(self.stepper.flow.velocity, self.stepper.now.point)
        return Nodal(self.setting, self._rho, velocity)

    def peak(self) -> float:
        return float(self._rho.max())

    def collapsed(self) -> bool:
        """Whether a node has drawn in its neighbours' mass, and no pressure could have stopped it.

        A peak that is only narrower than the cells is not held together by its own attraction.
        """
        flow, network, point = self.stepper.flow, self.network, self.stepper.now.point
        weight, rho = network.weight, point.rho
        if not flow.drifts or rho.max() < _GROWN * flow.scale:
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

    def pack(self) -> dict[str, Any]:
        return super().pack() | {"scale": self.stepper.flow.scale}

    def unpack(self, snapshot: Nodal, data: Arrays) -> None:
        self._use(snapshot.values, float(data["scale"]))
        self.stepper.unpack(data)
