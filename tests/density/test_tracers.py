"""Tracers, against flow maps that have a formula, and against the mass that they should carry."""

import math
import pickle

import numpy as np
import pytest
import pyvista
import shapely
import skfem

import femflow as ff
from tests.reference import domains, plain
from tests.reference.cases import L_SHAPE, barenblatt, cap, cell_volumes, centroids, r2
from tests.support import order, shared, solve, unit_mesh

HEAT = ff.Diffusion()


def scattered(dim, radius, count=300):
    points = np.random.default_rng(0).uniform(-radius, radius, (dim, count))
    return points[:, r2(points) < radius**2]


def spreading_error(dim, size, **options):
    """A Gaussian of variance 0.05 dilates by √5. The error is over its final width."""
    mesh = unit_mesh(dim, size / 4).translated([-0.5] * dim).scaled([4.0] * dim)
    start = scattered(dim, 2 * 0.05**0.5)
    final = solve(mesh, HEAT, lambda x: np.exp(-10 * r2(x)), 0.1, tracers=start, **options).final
    return np.sqrt(r2(final.tracers - 5**0.5 * start)).max() / 0.5


@pytest.mark.parametrize(
    "motion", ["fixed", *(pytest.param(m, marks=pytest.mark.slow) for m in ("auto", "lagrangian"))]
)
def test_paths_in_a_spreading_gaussian(motion):
    assert spreading_error(2, 0.05, motion=motion) < 0.01


@pytest.mark.parametrize(
    ("dim", "sizes", "options"),
    [
        (1, (0.08, 0.02), {}),
        (2, (0.16, 0.04), {}),
        (2, (0.16, 0.04), {"scheme": "bdf2"}),
        (2, (0.4, 0.1), {"degree": 2}),
    ],
)
def test_second_order_on_the_fixed_mesh(dim, sizes, options):
    assert order([spreading_error(dim, h, motion="fixed", **options) for h in sizes], 4) > 1.7


def test_tetrahedra():
    """One mode along x: the mass to the left, x + a e^(−π² t) sin(π x) / π, stays the same."""
    mesh = unit_mesh(3, 0.1)
    options = {"tracers": mesh, "motion": "fixed"}
    moved = solve(
        mesh, HEAT, lambda x: 1 + 0.8 * np.cos(np.pi * x[0]), 0.1, **options
    ).final.tracers
    left = [
        x + 0.8 * a * np.sin(np.pi * x) / np.pi for x, a in ((mesh.p[0], 1), (moved.p[0], 0.3727))
    ]
    assert np.abs(left[1] - left[0]).mean() < 4e-3
    assert moved.p[1:] == pytest.approx(mesh.p[1:], abs=0.01)


@pytest.mark.parametrize("options", [{}, {"degree": 3}, {"scheme": "crank-nicolson"}])
def test_a_rotation_that_leaves_the_density_alone(options):
    mesh, terms = (
        ff.shapes.disc(1, size=0.15),
        ff.Diffusion(nu=0.1) + ff.Drift(lambda x: (-x[1], x[0])),
    )
    options |= {"tracers": mesh.p, "motion": "fixed", "closed": False}
    x = solve(mesh, terms, 1.0, 2.5 * np.pi, **options).final.tracers
    assert x == pytest.approx(
        np.array([-mesh.p[1], mesh.p[0]]), abs=5e-3 if "degree" in options else 0.05
    )


def mass_to_the_left(state, points, low, high):
    x = np.linspace(low, high, 200_001)
    cumulative = np.append(0, state.density_at((x[1:] + x[:-1]) / 2).cumsum())
    return np.interp(points, x, cumulative / cumulative[-1])


