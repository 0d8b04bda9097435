"""The adjoint's sweep through a run's steps, from the last to the first.

A step solves σ w (ρ − a) = g(ρ). If its densities have the load b, its multiplier p solves

    (σ w − g′)ᵀ p = b.

The data then get p's pullback through g, and the anchor a gets the load σ w p. That goes on to the
earlier densities that a is made of, and in the trapezoidal rule to the earlier g.
"""

from collections.abc import Iterable

import numpy as np

from .._compiled import Array
from .._errors import SolverError
from .._fixed.differences import Arguments
from .._fixed.method import FixedMesh
from .._fixed.system import SystemRates
from .._stepping import schemes
from .._stepping.iterative import FULL
from .ceilings import Ceilings
from .closing import Closing
from .data import DataLoads, MobilityLoads
from .filling import before_filling
from .functional import Functional, Loads
from .linearisation import Linearisation
from .solver import AdjointSolver
from .species import Pullback
from .stabilised import StabilisedAdjoint
from .steps import ImplicitStep, Instant, StabilisedStep, unit_steps
from .variables import Variables


class Sweep:
    """The sweep of a ``functional`` through the steps on a ``mesh``, which adds to ``data``.

    ``on_densities`` has the loads that are waiting for earlier states, by their steps' numbers.
    Each implicit step is solved to the relative error ``accuracy``.
    """

    def __init__(
        self, mesh: FixedMesh, functional: Functional, data: DataLoads, accuracy: float
    ) -> None:
        self._discretisation, self._problem = mesh.discretisation, mesh.problem
        self._functional, self._data = functional, data
        self._solver = AdjointSolver(mesh.problem, accuracy)
        self._shape = len(mesh.problem.species), len(mesh.problem.space)
        self._stabilised: StabilisedAdjoint | None = None
        self.on_densities: dict[int, Array] = {}
        self._on_rhs: dict[int, Array] = {}
        self.closing, self.ceilings = Closing(), Ceilings(mesh.problem.system)

    def through(
        self, steps: Iterable[tuple[int, ImplicitStep | StabilisedStep]], first: Array
    ) -> Array:
        """Sweep through the numbered ``steps``, and give the load on the ``first`` densities."""
        for number, step in steps:
            loads = self._loads(number, step.rho)
            self.ceilings.note(step.rho)
            if isinstance(step, ImplicitStep):
                self._implicit_step(number, step, loads)
            else:
                self._stabilised_step(number, step)
        if (loads := self._loads(0, first)).is_on_rates:
            self._instant(0, Instant(0.0, first), loads)
        return self._taken(0)

    def _loads(self, number: int, rho: Array) -> Loads:
        """Add the functional's load on a state's densities ``rho``, and give all its loads."""
        self._functional.note(number, rho)
        if (loads := self._functional.loads(number)) is None:
            return Loads(rho, None, {}, {})
        self._spread(number, [1.0], loads.rho)
        return loads

    def _spread(self, number: int, weights: Iterable[float], load: Array) -> None:
        """Add a ``load`` to the densities of step ``number`` and of earlier ones, by weights."""
        for back, weight in enumerate(weights):
            if weight and number - back in self.on_densities:
                self.on_densities[number - back] += weight * load
            elif weight:
                self.on_densities[number - back] = weight * load

    def _taken(self, number: int) -> Array:
        """Give the load on the densities of a step, which is now complete."""
        return (
            self.on_densities.pop(number) if number in self.on_densities else np.zeros(self._shape)
        )

    def _before_filling(self, number: int, step: ImplicitStep | StabilisedStep) -> Array:
        """Give the load on a step's densities as they were before any were filled."""
        load = self._taken(number)
        if step.unfilled is not None:
            for k, (species, rho) in enumerate(zip(self._problem.species, step.unfilled)):
                load[k] = before_filling(species.network, rho, species.dirichlet, load[k])
        return load

    def pull_to_data(self, pullbacks: list[Pullback]) -> None:
        """Add what these ``pullbacks`` put on the data."""
        for k in self._data.wanted:
            self._data.add(k, pullbacks[k])

    def pull_rates(self, at: Linearisation, loads: Loads) -> tuple[list[Pullback], Array]:
        """Pull back the ``loads`` on a state's rates and fields, to the data and to its densities.

        The results are the pullbacks through g, which may be none, and the load on the densities.
        """
        pullbacks = [] if loads.rhs is None else at.pull(loads.rhs, loads.entering)
        if pullbacks:
            self.pull_to_data(pullbacks)
        return pullbacks, at.on_present(pullbacks, loads.fields)

    def _instant(self, number: int, instant: Instant, loads: Loads) -> None:
        """Pull back the ``loads`` on rates that were evaluated afresh, at a step's densities."""
        problem, (t, rho) = self._problem, instant
        rates = problem.evaluate(rho, problem.coefficients(t, rho))
        at = Linearisation(Variables(problem, rates), rates, rho)
        pullbacks, load = self.pull_rates(at, loads)
        on_guess = at.on_guess(pullbacks) if pullbacks else None
        self._spread(number, [1.0], load if on_guess is None else load + on_guess)

    def _stabilised_step(self, number: int, step: StabilisedStep) -> None:
        data, network = self._data, self._problem.network
        on_conductance = data.on_conductance[0] if isinstance(data, MobilityLoads) else None
        if self._stabilised is None:
            assert self._discretisation.stabilised is not None
            conductance = self._problem.species[0].mobility.first_conductances
            is_used = conductance != 0
            if isinstance(data, MobilityLoads):
                is_used |= data.depends_on_cells(0)
            arguments = network, conductance, np.flatnonzero(is_used)
            self._stabilised = StabilisedAdjoint(self._discretisation.stabilised, *arguments)
        load = self._stabilised.pulled(step, self._before_filling(number, step)[0], on_conductance)
        self._spread(number - 1, [1.0], load[None])

    def _implicit_step(self, number: int, step: ImplicitStep, loads: Loads) -> None:
        """Pull back the loads on the state after an implicit step, and then through the step."""
        weights = self._problem.space.weights
        shift, anchor_weights = step.shift_and_anchor()
        if loads.rhs is not None:  # a boundary's reaction is w ρ̇ − g
            rising = schemes.velocity(unit_steps(step.rising_over))
            self._spread(number, rising, -weights * loads.rhs)
        if (on_rhs := self._on_rhs.pop(number, None)) is not None:
            loads = loads._replace(rhs=on_rhs if loads.rhs is None else loads.rhs + on_rhs)
        if loads.is_on_rates and step.shown is not None:
            self._instant(number, step.shown, loads)

        y = self._discretisation.restored(step.y, step.t)
        is_same = step.anchor is None and step.older is None
        if is_same or (loads.is_on_rates and step.shown is None):
            at = Linearisation(Variables(self._problem, y.stated), y.stated, y.guess)
        if loads.is_on_rates and step.shown is None:
            pullbacks, load = self.pull_rates(at, loads)
            self._spread(number, [1.0], load)
            if pullbacks:
                self._to_past(number, step, at, pullbacks, np.zeros(self._shape), anchor_weights)

        if not is_same:
            rates = self._as_solved(step, y.stated)
            stock = None if step.anchor is None else shift * weights * step.anchor
            at = Linearisation(Variables(self._problem, rates), rates, y.guess, stock)
        pullbacks = at.pull(self._multiplier(number, step, at, shift))
        self.pull_to_data(pullbacks)
        self.closing.note(pullbacks)
        on_anchor = shift * weights * np.array([pullback.load for pullback in pullbacks])
        self._to_past(number, step, at, pullbacks, on_anchor, anchor_weights)
        if step.older is not None:
            on_older = at.on_older(pullbacks)
            if step.predictor.order < 2:
                self._spread(number - 1, [1.0], on_older)
            else:
                on_older.flat[self._problem.dirichlet] = 0
                self._spread(number - 1, step.prediction(), on_older * (step.older > 0))

    def _multiplier(
        self, number: int, step: ImplicitStep, at: Linearisation, shift: float
    ) -> Array:
        """Solve for the multiplier p of the ``step`` with this ``number`` and ``shift`` σ."""
        inertia = shift * self._problem.space.weights

        def times(p: Array, accuracy: float) -> Array:
            return inertia * p - at.on_present(at.pull(p), None, accuracy)

        load = self._before_filling(number, step)
        known = at.owes * load / inertia
        if known.any():
            load -= times(known, FULL)
        if (multiplier := self._solver.solve(at, shift, times, load)) is None:
            raise SolverError(
                f"The adjoint of step {number} could not be solved, so the run is hardly "
                "differentiable there. Give a smaller dt or tol, or refine the mesh."
            )
        return multiplier + known

    def _as_solved(self, step: ImplicitStep, rates: SystemRates) -> SystemRates:
        """Give the ``rates`` at a step's end as its equation had them.

        Its densities had not yet been filled, and some potentials may have lagged. Fields are
        solved again in any case, as ``Variables`` takes the factor of their last solve.
        """
        problem, coefficients = self._problem, rates.coefficients
        if step.older is None and step.unfilled is None and not problem.fields:
            return rates
        if step.older is not None:
            by_name = dict(zip(problem.names, step.older))
            coefficients = [
                part._replace(lagged=species.lagged_potential(Arguments(step.t, rho, by_name)))
                for species, part, rho in zip(problem.species, coefficients, step.older)
            ]
        rho = rates.rho if step.unfilled is None else step.unfilled.clip(0)
        return problem.evaluate(rho, coefficients, near=problem.nearby(rates, 1.0))

    def _to_past(
        self,
        number: int,
        step: ImplicitStep,
        at: Linearisation,
        pullbacks: list[Pullback],
        on_anchor: Array,
        anchor_weights: Array,
    ) -> None:
        """Pass on the load ``on_anchor``, and what ``pullbacks`` put on the anchor and guess."""
        for row, pullback in zip(on_anchor, pullbacks):
            if (on_inertia := pullback.on_inertia) is not None:
                row -= on_inertia
        self._spread(number - 1, anchor_weights, on_anchor)
        if (on_guess := at.on_guess(pullbacks)) is not None:
            self._spread(number - 1, step.prediction(), on_guess * (at.guess > 0))
        if step.scheme.old_force:
            on_rhs = on_anchor / (step.shift_and_anchor()[0] * self._problem.space.weights)
            if step.start is None:
                self._on_rhs[number - 1] = self._on_rhs.get(number - 1, 0.0) + on_rhs
            else:
                self._instant(number - 1, step.start, Loads(on_anchor, on_rhs, {}, {}))
