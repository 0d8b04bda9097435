"""The rates and shapes of `ff.modes`, against formulas."""

import pickle
import warnings

import numpy as np
import pytest
import skfem
from scipy.linalg import eigvals
from scipy.optimize import brentq
from scipy.special import jnp_zeros

import femflow as ff
from tests.reference.cases import r2
from tests.support import like

pytestmark = pytest.mark.filterwarnings("error::femflow.FemflowWarning")

PI = np.pi
LINE, RING = ff.shapes.interval(0, 1, 100), ff.shapes.interval(-PI, PI, 200)
HEAT, WELL = ff.Diffusion(), ff.Potential(lambda x: r2(x) / 2)
WAVES = -((PI * np.arange(1, 7)) ** 2)  # the rates of heat between the walls of LINE


def kuramoto(strength):
    return HEAT + ff.Interaction(ff.kernels.Radial(lambda r: -strength * np.cos(r)))


def ions(field):
    return {"plus": HEAT + ff.Charge(field, 1), "minus": HEAT + ff.Charge(field, -1)}


def test_the_gap_of_a_quadratic_well():
    found = ff.modes(ff.shapes.interval(-7, 7, 200), HEAT + WELL, 1 / 14)
    assert found.rates == pytest.approx(-np.arange(1, 7), rel=5e-3) and found.rates.dtype == float
    x = np.linspace(-3, 3, 13)
    assert found.state.density_at(x) == pytest.approx(np.exp(-(x**2) / 2) / (2 * PI) ** 0.5, 1e-2)
    assert found.shape_at(1, x) == pytest.approx((1 - x**2) * np.exp(-(x**2) / 2), abs=5e-3)
    assert found.shape_at(0, 8.0) == 0
    assert pickle.loads(pickle.dumps(found)).shape_at(1, 0.5) == found.shape_at(1, 0.5)


@pytest.mark.parametrize("chi, rate", [(6, 1.243), (3, -1.073)])
def test_chemotaxis_on_a_disc_has_a_double_mode(chi, rate):
    terms = HEAT + ff.Chemotaxis(ff.Field("c", decay=1), chi=chi)
    found = ff.modes(ff.shapes.disc(1, size=0.08), terms, lambda x: 1 + x[0] / 50, count=2)
    assert found.rates == pytest.approx([rate] * 2, rel=0.02)
    assert np.ptp(found.state.density) < 1e-7


def test_exactly_multiple_rates_are_all_found():
    cube = ff.shapes.box((0, 0, 0), (1, 1, 1), size=0.15)
    rates = ff.modes(cube, {"a": HEAT, "b": HEAT}, {"a": 1, "b": 1e9}, count=7).rates
    assert rates == pytest.approx([-(PI**2)] * 6 + [-2 * PI**2], rel=0.05)


@pytest.mark.parametrize("cells", [20, 200, 3000])
def test_the_far_part_of_an_interaction(cells):
    rates = ff.modes(
        ff.shapes.interval(-PI, PI, cells), kuramoto(3), 1 / (2 * PI), 4, boundary="periodic"
    ).rates
    assert rates == pytest.approx([0.5, 0.5, -4, -4], rel=30 / cells**2)


def test_a_pattern_on_an_irregular_ring_stays_in_its_place():
    nodes = RING.p[0] + 0.01 * np.sin(np.arange(201) ** 2) * (np.abs(RING.p[0]) < 3)
    guess = lambda x: np.exp(2 * np.cos(x[0] - 1)) / 14.32305  # noqa: E731
    found = ff.modes(skfem.MeshLine(nodes), kuramoto(3), guess, 2, boundary="periodic")
    moments = found.state.integrate(lambda x: [np.cos(x[0]), np.sin(x[0])])
    assert moments == pytest.approx(0.72416 * np.array([np.cos(1), np.sin(1)]), rel=5e-3)
    assert abs(found.rates[0]) < 1e-2 and found.rates[1] < -0.5