@pytest.mark.parametrize("motion", ["auto", "fixed"])
@pytest.mark.parametrize("m", [1, 2, 4])
def test_quantiles_are_kept_as_supports_merge(m, motion):
    def drops(x):
        return (
            np.maximum(1 - 9 * (x[0] + 0.5) ** 2, 0) + np.maximum(1 - 16 * (x[0] - 0.4) ** 2, 0) / 2
        )

    start, terms = np.linspace(-1.4, 1.4, 57), ff.Diffusion(m) + ff.Potential(lambda x: 0.3 * x[0])
    solution = solve(
        ff.shapes.interval(-1.5, 1.5, 400), terms, drops, 1, tracers=start, motion=motion
    )
    assert solution.history["remeshed"].any() == (motion == "auto")
    before, after = (mass_to_the_left(s, s.tracers, -1.5, 1.5) for s in solution.states)
    assert solution.states[0].tracers == pytest.approx(start)
    assert after == pytest.approx(before, abs=1e-3)


@pytest.mark.parametrize("motion", ["auto", "fixed"])
def test_a_point_waits_for_the_mass_and_then_goes_with_the_front(motion):
    density, radius = barenblatt(2, 2, 0.1)
    start = np.array([[0.5, 1.05, 1.5], [0, 0, 0]]) * radius
    mesh = ff.shapes.rectangle((-2, -2), (2, 2), size=0.06)
    x = solve(mesh, ff.Diffusion(2), density, 1.5, tracers=start, motion=motion).final.tracers
    assert x[0, 0] == pytest.approx(0.5 * radius * 2.5**0.25, rel=3e-3)
    assert x[0, 1] == pytest.approx(radius * 2.5**0.25, abs=0.04 if motion == "fixed" else 0.01)
    assert x[:, 2] == pytest.approx(start[:, 2], abs=1e-12)


@pytest.mark.parametrize("m", [1.3, 2, 5])
def test_those_that_a_fixed_front_sweeps_up_stay_on_it(m):
    """Barenblatt's support grows as (1 + t)^(1/2m), and its front moves along the radii."""
    density, radius = barenblatt(m, 2, 0.01)
    mesh, options = ff.shapes.disc(3 * radius, size=radius / 10), {"motion": "fixed"}
    r = np.sqrt(r2(mesh.p))
    start = mesh.p[:, (radius < r) & (r < 2.5 * radius)]
    final = solve(
        mesh, ff.Diffusion(m), density, 2.5 ** (2 * m) - 1, tracers=start, **options
    ).final
    cells = np.sqrt(r2(final.tracers - 2.5 * radius * start / np.sqrt(r2(start)))) / (radius / 10)
    assert cells.mean() < 0.6 and cells.max() < 1.5


def carries_the_centre(mesh, solution):
    """The start's mass, at the tracers' places, against the final density."""
    first, last = solution.states[0], solution.final
    mass = first.density_at(centroids(mesh)) * np.abs(cell_volumes(mesh))
    start, end = (state.integrate(lambda x: x) / state.mass for state in (first, last))
    moved = (centroids(last.tracers) - centroids(mesh)) @ mass / mass.sum()
    assert np.linalg.norm(moved - (end - start)) < 0.05 * np.linalg.norm(end - start)
    cells = shapely.polygons(mesh.p.T[mesh.t.T])
    near = shapely.STRtree(cells).query_nearest(
        shapely.points(last.tracers.p.T), return_distance=True
    )
    assert near[1].max() < 1e-9 * np.ptp(mesh.p)


@pytest.mark.parametrize("motion", ["auto", "fixed"])
def test_a_flood_carries_its_frame_mesh_round_a_corner(motion):
    mesh = ff.shapes.polygon(L_SHAPE, size=0.07)
    solution = solve(mesh, ff.Diffusion(2), cap(1.5, 0.5, 0.4), 3, tracers=mesh, motion=motion)
    carries_the_centre(mesh, solution)


