"""Drops with a contact line, against similarity solutions and the shapes of drops at rest."""

import numpy as np
import pytest
from scipy.optimize import brentq

import femflow as ff
from tests.reference.cases import r2
from tests.support import like, order, solve

DROP = ff.SurfaceTension(1, contact_angle=1)
LINE = ff.shapes.interval(-1, 1, 50)


def source_solution(t, dim):
    """The film ρ_t = −div(ρ ∇Δρ) that has spread from a point, with no contact angle."""
    width = t ** (1 / (dim + 4))
    height = 1 / (8 * (dim + 2) * (dim + 4) * width**dim)
    return lambda x: height * np.maximum(1 - r2(x) / width**2, 0) ** 2


def cap(radius, centre=0.0):
    """The drop at rest with the angle 1, about the point `centre` on the first axis."""
    return lambda x: np.maximum(radius**2 - (x[0] - centre) ** 2 - r2(x[1:]), 0) / (2 * radius)


def lopsided(x):
    return (1 - x[0] ** 2) * (1 + x[0] / 2 + x[0] ** 2)


def error(state, exact, dim=None, reach=2.0):
    """The relative error in L¹. A radius of a body has the body's `dim`."""
    ticks = np.linspace(0 if dim else -reach, reach, 4001 if len(state.mesh.p) == 1 else 201)
    points = np.array(np.meshgrid(*[ticks] * len(state.mesh.p))).reshape(len(state.mesh.p), -1)
    weights = points[0] ** (dim - 1) if dim else np.ones(points.shape[1])
    return weights @ abs(state.density_at(points) - exact(points)) / (weights @ exact(points))


def ellipse(size):
    disc = ff.shapes.disc(1, size=size)
    mesh = like(disc, disc.p * [[1.4], [0.7]], disc.t)
    return mesh, lambda x: np.maximum(1 - (x[0] / 1.4) ** 2 - (x[1] / 0.7) ** 2, 0) / 2


def test_a_film_spreads_on_a_line():
    mesh = ff.shapes.interval(-1, 1, 100)
    final = solve(mesh, ff.SurfaceTension(1), source_solution(1, 1), 9, boundary="free").final
    assert error(final, source_solution(10, 1)) < 1e-3


def test_a_film_spreads_on_a_plane():
    mesh = ff.shapes.disc(1, size=0.08)
    final = solve(mesh, ff.SurfaceTension(1), source_solution(1, 2), 9, boundary="free").final
    assert error(final, source_solution(10, 2)) < 1e-2


@pytest.mark.parametrize("symmetry, dim", [("axial", 2), ("spherical", 3)])
def test_a_film_spreads_on_a_radius(symmetry, dim):
    mesh, start = ff.shapes.interval(0, 1, 100), source_solution(1, dim)
    final = solve(mesh, ff.SurfaceTension(1), start, 9, boundary="free", symmetry=symmetry).final
    assert error(final, source_solution(10, dim), dim) < 1e-3


def test_a_drop_wets_a_line_at_second_order():
    ends = [
        solve(ff.shapes.interval(-1, 1, cells), DROP, lopsided, 0.1, boundary="free").final.front()
        for cells in (50, 100, 200)
    ]
    assert ends[-1][0] == pytest.approx([-1.3422, 1.5088], rel=3e-3)
    assert order(abs(np.diff(ends, axis=0)).max(axis=(1, 2))) > 1.7


@pytest.mark.parametrize("mobility", [None, lambda rho: rho, lambda rho: rho + rho**2])
def test_every_mobility_leads_to_the_same_parabola(mobility):
    final = solve(LINE, DROP, lopsided, np.inf, boundary="free", mobility=mobility, status="steady")
    final = final.final
    assert final.mass == pytest.approx(1.6)
    assert error(final, cap(np.sqrt(2.4), final.front().mean())) < 3e-3


def test_a_drop_spreads_by_the_similarity_law_of_its_mobility():
    """Under the mobility ρ and no angle, the width goes as t^(1/6)."""
    options = {"boundary": "free", "mobility": lambda rho: rho, "save_at": [1e3]}
    states = solve(LINE, ff.SurfaceTension(1), lopsided, 64e3, **options).states
    assert np.ptp(states[2].front()) / np.ptp(states[1].front()) == pytest.approx(2, rel=5e-3)


@pytest.mark.parametrize("length, height, gamma", [(1e-3, 1e-6, 0.07), (1e9, 1e3, 1e-6)])
def test_units_do_not_matter(length, height, gamma):
    mesh = ff.shapes.interval(4 * length, 6 * length, 100)
    drop, t_end = ff.SurfaceTension(gamma, height / length), 0.1 * length**4 / (gamma * height)
    final = solve(mesh, drop, lambda x: height * lopsided(x / length - 5), t_end, boundary="free")
    assert final.final.front()[0] / length - 5 == pytest.approx([-1.3422, 1.5088], rel=3e-3)


