"""What a run's probes have recorded, as functions of time.

A run keeps each probe's values as a column of its history. One more column marks the steps that
leapt towards a steady state, within which the time means nothing.
"""

from collections.abc import Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np
import scipy.sparse as sp

from .. import _checks
from .._compiled import Array
from .._errors import InputError

Column = TypeVar("Column")

LEAPT = "leapt"
_PREFIX = "probe["
_DEGREE = 5  # of the interpolation, which is that of the most accurate steps


def column_of(name: str) -> str:
    """Give the name of a probe's column in the history."""
    return f"{_PREFIX}{name}]"


def split(columns: Mapping[str, Column]) -> tuple[dict[str, Column], dict[str, Column]]:
    """Give the ``columns`` that every run has, and those of the probes by the probes' names."""
    probes = {
        name[len(_PREFIX) : -1]: rows for name, rows in columns.items() if name.startswith(_PREFIX)
    }
    theirs = {LEAPT, *map(column_of, probes)}
    return {name: rows for name, rows in columns.items() if name not in theirs}, probes


class ProbeRecord:
    """One probe's ``values`` at the ``times`` of the run's steps. Call it for any other times.

    >>> line = ff.shapes.interval(0, 1, 50)
    >>> run = ff.solve(line, ff.Diffusion() + ff.Source(2.0), 1, 1, probes={"middle": 0.5})
    >>> run.probes["middle"]([0.25, 0.5]).round(3).tolist()
    [1.5, 2.0]
    """

    def __init__(self, name: str, times: Array, values: Array, leapt: Array) -> None:
        self.name, self.times, self.values = name, times, values
        self._leapt = leapt
        self._guide = values  # the values that choose which steps each time is interpolated from

    def follow(self, values: Array) -> None:
        """Interpolate from the same steps as a probe with these ``values``, if it has as many."""
        if values.shape == self.values.shape:
            self._guide = values

    def __call__(self, t: Any) -> Any:
        """Give the values at the times ``t``, which may have any shape.

        They are interpolated between the steps, to the order of the steps themselves.
        """
        t = _checks.real_array("t", t)
        values = self.weights(t) @ self.values
        if self.values.min() >= 0:
            values = np.maximum(values, 0)
        return values.reshape(t.shape)[()]

    def weights(self, t: Array) -> sp.csr_array:
        """Give the matrix that takes the steps' values to those at the flattened times ``t``."""
        times, first, last = self.times, self.times[0], self.times[-1]
        slack = 1e-9 * (last - first) + 4 * np.spacing(last)
        if not (is_inside := (t >= first - slack) & (t <= last + slack)).all():
            raise InputError(
                f"The probe {self.name!r} is asked for t = {t[~is_inside].flat[0]:g}, but the run "
                f"went from {first:g} to {last:g}. Give times within it, or run for longer."
            )
        wanted = t.ravel().clip(first, last)
        end = times.searchsorted(wanted)
        is_between = wanted < times[end]
        if (is_unknown := is_between & self._leapt[end]).any():
            raise InputError(
                f"The probe {self.name!r} is asked for t = {wanted[is_unknown][0]:g}, but by then "
                "the run had left the path of the flow, and leapt to its steady state. Give a "
                "finite t_end, or add the last time that you want to save_at."
            )
        earliest, count = end.copy(), np.ones(len(end), int)
        followed = np.s_[: len(times) - self._leapt.sum()]
        earliest[is_between], count[is_between] = _stencils(
            times[followed], self._guide[followed], wanted[is_between]
        )
        return _lagrange(times, earliest, count, wanted)

    def plot(self, path: Any = None, *, ax: Any = None) -> Any:
        """Draw the probe against time, and give the figure."""
        return Probes({self.name: self}).plot(path, ax=ax)

    def curve(self) -> tuple[Array, Array]:
        """Give times and values for a smooth picture: the steps' own, and some between them."""
        steps = np.flatnonzero(~self._leapt[1:])
        shares = np.linspace(0, 1, 2 + 400 // (len(steps) + 1))[1:-1, None]
        between = self.times[steps] + shares * np.diff(self.times)[steps]
        times = np.union1d(self.times, between)
        return times, self(times)

    def __repr__(self) -> str:
        return (
            f"<probe {self.name!r}: {len(self.times)} values up to t = {self.times[-1]:.6g}, "
            f"the last {self.values[-1]:.6g}>"
        )


class Probes(dict[str, ProbeRecord]):
    """The records of a run's probes, by their names."""

    @classmethod
    def of(cls, columns: Mapping[str, Array]) -> "Probes":
        """Give the records that are among a run's ``columns``."""
        return cls(
            (name, ProbeRecord(name, columns["t"], values, columns[LEAPT].astype(bool)))
            for name, values in split(columns)[1].items()
        )

    def __missing__(self, name: str) -> NoReturn:
        known = f"Use one of: {', '.join(map(repr, self))}" if self else "Give solve some probes="
        raise InputError(f"Unknown probe {name!r}. {known}.")

    def plot(self, path: Any = None, *, ax: Any = None) -> Any:
        """Draw all the probes against time, and give the figure.

        Probes of very different sizes get panels of their own, unless ``ax`` is given.
        """
        from . import charts

        curves = {name: record.curve() for name, record in self.items()}
        return charts.plot_probes(curves, path, ax)


def _stencils(times: Array, values: Array, t: Array) -> tuple[Array, Array]:
    """Give the first of the ``times`` to interpolate from, and their number, for each of ``t``.

    Each t lies strictly between two of them. Newton's polynomial through the two ends takes in one
    more value at a time, from the side where the data are smoother (Harten, Engquist, Osher and
    Chakravarthy, J. Comput. Phys. 71, 1987). So it does not reach across a jump in the data. It
    stops where its terms no longer fall, as next to the noise of a remeshing.
    """
    low = times.searchsorted(t) - 1
    differences = np.diff(values) / np.diff(times)
    earliest, count = low, np.full(len(t), 2)
    product = (t - times[low]) * (t - times[low + 1])
    # Each term is compared with the larger of the two before it, as one may vanish by chance.
    last = before = np.abs(np.diff(values)[np.clip(low + [[-1], [0], [1]], 0, len(times) - 2)]).max(
        axis=0
    )
    is_falling = np.ones(len(t), bool)
    for degree in range(2, min(_DEGREE, len(times) - 1) + 1):
        differences = np.diff(differences) / (times[degree:] - times[:-degree])
        padded = np.concatenate([[np.inf], differences, [np.inf]])
        goes_left = np.abs(padded[low]) < np.abs(padded[low + 1])
        low = low - goes_left
        term = differences[low] * product
        is_falling &= np.abs(term) <= np.maximum(last, before) / 2
        earliest, count = np.where(is_falling, low, earliest), count + is_falling
        last, before = np.abs(term), last
        product = product * (t - times[np.where(goes_left, low, low + degree)])
    return earliest, count


def _lagrange(times: Array, earliest: Array, count: Array, t: Array) -> sp.csr_array:
    """Give the matrix that interpolates at each of ``t``, from so many ``times`` in a row."""
    places = np.arange(_DEGREE + 1)
    is_used = places < count[:, None]
    steps = np.minimum(earliest[:, None] + places, len(times) - 1)
    weights = np.ones(steps.shape)
    for other in places:
        is_factor = is_used & is_used[:, [other]] & (places != other)
        gaps = np.where(is_factor, times[steps] - times[steps[:, [other]]], 1.0)
        weights *= np.where(is_factor, (t - times[steps[:, other]])[:, None] / gaps, 1.0)
    starts = np.append(0, count.cumsum())
    return sp.csr_array((weights[is_used], steps[is_used], starts), (len(t), len(times)))
