"""Newton's method for F(y, p) = 0, with the conserved masses held.

A *point* is the densities y followed by the parameter p. Either p is given, or the point is sought
in a plane across a branch. Steps are damped until the next correction, with the same Jacobian, is
shorter than this one. That test does not depend on the equations' units, and unlike a step in time
it does not prefer stable states (Deuflhard's natural monotonicity test).
"""

from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._compiled import Array
from .._errors import InputError
from .._functions import Undefined
from .._stepping.discretisation import StepFailed
from .conserved import Conserved
from .failure import NoConvergence
from .family import Family
from .levels import felt_shares
from .linearisation import Border, Linearisation, residual
from .resolvent import Pencil, Resolvent
from .symmetry import roughness

_CONVERGED = 1e-9  # the last correction, over the felt share of each species' peak
NOISE = 1e-6  # a correction that is this small and does not shrink is rounding
_CREEP = 1e-3  # the shift, over the domain's rate, and the largest correction, of ``CREEPING``
_QUICK = 0.05  # a Jacobian serves again if it has shrunk the correction by this factor
_STEP = 1e-6  # the step of a difference in the parameter, over its size


class Treatment(Enum):
    """The ways to treat modes whose rate is nearly zero, in the order in which they are tried."""

    PINNED = auto()  # a pattern that a symmetry can move is held in its place
    PLAIN = auto()
    # The Jacobian is shifted. That leaves alone the modes that are a thousand times as slow as the
    # domain, such as the places of well separated interfaces. They must be all but at rest.
    CREEPING = auto()


class Effort(NamedTuple):
    """The most ``iterations`` that Newton's method may take, and its ``least_damping`` factor."""

    iterations: int
    least_damping: float


PATIENT, BRIEF = Effort(60, 1 / 256), Effort(14, 1 / 2)


class Root(NamedTuple):
    """A steady ``point``, the ``treatment`` that found it, and its relative ``error``."""

    point: Array
    treatment: Treatment
    error: float


