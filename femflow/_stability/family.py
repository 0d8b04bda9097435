"""The equation of each value of a parameter, on one fixed mesh, from the user's arguments."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._compiled import Array
from .._errors import InputError, silenced
from .._fixed import start
from .._fixed.method import FixedMesh, FixedSetup
from .._fixed.problem import DiscreteProblem
from .._functions import Undefined
from .._geometry.domain import Mesh, from_skfem
from .._geometry.walls import WALL
from .._results.state import State
from .._run import boundaries, spaces, stages, statement
from .._run.options import Options, Schedule
from .._run.problem import Problem
from .._run.simulation import Simulation
from .._run.statement import Energies
from .._solve import centred
from .._stepping.discretisation import StepFailed
from .._stepping.linear import General
from .._stepping.schemes import SCHEMES
from .._terms.equation import Equation, Scales
from .._terms.scales import estimate, places
from .._terms.system import System
from .symmetry import Symmetries

OPTIONS = ("boundary", "mobility", "degree", "symmetry", "storage", "corner_angle", "motion")
_LEVELS = 10.0 ** np.arange(-40, 41)  # the densities at which an empty species is tried
_TOL = 1e-2  # of the steps of a run that is only to come near a steady state


class Family:
    """The problems that ``energy_of`` gives on a ``mesh``, for parameters between its ``ends``.

    ``options`` are those of ``solve``. ``guess`` is the user's ``density`` at the unknowns, one
    species after another. ``samples`` has some parameters from all over the range. ``scales`` are
    each species' at the first end, and ``far_scales`` has their densities at either end.
    """

    def __init__(
        self,
        mesh: Mesh,
        energy_of: Callable[[float], Energies],
        density: Any,
        ends: Sequence[float],
        options: Mapping[str, Any],
    ) -> None:
        _check_options(options)
        self.energy_of, self.ends = energy_of, tuple(ends)
        self.samples = [*dict.fromkeys([ends[0], ends[0] + (ends[-1] - ends[0]) / np.e, ends[-1]])]
        self._run = self._stated(mesh, density, options)
        self.names = self._unscaled(ends[0]).names
        first = self.simulation().state
        assert isinstance(first.method, FixedMesh)
        self.geometry, self.network = first.method.geometry, first.method.network
        self.guess: Array = first.y.rho.ravel()
        self.solver = General(self.geometry.space.cell_dim)
        self._problems: dict[float, DiscreteProblem] = {}
        self._set_scales([equation.scales for equation in first.method.system], first.y.rho)
        systems = [self.system(parameter) for parameter in self.samples]
        with np.errstate(all="ignore"):
            self.symmetries = Symmetries(self.geometry, self.network, systems)

    def _stated(self, mesh: Mesh, density: Any, options: Mapping[str, Any]) -> Problem:
        """Give the run that goes from the user's ``density`` to rest, at the first parameter."""
        equations = statement.equations_of(self.energy_of(self.ends[0]))
        domain, origin = centred(from_skfem(mesh))
        boundary, symmetry = options.get("boundary", "wall"), options.get("symmetry")
        with silenced():
            kinds, self._open_boundaries = boundaries.interpret(domain, boundary)
        if (kinds != WALL).any():
            raise InputError(
                f'boundary is {boundary!r:.80}, but "free" and "pinned" belong to the moving mesh, '
                "and stability is worked out on the fixed one. Mesh a container that holds the "
                "support, and give it walls."
            )
        degree = options.get("degree")
        run_options = Options(
            scheme="auto",
            dt=None,
            tol=_TOL,
            regularizer="auto",
            remesh=True,
            max_nodes=max(len(domain.grid), 20),
            corner_angle=options.get("corner_angle"),
            motion="fixed",
            degree=1 if degree is None else degree,
        )
        run_options.check_degree(domain.grid.cell_dim)
        densities = statement.densities_of(stages.by_species(density, equations), equations)
        spaces.check_symmetry(symmetry, domain, origin)
        return Problem(
            equations=equations,
            densities=stages.with_states_checked(densities, domain, origin, symmetry),
            boundary=boundary,
            mobility=options.get("mobility"),
            options=run_options,
            has_users_tol=True,
            schedule=Schedule.of(None, math.inf, False),
            domain=domain,
            origin=origin,
            seeds=[None] * len(equations),
            symmetry=symmetry,
            storage=options.get("storage"),
        )

    def simulation(self) -> Simulation:
        """Start a run from the user's density, at the first parameter."""
        return self._run.simulation()

    def _unscaled(self, parameter: float) -> System:
        """Give the system of a ``parameter``. Raise ``InputError`` if it has no steady states."""
        run = self._run
        equations = statement.equations_of(self.energy_of(parameter))
        names, first_names = ([e.name for e in part] for part in (equations, run.equations))
        if names != first_names:
            raise InputError(
                f"energy_of({parameter:g}) has the species {names}, but energy_of({self.ends[0]:g})"
                f" has {first_names}. Give the same species for each parameter."
            )
        equations = statement.with_open_boundaries(equations, self._open_boundaries)
        with silenced():
            equations = statement.with_mobility(equations, run.mobility, run.domain)
            system = System.of(equations, run.domain)
        for owner in [*system, *system.field_equations]:
            if timed := [function for function in owner.functions if "t" in function.uses]:
                raise InputError(
                    f"{timed[0].name} depends on the time, so the equation has no steady state to "
                    "linearise about. Give its value at one time, as a function without t."
                )
        return system

    def _set_scales(self, first: list[Scales], rho: Array) -> None:
        """Set the scales, from those of the ``first`` parameter and the guess ``rho``."""
        peaks, last = rho.max(axis=1), first
        if len(self.ends) > 1:
            system = self._unscaled(self.ends[-1]).on(self.geometry)
            masses = (rho @ self.network.weight).tolist()
            last = list(estimate(system, self.geometry, peaks.tolist(), masses, (math.inf,)))
        self.scales = [
            (near if peak or near.fed else far)._replace(head=max(near.head, far.head))
            for peak, near, far in zip(peaks, first, last)
        ]
        if len(peaks) == 1 and not (peaks[0] or self.scales[0].fed):
            level = _saturation(self._unscaled(self.samples[len(self.samples) // 2]).first, self)
            self.scales = last = [self.scales[0]._replace(density=level)]
        self.far_scales = np.array([max(a.density, b.density) for a, b in zip(self.scales, last)])
        for k in np.flatnonzero(peaks == 0).tolist() if len(peaks) > 1 else ():
            if not self.scales[k].fed and (found := _saturation_among(self, rho, k)):
                self.scales[k], self.far_scales[k] = self.scales[k]._replace(density=found), found
                self._problems.clear()

    def rescale(self, densities: Array) -> None:
        """Take these ``densities`` as the species' scales, in place of those of the guess."""
        self.far_scales *= densities / [scales.density for scales in self.scales]
        self.scales = [old._replace(density=float(new)) for old, new in zip(self.scales, densities)]
        self._problems.clear()

    def system(self, parameter: float) -> System:
        return self._unscaled(parameter).on(self.geometry).scaled(self.scales)

    def by_species(self, y: Array) -> Array:
        """Give the unknowns ``y`` as (species, nodes)."""
        return y.reshape(-1, len(self.network.space))

    def problem(self, parameter: float, y: Array) -> DiscreteProblem:
        """Give the problem of a ``parameter``, whose functions can be evaluated at ``y``."""
        if parameter not in self._problems:
            self._problems = dict(list(self._problems.items())[-2:])
            arguments = self.network, self.geometry, self.system(parameter)
            with silenced():
                self._problems[parameter] = DiscreteProblem(*arguments, 0.0, self.by_species(y))
        return self._problems[parameter]

    def state(self, parameter: float, y: Array) -> State:
        """Give the user's view of the densities ``y``."""
        setup = FixedSetup(self.system(parameter), SCHEMES["auto"])
        with silenced():
            state = start.starting(setup, self.geometry, self.network, self.by_species(y).copy())
        return State(0.0, state.y.energy.energy, state.method.snapshot(state))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the factors, which cannot be pickled."""
        return vars(self) | {"_problems": {}, "solver": General(self.geometry.space.cell_dim)}


def _check_options(options: Mapping[str, Any]) -> None:
    """Raise ``InputError`` for an option that has no meaning for a steady state."""
    for name, value in options.items():
        if name not in OPTIONS:
            raise InputError(
                f"{name} is {value!r:.80}, but a steady state has no such option. Leave it out. "
                f"The options are {', '.join(OPTIONS)}."
            )
    if (motion := options.get("motion", "auto")) not in ("auto", "fixed"):
        raise InputError(
            f"motion is {motion!r}, but stability is worked out on the fixed mesh. Leave it out."
        )


def _saturation(equation: Equation, family: Family) -> float:
    """Give the density at which a lone species' sources cease to be linear, or else 1.

    A species that starts empty and is not fed has nothing else to tell its units.
    """
    x = places(family.geometry)[:, ::20]
    sources = (equation.source_at(x, 0.0, np.full(x.shape[1], level)) for level in _LEVELS)
    with np.errstate(all="ignore"):
        return _first_bend(map(np.mean, sources)) or 1.0


def _saturation_among(family: Family, rho: Array, k: int) -> float | None:
    """Give the like density for the empty species ``k``, while the others are as in ``rho``."""
    problem = family.problem(family.samples[len(family.samples) // 2], rho.ravel())
    filled = (rho + level * (np.arange(len(rho)) == k)[:, None] for level in _LEVELS)
    with suppress(Undefined, StepFailed):
        return _first_bend(
            np.mean(problem.rates(y.ravel(), 0.0).species[k].produced) for y in filled
        )
    return None


def _first_bend(gains: Iterable[Any]) -> float | None:
    """Give the first of the ``_LEVELS`` at which the ``gains`` cease to be in proportion."""
    growths = (gain / level for gain, level in zip(gains, _LEVELS))
    first = next(growths)
    for index, growth in enumerate(growths, 1):
        if not abs(growth - first) <= 0.3 * abs(first):
            return float(_LEVELS[index]) if index > 1 else None
    return None