def test_through_a_handover():
    """The blob moves freely, until it lands on the rough coast."""
    mesh = domains.coast(0.1, 3)
    solution = solve(
        mesh, ff.Diffusion(2) + ff.Potential(lambda x: 2 * x[0]), cap(0.2, 0, 0.3), 1, tracers=mesh
    )
    carries_the_centre(mesh, solution)
    assert solution.history["moving"][0] and not solution.history["moving"][-1]


def test_a_public_coast():
    mesh = ff.read_mesh(next(shared("real").glob("north*")))
    for m, density, t_end in plain.problems(mesh):
        carries_the_centre(mesh, solve(mesh, ff.Diffusion(m), density, t_end, tracers=mesh))


@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
def test_the_banks_of_a_slit_stay_apart(motion):
    mesh = domains.slit(12)
    options = {"tracers": mesh, "motion": motion}
    moved = solve(
        mesh, HEAT, lambda x: 1 + 0.5 * np.cos(np.pi * x[0]), 0.02, **options
    ).final.tracers
    assert (cell_volumes(moved) / cell_volumes(mesh))[centroids(mesh)[1] < 0.55].min() > 0.5


def test_one_that_leaves_stays_at_the_exit():
    mesh, terms = ff.shapes.rectangle((0, 0), (2, 1), size=0.1), HEAT + ff.Drift((1.0, 0.0))
    options = {"boundary": {"left": ff.Value(1), "right": "outflow"}, "closed": False}
    x = solve(mesh, terms, 1.0, 1, tracers=[[0.5, 1.5], [0.3, 0.3]], **options).final.tracers
    assert x == pytest.approx(np.array([[1.5, 2], [0.3, 0.3]]), abs=1e-6)


def test_to_a_steady_state():
    """2x tends to 1, and the mass to the left of X is X²."""
    start = np.linspace(0.1, 0.9, 9)
    options = {"tracers": start, "status": "steady", "motion": "fixed"}
    final = solve(unit_mesh(1, 0.01), HEAT, lambda x: 2 * x[0], math.inf, **options).final
    assert final.tracers == pytest.approx(start**2, abs=1e-3)


def test_each_species_carries_its_own(tmp_path):
    terms = {"a": HEAT + ff.Potential(lambda x: 0 * x[0]), "b": ff.Diffusion(nu=1e-9), "c": HEAT}
    grid = skfem.MeshQuad().refined(2)
    options = {"tracers": {"a": [0.5, 0.5], "b": grid}, "output": tmp_path / "run.pvd"}
    start = dict.fromkeys(terms, lambda x: 2 * x[0])
    final = solve(unit_mesh(2, 0.05), terms, start, 2, **options).final
    assert final.tracers["a"] == pytest.approx([0.25, 0.5], abs=5e-3)
    assert final["b"].tracers.p[:, grid.p[0] > 0] == pytest.approx(
        grid.p[:, grid.p[0] > 0], abs=1e-6
    )
    assert final["c"].tracers is None and isinstance(final.tracers["b"], skfem.MeshQuad1)
    frame = pyvista.read(tmp_path / "run_tracers.pvd")[0]
    assert np.bincount(frame.point_data["species"]).tolist() == [1, 25]


