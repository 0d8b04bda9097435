"""A front within the fixed mesh's cells, against formulas and against straight lines."""

import meshio
import numpy as np
import pytest
import skfem
from scipy.special import beta

import femflow as ff
from femflow._density.sharp import cut
from femflow._density.sharp.band import Band
from femflow._results.state import frame_arrays, snapshot_of
from tests.reference import domains, plain
from tests.reference.cases import cell_volumes, r2
from tests.reference.formulas import block
from tests.support import solve

SLOW = pytest.mark.slow


def cap(m, dim, radius, centre=0.0):
    """Barenblatt's profile with this radius. Its height is 1 when the radius is."""

    def density(x):
        squares = (x[0] - centre) ** 2 + r2(x[1:])
        return np.maximum(1 - squares / radius**2, 0) ** (1 / (m - 1)) / radius**dim

    return density


def time_to(m, dim, radius):
    """The time in which Barenblatt's radius grows from 1."""
    power = dim * (m - 1) + 2
    return (radius**power - 1) * (m - 1) / (2 * m * power)


def spread(mesh, m, dim, radius=1.7, **options):
    t_end = time_to(m, dim, radius)
    return solve(mesh, ff.Diffusion(m), cap(m, dim, 1), t_end, motion="fixed", **options).final


def cube(dim, size):
    return block([-2] * dim, [2] * dim, size)


