"""The discrete problem's Jacobian is its residual's derivative, and has the equation's modes."""

import numpy as np
import pytest
import scipy.linalg
import skfem
from scipy.sparse.linalg import LinearOperator, gmres

import femflow as ff
from tests.reference.cases import r2
from tests.reference.gradient_flows import ice, limited, p_laplacian
from tests.reference.runs import started
from tests.support import like, unit_mesh

pytestmark = pytest.mark.filterwarnings("ignore::femflow.FemflowWarning")

HEAT, SIGNAL = ff.Diffusion(nu=0.7), ff.Field("c", decay=2)


def problem_of(mesh, energy, **options):
    density = dict.fromkeys(energy, 0.5) if isinstance(energy, dict) else 0.5
    return started(mesh, energy, density, motion="fixed", **options).state.method.problem


def uneven(problem, steepness=0.3, seed=0):
    """Densities of about a half, which vary by the factor exp(`steepness`) from node to node."""
    count = len(problem.species) * len(problem.space)
    return 0.5 * np.exp(steepness * np.random.default_rng(seed).uniform(-1, 1, count))


def misses(problem, y, t=0.4):
    """How far the Jacobian is from a difference of the residual, and from its own transpose."""
    one, other = np.random.default_rng(1).normal(size=(2, len(y)))
    jacobian, change = problem.jacobian(y, t), y * one
    difference = (
        problem.residual(y + 1e-6 * change, t) - problem.residual(y - 1e-6 * change, t)
    ) / 2e-6
    forward, backward = jacobian @ change, jacobian.T @ other
    size = np.linalg.norm(difference)
    skew = abs(other @ forward - backward @ change) / (size * np.linalg.norm(other))
    return np.linalg.norm(forward - difference) / size, skew


def is_true(problem, y=None):
    error, skew = misses(problem, uneven(problem) if y is None else y)
    assert error < 1e-5 and skew < 1e-9
    return True


def square(size=0.2):
    """A square whose inner nodes are out of place, so that it has obtuse and unequal cells."""
    mesh = unit_mesh(2, size)
    moves = 0.25 * size * np.random.default_rng(0).uniform(-1, 1, mesh.p.shape)
    moves[:, mesh.boundary_nodes()] = 0
    return like(mesh, mesh.p + moves, mesh.t).with_boundaries(
        {
            "left": lambda x: x[0] < 1e-9,
            "right": lambda x: x[0] > 1 - 1e-9,
            "top": lambda x: x[1] > 1 - 1e-9,
        }
    )


def swirl(x):
    return np.array([1 + x[-1], -(x[0] ** 2), 0.5 + 0 * x[0]])[: len(x)]


def tensor(x, rho):
    return [[1 + rho**2, 0.3 * rho], [0.3 * rho, 2 + x[0]]]


def with_field(field, extra=None):
    terms = HEAT + ff.Chemotaxis(field, chi=3)
    return terms if extra is None else terms + extra


