"""Exact solutions, initial data and error norms that the tests and benchmarks share."""

import numpy as np
import skfem

L_SHAPE = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]


def r2(x):
    return (np.asarray(x) ** 2).sum(axis=0)


def barenblatt(m, dim, C, t=0.0):
    """The self-similar solution of ∂ρ/∂t = Δρ^m at time t, and the radius of its front."""
    alpha = dim / (dim * (m - 1) + 2)
    k = alpha * (m - 1) / (2 * m * dim)
    s = t + 1

    def density(x):
        return s**-alpha * np.maximum(C - k * r2(x) * s ** (-2 * alpha / dim), 0) ** (1 / (m - 1))

    return density, (np.sqrt(C / k) if k > 0 else np.inf) * s ** (alpha / dim)


def cap(a, b, radius):
    return lambda x: np.maximum(1 - ((x[0] - a) ** 2 + (x[1] - b) ** 2) / radius**2, 0)


def hump(x):
    return np.maximum(1 - r2(x), 0) * (1 + 2 * r2(x))


def heat_mode(t):
    """The slowest full mode of the heat equation in the unit interval, square or cube."""
    return lambda x: 1 + 0.8 * np.cos(np.pi * x).prod(axis=0) * np.exp(-len(x) * np.pi**2 * t)


def partial_ring(x):
    """Three quarters of a ring, with round ends."""
    to_arc = np.where((x[0] < 0) | (x[1] < 0), (np.sqrt(r2(x)) - 0.75) ** 2, np.inf)
    to_ends = np.minimum(x[0] ** 2 + (x[1] - 0.75) ** 2, (x[0] - 0.75) ** 2 + x[1] ** 2)
    return 25 * np.maximum(0.25**2 - np.minimum(to_arc, to_ends), 0) ** 1.5


def cell_volumes(mesh):
    """Signed, so that an inverted cell shows, except on a surface or a curve."""
    corners, dim = mesh.p[:, mesh.t], len(mesh.t) - 1
    edges = (corners[:, 1:] - corners[:, :1]).transpose(2, 0, 1)
    if dim < len(mesh.p):
        return np.sqrt(np.linalg.det(edges.transpose(0, 2, 1) @ edges)) / dim
    return np.linalg.det(edges) / (1, 2, 6)[dim - 1]


def centroids(mesh):
    return mesh.p[:, mesh.t].mean(axis=1)


def l2_error(state, exact):
    """The root of Σ |K| (ρ − exact)², at the centroids of the deformed cells."""
    points = centroids(state.mesh)
    return float(
        np.sqrt(cell_volumes(state.mesh) @ (state.density_at(points) - exact(points)) ** 2)
    )


def lattice(lower, upper, count=200):
    """The centres of a box's count^d equal cells, (d, n)."""
    axes = [a + (b - a) * (np.arange(count) + 0.5) / count for a, b in zip(lower, upper)]
    return np.array([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])


def l1_error(state, points, reference):
    """Σ |ρ − reference| / Σ reference, over the points."""
    return float(np.abs(state.density_at(points) - reference).sum() / reference.sum())


def waiting_data(m, theta):
    """Data on [−π, 0] whose front waits until 1 / (2(m + 1)(1 − θ))."""
    return lambda x: (
        ((m - 1) / m * ((1 - theta) * np.sin(x[0]) ** 2 + theta * np.sin(x[0]) ** 4))
        ** (1 / (m - 1))
    )


def paper_box(half_width, cells):
    """The paper's square grid, with each square cut into two triangles."""
    ticks = np.linspace(-half_width, half_width, cells + 1)
    return skfem.MeshTri.init_tensor(ticks, ticks)


def muller_brown(x):
    """The potential of Müller and Brown, Theoretica Chimica Acta 53 (1979)."""
    wells = [
        (-200, -1, 0, -10, 1, 0),
        (-100, -1, 0, -10, 0, 0.5),
        (-170, -6.5, 11, -6.5, -0.5, 1.5),
        (15, 0.7, 0.6, 0.7, -1, 1),
    ]
    return sum(
        height * np.exp(a * (x[0] - p) ** 2 + b * (x[0] - p) * (x[1] - q) + c * (x[1] - q) ** 2)
        for height, a, b, c, p, q in wells
    )


def ring(sides, radius=1.0, centre=(0.0, 0.0)):
    """The vertices of a regular polygon."""
    turn = 2 * np.pi * np.arange(sides) / sides
    return centre + radius * np.column_stack([np.cos(turn), np.sin(turn)])


def gaussian_well(width, centre=(0.537, 0.421, 0.463)):
    """A Gaussian whose integral is 1."""

    def rate(x):
        squares = r2(x - np.array(centre)[: len(x), None]) / width**2
        return np.exp(-squares) / (np.pi * width**2) ** (len(x) / 2)

    return rate
