"""Periodic domains, surfaces, networks, symmetry and storage, against formulas."""

import math
import pickle

import meshio
import numpy as np
import pytest
import pyvista
import scipy.sparse as sp
import skfem
from scipy.integrate import solve_ivp
from scipy.special import i0, i1, j0

import femflow as ff
from tests.reference.cases import barenblatt, centroids, l1_error, lattice, r2
from tests.support import order, shared, solve, unit_mesh

HEAT, TAU = ff.Diffusion(), 2 * np.pi


def wave(t, dim=2):
    def density(x):
        y = x - t * np.array([1, 0.5, 0.25])[:dim, None]
        modes = np.sin(TAU * y[0]) * np.cos(TAU * y[1:]).prod(axis=0)
        return 1 + 0.8 * modes * np.exp(-0.01 * dim * TAU**2 * t)

    return density


def carried(mesh, boundary="periodic", t_end=1, **options):
    dim = len(mesh.p)
    terms = ff.Diffusion(nu=0.01) + ff.Drift([1, 0.5, 0.25][:dim])
    solution = solve(mesh, terms, wave(0, dim), t_end, boundary=boundary, closed=False, **options)
    points = lattice([0] * dim, [1] * dim, [500, 60, 15][dim - 1])
    return solution, l1_error(solution.final, points, wave(t_end, dim)(points))


@pytest.mark.parametrize(
    ("dim", "size", "degree", "within"),
    [(1, 0.02, 1, 2e-3), (2, 0.08, 3, 1e-3), (2, 0.04, 1, 0.01), (3, 0.25, 2, 0.03)],
)
def test_a_wave_goes_round_a_torus(dim, size, degree, within):
    assert carried(unit_mesh(dim, size), degree=degree)[1] < within


def test_one_axis_is_periodic_and_the_other_is_open():
    boundary = {"left": ff.Periodic("right"), "top": ff.Value(lambda x, t: wave(t)(x))}
    boundary["bottom"] = boundary["top"]
    assert carried(unit_mesh(2, 0.1), boundary, degree=3)[1] < 1e-3


def test_a_periodic_mesh_of_scikit_fem():
    axis = np.linspace(0, 1, 13)
    mesh = skfem.MeshTri1DG.init_tensor(axis, axis, periodic=[0, 1])
    assert carried(mesh, "wall", degree=2)[1] < 0.01


def test_public_periodic_meshes():
    square = ff.read_mesh(shared("curved/square_periodic.msh"))
    square = square.translated(-square.p.min(axis=1)).scaled(1 / np.ptp(square.p, axis=1))
    assert carried(square, degree=3)[1] < 5e-2
    sector = ff.read_mesh(shared("curved/periodic-annulus-sector.msh"))
    terms = ff.Diffusion(nu=0.1) + ff.Drift(lambda x: (-x[1], x[0]))
    for degree in (1, 2):
        options = {"boundary": "periodic", "degree": degree, "closed": False}
        final = solve(sector, terms, lambda x: 1 + x[1], 100, **options).final
        assert np.ptp(final.density) < 0.1 * final.density.mean()


def test_a_sector_turns():
    """A quarter of a ring, in which cos 4θ is carried through half of its period."""
    polar = skfem.MeshTri.init_tensor(np.linspace(1, 1.2, 5), np.linspace(0, np.pi / 2, 41))
    mesh = skfem.MeshTri(polar.p[0] * [np.cos(polar.p[1]), np.sin(polar.p[1])], polar.t)
    mesh = mesh.with_boundaries({"a": lambda x: x[1] < 1e-9, "b": lambda x: x[0] < 1e-9})

    def mode(x, sign=1):
        return 2 + sign * np.cos(4 * np.arctan2(x[1], x[0]))

    terms = ff.Diffusion(nu=1e-4) + ff.Drift(lambda x: (-x[1], x[0]))
    final = solve(
        mesh, terms, mode, np.pi / 4, boundary={"a": ff.Periodic("b")}, closed=False
    ).final
    assert l1_error(final, centroids(mesh), mode(centroids(mesh), -1)) < 0.01


