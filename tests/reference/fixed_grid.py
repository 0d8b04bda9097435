"""Fixed-grid solvers for ∂ρ/∂t = Δρ^m: independent references, and the benchmark's baseline."""

from functools import cache

import numba
import numpy as np

from tests.reference.cases import hump, lattice


@numba.njit(cache=True, fastmath=True)
def _march(rho, m, h, t_end, notched):
    """Explicit steps at 98% of the stability limit, over the box that holds the support."""
    n = len(rho)
    p, t, step, dt = np.zeros((n + 2, n + 2)), 0.0, 0, 0.0
    top = bottom = left = right = 0
    while t < t_end:
        if step % 16 == 0:  # the peak only falls, and the support gains at most a cell a step
            dt = 0.98 * h * h / (4 * m * rho.max() ** (m - 1))
            top, bottom, left, right = n, 0, n, 0
            for i in range(n):
                a, b = 0, n
                while a < b and rho[i, a] < 1e-14:
                    a += 1
                while a < b and rho[i, b - 1] < 1e-14:
                    b -= 1
                if a < b:
                    top, bottom, left, right = min(top, i), i + 1, min(left, a), max(right, b)
            top, bottom = max(top - 17, 0), min(bottom + 17, n)
            left, right = max(left - 17, 0), min(right + 17, n)
        rate = min(dt, t_end - t) / h**2
        for i in range(top, bottom + 1):  # a row's pressure, then the row before it, while in cache
            if i < bottom:
                end = min(right, n // 2) if notched and i >= n // 2 else right
                row, out = rho[i, left:end], p[i + 1, left + 1 : end + 1]
                for j in range(len(row)):
                    out[j] = row[j] if m == 1 else row[j] ** 2 if m == 2 else row[j] ** 3
                p[i + 1, left], p[i + 1, end + 1] = p[i + 1, left + 1], p[i + 1, end]
            if i > top:
                end = min(right, n // 2) if notched and i > n // 2 else right
                if notched and i == n // 2:
                    p[i + 1, i + 1 :] = p[i, i + 1 :]
                row, here = rho[i - 1, left:end], p[i, left : end + 2]
                above = p[max(i - 1, top + 1), left + 1 : end + 1]
                below = p[min(i + 1, bottom), left + 1 : end + 1]
                for j in range(len(row)):
                    row[j] += rate * (above[j] + below[j] + here[j] + here[j + 2] - 4 * here[j + 1])
                if notched and i == n // 2:
                    p[i + 1, i + 1] = p[i + 1, i]
        t, step = t + dt, step + 1


def five_point(density, m, span, cells, t_end, notched=False):
    """The density at `lattice`'s points on the walled square `span`², for m = 1, 2 or 3.

    `notched` walls off the upper right quarter, which leaves an L.
    """
    rho = density(lattice([span[0]] * 2, [span[1]] * 2, cells)).reshape(cells, cells)
    _march(rho, {1: 1, 2: 2, 3: 3}[m], (span[1] - span[0]) / cells, float(t_end), notched)
    return rho.ravel()


@numba.njit(cache=True, fastmath=True)
def _march_radially(rho, h, t_end):
    steps = int(t_end * 4.2 * rho.max() / h**2) + 1
    flux, weight = np.zeros(len(rho) + 1), t_end / steps / h**2 / (np.arange(len(rho)) + 0.5)
    face = np.arange(1.0, len(rho))
    for _ in range(steps):
        for i in range(len(face)):
            flux[i + 1] = face[i] * (rho[i + 1] ** 2 - rho[i] ** 2)
        for i in range(len(rho)):
            rho[i] += weight[i] * (flux[i + 1] - flux[i])


@cache
def radial_hump(cells=2000):
    """The radii of the cells on [0, 2], and `hump` there at t = 0.25 with m = 2."""
    r = lattice([0], [2], cells)
    rho = hump(r)
    _march_radially(rho, 2 / cells, 0.25)
    return r[0], rho


def hump_reference(points):
    """`hump` at t = 0.25 with m = 2, from finite volumes in the radius."""
    return np.interp(np.hypot(*points), *radial_hump())
