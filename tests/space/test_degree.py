"""Elements of degree 2 and 3: their order, their promises, and all that goes with a run."""

import math
import pickle

import numpy as np
import pytest
import pyvista
import skfem
from scipy.special import j1
from skfem.models.poisson import laplace

import femflow as ff
from femflow._fixed import forms
from femflow._geometry.domain import from_skfem
from femflow._results.state import snapshot_of
from femflow._space import lumped
from femflow._space.space import Space
from tests.reference import coupled, formulas
from tests.reference.cases import barenblatt, heat_mode, l1_error, lattice, r2
from tests.support import imbalance, order, solve, unit_mesh

ELEMENTS = [(1, 2), (1, 3), (2, 2), (2, 3), (3, 2)]
ORDERS = {2: 2.7, 3: 3.6}
HEAT = ff.Diffusion()


def in_ball(dim, radius):
    points = np.random.default_rng(0).uniform(-1, 1, (dim, 6000))
    return points[:, r2(points) < radius**2]


def disc_mode(t, k=1.8411837813406593):
    def density(x):
        r = np.maximum(np.sqrt(r2(x)), 1e-30)
        return 1 + x[0] / r * j1(k * r) * np.exp(-k * k * t)

    return density


@pytest.mark.parametrize(("dim", "degree"), ELEMENTS)
def test_the_nodes_integrate_what_lumping_needs(dim, degree):
    """The mean of Π λᵢ^aᵢ is d! Π aᵢ! / (d + Σ aᵢ)!"""
    element = lumped.element(dim, degree)
    assert element.shares.min() > 0
    assert element.values(element.nodes) == pytest.approx(np.eye(len(element.nodes)), abs=1e-11)
    for powers in np.ndindex(*[2 * degree] * (dim + 1)):
        if sum(powers) < 2 * degree:
            mean = math.prod(map(math.factorial, (dim, *powers))) / math.factorial(
                dim + sum(powers)
            )
            assert element.shares @ (element.nodes**powers).prod(axis=1) == pytest.approx(mean)


@pytest.mark.parametrize(("dim", "degree"), ELEMENTS)
def test_the_stiffness_is_that_of_lagrange_elements_on_their_polynomials(dim, degree):
    mesh, rng = unit_mesh(dim, 0.5), np.random.default_rng(1)
    a, b = rng.normal(size=(2, dim))
    u, v = (lambda x, c=c: (1 + c @ x) ** 2 for c in (a, b))
    basis = skfem.Basis(
        mesh, (skfem.ElementLineP2, skfem.ElementTriP2, skfem.ElementTetP2)[dim - 1]()
    )
    space = Space(from_skfem(mesh).grid, np.zeros(dim), degree=degree)
    matrix = space.pattern.assemble(space.gradient_matrices(forms.stiffness))
    expected = v(basis.doflocs) @ laplace.assemble(basis) @ u(basis.doflocs)
    assert v(space.x) @ space.pattern.apply(matrix, u(space.x)) == pytest.approx(expected)


def ellipse(size):
    angles = np.linspace(0, 2 * np.pi, int(5 / size), endpoint=False)
    return ff.shapes.polygon(np.c_[np.cos(angles), 0.7 * np.sin(angles)], size=size)


def unit(x):
    return x / np.sqrt(r2(x))


SHAPES = {
    "line": (lambda h: ff.shapes.interval(-1, 1, round(2 / h)), (0.25, 0.125), None),
    "disc": (lambda h: ff.shapes.disc(1, size=h), (0.4, 0.2), unit),
    "held disc": (lambda h: ff.shapes.disc(1, size=h), (0.4, 0.2, 0.1), None),
    "ellipse": (ellipse, (0.2, 0.1, 0.05), lambda x: unit(x / [[1], [0.49]])),
    "ball": (lambda h: ff.shapes.ball(1, size=h), (0.6, 0.3), unit),
}
LONG = [("held disc", 2), ("held disc", 3), ("ellipse", 2), ("ellipse", 3), ("ball", 2)]


@pytest.mark.parametrize(
    ("shape", "degree"),
    [("line", 2), ("line", 3)]
    + [pytest.param(*case, marks=pytest.mark.slow) for case in [("disc", 2), ("disc", 3), *LONG]],
)
def test_order_with_a_pressure_a_drift_a_field_and_a_curved_wall(shape, degree):
    """With the default tolerance, which must therefore follow the degree."""
    make, sizes, normal = SHAPES[shape]
    meshes = [make(size) for size in sizes]
    dim = len(meshes[0].p)
    points = in_ball(dim, 0.68 if shape == "ellipse" else 0.9)
    runs = [coupled.solve(mesh, 0.1, normal, degree=degree) for mesh in meshes]
    errors = np.array([coupled.errors(run.final, points) for run in runs])
    ratio = (meshes[-1].nelements / meshes[0].nelements) ** (1 / dim / (len(sizes) - 1))
    assert order(errors, ratio).min() > ORDERS[degree]
    assert max(map(imbalance, runs)) < 1e-10


