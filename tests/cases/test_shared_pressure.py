"""Species that share a pressure, on one flow map and on the fixed mesh."""

import pickle

import numpy as np
import pytest
import skfem
from scipy.optimize import brentq

import femflow as ff
from tests.reference.cases import barenblatt, cell_volumes, centroids, r2
from tests.support import solve, unit_mesh

POROUS, FULL = ff.Diffusion(2, shared=True), ff.Ceiling(1, shared=True)
BOTH = {"a": POROUS, "b": POROUS}


def halves(dim, t, m=2, unit=1.0):
    """Barenblatt's solution, with a radius of 1 `unit` at t = 0, cut at a third of its radius."""
    alpha = dim / (dim * (m - 1) + 2)
    total, radius = barenblatt(m, dim, alpha * (m - 1) / (2 * m * dim), t)
    return {
        "a": lambda x: total(x / unit) * (x[0] < unit * radius / 3),
        "b": lambda x: total(x / unit) * (x[0] >= unit * radius / 3),
    }


def worst_error(state, exact, reach):
    x = np.random.default_rng(0).uniform(-reach, reach, (len(state.mesh.p), 40_000))
    values = {name: density(x) for name, density in exact.items()}
    return max(np.abs(state[k].density_at(x) - v).sum() / v.sum() for k, v in values.items())


def keeps_each_mass(solution, names="ab"):
    masses = [solution.history[f"mass[{name}]"] for name in names]
    return all(np.ptp(mass) < 1e-12 * mass.max() for mass in masses)


def mixed_share(state):
    a, b = state["a"].density, state["b"].density
    is_mixed = np.minimum(a, b) > 0.1 * (a + b)
    return (cell_volumes(state.mesh) * (a + b))[is_mixed].sum() / state.mass


def round_mesh(dim, radius, size):
    if dim == 1:
        return ff.shapes.interval(-radius, radius, round(2 * radius / size))
    return (ff.shapes.disc if dim == 2 else ff.shapes.ball)(radius, size=size)


@pytest.mark.parametrize(
    ("dim", "size", "bound"), [(1, 0.02, 1e-3), (2, 0.08, 1e-2), (3, 0.25, 5e-2)]
)
@pytest.mark.parametrize("boundary", ["free", "wall"])
def test_the_halves_of_barenblatt_s_solution_stay_apart(dim, size, bound, boundary):
    mesh = round_mesh(dim, 1, size)
    if boundary == "wall":
        mesh = unit_mesh(dim, size / 3.4).translated([-0.5] * dim).scaled([3.4] * dim)
    solution = solve(mesh, BOTH, halves(dim, 0), 2, boundary=boundary)
    assert solution.history["moving"].all() and keeps_each_mass(solution)
    assert worst_error(solution.final, halves(dim, 2), 1.5) < bound


@pytest.mark.parametrize(("m", "unit"), [(3, 1e-5), (1.5, 1e4)])
def test_other_exponents_and_units(m, unit):
    terms = dict.fromkeys("ab", ff.Diffusion(m, unit**2, shared=True))
    mesh = round_mesh(2, unit, 0.1 * unit)
    solution = solve(mesh, terms, halves(2, 0, m, unit), 2, boundary="free")
    assert worst_error(solution.final, halves(2, 2, m, unit), 1.5 * unit) < 1e-2


def core(x):
    return 1.0 * ((x[0] - 0.3) ** 2 + x[1] ** 2 < 0.09)


def invasion(size, t_end, **options):
    terms = {"a": FULL + ff.Source(lambda rho: rho), "b": FULL}
    start = {"a": core, "b": lambda x: 1 - core(x)}
    mesh = ff.shapes.disc(1, size=size)
    return solve(mesh, terms, start, t_end, boundary="free", closed=False, **options)


def test_a_growing_core_keeps_its_edge_through_remeshings():
    solution = invasion(0.1, 2)
    final = solution.final
    area = cell_volumes(final.mesh) @ (final["a"].density / final.density)
    assert solution.history["remeshed"].any() and keeps_each_mass(solution, "b")
    assert area == pytest.approx(0.09 * np.pi * np.e**2, rel=0.01)
    assert mixed_share(final) < 0.01


def test_a_line_that_meets_the_walls_is_kept_through_remeshings():
    """The column falls and spreads along the floor, and by symmetry the line stays at x = 0.5."""
    terms = dict.fromkeys("ab", POROUS + ff.Potential(lambda x: 2 * x[1]))

    def column(x):
        return np.maximum(1 - (x[0] - 0.5) ** 2 / 0.04, 0) * np.maximum(1 - x[1] ** 2 / 0.64, 0)

    start = {"a": lambda x: column(x) * (x[0] < 0.5), "b": lambda x: column(x) * (x[0] >= 0.5)}
    solution = solve(unit_mesh(2, 0.05), terms, start, 0.1, motion="lagrangian")
    final = solution.final
    assert solution.history["remeshed"].any() and keeps_each_mass(solution)
    assert final["a"].integrate(lambda x: x[0] > 0.52) < 0.01 * final["a"].mass
    assert mixed_share(final) < 0.01