@pytest.mark.parametrize("cells", [200, 3000])
def test_kuramoto(cells):
    """The order parameter solves r = I₁(3r) / I₀(3r). The finer mesh sums by FFTs."""
    terms = HEAT + ff.Interaction(ff.kernels.Radial(lambda r: -3 * np.cos(r)))
    mesh = ff.shapes.interval(-np.pi, np.pi, cells)
    final = solve(
        mesh, terms, lambda x: (1 + 0.3 * np.cos(x[0] - 3)) / TAU, 20, boundary="periodic"
    ).final
    r = np.linalg.norm(final.integrate(lambda x: [np.cos(x[0]), np.sin(x[0])]))
    assert r == pytest.approx(0.72416, rel=5e-3) and r == pytest.approx(i1(3 * r) / i0(3 * r), 1e-3)


@pytest.mark.parametrize("size", [0.04, 0.016])
def test_a_kernel_and_a_field_on_a_torus(size):
    """A small mode grows at k² (χ / (1 + k²) − 1 − Ŵ(k)), with Ŵ = −π a² e^(−k² a² / 4)."""
    terms = (
        HEAT
        + ff.Chemotaxis(ff.Field("c", decay=1), 30)
        + ff.Interaction(-10 * ff.kernels.Gaussian(0.15))
    )
    start = lambda x: 1 + 0.03 * np.sin(TAU * x[0])  # noqa: E731
    first, last = solve(unit_mesh(2, size), terms, start, 0.05, boundary="periodic").states
    sizes = [state.integrate(lambda x: np.sin(TAU * x[0])) for state in (first, last)]
    pull = 10 * np.pi * 0.15**2 * np.exp(-((TAU * 0.15) ** 2) / 4)
    assert np.log(sizes[1] / sizes[0]) / 0.05 == pytest.approx(
        TAU**2 * (30 / (1 + TAU**2) - 1 + pull), abs=0.6
    )


def test_tracers_and_accuracy_on_a_torus():
    options = {"boundary": "periodic", "tracers": [[0.9], [0.9]], "closed": False}
    final = solve(unit_mesh(2, 0.1), HEAT + ff.Drift([1, 0.5]), 1.0, 1.3, **options).final
    assert final.tracers.ravel() == pytest.approx([0.2, 0.55])
    solution, error = carried(unit_mesh(2, 0.25), t_end=0.3, accuracy=1e-3)
    assert error < 1e-3 and solution.error < 1e-3


def test_a_sphere_s_second_harmonic_decays_at_the_rate_six():
    errors = []
    for size in (0.08, 0.04):
        first, last = solve(
            ff.shapes.sphere(1, size=size), HEAT, lambda x: 1 + x[2] ** 2, 0.1
        ).states
        a, b = (s.integrate(lambda x: x[2] ** 2 / r2(x) - 1 / 3) for s in (first, last))
        errors.append(abs(np.log(a / b) / 0.6 - 1))
    assert (
        errors[0] < 0.01
        and order(errors) > 1.8
        and last.mass == pytest.approx(16 * np.pi / 3, 0.01)
    )
    assert last.density_at([0, 0, 5]) == pytest.approx(4 / 3 + 2 / 3 * np.exp(-0.6), 0.01)


def test_a_drift_and_tracers_on_a_sphere():
    """The drift's normal part does nothing. Its other part turns the cap by a quarter."""
    mesh, terms = (
        ff.shapes.sphere(1, size=0.08),
        ff.Diffusion(2, 0.01) + ff.Drift(lambda x: (x[0] - x[1], x[0] + x[1], x[2])),
    )
    options = {"tracers": [1, 0, 0], "closed": False}
    final = solve(mesh, terms, lambda x: np.maximum(x[0] - 0.6, 0), np.pi / 2, **options).final
    centre = final.integrate(lambda x: x)
    assert centre / np.linalg.norm(centre) == pytest.approx([0, 1, 0], abs=0.02)
    assert final.tracers == pytest.approx([0, 1, 0], abs=0.03)


