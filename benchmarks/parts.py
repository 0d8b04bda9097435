"""The parts of the solver, each against its own baseline."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from unittest import mock

import meshio
import numpy as np

import femflow as ff
from benchmarks.paper import tables
from benchmarks.timing import peak_gigabytes, report, timed
from femflow._moving import forms
from femflow._moving.remeshing import Remeshing
from femflow._space import elements
from femflow._sums import summation
from tests.reference.cases import L_SHAPE, cap, hump
from tests.reference.runs import started


def disc(triangles):
    return ff.shapes.disc(1, size=np.sqrt(6.8 / triangles))


def assembly():
    state = started(disc(20_000), ff.Diffusion(2), hump, boundary="free").state.y
    flow, basis = state.flow, elements.basis(state.flow.grid, vector=True, midpoint=True)
    rho0 = flow.rho0.profile.means()[:, None]

    def compiled():
        at = flow.deform(state.at.x)
        state.functionals.energy.load(at)
        state.functionals.energy.add_hessian(at, np.zeros((flow.pattern.size, 2, 2)), False)

    def weak():
        fields = forms.kinematics(basis.interpolate(state.at.x.ravel()).grad)
        p = (rho0 / fields["J"]) ** 2
        forms.pressure_force.assemble(basis, p=p, **fields)
        forms.pressure_hessian.assemble(basis, p=p, stiffness=2 * p, **fields)

    compiled()
    report("Assembly: forms over kernels", timed(weak)[1] / timed(compiled)[1])


def sums():
    kernels = ff.kernels
    for name, mesh, kernel in [
        ("2D log", disc(20_000), kernels.Log()),
        ("2D Gaussian", disc(20_000), kernels.Gaussian(0.5)),
        ("3D Newtonian", ff.shapes.ball(1, size=0.135), kernels.Power(-1)),
    ]:
        state = started(mesh, ff.Interaction(kernel), 1.0, boundary="free").state.y
        fast, small = timed(lambda s=state: s.functionals.energy.load(s.at).gradient, 2)
        with mock.patch.dict(summation.FAST_FROM, {2: np.inf, 3: np.inf}):
            direct = state.functionals.energy.load(state.at).gradient
        report(
            f"{name} force: fast against direct",
            np.linalg.norm(fast - direct) / np.linalg.norm(direct),
        )
        if len(mesh.p) == 2:
            state = started(disc(200_000), ff.Interaction(kernel), 1.0, boundary="free").state.y
            large = timed(lambda s=state: s.functionals.energy.load(s.at), 3)[1]
            report(f"{name} force: 200,000 triangles over 20,000 ({small:.2g} s)", large / small)
    report("Fast sums on 200,000 triangles, GB", peak_gigabytes())


def remeshing():
    spent, remesh = [], Remeshing.apply

    def clocked(*arguments, **options):
        state, seconds = timed(lambda: remesh(*arguments, **options), 0)
        spent.append(seconds)
        return state

    for size in (0.2, 0.05, 0.025):  # the first warms up
        spent.clear()
        with mock.patch.object(Remeshing, "apply", clocked):
            solution, total = timed(
                lambda size=size: ff.solve(
                    ff.shapes.polygon(L_SHAPE, size=size), ff.Diffusion(2), cap(1.5, 0.5, 0.4), 3
                ),
                0,
            )
        if size < 0.2:
            nodes = solution.history["nodes"].max()
            report(
                f"flood on {nodes:,} nodes ({total:.2g} s): share of remeshing", sum(spent) / total
            )
    times = []
    for triangles in (10_000, 100_000):
        state = started(disc(triangles), ff.Diffusion(2), hump, boundary="free").state
        transfer = Remeshing(state.method.setup, "it was asked for")
        times.append(timed(partial(transfer.apply, state), 3)[1])
    report(f"One remeshing: 100,000 triangles over 10,000 ({times[0]:.2g} s)", times[1] / times[0])


def tracers():
    """Each run carries its own mesh, of 10,000 triangles."""
    mesh, smooth = disc(10_000), lambda x: 2 + x[0]
    runs = {
        "moving": (ff.Diffusion(2), smooth, "lagrangian"),
        "fixed": (ff.Diffusion(2), smooth, "fixed"),
        "fixed, with a front": (ff.Diffusion(2), cap(0, 0, 0.3), "fixed"),
    }
    for name, (energy, density, motion) in runs.items():
        run = partial(ff.solve, mesh, energy, density, 1.0, motion=motion)
        traced = partial(run, tracers=mesh)
        traced()
        report(f"With tracers over without: {name}", timed(traced, 3)[1] / timed(run, 3)[1])


def output():
    def run(frames):
        with tempfile.TemporaryDirectory() as folder:
            mesh, path = ff.shapes.interval(-1, 1, 20), f"{folder}/run.pvd"
            start = time.perf_counter()
            ff.solve(mesh, ff.Diffusion(), lambda x: 2 + x[0], 0.1, save_at=frames, output=path)
            return time.perf_counter() - start

    _, few, many = map(run, (20, 500, 5000))
    report(f"Output: 5,000 frames over 500 ({few:.2g} s)", many / few)


def reading():
    mesh = disc(1_000_000)
    whole = meshio.Mesh(np.pad(mesh.p.T, ((0, 0), (0, 1))), [("triangle", mesh.t.T)])
    with tempfile.TemporaryDirectory() as folder:
        for kind, suffix, binary in [
            ("gmsh", "msh", False),
            ("gmsh", "msh", True),
            ("gmsh22", "msh", False),
            ("vtu", "vtu", True),
        ]:
            path, module = f"{folder}/large.{suffix}", meshio.vtu if kind == "vtu" else meshio.gmsh
            meshio.write(path, whole, kind, binary=binary)
            theirs, ours = (
                timed(lambda r=read, p=path: r(p), 2)[1] for read in (module.read, ff.read_mesh)
            )
            form = "binary" if binary else "text"
            report(
                f"A million triangles, {kind} {form} ({ours:.2g} s): femflow over meshio",
                ours / theirs,
            )


def startup():
    def run(code, cache):
        command, env = (
            [sys.executable, "-c", f"import femflow as ff; {code}"],
            os.environ | {"NUMBA_CACHE_DIR": cache},
        )
        return timed(lambda: subprocess.run(command, env=env, check=True), 0, time.perf_counter)[1]

    solve = (
        "ff.solve(ff.shapes.disc(1, size=0.2), ff.Diffusion(2), lambda x: 2 + x[0], 0.1)"
        ".final.density_at([0, 0])"
    )
    with tempfile.TemporaryDirectory() as cache:
        report("First run, with compilation, seconds", run(solve, cache))
        report("Second run, seconds", run(solve, cache))
        report("import femflow, seconds", min(run("", cache) for _ in range(3)))


def row_1d():
    report(
        "800 cells and 3,200 steps in 1D, seconds",
        timed(lambda: tables.barenblatt_run(2, 800, **tables.paper_steps(800)), 3)[1],
    )


def sweep():
    def run(m):
        return ff.solve(disc(30_000), ff.Diffusion(m), hump, 0.25, boundary="free").final.energy

    cases = [{"m": m} for m in np.linspace(2, 2.1, 6)]
    ff.solve(disc(100), ff.Diffusion(2), hump, 0.01, boundary="free")
    one, two = (
        timed(lambda n=n: ff.sweep(run, cases, workers=n), 0, time.perf_counter)[1] for n in (1, 2)
    )
    report(f"A sweep: one worker ({one:.2g} s) over two", one / two)
