"""The flow-map equation with every term assembled by scikit-fem, from the weak ``forms``.

This is ``assembly="forms"``. Each class overrides just the short cut of the compiled term, so the
two take the same steps to the same answer. To try out a variant of the scheme, change a form.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import skfem

from .._compiled import Array
from .._space import elements
from .._terms.internal import PressureLaw, is_power_law
from . import forms
from .energy import DiscreteEnergy
from .flowmap import Deformation, FlowMap
from .potential import PotentialEnergy
from .pressure import GeneralLaw, PowerLaw, PressureEnergy


class WeakFlowMap(FlowMap):
    """A ``FlowMap`` that assembles its matrices with scikit-fem's bases on the reference mesh."""

    def mass_matrices(self) -> Array:
        samples = self.rho0.profile.samples()
        return forms.mass.elemental(elements.basis(self.grid), weight=samples).tolocal()

    def laplacian_matrices(self, eps: Array | float) -> Array:
        weight = np.eye(self.grid.cell_dim)[:, :, None, None] * np.reshape(eps, (-1, 1))
        basis = elements.basis(self.grid, midpoint=True)
        return forms.laplacian.elemental(basis, weight=weight).tolocal()

    @cached_property
    def midpoint_basis(self) -> Any:
        """The vector basis with one quadrature point a cell, which will do as F is constant."""
        return elements.basis(self.grid, vector=True, midpoint=True)

    @cached_property
    def particle_basis(self) -> Any:
        """The vector basis whose quadrature points are ρ₀'s particles, with equal weights."""
        d, basis = self.grid.cell_dim, self.midpoint_basis
        points = self.rho0.particles[:, :, 1:].transpose(2, 0, 1)
        rule = np.ascontiguousarray(points), np.full(d + 1, 1 / math.factorial(d + 1))
        return skfem.CellBasis(basis.mesh, basis.elem, quadrature=rule, disable_doflocs=True)

    def kinematics(self, x: Array) -> dict[str, Array]:
        """Give J and cof F in each cell, with the nodes at ``x``."""
        return forms.kinematics(self.midpoint_basis.interpolate(x.ravel()).grad)

    def mean(self, integrals: Array, jacobian: Array) -> Array:
        """Divide ``integrals`` over the deformed cells by those cells' volumes."""
        return integrals[:, None] / (jacobian * self.grid.volumes[:, None])


class _WeakPressure(PressureEnergy):
    flow: WeakFlowMap

    def force(self, x: Array) -> Array:
        """Give −∇E with the nodes at ``x``. The stages of a stabilised step call this too."""
        fields = self.flow.kinematics(x)
        return -self._gradient(fields, self.energy_and_pressure(fields["J"][:, 0])[1])

    def _gradient(self, fields: dict[str, Array], q: Array) -> Array:
        """Give ∇E from the cells' kinematic ``fields`` and their q = ∫ p."""
        flow = self.flow
        p = flow.mean(q, fields["J"])
        gradient = forms.pressure_force.assemble(flow.midpoint_basis, p=p, **fields)
        return gradient.reshape(flow.grid.points.shape)

    def add_gradient(self, at: Deformation, energy: Array, q: Array, gradient: Array) -> float:
        gradient -= self.force(at.x)
        return float(np.abs(energy).sum() + np.abs(q).sum())

    def gradient_under(self, at: Deformation, q: Array) -> Array:
        return self._gradient(self.flow.kinematics(at.x), q)

    def add_blocks(self, at: Deformation, q: Array, k: Array, blocks: Array) -> None:
        flow, fields = self.flow, self.flow.kinematics(at.x)
        p, stiffness = (flow.mean(integrals, fields["J"]) for integrals in (q, k))
        form = forms.pressure_hessian
        blocks += flow.blocks(
            form.elemental(flow.midpoint_basis, p=p, stiffness=stiffness, **fields)
        )


class WeakPowerLaw(_WeakPressure, PowerLaw):
    """A power law's force and Hessian, by the forms."""


class WeakGeneralLaw(_WeakPressure, GeneralLaw):
    """The force and Hessian of any other pressure law, by the forms."""


def weak_pressure(flow: FlowMap, law: PressureLaw) -> DiscreteEnergy:
    """Give the discrete internal energy of a pressure ``law``, assembled by the forms."""
    return WeakPowerLaw(flow, law.m, law.nu) if is_power_law(law) else WeakGeneralLaw(flow, law)


class WeakPotential(PotentialEnergy):
    """A potential's force and Hessian, by the forms."""

    flow: WeakFlowMap

    def _at_particles(self, values: Array) -> dict[str, Array]:
        grid = self.flow.grid
        shape = len(grid.cells), grid.cell_dim + 1
        rho0 = np.broadcast_to((self.flow.rho0.cell_mass / grid.volumes)[:, None], shape)
        return {"rho0": rho0.copy(), "derivative": values.reshape(*values.shape[:-1], *shape)}

    def add_gradient(self, slope: Array, gradient: Array) -> None:
        force = forms.potential_force.assemble(
            self.flow.particle_basis, **self._at_particles(slope)
        )
        gradient += force.reshape(gradient.shape)

    def add_blocks(self, hessian: Array, blocks: Array) -> None:
        basis, fields = self.flow.particle_basis, self._at_particles(hessian)
        blocks += self.flow.blocks(forms.potential_hessian.elemental(basis, **fields))
