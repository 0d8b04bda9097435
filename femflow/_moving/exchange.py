"""The exchange of mass between neighbouring cells, which keeps a stiff pressure from locking.

A stiff pressure prescribes the volume of every cell. But there are about as many triangles as the
nodes have coordinates, and twice as many tetrahedra, so straight cells cannot all follow an uneven
source. The pressure would turn into a chequerboard, and the density into blotches. The true cells
bend, and so mass does cross the straight ones' facets. A step therefore lets it: it multiplies the
mass m of each cell by a factor f, with

    log f = κ (π̄ − μ),    κ = mobility × dt / h².

μ is the cell's mean of U′ at the end of the step, and π̄ is its mean of a continuous P1 function π.
The values of π are the multipliers of the constraints Σ m (f − 1) = 0 over the cells round each
node. So no node gains or loses mass, and nothing is exchanged where μ is linear. This is a
stabilisation of the P1–P0 pair by a projection of the pressure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._density.composition import Composition
from .._density.reference import ReferenceDensity
from .._stepping.discretisation import StepFailed
from .._terms.equation import Equation
from .energy import DiscreteEnergy, EnergySum
from .pressure import PressureEnergy
from .state import MapState

# A pressure is stiff if ρ p′ / p is over this. The exchange would be right for a softer one too,
# but its cells can give way, and its steps are cheaper without.
_STIFF = 9.5
_FULL = 0.9  # from this share of a ceiling, a cell may reach it within a step
_ITERATIONS = 60  # the most that the cells' own equations take
_LONGEST = 0.1  # the largest change of log f in one of those
_SOLVED = 1e-11  # the change of log f at which they stop


def pressures_and_rest(energy: DiscreteEnergy) -> tuple[list[PressureEnergy], EnergySum]:
    """Split an ``energy`` into its pressure laws and the sum of its other parts."""
    parts = energy.parts if isinstance(energy, EnergySum) else [energy]
    laws = [part for part in parts if isinstance(part, PressureEnergy)]
    return laws, EnergySum([part for part in parts if not isinstance(part, PressureEnergy)])


def integrals(laws: Sequence[PressureEnergy], jacobian: Array) -> Array:
    """Give ∫ U, ∫ p and ∫ ρ p′ over each cell, (3, C), for the sum of the ``laws``."""
    total = np.zeros((3, len(jacobian)))
    for law in laws:
        energy, pressure = law.energy_and_pressure(jacobian)
        total += energy, pressure, law.stiffness(jacobian, pressure)
    return total


def stiff_cells(equation: Equation, state: MapState) -> Array | None:
    """Give a mask of the cells that exchange mass in a step from ``state``, or None if none do.

    They are those under a stiff pressure, in a run that has a source. Intervals cannot lock.
    """
    if not (equation.sources and equation.laws) or state.flow.grid.cell_dim == 1:
        return None
    laws = pressures_and_rest(state.functionals.energy)[0]
    _, pressure, stiffness = integrals(laws, state.at.jacobian)
    stiff = (stiffness > _STIFF * pressure) & (pressure > 0)
    for ceiling in equation.ceilings:
        stiff |= state.rho0.cell_mass > _FULL * ceiling.level * state.at.volume
    return stiff if stiff.any() else None


def pools_of(rho0: ReferenceDensity) -> Array:
    """Give the ``pools`` of an ``Exchange``: the nodes, with one on each side of any line."""
    if rho0.shares is None:
        return rho0.grid.cells
    return Composition(rho0.grid, rho0.shares).regions_at_nodes()


def amounts_after(rho0: ReferenceDensity, factors: Array, pools: Array) -> Array:
    """Give each species' mass in each cell after an exchange, over the cell's mass before it.

    A cell that loses mass gives it to its ``pools`` with its own shares, and one that gains takes
    the pools' mixture. Each species keeps its mass. For a lone one the result is the ``factors``.
    """
    if rho0.shares is None:
        return factors
    mass, corners = rho0.cell_mass, pools.shape[1]
    given = rho0.shares * mass * (np.maximum(1 - factors, 0) + 1e-30)
    in_pools = np.array([np.bincount(pools.ravel(), row.repeat(corners)) for row in given])
    mixtures = (in_pools / in_pools.sum(axis=0).clip(1e-300))[:, pools].mean(axis=2)
    amounts = rho0.shares * np.minimum(factors, 1) + mixtures * np.maximum(factors - 1, 0)
    return amounts * (rho0.shares @ mass / (amounts @ mass).clip(1e-300))[:, None]


class Exchanged(NamedTuple):
    """Each cell after the exchange: its log f, its ∫ p, and ``slope`` = ∂μ / ∂ log ρ."""

    log_factor: Array
    pressure: Array
    slope: Array


class Exchange:
    """The exchange in one step, between cells with this ``mass`` under these pressure ``laws``.

    ``conductance`` has each cell's κ, which is 0 if the cell takes no part. ``pools`` (C, d + 1)
    numbers the value of π at each corner of each cell. Mass passes only between cells that have a
    pool in common.
    """

    def __init__(
        self, laws: Sequence[PressureEnergy], mass: Array, conductance: Array, pools: Array
    ) -> None:
        self.laws, self.conductance, self.pools = laws, conductance, pools
        self.mass = np.maximum(mass, 1e-300)

    def pooled(self, values: Array) -> Array:
        """Share each cell's value equally between its pools, and give each pool's total."""
        corners = self.pools.shape[1]
        return np.bincount(self.pools.ravel(), values.repeat(corners)) / corners

    def first_multipliers(self, start: MapState) -> Array:
        """Give a guess at π, which is the mean of μ round each pool at the step's ``start``."""
        laws = pressures_and_rest(start.functionals.energy)[0]
        energy, pressure, _ = integrals(laws, start.at.jacobian)
        return self.pooled(energy + pressure) / np.maximum(
            self.pooled(start.rho0.cell_mass), 1e-300
        )

    def cells(self, jacobian: Array, multipliers: Array, log_factor: Array) -> Exchanged:
        """Solve log f = κ (π̄ − μ) in each cell, by Newton's method from ``log_factor``.

        A cell with f times the mass has the density that it would have at the Jacobian J / f.
        """
        target = multipliers[self.pools].mean(axis=1)
        for _ in range(_ITERATIONS):
            factor = np.exp(log_factor)
            energy, pressure, stiffness = integrals(self.laws, jacobian / factor)
            slope = np.maximum(stiffness, 0) / self.mass
            excess = log_factor + self.conductance * ((energy + pressure) / self.mass - target)
            change = excess / (1 + self.conductance * slope)
            if np.abs(change).max() <= _SOLVED:
                return Exchanged(log_factor, factor * pressure, slope)
            log_factor = log_factor - np.clip(change, -_LONGEST, _LONGEST)
        raise StepFailed("the cells' pressures did not settle")

    def imbalance(self, cells: Exchanged) -> Array:
        """Give the mass that each pool has given out and not taken in, which should be 0."""
        return self.pooled(self.mass * np.expm1(cells.log_factor))

    def factors(self, cells: Exchanged) -> Array:
        """Give the factors f, with what the iteration has left of the imbalance taken out."""
        factors, part = np.exp(cells.log_factor), self.conductance > 0
        factors[part] *= self.mass[part].sum() / (self.mass[part] @ factors[part])
        return factors
