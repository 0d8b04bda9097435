"""Growth, drift, mobility and open boundaries, against formulas."""

import math
from functools import partial

import numpy as np
import pytest
from scipy.special import i0, j0

import femflow as ff
from tests import support
from tests.reference import domains
from tests.reference.cases import barenblatt, centroids, l1_error, lattice, r2
from tests.support import unit_mesh

solve = partial(support.solve, closed=False)
disc, rectangle = ff.shapes.disc, ff.shapes.rectangle


def gaussian(mean, covariance):
    inverse = np.linalg.inv(np.dot(covariance, np.eye(len(mean))))

    def density(x):
        offset = x - np.reshape(mean, (-1, 1))
        return (
            np.exp(-(offset * (inverse @ offset)).sum(axis=0) / 2) * np.linalg.det(inverse) ** 0.5
        )

    return density


def error(state, exact, low, high):
    points = lattice(low, high, 200 if len(low) < 3 else 40)
    return l1_error(state, points, exact(points))


def moving(nodes, *arguments, **options):
    solution = solve(*arguments, boundary="free", **options)
    assert solution.history["moving"].all() and solution.history["nodes"].max() <= nodes
    return solution.final


@pytest.mark.parametrize(("dim", "most"), [(1, 1e-3), (2, 1e-3), (3, 1e-2)])
def test_growth(dim, most):
    start, radius = barenblatt(2, dim, 0.1)
    exact, reach = barenblatt(2, dim, 0.1, np.e - 1)
    mesh = [
        lambda: ff.shapes.interval(-radius, radius, 100),
        lambda: disc(radius, size=radius / 17),
        lambda: ff.shapes.ball(radius, size=radius / 6),
    ][dim - 1]()
    final = moving(1100 * dim, mesh, ff.Diffusion(2) + ff.Source(lambda rho: rho), start, 1.0)
    assert error(final, lambda x: np.e * exact(x), [-reach] * dim, [reach] * dim) <= most


def test_tumour():
    m = 40

    def start(x):
        return ((m - 1) / m * np.maximum(1 - i0(np.sqrt(r2(x))) / i0(1), 0)) ** (1 / (m - 1))

    growth = ff.Source(lambda rho: rho * (1 - m / (m - 1) * rho ** (m - 1)))
    final = moving(3000, disc(1, size=0.05), ff.Diffusion(m) + growth, start, 1.0)
    assert np.sqrt(r2(final.mesh.p)).max() == pytest.approx(1.515, rel=0.01)
    assert final.mass == pytest.approx(6.862, rel=0.01)


@pytest.mark.parametrize("motion", ["lagrangian", "fixed"])
def test_fisher(motion):
    def wave(x, t=0.0):
        return np.maximum(1 - np.exp((x[0] - t) / 2), 0)

    energy = ff.Diffusion(2) + ff.Source(lambda rho: rho * (1 - rho))
    final = solve(rectangle((-20, 0), (6, 1), size=0.1), energy, wave, 4.0, motion=motion).final
    points = lattice((-20, 0), (6, 1), 400)
    assert final.density_at(points) == pytest.approx(wave(points, 4), abs=2e-2)


TURN = ff.Drift(lambda x: 2 * np.pi * np.array([-x[1], x[0]]))


def test_rotation():
    mesh = disc(0.5, size=0.026, center=(0.5, 0))
    final = moving(1500, mesh, ff.Diffusion(1, 1e-4) + TURN, gaussian((0.5, 0), 0.01), 1.0)
    assert error(final, gaussian((0.5, 0), 0.0102), (0, -0.5), (1, 0.5)) <= 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(("motion", "most"), [("auto", 3e-2), ("fixed", 1e-2)])
def test_stirred(motion, most):
    energy, start = ff.Diffusion(1, 0.005) + TURN, gaussian((0.5, 0), 0.01)
    solution = solve(disc(1.2, size=0.025), energy, start, 1.0, motion=motion)
    assert error(solution.final, gaussian((0.5, 0), 0.02), (-1.2, -1.2), (1.2, 1.2)) <= most


def test_a_pure_drift_does_not_smear():
    def speckled(x):
        return 1 + 0.9 * np.sin(20 * x[0]) * np.sin(17 * x[1])

    shear = ff.Drift(lambda x, t: (t * x[1], 0.3))
    first, final = solve(unit_mesh(2, 0.04), shear, speckled, 1.0, boundary="free").states
    x, y = first.mesh.p
    assert final.mesh.p == pytest.approx(np.array([x + y / 2 + 0.1, y + 0.3]), abs=1e-3)
    assert final.density == pytest.approx(first.density, rel=1e-9)


def test_trap():
    trap = ff.Potential(lambda x, t: ((x[0] - np.sin(t)) ** 2 + x[1] ** 2) / 2)
    final = moving(1500, disc(5, size=0.26), ff.Diffusion() + trap, gaussian((0, 0), 1.0), 3.0)
    mean = (np.sin(3) - np.cos(3) + np.exp(-3)) / 2
    assert error(final, gaussian((mean, 0), 1.0), (-5, -5), (5, 5)) <= 5e-3


