"""Gradients are held to the runs themselves: by Taylor's remainder, and by differences."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
from scipy.spatial import Delaunay

import femflow as ff
from femflow._stepping import iterative
from tests.adjoint.cases import KINDS, STEADY, TRANSIENT, Case, line, plate, sloping, wave

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")

FIXED = {"dt": 0.02}


def pairs(cases, quick):
    """Each case with each of its kinds of data. Those that are not ``quick`` are slow tests."""
    return [
        pytest.param(name, wrt, marks=[] if wrt in quick.get(name, ()) else pytest.mark.slow)
        for name, case in cases.items()
        for wrt in case.kinds
    ]


def slope(case, wrt, **options):
    return case.gradient(case.solve(case.data(), **options), wrt) @ case.direction(wrt)


def difference(case, wrt, step, **options):
    return (case.moved(wrt, step, **options) - case.moved(wrt, -step, **options)) / (2 * step)


IN_TURN = {
    name: [case.kinds[k % len(case.kinds)]] for k, (name, case) in enumerate(TRANSIENT.items())
}


@pytest.mark.parametrize(("name", "wrt"), pairs(TRANSIENT, IN_TURN | {"trapezoidal": KINDS[:2]}))
def test_with_a_fixed_step_the_remainder_is_of_second_order(name, wrt):
    """A remainder of second order is even in the step, and goes as its square."""
    case = TRANSIENT[name]
    solution = case.solve(case.data(), **FIXED)
    value, rate = case.value(solution), case.gradient(solution, wrt) @ case.direction(wrt)
    long, short, back = (
        case.moved(wrt, step, **FIXED) - value - step * rate for step in (4e-4, 1e-4, -1e-4)
    )
    rounding = 1e-9 * abs(value)  # which is all that is left where the functional is linear
    assert long == pytest.approx(16 * short, rel=0.1, abs=16 * rounding)
    assert abs(short - back) <= 2e-4 * 2e-4 * abs(rate)


@pytest.mark.parametrize(
    ("name", "wrt"),
    pairs(
        {name: case for name, case in TRANSIENT.items() if name != "heat"},
        {"species": ["source"], "field": ["potential"], "only pressure": KINDS},
    ),
)
def test_with_the_defaults_it_is_within_two_percent_of_differences(name, wrt):
    """The change is so small that all three runs choose much the same steps."""
    case = TRANSIENT[name]
    assert slope(case, wrt) == pytest.approx(difference(case, wrt, 1e-6), rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The final density is not resolved")
def test_slivers_do_not_magnify_what_the_run_has_left_unsolved():
    """The points are random. The run's own loose states would give an error of an eighth."""
    points = np.r_[np.random.default_rng(0).random((150, 2)) ** 1.5, [*np.ndindex(2, 2)]]
    case = Case(lambda: skfem.MeshTri(points.T.copy(), Delaunay(points).simplices.T.copy()))
    case = replace(case, terms=ff.Diffusion(), t_end=0.05)
    data = case.data() | {"potential": 0.4 * wave(points.T, 1)}
    found, fine = (case.gradient(case.solve(data, dt=dt), "potential") for dt in (None, 5e-4))
    assert np.abs(found - fine).sum() < 0.08 * np.abs(fine).sum()


@pytest.mark.parametrize("wrt", KINDS[:2])
def test_exact_steps(wrt):
    """The differences are of runs with short implicit steps."""
    case = TRANSIENT["heat"]
    assert case.solve(case.data()).stats["factorizations"] == 0
    assert slope(case, wrt) == pytest.approx(difference(case, wrt, 1e-3, dt=1e-3), rel=0.02)


@pytest.mark.parametrize(
    ("name", "wrt"),
    pairs(
        STEADY,
        {"open": KINDS, "drift": ["mobility"], "closed": ["density"], "two puddles": ["density"]}
        | {"a conserved sum": ["density"]},
    ),
)
def test_steady_runs(name, wrt):
    case = STEADY[name]
    assert slope(case, wrt) == pytest.approx(difference(case, wrt, 3e-3), rel=0.02, abs=1e-6)


@pytest.mark.parametrize("wrt", KINDS)
@pytest.mark.parametrize("degree", [1, pytest.param(None, marks=pytest.mark.slow)])
def test_a_refined_run_has_its_gradient_on_the_user_s_mesh(wrt, degree):
    case = Case(line, ff.Diffusion(nu=0.3) + ff.Drift(1.0), t_end=0.02)
    options = {"accuracy": 2e-3, "degree": degree, "dt": 0.005}
    assert case.solve(case.data(), **options).history["nodes"][-1] > line().nvertices
    assert slope(case, wrt, **options) == pytest.approx(
        difference(case, wrt, 1e-5, **options), 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("wrt", KINDS)
@pytest.mark.parametrize("name", ["steady", "field", "species"])
def test_by_multigrid(name, wrt, monkeypatch):
    monkeypatch.setitem(iterative.LARGE, 3, 100)
    held = {"boundary": {"left": ff.Value(1.0)}, "probes": {"in": ff.Probe("left")}}
    signal = ff.Field("c", decay=1.0, boundary={"right": 1.0})

    def box():
        return ff.shapes.box((0, 0, 0), (1, 1, 1), size=1 / 9)

    case = {
        "steady": Case(box, options=held, t_end=np.inf),
        "field": Case(box, ff.Diffusion() + ff.Charge(signal, 3.0), held | FIXED),
        "species": Case(box, TRANSIENT["species"].terms, FIXED, TRANSIENT["species"].others),
    }[name]
    assert slope(case, wrt) == pytest.approx(difference(case, wrt, 1e-3), rel=1e-3, abs=1e-6)


def test_a_mobility_of_matrices():
    mesh = plate()
    centres = mesh.p[:, mesh.t].mean(axis=1)
    matrices = np.array([[2 + wave(centres), 0.5 * centres[0]], [0.5 * centres[0], 1 + centres[1]]])
    change = np.array([[wave(centres, 1), centres[1]], [centres[1], wave(centres, 2)]])
    terms = ff.Diffusion() + ff.Potential(lambda x: -x[0])

    def run(step):
        mobility = matrices + step * change
        return ff.solve(mesh, terms, sloping, 0.1, mobility=mobility, boundary="outflow", **FIXED)

    ahead, behind = (run(step).final.integrate(sloping) for step in (1e-4, -1e-4))
    gradient = run(0).gradient("mobility", final=sloping)
    assert np.vdot(gradient, change) == pytest.approx((ahead - behind) / 2e-4, rel=1e-4)
