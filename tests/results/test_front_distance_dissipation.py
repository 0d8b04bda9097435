"""The front, Wasserstein's distance and the dissipation, against formulas."""

import numpy as np
import pytest

import femflow as ff
from femflow._results.distance import _matched
from tests.reference.cases import barenblatt, heat_mode, r2
from tests.support import solve, unit_mesh

HEAT = ff.Diffusion()


def box(dim, size, half=2.0):
    return unit_mesh(dim, size / 2 / half).translated([-0.5] * dim).scaled([2 * half] * dim)


@pytest.mark.parametrize(
    ("dim", "m", "size", "options", "cells"),
    [
        (2, 3, 0.05, {}, 0.1),
        (2, 3, 0.05, {"motion": "fixed"}, 0.5),
        (2, 6, 0.08, {"motion": "fixed"}, 0.5),
        (2, 1.5, 0.08, {"motion": "fixed"}, 0.5),
        (2, 2, 0.2, {"degree": 3}, 0.25),
        (1, 2, 0.02, {"motion": "fixed"}, 0.5),
        (3, 2, 0.2, {"motion": "fixed"}, 0.5),
    ],
)
def test_barenblatt_front(dim, m, size, options, cells, tmp_path):
    (start, _), (_, radius) = (barenblatt(m, dim, 0.1 if m > 1.9 else 0.04, t) for t in (0, 1))
    mesh = box(dim, size, 2.0 if radius < 1.7 else 3.0)
    final = solve(mesh, ff.Diffusion(m), start, 1, output=tmp_path / "run.pvd", **options).final
    front = final.front()
    assert front.shape[0] == dim and front.shape[1] >= 2 * (radius / size) ** (dim - 1)
    assert np.abs(np.sqrt(r2(front)) - radius).mean() < cells * size
    assert np.abs(np.sqrt(r2(front)) - radius).max() < 4 * cells * size
    assert np.array_equal(ff.load(tmp_path / "run.pvd").final.front(), front)


@pytest.mark.parametrize("motion", ["auto", "fixed"])
def test_walls_are_no_front(motion):
    """A plane front, in a channel far from the origin."""
    (start, _), (_, radius) = (barenblatt(2, 1, 0.1, t) for t in (0, 1))
    mesh = ff.shapes.rectangle((100, 0), (102, 0.5), size=0.05)
    solution = solve(mesh, ff.Diffusion(2), lambda x: start(x[:1] - 100), 1, motion=motion)
    assert solution.final.front()[0] == pytest.approx(100 + radius, abs=0.03)
    for m in (1, 2):
        assert solve(mesh, ff.Diffusion(m), 2.0, 0.1, motion=motion).final.front().shape == (2, 0)


def test_a_jump_is_a_front():
    first = ff.solve(box(2, 0.1), ff.Diffusion(2), lambda x: r2(x) < 1, 1e-9, motion="fixed").final
    assert np.sqrt(r2(first.front())).mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("dim", "within"), [(1, 1e-3), (2, 0.02), (3, 0.02)])
def test_the_distance_of_a_dilation(dim, within):
    """With m = 2, the mean of r² is d R² / (d + 4)."""
    (start, before), (_, after) = (barenblatt(2, dim, 0.1, t) for t in (0, 0.5))
    shape = ff.shapes.disc if dim == 2 else ff.shapes.ball
    mesh = ff.shapes.interval(-before, before, 200) if dim == 1 else shape(before, size=0.07 * dim)
    a, b = solve(mesh, ff.Diffusion(2), start, 0.5, boundary="free").states
    assert ff.wasserstein(a, b) == pytest.approx(
        (after - before) * (dim / (dim + 4)) ** 0.5, within
    )
    assert ff.wasserstein(b, b) == pytest.approx(0, abs=1e-7)


def gaussian(dim, mean, covariance, size, **options):
    def density(x):
        y = x - np.reshape(mean, (-1, 1))
        return np.exp(-(y * np.linalg.solve(covariance, y)).sum(axis=0) / 2)

    return ff.solve(box(dim, size, 7.0), HEAT, density, 1e-9, motion="fixed", **options).states[0]


@pytest.mark.parametrize(("dim", "size", "within"), [(1, 0.02, 1e-3), (2, 0.2, 0.02)])
def test_the_distance_of_a_shift(dim, size, within):
    a = gaussian(dim, np.zeros(dim), np.eye(dim), size)
    b = gaussian(dim, np.eye(dim)[0], np.eye(dim), 3 * size, degree=3)
    assert ff.wasserstein(a, b) == pytest.approx(1, within)


def test_the_distance_of_a_shear():
    """Bures's formula, for a covariance with the eigenvalues 1.8 and 0.2 against the identity."""
    a, b = (gaussian(2, [0, 0], np.array([[1, c], [c, 1]]), 0.15) for c in (0, 0.8))
    assert ff.wasserstein(a, b) == pytest.approx(np.hypot(1.8**0.5 - 1, 0.2**0.5 - 1), 0.02)


def test_distance_refusals():
    line, square = (ff.solve(unit_mesh(d, 0.5), HEAT, 1.0, 0.1) for d in (1, 2))
    with pytest.raises(ff.InputError, match="a is in 1D and b is in 2D"):
        ff.wasserstein(line.final, square.final)
    with pytest.raises(ff.InputError, match="Give a State, such as solution.final"):
        ff.wasserstein(line, line.final)
    empty = ff.solve(unit_mesh(1, 0.5), HEAT + ff.Source(1.0), 0.0, 0.1).states[0]
    with pytest.raises(ff.InputError, match="b has no mass"):
        ff.wasserstein(line.final, empty)


@pytest.mark.parametrize("options", [{"motion": "lagrangian"}, {"motion": "fixed"}, {"degree": 2}])
def test_dissipation_is_the_fall_of_the_energy(options):
    terms = (
        ff.Diffusion(2) + ff.Potential(lambda x: x[0]) + ff.Interaction(ff.kernels.Gaussian(0.3))
    )
    options |= {"mobility": 0.5, "dt": 1e-3}
    history = solve(unit_mesh(2, 0.1), terms, heat_mode(0), 0.05, **options).history
    fall = history["energy"][5] - history["energy"][-1]
    assert np.trapezoid(history["dissipation"][5:], history["t"][5:]) == pytest.approx(fall, 0.01)


@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
@pytest.mark.parametrize("pulled", [False, True])
def test_dissipation_with_a_drift(motion, pulled):
    """A Gaussian of variance σ² has v = b − M ∇V + M (x − mean) / σ²."""
    terms = (
        HEAT + ff.Drift([3.0]) + ff.Potential(lambda x: x[0]) if pulled else HEAT + ff.Drift([3.0])
    )
    options = {"mobility": 2.0, "motion": motion, "closed": False}
    history = solve(box(1, 0.05, 12.0), terms, lambda x: np.exp(-r2(x) / 2), 0.5, **options).history
    expected = ((3 - 2 * pulled) ** 2 / 2 + 2 / (1 + 4 * history["t"])) * history["mass"]
    assert history["dissipation"] == pytest.approx(expected, rel=0.01)


def test_the_matching_finds_the_gradient_of_a_convex_function():
    """By Brenier's theorem that is the best map, in whatever order the points come."""
    rng = np.random.default_rng(0)
    x = rng.random((512, 2))
    y = x + x**3 + 0.5 * x[:, ::-1]
    assert _matched(x, rng.permutation(y)) == pytest.approx(((y - x) ** 2).sum(axis=1).mean())
