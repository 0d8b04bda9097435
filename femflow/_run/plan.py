"""What ``resume`` needs to know of a run, beside its state. Functions are never stored."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .._compiled import Arrays
from .._errors import InputError
from .._geometry.setting import Setting
from .._terms.mobility import Mobility
from .._terms.system import System
from .._terms.term import Equation
from . import boundaries, statement
from .fingerprint import difference, fingerprint
from .options import Schedule


def pack(system: System, setting: Setting, schedule: Schedule) -> dict[str, Any]:
    plan: dict[str, Any] = fingerprint(system, setting)
    plan["schedule"] = json.dumps(asdict(schedule))
    for k, equation in enumerate(system):
        plan[f"openings{k}"] = boundaries.to_json(equation.openings)
        if equation.mobility:  # an empty table stands for a function
            table = equation.mobility.table
            plan[f"table{k}"] = np.empty(0) if table is None else table
    return plan


def system_of(
    equations: list[Equation],
    names: Sequence[str],
    setting: Setting,
    plan: Arrays,
    boundary: Any,
    mobility: Any,
) -> System:
    """The run's own, from what is stored and from the functions that the user gives again."""
    by_name = {equation.name: equation for equation in equations}
    if set(by_name) - {None} != set(names):
        raise changed(f"list of species, {[name for name in by_name if name]},")
    equations = [by_name[name] for name in names] or equations
    if boundary is not None:
        kinds, openings = boundaries.interpret(setting.domain, boundary)
        if (kinds != setting.kinds).any():
            raise changed("boundary")
        equations = statement.with_openings(equations, openings)
    equations = statement.with_mobility(equations, mobility, setting.domain)
    for k, equation in enumerate(equations):
        stored, table = str(plan.get(f"openings{k}", "[]")), plan.get(f"table{k}")
        order = {tuple(row[2]): place for place, row in enumerate(json.loads(stored))}
        openings = sorted(equation.openings, key=lambda o: order.get(tuple(o.facets), -1))
        if boundary is None:
            openings = boundaries.from_json(stored)
        elif boundaries.to_json(openings) != stored:
            raise changed("boundary")
        own = equation.mobility
        if table is not None and own is None:
            if not len(table):
                raise InputError(
                    "The run had a function as its mobility, and functions are not stored. Give "
                    "resume the run's own mobility=."
                )
            own = Mobility.stored(table)
        equations[k] = replace(equation, openings=openings, mobility=own)
    return System.of(equations, setting.domain)


def check(system: System, setting: Setting, plan: Arrays) -> None:
    if part := difference(fingerprint(system, setting), plan):
        raise changed(part)


def changed(part: str) -> InputError:
    return InputError(
        f"The {part} is not the stored run's. Give the one that the run was started with; to "
        "change it, start a new run from the state's mesh and density."
    )
