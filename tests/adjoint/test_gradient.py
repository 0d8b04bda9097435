"""What users see of gradients: formulas, their own numbering, memory, and what is refused."""

import math
import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
import skfem
from scipy.optimize import check_grad, minimize

import femflow as ff
from femflow._adjoint import rerun, steps
from femflow._adjoint.checkpoints import backwards
from tests.adjoint.cases import KINDS, TRANSIENT, line, plate, sloping, wave


def cosine(x):
    return np.cos(np.pi * x[0])


def test_a_mode_of_the_heat_equation_in_si_units():
    """∫ cos ρ is (L a / 2) e^(−λ M t), with λ = D π² / L², in a bar far from the origin."""
    length, diffusivity, amplitude, t = 300.0, 2e-9, 4e-7, 5e12
    bar = ff.shapes.interval(5e6, 5e6 + length, 100)
    mode = cosine((bar.p - 5e6) / length)
    terms = ff.Diffusion(nu=diffusivity)
    run = ff.solve(bar, terms, amplitude * (2 + mode), t, motion="fixed")
    decay = diffusivity * (np.pi / length) ** 2 * t
    value = length * amplitude / 2 * np.exp(-decay)
    assert run.gradient("mobility", final=mode).sum() == pytest.approx(-decay * value, rel=2e-3)
    assert run.gradient("density", final=mode) @ mode == pytest.approx(value / amplitude, rel=2e-3)


@pytest.mark.parametrize(("term", "factor"), [(ff.Potential, -1), (ff.Source, 1 / np.pi**2)])
def test_a_run_that_stands_still_is_taken_in_shorter_steps(term, factor):
    """One long step serves the run itself, but would make the response a fifth too small."""
    mesh = ff.shapes.interval(0, 1, 50)
    run = ff.solve(mesh, ff.Diffusion() + term(np.zeros(51)), 1.0, 0.15)
    slope = run.gradient(term.label, final=cosine) @ cosine(mesh.p)
    assert run.stats["steps"] < 3
    assert slope == pytest.approx(-factor * np.expm1(-0.15 * np.pi**2) / 2, rel=5e-3)


def test_a_steady_run_takes_no_steps_again(monkeypatch):
    """The flux through layers in series is q = 1 / Σ (h / M), so ∂q/∂M is q² h / M²."""
    mesh = line()
    sizes, mobility = np.abs(np.diff(mesh.p[0, mesh.t], axis=0))[0], np.geomspace(1e-9, 1e-5, 24)
    options = {"boundary": {"left": ff.Value(1), "right": ff.Value(0)}, "mobility": mobility}
    run = ff.solve(mesh, ff.Diffusion(), 0, math.inf, probes={"in": ff.Probe("left")}, **options)
    monkeypatch.delattr(rerun.Rerun, "_after")
    gradient = run.gradient("mobility", probes={"in": (math.inf, 1)})
    assert gradient == pytest.approx(sizes / (mobility * (sizes / mobility).sum()) ** 2, rel=1e-5)


def test_a_steady_run_holds_its_mass(monkeypatch):
    """Boltzmann's density is mass × e^(−V) / Z, so the mean f̄ moves by −(f − f̄) ρ w δV."""
    mesh = ff.shapes.interval(0, 1, 100)
    x, weights = mesh.p[0], np.r_[0.5, np.ones(99), 0.5] / 100
    run = ff.solve(mesh, ff.Diffusion() + ff.Potential(2 * x), 3.0, math.inf)
    monkeypatch.delattr(rerun.Rerun, "_after")
    shares = weights * np.exp(-2 * x) / (weights @ np.exp(-2 * x))
    expected = -3 * shares * (x - shares @ x)
    assert run.gradient("potential", final=x) == pytest.approx(expected, abs=0.01 * expected.max())
    assert run.gradient("density", final=x) == pytest.approx(weights * (shares @ x), rel=1e-3)


@pytest.mark.parametrize("wrt", KINDS)
def test_scipy_s_check_passes_in_the_user_s_numbering(wrt):
    """The mesh has an unused node and a repeated cell, which femflow drops."""
    square = ff.shapes.rectangle((0, 0), (1, 1), size=0.5)
    points, cells = np.c_[[9, 9], square.p], 1 + np.c_[square.t[:, 0], square.t]
    mesh = skfem.MeshTri(points, cells)
    random = np.random.default_rng(0)
    data = {kind: random.uniform(1, 1.5, len(points.T)) for kind in KINDS}
    data["mobility"] = random.uniform(1, 2, len(cells.T))

    def run(values):
        given = data | {wrt: values}
        terms = ff.Diffusion(2) + ff.Potential(given["potential"]) + ff.Source(given["source"])
        return ff.solve(mesh, terms, given["density"], 0.04, mobility=given["mobility"], dt=0.02)

    gradient = run(data[wrt]).gradient(wrt, final=sloping)
    error = check_grad(
        lambda values: run(values).final.integrate(sloping),
        lambda _: gradient,
        data[wrt],
        epsilon=1e-5,
    )
    assert error < 1e-3 * np.linalg.norm(gradient)