def test_a_faint_cap_s_front_on_a_sphere_stays_near_its_rim():
    mesh, start = ff.shapes.sphere(1, size=0.08), lambda x: np.maximum(x[0] - 0.6, 0)
    front = solve(mesh, ff.Diffusion(2), start, 1e-3).final.front()
    assert np.median(front[0]) == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize("name", ["octocat-coarse.ply", "mat_target.obj", "surfacesphere_bin.msh"])
def test_public_surfaces(name):
    mesh = ff.read_mesh(shared(f"curved/{name}"), embedded=True)
    width, low = np.ptp(mesh.p[0]), mesh.p[0].min()
    for m in (1, 2):
        start = lambda x: np.maximum((x[0] - low) / width - 0.3, 0)  # noqa: E731
        final = solve(mesh, ff.Diffusion(m), start, 1e3 * np.ptp(mesh.p) ** 2).final
        assert np.ptp(final.density) < 1e-3 * final.density.mean()


def cotangent_flow(mesh, m, start, t_end):
    """Lumped P1 from the cotangent formula, by SciPy's BDF. Gives the weights and the values."""
    points, cells, n = mesh.p.T, mesh.t.T, mesh.nvertices
    stiffness, weights = sp.csr_array((n, n)), np.zeros(n)
    for k in range(3):
        a, b, c = np.roll(cells, k, axis=1).T
        u, v = points[a] - points[c], points[b] - points[c]
        twice_area = np.linalg.norm(np.cross(u, v), axis=1)
        stiffness += sp.csr_array(((u * v).sum(axis=1) / twice_area / 2, (a, b)), (n, n))
        weights += np.bincount(c, twice_area / 6, n)
    stiffness += stiffness.T
    rates = sp.diags_array(1 / weights) @ (stiffness - sp.diags_array(stiffness.sum(axis=1)))
    flow = solve_ivp(
        lambda t, u: rates @ (u * abs(u) ** (m - 1)),
        (0, t_end),
        start,
        "BDF",
        [t_end],
        jac=lambda t, u: rates @ sp.diags_array(m * abs(u) ** (m - 1)),
        rtol=1e-4,
    )
    return weights, flow.y[:, 0]


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("name", ["octocat-coarse.ply", "mat_target.obj", "surfacesphere_bin.msh"])
def test_public_surfaces_against_cotangent_weights(name, m):
    mesh = ff.read_mesh(shared(f"curved/{name}"), embedded=True)
    width = np.ptp(mesh.p[0])
    start, t_end = np.maximum((mesh.p[0] - mesh.p[0].min()) / width - 0.5, 0), 0.02 * width**2
    weights, expected = cotangent_flow(mesh, m, start, t_end)
    final = solve(mesh, ff.Diffusion(m), start, t_end).final
    assert weights @ abs(final.density_at(mesh.p) - expected) < 0.01 * weights @ expected


def test_a_junction_from_a_file(tmp_path):
    """The legs conduct as 1, 1/2 and 1/3."""
    legs = np.array([[1.0, 0, 0], [0, 2, 0], [0, 0, 3]])
    points = np.vstack([[0, 0, 0], *(np.linspace(0.1, 1, 10)[:, None] * leg for leg in legs)])
    lines = [[(k - 1) * (k % 10 != 1), k] for k in range(1, 31)]
    meshio.write_points_cells(tmp_path / "y.vtu", points, [("line", lines)])
    with pytest.raises(ff.InputError, match="is a curve.*embedded=True"):
        ff.read_mesh(tmp_path / "y.vtu")
    mesh = ff.read_mesh(tmp_path / "y.vtu", embedded=True)
    ends = ff.Value(lambda x: x.sum(axis=0))
    final = solve(mesh, HEAT, 1.0, math.inf, boundary=ends, status="steady", closed=False).final
    assert final.density_at([0, 0, 0]) == pytest.approx(18 / 11) and final.plot(tmp_path / "y.png")