@pytest.mark.parametrize(
    "size, within", [(0.14, 0.04), pytest.param(0.05, 0.01, marks=pytest.mark.slow)]
)
def test_an_ellipse_comes_to_rest_as_a_round_cap(size, within):
    mesh, start = ellipse(size)
    final = solve(mesh, DROP, start, 20, boundary="free").final
    radius = (4 * final.mass / np.pi) ** (1 / 3)
    assert np.hypot(*final.front()) == pytest.approx(radius, rel=within)
    assert error(final, cap(radius)) < within


def test_a_cap_on_a_radius_comes_to_rest():
    mesh = ff.shapes.interval(0, 1, 60)
    final = solve(mesh, DROP, lambda x: 1 - x[0] ** 4, 20, boundary="free", symmetry="axial").final
    assert error(final, cap((8 / 3) ** (1 / 3)), dim=2) < 2e-3


def test_a_drop_slides_unchanged_under_a_constant_force():
    energy, mesh = DROP + ff.Potential(lambda x: -0.4 * x[0]), ff.shapes.disc(1, size=0.14)
    final = solve(mesh, energy, cap(1), 2, boundary="free", tracers=[[0.2], [0.3]]).final
    assert error(final, cap(1, 0.8)) < 0.02
    assert final.tracers.ravel() == pytest.approx([1, 0.3], abs=0.02)


def test_its_weight_flattens_a_drop_to_a_puddle():
    """The energy ν ρ² gives ρ = H (1 − cosh(x / ℓ) / cosh(R / ℓ)), with ℓ² = γ / 2ν."""
    ell, mesh = 0.5, ff.shapes.interval(-1, 1, 100)
    final = solve(mesh, DROP + ff.Diffusion(2, 2), cap(1), 50, boundary="free").final
    radius = brentq(lambda R: 2 * ell * (R / np.tanh(R / ell) - ell) - 2 / 3, 0.1, 9)
    height = ell / np.tanh(radius / ell)

    def puddle(x):
        return height * np.maximum(1 - np.cosh(x[0] / ell) / np.cosh(radius / ell), 0)

    assert error(final, puddle) < 2e-3


def test_two_drops_on_a_line_merge():
    def pair(x):
        return 3 * (cap(0.4, -0.5)(x) + cap(0.4, 0.5)(x))

    final = solve(ff.shapes.interval(-1, 1, 100), DROP, pair, 5, boundary="free").final
    assert final.mass == pytest.approx(0.64, rel=1e-4)
    assert error(final, cap(np.sqrt(0.96), final.front().mean())) < 3e-3


@pytest.mark.parametrize(
    "mobility, t_end", [pytest.param(None, 0.004, marks=pytest.mark.slow), (lambda rho: rho, 0.03)]
)
def test_films_merge_as_they_do_on_a_fine_fixed_mesh(mobility, t_end):
    def pair(x):
        return 3 * (cap(0.4, -0.5)(x) + cap(0.3, 0.4)(x))

    problem = ff.SurfaceTension(1), pair, t_end
    moving = solve(ff.shapes.interval(-1, 1, 100), *problem, boundary="free", mobility=mobility)
    fixed = ff.solve(ff.shapes.interval(-2, 2, 1000), *problem, mobility=mobility, tol=1e-5)
    assert error(moving.final, fixed.final.density_at) < 5e-3


def test_a_drop_that_is_pulled_off_a_wall_leaves_no_film():
    energy = DROP + ff.Potential(lambda x: -10 * x[0])
    final = solve(ff.shapes.interval(0, 3, 100), energy, cap(0.8), 0.2).final
    assert np.ptp(final.front()) == pytest.approx(0.8 * np.sqrt(2), rel=5e-3)


def test_a_drop_slides_into_a_curved_wall():
    """A drop that a force presses on the wall of a dish has its contact angle there too."""
    energy = DROP + ff.Potential(lambda x: -5 * x[0])
    solution = solve(ff.shapes.disc(1, size=0.1), energy, cap(0.5, 0.4), 0.3)
    assert solution.stats["remeshings"] < 30
    edge = solution.final.front()[0].min()
    assert solution.final.density_at([edge + 0.03, 0]) == pytest.approx(0.03, rel=0.15)


def test_a_drop_that_meets_a_wall_wets_it():
    final = solve(LINE, DROP, lambda x: 4 * cap(0.3, -0.6)(x), 5).final
    assert error(final, lambda x: (x[0] >= -1) * cap(np.sqrt(3 * 0.24), -1)(x)) < 5e-3


def test_a_drop_spreads_into_a_wall_and_becomes_a_half_cap():
    box = ff.shapes.rectangle((0, -1.2), (1.4, 1.2), size=0.12)
    final = solve(box, DROP, lambda x: 4 * cap(0.4, 0.5)(x), 3).final
    radius = (8 * final.mass / np.pi) ** (1 / 3)
    x, y = final.front()
    assert np.hypot(x, y - final.integrate(lambda x: x[1]) / final.mass) == pytest.approx(
        radius, rel=0.04
    )


