"""Choosing the motion, handing the mass over, and telling the user."""

import pickle

import meshio
import numpy as np
import pytest

import femflow as ff
from femflow._moving.method import MovingMesh
from femflow._run import policy
from femflow._run.watch import Watch
from tests.reference import domains, plain
from tests.reference.cases import L_SHAPE, barenblatt, cap, cell_volumes, centroids, heat_mode, r2
from tests.support import keeps_promises, solve, unit_mesh


@pytest.fixture
def unforeseen(monkeypatch):
    """Every run starts on the moving mesh."""
    monkeypatch.setattr(policy, "at_start", lambda *_: None)


def locking(t_end=0.3, **options):
    return ff.solve(domains.angle(1), ff.Diffusion(), domains.end_of_angle, t_end, **options)


def crawling(t_end=3.0, **options):
    energy = ff.Diffusion(2, 0.1) + ff.Potential(two_wells)
    mesh = ff.shapes.rectangle((-2, -1), (2, 1), size=0.1)
    return ff.solve(mesh, energy, cap(0.2, 0, 0.8), t_end, **options)


def two_wells(x):
    return (x[0] ** 2 - 1) ** 2 + x[1] ** 2


def handed_over_at(solution):
    history = keeps_promises(solution).history
    (change,) = np.flatnonzero(np.diff(history["moving"]))
    assert history["moving"][0] and history["remeshed"][change + 1]
    assert np.diff(history["t"]).min() > 0
    assert f"a fixed mesh from t={history['t'][change]:.6g}, because" in repr(solution)
    return history["t"][change]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_mesh_moves_where_it_can(dim):
    solution = solve(unit_mesh(dim, 0.1), ff.Diffusion(), heat_mode(0), 0.05)
    assert solution.history["moving"].all() and "fixed" not in repr(solution)


def test_a_start_on_the_fixed_mesh_is_explained():
    solution = locking()
    assert not solution.history["moving"].any() and not solution.history["remeshed"].any()
    assert "from the start, because the domain has a re-entrant edge" in repr(solution)


def test_the_run_goes_back_to_before_a_lock_and_the_user_sees_one_run(unforeseen, monkeypatch):
    mesh, seen = domains.dumbbell(0.15, 0.07), []
    m, density, t_end = plain.problems(mesh)[1]
    reached, advance = [], MovingMesh.advance

    def noted(*arguments):
        state = advance(*arguments)
        reached.append(state.t)
        return state

    monkeypatch.setattr(MovingMesh, "advance", noted)
    solution = solve(mesh, ff.Diffusion(m), density, t_end, callback=lambda s: seen.append(s.t))
    assert (
        "% out, most of all near" in repr(solution) and seen == solution.history["t"][1:].tolist()
    )
    assert plain.errors(solution.final, mesh, m, density)[0] < 1e-2
    assert handed_over_at(solution) < 0.999 * max(reached)


def test_a_lock_in_3d_is_caught(unforeseen):
    solution = locking()
    assert handed_over_at(solution) < 0.1
    assert plain.errors(solution.final, domains.angle(1), 1, domains.end_of_angle)[0] < 0.02


def test_a_crawl_is_handed_over():
    solution = crawling(30.0)
    assert handed_over_at(solution) > 0 and "crawled" in repr(solution)


def test_a_run_that_would_raise_is_handed_over():
    drift = ff.Potential(lambda x: x[0])
    solution = solve(ff.shapes.interval(0, 1, 50), drift, 1.0, 0.5, status="blow-up")
    assert handed_over_at(solution) > 0


@pytest.mark.parametrize("share", [0.3, 0.98, 1.2])
def test_a_run_resumes_exactly_on_either_side_of_a_handover(share, unforeseen, tmp_path):
    whole = locking(save_at=7)
    cut = max(share * handed_over_at(whole), 1e-9)
    locking(save_at=7, output=tmp_path / "run.pvd", callback=lambda state: state.t > cut)
    resumed = ff.resume(tmp_path / "run.pvd", ff.Diffusion(), 0.3)
    for solution in (resumed, ff.load(tmp_path / "run.pvd"), pickle.loads(pickle.dumps(resumed))):
        for name, column in whole.history.items():
            assert np.array_equal(solution.history[name], column), name
        assert np.array_equal(solution.final.density, whole.final.density)
        assert np.array_equal(solution.final.velocity, whole.final.velocity)
        assert repr(solution).split(";")[1] == repr(whole).split(";")[1]


def test_frames_and_pictures_cross_a_handover(tmp_path):
    solution = crawling(save_at=4, output=tmp_path / "run.pvd")
    frames = [meshio.read(path) for path in sorted((tmp_path / "run_frames").glob("*.vtu"))]
    for frame, state in zip(frames, solution.states, strict=True):
        assert set(frame.point_data) == {"velocity", "displacement"}
        assert frame.cell_data["density"][0] == pytest.approx(state.density)
        assert state.mass == pytest.approx(solution.final.mass, rel=1e-12)
    assert set(solution.final.mesh.boundaries) == {"left", "right", "bottom", "top"}
    table = np.genfromtxt(tmp_path / "run_frames" / "history.csv", delimiter=",", names=True)
    assert np.array_equal(table["moving"], solution.history["moving"])
    solution.animate(tmp_path / "run.gif")
    assert solution.final.plot(tmp_path / "final.png").axes[0].get_title() == "t = 3"


@pytest.mark.slow
def test_a_lagrangian_lock_gets_one_warning():
    mesh = domains.angle(1)
    with pytest.warns(ff.FemflowWarning, match=r"is wrong: .* near \(.*Leave motion") as caught:
        solution = solve(mesh, ff.Diffusion(), domains.end_of_angle, 0.3, motion="lagrangian")
    assert len(caught) == 1 and solution.history["moving"].all()