@pytest.mark.parametrize(("symmetry", "dim"), [("axial", 2), ("spherical", 3)])
def test_barenblatt_on_a_radius(symmetry, dim):
    start, exact = (barenblatt(2, dim, 0.1, t)[0] for t in (0, 1))
    options = {"symmetry": symmetry, "motion": "fixed"}
    final = solve(ff.shapes.interval(0, 2, 400), ff.Diffusion(2), start, 1, **options).final
    r = lattice([0], [2], 2000)
    assert (r ** (dim - 1) * abs(final.density_at(r) - exact(r))).sum() < 1e-3 * (
        r ** (dim - 1) * exact(r)
    ).sum()
    assert final.mass == pytest.approx(
        (TAU * (dim - 1) * r ** (dim - 1) * exact(r)).mean() * 2, 1e-3
    )


def test_a_cylinder_s_mode():
    def mode(x, t=0.0):
        return 2 + j0(3.831706 * x[0]) * np.cos(np.pi * x[1]) * np.exp(
            -(3.831706**2 + np.pi**2) * t
        )

    points = lattice([0, 0], [1, 1], 50)
    runs = [solve(unit_mesh(2, h), HEAT, mode, 0.03, symmetry="axial").final for h in (0.1, 0.025)]
    assert order([l1_error(final, points, mode(points, 0.03)) for final in runs], 4) > 1.7
    assert runs[1].mass == pytest.approx(TAU, 1e-3)


def test_a_particle_is_charged():
    """The surface comes to lead the mean by q R / 5D."""
    radius, q, options = 5e-6, 1e-5, {"symmetry": "spherical", "closed": False}
    mesh, boundary = ff.shapes.interval(0, radius, 50), {"right": ff.Flux(q)}
    final = solve(mesh, ff.Diffusion(nu=1e-14), 1e3, 2e3, boundary=boundary, **options).final
    lead = final.density_at(radius) - final.mass / (4 / 3 * np.pi * radius**3)
    assert lead == pytest.approx(q * radius / 5e-14, rel=5e-3)
    assert final.flux("right") == pytest.approx(4 * np.pi * radius**2 * q, rel=1e-6, abs=0)


def test_a_ball_collapses_on_a_radius():
    mesh = skfem.MeshLine(2 * np.linspace(0, 1, 401) ** 2).with_boundaries(
        {"right": lambda x: x[0] > 1}
    )
    terms = HEAT + ff.Chemotaxis(ff.Field("c", boundary={"right": 0}))
    options = {"symmetry": "spherical", "motion": "fixed"}
    solution = ff.solve(mesh, terms, lambda x: 30 * np.exp(-2 * r2(x)), 1, **options)
    assert solution.status == "blow-up" and solution.final.t == pytest.approx(0.118, rel=0.02)


LAYERS = unit_mesh(1, 0.02).with_subdomains({"clay": lambda x: x[0] > 0.5})


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize(
    "storage", [{"clay": 4}, lambda x: 1 + 3 * (x[0] > 0.5), np.repeat([1, 4], 25)]
)
def test_porosity(storage, degree):
    options = {"storage": storage, "degree": degree, "status": "steady", "tracers": [0.25]}
    final = solve(LAYERS, HEAT, np.repeat([1.0, 0], 25), math.inf, **options).final
    assert final.density == pytest.approx(0.2, rel=0.01) and final.mass == pytest.approx(0.5, 0.01)
    assert final.tracers == pytest.approx(0.6875, abs=0.01)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_mass_moves_at_the_drift_over_the_storage(degree):
    options = {"storage": 4.0, "boundary": "periodic", "tracers": [0.5], "degree": degree}
    final = ff.solve(unit_mesh(1, 0.05), HEAT + ff.Drift([1.0]), 1.0, 0.4, **options).final
    assert final.velocity == pytest.approx(0.25) and final.tracers == pytest.approx(0.6)


