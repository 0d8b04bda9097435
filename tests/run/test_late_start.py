"""The clock of a run that starts from a state, early or very late."""

import math

import numpy as np
import pytest

import femflow as ff

LINE, HEAT = ff.shapes.interval(0, 1, 10), ff.Diffusion()
STARTS = pytest.mark.parametrize("start", [pytest.param(0.3, marks=pytest.mark.slow), 1e6])
MOTIONS = pytest.mark.parametrize(
    "motion", ["fixed", pytest.param("lagrangian", marks=pytest.mark.slow)]
)


def even_state(t):
    """The density 1, at the time ``t``."""
    return ff.solve(LINE, HEAT, 1, t, motion="fixed").final


@STARTS
@pytest.mark.parametrize("motion", ["fixed", "lagrangian"])
def test_functions_get_the_users_time_and_frames_are_saved_at_it(start, motion):
    terms = HEAT + ff.Source(lambda t: 2 * (t - start))
    times = [start, start + 0.1, start + 0.7, start + 1.1]
    run = ff.solve(LINE, terms, even_state(start), times[-1], save_at=times, motion=motion)
    assert [state.t for state in run.states] == times
    assert run.history["t"][[0, -1]].tolist() == [times[0], times[-1]]
    assert run.history["mass"] == pytest.approx(1 + (run.history["t"] - start) ** 2, rel=5e-3)
    with pytest.raises(ff.InputError, match="No state was saved"):
        run.at(times[1] + 1e-4)


def test_a_time_is_hit_though_the_start_plus_its_age_is_another_float():
    start, t_end = 0.2, 0.9
    assert start + (t_end - start) != t_end
    assert ff.solve(LINE, HEAT, even_state(start), t_end).final.t == t_end


@STARTS
def test_fixed_steps_and_a_count_of_frames_run_from_the_start(start, capsys):
    run = ff.solve(LINE, HEAT, even_state(start), start + 1, dt=0.125, save_at=3, progress=True)
    assert run.history["t"] - start == pytest.approx(np.arange(9) / 8, abs=1e-9)
    assert [state.t - start for state in run.states] == pytest.approx([0, 0.5, 1], abs=1e-9)
    end = f"{start + 1:.10g}"
    shown = capsys.readouterr().err
    assert "  0%" in shown and "100%" in shown and f"t = {end} of {end} " in shown


@STARTS
@pytest.mark.parametrize("span", [1, pytest.param(1e-3, marks=pytest.mark.slow)])
def test_a_series_need_only_cover_the_stage_and_its_pulse_is_seen(start, span):
    rain = ff.TimeSeries(start + span * np.array([0, 0.5, 0.501, 0.502, 1]), [0, 0, 1e3, 0, 0])
    terms, t_end = HEAT + ff.Source(lambda t: rain(t) / span), start + span
    run = ff.solve(LINE, terms, even_state(start), t_end, save_at=[rain.times[1]])
    assert run.final.mass == pytest.approx(2, rel=5e-3)
    with pytest.raises(ff.InputError, match="must cover the whole run"):
        ff.solve(LINE, terms, even_state(start), t_end + span)


@STARTS
def test_data_may_jump_at_the_start_and_at_a_saved_time(start):
    stop = start + 0.4
    boundary = {"left": ff.Flux(lambda t: 1.0 * (start < t < stop))}
    run = ff.solve(LINE, HEAT, even_state(start), start + 1, boundary=boundary, save_at=[stop])
    assert [state.mass for state in run.states] == pytest.approx([1, 1.4, 1.4], rel=1e-6)
    assert np.diff(run.history["t"]).min() > 1e-8


@MOTIONS
def test_a_potential_its_gradient_and_a_field_get_the_users_time(motion):
    """All three hold the slope 1 only after t = 5, and the density then goes as exp(−x)."""
    field = ff.Field("c", boundary=lambda x, t: -x[0] * (t > 5))
    potential = ff.Potential(lambda x, t: x[0] * (t > 5), lambda x, t: 0 * x + (t > 5))
    for pull in potential, ff.Chemotaxis(field, production=0):
        final = ff.solve(LINE, HEAT + pull, even_state(6), 8, motion=motion).final
        assert final.density_at(0.5) == pytest.approx(np.exp(-0.5) / (1 - np.exp(-1)), rel=5e-3)


@STARTS
def test_a_steady_run_settles(start):
    boundary = {"left": ff.Value(lambda t: 3 - np.exp(start - t)), "right": ff.Value(1)}
    run = ff.solve(LINE, HEAT, even_state(start), math.inf, boundary=boundary)
    assert run.status == "steady" and run.final.t > start
    assert run.final.density_at(0.25) == pytest.approx(2.5, rel=1e-4)


@STARTS
def test_a_blow_up_is_timed_from_the_start(start):
    """ρ′ = ρ² blows up one unit of time after the density is 1."""
    terms = HEAT + ff.Source(lambda rho: rho**2)
    run = ff.solve(LINE, terms, even_state(start), start + 2, motion="fixed")
    assert run.status == "blow-up"
    assert run.final.t - start == pytest.approx(1, abs=0.02)
    assert (np.diff(run.history["t"]) > 0).all()


@pytest.mark.slow
@STARTS
def test_accuracy_is_met(start):
    def exact(x, t):
        return 1 + (t - start) * np.cos(np.pi * x[0]) / 2

    terms = HEAT + ff.Source(lambda x, t: np.cos(np.pi * x[0]) * (1 + np.pi**2 * (t - start)) / 2)
    run = ff.solve(LINE, terms, even_state(start), start + 1, accuracy=1e-5)
    x = np.linspace(0, 1, 1001)[None]
    assert run.error < 1e-5
    assert np.abs(run.final.density_at(x) - exact(x, start + 1)).mean() < 2e-5


@MOTIONS
def test_a_stage_from_a_loaded_state_is_stored_and_resumed(motion, tmp_path):
    start, first, second = 1e6, tmp_path / "first.pvd", tmp_path / "second.pvd"
    ff.solve(LINE, HEAT, 1, start, motion="fixed", output=first)
    growth = ff.TimeSeries([start, start + 2], [0, 2])
    terms = HEAT + ff.Source(lambda rho, t: growth(t) * rho)
    options = {"save_at": 3, "motion": motion}
    ff.solve(LINE, terms, ff.load(first).final, start + 1, output=second, **options)
    ff.resume(second, terms, start + 2)
    run = ff.load(second)
    ages = np.array([state.t for state in run.states]) - start
    assert ages.tolist() == [0, 0.5, 1, 1.5, 2]
    assert [state.mass for state in run.states] == pytest.approx(np.exp(ages**2 / 2), rel=0.02)
    assert run.history["t"][0] == start and (np.diff(run.history["t"]) > 0).all()
    assert 'timestep="1000001.5"' in second.read_text()


def test_a_probe_is_on_the_users_clock():
    start = 1e6
    terms = HEAT + ff.Source(lambda t: np.cos(t - start))
    run = ff.solve(LINE, terms, even_state(start), start + 1, probes={"middle": 0.5})
    ages = np.linspace(0, 1, 7)
    assert run.probes["middle"](start + ages) == pytest.approx(1 + np.sin(ages), rel=5e-3)
