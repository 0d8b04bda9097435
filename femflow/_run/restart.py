"""A run's state as a restart file, and back.

The state is a tree of records. The file has that tree as JSON, under the name ``state``, and each
of its arrays under a number. A record is {"kind": its class's name, "fields": {...}}, an array is
{"array": its number}, and a dict is {"items": {...}}. Only the classes listed here are ever made.
"""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from .._compiled import Array, Arrays
from .._fixed.space_error import CarriedError
from .._fixed.state import Masses, StoredCoefficients, StoredDensities
from .._moving.state import StoredMap, Variation
from .._stepping.control import Control
from .._stepping.discretisation import SolverMemory
from .._stepping.factors import KeptMatrix
from .._stepping.method import AnyState
from .._stepping.rest import Rest
from .._stepping.schemes import Increment
from .._stepping.state import RunState, TracerPlaces
from .._stepping.work import Work
from .check import CheckMemory
from .resolution import Doubts, Estimate
from .supervisor import Supervision
from .watch import Watch

_OF_ANY_MESH = RunState, Increment, Control, SolverMemory, KeptMatrix, Work, TracerPlaces, Rest
_OF_THE_RUN = Doubts, Estimate
_OF_THE_MOVING_MESH = StoredMap, Variation, Supervision, Watch, CheckMemory
_OF_THE_FIXED_MESH = StoredDensities, StoredCoefficients, Masses, CarriedError
_NOT_STORED = "_memo", "tape"
_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (*_OF_ANY_MESH, *_OF_THE_RUN, *_OF_THE_MOVING_MESH, *_OF_THE_FIXED_MESH)
}


def arrays_of(state: AnyState) -> dict[str, Any]:
    """Give the contents of a state's restart file."""
    arrays: list[Array] = []
    tree = json.dumps(_encoded(state, arrays))
    return {"state": tree, **{f"array{number}": array for number, array in enumerate(arrays)}}


def _encoded(value: Any, arrays: list[Array]) -> Any:
    """Give a ``value`` as JSON's types, with its arrays added to ``arrays``."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, RunState):
        value = value.essentials()
    if type(value).__name__ in _KINDS:
        names = [part.name for part in fields(value)] if is_dataclass(value) else value._fields
        parts = {name: getattr(value, name) for name in names if name not in _NOT_STORED}
        return {"kind": type(value).__name__, "fields": _encoded(parts, arrays)["items"]}
    if isinstance(value, Mapping):
        return {"items": {name: _encoded(item, arrays) for name, item in value.items()}}
    if hasattr(value, "_fields"):
        raise TypeError(f"{type(value).__name__} is in a run's state. Add it to restart._KINDS.")
    if isinstance(value, list | tuple):
        return [_encoded(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def state_of(tree: Any, arrays: Arrays) -> Any:
    """Give the state that a restart file's ``tree`` and ``arrays`` stand for, with no method.

    A tree that ``upgrade`` has made holds the arrays themselves, and not their numbers.
    """
    if isinstance(tree, list):
        return tuple(state_of(item, arrays) for item in tree)
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[f"array{tree['array']}"]
    parts = tree["items"] if "items" in tree else tree["fields"]
    values = {name: state_of(part, arrays) for name, part in parts.items()}
    return values if "items" in tree else _KINDS[tree["kind"]](**values)
