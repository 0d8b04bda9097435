"""The variables that terms depend on, which are densities and fields, and the loads on them."""

from collections.abc import Callable, Collection, Mapping
from copy import copy
from typing import Any

import numpy as np

from .._compiled import Array
from .._fixed.differences import Arguments, Differences, Slopes
from .._fixed.jacobian import STEP, steps_in_densities
from .._fixed.problem import DiscreteProblem
from .._fixed.system import SystemRates
from .._fixed.terms.field import FixedField
from .._stepping.iterative import FULL

_TRACE = 1e-90  # of the step: it stands for 0, where a source such as ρ log ρ has no value


class PlainDifferences(Differences):
    """Differences that give a diagonal derivative as a plain array, which is quick to make."""

    def bounds(self, name: str) -> tuple[Array, Array]:
        lower, upper = super().bounds(name)
        is_density = name in self.densities
        return np.maximum(lower, _TRACE * self.steps[name]) if is_density else lower, upper

    def pointwise(self, function: Callable[[Arguments], Array], names: Collection[str]) -> Slopes:
        return {name: np.divide(*self.quotient(function, name, True)) for name in sorted(names)}


class NamedLoads(dict[str, Array]):
    """The loads on one species' variables, by their names. Its own density is ``"rho"``."""

    def add(self, name: str, load: Array) -> None:
        self[name] = self[name] + load if name in self else load

    def pull(self, slopes: Slopes, load: Array) -> None:
        """Add what the ``load`` on a quantity with these ``slopes`` puts on each variable."""
        for name, slope in slopes.items():
            is_diagonal = isinstance(slope, np.ndarray | float)
            self.add(name, slope * load if is_diagonal else slope.T @ load)


class Variables:
    """The densities and fields of some ``rates``, which a ``problem`` has only just evaluated.

    ``differences`` has each species' differences about them.
    """

    def __init__(self, problem: DiscreteProblem, rates: SystemRates) -> None:
        self.problem, self.rho = problem, rates.rho
        density_steps = steps_in_densities(problem, rates.rho)
        steps = dict(zip(problem.names, density_steps))
        # Each field, with the derivative of its right side in each species.
        self._fields: dict[str, tuple[Any, Array]] = {}
        for field, solved in zip(problem.fields, rates.fields):
            equation = field.equation
            if problem.is_named(field):
                size = problem.size_of(field, solved)
                steps[equation.name] = np.full(len(solved.values), STEP * size)
            production = equation.production[:, None]
            if isinstance(field, FixedField):
                arguments = rates.rho, problem.names, solved.values, density_steps
                production = field.production_slopes(rates.coefficients[0].t, *arguments)
            self._fields[equation.name] = copy(field), production  # a copy keeps its factor
        self.differences = [
            PlainDifferences(
                problem.space,
                part.arguments._replace(rho=np.maximum(part.rho, _TRACE * step)),
                steps | {"rho": step},
                ["rho", *problem.names],
            )
            for part, step in zip(rates.species, density_steps)
        ]

    def on_densities(
        self,
        loads: list[NamedLoads],
        on_fields: Mapping[str, Array] | None = None,
        accuracy: float = FULL,
    ) -> Array:
        """Give the load on the densities, from each species' ``loads`` and any more ``on_fields``.

        A field's load takes one solve, as its matrix is symmetric. An iterative solve may have the
        relative error ``accuracy``.
        """
        total, fields = np.zeros(self.rho.shape), NamedLoads(on_fields or {})
        for k, named in enumerate(loads):
            for name, load in named.items():
                if name in self._fields:
                    fields.add(name, load)
                else:
                    total[k if name == "rho" else self.problem.names.index(name)] += load
        for name, load in fields.items():
            field, production = self._fields[name]
            weights = field.space.weights
            if isinstance(field, FixedField):
                total += production * (weights * field.response(load, accuracy))
            else:
                total += production * field.space.pattern.apply(field.matrix, load / weights)
        return total
