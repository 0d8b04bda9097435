"""Large meshes. Memory is measured in a process of its own for each run."""

import os
import time
from functools import partial
from unittest import mock

import numpy as np

import femflow as ff
from benchmarks.parts import disc
from benchmarks.timing import peak_gigabytes, report, timed
from tests.reference.cases import heat_mode, hump, r2

SIZES = {2: (100_000, 1_000_000), 3: (50_000, 500_000)}
MOTIONS = ("lagrangian", "fixed")


def spreading(cells, dim, motion):
    """A whole run, ready to be timed."""
    if dim == 2:
        problem, kind = (disc(cells), ff.Diffusion(2), hump, 0.02), motion == "lagrangian"
    else:
        mesh = ff.shapes.box((0, 0, 0), (1, 1, 1), size=(6 / cells) ** (1 / 3))
        problem, kind = (mesh, ff.Diffusion(2), heat_mode(0), 0.02), False
    boundary = "free" if kind else "wall"
    return partial(ff.solve, *problem, boundary=boundary, motion=motion, progress=False)


def quadratic(cells, implicit=False):
    """Three nodes a cell. Ten implicit steps of linear diffusion, or a default run with m = 2."""
    terms, steps = (ff.Diffusion(), {"dt": 1e-5}) if implicit else (ff.Diffusion(2), {})
    start = disc(cells), terms, lambda x: 2 + np.sin(3 * x[0]) * np.cos(2 * x[1]), 1e-4
    return partial(ff.solve, *start, degree=2, progress=False, **steps)


def ions(cells):
    phi = ff.Field("phi", 0.01, boundary={"wall": 1.0})
    mesh = disc(cells).with_boundaries({"wall": lambda x: x[0] > 0})
    energy = {name: ff.Diffusion() + ff.Charge(phi, z) for name, z in (("p", 1), ("n", -1))}
    return partial(ff.solve, mesh, energy, {"p": 1.0, "n": 1.0}, 1e-3, tol=1e-3, progress=False)


def spotted(cells, space):
    """Twenty implicit steps on this many triangles, from a smooth density."""
    if space == "sphere":
        mesh = ff.shapes.sphere(1, size=(16 * np.pi / 3**0.5 / cells) ** 0.5)
    else:
        mesh = ff.shapes.rectangle((-1, -1), (1, 1), size=(8 / cells) ** 0.5)
    start = mesh, ff.Diffusion(2), lambda x: 2 + np.prod(np.cos(np.pi * x[:2]), axis=0), 0.02
    boundary = "periodic" if space == "torus" else "wall"
    return partial(ff.solve, *start, boundary=boundary, motion="fixed", dt=1e-3, progress=False)


def phases(cells):
    """Cahn and Hilliard's equation, from a rough mixture."""
    mesh, wells = disc(cells), ff.InternalEnergy(lambda rho: rho**2 * (1 - rho) ** 2)
    start = 0.5 + 0.05 * np.prod(np.sin(20 * mesh.p), axis=0)
    problem = mesh, wells + ff.SurfaceTension(1e-3), start, 0.01
    return partial(ff.solve, *problem, mobility=lambda rho: 1 - rho, progress=False)


def a_step(run, enough=0):
    solution, total = timed(run, enough)
    return total / (len(solution.history["t"]) - 1)


def apart(make, cells, **options):
    """The mean time of a step, with the set-up, and the peak memory."""

    def measure():
        make(200, **options)()
        return a_step(make(cells, **options)), peak_gigabytes()

    return ff.sweep(measure, [{}])[0]


def large():
    for dim, sizes in SIZES.items():
        for motion in MOTIONS:
            (small, low), (big, high) = (apart(spreading, n, dim=dim, motion=motion) for n in sizes)
            name = f"{dim}D, {motion}, {sizes[1]:,} cells over {sizes[0]:,}"
            report(f"{name} ({small:.2g} s): time a step", big / small)
            report(f"{name} ({low:.2g} GB): memory", high / low)
    for implicit in (False, True):
        (small, _), (big, high) = (
            apart(quadratic, n, implicit=implicit) for n in (33_333, 333_333)
        )
        name = f"Degree 2, {'implicit' if implicit else 'default'}, a million nodes"
        report(f"{name} over 100,000 ({small:.2g} s): time a step", big / small)
        report(f"{name}: GB", high)


def spaces():
    seconds, gigabytes = apart(spotted, 200_000, space="square")
    for space in ("torus", "sphere"):
        own = apart(spotted, 200_000, space=space)
        report(
            f"A {space} over a square, on 100,000 nodes ({seconds:.2g} s): a step", own[0] / seconds
        )
        report(f"The same ({gigabytes:.2g} GB): memory", own[1] / gigabytes)
    report("Cahn–Hilliard on 100,000 nodes, GB", apart(phases, 200_000)[1])


def fields():
    mesh, signal = disc(20_000), ff.Field("c", decay=1.0)

    def step(energy, **options):
        run = partial(ff.solve, mesh, energy, lambda x: 2 + x[0], 0.5, motion="fixed", **options)
        return a_step(run, 3)

    both = step(ff.Diffusion() + ff.Chemotaxis(signal))
    report(
        f"A chemotaxis step ({both:.2g} s) over an implicit diffusion step",
        both / step(ff.Diffusion(), scheme="bdf2"),
    )
    report("The same over a default diffusion step", both / step(ff.Diffusion()))
    report("Two ions on 100,000 triangles, GB", apart(ions, 100_000)[1])


def attracting(cells):
    energy = ff.Diffusion() + ff.Interaction(ff.kernels.Log() / (2 * np.pi))
    start = disc(cells), energy, lambda x: 1.1 - r2(x), 3e-4
    return partial(ff.solve, *start, dt=1e-4, boundary="free", progress=False)


def interaction():
    attracting(5000)()
    small, big = (timed(attracting(cells), 5)[1] for cells in (17_000, 170_000))
    report(f"Keller–Segel, 170,000 triangles over 17,000 ({small:.2g} s)", big / small)


def threads():
    runs = {f"2D, {motion}": partial(spreading, dim=2, motion=motion) for motion in MOTIONS}
    runs |= {"3D": partial(spreading, dim=3, motion="lagrangian"), "Keller–Segel": attracting}
    runs |= {"Degree 2": quadratic, "Degree 2, implicit": partial(quadratic, implicit=True)}
    for name, make in runs.items():
        make(5000)()
        run, times = make(100_000 if make is attracting else 200_000), {"1": [], "2": []}
        for count in "121212":  # in turns, as a machine's speed drifts
            with mock.patch.dict(os.environ, OMP_NUM_THREADS=count):
                times[count].append(timed(run, 0, time.perf_counter)[1])
        one, two = map(min, times.values())
        report(f"{name}: one thread ({one:.2g} s) over two", one / two)
