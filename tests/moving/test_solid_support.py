"""The mesh of a support in 3D, which is carved out of the user's mesh."""

import numpy as np
import pytest

import femflow as ff
from femflow._geometry import simplex
from femflow._geometry.carve import carved
from femflow._geometry.domain import from_skfem
from tests.reference.cases import centroids, r2
from tests.support import solve

BOX = ff.shapes.box((-1, -1, -1), (1, 1, 1), size=0.1)


class Ball:
    """Barenblatt's solution for the exponent ``m``, with this ``radius`` at t = 0."""

    def __init__(self, m, radius, centre):
        self.m, self.first_radius, self.centre = m, radius, np.array(centre)[:, None]
        self.rate = 1 / (3 * (m - 1) + 2)

    def radius(self, t):
        return self.first_radius * (t + 1) ** self.rate

    def density(self, x, t=0.0):
        depth = np.maximum(self.radius(t) ** 2 - r2(x - self.centre), 0)
        return (self.rate * (self.m - 1) / (2 * self.m * (t + 1)) * depth) ** (1 / (self.m - 1))

    def errors(self, state):
        """Give the relative error in L¹, and the largest of any point of the front."""
        line = np.linspace(-1.05, 1.05, 24) * self.radius(state.t)
        points = np.reshape(np.meshgrid(line, line, line), (3, -1)) + self.centre
        exact = self.density(points, state.t)
        radii = np.linalg.norm(state.front() - self.centre, axis=0)
        error = np.abs(state.density_at(points) - exact).sum() / exact.sum()
        return error, np.abs(radii / self.radius(state.t) - 1).max()


@pytest.mark.parametrize(
    ("m", "radius", "centre", "t_end", "motion"),
    [
        (2, 0.7, (0.13, -0.07, 0.1), 1, "auto"),
        (3, 0.7, (0.03, 0.05, -0.1), 3, "auto"),
        (2, 0.7, (0.27, 0, 0), 0.1, "auto"),  # within a cell of a wall
        (2, 0.43, (0, 0, 0), 31, "lagrangian"),  # it doubles its radius
        (2, 0.12, (0.03, 0, 0.01), 5, "auto"),  # it is about a cell in radius
    ],
)
def test_barenblatts_ball_dilates_with_a_smooth_front(m, radius, centre, t_end, motion):
    ball = Ball(m, radius, centre)
    solution = solve(BOX, ff.Diffusion(m), ball.density, t_end, motion=motion)
    error, front_error = ball.errors(solution.final)
    assert "fixed" not in repr(solution) and error <= 1.5e-2 and front_error <= 0.01


@pytest.mark.parametrize(
    "places",
    [
        pytest.param(BOX.p, id="nodes"),
        pytest.param(centroids(BOX), id="cells", marks=pytest.mark.slow),
    ],
)
def test_the_edge_of_values_is_found_between_the_nodes(places):
    ball = Ball(2, 0.7, (0.03, 0.02, 0))
    error, front_error = ball.errors(solve(BOX, ff.Diffusion(2), ball.density(places), 1).final)
    assert error <= 0.03 and front_error <= 0.03  # a fifth of a cell


def test_a_jump_that_is_given_by_cells_is_carved_and_keeps_its_volume():
    wet = r2(centroids(BOX)) < 0.25
    first = solve(BOX, ff.Diffusion(2), 1.0 * wet, 1e-6, motion="lagrangian").states[0]
    radii = np.linalg.norm(first.front(), axis=0)
    assert radii.mean() == pytest.approx(0.5, abs=0.025)
    assert first.density == pytest.approx(1, rel=0.05)
    assert np.abs(10 * first.front() - np.round(10 * first.front())).max() > 0.1  # off the lattice


@pytest.mark.parametrize("length", [1e-6, 1e9])
def test_the_units_do_not_matter(length):
    ball = Ball(2, 0.5, (0.1, 0, 0))
    terms = ff.Diffusion(2, nu=length**3)
    final = solve(BOX.scaled(length), terms, lambda x: ball.density(x / length) / length, 1).final
    radii = np.linalg.norm(final.front() / length - ball.centre, axis=0)
    assert radii == pytest.approx(ball.radius(1), rel=0.01)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_two_balls_move_until_they_meet():
    left, right = Ball(2, 0.35, (-0.45, 0, 0)), Ball(2, 0.35, (0.45, 0, 0))
    solution = solve(BOX, ff.Diffusion(2), lambda x: left.density(x) + right.density(x), 5)
    history, meeting = solution.history, (0.45 / 0.35) ** 5 - 1
    assert "overlaps itself" in repr(solution)
    assert history["t"][history["remeshed"]][0] == pytest.approx(meeting, rel=0.3)


def test_an_eighth_of_a_ball_slides_along_three_walls():
    ball = Ball(2, 0.7, (1, 1, 1))
    final = solve(BOX, ff.Diffusion(2), ball.density, 5, motion="lagrangian").final
    radii = np.linalg.norm(final.front() - ball.centre, axis=0)
    assert radii == pytest.approx(ball.radius(5), rel=0.01) and final.mesh.p.max() <= 1 + 1e-12


def test_a_carved_torus_is_closed_and_has_no_slivers():
    def depth(points):
        return 0.3 - np.hypot(np.hypot(*points[:, :2].T) - 0.55, points[:, 2] - 0.02)

    grid, outer = carved(from_skfem(BOX).grid, lambda points: depth(points) > 0)
    sides = np.sort(grid.boundary[:, simplex.edge_pairs(2)].reshape(-1, 2))
    edges, facets_at_edge = np.unique(sides, axis=0, return_counts=True)
    nodes = np.unique(grid.boundary)
    assert (facets_at_edge == 2).all() and len(nodes) - len(edges) + len(grid.boundary) == 0
    assert np.abs(depth(grid.points[nodes])).max() < 1e-6 and not outer.any()
    assert grid.volumes.sum() == pytest.approx(2 * np.pi**2 * 0.55 * 0.3**2, rel=0.05)
    assert simplex.quality(*simplex.volumes_and_gradients(grid.points, grid.cells)).min() > 0.1
