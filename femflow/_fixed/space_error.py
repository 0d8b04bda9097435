"""An estimate of the error in space at degree 1, carried along as the run goes.

Write the scheme as w ρ̇ = g(ρ), with the lumped masses w. It falls short of a more accurate one by
the defect

    τ = θ (M_lumped − M)(ρ̇ − s)  +  (g with central fluxes − g with upwinded ones),

where M is the true mass matrix. On an even mesh θ = 1 raises the order of a drift to four, and
θ = ½ that of diffusion, as in Numerov's method. Where a drift's fluxes have M already, the next
term is left: (M_lumped − M) w⁻¹ (M_lumped − M)(ρ̇ − s) / 5. The error e at the nodes obeys

    w ė = g′(ρ) e + τ.

So it piles up along a drift or a wave, grows with an unstable pattern, and dies away under
diffusion. A step of it takes one evaluation of g, and solves with the run's own factor. It is
wanted only roughly, so one such step spans several of the run's where e changes smoothly. Between
the nodes the error of linear interpolation is added, whose mean is ½ (M_lumped − M) ρ / w.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from .._compiled import Array, index, kernel
from .._density.sharp.density import SharpDensity
from .._stepping.factors import Factor
from .._stepping.iterative import ROUGH
from .._stepping.schemes import Increment, Scheme
from . import fluxes
from .fluxes import (
    COUPLING,
    ENTHALPY,
    INTO,
    LOG,
    MOBILITY,
    NET_RATE,
    OUT_OF,
    POTENTIAL,
    PRESSURE,
    RHO,
    WORK,
    smoothness,
)
from .interpolation import InterpolationError
from .network import Network
from .newton_matrix import NewtonMatrix
from .species import Coefficients, SpeciesOperator
from .system import SystemOperator, SystemRates

_PROBE = 1e-3  # the largest change of a density, over its peak, in a difference along e
_LINEAR = 0.15  # the error over the density, up to which the linearisation holds in part
_AT_JUMPS = 4.0  # the error of a smeared jump, over its linear estimate
_UNFITTED = 5.0  # the least share of the error that the fit of a front leaves, over that error
_SOLVED = 0.2  # a correction of e, over e, that is small enough to be the last
_ITERATIONS = 4  # the most corrections of e in one step
_FORESEEN = 0.08  # a first correction of e, over e, that is small enough for a longer stride
_LONGEST_STRIDE = 5  # of the run's steps; past that, its factor is too far from the one e needs


@kernel
def _add_lumping(
    ends: Array, coupling: Array, weight: Array, drift: Array, values: Array, rho: Array, out: Array
) -> None:
    """Add (M_lumped − M) ``values`` to ``out``, within the support of ``rho``.

    ``coupling`` has each edge's entry of M. As far as a drift's fluxes have that entry already, the
    defect's next term is added in its place.
    """
    bend = np.zeros(len(rho))
    for e in range(len(ends) if drift.shape[1] else 0):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        flow = coupling[e] * (values[i] - values[j]) if rho[i] > 0 and rho[j] > 0 else 0.0
        bend[i] += flow / weight[i]
        bend[j] -= flow / weight[j]
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        if rho[i] > 0 and rho[j] > 0:
            kept = drift[e, COUPLING] * smoothness(rho[i], rho[j]) if drift.shape[1] else 0.0
            flow = (coupling[e] - kept) * (values[i] - values[j]) + kept * (bend[i] - bend[j]) / 5
            out[i] += flow
            out[j] -= flow


@kernel
def _subtract_lumping(ends: Array, drift: Array, values: Array, out: Array) -> None:
    """Subtract (M_lumped − M) ``values`` from ``out``, with as much of M as the ``drift`` has."""
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        flow = drift[e, COUPLING] * (values[i] - values[j])
        out[i] -= flow
        out[j] += flow


@kernel
def _add_upwinding(
    ends: Array, conductance: Array, drift: Array, nodes: Array, nu: float, taken: Array, out: Array
) -> None:
    """Add to ``out`` the rates from central fluxes, less those from the fluxes that were ``taken``.

    The scheme is exact where pressure balances the drift, and central fluxes are not. So an edge
    counts by how far it is out of that balance.
    """
    for e in range(len(ends)):
        i, j = index(ends[e, 0]), index(ends[e, 1])
        a, b = nodes[i, RHO], nodes[j, RHO]
        if a > 0 and b > 0:
            mobility = (nodes[i, MOBILITY] + nodes[j, MOBILITY]) / 2
            internal = mobility * (
                nu * (nodes[j, LOG] - nodes[i, LOG]) + nodes[j, ENTHALPY] - nodes[i, ENTHALPY]
            )
            work = mobility * (nodes[j, POTENTIAL] - nodes[i, POTENTIAL])
            central = mobility * (nodes[j, PRESSURE] - nodes[i, PRESSURE]) + work * (a + b) / 2
            central *= conductance[e]
            if drift.shape[1]:
                work += drift[e, WORK]
                central += drift[e, INTO] * b - drift[e, OUT_OF] * a
                central += (
                    drift[e, COUPLING]
                    * smoothness(a, b)
                    * (nodes[i, NET_RATE] - nodes[j, NET_RATE])
                )
            unbalanced = abs(internal + work) / (abs(internal) + abs(work) + 1e-300)
            flow = unbalanced * (central - taken[e])
            out[i] += flow
            out[j] -= flow


class CarriedError(NamedTuple):
    """The error e in space, as the run carries it from step to step.

    ``nodal`` is e itself, (species, nodes). ``past`` has its last step, and ``steps`` counts the
    run's. For each species, ``added`` is the L¹ norm of τ dt in one of the run's steps, and
    ``forgotten`` is the share that such a step removes of any error shaped like the density itself.

    The next step of e spans ``stride`` of the run's. ``skipped`` has the lengths of those so far.
    """

    nodal: Array
    added: Array
    forgotten: Array
    past: tuple[Increment, ...] = ()
    steps: int = 0
    stride: int = 1
    skipped: tuple[float, ...] = ()

    @classmethod
    def none(cls, rho: Array) -> "CarriedError":
        """Give the error of a start from the densities ``rho``, which is zero."""
        return cls(np.zeros_like(rho), np.zeros(len(rho)), np.zeros(len(rho)))


class SpaceError:
    """Carries the error of an ``operator`` from step to step, and says how large it is.

    The error ``is_carried`` at degree 1, unless diffusion is all that acts inside the domain.
    """

    def __init__(self, operator: SystemOperator) -> None:
        self.operator, self.network = operator, operator.network
        self.is_carried = operator.space.degree == 1 and not all(map(_is_damped, operator.species))

    @cached_property
    def _interpolation(self) -> InterpolationError:
        return InterpolationError(self.network)

    def _defect(self, rates: SystemRates, rising: Array) -> Array:
        """Give the defect τ, (species, nodes), where ``rising`` is ρ̇."""
        network = self.network
        defect = np.zeros_like(rates.rho)
        for species, species_rates, rate, out in zip(
            self.operator.species, rates.species, rising, defect
        ):
            carried = (rate - species_rates.produced / network.weight) * (
                1.0 if species.transports else 0.5
            )
            drift = species_rates.coefficients.drift
            weight = network.weight
            _add_lumping(
                network.ends, network.coupling, weight, drift, carried, species_rates.rho, out
            )
            if species.transports and species.form != fluxes.BY_ENTROPY:  # which does not upwind
                taken = np.empty(len(network.ends))
                fluxes.along_edges(
                    *species.flux_arguments(species_rates.nodes, species_rates.coefficients), taken
                )
                conductance = species_rates.coefficients.stated_conductance
                nu = species.pressures.nu
                _add_upwinding(
                    network.ends, conductance, drift, species_rates.nodes, nu, taken, out
                )
        return defect

    def _inertia(self, rates: SystemRates, values: Array) -> Array:
        """Give w ``values``, or M ``values`` for a species whose drift puts M back on any edge.

        The factor's own mass matrix lies between the two, so an iteration with M is stable.
        """
        inertia = self.network.weight * values
        for coefficients, row, out in zip(rates.coefficients, values, inertia):
            if coefficients.inertia is not None:
                _subtract_lumping(self.network.ends, coefficients.drift, row, out)
        return inertia

    def advanced(
        self,
        old: CarriedError,
        scheme: Scheme,
        dt: float,
        rates: SystemRates,
        rising: Array,
        evaluate: Callable[[Array, list[Coefficients]], SystemRates],
        factor: Factor,
    ) -> CarriedError:
        """Carry the ``old`` error over the time ``dt``, up to the step that has ended at ``rates``.

        ``rising`` is ρ̇ there. ``evaluate`` gives g, and ``factor`` is that of the run's own step.
        """
        weight = self.network.weight
        rho = rates.rho
        shift, offset = scheme.shift_and_offset(dt, old.past)
        defect = self._defect(rates, rising)
        free = rho > 0
        free.flat[self.operator.dirichlet] = False
        peaks = np.maximum(rho.max(axis=1), 1e-300)[:, None]
        error = (old.nodal + scheme.predict(dt, old.past)) * free
        before = np.abs(old.nodal) @ weight
        stride = max(old.stride // 2, 1)
        for count in range(_ITERATIONS):
            residual = defect - shift * self._inertia(rates, error - old.nodal - offset)
            if (size := float(np.abs(error / peaks).max())) > 0:
                probe = _PROBE / size
                probed = np.maximum(rho + probe * error, 0)
                held = [*map(_with_same_rise, rates.coefficients, probed - rho)]
                residual += (evaluate(probed, held).rhs - rates.rhs) / probe
            if old.skipped:
                move = self._over_stride(residual * free, shift, factor, free)
            else:
                move = (
                    factor.solve(residual * free * (factor.shift / shift), ROUGH)[: len(rho)] * free
                )
            error = error + move
            sizes = np.maximum(np.maximum(np.abs(error) @ weight, before), 1e-300)
            if (share := (np.abs(move) @ weight / sizes).max()) <= _SOLVED:
                if count == 0:
                    stride = min(old.stride + int(share <= _FORESEEN), _LONGEST_STRIDE)
                break
        else:  # g′ is too far from the factor's, so let that stand for it, which is stable
            load = factor.shift * (defect / shift + self._inertia(rates, old.nodal + offset))
            stride = 1
            error = np.nan_to_num(factor.solve(load * free, _SOLVED)[: len(rho)]) * free
        error = _within_density(error, rho, weight)
        added = (dt - sum(old.skipped)) * np.abs(defect * free).sum(axis=1)
        forgotten = old.forgotten
        matrix = NewtonMatrix(**factor.matrix)
        if len(rho) > 1 and matrix.is_coupled and not matrix.is_mild:
            forgotten = self._forgotten(rho * free, factor)
        past = (Increment(dt, error - old.nodal),)
        return CarriedError(error, added, forgotten, past, old.steps + 1, stride)

    def _over_stride(self, residual: Array, shift: float, factor: Factor, free: Array) -> Array:
        """Give the correction for a ``residual``, at a ``shift`` σ well below the factor's σ₀.

        With F the factor's matrix, S = σ₀ F⁻¹ w and c = 1 − σ / σ₀, it is (1 − c S)⁻¹ m, where
        m = F⁻¹ ``residual``. That is m + c S m / (1 − c s) for a mode that S multiplies by s. So s
        is taken as Rayleigh's quotient of S m, in which the stiff modes have little part.
        """
        weight, count = self.network.weight, len(residual)
        move = factor.solve(residual, ROUGH)[:count] * free
        smoothed = factor.solve(factor.shift * weight * move, ROUGH)[:count] * free
        kept, whole = smoothed**2 @ weight, np.abs(smoothed * move) @ weight
        quotient = np.minimum(kept / np.maximum(whole, 1e-300), 1)[:, None]
        gap = 1 - shift / factor.shift
        return move + gap / (1 - gap * quotient) * smoothed

    def _forgotten(self, rho: Array, factor: Factor) -> Array:
        """Give the share of each species that a step would take out of it, at a fast reaction."""
        weight = self.network.weight
        shares = np.zeros(len(rho))
        for k, species in enumerate(self.operator.species):
            if species.may_sink and species.pressures.exist and rho[k].any():
                load = np.zeros_like(rho)
                load[k] = factor.shift * weight * rho[k]
                shares[k] = 1 - np.abs(factor.solve(load, ROUGH)[k]) @ weight / (rho[k] @ weight)
        return shares.clip(0, 1)

    def per_step(self, error: CarriedError, rho: Array, change: Array, masses: Array) -> Array:
        """Give what the last step's ``change`` added to each species' error, over its mass.

        There are two estimates, and the smaller is taken. τ overstates the gain where it is noise
        that cancels, and e per step overstates it where e has grown since. A species that forgets
        its errors at a fast reaction gains them anew in each step, from the others.

        A species that stays in its place, as trapped gas does, has no τ, but only the error of
        interpolating its change. Where its nodes fill one by one, the time at which each is full
        matters no more than the place of that jump within a cell does.
        """
        network = self.network
        carried = np.abs(error.nodal) @ network.weight / masses
        added = np.minimum(error.added / masses, carried / max(error.steps, 1))
        for k, species in enumerate(self.operator.species):
            if len(rho) > 1 and not (species.pressures.exist or species.transports):
                between, gained = (
                    network.weight * np.abs(self._interpolation(values))
                    for values in (rho[k], change[k])
                )
                jumps = _AT_JUMPS * between @ _at_front(network, between, rho[k])
                added[k] = max(gained.sum(), jumps) / masses[k]
        return np.maximum(added, error.forgotten * carried.max())

    def masses(
        self, error: CarriedError, rho: Array, fronts: Sequence[SharpDensity | None] = ()
    ) -> Array:
        """Give the mass that is misplaced round each node: by e, and by interpolation.

        The two may cancel, but the estimate is too rough to rely on that. Where e has not been
        carried, the density only diffuses. Nothing piles up then, and e is about as large as the
        error of interpolation.

        A front is a jump where another species or a ceiling pushes it. Both parts see only the
        curvature of a jump that has been smeared, which gives half of its error in L¹, and only
        on its wet side. So there the estimate counts four times.

        ``fronts`` has each species' front, if that has been placed within the cells. That lessens
        the error of interpolation round it. It lessens e too if the density only diffuses, as e is
        then the gap between a node's mass and its value, which the fit allows for. The gain fades
        on a mesh that is so coarse that the pressure is not linear across the band of the fit.
        """
        network = self.network
        rows = []
        each = zip_longest(self.operator.species, rho, error.nodal, fronts)
        for species, density, carried, front in each:
            between = self._interpolation(density)
            nodal = carried if error.steps else between
            if front is not None:
                blurred = network.weight @ np.hypot(nodal, between) / (network.weight @ density)
                left = np.maximum(front.error_left, min(_UNFITTED * blurred, 1.0))
                between = between * left
                nodal = nodal * left if _is_damped(species) else nodal
            misplaced = network.weight * np.maximum(abs(nodal + between), np.hypot(nodal, between))
            if _has_jumps(species):
                misplaced *= 1 + (_AT_JUMPS - 1) * _at_front(network, misplaced, density)
            rows.append(misplaced)
        return np.array(rows)


def _at_front(network: Network, misplaced: Array, rho: Array) -> Array:
    """Give a weight from 0 to 1, which is 1 where the error is not small beside the density."""
    held = _LINEAR * network.around(network.weight * rho)
    return np.minimum(network.around(misplaced) / np.maximum(held, 1e-300), 1)


def _is_damped(species: SpeciesOperator) -> bool:
    """Say whether a species only diffuses inside the domain, so that no error can pile up."""
    is_driven = species.transports or species.supplies or species.depends_on - {"rho"}
    return species.pressures.exist and not is_driven


def _has_jumps(species: SpeciesOperator) -> bool:
    """Say whether a species has no pressure of its own at its fronts, but is pushed there.

    A limited flux has jumps too, whatever the pressure is.
    """
    if species.has_limited_flux:
        return True
    equation = species.equation
    is_pushed = equation.ceilings or any(term.function.variables for term in equation.potentials)
    is_pushed = is_pushed or len(equation.all_laws) > len(equation.laws)
    has_pressure = equation.gamma or any(law.label for law in equation.laws)
    return bool(is_pushed) and not has_pressure


def _with_same_rise(coefficients: Coefficients, change: Array) -> Coefficients:
    """Give the coefficients with which ρ̇ is as it was, once ρ has had this ``change``."""
    if coefficients.inertia is None:
        return coefficients
    shift, anchor = coefficients.inertia
    return coefficients._replace(inertia=(shift, anchor + change))


def _within_density(error: Array, rho: Array, weight: Array) -> Array:
    """Give the ``error`` with the same mass, but changed so that ρ + e is nowhere negative.

    A front that recedes would leave such a debt behind, where no flux can reach it.
    """
    clipped = np.maximum(error, -rho)
    excess = np.maximum(clipped, 0)
    share = (clipped - error) @ weight / np.maximum(excess @ weight, 1e-300)
    return clipped - np.minimum(share, 1)[:, None] * excess
