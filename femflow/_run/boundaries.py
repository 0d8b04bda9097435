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
from .._raster import Raster
from .._series import TimeSeries
from .._terms.boundary import BySpecies, Condition, Flux, OpenBoundary, Outflow, Periodic, Value


def interpret(domain: Domain, boundary: Any) -> tuple[Array, list[OpenBoundary]]:
    """Give the kind of each outer facet, and the open boundaries, from the user's ``boundary``.

    An open facet has the kind of a wall, as it does not move.
    """
    outer = domain.facets.outer
    kinds = np.full(len(outer), WALL)
    open_boundaries = []
    seen = []  # the repr of each group's condition
    owner = np.full(len(kinds), -1)  # for each facet, the index in ``seen`` of its latest group
    groups = boundary.items() if isinstance(boundary, Mapping) else [(None, boundary)]
    for name, condition in groups:
        sides = domain.named(name) if isinstance(boundary, Mapping) else outer
        if isinstance(condition, Periodic) if name is not None else str(condition) == "periodic":
            condition = "wall"  # ``spaces`` joins it
        if isinstance(condition, Mapping) and name is not None:
            condition = BySpecies({key: _of_one_species(entry) for key, entry in condition.items()})
        if not isinstance(condition, Condition):
            if not isinstance(condition, str):
                known = ", ".join(map(repr, KINDS))
                raise InputError(
                    f"Unknown boundary {condition!r:.80}. Use one of: {known}, "
                    "'outflow', 'periodic', ff.Value(g), ff.Flux(q), or by name ff.Periodic(other)."
                )
            if _checks.choice("boundary", condition, [*KINDS, "outflow"]) == "outflow":
                condition = Outflow()
        parts = condition.species.values() if isinstance(condition, BySpecies) else [condition]
        if name is not None and not all(isinstance(part, Value | Flux | None) for part in parts):
            sides = _on_the_boundary(sides, outer, name, condition)
        seen.append(repr(condition))
        if any(seen[k] != seen[-1] for k in np.unique(owner[sides & (owner >= 0)])):
            raise InputError(
                f"The boundary {name!r} is {condition!r}, but shares facets with a group of "
                "another kind. Give overlapping groups the same kind."
            )
        if isinstance(condition, str):
            kinds[sides] = KINDS[condition]
        elif len(facets := np.flatnonzero(sides & (owner < 0))):
            open_boundaries.append(OpenBoundary(facets, condition))
        owner[sides] = len(seen) - 1
    return kinds[outer], open_boundaries


def _of_one_species(condition: Any) -> Condition | None:
    """Give the condition that one entry of a dict by species stands for, or None for a wall."""
    if isinstance(condition, Condition) and condition.species is None:
        return condition
    kind = _checks.choice("boundary of one species", str(condition), ["wall", "outflow"])
    return Outflow() if kind == "outflow" else None


def _on_the_boundary(sides: Array, outer: Array, name: Any, condition: Any) -> Array:
    """Give the outer facets of a group whose ``condition`` means nothing inside the domain.

    Warn if the group has inner facets too, and raise InputError if it has no others.
    """
    fix = "Only ff.Value and ff.Flux hold there; for a wall, cut a slit in the mesh."
    if not sides[outer].any():
        raise InputError(
            f"The group {name!r} is {condition!r}, but has no facet on the boundary: it lies "
            f"inside the domain. {fix}"
        )
    if inside := sides[~outer].sum():
        warn(
            f"The group {name!r} is {condition!r}, but {inside} of its facets lie inside the "
            f"domain, and mass crosses them freely. {fix}"
        )
    return sides & outer


def to_json(open_boundaries: list[OpenBoundary]) -> str:
    """Give as JSON each open boundary's kind, its constant or else null, and its facets."""
    rows = [
        (
            type(o.condition).__name__,
            float(o.function.given) if o.function.constant else None,
            o.facets.tolist(),
        )
        for o in open_boundaries
    ]
    return json.dumps(rows)


def from_json(text: str, series: list[TimeSeries | Raster | None]) -> list[OpenBoundary]:
    """Give the open boundaries that ``to_json`` stored.

    ``series`` has the ``TimeSeries`` or the ``Raster`` of each boundary, or None if it had none.
    """
    open_boundaries = []
    for (kind, number, facets), table in zip(json.loads(text), series):
        if (datum := table or number) is None:
            raise InputError(
                f"The run had a function in a boundary's {kind}, and functions are not stored. "
                "Give resume the run's own boundary=."
            )
        condition = Outflow() if kind == "Outflow" else {"Value": Value, "Flux": Flux}[kind](datum)
        open_boundaries.append(OpenBoundary(np.array(facets, int), condition))
    return open_boundaries
