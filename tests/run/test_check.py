"""The fixed mesh beside the moving one: what it catches, and what it leaves alone."""

import math

import numpy as np
import pytest

import femflow as ff
from femflow._run import policy
from tests.reference import formulas
from tests.reference.cases import L_SHAPE, cap, l1_error, lattice, r2
from tests.support import keeps_promises, solve

LINE = ff.shapes.interval(-1.5, 1.5, 90)


def wells(height):
    return ff.Diffusion() + ff.Potential(lambda x: height * (x[0] ** 2 - 1) ** 2 + 4 * r2(x[1:]))


def right_well(x):
    return np.exp(-20 * (x[0] - 1) ** 2 - 4 * r2(x[1:])) + 1e-9


def left_share(state, middle=0.0):
    return state.integrate(lambda x: x[0] < middle) / state.mass


@pytest.mark.parametrize(
    ("height", "t_end", "options"),
    [
        (5, math.inf, {}),
        (15, math.inf, {}),
        (15, 1e7, {}),
        (15, 1e7, {"dt": 1e5}),
        (15, 1e7, {"tracers": [1.0], "scheme": "bdf2", "tol": 1e-4}),
    ],
)
def test_mass_crosses_a_barrier(height, t_end, options):
    """Gibbs's state has half of it in each well."""
    solution = keeps_promises(ff.solve(LINE, wells(height), right_well, t_end, **options))
    assert left_share(solution.final) == pytest.approx(0.5, abs=0.01) and not solution.warnings


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_mass_crosses_a_barrier_in_a_box(dim):
    mesh = formulas.block([-1.5] + [-0.3] * (dim - 1), [1.5] + [0.3] * (dim - 1), 0.1)
    final = ff.solve(mesh, wells(6), right_well, math.inf).final
    assert left_share(final) == pytest.approx(0.5, abs=0.02)


def test_a_colloid_escapes_at_kramers_rate_in_si_units():
    """The other well has (1 − exp(−2kt)) / 2, where 1 / k is the mean time to reach it."""
    length, diffusivity, height = 2e-7, 3e-12, 10.0
    x = lattice([-1.5], [1.5], 6000)[0]
    well, step = np.exp(-height * (x**2 - 1) ** 2), x[1] - x[0]
    rate = diffusivity / length**2 / (well[x > 0].sum() * (1 / well[abs(x) < 1]).sum() * step**2)
    potential = ff.Potential(lambda x: diffusivity * height * ((x[0] / length) ** 2 - 1) ** 2)
    times = np.array([0.01, 0.03, 0.1, 0.3, 1]) / rate
    mesh, terms = ff.shapes.interval(-3e-7, 3e-7, 120), ff.Diffusion(nu=diffusivity) + potential
    solution = solve(mesh, terms, lambda x: 1e18 * right_well(x / length), times[-1], save_at=times)
    shares = [left_share(solution.at(t)) for t in times]
    assert shares == pytest.approx((1 - np.exp(-2 * rate * times)) / 2, abs=0.008)


def test_no_wrong_step_is_shown():
    """Each step that the callback sees is within 1% of the mass of a fine fixed run's."""
    seen = []
    solution = ff.solve(LINE, wells(15), right_well, 1e6, callback=seen.append)
    assert solution.history["moving"][0] and "% out" in repr(solution)
    assert [state.t for state in seen] == solution.history["t"][1:].tolist()
    late = [state for state in seen if state.t > 1][::4]
    fine, times = ff.shapes.interval(-1.5, 1.5, 900), [state.t for state in late]
    truth = ff.solve(fine, wells(15), right_well, 1e6, motion="fixed", save_at=times)
    for state in late:
        assert left_share(state) == pytest.approx(left_share(truth.at(state.t)), abs=0.01)


def test_a_wave_gets_its_tail_back(monkeypatch):
    """The check's own density takes over, as the moving one has lost what pulls the front."""
    monkeypatch.setattr(policy, "at_start", lambda *_: None)
    case = formulas.fisher(0.15, t_end=40.0)
    solution = keeps_promises(case.solve(), closed=False)
    assert solution.history["moving"][[0, -1]].tolist() == [True, False]
    assert case.error(solution.final) < 0.02


@pytest.mark.parametrize(
    ("mesh", "options"),
    [
        (LINE, {"motion": "lagrangian"}),
        (LINE, {"remesh": False}),
        (ff.shapes.interval(0.3, 1.6, 60), {"boundary": "free"}),
        (ff.shapes.interval(0.3, 1.6, 60), {"boundary": {"left": "free"}}),
    ],
)
def test_a_mesh_that_must_move_is_warned_of_a_barrier(mesh, options):
    with pytest.warns(ff.FemflowWarning, match=r"moving mesh is wrong: at t = 1e\+07") as caught:
        solution = ff.solve(mesh, wells(15), right_well, 1e7, **options)
    assert len(caught) == 1 and solution.history["moving"].all()


