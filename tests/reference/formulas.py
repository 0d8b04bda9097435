"""Problems with formulas, at any resolution, for judging the warning of a large error.

Each function takes a cell size, over the width of the problem's own feature, and gives a `Case`.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import erfc, j0

import femflow as ff
from tests.reference import plain
from tests.reference.cases import barenblatt, cell_volumes, r2
from tests.reference.domains import end_of_angle


class Case(NamedTuple):
    mesh: object
    terms: object
    start: object
    t_end: float
    exact: object
    options: dict = {}

    def solve(self, **options):
        return ff.solve(self.mesh, self.terms, self.start, self.t_end, **self.options | options)

    def error(self, state):
        """In L¹, over the exact mass, from points spread within each of the domain's cells."""
        corners = self.mesh.p[:, self.mesh.t]
        local = np.random.default_rng(0).dirichlet(np.ones(len(self.mesh.t)), (corners.shape[2], 8))
        points = np.einsum("iac,cqa->icq", corners, local).reshape(len(corners), -1)
        weight, exact = np.abs(cell_volumes(self.mesh)).repeat(8), self.exact(points)
        return weight @ np.abs(state.density_at(points) - exact) / (weight @ exact)


def block(low, high, size):
    if len(low) == 1:
        return ff.shapes.interval(low[0], high[0], round((high[0] - low[0]) / size))
    return (ff.shapes.rectangle if len(low) == 2 else ff.shapes.box)(low, high, size=size)


def gaussian(centre, variance):
    return lambda x: np.exp(-r2(x - np.c_[centre]) / (2 * variance)) / variance ** (len(x) / 2)


def carried(size, dim=1, distance=30.0, nu=0.01):
    """A Gaussian of width 1, in a uniform drift."""
    way, rest = np.eye(dim)[0], [5.0] * (dim - 1)
    mesh = block([-6, *np.negative(rest)], [distance + 8, *rest], size)
    exact = gaussian(distance * way, 1 + 2 * nu * distance)
    return Case(mesh, ff.Diffusion(nu=nu) + ff.Drift(way), gaussian(0 * way, 1), distance, exact)


def stirred(size, nu=0.02):
    """The same, through half a turn."""
    terms = ff.Diffusion(nu=nu) + ff.Drift(lambda x: (-x[1], x[0]))
    exact = gaussian([-3.0, 0], 1 + 2 * nu * np.pi)
    return Case(ff.shapes.disc(7.5, size=size), terms, gaussian([3.0, 0], 1), np.pi, exact)


def breakthrough(size, nu=0.05):
    """Ogata and Banks's column, but for a term that is under 1e-2 at the front."""
    exact = lambda x: erfc((x[0] - 10) / np.sqrt(40 * nu)) / 2  # noqa: E731
    ends = {"left": ff.Value(1), "right": "outflow"}
    terms = ff.Diffusion(nu=nu) + ff.Drift(1)
    return Case(block([0], [20], size), terms, 0.0, 10, exact, {"boundary": ends})


def fisher(size, dim=1, t_end=20.0):
    """Ablowitz and Zeppetella's wave, whose speed is 5 / √6."""

    def wave(t):
        return lambda x: (1 + np.exp((x[0] - 5 * t / 6**0.5) / 6**0.5)) ** -2.0

    mesh = block([-12] + [0] * (dim - 1), [2.1 * t_end + 30] + [8] * (dim - 1), 2 * size)
    terms = ff.Diffusion() + ff.Source(lambda rho: rho * (1 - rho))
    return Case(mesh, terms, wave(0), t_end, wave(t_end))


def nagumo(size, t_end=100.0):
    """A bistable wave that retreats, at the speed √2 (½ − 0.7)."""

    def wave(t):
        return lambda x: 1 / (1 + np.exp((x[0] + 0.2 * 2**0.5 * t) / 2**0.5))

    terms = ff.Diffusion() + ff.Source(lambda rho: rho * (1 - rho) * (rho - 0.7))
    return Case(block([-40], [12], 2 * size), terms, wave(0), t_end, wave(t_end))


