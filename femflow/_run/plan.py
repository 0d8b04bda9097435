"""What ``resume`` needs to know of a run, beside its state. Functions are never stored."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .._compiled import Arrays
from .._errors import InputError
from .._functions import Function
from .._series import TimeSeries
from .._space.geometry import Geometry
from .._terms.boundary import OpenBoundary
from .._terms.equation import Equation
from .._terms.mobility import Mobility
from .._terms.potential import Potential
from .._terms.source import Source
from .._terms.system import System
from .._terms.term import Piece
from . import boundaries, nodal, rasters, statement
from .fingerprint import difference, fingerprint
from .options import Schedule


def arrays_of(system: System, geometry: Geometry, schedule: Schedule) -> dict[str, Any]:
    """Give a run's plan: its schedule, boundaries and tables, and its functions' fingerprint."""
    plan: dict[str, Any] = fingerprint(system, geometry)
    plan["schedule"] = json.dumps(asdict(schedule))
    for k, equation in enumerate(system):
        plan[f"openings{k}"] = boundaries.to_json(equation.open_boundaries)
        plan |= nodal.packed(equation, k)
        if equation.mobility:  # an empty table stands for a function
            table = equation.mobility.table
            plan[f"table{k}"] = np.empty(0) if table is None else table
    for place, series in _series(system).items():
        plan |= {f"times {place}": series.times, f"values {place}": series.values}
    for place, function in _functions(system).items():
        if function.raster:
            plan |= rasters.packed(function.raster, place)
    return plan


def _series(system: System) -> dict[str, TimeSeries]:
    """Give each ``TimeSeries`` that stands for a function, by its place in the system."""
    functions = _functions(system)
    return {place: f.given for place, f in functions.items() if isinstance(f.given, TimeSeries)}


def _functions(system: System) -> dict[str, Function]:
    """Give each of the user's functions, by its place in the system."""
    functions: dict[str, Function] = {}
    for k, equation in enumerate(system):
        functions |= {
            f"opening {k} {n}": opening.function
            for n, opening in enumerate(equation.open_boundaries)
        }
        if equation.mobility:
            functions[f"mobility {k}"] = equation.mobility.function
        counts = Counter[str]()
        for piece in equation.pieces:
            for function in piece.functions:
                functions[f"{piece.label} {k} {counts[piece.label]}"] = function
                counts[piece.label] += 1
    for k, field_equation in enumerate(system.field_equations):
        functions |= {
            f"field {k} {n}": function for n, function in enumerate(field_equation.functions)
        }
    return functions


def _stored_series(plan: Arrays, place: str) -> TimeSeries | None:
    if f"times {place}" not in plan:
        return None
    return TimeSeries(plan[f"times {place}"], plan[f"values {place}"])


def system_of(
    equations: list[Equation],
    names: Sequence[str],
    geometry: Geometry,
    plan: Arrays,
    boundary: Any,
    mobility: Any,
    start: float,
) -> System:
    """Give a stored run's system, from its ``plan`` and the functions that the user gives again.

    ``names`` has the stored species, in order. ``boundary`` and ``mobility`` are the arguments of
    ``resume``, and the stored ones serve where they are None. The run began at the time ``start``.
    """
    by_name = {equation.name: equation for equation in equations}
    if set(by_name) - {None} != set(names):
        raise changed(f"list of species, {[name for name in by_name if name]},")
    equations = [by_name[name] for name in names] or equations
    if boundary is not None:
        kinds, open_boundaries = boundaries.interpret(geometry.domain, boundary)
        if (kinds != geometry.kinds).any():
            raise changed("boundary")
        equations = statement.with_open_boundaries(equations, open_boundaries)
    equations = statement.with_mobility(equations, mobility, geometry.domain)
    for k, equation in enumerate(equations):
        equation = nodal.restored(equation, k, plan, geometry)
        equations[k] = replace(
            equation,
            pieces=(*equation.pieces, *_raster_pieces(equation, plan, k)),
            open_boundaries=_open_boundaries(equation, plan, k, given=boundary is not None),
            mobility=equation.mobility or _stored_mobility(plan, k, geometry),
        )
    system = System.of(equations, geometry.domain, start)
    rasters.check_system(system, geometry)
    return system.on(geometry)


def _raster_pieces(equation: Equation, plan: Arrays, k: int) -> Iterator[Piece]:
    """Yield the stored sources and potentials of species k that are rasters, if it lacks them."""
    for kind in (Source, Potential):
        if not any(f.raster for piece in equation.of_kind(kind) for f in piece.functions):
            for place, raster in rasters.all_stored(plan).items():
                if place.startswith(f"{kind.label} {k} "):
                    yield kind(raster)


def _open_boundaries(equation: Equation, plan: Arrays, k: int, given: bool) -> list[OpenBoundary]:
    """Give the open boundaries of species k, in their stored order.

    They are the ``equation``'s if the user has ``given`` the boundary again, and else the stored
    ones.
    """
    stored = str(plan[f"openings{k}"])
    order = {tuple(row[2]): place for place, row in enumerate(json.loads(stored))}
    if not given:
        places = [f"opening {k} {n}" for n in range(len(order))]
        series = [_stored_series(plan, place) or rasters.stored(plan, place) for place in places]
        return boundaries.from_json(stored, series)
    ordered = sorted(equation.open_boundaries, key=lambda part: order.get(tuple(part.facets), -1))
    if boundaries.to_json(ordered) != stored:
        raise changed("boundary")
    return ordered


def _stored_mobility(plan: Arrays, k: int, geometry: Geometry) -> Mobility | None:
    """Give the stored mobility of species k, or None if it had none.

    An empty table stands for a function, which the user should have given again.
    """
    if data := _stored_series(plan, f"mobility {k}") or rasters.stored(plan, f"mobility {k}"):
        return Mobility.of(data, geometry.domain)
    if (table := plan.get(f"table{k}")) is None:
        return None
    if not len(table):
        raise InputError(
            "The run had a function as its mobility, and functions are not stored. Give "
            "resume the run's own mobility=."
        )
    return Mobility.of_table(table)


def check(system: System, geometry: Geometry, plan: Arrays, start: float, t: float) -> None:
    """Raise ``InputError`` if the ``system`` is not the stored run's.

    A ``TimeSeries`` may differ before the run's ``start`` and after the time ``t``, so it may have
    new rows.
    """
    for place, series in _series(system).items():
        if stored := _stored_series(plan, place):
            times = np.union1d(series.times, stored.times).clip(start, t)
            new, old = series(times), stored(times)
            if new.shape != old.shape or np.abs(new - old).max() > 1e-9 * np.abs(old).max():
                raise changed(f"TimeSeries, up to t = {t:g},")
    # Terms and fields may come in any order, so only the kind of a raster's place must agree.
    present = [(place.split()[0], f.raster) for place, f in _functions(system).items()]
    for place, raster in rasters.all_stored(plan).items():
        if (place.split()[0], raster) not in present:
            raise changed(f"Raster of the {place.split()[0].replace('opening', 'boundary')}")
    samples = {name: values for name, values in plan.items() if _is_sample(name)}
    if samples and (part := difference(fingerprint(system, geometry), samples)):
        raise changed(part)


def _is_sample(name: str) -> bool:
    """Say whether an array of a stored plan belongs to its fingerprint."""
    return " " in name and not name.startswith(("times ", "values ", "raster_", "nodal_"))


def changed(part: str) -> InputError:
    """Give the error which says that this ``part`` of the problem is not the stored run's."""
    return InputError(
        f"The {part} is not the stored run's. Give the one that the run was started with; to "
        "change it, start a new run with density=state."
    )
