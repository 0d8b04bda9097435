"""The equation on a fixed mesh, as scikit-fem weak forms. For all test functions φ,

    ∫ ρ̇ φ  +  ∫ (M ∇p(ρ) + ρ M ∇(V + W∗ρ) − ρ b)·∇φ  =  ∫ s φ  +  ∮ q φ.

ρ, p and V + W∗ρ are functions of the space, and the other three terms are lumped. The second is
then a sum of fluxes along edges, whose weights come from ``stiffness`` and ``drift``. ``fluxes``
has that short cut, which the tests hold to ``transport``.
"""

from typing import Any

import skfem
from skfem.helpers import dot, grad, mul

from .._compiled import Array


@skfem.BilinearForm
def mass(u: Any, phi: Any, w: Any) -> Array:
    """State the mass term, ∫ ρ̇ φ."""
    return w.weight * u * phi


@skfem.BilinearForm
def stiffness(u: Any, phi: Any, w: Any) -> Array:
    """State the stiffness ∫ M ∇u·∇φ, from which the edges' conductances come."""
    return dot(mul(w.weight, grad(u)), grad(phi))


@skfem.BilinearForm
def drift(u: Any, phi: Any, w: Any) -> Array:
    """State the drift's term, ∫ ρ b·∇φ."""
    return u * dot(w.weight, grad(phi))


@skfem.LinearForm
def transport(phi: Any, w: Any) -> Array:
    """State the whole transport term, ∫ (M ∇p + ρ M ∇(V + W∗ρ) − ρ b)·∇φ."""
    return dot(mul(w.mobility, grad(w.p) + w.rho * grad(w.potential)) - w.rho * w.drift, grad(phi))
