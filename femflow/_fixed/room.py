"""The fixed mesh as a room."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.material import Material
from .._density.snapshot import Inflow, Nodal, Snapshot, together
from .._density.transfer import hand_over
from .._geometry.setting import Setting
from .._stepping.control import LOOSEST, Control
from .._stepping.room import Reading, Room
from .._stepping.schemes import Scheme
from .._terms.system import System
from . import projection, rounding
from .collapse import collapsed
from .mixture import Mixture
from .network import Network
from .stepper import DensityStepper
from .velocity import velocity_of_mass

_FED = 0.1  # of the mass that sources and boundaries could bring, which errors are measured against
_IN_TIME = 0.25  # the error in time over that in space; they often have the same sign

History = Mapping[str, Any]  # the columns of a run's history so far


class FixedMesh(Room):
    """``begin``, ``take_over`` or ``unpack`` gives it its mass."""

    moving = False
    stepper: DensityStepper

    def __init__(self, setting: Setting, system: System, scheme: Scheme) -> None:
        self.setting, self.system, self.scheme = setting, system, scheme
        self.network = Network(setting.domain.grid)

    def begin(self, materials: Sequence[Material], given: Sequence[Array | None]) -> None:
        """Each species on the domain's mesh, and the same density as ``given`` at its nodes."""
        weight, rows, same = self.network.weight, [], []
        for equation, material, values in zip(self.system, materials, given):
            most = min((term.level for term in equation.ceilings), default=np.inf)
            rows.append(projection.initial(self.network, material.profile, values, most))
            if values is not None and abs(weight @ values - material.mass) <= 0.1 * material.mass:
                same.append(values)
        self._start(np.array(rows))
        if len(same) == len(rows):
            point, mixture = self.stepper.now.point, self.stepper.mixture
            gains = mixture.at(np.array(same), point.frozen).gain, point.gain
            still, moving = (np.abs(np.delete(gain, mixture.pinned)).sum() for gain in gains)
            if still <= 1e-6 * moving:
                self._start(np.array(same))  # a state of rest stays one

    def _start(self, rho: Array) -> None:
        masses, volume = (self.network.weight * rho).sum(axis=1), self.network.weight.sum()
        most = [
            max(mass, _FED * scales.fed * scales.depth * volume) or scales.density * volume
            for mass, scales in zip(masses, (equation.scales for equation in self.system))
        ]
        self._use(0.0, rho, np.zeros(2), np.array(most))

    def take_over(self, t: float, snapshot: Snapshot, history: History) -> None:
        """Take the mass from a mesh that has moved, as sharply as does not raise the energy."""
        material, network = snapshot.material, self.network
        old = material.grid.moved(snapshot.x)
        profile = hand_over(old, snapshot.profile, material.cell_mass, network.grid)
        most, totals = np.array([max(history["mass"][0], material.mass)]), _totals(history)
        energy = history["energy"][-1]
        self._use(t, projection.sharp(network, profile)[None], totals, most)
        if self.level.energy <= energy:
            return
        sharp, above = self.stepper, self.level.energy - energy
        self._use(t, projection.lumped(network, profile)[None], totals, most)
        gained = sharp.now.level.energy - self.level.energy
        if not gained > 0 and np.isfinite(above):
            self.stepper = sharp
        elif gained > above:  # the energy is convex, or nearly, so this mixture is low enough
            share = above / gained
            self._use(t, share * self._rho + (1 - share) * sharp.now.point.rho, totals, most)

    def _use(self, t: float, rho: Array, totals: Array, most: Array) -> None:
        mixture = Mixture(self.setting, self.network, self.system, t, rho)
        self.stepper = DensityStepper(mixture, self.scheme, t, rho, totals, most)

    @property
    def _rho(self) -> Array:
        return self.stepper.now.point.rho

    def check(self) -> None:
        for flow, rho in zip(self.stepper.mixture.flows, self._rho):
            flow.check(self.stepper.t, rho)

    def advance(self, stop: float, control: Control) -> tuple[float, bool]:
        return self.stepper.step(stop, control), False

    def totals(self) -> tuple[float, float]:
        produced, inflow = self.stepper.now.totals.tolist()
        return produced, inflow

    def roughness(self) -> float:
        return min(self.network.roughness(rho) for rho in self._rho)

    def match_space_error(self, tol: float) -> float:
        """A step may add to each species' error a share of what the mesh itself does."""
        stepper = self.stepper
        added = stepper.space_error.per_step() / stepper.counted_masses(self._rho)
        allowed = np.maximum(tol, np.minimum(_IN_TIME * added, LOOSEST))
        stepper.slack = allowed / allowed.min()
        return float(allowed.min())

    def space_errors(self) -> list[tuple[float, Array]]:
        misplaced, grid = self.stepper.space_error.masses(self._rho), self.network.grid
        shares = misplaced.sum(axis=1) / self.stepper.counted_masses(self._rho)
        return [*zip(shares.tolist(), grid.points[misplaced.argmax(axis=1)])]

    def masses(self) -> list[float]:
        return (self.network.weight * self._rho).sum(axis=1).tolist()

    def reading(self) -> Reading:
        peak = self.network.peak(self._rho.sum(axis=0))
        return Reading(self.level.energy, sum(self.masses()), 1.0, peak, self._rho.shape[1])

    def snapshot(self) -> Snapshot:
        mixture, blend = self.stepper.mixture, self.stepper.now.point
        parts, inflows = [], self.stepper.inflow()
        for k, rates in enumerate(inflows):
            error = partial(rounding.of_inflow, mixture.flows, blend.points, inflows, k)
            velocity = partial(velocity_of_mass, mixture.flows[k], blend.points[k])
            inflow = None if rates is None else Inflow(rates, error)
            parts.append(Nodal(self.setting, blend.points[k].rho, velocity, inflow))
        fields = {m.name: solved.values for m, solved in zip(self.system.media, blend.fields)}
        return together(parts, self.system.names, fields)

    def peak(self) -> float:
        return float(self._rho.sum(axis=0).max())

    def collapsed(self) -> bool:
        return collapsed(self.stepper.mixture, self.stepper.now.point)

    def unpack(self, t: float, snapshot: Any, data: Arrays, history: Arrays) -> None:
        rho = np.array([part.values for part in snapshot.parts])
        self._use(t, rho, _totals(history), data["most"])
        self.stepper.unpack(data)


def _totals(history: History) -> Array:
    return np.array([history["produced"][-1], history["inflow"][-1]])
