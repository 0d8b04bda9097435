"""The demos that no case covers. Each runs at a small size, and a number from it is checked."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_bvp
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve
from scipy.special import eval_legendre, iv, jvp, yvp

from benchmarks.paper import barenblatt_box, convergence_1d
from demos import (
    aquifer,
    barenblatt_1d,
    barenblatt_2d,
    blow_up_sweep,
    coast,
    collapse,
    dead_core,
    dish,
    drops,
    flow_3d,
    lake,
    landscape,
    micrograph,
    mixed_boundaries,
    own_energy,
    pore,
    scratch_assay,
    sorting,
    spots,
    transition,
    tumour,
)
from tests.reference import plain
from tests.reference.cases import barenblatt, cell_volumes, centroids, l1_error, lattice, r2
from tests.support import ROOT, keeps_promises


@pytest.fixture(autouse=True)
def beside_the_meshes(monkeypatch):
    monkeypatch.chdir(ROOT)


def test_the_demos_are_this_checkout_s():
    """demos/ has no __init__.py, so a package of that name anywhere on the path would win."""
    assert ROOT.joinpath("demos", "lake.py").samefile(lake.__file__)


@pytest.mark.slow
def test_convergence_1d(tmp_path):
    assert convergence_1d.main(tmp_path, cells=(100, 200))["order"] == pytest.approx(2, abs=0.15)


def test_barenblatt_1d(tmp_path):
    for m, front in barenblatt_1d.main(tmp_path, cells=200).items():
        assert front == pytest.approx(barenblatt(m, 1, 1, 0.5)[1], rel=1e-3)


def test_barenblatt_2d(tmp_path):
    for m, radii in barenblatt_2d.main(tmp_path, across=8).items():
        assert radii == pytest.approx([barenblatt(m, 2, 0.1, 4)[1]] * 2, rel=5e-3)


def test_barenblatt_box(tmp_path):
    for (m, _), peak in barenblatt_box.main(tmp_path, cells=32, t_end=0.2).items():
        assert peak == pytest.approx(barenblatt(m, 2, 0.1, 0.2)[0](np.zeros(2)), rel=0.03)


def test_lake(tmp_path):
    solution = keeps_promises(lake.main(tmp_path, t_end=0.05, frames=4))
    early = solution.states[2]  # the middle blob is still Barenblatt's solution
    assert early.density_at([0.1, 0.65]) == pytest.approx(
        2 / np.sqrt(1 + 32 * early.t / 0.42**2), rel=5e-3
    )
    assert all((tmp_path / f"lake.{suffix}").stat().st_size for suffix in ("pvd", "png", "gif"))


def test_mixed_boundaries(tmp_path):
    """Until the pillars are felt, the free front moves at the pressure's slope, 2 × ¼."""
    final = keeps_promises(mixed_boundaries.main(tmp_path, t_end=0.1)).final
    assert final.mesh.p[0].max() == pytest.approx(4.05, abs=1e-3)


def test_spots(tmp_path):
    """The pattern's strongest harmonic is the one that grows fastest from the uniform state."""
    u = spots.main(tmp_path, size=0.075, t_end=2).final["u"]
    a, b, degrees = spots.A, spots.B, np.arange(1, 13)
    reaction = [[(b - a) / (a + b), (a + b) ** 2], [-2 * b / (a + b), -((a + b) ** 2)]]
    matrices = [
        spots.RATE * np.array(reaction) - n * (n + 1) * np.diag([1, spots.RATIO]) for n in degrees
    ]
    fastest = np.linalg.eigvals(matrices).real.max(axis=1).argmax()
    x, excess = centroids(u.mesh), (u.density - (a + b)) * cell_volumes(u.mesh)
    x /= np.linalg.norm(x, axis=0)
    some = slice(None, None, 20)  # of the points at which each harmonic's part is found
    parts = [(2 * n + 1) * eval_legendre(n, x[:, some].T @ x) @ excess for n in degrees]
    assert np.linalg.norm(parts, axis=1).argmax() == fastest and np.ptp(u.density) > 0.5
    assert u.mass == pytest.approx(4 * np.pi * (a + b), rel=0.01)