class LinearModel:
    """The equations of a ``family``, linearised at a ``point`` under a ``treatment``.

    With a ``normal``, the parameter is an unknown too, and corrections lie in the plane across it.
    """

    def __init__(
        self,
        family: Family,
        conserved: Conserved,
        point: Array,
        normal: Array | None,
        treatment: Treatment,
    ) -> None:
        self.family, self.conserved, self.point = family, conserved, point
        self.normal, self.treatment = normal, treatment
        self.linearisation = Linearisation(family.problem(float(point[-1]), point[:-1]), point[:-1])
        self.speeds = np.empty(0)  # of the pinned patterns, in the last correction

    @cached_property
    def patterns(self) -> Array:
        """The changes that symmetries make in the densities, each over its species' size."""
        linear = self.linearisation
        return self.family.symmetries.patterns(self.family.by_species(linear.y / linear.sizes))

    @cached_property
    def _resolvent(self) -> Resolvent:
        linear, borders = self.linearisation, []
        if self.normal is not None:
            borders.append(Border(-self._slope_in_parameter(), self.normal[:-1], self.normal[-1]))
        for pattern in self.patterns if self.treatment is Treatment.PINNED else ():
            masses = linear.weights * pattern
            borders.append(Border(masses * linear.sizes, masses / linear.sizes))
        pencil = Pencil(linear, linear.is_held, self.conserved.sums, self.family.solver)
        is_creeping = self.treatment is Treatment.CREEPING
        shift = _CREEP * linear.domain_rate if is_creeping else pencil.least_shift
        return Resolvent(pencil, shift, borders)

    def _slope_in_parameter(self) -> Array:
        """Give ∂F/∂p, by a difference towards the middle of the parameter's range."""
        parameter, (first, last) = self.point[-1], self.family.ends
        size = abs(last - first)
        size = min(size, abs(parameter)) if first * last > 0 else size
        step = np.copysign(max(_STEP * size, 1e-10 * abs(parameter)), first + last - 2 * parameter)
        moved = np.append(self.point[:-1], parameter + step)
        rise = _residual_at(self.family, moved) - self.linearisation.residual
        return rise / (moved[-1] - parameter)

    def _solved(self, load: Array, gains: Array | float, along_normal: float) -> Array:
        """Solve the bordered system, and give the change in the point."""
        has_parameter = self.normal is not None
        values = [along_normal] * has_parameter
        change, unknowns = self._resolvent.solve_bordered(load, gains, values)
        self.speeds = unknowns[int(has_parameter) : len(unknowns) - len(self.linearisation.borders)]
        return np.append(change, unknowns[0] if has_parameter else 0.0)

    def correction(self, point: Array, start: Array) -> Array:
        """Give the correction at a ``point``, towards the plane through the ``start``."""
        linear, conserved = self.linearisation, self.conserved
        load = linear.residual if point is self.point else _residual_at(self.family, point)
        gains = conserved.totals - conserved.sums @ (linear.weights * point[:-1])
        offset = 0.0 if self.normal is None else float(self.normal @ (start - point))
        return self._solved(load, gains, offset)

    def tangent(self) -> Array:
        """Give the direction of the branch, such that its product with the ``normal`` is 1."""
        return self._solved(np.zeros(self.linearisation.y.size), 0.0, 1.0)

    def is_at_rounding(self) -> bool:
        """Say whether the residual is nothing but rounding, and the conserved sums are right."""
        linear, conserved = self.linearisation, self.conserved
        values = np.concatenate([linear.y, *(field.values for field in linear.rates.fields)])
        rounding = 1e-15 * (abs(linear.matrix) @ np.abs(values))[: linear.y.size]
        masses = linear.weights * linear.y
        misses = np.abs(conserved.sums @ masses - conserved.totals)
        is_kept = (misses <= 1e-13 * (np.abs(conserved.sums) @ masses)).all()
        return bool(
            is_kept and not linear.rates.fields and (abs(linear.residual) <= rounding).all()
        )

    def is_creeping(self, step: Array) -> bool:
        """Say whether a ``step`` lies along modes that are slower than the Jacobian's shift σ.

        The operator σ (σ M − F′)⁻¹ M keeps those modes, and removes the faster ones.
        """
        linear, change = self.linearisation, step[:-1]
        slow = _CREEP * linear.domain_rate * self._solved(linear.mass @ change, 0.0, 0.0)[:-1]
        return bool(np.abs(slow / linear.sizes).max() > 0.5 * np.abs(change / linear.sizes).max())

    def check_speeds(self) -> None:
        """Refuse a pinned pattern that moves faster than the mesh's error can explain."""
        linear = self.linearisation
        rho = self.family.by_species(linear.y / linear.sizes)
        error = roughness(self.family.network, rho)
        pattern_rate = error * linear.cell_rate  # D κ², at the pattern's wavenumber κ
        if np.linalg.norm(self.speeds) > error * pattern_rate * np.ptp(rho, axis=1).max():
            raise NoConvergence("the pattern travels or turns, and does not stand still")


def _residual_at(family: Family, point: Array) -> Array:
    problem = family.problem(float(point[-1]), point[:-1])
    return residual(problem, problem.rates(point[:-1], 0.0))[0]


def find_root(
    family: Family, conserved: Conserved, start: Array, normal: Array | None, effort: Effort
) -> Root:
    """Give the steady point near a ``start``, by the first treatment that converges.

    It lies in the plane through the start across the ``normal``, or without one has its parameter.
    """
    start, causes, has_pinned = _clipped(start), [], False
    for treatment in Treatment:
        if treatment is Treatment.PLAIN and not has_pinned:  # it would be the same iteration
            continue
        iteration = _Iteration(family, conserved, start, normal, treatment)
        try:
            return iteration.run(effort)
        except (NoConvergence, Undefined, StepFailed) as failure:
            causes.append(str(failure).partition(". ")[0])
        except InputError as failure:  # beyond its range, the parameter may have no meaning
            if min(family.ends) <= iteration.parameter <= max(family.ends):
                raise
            causes.append(str(failure).partition(". ")[0])
        has_pinned = iteration.has_pinned
    raise NoConvergence(causes[0])