@pytest.mark.parametrize("dim", [1, 2])
def test_species_that_turn_into_one_another_have_smooth_shares(dim):
    """The share of `a` is a function of the material point X, times exp(−t)."""
    total, radius = barenblatt(2, dim, 1 / (4 * (dim + 2)), 2)
    first = barenblatt(2, dim, 1 / (4 * (dim + 2)))[0]
    terms = {"a": POROUS + ff.Source(lambda a: -a), "b": POROUS + ff.Source(lambda a: a)}
    start = {"a": lambda x: first(x) * (1 + x[0]) / 2, "b": lambda x: first(x) * (1 - x[0]) / 2}
    solution = solve(round_mesh(dim, 1, 0.08), terms, start, 2, boundary="free", closed=False)

    def a(x):
        return total(x) * (1 + x[0] / radius) / 2 * np.exp(-2)

    assert worst_error(solution.final, {"a": a, "b": lambda x: total(x) - a(x)}, 1.5) < 5e-3


def test_a_run_is_not_steady_while_only_its_shares_change():
    terms = {"a": POROUS + ff.Source(lambda a, b: b - 2 * a)}
    terms["b"] = POROUS + ff.Source(lambda a, b: 2 * a - b)
    options = {"motion": "lagrangian", "status": "steady", "closed": False}
    final = solve(unit_mesh(1, 0.05), terms, {"a": 0.5, "b": 0.5}, np.inf, **options).final
    assert final["a"].mass == pytest.approx(1 / 3, rel=1e-3)


def test_shells_on_a_radius():
    total, radius = barenblatt(2, 3, 1 / 20, 2)
    first = barenblatt(2, 3, 1 / 20)[0]
    start = {"a": lambda r: first(r) * (r[0] < 0.61), "b": lambda r: first(r) * (r[0] >= 0.61)}
    mesh = ff.shapes.interval(0, 2, 100)
    final = solve(mesh, BOTH, start, 2, symmetry="spherical").final
    r = np.linspace(0, radius, 500)[None]
    exact = total(r) * (r[0] < 0.61 * radius)
    assert np.abs(final["a"].density_at(r) - exact).sum() < 0.01 * exact.sum()


def test_densities_by_cells_keep_their_facets():
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 11)] * 2)
    left = 1.0 * (centroids(mesh)[0] < 0.5)
    solution = solve(mesh, BOTH, {"a": 2 * left, "b": 1 - left}, 2)
    assert solution.history["moving"].all() and mixed_share(solution.final) < 0.01
    assert solution.final["a"].integrate(lambda x: x[0]) == pytest.approx(1 / 3, rel=0.05)


def test_the_fixed_mesh_converges_with_a_falling_energy():
    def error(cells):
        mesh = ff.shapes.interval(-2, 2, cells)
        solution = solve(mesh, BOTH, halves(1, 0), 2, motion="fixed")
        assert keeps_each_mass(solution)
        return worst_error(solution.final, halves(1, 2), 1.5)

    assert error(800) < 0.6 * error(200) < 0.05


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_species_that_move_apart_use_the_fixed_mesh():
    """At rest 2 (a + b) + V is constant where each is, and the heavier one lies below."""
    terms = {"a": POROUS + ff.Potential(lambda x: 3 * x[0]), "b": POROUS}
    solution = solve(ff.shapes.interval(0, 1, 60), terms, {"a": 0.5, "b": 0.5}, 20)
    assert "differ in more than sources" in repr(solution)
    edge = brentq(lambda edge: 0.5 * edge / (1 - edge) + 0.75 * edge**2 - 0.5, 0, 0.9)
    level = 0.5 / (1 - edge)
    exact = [level + 1.5 * (edge - 0.1), level]
    assert solution.final.density_at([0.1, 0.9]) == pytest.approx(exact, rel=0.02)
    assert solution.final["b"].density_at(0.1) < 1e-3


def test_a_stored_run_opens_and_resumes_exactly(tmp_path):
    seeds = {"a": [[0.3], [0.1]], "b": [[-0.5, 0.0], [0.0, 0.7]]}
    whole = invasion(0.2, 1.6, save_at=[1.0], tracers=seeds)
    invasion(0.2, 1.0, tracers=seeds, output=tmp_path / "run.pvd")
    terms = {"a": FULL + ff.Source(lambda rho: rho), "b": FULL}
    resumed = ff.resume(tmp_path / "run.pvd", terms, 1.6)
    opened = ff.load(tmp_path / "run.pvd").final
    for state in (opened, pickle.loads(pickle.dumps(resumed.final))):
        assert np.array_equal(state["a"].density, resumed.final["a"].density)
        assert np.array_equal(state.tracers["b"], resumed.final.tracers["b"])
    assert resumed.final["a"].mass == pytest.approx(whole.final["a"].mass, rel=1e-4)
    assert resumed.final["a"].density_at(resumed.final.tracers["a"]) > 0.99
    assert resumed.final["b"].density_at(resumed.final.tracers["b"]).min() > 0.99


def test_the_front_has_the_line_too():
    front = invasion(0.15, 0.01).final["a"].front()
    assert np.sqrt(r2(front - [[0.3], [0]])) == pytest.approx(0.3015, rel=0.04)


@pytest.mark.parametrize(
    ("terms", "start", "message"),
    [
        ({"a": POROUS, "b": ff.Diffusion(3, shared=True)}, 0.1, "m=2.*m=3.*they differ"),
        ({"a": FULL, "b": ff.Ceiling(2, shared=True)}, 0.1, "they differ"),
        ({"a": FULL, "b": FULL}, 0.6, "summed density is 1.2.*ceiling of 1"),
    ],
)
def test_bad_sharing_is_refused(terms, start, message):
    with pytest.raises(ff.InputError, match=message):
        ff.solve(unit_mesh(1, 0.1), terms, dict.fromkeys("ab", start), 1)


def test_shared_is_true_or_false():
    with pytest.raises(ff.InputError, match="shared is 'b'"):
        ff.Diffusion(2, shared="b")
