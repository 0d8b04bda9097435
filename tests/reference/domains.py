"""Awkward domains: thin, slit, rough, graded and re-entrant."""

import numpy as np
import skfem
from scipy.spatial import Delaunay

import femflow as ff
from tests.reference.cases import ring


def lattice_mesh(dim, cells):
    """The unit interval, square or cube in even cells, with its `left` and `right` named."""
    kind, ticks = (
        (skfem.MeshLine1, skfem.MeshTri, skfem.MeshTet)[dim - 1],
        np.linspace(0, 1, cells + 1),
    )
    sides = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}
    return kind.init_tensor(*[ticks] * dim).with_boundaries(sides)


def angle(thickness, dim=3):
    """Two bars of 1 × 0.1 at a right angle, `thickness` cells across."""
    ticks = np.linspace(0, 1, 10 * thickness + 1)
    if dim == 2:
        mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    else:
        mesh = skfem.MeshTet.init_tensor(ticks, ticks, ticks[: thickness + 1])
    return mesh.restrict(lambda x: (x[0] < 0.1) | (x[1] < 0.1))


def end_of_angle(x):
    return 0.1 + np.exp(-20 * ((x[0] - 1) ** 2 + x[1] ** 2))


def slit(cells=24):
    """The unit square, cut along x = ½ up to y = ¾ by doubled nodes."""
    ticks = np.linspace(0, 1, cells + 1)
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    (x, y), t = mesh.p, mesh.t.copy()
    cut = np.flatnonzero(np.isclose(x, 0.5) & (y < 0.75 - 1e-9))
    twin = np.arange(len(x))
    twin[cut] = len(x) + np.arange(len(cut))
    right = x[t].mean(axis=0) > 0.5
    t[:, right] = twin[t[:, right]]
    return skfem.MeshTri1(np.ascontiguousarray(np.hstack([mesh.p, mesh.p[:, cut]])), t)


def roughened(mesh, share, seed=0):
    """A disc or a ball, with each surface node moved in or out by up to `share` of the radius."""
    points, rim = mesh.p.copy(), mesh.boundary_nodes()
    points[:, rim] *= 1 + np.random.default_rng(seed).uniform(-share, share, len(rim))
    return type(mesh)(points, mesh.t)


def graded(finest, coarsest=0.06):
    """The unit square, refined towards a point."""
    return ff.shapes.rectangle(
        (0, 0),
        (1, 1),
        size=lambda x: np.minimum(finest + 0.2 * np.hypot(x[0] - 0.6, x[1] - 0.5), coarsest),
    )


def coast(size, seed=0):
    """An island whose radius is a random series of 40 waves."""
    rng, turn, k = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 300)[1:], np.arange(2, 42)
    radius = 1 + 0.2 / k @ np.cos(np.outer(k, turn) + rng.uniform(0, 2 * np.pi, (len(k), 1)))
    return ff.shapes.polygon((radius * [np.cos(turn), np.sin(turn)]).T, size=size)


def dumbbell(neck, size):
    """Two unit squares, joined by a channel of width `neck`."""
    low, high = 0.5 - neck / 2, 0.5 + neck / 2
    half = [(0, 1), (0, 0), (1, 0), (1, low), (1.3, low), (1.3, 0)]
    other = [(2.3, 0), (2.3, 1), (1.3, 1), (1.3, high), (1, high), (1, 1)]
    return ff.shapes.polygon(half + other, size=size)


def grains(rng, size):
    """The unit square, less round grains that nearly touch."""
    centres = (np.indices((3, 3)).reshape(2, -1).T + 0.5 + rng.uniform(-0.08, 0.08, (9, 2))) / 3
    holes = [ring(12, rng.uniform(0.06, 0.125), centre) for centre in centres]
    return ff.shapes.polygon([(0, 0), (1, 0), (1, 1), (0, 1)], holes, size=size)


def baffles(rng, size):
    """A channel, with thin plates from its two sides in turn."""
    reach, thick = rng.uniform(0.25, 0.4), rng.uniform(0.01, 0.05)
    low, high = (
        [point for x in at for point in [(x, 0), (x, reach), (x + thick, reach), (x + thick, 0)]]
        for at in ((0.2, 0.65), (0.42,))
    )
    top = [(x, 0.5 - y) for x, y in reversed(high)]
    return ff.shapes.polygon([(0, 0), *low, (1, 0), (1, 0.5), *top, (0, 0.5)], size=size)


def carved(keep, cells=(12, 6, 6), power=1.0):
    """The bricks of a 1 × ½ × ½ block whose indices `keep` allows, graded by `power` along it."""
    ticks = [np.linspace(0, 1, n + 1) for n in cells]
    mesh = skfem.MeshTet.init_tensor(*ticks)
    index = np.floor(mesh.p[:, mesh.t].mean(axis=1) * np.array(cells)[:, None]).astype(int)
    mesh = mesh.restrict(np.flatnonzero(keep(*index)))
    return skfem.MeshTet1(np.array([mesh.p[0] ** power, *mesh.p[1:] / 2]), mesh.t)


def scattered(dim, cells, seed=0, power=1.0):
    """The unit cube on shaken nodes, with obtuse cells, and graded towards x = 0 by a `power`.

    Its ends are named "left" and "right".
    """
    line = np.linspace(0, 1, cells + 1)
    points = np.array(np.meshgrid(*[line] * dim, indexing="ij")).reshape(dim, -1)
    shake = np.random.default_rng(seed).uniform(-0.3, 0.3, points.shape) / cells
    points = points + shake * ((points > 0) & (points < 1))
    points[0] **= power
    if dim == 1:
        mesh = skfem.MeshLine(points[0])
    else:
        simplices = Delaunay(points.T).simplices
        edges = points.T[simplices[:, 1:]] - points.T[simplices[:, :1]]
        solid = np.abs(np.linalg.det(edges)) > 1e-14
        mesh = (skfem.MeshTri if dim == 2 else skfem.MeshTet)(points, simplices[solid].T.copy())
    return mesh.with_boundaries({"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1})