def test_sorting(tmp_path):
    """A wave k in u − v grows at k² (Ŵ(k) − ν), where Ŵ is the transform of the sticking."""
    k, width = 4 * np.pi, sorting.FAR
    wave = lambda x: 1e-3 * np.cos(k * x[0])  # noqa: E731
    states = keeps_promises(sorting.main(tmp_path, t_end=0.2, seed=wave)).states
    first, last = (
        state["u"].integrate(wave) - state["v"].integrate(wave) for state in (states[0], states[-1])
    )
    transform = sorting.STICKING * np.pi * width**2 * np.exp(-((k * width) ** 2) / 4)
    assert np.log(last / first) / 0.2 == pytest.approx(k**2 * (transform - sorting.NOISE), rel=0.02)


def test_coast(tmp_path):
    solution = keeps_promises(coast.main(tmp_path))
    start, end = (cell_volumes(state.tracers) for state in (solution.states[0], solution.final))
    held = coast.level(centroids(solution.states[0].tracers)) * start
    assert np.median(np.abs(end / held * held.sum() / start.sum() - 1)) < 0.03


def test_flow_3d(tmp_path):
    final = keeps_promises(flow_3d.main(tmp_path)).final
    points = centroids(final.mesh)
    exact = np.exp(-points[2]) * final.mass / (cell_volumes(final.mesh) @ np.exp(-points[2]))
    assert l1_error(final, points, exact) < 3e-3


@pytest.mark.slow
def test_own_energy(tmp_path):
    final = keeps_promises(own_energy.main(tmp_path, size=0.04)).final
    points = lattice([-1, -1], [1, 1])
    points = points[:, r2(points) < 1]
    c = brentq(lambda c: np.mean(1 / (1 + c * np.exp(4 * r2(points)))) - 0.5, 0.01, 1)
    assert l1_error(final, points, 1 / (1 + c * np.exp(4 * r2(points)))) < 5e-3


def test_blow_up_sweep(tmp_path):
    times = blow_up_sweep.main(tmp_path, heights=(20, 40), size=0.4)
    assert times[20] == pytest.approx(0.1044, rel=0.03) and times[40] < 2 / (40 - 8)


@pytest.mark.slow
def test_tumour(tmp_path):
    """ρ e^(−t) solves the closed equation, on the clock ν (e^t − 1)."""
    final, mesh = tumour.main(tmp_path, size=0.06).final, tumour.tissue(0.025)
    closed = plain.solve(mesh, 2, tumour.seed, 0.02 * np.expm1(3))
    assert l1_error(final, mesh.p, np.exp(3) * closed) < 2e-2
    assert final.mass == pytest.approx(np.exp(3) * np.pi * 0.25**2 / 2, rel=1e-3)


def test_collapse(tmp_path):
    """The last profile is the similarity solution's."""
    assert collapse.main(tmp_path, cells=100) < 0.04


def test_aquifer(tmp_path):
    """A leaky aquifer: the layers above, and a third of its own depth, resist in series."""
    carried, resistance = 10 * 8, 8 / 5 + 4 / 0.25 + 8 / (3 * 10)
    discharge = 4 * np.sqrt(carried / resistance) * np.tanh(100 / np.sqrt(carried * resistance))
    assert aquifer.main(tmp_path) == pytest.approx(discharge, rel=0.01)


def test_dish(tmp_path):
    """The annulus's slowest mode grows, until the cells are in balance with their signal."""
    solution, a = keeps_promises(dish.main(tmp_path)), dish.OBSTACLE
    k = brentq(lambda k: jvp(1, k) * yvp(1, k * a) - yvp(1, k) * jvp(1, k * a), 1, 2)
    first, later = (np.diff(solution.at(t).density_at([[-0.7, 0.7], [0, 0]])) for t in (1, 3))
    assert np.log(later / first) / 2 == pytest.approx(dish.CHI * k**2 / (1 + k**2) - k**2, rel=0.03)
    final, points = solution.final, centroids(solution.final.mesh)
    assert (
        np.ptp(np.log(final.density_at(points)) - dish.CHI * final.field_at("signal", points))
        < 0.05
    )
    assert final.density.max() > 3


