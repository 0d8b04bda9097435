"""The Eulerian discretisation, w ρ̇ = g(ρ), as the integrator sees it."""

import numpy as np

from .._compiled import Array, kernel
from .._stepping.discretisation import Discretisation, EnergyValue, SolverMemory
from .._stepping.field_solver import Nearby
from .._stepping.schemes import Scheme
from .._stepping.work import Meter
from .factorizer import MatrixFactorizer
from .problem import DiscreteProblem
from .solver import EulerianSolver
from .stabilised import StabilisedDiffusion
from .state import DensityState, Masses, StoredCoefficients, StoredDensities


@kernel
def _relative_changes(change: Array, rho: Array, weights: Array, least: Array) -> Array:
    """Give each species' ‖change‖₁ over its mass, or over the ``least`` mass that counts."""
    shares = np.empty(len(rho))
    for k in range(len(rho)):
        total = mass = 0.0
        for i in range(len(weights)):
            total += weights[i] * abs(change[k, i])
            mass += weights[i] * rho[k, i]
        shares[k] = total / max(mass, least[k])
    return shares


class EulerianDiscretisation(Discretisation[DensityState]):
    """A ``problem``, to be stepped by a ``scheme``. ``traced`` says whether the run has tracers."""

    has_step_limit = False
    keeps_factors = True

    def __init__(self, problem: DiscreteProblem, scheme: Scheme, traced: bool) -> None:
        self.problem = problem
        self.scheme = scheme
        self.closed = problem.system.closed
        self.is_linear = not problem.fields and all(
            species.pressures.linear and not (species.feels or species.far_potentials)
            for species in problem.species
        )
        self.weights = problem.space.weights
        self.factorizer = MatrixFactorizer(problem)
        self.stabilised = None
        if StabilisedDiffusion.serves(problem):
            self.stabilised = StabilisedDiffusion(problem, traced)
            self.has_exact_stages = problem.species[0].pressures.linear
        self._is_guarded = scheme.old_force or self.stabilised is None

    def evaluate(self, rho: Array, t: float, totals: Array, highest: Array) -> DensityState:
        """Give the unknown with which steps start from the densities ``rho`` at the time ``t``.

        A species that conserves its mass is held from then on to the mass that it has here.
        ``totals`` is as in ``DensityState``, and ``highest`` as in ``Masses``.
        """
        problem = self.problem
        masses = Masses(np.array([problem.network.masses(density) for density in rho]), highest)
        rates = problem.evaluate(rho, problem.coefficients(t, rho))
        return DensityState(problem, rates, totals, masses, self._is_guarded, rho)

    def essentials(self, y: DensityState) -> StoredDensities:
        changes = tuple(
            StoredCoefficients(part.openness, part.is_acute, part.inertia)
            for part in y.stated.coefficients
        )
        guess = y.guess if self.problem.has_nonlinear_coefficients else None
        pairs = zip(self.problem.fields, y.stated.fields)
        fields = tuple(solved.values if field.is_iterative else None for field, solved in pairs)
        return StoredDensities(y.rho, y.totals, y.masses, changes, guess, fields)

    def restored(self, stored: StoredDensities, t: float) -> DensityState:
        """Give the unknown at the time ``t`` whose ``essentials`` were ``stored``."""
        problem = self.problem
        coefficients = []
        guess = stored.rho if stored.guess is None else stored.guess
        for part, change in zip(problem.coefficients(t, guess), stored.coefficients):
            if change.openness is not None:
                part = part.opened(change.openness)
            if change.is_acute:
                part = part.acute()
            coefficients.append(part._replace(inertia=change.inertia))
        known = {
            k: Nearby(field, 1.0) for k, field in enumerate(stored.fields) if field is not None
        }
        rates = problem.evaluate(stored.rho, coefficients, near=known)
        return DensityState(problem, rates, stored.totals, stored.masses, self._is_guarded, guess)

    def at_time(self, y: DensityState, t: float, meter: Meter) -> DensityState:
        meter.evaluated(self.problem.cost)
        rates = self.problem.evaluate(y.rho, self.problem.coefficients(t, y.rho))
        return y.following(rates, y.totals, y.rho)

    def unknown(self, y: DensityState) -> Array:
        return y.unknown

    def energy(self, y: DensityState) -> EnergyValue:
        return y.energy

    def velocity(self, y: DensityState) -> Array:
        """Give ẏ, which is g / w and then the rates of the two totals.

        The Dirichlet nodes jump to their boundary values at the start, so g is taken after that.
        """
        rates, problem = y.rates, self.problem
        rho = problem.with_dirichlet(y.rho, rates.coefficients)
        if (rho != y.rho).any():
            rates = problem.evaluate(rho, rates.coefficients)
        rising = rates.rhs / self.weights
        rising.flat[problem.dirichlet] = 0
        return np.append(rising, rates.totals)

    def _relative(self, y: DensityState, change: Array) -> Array:
        """Give each species' relative ``change`` in L¹."""
        return _relative_changes(y.densities(change), y.rho, self.weights, y.least_masses)

    def norm(self, y: DensityState, change: Array) -> float:
        """Give the largest of the species' relative changes in L¹."""
        return float(self._relative(y, change).max())

    def error_norm(self, y: DensityState, error: Array, slack: Array | float) -> float:
        """Give the largest of the species' errors over their slack. Dirichlet nodes have none."""
        if len(self.problem.dirichlet):
            error = error.copy()
            error[self.problem.dirichlet] = 0
        return float((self._relative(y, error) / slack).max())

    def solver(self, start: DensityState, memory: SolverMemory, meter: Meter) -> EulerianSolver:
        return EulerianSolver(self.problem, self.stabilised, self.factorizer, memory, meter)
