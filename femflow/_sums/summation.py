"""Choosing the fastest way to sum a kernel over all pairs of points."""

import numpy as np

from .._compiled import Array
from . import fourier
from .direct import direct_sum
from .laurent import laurent_sum
from .multipole import Multipole
from .table import LOG, Table

FAST_FROM = {1: 1200, 2: 1200, 3: 5000}  # the fewest points for a fast method, by dimension


class Summation:
    """The sums Σⱼ mⱼ W(|pᵢ − pⱼ|), and their gradients with respect to pᵢ.

    ``gaussians`` lists the terms of W if they are all Gaussians, and is otherwise None.
    """

    def __init__(self, table: Table, dim: int, gaussians: fourier.Gaussians | None) -> None:
        self.table = table
        self.multipole = Multipole(table, dim)
        self.gaussians = gaussians and [(c, width / table.unit) for c, width in gaussians]

    def cost(self, count: int) -> float:
        """Estimate the microseconds that a sum over ``count`` points takes, by the faster way."""
        return count * min(0.004 * count, (1.0, 2.0, 10.0)[self.multipole.dim - 1])

    def __call__(self, points: Array, mass: Array, floor: float = 0.0) -> tuple[Array, float]:
        """Give the sums and their gradients, (1 + d, n), and their relative jitter.

        ``points`` is (d, n), in the table's unit. Distances up to ``floor`` count as 0. The jitter
        bounds the jumps in the total energy as the points move.
        """
        d, count = points.shape
        if not np.isfinite(extent := float(np.linalg.norm(np.ptp(points, axis=1)))):
            return np.full((d + 1, count), np.nan), 0.0
        lookup = self.table.lookup(extent, floor)
        if count < FAST_FROM[d]:
            return direct_sum(points, mass, lookup), 0.0
        if self.gaussians and fourier.modes(points, self.gaussians)[1].prod() < 4 * count:
            return fourier.fourier_sum(points, mass, self.gaussians), 1e-10
        if d == 2 and lookup.form == LOG:
            return laurent_sum(points, mass, lookup), 1e-9
        return self.multipole(points, mass, lookup), 1e-9
