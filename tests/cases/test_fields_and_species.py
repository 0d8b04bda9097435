"""Fields and species, against formulas."""

import math

import numpy as np
import pytest
import skfem
from scipy.special import j1

import femflow as ff
from tests.reference.cases import L_SHAPE, barenblatt, centroids, l1_error, lattice, r2
from tests.reference.domains import lattice_mesh
from tests.support import solve, unit_mesh

K, HEAT = 1.841184, ff.Diffusion()


def mode(x):
    """The unit disc's slowest."""
    r = np.sqrt(r2(x)) + 1e-300
    return x[0] / r * j1(K * r)


@pytest.mark.parametrize("motion", ["lagrangian", "fixed", "auto"])
@pytest.mark.parametrize("chi", [6, 3])
def test_onset(chi, motion):
    mesh, terms = ff.shapes.disc(1, size=0.06), HEAT + ff.Chemotaxis(ff.Field("c", decay=1), chi)
    first, last = solve(mesh, terms, lambda x: 1 + mode(x) / 1000, 1.0, motion=motion).states
    points = centroids(mesh)
    sizes = [(state.density_at(points) - 1) @ mode(points) for state in (first, last)]
    assert np.log(sizes[1] / sizes[0]) == pytest.approx(chi * K**2 / (1 + K**2) - K**2, rel=0.02)


def quarter(size):
    turn = np.linspace(0, np.pi / 2, round(2 * np.pi / size) + 1)
    mesh = ff.shapes.polygon([(0, 0), *zip(4 * np.cos(turn), 4 * np.sin(turn))], size=size)
    return mesh.with_boundaries({"arc": lambda x: r2(x) > 3.98**2})


def collapse(**options):
    terms = HEAT + ff.Chemotaxis(ff.Field("c", boundary={"arc": 0}))
    return solve(
        quarter(0.09), terms, lambda x: 20 * np.exp(-r2(x)), 1, status="blow-up", **options
    )


def test_corner_collapse():
    solution = collapse(save_at=[0.03, 0.06, 0.09])
    peaks = [state.density_at([1e-9, 1e-9]) for state in solution.states[1:4]]
    assert solution.history["moving"].all() and solution.history["nodes"].max() <= 3000
    assert peaks[:2] == pytest.approx([35.52, 85.02], rel=0.02)
    assert peaks[2] == pytest.approx(523.8, rel=0.05)
    assert solution.final.t == pytest.approx(0.1044, rel=0.03)


def test_a_collapse_on_a_fixed_mesh_is_a_blow_up():
    assert collapse(motion="fixed").final.t == pytest.approx(0.1044, rel=0.15)


def ions(field, valences=(1, -1)):
    return {name: HEAT + ff.Charge(field, z) for name, z in zip("pn", valences)}


def cosine(x):
    return np.cos(np.pi * x[0])


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("z", "diffusivity"), [(1, 0.1), (2, 0.3)])
def test_debye(dim, z, diffusivity):
    start = {"p": lambda x: (1 + cosine(x) / 1000) / z, "n": lambda x: 1 - cosine(x) / 1000}
    mesh, field = unit_mesh(dim, [0.01, 0.04, 0.1][dim - 1]), ff.Field("phi", diffusivity)
    states = solve(mesh, ions(field, (z, -1)), start, 0.05).states
    first, last = (z * s["p"].integrate(cosine) - s["n"].integrate(cosine) for s in states)
    assert np.log(first / last) / 0.05 == pytest.approx(np.pi**2 + (z + 1) / diffusivity, rel=0.01)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_double_layer(dim):
    ticks, across = np.linspace(0, 1, 401 if dim == 1 else 61) ** min(dim, 2), np.arange(4) / 30
    mesh = (skfem.MeshLine1, skfem.MeshTri, skfem.MeshTet)[dim - 1].init_tensor(
        ticks, *[across] * (dim - 1)
    )
    mesh = mesh.with_boundaries({"wall": lambda x: x[0] == 0, "bath": lambda x: x[0] == 1})
    field = ff.Field("phi", 0.01, boundary={"wall": 4.0, "bath": 0.0})
    options = {"boundary": {"bath": ff.Value(1.0)}, "status": "steady", "closed": False}
    solution = solve(mesh, ions(field), {"p": 1, "n": 1}, math.inf, **options)
    final, x = solution.final, mesh.p
    exact = 4 * np.arctanh(np.tanh(1) * np.exp(-x[0] / np.sqrt(0.005)))
    assert final.field_at("phi", x) == pytest.approx(exact, abs=2e-2)
    assert final["n"].density_at(x) == pytest.approx(np.exp(exact), rel=2e-2)
    assert final["p"].density_at(x) == pytest.approx(np.exp(-exact), rel=2e-2)


