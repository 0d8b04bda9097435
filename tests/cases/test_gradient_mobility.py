"""Mobilities that depend on the gradient: ice sheets, the p-Laplacian and limited fluxes."""

import math

import numpy as np
import pytest

import femflow as ff
from tests.reference.cases import l1_error, lattice, r2
from tests.reference.gradient_flows import (
    HALFAR_START,
    halfar,
    ice,
    limited,
    limited_slab,
    p_barenblatt,
    p_laplacian,
)
from tests.support import like, order, solve

HEAT = ff.Diffusion()
YEAR, HEIGHT, RADIUS, GAMMA = 3.156e7, 3600.0, 750e3, 9e-13  # of an ice sheet, in SI units


def irregular(low, high, size):
    """A square whose inner nodes are out of place, so that it has obtuse and unequal cells."""
    mesh = ff.shapes.rectangle([low] * 2, [high] * 2, size=size)
    moves = 0.25 * size * np.random.default_rng(0).uniform(-1, 1, mesh.p.shape)
    moves[:, mesh.boundary_nodes()] = 0
    return like(mesh, mesh.p + moves, mesh.t)


def line(low, high):
    return np.linspace(low, high, 2001)[None]


def error(state, exact, points):
    return l1_error(state, points, exact(points))


def step(x):
    return 1.0 * (r2(x) < 1)


def real_ice(rho, grad_rho):
    return GAMMA * ice(rho, grad_rho)


def test_halfar_s_dome():
    start, (exact, radius) = halfar(HALFAR_START)[0], halfar(10 * HALFAR_START)
    final = solve(irregular(-1.3, 1.3, 0.04), HEAT, start, 9 * HALFAR_START, mobility=ice).final
    assert error(final, exact, lattice([-1.3] * 2, [1.3] * 2)) <= 1e-2
    assert final.front().size and np.sqrt(r2(final.front())) == pytest.approx(radius, abs=0.02)
    inside = r2(final.mesh.p) < 0.7
    speed = final.mesh.p[:, inside] / (180 * HALFAR_START)
    assert np.abs(final.velocity[:, inside] - speed).max() < 0.15 * speed.max()


def test_halfar_s_dome_in_si_units_and_map_coordinates():
    centre, unit_of_time = np.array([[5e5], [7e6]]), RADIUS**4 / (GAMMA * HEIGHT**7)
    mesh = irregular(-1.3, 1.3, 0.08)
    mesh = like(mesh, centre + RADIUS * mesh.p, mesh.t)

    def dome(age):
        return lambda x: HEIGHT * halfar(age * HALFAR_START)[0]((x - centre) / RADIUS)

    final = solve(mesh, HEAT, dome(1), 9 * HALFAR_START * unit_of_time, mobility=real_ice).final
    assert error(final, dome(10), centre + RADIUS * lattice([-1.3] * 2, [1.3] * 2)) <= 1.5e-2


def test_snow_on_bare_ground_builds_vialov_s_steady_sheet():
    snow = 0.3 / YEAR

    def exact(x):
        return (2 * np.cbrt(snow / (2 * GAMMA)) * (RADIUS ** (4 / 3) - x[0] ** (4 / 3))) ** (3 / 8)

    options = {"symmetry": "axial", "boundary": {"right": ff.Value(0)}, "mobility": real_ice}
    mesh, terms = ff.shapes.interval(0, RADIUS, 100), HEAT + ff.Source(snow)
    final = solve(mesh, terms, 0, math.inf, status="steady", closed=False, **options).final
    assert error(final, exact, line(0, 0.99 * RADIUS)) < 1e-2


def test_ice_with_a_level_surface_rests_on_a_wavy_bed_without_a_warning():
    def bed(x):
        return 500 * np.cos(x[0] / 1e5)

    def mobility(x, rho, grad_rho):
        return GAMMA * rho**4 * r2(grad_rho - 5e-3 * np.sin(x[0] / 1e5) * [[1], [0]])

    mesh, terms = irregular(-RADIUS, RADIUS, 5e4), ff.Diffusion(2, 0.5) + ff.Potential(bed)
    solution = solve(mesh, terms, lambda x: HEIGHT - bed(x), 1e3 * YEAR, mobility=mobility)
    assert solution.final.density_at(mesh.p) + bed(mesh.p) == pytest.approx(HEIGHT, rel=1e-2)
    assert not solution.warnings


