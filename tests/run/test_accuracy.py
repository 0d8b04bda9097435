"""`accuracy=`: the answer is that good, and the estimate is honest."""

import math

import numpy as np
import pytest
from scipy.special import j0

import femflow as ff
from femflow._geometry.domain import clean, from_skfem, to_skfem
from femflow._geometry.refine import Refinement
from femflow._run import comparison
from femflow._space.geometry import Geometry
from tests.reference import domains, fixed_grid, plain
from tests.reference.cases import (
    barenblatt,
    cell_volumes,
    centroids,
    heat_mode,
    hump,
    l1_error,
    lattice,
    r2,
)
from tests.support import unit_mesh

HEAT = ff.Diffusion()


def honest(solution, error, accuracy):
    """A higher degree can overshoot the accuracy by far, and its estimate is then the rougher."""
    assert solution.error <= accuracy and error <= 1.5 * accuracy
    assert error / 3 <= solution.error <= (3 if error > accuracy / 10 else 8) * error


def on_lattice(state, exact, low, high):
    points = lattice(low, high, [20_000, 400, 60][len(low) - 1])
    return l1_error(state, points, exact(points))


@pytest.mark.parametrize("motion", ["auto", "fixed"])
@pytest.mark.parametrize(("dim", "accuracy"), [(1, 1e-5), (2, 3e-4), (3, 3e-3)])
def test_heat(dim, accuracy, motion):
    options = {"accuracy": accuracy, "motion": motion}
    solution = ff.solve(unit_mesh(dim, 0.25), HEAT, heat_mode(0), 0.03, **options)
    honest(solution, on_lattice(solution.final, heat_mode(0.03), [0] * dim, [1] * dim), accuracy)


def test_a_free_front():
    mesh = ff.shapes.disc(1, size=0.3)
    solution = ff.solve(mesh, ff.Diffusion(2), hump, 0.25, boundary="free", accuracy=1e-3)
    honest(solution, on_lattice(solution.final, fixed_grid.hump_reference, (-2, -2), (2, 2)), 1e-3)


@pytest.mark.parametrize(
    ("cells", "accuracy"), [(20, 1e-3), pytest.param(30, 1e-4, marks=pytest.mark.slow)]
)
def test_a_drop_that_starts_with_a_jump(cells, accuracy):
    """A viscous drop of volume π forgets its start, and tends to Huppert's similarity solution."""
    t, options = 1e5, {"symmetry": "axial", "boundary": "free", "accuracy": accuracy}
    solution = ff.solve(ff.shapes.interval(0, 1, cells), ff.Diffusion(4, 1 / 12), 1, t, **options)
    front = (2**10 / 3**5 * t) ** (1 / 8)
    r = np.linspace(0, 1.05 * front, 200_001)
    exact = 4 / 3 / front**2 * np.maximum(1 - (r / front) ** 2, 0) ** (1 / 3)
    error = np.abs(solution.final.density_at(r[None]) - exact) @ r / (exact @ r)
    honest(solution, error, accuracy)
    assert solution.error > error / 2


@pytest.mark.parametrize("motion", ["auto", "fixed"])
def test_a_steep_front_is_refined_where_it_is(motion):
    start, exact = (barenblatt(4, 2, 0.02, t)[0] for t in (0, 2))
    mesh = ff.shapes.rectangle((-1, -1), (5, 1), size=0.2)
    solution = ff.solve(mesh, ff.Diffusion(4), start, 2, accuracy=1e-2, motion=motion)
    honest(solution, on_lattice(solution.final, exact, (-1, -1), (1, 1)), 1e-2)
    assert (solution.final.mesh.p[0] > 2).sum() <= 2 * (mesh.p[0] > 2).sum()


def test_a_curved_open_boundary():
    def mode(x):
        return np.maximum(j0(2.404826 * np.sqrt(r2(x))), 0)

    options = {"boundary": {"outer": ff.Value(0)}, "accuracy": 2e-3}
    solution = ff.solve(ff.shapes.disc(1, size=0.3), HEAT, mode, 0.2, **options)
    points = centroids(solution.final.mesh)
    honest(
        solution, l1_error(solution.final, points, mode(points) * np.exp(-0.2 * 2.404826**2)), 2e-3
    )


@pytest.mark.slow
def test_a_slit_lowers_the_order():
    mesh, density = (
        domains.slit(8),
        lambda x: 0.05 + np.exp(-20 * ((x[0] - 0.25) ** 2 + (x[1] - 0.3) ** 2)),
    )
    solution, fine = ff.solve(mesh, HEAT, density, 0.3, accuracy=5e-3), domains.slit(256)
    truth = plain.solve(fine, 1, density, 0.3, 30)[fine.t].mean(axis=0)
    honest(solution, l1_error(solution.final, centroids(fine), truth), 5e-3)


