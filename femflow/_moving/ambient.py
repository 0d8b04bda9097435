"""A field on the moving mesh, which fills the domain. The field is solved anew at each place.

The force is ∫ sensitivity ρ ∇φ·ψ. The gradient of the discrete energy would also pull the nodes to
where the field is best resolved, and that would tear apart a faint tail. So the energy is known
only as well as the field is, which is its ``noise``.
"""

import numpy as np

from .._compiled import Array, Axes, kernel
from .._stepping.elliptic import Elliptic
from .._terms.field import Medium
from .._terms.term import ROUNDING
from .discrete import Discrete, Load
from .flowmap import Deformation, FlowMap


@kernel
def _bulge(
    cells: Array, x: Array, volume: Array, slope: Array, values: Array, out: Array, axes: Axes
) -> None:
    """The factors of λ_a λ_b that make a P1 function quadratic, from its recovered gradients."""
    d = len(axes)
    smooth, patch = np.zeros_like(x), np.zeros(len(x))
    for c in range(len(cells)):
        for a in range(d + 1):
            patch[cells[c, a]] += volume[c]
            for b in range(d + 1):
                for i in range(d):
                    smooth[cells[c, a], i] += volume[c] * values[cells[c, b]] * slope[c, b, i]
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
def _strain(cells: Array, stiffness: Array, bulge: Array, load: Array, axes: Axes) -> float:
    """The field's form between the bulge and each hat function. Gives that of the bulge itself."""
    n, total = len(axes) + 1, 0.0
    for c in range(len(cells)):
        for a in range(n):
            for b in range(n):
                first = second = both = 0.0
                for k in range(n):
                    first, second = first + bulge[c, k, a], second + bulge[c, k, b]
                    both += bulge[c, k, a] * bulge[c, k, b]
                load[cells[c, a]] += stiffness[c, a, b] * second / n
                total += stiffness[c, a, b] * (both + first * second) / (n * (n + 1))
    return total


@kernel
def _feel(
    cells: Array,
    slope: Array,
    particles: Array,
    mass: Array,
    values: Array,
    bulge: Array,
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
                    rise += bulge[c, a, b] * particles[c, p, a]
                for a in range(d + 1):
                    pull = mass[c] / (d + 1) * particles[c, p, a] * rise
                    for i in range(d):
                        out[cells[c, a], i] += pull * slope[c, b, i]


class Ambient(Discrete):
    variational = False

    def __init__(self, flow: FlowMap, medium: Medium) -> None:
        self.flow, self.medium, material = flow, medium, flow.material
        self.field = Elliptic(medium, flow.grid, material.groups, flow.pattern, material.origin)
        self.production, self.sensitivity = medium.production[0], medium.sensitivity[0]

    def add_load(self, at: Deformation, load: Load) -> None:
        """A P1 field attracts too weakly. So it gets a bulge, and the nodes' answer to that."""
        flow, field, cells, axes = self.flow, self.field, self.flow.cells, self.flow.axes
        field.move(at.x)
        solved = field.solve(self.production * flow.node_mass, at.t)
        bulge, strain = np.zeros_like(field.local), np.zeros(len(at.x))
        _bulge(cells, at.x, at.volume, at.slope, solved.values, bulge, axes)
        missed = _strain(cells, field.local, bulge, strain, axes)
        answer = field.response(strain)
        load.fields[self.medium.name] = values = solved.values - answer
        particles, mass = flow.material.particles, self.sensitivity * flow.material.cell_mass
        _feel(cells, at.slope, particles, mass, values, bulge, load.gradient, axes)
        felt = self.sensitivity * flow.node_mass * solved.values
        load.chemical += mass * np.einsum("cpa,ca->c", particles, values[cells]) / cells.shape[1]
        load.energy += float(felt.sum()) + solved.energy
        load.energy += self.medium.ratio * (missed - float(strain @ answer)) / 2
        load.rounding += ROUNDING * float(np.abs(felt).sum()) + solved.rounding
        load.noise += abs(self.medium.ratio) * missed

    def _diffusivity(self, at: Deformation) -> Array:
        values = self.field.diffusivity(at.x)
        return values if values.ndim == 1 else np.einsum("cii->c", values) / at.x.shape[1]

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        """Like charges push back at the Debye rate."""
        flow, strength = self.flow, self.production * self.sensitivity
        if strength > 0:
            rate = strength * flow.material.cell_mass / at.volume / self._diffusivity(at)
            blocks += flow.pattern.blocks(
                flow.pattern.assemble(rate[:, None, None] * flow.cell_matrices)
            )
