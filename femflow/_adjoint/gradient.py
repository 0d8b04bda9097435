"""``Solution.gradient``: from its arguments, through the run backwards, to the user's arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from .._blas import serial_blas
from .._compiled import Array
from .._errors import InputError, silenced
from .._geometry.domain import Domain
from .._results.solution import Solution
from .._results.state import State, snapshot_of
from .._run import statement
from .._run.driver import Driver
from .._run.initial import starts_of
from .._run.problem import Problem
from .._terms.equation import Equation
from .data import DataLoads, MobilityLoads, PotentialLoads, SourceLoads
from .functional import Functional, check_given
from .rerun import Rerun
from .start import DensityLoads
from .steady import SteadyAdjoint
from .sweep import Sweep

_KINDS = "mobility", "density", "potential", "source"
_IN_FULL = 1e-8  # the error of a step's adjoint, if the run's own steps were solved in full
# The same if they were not. It is far below their tolerance, as the gradient is made of differences
# of the multiplier across edges, and a stiff edge magnifies the error in those.
_OTHERWISE = 1e-6
_STILL = 1e-5  # a relative change in a whole run, which its steps are not made short enough to see
_STILL_STEPS = 64  # the steps that such a run is taken in


@dataclass(frozen=True)
class Gradient:
    """The gradients of the run of a ``problem``, which is the ``users`` one or its refinement."""

    problem: Problem
    users: Problem

    def __call__(self, solution: Solution, wrt: Any, final: Any, probes: Any) -> Any:
        """Give the gradient of the run's ``solution``, as ``Solution.gradient`` describes it."""
        wanted = self._species_with(_checks.choice("wrt", wrt, _KINDS))
        self._check_run(solution)
        check_given(final, probes := {} if probes is None else probes)
        with serial_blas():
            with silenced(), np.errstate(all="ignore"):  # the run has given its own warnings
                problem = self.problem
                rerun = Rerun(problem, solution.history)
                if _stands_still(problem, solution, rerun):
                    problem, solution = _in_even_steps(problem, rerun)
                    rerun = Rerun(problem, solution.history)
                mesh, first = rerun.mesh, rerun.first
                measured = problem.options.probes, mesh.problem, mesh.snapshot(first)
                functional = Functional(solution, final, probes, *measured, self.users.domain)
                data = _data(wrt, wanted, problem, rerun, self.users.domain)
                is_in_full = problem.options.dt or problem.tape is not None
                sweep = Sweep(mesh, functional, data, _IN_FULL if is_in_full else _OTHERWISE)
                if solution.status == "steady":
                    _at_rest(solution, rerun, functional, sweep)
                count = max([functional.last_step, *sweep.on_densities])
                on_first = sweep.through(rerun.backwards(count), first.y.rho)
                gradients = {k: data.gradient(k, on_first[k]) for k in wanted}
            functional.warn_of_fronts()
            sweep.closing.warn()
            sweep.ceilings.warn()
            rerun.warn()
        return self._as_given(wrt, gradients)

    def _check_run(self, solution: Solution) -> None:
        """Raise ``InputError`` if the run has no adjoint."""
        if solution.history["moving"].any():
            raise InputError(
                "The run's mesh moved, and a gradient needs the fixed mesh throughout. Solve again "
                'with motion="fixed".'
            )
        if self.problem.options.scheme == "explicit":
            raise InputError(
                "The run's scheme is 'explicit', which has no adjoint. Solve again with "
                'scheme="euler", which costs much the same on the fixed mesh.'
            )

    def _species_with(self, wrt: str) -> list[int]:
        """Give the places of the species that have data of this kind, or raise ``InputError``."""
        users = self.users
        nodes, cells = users.domain.counts
        if wrt == "density":
            for density in users.densities:
                if not callable(density) and np.shape(density) == (cells,):
                    raise InputError(
                        f"wrt is 'density', but the run's density was given for the {cells} cells. "
                        f"Give it a value for each of the {nodes} nodes."
                    )
            return [*range(len(users.equations))]
        if wrt == "mobility":
            equations = statement.with_mobility(users.equations, users.mobility, users.domain)
            places = [k for k, equation in enumerate(equations) if _has_table(equation)]
            lack = "mobility is a function or a raster"
            fix = f"Give mobility= a value for each of the {cells} cells"
        else:
            kinds = (e.potentials if wrt == "potential" else e.sources for e in users.equations)
            places = [k for k, pieces in enumerate(kinds) if pieces]
            lack = f"terms have no {wrt.title()}"
            fix = f"Add ff.{wrt.title()}(values), with a value for each of the {nodes} nodes"
        if not places:
            raise InputError(f"wrt is {wrt!r}, but the run's {lack}. {fix}.")
        return places

    def _as_given(self, wrt: str, gradients: dict[int, Array]) -> Any:
        """Give the ``gradients`` by species, or their sum if one mobility served them all."""
        users = self.users
        names = [equation.name for equation in users.equations]
        is_by_species = users.mobility is None or (
            isinstance(users.mobility, Mapping) and not set(users.mobility).isdisjoint(names)
        )
        if names[0] is None or (wrt == "mobility" and not is_by_species):
            return np.sum([*gradients.values()], axis=0)
        return {names[k]: gradient for k, gradient in gradients.items()}


