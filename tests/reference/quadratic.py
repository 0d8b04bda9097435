"""A linear problem by scikit-fem's elements of any degree, with none of femflow's choices.

    ∂u/∂t = Δu − b·∇u − k u,    u = g on some facets,    ∂u/∂n = h (a − u) on others

The mass matrix is not lumped, and there are no steps: the Laplace transform is inverted on
Talbot's contour, with the parameters of Trefethen, Weideman and Schmelzer (BIT 46, 2006).
"""

import math
from typing import NamedTuple

import numpy as np
import skfem
from scipy.sparse.linalg import spsolve
from skfem.models import laplace, mass, unit_load

ELEMENTS = {
    1: (skfem.ElementLineP1, skfem.ElementLineP2),
    2: (skfem.ElementTriP1, skfem.ElementTriP2),
    3: (skfem.ElementTetP1, skfem.ElementTetP2),
}


class Linear(NamedTuple):
    """`values` is {boundary: g}, and `robin` is {boundary: (h, a)}. `start` is a number."""

    start: float
    t_end: float
    values: dict = {}
    robin: dict = {}
    decay: float = 0.0
    drift: tuple = ()


def talbot(t, count=12):
    """Points s and weights w with f(t) ≈ Re Σ w F(s), to about 4^(−count)."""
    angle = (np.arange(count // 2) + 0.5) * 2 * np.pi / count
    s = 0.5017 * angle / np.tan(0.6407 * angle) - 0.6122 + 0.2645j * angle
    slope = 0.5017 * (1 / np.tan(0.6407 * angle) - 0.6407 * angle / np.sin(0.6407 * angle) ** 2)
    return count * s / t, 2 * np.exp(count * s) * (slope + 0.2645j) / (1j * t)


def solve(mesh, problem, degree=2, power=1):
    """The mean of u to this `power` in each cell, at `t_end`. P1 takes the power at its nodes."""
    basis = skfem.Basis(mesh, ELEMENTS[len(mesh.p)][degree - 1]())
    inertia, load, given = mass.assemble(basis), basis.zeros(), np.full(basis.N, np.nan)
    matrix = laplace.assemble(basis) + problem.decay * inertia
    if len(problem.drift):
        carry = skfem.BilinearForm(lambda u, v, _: np.tensordot(problem.drift, u.grad, 1) * v)
        matrix += carry.assemble(basis)
    for name, (transfer, ambient) in problem.robin.items():
        matrix += transfer * mass.assemble(basis.boundary(name))
        load += transfer * ambient * unit_load.assemble(basis.boundary(name))
    for name, value in problem.values.items():
        given[basis.get_dofs(name).all()] = value
    held = np.flatnonzero(np.isfinite(given))

    def solved(matrix, load, given):
        inner, right, u, free = skfem.condense(matrix, load, x=np.nan_to_num(given), D=held)
        u[free] = spsolve(inner.tocsc(), right)
        return u

    if problem.t_end == math.inf:
        u = solved(matrix, load, given)
    else:
        stock = inertia @ np.full(basis.N, float(problem.start))
        u = sum(
            weight * solved(s * inertia + matrix, stock + load / s, given / s)
            for s, weight in zip(*talbot(problem.t_end))
        ).real

    def raised(values):
        return values if power == 1 else np.maximum(values, 0) ** power

    values = basis.interpolate(raised(u)) if degree == 1 else raised(basis.interpolate(u))
    return (values * basis.dx).sum(axis=1) / basis.dx.sum(axis=1)
