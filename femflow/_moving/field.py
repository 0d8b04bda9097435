"""A field that pulls the mass of a moving mesh. It is solved anew whenever the nodes move.

The force is ∫ sensitivity ρ ∇φ·ψ, which is not the gradient of the discrete energy. That gradient
would also pull the nodes to where the field is best resolved, and so tear apart a faint tail. The
energy is therefore known only as well as the field is, and that error counts as its ``noise``.
"""

import numpy as np

from .._compiled import Array, Axes, kernel
from .._stepping.linear import factorization_cost
from .._terms.equation import Equation
from .._terms.field import FieldEquation
from .._terms.term import ROUNDING
from .energy import DiscreteEnergy, Load
from .flowmap import Deformation, FlowMap
from .support_field import CarriedField


@kernel
def _edge_bubbles(
    cells: Array, x: Array, volume: Array, gradients: Array, values: Array, out: Array, axes: Axes
) -> None:
    """Write to ``out[c, a, b]`` the factor of λ_a λ_b that makes a P1 function quadratic.

    The function has these nodal ``values``. The factors come from its recovered gradients, which
    are the means of its gradient over the cells round each node.
    """
    d = len(axes)
    gradient_sum, patch_volume = np.zeros_like(x), np.zeros(len(x))
    for c in range(len(cells)):
        for a in range(d + 1):
            patch_volume[cells[c, a]] += volume[c]
            for b in range(d + 1):
                for i in range(d):
                    gradient_sum[cells[c, a], i] += (
                        volume[c] * values[cells[c, b]] * gradients[c, b, i]
                    )
    for c in range(len(cells)):
        for a in range(d + 1):
            for b in range(a):
                m, n, turn = cells[c, a], cells[c, b], 0.0
                for i in range(d):
                    turn += (
                        gradient_sum[m, i] / patch_volume[m] - gradient_sum[n, i] / patch_volume[n]
                    ) * (x[n, i] - x[m, i])
                out[c, a, b] = out[c, b, a] = turn / 2


@kernel
def _bubble_forms(cells: Array, stiffness: Array, bubble: Array, load: Array, axes: Axes) -> float:
    """Add ∫ D ∇(bubble)·∇λ_a to ``load`` for each hat function λ_a, and give ∫ D |∇(bubble)|²."""
    n, total = len(axes) + 1, 0.0
    for c in range(len(cells)):
        for a in range(n):
            for b in range(n):
                sum_a = sum_b = product = 0.0
                for k in range(n):
                    sum_a, sum_b = sum_a + bubble[c, k, a], sum_b + bubble[c, k, b]
                    product += bubble[c, k, a] * bubble[c, k, b]
                load[cells[c, a]] += stiffness[c, a, b] * sum_b / n
                total += stiffness[c, a, b] * (product + sum_a * sum_b) / (n * (n + 1))
    return total


@kernel
def _add_force(
    cells: Array,
    gradients: Array,
    particles: Array,
    mass: Array,
    values: Array,
    bubble: Array,
    out: Array,
    axes: Axes,
) -> None:
    """Add ∫ ρ ∇φ ψ to ``out``, for each node's hat function ψ, by summing over the particles.

    The field φ is the P1 function with these ``values``, plus the ``bubble`` on each edge.
    """
    d = len(axes)
    for c in range(len(cells)):
        for p in range(d + 1):
            for b in range(d + 1):
                slope = values[cells[c, b]]
                for a in range(d + 1):
                    slope += bubble[c, a, b] * particles[c, p, a]
                for a in range(d + 1):
                    pull = mass[c] / (d + 1) * particles[c, p, a] * slope
                    for i in range(d):
                        out[cells[c, a], i] += pull * gradients[c, b, i]


class FieldEnergy(DiscreteEnergy):
    """The species' energy in a field, ∫ sensitivity ρ φ, plus the energy of the field itself."""

    variational = False

    def __init__(self, equation: Equation, field_equation: FieldEquation, flow: FlowMap) -> None:
        self.flow, self.field_equation = flow, field_equation
        self.carried = CarriedField(equation, field_equation, flow)
        self.field = self.carried.solver
        self.sensitivity = field_equation.sensitivity[0]

    @property
    def cost(self) -> float:
        return super().cost + factorization_cost(self.flow.space, 1)

    def add_load(self, at: Deformation, load: Load) -> None:
        """Solve for the field, and add its energy and its force.

        A P1 field attracts too weakly, so it is raised to P2 by its recovered gradients. One more
        solve gives the nodal values' response to those edge bubbles.
        """
        flow, field, cells, axes = self.flow, self.field, self.flow.cells, self.flow.axes
        solved = self.carried.solve(flow, at.x, at.t)
        bubble, bubble_load = np.zeros_like(field.local), np.zeros(len(at.x))
        _edge_bubbles(cells, at.x, at.volume, at.gradients, solved.values, bubble, axes)
        bubble_energy = _bubble_forms(cells, field.local, bubble, bubble_load, axes)
        response = field.response(bubble_load)
        load.fields[self.field_equation.name] = values = solved.values - response
        particles, mass = flow.rho0.particles, self.sensitivity * flow.rho0.cell_mass
        _add_force(cells, at.gradients, particles, mass, values, bubble, load.gradient, axes)
        felt = self.sensitivity * flow.node_mass * solved.values
        load.energy += float(felt.sum()) + solved.energy
        load.energy += (
            self.field_equation.ratio * (bubble_energy - float(bubble_load @ response)) / 2
        )
        load.rounding += ROUNDING * float(np.abs(felt).sum()) + solved.rounding
        load.noise += abs(self.field_equation.ratio) * bubble_energy

    def _diffusivity(self, at: Deformation) -> Array:
        """Give D as one number a cell, or one for all. A matrix counts as its mean eigenvalue."""
        values = self.field.diffusivity()
        return values if values.ndim == 1 else np.einsum("cii->c", values) / at.x.shape[1]

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        """Add the mass matrix times the Debye rate, production × sensitivity × ρ / D.

        That is the rate at which like charges push back. A field that attracts adds nothing.
        """
        flow = self.flow
        production = self.field_equation.production @ np.atleast_2d(flow.rho0.amounts)
        if (strength := np.maximum(production * self.sensitivity, 0)).any():
            rate = strength * flow.rho0.cell_mass / at.volume / self._diffusivity(at)
            blocks += flow.pattern.blocks(
                flow.pattern.assemble(rate[:, None, None] * flow.cell_matrices)
            )
