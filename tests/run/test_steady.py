"""`t_end=math.inf` goes to the steady state directly, and to the one that the flow would reach."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import femflow as ff
from femflow.kernels import Log, Power
from tests.reference.cases import centroids, l1_error, lattice, r2
from tests.reference.domains import scattered
from tests.support import solve, unit_mesh


def settle(mesh, terms, start, closed=False, **options):
    return solve(mesh, terms, start, math.inf, status="steady", closed=closed, **options)


@pytest.mark.parametrize(
    ("dim", "m", "start"), [(1, 3, 0.0), (2, 2, 0.0), (2, 5, 1.0), (3, 3, 0.0)]
)
@pytest.mark.parametrize(("length", "nu", "top"), [(1, 1, 2), (1e-4, 1e-13, 1e3)])
def test_nonlinear_diffusion_takes_few_steps(dim, m, start, length, nu, top):
    """ρ^m is linear, so the flux is exact on any mesh."""
    mesh = scattered(dim, (200, 20, 6)[dim - 1]).scaled([length] * dim)
    ends = {"left": ff.Value(0), "right": ff.Value(top)}
    run = settle(mesh, ff.Diffusion(m, nu=nu), start * top, boundary=ends)
    assert len(run.history["t"]) <= 41
    assert run.final.flux("right") == pytest.approx(nu * top**m * length ** (dim - 2), rel=1e-6)


@pytest.mark.parametrize("motion", ["auto", "fixed", "lagrangian"])
@pytest.mark.parametrize(("start", "end"), [(0.39, 0), (0.41, 1)])
def test_a_bistable_reaction_goes_to_its_own_side(start, end, motion):
    terms = ff.Diffusion() + ff.Source(lambda rho: rho * (1 - rho) * (rho - 0.4))
    final = settle(unit_mesh(2, 0.25), terms, start, motion=motion).final
    assert final.density == pytest.approx(end, abs=1e-5)


def test_an_epidemic_ends_at_its_own_final_size():
    """Every state with no infection is steady. Kermack and McKendrick: log(s / s₀) = 2 (s − 1)."""
    terms = {
        "s": ff.Diffusion() + ff.Source(lambda s, i: -2 * s * i),
        "i": ff.Diffusion() + ff.Source(lambda s, i: 2 * s * i - i),
    }
    final = settle(unit_mesh(1, 0.1), terms, {"s": 0.999, "i": 0.001}).final
    left = brentq(lambda s: math.log(s / 0.999) - 2 * (s - 1), 0.01, 0.5)
    assert final["s"].mass == pytest.approx(left, rel=5e-3)


def test_a_reaction_that_feeds_itself_ends_on_its_stable_branch():
    """Bratu's problem with λ = 3 has the peaks 0.640147 and 1.975267."""
    terms = ff.Diffusion() + ff.Source(lambda rho: 3 * np.exp(rho))
    final = settle(unit_mesh(1, 0.005), terms, 0.0, boundary=ff.Value(0)).final
    assert final.density_at(0.5) == pytest.approx(0.640147, rel=1e-3)


def test_saved_times_before_the_steady_state_are_accurate():
    def start(x):
        return np.sin(np.pi * x[0]).clip(0) + 1

    run = settle(unit_mesh(1, 0.01), ff.Diffusion(), start, boundary=ff.Value(1), save_at=[0.1])
    assert run.at(0.1).density_at(0.5) == pytest.approx(1 + math.exp(-0.1 * math.pi**2), rel=1e-3)
    assert (run.history["t"] > 0.1).sum() <= 10
    assert run.final.density == pytest.approx(1)


@pytest.mark.parametrize("motion", ["auto", "fixed"])
def test_fokker_planck_rests_on_gibbs_state(motion):
    mesh, k = ff.shapes.rectangle((0, 0), (2.2, 0.41), size=0.08), math.log(100) / 2.2
    run = settle(mesh, ff.Diffusion() + ff.Potential(lambda x: k * x[0]), 1.0, True, motion=motion)
    x = np.linspace(0.1, 2.1, 21)
    gibbs = 2.2 * k / 0.99 * np.exp(-k * x)
    assert run.final.density_at([x, 0 * x + 0.2]) == pytest.approx(gibbs, rel=0.03)


def test_a_drift_over_obtuse_cells_comes_to_rest():
    mesh = scattered(2, 16)
    final = settle(mesh, ff.Diffusion() + ff.Drift((3, 0)), 1.0, motion="fixed").final
    assert final.density == pytest.approx(3 / math.expm1(3) * np.exp(3 * centroids(mesh)[0]), 0.02)


@pytest.mark.slow
def test_keller_segel_with_a_front_comes_to_rest():
    terms, disc = ff.Diffusion(2) + ff.Interaction(Log() / (2 * np.pi)), ff.shapes.disc(2, size=0.3)
    run = settle(disc, terms, lambda x: np.maximum(1 - r2(x) / 4, 0), True, boundary="free")
    assert len(run.history["t"]) < 400
    assert np.sqrt(r2(run.final.mesh.p).max()) == pytest.approx(3.401, rel=0.02)


def test_a_settled_aggregation_stays_on_the_moving_mesh():
    def start(x):
        return np.exp(-r2(x) / 0.3) / (0.3 * np.pi)

    box, points = (
        ff.shapes.rectangle((-1.5, -1.5), (1.5, 1.5), size=0.15),
        lattice([-1.4] * 2, [1.4] * 2),
    )
    run = settle(box, ff.Interaction(Power(2) - Log()), start, True, save_at=[100])
    assert run.history["moving"].all()
    assert l1_error(run.final, points, (r2(points) < 1) / np.pi) < 0.06
