"""Probes: their values against formulas, their files, and their errors."""

import csv
import math
import pickle

import numpy as np
import pytest
from scipy.special import erfc, exp1

import femflow as ff
from femflow._results.probes import ProbeRecord
from tests.reference.cases import barenblatt, heat_mode, r2
from tests.support import unit_mesh

RADII = 5.0, 20.0, 60.0


def pumped(mesh, probes, **options):
    """A well of radius 0.1 takes 0.01 m³/s from an aquifer with T = 1e-3 m²/s and S = 1e-4."""
    well = ff.Flux(-0.01 / (2 * np.pi * 0.1))
    terms, options = ff.Diffusion(nu=1e-3), options | {"storage": 1e-4, "probes": probes}
    return ff.solve(mesh, terms, 100.0, 1e4, boundary={"left": well}, symmetry="axial", **options)


def test_three_wells_have_theis_s_drawdown_and_add_no_step():
    mesh = ff.shapes.interval(0, 1, 200)
    mesh = type(mesh)(0.1 * 3e4**mesh.p, mesh.t).with_boundaries({"left": lambda x: x[0] < 0.1001})
    solution = pumped(mesh, {f"r = {r}": r for r in RADII} | {"rate": "left"})
    t = np.geomspace(100, 1e4, 200)
    for r in RADII:
        theis = 0.01 / (4 * np.pi * 1e-3) * exp1(r**2 * 1e-4 / (4 * 1e-3 * t))
        assert 100 - solution.probes[f"r = {r}"](t) == pytest.approx(theis, rel=1e-2)
    assert solution.probes["rate"](t) == pytest.approx(-0.01)
    assert solution.stats == pumped(mesh, None).stats
    assert not any("probe" in column for column in solution.history)


@pytest.mark.parametrize(("motion", "degree"), [("lagrangian", 1), ("fixed", 1), ("fixed", 3)])
def test_a_point_follows_a_decaying_mode_between_the_steps(motion, degree):
    mesh, point = unit_mesh(2, 0.04 * degree), np.array([0.1, 0.3])
    options = {"motion": motion, "degree": degree, "probes": {"p": point}}
    solution = ff.solve(mesh, ff.Diffusion(), heat_mode(0), 0.1, **options)
    t = np.linspace(0, 0.1, 41)
    exact = [heat_mode(time)(point) for time in t]
    assert solution.probes["p"](t) == pytest.approx(exact, rel=5e-3 if degree == 1 else 3e-4)
    assert solution.probes["p"](0.1) == pytest.approx(solution.final.density_at(point), rel=1e-12)


@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
def test_a_front_arrives_when_barenblatt_s_does(motion):
    start, radius = barenblatt(3, 1, 0.1)
    late, place = barenblatt(3, 1, 0.1, 29)[0], 1.5 * radius
    mesh = ff.shapes.interval(-4 * radius, 4 * radius, 120)
    solution = ff.solve(mesh, ff.Diffusion(3), start, 29, motion=motion, probes={"p": place})
    arrival = 1.5**4 - 1
    assert solution.probes["p"](0.9 * arrival) == 0 < solution.probes["p"](1.1 * arrival)
    assert solution.probes["p"](29) == pytest.approx(late(np.array([[place]]))[0], rel=1e-2)


def test_a_flux_and_a_subdomain_s_mass_are_those_of_a_soaking_half_line():
    mesh = ff.shapes.interval(0, 8, 400).with_subdomains({"deep": lambda x: x[0] > 1})
    probes = {"in": ff.Probe("left"), "deep": "deep"}
    solution = ff.solve(
        mesh, ff.Diffusion(), 0.0, 1.0, boundary={"left": ff.Value(1)}, probes=probes
    )
    t = np.linspace(0.3, 1, 15)
    deep = 2 * np.sqrt(t / np.pi) * np.exp(-1 / (4 * t)) - erfc(1 / (2 * np.sqrt(t)))
    assert solution.probes["in"](t) == pytest.approx((np.pi * t) ** -0.5, rel=1e-2)
    assert solution.probes["deep"](t) == pytest.approx(deep, rel=1e-2)


