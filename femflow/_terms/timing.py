"""What a run must know of its functions of time, which steps see only at their own ends."""

from contextlib import suppress

import numpy as np

from .._compiled import Array
from .._errors import InputError
from .._geometry.setting import Setting
from .scales import places
from .system import System

_LOOKS = 50  # the fewest steps under a function of time
_SAMPLES = (400, 3200, 25_600)  # times, the later ones only while the swings are not resolved
_SWING = 0.3  # of a function's range, that counts as going one way


def _values(system: System, setting: Setting, times: Array) -> list[Array]:
    """For each function of time, a row of values for each time at which it is defined."""
    grid, found = setting.domain.grid, []
    rim = (grid.points[grid.boundary].mean(axis=1) + setting.origin).T
    levels = {e.name: e.scales.density for e in system if e.name} | {
        m.name: 1 for m in system.media
    }
    for equation in system:
        where = {id(o.function): rim[:, o.facets] for o in equation.openings}
        fields = [
            f for medium in system.media * (equation is system.first) for f in medium.functions
        ]
        for function in (f for f in [*equation.functions, *fields] if "t" in f.uses):
            x = where[id(function)] if id(function) in where else places(setting)
            x, rows = x[:, :: 1 + x.shape[1] // 24].copy(), []
            half = np.full(x.shape[1], 0.5)
            given = half * equation.scales.density, {n: half * level for n, level in levels.items()}
            with suppress(InputError, ArithmeticError):
                for t in times.tolist():
                    rows.append(function.result(x, t, *given).ravel())
            width = max(map(len, rows), default=1)
            table = np.array([np.resize(row, width) for row in rows]).reshape(-1, width)
            found.append(np.nan_to_num(table, posinf=0, neginf=0))
    return found


def _briefest(values: Array) -> int:
    """The fewest rows in which some column goes up and comes down again, or the reverse."""
    swing, width = _SWING * np.ptp(values, axis=0).max() + 1e-9 * np.abs(values).max(), 1
    while 2 * width < len(values):
        middle = values[width:-width]
        up, down = middle - values[: -2 * width], middle - values[2 * width :]
        if ((np.minimum(up, down) > swing) | (np.maximum(up, down) < -swing)).any():
            return width
        width *= 2
    return len(values)


def longest_step(system: System, setting: Setting, span: float) -> float:
    """One that leaps over no pulse or period. The samples are uneven, to keep time with neither."""
    longest = span / _LOOKS
    for count in _SAMPLES:
        times = span * (np.arange(count) + np.random.default_rng(0).random(count)) / count
        tables = [table for table in _values(system, setting, times) if len(table) > 2]
        width = min((_briefest(table) for table in tables if len(table) == count), default=count)
        turns = (np.diff(np.sign(np.diff(table, axis=0)), axis=0) != 0 for table in tables)
        longest = min(longest, span * width / count / 1.3)
        if width > 1 or max((turn.mean(axis=0).max() for turn in turns), default=0) < 0.3:
            break
    return longest


def have_settled(system: System, setting: Setting, t: float, span: float) -> bool:
    """Whether they seem to keep their present values for ever."""
    times = t + np.append(0, (t + span) * np.geomspace(1e-2, 1e9, 60))
    tables = filter(len, _values(system, setting, times))
    return all(np.abs(table - table[0]).max() <= 1e-6 * np.abs(table[0]).max() for table in tables)