def test_a_block_on_a_mesh_with_corners_rounds_off():
    square = ff.shapes.rectangle((-1, -1), (1, 1), size=0.2)
    final = solve(square, DROP, 0.25, 20, boundary="free").final
    assert final.mass == pytest.approx(1)
    assert error(final, cap((4 / np.pi) ** (1 / 3))) < 0.05


def test_accuracy_is_met():
    start = source_solution(1, 1)
    final = solve(LINE, ff.SurfaceTension(1), start, 9, boundary="free", accuracy=3e-4).final
    assert error(final, source_solution(10, 1)) < 3e-4


def test_a_stored_run_shows_the_same_drop(tmp_path):
    run = solve(LINE, DROP, lopsided, 0.1, boundary="free", output=tmp_path / "run.pvd")
    assert np.array_equal(ff.load(tmp_path / "run.pvd").final.density, run.final.density)
    with pytest.raises(ff.InputError, match="the run was started with"):
        ff.resume(tmp_path / "run.pvd", ff.SurfaceTension(1, contact_angle=2), 0.2)


def test_a_tension_between_walls_with_no_angle_has_the_fixed_mesh():
    assert not solve(LINE, ff.SurfaceTension(1), cap(0.5), 1e-3).history["moving"].any()


def test_a_negative_angle_is_refused():
    with pytest.raises(ff.InputError, match="contact_angle.*-1"):
        ff.SurfaceTension(1, contact_angle=-1)


FREE = {"boundary": "free"}


@pytest.mark.parametrize(
    "energy, options, message",
    [
        (DROP, {"motion": "fixed"}, 'contact_angle is 1.*motion is "fixed".*contact_angle=0'),
        (DROP, {"degree": 2}, "contact_angle is 1.*degree is 2"),
        (DROP, {"boundary": "periodic"}, "contact_angle is 1.*periodic"),
        ({"a": ff.Diffusion(), "b": DROP}, {}, "contact_angle is 1.*several species"),
        (DROP, FREE | {"mobility": lambda rho: rho**2}, r"rho\*\*2 at low density.*slip"),
        (DROP, FREE | {"mobility": lambda rho: np.maximum(rho - 0.1, 0)}, "mobility is 0"),
        (DROP, FREE | {"scheme": "explicit"}, "explicit"),
        (DROP, {"remesh": False}, "must end at its contact line"),
        (DROP + ff.Diffusion(), FREE, "linear or fast"),
        (DROP + ff.Ceiling(9), FREE, "Ceiling"),
        (DROP + ff.Source(lambda rho: rho), FREE, "Source"),
        (DROP + ff.InternalEnergy(lambda rho: -(rho**2)), FREE, "concave, which"),
    ],
)
def test_what_drops_cannot_do_is_refused(energy, options, message):
    density = dict.fromkeys(energy, cap(0.5)) if isinstance(energy, dict) else cap(0.5)
    with pytest.raises(ff.InputError, match=message):
        ff.solve(LINE, energy, density, 1, **options)


def test_a_drop_of_one_cell_is_refused():
    with pytest.raises(ff.InputError, match="only one cell"):
        ff.solve(ff.shapes.polygon([(0, 0), (1, 0), (0, 1)], size=2), DROP, 1, 1, boundary="free")


def test_drops_in_3d_are_refused():
    with pytest.raises(ff.InputError, match="3D"):
        ff.solve(ff.shapes.ball(1, size=0.5), DROP, cap(1), 1, boundary="free")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_drops_keep_their_promises(seed):
    """Drops in any units, free or in a box, under any angle, mobility and force."""
    rng = np.random.default_rng(seed)
    dim = 2 if seed % 3 == 0 else 1
    length, height, gamma = 10 ** rng.uniform(-6, 6, 3)
    centres, radii = rng.uniform(-0.7, 0.7, (3, dim, 1)), rng.uniform(0.25, 0.5, 3)
    force, power = rng.uniform(-4, 4, dim), rng.choice([0, 1, 1.5])

    def start(x):
        caps = [R - r2(x / length - centre) / R for centre, R in zip(centres, radii)]
        return height * np.maximum(np.max(caps, axis=0), 0)

    corner = 1.3 * length
    mesh = ff.shapes.interval(-corner, corner, 120)
    if dim == 2:
        mesh = ff.shapes.rectangle((-corner, -corner), (corner, corner), size=0.16 * length)
    energy = ff.SurfaceTension(gamma, rng.choice([0, 1, 3]) * height / length)
    energy += ff.Potential(lambda x: gamma * height / length**3 * (force @ x))
    t_end = 0.3 * 5**power * length**4 / (gamma * height)
    options = FREE if rng.random() < 0.5 else {"motion": "lagrangian"}
    solve(mesh, energy, start, t_end, mobility=lambda rho: (rho / height) ** power, **options)
