"""The energy of drops, as a function of the nodes' positions x.

Node i carries a fixed mass mᵢ, which is zero on the contact line. Its density is ρᵢ = mᵢ / wᵢ, with
wᵢ = ∫ ψᵢ for its hat function ψᵢ on the moved mesh, and ρ is linear in each cell. A drop has

    E = (1 + S) γ/2 ∫ a |∇ρ|²  +  γθ²/2 ∫ 1.

The coefficient a is 1, except in the volume coordinate of a radius. S = O(h²) is the energy of the
``ShapeSprings``. With the chemical potential μᵢ = (∂E/∂ρᵢ) / wᵢ and k = (1 + S) γ a, the force is

    ∂E/∂x · φ = ∫ (p I − k ∇ρ ⊗ ∇ρ) : ∇φ,    p = (k |∇ρ|² + γθ²) / 2 − μρ.

The Hessian follows by the chain rule through ρ(x). ``integrals.py`` has the cells' integrals.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._compiled import Array
from ..._density.radial import VolumeCoordinate
from ..._terms.equation import Equation
from ..._terms.tension import SurfaceTension
from ..._terms.term import ROUNDING
from ..energy import DiscreteEnergy, Load
from ..flowmap import Deformation, FlowMap
from ..weak import WeakFlowMap
from .forms import WeakIntegrals
from .integrals import Coefficients, Integrals
from .pattern import WidePattern
from .springs import ShapeSprings


class RadialTension(SurfaceTension):
    """A ``tension`` in the volume ``coordinate`` y of a radius, where |∇ρ|² = A² (∂ρ/∂y)²."""

    coordinate: VolumeCoordinate

    def __init__(self, tension: SurfaceTension, coordinate: VolumeCoordinate) -> None:
        vars(self).update(vars(tension), coordinate=coordinate)

    def coefficient(self, y: Array) -> tuple[Array, Array, Array]:
        """Give a = A² at ``y``, and its first and second derivatives in y."""
        coordinate, power = self.coordinate, self.coordinate.symmetry.power
        r = coordinate.radius(y)
        area, from_axis = coordinate.area(r), r + coordinate.origin
        return area**2, 2 * power * area / from_axis, 2 * power * (power - 1) / from_axis**2


class _Evaluation(NamedTuple):
    """The energy's ``value`` at one deformation, and what its derivatives are made from."""

    value: float
    coefficients: Coefficients
    node_volume: Array  # w
    density: Array  # ρ at the nodes
    potential: Array  # μ at the nodes


class TensionEnergy(DiscreteEnergy):
    """The energy of all the surface tensions of an ``equation``, for the maps of a ``flow``."""

    def __init__(self, flow: FlowMap, equation: Equation) -> None:
        self.flow, self.gamma, self.wetting = flow, equation.gamma, equation.wetting
        self.radial = next(iter(equation.of_kind(RadialTension)), None)
        self.integrals = (WeakIntegrals if isinstance(flow, WeakFlowMap) else Integrals)(flow)
        self.drop = flow.grid.components[flow.cells[:, 0]]  # the drop that each cell belongs to
        self.springs = ShapeSprings(flow.grid, self.drop)

    @property
    def cost(self) -> float:
        return 4 * super().cost

    def _evaluate(self, at: Deformation) -> _Evaluation:
        flow, drop = self.flow, self.drop
        node_volume = flow.grid.gather(at.volume) / flow.cells.shape[1]
        density = flow.rho0.node_mass / node_volume
        slope = np.einsum("ca,cai->ci", density[flow.cells], at.gradients)
        half_square = np.einsum("ci,ci->c", slope, slope) / 2
        a, da, dda = np.ones(len(drop)), np.zeros(len(drop)), np.zeros(len(drop))
        if self.radial is not None:
            a, da, dda = self.radial.coefficient(at.x[flow.cells, 0].mean(axis=1))

        bare_energy = self.gamma * np.bincount(drop, at.volume * a * half_square)
        spring_energy, strain = self.springs.at(at)
        value = bare_energy @ (1 + spring_energy) + self.wetting / 2 * at.volume.sum()

        gamma = self.gamma * (1 + spring_energy[drop])
        tension = gamma * a
        potential = self.integrals.flux_load(at, tension[:, None] * slope) / node_volume
        pressure = tension * half_square + self.wetting / 2
        pressure -= (potential * density)[flow.cells].mean(axis=1)
        strain *= bare_energy[drop, None, None]
        coefficients = Coefficients(slope, tension, gamma * da, gamma * dda, pressure, strain)
        return _Evaluation(float(value), coefficients, node_volume, density, potential)

    def add_load(self, at: Deformation, load: Load) -> None:
        value, coefficients, _, density, _ = self._evaluate(at)
        load.gradient += self.integrals.force(at, coefficients)
        load.energy += value
        # A slope is a difference of nodal densities, and has the rounding of those.
        slope_bound = np.einsum("ca,cai->ci", density[self.flow.cells], np.abs(at.gradients))
        product = np.einsum("ci,ci->c", slope_bound, np.abs(coefficients.slope))
        load.rounding += ROUNDING * (value + float(at.volume * coefficients.tension @ product))

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        """Add the Hessian, without the product of the springs' force and the tension's.

        That product is dense, and of the order h². The definite stand-in is Gauss and Newton's
        matrix, k ∫ |δ∇ρ|², with the springs as if they were at rest.
        """
        _, coefficients, node_volume, density, potential = self._evaluate(at)
        integrals, pattern = self.integrals, self.flow.pattern
        assert isinstance(pattern, WidePattern)
        blocks += integrals.position_hessian(at, coefficients, definite)

        swelling = integrals.swelling(at)  # ∂w/∂x
        dilution = sp.diags_array(-density / node_volume) @ swelling  # ∂ρ/∂x
        mixed = integrals.mixed_hessian(at, coefficients, definite)
        # ∂E/∂ρᵢ also meets the second derivative of mᵢ / wᵢ in wᵢ.
        curvature = np.zeros_like(density) if definite else 2 * potential * density / node_volume
        force_on_density = integrals.stiffness(at, coefficients) @ dilution + mixed
        chained = dilution.T.tocsr() @ force_on_density + mixed.T.tocsr() @ dilution
        chained += swelling.T.tocsr() @ (sp.diags_array(curvature) @ swelling)
        pattern.add_sparse(chained, blocks)