def _clipped(point: Array) -> Array:
    """Give a ``point`` with its negative densities raised to zero."""
    return np.append(np.maximum(point[:-1], 0), point[-1])


class _Iteration:
    """One damped Newton iteration. ``parameter`` is the last that it has tried."""

    def __init__(
        self,
        family: Family,
        conserved: Conserved,
        start: Array,
        normal: Array | None,
        treatment: Treatment,
    ) -> None:
        self.family, self.conserved, self.start = family, conserved, start
        self.normal, self.treatment = normal, treatment
        self.parameter = float(start[-1])
        self.has_pinned = False

    @cached_property
    def _felt(self) -> Array:
        return felt_shares(self.family, self.start).repeat(len(self.family.network.space))

    def run(self, effort: Effort) -> Root:
        point, damping, model = self.start, 1.0, None
        allowed = _CREEP if self.treatment is Treatment.CREEPING else NOISE
        for _ in range(effort.iterations):
            if model is None:
                model = LinearModel(self.family, self.conserved, point, self.normal, self.treatment)
                if model.is_at_rounding():
                    return Root(point, self.treatment, 0.0)
                self.has_pinned |= bool(len(model.patterns))
                step = model.correction(point, self.start)
            sizes = self._sizes(model, step)
            if not np.isfinite(error := float(np.abs(step / sizes).max())):
                break
            if error <= _CONVERGED:
                model.check_speeds()
                return Root(_clipped(point + step), self.treatment, error)
            is_fresh = model.point is point
            damping = 1.0 if error <= allowed else min(1.0, 4 * damping)
            while True:
                trial = _clipped(point + damping * step)
                after, ratio = self._contraction(model, trial, step, sizes)
                if is_fresh and error <= allowed and 0.7 < ratio < np.inf:
                    model.check_speeds()
                    if error > NOISE and not model.is_creeping(step):
                        raise NoConvergence("its corrections did not shrink")
                    return Root(trial, self.treatment, error)
                if ratio <= 1 - damping / 4 or not is_fresh:
                    break
                if (damping := damping / 2) < effort.least_damping:
                    raise NoConvergence("its corrections did not shrink")
            point, step = (trial, after) if ratio < 1 else (point, step)
            # A node that has emptied or filled changes the set of those that are held.
            if ratio > _QUICK or ((point[:-1] == 0) != (model.point[:-1] == 0)).any():
                model = None
        raise NoConvergence(f"it did not converge in {effort.iterations} iterations")

    def _sizes(self, model: LinearModel, step: Array) -> Array:
        """Give the size that each entry of a ``step`` is measured against."""
        family = self.family
        peaks = np.abs(family.by_species(step[:-1])).max(axis=1).repeat(len(family.network.space))
        first, last = family.ends[0], family.ends[-1]
        span = abs(model.point[-1]) if first * last > 0 else abs(last - first)
        return np.append(np.maximum(self._felt * model.linearisation.sizes, peaks), span or 1.0)

    def _contraction(
        self, model: LinearModel, trial: Array, step: Array, sizes: Array
    ) -> tuple[Array, float]:
        """Give the correction at a ``trial`` point, and its length over that of the ``step``."""
        self.parameter = float(trial[-1])
        try:
            after = model.correction(trial, self.start)
        except (Undefined, NoConvergence):
            return step, np.inf
        weights = model.linearisation.weights
        shares = np.append(weights / weights.sum(), 1.0)
        ratio = np.sqrt(shares @ (after / sizes) ** 2 / (shares @ (step / sizes) ** 2))
        return after, float(ratio) if np.isfinite(ratio) else np.inf