def barenblatt_error(p, mesh, dim, points, **options):
    """The error from t = 1 to 2, with the exact values on the boundary."""
    value = ff.Value(lambda x, t: p_barenblatt(p, dim, 1 + t)(x))
    options |= {"boundary": {"right": value} if "symmetry" in options else value}
    start = p_barenblatt(p, dim, 1)
    solution = solve(mesh, HEAT, start, 1, closed=False, mobility=p_laplacian(p), **options)
    return error(solution.final, p_barenblatt(p, dim, 2), points), solution


@pytest.mark.parametrize(("p", "half"), [(1.5, 2.0), (3, 4.5)])
def test_the_p_laplacian_converges_to_barenblatt_s_solution(p, half):
    points = lattice([-half] * 2, [half] * 2, 100)
    meshes = (irregular(-half, half, half / count) for count in (10, 20))
    errors = [barenblatt_error(p, mesh, 2, points)[0] for mesh in meshes]
    assert errors[-1] < 5e-3 and order(errors) > 1.4


def test_the_p_laplacian_in_3d_and_on_its_radius():
    points = np.random.default_rng(0).uniform(-2.4, 2.4, (3, 2000))
    assert barenblatt_error(3, ff.shapes.ball(4.2, size=0.55), 3, points)[0] < 5e-2
    radii = ff.shapes.interval(0, 5, 50)
    assert barenblatt_error(3, radii, 3, line(0, 5), symmetry="spherical")[0] < 2e-3


@pytest.mark.parametrize("p", [1.5, 3])
def test_accuracy_is_met(p):
    found, solution = barenblatt_error(
        p, ff.shapes.interval(-6, 6, 20), 1, line(-6, 6), accuracy=1e-3
    )
    assert solution.error <= 1e-3 and solution.error / 10 < found < 3 * solution.error


@pytest.mark.parametrize("p", [1.2, 1.5, 4])
def test_newton_s_method_converges_from_flat_data(p):
    """Under a unit source, the empty unit disc tends to 2^(1−q) (1 − r^q) / q, with q = p′."""
    q = p / (p - 1)
    options = {"boundary": ff.Value(0), "mobility": p_laplacian(p), "closed": False}
    mesh, terms = ff.shapes.disc(1, size=0.1), HEAT + ff.Source(1.0)
    solution = solve(mesh, terms, 0, math.inf, status="steady", **options)
    points = lattice([-0.7] * 2, [0.7] * 2, 30)
    assert error(solution.final, lambda x: 2 ** (1 - q) * (1 - r2(x) ** (q / 2)) / q, points) < 4e-2
    assert solution.stats["steps"] < 50


def test_a_fast_flux_flattens_a_step_in_a_finite_time():
    mesh = ff.shapes.interval(0, 2, 40)
    solution = solve(mesh, HEAT, lambda x: 1 + step(x), 5, mobility=p_laplacian(1.2))
    assert solution.final.density == pytest.approx(1.5, rel=1e-6)
    assert solution.stats["steps"] < 200


def lead(state, points):
    """How far a thousandth of the first density is ahead of a front that left r = 1 at speed 1."""
    return np.sqrt(r2(points))[state.density_at(points) > 1e-3].max() - 1 - state.t


def test_a_limited_flux_keeps_its_speed():
    size, points = 0.05, line(0, 4)
    solution = solve(ff.shapes.interval(0, 4, 80), HEAT, step, 2, mobility=limited, save_at=9)
    assert all(abs(lead(state, points)) <= 3 * size for state in solution.states)
    assert error(solution.final, limited_slab(2), points) < 2.5e-2