def test_a_fast_instability_far_from_the_slow_rates():
    """A well of the depth n (n + 1) / a² sech²(x / a) has the bound state n² / a²."""
    growth = ff.Source(lambda x, rho: 2e4 * rho / np.cosh(100 * (x[0] - 0.5)) ** 2)
    found = ff.modes(ff.shapes.interval(0, 1, 1000), HEAT + growth, 0, 2, boundary=ff.Value(0))
    assert found.rates[0] == pytest.approx(1e4, rel=5e-3) and -100 < found.rates[1] < 0


@pytest.mark.parametrize("growth", [0.3, -0.01])
def test_a_fast_oscillation_behind_many_slow_modes(growth):
    slow = ff.Diffusion(nu=0.01)
    terms = {
        "u": slow + ff.Source(lambda u, v: growth * (u - 1) + 1e3 * (v - 1)),
        "v": slow + ff.Source(lambda u, v: growth * (v - 1) - 1e3 * (u - 1)),
        "w": ff.Diffusion(nu=0.003),
    }
    found = ff.modes(LINE, terms, {"u": 2, "v": 1, "w": 1}, count=2)
    assert found.rates == pytest.approx([growth + 1e3j, growth - 1e3j], abs=1e-4)
    u, v = (found.shape_at(0, 0.3, name) for name in "uv")
    assert v / u == pytest.approx(1j, abs=1e-5)


def test_the_rates_of_a_turning_disc_lie_far_up_the_axis():
    terms = ff.Diffusion(nu=0.02) + ff.Drift(lambda x: (-x[1], x[0]))
    rates = ff.modes(ff.shapes.disc(1, size=0.15), terms, 1, count=4, degree=2).rates
    first, second = (-0.02 * jnp_zeros(m, 1)[0] ** 2 + 1j * m for m in (1, 2))
    assert rates == pytest.approx([first, first.conjugate(), second, second.conjugate()], abs=5e-3)


@pytest.mark.parametrize("seed", [*range(6), pytest.param(range(6, 200), marks=pytest.mark.slow)])
def test_random_reactions_on_a_ring(seed, monkeypatch):
    """The wave k of the lumped scheme has the rates of R − D (2 sin(kh / 2) / h)²."""
    monkeypatch.setattr("femflow._stability.spectrum._MOST_DENSE", 0)
    warnings.filterwarnings("ignore", ".*too fast for the cells")
    for random in map(np.random.default_rng, np.atleast_1d(seed)):
        R = random.normal(size=(3, 3)) * 10 ** random.uniform(-1, 4, (3, 3))
        D = 10 ** random.uniform(-3, 0, 3)

        def reaction(row):
            return ff.Source(lambda u, v, w: row @ (np.array([u, v, w]) - 1))

        terms = {name: ff.Diffusion(nu=nu) + reaction(row) for name, nu, row in zip("uvw", D, R)}
        rates = ff.modes(LINE, terms, dict.fromkeys("uvw", 1.0), boundary="periodic").rates
        squares = (200 * np.sin(PI * np.arange(100) / 100)) ** 2
        exact = np.concatenate([eigvals(R - square * np.diag(D)) for square in squares])
        leading = np.sort(exact.real)[::-1][:6]
        assert rates.real == pytest.approx(leading, abs=1e-6 * np.abs(R).max())


def test_sums_that_reactions_conserve_are_held_and_have_no_mode():
    unbinding, binding = ff.Source(lambda a, b, c: c - a * b), ff.Source(lambda a, b, c: a * b - c)
    terms = {"a": HEAT + unbinding, "b": HEAT + unbinding, "c": HEAT + binding}
    found = ff.modes(LINE, terms, {"a": lambda x: 2 * x[0], "b": 1, "c": 0}, count=3)
    assert found.state["c"].mass == pytest.approx((3 - 5**0.5) / 2)
    assert found.rates == pytest.approx([-(5**0.5), WAVES[0], WAVES[0]], rel=1e-3)


def test_each_piece_of_a_mesh_keeps_its_mass():
    pieces = like(LINE, np.hstack([LINE.p, 2 + 2 * LINE.p]), np.hstack([LINE.t, LINE.t + 101]))
    found = ff.modes(pieces, HEAT, lambda x: x[0], count=3)
    assert found.state.density_at([0.2, 2.5]) == pytest.approx([0.5, 3])
    assert found.rates == pytest.approx(WAVES[0] * np.array([0.25, 1, 1]), rel=2e-3)


