"""A potential on the moving mesh."""

from dataclasses import replace

import numpy as np

from .. import _checks
from .._clock import Clock
from .._compiled import Array
from .._differences import gradient
from .._errors import InputError
from .._geometry import simplex
from .._raster.smoothing import coarsened
from .._terms.potential import Potential
from .._terms.term import ROUNDING
from .energy import DiscreteEnergy, Load
from .flowmap import Deformation, FlowMap


class PotentialEnergy(DiscreteEnergy):
    """The energy ∫ ρ₀ V(x), summed over ρ₀'s particles.

    The finite differences of V take steps that are small parts of a cell.
    """

    def __init__(self, flow: FlowMap, term: Potential) -> None:
        if raster := term.function.raster:
            size = float(np.median(simplex.edge_length(flow.grid.volumes, flow.grid.cell_dim)))
            term = replace(term, V=coarsened(raster, size))
        self.flow, self.term = flow, term
        self.origin = flow.rho0.origin[:, None]
        self.spacing = float(np.spacing(np.abs(self.origin).max()))

    @property
    def cost(self) -> float:
        """Twice the cost of a plain term, as V is evaluated 2d + 1 times at each particle."""
        return 2 * super().cost

    def _points(self, at: Deformation) -> tuple[Array, Array]:
        """Give the particles in the user's coordinates, and a step for differences at each."""
        d = self.flow.grid.cell_dim
        size = simplex.edge_length(np.maximum(at.volume, 1e-3 * self.flow.grid.volumes), d)
        step = np.repeat(np.maximum(1e-3 * size, 4 * self.spacing), d + 1)
        return self.flow.particles(at.x) + self.origin, step

    def add_load(self, at: Deformation, load: Load) -> None:
        points, step = self._points(at)
        mass = self.flow.particle_mass
        value, slope = self.term.value(points, at.t), self.term.slope(points, at.t, step)
        if not np.isfinite(value.sum()):
            bad = np.isfinite(value).argmin()
            when = Clock(self.term.function.start).text(at.t)
            where = f"{_checks.place(points[:, bad])} and t = {when}"
            load.fault = f"the potential V is {value[bad]} at {where}"
        self.add_gradient(slope, load.gradient)
        load.energy += float(mass @ value)
        load.rounding += ROUNDING * float(mass @ np.abs(value))
        load.noise += (self.spacing + 1e-6 * float(step.mean())) * float(
            (np.abs(slope) @ mass).sum()
        )

    def add_gradient(self, slope: Array, gradient: Array) -> None:
        """Add the energy's gradient at the nodes, from ``slope`` = ∇V at the particles."""
        force = np.ascontiguousarray(slope * self.flow.particle_mass)
        self.flow.add_particle_force(force, gradient)

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        """Add ∫ ρ₀ φ·∇²V ψ. In the definite stand-in, ∇²V is shifted by Gershgorin's bound."""
        points, step = self._points(at)
        hessian = gradient(lambda p: self.term.slope(p, at.t, 10 * step), points, 10 * step)
        hessian = np.nan_to_num(hessian + hessian.transpose(1, 0, 2), posinf=0, neginf=0) / 2
        if definite:  # Gershgorin's bound on the lowest eigenvalue
            diagonal = np.einsum("iip->ip", hessian)
            lowest = (diagonal + np.abs(diagonal) - np.abs(hessian).sum(axis=1)).min(axis=0)
            diagonal -= np.minimum(lowest, 0)
        self.add_blocks(hessian, blocks)

    def add_blocks(self, hessian: Array, blocks: Array) -> None:
        """Add the energy's Hessian at the nodes, from ``hessian`` = ∇²V at the particles."""
        hessian = np.ascontiguousarray(hessian * self.flow.particle_mass)
        self.flow.add_particle_hessian(hessian, blocks)

    def check(self, at: Deformation) -> None:
        points, step = self._points(at)
        self._refuse_jumps(at, self.term.check(points, at.t, step))

    def _refuse_jumps(self, at: Deformation, values: Array) -> None:
        """Raise ``InputError`` if V jumps between the centres of two neighbouring cells.

        Particles feel only V's slope where they are, so they would miss a step between them.
        """
        grid = self.flow.grid
        sides = np.flatnonzero(grid.twin > np.arange(len(grid.twin)))
        sides = sides[:: 1 + len(sides) // 200_000]
        if not len(sides):
            return
        centres = at.x[grid.cells].mean(axis=1).T + self.origin
        a, b = (centres[:, side // (grid.cell_dim + 1)] for side in (sides, grid.twin[sides]))
        if jump := self.term.find_jump(a, b, at.t, values):
            raise InputError(
                f"The potential V jumps by {jump.height:.3g} at {jump.place}, which gives no "
                "force. Smooth the step over a few cells, with np.tanh."
            )
