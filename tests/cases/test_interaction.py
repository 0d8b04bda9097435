"""Aggregation, Keller–Segel and blow-up, against closed forms."""

import numpy as np
import pytest
from scipy.special import j0, j1, jn_zeros

import femflow as ff
from benchmarks.paper import aggregation_1d
from benchmarks.paper.aggregation_1d import KERNEL, X, semicircle
from demos import aggregation_2d, four_bumps, keller_segel_1d, keller_segel_2d
from demos.keller_segel_1d import ENERGY as KELLER_SEGEL
from tests.reference.cases import cell_volumes, l1_error, lattice, r2
from tests.support import keeps_promises, order, reference, solve

TREATMENTS = ["implicit", "implicit-target", "implicit-source", "explicit"]


@pytest.mark.parametrize("treatment", TREATMENTS)
@pytest.mark.parametrize(
    ("sigma", "t_end"), [pytest.param(1, 10, marks=pytest.mark.slow), (0.1, 20)]
)
def test_semicircle(treatment, sigma, t_end):
    solution = keeps_promises(aggregation_1d.run(treatment, sigma, t_end))
    assert l1_error(solution.final, X, semicircle(sigma)(X)) <= 1e-2


@pytest.mark.filterwarnings("ignore:The moving mesh is wrong")  # the strongest spring makes it so
@pytest.mark.slow
def test_semicircle_error_falls_with_the_regularizer(tmp_path):
    errors = aggregation_1d.main(tmp_path, cells=40)
    falling = [errors["implicit-target", 1, eps] for eps in (1, 1e-2, 1e-4)]
    assert falling[0] > falling[1] > falling[2] and falling[2] <= 1e-2


@pytest.mark.slow
def test_keller_segel_1d(tmp_path):
    for (bumps, C), result in keller_segel_1d.main(tmp_path, cells=300).items():
        assert result["spreading"] == pytest.approx(2 * C - C**2 / (2 * np.pi), rel=1e-2)
        assert result["status"] == ("finished" if C == 1 else "blow-up")
        assert C == 1 or result["t"] < (2, 8.25)[bumps - 1]


@pytest.mark.parametrize(("share", "status"), [(0.9, "finished"), (1.1, "blow-up")])
def test_critical_mass_1d(share, status):
    density = keller_segel_1d.data(1, share * 4 * np.pi)
    solve(ff.shapes.interval(-6, 6, 100), KELLER_SEGEL, density, 20, boundary="free", status=status)


@pytest.mark.parametrize(("share", "status"), [(0.9, "finished"), (1.1, "blow-up")])
def test_critical_mass_2d(share, status):
    assert keeps_promises(keller_segel_2d.run(1, share * 8, 5, size=0.4)).status == status


def test_disc():
    missed = []
    for size in (0.21, 0.105):
        solution = solve(
            ff.shapes.disc(2, size=size),
            ff.Interaction(KERNEL),
            lambda x: np.exp(-r2(x)),
            1,
            boundary="free",
        )
        final, mass = solution.final, solution.final.mass
        start, decay = r2(final.reference), np.exp(-2 * mass)
        share = (1 - np.exp(-start)) / (1 - np.exp(-4))
        missed.append(
            np.linalg.norm(np.sqrt(r2(final.mesh.p)) - np.sqrt(share + (start - share) * decay))
            / np.sqrt(len(start))
        )
    first = np.exp(-r2(final.reference[:, final.mesh.t].mean(axis=1)))
    exact = 1 / (np.pi / mass + (1 / first - np.pi / mass) * decay)
    assert len(start) <= 1500 and not solution.history["remeshed"].any()
    assert cell_volumes(final.mesh) @ np.abs(final.density - exact) <= 1e-2 * mass
    assert missed[-1] < 1e-3 and order(missed) >= 1.8
    centres = [state.integrate(lambda x: x) for state in solution.states]
    assert centres[1] == pytest.approx(centres[0], abs=1e-8)


