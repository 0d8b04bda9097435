"""Supports that merge and split in open space, where a box takes over from the moving mesh."""

import numpy as np
import pytest
import skfem
from scipy.interpolate import RegularGridInterpolator

import femflow as ff
from femflow._run import open_space
from tests.reference.cases import barenblatt, l1_error, lattice, r2
from tests.support import solve

CENTRES = np.array([[-0.55, 0, 0], [0.55, 0, 0]])[:, :, None]


def drops(x):
    return sum(np.maximum(1 - r2(x - centre) / 0.25, 0) for centre in CENTRES)


def two_balls(size):
    one, other = (ff.shapes.ball(0.5, size=size, center=centre.ravel()) for centre in CENTRES)
    return skfem.MeshTet(np.hstack([one.p, other.p]), np.hstack([one.t, other.t + one.nvertices]))


def about_the_axis(t_end, cells=60):
    """The drops by explicit finite volumes in (|x|, r), as a function of points."""
    h = 1.6 / cells
    x, r = np.meshgrid(*[h * (np.arange(cells) + 0.5)] * 2, indexing="ij")
    rho, t = drops(np.array([x, r, 0 * r]).reshape(3, -1)).reshape(x.shape), 0.0
    while t < t_end:
        dt, p = min(0.1 * h * h / rho.max(), t_end - t), np.pad(rho**2, 1, "edge")
        outward = np.diff(p[1:-1], axis=1) * h * np.arange(cells + 1)
        rho += dt / h**2 * (np.diff(p[:, 1:-1], 2, axis=0) + np.diff(outward, axis=1) / r)
        t += dt
    table = RegularGridInterpolator((x[:, 0], r[0]), rho, bounds_error=False, fill_value=None)
    return lambda y: table((abs(y[0]), np.hypot(*y[1:]))).clip(0)


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_two_drops_merge(whole, tmp_path):
    mesh = (
        ff.shapes.box((-1.2, -0.6, -0.6), (1.2, 0.6, 0.6), size=0.08) if whole else two_balls(0.13)
    )
    options = {"boundary": "free", "output": tmp_path / "run.pvd", "tracers": CENTRES[:, :, 0].T}
    solution, points = (
        solve(mesh, ff.Diffusion(2), drops, 0.1, **options),
        lattice([-1.5, -1, -1], [1.5, 1, 1], 40),
    )
    history, final = solution.history, ff.load(tmp_path / "run.pvd").final
    assert history["moving"][0] and not history["moving"][-1] and history["nodes"].max() <= 12_000
    assert l1_error(final, points, about_the_axis(0.1)(points)) < 5e-2
    assert final.density_at([0, 0, 0]) > 0.1 and final.tracers[0, 1] > 0.55


@pytest.mark.slow
def test_the_box_grows_and_its_run_resumes(tmp_path):
    """Long after they have merged, the drops are one Barenblatt profile, with R ∝ (M t)^(1/5)."""
    arguments, path = (two_balls(0.2), ff.Diffusion(2), drops, 300), tmp_path / "run.pvd"
    options = {"boundary": "free", "max_nodes": 4000, "save_at": [10]}
    whole = solve(*arguments, **options)
    assert whole.history["remeshed"].sum() > 2
    radius = (whole.final.mass * 37.5 / np.pi * 300) ** 0.2
    assert whole.final.integrate(r2) / whole.final.mass == pytest.approx(
        3 / 7 * radius**2 + 0.55**2, rel=0.04
    )
    ff.solve(*arguments, output=path, callback=lambda state: state.t > 20, **options)
    assert ff.resume(path, ff.Diffusion(2), 300).final.density == pytest.approx(whole.final.density)


def test_the_mesh_must_go_on_moving_if_that_is_asked():
    with pytest.raises(ff.SolverError, match='overlaps itself.*motion="auto"'):
        ff.solve(two_balls(0.25), ff.Diffusion(2), drops, 0.1, boundary="free", motion="lagrangian")


def test_a_box_holds_the_support_within_the_limit():
    density, radius = barenblatt(2, 2, 0.1)
    state = ff.solve(
        ff.shapes.disc(radius, size=0.1), ff.Diffusion(2), density, 1e-3, boundary="free"
    ).final
    grid = open_space.box_round([state._snapshot], 1500).domain.grid
    assert 1200 < len(grid) <= 1500 and np.abs(grid.points).max(axis=0).min() > 1.05 * radius


@pytest.mark.slow
def test_a_support_splits_into_clumps():
    terms = ff.Diffusion(3, 0.2 / 3) + ff.Interaction(
        ff.kernels.Radial(lambda r: -np.maximum(1 - r, 0))
    )
    solution = solve(
        ff.shapes.rectangle((-3, -3), (3, 3), size=0.2), terms, 0.25, 8, boundary="free"
    )
    assert solution.stats["steps"] < 600 and solution.final.density_at([1, 1]) < 1e-3
