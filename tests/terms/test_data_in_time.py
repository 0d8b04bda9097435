"""Steps land on a series' rows however it is called, and on a function's jumps."""

import math

import numpy as np
import pytest

import femflow as ff
from tests.support import solve, unit_mesh

LINE = unit_mesh(1, 1 / 16)


def pulse(at, width, end=math.inf, amount=1.0):
    """A triangle whose integral is the `amount`."""
    return ff.TimeSeries([0, at, at + width, at + 2 * width, end], [0, 0, amount / width, 0, 0])


def fed(flux, t_end, start=1.0, **options):
    options |= {"closed": False, "boundary": {"left": ff.Flux(flux)}}
    return solve(LINE, ff.Diffusion(), start, t_end, **options)


@pytest.mark.parametrize(("at", "width"), [(0.5, 1e-3), (10, 0.01), (1000, 1)])
@pytest.mark.parametrize("delay", [0, 77.0])
def test_a_steady_state_waits_for_the_last_row(at, width, delay):
    dose = pulse(at, width)
    flux = (lambda t: dose(t - delay) if t > delay else 0.0) if delay else dose
    assert fed(flux, math.inf, status="steady").final.mass == pytest.approx(2, rel=3e-3)


def test_a_series_that_is_made_at_each_call_settles():
    final = fed(lambda t: pulse(1, 1)(t), math.inf, status="steady").final
    assert final.mass == pytest.approx(2, rel=3e-3)


DAILY = pulse(0.3, 1e-5, 1.0)


@pytest.mark.parametrize(
    ("flux", "t_end", "pulses"),
    [
        (lambda t: DAILY(t % 1), 5, 5),
        (lambda t: DAILY(t % 0.4), 4, 10),
        (lambda t: DAILY((t + 1.7e3 + 0.9) % 1), 3, 3),
        (lambda t: DAILY(1 - t / 2), 2, 2),
        (lambda t: 2 * t * DAILY(t**2), 1, 1),
        pytest.param(lambda t: 3 * t**2 * DAILY(t**3), 1, 1, marks=pytest.mark.slow),
        (lambda t: pulse(0.3, 1e-5, 1.0)(t), 1, 1),
        (lambda x, t: DAILY(t + 0 * x[0]), 1, 1),
        (lambda t: DAILY(t % 1) + DAILY((t + 0.5) % 1), 2, 4),
    ],
)
def test_a_series_that_is_repeated_shifted_or_stretched(flux, t_end, pulses):
    assert fed(flux, t_end).final.mass == pytest.approx(1 + pulses, rel=5e-3)


HILL, HOURLY = pulse(1e-9, 0.5), ff.TimeSeries(range(24), np.arange(24) == 3)


@pytest.mark.parametrize(
    "flux",
    [
        lambda t: HILL(t % 24 - 6) if 6 < t % 24 < 7 else 0.0,
        pytest.param(lambda t: HOURLY(int(t) % 24), marks=pytest.mark.slow),
        lambda t: 1.0 * (6 < t % 24 < 7),
    ],
)
def test_an_hour_of_each_day(flux):
    assert fed(flux, 2400, dt=12.0).final.mass == pytest.approx(101, rel=1e-4)


@pytest.mark.slow
def test_a_series_with_more_periods_than_there_are_samples():
    final = fed(lambda t: DAILY(t % 1), 700, dt=10.0).final
    assert final.mass == pytest.approx(701, rel=1e-4)


@pytest.mark.parametrize("amount", [1e-12, 1e20])
def test_a_pulse_sets_the_scale_of_an_empty_start(amount):
    """The cosine series of a unit of mass at the left end, 0.05 later."""
    final = fed(pulse(0.7137, 1e-5, amount=amount), 0.7637, start=0.0).final
    waves = np.pi * np.arange(1, 20)
    assert final.mass == pytest.approx(amount, rel=0.01, abs=0)
    expected = 1 + 2 * np.exp(-0.05 * waves**2).sum()
    assert final.density_at(0.0) == pytest.approx(amount * expected, rel=0.02, abs=0)


@pytest.mark.parametrize("options", [{}, {"dt": 0.3}, {"scheme": "crank-nicolson"}, {"degree": 2}])
@pytest.mark.parametrize(
    "wave", [lambda t: 1 - 2 * (t // 1 % 2), lambda t: np.sign(np.sin(np.pi * t + 1e-300))]
)
def test_a_flux_that_switches_gives_the_mass_back(wave, options):
    solution = fed(wave, 6, start=2.0, save_at=[1, 2, 3, 4, 5], **options)
    assert [state.mass for state in solution.states] == pytest.approx([2, 3] * 3 + [2], abs=1e-9)


def test_the_surface_of_a_cycled_slab_follows_the_cosine_series():
    boundary = {"right": ff.Flux(lambda t: 1 - 2 * (t // 1 % 2))}
    options = {"boundary": boundary, "save_at": [1], "closed": False}
    state = solve(LINE, ff.Diffusion(nu=0.3), 2.0, 3, **options).at(1)
    k = np.pi * np.arange(1, 50)
    surface = 3 + (1 / 3 - (2 / k**2 * np.exp(-0.3 * k**2)).sum()) / 0.3
    assert state.density_at(1.0) == pytest.approx(surface, abs=0.005)


@pytest.mark.slow
def test_more_switches_than_there_are_samples():
    solution = fed(lambda t: 1.0 * (t % 1 < 0.3), 500, dt=5.0)
    assert solution.final.mass == pytest.approx(151, rel=1e-9)


@pytest.mark.parametrize("start", [0.0, 1e-6, 1e-30])
def test_a_source_that_is_switched_on_late(start):
    terms = ff.Diffusion() + ff.Source(lambda t: 1.0 * (t > 10))
    assert solve(LINE, terms, start, 100, closed=False).final.mass == pytest.approx(90, rel=1e-5)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_moving_mesh_takes_each_side_of_a_jump(dim):
    """A drift and a pull that turn round, and growth that stops, all at odd times."""
    way = np.eye(dim)[:, :1]
    terms = ff.Drift(lambda t: way * (1 if t < 0.437 else -2))
    terms += ff.Potential(lambda x, t: x[0] * (t > 0.611))
    terms += ff.Source(lambda t, rho: rho * (t < 0.253))
    mesh = unit_mesh(dim, 0.2)
    final = solve(mesh, terms, 1.0, 1, boundary="free", closed=False).final
    assert final.mass == pytest.approx(np.exp(0.253), rel=1e-5)
    centre = 0.5 + 0.437 - 2 * 0.563 - 0.389
    assert final.integrate(lambda x: x[0]) / final.mass == pytest.approx(centre, abs=1e-6)


def test_a_run_resumes_exactly_from_a_jump(tmp_path):
    terms = ff.Diffusion() + ff.Potential(lambda x, t: x[0] * (t >= 0.5))
    run, options = (LINE, terms, 1.0, 1), {"save_at": 3, "motion": "fixed"}
    whole = ff.solve(*run, **options)
    ff.solve(*run, **options, output=tmp_path / "a.pvd", callback=lambda state: state.t >= 0.5)
    resumed = ff.resume(tmp_path / "a.pvd", terms, 1)
    assert resumed.final.density == pytest.approx(whole.final.density, rel=1e-10)


def test_an_edge_that_only_moves_is_no_jump():
    terms = ff.Diffusion() + ff.Source(lambda x, t: 1.0 * (x[0] < t))
    solution = solve(unit_mesh(2, 0.05), terms, 1.0, 1, closed=False, dt=0.1)
    assert solution.stats["steps"] < 15  # it meets 40 columns of nodes
