"""The fixed mesh solves the equation that was stated, whatever its cells and its steps."""

import math

import numpy as np
import pytest
import skfem
from scipy.optimize import brentq

import femflow as ff
from tests.reference import quadratic
from tests.reference.cases import centroids
from tests.reference.domains import scattered
from tests.support import solve

SEEDS = range(9)
COARSE = pytest.mark.filterwarnings("ignore:The final density is not resolved")


def awkward(seed):
    """Irregular in 1D, 2D or 3D, and for two seeds in three strongly graded."""
    dim = 1 + seed % 3
    return scattered(dim, (40, 10, 5)[dim - 1], seed, power=(1, 2, 4)[seed // 3 % 3])


def steady(mesh, terms, start, **options):
    return solve(mesh, terms, start, math.inf, status="steady", closed=False, **options).final


@pytest.mark.parametrize("seed", SEEDS)
def test_a_linear_profile_is_exact(seed):
    mesh, (high, nu) = awkward(seed), 10 ** np.random.default_rng(seed).uniform(-9, 9, 2)
    for ends in (
        {"left": ff.Value(0), "right": ff.Value(high)},
        {"left": ff.Value(0), "right": ff.Flux(nu * high)},
    ):
        final = steady(mesh, ff.Diffusion(nu=nu), 0.0, boundary=ends)
        assert final.density == pytest.approx(high * centroids(mesh)[0], abs=1e-8 * high)
        assert final.flux("left") == pytest.approx(-nu * high, rel=1e-7)


@COARSE
@pytest.mark.parametrize("seed", SEEDS)
def test_a_steady_state_does_not_depend_on_the_step(seed):
    mesh, terms = awkward(seed), ff.Diffusion(1 + seed % 2) + ff.Source(lambda rho: -9 * rho)
    ends = {"left": ff.Flux(lambda rho: -30 * rho) if seed % 4 < 2 else ff.Value(0)}
    ends["right"] = ff.Value(1)
    states = [steady(mesh, terms, 0.0, boundary=ends, dt=dt) for dt in (None, 0.2, 1e3)]
    for other in states[1:]:
        assert other.density == pytest.approx(states[0].density, abs=1e-5)


@COARSE
@pytest.mark.parametrize("seed", SEEDS)
def test_adding_a_constant_to_the_data_adds_it_to_the_answer(seed):
    mesh = awkward(seed)

    def run(added):
        ends = {"left": ff.Value(added), "right": ff.Flux(lambda rho: 50 * (added + 1 - rho))}
        start = added + mesh.p[0] * (2 - mesh.p[0])
        return solve(mesh, ff.Diffusion(), start, 0.05, closed=False, boundary=ends, dt=0.005).final

    assert run(0).density + 3 == pytest.approx(run(3).density, abs=1e-6)


def share_left(biot, fourier):
    """In a slab that dries through one face (Crank, The Mathematics of Diffusion, 4.53)."""
    roots = np.array(
        [
            brentq(lambda b: b * np.sin(b) - biot * np.cos(b), j * np.pi, (j + 0.5) * np.pi)
            for j in range(50)
        ]
    )
    shares = 2 * biot**2 / roots**2 / (roots**2 + biot**2 + biot)
    return shares @ np.exp(-(roots**2) * fourier)


@pytest.mark.parametrize("seed", range(6))
def test_refining_one_part_never_makes_the_answer_much_worse(seed):
    rng, dim = np.random.default_rng(seed), 1 + seed % 3
    mesh, biot = scattered(dim, (20, 8, 4)[dim - 1], seed), 10 ** rng.uniform(0, 3)
    spot, errors = np.append(0, rng.uniform(0, 1, dim - 1))[:, None], []
    for _ in range(3):
        mesh = mesh.with_boundaries({"left": lambda x: x[0] == 0})
        wall = {"left": ff.Flux(lambda rho: -biot * rho)}
        final = solve(mesh, ff.Diffusion(), 1.0, 0.3, closed=False, boundary=wall).final
        errors.append(abs(final.mass / share_left(biot, 0.3) - 1))
        for _ in range(12 // dim):
            nearest = np.argsort(np.linalg.norm(centroids(mesh) - spot, axis=0))[:3]
            mesh = type(mesh)(mesh.p, mesh.t).refined(nearest)
    assert errors[0] < 0.05 and max(errors) <= 1.5 * errors[0] + 1e-3


@pytest.mark.parametrize("first", [1e-5, 1e-8])
def test_a_slab_dries_through_a_robin_wall_on_a_graded_mesh(first):
    mesh = skfem.MeshLine(np.r_[0, np.geomspace(first, 1e-2, 100)])
    mesh = mesh.with_boundaries({"left": lambda x: x[0] == 0})
    wall = {"left": ff.Flux(lambda rho: -1e-6 * rho)}
    final = solve(mesh, ff.Diffusion(nu=1e-9), 1.0, 5e4, closed=False, boundary=wall).final
    assert final.mass / 1e-2 == pytest.approx(share_left(10, 0.5), rel=3e-3)


@pytest.mark.parametrize("dt", [0.1, 100])
def test_a_sink_and_a_robin_wall_act_in_full_over_a_long_step(dt):
    mesh, decay = ff.shapes.interval(0, 1, 100), ff.Source(lambda rho: -25 * rho)
    ends = {"left": ff.Flux(lambda rho: -10 * rho), "right": ff.Value(1)}
    assert steady(mesh, ff.Diffusion(), 0.0, dt=dt, boundary=ends).density_at(0.0) == pytest.approx(
        1 / 11, rel=1e-5
    )
    final = steady(mesh, ff.Diffusion() + decay, 0.0, dt=dt, boundary={"left": ff.Value(1)})
    assert final.density_at(1.0) == pytest.approx(1 / math.cosh(5), rel=1e-3)


def test_a_robin_wall_does_not_limit_the_step():
    ends = {"left": ff.Value(1), "right": ff.Flux(lambda rho: -rho)}
    run = solve(
        ff.shapes.interval(0, 1, 100), ff.Diffusion(), 0.0, 1e4, closed=False, boundary=ends
    )
    assert (run.history["t"] > 10).sum() < 20
    assert run.final.density_at(1.0) == pytest.approx(0.5)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("dt", [None, 10])
def test_a_constant_sink_leaves_a_dead_core(dim, dt):
    """Only here does the safeguard act. ρ = (1 − 2x)₊², and the flux is 4."""
    mesh = scattered(dim, (100, 24, 10)[dim - 1])
    final = steady(mesh, ff.Diffusion() + ff.Source(-8), 0.0, dt=dt, boundary={"left": ff.Value(1)})
    x = centroids(mesh)[0]
    assert final.mass == pytest.approx(1 / 6, rel=(1e-3, 1e-2, 6e-2)[dim - 1])
    assert final.flux() == pytest.approx(4, rel=(1e-3, 1e-2, 4e-2)[dim - 1])
    assert final.density[x > 0.8].max() < 1e-9


def test_the_quadratic_reference_agrees_with_the_formula():
    mesh, problem = scattered(2, 10), quadratic.Linear(1.0, 0.3, robin={"left": (10, 0)})
    volume = skfem.Basis(mesh, mesh.elem()).dx.sum(axis=1)
    assert volume @ quadratic.solve(mesh, problem) == pytest.approx(share_left(10, 0.3), rel=2e-5)
