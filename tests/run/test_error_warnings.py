"""A large error is said, and a small one is not. No default is wasteful."""

import math
import warnings

import numpy as np
import pytest

import femflow as ff
from tests.reference import formulas
from tests.reference.cases import centroids
from tests.soak import warned
from tests.support import solve


@pytest.mark.parametrize(
    ("name", "coarse", "fine"),
    [
        ("carried", 0.9, 0.2),
        ("breakthrough", 2.0, 0.1),
        ("Nagumo", 1.0, 0.15),
        ("draining", 1.0, 0.15),
        ("growing", 2.0, 0.15),
    ],
)
def test_a_large_error_warns_and_a_small_one_does_not(name, coarse, fine):
    (large, said), (small, needless) = (warned.run(name, h, "fixed") for h in (coarse, fine))
    assert large > 0.05 and said and small < 0.02 and not needless


def test_the_warning_gives_the_size_the_place_and_the_fix():
    case = formulas.carried(0.8)
    with pytest.warns(
        ff.FemflowWarning, match=r"at t = 30 .*near \((2[789]|3[012]).*Refine"
    ) as said:
        final = case.solve(motion="fixed").final
    estimate = float(str(said[0].message).partition("%")[0].split()[-1]) / 100
    assert len(said) == 1 and estimate == pytest.approx(case.error(final), rel=0.3)


def test_a_wave_that_retreats_is_right_by_default():
    case = formulas.nagumo(0.15)
    assert case.error(case.solve().final) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In run")  # each run judges its own warnings
def test_nine_large_errors_in_ten_warn():
    large, small = warned.main()
    assert large >= 0.9 and small <= 0.1


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_step_in_a_potential_warns_on_the_fixed_mesh(dim):
    def run(potential):
        mesh = formulas.block([0] * dim, [1e-3] * dim, 2e-4)
        terms = ff.Diffusion() + ff.Potential(potential)
        return ff.solve(mesh, terms, 1.0, 1e-9, motion="fixed")

    with pytest.warns(ff.FemflowWarning, match=r"jumps by 2.3 at \(0.0005.*Refine"):
        run(lambda x: -math.log(10) * (x[0] > 5e-4))
    with warnings.catch_warnings(action="error"):
        run(lambda x: np.tanh((x[0] - 5e-4) / 3e-4))


def diode(bias, **options):
    """Silicon, in SI units. Also the short diode's flux of holes, by Shockley's law."""
    charge, eps, thermal, intrinsic, doping, length = 1.602e-19, 1.036e-10, 0.026, 1e16, 1e22, 1e-5
    built, few = 2 * thermal * math.log(doping / intrinsic), intrinsic**2 / doping
    phi = ff.Field(
        "phi",
        diffusivity=eps / charge,
        source=lambda x: doping * np.sign(x[0] - length / 2),
        boundary={"left": bias - built / 2, "right": built / 2},
    )
    terms = {n: ff.Diffusion(nu=thermal) + ff.Charge(phi, z) for n, z in (("p", 1), ("n", -1))}
    start = {
        "p": lambda x: np.where(x[0] < length / 2, doping, few),
        "n": lambda x: np.where(x[0] > length / 2, doping, few),
    }
    ends = {"left": ff.Value({"p": doping, "n": few}), "right": ff.Value({"n": doping, "p": few})}
    options |= {"boundary": ends, "mobility": {"n": 0.14, "p": 0.045}}
    final = ff.solve(ff.shapes.interval(0, length, 400), terms, start, math.inf, **options).final
    neutral = (length - math.sqrt(4 * eps * (built - bias - 2 * thermal) / charge / doping)) / 2
    return final, 0.045 * thermal * few / neutral * math.expm1(bias / thermal)


def test_a_flux_that_is_lost_in_rounding_warns(tmp_path):
    final, holes = diode(-1.0, output=tmp_path / "run.pvd")
    for state in (final, ff.load(tmp_path / "run.pvd").final):
        with pytest.warns(
            ff.FemflowWarning, match="lost in rounding.*where this species is scarce"
        ):
            state["p"].flux("left")
    with warnings.catch_warnings(action="error"):
        assert -final["p"].flux("right") == pytest.approx(holes, rel=0.02)
        final, holes = diode(0.4)
        assert final["p"].flux("left") == pytest.approx(holes, rel=0.03)


def test_no_flux_at_equilibrium_is_no_cause_to_warn():
    mesh, terms = formulas.block([0, 0], [1, 1], 0.1), ff.Diffusion() + ff.Potential(lambda x: x[0])
    final = ff.solve(mesh, terms, 1.0, math.inf, boundary={"left": ff.Value(1)}).final
    with warnings.catch_warnings(action="error"):
        assert final.flux("left") == pytest.approx(0, abs=1e-9)


