"""The adjoint of a steady state g(ρ) = 0, in one solve.

The multiplier p solves −g′ᵀ p = b, for the densities' load b. If sums of masses are conserved,
g′ᵀ has null vectors, which are constant for each species on each piece of the mesh. With the
projection Π onto those, and any rate σ, the equation is then

    −g′ᵀ p + σ w Π p = b.

Its second term is the load on the conserved masses, which goes to the run's start.
"""

import numpy as np
from scipy.linalg import null_space, orth

from .._compiled import Array
from .._fixed.fluxes import MOBILITY
from .._fixed.problem import DiscreteProblem
from .._fixed.system import SystemRates
from .._terms.uniqueness import has_one_steady_state
from .functional import Loads
from .linearisation import Linearisation
from .solver import AdjointSolver
from .species import Pullback
from .variables import Variables

_SHIFT = 1e-2  # σ, times the run's scale of time
_ACCURACY = 1e-9
_VANISHES = 1e-6  # a sum of derivatives that is this small, beside each of them, is zero
_PARTED = 1e-6  # of the peak: a density under which degenerate diffusion may part the support
_AT_REST = 1e-5  # the most that the functional may lack of its value at rest, over its terms


class SteadyAdjoint:
    """The adjoint of a ``problem`` at the steady densities ``rho``, reached at the time ``t``."""

    def __init__(self, problem: DiscreteProblem, rho: Array, t: float) -> None:
        self._problem, self._t = problem, t
        self._shift = _SHIFT / problem.system.first.scales.time
        rates = _rates_at_rest(problem, rho, t)
        self._at = Linearisation(Variables(problem, rates), rates, rho)

    def is_isolated(self, was_empty: bool) -> bool:
        """Say whether the data and the conserved masses fix the state, so its path does not matter.

        They may not if something cannot diffuse: a support may then have parts that keep their own
        masses. ``was_empty`` says that the run began with no mass.
        """
        problem = self._problem
        for species, rates in zip(problem.species, self._at.rates.species):
            is_wet = species.pressures.spreads or rates.rho.min() > _PARTED * rates.rho.max()
            mobility = species.equation.mobility
            table = mobility.table if mobility else None
            has_barrier = table is not None and table.ndim == 1 and table.min() == 0
            conducts = rates.nodes[:, MOBILITY].min() > 0 and not has_barrier
            if not (species.pressures.exist and is_wet and conducts):
                return has_one_steady_state(problem.system, problem.geometry, self._t, was_empty)
        return True

    def _on_densities(self, pullbacks: list[Pullback], accuracy: float = _ACCURACY) -> Array:
        """Give the load on the densities, which at rest are the coefficients' guess as well."""
        load, on_guess = (
            self._at.on_present(pullbacks, None, accuracy),
            self._at.on_guess(pullbacks),
        )
        return load if on_guess is None else load + on_guess

    def _projections(self) -> Array:
        """Give Π on each piece of the mesh, as it acts on the species' means there."""
        problem, piece = self._problem, self._problem.space.components
        count, pieces = len(problem.species), int(piece.max()) + 1
        changes = np.zeros(
            (count, count, len(piece))
        )  # the derivatives of each species' total rate
        is_closed = np.ones((count, pieces), bool)
        for k, species in enumerate(problem.species):
            is_closed[k, piece[species.dirichlet]] = False
            if is_closed[k].any() and not species.equation.keeps_mass:
                unit = np.outer(np.eye(count)[k], np.ones(len(piece)))
                changes[k] = self._on_densities(self._at.pull(unit)) * self._at.is_free
        changes *= problem.scales
        projections = np.zeros((pieces, count, count))
        for number in np.flatnonzero(is_closed.any(axis=0)):
            closed = np.flatnonzero(is_closed[:, number])
            rows = changes[closed][:, :, piece == number].reshape(len(closed), -1)
            sizes = np.linalg.norm(rows, axis=1, keepdims=True)
            sizes[sizes == 0] = 1.0
            sums = null_space(np.linalg.qr((rows / sizes).T, "r"), _VANISHES) / sizes
            if sums.size:
                scales = problem.scales[closed]
                basis = orth(scales * sums / np.linalg.norm(scales * sums, axis=0))
                projections[number][np.ix_(closed, closed)] = (basis / scales) @ (basis * scales).T
        return projections

    def solve(self, loads: Loads) -> tuple[list[Pullback], Array] | None:
        """Give the pullbacks through g for these ``loads``, and the load on the conserved masses.

        Give None if the equation is singular, or if the state is not at rest after all.
        """
        problem, at = self._problem, self._at
        network, weights = problem.network, problem.space.weights
        on_rhs = np.zeros(loads.rho.shape) if loads.rhs is None else loads.rhs
        load = loads.rho + at.variables.on_densities([], loads.fields)
        if loads.rhs is not None:
            load += self._on_densities(at.pull(on_rhs, loads.entering))
        projections, volumes = self._projections(), network.masses(np.ones(len(weights)))

        def conserved(p: Array) -> Array:
            means = np.array([network.masses(row) for row in p]) / volumes
            return np.einsum("pkj,jp->kp", projections, means)[:, problem.space.components]

        def times(p: Array, accuracy: float) -> Array:
            return self._shift * weights * conserved(p) - self._on_densities(at.pull(p), accuracy)

        multiplier = AdjointSolver(problem, _ACCURACY).solve(at, self._shift, times, load)
        if multiplier is None:
            return None
        on_masses = conserved(multiplier)
        multiplier = multiplier - on_masses
        lacking = np.vdot(multiplier, at.rates.rhs)  # what a step of Newton's method would add
        if not abs(lacking) <= _AT_REST * np.vdot(np.abs(load), at.rates.rho + problem.scales):
            return None
        return at.pull(multiplier + on_rhs, loads.entering), self._shift * weights * on_masses


def _rates_at_rest(problem: DiscreteProblem, rho: Array, t: float) -> SystemRates:
    """Give the rates at ``rho`` with ρ̇ = 0, and with the edges closed that a step there closes."""
    coefficients = [
        part._replace(inertia=(0.0, density) if species.drift.upwinds else None)
        for species, part, density in zip(problem.species, problem.coefficients(t, rho), rho)
    ]
    rates = problem.evaluate(rho, coefficients)
    closed = [
        species.upwinded(part.coefficients, part, 1.0)
        for species, part in zip(problem.species, rates.species)
    ]
    if all(part.openness is None or part.openness.min() == 1 for part in closed):
        return rates
    return problem.evaluate(rho, closed, near=problem.nearby(rates, 1.0))
