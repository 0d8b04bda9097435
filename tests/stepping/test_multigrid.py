"""The iterative solves of large meshes: against factors, formulas, and the promises."""

import math
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import femflow as ff
from femflow._fixed.network import Network
from femflow._geometry.grid import Grid
from femflow._space.space import Space
from femflow._stepping import aggregation, iterative, krylov, linear
from tests.reference.cases import centroids, r2
from tests.support import ROOT, imbalance, keeps_promises, unit_mesh

ENDS = {"left": ff.Value(1.0), "right": ff.Value(0.0)}


@pytest.fixture
def iterated(monkeypatch):
    """Small meshes take the way of large ones. The list gets an item for each factor."""
    monkeypatch.setattr(iterative, "LARGE", {1: np.inf, 2: 0, 3: 0})
    monkeypatch.setattr(iterative, "_CYCLE", iterative.Price(20, 0))
    monkeypatch.setattr(aggregation, "_COARSEST", 20)
    factors = []
    for solver in (linear.Direct, linear.Unsymmetric):
        own = solver.factor
        monkeypatch.setattr(solver, "factor", lambda *a, own=own: factors.append(1) or own(*a))
    return factors


def cube(size=0.125):
    mesh = unit_mesh(3, size)
    inner = (mesh.p > 1e-9) & (mesh.p < 1 - 1e-9)
    shifts = np.random.default_rng(0).uniform(-0.15, 0.15, mesh.p.shape) * size * inner
    names = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
    return type(mesh)(mesh.p + shifts, mesh.t).with_boundaries(names)


def step_matrix(shift):
    """A step of drift and diffusion, stored by columns, with its solver and its weights."""
    mesh = cube(0.1)
    space = Space(Grid(mesh.p.T.copy(), mesh.t.T.astype(np.int32, order="C")), np.zeros(3))
    network, pattern = Network(space), space.pattern
    stiffness = network.stiffness(network.conductance)
    values = stiffness * np.exp(2 * space.points[pattern.row, 0])
    values[pattern.diagonal] = shift * space.weights - np.bincount(pattern.row, values)
    solve = iterative.MultigridSolver(space, [stiffness], 1).factor(
        values[None], None, lambda: None
    )
    return sp.csc_array((values, pattern.column, pattern.start)), solve, space


@pytest.mark.parametrize("shift", [1e-3, 1e2, 1e5])
@pytest.mark.parametrize("accuracy", [3e-2, 1e-5])
def test_a_solve_is_as_accurate_as_asked_and_keeps_the_mass(shift, accuracy, iterated):
    matrix, solve, space = step_matrix(shift)
    load = space.weights * (0.1 + np.cos(5 * space.points[:, 1]))
    exact, x = spsolve(matrix, load), solve(load, accuracy)
    assert np.linalg.norm(x - exact) < 4 * accuracy * np.linalg.norm(exact)
    assert shift * space.weights @ x == pytest.approx(load.sum(), rel=1e-8)


def test_each_cycle_about_halves_the_error(iterated, monkeypatch):
    _, solve, space = step_matrix(30.0)
    steps, own = [], krylov.Search.step
    monkeypatch.setattr(krylov.Search, "step", lambda s: steps.append(s.x.size) or own(s))
    solve(space.weights * space.points[:, 0], 1e-6)
    assert 5 <= steps.count(len(space)) <= 25


@pytest.mark.parametrize(("length", "level"), [(1.0, 1.0), (1e-7, 1e24)])
def test_layers_in_series_carry_the_flux_of_their_formula(length, level, iterated):
    mesh = unit_mesh(3, 0.125).scaled(length)
    mesh = mesh.with_boundaries({"in": lambda x: x[0] == 0, "out": lambda x: x[0] > 0.99 * length})
    in_wall = np.abs(centroids(mesh)[0] / length - 0.5) < 0.125
    boundary = {"in": ff.Value(level), "out": ff.Value(0.0)}
    options = {"boundary": boundary, "mobility": np.where(in_wall, 1e-5, 1.0), "motion": "fixed"}
    solution = ff.solve(mesh, ff.Diffusion(), 0.0, math.inf, **options)
    flux = level * length / (0.75 + 0.25 / 1e-5)
    assert -solution.final.flux("out") == pytest.approx(flux, rel=1e-5)
    assert imbalance(solution) < 1e-10 and not iterated


