"""Fronts between species, pinned films, and the geometry where a support meets a wall."""

import numpy as np
import pytest
import skfem

import femflow as ff
from tests.reference.cases import barenblatt, cap, l1_error, lattice
from tests.support import solve, unit_mesh


@pytest.mark.parametrize(
    ("dim", "size", "warns"), [(1, 0.04, True), (2, 0.16, True), (1, 0.003, False)]
)
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_smeared_front_between_species_is_warned_of(dim, size, warns):
    """They share the pressure of Barenblatt's solution, whose dilation carries the cut."""
    (start, radius), (end, later) = barenblatt(2, dim, 0.03), barenblatt(2, dim, 0.03, 9)
    pressure, points = ff.Potential(lambda u, v: 2 * (u + v)), lattice([-2] * dim, [2] * dim, 400)
    densities = {
        "u": lambda x: start(x) * (x[0] < radius / 3),
        "v": lambda x: start(x) * (x[0] >= radius / 3),
    }
    mesh = unit_mesh(dim, size / 4).scaled([4.0] * dim).translated([-2.0] * dim)
    solution = ff.solve(mesh, {"u": pressure, "v": pressure}, densities, 9)
    error = l1_error(solution.final["v"], points, end(points) * (points[0] > later / 3))
    assert (error > 0.08 if warns else error < 0.03) and bool(solution.warnings) == warns


@pytest.mark.parametrize("power", [2, 3])
def test_a_film_without_slip_keeps_its_contact_line(power):
    """A parabola is at rest on its support, and with the mobility ρ² or ρ³ that cannot spread."""
    mesh, drop = ff.shapes.interval(-2, 2, 100), lambda x: np.maximum(1 - x[0] ** 2, 0)
    final = solve(mesh, ff.SurfaceTension(1), drop, 10, mobility=lambda rho: rho**power).final
    points = lattice([-2], [2], 2000)
    assert l1_error(final, points, drop(points)) < 0.03


def test_a_thin_film_levels_at_its_linear_rate():
    """A ripple of wave number k on a film of height h decays at the rate γ h⁴ k⁴."""
    ripple, mesh = lambda x: 2 + 1e-3 * np.cos(np.pi * x[0]), unit_mesh(2, 0.04)
    t_end = 1 / (16 * np.pi**4)
    final = solve(mesh, ff.SurfaceTension(1), ripple, t_end, mobility=lambda rho: rho**3).final
    left = 2 * final.integrate(lambda x: np.cos(np.pi * x[0]))
    assert left == pytest.approx(1e-3 / np.e, rel=0.03)


@pytest.mark.parametrize(("size", "centre"), [(0.08, (0.52, 0.51)), (0.1, (0.44, 0.37))])
def test_a_tracer_stays_in_a_corner_that_fills(size, centre):
    mesh, path = unit_mesh(2, size), []
    options = {"tracers": mesh, "callback": lambda state: path.append(state.tracers.p)}
    solve(mesh, ff.Diffusion(2, 0.2), cap(*centre, 0.06**0.5), 1.5, **options)
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() < size


@pytest.mark.parametrize(
    "mesh",
    [
        ff.shapes.disc(1, size=0.15),
        ff.shapes.annulus(0.4, 1, size=0.1),
        ff.shapes.ball(1, size=0.3),
    ],
)
def test_the_users_own_nodes_are_inside_a_mesh_that_has_slid(mesh):
    """By the maximum principle the density stays from 1 to 3."""
    solution = solve(mesh, ff.Diffusion(2), lambda x: 2 + x[0], 0.1, motion="lagrangian")
    values = solution.final.density_at(mesh.p)
    assert values.min() > 1 and values.max() < 3
    assert not solution.final.density_at(
        1.05 * mesh.p[:, np.linalg.norm(mesh.p, axis=0) > 0.99]
    ).any()


@pytest.mark.parametrize("options", [{}, {"motion": "fixed"}, {"degree": 2}])
def test_the_distance_between_gaussians_with_faint_tails(options):
    """It is the difference of their deviations."""
    mesh, start = ff.shapes.interval(-5, 5, 100), lambda x: np.exp(-9 * x[0] ** 2)
    solution = ff.solve(mesh, ff.Diffusion(), start, 0.1, **options)
    expected = (1 / 18 + 0.2) ** 0.5 - 18**-0.5
    assert ff.wasserstein(solution.states[0], solution.final) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("dim", "cells", "width"), [(1, 2600, 3e-4), (2, 52, 6e-3)])
def test_a_periodic_kernel_keeps_the_grading(dim, cells, width):
    """The peak is far from the sides, so walls and periodic sides must agree."""
    even = np.linspace(0, 1, cells + 1)
    ticks = even + 0.95 * np.sin(2 * np.pi * even) / (2 * np.pi)
    mesh = skfem.MeshLine(ticks) if dim == 1 else skfem.MeshTri.init_tensor(ticks, ticks)
    kernel = -3e-5 / width**dim * ff.kernels.Exponential(width)
    terms = ff.Diffusion(nu=0.01) + ff.Interaction(kernel)

    def start(x):
        return 1e-3 + 1e3 * np.exp(-(((x - 0.5) / width) ** 2).sum(axis=0))

    ring, walls, alone = (
        ff.solve(mesh, own, start, 20 * width**2, boundary=sides, motion="fixed").final
        for own, sides in ((terms, "periodic"), (terms, "wall"), (ff.Diffusion(nu=0.01), "wall"))
    )
    middle = np.full(dim, 0.5)
    assert ring.density_at(middle) == pytest.approx(walls.density_at(middle), rel=5e-3)
    assert walls.density_at(middle) > 1.1 * alone.density_at(middle)