def spreading(size, dim=2):
    """The heat kernel, whose width doubles."""
    mesh, centre = block([-7] * dim, [7] * dim, 2 * size), [0.2] * dim
    return Case(mesh, ff.Diffusion(), gaussian(centre, 1), 1.5, gaussian(centre, 4))


def porous(size, m=2, dim=2):
    """Barenblatt's solution, whose radius doubles."""
    t_end = 2.0 ** (dim * (m - 1) + 2) - 1
    exact, radius = barenblatt(m, dim, 1.0, t_end)
    mesh = block([-1.3 * radius] * dim, [1.3 * radius] * dim, size * radius / 3)
    return Case(mesh, ff.Diffusion(m), barenblatt(m, dim, 1.0)[0], t_end, exact)


def trapped(size, dim=2):
    """Ornstein and Uhlenbeck's process, as it narrows and returns to the centre."""
    way, terms = np.eye(dim)[0], ff.Diffusion() + ff.Potential(lambda x: r2(x) / 2)
    exact = gaussian(2 * way / np.e, 1 + np.exp(-2))
    return Case(block([-6] * dim, [8] * dim, size), terms, gaussian(2 * way, 2), 1.0, exact)


def draining(size):
    """The unit disc's slowest mode, with an absorbing rim, as it falls by e⁻⁵."""
    k = 2.404826
    mode, options = (lambda x: np.maximum(j0(k * np.sqrt(r2(x))), 0)), {"boundary": ff.Value(0)}
    mesh = ff.shapes.disc(1, size=size / 2.5)
    return Case(mesh, ff.Diffusion(), mode, 5 / k**2, lambda x: np.exp(-5) * mode(x), options)


def absorbed(size, dim=2):
    """The steady layer in which a sink uses up what a wall supplies."""
    mesh = block([0] * dim, [12] + [6] * (dim - 1), size)
    terms, options = (
        ff.Diffusion() + ff.Source(lambda rho: -rho),
        {"boundary": {"left": ff.Value(1)}},
    )
    return Case(mesh, terms, 0.0, math.inf, lambda x: np.exp(-x[0]), options)


def barrier(size, height=12.0, dim=1, t_end=math.inf):
    """Two wells, one of which starts with all the mass. In the end each has half of it."""

    def potential(x):
        return height * (x[0] ** 2 - 1) ** 2 + r2(x[1:]) / (2 * 0.2**2)

    def gibbs(x):
        return np.exp(-potential(x))

    mesh = block([-1.6, -0.8][:dim], [1.6, 0.8][:dim], size / (8 * height) ** 0.5)
    terms = ff.Diffusion() + ff.Potential(potential)
    return Case(mesh, terms, lambda x: 2 * gibbs(x) * (x[0] > 0) + 1e-12, t_end, gibbs)


def settling(size, dim=1):
    """Two such wells whose barrier is so low that the mass hardly feels it."""
    return barrier(size / 2, 1.0, dim, 30.0)


def corner(size, width=0.25, t_end=0.3):
    """Heat that flows round the corner of a thin L, against plain P1 on a fine mesh."""
    outline = [(0, 0), (1, 0), (1, width), (width, width), (width, 1), (0, 1)]
    fine = ff.shapes.polygon(outline, size=width / 16)
    values = plain.solve(fine, 1, end_of_angle, t_end)
    mesh = ff.shapes.polygon(outline, size=size * width / 2)
    return Case(mesh, ff.Diffusion(), end_of_angle, t_end, partial(plain.evaluate, fine, values))


def growing(size):
    """A Gaussian that grows as it spreads, twentyfold."""
    terms = ff.Diffusion() + ff.Source(lambda x, rho: (3 - r2(x)) * rho)
    mode = gaussian([0.0], 1)
    return Case(block([-6], [6], size), terms, mode, 1.5, lambda x: np.exp(3) * mode(x))