@pytest.mark.slow
def test_drops(tmp_path):
    """The one drop that is left is θ (R² − r²) / 2R + k (R² − r²)² / 32, for the bowl k r² / 2."""
    final = keeps_promises(drops.main(tmp_path, size=0.22)).final
    radius = brentq(
        lambda R: np.pi * (drops.ANGLE * R**3 / 4 + drops.BOWL * R**6 / 96) - final.mass, 0, 9
    )
    assert np.hypot(*final.front()) == pytest.approx(radius, rel=0.03)


def test_pore(tmp_path):
    """Deep in the pore, the Poisson–Boltzmann equation across it holds."""
    final, y = pore.main(tmp_path), np.linspace(0, 0.2, 20)
    across = solve_bvp(
        lambda y, u: [u[1], 2 * np.sinh(u[0]) / pore.PERMITTIVITY],
        lambda middle, wall: [middle[1], wall[0] - pore.WALL],
        y,
        np.zeros((2, 20)),
    ).sol(y)[0]
    assert final.field_at("potential", [0 * y + 1.8, y]) == pytest.approx(across, abs=1e-2)


@pytest.mark.slow
def test_dead_core(tmp_path):
    """At first the tumour gains what it takes up, which for a round one is known."""
    solution = dead_core.main(tmp_path, size=0.1, t_end=0.6)
    root = np.sqrt(dead_core.UPTAKE)
    slope = root * 0.5 * iv(1, root * 0.5) / iv(0, root * 0.5)
    uptake = 2 * np.pi * slope / (1 + slope * np.log(1.5 / 0.5))
    rate = solution.history["produced"][3] / solution.history["t"][3]
    assert rate == pytest.approx(uptake * dead_core.GROWTH / dead_core.UPTAKE, rel=0.03)
    final = solution.final
    assert final["dead"].density_at([0, 0]) > 0.1
    assert (
        final["dead"].integrate(lambda x: final.field_at("c", x) > 0.1) < 1e-3 * final["dead"].mass
    )


def test_landscape(tmp_path):
    """The potential that is found from noisy pictures is the one that made them."""
    assert landscape.main(tmp_path, size=0.09, across=10, iterations=14) < 0.3


def test_micrograph(tmp_path):
    """The last flux is that of a network with a unit conductance between neighbouring pixels."""
    water, solution = micrograph.main(tmp_path, size=6.0)
    is_water = water.values
    number = np.arange(is_water.size).reshape(is_water.shape)
    pairs = np.hstack([np.stack([n[:-1].ravel(), n[1:].ravel()]) for n in (number, number.T)])
    pairs = pairs[:, is_water.ravel()[pairs].all(axis=0)]
    identity = sp.identity(is_water.size, format="csr")
    difference = identity[pairs[0]] - identity[pairs[1]]
    inlet, outlet = (2.0 * np.isin(number, number[:, end]).ravel() for end in (0, -1))
    matrix = difference.T @ difference + sp.diags(inlet + outlet + ~is_water.ravel())
    flux = micrograph.DIFFUSIVITY * outlet @ spsolve(matrix.tocsc(), inlet)
    assert -solution.probes["outlet"](900.0) == pytest.approx(flux, rel=0.05)


def test_scratch_assay(tmp_path):
    fit = scratch_assay.main(tmp_path)
    for name, truth in scratch_assay.TRUTH.items():
        assert abs(fit.parameters[name] - truth) < 3.5 * fit.standard_errors[name] < 0.3 * truth
    assert fit.residuals.std() == pytest.approx(scratch_assay.NOISE, rel=0.25) and not fit.warnings


def test_transition(tmp_path):
    """The order parameter r solves r = I₁(Kr) / I₀(Kr), which has a positive root for K > 2."""
    uniform, in_step = transition.main(tmp_path, cells=60)
    assert [event.parameter for event in uniform.events] == pytest.approx([2], rel=2e-3)
    r = brentq(lambda r: iv(1, 4 * r) / iv(0, 4 * r) - r, 0.1, 1)
    assert transition.order_parameter(in_step.states[-1]) == pytest.approx(r, rel=5e-3)
