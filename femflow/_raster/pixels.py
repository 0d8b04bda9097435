"""A raster's values on their lattice."""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from .._compiled import Array

SLACK = 1e-3  # the share of a pixel by which rounding may put a point beyond the data
_SNAP = 1e-7  # a corner of a cell that is within this share of a pixel of an edge is on that edge


class Pixels:
    """The ``values[z, y, x]`` of a raster, as floats that are not finite where it has no data.

    A point x has the *lattice coordinates* u = (x − ``first``) / ``step``, in which each pixel is a
    unit cube. A step may be negative. ``counts`` has the number of pixels along x, y and z.
    """

    def __init__(self, values: Array, first: Array, step: Array) -> None:
        self.values, self.first, self.step = values, first, step
        self.dim = values.ndim
        self.counts = np.array(values.shape[::-1])
        self.strides = np.cumprod([1, *self.counts[:-1]])
        self.memory: dict[str, Any] = {}  # costly results, which later meshes may want again

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any pixel has no data."""
        return not np.isfinite(self.values).all()

    @cached_property
    def widened(self) -> Array:
        """The values, where each pixel with no data takes that of one which touches it, if any."""
        values = np.where(np.isfinite(self.values), self.values, np.nan)
        for axis in range(self.dim):
            new = np.moveaxis(values, axis, 0)
            known = ~np.isnan(new)
            for target, source in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
                taking = known[source] & ~known[target]
                new[target][taking] = new[source][taking]
        return values

    @cached_property
    def complete(self) -> Array:
        """A flat array with a value for every pixel: the ``widened`` one, or else their mean."""
        if self.has_gaps:
            known = ~np.isnan(self.widened)
            flat = np.where(known, self.widened, self.widened.mean(where=known)).ravel()
        else:
            flat = self.values.ravel()
        flat.flags.writeable = False  # so that kernels are compiled for one kind of array
        return flat

    def lattice(self, x: Array) -> Array:
        """Give the lattice coordinates of the points ``x`` (d, n)."""
        return (x - self.first[:, None]) / self.step[:, None]

    def corners(self, points: Array, cells: Array, origin: Array) -> Array:
        """Give the lattice coordinates of the ``cells``' corners, (cells, d + 1, d).

        The mesh's ``points`` (n, d) are measured from ``origin``.
        """
        u = (points + (origin - self.first)) / self.step
        return np.where(np.abs(u - np.round(u)) < _SNAP, np.round(u), u)[cells]

    def centre(self, number: int) -> Array:
        """Give the centre of the pixel with this place in the flat array."""
        return self.first + self.step * (number // self.strides % self.counts + 0.5)

    def holds(self, x: Array) -> Array:
        """Say whether each of the points ``x`` (d, n) is within the extent."""
        u = self.lattice(x)
        return ((u >= -SLACK) & (u <= self.counts[:, None] + SLACK)).all(axis=0)

    def numbers(self, u: Array) -> Array:
        """Give the place in the flat array of the pixel nearest to each lattice point (d, n)."""
        rows = zip(np.nan_to_num(u), self.counts, self.strides)
        parts = (stride * row.clip(0, count - 1).astype(int) for row, count, stride in rows)
        return np.asarray(sum(parts))

    def at(self, x: Array) -> Array:
        """Give the values at the points ``x`` (d, n). A point on the edge of the data has data."""
        u, flat = self.lattice(x), self.values.ravel()
        values = flat[self.numbers(u)]
        for nudge in product((-SLACK, SLACK), repeat=self.dim) if self.has_gaps else ():
            missing = ~np.isfinite(values)
            values[missing] = flat[self.numbers(u[:, missing] + np.array(nudge)[:, None])]
        return values

    def anywhere(self, x: Array) -> Array:
        """Give the ``complete`` values at ``x`` (d, n), with the edges' going on for ever.

        A run asks for these once it has checked that the data cover its domain, as differences,
        curved cells and trial steps all reach a little beyond that.
        """
        return self.complete[self.numbers(self.lattice(x))]
