"""The sparse part of the Hessian of an attraction, for a peak that is close to equilibrium.

The second variation of ½ ∬ W ρ ρ along a move u is

    ∫ ρ u·∇²φ u  +  ∬ W div(ρ u) div(ρ u),    with φ = W ∗ ρ.

Newton's matrix usually leaves out both parts, as the step's own matrix outweighs them. But a
collapse of critical mass is far slower than its attraction, so its steps are long. The pressure's
Hessian alone is then indefinite, and the first part above is what balances it. The second part is
dense, but matters for only a few smooth moves, which L-BFGS finds.
"""

import numpy as np

from .._compiled import Array
from .energy import DiscreteEnergy, Load
from .flowmap import Deformation, FlowMap

_FLAT = 0.1  # the least volume between the nodes' centres of mass, over the cell's


class WithMeanField(DiscreteEnergy):
    """An interaction's or a field's ``energy``, whose Hessian gains ∫ ρ u·∇²φ u."""

    def __init__(self, energy: DiscreteEnergy) -> None:
        self.energy, self.flow, self.variational = energy, energy.flow, energy.variational

    @property
    def cost(self) -> float:
        return self.energy.cost

    def add_load(self, at: Deformation, load: Load) -> None:
        self.energy.add_load(at, load)

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        """Add the Hessian. Its definite stand-in keeps the positive eigenvalues of ∇²φ."""
        self.energy.add_hessian(at, blocks, definite)
        flow, curvature = self.flow, self._curvature(at)
        if definite:
            values, vectors = np.linalg.eigh(curvature)
            curvature = (vectors * np.maximum(values, 0)[:, None]) @ vectors.transpose(0, 2, 1)
        at_particles = np.repeat(curvature.transpose(1, 2, 0), flow.cells.shape[1], axis=2)
        flow.add_particle_hessian(np.ascontiguousarray(at_particles * flow.particle_mass), blocks)

    def _curvature(self, at: Deformation) -> Array:
        """Give ∇²φ in each cell, (C, d, d).

        A node's force over its mass is ∇φ at the centre of that mass. So ∇²φ is the gradient of the
        linear function through those values, at the centres of the cell's nodes.
        """
        flow = self.flow
        mass = np.maximum(flow.node_mass, 1e-300)[:, None]
        slope = self.energy.load(at).gradient / mass
        centre = flow.pattern.multiply(flow.pattern.assemble(flow.cell_matrices), at.x) / mass
        rise, run = (at.gradients.transpose(0, 2, 1) @ v[flow.cells] for v in (slope, centre))
        is_sound = np.linalg.det(run) > _FLAT
        curvature = np.zeros_like(rise)
        curvature[is_sound] = np.linalg.solve(run[is_sound], rise[is_sound])
        return (curvature + curvature.transpose(0, 2, 1)) / 2

    def lagged(self, x: Array) -> DiscreteEnergy:
        lagged = self.energy.lagged(x)
        return self if lagged is self.energy else lagged

    def regrown(self, flow: FlowMap) -> DiscreteEnergy:
        return WithMeanField(self.energy.regrown(flow))

    def check(self, at: Deformation) -> None:
        self.energy.check(at)