def test_several_species():
    terms = {"u": ff.Diffusion() + ff.Source(np.ones(25)), "v": ff.Diffusion(2)}
    solve = partial(
        ff.solve, line(), terms, {"u": cosine(line().p) + 1, "v": sloping}, 0.1, dt=0.05
    )
    apart, shared = solve(), solve(mobility=np.ones(24))
    each = apart.gradient("mobility", final=sloping)
    assert shared.gradient("mobility", final=sloping) == pytest.approx(each["u"] + each["v"])
    assert [*apart.gradient("source", final=1)] == ["u"]
    by_start = apart.gradient("density", final={"v": 2})
    assert not by_start["u"].any() and by_start["v"].sum() == pytest.approx(2)


@pytest.mark.parametrize("name", ["trapezoidal", "only pressure"])
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_checkpoints_change_nothing(name, monkeypatch):
    case = TRANSIENT[name]
    solution = case.solve(case.data())
    at_once = case.gradient(solution, "mobility")
    monkeypatch.setattr(rerun, "MEMORY", 1)
    monkeypatch.setattr("femflow._adjoint.stabilised._BLOCK", 2)
    assert case.gradient(solution, "mobility") == pytest.approx(at_once, rel=1e-9)


def test_checkpoints_keep_few_states():
    class State(int):
        alive = most = made = 0

        def __init__(self, _):
            State.alive, State.made = State.alive + 1, State.made + 1
            State.most = max(State.most, State.alive)

        def __del__(self):
            State.alive -= 1

    records = backwards(lambda n: (after := State(n + 1), lambda: after), State(0), 10_000, 10)
    assert [*map(int, records)] == [*range(10_000, 0, -1)]
    assert State.most < 60 and State.made < 5 * 10_000


@pytest.mark.slow
def test_memory_is_bounded_in_a_long_run(monkeypatch):
    mesh, count = ff.shapes.interval(0, 1, 2000), 1000
    terms = ff.Diffusion() + ff.Potential(mesh.p[0])
    solution = ff.solve(mesh, terms, 1.0, 0.1, dt=0.1 / count)
    ff.solve(mesh, terms, 1.0, 0.1, dt=0.05).gradient("potential", final=1)  # which compiles
    monkeypatch.setattr(rerun, "MEMORY", 2**22)
    tracemalloc.start()
    solution.gradient("potential", final=sloping)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * 8 * 2000 * count


def test_later_changes_to_the_user_s_arrays_do_not_matter():
    case = TRANSIENT["porous"]
    solution = case.solve(data := case.data(), dt=0.05)
    before = case.gradient(solution, "mobility")
    for values in data.values():
        values *= 2
    assert np.array_equal(case.gradient(solution, "mobility"), before)


def test_a_solution_without_its_functions(tmp_path):
    terms, path = ff.Diffusion() + ff.Source(lambda x: x[0]), tmp_path / "run.pvd"
    solution = ff.solve(line(), terms, 1, 0.1, dt=0.05, motion="fixed", output=path)
    assert solution.gradient("source", final=1).sum() == pytest.approx(0.1)
    for bare in pickle.loads(pickle.dumps(solution)), ff.load(path), ff.resume(path, terms, 0.2):
        with pytest.raises(ff.InputError, match="loaded, resumed, copied or pickled"):
            bare.gradient("source", final=1)


@pytest.mark.parametrize("t_end", [0.1, math.inf])
def test_a_function_that_has_changed_since_the_run(t_end):
    rate = 1.0
    terms = ff.Diffusion() + ff.Source(lambda rho: 2 - rate * rho)
    solution = ff.solve(line(), terms, 1, t_end, motion="fixed")
    rate = 1.1
    with pytest.raises(ff.InputError, match="does not repeat itself"):
        solution.gradient("source", final=1)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"wrt": "porosity"}, "Unknown wrt 'porosity'. Use one of: 'mobility'"),
        ({"motion": "lagrangian"}, {}, 'motion="fixed"'),
        ({"scheme": "explicit"}, {}, 'scheme="euler"'),
        ({}, {"wrt": "potential"}, r"Add ff.Potential\(values\).* 25 nodes"),
        ({}, {"wrt": "source"}, "terms have no Source"),
        ({"mobility": sloping}, {}, "is a function or a raster.* 24 cells"),
        ({"density": np.ones(24)}, {"wrt": "density"}, "given for the 24 cells"),
        ({}, {"final": None}, "nothing to differentiate"),
        ({}, {"final": np.ones(7)}, "final has 7 values"),
        ({}, {"final": "x"}, "Give real numbers"),
        ({}, {"final": {"u": 1}}, "Unknown species"),
        ({}, {"final": lambda x: x[0] * np.nan}, "final is nan"),
        ({}, {"probes": ["at"]}, "Give a dict"),
        ({}, {"probes": {"well": (0, 1)}}, "Unknown probe 'well'"),
        ({}, {"probes": {"at": 0.1}}, "Give a pair"),
        ({}, {"probes": {"at": ([0, 0.1], [1, 2, 3])}}, "a weight for each time"),
        ({}, {"probes": {"at": (0.1, np.nan)}}, "has the weight nan"),
        ({}, {"probes": {"at": (math.inf, 1)}}, "Give times within it"),
    ],
)
def test_bad_input(options, arguments, message):
    options = {"density": sloping, "motion": "fixed", "probes": {"at": 0.5}, "dt": 0.05} | options
    solution = ff.solve(line(), ff.Diffusion(), t_end=0.1, **options)
    with pytest.raises(ff.InputError, match=message):
        solution.gradient(**{"wrt": "mobility", "final": 1} | arguments)