@pytest.mark.parametrize(
    "options",
    [{"boundary": "free"}, {"boundary": "pinned"}, {"remesh": False}, {"regularizer": None}],
)
def test_some_options_keep_the_mesh_moving(options):
    mesh = ff.shapes.polygon(domains.ring(48), size=0.07)
    assert not solve(mesh, ff.Diffusion(), heat_mode(0), 1e-3).history["moving"].any()
    assert solve(mesh, ff.Diffusion(), heat_mode(0), 1e-3, **options).history["moving"].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"motion": "eulerian"}, "'eulerian'.*'auto', 'lagrangian', 'fixed'"),
        ({"motion": None}, "None"),
        ({"motion": "fixed", "boundary": "free"}, "fixed.*free.*walls"),
        ({"motion": "fixed", "boundary": {"left": "free"}}, "fixed.*free.*walls"),
    ],
)
def test_bad_motion_writes_nothing(options, message, tmp_path):
    with pytest.raises(ff.InputError, match=message):
        ff.solve(unit_mesh(2, 0.2), ff.Diffusion(), 1.0, 1, output=tmp_path / "a.pvd", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("boundary", ["free", "wall"])
@pytest.mark.parametrize("motion", ["auto", "lagrangian"])
def test_a_very_singular_attraction_blows_up(motion, boundary):
    energy = ff.Diffusion() + ff.Interaction(ff.kernels.Power(-0.5))
    mesh, options = ff.shapes.interval(-3, 3, 100), {"motion": motion, "boundary": boundary}
    solution = solve(mesh, energy, lambda x: np.exp(-r2(x)), 5, status="blow-up", **options)
    assert solution.history["moving"].all()


BOWL = ff.Potential(lambda x: r2(x) / 2)


@pytest.mark.parametrize(
    ("nu", "density"), [(1e-3, lambda x: np.exp(-r2(x) / 0.4)), (0.05, 1.0), (0.01, 1.0)]
)
def test_a_peak_that_the_fixed_mesh_could_not_hold_is_not_handed_over(nu, density):
    mesh = ff.shapes.rectangle((-2, -2), (2, 2), size=0.25)
    final = solve(mesh, ff.Diffusion(1, nu) + BOWL, density, 20).final
    assert final.integrate(r2) / final.mass == pytest.approx(2 * nu, rel=0.01)


def test_a_blob_in_3d_moves_until_it_meets_a_wall():
    density, radius = barenblatt(2, 3, 0.0125)
    box = ff.shapes.box((-1, -1, -1), (1, 1, 1), size=0.2)
    solution = solve(box, ff.Diffusion(2), density, 300, save_at=[1])
    state = solution.at(1)
    assert state.integrate(r2) / state.mass == pytest.approx(3 / 7 * radius**2 * 2**0.4, rel=0.02)
    assert handed_over_at(solution) > 1 and "cannot follow a wall" in repr(solution)


def test_flat_obtuse_cells_are_not_trusted_when_fixed():
    def stripe(x):
        return np.exp(-((x[0] / 30 - 0.5) ** 2) / 0.005)

    mesh = unit_mesh(2, 0.04).scaled((30.0, 1.0))
    final = solve(mesh, ff.Diffusion(), stripe, 4.5).final
    assert final.integrate(lambda x: (x[0] / 30 - 0.5) ** 2) / final.mass == pytest.approx(
        0.0125, rel=0.01
    )
    with pytest.warns(ff.FemflowWarning, match="shape of the cells"):
        solve(mesh, ff.Diffusion(), stripe, 4.5, motion="fixed")


@pytest.mark.parametrize(
    ("m", "moves"),
    [
        pytest.param(2, False, marks=pytest.mark.slow),
        pytest.param(5, False, marks=pytest.mark.slow),
        (5, True),
    ],
)
def test_a_front_on_a_ragged_coast_moves_if_the_fixed_mesh_would_blur_it(m, moves):
    """The fixed mesh keeps a steep front sharp, but is not relied on to do so under any drift."""
    mesh = domains.coast(0.1, 3)
    _, density, t_end = plain.problems(mesh)[1]
    terms = ff.Diffusion(m) + ff.Potential(lambda x: 1e-9 * x[0]) if moves else ff.Diffusion(m)
    solution = solve(mesh, terms, density, t_end)
    assert solution.history["moving"].all() == moves
    fine = mesh.refined(2)
    truth = plain.solve(fine, m, density, t_end, steps=100)[fine.t].mean(axis=0)
    volume = np.abs(cell_volumes(fine))
    assert (
        volume @ np.abs(solution.final.density_at(centroids(fine)) - truth) < 0.015 * volume @ truth
    )


def test_a_front_on_a_strongly_graded_mesh_costs_no_more_than_the_fixed_mesh():
    mesh = domains.graded(6e-4)
    m, density, t_end = plain.problems(mesh)[1]
    solution = solve(mesh, ff.Diffusion(m), density, t_end)
    assert "strongly graded" in repr(solution) and solution.stats["remeshings"] <= 1


def test_a_long_run_goes_on_moving_only_where_that_is_clearly_the_more_accurate(monkeypatch):
    monkeypatch.setattr(Watch, "patience", 1e5)
    box = ff.shapes.rectangle((-2, -2), (2, 2), size=0.1)
    spreading = solve(box, ff.Diffusion(2), cap(0, 0, 0.5), 0.5)
    flooding = solve(ff.shapes.polygon(L_SHAPE, size=0.07), ff.Diffusion(2), cap(1.5, 0.5, 0.4), 3)
    assert spreading.history["moving"].all()
    assert handed_over_at(flooding) > 0 and "crawled" in repr(flooding)
