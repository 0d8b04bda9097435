"""A potential on the moving mesh."""

import numpy as np

from .. import _checks
from .._compiled import Array
from .._differences import gradient
from .._errors import InputError, warn
from .._geometry import simplex
from .._terms.potential import Potential
from .._terms.term import ROUNDING
from .discrete import Discrete, Load
from .flowmap import Deformation, FlowMap


class Landscape(Discrete):
    """V at the material's particles. Differences take steps that are small parts of a cell."""

    def __init__(self, flow: FlowMap, term: Potential) -> None:
        self.flow, self.term = flow, term
        self.origin = flow.material.origin[:, None]
        self.spacing = float(np.spacing(np.abs(self.origin).max()))

    def _points(self, at: Deformation) -> tuple[Array, Array]:
        d = self.flow.grid.dim
        size = simplex.edge_length(np.maximum(at.volume, 1e-3 * self.flow.grid.volumes), d)
        step = np.repeat(np.maximum(1e-3 * size, 4 * self.spacing), d + 1)
        return self.flow.particles(at.x) + self.origin, step

    def add_load(self, at: Deformation, load: Load) -> None:
        points, step = self._points(at)
        mass = self.flow.particle_mass
        value, force = self.term.value(points, at.t), mass * self.term.slope(points, at.t, step)
        if not np.isfinite(value.sum()):
            bad = np.isfinite(value).argmin()
            where = f"{_checks.place(points[:, bad])} and t = {at.t:.6g}"
            load.fault = f"the potential V is {value[bad]} at {where}"
        self.flow.add_particle_force(np.ascontiguousarray(force), load.gradient)
        load.energy += float(mass @ value)
        load.chemical += self.flow.cell_sums(value)
        load.rounding += ROUNDING * float(mass @ np.abs(value))
        load.noise += (self.spacing + 1e-6 * float(step.mean())) * float(np.abs(force).sum())

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        points, step = self._points(at)
        hessian = gradient(lambda p: self.term.slope(p, at.t, 10 * step), points, 10 * step)
        hessian = np.nan_to_num(hessian + hessian.transpose(1, 0, 2), posinf=0, neginf=0) / 2
        if definite:  # Gershgorin's bound on the lowest eigenvalue
            diagonal = np.einsum("iip->ip", hessian)
            lowest = (diagonal + np.abs(diagonal) - np.abs(hessian).sum(axis=1)).min(axis=0)
            diagonal -= np.minimum(lowest, 0)
        hessian = np.ascontiguousarray(hessian * self.flow.particle_mass)
        self.flow.add_particle_hessian(hessian, blocks)

    def check(self, at: Deformation) -> None:
        points, step = self._points(at)
        value = self.term.check(points, at.t, step)
        self._check_resolved(at, float(np.ptp(value)) + 1e-9 * float(np.abs(value).max()))

    def _check_resolved(self, at: Deformation, span: float) -> None:
        """Particles feel only V's slope where they are, so they would miss a step between them."""
        grid = self.flow.grid
        sides = np.flatnonzero(grid.twin > np.arange(len(grid.twin)))
        sides = sides[:: 1 + len(sides) // 200_000]
        if not len(sides):
            return
        centres = at.x[grid.cells].mean(axis=1).T + self.origin
        a, b = (centres[:, side // (grid.dim + 1)] for side in (sides, grid.twin[sides]))

        def along(share: float) -> Array:
            return self.term.value(a + share * (b - a), at.t)

        rise = along(1) - along(0)
        slopes = sum(along(s + 1e-3) - along(s - 1e-3) for s in (0.2113, 0.7887)) / 4e-3  # Gauss
        missed = np.nan_to_num(np.abs(rise - slopes), posinf=0)
        worst = missed.argmax()
        if missed[worst] <= 1e-2 * span:
            return
        ends = np.column_stack([a[:, worst], b[:, worst]])
        for _ in range(20):  # a jump stays as high however closely it is bracketed
            three = np.column_stack([ends[:, 0], ends.mean(axis=1), ends[:, 1]])
            steps = np.abs(np.diff(self.term.value(three, at.t)))
            ends = three[:, :2] if steps[0] >= steps[1] else three[:, 1:]
        where = _checks.place(ends[:, 0])
        if 0.5 * missed[worst] < steps.max() <= 2 * span:
            raise InputError(
                f"The potential V jumps by {steps.max():.3g} at {where}, which gives no force. "
                "Smooth the step over a few cells, with np.tanh."
            )
        if missed.sum() > 0.2 * np.abs(rise).sum():
            warn(
                f"The potential V changes within less than a cell near {where}, so the result "
                "may be wrong. Refine the mesh there, or smooth V."
            )
