"""Any radial kernel as a table of cubics in r², so that one compiled sum serves them all."""

from typing import NamedTuple

import numpy as np

from .._compiled import Array, kernel
from .origin import RadialFunction

_SHIFT = 46  # a float's exponent and first six bits pick the row: 64 rows for each doubling of r²
_FIRST = (1023 - 90) << 6  # the row of r² = 2⁻⁹⁰
_REACH = 16.0  # how far past the present diameter a table goes, to serve a growing support
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))

TABLE, LOG, INVERSE = range(3)


class Lookup(NamedTuple):
    """A kernel as compiled code takes it. Distances whose square is under ``floor`` count as 0.

    If ``form`` is TABLE, ``rows`` has the coefficients of the cubics. The form LOG is weight × log
    r, and INVERSE is weight / r, each plus constant + square × r². These two are computed outright,
    which vectorises where a look-up does not.
    """

    rows: Array
    floor: float
    at_zero: float
    form: int = TABLE
    weight: float = 0.0
    constant: float = 0.0
    square: float = 0.0


@kernel
def evaluate(lookup: Lookup, square: Array, value: Array, slope: Array, count: int) -> None:
    """Set ``value`` to W and ``slope`` to W′ / r, for the first ``count`` r² in ``square``."""
    rows, floor, at_zero, form, weight, constant, quadratic = lookup
    if form == LOG:
        for j in range(count):
            s = square[j]
            bits = np.float64(s).view(np.int64)
            shifted = (bits - _ROOT_HALF + (1023 << 52)) & (2047 << 52)
            m = np.int64(bits - shifted + (1023 << 52)).view(np.float64)  # from √½ to √2
            reciprocal = 1 / (s * (m + 1))
            u = (m - 1) * s * reciprocal
            v = u * u
            series = 1 / 9 + v * (1 / 11 + v * (1 / 13 + v * (1 / 15 + v / 17)))
            half_log = u + u * v * (1 / 3 + v * (1 / 5 + v * (1 / 7 + v * series)))
            whole = np.int32(np.uint64(shifted) >> np.uint64(52)) - np.int32(1023)
            half_log += 0.34657359027997264 * np.float64(np.int32(whole))
            value[j] = weight * half_log + constant + quadratic * s if s > floor else at_zero
            slope[j] = weight * reciprocal * (m + 1) + 2 * quadratic if s > floor else 0.0
    elif form == INVERSE:
        for j in range(count):
            s = square[j]
            inverse = 1 / np.sqrt(s)
            value[j] = weight * inverse + constant + quadratic * s if s > floor else at_zero
            slope[j] = 2 * quadratic - weight * inverse * inverse * inverse if s > floor else 0.0
    else:
        for j in range(count):
            s = square[j]
            if not s > floor:
                value[j], slope[j] = at_zero, 0.0
                continue
            knot = np.float64(s).view(np.int64) >> _SHIFT
            row, t = np.uint64(knot - _FIRST), s - np.int64(knot << _SHIFT).view(np.float64)
            b, c, d = rows[row, 1], rows[row, 2], rows[row, 3]
            value[j] = rows[row, 0] + t * (b + t * (c + t * d))
            slope[j] = 2 * b + t * (4 * c + 6 * t * d)


def _row_of(r: float) -> int:
    """Give the row of the table that serves the distance r."""
    return max(0, (int(np.float64(r * r).view(np.int64)) >> _SHIFT) - _FIRST)


class Table:
    """A kernel W, tabulated to about 1e-9, for distances that are measured in ``unit``.

    ``at_zero`` is the value that it takes at r = 0. ``powers`` is {a: c} if W is nothing but Σ c
    r^a / a.
    """

    def __init__(
        self,
        value: RadialFunction,
        slope: RadialFunction,
        at_zero: float,
        unit: float,
        powers: dict[float, float] | None = None,
    ) -> None:
        self._value, self._slope, self.at_zero, self.unit = value, slope, at_zero, unit
        self._rows = np.empty((0, 4))
        self.form: tuple[int, float, float, float] = TABLE, 0.0, 0.0, 0.0
        if powers is not None:
            square = powers.get(2, 0.0) * unit**2 / 2
            if powers.keys() <= {0, 2}:
                weight = powers.get(0, 0.0)
                self.form = LOG, weight, weight * float(np.log(unit)), square
            elif powers.keys() <= {-1, 2}:
                self.form = INVERSE, -powers[-1] / unit, 0.0, square

    def value(self, r: Array) -> Array:
        """Give W, from the kernel itself, at distances r that are measured in ``unit``."""
        with np.errstate(all="ignore"):
            return self._value(self.unit * r.ravel()).reshape(r.shape)

    def slope(self, r: Array) -> Array:
        """Give the derivative of ``value`` with respect to r."""
        with np.errstate(all="ignore"):
            return self.unit * self._slope(self.unit * r.ravel()).reshape(r.shape)

    def lookup(self, diameter: float, floor: float = 0.0) -> Lookup:
        """Give the ``Lookup`` for distances from ``floor`` to ``diameter``.

        The table is extended if it does not reach that far.
        """
        if self.form[0] == TABLE and len(self._rows) < _row_of(diameter) + 2:
            square = ((_FIRST + np.arange(_row_of(_REACH * diameter) + 3)) << _SHIFT).view(float)
            r = np.sqrt(square)
            step = np.diff(square)
            with np.errstate(all="ignore"):
                w, rise = self.value(r), self.slope(r) / (2 * r)
                chord = np.diff(w) / step
                left, right = rise[:-1], rise[1:]
                # Where W is flat to round-off, its slopes are more accurate than its differences.
                flat = np.abs(np.diff(w)) < 1e-9 * np.abs(w[1:])
                chord = np.where(flat, (left + right) / 2, chord)
                bend = (3 * chord - 2 * left - right) / step
                twist = left + right - 2 * chord
                self._rows = np.column_stack([w[:-1], left, bend, twist / step**2])
        return Lookup(self._rows, max(floor * floor, 2.0**-90), self.at_zero, *self.form)