def test_a_limited_flux_keeps_its_speed_on_an_irregular_mesh():
    size = 0.08
    solution = solve(irregular(0, 2.2, size), HEAT, step, 0.8, mobility=limited, save_at=3)
    assert all(abs(lead(state, state.mesh.p)) <= 3 * size for state in solution.states)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "mobility"),
    [(ff.Diffusion(2, 0.5), limited), (HEAT, lambda rho, grad_rho: rho * limited(rho, grad_rho))],
)
def test_a_limited_porous_medium_has_its_shock_however_it_is_stated(terms, mobility):
    final = solve(ff.shapes.interval(0, 2, 50), terms, step, 1, mobility=mobility).final
    assert error(final, limited_slab(1, m=2), line(0, 2)) < 3e-2


@pytest.mark.slow
def test_accuracy_is_met_at_a_jump():
    mesh = ff.shapes.interval(0, 3, 30)
    solution = solve(mesh, HEAT, step, 1, mobility=limited, accuracy=3e-2)
    assert error(solution.final, limited_slab(1), line(0, 3)) < 1.5 * solution.error <= 4.5e-2


LINE = ff.shapes.interval(-6, 6, 80)
BUMP = p_barenblatt(3, 1, 1)


def test_each_species_has_its_own_gradient():
    """v stays at 2, so u spreads twice as fast as w."""
    terms, start = dict.fromkeys("uvw", HEAT), {"u": BUMP, "v": 2, "w": BUMP}
    mobility = {"u": lambda v, grad_u: v * np.abs(grad_u[0]), "w": p_laplacian(3)}
    final = solve(LINE, terms, start, 1, mobility=mobility).final
    assert error(final["u"], p_barenblatt(3, 1, 3), line(-6, 6)) < 3e-3
    assert error(final["w"], p_barenblatt(3, 1, 2), line(-6, 6)) < 3e-3


def test_a_species_or_a_field_called_grad_rho_keeps_its_name():
    """Each is 2 throughout, so the mode cos x decays at the rate 2."""
    mesh = ff.shapes.interval(0, np.pi, 30)

    def mode(x):
        return 2 + np.cos(x[0])

    def mobility(grad_rho):
        return grad_rho

    terms = {"u": HEAT, "grad_rho": ff.InternalEnergy(lambda grad_rho: grad_rho**2)}
    species = ff.solve(mesh, terms, {"u": mode, "grad_rho": 2}, 0.5, mobility={"u": mobility})
    field = ff.Field("grad_rho", decay=1, source=2)
    coupled = ff.solve(
        mesh, HEAT + ff.Chemotaxis(field, chi=1, production=0), mode, 0.5, mobility=mobility
    )
    for state in (species.final["u"], coupled.final):
        assert state.density_at(0.0) - 2 == pytest.approx(np.exp(-1), rel=2e-2)


@pytest.mark.parametrize("mobility", [p_laplacian(1.5), limited])
def test_a_resumed_run_is_the_unbroken_one(mobility, tmp_path):
    path, options = tmp_path / "run.pvd", {"mobility": mobility, "save_at": [0.1]}
    whole = ff.solve(LINE, HEAT, BUMP, 0.3, **options)
    ff.solve(LINE, HEAT, BUMP, 0.3, output=path, callback=lambda state: state.t > 0.15, **options)
    with pytest.raises(ff.InputError, match="mobility"):
        ff.resume(path, HEAT, 0.3, mobility=p_laplacian(3))
    resumed = ff.resume(path, HEAT, 0.3, mobility=mobility)
    assert np.array_equal(resumed.final.density, whole.final.density)


@pytest.mark.parametrize("options", [{"degree": 2}, {"motion": "lagrangian"}, {"boundary": "free"}])
def test_what_cannot_be_combined_with_it_is_refused(options):
    with pytest.raises(ff.InputError, match="the mobility depends on grad_rho"):
        ff.solve(LINE, HEAT, BUMP, 1, mobility=p_laplacian(3), **options)


@pytest.mark.parametrize("term", [ff.Potential, ff.Source, ff.Drift, ff.InternalEnergy])
def test_no_other_function_takes_the_name_for_something_else(term):
    with pytest.raises(ff.InputError, match="only a mobility may depend on that"):
        ff.solve(LINE, HEAT + term(lambda grad_rho: grad_rho**2), 1, 1)