def test_a_probe_may_be_of_one_species_or_of_a_field():
    """a turns into b at the rate 1, and the field c = b / 2 is even."""
    mesh = unit_mesh(1, 0.1).with_subdomains({"half": lambda x: x[0] < 0.5})
    c = ff.Field("c", decay=2.0)
    terms = {
        "a": ff.Diffusion() + ff.Source(lambda a: -a),
        "b": ff.Diffusion() + ff.Source(lambda a: a) + ff.Chemotaxis(c, chi=1e-3),
    }
    probes = {name: ff.Probe(0.3, of=name) for name in "abc"}
    probes |= {"sum": 0.3, "c in half": ff.Probe("half", of=c), "a in half": ff.Probe("half", "a")}
    found = ff.solve(mesh, terms, {"a": 1.0, "b": 0.0}, 1.0, probes=probes, tol=1e-6).probes
    a = math.exp(-0.7)
    expected = {"a": a, "b": 1 - a, "c": (1 - a) / 2, "sum": 1, "c in half": (1 - a) / 4}
    for name, value in (expected | {"a in half": a / 2}).items():
        assert found[name](0.7) == pytest.approx(value, rel=1e-3)


@pytest.mark.slow
def test_a_probe_lasts_through_remeshings_and_a_handover():
    """By the end the blob has filled the L evenly."""
    outline = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    mesh = ff.shapes.polygon(outline, size=0.1).with_subdomains({"arm": lambda x: x[1] > 1})

    def blob(x):
        return np.maximum(1 - 8 * r2(x - [[1.5], [0.5]]), 0)

    probes = {"far": (0.5, 1.8), "arm": "arm"}
    solution = ff.solve(mesh, ff.Diffusion(2), blob, 300.0, probes=probes)
    assert solution.history["remeshed"].any() and solution.probes["far"](1.0) == 0
    assert solution.probes["far"](300) == pytest.approx(np.pi / 48, rel=2e-2)
    assert solution.probes["arm"](300) == pytest.approx(np.pi / 48, rel=5e-2)


def test_the_interpolation_is_of_high_order_and_stops_at_a_jump():
    times = np.append(np.linspace(0, 1, 11), 1 + np.geomspace(1e-6, 1, 40))

    def curve(t):
        return np.where(t <= 1, np.exp(-t), 3 + np.sin(t))

    record = ProbeRecord("p", times, curve(times), np.zeros(len(times), bool))
    t = np.linspace(0.005, 1.995, 200)
    assert record(t) == pytest.approx(curve(t), abs=5e-5)  # straight lines are 1e-2 out
    assert record(t.reshape(20, 10)).shape == (20, 10) and np.ndim(record(0.5)) == 0


def test_probes_are_stored_resumed_and_stay_text(tmp_path):
    names = "=1+1", 'a,"b"', "Brunnen ü", "t"
    run = unit_mesh(1, 0.05), ff.Diffusion(), heat_mode(0), 0.1
    options = {"probes": {name: 0.1 * k for k, name in enumerate(names)}, "motion": "fixed"}
    whole, path = ff.solve(*run, **options), tmp_path / "run.pvd"
    ff.solve(*run, **options, output=path, callback=lambda state: state.t > 0.02)
    resumed = ff.resume(path, ff.Diffusion(), 0.1)
    for solution in (resumed, ff.load(path), pickle.loads(pickle.dumps(resumed))):
        for name in names:
            assert solution.probes[name].values == pytest.approx(whole.probes[name].values)
    with (tmp_path / "run_frames" / "probes.csv").open(encoding="utf-8", newline="") as file:
        titles, *rows = csv.reader(file)
    assert titles == ["t", "'=1+1", *names[1:]]
    assert np.array(rows, float)[:, 2] == pytest.approx(whole.probes[names[1]].values)
    assert len(resumed.plot(tmp_path / "a.png").axes[-1].lines) == len(names)
    assert len(resumed.probes["t"].plot(tmp_path / "b.png").axes[0].lines) == 1


