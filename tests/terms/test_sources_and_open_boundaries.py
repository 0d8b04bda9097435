"""Sources, drifts, mobilities and open boundaries at their limits, and with stored runs."""

import functools
import math

import numpy as np
import pytest
from scipy.optimize import brentq

import femflow as ff
from tests.reference.cases import barenblatt, cap, l1_error, lattice, r2
from tests.reference.domains import lattice_mesh
from tests.support import keeps_promises, solve, unit_mesh

MOTIONS = pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
HEAT, SQUARE = ff.Diffusion(), lattice_mesh(2, 8)


def run(terms=HEAT, density=1.0, t_end=0.1, mesh=SQUARE, **options):
    return ff.solve(mesh, terms, density, t_end, **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: run(HEAT + ff.Source(lambda u, t: u)), "parameter 'u'.*x, t, rho"),
        (lambda: run(HEAT + ff.Drift(lambda x, time: x)), "parameter 'time'"),
        (lambda: run(boundary=ff.Flux(lambda x, y: x)), "parameter 'y'"),
        (lambda: run(mobility=-2), "mobility has the value -2.*Give positive"),
        (lambda: run(mobility=[[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: run(mobility=[[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: run(mobility=lambda x: x[0] - 0.5), "mobility is -0.4.* at "),
        (lambda: run(mobility=[1, 2, 3]), r"shape \(3,\).*128 cells"),
        (lambda: run(mobility={"clay": 2}), "Unknown subdomain 'clay': the mesh has none"),
        (
            lambda: run(
                mesh=SQUARE.with_subdomains({"a": lambda x: x[0] < 0.5}), mobility={"b": 2}
            ),
            "Unknown subdomain 'b'.*'a'",
        ),
        (lambda: run(boundary=ff.Value(-1)), "value is -1.*0 or more"),
        (lambda: run(boundary=ff.Value(lambda x: x[0] - 0.5)), "value is -0.*cannot be negative"),
        (lambda: run(boundary=3.0), "Unknown boundary 3.0.*ff.Value"),
        (lambda: run(HEAT + ff.Drift((1, 0, 0))), r"drift has shape \(3,\), and the mesh is 2D"),
        (lambda: run(HEAT + ff.Drift(lambda x: x[0])), "Give 2 components"),
        (lambda: run(ff.Ceiling(0.5)), "density is 1 near .* above the ceiling of 0.5"),
        (lambda: ff.Ceiling(0), "level is 0"),
        (lambda: ff.Source("rho"), "source is 'rho'"),
        (lambda: run(boundary=ff.Value(1), motion="lagrangian"), r"fixed mesh.*Value\(1"),
        (lambda: run(boundary={"left": ff.Value(1), "right": "free"}), "needs a fixed mesh"),
        (lambda: run(HEAT + ff.Source(1), 0, boundary="free"), "density starts at zero"),
        (lambda: run(t_end=math.inf, save_at=5), "t_end is infinite"),
        (lambda: run().final.flux("top"), "Unknown boundary name 'top'"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ff.InputError, match=words):
        call()


def slope(position, strength=3.0):
    return strength * position[0]


class Slope:
    def __call__(self, rho):
        return 3 * rho[0]


@pytest.mark.parametrize(
    "V",
    [
        slope,
        Slope(),
        lambda t: 3 * t[0],
        lambda *points: 3 * points[0][0],
        lambda x, t=3: t * x[0],
        lambda x=None: 3 * x[0],
        functools.partial(slope, strength=3),
        lambda t, x: 3 * x[0] + t,
    ],
)
@pytest.mark.filterwarnings("ignore:.*is getting the position")
def test_a_potential_s_lone_parameter_is_the_position(V):
    final = run(HEAT + ff.Potential(V), t_end=3, mesh=lattice_mesh(1, 50)).final
    assert final.density_at(0.5) == pytest.approx(3 * np.exp(-1.5) / (1 - np.exp(-3)), rel=2e-3)


@MOTIONS
@pytest.mark.parametrize("kind", ["source", "drift", "potential", "mobility"])
def test_a_function_that_turns_nan_is_named(kind, motion):
    def spoilt(x, t):
        return np.where((t > 0.05) & (x[0] > 0.8), np.nan, 1.0)

    term = {
        "source": ff.Source(spoilt),
        "drift": ff.Drift(lambda x, t: 0 * x * spoilt(x, t)),
        "potential": ff.Potential(spoilt),
    }.get(kind, ff.Diffusion(2))
    mobility = spoilt if kind == "mobility" else None
    with pytest.raises(ff.SolverError, match=rf"{kind}.* is nan at \(.*t = 0.05") as caught:
        run(HEAT + term, lambda x: 1 + x[0], mobility=mobility, motion=motion)
    assert caught.value.solution.final.t == pytest.approx(0.05, rel=1e-3)


@MOTIONS
@pytest.mark.parametrize(("power", "time"), [(2, 0.5), (3, 0.125)])
def test_a_source_that_explodes_ends_as_blow_up(motion, power, time):
    solution = run(HEAT + ff.Source(lambda rho: rho**power), 2.0, 1.0, motion=motion)
    assert solution.status == "blow-up" and solution.final.t == pytest.approx(time, rel=0.01)


@MOTIONS
def test_exponential_growth_is_no_blow_up(motion):
    solution = run(HEAT + ff.Source(lambda rho: rho), 1.0, 12.0, motion=motion)
    assert solution.status == "finished"
    assert solution.final.mass == pytest.approx(np.exp(12), rel=0.01)


@pytest.mark.parametrize(
    "source",
    [1.0, lambda rho: rho, pytest.param(lambda t, rho: np.sin(t) * rho, marks=pytest.mark.slow)],
    ids=["fed", "grows", "beats"],
)
def test_a_run_that_never_settles_says_so(source):
    with pytest.raises(ff.SolverError, match="has not settled"):
        run(HEAT + ff.Source(source), 1.0, math.inf, lattice_mesh(1, 10))


@pytest.mark.parametrize("motion", ["auto", "lagrangian", "fixed"])
def test_a_sink_never_takes_more_than_is_there(motion):
    options = {"motion": motion, "closed": False, "save_at": [0.5]}
    solution = solve(SQUARE, ff.Diffusion(2) + ff.Source(-1), 1.0, 2.0, **options)
    assert solution.at(0.5).mass == pytest.approx(0.5, rel=1e-3)
    assert 0 <= solution.final.mass < 1e-6
    assert solution.history["produced"][-1] == pytest.approx(-1, abs=1e-6)


def test_a_pump_never_takes_more_than_is_there():
    boundary = {"left": ff.Flux(-1)}
    solution = solve(SQUARE, HEAT, 1.0, 10.0, boundary=boundary, closed=False, save_at=[0.3])
    assert solution.at(0.3).mass == pytest.approx(0.7, rel=1e-3)
    assert 0 <= solution.final.mass < 1e-4


@pytest.mark.parametrize("nu", [0.05, 0.005])
def test_volume_filling_stays_under_one(nu):
    """ρ(1 − ρ) drifts down V, and the linear diffusion comes from the mixing entropy."""
    mixing = ff.InternalEnergy(
        lambda rho: nu * (rho * np.log(rho) + (1 - rho) * np.log1p(-rho)),
        lambda rho: nu * (np.log(rho) - np.log1p(-rho)),
    )
    terms, mesh = ff.Diffusion(1, nu) + ff.Potential(lambda x: x[0]), lattice_mesh(1, 200)
    solution = solve(mesh, terms, 0.4, 5.0, mobility=lambda rho: 1 - rho)
    assert solution.history["max_density"].max() <= 1 + 1e-3
    if nu == 0.05:
        final = solve(mesh, mixing + terms.terms[1], 0.4, 20.0, mobility=lambda rho: 1 - rho).final
        x = np.linspace(0, 1, 501)[None]
        c = brentq(lambda c: np.mean(1 / (1 + np.exp((x - c) / nu))) - 0.4, 0, 1)
        assert l1_error(final, x, 1 / (1 + np.exp((x[0] - c) / nu))) < 5e-3


@pytest.mark.parametrize("m", [0.3, 0.7])
def test_fast_diffusion_from_compact_data_evens_out(m):
    solution = solve(unit_mesh(2, 0.05), ff.Diffusion(m), cap(0.3, 0.4, 0.2), 2.0, save_at=[1e-2])
    assert solution.at(1e-2).density.min() > 0
    assert solution.final.density == pytest.approx(np.pi * 0.02, rel=2e-3)


def test_fast_diffusion_on_a_moving_mesh():
    start, exact = (barenblatt(0.8, 1, 1.0, t)[0] for t in (0, 1))
    final = solve(
        ff.shapes.interval(-30, 30, 600), ff.Diffusion(0.8), start, 1, boundary="free"
    ).final
    points = lattice([-20], [20])
    assert l1_error(final, points, exact(points)) < 2e-3


@pytest.mark.parametrize(("length", "level", "time"), [(1e-6, 1e20, 1e-3), (1e4, 1e-9, 1e8)])
def test_other_units(length, level, time):
    """A channel that fills, with ρ = (t − x)₊ / 2 in units of these."""
    terms = ff.Diffusion(2, length**2 / (time * level))
    boundary = {"left": ff.Value(lambda t: level * t / time / 2)}
    mesh = ff.shapes.interval(0, 2 * length, 100)
    final = solve(mesh, terms, 0, time, boundary=boundary, closed=False).final
    assert final.flux("left") == pytest.approx(level * length / time / 2, rel=0.01)
    assert final.mass == pytest.approx(level * length / 4, rel=0.01)


GROWTH = ff.Diffusion(2) + ff.Source(lambda rho, t: rho * (1 + t - rho)) + ff.Drift((0.1, 0))
RUNS = {
    "free": (GROWTH, {"boundary": "free", "mobility": [[1, 0.2], [0.2, 1]]}),
    "numbers": (GROWTH, {"boundary": {"left": ff.Value(1), "right": "outflow"}, "mobility": 2.0}),
    "functions": (
        HEAT + ff.Potential(lambda x, t: t * r2(x)),
        {"boundary": {"left": ff.Flux(lambda rho: 1 - rho)}, "mobility": lambda x: 1 + x[1]},
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_run_is_the_unbroken_one(name, tmp_path):
    (terms, options), path = RUNS[name], tmp_path / "run.pvd"
    start = functools.partial(run, terms, lambda x: 1 + x[0] * x[1], 0.2, save_at=5, **options)
    whole = start()
    start(output=path, callback=lambda state: state.t > 0.07)
    if name == "functions":
        with pytest.raises(ff.InputError, match="own boundary="):
            ff.resume(path, terms, 0.2)
        with pytest.raises(ff.InputError, match="own mobility="):
            ff.resume(path, terms, 0.2, boundary=options["boundary"])
        with pytest.raises(ff.InputError, match="mobility is not the stored run's"):
            ff.resume(path, terms, 0.2, **options | {"mobility": lambda x: 2 + x[1]})
    ff.resume(path, terms, 0.2, **options if name == "functions" else {})
    stored = keeps_promises(ff.load(path), closed=False)
    for column, values in whole.history.items():
        assert stored.history[column] == pytest.approx(values, rel=1e-9, abs=1e-12)
    assert stored.final.flux("left") == pytest.approx(whole.final.flux("left"), rel=1e-9)


def test_an_empty_start_is_drawn_stored_and_swept(tmp_path):
    def fill(level):
        path = tmp_path / f"{level}.pvd"
        return run(ff.Diffusion(2), 0, math.inf, boundary={"left": ff.Value(level)}, output=path)

    for level, solution in zip((1, 2), ff.sweep(fill, [{"level": 1}, {"level": 2}])):
        assert solution.status == ff.load(tmp_path / f"{level}.pvd").status == "steady"
        assert solution.final.density == pytest.approx(level, rel=1e-5)
    solution.states[0].plot(tmp_path / "empty.png")
    solution.plot(tmp_path / "history.png")
    solution.animate(tmp_path / "run.gif")
    assert len(list(tmp_path.glob("*.png")) + list(tmp_path.glob("*.gif"))) == 3


LINE = lattice_mesh(1, 50)


@pytest.mark.slow
def test_a_pulled_front_has_its_speed():
    """Fisher's front is at 2t − (3/2) log t, but for a constant."""
    terms, mesh = HEAT + ff.Source(lambda rho: rho * (1 - rho)), ff.shapes.interval(0, 100, 400)
    solution = solve(mesh, terms, lambda x: 1.0 * (x[0] < 5), 40, closed=False, save_at=[20])
    assert solution.final.mass - solution.at(20).mass == pytest.approx(
        40 - 1.5 * np.log(2), rel=0.02
    )
    with pytest.warns(ff.FemflowWarning, match="moving mesh is wrong.*faint tail"):
        ff.solve(mesh, terms, lambda x: 1.0 * (x[0] < 5), 20, motion="lagrangian")


@pytest.mark.parametrize(
    ("source", "t_end", "frames", "mass"),
    [
        (lambda t: 1 - np.cos(2 * np.pi * t), 50, None, 51),
        (lambda t: 1 - np.cos(2 * np.pi * t), 30, 31, 31),
        (lambda t: 250.0 * (0.503 < t < 0.507), 1, None, 2),
    ],
)
def test_steps_miss_no_period_or_pulse(source, t_end, frames, mass):
    final = run(HEAT + ff.Source(source), 1, t_end, LINE, save_at=frames, tol=1e-4).final
    assert final.mass == pytest.approx(mass, rel=0.01)


def test_a_population_comes_back_from_a_trace():
    terms = HEAT + ff.Source(lambda rho, t: 60 * (t - 1) * rho)
    assert run(terms, 1, 2, LINE, motion="fixed").final.mass == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize(("t_end", "status"), [(1000, "finished"), (math.inf, "steady")])
def test_decay_is_no_blow_up(t_end, status):
    assert run(HEAT + ff.Source(lambda rho: -rho), 1, t_end, LINE, motion="fixed").status == status


def test_a_run_is_not_steady_before_it_starts():
    late = {"left": ff.Value(lambda t: 1 + np.clip(t - 1, 0, 1))}
    assert run(HEAT, 1, math.inf, LINE, boundary=late).final.mass == pytest.approx(2)
    tipping = HEAT + ff.Source(lambda rho: rho * (rho - 1) * (2 - rho))
    assert run(tipping, 1 + 1e-6, math.inf, LINE).final.mass == pytest.approx(2)


def test_strong_absorption_ends_a_free_blob():
    terms, mesh = (
        ff.Diffusion(1.5) + ff.Source(lambda rho: -np.sqrt(rho)),
        ff.shapes.interval(-1, 1, 50),
    )
    assert run(terms, lambda x: (1 - x[0] ** 2) ** 2, 2, mesh, boundary="free").final.mass < 1e-6