def test_walls_are_bent_unless_the_polygon_is_asked_for():
    mesh, points = ff.shapes.disc(1, size=0.3), in_ball(2, 0.999)
    final = solve(mesh, HEAT, disc_mode(0), 0.2, degree=3).final
    assert final.mass == pytest.approx(np.pi, rel=1e-5)
    assert l1_error(final, points, disc_mode(0.2)(points)) < 1e-5
    assert final.mesh.nelements == len(final.density) == mesh.nelements
    sides = len(mesh.boundary_facets())
    polygon = solve(mesh, HEAT, 1.0, 0.2, degree=3, corner_angle=0).final
    assert polygon.mass == pytest.approx(sides / 2 * np.sin(2 * np.pi / sides), rel=1e-4)


def test_tetrahedra():
    points = lattice([0] * 3, [1] * 3, 20)
    runs = [solve(unit_mesh(3, h), HEAT, heat_mode(0), 0.03, degree=2) for h in (1 / 3, 1 / 6)]
    assert order([l1_error(run.final, points, heat_mode(0.03)(points)) for run in runs]) > 2.7


@pytest.mark.parametrize("m", [2, 4])
def test_a_front_is_as_good_as_at_degree_one_on_as_many_nodes(m):
    """That is before degree 1 has its front placed within the cells."""
    points, errors = lattice([-2, -2], [2, 2], 150), []
    for degree, nodes_a_vertex in ((1, 1), (2, 6), (3, 13)):
        mesh = ff.shapes.rectangle((-2, -2), (2, 2), size=0.06 * nodes_a_vertex**0.5)
        start, exact = (barenblatt(m, 2, 0.1, t)[0] for t in (0, 1))
        final = solve(mesh, ff.Diffusion(m), start, 1, degree=degree, motion="fixed").final
        unfitted = ff.State(final.t, final.energy, snapshot_of(final).unsharpened)
        errors.append(l1_error(unfitted, points, exact(points)))
        assert final.to_pyvista().point_data.get("density", np.zeros(1)).min() >= 0
    assert max(errors) < 1.5 * errors[0] < 0.03


@pytest.mark.parametrize("degree", [2, 3])
def test_a_support_settles_in_a_well(degree):
    """The mass π/4 ends as (C − r²/4)₊, with 2π C² = π/4."""
    mesh, terms = (
        ff.shapes.disc(2, size=0.12 * degree),
        ff.Diffusion(2) + ff.Potential(lambda x: r2(x) / 2),
    )
    final = solve(mesh, terms, lambda x: np.maximum(1 - r2(x - 0.3), 0) / 2, 8, degree=degree).final
    points = 2 * in_ball(2, 0.98)
    assert l1_error(final, points, np.maximum(8**-0.5 - r2(points) / 4, 0)) < 0.015


@pytest.mark.parametrize("degree", [2, 3])
def test_a_singular_interaction_keeps_second_order(degree):
    """Keller and Segel's d/dt ∫ x² ρ = 2M − M²/2π, far from the walls."""
    terms, errors = HEAT + ff.Interaction(ff.kernels.Log() / (2 * np.pi)), []
    for cells in (24, 48):
        mesh = ff.shapes.interval(-7, 7, cells)
        solution = solve(mesh, terms, lambda x: 3 * np.exp(-r2(x)), 0.2, degree=degree, tol=1e-8)
        (first, last), mass = (
            (state.integrate(r2) for state in solution.states),
            solution.final.mass,
        )
        errors.append(abs((last - first) / 0.2 / (2 * mass - mass**2 / (2 * np.pi)) - 1))
    assert errors[1] < 2e-3 and (order(errors) > 1.8 or errors[1] < 1e-4)


@pytest.mark.parametrize("scheme", ["bdf2", "euler", "crank-nicolson", "explicit"])
def test_every_scheme(scheme):
    points = in_ball(2, 0.99)
    mesh, dt = ff.shapes.disc(1, size=0.4), 2e-3
    final = solve(mesh, HEAT, disc_mode(0), 0.1, degree=3, scheme=scheme, dt=dt).final
    most = 1e-4 if scheme in ("bdf2", "crank-nicolson") else 4e-4
    assert l1_error(final, points, disc_mode(0.1)(points)) < most


def test_a_drift_at_degree_one_has_no_lumping_error():
    """Lumped, the phase error would be (k h)² / 6 of the way, which gives 20% here."""
    case = formulas.carried(0.3)
    assert case.error(case.solve(motion="fixed").final) < 0.01


def test_a_linear_problem_keeps_its_factor():
    terms = HEAT + ff.Drift(lambda x: (-x[1], x[0]))
    stats = ff.solve(ff.shapes.disc(1, size=0.3), terms, disc_mode(0), 1, degree=3, dt=0.02).stats
    assert stats["factorizations"] <= 2 and stats["evaluations"] < 2.5 * stats["steps"]


