"""The interaction energy ½ ∬ W(x − y) ρ(x) ρ(y)."""

from dataclasses import dataclass

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError
from .._geometry import simplex
from .._moving import assembly
from .._moving.flowmap import Deformation, FlowMap
from .._moving.nearfield import NearField, clouds_of
from .._sums.summation import Summation
from .._sums.table import Table
from ..kernels import Gaussian, Kernel, Power, Radial
from .term import ROUNDING, Discrete, Energy, Load

_TAIL = 10.0  # the extra stiffness of the faintest cells
TREATMENTS = ("implicit", "implicit-target", "implicit-source", "explicit")


@dataclass(frozen=True)
class Interaction(Energy):
    """∂ρ/∂t = div(ρ ∇W∗ρ), from ½ ∬ W(|x − y|) ρ(x) ρ(y), with W from ``ff.kernels``.

    ``treatment`` says which of x (the target) and y (the source) an implicit step takes at its
    new time: ``"implicit"`` (both), ``"implicit-target"``, ``"implicit-source"`` or
    ``"explicit"`` (neither).
    """

    kernel: Kernel
    treatment: str = "implicit"

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise InputError(
                f"kernel is {self.kernel!r}. Give one from ff.kernels, such as ff.kernels.Log(); "
                "a function of r goes inside ff.kernels.Radial."
            )
        _checks.choice("treatment", self.treatment, TREATMENTS)

    def on(self, flow: FlowMap) -> Discrete:
        return _Pairs(flow, self)

    def singularities(self) -> dict[float, float]:
        return self.kernel._origin.singular


class _Pairs(Discrete):
    """A sum over pairs of the material's particles, corrected where the kernel is singular."""

    def __init__(self, flow: FlowMap, term: Interaction) -> None:
        self.flow, self.treatment, self.kernel = flow, term.treatment, term.kernel
        d, origin, terms = flow.grid.dim, term.kernel._origin, term.kernel._terms
        if (a := min(origin.singular, default=0)) <= -d:
            raise InputError(
                f"The kernel {term.kernel!r} goes as r^{a:g} at r = 0, which is not integrable "
                f"in {d}D, so the energy is infinite. Use a power above {-d}."
            )
        self.unit = flow.radius(flow.grid.points)
        self.anchor = flow.material.centre(flow.grid.points)[:, None]
        powers = [(part.a, c) for c, part in terms if isinstance(part, Power)]
        by_power = {a: sum(c for b, c in powers if b == a) for a, _ in powers}
        gaussians = [(c, part.width) for c, part in terms if isinstance(part, Gaussian)]
        table = Table(
            term.kernel,
            term.kernel._slope,
            origin.regular,
            self.unit,
            by_power if len(powers) == len(terms) else None,
        )
        self.sum = Summation(table, d, gaussians if len(gaussians) == len(terms) else None)
        self.near = [(c, NearField(a, d, self.unit)) for a, c in origin.singular.items()]

    def points(self, x: Array) -> Array:
        return (self.flow.particles(x) - self.anchor) / self.unit

    def add_load(self, at: Deformation, load: Load) -> None:
        points, mass = self.points(at.x), self.flow.particle_mass
        sums, jitter = self.sum(points, mass)
        energy, force = float(mass @ sums[0]) / 2, mass * sums[1:]
        if self.near and np.isfinite(energy):
            clouds = clouds_of(points, self.flow.material.cell_mass)
            for c, near in self.near:
                missed, pull = near(clouds, 0, 0.0)
                energy, force = energy + c * missed, force + c * pull
        # A fast sum leaves a trace of net force, which would move the centre of mass.
        force -= force.sum(axis=1, keepdims=True) * mass / self.flow.material.mass
        self._add(load, energy, force, sums, jitter)

    def add_between(self, target: Array, source: Array, floor: float, load: Load) -> None:
        """∬ W ρ ρ between two places of the particles, and its gradient in the first."""
        mass, count = self.flow.particle_mass, target.shape[1]
        both = np.hstack([target, source])
        sums, jitter = self.sum(both, np.append(0 * mass, mass), floor)
        sums = sums[:, :count]
        energy, force = float(mass @ sums[0]), mass * sums[1:]
        if self.near and np.isfinite(energy):
            clouds = clouds_of(both, np.tile(self.flow.material.cell_mass, 2))
            for c, near in self.near:
                missed, pull = near(clouds, len(self.flow.cells), floor)
                energy, force = energy + c * missed, force + c * pull[:, :count]
        self._add(load, energy, force, sums, jitter + 1e-11)

    def _add(self, load: Load, energy: float, force: Array, sums: Array, jitter: float) -> None:
        self.flow.add_particle_force(np.ascontiguousarray(force / self.unit), load.gradient)
        size = float((np.abs(sums) @ self.flow.particle_mass).sum())
        load.energy += energy
        load.rounding += 4 * ROUNDING * size
        load.noise += jitter * size

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        """Repulsion at short range resists the squeezing of a cell much as a pressure does."""
        flow, d = self.flow, self.flow.grid.dim
        size = simplex.edge_length(at.volume, d)
        mass = flow.material.cell_mass
        # A cell in a faint tail is also held by its ever heavier neighbours.
        tail = 1 + _TAIL * np.clip(np.log10(0.1 * mass.mean() / np.maximum(mass, 1e-300)) / 2, 0, 1)
        for c, near in self.near:
            if c < 0:
                stiffness = -c * tail * mass**2 * size**near.rule.a
                assembly.add_pressure_hessian(
                    flow.pattern.slot, at.slope, 0 * stiffness, stiffness, blocks, flow.axes
                )

    def lagged(self, x: Array) -> Discrete:
        return self if self.treatment == "implicit" else _Lagged(self, x)

    def check(self, at: Deformation) -> None:
        smallest = simplex.edge_length(at.volume.min(), self.flow.grid.dim)
        r = np.geomspace(1e-2 * smallest, np.linalg.norm(np.ptp(at.x, axis=0)), 2000)
        for _, part in self.kernel._terms:
            with np.errstate(all="ignore"):
                value, slope = part(r), part._slope(r)
            if not (good := np.isfinite(value) & np.isfinite(slope)).all():
                raise InputError(
                    f"The kernel {part!r}, or its derivative, is NaN or infinite at r = "
                    f"{r[~good][0]:.3g}. It must be finite for all r > 0 up to the mesh's diameter."
                )
            if isinstance(part, Radial):
                _check_radial(part, r, value, slope)


