"""A field on the moving mesh, which fills the domain. The field is solved anew at each place.

The force is ∫ sensitivity ρ ∇φ·ψ. The gradient of the discrete energy would also pull the nodes to
where the field is best resolved, and that would tear apart a faint tail. So the energy is known
only as well as the field is, which is its ``noise``.
"""

import numpy as np

from .._compiled import Array, Axes, kernel
from .._stepping.field_solver import FieldSolver
from .._stepping.linear import factorization_cost
from .._terms.field import FieldEquation
from .._terms.term import ROUNDING
from .energy import DiscreteEnergy, Load
from .flowmap import Deformation, FlowMap


@kernel
def _edge_bubbles(
    cells: Array, x: Array, volume: Array, gradients: Array, values: Array, out: Array, axes: Axes
) -> None:
    """The factors of λ_a λ_b that make a P1 function quadratic, from its recovered gradients."""
    d = len(axes)
    smooth, patch = np.zeros_like(x), np.zeros(len(x))
    for c in range(len(cells)):
        for a in range(d + 1):
            patch[cells[c, a]] += volume[c]
            for b in range(d + 1):
                for i in range(d):
                    smooth[cells[c, a], i] += volume[c] * values[cells[c, b]] * gradients[c, b, i]
    for c in range(len(cells)):
        for a in range(d + 1):
            for b in range(a):
                m, n, turn = cells[c, a], cells[c, b], 0.0
                for i in range(d):
                    turn += (smooth[m, i] / patch[m] - smooth[n, i] / patch[n]) * (
                        x[n, i] - x[m, i]
                    )
                out[c, a, b] = out[c, b, a] = turn / 2


@kernel
def _bubble_forms(cells: Array, stiffness: Array, bubble: Array, load: Array, axes: Axes) -> float:
    """Add ∫ D ∇(bubble)·∇φ_a to ``load``, for each hat function. Gives ∫ D |∇(bubble)|²."""
    n, total = len(axes) + 1, 0.0
    for c in range(len(cells)):
        for a in range(n):
            for b in range(n):
                first = second = both = 0.0
                for k in range(n):
                    first, second = first + bubble[c, k, a], second + bubble[c, k, b]
                    both += bubble[c, k, a] * bubble[c, k, b]
                load[cells[c, a]] += stiffness[c, a, b] * second / n
                total += stiffness[c, a, b] * (both + first * second) / (n * (n + 1))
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
    """∫ ρ ∇φ ψ at each node."""
    d = len(axes)
    for c in range(len(cells)):
        for p in range(d + 1):
            for b in range(d + 1):
                rise = values[cells[c, b]]
                for a in range(d + 1):
                    rise += bubble[c, a, b] * particles[c, p, a]
                for a in range(d + 1):
                    pull = mass[c] / (d + 1) * particles[c, p, a] * rise
                    for i in range(d):
                        out[cells[c, a], i] += pull * gradients[c, b, i]


class FieldEnergy(DiscreteEnergy):
    """∫ sensitivity ρ φ, and the field's own energy."""

    variational = False

    def __init__(self, flow: FlowMap, field_equation: FieldEquation) -> None:
        self.flow, self.field_equation = flow, field_equation
        self.field = FieldSolver(field_equation, flow.space, flow.rho0.groups)
        self.production, self.sensitivity = (
            field_equation.production[0],
            field_equation.sensitivity[0],
        )

    @property
    def cost(self) -> float:
        return super().cost + factorization_cost(self.flow.space, 1)

    def add_load(self, at: Deformation, load: Load) -> None:
        """A P1 field attracts too weakly, so it is raised to P2 by its recovered gradients.

        One more solve gives the nodal values' response to those edge bubbles.
        """
        flow, field, cells, axes = self.flow, self.field, self.flow.cells, self.flow.axes
        field.move(at.x)
        solved = field.solve(self.production * flow.node_mass, at.t)
        bubble, coupled = np.zeros_like(field.local), np.zeros(len(at.x))
        _edge_bubbles(cells, at.x, at.volume, at.gradients, solved.values, bubble, axes)
        missed = _bubble_forms(cells, field.local, bubble, coupled, axes)
        response = field.response(coupled)
        load.fields[self.field_equation.name] = values = solved.values - response
        particles, mass = flow.rho0.particles, self.sensitivity * flow.rho0.cell_mass
        _add_force(cells, at.gradients, particles, mass, values, bubble, load.gradient, axes)
        felt = self.sensitivity * flow.node_mass * solved.values
        load.energy += float(felt.sum()) + solved.energy
        load.energy += self.field_equation.ratio * (missed - float(coupled @ response)) / 2
        load.rounding += ROUNDING * float(np.abs(felt).sum()) + solved.rounding
        load.noise += abs(self.field_equation.ratio) * missed

    def _diffusivity(self, at: Deformation) -> Array:
        values = self.field.diffusivity()
        return values if values.ndim == 1 else np.einsum("cii->c", values) / at.x.shape[1]

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        """Like charges push back at the Debye rate, production × sensitivity × ρ / D."""
        flow, strength = self.flow, self.production * self.sensitivity
        if strength > 0:
            rate = strength * flow.rho0.cell_mass / at.volume / self._diffusivity(at)
            blocks += flow.pattern.blocks(
                flow.pattern.assemble(rate[:, None, None] * flow.cell_matrices)
            )
