"""The sign of a mesh that walls hold back.

In a gradient flow the mass moves at −∇μ, with μ = δE/δρ, so ∫ρ|ẋ|² equals ∫ρ|∇μ|². A locked mesh
is slower than that, and may come to rest while μ is still uneven.
"""

from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._terms.term import Equation
from .stepper import MapStepper


class Sign(NamedTuple):
    ratio: float  # ∫ρ|ẋ|² over ∫ρ|∇μ|²
    uneven: float  # about the share of the mass that must still move before μ is level
    where: Array  # the place that lags most


def can_lock(stepper: MapStepper) -> bool:
    """Only a pressure ties cells together, and only in more than one dimension."""
    walled = len(stepper.contact.nodes) > 0
    return walled and stepper.flow.grid.dim > 1 and stepper.material.exponent is not None


def read_sign(stepper: MapStepper, equation: Equation) -> Sign:
    """μ is taken at the nodes, from each patch as a whole, which averages out the cells' noise."""
    grid, at, mass = stepper.flow.grid, stepper.at, stepper.material.cell_mass
    volume = grid.gather(at.volume)
    rho = grid.gather(mass) / volume
    rho = np.maximum(rho, max(law.faintest for law in equation.laws) * rho.max())
    mu = np.sum([law.slope(rho) for law in equation.laws], axis=0)
    if equation.drifts:
        mu += grid.gather(at.volume * stepper.load.potential) / volume
    slope = np.einsum("ca,cai->ci", mu[grid.cells], at.slope)
    wanted = mass * np.einsum("ci,ci->c", slope, slope)
    velocity = stepper.velocity()
    speed = np.einsum("ni,ni->n", velocity, velocity)
    ratio = stepper.flow.node_mass @ speed / max(wanted.sum(), 1e-300)
    if ratio >= 1:
        return Sign(float(ratio), 0.0, at.x[0])
    give = rho**2 / np.maximum(np.sum([law.stiffness(rho) for law in equation.laws], 0), 1e-300)
    piece, weight = grid.components, volume * rho
    level = np.bincount(piece, weight * mu) / np.bincount(piece, weight)
    uneven = volume @ np.minimum(np.abs(mu - level[piece]) * give, rho) / weight.sum()
    lag = grid.gather(wanted) / (grid.dim + 1) - stepper.flow.node_mass * speed
    return Sign(float(ratio), float(uneven), at.x[lag.argmax()])