def test_a_higher_order_in_time_saves_steps():
    """With the local error 1e-9, BDF2 would take some 3,000 steps of (tol / y‴)^(1/3)."""
    terms = HEAT + ff.Source(lambda rho: rho * (1 - rho))
    solution = ff.solve(unit_mesh(1, 0.5), terms, 0.1, 6, degree=2, tol=1e-9)
    assert solution.final.density == pytest.approx(1 / (1 + 9 * np.exp(-6)), rel=1e-7)
    assert solution.stats["steps"] < 300


def test_linear_diffusion_is_exact_in_time_in_a_few_steps():
    mesh, points = unit_mesh(1, 0.02), lattice([0], [1], 999)
    solution = solve(mesh, HEAT, heat_mode(0), 0.02, degree=3)
    assert l1_error(solution.final, points, heat_mode(0.02)(points)) < 1e-8
    assert solution.stats["steps"] < 15 and solution.stats["factorizations"] == 0


def test_a_strongly_graded_mesh_takes_implicit_steps():
    mesh = ff.shapes.disc(1, size=lambda x: 1e-4 + 0.4 * np.sqrt(r2(x)))
    solution, points = solve(mesh, HEAT, disc_mode(0), 0.2, degree=2), in_ball(2, 0.99)
    assert l1_error(solution.final, points, disc_mode(0.2)(points)) < 1e-3
    assert solution.stats["evaluations"] < 3000


def two_species(t_end, **options):
    terms = {"a": HEAT + ff.Chemotaxis(ff.Field("c", decay=1.0)), "b": ff.Diffusion(2)}
    start = {"a": disc_mode(0), "b": lambda x: np.maximum(x[1], 0)}
    return terms, ff.solve(ff.shapes.disc(1, size=0.4), terms, start, t_end, degree=3, **options)


def test_a_frame_has_the_full_detail_and_the_mass(tmp_path):
    final = two_species(0.05, output=tmp_path / "run.pvd", save_at=2)[1].final
    reader = pyvista.get_reader(tmp_path / "run.pvd")
    reader.set_active_time_point(1)
    frame = reader.read()[0]
    points, totals = frame.points[:, :2].T, frame.integrate_data()
    assert frame.n_cells == 16 * final.mesh.nelements
    assert totals.cell_data["a"] == pytest.approx(final["a"].mass, rel=1e-6)
    assert totals.point_data["density"] == pytest.approx(final.mass, rel=2e-3)
    assert frame.point_data["a"] == pytest.approx(final["a"].density_at(points), rel=1e-5)
    assert frame.point_data["c"] == pytest.approx(final.field_at("c", points), rel=1e-5)
    assert np.sqrt(r2(points)).max() == pytest.approx(1, abs=1e-4)
    assert len(final.plot(tmp_path / "run.png", mesh=True).axes) >= 3


def test_a_run_is_stored_resumed_and_pickled_exactly(tmp_path):
    terms, whole = two_species(0.1, save_at=[0.05])
    two_species(0.1, save_at=[0.05], output=tmp_path / "run.pvd", callback=lambda s: s.t > 0.02)
    points, resumed = in_ball(2, 0.99), ff.resume(tmp_path / "run.pvd", terms, 0.1)
    for other in (resumed, ff.load(tmp_path / "run.pvd"), pickle.loads(pickle.dumps(whole))):
        assert np.array_equal(other.history["t"], whole.history["t"])
        assert np.array_equal(
            other.final["b"].density_at(points), whole.final["b"].density_at(points)
        )


def test_accuracy_raises_the_degree_only_where_the_density_is_smooth():
    mesh = unit_mesh(2, 0.25)
    smooth = ff.solve(mesh, HEAT, heat_mode(0), 0.03, accuracy=1e-5)
    assert smooth.history["nodes"][-1] > 10 * smooth.final.mesh.nvertices
    for density, options in (
        (lambda x: np.maximum(0.3 - r2(x), 0), {}),
        (heat_mode(0), {"degree": 1}),
    ):
        own = ff.solve(mesh, ff.Diffusion(2), density, 0.03, accuracy=0.02, **options)
        assert own.history["nodes"][-1] == own.final.mesh.nvertices


@pytest.mark.parametrize(
    ("dim", "options", "message"),
    [
        *((2, {"degree": k}, f"degree is {k!r}.*Give 1, 2 or 3") for k in (0, 4, 2.5, "2", True)),
        (2, {"degree": 2, "boundary": "free"}, 'degree is 2.*"free".*Give degree=1'),
        (2, {"degree": 3, "motion": "lagrangian"}, 'degree is 3.*"lagrangian".*Give degree=1'),
        (3, {"degree": 3}, "tetrahedra go up to 2. Give degree=2"),
    ],
)
def test_refusals(dim, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.solve(unit_mesh(dim, 0.5), HEAT, 1.0, 1, **options)