def _has_table(equation: Equation) -> bool:
    return equation.mobility is None or equation.mobility.table is not None


def _data(wrt: str, wanted: list[int], problem: Problem, rerun: Rerun, users: Domain) -> DataLoads:
    """Give the empty sums of the loads on the data ``wrt``, for the ``wanted`` species."""
    mesh = rerun.mesh
    if wrt == "density":
        starts = starts_of(mesh.geometry, problem.densities, mesh.system)
        return DensityLoads(mesh.problem, users, starts, rerun.first.y.rho)
    if wrt == "mobility":
        return MobilityLoads(mesh.problem, wanted, users)
    return (PotentialLoads if wrt == "potential" else SourceLoads)(mesh.problem, wanted, users)


def _densities(state: State) -> Array:
    """Give the densities of a state on the fixed mesh, (species, nodes)."""
    return np.array([part.nodal_density for part in snapshot_of(state).parts])


def _stands_still(problem: Problem, solution: Solution, rerun: Rerun) -> bool:
    """Say whether a run has chosen long steps because nothing in it changes.

    A guess of no potential or no source often gives such a run. The least change of the data would
    have it take shorter steps, and so the gradient must.
    """
    if problem.options.dt or solution.status == "steady" or len(rerun.ages) > _STILL_STEPS:
        return False
    first, peaks = rerun.first.y.rho, solution.history["max_density"]
    change = np.abs(_densities(solution.final) - first).max(axis=1)
    is_still = (change <= _STILL * first.max(axis=1)).all() and np.ptp(peaks) <= _STILL * peaks[0]
    return bool(is_still and rerun.ages[-1] > 0)


def _in_even_steps(problem: Problem, rerun: Rerun) -> tuple[Problem, Solution]:
    """Give the ``problem`` with a fixed step, and its solution as far as the ``rerun`` goes."""
    end = float(rerun.ages[-1])
    options = replace(problem.options, dt=end / _STILL_STEPS)
    problem = replace(problem, options=options, known="a gradient is wanted", tape=None)
    driver = Driver(problem.simulation(), problem.schedule, None, [])
    return problem, driver.complete(lambda _: driver.history.now.age >= (1 - 1e-9) * end, False)


def _at_rest(solution: Solution, rerun: Rerun, functional: Functional, sweep: Sweep) -> None:
    """Take the functional's loads on a steady state off it in one solve, if that can be done.

    The load on any conserved masses is left for the ``sweep``. Otherwise all of it is.
    """
    last, problem = len(rerun.ages) - 1, rerun.mesh.problem
    if (loads := functional.loads(last)) is None:
        return
    rho = _densities(solution.final)
    steady = SteadyAdjoint(problem, rho, float(rerun.ages[last]))
    solved = steady.solve(loads) if steady.is_isolated(rerun.first.first_mass == 0) else None
    if solved is None:
        return
    pullbacks, on_masses = solved
    sweep.pull_to_data(pullbacks)
    sweep.closing.note(pullbacks)
    functional.note(last, rho)
    functional.weights[last] = 0
    if on_masses.any():  # what data in time have let in may depend on the whole path
        has_changed = any(equation.timed and not equation.keeps_mass for equation in problem.system)
        sweep.on_densities[last if has_changed else 0] = on_masses