def samples(mesh, count=40_000):
    """Points spread within each cell, their weights, and their cells' corners and coordinates."""
    corners = mesh.t.T.repeat(max(1, count // mesh.nelements), axis=0)
    local = np.random.default_rng(0).dirichlet(np.ones(len(mesh.t)), len(corners))
    weights = np.abs(cell_volumes(mesh)).repeat(len(corners) // mesh.nelements)
    return np.einsum("ipa,pa->ip", mesh.p[:, corners], local), weights, corners, local


def error_ratio(state, mesh, exact):
    """The error of `density_at`, over that of straight lines between a frame's nodal values."""
    points, weights, corners, local = samples(mesh)
    straight = (frame_arrays(snapshot_of(state))[2]["density"][corners] * local).sum(axis=1)
    truth = exact(points)
    return weights @ abs(state.density_at(points) - truth) / (weights @ abs(straight - truth))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("q", [0.125, 0.5, 2.0])
def test_the_masses_of_a_cut_cube(dim, q):
    """With u = x − c, on a lattice whose cells have corners of equal u."""
    state = solve(domains.lattice_mesh(dim, 3), ff.Diffusion(), 1.0, 1e-6, motion="fixed").final
    space = snapshot_of(state).space
    x = (space.x[0] - space.x[0].min()) / np.ptp(space.x[0])
    band = Band(space, x < 0.5, x)
    masses, slopes = cut.masses_and_slopes(band, band.weights / space.measure.sum(), x - 0.4, q)
    assert masses.sum() == pytest.approx(0.6 ** (q + 1) / (q + 1), 1e-3)
    assert masses @ (1 - x) == pytest.approx(0.6 ** (q + 2) * beta(q + 1, 2), 3e-3)
    assert slopes.sum() == pytest.approx(0.6**q, 5e-3)


@pytest.mark.parametrize(
    ("m", "mesh"),
    [
        (3, lambda: cube(2, 0.12)),
        (5, lambda: domains.scattered(2, 40).translated([-0.5] * 2).scaled([4] * 2)),
        (9, lambda: ff.shapes.disc(2, size=lambda x: 0.1 + 0.03 * x[0])),
        *(pytest.param(m, lambda: cube(3, 0.12), marks=SLOW) for m in (3, 5, 9)),
        pytest.param(3, lambda: ff.shapes.ball(2, size=0.12), marks=SLOW),
    ],
)
def test_barenblatt_has_a_quarter_of_the_error(m, mesh):
    mesh = mesh()
    dim = len(mesh.p)
    final = spread(mesh, m, dim)
    assert error_ratio(final, mesh, cap(m, dim, 1.7)) < 0.25
    assert abs(np.sqrt(r2(final.front())) - 1.7).max() < 0.05


@pytest.mark.parametrize("m", [1.5, 2, 3, 9])
@pytest.mark.parametrize(("symmetry", "dim"), [(None, 1), ("axial", 2), ("spherical", 3)])
def test_the_mass_is_kept_and_none_is_beyond_the_front(m, symmetry, dim):
    final = spread(ff.shapes.interval(0, 2.5, 25), m, dim, 1.73, symmetry=symmetry, tol=1e-5)
    r = (np.arange(100_000) + 0.5) * 2.5e-5
    density, ((front,),) = final.density_at(r), final.front()
    shells = [1, 2 * np.pi * r, 4 * np.pi * r**2][dim - 1]
    assert (density * shells).sum() * 2.5e-5 == pytest.approx(final.mass, 1e-3)
    assert front == pytest.approx(1.73, abs=0.1 if m < 2 else 0.03)
    assert not density[r > front + 1e-9].any() and density[r < front - 1e-9].all()


@SLOW
def test_a_solid_keeps_its_mass():
    mesh = domains.scattered(3, 10).scaled([2] * 3)
    final = spread(mesh, 4, 3, 1.5)
    points, weights, *_ = samples(mesh, 400_000)
    mass = weights @ final.density_at(points) * 8 / weights.sum()
    assert mass == pytest.approx(final.mass, 1e-3)
    assert error_ratio(final, mesh, cap(4, 3, 1.5)) < 0.6


def test_a_periodic_front_crosses_the_seam_with_storage():
    """A storage factor of 2 halves the speed."""

    def at(radius):
        return lambda x: cap(4, 2, radius)((x + 2 - np.c_[[0.9, 0.5]]) % 4 - 2)

    mesh, options = cube(2, 0.125), {"boundary": "periodic", "storage": 2.0}
    final = solve(mesh, ff.Diffusion(4), at(1), 2 * time_to(4, 2, 1.7), **options).final
    assert error_ratio(final, mesh, at(1.7)) < 0.25
    level = frame_arrays(snapshot_of(final))[2]["level_set"]
    assert np.mean((level > 0) != (at(1.7)(mesh.p) > 0)) < 0.01


def test_a_front_passes_the_fold_of_a_surface():
    flat = skfem.MeshTri.init_tensor(*[np.linspace(-2, 2, 33)] * 2)

    def folded(x):
        return np.array([np.minimum(x[0], 1), x[1], np.maximum(x[0] - 1, 0)])

    def start(x):
        return cap(4, 2, 1)(np.array([x[0] + x[2], x[1]]))

    points, weights, *_ = samples(flat, 10_000)
    mesh = skfem.MeshTri(folded(flat.p), flat.t)
    final = solve(mesh, ff.Diffusion(4), start, time_to(4, 2, 1.7)).final
    truth, (x, y, z) = cap(4, 2, 1.7)(points), final.front()
    assert weights @ abs(final.density_at(folded(points)) - truth) < 6e-3 * weights @ truth
    assert np.hypot(x + z, y) == pytest.approx(1.7, abs=0.04)


STARTS = {
    "jump": lambda x: 1.0 * (abs(x[0]) < 0.93),
    "waiting": lambda x: np.maximum(1 - r2(x) / 1.7, 0),
    "meeting": lambda x: np.maximum(1 - (abs(x[0]) - 1) ** 2 / 0.6, 0) ** 0.5,
}


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("m", [2, 3, 5])
@pytest.mark.parametrize("t_end", [1e-4, 0.02])
def test_a_poor_fit_does_no_harm(start, m, t_end):
    mesh, fine = cube(1, 0.05), cube(1, 0.005)
    final = solve(mesh, ff.Diffusion(m), STARTS[start], t_end, motion="fixed").final
    truth = plain.solve(fine, m, STARTS[start], t_end, steps=12)
    order = np.argsort(fine.p[0])
    assert error_ratio(final, mesh, lambda x: np.interp(x[0], fine.p[0, order], truth[order])) < 1.1


@pytest.mark.parametrize(("dim", "size"), [(1, 0.05), pytest.param(2, 0.1, marks=SLOW)])
@pytest.mark.parametrize("m", [2, 3])
def test_a_drift_carries_both_edges(dim, size, m):
    """The skirt that runs ahead of the front reaches the wall."""
    mesh, radius = block([-2, -1.6][:dim], [2.2, 1.6][:dim], size), 1.05
    t_end = 10 * time_to(m, dim, radius)
    terms = ff.Diffusion(m, 0.1) + ff.Drift(np.eye(dim)[0] * 1.2 / t_end)
    final = solve(mesh, terms, cap(m, dim, 1, -0.6), t_end, motion="fixed").final
    front = final.front() - 0.6 * np.eye(dim)[:, :1]
    assert np.sqrt(r2(front)) == pytest.approx(radius, abs=size)
    assert front[0].min() < -0.9 and front[0].max() > 0.9
    assert error_ratio(final, mesh, cap(m, dim, radius, 0.6)) < 1.1


def test_a_film_and_an_absorbing_wall_are_no_front():
    line, terms, start = cube(1, 0.1), ff.Diffusion(3), cap(3, 1, 1)
    film = solve(line, terms, lambda x: start(x) + 1e-5, 0.1, motion="fixed").final
    assert film.density_at([1.6, 1.9]) == pytest.approx(1e-5, 0.1)
    drained = solve(cube(2, 0.25), terms, 1.0, 0.5, boundary=ff.Value(0), closed=False).final
    for state in (film, drained):
        assert not state.front().size and "level_set" not in frame_arrays(snapshot_of(state))[2]


@pytest.mark.parametrize(("length", "height"), [(1e-9, 1e12), pytest.param(1e8, 1e-15, marks=SLOW)])
def test_any_units(length, height):
    mesh, t_end = cube(2, 0.125), time_to(5, 2, 1.7) * length**2 / height**4
    scaled, terms = mesh.scaled([length] * 2), ff.Diffusion(5)
    final = solve(
        scaled, terms, lambda x: height * cap(5, 2, 1)(x / length), t_end, motion="fixed"
    ).final
    assert error_ratio(final, scaled, lambda x: height * cap(5, 2, 1.7)(x / length)) < 0.25


def test_species_and_their_frames(tmp_path):
    """Each has its own law. A stored run gives the same answer, and a frame has the support."""
    mesh, t_end = cube(1, 0.1), time_to(5, 1, 1.63)
    nu = time_to(3, 1, 1.27) / t_end
    terms = {"a": ff.Diffusion(5), "b": ff.InternalEnergy(lambda rho: nu * rho**3 / 2)}
    start = {"a": cap(5, 1, 1), "b": cap(3, 1, 1)}
    final = solve(mesh, terms, start, t_end, save_at=2, output=tmp_path / "run.pvd").final
    assert np.sort(abs(final.front()[0])) == pytest.approx([1.27, 1.27, 1.63, 1.63], abs=0.02)
    x = np.linspace(-2, 2, 999)
    assert final.density_at(x) == pytest.approx(final["a"].density_at(x) + final["b"].density_at(x))
    assert np.array_equal(ff.load(tmp_path / "run.pvd").final.density_at(x), final.density_at(x))
    frame = meshio.read(max((tmp_path / "run_frames").glob("frame-*.vtu")))
    assert np.array_equal(frame.point_data["level_set"] > 0, abs(frame.points[:, 0]) < 1.63)


def test_a_species_keeps_the_name_level_set():
    terms, start = {"level_set": ff.Diffusion(3)}, {"level_set": cap(3, 1, 1)}
    final = solve(cube(1, 0.1), terms, start, 0.1, motion="fixed").final
    arrays = frame_arrays(snapshot_of(final))[2]
    assert np.array_equal(arrays["level_set"], arrays["density"])


def test_the_picture_and_the_distance_have_the_front(tmp_path):
    """W₂ from a point at the centre is the root of the mean of x², R² / (2q + 3)."""
    final = spread(cube(1, 0.2), 9, 1, 1.49)
    graph = np.vstack(final.plot(tmp_path / "graph.png").axes[0].collections[0].get_segments())
    assert abs(graph[graph[:, 1] > 0, 0]).max() == pytest.approx(1.49, abs=0.02)
    point = solve(ff.shapes.interval(-1e-6, 1e-6, 2), ff.Diffusion(), 1.0, 1e-20).final
    assert ff.wasserstein(final, point) == pytest.approx(1.49 / 3.25**0.5, 6e-3)


@pytest.mark.filterwarnings("error")
def test_a_coarse_front_is_warned_of_only_if_it_is_far_out():
    """Straight lines would be 8% out on the finer mesh, which is warned of."""
    with pytest.warns(ff.FemflowWarning):
        ff.solve(cube(2, 0.7), ff.Diffusion(3), cap(3, 2, 1), time_to(3, 2, 1.7), motion="fixed")
    mesh = cube(2, 0.25)
    t_end = time_to(9, 2, 1.7)
    final = ff.solve(mesh, ff.Diffusion(9), cap(9, 2, 1), t_end, motion="fixed").final
    points, weights, *_ = samples(mesh)
    truth = cap(9, 2, 1.7)(points)
    assert weights @ abs(final.density_at(points) - truth) < 0.03 * weights @ truth