def test_the_square_becomes_a_uniform_disc(tmp_path):
    final = keeps_promises(aggregation_2d.main(tmp_path, size=0.25, t_end=2)).final
    points = lattice([-1.2, -1.2], [1.2, 1.2])
    assert l1_error(final, points, final.mass / np.pi * (r2(points) < 1)) <= 2e-2


def test_keller_segel_2d(tmp_path):
    solutions = keller_segel_2d.main(tmp_path)
    assert solutions[1, 1].final.density_at([0, 0]) == pytest.approx(0.5558, rel=1e-2)
    for C in (1, 20):
        start, later = keeps_promises(solutions[1, C]).states[:2]
        spreading = (later.integrate(r2) - start.integrate(r2)) / later.t
        assert spreading == pytest.approx(4 * start.mass - start.mass**2 / (2 * np.pi), rel=1e-3)
    heavy = solutions[1, 20]
    for t, peak, rel in [(0.03, 35.52, 0.02), (0.06, 85.02, 0.02), (0.09, 523.8, 0.05)]:
        assert heavy.at(t).density_at([0, 0]) == pytest.approx(peak, rel=rel)
    assert heavy.status == "blow-up" and heavy.final.t == pytest.approx(0.1044, rel=0.03)
    assert heavy.history["nodes"].max() <= 6000
    assert solutions[2, 20].status == "finished"


def test_keller_segel_m2():
    solution = keeps_promises(keller_segel_2d.run(2, 20, 3, size=0.3))
    points, zero = lattice([-4, -4], [4, 4]), jn_zeros(0, 1)[0]
    z = np.sqrt(r2(points) / 2)
    exact = solution.final.mass / (4 * np.pi * zero * j1(zero)) * j0(z) * (z < zero)
    assert solution.status == "finished"
    assert l1_error(solution.final, points, exact) <= 2e-2


@pytest.mark.slow
def test_a_large_bounded_peak_is_not_blow_up():
    energy = KELLER_SEGEL + ff.Diffusion(m=2, nu=1e-4)
    solution = solve(
        ff.shapes.interval(-5, 5, 80),
        energy,
        keller_segel_1d.data(1, 8 * np.pi),
        0.5,
        boundary="free",
    )
    assert solution.history["max_density"][-1] > 500 * solution.history["max_density"][0]


def test_a_ball_collapses_under_newtonian_attraction():
    gravity = ff.Interaction(ff.kernels.Power(-1) / (4 * np.pi))
    final = solve(ff.shapes.ball(1, size=0.3), gravity, 1.0, 0.5, boundary="free").final
    # ρ′ = ρ², so the density has doubled and the volume halved.
    radii = np.sqrt(r2(final.mesh.p[:, final.mesh.boundary_nodes()]))
    assert radii == pytest.approx(0.5 ** (1 / 3), rel=1e-2)
    assert final.density == pytest.approx(2, rel=3e-2)


def test_bumps():
    times, errors = reference("bumps")
    mesh = ff.shapes.rectangle((-2.5, -2.5), (2.5, 2.5), size=0.14)
    solution = solve(mesh, four_bumps.ENERGY, 0.5, 4, boundary="free", save_at=times)
    assert errors(solution).max() <= 3e-2


@pytest.mark.slow
def test_bumps_merge_into_one(tmp_path):
    final = keeps_promises(four_bumps.main(tmp_path, size=0.25)).final
    assert final.t == 25
    assert final.density_at([0, 0]) == pytest.approx(2.923, rel=0.02)
    assert np.sqrt(r2(final.mesh.p[:, final.mesh.boundary_nodes()])) == pytest.approx(1.5, rel=0.02)


@pytest.mark.slow
def test_a_faint_tail_is_swept_up_without_remeshing():
    solution = keeps_promises(aggregation_1d.run("implicit", 1, 10, remesh=False))
    assert len(solution.history["t"]) < 1000
    assert l1_error(solution.final, X, semicircle(1)(X)) <= 1e-3