ROBIN = brentq(lambda k: k * np.tan(k / 2) - 1, 0.1, 3)
OPTIONS = {
    "a value": (HEAT, {"boundary": {"left": ff.Value(3)}}, WAVES[0] / 4),
    "fluxes": (HEAT, {"boundary": {"left": ff.Flux(1), "right": ff.Flux(-1)}}, WAVES[0]),
    "Robin": (HEAT, {"boundary": ff.Flux(lambda rho: 1e-9 - rho)}, -(ROBIN**2)),
    "a dead core": (HEAT + ff.Source(-8), {"boundary": {"left": ff.Value(1)}}, 4 * WAVES[0]),
    "a ball": (HEAT, {"symmetry": "spherical"}, -(4.493409**2)),
    "storage": (HEAT, {"storage": 4, "mobility": 2}, WAVES[0] / 2),
    "degree 3": (HEAT, {"degree": 3}, WAVES[0]),
    "a film": (ff.SurfaceTension(1), {}, -(PI**4)),
    "a drift": (HEAT + ff.Drift([6.0]), {}, WAVES[0] - 9),
}


@pytest.mark.parametrize("name", OPTIONS)
def test_boundaries_terms_and_options(name):
    terms, options, rate = OPTIONS[name]
    found = ff.modes(LINE, terms, lambda x: 1 + 0.4 * np.cos(PI * x[0]), 1, **options)
    assert found.rates == pytest.approx([rate], rel=2e-3)


def test_a_sphere():
    rates = ff.modes(ff.shapes.sphere(1, size=0.2), HEAT, 1, count=4).rates
    assert rates == pytest.approx([-2, -2, -2, -6], rel=0.04)


def test_spinodal_rates_peak_far_from_zero():
    terms = ff.InternalEnergy(lambda rho: rho**2 * (1 - rho) ** 2) + ff.SurfaceTension(1e-4)
    line = ff.shapes.interval(0, 1, 100)
    rates = ff.modes(line, terms, 0.5, mobility=lambda rho: 1 - rho, degree=3).rates
    squares = (PI * np.arange(1, 40)) ** 2
    assert rates == pytest.approx(np.sort(squares * (1 - 1e-4 * squares) / 4)[:-7:-1], rel=1e-3)


@pytest.mark.parametrize("permittivity", [0.1, 1e-12])
def test_ions_relax_at_debye_s_rate(permittivity):
    guess = {"plus": 1, "minus": lambda x: 1 + 0.5 * np.cos(PI * x[0]) * (permittivity > 0.01)}
    rates = ff.modes(LINE, ions(ff.Field("phi", permittivity)), guess, count=3).rates
    exact = np.sort(np.append(WAVES, WAVES - 2 / permittivity))[:-4:-1]
    assert rates == pytest.approx(exact, rel=2e-3)


def test_a_source_feels_the_level_of_a_field_that_floats():
    terms = HEAT + ff.Chemotaxis(ff.Field("c"), chi=4) + ff.Source(lambda rho, c: 1 - rho + 3 * c)
    rates = ff.modes(LINE, terms, 2, count=2).rates
    assert rates == pytest.approx([-1, 3 - PI**2 + 3 / PI**2], rel=1e-3)


def test_a_double_layer_in_si_units_from_no_guess():
    mesh = skfem.MeshLine(1e-6 * np.linspace(0, 1, 200) ** 3)
    mesh = mesh.with_boundaries({"wall": lambda x: x[0] == 0, "bath": lambda x: x[0] > 0.999e-6})
    phi = ff.Field("phi", 2e-16, boundary={"wall": 6.0, "bath": 0})
    options = {"boundary": {"bath": ff.Value(1)}, "mobility": 1e-9}
    found = ff.modes(mesh, ions(phi), {"plus": 0, "minus": 0}, 1, **options)
    exact = 4 * np.arctanh(np.tanh(1.5) / np.e)  # one Debye length from the wall
    assert found.state.field_at("phi", 1e-8) == pytest.approx(exact, rel=1e-2)
    assert found.rates[0] == pytest.approx(-1e3 * PI**2 / 4, rel=0.5)