TERMS = {
    "linear diffusion": (HEAT, {}),
    "slow diffusion": (ff.Diffusion(3), {}),
    "fast diffusion": (ff.Diffusion(0.5), {}),
    "a user's U": (
        ff.InternalEnergy(
            lambda rho: rho * np.log(rho) + np.exp(rho), lambda rho: np.log(rho) + 1 + np.exp(rho)
        ),
        {},
    ),
    "a ceiling": (HEAT + ff.Ceiling(0.55) + ff.Potential(r2), {}),
    "a potential": (ff.Diffusion(2) + ff.Potential(lambda x, t: 5 * t * r2(x)), {}),
    "a potential of the density": (HEAT + ff.Potential(lambda x, rho: x[0] * rho**2), {}),
    "a smooth kernel": (HEAT + ff.Interaction(-4 * ff.kernels.Gaussian(0.3)), {}),
    "a singular kernel": (HEAT + ff.Interaction(ff.kernels.Log(), "explicit"), {}),
    "a source": (HEAT + ff.Source(lambda x, rho: 30 * rho * (x[0] - rho)), {}),
    "a drift": (HEAT + ff.Drift(swirl), {}),
    "a drift and a source": (
        ff.Diffusion(nu=0.02) + ff.Drift(swirl) + ff.Source(lambda rho: 9 * rho**2),
        {},
    ),
    "a drift of the density": (ff.Diffusion(nu=0.1) + ff.Drift(lambda x, rho: swirl(x) * rho), {}),
    "a mobility of place": (HEAT, {"mobility": lambda x: 1 + x[0]}),
    "a mobility of the density": (HEAT + ff.Potential(r2), {"mobility": lambda rho: 2 - rho**2}),
    "a tensor of the density": (ff.Diffusion(2), {"mobility": tensor}),
    "a tensor and a drift": (ff.Diffusion(nu=0.1) + ff.Drift(swirl), {"mobility": tensor}),
    "a tension": (HEAT + ff.SurfaceTension(0.01) + ff.SurfaceTension(0.02), {}),
    "a pinned film": (ff.SurfaceTension(0.01), {"mobility": lambda rho: rho**2}),
    "a field": (with_field(SIGNAL), {}),
    "a field that floats": (with_field(ff.Field("c")), {}),
    "a field with conditions": (
        with_field(ff.Field("c", boundary={"left": 1, "top": ff.Flux(lambda c: 1 - 2 * c)})),
        {},
    ),
    "a field that is taken up": (
        with_field(ff.Field("c", decay=lambda rho: 9 * rho, source=lambda rho: 5 * rho**2)),
        {},
    ),
    "a field in functions": (
        with_field(
            SIGNAL,
            ff.Source(lambda rho, c: 40 * rho * c**2) + ff.Drift(lambda x, c: 9 * swirl(x) * c),
        ),
        {"mobility": lambda c: 1 + 3 * c},
    ),
    "species that react": (
        {
            "u": HEAT + ff.Source(lambda u, v: -20 * u * v**2),
            "v": ff.Diffusion(2) + ff.Source(lambda u, v: 20 * u * v**2 - v),
        },
        {},
    ),
    "species that push": (
        {
            "u": HEAT
            + ff.Potential(lambda u, v: (u + v) ** 2)
            + ff.Interaction(ff.kernels.Log(), species="v"),
            "v": HEAT + ff.Drift(lambda x, u: swirl(x) * u),
        },
        {"mobility": {"u": lambda u, v: 2 - u * v}},
    ),
    "a shared pressure": (
        {"u": ff.Diffusion(3, shared=True), "v": HEAT + ff.Diffusion(3, shared=True)},
        {},
    ),
    "ions": (
        {
            name: HEAT + ff.Charge(ff.Field("phi", 0.05), z)
            for name, z in (("plus", 1), ("minus", -2))
        },
        {},
    ),
}


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("name", TERMS)
def test_each_term_at_each_degree(name, degree):
    energy, options = TERMS[name]
    assert is_true(
        problem_of(square(0.2 if degree == 1 else 0.34), energy, degree=degree, **options)
    )


@pytest.mark.parametrize(
    "name", ["a potential", "a drift and a source", "a drift of the density", "a field"]
)
def test_where_the_density_is_steep_and_the_fluxes_upwind(name):
    problem = problem_of(square(), TERMS[name][0])
    assert is_true(problem, uneven(problem, steepness=2.0))


BOUNDARIES = {
    "a value": {"left": ff.Value(lambda x, t: 1 + t * x[1])},
    "a flux": {"left": ff.Flux(lambda x, rho: 9 * x[1] * (1 - rho**2))},
    "an outflow": {"right": "outflow"},
    "all three": {
        "left": ff.Value(1),
        "top": ff.Flux(lambda rho, c: c - 5 * rho),
        "right": "outflow",
    },
}


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("name", BOUNDARIES)
def test_each_boundary(name, degree):
    energy = with_field(
        SIGNAL, ff.Drift(lambda x, rho: swirl(x) * rho) + ff.Potential(lambda x: -4 * x[0])
    )
    options = {"boundary": BOUNDARIES[name], "mobility": lambda rho: 1 + rho, "degree": degree}
    assert is_true(problem_of(square(0.34), energy, **options))


def bent_line():
    angles = np.linspace(0, 2, 12)
    cells = np.array([np.arange(11), np.arange(1, 12)])
    return skfem.MeshLine1(np.array([np.cos(angles), np.sin(angles)]), cells)


