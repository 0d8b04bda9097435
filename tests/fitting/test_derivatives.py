"""Derivatives of models, against formulas and an independent solver."""

from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import pytest
from scipy.special import erfc

import femflow as ff
from femflow._fitting.model import Model
from tests.reference import scratch

LINE = ff.shapes.interval(0, 1, 60)
TIMES = np.array([0.02, 0.05, 0.1])


def cosine(x):
    return 2 + np.cos(np.pi * x[0])


def cooling(nu, height=1.0, **options):
    start = lambda x: 2 + height * np.cos(np.pi * x[0])  # noqa: E731
    run = ff.solve(LINE, ff.Diffusion(nu=nu), start, 0.1, probes={"end": 0.0}, **options)
    return run.probes["end"](TIMES)


def cooling_slope(nu):
    return -(np.pi**2) * TIMES * np.exp(-(np.pi**2) * nu * TIMES)


@pytest.mark.parametrize(
    "options", [{}, {"degree": 2}, {"dt": 2e-3}, {"accuracy": 1e-4}, {"motion": "lagrangian"}]
)
def test_a_cosine_that_decays(options):
    slopes = ff.derivatives(
        lambda nu, height: cooling(nu, height, **options), {"nu": 0.7, "height": 1}
    )
    assert slopes["nu"] == pytest.approx(cooling_slope(0.7), rel=0.02)
    assert slopes["height"] == pytest.approx(np.exp(-(np.pi**2) * 0.7 * TIMES), rel=0.01)


def test_the_scratch_assay():
    def model(D):
        energy = ff.Diffusion(m=2, nu=D / 2) + ff.Source(lambda rho: 0.05 * rho * (1 - rho))
        start = lambda x: 0.7 * (np.abs(x[0] - 950) >= 300)  # noqa: E731
        return ff.solve(ff.shapes.interval(0, 1900, 95), energy, start, 48).final.density_at(725.0)

    more, less = (scratch.solve(1800 * f, 0.05, 1, [48], [725])[0, 0] for f in (1.02, 0.98))
    assert (more - less) / 0.04 == pytest.approx(0.109, rel=0.02)
    assert 1800 * ff.derivatives(model, {"D": 1800})["D"] == pytest.approx(0.109, rel=0.03)


def merging(nu, t_end=0.15):
    """Two drops merge in open space, on a mesh that is replaced several times."""
    mesh = ff.shapes.rectangle((-1.4, -0.7), (1.4, 0.7), size=0.14)
    start = lambda x: np.maximum(1 - ((np.abs(x[0]) - 0.7) ** 2 + x[1] ** 2) / 0.3, 0)  # noqa: E731
    run = ff.solve(mesh, ff.Diffusion(m=2, nu=nu), start, t_end, boundary="free")
    assert run.stats["remeshings"] and run.history["moving"].all()
    return [run.final.integrate(lambda x: x[0] ** 2 + x[1] ** 2), run.final.energy / nu]


def test_a_mesh_that_remeshes_has_the_true_derivative():
    """The second moment grows at the rate 4ν ∫ρ², and depends on ν only through νt."""
    slopes = ff.derivatives(merging, {"nu": 1.0, "t_end": 0.15})
    assert slopes["t_end"][0] == pytest.approx(4 * merging(1.0)[1], rel=0.03)
    assert slopes["nu"] == pytest.approx(0.15 * slopes["t_end"], rel=1e-3)


def test_a_repeated_run_is_smooth_down_to_the_least_steps():
    """The remeshings' limiters may make jumps of a millionth, which a usual step hardly feels."""
    model = Model(merging, ["nu"], None)
    base = model({"nu": 1.0})
    same, near, far = model.near(base, [{"nu": 1 + h} for h in (0, 1e-8, 3e-3)])
    assert same == pytest.approx(base.values, rel=1e-10)
    assert (near - same) / 1e-8 == pytest.approx((far - same) / 3e-3, rel=0.02)


def test_barenblatt_s_front_in_the_exponent_and_the_time():
    def exact(m, t):
        return (1 + t * 2 * m * (m + 1) / (m - 1)) ** (1 / (m + 1))

    def model(m, t):
        start = lambda x: np.maximum(1 - x[0] ** 2, 0) ** (1 / (m - 1))  # noqa: E731
        mesh = ff.shapes.interval(-1, 1, 60)
        return ff.solve(mesh, ff.Diffusion(m=m), start, t, boundary="free").final.front().max()

    slopes = ff.derivatives(model, {"m": 3.0, "t": 0.5})
    assert slopes["m"] == pytest.approx((exact(3.01, 0.5) - exact(2.99, 0.5)) / 0.02, rel=0.01)
    assert slopes["t"] == pytest.approx((exact(3, 0.501) - exact(3, 0.499)) / 0.002, rel=0.01)


