"""An interaction on the moving mesh."""

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._terms.interaction import Interaction
from .._terms.term import ROUNDING
from . import assembly
from .energy import DiscreteEnergy, Load
from .flowmap import Deformation, FlowMap
from .nearfield import NearField, clouds_of

_TAIL = 10.0  # the extra stiffness of the faintest cells, without which Newton crawls in a tail


class InteractionEnergy(DiscreteEnergy):
    """The energy ½ Σ mᵢ mⱼ W(|xᵢ − xⱼ|) of ρ₀'s particles, corrected where W is singular.

    ``near`` has a coefficient c and a ``NearField`` for each singular part c r^a / a of W.
    """

    def __init__(self, flow: FlowMap, term: Interaction) -> None:
        self.flow, self.term, self.treatment = flow, term, term.treatment
        self.unit = flow.radius(flow.grid.points)
        self.anchor = flow.rho0.centre(flow.grid.points)[:, None]
        d, singular = flow.grid.cell_dim, term.kernel.near_origin.singular
        self.sum = term.summation(d, self.unit)
        self.near = [(c, NearField(a, d, self.unit)) for a, c in singular.items()]

    @property
    def cost(self) -> float:
        return self.sum.cost(self.flow.cells.size)

    def points(self, x: Array) -> Array:
        """Give the particles' positions, measured from ``anchor`` in the sum's unit of length."""
        return (self.flow.particles(x) - self.anchor) / self.unit

    def add_load(self, at: Deformation, load: Load) -> None:
        points, mass = self.points(at.x), self.flow.particle_mass
        sums, jitter = self.sum(points, mass)
        energy, force = float(mass @ sums[0]) / 2, mass * sums[1:]
        if self.near and np.isfinite(energy):
            clouds = clouds_of(points, self.flow.rho0.cell_mass)
            for c, near in self.near:
                missed, pull = near(clouds, 0, 0.0)
                energy, force = energy + c * missed, force + c * pull
        # A fast sum leaves a trace of net force, which would move the centre of mass.
        force -= force.sum(axis=1, keepdims=True) * mass / self.flow.rho0.mass
        self._add(load, energy, force, sums, jitter)

    def add_between(self, target: Array, source: Array, floor: float, load: Load) -> None:
        """Add ∬ W ρ ρ between the particles at ``target`` and the same particles at ``source``.

        The gradient is taken in ``target`` alone. Distances under ``floor`` count as zero.
        """
        mass, count = self.flow.particle_mass, target.shape[1]
        both = np.hstack([target, source])
        sums, jitter = self.sum(both, np.append(0 * mass, mass), floor)
        sums = sums[:, :count]
        energy, force = float(mass @ sums[0]), mass * sums[1:]
        if self.near and np.isfinite(energy):
            clouds = clouds_of(both, np.tile(self.flow.rho0.cell_mass, 2))
            for c, near in self.near:
                missed, pull = near(clouds, len(self.flow.cells), floor)
                energy, force = energy + c * missed, force + c * pull[:, :count]
        self._add(load, energy, force, sums, jitter + 1e-11)

    def _add(self, load: Load, energy: float, force: Array, sums: Array, jitter: float) -> None:
        """Share the particles' forces between the nodes, and bound the sum's errors."""
        self.flow.add_particle_force(np.ascontiguousarray(force / self.unit), load.gradient)
        size = float((np.abs(sums) @ self.flow.particle_mass).sum())
        load.energy += energy
        load.rounding += 4 * ROUNDING * size
        load.noise += jitter * size

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        """Add a pressure's Hessian for each singular part of the kernel that repels.

        Repulsion at short range resists the squeezing of a cell much as a pressure does.
        """
        flow, d = self.flow, self.flow.grid.cell_dim
        size = simplex.edge_length(at.volume, d)
        mass = flow.rho0.cell_mass
        # A cell in a faint tail is also held by its ever heavier neighbours.
        tail = 1 + _TAIL * np.clip(np.log10(0.1 * mass.mean() / np.maximum(mass, 1e-300)) / 2, 0, 1)
        for c, near in self.near:
            if c < 0:
                stiffness = -c * tail * mass**2 * size**near.rule.a
                assembly.add_pressure_hessian(
                    flow.pattern.slot, at.gradients, 0 * stiffness, stiffness, blocks, flow.axes
                )

    def lagged(self, x: Array) -> DiscreteEnergy:
        return self if self.treatment == "implicit" else _Lagged(self, x)

    def check(self, at: Deformation) -> None:
        self.term.check(at.x, at.volume)


class _Lagged(DiscreteEnergy):
    """The interaction with its target, its source or both held where the nodes are at ``x``."""

    def __init__(self, pairs: InteractionEnergy, x: Array) -> None:
        self.flow = pairs.flow
        self.pairs, self.x = pairs, x
        self.points = pairs.points(x)
        self.variational = pairs.treatment != "implicit-source"
        at = pairs.flow.deform(x)
        self.at_start = pairs.load(at) if pairs.treatment == "explicit" else None
        # A particle starts on top of its own lagged image. Within this distance they count as one.
        size = simplex.edge_length(pairs.flow.grid.volumes * np.abs(at.jacobian), len(self.points))
        self.floor = 1e-3 * float(np.median(size)) / pairs.unit

    def add_load(self, at: Deformation, load: Load) -> None:
        """Add the treatment's force, with an objective whose gradient it is, if there is one."""
        if self.at_start is not None:
            load.gradient += self.at_start.gradient
            load.energy += float(np.vdot(self.at_start.gradient, at.x - self.x))
            load.rounding += self.at_start.rounding
        elif self.variational:
            self.pairs.add_between(self.pairs.points(at.x), self.points, self.floor, load)
        else:
            self.pairs.add_between(self.points, self.pairs.points(at.x), self.floor, load)

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        if self.at_start is None:
            self.pairs.add_hessian(at, blocks, definite)
