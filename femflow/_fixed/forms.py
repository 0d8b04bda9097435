"""The equation on a fixed mesh, as scikit-fem weak forms. For all test functions φ,

    ∫ ρ̇ φ  +  ∫ (∇p(ρ) + ρ ∇(V + W∗ρ))·∇φ  =  0.

ρ, p and V + W∗ρ are P1 functions, and the first term is lumped. The second is then a sum of
fluxes along edges, whose weights come from ``stiffness``. ``fluxes`` has that short cut, which
the tests hold to ``transport``.
"""

from typing import Any

import skfem
from skfem.helpers import dot, grad

from .._compiled import Array


@skfem.BilinearForm
def mass(u: Any, phi: Any, w: Any) -> Array:
    """∫ ρ̇ φ"""
    return w.weight * u * phi


@skfem.BilinearForm
def stiffness(u: Any, phi: Any, w: Any) -> Array:
    """∫ ∇u·∇φ"""
    return w.weight * dot(grad(u), grad(phi))


@skfem.LinearForm
def transport(phi: Any, w: Any) -> Array:
    """∫ (∇p + ρ ∇(V + W∗ρ))·∇φ"""
    return dot(grad(w.p) + w.rho * grad(w.potential), grad(phi))