def test_a_map_coordinate_and_a_zero_in_si_units():
    """A thousandth of the first is wider than the domain, and the second has no scale at all."""
    east, D, t = 512_000.0, 1e-6, 5e7
    mesh = ff.shapes.interval(east - 100, east + 100, 200)
    x = np.array([5.0, 15.0])

    def model(centre, decay):
        start = lambda x: np.exp(-((x[0] - centre) ** 2) / 100)  # noqa: E731
        energy = ff.Diffusion(nu=D) + ff.Source(lambda rho: -decay * rho)
        return ff.solve(mesh, energy, start, t, degree=2).final.density_at([east + x])

    slopes = ff.derivatives(model, {"centre": east, "decay": 0.0})
    width = 100 + 4 * D * t
    exact = np.sqrt(100 / width) * np.exp(-(x**2) / width)
    assert slopes["centre"] == pytest.approx(2 * x / width * exact, rel=0.01)
    assert slopes["decay"] == pytest.approx(-t * exact, rel=0.01)


def test_a_run_at_rest_does_not_lend_its_long_steps():
    def model(inflow):
        run = ff.solve(
            LINE, ff.Diffusion(), 1.0, 0.02, boundary={"left": ff.Flux(inflow)}, probes={"p": 0.1}
        )
        return run.probes["p"](0.02)

    z = 0.1 / np.sqrt(0.08)
    exact = 2 * np.sqrt(0.02 / np.pi) * np.exp(-(z**2)) - 0.1 * erfc(z)
    assert ff.derivatives(model, {"inflow": 0.0})["inflow"] == pytest.approx(exact, rel=0.02)


def test_the_time_of_a_switch_and_a_run_in_stages():
    def model(off, decay):
        pump = ff.Source(lambda t: 3.0 * (t < off))
        filled = ff.solve(LINE, ff.Diffusion() + pump, cosine, 1.0).final
        sink = ff.Source(lambda rho: -decay * rho)
        return ff.solve(LINE, ff.Diffusion() + sink, filled, 2.0).final.mass

    slopes = ff.derivatives(model, {"off": 0.4, "decay": 0.5})
    assert slopes["off"] == pytest.approx(3 * np.exp(-0.5), rel=0.01)
    assert slopes["decay"] == pytest.approx(-3.2 * np.exp(-0.5), rel=0.01)


def test_a_steady_state_in_3d():
    """ρ^m is linear along the bar."""
    bar = ff.shapes.box((0, 0, 0), (1, 0.3, 0.3), size=0.1)

    def model(m):
        ends = {"left": ff.Value(2.0), "right": ff.Value(1.0)}
        return ff.solve(bar, ff.Diffusion(m=m), 1.0, np.inf, boundary=ends).final.flux("left")

    assert ff.derivatives(model, {"m": 2})["m"] == pytest.approx(0.09 * 4 * np.log(2), rel=1e-3)


def test_the_edge_of_what_the_model_accepts_is_differenced_from_one_side():
    def model(a):
        if a > 1:
            raise ff.InputError("too much")
        return a**3

    assert ff.derivatives(model, {"a": 1.0})["a"] == pytest.approx(3, rel=1e-4)


def test_a_parameter_of_no_effect_and_a_turning_point():
    slopes = ff.derivatives(lambda a, b, c: np.cos(a - 2), {"a": 2.0, "b": 5.0, "c": 0.0})
    assert list(slopes.values()) == pytest.approx([0, 0, 0], abs=1e-8)


def test_noise_is_drowned_or_else_warned_of():
    def noisy(size):
        return lambda a: (
            a**2 + size * np.random.default_rng(np.float64(a).view(np.uint64)).normal(size=30)
        )

    assert ff.derivatives(noisy(1e-4), {"a": 1.0})["a"] == pytest.approx(2, rel=0.03)
    with pytest.warns(ff.FemflowWarning, match="derivative in a may be wrong"):
        ff.derivatives(noisy(0.3), {"a": 1.0})


def test_the_first_call_s_warnings_are_given_once():
    def model(nu):
        start = lambda x: np.exp(-((x[0] / 0.03) ** 2))  # noqa: E731
        return ff.solve(
            ff.shapes.interval(-1, 1, 21), ff.Diffusion(nu=nu), start, 1e-4
        ).final.energy

    with pytest.warns(ff.FemflowWarning) as caught:
        ff.derivatives(model, {"nu": 1.0})
    messages = [str(each.message) for each in caught]
    assert len(set(messages)) == len(messages) and "Refine" in messages[0]


@pytest.mark.unshaken
@pytest.mark.parametrize(
    "kind", [ThreadPoolExecutor, pytest.param(loky.ProcessPoolExecutor, marks=pytest.mark.slow)]
)
def test_an_executor_gives_the_same(kind):
    point = {"nu": 1.0}
    with kind(2) as pool:
        slopes = ff.derivatives(merging, point, executor=pool)
    assert slopes["nu"] == pytest.approx(ff.derivatives(merging, point)["nu"], rel=1e-6)


