"""A drop's force and Hessian as scikit-fem weak forms, on the moved mesh. The force is

    ∫ (p I − k g ⊗ g) : ∇φ  +  ∫ (b − I tr b / 2) : ∇φ  +  ∫ k′ |g|² φ / 2,    g = ∇ρ.

The second term is the springs', and the third is there only on a radius. u and φ are moves of the
nodes, and r and ψ are changes of their densities. ``assembly="forms"`` assembles these forms as
they stand. ``w.exact`` is 1 for the Hessian, and 0 for its definite stand-in.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import ddot, dot, grad, mul, trace, transpose

from ..._compiled import Array
from ..._space import elements
from ..flowmap import Deformation
from .integrals import Coefficients, Integrals


@skfem.LinearForm
def flux_load(psi: Any, w: Any) -> Array:
    """State ∫ k g·∇ψ, which is the chemical potential −div(k ∇ρ) in its weak form."""
    return dot(w.flux, grad(psi))


@skfem.LinearForm
def force(phi: Any, w: Any) -> Array:
    """State the energy's derivative along the move φ."""
    g, d_phi = w.slope, grad(phi)
    capillary = w.pressure * trace(d_phi) - w.tension * dot(g, mul(d_phi, g))
    springs = ddot(w.strain, d_phi) - trace(w.strain) / 2 * trace(d_phi)
    return capillary + springs + w.d_tension * dot(g, g) / 2 * phi[0]


@skfem.BilinearForm
def swelling(u: Any, psi: Any, w: Any) -> Array:
    """State ∫ ψ div u, the change of a node's volume."""
    return psi * trace(grad(u))


@skfem.BilinearForm
def stiffness(r: Any, psi: Any, w: Any) -> Array:
    """State ∫ k ∇r·∇ψ, the energy's second derivative in the densities."""
    return w.tension * dot(grad(r), grad(psi))


def _tilt(u: Any, g: Array) -> Array:
    """Give −(∇u)ᵀ g, which is the change of g in the move u."""
    return -mul(transpose(grad(u)), g)


def _turn(u: Any, g: Array) -> Array:
    """Give g div u − (∇u) g."""
    return trace(grad(u)) * g - mul(grad(u), g)


@skfem.BilinearForm
def mixed_hessian(u: Any, psi: Any, w: Any) -> Array:
    """State the derivative of ``flux_load`` along the move u."""
    g = w.slope
    flux = w.tension * (_tilt(u, g) + w.exact * _turn(u, g)) + w.d_tension * u[0] * g
    return dot(flux, grad(psi))


@skfem.BilinearForm
def position_hessian(u: Any, phi: Any, w: Any) -> Array:
    """State the derivative of ``force`` along the move u, with ρ and μ fixed at the nodes."""
    g, b, d_u, d_phi = w.slope, w.strain, grad(u), grad(phi)
    div_u, div_phi, swapped = trace(d_u), trace(d_phi), ddot(d_u, transpose(d_phi))
    turning = dot(_turn(u, g), _tilt(phi, g)) + dot(_turn(phi, g), _tilt(u, g))
    capillary = w.tension * (dot(_tilt(u, g), _tilt(phi, g)) + w.exact * turning)
    capillary += w.pressure * (div_u * div_phi - swapped)
    springs = np.einsum("ij...,jk...,ik...->...", d_u, b, d_phi)
    springs += trace(b) / 2 * (div_u * div_phi + swapped)
    springs -= ddot(b, d_u) * div_phi + ddot(b, d_phi) * div_u
    radial = w.dd_tension * u[0] * phi[0] - w.d_tension * (u[0] * div_phi + phi[0] * div_u)
    return capillary + springs + dot(g, g) / 2 * radial


def _field(values: Array) -> Array:
    """Give values (cells, ...) as scikit-fem wants them, (..., cells, 1)."""
    return np.moveaxis(values, 0, -1)[..., None]


def _fields(coefficients: Coefficients, definite: bool = False) -> dict[str, Any]:
    coefficients = coefficients.definite() if definite else coefficients
    fields = {name: _field(values) for name, values in coefficients._asdict().items()}
    return fields | {"exact": float(not definite)}


class WeakIntegrals(Integrals):
    """The vectors and matrices of the tension, assembled by scikit-fem from the forms."""

    def _basis(self, at: Deformation, vector: bool) -> Any:
        return elements.basis(self.flow.grid.moved(at.x), vector=vector, midpoint=True)

    def flux_load(self, at: Deformation, flux: Array) -> Array:
        return flux_load.assemble(self._basis(at, False), flux=_field(flux))

    def force(self, at: Deformation, coefficients: Coefficients) -> Array:
        return force.assemble(self._basis(at, True), **_fields(coefficients)).reshape(at.x.shape)

    def swelling(self, at: Deformation) -> Any:
        return sp.csr_array(swelling.assemble(self._basis(at, True), self._basis(at, False)))

    def stiffness(self, at: Deformation, coefficients: Coefficients) -> Any:
        return sp.csr_array(stiffness.assemble(self._basis(at, False), **_fields(coefficients)))

    def mixed_hessian(self, at: Deformation, coefficients: Coefficients, definite: bool) -> Any:
        bases = self._basis(at, True), self._basis(at, False)
        return sp.csr_array(mixed_hessian.assemble(*bases, **_fields(coefficients, definite)))

    def position_hessian(
        self, at: Deformation, coefficients: Coefficients, definite: bool
    ) -> Array:
        fields = _fields(coefficients, definite)
        return self.flow.blocks(position_hessian.elemental(self._basis(at, True), **fields))
