"""The flow-map equation as scikit-fem weak forms. For all test functions φ,

    ∫ ρ₀ ẋ·φ  +  ε ∫ ∇ẋ : ∇φ  −  ∫ p(ρ₀/J) cof F : ∇φ  +  ∫ ρ₀ ∇V(x)·φ  =  0

on the reference mesh, with F = ∇x and J = det F. The first two terms act on each component
alike, so they are assembled as scalar forms. The others change at every Newton iteration. By
default they take the short cut in ``assembly``, and ``weak`` assembles them as they stand here.
"""

from typing import Any

import numpy as np
import skfem
from skfem.helpers import ddot, dot, grad, mul

from .._compiled import Array


@skfem.BilinearForm
def mass(u: Any, v: Any, w: Any) -> Array:
    """State the mass term, ∫ ρ₀ ẋ φ."""
    return w.weight * u * v


@skfem.BilinearForm
def laplacian(u: Any, v: Any, w: Any) -> Array:
    """State the regularizer ∫ ε ∇u·∇φ, where u is the velocity or the displacement."""
    return dot(mul(w.weight, grad(u)), grad(v))


@skfem.LinearForm
def pressure_force(phi: Any, w: Any) -> Array:
    """State the pressure's term, −∫ p cof F : ∇φ."""
    return -w.p * ddot(w.cof, grad(phi))


@skfem.BilinearForm
def pressure_hessian(u: Any, phi: Any, w: Any) -> Array:
    """State the derivative of ``pressure_force`` along u, with ``w.stiffness`` = ρ p′(ρ)."""
    du, dphi = (np.einsum("ik...,jk...->ij...", grad(f), w.cof) for f in (u, phi))
    swap = np.einsum("ij...,ji...", du, dphi)
    return ((w.stiffness - w.p) * np.trace(du) * np.trace(dphi) + w.p * swap) / w.J


@skfem.LinearForm
def potential_force(phi: Any, w: Any) -> Array:
    """State the potential's term ∫ ρ₀ ∇V(x)·φ, with ``w.derivative`` = ∇V."""
    return w.rho0 * dot(w.derivative, phi)


@skfem.BilinearForm
def potential_hessian(u: Any, phi: Any, w: Any) -> Array:
    """State the derivative of ``potential_force``, ∫ ρ₀ φ·∇²V(x) u, with ``w.derivative`` = ∇²V."""
    return w.rho0 * dot(mul(w.derivative, u), phi)


def kinematics(deformation_gradient: Array) -> dict[str, Array]:
    """Give J and cof F for the forms above, from F of shape (d, d, cells, points)."""
    matrices = np.moveaxis(deformation_gradient, (0, 1), (-2, -1))
    jacobian = np.linalg.det(matrices)
    return {"J": jacobian, "cof": jacobian * np.moveaxis(np.linalg.inv(matrices), (-1, -2), (0, 1))}
