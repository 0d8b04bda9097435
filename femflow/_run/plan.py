"""What ``resume`` needs to know of a run, beside its state. Functions are never stored."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .._compiled import Arrays
from .._errors import InputError
from .._geometry.setting import Setting
from .._terms.mobility import Mobility
from .._terms.scales import Scales
from .._terms.term import Energy, Equation
from . import boundaries
from .fingerprint import difference, fingerprint
from .options import Schedule


def pack(
    equation: Equation, setting: Setting, scales: Scales, schedule: Schedule
) -> dict[str, Any]:
    plan: dict[str, Any] = fingerprint(equation, setting, scales)
    plan |= {
        "schedule": json.dumps(asdict(schedule)),
        "openings": boundaries.to_json(equation.openings),
    }
    if equation.mobility:  # an empty table stands for a function
        plan["mobility_table"] = (
            np.empty(0) if equation.mobility.table is None else equation.mobility.table
        )
    return plan


def equation_of(
    energy: Energy, setting: Setting, plan: Arrays, boundary: Any, mobility: Any
) -> Equation:
    """The run's own, from what is stored and from the functions that the user gives again."""
    stored = str(plan.get("openings", "[]"))
    if boundary is None:
        openings = boundaries.from_json(stored)
    else:
        kinds, openings = boundaries.interpret(setting.domain, boundary)
        order = [row[2] for row in json.loads(stored)]
        openings.sort(key=lambda o: order.index(own) if (own := o.facets.tolist()) in order else -1)
        if (kinds != setting.kinds).any() or boundaries.to_json(openings) != stored:
            raise changed("boundary")
    table = plan.get("mobility_table")
    own = Mobility.stored(table) if table is not None and len(table) else None
    if table is not None and not len(table) and mobility is None:
        raise InputError(
            "The run had a function as its mobility, and functions are not stored. Give resume "
            "the run's own mobility=."
        )
    if callable(mobility) and own is None:
        own = Mobility.of(mobility, 0, 0, np.empty(0), {})
    elif mobility is not None:
        values = np.unique(
            np.concatenate(
                [
                    np.ravel(v)
                    for v in (mobility.values() if isinstance(mobility, Mapping) else [mobility])
                ]
            )
        )
        if (
            callable(mobility)
            or not np.isin(values, [1.0] if table is None else table).all()
            or (own is None and table is not None)
        ):
            raise changed("mobility")
    return replace(Equation.of(energy), openings=openings, mobility=own)


def check(equation: Equation, setting: Setting, scales: Scales, plan: Arrays) -> None:
    if part := difference(fingerprint(equation, setting, scales), plan):
        raise changed(part)


def changed(part: str) -> InputError:
    return InputError(
        f"The {part} is not the stored run's. Give the one that the run was started with; to "
        "change it, start a new run from the state's mesh and density."
    )
