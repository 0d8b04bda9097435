"""Internal energies on the moving mesh, where each cell's Jacobian sets its density."""

from abc import abstractmethod

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._terms.internal import Pointwise, PressureLaw, is_power_law
from .._terms.term import ROUNDING
from . import assembly
from .energy import DiscreteEnergy, Load
from .flowmap import Deformation, FlowMap


def pressure(flow: FlowMap, law: PressureLaw) -> DiscreteEnergy:
    """Give the discrete internal energy of a pressure ``law``."""
    return PowerLaw(flow, law.m, law.nu) if is_power_law(law) else GeneralLaw(flow, law)


class PressureEnergy(DiscreteEnergy):
    """The internal energy ∫ J U(ρ₀ / J).

    With q = ∫ p over a deformed cell, that cell's gradient at its corner a is −q G_a.
    """

    def __init__(self, flow: FlowMap) -> None:
        self.flow = flow

    @abstractmethod
    def energy_and_pressure(self, jacobian: Array) -> tuple[Array, Array]:
        """Give ∫U and ∫p over each deformed cell."""

    @abstractmethod
    def stiffness(self, jacobian: Array, pressure: Array) -> Array:
        """Give ∫ρp′ over each deformed cell, where ``pressure`` is ∫p."""

    def add_load(self, at: Deformation, load: Load) -> None:
        energy, q = self.energy_and_pressure(at.jacobian)
        size = self.add_gradient(at, energy, q, load.gradient)
        load.energy += float(energy.sum())
        load.rounding += ROUNDING * size

    def add_gradient(self, at: Deformation, energy: Array, q: Array, gradient: Array) -> float:
        """Add −q G_a to ``gradient``. Give Σ (|∫U| + |∫p|), which bounds the energy's rounding."""
        flow = self.flow
        return assembly.add_pressure_force(flow.cells, at.gradients, energy, q, gradient, flow.axes)

    def gradient_under(self, at: Deformation, q: Array) -> Array:
        """Give Σ −q G_a at each node, for any q = ∫ p and not only this law's."""
        gradient = np.zeros(at.x.shape)
        self.add_gradient(at, q, q, gradient)
        return gradient

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        """Add the Hessian. Its definite stand-in keeps only k G_a G_bᵀ, with k = ∫ ρ p′ ≥ 0."""
        q = self.energy_and_pressure(at.jacobian)[1]
        k = self.stiffness(at.jacobian, q)
        if definite:
            q, k = np.zeros_like(q), np.maximum(k, 0)
        self.add_blocks(at, q, k, blocks)

    def add_blocks(self, at: Deformation, q: Array, k: Array, blocks: Array) -> None:
        """Add the Hessian's blocks, from each cell's q = ∫ p and k = ∫ ρ p′."""
        assembly.add_pressure_hessian(
            self.flow.pattern.slot, at.gradients, q, k, blocks, self.flow.axes
        )


class PowerLaw(PressureEnergy):
    """The internal energy of the pressure p = ``nu`` ρ^m.

    J is constant in a cell, so one integral of ρ₀^m over the cell serves for every deformation.
    """

    def __init__(self, flow: FlowMap, m: float, nu: float) -> None:
        super().__init__(flow)
        self.m, self.nu = m, nu
        rho, weights = flow.rho0.profile.samples(), simplex.quadrature(flow.grid.cell_dim)[1]
        self.pressure = nu * flow.grid.volumes * (rho**m @ weights)
        if m == 1:
            entropy = rho * np.log(np.where(rho > 0, rho, 1))
            self.entropy = nu * flow.grid.volumes * (entropy @ weights)

    def regrown(self, flow: FlowMap) -> DiscreteEnergy:
        return type(self)(flow, self.m, self.nu)

    def energy_and_pressure(self, jacobian: Array) -> tuple[Array, Array]:
        if self.m == 1:
            return self.entropy - self.pressure * np.log(jacobian), self.pressure
        q = self.pressure / jacobian ** (self.m - 1)
        return q / (self.m - 1), q

    def stiffness(self, jacobian: Array, pressure: Array) -> Array:
        return self.m * pressure


class GeneralLaw(PressureEnergy):
    """The internal energy of any pressure law, by quadrature within the cells."""

    def __init__(self, flow: FlowMap, term: PressureLaw) -> None:
        super().__init__(flow)
        self.term = term
        rho, weights = flow.rho0.profile.samples(), simplex.quadrature(flow.grid.cell_dim)[1]
        if term.on_cell_means:
            rho, weights = (rho @ weights)[:, None], np.ones(1)
        self.cell, point = np.nonzero(rho > 1e-100 * rho.max())
        self.rho, self.weight = rho[self.cell, point], flow.grid.volumes[self.cell] * weights[point]

    def regrown(self, flow: FlowMap) -> DiscreteEnergy:
        return type(self)(flow, self.term)

    def _integrate(self, function: Pointwise, jacobian: Array) -> Array:
        values = function(self.rho / jacobian[self.cell])
        return jacobian * np.bincount(self.cell, self.weight * values, len(jacobian))

    def energy_and_pressure(self, jacobian: Array) -> tuple[Array, Array]:
        energy = self._integrate(lambda rho: rho * self.term.specific(rho), jacobian)
        return energy, self._integrate(self.term.pressure, jacobian)

    def stiffness(self, jacobian: Array, pressure: Array) -> Array:
        return self._integrate(self.term.stiffness, jacobian)

    def check(self, at: Deformation) -> None:
        self.term.check(self.rho)
