"""Stored runs of older formats, as the present format has them.

This is the only module that knows the older formats. Each function takes what any format has
stored, and changes nothing that is in the present one. ``docs/format.md`` says what each format
added.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._density.snapshot import Snapshot
from .._terms.system import System

_ALWAYS_MOVING = {"moving": True, "produced": 0.0, "inflow": 0.0}  # the columns format 1 lacks


def lacks_mark(header: Mapping[str, Any]) -> bool:
    """Say whether a run's ``.pvd`` may lack the mark of its run, as those of format 1 do."""
    return bool(header.get("first_version", 1) == 1)


def mesh(data: Arrays) -> dict[str, Array]:
    """Upgrade the file of the domain, or of a box. Format 1 has kept every cell, at degree 1."""
    if "kinds" not in data:  # it is a moving mesh's, which has never changed
        return dict(data)
    kept = data.get("kept", np.arange(len(data["cells"])))
    counts = np.array([len(data["points"]), len(kept)])
    return {
        "kept": kept,
        "counts": counts,
        "regions": np.array("[]"),
        "degree": np.array(1),
        **data,
    }


def options(text: str, first_peak: float) -> dict[str, Any]:
    """Upgrade a run's options. Format 1 has no scales, and ``first_peak`` stands in for them."""
    upgraded = {"scales": [[first_peak]]} | json.loads(text)
    upgraded.pop("longest", None)  # in format 2
    return upgraded


def frame(data: Arrays, facets: int) -> dict[str, Array]:
    """Upgrade a frame, in a domain that has so many ``facets``.

    Format 1 has no species or fields. Format 2 has no rates for the facets inside the domain, and
    no rounding errors of them.
    """
    empty = {"species": np.array("[]"), "fields": np.array("[]"), "handover": np.array("")}
    upgraded = empty | _history(data)
    for name in [name for name in data if name.startswith("inflow")]:
        rates = upgraded[name] = np.pad(data[name], (0, facets - len(data[name])))
        upgraded.setdefault(name.replace("inflow", "rounding"), np.zeros_like(rates))
    return upgraded


def _history(data: Arrays) -> dict[str, Array]:
    """Upgrade a frame's rows of the history. Before format 4 the dissipation is not known."""
    upgraded = {name: array for name, array in data.items() if not name.startswith("history_")}
    if "columns" in data:
        names = json.loads(str(data["columns"]))
        columns = {name: data[f"history_{k}"] for k, name in enumerate(names)}
    else:
        columns = {name[8:]: rows for name, rows in data.items() if name.startswith("history_")}
        columns |= {name: np.full(len(columns["t"]), v) for name, v in _ALWAYS_MOVING.items()}
    columns.setdefault("dissipation", np.full(len(columns["t"]), np.nan))
    upgraded |= {f"history_{k}": rows for k, rows in enumerate(columns.values())}
    return upgraded | {"columns": np.array(json.dumps(list(columns)))}


def table_row(row: Mapping[str, str]) -> dict[str, Any]:
    """Upgrade a row of ``history.csv``."""
    return {**_ALWAYS_MOVING, "dissipation": np.nan, **row}


def counts(data: Arrays, steps: int) -> tuple[int, int, int]:
    """Give a frame's counts of work. Formats 1 and 2 counted nothing but their ``steps``."""
    attempts, evaluations, factorizations = map(int, data.get("counts", (steps, 0, 0)))
    return attempts, evaluations, factorizations


def plan_in(restart: Arrays) -> dict[str, Array] | None:
    """Give the plan of a run of format 1, or None for a later format.

    Format 1 has its plan in the ``restart`` file, and has no fingerprint.
    """
    if "schedule" not in restart:
        return None
    return {"schedule": restart["schedule"], "openings0": np.array("[]")}


def state(
    restart: Arrays, snapshot: Snapshot, record: Any, system: System, t: float
) -> dict[str, Any]:
    """Give the tree of the run's state, as ``_run/restart.py`` reads it.

    Before format 5 the ``restart`` is a flat list of arrays, and the rest of the state is in the
    frame's ``snapshot`` and in the run's ``record``. Such a run goes on with a fresh factor, and
    its moving mesh's check starts at the next comparison.
    """
    if "state" in restart:
        return dict(json.loads(str(restart["state"])))
    history, peaks = record.history, restart["peaks"].tolist()
    if restart["peaks"].ndim == 1:  # format 1 has a peak for each step, with no times
        peaks = [[when, peak] for when, peak in zip(history["t"].tolist(), peaks)]
    changes = [*restart["past_change"]]
    if "held" in restart:
        on_mesh = _on_moving_mesh(restart, history, peaks)
    else:
        on_mesh = _on_fixed_mesh(restart, snapshot, history)
        if "error_nodal" not in restart:
            changes = [_with_both_totals(change, snapshot, system) for change in changes]
    remeshed_at = history["t"][history["remeshed"]]
    attempts, evaluations, factorizations = record.counts
    rest = {name[5:]: _plain(v) for name, v in restart.items() if name.startswith("rest_")}
    return _record(
        "RunState",
        method=None,
        t=t,
        past=_increments(restart["past_dt"], changes),
        control=_record(
            "Control",
            next_dt=float(restart["next_dt"]),
            stationary=bool(restart.get("rested", False)),
            pseudo_transient=bool(restart.get("continuation", False)),
            pseudo_steps=int(restart.get("continuations", 0)),
        ),
        work=_record(
            "Work",
            attempts=attempts,
            evaluations=evaluations,
            factorizations=factorizations,
            cost=float(restart.get("cost", 0.0)),
        ),
        first_energy=float(history["energy"][0]),
        first_mass=float(history["mass"][0]),
        travelled=float(restart.get("travelled", 1.0)),
        rest=_record("Rest", **{"since": t} | rest),
        peaks=peaks,
        doubts=_record("Doubts"),
        transfers=len(remeshed_at),
        transferred_at=float(max(remeshed_at, default=np.inf)),
        handover=record.handover,
        **on_mesh,
    )


