"""An interval of radii on the moving mesh, against formulas and against the fixed mesh."""

import pickle

import numpy as np
import pytest
import pyvista

import femflow as ff
from tests.reference.cases import barenblatt, lattice, r2
from tests.support import keeps_promises, solve

BODIES = [("axial", 2), ("spherical", 3)]


def error(state, exact, r, dim):
    weights = r[0] ** (dim - 1)
    return weights @ abs(state.density_at(r) - exact(r)) / (weights @ exact(r))


@pytest.mark.parametrize(("symmetry", "dim"), BODIES)
@pytest.mark.parametrize(("m", "boundary"), [(2, "free"), (5, "free"), (2, "wall")])
def test_barenblatt(symmetry, dim, m, boundary):
    (start, first), (exact, last) = (barenblatt(m, dim, 0.1, t) for t in (0, 4))
    mesh = ff.shapes.interval(0, first if boundary == "free" else 1.2 * last, 200)
    options = {"symmetry": symmetry, "boundary": boundary, "tracers": [first / 2]}
    solution = solve(mesh, ff.Diffusion(m), start, 4, **options)
    final = solution.final
    assert solution.history["moving"].all()
    assert error(final, exact, lattice([0], [1.1 * last], 3000), dim) < 1e-3
    assert [*final.front()[0], 2 * final.tracers[0]] == pytest.approx([last, last], rel=1e-3)
    assert final.velocity == pytest.approx(final.mesh.p / (5 * (dim * (m - 1) + 2)), abs=2e-3)
    assert np.median(final.jacobian) == pytest.approx((last / first) ** dim, rel=3e-3)


@pytest.mark.parametrize(("symmetry", "dim"), BODIES)
def test_a_potential_a_drift_a_source_and_a_mobility(symmetry, dim):
    """Together they shrink a Gaussian as v′ = 2M − 2(M − ½) v, and its mass grows as e^(t/2)."""
    terms = ff.Diffusion() + ff.Potential(lambda x: r2(x) / 2) + ff.Drift(lambda x: x / 2)
    options = {"symmetry": symmetry, "motion": "lagrangian", "mobility": 2, "closed": False}
    mesh, terms = ff.shapes.interval(0, 7, 200), terms + ff.Source(lambda rho: rho / 2)
    first, last = solve(mesh, terms, lambda x: np.exp(-r2(x) / 4), 0.5, **options).states
    variance = 4 / 3 + (2 - 4 / 3) * np.exp(-1.5)
    assert last.integrate(r2) / last.mass == pytest.approx(dim * variance, rel=2e-3)
    assert last.mass == pytest.approx((4 * np.pi) ** (dim / 2) * np.exp(0.25), rel=2e-3)
    assert ff.wasserstein(first, last) == pytest.approx(dim**0.5 * (2**0.5 - variance**0.5), 0.01)


def test_a_ball_collapses():
    terms = ff.Diffusion() + ff.Chemotaxis(ff.Field("c", boundary={"right": 0}))
    start = lambda x: 30 * np.exp(-2 * r2(x))  # noqa: E731
    solution = ff.solve(ff.shapes.interval(0, 2, 400), terms, start, 1, symmetry="spherical")
    assert keeps_promises(solution).status == "blow-up" and solution.history["moving"].all()
    assert solution.final.t == pytest.approx(0.118, rel=0.02)


@pytest.mark.parametrize("inner", [0, 1, 100])
def test_it_agrees_with_the_fixed_mesh_and_is_stored_resumed_and_shown(inner, tmp_path):
    signal = ff.Field("c", lambda x: 1 + x[0] - inner, 1, boundary={"right": ff.Flux(1)})
    mesh, terms = ff.shapes.interval(inner, inner + 1, 100), ff.Diffusion() + ff.Chemotaxis(signal)
    start, r = 2 + np.cos(3 * mesh.p[0]), lattice([inner], [inner + 1], 200)
    options, path = {"symmetry": "spherical", "tracers": [inner + 0.5]}, tmp_path / "run.pvd"
    fixed = solve(mesh, terms, start, 0.1, motion="fixed", **options).final
    solve(mesh, terms, start, 0.05, output=path, **options)
    solution = keeps_promises(ff.resume(path, terms, 0.1))
    final = pickle.loads(pickle.dumps(ff.load(path).final))
    assert solution.history["moving"].all() and error(final, fixed.density_at, r, 3) < 1e-3
    assert final.field_at("c", r) == pytest.approx(fixed.field_at("c", r), rel=2e-3)
    assert final.tracers == pytest.approx(fixed.tracers, abs=1e-3)
    frame = pyvista.read(sorted(tmp_path.glob("*/frame*.vtu"))[-1])
    assert frame.bounds[:2] == pytest.approx((inner, inner + 1))
    assert final.plot().axes[0].dataLim.intervalx == pytest.approx((inner, inner + 1))


def test_the_fixed_mesh_takes_the_mass_over(monkeypatch):
    monkeypatch.setattr(
        "femflow._run.watch.Watch.cost",
        lambda watch, state, t_end, cost: (watch, "it is time" if state.t > 0.3 else None),
    )
    start, exact = (barenblatt(2, 3, 0.1, t)[0] for t in (0, 1))
    solution = solve(ff.shapes.interval(0, 2, 400), ff.Diffusion(2), start, 1, symmetry="spherical")
    assert solution.history["moving"][[0, -1]].tolist() == [True, False]
    assert error(solution.final, exact, lattice([0], [2], 2000), 3) < 1e-3


def test_accuracy():
    def mode(x, t=0.0):
        return 2 + np.sinc(4.493409 * x[0] / np.pi) * np.exp(-(4.493409**2) * t)

    options = {"symmetry": "spherical", "motion": "lagrangian", "accuracy": 1e-5}
    final = solve(ff.shapes.interval(0, 1, 10), ff.Diffusion(), mode, 0.05, **options).final
    assert error(final, lambda x: mode(x, 0.05), lattice([0], [1], 2000), 3) < 2e-5
