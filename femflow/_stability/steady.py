"""The steady state near the user's density, and the pencil that has its rates."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._compiled import Array
from .._errors import silenced
from .._fixed.problem import DiscreteProblem
from .._stepping.integrator import Stuck
from .conserved import Conserved, exchange, on_supports, outside_modes
from .failure import NoConvergence
from .family import Family
from .linearisation import Linearisation
from .newton import PATIENT, Root, find_root
from .resolvent import Pencil

_MOST_STEPS = 2048  # of the run that brings a poor guess nearer
_UNBALANCED = 1e-3  # a net gain that is a larger share of the gross one is no error of quadrature
_EXTINCT = 1e-8  # of a species' scale: a peak that may be all that Newton's method has left of 0
_SCARCE = 1e-3  # of a species' scale: a peak for which the Jacobian's differences are too coarse


def first_root(family: Family) -> tuple[Root, Conserved]:
    """Give the steady state at the first parameter, with the masses that it is held to.

    Newton's method starts from the user's density. If it fails, the equation is run from there,
    and it starts again from states along the way.
    """
    cause = ""
    for y in _guesses(family):
        try:
            return _root_from(family, y)
        except NoConvergence as failure:
            cause = cause or str(failure)
    raise NoConvergence(cause)


def _guesses(family: Family) -> Iterator[Array]:
    """Yield the user's density, and a run's densities after 8, 16, 32, … steps and at rest."""
    yield family.guess
    with silenced():
        simulation = family.simulation()
    with suppress(Stuck):
        for steps in range(1, _MOST_STEPS + 1):
            with silenced():
                simulation.advance((math.inf,))
            now = simulation.history.now
            if now.collapsed:
                return
            if now.state.rest.is_steady or (steps >= 8 and steps.bit_count() == 1):
                yield now.state.y.rho.ravel()
            if now.state.rest.is_steady:
                return


def _root_from(family: Family, y: Array) -> tuple[Root, Conserved]:
    """Give the steady state that Newton's method finds from ``y``, and the masses that it keeps."""
    parameter = family.ends[0]
    problems = [family.problem(sample, y) for sample in family.samples]
    rho = family.by_species(y)
    y = problems[0].with_dirichlet(rho, problems[0].coefficients(0.0, rho)).ravel()
    conserved = Conserved.of(problems, y)
    root = find_root(family, conserved, np.append(y, parameter), None, PATIENT)
    for _ in range(3):
        root = root._replace(point=without_traces(family, root.point))
        peaks = family.by_species(root.point[:-1]).max(axis=1)
        scales = np.array([scales.density for scales in family.scales])
        if not (is_scarce := (peaks > 0) & (peaks < _SCARCE * scales)).any():
            break
        family.rescale(np.where(is_scarce, peaks, scales))
        root = find_root(family, conserved, root.point, None, PATIENT)
    check_balance(family.problem(parameter, y), conserved, root.point[:-1])
    return root, conserved


def without_traces(family: Family, point: Array) -> Array:
    """Give a ``point`` with zero for each species that has all but vanished, and can stay so."""
    problem = family.problem(float(point[-1]), point[:-1])
    peaks = family.by_species(point[:-1]).max(axis=1)
    is_faint = (peaks > 0) & (peaks < _EXTINCT * problem.scales[:, 0])
    is_faint &= [not equation.keeps_mass for equation in problem.system]
    if not is_faint.any():
        return point
    emptied = family.by_species(point[:-1]) * ~is_faint[:, None]
    is_faint &= ~family.by_species(problem.residual(emptied.ravel(), 0.0)).any(axis=1)
    return np.append(family.by_species(point[:-1]) * ~is_faint[:, None], point[-1])


def check_balance(problem: DiscreteProblem, conserved: Conserved, y: Array) -> None:
    """Refuse a state in which a mass that has been held would rise or fall at a steady rate."""
    if problem.system.keeps_mass:
        return
    # Where reactions balance, their rates are all rounding. Those of a shaken state are not.
    shaken = y * np.random.default_rng(0).uniform(0.99, 1, y.size)
    gains, typical = (exchange(problem, problem.rates(part, 0.0)).ravel() for part in (y, shaken))
    if (abs(conserved.sums @ gains) > _UNBALANCED * (abs(conserved.sums) @ abs(typical))).any():
        raise NoConvergence("sources and boundaries change the mass at a rate that nothing offsets")


def pencil_of(family: Family, conserved: Conserved, linear: Linearisation) -> Pencil:
    """Give the pencil whose eigenvalues are the rates of a steady state."""
    problem = linear.problem
    is_dry = outside_modes(problem, linear.rates.rho)
    sums = on_supports(problem, conserved.sums, is_dry) if is_dry.any() else conserved.sums
    return Pencil(linear, linear.is_held | is_dry.ravel(), sums, family.solver)
