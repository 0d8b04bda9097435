"""Peaks that blow up and holes that close, over many decades, against similarity solutions."""

import numpy as np
import pytest

import femflow as ff
from tests.reference.cases import centroids, r2
from tests.support import keeps_promises, solve

pytestmark = pytest.mark.filterwarnings("error::femflow.FemflowWarning")

CELLS = ff.Diffusion() + ff.Chemotaxis(ff.Field("c", boundary={"right": 0}))
NEWTON = ff.Diffusion() + ff.Interaction(ff.kernels.Log() / (2 * np.pi))
BALL = {"symmetry": "spherical"}


def colony(x):
    return 30 * np.exp(-2 * r2(x))


def collapse(cells=50, **options):
    mesh = ff.shapes.interval(0, 2, cells)
    return solve(mesh, CELLS, colony, 1, status="blow-up", **BALL, **options)


def peak_times_time_left(solution, lowest):
    """The time of blow-up is where the line through the last values of 1 / peak reaches 0."""
    t, peak = solution.history["t"], solution.history["max_density"]
    late = peak > peak[-1] / 10
    slope, last = np.polyfit(t[late] - t[-1], 1 / peak[late], 1)
    return (peak * (t[-1] - t - last / slope))[peak > lowest]


def core_mass(state):
    """The mass within 10 √(8 / peak) of the peak."""
    top = centroids(state.mesh)[:, state.density.argmax()]
    reach = 800 / state.density.max()
    return state.integrate(lambda x: 1.0 * ((x[0] - top[0]) ** 2 + (x[1] - top[1]) ** 2 < reach))


def test_a_ball_collapses_at_the_similarity_solution_s_rate():
    """That solution is 4 (6 + ξ²) / (2 + ξ²)² / τ, which leaves 4 / r² behind."""
    solution = collapse(300, blow_up_at=1e12, tracers=[0.0, 1.9])
    history, final, r = solution.history, solution.final, np.geomspace(1e-4, 1e-3, 9)
    assert history["moving"].all() and history["nodes"].max() <= 400
    assert history["max_density"][-2] < 1e12 <= history["max_density"][-1]
    assert peak_times_time_left(solution, 1e8) == pytest.approx(6, rel=0.03)
    assert final.density_at(r[None]) * r**2 == pytest.approx(4, rel=0.03)
    assert final.tracers[0] < 1e-9 and final.tracers[1] > 1


@pytest.mark.parametrize("length", [1e-6, 1e9])
def test_the_units_do_not_matter(length):
    mesh, rho = ff.shapes.interval(0, 2 * length, 50), length**-2
    options = {"status": "blow-up", "blow_up_at": 1e10 * rho, **BALL}
    solution = solve(mesh, CELLS, lambda x: rho * colony(x / length), length**2, **options)
    assert peak_times_time_left(solution, 1e8 * rho) == pytest.approx(6, rel=0.03)


def test_a_faint_tail_is_kept_beside_the_peak():
    """Far from the collapse, the density hardly changes in the last thousandth of the time."""
    early, late = (collapse(blow_up_at=level).final for level in (1e6, 1e14))
    assert late.density_at(1.9) == pytest.approx(early.density_at(1.9), rel=0.05)


@pytest.mark.slow
def test_a_source_blows_up():
    """With ρ_t = Δρ + ρ², the peak times the time left tends to 1 + 1 / (4 |log τ|) on a line."""
    terms, mesh = ff.Diffusion() + ff.Source(lambda rho: rho**2), ff.shapes.interval(-2, 3, 60)
    solution = ff.solve(mesh, terms, lambda x: 20 * np.exp(-r2(x)), 1, blow_up_at=1e9)
    assert keeps_promises(solution, closed=False).status == "blow-up"
    assert peak_times_time_left(solution, 1e7) == pytest.approx(1.014, rel=0.02)


def test_a_collapse_into_a_corner_takes_a_quarter_of_8_pi():
    terms = ff.Diffusion() + ff.Chemotaxis(ff.Field("c", decay=1))
    mesh, options = ff.shapes.rectangle([0, 0], [1, 1], size=0.07), {"blow_up_at": 1e9}
    start = lambda x: 1 + 100 * np.exp(-10 * r2(x - 0.2))  # noqa: E731
    solution = solve(mesh, terms, start, 1, status="blow-up", **options)
    assert core_mass(solution.final) == pytest.approx(2 * np.pi, rel=0.1)
    assert solution.stats["factorizations"] < solution.stats["steps"]


@pytest.mark.slow
def test_an_ellipse_collapses_with_the_mass_8_pi():
    mesh, options = ff.shapes.disc(4, size=0.3), {"boundary": "free", "blow_up_at": 1e8}
    start = lambda x: 20 * np.exp(-(x[0] ** 2) / 2 - 2 * x[1] ** 2)  # noqa: E731
    solution = solve(mesh, NEWTON, start, 1, status="blow-up", **options)
    assert solution.history["moving"].all() and solution.final.density.max() >= 1e8
    assert core_mass(solution.final) == pytest.approx(8 * np.pi, rel=0.05)


