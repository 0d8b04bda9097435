"""A compiled rival for ∂ρ/∂t = Δρ^m on triangles: lumped P1 and Runge–Kutta–Chebyshev steps.

It has no error control, no checks and no output. Assembly and all steps are one compiled call.
"""

import numba
import numpy as np


@numba.njit(cache=True, fastmath=True)
def _assemble(x, cells):
    """Rows of equal length, padded with zeros, and divided by the lumped mass."""
    weight, used = np.zeros(len(x)), np.zeros(len(x), np.int32)
    column, rate = np.zeros((len(x), 12), np.uint32), np.zeros((len(x), 12))
    for c in range(len(cells)):
        for k in range(3):
            o, a, b = cells[c, k], cells[c, k - 2], cells[c, k - 1]
            ax, ay, bx, by = (
                x[a, 0] - x[o, 0],
                x[a, 1] - x[o, 1],
                x[b, 0] - x[o, 0],
                x[b, 1] - x[o, 1],
            )
            twice = abs(ax * by - ay * bx)
            weight[o] += twice / 6
            for i, j in ((a, b), (b, a)):
                place = 0
                while place < used[i] and column[i, place] != j:
                    place += 1
                column[i, place], used[i] = j, max(used[i], place + 1)
                rate[i, place] += (ax * bx + ay * by) / twice / 2
    start = np.zeros(len(x) + 1, np.uint32)
    start[1:] = np.cumsum(used)
    columns, rates = np.empty(start[-1], np.uint32), np.empty(start[-1])
    for i in range(len(x)):
        for k in range(used[i]):
            columns[start[i] + k], rates[start[i] + k] = column[i, k], rate[i, k] / weight[i]
    return start, columns, rates, (rate.sum(axis=1) / weight).max()


@numba.njit(cache=True, fastmath=True)
def march(x, cells, rho, m, t_end, steps, grading):
    start, column, rate, diagonal = _assemble(x, cells)
    n, rho = len(x), rho.copy()
    first, p, last, before = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for dt in np.diff(t_end * np.linspace(0, 1, steps + 1) ** grading):
        s = 1 + int(np.sqrt(1 + 1.54 * dt * 1.7 * diagonal * m * rho.max() ** (m - 1)))
        w0 = 1 + 2 / 13 / s**2
        t = np.zeros((3, s + 1))  # Chebyshev's polynomials at w0, and two derivatives
        t[0, 0], t[0, 1], t[1, 1] = 1, w0, 1
        for j in range(2, s + 1):
            for k in range(3):
                t[k, j] = 2 * w0 * t[k, j - 1] - t[k, j - 2] + 2 * k * t[k - 1, j - 1]
        w1, b = t[1, s] / t[2, s], t[2] / np.maximum(t[1], 1) ** 2
        b[:2], last[:], before[:] = b[2], 0, 0
        for j in range(1, s + 1):
            mu, nu = (2 * w0 * b[j] / b[j - 1], -b[j] / b[j - 2]) if j > 1 else (0.0, 0.0)
            kappa = dt * (2 * w1 * b[j] / b[j - 1] if j > 1 else b[1] * w1)
            gamma = -(1 - b[j - 1] * t[0, j - 1]) * kappa if j > 1 else 0.0
            for i in range(n):
                u = rho[i] + last[i] if rho[i] + last[i] > 1e-14 else 0.0
                p[i] = u if m == 1 else u * u if m == 2 else u * u * u * u * u
            for i in range(np.uint64(n)):
                gain = 0.0
                for k in range(start[i], start[i + np.uint64(1)]):
                    gain += rate[k] * (p[column[k]] - p[i])
                first[i] = gain if j == 1 else first[i]
                before[i] = mu * last[i] + nu * before[i] + kappa * gain + gamma * first[i]
            last, before = before, last
        rho += last
    return rho


def solve(mesh, m, density, t_end, steps, grading):
    """The nodal values, for m = 1, 2 or 5."""
    x, cells = np.ascontiguousarray(mesh.p.T), np.ascontiguousarray(mesh.t.T)
    return march(x, cells, density(mesh.p), {1: 1, 2: 2, 5: 5}[m], t_end, steps, float(grading))
