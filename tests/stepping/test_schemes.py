"""Orders in time, step control, regularizers and failures."""

import numpy as np
import pytest

import femflow as ff
from femflow._stepping import chebyshev, linear
from tests.reference.cases import barenblatt, heat_mode, r2
from tests.support import keeps_promises, order, solve, unit_mesh


def front_error(dim, **options):
    """P1 holds Barenblatt's affine map exactly, so the error is that of the time steps."""
    density, radius = barenblatt(2, dim, 0.1)
    mesh = (
        ff.shapes.interval(-radius, radius, 6)
        if dim == 1
        else ff.shapes.disc(radius, size=radius / 8)
    )
    final = solve(
        mesh, ff.Diffusion(2), density, 1, boundary="free", regularizer=None, **options
    ).final
    return abs(np.sqrt(r2(final.mesh.p).max()) - barenblatt(2, dim, 0.1, 1)[1])


@pytest.mark.parametrize(
    ("scheme", "expected"), [("euler", 1), ("explicit", 1), ("bdf2", 2), ("crank-nicolson", 2)]
)
def test_order_in_time(scheme, expected):
    errors = [front_error(1, scheme=scheme, dt=dt) for dt in (0.02, 0.01, 0.005)]
    assert order(errors) == pytest.approx(expected, abs=0.1)
    assert errors[-1] < 0.2 * 0.005**expected


@pytest.mark.parametrize(
    ("scheme", "treatment", "expected"),
    [
        ("bdf2", "implicit", 2),
        ("bdf2", "explicit", 2),
        ("euler", "implicit-target", 1),
        ("euler", "implicit-source", 1),
    ],
)
def test_order_of_the_treatments(scheme, treatment, expected):
    energy = ff.Interaction(ff.kernels.Power(2), treatment)  # every distance decays as e^(−t)
    errors = [
        abs(
            solve(
                ff.shapes.interval(-0.5, 0.5, 8),
                energy,
                1.0,
                1,
                boundary="free",
                scheme=scheme,
                dt=dt,
            ).final.mesh.p.max()
            - 0.5 / np.e
        )
        for dt in (0.04, 0.02, 0.01)
    ]
    assert order(errors) == pytest.approx(expected, abs=0.15)


def test_the_error_follows_tol():
    errors = [front_error(1, tol=tol) for tol in (1e-4, 1e-6, 1e-8)]
    assert errors[0] < 1e-3 and errors[1] < errors[0] / 8 and errors[2] < errors[1] / 8


@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_default_takes_steps_with_no_matrix_and_a_named_scheme_does_not(dim, motion):
    mesh, points = unit_mesh(dim, 0.03 * dim), np.random.default_rng(0).random((dim, 500))
    for scheme in ("bdf2", "auto"):
        solution = solve(mesh, ff.Diffusion(), heat_mode(0), 0.05, motion=motion, scheme=scheme)
        error = np.abs(solution.final.density_at(points) - heat_mode(0.05)(points)).mean()
        assert error < 1e-3 * dim and (solution.stats["factorizations"] == 0) == (scheme == "auto")
    assert solution.stats["evaluations"] > 3 * solution.stats["steps"]


def test_the_finest_modes_of_a_moving_mesh_do_not_hold_its_steps_back():
    """At second order, a tenth of the tolerance takes ∛10 times the steps."""
    problem = ff.shapes.disc(1, size=0.1), ff.Diffusion(2), lambda x: 2 - r2(x), 0.1
    options = {"boundary": "free", "regularizer": None, "remesh": False}
    loose, tight = (ff.solve(*problem, tol=tol, **options).stats["steps"] for tol in (1e-5, 1e-6))
    assert tight / loose == pytest.approx(10 ** (1 / 3), rel=0.3)


@pytest.mark.parametrize("count", [2, 7, 90])
def test_chebyshev_stages_are_stable_and_of_second_order(count):
    z = -np.concatenate([[1e-2], np.linspace(0, 0.65 * (count**2 - 1), 500)])
    last = before = 0 * z
    for mu, nu, kappa, gamma, _ in chebyshev.coefficients(count):
        last, before = mu * last + nu * before + z * (kappa * (1 + last) + gamma), last
    assert abs(1 + last[0] - np.exp(z[0])) < 2e-7 and np.abs(1 + last).max() <= 1 + 1e-9


def test_a_huge_fixed_step_still_lowers_the_energy():
    final = solve(
        unit_mesh(2, 0.1), ff.Diffusion(3), heat_mode(0), 1e4, dt=5e3, scheme="euler"
    ).final
    assert final.density == pytest.approx(1, abs=0.02)


def test_an_unstable_explicit_run_raises_with_the_run_so_far():
    with pytest.raises(ff.SolverError, match="unstable with dt = 0.001") as caught:
        ff.solve(unit_mesh(1, 0.01), ff.Diffusion(), heat_mode(0), 1, scheme="explicit", dt=1e-3)
    assert keeps_promises(caught.value.solution).final.t < 1


@pytest.mark.parametrize("weighted", [False, True])
def test_regularizers_act_on_a_linear_mode_as_the_formula_says(weighted):
    eps, rho, k2, t = 0.05, 2.0, np.pi**2, 0.1
    scaled = eps if weighted else eps / rho
    rates = {
        "velocity": (0, k2 / (1 + scaled * k2)),
        "map": (scaled / (1 + scaled), k2 * (1 + scaled)),
    }
    for on, (left, rate) in rates.items():
        final = solve(
            unit_mesh(1, 0.01),
            ff.Diffusion(),
            lambda x: rho + 1e-3 * np.cos(np.pi * x[0]),
            t,
            regularizer=ff.Laplacian(eps, on, weighted),
            dt=1e-3,
        ).final
        amplitude = 2e3 * final.integrate(lambda x: np.cos(np.pi * x[0]))
        assert amplitude == pytest.approx(left + (1 - left) * np.exp(-rate * t), rel=1e-3)


def test_saved_times_are_hit_and_a_callback_stops_the_run():
    arguments = unit_mesh(1, 0.05), ff.Diffusion(), heat_mode(0), 0.3
    assert [s.t for s in solve(*arguments, dt=0.07, save_at=[0.1, 1e-9]).states] == [
        0,
        1e-9,
        0.1,
        0.3,
    ]
    assert len(solve(*arguments, save_at=7).states) == 7
    stopped = solve(*arguments, callback=lambda state: state.t > 0.1, status="stopped")
    assert stopped.history["t"][-2] <= 0.1 < stopped.final.t


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("way", ["scipy", "iterative"])
def test_every_linear_solver_gives_the_same_run(dim, way, monkeypatch):
    arguments = unit_mesh(dim, 0.15), ff.Diffusion(2), heat_mode(0), 0.02
    expected = solve(*arguments, dt=0.002).final
    monkeypatch.setattr(
        linear, *(("rslab", None) if way == "scipy" else ("ITERATIVE_FROM", {2: 0, 3: 0}))
    )
    assert solve(*arguments, dt=0.002).final.density == pytest.approx(expected.density, rel=1e-5)


def test_the_progress_bar_shows_when_asked(capsys):
    for wanted in (None, True):
        ff.solve(unit_mesh(1, 0.1), ff.Diffusion(), heat_mode(0), 0.1, progress=wanted)
        assert ("100%" in capsys.readouterr().err) == bool(wanted)