@pytest.mark.slow
def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        slopes = ff.derivatives(lambda nu: cooling(nu), {"nu": 0.7}, executor=client)
    assert slopes["nu"] == pytest.approx(cooling_slope(0.7), rel=0.02)


def test_no_output_is_written_or_read_back(tmp_path):
    path = tmp_path / "run.pvd"
    ff.derivatives(lambda nu: cooling(nu, output=path), {"nu": 1.0})
    assert not list(tmp_path.iterdir())

    def reading(nu):
        cooling(nu, output=path)
        return ff.load(path).final.mass

    reading(1.0)
    with pytest.raises(ff.InputError, match="write no output"):
        ff.derivatives(reading, {"nu": 2.0})


@pytest.mark.parametrize(
    ("model", "parameters", "words"),
    [
        (cooling, {}, "dict of numbers"),
        (cooling, [1.0], "dict of numbers"),
        (cooling, {"nu": np.nan}, r"parameters\['nu'\]"),
        (lambda nu: nu, {"mu": 1.0}, r"takes \(nu\).*mu"),
        (lambda nu: ff.solve(LINE, ff.Diffusion(), 1, 1), {"nu": 1.0}, "must give numbers"),
        (lambda nu: None, {"nu": 1.0}, "must give numbers"),
        (3, {"nu": 1.0}, "model is 3"),
    ],
)
def test_bad_input(model, parameters, words):
    with pytest.raises(ff.InputError, match=words):
        ff.derivatives(model, parameters)


def test_the_place_of_a_jump_is_not_said_in_silence_to_have_no_effect():
    """The flux through two layers is 1 / (a + 10 (1 − a)), but the mesh feels a only in jumps."""

    def model(a, b):
        ends = {"left": ff.Value(1), "right": ff.Value(0)}
        layers = lambda x: np.where(x[0] < a, 1, 0.1)  # noqa: E731
        run = ff.solve(LINE, ff.Diffusion(), 0, np.inf, mobility=layers, boundary=ends)
        return run.final.flux("left")

    with pytest.warns(ff.FemflowWarning) as caught:
        slopes = ff.derivatives(model, {"a": 0.313, "b": 1.0})
    assert slopes["a"] == pytest.approx(9 / (10 - 9 * 0.313) ** 2, rel=0.3)
    stairs, idle = (str(each.message) for each in caught)
    assert "in a may be wrong" in stairs and "not change at all with b" in idle


def test_a_callback_that_ends_a_run_is_warned_of():
    def model(nu):
        return ff.solve(
            LINE, ff.Diffusion(nu=nu), cosine, 1, callback=lambda s: s.t > 0.1
        ).final.energy

    with pytest.warns(ff.FemflowWarning, match="A callback ends a run"):
        ff.derivatives(model, {"nu": 1.0})


@pytest.mark.slow
def test_the_time_of_a_blow_up():
    """With twice the diffusivity and the attraction, it comes twice as soon."""

    def model(speed):
        cells = ff.Diffusion(nu=speed) + ff.Chemotaxis(ff.Field("c"), chi=speed)
        start = lambda x: 16 * np.exp(-(x[0] ** 2))  # noqa: E731
        return ff.solve(ff.shapes.interval(0, 6, 60), cells, start, 10, symmetry="axial").final.t

    assert ff.derivatives(model, {"speed": 1.0})["speed"] == pytest.approx(-model(1.0), rel=0.03)


def test_a_disturbance_of_an_unstable_state_at_rest():
    def model(height):
        cells = ff.Diffusion() + ff.Chemotaxis(ff.Field("c", decay=1), chi=40)
        start = lambda x: 1 + height * np.cos(np.pi * x[0])  # noqa: E731
        return ff.solve(ff.shapes.interval(0, 1, 40), cells, start, 0.2).final.density_at(0.0)

    rate = np.pi**2 * (40 / (1 + np.pi**2) - 1)
    slope = ff.derivatives(model, {"height": 0.0})["height"]
    assert slope == pytest.approx(np.exp(0.2 * rate), rel=0.05)


@pytest.mark.parametrize("a", [1e-14, -1e-12])
def test_a_parameter_far_under_the_scale_on_which_it_acts(a):
    assert ff.derivatives(lambda a: np.exp(3 * a), {"a": a})["a"] == pytest.approx(3, rel=1e-5)


@pytest.mark.slow
def test_the_amplitude_of_a_forcing_that_is_off():
    def model(q):
        forcing = ff.Source(lambda t: q * np.cos(20 * t))
        terms = ff.Diffusion() + ff.Source(lambda rho: 1 - rho) + forcing
        return ff.solve(LINE, terms, 2, 10).final.mass

    exact = (np.cos(200) + 20 * np.sin(200)) / 401
    assert ff.derivatives(model, {"q": 0.0})["q"] == pytest.approx(exact, rel=0.05)
