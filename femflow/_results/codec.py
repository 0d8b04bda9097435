"""The parts of a run as plain arrays, and back. ``docs/output.md`` describes the format."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from .._compiled import Array
from .._density.material import Material
from .._density.profile import Profile
from .._errors import InputError
from .._geometry.domain import Domain, Groups, check_indices
from .._geometry.grid import Grid
from .._moving.contact import Contact
from .._moving.newton import Factor
from .._moving.regularizer import Laplacian
from .._run.options import Options, Schedule
from .._run.simulation import Setting, Simulation
from .._stepping.schemes import Move
from .._terms.term import Energy
from .state import State

Arrays = Mapping[str, Array]


def _pack_mesh(grid: Grid, groups: Groups) -> dict[str, Any]:
    named = {f"group{k}": facets for k, facets in enumerate(groups.values())}
    return {"points": grid.points, "cells": grid.cells, "names": json.dumps(list(groups)), **named}


def _unpack_mesh(data: Arrays) -> tuple[Grid, Groups]:
    check_indices(data["cells"], len(data["points"]))
    groups = {name: data[f"group{k}"] for k, name in enumerate(json.loads(str(data["names"])))}
    return Grid(data["points"], data["cells"]), groups


def pack_setting(setting: Setting) -> dict[str, Any]:
    mesh = _pack_mesh(setting.domain.grid, setting.domain.groups)
    options = json.dumps(asdict(setting.options))
    return {**mesh, "origin": setting.origin, "kinds": setting.kinds, "options": options}


def unpack_setting(data: Arrays) -> Setting:
    grid, groups = _unpack_mesh(data)
    options = json.loads(str(data["options"]))
    if isinstance(options["regularizer"], dict):
        options["regularizer"] = Laplacian(**options["regularizer"])
    domain = Domain(grid, groups, np.arange(len(grid)), np.arange(len(grid.cells)))
    return Setting(domain, data["origin"], data["kinds"], Options(**options))


def pack_material(material: Material) -> dict[str, Any]:
    profile = material.profile
    return {
        **_pack_mesh(material.grid, material.groups),
        "scale": profile.scale,
        "shape": profile.shape,
        "power": profile.power,
        "flat": material.flat,
        "exponent": np.nan if material.exponent is None else material.exponent,
    }


def unpack_material(data: Arrays, origin: Array) -> Material:
    grid, groups = _unpack_mesh(data)
    profile = Profile(data["scale"], data["shape"], float(data["power"]))
    exponent = None if np.isnan(data["exponent"]) else float(data["exponent"])
    return Material(grid, profile, origin, groups, exponent, bool(data["flat"]))


def pack_state(state: State) -> dict[str, Any]:
    return {"t": state.t, "energy": state.energy, "x": state._x, "velocity": state._velocity}


def unpack_state(data: Arrays, material: Material, container: Array) -> State:
    return State(
        float(data["t"]), float(data["energy"]), material, data["x"], data["velocity"], container
    )


def pack_restart(simulation: Simulation, schedule: Schedule) -> dict[str, Any]:
    """All that the next step depends on, down to the matrix whose factor is being reused."""
    stepper = simulation.stepper
    contact, factor = stepper.contact, stepper.newton.factor
    data = {
        "schedule": json.dumps(asdict(schedule)),
        "next_dt": simulation.control.dt,
        "peaks": simulation.peaks,
        "past_dt": [move.dt for move in stepper.past],
        "past_change": [move.change for move in stepper.past],
        "held": contact.nodes,
        "sites": contact.sites,
        "fixed": contact.fixed,
    }
    if factor is not None and factor.contact is contact and not stepper.newton.solver.cheap:
        data |= {"blocks": factor.blocks, "rate": factor.rate, "wasted": factor.wasted}
    return data


def unpack_restart(
    data: Arrays, setting: Setting, energy: Energy, state: State, history: Arrays
) -> tuple[Simulation, Schedule]:
    simulation, material = Simulation(setting, energy), state._material
    contact = Contact(simulation.walls, material.grid, data["held"], data["sites"], data["fixed"])
    simulation.use(material, contact, state._x)
    stepper = simulation.stepper
    stepper.energy.check(stepper.at)
    allowed = 1e6 * stepper.load.rounding + 10 * stepper.load.noise
    if not abs(stepper.load.energy - state.energy) <= allowed:
        raise InputError(
            f"The energy {energy!r} is {stepper.load.energy:.10g} at the stored state, but the run "
            f"had {state.energy:.10g}. Give the energy that the run was started with; to change "
            "it, start a new run from the state's mesh and density."
        )
    stepper.past = [
        Move(float(dt), change) for dt, change in zip(data["past_dt"], data["past_change"])
    ]
    if "blocks" in data and (solve := stepper.newton.solver.factor(data["blocks"])):
        stepper.newton.factor = Factor(
            solve, data["blocks"], float(data["rate"]), contact, int(data["wasted"])
        )
    simulation.t, simulation.control.dt = state.t, float(data["next_dt"])
    simulation.peaks = data["peaks"].tolist()
    simulation.history = {name: column.tolist() for name, column in history.items()}
    simulation.remeshed_at = float(max(history["t"][history["remeshed"]], default=np.inf))
    return simulation, Schedule(**json.loads(str(data["schedule"])))
