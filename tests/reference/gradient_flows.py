"""Mobilities that depend on the gradient, with exact solutions and a reference."""

import numpy as np
from scipy.integrate import solve_ivp

from tests.reference.cases import r2

HALFAR_START = (7 / 4) ** 3 / 18


def ice(rho, grad_rho):
    return rho**5 * r2(grad_rho)


def halfar(t):
    """Halfar's dome, which solves ρₜ = div(ρ⁵ |∇ρ|² ∇ρ) in 2D, and its radius."""
    s = HALFAR_START / t

    def density(x):
        return s ** (1 / 9) * (1 - (s ** (1 / 9) * r2(x)) ** (2 / 3)).clip(0) ** (3 / 7)

    return density, s ** (-1 / 18)


def p_laplacian(p):
    return lambda grad_rho: r2(grad_rho) ** (p / 2 - 1)


def p_barenblatt(p, dim, t, C=1.0):
    """Barenblatt's solution of ρₜ = div(|∇ρ|^(p−2) ∇ρ). It has a front if p > 2, or else a tail."""
    beta = 1 / (dim * (p - 2) + p)
    k = (p - 2) / p * beta ** (1 / (p - 1))

    def density(x):
        base = C - k * (np.sqrt(r2(x)) / t**beta) ** (p / (p - 1))
        return t ** (-dim * beta) * base.clip(0) ** ((p - 1) / (p - 2))

    return density


def limited(rho, grad_rho):
    """The mobility of the flux-limited heat equation, whose speed is at most 1."""
    return rho / np.sqrt(rho**2 + r2(grad_rho))


def limited_slab(t, m=1, cells=400):
    """The flux-limited heat equation's density in 1D, from 1 on [−1, 1], in the mass coordinate.

    The pressure is ρ^m / m. The point with the mass s to its left has the speed −ρ^(m−1) ρₛ /
    √(1 + ρₛ²), and at the two ends ρₛ is infinite.
    """
    start = -np.cos(np.linspace(0, np.pi, cells + 1))
    masses = np.diff(start)

    def speed(_, x):
        rho = masses / np.diff(x)
        slope = np.diff(rho) / ((masses[1:] + masses[:-1]) / 2)
        direction = np.concatenate([[-1], -slope / np.hypot(1, slope), [1]])
        return direction * np.concatenate([rho[:1], (rho[1:] + rho[:-1]) / 2, rho[-1:]]) ** (m - 1)

    options = {"rtol": 1e-8, "atol": 1e-11, "lband": 1, "uband": 1, "t_eval": [t]}
    nodes = solve_ivp(speed, (0, t), start, "LSODA", **options).y[:, -1]
    centres, rho = (nodes[1:] + nodes[:-1]) / 2, masses / np.diff(nodes)
    return lambda x: np.interp(x[0], centres, rho) * (np.abs(x[0]) < nodes[-1])