def test_tensor():
    tensor, start = np.array([[1, 0.6], [0.6, 0.5]]), gaussian((0, 0), 0.1)
    exact = gaussian((0, 0), 0.1 * np.eye(2) + 0.2 * tensor)
    final = moving(3000, disc(1.5, size=0.06), ff.Diffusion(), start, 0.1, mobility=tensor)
    assert error(final, exact, (-2, -2), (2, 2)) <= 1e-2
    fixed = solve(disc(2.5, size=0.06), ff.Diffusion(), start, 0.1, mobility=tensor, motion="fixed")
    assert error(fixed.final, exact, (-2, -2), (2, 2)) <= 1e-2


def test_crowd():
    energy = ff.Ceiling(1) + ff.Potential(lambda x: r2(x) / 2)
    final = moving(3000, disc(1, size=0.06, center=(1, 0)), energy, 0.5, 1.0)
    assert error(final, lambda x: 1.0 * (r2(x - [[1 / np.e], [0]]) < 0.5), (-1, -1), (2, 1)) <= 3e-2
    assert final.density.max() <= 1.01


@pytest.mark.filterwarnings("ignore:.*not resolved")
@pytest.mark.slow
def test_a_crowd_passes_an_obstacle_under_its_ceiling():
    room = [(0, 0), (1, 0), (1, 1), (0, 1)]
    mesh = ff.shapes.polygon(room, [domains.ring(24, 0.1, (0.5, 0.5))], size=0.025)
    energy = ff.Ceiling(1) + ff.Potential(lambda x: 3 * r2(x - [[0.7], [0.3]]))
    solution = solve(mesh, energy, lambda x: 1.0 * (r2(x - [[0.25], [0.75]]) < 0.15**2), 2.0)
    final = solution.final
    assert solution.history["max_density"].max() <= 1.01
    assert final.integrate(lambda x: r2(x - [[0.7], [0.3]]) < 0.18**2) > 0.95 * final.mass


def test_inflow():
    boundary = {"left": ff.Value(lambda t: t / 2)}
    solution = solve(
        rectangle((0, 0), (2, 0.5), size=0.025), ff.Diffusion(2), 0.0, 1, boundary=boundary
    )
    final = solution.final
    assert error(final, lambda x: np.maximum(1 - x[0], 0) / 2, (0, 0), (2, 0.5)) <= 5e-3
    assert final.flux("left") == pytest.approx(0.25, rel=0.01) and final.flux("top") == 0
    assert solution.history["inflow"][-1] == pytest.approx(0.125, rel=0.01)


def test_aquifer():
    mesh, boundary = (
        ff.shapes.annulus(0.2, 1, size=0.04),
        {"inner": ff.Value(1), "outer": ff.Value(2)},
    )
    solution = solve(mesh, ff.Diffusion(2), 1.0, math.inf, boundary=boundary, status="steady")
    final, points = solution.final, centroids(mesh)
    exact = np.sqrt(4 + 1.5 * np.log(r2(points)) / np.log(5))
    assert l1_error(final, points, exact) <= 1e-3
    assert final.flux("outer") == pytest.approx(6 * np.pi / np.log(5), rel=5e-3)
    assert final.flux("inner") == pytest.approx(-final.flux("outer"), rel=1e-6)


@pytest.mark.parametrize("form", ["cells", "names", "function", "matrices"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_layers(form, dim):
    mesh = domains.lattice_mesh(dim, 8).with_subdomains({"sand": lambda x: x[0] > 0.5})
    mobility = {
        "cells": np.where(centroids(mesh)[0] < 0.5, 1, 10),
        "names": {"sand": 10},
        "function": lambda x: np.where(x[0] < 0.5, 1, 10),
        "matrices": {"sand": np.diag([10, 3, 2][:dim])},
    }[form]
    options = {"boundary": {"left": ff.Value(1), "right": ff.Value(2)}, "mobility": mobility}
    final = solve(mesh, ff.Diffusion(), 1.0, math.inf, status="steady", **options).final
    assert final.flux("right") == pytest.approx(20 / 11, rel=1e-6)


@pytest.mark.parametrize(
    ("boundary", "k"), [(ff.Value(0), 2.404826), (ff.Flux(lambda rho: -rho), 1.255784)]
)
def test_exit(boundary, k):
    mass = solve(
        disc(1, size=0.05),
        ff.Diffusion(),
        lambda x: np.maximum(j0(k * np.sqrt(r2(x))), 0),
        0.3,
        boundary=boundary,
    ).history["mass"]
    assert mass[-1] / mass[0] == pytest.approx(np.exp(-0.3 * k**2), rel=5e-3)


def test_washout():
    solution = solve(
        rectangle((0, 0), (4, 1), size=0.04),
        ff.Diffusion(1, 0.01) + ff.Drift((1, 0)),
        lambda x: np.exp(-20 * (x[0] - 1) ** 2),
        6,
        boundary={"right": "outflow"},
        save_at=[3],
    )
    first, half, final = (state.mass for state in solution.states)
    assert half / first == pytest.approx(0.5, abs=0.03) and final < 1e-3 * first


def test_fast():
    def exact(x, t=0.0):
        return barenblatt(0.8, 2, 1.0, t)[0](x)

    mesh = disc(6, size=0.2)
    final = solve(
        mesh, ff.Diffusion(0.8), exact, 1.0, boundary=ff.Value(lambda x, t: exact(x, t))
    ).final
    assert l1_error(final, centroids(mesh), exact(centroids(mesh), 1.0)) <= 5e-3
