"""Values of an equation's functions, by which ``resume`` tells it from another one."""

import zlib
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np

from .._compiled import Array, Arrays
from .._functions import Function
from .._geometry.walls import FREE
from .._space.geometry import Geometry
from .._terms.equation import Scales
from .._terms.mobility import Mobility
from .._terms.scales import places
from .._terms.system import System


def fingerprint(system: System, geometry: Geometry) -> dict[str, Array]:
    """Over the densities, places, times and distances that the run may meet."""
    grid, x = geometry.domain.grid, places(geometry)
    if (geometry.kinds == FREE).any():
        middle, some = x.mean(axis=1, keepdims=True), x[:, :: 1 + x.shape[1] // 200]
        x = np.hstack([x, *(middle + k * (some - middle) for k in (1.5, 3, 10))])
    distances = np.ptp(grid.points, axis=0).max() * np.geomspace(1e-3, 10, 100)
    on_boundary = (geometry.domain.facets.centres() + geometry.origin).T
    field_equations = sorted(system.field_equations, key=lambda field_equation: field_equation.name)
    levels = {e.name: e.scales.density for e in system if e.name} | {
        m.name: 1.0 for m in field_equations
    }

    def sampled(functions: list[Function], scales: Scales, x: Array = x) -> Array:
        """Each of a few times has a fifth of the points, with densities up to the scale."""
        rows = []
        for part, share in enumerate((0, 0.137, 0.419, 0.733, 1)):
            some = np.ascontiguousarray(x[:, part % x.shape[1] :: 5])
            fall = np.linspace(1, 0.01, some.shape[1])
            others = {
                name: level * fall ** (k + 2) for k, (name, level) in enumerate(levels.items())
            }
            given = share * scales.time, scales.density * fall, others
            rows.append(_total([partial(_result, f, given) for f in functions], some))
        return np.concatenate(rows)

    def coefficient(own: Mobility | None, scales: Scales) -> Array:
        if own is None or own.table is not None:
            return np.ones(1) if own is None else np.ravel(np.asarray(own.table))
        return sampled([own.function], scales)

    parts: dict[str, Array] = {}
    for k, equation in enumerate(system):
        scales = equation.scales
        densities = scales.density * np.geomspace(1e-3, 1e2, 60)
        laws = [law.specific for law in equation.laws if not law.on_cell_means]
        edges = (
            sampled([o.function], scales, on_boundary[:, o.facets])
            for o in equation.open_boundaries
        )
        own = {
            "pressure": _total(laws, densities),
            "ceiling": np.array([min((term.level for term in equation.ceilings), default=0)]),
            "potential": sampled([term.function for term in equation.potentials], scales),
            "kernel": _total([term.kernel for term in equation.interactions], distances),
            "drift": sampled([term.function for term in equation.velocities], scales),
            "source": sampled([term.function for term in equation.sources], scales),
            "mobility": coefficient(equation.mobility, scales),
            "boundary": np.concatenate([[], *edges]),
        }
        parts |= {f"{name} {k}": values for name, values in own.items()}
    parts["field names"] = np.array([zlib.crc32(m.name.encode()) for m in field_equations], float)
    for k, field_equation in enumerate(field_equations):
        on_sides = np.zeros((2, on_boundary.shape[1]))
        for condition, t in product(field_equation.conditions, (0, 0.419 * scales.time)):
            values = _total(
                [partial(condition.function.result, t=t)], on_boundary[:, condition.sides]
            )
            on_sides[:, condition.sides] += [values, np.full(len(values), 2 + condition.flux)]
        if not on_sides[:, len(grid.boundary) :].any():  # as format 2 has it
            on_sides = on_sides[:, : len(grid.boundary)]
        inside = [
            sampled([function], scales)
            for function in (field_equation.decay, field_equation.source)
        ]
        each = [field_equation.production, field_equation.sensitivity, *on_sides, *inside]
        each.append(coefficient(field_equation.diffusivity, scales))
        parts |= {f"field {k} {place}": values for place, values in enumerate(each)}
    return parts


def _result(function: Function, given: tuple[float, Array, Arrays], x: Array) -> Array:
    return function.result(x, *given)


def _total(functions: Iterable[Callable[[Array], Array]], argument: Array) -> Array:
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
