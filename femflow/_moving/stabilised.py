"""Stabilised explicit steps of the flow map.

The stages take a power law's pressure and the walls' springs, with a lumped mass. All else is a
force that is forecast from the last steps: potentials, interactions and fields, which are then
evaluated once a step, and the difference between the lumped mass and the true metric.
"""

import math

import numpy as np

from .._compiled import Array
from .._stepping import chebyshev, schemes
from .._stepping.discretisation import Step
from .._stepping.work import Meter, Price
from . import stages
from .contact import Contact, WallFrames
from .flowmap import Deformation
from .forecast import Forecast, SlowForces
from .pressure import PowerLaw
from .state import Functionals, MapState
from .weak import WeakPowerLaw

_MARGIN = 1.15  # a safety factor on the highest decay rate, which changes within a step
_FILTER = 0.8  # the strength of ``_filtered``, which then halves the very finest modes
_STAGE = Price(1.0, 0.005)  # the cost of a stage per cell, for each dimension past the first


class StabilisedSteps:
    """The stabilised steps on one mesh, whose ``mobility`` is one number.

    ``law`` is the pressure and ``spring`` is the springs' matrix. Either may be None.
    """

    def __init__(
        self, functionals: Functionals, law: PowerLaw | None, spring: Array | None, mobility: float
    ) -> None:
        self.flow, self.law = functionals.flow, law
        grid, pattern = self.flow.grid, self.flow.pattern
        self.mass = self.flow.node_mass / mobility
        self._excess = -functionals.metric.data  # the lumped mass less the true metric
        self._excess[pattern.diagonal] += self.mass
        factorial = math.factorial(grid.cell_dim)
        pressure = law.pressure / grid.volumes if law else 0 * grid.volumes
        table = np.column_stack([factorial * grid.volumes, pressure / factorial])
        self._cells = stages.Cells(grid.cells.view(np.uint32), table, law.m if law else 1.0)
        entries = np.flatnonzero([] if spring is None else spring)
        self._ends = np.column_stack([pattern.row[entries], pattern.column[entries]])
        self._springs = np.empty(0) if spring is None else spring[entries]
        self._worth = chebyshev.implicit_worth(grid.cell_dim, len(grid))

    def _count(self, at: Deformation, step: Step[MapState]) -> int | None:
        """Give the number of stages for a step, or None if an implicit step would be cheaper."""
        radius = 0.0
        if self.law:
            stiffness = self.law.m * self.law.energy_and_pressure(at.jacobian)[1]
            radius = stages.spectral_radius(
                self._cells.nodes, at.gradients, stiffness, 1 / self.mass, self.flow.axes
            )
        return chebyshev.stages(step.dt, _MARGIN * radius, self._worth, step.stages)

    def _filtered(self, change: Array) -> Array:
        """Give (1 − 0.8 a²) times a forecast ``change`` of the velocity, with a = 1 − L⁻¹ M.

        L is the lumped mass, and M is the true metric. For a smooth mode a is of order h², so that
        keeps its change. For the finest modes a is up to 4/5. Where it is over 2/3, a mode would
        grow by up to a tenth in each step if its whole change were forecast.
        """
        part = change
        for _ in range(2):
            part = self.flow.pattern.multiply(self._excess, part) / self.mass[:, None]
        return change - _FILTER * part

    def step(
        self, step: Step[MapState], velocity: Array, slow: SlowForces, meter: Meter
    ) -> tuple[MapState, int] | None:
        """Give the end of a ``step`` whose nodes start with this ``velocity``, and its stages.

        Give None if the step would be too long for the forecast or for the stages, if a node meets
        a wall that it was not expected to, or if a cell is crushed.
        """
        start, dt = step.start, step.dt
        forecast = slow.forecast(step.past, dt, self.mass)
        if forecast is None or (count := self._count(start.at, step)) is None:
            return None
        mean_velocity = schemes.extrapolate(dt, step.past) / dt if step.past else velocity
        force = forecast.force + self.flow.pattern.multiply(self._excess, velocity)
        velocity_change = self._filtered(2 * (mean_velocity - velocity))
        rise = forecast.rise + self.flow.pattern.multiply(self._excess, velocity_change)
        x, contact = start.at.x.copy(), start.contact
        if arrived := contact.arrivals(start.at.x, start.at.x + dt * mean_velocity):
            contact, nodes, hits = arrived
            x[nodes] = hits  # which squeezes the cells beside them, so that they need more stages
            landed = self.flow.deform(x.copy(), start.at.t)
            if not landed.volume.min() > 0 or (landed_count := self._count(landed, step)) is None:
                return None
            count = max(count, landed_count)
        meter.evaluated((x.shape[1] - 1) * _STAGE.of(len(self.flow.cells)), count)
        x = self._advance(x, contact, contact.follow(x), dt, count, Forecast(force, rise))
        if not np.isfinite(x.sum()) or contact.arrivals(start.at.x, x):
            return None
        frames = contact.follow(x)
        at = self.flow.deform(x, step.end)
        if not (at.volume > 0.2 * start.at.volume).all():
            return None
        load = start.functionals.energy.load(at)
        meter.evaluated(start.functionals.energy.cost)
        if not np.isfinite(load.energy + load.gradient.sum()):
            return None
        return start._replace(at=at, load=load, contact=contact, frames=frames), count

    def _advance(
        self, x: Array, contact: Contact, frames: WallFrames, dt: float, count: int, slow: Forecast
    ) -> Array:
        """Give the nodes' positions after a step of ``count`` stages from ``x``."""
        d = x.shape[1]
        curvature = np.zeros((len(contact.nodes), d, d, d))
        if contact.curved:
            on_wall = (frames.sites >= 0)[..., None, None]
            curvature = contact.walls.surface.curvature[frames.sites] * on_wall
        walls = stages.WallNodes(
            contact.nodes,
            frames.normals,
            curvature,
            self._ends,
            self._springs,
            self.flow.grid.points,
        )
        inverse_mass = np.repeat(1 / self.mass, d).reshape(x.shape)
        inverse_mass[contact.nodes[contact.pinned]] = 0
        table = chebyshev.coefficients(count)
        assembled = self.law.force if isinstance(self.law, WeakPowerLaw) else None
        return stages.run(table, dt, x, self._cells, walls, inverse_mass.ravel(), *slow, assembled)