def _check_radial(kernel: Radial, r: Array, value: Array, slope: Array) -> None:
    _checks.pointwise(f"The kernel {kernel!r}, which takes distances,", kernel.w, r)
    rise, expected = np.diff(value), np.diff(r) * (slope[1:] + slope[:-1]) / 2
    missed = np.abs(rise - expected)
    if missed.sum() > 0.05 * np.abs(rise).sum() + 1e-9 * np.abs(value).max():
        cause = "jumps" if kernel.derivative is None else "jumps, or does not match its derivative,"
        raise InputError(
            f"The kernel {kernel!r} {cause} near r = {r[missed.argmax()]:.3g}. Give a continuous "
            "function, with its own derivative or none."
        )


class _Lagged(Discrete):
    """The interaction with its target, its source or both held where the nodes are at ``x``."""

    def __init__(self, pairs: _Pairs, x: Array) -> None:
        self.pairs, self.x, self.points = pairs, x, pairs.points(x)
        self.variational = pairs.treatment != "implicit-source"
        at = pairs.flow.deform(x)
        self.fixed = pairs.load(at) if pairs.treatment == "explicit" else None
        # A particle starts on top of its own lagged image. Within this distance they count as one.
        size = simplex.edge_length(pairs.flow.grid.volumes * np.abs(at.jacobian), len(self.points))
        self.floor = 1e-3 * float(np.median(size)) / pairs.unit

    def add_load(self, at: Deformation, load: Load) -> None:
        if self.fixed is not None:
            load.gradient += self.fixed.gradient
            load.energy += float(np.vdot(self.fixed.gradient, at.x - self.x))
            load.rounding += self.fixed.rounding
        elif self.variational:
            self.pairs.add_between(self.pairs.points(at.x), self.points, self.floor, load)
        else:
            self.pairs.add_between(self.points, self.pairs.points(at.x), self.floor, load)

    def add_hessian(self, at: Deformation, blocks: Array, definite: bool) -> None:
        if self.fixed is None:
            self.pairs.add_hessian(at, blocks, definite)
