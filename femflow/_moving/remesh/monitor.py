"""Watching a moving mesh for the faults that make it unfit to go on with."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._compiled import Array, Axes, index, kernel
from ..._density.reference import ReferenceDensity
from ..._geometry import search, simplex
from ..contact import Contact
from ..flowmap import Deformation
from .sizing import Sizing

OVERLAP = "the support overlaps itself"
CORNER = "the front has reached a corner that juts into the domain"
DISTORTED = "the mesh has jammed"
STRETCHED = "cells have grown too large"
BLUNT = "the front has grown a slope that its cells lack"
CROWDED = "cells with next to no mass have crowded together"

TOO_FAR = 2.5  # a step that takes a fault's severity past this is shortened


@dataclass(frozen=True)
class Limits:
    """The size of each fault at which a mesh is replaced.

    Lower limits give better cells, and more transfers, each of which costs time and blurs a little.
    """

    kink: float  # the map's kink across a facet, in barycentric coordinates
    shape: float  # the relative growth of a cell's Σ |G|² |K|^(2/d)
    size: float  # a cell's size, divided by the user's size there
    # A cell is light below this share of the cells' mean mass. Each decade further down adds 1 to
    # its allowance, up to three decades.
    light: float = 0.03
    few: float = 0.01  # a tail's large cells can wait while they hold less than this share of mass
    squeeze: float = 3e-3  # the least J in a tail, over the mean J, where no pressure resists
    # A front cell is blunt, as where the data jump, if its profile's shape at the front is above
    # this. The shape is about 1 on average over the cell.
    blunt: float = 0.55
    swelling: float = 1.5  # J in blunt cells, over the mean J, by which the front has a slope

    @classmethod
    def of(cls, dim: int, has_pressure: bool) -> "Limits":
        """Give the limits for a mesh of this dimension, with a pressure or without.

        With no pressure, cells do not hold one another back, and thin ones do no harm. In 3D
        corners get no finer cells, so kinks count sooner. In 1D cells have no shape to lose.
        """
        size = 8.0 if dim == 1 else 2.2
        return cls(1.0 if dim == 3 else 1.5, 6.0, size) if has_pressure else cls(3.0, 150.0, size)


class Finding(NamedTuple):
    """The worst fault and its place. A ``severity`` over 1 calls for a new mesh."""

    severity: float
    fault: str
    where: Array


@kernel
def _sharpest(
    cells: Array,
    twin: Array,
    reference: Array,
    old: Array,
    at: Deformation,
    allowance: Array,
    axes: Axes,
) -> tuple[float, int]:
    """Give the map's largest kink across a facet, divided by the ``allowance``, and its cell.

    A kink compares where a neighbour's far vertex is with where the cell's own affine map would put
    it, in barycentric coordinates. Smooth maps have none, however far they stretch. ``reference``
    and ``old`` are the nodes and the hat functions' gradients on the reference mesh.
    """
    d, x, new, largest, worst = len(axes), at.x, at.gradients, 0.0, 0
    for c in range(len(cells)):
        for k in range(d + 1):
            side = twin[c * (d + 1) + k]
            if side < c * (d + 1):
                continue
            neighbour, vertex = index(side) // index(d + 1), index(side) % index(d + 1)
            far, near = index(cells[neighbour, vertex]), index(cells[c, (k + 1) % (d + 1)])
            square = 0.0
            for a in range(d + 1):
                shift = 0.0
                for i in range(d):
                    shift += new[c, a, i] * (x[far, i] - x[near, i])
                    shift -= old[c, a, i] * (reference[far, i] - reference[near, i])
                square += shift * shift
            least = min(allowance[c], allowance[neighbour])
            square *= at.jacobian[c] / (2 * at.jacobian[neighbour] * least * least)
            if square > largest:
                largest, worst = square, c if allowance[c] == least else side // (d + 1)
    return np.sqrt(largest), worst


@kernel
def _thinnest(before: Array, at: Deformation, allowance: Array, axes: Axes) -> tuple[float, int]:
    """Give the largest loss of shape, divided by the ``allowance``, and its cell.

    The loss is the relative growth of Σ |G|² |K|^(2/d). ``before`` is each reference cell's Σ |G|².
    """
    d, largest, worst = len(axes), 0.0, 0
    for c in range(len(before)):
        after = at.jacobian[c] if d == 2 else at.jacobian[c] ** (2 / d)
        square = 0.0
        for k in range(d + 1):
            for i in range(d):
                square += at.gradients[c, k, i] ** 2
        loss = (after * square - before[c]) / (before[c] * allowance[c])
        if loss > largest:
            largest, worst = loss, c
    return largest, worst


@kernel
def _is_starred(sides: Array, rim: Array, at: Deformation, axes: Axes) -> bool:
    """Say whether every boundary facet faces the middle of the boundary, which is then a star."""
    d = len(axes)
    middle = np.zeros(d)
    for f in range(len(rim)):
        for i in range(d):
            middle[i] += at.x[rim[f, 0], i] / len(rim)
    for f in range(len(rim)):
        ahead = 0.0
        for i in range(d):
            inward = at.gradients[sides[f] // (d + 1), sides[f] % (d + 1), i]
            ahead += inward * (middle[i] - at.x[rim[f, 0], i])
        if not ahead > 0:
            return False
    return True


class MeshMonitor:
    """The judge of the deformations of one ρ₀'s mesh, against its ``limits``.

    Light cells matter less, so each limit is multiplied by a cell's ``allowance``, from 1 to 4.
    """

    def __init__(self, rho0: ReferenceDensity, sizing: Sizing) -> None:
        self.grid, self.sizing = rho0.grid, sizing
        self.gradients = simplex.volumes_and_gradients(self.grid.points, self.grid.cells)[1]
        self.steepness = np.einsum("cai,cai->c", self.gradients, self.gradients)
        mass = rho0.cell_mass
        self.limits = limits = Limits.of(self.grid.cell_dim, bool(rho0.exponent))
        lightness = np.log10(limits.light * mass.mean() / np.maximum(mass, 1e-300))
        self.allowance = 1 + np.clip(lightness, 0, 3)
        self.share = mass / mass.sum()
        self.tailed = rho0.exponent == 1  # linear diffusion gives the density a tail
        self.faint = np.flatnonzero((self.allowance > 3) & (rho0.exponent is None))
        cell, vertex = np.divmod(self.grid.boundary_sides, self.grid.cell_dim + 1)
        shape = rho0.profile.shape[cell, : self.grid.cell_dim + 1]
        edge = (shape.sum(axis=1) - shape[np.arange(len(cell)), vertex]) / self.grid.cell_dim
        self.blunt = (
            (edge > limits.blunt) & (self.allowance[cell] == 1) & ((rho0.exponent or 1) > 1)
        )
        self.pieces = self.grid.components.max() + 1

    def inspect(self, at: Deformation, contact: Contact) -> Finding:
        """Give the most severe of all the faults."""
        findings = [self.collision(at, contact), self.distortion(at), self.stretch(at)]
        findings += [self.crowding(at), self.bluntness(at, contact)]
        return max(findings, key=lambda finding: finding.severity)

    def distortion(self, at: Deformation) -> Finding:
        """Find the worst kink in the map, or the cell that has most lost its shape."""
        grid = self.grid
        if grid.cell_dim == 1:
            return Finding(0.0, DISTORTED, at.x[0])
        kink, bent = _sharpest(
            grid.cells, grid.twin, grid.points, self.gradients, at, self.allowance, grid.axes
        )
        loss, thin = _thinnest(self.steepness, at, self.allowance, grid.axes)
        severity, worst = max((kink / self.limits.kink, bent), (loss / self.limits.shape, thin))
        return Finding(severity, DISTORTED, at.x[grid.cells[worst, 0]])

    def stretch(self, at: Deformation) -> Finding:
        """Find the cell that most exceeds the user's size there.

        In the open, the user's sizes grow with the support.
        """
        grid, d = self.grid, self.grid.cell_dim
        growth = 1.0 if self.sizing.closed else at.volume.sum() / grid.volumes.sum()
        # A cell need not shrink because the support does.
        limit = self.limits.size / min(growth, 1.0) ** (1 / d)
        if at.jacobian.max() > growth * limit**d / 2:
            grown = np.flatnonzero(at.jacobian > growth * (limit * self.allowance) ** d / 2)
            if len(grown):
                centres = at.x[grid.cells[grown]].mean(axis=1)
                user_sizes = self.sizing.users_sizes(centres, grid, at.x, at.volume)
                allowed = limit * self.allowance[grown] * user_sizes
                severity = simplex.edge_length(at.volume[grown], d) / allowed
                if self.tailed:
                    severity *= np.clip(
                        self.share[grown[severity > 1]].sum() / self.limits.few, 0.6, 1.0
                    )
                return Finding(float(severity.max()), STRETCHED, centres[severity.argmax()])
        return Finding(0.0, STRETCHED, at.x[0])

    def crowding(self, at: Deformation) -> Finding:
        """Find the faint cell that has been squeezed the most, in a flow with no pressure.

        Such a flow sweeps a tail into ever thinner cells at the edge of the bulk.
        """
        if not len(self.faint):
            return Finding(0.0, CROWDED, at.x[0])
        worst = self.faint[at.jacobian[self.faint].argmin()]
        squeeze = np.log(at.jacobian[worst]) - self.share @ np.log(at.jacobian)
        return Finding(
            float(squeeze / np.log(self.limits.squeeze)), CROWDED, at.x[self.grid.cells[worst, 0]]
        )

    def bluntness(self, at: Deformation, contact: Contact) -> Finding:
        """Measure how far the cells have swollen along a front at which ρ₀ jumps to zero.

        Under diffusion such a jump becomes a slope at once, and those cells then need a new
        profile.
        """
        blunt = self.blunt & contact.front
        if np.count_nonzero(blunt) <= 0.2 * np.count_nonzero(contact.front):
            return Finding(0.0, BLUNT, at.x[0])
        cells = self.grid.boundary_sides[blunt] // (self.grid.cell_dim + 1)
        growth = np.log(at.jacobian[cells]).mean() - self.share @ np.log(at.jacobian)
        return Finding(
            float(growth / np.log(self.limits.swelling)), BLUNT, at.x[self.grid.cells[cells[0], 0]]
        )

    def collision(self, at: Deformation, contact: Contact) -> Finding:
        """Find where the support overlaps itself, or covers a corner that juts into the domain.

        Positive Jacobians rule out neither. The severity is 2 for a slight overlap, and 3 for one
        as deep as a cell. The ragged edge of a tail of linear diffusion has too little mass for its
        overlap to count.
        """
        grid, d = self.grid, self.grid.cell_dim
        if not len(contact.front_nodes) or (d == 1 and self.pieces == 1):
            return Finding(0.0, OVERLAP, at.x[0])
        tips = contact.walls.tips if contact.walls.exist else np.empty((0, 2, d))
        simple = self.pieces == 1 and not len(tips)
        if simple and _is_starred(grid.boundary_sides, grid.boundary, at, grid.axes):
            return Finding(0.0, OVERLAP, at.x[0])  # a star-shaped support cannot overlap
        cell, vertex = np.divmod(grid.boundary_sides, d + 1)
        inward = at.gradients[cell, vertex]
        height = 1 / np.linalg.norm(inward, axis=1)
        corners, normals = at.x[grid.boundary], -inward * height[:, None]
        front = contact.front & ~(self.tailed & (self.allowance[cell] > 3))
        outside = search.probes_outside(corners[front], normals[front], height[front])
        weights = np.sqrt([2.0, 3.0, 5.0, 7.0][:d])
        inside = 0.2 * weights @ corners[front] / weights.sum()
        inside += 0.8 * at.x[grid.cells[cell[front], vertex[front]]]
        # Each test has probes, how many times the mesh may cover them, a severity and a fault.
        tests = [
            (inside, 1, 3.0, OVERLAP),
            (tips[:, 1], 0, 3.0, CORNER),
            (outside, 0, 2.0, OVERLAP),
            (tips[:, 0], 0, 2.0, CORNER),
        ]
        turns = search.coverings(corners, normals, np.vstack([test[0] for test in tests]))
        for probes, allowed, severity, fault in tests:
            covered, turns = turns[: len(probes)] > allowed, turns[len(probes) :]
            if covered.any():
                return Finding(severity, fault, probes[covered][0])
        return Finding(0.0, OVERLAP, at.x[0])