@pytest.mark.parametrize("capacity", [1e-15, 1e20])
def test_an_empty_habitat_in_any_units(capacity):
    terms = HEAT + ff.Source(lambda rho: 20 * rho * (1 - rho / capacity))
    found = ff.modes(LINE, terms, 0, 2, boundary=ff.Value(0))
    assert found.state.mass == 0 and found.rates == pytest.approx(20 + WAVES[:2], rel=3e-3)


def test_the_unstable_one_of_two_states_is_found_from_near_it():
    terms = HEAT + ff.Source(lambda rho: 2 * np.exp(rho))
    theta = brentq(lambda theta: theta - 2 * np.cosh(theta / 4), 5, 20)
    found = ff.modes(LINE, terms, lambda x: 4 * np.sin(PI * x[0]), 2, boundary=ff.Value(0))
    assert found.state.density_at(0.5) == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-3)
    assert found.rates[0] > 0 > found.rates[1]


@pytest.mark.parametrize("m, error", [(1.5, 2e-3), (2, 0.04)])
def test_a_compact_support(m, error):
    """Barenblatt's profile has the rates −k − (m − 1) k (k − 1) / 2."""
    found = ff.modes(ff.shapes.interval(-3, 3, 300), ff.Diffusion(m) + WELL, 0.15, count=3)
    k = np.arange(1, 4)
    assert found.rates == pytest.approx(-k - (m - 1) * k * (k - 1) / 2, rel=error)
    assert found.shape_at(0, 2.9) == 0


DOUBTS = {
    "lies much in its last cells": (ff.Diffusion(4) + ff.Potential(lambda x: 9 * x[0]), {}),
    "rounding moves the rates": (ff.Diffusion(nu=5e-3) + ff.Drift([1]), {"boundary": ff.Value(1)}),
    "changes too fast for the cells, and": (HEAT, {"count": 100}),
    "is not resolved": (HEAT + ff.Potential(lambda x: 300 * x[0]), {}),
}


@pytest.mark.parametrize("message", DOUBTS)
def test_doubtful_rates_are_warned_of(message):
    terms, options = DOUBTS[message]
    with pytest.warns(ff.FemflowWarning, match=message):
        found = ff.modes(ff.shapes.interval(0, 1, 200), terms, 0.7, **options)
    assert message in found.warnings[0]


def test_with_no_steady_state_the_guess_is_kept():
    with pytest.raises(ff.SolverError, match="nothing offsets") as caught:
        ff.modes(LINE, HEAT + ff.Source(1), 3)
    assert caught.value.solution.state.mass == pytest.approx(3)


BAD = {
    "source.* depends on the time": (HEAT + ff.Source(lambda t: t), {}),
    "value depends on the time": (HEAT, {"boundary": ff.Value(ff.TimeSeries([0, 1], [1, 2]))}),
    "mobility depends on the time": (HEAT, {"mobility": lambda t: 1 + t}),
    "count is 0": (HEAT, {"count": 0}),
    "only 100 modes": (HEAT, {"count": 101}),
    "dt is 0.1": (HEAT, {"dt": 0.1}),
    "motion is 'lagrangian'": (HEAT, {"motion": "lagrangian"}),
    "boundary is 'free'": (HEAT, {"boundary": "free"}),
    "energy is 3": (3, {}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    terms, options = BAD[message]
    with pytest.raises(ff.InputError, match=f"(?i){message}"):
        ff.modes(LINE, terms, 1, **options)


def test_the_picture_and_bad_requests(tmp_path):
    found = ff.modes(LINE, {"a": HEAT, "b": ff.Diffusion(nu=2)}, {"a": 1, "b": 5}, count=2)
    figure = found.plot(tmp_path / "modes.png")
    assert [ax.get_ylabel() for ax in figure.axes] == ["change in a", "change in b"]
    with pytest.raises(ff.InputError, match="k is 2"):
        found.shape_at(2, 0.5)
    with pytest.raises(ff.InputError, match="species 'c'"):
        found.shape_at(0, 0.5, "c")
