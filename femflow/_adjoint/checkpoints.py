"""Going through a run's steps backwards, in bounded memory."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

State = TypeVar("State")
Record = TypeVar("Record")

_CHECKPOINTS = 12  # at each level; a state takes as much memory as some tens of records


def backwards(
    step: Callable[[State], tuple[State, Callable[[], Record]]], state: State, count: int, room: int
) -> Iterator[Record]:
    """Yield the records of ``count`` steps from a ``state``, with the last one first.

    ``step`` gives the next state, and a function that makes that step's record. At most ``room``
    records are kept at a time. A longer run is cut into stretches, whose first states are kept, and
    each is then treated in the same way. So the memory and the number of times that each step is
    taken grow only with the logarithm of ``count`` / ``room``.
    """
    if count <= room:
        records = []
        for _ in range(count):
            state, record = step(state)
            records.append(record())
        while records:
            yield records.pop()
        return
    length = max(room, math.ceil(count / _CHECKPOINTS))
    lengths = [(count - 1) % length + 1] + [length] * ((count - 1) // length)
    states = [state]
    for steps in lengths[:-1]:
        for _ in range(steps):
            state = step(state)[0]
        states.append(state)
    while states:
        yield from backwards(step, states.pop(), lengths.pop(), room)