SPACES = {
    "a line": (lambda: unit_mesh(1, 0.1), {}),
    "a line at degree 3": (lambda: unit_mesh(1, 0.2), {"degree": 3}),
    "a cube": (lambda: unit_mesh(3, 0.34), {}),
    "a cube at degree 2": (lambda: unit_mesh(3, 0.5), {"degree": 2}),
    "bent cells": (lambda: ff.shapes.disc(1, size=0.4), {"degree": 2}),
    "a torus": (lambda: unit_mesh(2, 0.2), {"boundary": "periodic"}),
    "a torus at degree 2": (lambda: unit_mesh(2, 0.25), {"boundary": "periodic", "degree": 2}),
    "a surface": (lambda: ff.shapes.sphere(1, size=0.6), {}),
    "a network": (bent_line, {}),
    "a ball": (lambda: unit_mesh(1, 0.1), {"symmetry": "spherical"}),
    "a cylinder": (square, {"symmetry": "axial"}),
    "a storage": (square, {"storage": lambda x: 0.3 + x[0]}),
}


@pytest.mark.parametrize("name", SPACES)
def test_each_space(name):
    mesh, options = SPACES[name]
    energy = with_field(SIGNAL, ff.SurfaceTension(0.01) + ff.Source(lambda rho: 9 * rho**2))
    energy += ff.Drift(lambda x, rho: 3 * swirl(x) * rho)
    if "symmetry" not in options:
        energy += ff.Interaction(-3 * ff.kernels.Gaussian(0.3))
    assert is_true(problem_of(mesh(), energy, mobility=lambda rho: 1 + rho, **options))


def along_the_slope(rho, grad_rho):
    return np.eye(2)[:, :, None] + rho * grad_rho[:, None] * grad_rho


OF_THE_GRADIENT = {
    "p = 1.2": (HEAT, p_laplacian(1.2)),
    "p = 4": (HEAT, p_laplacian(4)),
    "ice on a bed": (ff.Diffusion(2) + ff.Potential(r2), ice),
    "a limited flux": (HEAT, limited),
    "a drift": (ff.Diffusion(nu=0.1) + ff.Drift(swirl), p_laplacian(3)),
    "a tensor": (HEAT, along_the_slope),
    "a field": (with_field(SIGNAL), lambda c, grad_rho: 1 + 9 * c * r2(grad_rho)),
    "another species": ({"u": HEAT, "v": HEAT}, {"u": lambda v, grad_u: v**2 * r2(grad_u)}),
}


@pytest.mark.parametrize("name", OF_THE_GRADIENT)
def test_a_mobility_of_the_gradient(name):
    energy, mobility = OF_THE_GRADIENT[name]
    assert is_true(problem_of(square(), energy, mobility=mobility, boundary={"right": "outflow"}))


@pytest.mark.parametrize("name", [name for name in SPACES if "degree" not in SPACES[name][1]])
def test_a_mobility_of_the_gradient_in_each_space(name):
    mesh, options = SPACES[name]
    assert is_true(problem_of(mesh(), HEAT, mobility=limited, **options))


@pytest.mark.parametrize("p", [1.3, 4])
@pytest.mark.parametrize("slope", [1.0, 1e-6])
def test_a_ramp_under_the_p_laplacian_has_the_rates_of_its_tangent(p, slope):
    """Between two held ends, a ramp of slope s has the rates −(p − 1) s^(p−2) (nπ)²."""
    ends = ff.Value(lambda x: 0.5 + slope * x[0])
    problem = problem_of(unit_mesh(1, 0.02), ff.Diffusion(), boundary=ends, mobility=p_laplacian(p))
    y = 0.5 + slope * problem.space.x[0]
    inner = np.setdiff1d(np.arange(len(y)), problem.dirichlet)
    dense = problem.jacobian(y, 0.0) @ np.eye(len(y)) / problem.space.weights[:, None]
    rate = np.linalg.eigvals(dense[np.ix_(inner, inner)]).real.max()
    assert rate / ((p - 1) * slope ** (p - 2)) == pytest.approx(-(np.pi**2), rel=2e-3)


@pytest.mark.parametrize("level", [0.0, 1e-60, 0.5])
def test_flat_ice_does_not_answer_a_small_change(level):
    problem = problem_of(square(), HEAT, mobility=ice)
    jacobian = problem.jacobian(np.full(len(problem.space), level), 0.0)
    assert np.abs(jacobian @ uneven(problem)).max() < 1e-12


@pytest.mark.parametrize("scale", [1e-12, 1e18])
def test_in_other_units(scale):
    energy = ff.Diffusion(2, 1 / scale) + ff.Source(lambda rho: rho * (1 - rho / scale))
    energy += ff.Chemotaxis(SIGNAL, chi=3 / scale)
    problem = started(square(), energy, 0.5 * scale, motion="fixed").state.method.problem
    assert is_true(problem, scale * uneven(problem))


