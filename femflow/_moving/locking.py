"""The sign of a mesh that walls hold back, and the harm that it does.

In a gradient flow the mass moves at −∇μ, with μ = δE/δρ, so ∫ρ|ẋ|² equals ∫ρ|∇μ|². A locked mesh
is slower than that, and may come to rest while μ is still uneven. Noise in μ lowers the ratio too,
so a low one is followed up: the missing flux ρ(ẋ + ∇μ), kept up for a time t, leaves an error e
in μ, where for all test functions φ

    ∫ e φ / (U″ t)  +  ∫ ρ ∇e·∇φ  =  ∫ ρ (ẋ + ∇μ)·∇φ.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._stepping.linear import Unsymmetric
from .._terms.equation import Equation
from .state import MapState

_SLOWED = 0.97  # the ratio below which the mesh lags; a sound one is at 1, or above it if coarse


class Lock(NamedTuple):
    """The estimated harm of a lock."""

    share: float  # of the mass, that is in the wrong place
    where: Array  # the mesh lags most


def can_lock(state: MapState, equation: Equation) -> bool:
    """Only a pressure ties cells together, and only in more than one dimension.

    Pinned nodes hold the mass back too, but by the user's own wish. A drift leaves layers at the
    walls that look like a lock, so with one, the domain must be nonconvex.
    """
    contact = state.contact
    if not len(contact.nodes) or (contact.walls.pinned.any() and not contact.walls.reentrant):
        return False
    if (
        equation.drift_terms or equation.mobility
    ):  # the sign does not hold, and the policy allows for that
        return False
    if equation.transports and not contact.walls.nonconvex:
        return False
    return state.flow.grid.cell_dim > 1 and state.rho0.exponent is not None


def misplaced_mass(state: MapState, velocity: Array, equation: Equation, t: float) -> Lock:
    """μ is taken at the nodes, as its mean over each patch's mass, which evens out cells' noise."""
    flow, at, mass = state.flow, state.at, state.rho0.cell_mass
    grid, patch = flow.grid, np.maximum(flow.grid.gather(mass), 1e-300)
    mu = grid.gather(np.asarray(state.load.chemical)) / patch
    grad_mu = np.einsum("ca,cai->ci", mu[grid.cells], at.gradients)
    wanted = mass * np.einsum("ci,ci->c", grad_mu, grad_mu)
    actual = flow.node_mass * np.einsum("ni,ni->n", velocity, velocity)
    if actual.sum() >= _SLOWED * wanted.sum():
        return Lock(0.0, at.x[0])

    volume, n = grid.gather(at.volume), grid.cell_dim + 1
    rho = patch / volume
    rho = np.maximum(rho, max(law.faintest for law in equation.laws) * rho.max())
    stiffness = np.sum([law.stiffness(rho) for law in equation.laws], axis=0)
    compliance = volume / n * rho**2 / np.maximum(stiffness, 1e-6 * rho * (stiffness / rho).max())
    matrix = flow.pattern.assemble(
        mass[:, None, None] * (at.gradients @ at.gradients.transpose(0, 2, 1))
    )
    matrix[flow.pattern.diagonal] += compliance / t + 1e-12 * matrix[flow.pattern.diagonal]
    missing = mass[:, None] * (velocity[grid.cells].mean(axis=1) + grad_mu)
    load = np.bincount(grid.cells.ravel(), np.einsum("cai,ci->ca", at.gradients, missing).ravel())
    if (solve := Unsymmetric(flow.space).factor(matrix)) is None:
        return Lock(0.0, at.x[0])
    share = np.minimum(compliance * np.abs(solve(load)), patch / n).sum() / mass.sum()
    return Lock(float(share), at.x[(grid.gather(wanted) / n - actual).argmax()])
