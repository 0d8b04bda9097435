"""A user's function of time, reduced to a few numbers that change whenever it does."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._clock import Clock
from .._compiled import Array
from .._errors import InputError
from .._functions import Function
from .._series import LOOKUPS, OutsideTheSeries, TimeSeries
from .._space.geometry import Geometry
from .._space.narrow import Sampled, Simplices, is_load, search
from .boundary import Flux
from .equation import Equation
from .system import System

_PLACES = 5000  # the most nodes at which a function is sampled
_NUDGE = 0.05  # the share of the way from a node to the middle of a cell or facet round it


class Sample(NamedTuple):
    """A summary of a function's values at one time.

    ``sums`` has two sums of the values at the nodes, with random weights, and ``size`` is the
    largest magnitude among the values. ``series`` lists each ``TimeSeries`` that the function
    called, and ``arguments`` the time that each was given.
    """

    sums: Array
    size: float
    series: tuple[TimeSeries, ...]
    arguments: Array


class Signal:
    """A user's ``function`` of time, which can be sampled at the nodes where it acts.

    ``nodes`` has a row of indices into ``points`` for each cell or facet that it acts on. It is
    also sampled at the ``spots`` (d, n). The densities and fields that it takes are drawn once, at
    random, below their ``levels``.
    """

    def __init__(
        self,
        function: Function,
        points: Array,
        nodes: Array,
        spots: Array,
        levels: dict[str, float],
    ) -> None:
        self.function = function
        self.blur = Clock(function.start).blur  # the function cannot tell closer times apart
        rng = np.random.default_rng(0)
        first_uses = np.unique(nodes, return_index=True)[1]
        first_uses = first_uses[:: 1 + len(first_uses) // _PLACES]
        x = points[nodes.ravel()[first_uses]].T
        middles = points[nodes[first_uses // nodes.shape[1]]].mean(axis=1).T
        self._x = np.ascontiguousarray(np.hstack([x, spots]))
        self._nudged = np.hstack([x + _NUDGE * (middles - x), spots])
        count: int = self._x.shape[1]
        self._others = {name: size * rng.uniform(0.1, 0.9, count) for name, size in levels.items()}
        self._rho = self._others.pop("rho")
        self._weights = rng.normal(size=(2, count))
        # These weights mix the entries of a vector or a matrix into one number.
        self._entry_weights = rng.normal(size=len(self._x) ** 2)

    def __call__(self, t: float, nudged: bool = False) -> Sample | None:
        """Sample the function at the nodes, or ``nudged`` a little off them.

        The result is None if the function fails. The run reports that, if it reaches this time.
        """
        x = self._nudged if nudged else self._x
        token = LOOKUPS.set(calls := list[tuple[TimeSeries, float]]())
        try:
            values = self.function.result(x, t, self._rho, self._others)
        except OutsideTheSeries as error:
            raise InputError(f"In {self.function.name_in_sentence}, {error}") from None
        except (InputError, ArithmeticError):
            return None
        finally:
            LOOKUPS.reset(token)
        size = float(np.abs(values).max(initial=0))
        if not size < np.inf:
            values = np.where(np.isfinite(values), values, 0)
            size = float(np.abs(values).max(initial=0))
        count = self._x.shape[1]
        rows = values.reshape(-1, count if values.shape[-1:] == (count,) else 1)
        mixed = self._entry_weights[: len(rows)] @ rows[: len(self._entry_weights)]
        sums = self._weights @ mixed if len(mixed) == count else mixed.repeat(2)
        series, arguments = zip(*calls) if calls else ((), ())
        return Sample(sums, size, series, np.array(arguments))

    def at_each(self, times: Array) -> list[Sample]:
        """Sample the function at these rising ``times``, as far as it is defined."""
        samples = []
        for t in times.tolist():
            if (sample := self(t)) is None:
                break
            samples.append(sample)
        return samples


def signals_of(system: System, geometry: Geometry, span: float) -> Iterator[Signal]:
    """Give a signal for each function of time in a run of this ``span``, where it acts."""
    grid, facets = geometry.domain.grid, geometry.domain.facets.nodes
    simplices = {
        id(condition.function): facets[condition.sides]
        for field in system.field_equations
        for condition in field.conditions
    }
    simplices |= {id(o.function): facets[o.facets] for e in system for o in e.open_boundaries}
    levels = {equation.name: equation.scales.density for equation in system if equation.name}
    levels |= {field.name: 1.0 for field in system.field_equations}
    for equation in system:
        fields = system.field_equations if equation is system.first else []
        for function in [*equation.functions, *(f for field in fields for f in field.functions)]:
            if "t" in function.uses:
                nodes = simplices.get(id(function), grid.cells)
                used = {name: levels[name] for name in sorted(function.variables - {"rho"})}
                used["rho"] = equation.scales.density
                if len(nodes):
                    spots = _spots(function, equation, geometry, span)
                    yield Signal(function, grid.points + geometry.origin, nodes, spots, used)


def _spots(function: Function, equation: Equation, geometry: Geometry, span: float) -> Array:
    """Give places (d, n) in any wells or inlets of a function that lie between the nodes."""
    facets_of: dict[int, Array | None] = {id(rate): None for rate in equation.supply_rates}
    for facets, condition in equation.open_boundaries:
        if isinstance(condition, Flux):
            facets_of[id(condition.function)] = facets
    if is_load(function) and id(function) in facets_of:
        simplices = Simplices.of_domain(geometry, facets_of[id(function)])
        if narrow := search(Sampled.over(function, span), simplices):
            spots = narrow.spots(simplices)
            return spots[:, :: 1 + spots.shape[1] // _PLACES]
    return np.empty((geometry.domain.grid.point_dim, 0))