def test_species_regions_and_arrays_are_carried_along():
    """a is steady across two layers, and b, which it makes, is then the same."""
    mesh = domains.lattice_mesh(2, 4).with_subdomains({"sand": lambda x: x[0] > 0.5})
    terms = {"a": ff.Diffusion(2), "b": ff.Source(lambda a, b: a - b)}
    options = {
        "boundary": {"left": ff.Value({"a": 1}), "right": ff.Value({"a": 2})},
        "mobility": {"a": {"sand": 2}},
    }
    start = {"a": 1 + mesh.p[0], "b": 1 + centroids(mesh)[1]}
    solution = ff.solve(mesh, terms, start, math.inf, accuracy=3e-4, **options)

    def exact(x):
        return np.sqrt(np.minimum(1 + 4 * x[0], 2 + 2 * x[0]))

    honest(solution, on_lattice(solution.final["b"], exact, (0, 0), (1, 1)), 3e-4)
    assert solution.states[0]["a"].mass == pytest.approx(1.5)


@pytest.mark.parametrize("floor", [0, 1])
def test_a_start_too_coarse_to_see_the_data(floor):
    def spike(x, t=0.0):
        spread = 1e-5 + 4 * t
        return floor + np.exp(-r2(x - [[0.47], [0.56]]) / spread) / (np.pi * spread)

    solution = ff.solve(domains.lattice_mesh(2, 3), HEAT, spike, 0.002, accuracy=2e-2)
    honest(solution, on_lattice(solution.final, lambda x: spike(x, 0.002), (0, 0), (1, 1)), 2e-2)


def test_the_user_sees_the_last_run_alone(tmp_path):
    seen, path = [], tmp_path / "run.pvd"
    options = {"accuracy": 1e-3, "output": path, "callback": lambda state: seen.append(state.t)}
    solution = ff.solve(unit_mesh(1, 0.2), HEAT, heat_mode(0), 0.05, dt=0.01, **options)
    assert seen == ff.load(path).history["t"][1:].tolist() and seen[0] < 0.01
    assert 0 < solution.error <= 1e-3 and "error about" in repr(solution)
    assert ff.resume(path, HEAT, 0.06).error is None


def test_messages():
    mesh = unit_mesh(1, 0.1)
    for value in (0, -1, "high"):
        with pytest.raises(ff.InputError, match="accuracy is"):
            ff.solve(mesh, HEAT, 1, 1, accuracy=value)
    with pytest.warns(ff.FemflowWarning, match="out of reach within 100 nodes.*error is"):
        solution = ff.solve(mesh, HEAT, heat_mode(0), 0.05, accuracy=1e-9, max_nodes=100)
    assert 1e-9 < solution.error < 1e-3 and solution.history["nodes"].max() <= 100
    solution = ff.solve(mesh, HEAT + ff.Source(lambda rho: rho**2), 1, 2, accuracy=1e-2)
    assert solution.status == "blow-up" and solution.error < 1e-2
    assert solution.final.t == pytest.approx(1, rel=1e-2)


@pytest.mark.parametrize("mesh", [ff.shapes.annulus(0.5, 1, size=0.2), ff.shapes.ball(1, size=0.3)])
def test_refinement_keeps_a_mesh_whole_named_and_round(mesh):
    domain, rng = from_skfem(mesh), np.random.default_rng(0)
    geometry = Geometry(domain, np.zeros(len(mesh.p)), np.zeros(len(domain.grid.boundary), int))
    finer = Refinement(domain, geometry.walls(None))
    for _ in range(2):
        finer = finer.refined(rng.random(len(finer.domain.grid.cells)) < 0.2)
    grid, groups = finer.domain.grid, finer.domain.groups
    assert cell_volumes(to_skfem(grid, {})).min() > 0
    assert len(clean(grid.points, grid.cells, {}).grid.boundary) == sum(map(len, groups.values()))
    assert r2(grid.points[groups["outer"].ravel()].T) == pytest.approx(1)


def test_the_distance_sees_the_sliver_between_two_free_fronts():
    """At m = 5 nearly all of it lies within the last cell."""
    runs = []
    for level in (0.1, 0.1001):
        start, radius = barenblatt(5, 1, level, 0)
        mesh = ff.shapes.interval(-radius, radius, 40)
        runs.append(ff.solve(mesh, ff.Diffusion(5), start, 1e-9, boundary="free"))
    x = lattice([-radius], [radius], 200_000)
    small, large = (barenblatt(5, 1, level, 0)[0](x) for level in (0.1, 0.1001))
    expected = abs(large - small).sum() / large.sum()
    assert comparison.distance(*runs[::-1], None) == pytest.approx(expected, rel=0.1)
