"""Data in time: `TimeSeries`, short pulses, and functions that may be meant for the time."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline, interp1d

import femflow as ff
from tests.support import solve, unit_mesh

LINE = unit_mesh(1, 0.05)


def spike(start, width, end=1.0):
    """A triangle whose integral is 1."""
    return ff.TimeSeries([0, start, start + width / 2, start + width, end], [0, 0, 2 / width, 0, 0])


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    "place", [lambda s: {"boundary": {"left": ff.Flux(s)}}, lambda s: {"source": s}]
)
@pytest.mark.parametrize("wrapped", [False, True])
def test_no_step_leaps_over_a_change_in_a_series(wrapped, place, dt):
    series = spike(0.6137, 1e-6)
    options = place((lambda x, t: series(t) + 0 * x[0]) if wrapped else series)
    terms = ff.Diffusion() + ff.Source(options.pop("source", 0))
    final = solve(LINE, terms, 1.0, 1, closed=False, dt=dt, **options).final
    assert final.mass == pytest.approx(2, rel=3e-3)


def test_a_series_is_linear_between_its_rows():
    wind = ff.TimeSeries([0, 1, 3], [[0, 0], [1, 0], [1, -2]])
    assert wind(2) == pytest.approx([1, -1])
    disc = ff.shapes.disc(1, size=0.3)
    final = solve(disc, ff.Drift(wind), 1.0, 3, closed=False, boundary="free").final
    assert final.integrate(lambda x: x) / final.mass == pytest.approx([2.5, -2], abs=2e-3)


@pytest.mark.parametrize("start", np.random.default_rng(0).uniform(0, 0.997, 12))
def test_a_pulse_of_a_400th_of_the_run_is_seen_wherever_it_falls(start):
    wall = {"left": ff.Flux(lambda t: 400.0 * (start <= t < start + 1 / 400))}
    final = solve(unit_mesh(1, 0.025), ff.Diffusion(), 1.0, 1, closed=False, boundary=wall).final
    assert final.mass == pytest.approx(2, rel=3e-3)


@pytest.mark.parametrize("table", [ff.TimeSeries, lambda *rows: lambda t: np.interp(t, *rows)])
def test_one_high_day_in_a_year_of_hours(table):
    hours, k = np.arange(365 * 24 + 1) * 3600.0, (np.arange(2000) + 0.5) * np.pi / 0.05
    values, modes, fade = np.ones_like(hours), 0 * k, np.exp(-1e-9 * k * k * 3600)
    values[340 * 24 : 341 * 24] = 100
    for slope in np.diff(values)[340 * 24 - 2 :] / 3600:
        modes = modes * fade - slope * (1 - fade) / (1e-9 * k * k)
    mesh, side = ff.shapes.interval(0, 0.05, 100), {"left": ff.Value(table(hours, values))}
    final = solve(mesh, ff.Diffusion(nu=1e-9), 1.0, hours[-1], closed=False, boundary=side).final
    assert final.density_at(0.05) == pytest.approx(1 + (40 / k * modes) @ np.sin(0.05 * k), 5e-3)


def test_a_series_is_stored_with_the_run(tmp_path):
    path, wall = tmp_path / "run.pvd", {"left": ff.Flux(spike(0.7, 1e-4))}
    ff.solve(LINE, ff.Diffusion(), 1.0, 0.5, boundary=wall, output=path)
    with pytest.raises(ff.InputError, match="TimeSeries, up to t = 0.5, is not the stored"):
        ff.resume(path, ff.Diffusion(), 1, boundary={"left": ff.Flux(spike(0.3, 1e-4))})
    with pytest.raises(ff.InputError, match="has no value at t = 1.0"):
        ff.resume(path, ff.Diffusion(), 2)
    assert ff.resume(path, ff.Diffusion(), 1).final.mass == pytest.approx(2, rel=3e-3)


@pytest.mark.parametrize(
    ("times", "values", "t_end", "message"),
    [
        ([0, 2, 1], [1, 2, 3], 1, "must rise, but row 2 has 1 after 2"),
        ([0, 1, 1], [1, 2, 3], 1, "must rise"),
        ([0, 1, 2], [1, np.nan, 3], 1, "the value nan in row 1"),
        ([0, np.nan, 2], [1, 2, 3], 1, "the time nan in row 1"),
        ([0, 1], [1, 2, 3], 1, "shape"),
        ([0, 1], [1, 2], 1.001, "has no value at t = 1.00"),
        ([0, 1], [1, 2], math.inf, "has no value at t"),
        ([0.5, 1], [1, 2], 1, "has no value at t = 0"),
        ([0, 0.5, 0.501, 0.502, 1], [1, 1, -1, 1, 1], 1, "cannot be negative"),
    ],
)
def test_a_bad_series_is_refused_before_anything_is_written(
    tmp_path, times, values, t_end, message
):
    with pytest.raises(ff.InputError, match=message):
        side = ff.Value(ff.TimeSeries(times, values))
        ff.solve(LINE, ff.Diffusion(), 1.0, t_end, boundary=side, output=tmp_path / "run.pvd")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "given",
    [interp1d([0, 3], [1, 4]), CubicSpline([0, 3], [1, 4]), lambda time: 1 + time, lambda t: 1 + t],
)
def test_a_function_that_may_be_meant_for_the_time_says_what_it_gets(given, recwarn):
    run = ff.solve(LINE, ff.Diffusion(), 1.0, 3, boundary={"left": ff.Value(given)})
    gets_time = getattr(given, "__code__", None) and given.__code__.co_varnames == ("t",)
    assert run.final.density_at(0.0) == pytest.approx(4 if gets_time else 1)
    assert ["position" in str(own.message) for own in recwarn] == ([] if gets_time else [True])


def test_a_series_may_hold_its_last_value_for_ever(tmp_path):
    ends = {"left": ff.Value(ff.TimeSeries([0, 1, math.inf], [1, 2, 2]))}
    ff.solve(LINE, ff.Diffusion(), 1.0, 0.5, boundary=ends, output=tmp_path / "a.pvd")
    solution = ff.resume(tmp_path / "a.pvd", ff.Diffusion(), math.inf)
    assert solution.status == "steady" and solution.final.density == pytest.approx(2, abs=1e-5)
    with pytest.raises(ff.InputError, match="time inf in row 2"):
        ff.TimeSeries([0, 1, math.inf], [1, 2, 3])