def test_a_mesh_that_must_move_is_warned_of_a_corner():
    case = formulas.corner(2.0)
    with pytest.warns(ff.FemflowWarning, match="moving mesh is wrong.*Leave motion"):
        assert case.error(case.solve(motion="lagrangian").final) > 0.1
    assert case.error(case.solve().final) < 0.04


def test_a_barrier_between_shells():
    """Gibbs's state on a radius, with the well at r = 2 empty at first."""
    terms = ff.Diffusion() + ff.Potential(lambda x: 12 * ((x[0] - 1) ** 2 - 1) ** 2)
    mesh, r = ff.shapes.interval(0, 2.6, 130), lattice([0], [2.6], 2000)
    start = lambda x: np.exp(-48 * x[0] ** 2) + 1e-12  # noqa: E731
    final = ff.solve(mesh, terms, start, 1e6, symmetry="spherical").final
    gibbs = r[0] ** 2 * np.exp(-12 * ((r[0] - 1) ** 2 - 1) ** 2)
    assert left_share(final, 1.0) == pytest.approx(gibbs[r[0] < 1].sum() / gibbs.sum(), abs=0.01)


def test_a_pulled_wave_in_open_space_is_warned_of():
    terms, disc = (
        ff.Diffusion() + ff.Source(lambda rho: rho * (1 - rho)),
        ff.shapes.disc(4, size=0.5),
    )
    with pytest.warns(ff.FemflowWarning, match='moving mesh is wrong.*no "free"'):
        ff.solve(disc, terms, lambda x: np.exp(-r2(x)), 12, boundary="free")


def test_the_users_own_long_steps_are_no_fault_of_the_mesh():
    mesh, start = ff.shapes.interval(0, 1, 100), lambda x: 1 + 0.9 * np.cos(np.pi * x[0])
    for motion in ("auto", "lagrangian"):
        solution = solve(mesh, ff.Diffusion(), start, 0.2, dt=0.1, scheme="euler", motion=motion)
        assert solution.history["moving"].all() and not solution.warnings


@pytest.mark.slow
def test_a_fine_front_is_not_handed_over_to_a_slower_mesh():
    mesh, start = ff.shapes.interval(0, 1, 3200), lambda x: np.maximum(x[0] - 0.5, 0)
    assert solve(mesh, ff.Diffusion(2), start, 0.03, symmetry="axial").history["moving"].all()


def test_a_function_need_not_be_defined_where_the_moving_mesh_has_no_mass():
    def bowl(x):
        return np.where(np.abs(x[0]) < 1.5, x[0] ** 2, np.nan)

    mesh, terms = ff.shapes.interval(-1, 1, 50), ff.Diffusion(2) + ff.Potential(bowl)
    final = solve(mesh, terms, lambda x: (1 - x[0] ** 2) / 4, 20, boundary="free").final
    points, radius = lattice([-1], [1]), 0.5 ** (1 / 3)
    assert l1_error(final, points, np.maximum(radius**2 - points[0] ** 2, 0) / 2) < 2e-3


@pytest.mark.parametrize("steps", [3, 40, 150])
@pytest.mark.parametrize("boundary", ["wall", "free"])
@pytest.mark.filterwarnings("ignore:The moving mesh is wrong")
def test_a_checked_run_resumes_exactly(boundary, steps, tmp_path):
    run, count = (LINE, wells(15), right_well, 1e6), iter(range(10**6))
    whole = ff.solve(*run, boundary=boundary)
    ff.solve(
        *run, boundary=boundary, output=tmp_path / "a.pvd", callback=lambda _: next(count) > steps
    )
    resumed = ff.resume(tmp_path / "a.pvd", wells(15), 1e6)
    assert np.array_equal(resumed.history["energy"], whole.history["energy"])
    assert resumed.warnings == whole.warnings


def test_the_check_leaves_a_sound_run_as_it_was(monkeypatch):
    run = ff.shapes.polygon(L_SHAPE, size=0.12), ff.Diffusion(2), cap(1.5, 0.5, 0.4), 0.05
    checked = solve(*run)
    monkeypatch.setattr("femflow._run.check.Check.serves", staticmethod(lambda *_: False))
    assert np.array_equal(checked.final.density, solve(*run).final.density)