def test_resume_keeps_the_level_and_each_decade_has_a_frame(tmp_path):
    path, mesh = tmp_path / "run.pvd", ff.shapes.interval(0, 2, 50)
    options = {"output": path, "blow_up_at": 1e10, "callback": lambda s: s.density.max() > 3e7}
    assert ff.solve(mesh, CELLS, colony, 1, **BALL, **options).status == "stopped"
    resumed = ff.resume(path, CELLS, 1)
    assert resumed.status == ff.load(path).status == "blow-up"
    assert np.array_equal(resumed.final.density, collapse(blow_up_at=1e10).final.density)
    assert {int(np.log10(s.density.max())) for s in resumed.states} == set(range(1, 11))


def test_a_run_that_does_not_blow_up_finishes():
    mesh = ff.shapes.interval(0, 2, 50)
    solve(mesh, CELLS, lambda x: colony(x) / 10, 0.5, blow_up_at=1e9, **BALL)
    solve(mesh, ff.Diffusion(), colony, 0.1, blow_up_at=1e9, motion="fixed", dt=0.01)


def test_a_level_past_the_clock_s_rounding_warns():
    with pytest.warns(ff.FemflowWarning, match=r"only to a peak of .*e\+1\d.*rounding of t"):
        assert collapse(blow_up_at=1e30).history["moving"].all()


def test_too_few_nodes_warn():
    with pytest.warns(ff.FemflowWarning, match="too few cells.*Raise max_nodes"):
        collapse(blow_up_at=1e12, max_nodes=60)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"blow_up_at": 20}, "blow_up_at is 20, but the density starts with a peak of 29.*higher"),
        ({"blow_up_at": -1}, "blow_up_at"),
        ({"blow_up_at": np.nan}, "blow_up_at"),
        ({"blow_up_at": "high"}, "blow_up_at"),
        ({"motion": "fixed"}, 'motion is "fixed"'),
        ({"remesh": False}, "remesh is False"),
        ({"dt": 1e-3}, "dt is 0.001"),
        ({"scheme": "explicit"}, "scheme is 'explicit'"),
        ({"storage": 2}, "needs a fixed one, because there is a storage factor"),
        ({"energy": ff.Chemotaxis(ff.Field("c", decay=1))}, "no diffusion"),
    ],
)
def test_bad_input(changes, message):
    problem = {"energy": CELLS, "density": colony, "t_end": 1, "blow_up_at": 1e9, **BALL}
    with pytest.raises(ff.InputError, match=message):
        ff.solve(ff.shapes.interval(0, 2, 50), **problem | changes)


def closing(mesh, m, t_end, length=1.0, **options):
    """Give the solution, the time at which its hole closes, and the exponent of the hole's radius.

    The exponent is fitted between radii of 1e-2 and 1e-4.
    """
    rows = []

    def note(state):
        rows.append((state.t, state.front().min(initial=np.inf) / length))

    def start(x):
        return np.maximum(x[0] / length - 0.5, 0) ** (1 / (m - 1))

    solution = solve(mesh, ff.Diffusion(m), start, t_end, callback=note, **options)
    t, radius = np.array(rows).T
    end = t[radius > 0.6][0]
    assert solution.history["moving"].all() and (radius[t > end] > 0.6).all()
    small = (radius < 1e-2) & (radius > 1e-4)
    return solution, end, np.polyfit(np.log(end - t[small]), np.log(radius[small]), 1)[0]


@pytest.mark.parametrize(("inner", "length"), [(0, 1), (0.5, 1e-6)])
def test_a_hole_closes_with_aronson_and_graveleau_s_exponent(inner, length):
    """Finite volumes on 200 to 800 cells extrapolate to the time 0.268."""
    mesh = ff.shapes.interval(inner * length, length, 100)
    options = {"symmetry": "axial", "boundary": {"left": "free"} if inner else "wall"}
    solution, end, exponent = closing(mesh, 2, 0.3 * length**2, length, **options)
    assert exponent == pytest.approx(0.856, abs=0.01)
    assert end == pytest.approx(0.268 * length**2, rel=0.005)
    assert solution.final.density_at(0.0) > 0 and len(solution.final.density) < 200


def test_a_free_ring_closes_its_hole_as_it_does_in_a_large_box():
    start = lambda x: np.maximum((x[0] - 1) * (2 - x[0]), 0)  # noqa: E731
    terms, r = ff.Diffusion(2) + ff.Potential(lambda x: r2(x) / 20), np.linspace(0, 3, 300)[None]
    free = solve(ff.shapes.interval(1, 2, 60), terms, start, 2, boundary="free", **BALL).final
    box = solve(ff.shapes.interval(0, 4, 800), terms, start, 2, motion="fixed", **BALL).final
    assert free.front().shape == (1, 1)
    assert free.density_at(r) == pytest.approx(box.density_at(r), abs=0.01 * box.density.max())
