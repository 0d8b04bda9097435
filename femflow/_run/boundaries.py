"""The ``boundary`` argument: the kind of each facet, and the conditions on those that are open."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._compiled import Array
from .._errors import InputError, warn
from .._geometry.domain import Domain
from .._geometry.walls import KINDS, WALL
from .._series import TimeSeries
from .._terms.boundary import BySpecies, Condition, Flux, OpenBoundary, Outflow, Periodic, Value


def interpret(domain: Domain, boundary: Any) -> tuple[Array, list[OpenBoundary]]:
    """An open facet has the kind of a wall, as it does not move."""
    outer = domain.facets.outer
    kinds, open_boundaries = np.full(len(outer), WALL), []
    owner, seen = np.full(len(kinds), -1), []
    for name, given in boundary.items() if isinstance(boundary, Mapping) else [(None, boundary)]:
        sides = domain.named(name) if isinstance(boundary, Mapping) else outer
        if isinstance(given, Periodic) if name is not None else str(given) == "periodic":
            given = "wall"  # ``spaces`` joins it
        if isinstance(given, Mapping) and name is not None:
            given = BySpecies({key: _of_one_species(own) for key, own in given.items()})
        if not isinstance(given, Condition):
            if not isinstance(given, str):
                raise InputError(
                    f"Unknown boundary {given!r:.80}. Use one of: {', '.join(map(repr, KINDS))}, "
                    "'outflow', 'periodic', ff.Value(g), ff.Flux(q), or by name ff.Periodic(other)."
                )
            if _checks.choice("boundary", given, [*KINDS, "outflow"]) == "outflow":
                given = Outflow()
        each = given.species.values() if isinstance(given, BySpecies) else [given]
        if name is not None and not all(isinstance(own, Value | Flux | None) for own in each):
            sides = _on_the_boundary(sides, outer, name, given)
        seen.append(repr(given))
        if any(seen[k] != seen[-1] for k in np.unique(owner[sides & (owner >= 0)])):
            raise InputError(
                f"The boundary {name!r} is {given!r}, but shares facets with a group of another "
                "kind. Give overlapping groups the same kind."
            )
        if isinstance(given, str):
            kinds[sides] = KINDS[given]
        elif len(facets := np.flatnonzero(sides & (owner < 0))):
            open_boundaries.append(OpenBoundary(facets, given))
        owner[sides] = len(seen) - 1
    return kinds[outer], open_boundaries


def _of_one_species(given: Any) -> Condition | None:
    if isinstance(given, Condition) and given.species is None:
        return given
    kind = _checks.choice("boundary of one species", str(given), ["wall", "outflow"])
    return Outflow() if kind == "outflow" else None


def _on_the_boundary(sides: Array, outer: Array, name: Any, given: Any) -> Array:
    """The part of a group that can have a kind which means nothing inside the domain."""
    fix = "Only ff.Value and ff.Flux hold there; for a wall, cut a slit in the mesh."
    if not sides[outer].any():
        raise InputError(
            f"The group {name!r} is {given!r}, but has no facet on the boundary: it lies inside "
            f"the domain. {fix}"
        )
    if inside := sides[~outer].sum():
        warn(
            f"The group {name!r} is {given!r}, but {inside} of its facets lie inside the domain, "
            f"and mass crosses them freely. {fix}"
        )
    return sides & outer


def to_json(open_boundaries: list[OpenBoundary]) -> str:
    """Each one's kind, its number or else null, and its facets."""
    rows = [
        (
            type(o.condition).__name__,
            float(o.function.given) if o.function.constant else None,
            o.facets.tolist(),
        )
        for o in open_boundaries
    ]
    return json.dumps(rows)


def from_json(text: str, series: list[TimeSeries | None]) -> list[OpenBoundary]:
    """``series`` has each one's table, if it had one."""
    open_boundaries = []
    for (kind, number, facets), table in zip(json.loads(text), series):
        if (given := table or number) is None:
            raise InputError(
                f"The run had a function in a boundary's {kind}, and functions are not stored. "
                "Give resume the run's own boundary=."
            )
        condition = Outflow() if kind == "Outflow" else {"Value": Value, "Flux": Flux}[kind](given)
        open_boundaries.append(OpenBoundary(np.array(facets, int), condition))
    return open_boundaries