@pytest.mark.parametrize("options", [{}, {"motion": "fixed"}, {"degree": 2, "scheme": "bdf2"}])
def test_they_change_nothing_and_are_stored_resumed_and_shown(options, tmp_path):
    mesh, path = ff.shapes.polygon(L_SHAPE, size=0.16), tmp_path / "run.pvd"
    arguments, options = (mesh, ff.Diffusion(2), cap(1.5, 0.5, 0.4), 1), options | {"save_at": 3}
    whole = ff.solve(*arguments, tracers=mesh, **options)
    assert np.array_equal(ff.solve(*arguments, **options).final.density, whole.final.density)
    ff.solve(*arguments, tracers=mesh, output=path, callback=lambda s: s.t > 0.1, **options)
    resumed = ff.resume(path, ff.Diffusion(2), 1)
    for other in (resumed, ff.load(path), pickle.loads(pickle.dumps(whole))):
        assert other.final.tracers.p == pytest.approx(whole.final.tracers.p, abs=1e-9)
        assert other.final.tracers.boundaries.keys() == mesh.boundaries.keys()
    reader = pyvista.get_reader(tmp_path / "run_tracers.pvd")
    reader.set_active_time_value(1.0)
    frame, moved = reader.read()[0], whole.final.tracers
    assert frame.point_data["displacement"][:, :2] == pytest.approx((moved.p - mesh.p).T, abs=1e-9)
    assert frame.cell_data["jacobian"] == pytest.approx(
        cell_volumes(moved) / cell_volumes(mesh), abs=1e-6
    )
    with_them, without = (whole.final.plot(tmp_path / "a.png", tracers=t) for t in (True, False))
    assert len(with_them.axes[0].collections) == len(without.axes[0].collections) + 1
    ff.solve(*arguments[:3], 0.01, output=path)
    assert not (tmp_path / "run_tracers.pvd").exists()


def test_a_hexahedral_grid_opens_the_right_way_round(tmp_path):
    grid = skfem.MeshHex().refined(1)
    ff.solve(unit_mesh(3, 0.5), HEAT, 1.0, 0.1, tracers=grid, output=tmp_path / "run.pvd")
    frame = pyvista.read(tmp_path / "run_tracers.pvd")[0]
    assert frame.compute_cell_sizes()["Volume"] == pytest.approx(1 / 8)
    assert frame.cell_data["jacobian"] == pytest.approx(1)


def test_another_run_of_that_name_is_not_replaced(tmp_path):
    arguments = unit_mesh(1, 0.1), HEAT, 1.0, 0.1
    ff.solve(*arguments, output=tmp_path / "run_tracers.pvd")
    with pytest.raises(ff.InputError, match="tracers would replace"):
        ff.solve(*arguments, output=tmp_path / "run.pvd", tracers=[0.5])
    ff.solve(*arguments, output=tmp_path / "run.pvd")
    assert ff.load(tmp_path / "run_tracers.pvd").status == "finished"


@pytest.mark.parametrize(
    ("tracers", "message"),
    [
        (
            [[0.5, 1.5], [0.5, 0.5]],
            r"1 of the tracers lie outside.*\(1.5, 0.5\).*Give points within",
        ),
        (np.full((5, 2), 0.5), r"shape \(5, 2\).*shape \(2, n\)"),
        ([[np.nan], [0.5]], "not finite"),
        (np.empty((2, 0)), r"shape \(2, 0\)"),
        (skfem.MeshTet(), r"shape \(3, 8\)"),
        (skfem.MeshTri2(), "straight 2D cells"),
        ({"a": [0.5, 0.5]}, "names no species"),
        ("grid", "tracers"),
    ],
)
def test_refusals(tracers, message):
    with pytest.raises(ff.InputError, match=message):
        ff.solve(unit_mesh(2, 0.5), HEAT, 1.0, 1, tracers=tracers)


@pytest.mark.parametrize("n", [1, 2])
def test_a_mobility_that_vanishes_makes_a_front(n):
    """∂ρ/∂t = div((n + 1) ρⁿ ∇ρ) is the porous-medium equation with m = n + 1."""
    (density, first), last = barenblatt(n + 1, 1, 0.1), barenblatt(n + 1, 1, 0.1, 3)[1]
    mesh = ff.shapes.interval(-1.25 * last, 1.25 * last, 100)
    options = {"mobility": lambda rho: (n + 1) * rho**n, "tracers": [1.1 * first]}
    final = ff.solve(mesh, HEAT, density, 3, motion="fixed", **options).final
    cell = 2.5 * last / 100
    assert np.sort(final.front()[0]) == pytest.approx([-last, last], abs=cell / 2)
    assert final.tracers == pytest.approx(last, abs=cell)
