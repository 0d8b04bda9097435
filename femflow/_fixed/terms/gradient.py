"""A mobility M(ρ, ∇ρ) on the fixed mesh: its arguments in each cell, and their part of g′.

At degree 1 the gradient is constant in a cell. M is taken there at the mean of the corners'
densities, which ``saturation.py`` changes at the jumps of a limited flux. The cell adds
−∫ M ∇φᵢ·∇φⱼ to the conductance of each of its edges, so the conductances change with every iterate
of a step. With fᵢⱼ the flux into node i for a unit of conductance, that adds to the derivative of
the rate gᵢ in the density at the corner k

    − Σⱼ fᵢⱼ ∫ (∂M/∂ρ / (d + 1) + ∂M/∂∇ρ · ∇φₖ) ∇φᵢ·∇φⱼ.

This couples only the nodes of one cell. As fᵢⱼ = −fⱼᵢ its sum over i is zero, so mass is kept.

The p-Laplacian has M = |∇ρ|^(p−2), which for p < 2 is infinite where the density is flat. Two
things let Newton's method converge there. The function is never given a gradient below 1e-8 of the
density's scale over the domain's diameter, so the flux is linear below that. And the flux M ∇ρ is
concave, so that its tangent can send ∇ρ through zero and further out on the other side. Newton's
matrix therefore keeps at least a set share of the slope M of the chord from zero, which is the
slope in Kačanov's iteration. That changes the way to the solution, but not the solution. The true
Jacobian takes ``stiffness_slopes``, which has no such safeguard.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from ..._compiled import Array
from ..._functions import GRADIENT, mapped
from ..._geometry import simplex
from ..._terms.gradient import MobilityFunction
from .. import forms
from ..differences import Arguments, Differences, Slopes
from .base import Setting
from .saturation import Saturation, steep_cells

_FLAT = 1e-8  # of the density's scale over the domain's diameter: the least gradient that M gets
_TRACE = 1e-30  # of the density's scale: a density that counts as zero
_STEP = 1e-6  # the step of a difference, over the size of its variable
_ROUNDING = 1e-14  # the least step of a difference, over the density
# The least slope of the flux in Newton's matrix, over that of its chord. An iterate that should
# reach ∇ρ = 0 is multiplied by 1 − 1 / share, so the share must be above a half.
_CHORD = 0.6
_BEHIND = "\0behind"  # the highest density at or next to a cell's corners, as a variable


class GradientMobility:
    """The mobility of a ``setting``'s equation, which depends on ∇ρ. The elements are linear.

    ``least`` is the least size of ∇ρ that M is given. The flux ``is_limited`` if it stays bounded
    however steep the density is.
    """

    def __init__(self, setting: Setting) -> None:
        equation = setting.equation
        assert equation.mobility and isinstance(equation.mobility.function, MobilityFunction)
        self.mobility = equation.mobility
        self.network, self.space = setting.network, setting.network.space
        self.scale = equation.scales.density
        self.is_limited = equation.has_limited_flux(self.space.x)
        self.least = _FLAT * self.scale / equation.mobility.function.length
        centre = simplex.gauss_rule(self.space.cell_dim, 1)[0]
        self._basis = self.space.basis_gradients(centre)[:, 0]  # ∇φ, (cells, corners, d)
        self._named = sorted(self.mobility.function.variables - {"rho"})
        self._exponent = max([1.0, *equation.exponents(self.scale)])  # the pressure's

    def _gradients(self, corners: Array, basis: Array) -> Array:
        """Give ∇ρ, (d, cells), from the densities at the ``corners`` and the gradients ``basis``.

        A gradient that is too small is lengthened. One of zero takes a direction within its cell.
        """
        rises = corners[:, 1:] - corners[:, :1]
        gradient = np.einsum("ca,cai->ic", rises, basis[:, 1:], order="C")
        flat = np.flatnonzero(np.linalg.norm(gradient / self.least, axis=0) < 1)
        direction = gradient[:, flat] / self.least
        direction = np.where(np.abs(direction).max(axis=0) > 1e-100, direction, basis[flat, 0].T)
        gradient[:, flat] = self.least * (direction / np.linalg.norm(direction, axis=0))
        return gradient

    def _at_corners(self, at: Arguments, cells: Array | slice = np.s_[:]) -> Arguments:
        """Give M's variables at the corners of these ``cells``, (cells, d + 1).

        A limited flux also has the density behind each cell among them, (cells, 1).
        """
        in_cells = partial(self.space.in_cells, cells=cells)
        others = {name: in_cells(at.others[name]) for name in self._named}
        if self.is_limited:
            others[_BEHIND] = in_cells(self.network.highest(at.rho)).max(axis=1, keepdims=True)
        return Arguments(at.t, in_cells(at.rho).clip(0), others)

    def _arguments(
        self, at_corners: Arguments, cells: Array | slice = np.s_[:]
    ) -> tuple[Arguments, Array, Saturation | None]:
        """Give M's arguments in these ``cells``, a factor for M in each, and any saturation.

        ∇ρ is among the arguments' others.
        """
        corners = at_corners.rho
        shares = np.full(corners.shape[1], 1 / corners.shape[1])
        others = {name: at_corners.others[name] @ shares for name in self._named}
        others[GRADIENT] = self._gradients(corners, self._basis[cells])
        inside, factor = Arguments(at_corners.t, corners @ shares, others), np.ones(len(corners))
        if not (self.is_limited and len(steep := steep_cells(corners, _TRACE * self.scale))):
            return inside, factor, None
        share = self._saturated_share(steep, self.space.centres[:, cells], inside)
        saturation = Saturation(steep, share, at_corners.others[_BEHIND][steep, 0], self._exponent)
        inside.rho[steep], factor[steep] = saturation.limited(corners[steep])
        return inside, factor, saturation

    def _saturated_share(self, steep: Array, x: Array, inside: Arguments) -> Array:
        """Say how far the flux in the ``steep`` cells has stopped rising with ∇ρ, but rises with ρ.

        Its powers of those two are measured by halving each in turn. All the cells have the centres
        ``x``, and the plain means ``inside``.
        """
        others = mapped(inside.others, lambda values: values[..., steep])
        at, x = Arguments(inside.t, inside.rho[steep], others), x[:, steep]

        def size(at: Arguments) -> Array:
            values = self.mobility.at(x, *at)
            return values if values.ndim == 1 else np.einsum("cii->c", values)

        whole = size(at)
        halved = [size(at.with_value(name, at.value_of(name) / 2)) for name in (GRADIENT, "rho")]
        with np.errstate(all="ignore"):
            powers = np.log2(whole / halved)
        powers[:, ~np.isfinite(powers).all(axis=0)] = 0
        return (-powers[0]).clip(0, 1) * (powers[1] + self._exponent - 1).clip(0, 1)

    def in_cells(self, at: Arguments, cells: Array | slice = np.s_[:]) -> Array:
        """Give M in these ``cells``, as numbers (cells,) or matrices (cells, d, d)."""
        return self._from_corners(self._at_corners(at, cells), cells)

    def _from_corners(self, at_corners: Arguments, cells: Array | slice = np.s_[:]) -> Array:
        """Give M in these ``cells``, from the variables at their corners."""
        inside, factor, _ = self._arguments(at_corners, cells)
        return (factor * self.mobility.at(self.space.centres[:, cells], *inside).T).T

    @cached_property
    def _unit_matrices(self) -> Array:
        """Each cell's matrix of ∫ ∇φᵢ·∇φⱼ."""
        return self.space.gradient_matrices(forms.stiffness)

    def stiffness_matrices(self, values: Array) -> Array:
        """Give each cell's matrix of ∫ M ∇φᵢ·∇φⱼ, for these ``values`` of M in the cells."""
        if values.ndim == 1:
            return values[:, None, None] * self._unit_matrices
        return self.space.gradient_matrices(forms.stiffness, values)

    def stiffness_slopes(self, differences: Differences) -> Slopes:
        """Give the true derivatives of the stiffness matrix's entries, each (entries, nodes).

        Each cell is differenced on its own, one corner at a time. A step in ρ must be small beside
        the cell's own rise in ρ, which near a peak or a state of rest is far less than ρ.
        """
        space = self.space
        at = self._at_corners(differences.at)
        steps = {name: space.in_cells(differences.steps[name]) for name in self._named}
        highest = np.maximum(at.rho.max(axis=1), _TRACE * self.scale)
        steps["rho"] = np.maximum(_STEP * np.ptp(at.rho, axis=1), _ROUNDING * highest)[:, None]
        nodes = dict.fromkeys(steps, space.cell_unknowns)  # where each variable is read
        if self.is_limited:
            steps[_BEHIND] = _STEP * np.maximum(at.others[_BEHIND], _TRACE * self.scale)
            nodes[_BEHIND] = self._nodes_behind(differences.at.rho)
        by_corner = Differences(space, at, steps, differences.densities)
        rows = space.pattern.slot.reshape(len(highest), -1)
        shape = space.pattern.size, len(space)
        slopes = {name: sp.csr_array(shape) for name in ("rho", *self._named)}
        for name, read in nodes.items():
            for corner, moved in enumerate(np.eye(read.shape[1], dtype=bool)):
                rise, run = by_corner.quotient(self._from_corners, name, moved)
                entries = self.stiffness_matrices(rise) / run[:, corner, None, None]
                places = rows.ravel(), read[:, corner].repeat(rows.shape[1])
                part = sp.csr_array((entries.ravel(), places), shape=shape)
                slopes["rho" if name == _BEHIND else name] += part
        return slopes

    def _nodes_behind(self, rho: Array) -> Array:
        """Give the node with the highest density at or next to each cell's corners, (cells, 1)."""
        by_density = np.argsort(rho)
        ranks = self.network.highest(1.0 * np.argsort(by_density))
        return by_density[self.space.in_cells(ranks).max(axis=1, keepdims=True).astype(int)]

    def newton_block(self, at: Arguments, name: str, step: Array, unit_flux: Array) -> Array:
        """Give Newton's estimate of the part of ∂g/∂u that comes through M, stored by columns.

        u is the density or field of this ``name``, whose differences take about this ``step`` at
        each node. ``unit_flux`` is the derivative of each edge's flux in its conductance.
        """
        pattern, entries = self.space.pattern, self.network.entries
        flux = np.zeros(pattern.size)
        flux[entries[:, 0]], flux[entries[:, 1]] = unit_flux, -unit_flux
        flux = flux[pattern.slot]
        columns = np.zeros(flux.shape)
        for slope, by_corner in self._partial_slopes(at, name, step):
            rates = -np.einsum("cij,cij->ci", self.stiffness_matrices(slope), flux)
            columns += by_corner[:, :, None] * rates[:, None]
        return pattern.assemble(columns)

    def _partial_slopes(
        self, at_nodes: Arguments, name: str, step: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yield two derivatives for each argument of M that depends on the variable ``name``.

        They are that of M in the argument, and that of the argument in the value at each corner.
        """
        at_corners = self._at_corners(at_nodes)
        at, factor, saturation = self._arguments(at_corners)
        values = self.mobility.at(self.space.centres, *at)
        by_cell = (-1,) + (1,) * (values.ndim - 1)

        def slope(argument: str, change: Array, size: Array) -> Array:
            moved = at.with_value(argument, at.value_of(argument) + change)
            rise = self.mobility.at(self.space.centres, *moved) - values
            return rise * (factor / size).reshape(by_cell)

        by_corner = np.full(self._basis.shape[:2], 1 / self._basis.shape[1])
        if name == "rho" and saturation is not None:
            of_factor, steep = np.zeros_like(by_corner), saturation.cells
            by_corner[steep], of_factor[steep] = saturation.slopes(at_corners.rho[steep])
            yield values, of_factor
        if name in self.mobility.function.uses:
            size = self.space.in_cells(step).min(axis=1)
            if name == "rho":  # downwards, as M may be undefined above a full cell
                size = np.where(at.rho > _TRACE * self.scale, -_STEP * at.rho, size)
            yield slope(name, size, size), by_corner
        if name != "rho":
            return
        gradient = at.others[GRADIENT]
        size = _STEP * np.linalg.norm(gradient, axis=0)
        slopes = np.array([slope(GRADIENT, np.outer(e, size), size) for e in np.eye(len(gradient))])
        # M + ∇ρ·∂M/∂∇ρ is the flux's slope along the gradient, and M is that of its chord.
        chord, along = (
            factor.reshape(by_cell) * values,
            np.einsum("ic,ic...->c...", gradient, slopes),
        )
        if values.ndim == 3:
            unit = gradient * (_STEP / size)
            chord, along = (np.einsum("ic,cij,jc->c", unit, a, unit) for a in (chord, along))
        most = (1 - _CHORD) * chord
        kept = np.divide(most, -along, out=np.ones(len(most)), where=-along > most)
        for axis, partial_slope in enumerate(slopes):
            yield kept.reshape(by_cell) * partial_slope, self._basis[:, :, axis]
