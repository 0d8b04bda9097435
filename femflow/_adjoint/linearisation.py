"""The transposed derivative of all the species' right-hand sides g, at one state."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled import Array
from .._fixed.system import SystemRates
from .._stepping.iterative import FULL
from .dry import DryNodes
from .species import Pullback, SpeciesSlopes
from .variables import Variables


class Linearisation:
    """The derivatives of g at some ``stated`` rates, which have these ``variables``.

    The coefficients were taken at the densities ``guess``. An empty node may give at the rate
    ``stock`` beyond what it gets, and ``rates`` are those after that safeguard. ``is_free`` is
    false where the density is given, which is at Dirichlet nodes and at dry ones. ``owes``
    marks those of the dry nodes that are in debt.
    """

    def __init__(
        self, variables: Variables, stated: SystemRates, guess: Array, stock: Array | None = None
    ) -> None:
        self.variables, self.guess = variables, guess
        self.problem = problem = variables.problem
        self.rates = stated
        if stated.rho.min() <= 0:
            self.rates = problem.guarded(stated, np.zeros(len(guess)) if stock is None else stock)
        self.is_free = np.ones(guess.shape, bool)
        self.is_free.flat[problem.dirichlet] = False
        self.owes = np.zeros(guess.shape, bool)
        self.species = []
        for k, (species, part) in enumerate(zip(problem.species, stated.species)):
            withholding = self.rates.species[k].withholding
            dry = DryNodes(species, part, withholding) if withholding else None
            if dry:
                self.is_free[k] &= ~dry.is_dry
                self.owes[k] = dry.owes
            self.species.append(SpeciesSlopes(species, part, variables.differences[k], dry))

    def pull(self, load: Array, on_entering: Mapping[int, Array] | None = None) -> list[Pullback]:
        """Give each species' pullback of a ``load`` on g, and of any on what enters its facets."""
        pullbacks = []
        for k, (slopes, row) in enumerate(zip(self.species, load)):
            more = None
            if on_entering and k in on_entering and slopes.species.boundaries:
                more = on_entering[k].reshape(slopes.species.boundaries.nodes.shape)
            pullbacks.append(Pullback(slopes, row, more))
        return pullbacks

    def on_present(
        self,
        pullbacks: list[Pullback],
        on_fields: Mapping[str, Array] | None = None,
        accuracy: float = FULL,
    ) -> Array:
        """Give the load on the state's own densities. The arguments are as in ``Variables``."""
        loads = [pullback.on_variables() for pullback in pullbacks]
        return self.variables.on_densities(loads, on_fields, accuracy)

    def on_older(self, pullbacks: list[Pullback]) -> Array:
        """Give the load on the densities that any lagging potentials were taken at."""
        return self.variables.on_densities([pullback.on_older() for pullback in pullbacks])

    @cached_property
    def _at_guess(self) -> tuple[Variables, list[Any]]:
        """The variables at the guess, and the slopes of each species' coefficients in them."""
        rates = self.problem.evaluate(self.guess, self.rates.coefficients)
        variables = Variables(self.problem, rates)
        return variables, [*map(SpeciesSlopes.of_coefficients, self.species, variables.differences)]

    def on_guess(self, pullbacks: list[Pullback]) -> Array | None:
        """Give the load on the guess, or None if no coefficient depends on it."""
        if not self.problem.has_nonlinear_coefficients:
            return None
        variables, coefficients = self._at_guess
        return variables.on_densities([*map(Pullback.on_guess, pullbacks, coefficients)])
