"""Keller–Segel's blow-up in a ball, at t = 0.118 by radial finite volumes, and in the plane."""

import warnings

import numpy as np
import pytest
import skfem

import femflow as ff
from tests.reference.cases import r2

CELLS = ff.Diffusion() + ff.Chemotaxis(ff.Field("c", boundary=0))


def colony(x):
    return 30 * np.exp(-2 * r2(x))


@pytest.mark.slow
def test_remeshing_in_3d_keeps_the_peak():
    with pytest.warns(ff.FemflowWarning, match="time of blow-up.*may be far out.*Grade the mesh"):
        solution = ff.solve(ff.shapes.ball(2, size=0.3), CELLS, colony, 1)
    history = solution.history
    steps = np.flatnonzero(history["remeshed"])
    assert solution.status == "blow-up" and solution.final.t == pytest.approx(0.118, rel=0.1)
    assert history["moving"].all() and "outer" in solution.final.mesh.boundaries
    assert (history["max_density"][steps] > 0.9 * history["max_density"][steps - 1]).all()
    assert np.ptp(history["mass"]) < 1e-12 * history["mass"][0]


@pytest.mark.slow
def test_a_graded_ball_gives_the_time():
    ball = ff.shapes.ball(2, size=0.2)
    mesh = skfem.MeshTet(ball.p * (0.15 + 0.85 * np.sqrt(r2(ball.p)) / 2), ball.t)
    with warnings.catch_warnings(action="error"):
        solution = ff.solve(mesh, CELLS, colony, 1)
    assert solution.status == "blow-up" and solution.final.t == pytest.approx(0.118, rel=0.02)


def test_a_collapse_on_a_coarse_fixed_mesh_warns():
    with pytest.warns(ff.FemflowWarning, match="time of blow-up"):
        assert (
            ff.solve(ff.shapes.ball(2, size=0.4), CELLS, colony, 1, motion="fixed").status
            == "blow-up"
        )


@pytest.mark.slow
def test_accuracy_refines_until_the_time_has_settled():
    solution = ff.solve(
        ff.shapes.disc(4, size=0.8), CELLS, lambda x: 20 * np.exp(-r2(x)), 1, accuracy=0.02
    )
    error = abs(solution.final.t / 0.1044 - 1)
    assert solution.status == "blow-up" and error < 0.03 and error / 4 < solution.error < 0.02