def binding(k):
    return {
        "a": ff.Diffusion(1, 1.0) + ff.Source(lambda a, b, c: k * c - k * a * b),
        "b": ff.Diffusion(1, 0.5) + ff.Source(lambda a, b, c: -k * (b * a - c)),
        "c": ff.Diffusion(1, 0.2) + ff.Source(lambda a, b, c: k * (a * b - c)),
    }


def test_binding_at_any_rate():
    mesh, steps = ff.shapes.polygon(L_SHAPE, size=0.1), {}
    start = {"a": lambda x: 3.0 * (x[0] > 1), "b": lambda x: 3.0 * (x[1] > 1), "c": 0}
    for k in (1, 1e4):
        solution = solve(mesh, binding(k), start, 40, closed=False)
        history, steps[k] = solution.history, len(solution.history["t"])
        a, b = history["mass[a]"][0] / 3, history["mass[b]"][0] / 3
        half = (a + b + 1) / 2
        for name in "ab":
            assert np.ptp(history[f"mass[{name}]"] + history["mass[c]"]) <= 1e-10
        assert (a, b) == pytest.approx((1, 1), abs=0.01)
        assert solution.final["c"].density == pytest.approx(
            half - np.sqrt(half**2 - a * b), abs=1e-4
        )
    assert steps[1e4] < 3 * steps[1]


def test_shared_pressure():
    start, exact = (barenblatt(2, 2, 0.1, t)[0] for t in (0, 1))
    halves = {"u": lambda x: start(x) * (x[0] < 0), "v": lambda x: start(x) * (x[0] >= 0)}
    terms = dict.fromkeys("uv", ff.Potential(lambda u, v: 2 * (u + v)))
    mesh, points = ff.shapes.rectangle((-2, -2), (2, 2), size=0.04), lattice((-2, -2), (2, 2))
    solution = solve(mesh, terms, halves, 1, closed=False)
    assert l1_error(solution.final, points, exact(points)) <= 2e-2


def test_signal():
    terms = {"u": HEAT + ff.Potential(lambda v: -6 * v), "v": HEAT + ff.Source(lambda u, v: u - v)}
    start, mesh = {"u": lambda x: 1 + mode(x) / 1000, "v": 1}, ff.shapes.disc(1, size=0.06)
    states, points = solve(mesh, terms, start, 2, save_at=3, closed=False).states, centroids(mesh)
    sizes = [(state["u"].density_at(points) - 1) @ mode(points) for state in states]
    assert np.log(sizes[2] / sizes[1]) == pytest.approx(0.6476, rel=0.02)


@pytest.mark.parametrize("diffusivity", [1e-4, 1e-7, 1e-10])
def test_the_debye_time_does_not_set_the_step(diffusivity):
    """A neutral salt diffuses at the harmonic mean of its ions' rates."""
    start = dict.fromkeys("pn", lambda x: 1 + cosine(x) / 2)
    terms, mesh = ions(ff.Field("phi", diffusivity)), lattice_mesh(2, 20)
    solution = solve(mesh, terms, start, 0.1, mobility={"p": 3})
    assert len(solution.history["t"]) < 100
    salt = 1 + cosine(mesh.p) / 2 * np.exp(-0.15 * np.pi**2)
    assert solution.final["p"].density_at(mesh.p) == pytest.approx(salt, abs=2e-3)
    field = solution.final.field_at("phi", mesh.p) + np.log(salt) / 2
    assert np.ptp(field) < 5e-3
