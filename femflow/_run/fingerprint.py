"""Values of an equation's functions, by which ``resume`` tells it from another one."""

import zlib
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np

from .._compiled import Array, Arrays
from .._functions import Function
from .._space.geometry import Geometry
from .._terms.ceiling import Penalty
from .._terms.equation import Equation, Scales
from .._terms.field import FieldEquation
from .._terms.mobility import Mobility
from .._terms.scales import places
from .._terms.system import System

_TIMES = 0, 0.137, 0.419, 0.733, 1  # shares of the run, which keep time with no period


def fingerprint(system: System, geometry: Geometry) -> dict[str, Array]:
    """The values of each part of the equations, by a name that starts with the part's kind."""
    fields = sorted(system.field_equations, key=lambda own: own.name)
    sampler, parts = _Sampler(system, fields, geometry), dict[str, Array]()
    for k, equation in enumerate(system):
        parts |= {f"{name} {k}": values for name, values in sampler.of_species(equation).items()}
    parts["field names"] = np.array([zlib.crc32(own.name.encode()) for own in fields], float)
    for k, own in enumerate(fields):
        each = sampler.of_field(own, system.equations[-1].scales)
        parts |= {f"field {k} {place}": values for place, values in enumerate(each)}
    return parts


class _Sampler:
    """Samples functions over the densities, places, times and distances that a run may meet."""

    def __init__(self, system: System, fields: list[FieldEquation], geometry: Geometry) -> None:
        self.grid, self.x = geometry.domain.grid, places(geometry)
        if not geometry.is_walled:  # the mass may go far beyond the mesh
            middle = self.x.mean(axis=1, keepdims=True)
            some = self.x[:, :: 1 + self.x.shape[1] // 200]
            self.x = np.hstack([self.x, *(middle + k * (some - middle) for k in (1.5, 3, 10))])
        self.on_facets = (geometry.domain.facets.centres() + geometry.origin).T
        self.levels = {e.name: e.scales.density for e in system if e.name}
        self.levels |= {own.name: 1.0 for own in fields}

    def _sum(self, functions: list[Function], scales: Scales, x: Array) -> Array:
        """Each of a few times has a fifth of the points, with densities up to the scale."""
        rows = []
        for part, share in enumerate(_TIMES):
            some = np.ascontiguousarray(x[:, part % x.shape[1] :: len(_TIMES)])
            fall = np.linspace(1, 0.01, some.shape[1])
            others = {
                n: level * fall ** (k + 2) for k, (n, level) in enumerate(self.levels.items())
            }
            given = share * scales.time, scales.density * fall, others
            rows.append(_total([partial(_result, f, given) for f in functions], some))
        return np.concatenate(rows)

    def _coefficient(self, own: Mobility | None, scales: Scales) -> Array:
        if own is None or own.table is not None:
            return np.ones(1) if own is None else np.ravel(np.asarray(own.table))
        return self._sum([own.function], scales, self.x)

    def of_species(self, equation: Equation) -> dict[str, Array]:
        """Each kind of term's sum."""
        scales = equation.scales
        distances = np.ptp(self.grid.points, axis=0).max() * np.geomspace(1e-3, 10, 100)
        laws = [law.specific for law in equation.laws if not isinstance(law, Penalty)]
        boundaries = (
            self._sum([own.function], scales, self.on_facets[:, own.facets])
            for own in equation.open_boundaries
        )
        return {
            "pressure": _total(laws, scales.density * np.geomspace(1e-3, 1e2, 60)),
            "ceiling": np.array([min((term.level for term in equation.ceilings), default=0)]),
            "tension": np.array([equation.gamma]),
            "potential": self._sum([term.function for term in equation.potentials], scales, self.x),
            "kernel": _total([term.kernel for term in equation.interactions], distances),
            "drift": self._sum([term.function for term in equation.drift_terms], scales, self.x),
            "source": self._sum([term.function for term in equation.sources], scales, self.x),
            "mobility": self._coefficient(equation.mobility, scales),
            "boundary": np.concatenate([[], *boundaries]),
        }

    def of_field(self, field: FieldEquation, scales: Scales) -> list[Array]:
        """With each facet's data and its kind of condition."""
        on_sides, outer = np.zeros((2, self.on_facets.shape[1])), len(self.grid.boundary)
        for condition, t in product(field.conditions, (0, _TIMES[2] * scales.time)):
            level = {field.name: np.full(condition.sides.sum(), 0.37)}
            function = partial(condition.function.result, t=t, others=level)
            values = _total([function], self.on_facets[:, condition.sides])
            on_sides[:, condition.sides] += [values, np.full(len(values), 2 + condition.flux)]
        if not on_sides[:, outer:].any():  # as format 2 has it
            on_sides = on_sides[:, :outer]
        inside = [self._sum([function], scales, self.x) for function in (field.decay, field.source)]
        diffusivity = self._coefficient(field.diffusivity, scales)
        return [field.production, field.sensitivity, *on_sides, *inside, diffusivity]


def _result(function: Function, given: tuple[float, Array, Arrays], x: Array) -> Array:
    return function.result(x, *given)


def _total(functions: Iterable[Callable[[Array], Array]], argument: Array) -> Array:
    """The functions' sum, which is NaN where one fails."""
    total = np.zeros(argument.shape[-1])
    for function in functions:
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(function(argument))
                constant = values.ndim and values.shape[-1] not in (1, len(total))
                total = total + (values[..., None] if constant else values)
        except Exception:  # it need not be defined where the run has not been
            total += np.nan
    return total.ravel()


def difference(own: Arrays, stored: Arrays) -> str | None:
    """The part of the equation that has changed, if one has."""
    for name, values in own.items():
        old = stored.get(name, values)
        typical = np.median(np.abs(old[np.isfinite(old)])) if np.isfinite(old).any() else 0.0
        if values.shape != old.shape or not np.allclose(
            values, old, rtol=1e-8, atol=1e-10 * typical, equal_nan=True
        ):
            return name.split()[0]
    return None
