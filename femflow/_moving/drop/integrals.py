"""The integrals over a drop's moved cells, in closed form. ``forms.py`` states them as weak forms.

G_a is the gradient of the hat function of a cell's corner a, and g is ∇ρ. In the subscripts, c is a
cell, a and b are its corners, and i and j are components.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._compiled import Array
from ..flowmap import Deformation, FlowMap


class Coefficients(NamedTuple):
    """The coefficients of the integrals, which are constant in each cell."""

    slope: Array  # g = ∇ρ
    tension: Array  # k
    d_tension: Array  # dk/dy in the volume coordinate y of a radius, and otherwise 0
    dd_tension: Array  # d²k/dy²
    pressure: Array  # p
    strain: Array  # the springs' b

    def definite(self) -> "Coefficients":
        """Give the coefficients without those that can make the Hessian indefinite."""
        zero, d = np.zeros_like(self.tension), self.slope.shape[1]
        at_rest = np.einsum("cii->c", self.strain)[:, None, None] / d * np.eye(d)
        return Coefficients(self.slope, self.tension, zero, zero, zero, at_rest)


class Integrals:
    """The vectors and matrices of the tension, on the cells of a ``flow``.

    A sparse matrix has a row for each node. Its columns are for the nodes too, or for their
    positions, of which the component k of node i is the column d i + k.
    """

    def __init__(self, flow: FlowMap) -> None:
        self.flow, self.cells, self.d = flow, flow.cells, flow.grid.cell_dim
        self.positions = self.d * self.cells[:, :, None] + np.arange(self.d, dtype=np.int32)

    def _sparse(self, local: Array, columns: Array) -> Any:
        """Assemble the cells' matrices, which are (cells, corners, ...) for these ``columns``."""
        columns = columns.reshape(len(columns), 1, -1)
        row, column = np.broadcast_arrays(self.cells[:, :, None], columns)
        return sp.csr_array((local.ravel(), (row.ravel(), column.ravel())))

    def flux_load(self, at: Deformation, flux: Array) -> Array:
        """Give ∫ ``flux`` · ∇ψ for each node's hat function ψ."""
        local = np.einsum("ci,cai->ca", flux * at.volume[:, None], at.gradients)
        return np.bincount(self.cells.ravel(), local.ravel())

    def force(self, at: Deformation, coefficients: Coefficients) -> Array:
        """Give the energy's gradient in the nodes' positions."""
        g, tension, d_tension, _, pressure, strain = coefficients
        stress = strain - tension[:, None, None] * g[:, :, None] * g[:, None]
        stress += (pressure - np.einsum("cii->c", strain) / 2)[:, None, None] * np.eye(self.d)
        local = at.gradients @ stress + (d_tension * g[:, 0] ** 2 / 4)[:, None, None]
        local *= at.volume[:, None, None]
        return np.bincount(self.positions.ravel(), local.ravel()).reshape(-1, self.d)

    def swelling(self, at: Deformation) -> Any:
        """Give the derivative of the nodes' volumes in their positions."""
        local = at.gradients * (at.volume / (self.d + 1))[:, None, None]
        return self._sparse(local[:, None].repeat(self.d + 1, axis=1), self.positions)

    def stiffness(self, at: Deformation, coefficients: Coefficients) -> Any:
        """Give the energy's second derivative in the nodes' densities."""
        products = at.gradients @ at.gradients.transpose(0, 2, 1)
        weight = at.volume * coefficients.tension
        return self._sparse(products * weight[:, None, None], self.cells)

    def mixed_hessian(self, at: Deformation, coefficients: Coefficients, definite: bool) -> Any:
        """Give the energy's second derivative in the densities and the positions."""
        g, G = coefficients.slope, at.gradients
        local = -np.einsum("cba,ci->cbai", G @ G.transpose(0, 2, 1), g)
        if not definite:
            local += _turning(G, g)
        local *= coefficients.tension[:, None, None, None]
        if self.d == 1 and not definite:
            local += (coefficients.d_tension[:, None] * g * G[:, :, 0] / 2)[:, :, None, None]
        return self._sparse(local * at.volume[:, None, None, None], self.positions)

    def position_hessian(
        self, at: Deformation, coefficients: Coefficients, definite: bool
    ) -> Array:
        """Give the blocks of the energy's second derivative in the positions, at fixed ρ."""
        coefficients = coefficients.definite() if definite else coefficients
        g, tension, d_tension, dd_tension, pressure, strain = coefficients
        G, flux = at.gradients, tension[:, None] * g
        strained = G @ strain
        half_trace = np.einsum("cii->c", strain) / 2
        local = np.einsum("cab,ci,cj->cabij", G @ G.transpose(0, 2, 1), flux, g)
        local += (strained @ G.transpose(0, 2, 1))[..., None, None] * np.eye(self.d)
        local += np.einsum("cai,cbj->cabij", (half_trace + pressure)[:, None, None] * G, G)
        local += np.einsum("caj,cbi->cabij", (half_trace - pressure)[:, None, None] * G, G)
        half = -np.einsum("cai,cbj->cabij", strained, G)  # the part that its transpose completes
        if not definite:
            half -= np.einsum("cbai,cj->cabij", _turning(G, g), flux)
        if self.d == 1:
            radial = g**2 * (dd_tension[:, None] / 16 - d_tension[:, None] * G[:, :, 0] / 4)
            half += radial[:, :, None, None, None]
        local += half + half.transpose(0, 2, 1, 4, 3)
        local *= at.volume[:, None, None, None, None]
        entries = [
            self.flow.pattern.assemble(local[..., i, j]) for i, j in np.ndindex(self.d, self.d)
        ]
        return np.column_stack(entries).reshape(-1, self.d, self.d)


def _turning(G: Array, g: Array) -> Array:
    """Give (g div u − (∇u) g) · G_b, for the move u of the corner a along i, as [c, b, a, i]."""
    product = np.einsum("cb,cai->cbai", np.einsum("cbi,ci->cb", G, g), G)
    return product - product.transpose(0, 2, 1, 3)