def test_an_earlier_jacobian_outlasts_later_solves_of_its_field():
    problem = problem_of(square(), TERMS["a field that is taken up"][0])
    y = uneven(problem)
    jacobian = problem.jacobian(y, 0.0)
    before = jacobian @ y
    problem.residual(3 * y, 0.0)
    assert np.array_equal(jacobian @ y, before)


def rates_of_modes(problem, y):
    """The eigenvalues of F′ v = λ M v, from the highest real part down."""
    dense = problem.jacobian(y, 0.0) @ np.eye(len(y))
    rates = scipy.linalg.eigvals(dense, problem.mass(y).toarray())
    rates = rates[np.isfinite(rates)]
    return rates[np.argsort(-rates.real)]


def test_an_empty_habitat_is_invaded_at_the_rate_of_growth():
    """ρ = 0 between two lethal ends has the rates r − (nπ)²."""
    energy, ends = ff.Diffusion() + ff.Source(lambda rho: 15 * rho * (1 - rho)), ff.Value(0)
    problem = problem_of(unit_mesh(1, 0.1), energy, boundary=ends, degree=3)
    rates = rates_of_modes(problem, np.zeros(len(problem.space)))
    assert rates[:2] == pytest.approx(15 - (np.pi * np.arange(1, 3)) ** 2, rel=1e-3)


def test_a_uniform_state_under_attraction_has_the_rate_of_its_far_part():
    """On a ring, the wave k grows at k² (ρ Ŵ(k) − ν), where −Ŵ is the kernel's transform."""
    k, width, strength = 2 * np.pi, 0.1, 15.0
    energy = ff.Diffusion() + ff.Interaction(-strength * ff.kernels.Gaussian(width))
    problem = problem_of(unit_mesh(1, 0.01), energy, boundary="periodic")
    transform = strength * np.sqrt(np.pi) * width * np.exp(-((k * width) ** 2) / 4)
    rates = rates_of_modes(problem, np.full(len(problem.space), 0.5))
    assert rates[:2] == pytest.approx([k**2 * (0.5 * transform - 1)] * 2, rel=5e-3)


def test_a_uniform_state_under_chemotaxis_has_keller_and_segel_s_rate():
    problem = problem_of(
        unit_mesh(1, 0.1), ff.Diffusion() + ff.Chemotaxis(SIGNAL, chi=40), degree=2
    )
    rate = np.pi**2 * (40 * 0.5 / (np.pi**2 + 2) - 1)
    assert rates_of_modes(problem, np.full(len(problem.space), 0.5))[0] == pytest.approx(
        rate, rel=1e-3
    )


def test_the_mass_matrix_gives_a_drifting_wave_its_speed():
    """With the lumped mass alone, this wave on 20 cells would be 1.6% slow."""
    problem = problem_of(
        unit_mesh(1, 0.05), ff.Diffusion(nu=1e-4) + ff.Drift([1.0]), boundary="periodic"
    )
    y, wave = np.full(20, 0.5), np.exp(2j * np.pi * problem.space.x[0])
    jacobian = problem.jacobian(y, 0.0)
    rate = (jacobian @ wave.real + 1j * (jacobian @ wave.imag)) / (problem.mass(y) @ wave)
    assert rate.imag == pytest.approx(-2 * np.pi, rel=1e-3)


@pytest.mark.parametrize("name", ["a smooth kernel", "a tension", "species that react", "ions"])
def test_newton_s_matrix_preconditions_the_true_one(name):
    problem = problem_of(square(0.1), TERMS[name][0], boundary={"left": ff.Value(0.5)})
    y, shift, residuals = uneven(problem, 0.05), 30.0, []
    mass, jacobian = problem.mass(y), problem.jacobian(y, 0.0)
    matrix = LinearOperator(mass.shape, lambda v: shift * (mass @ v) - jacobian @ v)
    wanted = uneven(problem, seed=2)
    found, _ = gmres(
        matrix,
        matrix @ wanted,
        rtol=1e-10,
        M=problem.preconditioner(y, 0.0, shift),
        callback=residuals.append,
        callback_type="pr_norm",
    )
    assert found == pytest.approx(wanted, rel=1e-6) and len(residuals) < 20
