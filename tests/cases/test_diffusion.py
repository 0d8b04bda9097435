"""Diffusion against exact solutions and fixed-grid references."""

import numpy as np
import pytest
from scipy.special import j1, spherical_jn

import femflow as ff
from tests.reference import cases, fixed_grid
from tests.reference.cases import barenblatt, heat_mode, l1_error, l2_error, lattice, r2
from tests.support import order, solve, stored_solution, unit_mesh


def front_radii(state):
    return np.sqrt(r2(state.mesh.p[:, state.mesh.boundary_nodes()]))


@pytest.mark.parametrize(("m", "target"), [(2, 1.8e-5), (2.5, 3e-5)])
def test_barenblatt_2d(m, target):
    density, radius = barenblatt(m, 2, 0.1)
    mesh = ff.shapes.disc(radius, size=radius / 17)
    solution = solve(mesh, ff.Diffusion(m), density, 0.1, boundary="free")
    assert solution.history["nodes"].max() <= 1100
    assert not solution.history["remeshed"].any()
    assert l2_error(solution.final, barenblatt(m, 2, 0.1, 0.1)[0]) <= target


@pytest.mark.parametrize("m", [2, 5])
def test_barenblatt_2d_front(m):
    density, radius = barenblatt(m, 2, 0.1)
    solution = solve(
        ff.shapes.disc(radius, size=radius / 17), ff.Diffusion(m), density, 4, boundary="free"
    )
    assert front_radii(solution.final) == pytest.approx(barenblatt(m, 2, 0.1, 4)[1], rel=5e-3)


def test_barenblatt_3d():
    density, radius = barenblatt(2, 3, 0.1)
    mesh = ff.shapes.ball(radius, size=radius / 8.4)
    final = solve(mesh, ff.Diffusion(2), density, 1, boundary="free").final
    exact, front = barenblatt(2, 3, 0.1, 1)
    assert mesh.p.shape[1] <= 5000
    assert front_radii(final) == pytest.approx(front, rel=1e-2)
    assert final.density_at([0, 0, 0]) == pytest.approx(exact(np.zeros(3)), rel=1e-2)


def test_hump():
    points = lattice([-2, -2], [2, 2])
    exact = fixed_grid.hump_reference(points)
    runs = [
        solve(ff.shapes.disc(1, size=size), ff.Diffusion(2), cases.hump, 0.25, boundary="free")
        for size in (0.12, 0.06, 0.03)
    ]
    errors = [l1_error(run.final, points, exact) for run in runs]
    assert runs[-1].history["nodes"].max() <= 4500
    assert errors[-1] <= 1.2e-3 and order(errors) >= 1.7
    assert front_radii(runs[-1].final) == pytest.approx(1.686, rel=5e-3)


def test_radial_reference_agrees_with_the_shared_one():
    r, expected = stored_solution("hump")[1]
    assert r @ np.abs(fixed_grid.hump_reference([r, 0 * r]) - expected) < 1e-5 * r @ expected


def test_heat_square():
    runs = [
        solve(unit_mesh(2, size), ff.Diffusion(), heat_mode(0), 0.05)
        for size in (0.116, 0.058, 0.029)
    ]
    errors = [l2_error(run.final, heat_mode(0.05)) for run in runs]
    assert runs[-1].history["nodes"].max() <= 1500
    assert errors[-1] <= 1e-3 and order(errors) >= 1.7


def test_heat_cube():
    solution = solve(unit_mesh(3, 1 / 16), ff.Diffusion(), heat_mode(0), 0.03)
    assert solution.history["nodes"].max() <= 5000
    assert l2_error(solution.final, heat_mode(0.03)) <= 1e-2


def round_mode(dim, t):
    """The slowest mode of the unit disc or ball."""
    k, bessel = (1.841184, j1) if dim == 2 else (2.081576, lambda z: spherical_jn(1, z))

    def density(x):
        r = np.sqrt(r2(x) + 1e-30)
        return 1 + 0.8 * x[0] / r * bessel(k * r) / bessel(k) * np.exp(-k * k * t)

    return density


@pytest.mark.parametrize("from_file", [False, True])
def test_heat_disc(from_file, tmp_path):
    points, errors = lattice([-1, -1], [1, 1]), []
    points = points[:, r2(points) < 1]
    for size in (0.2, 0.1, 0.05):
        mesh = ff.shapes.disc(1, size=size)
        if from_file:  # single precision, with no names
            faces = "".join(f"f {a} {b} {c}\n" for a, b, c in mesh.t.T + 1)
            (tmp_path / "disc.obj").write_text(
                "".join(f"v {x:.7f} {y:.7f} 0\n" for x, y in mesh.p.T) + faces
            )
            mesh = ff.read_mesh(tmp_path / "disc.obj")
        final = solve(mesh, ff.Diffusion(), round_mode(2, 0), 0.2).final
        errors.append(l1_error(final, points, round_mode(2, 0.2)(points)))
        assert front_radii(final) == pytest.approx(1, abs=1e-6)
    assert mesh.p.shape[1] <= 1500
    assert errors[-1] <= 1.5e-3 and order(errors) >= 1.7


def test_heat_ball():
    finals = [
        solve(ff.shapes.ball(1, size=size), ff.Diffusion(), round_mode(3, 0), 0.2).final
        for size in (0.24, 0.12)
    ]
    points = lattice([-1] * 3, [1] * 3, 60)
    points = points[:, r2(points) < 1]
    errors = [l1_error(final, points, round_mode(3, 0.2)(points)) for final in finals]
    assert errors[-1] <= 5e-3 and order(errors) >= 1.7
    assert front_radii(finals[-1]) == pytest.approx(1, abs=1e-9)