def _on_moving_mesh(restart: Arrays, history: Arrays, peaks: list[Any]) -> dict[str, Any]:
    """Give the parts of an older run's state that belong to a moving mesh.

    Formats 1 and 2 leave out the walls' springs of a closed flow, which had no margin.
    """
    y = _record(
        "StoredMap",
        held=restart["held"],
        sites=restart["sites"],
        pinned=restart["fixed"],
        produced=float(history["produced"][-1]),
        drag=restart.get("drag"),
        spring=restart.get("spring"),
        spring_margin=1.0,
    )
    watch = _record(
        "Watch",
        clear_of_walls=bool(restart.get("clear_of_walls", restart.get("adrift", False))),
        warned=bool(restart.get("warned", False)),
    )
    return {
        "y": y,
        "memory": _record("SolverMemory", slow_forces=[*restart.get("slow", [])]),
        "tracers": [_tracers(restart, "tracer")] if "tracer_cell" in restart else [],
        "supervision": _record("Supervision", watch=watch, peaks=peaks),
    }


def _on_fixed_mesh(restart: Arrays, snapshot: Snapshot, history: Arrays) -> dict[str, Any]:
    """Give the parts of an older run's state that belong to a fixed mesh.

    Format 2 has no estimate of the error in space.
    """
    rho = np.array([part.nodal_density for part in snapshot.parts])
    coefficients = []
    for k in range(len(rho)):
        inertia = None
        if f"anchor{k}" in restart:
            inertia = [float(restart[f"shift{k}"]), restart[f"anchor{k}"]]
        openness = restart.get(f"openness{k}")
        coefficients.append(_record("StoredCoefficients", openness=openness, inertia=inertia))
    y = _record(
        "StoredDensities",
        rho=rho,
        totals=np.array([history["produced"][-1], history["inflow"][-1]]),
        masses=_record("Masses", kept=restart["masses"], highest=restart["most"]),
        coefficients=coefficients,
    )
    error = _record(
        "CarriedError",
        nodal=restart.get("error_nodal", np.zeros_like(rho)),
        added=restart.get("error_added", np.zeros(len(rho))),
        forgotten=np.zeros(len(rho)),
        past=_increments(restart.get("error_dt", np.empty(0)), restart.get("error_change", [])),
        steps=int(restart.get("error_steps", 0)),
    )
    tracers = [_tracers(restart, f"tracer{k}") for k in range(len(rho))]
    return {"y": y, "space_error": error, "tracers": tracers if any(tracers) else []}


def _with_both_totals(change: Array, snapshot: Snapshot, system: System) -> Array:
    """Upgrade a past step's ``change`` in format 2, which ends with only the mass produced.

    Whatever else the step gained came in through the boundary, and is added as a second total.
    """
    densities = change[:-1].reshape(len(system), -1)
    gained = 0.0 if system.keeps_mass else (densities @ snapshot.space.weights).sum()
    produced = change[-1] if any(equation.open_boundaries for equation in system) else gained
    return np.append(densities, [produced, gained - produced])


def _tracers(restart: Arrays, prefix: str) -> dict[str, Any] | None:
    """Give the record of the tracers whose arrays have this ``prefix``, or None for none."""
    if f"{prefix}_cell" not in restart:
        return None
    places = {name: restart[f"{prefix}_{name}"] for name in ("cell", "local")}
    places["waiting"] = restart[f"{prefix}_rest"]
    return _record("TracerPlaces", **places, transported=[*restart.get(f"{prefix}_past", [])])


def _increments(lengths: Array, changes: Any) -> list[dict[str, Any]]:
    steps = zip(lengths.tolist(), changes)
    return [_record("Increment", dt=dt, change=change) for dt, change in steps]


def _record(kind: str, **fields: Any) -> dict[str, Any]:
    """Give a record of the class ``kind``, as the tree of a restart file has it."""
    return {"kind": kind, "fields": fields}


def _plain(array: Array) -> Any:
    return array if array.ndim else array.item()