def test_a_uniform_density_leaks_no_warning_from_numpy():
    with warnings.catch_warnings(action="error"):
        run = solve(ff.shapes.disc(1, size=0.2, center=(1, 1)), ff.Diffusion(), 1.0, 1)
        assert run.final.density == pytest.approx(1) and abs(run.final.velocity).max() < 1e-9


def test_the_default_tolerance_spends_no_steps_for_nothing():
    """Gray and Scott's spots: the error in time stays under the mesh's, with few steps."""
    terms = {
        "u": ff.Diffusion(nu=2e-5) + ff.Source(lambda u, v: 0.04 * (1 - u) - u * v * v),
        "v": ff.Diffusion(nu=1e-5) + ff.Source(lambda u, v: u * v * v - 0.1 * v),
    }
    bump = formulas.gaussian([0.5], 8e-4)
    start = {
        "u": lambda x: 1 - bump(x) / bump([[0.5]]) / 2,
        "v": lambda x: bump(x) / bump([[0.5]]) / 4,
    }
    runs = [
        ff.solve(ff.shapes.interval(0, 1, cells), terms, start, 1500, tol=tol)
        for cells, tol in ((400, None), (400, 1e-5), (1200, 1e-6))
    ]
    points = centroids(runs[0].final.mesh)
    default, given, fine = (run.final["v"].density_at(points) for run in runs)
    assert len(runs[0].history["t"]) < 2.5 * len(runs[1].history["t"])
    assert np.abs(default - fine).sum() < 2 * np.abs(given - fine).sum()


def test_an_energy_that_turns_concave_on_the_way():
    """U″ = 2 − ρ / 5, and the density grows as exp t from between 1 and 3."""
    terms = ff.InternalEnergy(lambda rho: rho**2 - rho**3 / 30) + ff.Source(lambda rho: rho)
    run = ff.shapes.interval(0, 1, 20), terms, lambda x: 2 + np.cos(np.pi * x[0])
    assert not ff.solve(*run, 1.5).warnings
    with pytest.warns(ff.FemflowWarning, match=r"reached 10(\.\d)?, where U is concave"):
        ff.solve(*run, 1.66)


@pytest.mark.parametrize("name", ["u", "c", "theta", "conc"])
def test_a_parameter_that_is_named_like_a_density(name):
    flux = ff.Flux(eval(f"lambda {name}: 1 - {name}"))
    with pytest.warns(ff.FemflowWarning, match=f"{name!r}, so it is getting the position"):
        ff.solve(ff.shapes.interval(0, 1, 10), ff.Diffusion(), 1, 0.1, boundary=flux)
        with pytest.raises(ff.InputError, match="shape"):
            ff.solve(ff.shapes.disc(1, size=0.3), ff.Diffusion(), 1, 0.1, boundary=flux)


def test_a_potential_that_is_lost_in_rounding():
    """Across a junction of one salt it is (D₊ − D₋) / (D₊ + D₋) log(c₁ / c₂), in thermal units."""

    def junction(debye_length):
        phi, rates = ff.Field("phi", debye_length**2, boundary={"left": 0.0}), {"p": 4, "n": 1}
        ions = {name: ff.Diffusion() + ff.Charge(phi, z) for name, z in (("p", 1), ("n", -1))}
        salt = dict.fromkeys(ions, lambda x: 0.55 - 0.45 * np.tanh(20 * x[0] - 10))
        return ff.solve(ff.shapes.interval(0, 1, 100), ions, salt, 1e-3, mobility=rates)

    sound = junction(1e-6)
    assert sound.final.field_at("phi", 1) == pytest.approx(0.6 * np.log(10), rel=1e-3)
    assert not sound.warnings
    with pytest.warns(ff.FemflowWarning, match="'phi' is lost in rounding"):
        junction(1e-8)


def test_accuracy_says_when_too_little_is_left_to_judge():
    run = ff.shapes.interval(0, 1, 10), ff.Diffusion(), lambda x: np.sin(np.pi * x[0])
    assert not ff.solve(*run, 1, boundary=ff.Value(0), accuracy=1e-3).warnings
    with pytest.warns(ff.FemflowWarning, match="fallen to 3e-09 of its highest"):
        solution = ff.solve(*run, 2, boundary=ff.Value(0), accuracy=1e-3)
    assert "fallen to" in solution.warnings[0]