def test_probes_of_other_sizes_are_drawn_apart(tmp_path):
    """A head of 20 m, a flux of litres a second, and a mass of thousands of cubic metres."""
    land = ff.shapes.interval(0, 1e3, 20).with_subdomains({"all": lambda x: x[0] > 0})
    probes = {"near": 100.0, "river": "left", "held": "all", "far": 900.0}
    options = {"boundary": {"left": ff.Value(21)}, "probes": probes}
    solution = ff.solve(land, ff.Diffusion(), 20, 1e5, **options)
    for figure in solution.probes.plot(tmp_path / "a.png"), solution.plot(tmp_path / "b.png"):
        labels = [[line.get_label() for line in ax.lines] for ax in figure.axes[-3:]]
        assert labels == [["held"], ["near", "far"], ["river"]]


def test_times_off_the_path_of_the_run_are_refused():
    options = {"boundary": {"left": ff.Value(1)}, "probes": {"p": 1.0}, "save_at": [0.5]}
    solution = ff.solve(unit_mesh(1, 0.02), ff.Diffusion(), 0.0, math.inf, **options)
    record = solution.probes["p"]
    assert record(0.4) == pytest.approx(1 - 4 / np.pi * np.exp(-0.1 * np.pi**2), rel=5e-3)
    assert record(solution.final.t) == pytest.approx(1)
    with pytest.raises(ff.InputError, match="t = 2, but by then.*leapt.*save_at"):
        record(2.0)
    with pytest.raises(ff.InputError, match="t = -1, but the run went from 0"):
        record([0.1, -1])
    with pytest.raises(ff.InputError, match="Unknown probe 'q'.*'p'"):
        solution.probes["q"]


@pytest.mark.parametrize(
    ("probes", "message"),
    [
        ({"p": (1.5, 0.5)}, r"'p' is at \(1.5, 0.5\), which is 0.5 outside"),
        ({"p": 0.5}, "have 2 coordinates"),
        ({"p": (np.nan, 0)}, "not one finite point"),
        ({"p": "outlet"}, "'p': Unknown subdomain or boundary 'outlet'.*'left'"),
        ({"p": ff.Probe((0, 0), of="u")}, "Unknown species or field 'u'"),
        ({3: (0, 0)}, "name is 3"),
        ([(0, 0)], "each probe needs a name"),
    ],
)
def test_a_bad_probe_is_refused_before_anything_is_written(probes, message, tmp_path):
    with pytest.raises(ff.InputError, match=message):
        ff.solve(unit_mesh(2, 0.2), ff.Diffusion(), 1, 1, probes=probes, output=tmp_path / "a.pvd")
    assert not any(tmp_path.iterdir())


def test_a_probe_may_be_on_a_curved_wall_or_far_out_in_open_space():
    probes = {"wall": (math.cos(0.1), math.sin(0.1))}
    solution = ff.solve(ff.shapes.disc(1, size=0.3), ff.Diffusion(), 2.0, 0.1, probes=probes)
    assert solution.probes["wall"](0.1) == pytest.approx(2)
    line = ff.shapes.interval(-1, 1, 20)
    free = ff.solve(
        line, ff.Diffusion(2), lambda x: 1 - x[0] ** 2, 0.1, boundary="free", probes={"p": 9}
    )
    assert free.probes["p"](0.1) == 0


@pytest.mark.parametrize("level", [100, 1e5])
def test_a_small_disturbance_is_followed_between_exact_steps(level):
    line, times = ff.shapes.interval(0, 1, 40), np.linspace(0.02, 0.3, 8)
    start = lambda x: level + np.cos(np.pi * x[0])  # noqa: E731
    run = ff.solve(line, ff.Diffusion(), start, 0.3, motion="fixed", probes={"end": 0.0})
    assert run.probes["end"](times) - level == pytest.approx(np.exp(-(np.pi**2) * times), abs=0.01)