def test_storage_slows_a_source_and_a_mode_of_higher_degree():
    """With S = 1 + x, the density 2 + t + cos πx needs the source S + π² cos πx."""
    terms = HEAT + ff.Source(lambda x: 1 + x[0] + np.pi**2 * np.cos(np.pi * x[0]))
    options = {"storage": lambda x: 1 + x[0], "degree": 3, "closed": False}
    final = solve(unit_mesh(1, 0.1), terms, lambda x: 2 + np.cos(np.pi * x[0]), 1, **options).final
    assert final.density_at([0.0, 1.0]) == pytest.approx([4, 2], abs=1e-5)


CASES = {
    "torus": (unit_mesh(2, 0.15), {"boundary": "periodic"}),
    "cubic torus": (unit_mesh(2, 0.25), {"boundary": "periodic", "degree": 3}),
    "sphere": (ff.shapes.sphere(1, size=0.3), {}),
    "cylinder": (unit_mesh(2, 0.15), {"symmetry": "axial", "storage": lambda x: 1 + x[1]}),
}


@pytest.mark.parametrize("name", CASES)
def test_each_is_stored_resumed_and_shown(name, tmp_path):
    (mesh, options), path = CASES[name], tmp_path / "run.pvd"
    terms = ff.Diffusion(2) + ff.Chemotaxis(ff.Field("c", decay=1))
    arguments, points = (mesh, terms, lambda x: 2 + np.sin(TAU * x[1]), 0.02), centroids(mesh)
    whole = ff.solve(*arguments, **options)
    ff.solve(*arguments, output=path, callback=lambda state: state.t > 0.005, **options)
    for other in (ff.resume(path, terms, 0.02), ff.load(path), pickle.loads(pickle.dumps(whole))):
        assert other.final.density_at(points) == pytest.approx(whole.final.density_at(points), 1e-9)
        assert other.final.mass == pytest.approx(whole.history["mass"][0], 1e-12)
    frame = pyvista.read(path)[0]
    assert name == "cylinder" or frame.integrate_data()["density"][0] == pytest.approx(
        whole.final.mass, 1e-3
    )
    assert (
        whole.final.velocity.shape == mesh.p.shape
        and whole.final.to_pyvista().n_cells == frame.n_cells
    )
    whole.final.plot(tmp_path / "run.png", mesh=True)
    whole.animate(tmp_path / "run.gif")


GRADED = ff.shapes.rectangle((0, 0), (1, 1), size=lambda x: 0.1 + 0.1 * x[0])


@pytest.mark.parametrize(
    ("mesh", "more", "options", "message"),
    [
        (GRADED, None, {"boundary": "periodic"}, "nodes do not match.*Mesh them alike"),
        (
            GRADED,
            None,
            {"boundary": {"left": ff.Periodic("top")}},
            "'left' and 'top'.*do not match",
        ),
        (
            GRADED,
            None,
            {"boundary": {"top": ff.Periodic("bottom"), "bottom": "outflow"}},
            "no condition",
        ),
        (ff.shapes.disc(1, size=0.4), None, {"boundary": "periodic"}, "no flat sides"),
        (unit_mesh(1, 0.5), None, {"boundary": "periodic"}, "three cells across"),
        (unit_mesh(1, 0.1), None, {"boundary": "periodic", "motion": "lagrangian"}, "is periodic"),
        (ff.shapes.interval(-1, 1, 5), None, {"symmetry": "axial"}, "reaches -1.*Mesh only"),
        (GRADED, None, {"symmetry": "spherical"}, "Give an interval of radii"),
        (GRADED, None, {"symmetry": "axial", "degree": 2}, "Give degree=1"),
        (GRADED, ff.Interaction(ff.kernels.Log()), {"symmetry": "axial"}, "Mesh the whole body"),
        (GRADED, None, {"storage": 0}, "storage has the value 0.*Give positive"),
        (GRADED, None, {"storage": lambda x: x[0] - 0.5}, "storage has the value -0"),
        (ff.shapes.sphere(1, size=0.5), None, {"degree": 2}, "cells are flat"),
    ],
)
def test_refusals(mesh, more, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.solve(mesh, HEAT + more if more else HEAT, 1.0, 1, **options)