def test_a_linear_steady_problem_takes_one_factor():
    options = {"boundary": ENDS, "motion": "fixed"}
    solution = ff.solve(unit_mesh(2, 0.1), ff.Diffusion(), 0.0, math.inf, **options)
    assert solution.stats["factorizations"] == 1 and solution.stats["steps"] <= 4
    assert solution.final.density_at((0.3, 0.5)) == pytest.approx(0.7, abs=1e-9)


def blob(x):
    return np.maximum(1 - 6 * r2(x - 0.4), 0)


def ions():
    phi = ff.Field("phi", 1e-2, boundary={"left": 1.0, "right": 0.0})
    terms = {"p": ff.Diffusion() + ff.Charge(phi, 1), "n": ff.Diffusion() + ff.Charge(phi, -1)}
    return terms, {"p": 1.0, "n": 1.0}


def binding():
    terms = {
        name: ff.Diffusion(nu=nu) + ff.Source(lambda a, b, c, sign=sign: sign * 300 * (a * b - c))
        for name, nu, sign in (("a", 1.0, -1), ("b", 0.3, -1), ("c", 0.1, 1))
    }
    return terms, {"a": blob, "b": 1.0, "c": 0.0}


PROBLEMS = {
    "front": lambda: (ff.Diffusion(3) + ff.Source(lambda rho: rho * (1 - rho)), blob),
    "chemotaxis": lambda: (ff.Diffusion() + ff.Chemotaxis(ff.Field("c"), chi=20.0), blob),
    "film": lambda: (ff.SurfaceTension(1e-2), lambda x: 1 + 0.3 * np.cos(np.pi * x[0])),
    "ions": ions,
    "binding": binding,
}


def run(name, **options):
    terms, start = PROBLEMS[name]()
    with warnings.catch_warnings(action="ignore", category=ff.FemflowWarning):
        return ff.solve(cube(0.17), terms, start, 0.03, motion="fixed", **options)


@pytest.mark.parametrize("name", PROBLEMS)
def test_multigrid_gives_the_run_of_a_factor(name, request):
    expected = run(name, dt=0.01).final.density
    factors = request.getfixturevalue("iterated")
    assert run(name, dt=0.01).final.density == pytest.approx(expected, abs=1e-5)
    adaptive = keeps_promises(run(name), closed=name not in ("front", "binding"))
    assert imbalance(adaptive) < 1e-12 and not factors


@pytest.mark.unshaken
@pytest.mark.parametrize("name", ["chemotaxis", "binding"])
def test_an_iterated_run_resumes_exactly(name, iterated, tmp_path):
    whole, path = run(name), tmp_path / "run.pvd"
    run(name, output=path, save_at=[0.03], callback=lambda state: state.t > 0.01)
    with warnings.catch_warnings(action="ignore", category=ff.FemflowWarning):
        resumed = ff.resume(path, PROBLEMS[name]()[0], 0.03)
    assert (resumed.final.density == whole.final.density).all()


@pytest.mark.parametrize("fault", [0.0, np.nan])
def test_a_cycle_that_fails_gives_way_to_a_factor(fault, request, monkeypatch):
    expected = run("chemotaxis", dt=0.01).final.density
    factors = request.getfixturevalue("iterated")
    monkeypatch.setattr(iterative.Level, "cycle", lambda _, b: fault * b)
    assert run("chemotaxis", dt=0.01).final.density == pytest.approx(expected, abs=1e-6)
    assert factors


def test_filling_an_empty_region_of_tiny_debts_keeps_the_mass():
    *_, space = step_matrix(1.0)
    rho = np.where(space.points[:, 0] < 0.3, 1.0, -1e-9)
    filled = Network(space).filled(rho, np.empty(0, int))
    assert filled.min() == 0 and space.weights @ filled == pytest.approx(space.weights @ rho, 1e-13)


@pytest.mark.slow
@pytest.mark.unshaken
def test_the_number_of_threads_changes_no_bit():
    program = (
        "import zlib, femflow as ff\n"
        "box = ff.shapes.box((0, 0, 0), (1, 1, 1), size=1 / 36)\n"
        "terms = ff.Diffusion() + ff.Chemotaxis(ff.Field('c', decay=1.0))\n"
        "run = ff.solve(box, terms, lambda x: 1 + x[0], 0.02, dt=0.01, motion='fixed')\n"
        "print(zlib.crc32(run.final.density.tobytes()))"
    )

    def checksum(threads):
        environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
        return subprocess.check_output([sys.executable, "-c", program], env=environment, cwd=ROOT)

    assert checksum(1) == checksum(2)