def test_a_probe_at_a_fitted_front_is_warned_of():
    mesh = plate(0.07)
    cap = np.maximum(0, 1 - ((mesh.p - 0.4) ** 2).sum(axis=0) / 0.06)
    probes = {"front": (0.8, 0.4)}
    run = ff.solve(mesh, ff.Diffusion(2), cap, 0.03, motion="fixed", probes=probes)
    with pytest.warns(ff.FemflowWarning, match="'front' is read at a front"):
        run.gradient("mobility", probes={"front": (np.linspace(0, 0.03, 9), 1)})


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_edges_that_close_are_warned_of():
    mesh = plate(0.25)
    terms = ff.Diffusion() + ff.Potential(300 * ((mesh.p - 0.4) ** 2).sum(axis=0))
    run = ff.solve(mesh, terms, 1, 4e-3, dt=4e-4, degree=2)
    with pytest.warns(ff.FemflowWarning, match="closes some edges"):
        run.gradient("potential", final=wave)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize("species", [["u"], ["u", "v"]])
def test_a_ceiling_is_warned_of_once_it_is_reached(species):
    crowd = ff.Ceiling(1, shared=True) + ff.Diffusion(nu=0.1) + ff.Potential(line().p[0])
    terms, start = dict.fromkeys(species, crowd), dict.fromkeys(species, 0.7 / len(species))
    early, late = (ff.solve(line(), terms, start, t, dt=t / 3, motion="fixed") for t in (1e-3, 0.1))
    early.gradient("potential", final=sloping)
    with pytest.warns(ff.FemflowWarning, match="reaches its ceiling of 1"):
        late.gradient("potential", final=sloping)


def test_a_step_that_cannot_be_solved_in_full_is_warned_of(monkeypatch):
    run = ff.solve(line(), ff.Diffusion(2) + ff.Source(1.0), sloping, 1e-3, motion="fixed")
    monkeypatch.setattr(steps, "_POLISHED", steps.SolveTolerance(-1.0, -1.0))
    monkeypatch.setattr("femflow._fixed.newton._ROUNDING", -1.0)
    with pytest.warns(ff.FemflowWarning, match="could not be solved in full"):
        run.gradient("source", final=sloping)


@pytest.mark.slow
def test_tomography():
    """Four wells are pumped in turn, and 25 probes see the steady head. A lens of clay is found.

    The data come from a finer mesh.
    """
    site = [(0, 0), (100, 0), (100, 100), (0, 100)]
    mesh, sand = ff.shapes.polygon(site, size=3.15), 1e-4
    places = np.linspace(10, 90, 5)
    probes = {f"{x}, {y}": (x, y) for x in places for y in places}

    def in_lens(x):
        return np.hypot((x[0] - 58) / 20, (x[1] - 45) / 10) < 1

    def pumped(mesh, mobility):
        for a, b in [(20, 20), (80, 20), (20, 80), (80, 80)]:
            well = -1e-5 * np.exp(-((mesh.p[0] - a) ** 2 + (mesh.p[1] - b) ** 2) / 36)
            terms = ff.Diffusion() + ff.Source(well)
            held = {"boundary": ff.Value(30.0), "mobility": mobility, "probes": probes}
            run = ff.solve(mesh, terms, 30.0, math.inf, **held)
            yield run, np.array([run.probes[name].values[-1] for name in probes])

    other = ff.shapes.polygon(site, size=2.5)
    truth = sand * np.where(in_lens(other.p[:, other.t].mean(axis=1)), 0.05, 1)
    data = [heads for _, heads in pumped(other, truth)]

    def misfit(logarithm):
        mobility, total, gradient = sand * np.exp(logarithm), 0.0, 0.0
        for (run, heads), measured in zip(pumped(mesh, mobility), data):
            residuals = (heads - measured) / 1e-2
            weights = {name: (math.inf, each / 1e-2) for name, each in zip(probes, residuals)}
            total += residuals @ residuals / 2
            gradient += mobility * run.gradient("mobility", probes=weights)
        return total, gradient

    guess, centres = np.zeros(mesh.nelements), mesh.p[:, mesh.t].mean(axis=1)
    found = minimize(misfit, guess, jac=True, method="L-BFGS-B", options={"maxiter": 40})
    assert mesh.nelements >= 2000 and found.fun < misfit(guess)[0] / 100
    assert in_lens(centres[:, found.x.argmin()]) and found.x[in_lens(centres)].mean() < -0.7
    assert abs(found.x[~in_lens(centres)].mean()) < 0.2
